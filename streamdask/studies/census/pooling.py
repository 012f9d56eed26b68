"""Combines what many streams say of the Galaxy, so that none of them can drag it.

All is in units of the shared prior, which is then a standard normal. Each stream sees a Galaxy of its own, which
differs from the common one by a Gaussian *scatter* in every direction (a random effect). Its miss has Student's tails,
so a stream that is far from the others loses its weight.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtri

from streamdask._utils.arrays import Array

DEGREES_OF_FREEDOM = 4.0
# The scatter's prior is half of a normal of this width. The values descend, as the fit takes them.
_SCATTER_WIDTH, _SCATTERS = 0.5, np.arange(2.0, 0, -0.05) - 0.025
# A direction whose precision a stream raises by less than this is one that it does not measure.
_LEAST_PRECISION = 0.01
# A fit's own numerical noise changes a gain in precision by about this much.
_GAIN_NOISE = 0.2
_MOST_ROUNDS, _SETTLED = 200, 1e-5


@dataclass(frozen=True)
class Factor:
    """One stream's likelihood: it measures `axes` @ (the Galaxy) to be `values`, with independent `variances`."""

    axes: Array
    values: Array
    variances: Array

    @classmethod
    def of_posterior(cls, mean: Array, covariance: Array) -> Factor:
        """Divide a Gaussian posterior by the prior."""
        variances, axes = np.linalg.eigh(covariance)
        gains = 1 / variances - 1
        is_measured = gains > _LEAST_PRECISION
        axes, variances, gains = axes.T[is_measured], variances[is_measured], gains[is_measured]
        return cls(axes, axes @ mean / variances / gains, 1 / gains)

    def discounted(self) -> Factor:
        """Widen the directions that are hardly measured, where dividing by the prior magnifies the fit's own noise."""
        return Factor(self.axes, self.values, self.variances * (1 + (_GAIN_NOISE * self.variances) ** 2))

    def tension(self, mean: Array, covariance: Array) -> float:
        """Return how far this lies from a prediction, as the two-sided normal deviation that is as rare."""
        if not len(self.values):
            return 0.0
        miss = self.values - self.axes @ mean
        square = miss @ np.linalg.solve(np.diag(self.variances) + self.axes @ covariance @ self.axes.T, miss)
        return abs(float(ndtri(max(chdtrc(len(miss), square), 1e-300) / 2)))


@dataclass(frozen=True)
class Pooled:
    """The common Galaxy's posterior, with the scatter marginalised. A stream that agrees has a weight of 1."""

    mean: Array
    covariance: Array
    scatter: float  # the root of its mean square
    scatter_interval: tuple[float, float]  # 95%
    weights: Array
    log_evidence: float  # up to a constant that depends only on the number of measured directions

    @property
    def for_another_stream(self) -> Array:
        """The covariance of the Galaxy that one more stream would see. In no direction is it wider than the prior."""
        variances, axes = np.linalg.eigh(self.covariance)
        return axes * np.minimum(variances + self.scatter**2, 1) @ axes.T

    def shift_from(self, other: Pooled) -> float:
        """Return the distance between the two means, in this posterior's σ."""
        step = self.mean - other.mean
        return float(np.sqrt(step @ np.linalg.solve(self.covariance, step)))


def pool(factors: Sequence[Factor], size: int) -> Pooled:
    """Fit the Galaxy at each scatter by reweighted least squares, and average the fits by their evidence."""
    stack = _Stack(factors, size)
    weights, fits = np.ones(len(factors)), []
    # From the widest scatter down, so that a precise stream that is wrong has lost its weight before it can lead.
    for scatter in _SCATTERS:
        fits.append(stack.fit(scatter, weights))
        weights = fits[-1][2]
    means, covariances, all_weights, logs = map(np.array, zip(*fits, strict=True))
    prior = np.exp(-0.5 * (_SCATTERS / _SCATTER_WIDTH) ** 2)
    chances = np.exp(logs - logs.max()) * prior / prior.sum()
    evidence, chances = float(logs.max() + np.log(chances.sum())), chances / chances.sum()
    mean = chances @ means
    covariance = np.tensordot(chances, covariances, 1) + (means - mean).T * chances @ (means - mean)
    lower, upper = np.quantile(_SCATTERS, [0.025, 0.975], weights=chances, method="inverted_cdf").tolist()
    scatter = float(np.sqrt(chances @ _SCATTERS**2))
    return Pooled(mean, covariance, scatter, (lower, upper), np.minimum(chances @ all_weights, 1), evidence)


class _Stack:
    """The measured directions of all streams, one a row."""

    def __init__(self, factors: Sequence[Factor], size: int) -> None:
        self.counts = np.array([len(each.values) for each in factors], int)
        self.stream = np.repeat(np.arange(len(factors)), self.counts)
        self.axes = np.vstack([np.empty((0, size)), *(each.axes for each in factors)])
        self.values = np.concatenate([[], *(each.values for each in factors)])
        self.variances = np.concatenate([[], *(each.variances for each in factors)])

    def fit(self, scatter: float, weights: Array) -> tuple[Array, Array, Array, float]:
        """Return the mean, the covariance, the streams' weights, and the log evidence by Laplace's method."""
        variances, freedom = self.variances + scatter**2, DEGREES_OF_FREEDOM + self.counts
        for _ in range(_MOST_ROUNDS):
            precisions = weights[self.stream] / variances
            mean = np.linalg.solve(self._precision(precisions), self.axes.T @ (precisions * self.values))
            squares = np.bincount(self.stream, (self.values - self.axes @ mean) ** 2 / variances, len(weights))
            before, weights = weights, freedom / (DEGREES_OF_FREEDOM + squares)
            if np.allclose(weights, before, rtol=0, atol=_SETTLED):
                break
        # Student's distribution holds less information than the Gaussian of its core. And a stream that agrees
        # well with the others is still no more precise than its own fit says.
        precision = self._precision(np.minimum(weights * freedom / (freedom + 2), 1)[self.stream] / variances)
        misfit = freedom @ np.log1p(squares / DEGREES_OF_FREEDOM) + np.log(variances).sum() + mean @ mean
        return mean, np.linalg.inv(precision), weights, -float(misfit + np.linalg.slogdet(precision)[1]) / 2

    def _precision(self, precisions: Array) -> Array:
        return np.eye(self.axes.shape[1]) + self.axes.T * precisions @ self.axes
