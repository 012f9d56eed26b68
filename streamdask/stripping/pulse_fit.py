"""The three double exponentials of Table 1a and their delay, by maximum likelihood (paper §3.1, §3.3)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize

from streamdask._utils.arrays import Array
from streamdask._utils.units import TWO_PI
from streamdask.config.model import Pulse
from streamdask.stripping.laws import double_exponential

PAPER_BIN_RAD = 2 * TWO_PI / 139
CLIP_SIGMAS = 5.0
_QUANTILES = (np.arange(1000) + 0.5) / 1000
_MIN_SKEWNESS = 0.1
_BINS = 256
_EDGES = np.linspace(0, TWO_PI, _BINS + 1)
PHASES = (_EDGES[1:] + _EDGES[:-1]) / 2
_RESTARTS = 8
_FLAT_SLOPE = 0.02
_NUDGE = 1e-8
# The logarithms of (A, C, τ1, τ2), with A and C in units of the quantity's mean.
_BOUNDS = np.log([(1e-3, 100), (1e-2, 10), (0.03, 3), (0.03, 3)])
_LIMITS = np.vstack([(-np.inf, np.inf), np.tile(_BOUNDS, (3, 1))]).T  # with the delay first
_START = np.log([(3, 0.4, 0.7, 0.3), (0.7, 0.7, 0.8, 0.5), (0.25, 0.08, 0.6, 0.5)]).ravel()


@dataclass(frozen=True)
class Pulses:
    """The rate is in stars per PAPER_BIN_RAD, in an average period, as in the paper. Frequencies are in mrad/Myr."""

    delay_rad: float
    rate: Pulse
    mean: Pulse
    spread: Pulse
    is_settled: bool  # whether the optimiser found the likelihood's peak

    def settings(self, radial_frequency: float) -> dict[str, Any]:
        """The pulses as keys of the stream file's [model]."""
        return {
            "delay_myr": self.delay_rad / radial_frequency,
            "rate": self.rate,
            "frequency_mean_mrad_myr": self.mean,
            "frequency_spread_mrad_myr": self.spread,
        }

    def at(self, radial_angle: Array) -> tuple[Array, Array, Array]:
        """The rate, mean and spread where the cluster's θ_r is as given."""
        phase = (radial_angle - self.delay_rad) % TWO_PI
        rate, mean, spread = (double_exponential(phase, pulse) for pulse in (self.rate, self.mean, self.spread))
        return rate, mean, spread


def fit_to_phases(phases: Array, speeds: Array, periods: float, exposure: Array | None = None) -> Pulses:
    """Fit Poisson counts and a Gaussian ΔΩ̄1 (`speeds`, in mrad/Myr) against the radial phase of stripping.

    The stars left over so many `periods`. `exposure` says how well each of PHASES was covered, with a mean of 1.
    The paper fits each curve to binned means by least squares, which is biased where a bin holds few stars.
    """
    bins = np.minimum((phases * _BINS / TWO_PI).astype(int), _BINS - 1)
    exposure = np.ones(_BINS) if exposure is None else exposure
    counts = np.bincount(bins, minlength=_BINS)
    units = np.array([counts.mean(), np.median(speeds), np.median(speeds)])
    peak = PHASES[np.argmax(gaussian_filter1d(counts / np.maximum(exposure, 0.1), _BINS / 40, mode="wrap"))]
    values = np.append(peak, _START)
    # Encounters in the core eject a few stars far faster than the tide does. They count in the rate alone.
    ordinary = speeds < 4 * units[1]
    for _ in range(3):
        sums = [np.bincount(bins[ordinary], speeds[ordinary] ** power, _BINS) for power in range(3)]
        values, is_settled = _minimise(values, (units, counts, exposure, *sums))
        _, mean, spread = _bin_means(values, units)
        ordinary, before = np.abs(speeds - mean[bins]) < CLIP_SIGMAS * spread[bins], ordinary
        if np.array_equal(ordinary, before):
            break
    return _pulses(values, units * [PAPER_BIN_RAD * _BINS / TWO_PI / periods, 1, 1], is_settled)


def other_forms(speeds: Array, deviates: Array, starts: Array | None) -> dict[str, dict[str, float]]:
    """Fit the forms of App. D and J to ΔΩ̄1 (mrad/Myr), its deviates from the pulses, and Δᾱ1 (mrad)."""
    forms = {
        "constant_gaussian": {"mean_mrad_myr": float(speeds.mean()), "spread_mrad_myr": float(speeds.std(ddof=1))},
        "constant_lognormal": _fit_lognormal(speeds),
    }
    if starts is not None:
        fits = [stats.gumbel_l.fit(np.quantile(values, _QUANTILES)) for values in (deviates, starts)]
        keys = "frequency_location", "frequency_scale", "angle_location_mrad", "angle_scale_mrad"
        forms["gumbel"] = dict(zip(keys, np.ravel(fits).tolist(), strict=True))
    return forms


def across_stream(starts: Array, across: Array) -> dict[str, dict[str, Any]]:
    """Fit Tables 1b and 1c to rows of Δᾱ (mrad) and of λ·ΔJ̄ along the second and third axes (mrad/Gyr)."""
    return {
        "stripping_angle": {
            "mean_mrad": np.median(starts, axis=0).tolist(),
            "covariance_mrad2": np.cov(starts.T).tolist(),
        },
        "perpendicular": {
            "mean_mrad_gyr": across.mean(axis=0).tolist(),
            "spread_mrad_gyr": across.std(axis=0, ddof=1).tolist(),
        },
    }


def is_ordinary(columns: Array) -> Array:
    """Mark the rows that are not outliers in any column."""
    spread = stats.median_abs_deviation(columns, scale="normal")
    return np.all(np.abs(columns - np.median(columns, axis=0)) < CLIP_SIGMAS * spread, axis=1)


def _fit_lognormal(speeds: Array) -> dict[str, float]:
    """Without a tail to the right the best shift is −∞, so a far one is taken, which gives nearly a Gaussian."""
    quantiles = np.quantile(speeds, _QUANTILES)
    fixed = {} if stats.skew(quantiles) > _MIN_SKEWNESS else {"floc": speeds.mean() - 3 / _MIN_SKEWNESS * speeds.std()}
    shape, shift, scale = stats.lognorm.fit(quantiles, **fixed)
    return {"shift_mrad_myr": float(shift), "scale_mrad_myr": float(scale), "shape": float(shape)}


def _pulses(values: Array, units: Array, is_settled: bool) -> Pulses:
    rows = np.exp(values[1:]).reshape(3, 4).tolist()
    rate, mean, spread = (
        Pulse(amplitude=amplitude * unit, baseline=baseline * unit, decay_rad=decay, rise_rad=rise)
        for (amplitude, baseline, decay, rise), unit in zip(rows, units, strict=True)
    )
    return Pulses(float((values[0] + np.pi) % TWO_PI - np.pi), rate, mean, spread, is_settled)


def _minimise(values: Array, data: tuple[Array, ...]) -> tuple[Array, bool]:
    """Restart until the cost stops falling, since the optimiser can halt early in the long valley of C against τ."""
    cost = np.inf
    for _ in range(_RESTARTS):
        found = minimize(_cost_and_slopes, values, data, "L-BFGS-B", jac=True, bounds=_LIMITS.T, options={"ftol": 1e-9})
        if cost - found.fun < 1e-6 and np.abs(np.clip(found.x - found.jac, *_LIMITS) - found.x).max() < _FLAT_SLOPE:
            return found.x, True
        values, cost = found.x, found.fun
    return values, False


def _bin_means(values: Array, units: Array) -> Array:
    """Each curve's exact mean over each bin (App. C). Values at the centres would jump as the delay moves."""
    shapes = np.exp(values[..., 1:]).reshape(*values.shape[:-1], 3, 4)
    amplitude, baseline, decay, rise = np.moveaxis(shapes, -1, 0)[..., None]
    turns, phase = np.divmod(_EDGES - values[..., :1, None], TWO_PI)

    def integral(upper: Array | float) -> Array:
        return rise * (np.exp((upper - TWO_PI) / rise) - np.exp(-TWO_PI / rise)) - decay * np.expm1(-upper / decay)

    return units[:, None] * (baseline + amplitude * np.diff(integral(phase) + turns * integral(TWO_PI)) / _EDGES[1])


def _cost_and_slopes(values: Array, *data: Array) -> tuple[float, Array]:
    """The forward differences that SciPy would take, but all in one call, which is several times faster."""
    nudged = values + np.diag(np.where(values + _NUDGE > _LIMITS[1], -_NUDGE, _NUDGE))
    costs = _cost(np.vstack([values, nudged]), *data)
    return float(costs[0]), (costs[1:] - costs[0]) / (nudged.diagonal() - values)


def _cost(
    values: Array, units: Array, counts: Array, exposure: Array, number: Array, total: Array, squares: Array
) -> Array:
    """−ln L per star for each row of values. It is near 1, so the optimiser's tolerance suits any snapshot."""
    rate, mean, spread = np.moveaxis(_bin_means(values, units), 1, 0)
    poisson = rate * exposure - counts * np.log(rate / units[0])
    gaussian = number * np.log(spread / units[2]) + (squares - 2 * mean * total + number * mean**2) / (2 * spread**2)
    return np.sum(poisson + gaussian, axis=1) / counts.sum()
