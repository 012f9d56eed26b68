"""The smooth part of the stars' residuals from a model, along the stream, in any one observable."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import chndtr

from streamdask._utils.arrays import Array
from streamdask.inference.observations import Observations, Ridge

FEWEST_STARS = 5
_PROPER_MOTIONS = (3, 2)  # Their columns, with the one across the stream first.
_STARS_PER_KNOT, _MOST_KNOTS = 10, 6
# Strays, which are the envelope and the foreground, spread at least this many times as wide as the stream.
_STRAY_SPREAD = 3.0
# If the stream could grow wider than this many times the model's, it would take in the strays.
_MOST_WIDENING = 2.5
# A free line can always pass through a stray or two, and gains about this much log-likelihood by it.
_GAIN_PER_KNOT = 3.0
_MOST_STEPS, _SETTLED = 60, 0.01
_MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class Misfit:
    """How far the stream's own stars lie from the model, once their scatter is smoothed away."""

    stars: int  # that have this observable
    size: float  # the smooth residual's root mean square, less what noise adds, in the residuals' unit
    in_widths: float  # the same, in units of the stream's intrinsic width
    p_value: float  # the chance that noise makes so large a misfit out of one that is as large as the allowance
    is_stray: Array = field(repr=False, compare=False)  # for each star given, whether it lies far from the stream


@dataclass(frozen=True)
class _Mixture:
    curve: Array
    weights: Array  # what each star tells about the curve, as an inverse variance
    is_stray: Array
    log_likelihood: float


def misfits(stars: Observations, ridge: Ridge, among: Array, allowances: Array) -> list[Misfit | None]:
    """Measure the misfit in each observable, for the stars `among`. It is None where too few have the observable.

    Proper motions tell the foreground from the stream best, so the other observables go without their strays.
    """
    residuals, widths = stars.values - stars.blend @ ridge.centre, stars.blend @ ridge.width
    found: dict[int, Misfit | None] = {}
    for column in (*_PROPER_MOTIONS, 0, 1, 4):
        columns = residuals[:, column], stars.errors[:, column], widths[:, column], allowances[column]
        found[column] = misfit = measure_misfit(np.where(among, stars.places, np.nan), *columns)
        if misfit and column in _PROPER_MOTIONS:
            among = among & ~misfit.is_stray
    return [found[column] for column in sorted(found)]


def measure_misfit(
    places: Array, residuals: Array, errors: Array | float, widths: Array | float, allowance: float = 0.0
) -> Misfit | None:
    """Fit a broken line to the residuals against the place along the stream, and say how far it is from zero.

    The stars are a mixture of the stream, which scatters about the line, and of strays, which do not follow it.

    Parameters
    ----------
    places : ndarray
        Each star's place along the stream, in any unit.
    residuals : ndarray
        The stars' values less the model's. A star with no finite residual, error or width is left out.
    errors, widths : ndarray or float
        The 1σ errors of measurement, and the model stream's own 1σ widths, in the residuals' unit.
    allowance : float
        The misfit, in widths, that even a true model may show. The p-value tests for an excess over it.

    Returns
    -------
    Misfit or None
        None if fewer than five stars are left.
    """
    table = np.array(np.broadcast_arrays(places, residuals, errors, widths), float)
    known = np.isfinite(table).all(axis=0) & (table[3] > 0)
    places, residuals, errors, widths = table[:, known]
    if len(places) < FEWEST_STARS:
        return None
    # The line must not bend to reach strays where the stream has no stars, so its knots follow the stream's own.
    members = np.ones(len(places), bool)
    for most_knots in (3, _MOST_KNOTS):
        basis = _broken_lines(places, places[members], most_knots)
        best = _best_mixture(basis, residuals, errors, widths)
        members = ~best.is_stray | best.is_stray.all()
    chi_squared, knots = float(best.weights @ best.curve**2), basis.shape[1]
    excess, per_width = max(chi_squared - knots, 0.0), float(best.weights @ widths**2)
    p_value = 1 - float(chndtr(chi_squared, knots, allowance**2 * per_width))
    is_stray = np.zeros(len(known), bool)
    is_stray[known] = best.is_stray
    size, in_widths = (float(np.sqrt(excess / each)) for each in (best.weights.sum(), per_width))
    return Misfit(len(places), size, in_widths, p_value, is_stray)


def _broken_lines(places: Array, members: Array, most_knots: int) -> Array:
    """Return a basis (star, knot) of lines that bend at knots, between which lie equal numbers of the members."""
    count = min(1 + (len(members) + 2) // _STARS_PER_KNOT, most_knots)
    knots = np.unique(np.quantile(members, np.linspace(0.03, 0.97, count)))
    return np.transpose([np.interp(places, knots, peak) for peak in np.eye(len(knots))])


def _best_mixture(basis: Array, residuals: Array, errors: Array, widths: Array) -> _Mixture:
    """From the model, the fit finds a true stream in a crowded field; from the stars, one that has been displaced."""
    starts = np.zeros(len(residuals)), _least_deviations(basis, residuals, np.hypot(errors, widths))
    near, displaced = (_mixture(basis, residuals, errors, widths, start) for start in starts)
    return displaced if displaced.log_likelihood > near.log_likelihood + _GAIN_PER_KNOT * basis.shape[1] else near


def _least_squares(basis: Array, values: Array, weights: Array) -> Array:
    weighted = basis.T * weights
    normal = weighted @ basis
    # A knot with no star of the stream near it stays on the model.
    anchor = 1e-4 * weights.mean() * np.eye(len(normal))
    return basis @ np.linalg.solve(normal + anchor, weighted @ values)


def _least_deviations(basis: Array, values: Array, sigmas: Array) -> Array:
    curve = np.full(len(values), np.median(values))
    for _ in range(12):
        curve = _least_squares(basis, values, 1 / (sigmas * np.hypot(values - curve, sigmas / 2)))
    return curve


def _mixture(basis: Array, residuals: Array, errors: Array, widths: Array, curve: Array) -> _Mixture:
    """Maximise the likelihood by expectation and maximisation. The stream may be wider than the model says."""
    from_middle = residuals - np.median(residuals)
    spread = np.maximum(_MAD_TO_SIGMA * np.median(np.abs(from_middle)), _STRAY_SPREAD * np.hypot(errors, widths))
    stray = spread / (np.pi * (spread**2 + from_middle**2))
    share, widening, log_likelihood = 0.7, 1.0, -np.inf
    for _ in range(_MOST_STEPS):
        variances = errors**2 + widening * widths**2
        squares = (residuals - curve) ** 2 / variances
        member = share * np.exp(-np.minimum(squares, 400) / 2) / np.sqrt(2 * np.pi * variances)
        density = member + (1 - share) * stray
        belongs, before, log_likelihood = member / density, log_likelihood, float(np.log(density).sum())
        if abs(log_likelihood - before) < _SETTLED:
            break
        curve = _least_squares(basis, residuals, belongs / variances)
        share = (belongs.sum() + 1) / (len(belongs) + 2)
        leverage = belongs * widths**2 / variances
        widening += leverage @ (squares - 1) / (leverage @ (widths**2 / variances))
        widening = min(max(widening, 1.0), _MOST_WIDENING**2)
    # Doubt about which stars belong costs information.
    efficiency = (belongs**2 @ squares + 1e-9) / (belongs @ squares + 1e-9)
    return _Mixture(curve, efficiency * belongs / variances, squares > _STRAY_SPREAD**2, log_likelihood)
