"""The likelihood of the counts along the stream, for a list that may be uneven and a stream that may be clumpy.

A bin expects A·exp(g)·[(1 − s)·p + s·q] stars, where p is the model's share, q the foreground's, and g a smooth change
of completeness. Clumps and gaps multiply each bin by a Gamma variable, which makes the counts negative binomial. ln A
and g are integrated out by Laplace's method.
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import inlined, kernel

# The clumping is the relative scatter of the bins about the model, beyond Poisson's. Its prior is exponential.
CLUMPINGS = np.array([0.05, 0.17, 0.33, 0.55, 0.9, 1.5])
_USUAL_CLUMPING = 0.3
CLUMPING_PRIOR = -np.diff(np.exp(-np.array([0, 0.1, 0.25, 0.42, 0.7, 1.15, np.inf]) / _USUAL_CLUMPING))

_WAVES = 4
_STEPS, _TOLERANCE = 30, 0.01
_FLOOR = 1e-3  # of the foreground's shape, so that one stray star cannot rule an age out


def completeness_shapes(centres: Array, variation: float) -> Array:
    """Return the shapes (bin, term) of ln A and of g, whose deviation is `variation`."""
    if variation == 0:
        return np.ones((len(centres), 1))
    orders = np.arange(1, _WAVES + 1)
    waves = np.cos(np.pi * np.outer((centres - centres[0]) / np.ptp(centres), orders)) / orders
    return np.column_stack([np.ones(len(centres)), waves * variation / np.sqrt(np.mean(np.sum(waves**2, axis=1)))])


def count_log_likelihoods(stream: Array, counts: Array, foreground: Array, shares: Array, shapes: Array) -> Array:
    """Return ln L by (age, foreground share, clumping), where each row of `stream` is an age's share in each bin."""
    sizes = CLUMPINGS**-2.0
    constants = np.sum(gammaln(counts[:, None] + sizes) - gammaln(sizes) + sizes * np.log(sizes), axis=0)
    arrays = (np.array(each, float, order="C") for each in (stream, counts, foreground, shares, shapes))
    return constants + _integrate(*arrays, sizes)  # type: ignore[call-arg]


@kernel
def _integrate(stream: Array, counts: Array, foreground: Array, shares: Array, shapes: Array, sizes: Array) -> Array:
    bins, terms = shapes.shape
    result = np.empty((len(stream), len(shares), len(sizes)))
    base, amplitudes, total = np.empty(bins), np.zeros((len(shares), len(sizes), terms)), counts.sum()
    matrix, step = np.empty((terms, terms)), np.empty(terms)
    for age in range(len(stream)):
        for column in range(len(shares)):
            share = max(shares[column], _FLOOR)
            for index in range(bins):
                base[index] = np.log(total * ((1 - share) * stream[age, index] + share * foreground[index]) + 1e-300)
            for row in range(len(sizes)):
                # Each age starts from the solution of the age before, which is close.
                found = _newton(base, counts, shapes, sizes[row], amplitudes[column, row], matrix, step)
                result[age, column, row] = found
    return result


@inlined
def _newton(base: Array, counts: Array, shapes: Array, size: float, place: Array, matrix: Array, step: Array) -> float:
    """Climb to the maximum, which is unique, and return the logarithm of the integral around it."""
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
            value += counts[index] * log_mean - (counts[index] + size) * np.log(size + mean)
            pull = (counts[index] + size) * mean / (size + mean)
            for term in range(terms):
                step[term] += shapes[index, term] * (counts[index] - pull)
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
