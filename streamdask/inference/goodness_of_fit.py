"""Whether the model describes the stars: along the stream, and across it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, xlogy

from streamdask._utils.arrays import Array, evenly_along
from streamdask.inference.posterior import Posterior

# A poor fit qualifies a result; a failed one, past about 4σ, withdraws it.
POOR_FIT, FAILED_FIT = 0.05, 1e-4
_BATCH, _MOST_REPLICATES, _ENOUGH_WORSE = 2000, 50_000, 40
_WIDTH_REPLICATES, _MOST_STARS = 200, 2000
_STARS_PER_GROUP = 12
_MOST_GROUPS = 30
_MAD_TO_SIGMA = 1.4826


def predictive_p_value(posterior: Posterior, shares: Array, rng: np.random.Generator) -> float:
    """Return how often Poisson samples from a fixed Galaxy's posterior fit worse than the stars do, by the deviance.

    `shares` are the model's, by (age, cell).
    """
    likelihood = posterior.likelihood
    counts, control_stars = likelihood.counts.stars, likelihood.counts.control_stars
    stars = int(counts.sum())
    groups = int(np.clip(stars // _STARS_PER_GROUP, 2, min(_MOST_GROUPS, len(counts))))
    starts = np.linspace(0, len(counts), groups, endpoint=False).astype(int)
    observed, stream, field = (
        np.add.reduceat(each, starts, axis=-1)
        for each in (counts, shares[posterior.fitted_ages], likelihood.counts.foreground)
    )
    cumulative = np.cumsum(posterior.node_weights)
    worse = drawn = 0
    # A small p needs many replicates, or the seed would decide the verdict.
    while worse < _ENOUGH_WORSE and drawn < _MOST_REPLICATES:
        cells = np.searchsorted(cumulative, cumulative[-1] * rng.random(_BATCH))
        row, column = np.unravel_index(cells, posterior.node_weights.shape)
        share = likelihood.foreground_shares[column, None]
        # A shape from control strips is itself noisy, so each replicate has its own.
        own_field = rng.dirichlet(control_stars * field + 1e-9, _BATCH) if np.isfinite(control_stars) else field
        model, truth = (_normalised((1 - share) * stream[row] + share * each) for each in (field, own_field))
        replicates = _deviance(rng.multinomial(stars, truth), stars * model)
        worse += int(np.sum(replicates >= _deviance(observed, stars * model)))
        drawn += _BATCH
    return (1 + worse) / (1 + drawn)


def _normalised(rows: Array) -> Array:
    return np.maximum(rows / rows.sum(axis=1, keepdims=True), 1e-300)


def _deviance(observed: Array, expected: Array) -> Array:
    return np.sum(xlogy(observed, observed / expected), axis=1)


@dataclass(frozen=True)
class CrossSection:
    """The stars' distribution across the stream, in degrees.

    Widths are robust deviations about a parabola, so that a track that misses the stars does not add to them.
    """

    miss: float  # the stars' median distance from the model's ridge, once their own scatter is smoothed away
    width: float
    model_width: float
    p_value: float  # the chance that a mock is as wide as the stars
    narrow_p_value: float  # the chance that it is as narrow


def _summed(profile: Array) -> Array:
    cumulative = np.cumsum(profile + 1e-9, axis=1)
    return np.hstack([np.zeros((len(profile), 1)), cumulative / cumulative[:, -1:]])


def compare_across(
    angles: Array, offsets: Array, bins: Array, profile: Array, offset_edges: Array, rng: np.random.Generator
) -> CrossSection:
    """Compare the stars' offsets from the track with the model's `profile` (bin, offset), as in paper §4.1."""
    cumulative = _summed(profile)
    chosen = evenly_along(angles, _MOST_STARS)
    angles, offsets, bins = angles[chosen], offsets[chosen], bins[chosen]
    ridge, mocks = np.empty(len(angles)), np.empty((len(angles), _WIDTH_REPLICATES))
    for index in np.unique(bins):
        here = bins == index
        ridge[here] = np.interp(0.5, cumulative[index], offset_edges)
        mocks[here] = np.interp(rng.random((here.sum(), mocks.shape[1])), cumulative[index], offset_edges)
    residuals = np.column_stack([offsets, mocks]) - ridge[:, None]
    powers = np.vander(angles - angles.mean(), min(3, 1 + len(angles) // 10))
    trends = powers @ np.linalg.lstsq(powers, residuals)[0]
    scatter = residuals - trends
    centres = np.median(scatter, axis=0)
    widths = _MAD_TO_SIGMA * np.median(np.abs(scatter - centres), axis=0)
    miss = np.median(np.abs(trends[:, 0] + centres[0]))
    wider = float(np.mean(widths >= widths[0]))
    # This one can withdraw a result, so it must not hang on the one or two narrowest replicates.
    narrower = float(ndtr((widths[0] - widths[1:].mean()) / max(widths[1:].std(), 1e-9)))
    return CrossSection(float(miss), float(widths[0]), float(np.median(widths[1:])), wider, narrower)
