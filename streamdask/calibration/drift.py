"""Keeping the pulses in phase along the whole stream.

A stripping age is Δθ̄1 / ΔΩ̄1, so an error of 1% in ΔΩ̄1 moves a 10 Gyr old star by a third of a period. Such errors come
from the cluster's measured centre, from its recoil, and from the N-body code's own errors in energy. All vary smoothly
along the stream, so they are fitted as one shift of ΔΩ̄1 against Δθ̄1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_smoothing_spline
from scipy.stats import chi2

from streamdask.arrays import Array
from streamdask.calibration.history import fit_history
from streamdask.calibration.pulses import Pulses, fit_pulses, log_density
from streamdask.calibration.stripping import Escapers, Source
from streamdask.config.model import MassHistory

_MIN_ANCHOR_STARS = 1500
_ANCHOR_PERIODS = 2
_MIN_STARS_PER_BLOCK, _MAX_STARS_PER_BLOCK = 80, 400
_MIN_BLOCKS = 5
_TRIAL_PHASES = np.linspace(-1.6, 1.6, 17)  # rad about the last block's shift: too little to skip a pulse
_MAX_STEP = 0.05  # of ΔΩ̄1, from one block to the next
_FALSE_ALARM = 1e-4


@dataclass(frozen=True)
class Drift:
    """The shift of ΔΩ̄1 measured in blocks of Δθ̄1, and the smooth one that is applied: zero unless it is significant."""

    angles: Array
    measured: Array
    errors: Array
    applied: Array

    def correct(self, stars: Escapers) -> Escapers:
        if not self.applied.any():
            return stars
        return stars.shifted(np.interp(stars.angles[:, 0], self.angles, self.applied))


def fit_drift(stars: Escapers, source: Source) -> Drift:
    """Fit the pulses to the youngest stars, which have not drifted, and follow them outwards along each arm."""
    history = fit_history(stars, source)
    older = np.sort(stars.ages[stars.ages >= source.youngest])
    anchor = max(source.youngest + _ANCHOR_PERIODS * source.period, older[:_MIN_ANCHOR_STARS][-1])
    drift = _follow(stars, source, fit_pulses(stars, source, history, min(anchor, stars.oldest)), history)
    # The pulses of the whole stream are far better known, so the test of significance is made with those.
    plain = _follow(stars, source, fit_pulses(stars, source, history, stars.oldest), history)
    if not plain.applied.any():
        return plain
    steadied = drift.correct(stars)
    history = fit_history(steadied, source)
    return _follow(stars, source, fit_pulses(steadied, source, history, steadied.oldest), history)


def log_likelihood(stars: Escapers, source: Source) -> float:
    """Of the stars' ΔΩ̄1 at their Δθ̄1, per star, under the pulses that fit them best."""
    history = fit_history(stars, source)
    pulses = fit_pulses(stars, source, history, stars.oldest)
    return float(np.mean(_star_terms(np.abs(stars.angles[:, 0]), stars.speeds, pulses, source, history)))


def _star_terms(angles: Array, speeds: Array, pulses: Pulses, source: Source, history: MassHistory) -> Array:
    speeds = np.maximum(speeds, 1e-9)
    return log_density(angles / speeds, speeds, pulses, source, history) - np.log(speeds)


def _follow(stars: Escapers, source: Source, pulses: Pulses, history: MassHistory) -> Drift:
    width = np.median(stars.speeds) * source.period
    rows = []
    for arm in (-1, 1):
        chosen = (stars.arms == arm) & (stars.ages >= source.youngest)
        angles, speeds, shift = np.abs(stars.angles[chosen, 0]), stars.speeds[chosen], 0.0
        for block in _blocks(angles, width):
            shift, error = _best_shift(angles[block], speeds[block], shift, pulses, source, history)
            if np.isfinite(error):
                rows.append((arm * np.median(angles[block]), arm * shift, error))
    places, shifts, errors = np.reshape(sorted(rows), (-1, 3)).T
    if len(rows) < _MIN_BLOCKS or chi2.sf(np.sum((shifts / errors) ** 2), len(rows)) > _FALSE_ALARM:
        return Drift(places, shifts, errors, np.zeros(len(rows)))
    weights = (np.median(errors) / errors) ** 2
    # This stiffness smooths over about two blocks of typical weight.
    spline = make_smoothing_spline(places / width, shifts, weights, lam=4.0)
    return Drift(places, shifts, errors, spline(places / width))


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
    speed = np.median(speeds)
    per_radian = min(speed**2 / (source.radial_frequency * np.median(angles)), _MAX_STEP * speed / _TRIAL_PHASES[-1])
    trials = last + per_radian * _TRIAL_PHASES
    shifted = (speeds + trials[:, None]).ravel()
    terms = _star_terms(np.tile(angles, len(trials)), shifted, pulses, source, history).reshape(len(trials), -1)
    best = int(np.argmax(terms.sum(axis=1)))
    if best in (0, len(trials) - 1):
        return last, np.inf
    below, peak, above = terms[best - 1 : best + 2]
    curvature, slopes, step = np.sum(2 * peak - below - above), (above - below) / 2, trials[1] - trials[0]
    # The larger of the usual error and the sandwich estimate, which holds even where the model is not exact.
    error = max(curvature**-0.5, np.sqrt(len(slopes)) * slopes.std() / curvature)
    return float(trials[best] + step * slopes.sum() / curvature), float(step * error)
