"""The likelihood of the counts in cells, given the share of the stream's stars that the model puts in each.

A cell expects A·exp(g)·[(1 − s)·p + s·q] stars, where p is the model's share, q the foreground's, and g a smooth change
of completeness along the stream. Clumps and gaps multiply each cell by a Gamma variable, which makes the counts
negative binomial. ln A and g are integrated out: exactly for even Poisson counts, and otherwise by Laplace's method.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import gammaln

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import inlined, kernel
from streamdask.inference.count_priors import ForegroundPrior

# The clumping is the relative scatter of the cells about the model, beyond Poisson's.
_CLUMPINGS = np.array([0.05, 0.17, 0.33, 0.55, 0.9, 1.5])
_CLUMPING_EDGES = np.array([0, 0.1, 0.25, 0.42, 0.7, 1.15, np.inf])
_LEAST_CLUMPING = 1e-3
_EXACT_SHARES, _LAPLACE_SHARES = 64, 8
_WAVES = 4
_STEPS, _TOLERANCE = 30, 0.01
_FLOOR = 1e-3  # of the foreground's shape, so that one stray star cannot rule an age out


@dataclass(frozen=True)
class Counts:
    """The `stars` in each cell, of which a star may count in part, and the foreground's share of each cell.

    A cell runs from `lower` to `upper` along the stream. The foreground's shape rests on `control_stars` stars.
    """

    lower: Array
    upper: Array
    stars: Array
    foreground: Array
    control_stars: float = np.inf


class Likelihood(Protocol):
    """What a posterior needs of the counts. A *node* is one value of how many of the stars belong to the stream."""

    @property
    def counts(self) -> Counts: ...

    @property
    def clumpings(self) -> Array: ...

    @property
    def foreground_shares(self) -> Array:
        """The foreground's share of the counts, at each node."""

    @property
    def stream_stars(self) -> Array:
        """The expected number of the stream's stars, at each node."""

    @property
    def gamma_shape(self) -> float:
        """At one node, that number has a Gamma distribution of this shape."""

    def log_variances(self, node_weights: Array) -> Array:
        """Return what each clumping, and the spacing of the nodes, add to the variance of that number's logarithm."""

    def log(self, stream: Array) -> Array:
        """Return ln L by (age, node, clumping), with their priors, for the model's shares `stream` by (age, cell)."""

    def idealised(self) -> Likelihood:
        """Return the likelihood that would hold if the selection were even, and its purity known."""


def clumping_prior(mean: float) -> tuple[Array, Array]:
    """Return the values of the clumping and their exponential prior. A mean of zero means Poisson counts."""
    return (_CLUMPINGS, -np.diff(np.exp(-_CLUMPING_EDGES / mean))) if mean else (np.zeros(1), np.ones(1))


@dataclass(frozen=True)
class SelectedCounts:
    """The `Likelihood` of stars that were selected as members, whether by a list's authors or by the paper's cuts."""

    counts: Counts
    prior: ForegroundPrior
    variation: float = 0.0
    mean_clumping: float = 0.0

    @property
    def clumpings(self) -> Array:
        return clumping_prior(self.mean_clumping)[0]

    @property
    def foreground_shares(self) -> Array:
        return self._nodes.shares

    @property
    def stream_stars(self) -> Array:
        shares, prior = self.foreground_shares, self.prior
        return (1 - shares) * self.gamma_shape / (1 + prior.control_shape * shares / prior.control_mean)

    @property
    def gamma_shape(self) -> float:
        return float(self.counts.stars.sum() + self.prior.control_shape)

    def log_variances(self, node_weights: Array) -> Array:
        stars = self.counts.stars
        return self.clumpings**2 * np.sum((stars / stars.sum()) ** 2) + np.sum(node_weights * self._nodes.scatter)

    def log(self, stream: Array) -> Array:
        return self.log_for_each(stream, self.counts.stars[None])[0]

    def log_for_each(self, stream: Array, stars: Array) -> Array:
        """Do as `log` for several rows of stars. Poisson counts share the logarithms, which are most of the work."""
        counts, shares = self.counts, self.foreground_shares
        if self._is_exact:
            logs = _multinomial(stream, stars, counts.foreground, shares)[..., None]
            logs -= (stars @ np.log(counts.upper - counts.lower) + np.log(stars.sum(axis=1)))[:, None, None, None]
        else:
            shapes = completeness_shapes((counts.lower + counts.upper) / 2, self.variation)
            logs = np.array(
                [_negative_binomial(stream, each, counts.foreground, shares, shapes, self.clumpings) for each in stars]
            )
        with np.errstate(divide="ignore"):
            return logs + np.log(np.outer(self._nodes.probability, clumping_prior(self.mean_clumping)[1]))

    def idealised(self) -> SelectedCounts:
        return replace(self, prior=ForegroundPrior.exactly(self.prior.mean), variation=0.0)

    @property
    def _is_exact(self) -> bool:
        return not self.variation and not self.mean_clumping

    @cached_property
    def _nodes(self) -> ForegroundPrior:
        return self.prior.coarsened(_EXACT_SHARES if self._is_exact else _LAPLACE_SHARES)


def completeness_shapes(centres: Array, variation: float) -> Array:
    """Return the shapes (cell, term) of ln A and of g, whose deviation is `variation`."""
    if variation == 0:
        return np.ones((len(centres), 1))
    orders = np.arange(1, _WAVES + 1)
    waves = np.cos(np.pi * np.outer((centres - centres[0]) / np.ptp(centres), orders)) / orders
    return np.column_stack([np.ones(len(centres)), waves * variation / np.sqrt(np.mean(np.sum(waves**2, axis=1)))])


def _multinomial(stream: Array, stars: Array, foreground: Array, shares: Array) -> Array:
    """Return Σ n·ln[(1 − s)·p + s·q] by (row of stars, age, share)."""
    filled = stars.any(axis=0)
    stream, stars, foreground = (each[..., filled].astype(np.float32) for each in (stream, stars, foreground))
    tiny = np.float32(1e-30)
    logs = [stars @ np.log((1 - each) * stream + (each * foreground + tiny)).T for each in shares.astype(np.float32)]
    return np.stack(logs, axis=-1).astype(float)


def _negative_binomial(
    stream: Array, stars: Array, foreground: Array, shares: Array, shapes: Array, clumpings: Array
) -> Array:
    sizes = np.maximum(clumpings, _LEAST_CLUMPING) ** -2.0
    constants = np.sum(gammaln(stars[:, None] + sizes) - gammaln(sizes) - stars[:, None] * np.log(sizes), axis=0)
    arrays = (np.array(each, float, order="C") for each in (stream, stars, foreground, shares, shapes))
    return constants + _integrate(*arrays, sizes)  # type: ignore[call-arg]


@kernel
def _integrate(stream: Array, counts: Array, foreground: Array, shares: Array, shapes: Array, sizes: Array) -> Array:
    bins, terms = shapes.shape
    result = np.empty((len(stream), len(shares), len(sizes)))
    base, solved, total = np.empty(bins), np.empty(bins), counts.sum()
    matrix, step, slopes = np.empty((terms, terms)), np.empty(terms), np.empty((len(sizes), bins))
    for column in range(len(shares)):
        share, amplitudes, last = max(shares[column], _FLOOR), np.zeros((len(sizes), terms)), -1
        for age in range(len(stream)):
            curving = 0.0
            for index in range(bins):
                base[index] = np.log(total * ((1 - share) * stream[age, index] + share * foreground[index]) + 1e-300)
                curving += (counts[index] + 1) * (base[index] - solved[index]) ** 2 / 2
            # Old ages differ so little that ln L is linear between them. Others start from the last solution.
            if last >= 0 and curving < _TOLERANCE:
                for row in range(len(sizes)):
                    result[age, column, row] = result[last, column, row]
                    for index in range(bins):
                        result[age, column, row] += slopes[row, index] * (base[index] - solved[index])
                continue
            for row in range(len(sizes)):
                found = _newton(base, counts, shapes, sizes[row], amplitudes[row], matrix, step, slopes[row])
                result[age, column, row] = found
            base, solved, last = solved, base, age
    return result


@inlined
def _newton(
    base: Array, counts: Array, shapes: Array, size: float, place: Array, matrix: Array, step: Array, slopes: Array
) -> float:
    """Climb to the maximum, which is unique, and return the logarithm of the integral around it.

    Its derivatives by `base` are left in `slopes`.
    """
    bins, terms = shapes.shape
    value = 0.0
    for _ in range(_STEPS):
        value = 0.0
        for term in range(terms):
            held = 1.0 if term else 1e-4  # ln A has an almost flat prior.
            value -= held * place[term] ** 2 / 2
            step[term] = -held * place[term]
            for other in range(term + 1):
                matrix[term, other] = held if other == term else 0.0
        for index in range(bins):
            log_mean = base[index]
            for term in range(terms):
                log_mean += shapes[index, term] * place[term]
            mean = np.exp(log_mean)
            value += counts[index] * log_mean - (counts[index] + size) * np.log(1 + mean / size)
            pull = (counts[index] + size) * mean / (size + mean)
            slopes[index] = counts[index] - pull
            for term in range(terms):
                step[term] += shapes[index, term] * slopes[index]
                weight = shapes[index, term] * pull * size / (size + mean)
                for other in range(term + 1):
                    matrix[term, other] += weight * shapes[index, other]
        gain, root = _solve_in_place(matrix, step)
        value += min(gain, _TOLERANCE) - np.log(root)
        longest = 1.5
        for term in range(terms):
            longest = max(longest, abs(step[term]))
        for term in range(terms):
            place[term] += step[term] * 1.5 / longest
        if gain < _TOLERANCE:
            break
    return value


@inlined
def _solve_in_place(matrix: Array, vector: Array) -> tuple[float, float]:
    """Solve by Cholesky's method, from the lower triangle. Return vᵀM⁻¹v / 2 and the determinant's square root."""
    gain, root = 0.0, 1.0
    for row in range(len(vector)):
        for column in range(row + 1):
            rest = matrix[row, column]
            for inner in range(column):
                rest -= matrix[row, inner] * matrix[column, inner]
            matrix[row, column] = np.sqrt(rest) if column == row else rest / matrix[column, column]
        for inner in range(row):
            vector[row] -= matrix[row, inner] * vector[inner]
        vector[row] /= matrix[row, row]
        gain, root = gain + vector[row] ** 2 / 2, root * matrix[row, row]
    for row in range(len(vector) - 1, -1, -1):
        for inner in range(row + 1, len(vector)):
            vector[row] -= matrix[inner, row] * vector[inner]
        vector[row] /= matrix[row, row]
    return gain, root
