"""Keeping the pulses in phase along the whole stream.

A stripping age is Δθ̄1 / ΔΩ̄1, so an error of 1% in ΔΩ̄1 moves a 10 Gyr old star by a third of a period. Such errors come
from the cluster's measured centre, from its recoil, and from the N-body code's own errors in energy. All vary smoothly
along the stream, so they are fitted as one shift of ΔΩ̄1 against Δθ̄1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_smoothing_spline
from scipy.stats import chi2

from streamdask._utils.arrays import Array
from streamdask.calibration.history import fit_history
from streamdask.calibration.pulses import fit_pulses, log_density
from streamdask.calibration.stripping_ages import DatedStars, Source
from streamdask.config.model import MassHistory
from streamdask.stripping.pulse_fit import Pulses

_MIN_ANCHOR_STARS = 1500
_ANCHOR_PERIODS = 2
_MIN_STARS_PER_BLOCK, _MAX_STARS_PER_BLOCK = 80, 400
_MIN_BLOCKS = 5
_TRIAL_PHASES = np.linspace(-1.6, 1.6, 17)  # rad about the last block's shift: too little to skip a pulse
_MAX_STEP = 0.05  # of ΔΩ̄1, from one block to the next
_FALSE_ALARM = 1e-4
_STIFFNESS = 4.0  # smooths over about two blocks of typical weight


@dataclass(frozen=True)
class Drift:
    """The shift of ΔΩ̄1 measured in blocks of Δθ̄1, and the smooth one that is applied: zero unless it is significant."""

    angles: Array
    measured: Array
    errors: Array
    applied: Array

    def correct(self, stars: DatedStars) -> DatedStars:
        if not self.applied.any():
            return stars
        return stars.shifted(np.interp(stars.angles[:, 0], self.angles, self.applied))


def fit_drift(stars: DatedStars, source: Source) -> Drift:
    """Fit the pulses to the youngest stars, which have hardly drifted, and follow them outwards along each arm."""
    history = fit_history(stars, source)
    places, shifts, errors = _follow(stars, source, [fit_pulses(stars, source, history, stars.oldest)], history)
    drift = Drift(places, shifts, errors, np.zeros(len(places)))
    if len(places) < _MIN_BLOCKS or chi2.sf(np.sum((shifts / errors) ** 2), len(places)) > _FALSE_ALARM:
        return drift
    older = np.sort(stars.ages[stars.ages >= source.youngest])
    anchor = max(source.youngest + _ANCHOR_PERIODS * source.period, older[:_MIN_ANCHOR_STARS][-1])
    steadied, width = stars, np.median(stars.speeds) * source.period
    for until in (anchor, np.inf):
        history = fit_history(steadied, source)
        pulses = fit_pulses(steadied, source, history, min(until, steadied.oldest))
        later = replace(pulses, delay_rad=pulses.delay_rad + _TRIAL_PHASES[1] - _TRIAL_PHASES[0])
        drift = _smooth(_follow(stars, source, [pulses, later], history), width)
        steadied = drift.correct(stars)
    return drift


def log_likelihood(stars: DatedStars, source: Source) -> float:
    """The mean log likelihood of the stars' ΔΩ̄1, given their Δθ̄1, under the pulses that fit them best."""
    history = fit_history(stars, source)
    pulses = fit_pulses(stars, source, history, stars.oldest)
    return float(np.mean(_star_terms(np.abs(stars.angles[:, 0]), stars.speeds, pulses, source, history)))


def _star_terms(angles: Array, speeds: Array, pulses: Pulses, source: Source, history: MassHistory) -> Array:
    speeds = np.maximum(speeds, 1e-9)
    return log_density(angles / speeds, speeds, pulses, source, history) - np.log(speeds)


def _follow(stars: DatedStars, source: Source, templates: list[Pulses], history: MassHistory) -> Array:
    """Measure the shift along each arm. Each column has a block's Δθ̄1, then each template's shift and error."""
    blocks = []
    for arm in (-1, 1):
        angles, speeds, last = np.abs(stars.angles[stars.arms == arm, 0]), stars.speeds[stars.arms == arm], 0.0
        for rows in _blocks(angles, np.median(stars.speeds) * source.period):
            found = np.array(
                [_best_shift(angles[rows], speeds[rows], last, each, source, history) for each in templates]
            )
            if np.isfinite(found).all():
                blocks.append((arm * np.median(angles[rows]), *np.ravel(found * [arm, 1])))
            last = found[0, 0]
    return np.reshape(sorted(blocks), (-1, 1 + 2 * len(templates))).T


def _smooth(blocks: Array, width: float) -> Drift:
    """A smooth shift, fitted together with an error in the delay. That would show as a spike at the cluster."""
    places, shifts, errors, later_shifts, _ = blocks
    per_delay = later_shifts - shifts
    if len(places) < _MIN_BLOCKS:
        return Drift(places, shifts, errors, np.zeros(len(places)))
    weights, scaled = (np.median(errors) / errors) ** 2, places / width

    def smoothed(values: Array) -> Array:
        return make_smoothing_spline(scaled, values, weights, lam=_STIFFNESS)(scaled)

    spike = weights * (per_delay - smoothed(per_delay))
    shifts = shifts - per_delay * (spike @ shifts) / (spike @ per_delay)
    return Drift(places, shifts, errors, smoothed(shifts))


def _blocks(angles: Array, width: float) -> list[Array]:
    """Rows in stretches of Δθ̄1, outwards from the cluster. A crowded stretch is thinned, for speed."""
    order = np.argsort(angles)
    ordered, blocks, start = angles[order], [], 0
    while start + _MIN_STARS_PER_BLOCK <= len(order):
        end = max(int(np.searchsorted(ordered, ordered[start] + width)), start + _MIN_STARS_PER_BLOCK)
        blocks.append(order[start : end : -(-(end - start) // _MAX_STARS_PER_BLOCK)])
        start = end
    return blocks


def _best_shift(
    angles: Array, speeds: Array, last: float, pulses: Pulses, source: Source, history: MassHistory
) -> tuple[float, float]:
    """The likeliest shift near the last one, with its error; or the last one and infinity, if no peak is near."""
    weights, weight_slopes = _taper(angles, np.maximum(speeds + last, 1e-9), source, history.lookback_myr[-1])
    if weights.sum() < _MIN_STARS_PER_BLOCK / 2:
        return last, np.inf
    speed = np.median(speeds)
    per_radian = min(speed**2 / (source.radial_frequency * np.median(angles)), _MAX_STEP * speed / _TRIAL_PHASES[-1])
    trials = last + per_radian * _TRIAL_PHASES
    shifted = (speeds + trials[:, None]).ravel()
    terms = _star_terms(np.tile(angles, len(trials)), shifted, pulses, source, history).reshape(len(trials), -1)
    # Weighting by age picks stars by their ΔΩ̄1. The second term cancels the bias that this would give (Stein's lemma).
    terms = weights * terms + weight_slopes * (trials[:, None] - last)
    best = int(np.argmax(terms.sum(axis=1)))
    if best in (0, len(trials) - 1):
        return last, np.inf
    below, peak, above = terms[best - 1 : best + 2]
    curvature, slopes, step = np.sum(2 * peak - below - above), (above - below) / 2, trials[1] - trials[0]
    # The larger of the usual error and the sandwich estimate, which holds even where the model is not exact.
    error = max(curvature**-0.5, np.sqrt(len(slopes)) * slopes.std() / curvature)
    return float(trials[best] + step * slopes.sum() / curvature), float(step * error)


def _taper(angles: Array, speeds: Array, source: Source, oldest: float) -> tuple[Array, Array]:
    """Weights that fade out at both ends of the stream, where a pulse cut short would look shifted; and dw/dΔΩ̄1."""
    ages, ramp = angles / speeds, source.period / 2
    rising, falling = (ages - source.youngest) / ramp, (oldest - ramp / 4 - ages) / ramp
    weights = np.clip(np.minimum(rising, falling), 0, 1)
    per_age = np.where(rising < falling, 1, -1) * ((weights > 0) & (weights < 1)) / ramp
    return weights, -per_age * ages / speeds
