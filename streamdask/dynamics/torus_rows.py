"""The inverse map's rows: where orbits pass each ψ, and the harmonics of η that fit all of those passes at once."""

from __future__ import annotations

from functools import cache

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import cos_and_sin, filling_kernel
from streamdask._utils.units import TWO_PI
from streamdask.dynamics.actions import Torus
from streamdask.dynamics.torus import TERMS
from streamdask.errors import OrbitError

ROWS = 49
_HARMONICS = 32
_WAVES = 2 * (_HARMONICS + 1)  # cos kη and −sin kη, in turn
# The higher a term's degree in ΔJ, the fewer harmonics it can afford.
_HARMONICS_BY_TERM = np.repeat([_HARMONICS, 16, 8], [4, 6, 10])


def row_passes(torus: Torus, orbit: Array, warp: Array, half_turns: int) -> Array:
    """(cos η, −sin η and the six coordinates) at each pass through each row, folded by symmetry: (8, row, pass).

    The passes are those of the orbit's middle, where its angles are best known.
    """
    slowest_lead = np.min(np.diff(warp[:, 1])) * (len(warp) - 1) / TWO_PI
    if torus.frequencies[2] + slowest_lead * torus.frequencies[0] <= 0:
        raise OrbitError("The cluster's orbit is too radial for an accurate map in this potential.")
    times = np.ascontiguousarray(orbit[:, -1])
    theta_r, _, theta_z = torus.angles[:, None] + torus.frequencies[:, None] * times
    psi = theta_z + warp[(theta_r % TWO_PI * ((len(warp) - 1) / TWO_PI)).astype(int), 1]
    first = round((psi[-1] / np.pi - half_turns) / 2)
    steps = 2 * (ROWS - 1)
    guesses = np.interp(np.pi * (first + np.arange(half_turns * steps + 1) / steps), psi, times)
    passes = np.empty((8, ROWS, 2 * half_turns))
    _fill_passes(orbit, torus.angles, torus.frequencies, warp, guesses, first, np.empty(6), passes)
    return passes


@filling_kernel
def _fill_passes(
    orbit: Array,
    angles: Array,
    frequencies: Array,
    warp: Array,
    guesses: Array,
    first: int,
    point: Array,
    passes: Array,
) -> None:
    """Newton's method refines each time. Between samples, the orbit is the quintic through both ends' x, v and a."""
    steps, cells, sample = 2 * (ROWS - 1), len(warp) - 1, 0
    for index in range(passes.shape[2] // 2 * (steps + 2)):
        half_turn, place = index // (steps + 2), index % (steps + 2)
        mirrored = place // ROWS  # The middle row is passed as it is and as its mirror image.
        place -= mirrored
        time, psi, eta = guesses[half_turn * steps + place], np.pi * (first + half_turn + place / steps), 0.0
        for _ in range(3):
            turns = (angles[0] + frequencies[0] * time) * (1 / TWO_PI)
            share = (turns - np.floor(turns)) * (cells - 1e-9)
            cell = int(share)
            share -= cell
            eta = warp[cell, 0] + share * (warp[cell + 1, 0] - warp[cell, 0])
            rise = warp[cell + 1, 1] - warp[cell, 1]
            missed = angles[2] + frequencies[2] * time + warp[cell, 1] + share * rise - psi
            if -1e-7 < missed < 1e-7:
                break
            time -= missed / (frequencies[2] + rise * frequencies[0] * (cells / TWO_PI))

        while sample < len(orbit) - 2 and orbit[sample + 1, 9] < time:
            sample += 1
        span = orbit[sample + 1, 9] - orbit[sample, 9]
        per_span, gone = 1 / span, time - orbit[sample, 9]
        t = gone * per_span
        for axis in range(3):
            x, v, a = orbit[sample, axis], orbit[sample, 3 + axis], orbit[sample, 6 + axis]
            dx = orbit[sample + 1, axis] - x - span * (v + span * a / 2)
            dv = span * (orbit[sample + 1, 3 + axis] - v - span * a)
            da = span * span * (orbit[sample + 1, 6 + axis] - a)
            third, fourth, fifth = 10 * dx - 4 * dv + da / 2, 7 * dv - 15 * dx - da, 6 * dx - 3 * dv + da / 2
            point[axis] = x + gone * (v + gone * a / 2) + t * t * t * (third + t * (fourth + t * fifth))
            point[3 + axis] = v + gone * a + t * t * (3 * third + t * (4 * fourth + 5 * t * fifth)) * per_span

        row, column = steps - place if mirrored else place, 2 * half_turn + mirrored
        mirror, side = 1.0 - 2 * mirrored, 1.0 - 2 * ((first + half_turn) & 1)
        cos, sin = cos_and_sin(eta * (1 / TWO_PI))
        passes[0, row, column], passes[1, row, column] = cos, -mirror * sin
        cos, sin = cos_and_sin((angles[1] + frequencies[1] * time) * (1 / TWO_PI))
        passes[2, row, column] = cos * point[0] + sin * point[1]
        passes[3, row, column] = mirror * (cos * point[1] - sin * point[0])
        passes[4, row, column] = side * point[2]
        passes[5, row, column] = mirror * (cos * point[3] + sin * point[4])
        passes[6, row, column] = cos * point[4] - sin * point[3]
        passes[7, row, column] = mirror * side * point[5]


def sums_of(passes: Array) -> Array:
    """All that a fit needs of some rows (8, row, pass): each wave's sum with the coordinates, 1 and the last wave."""
    sums = np.empty((passes.shape[1], _WAVES, 9))
    for first in range(0, len(sums), 7):  # A few rows' waves stay in the processor's cache.
        some = passes[:, first : first + 7]
        waves = _waves(some)
        factors = np.concatenate([some[2:], waves[:1], waves[-2:]])
        np.matmul(waves.transpose(1, 0, 2), factors.transpose(1, 2, 0), out=sums[first : first + 7])
    return sums


def fit_row(sums: Array, terms: Array, weights: Array) -> Array:
    """Fit all orbits jointly, since near a resonance one does not fill its torus. Returns (term, wave, coordinate).

    Within an orbit the action terms are constant, and a product of two waves is a sum of two others. So the normal
    matrix follows from each orbit's sums of exp(−ikη).
    """
    from scipy.linalg import cho_factor, cho_solve

    by_order = sums[:, ::2, 6:] + 1j * sums[:, 1::2, 6:]
    moments = np.concatenate([by_order[..., 0], by_order[:, 1:, 1] + 1j * by_order[:, 1:, 2]], axis=1)
    weighted = terms * weights[:, None]
    pairs = (weighted[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
    halves = pairs.T @ moments.view(float) / 2
    signed = np.concatenate([halves, -halves], axis=None)
    term, wave, at_sum, at_difference = _unknowns()
    normal = signed.take(at_sum, mode="clip")
    normal += signed.take(at_difference, mode="clip")
    normal[np.diag_indices_from(normal)] += 1e-9 * normal[0, 0] * (wave // 2) ** 2
    right = (weighted.T @ sums[..., :6].reshape(len(terms), -1)).reshape(TERMS, _WAVES, 6)
    coefficients = np.zeros((TERMS, _WAVES, 6))
    factor = cho_factor(normal.T, lower=True, overwrite_a=True, check_finite=False)
    coefficients[term, wave] = cho_solve(factor, right[term, wave], check_finite=False)
    return coefficients


def orbit_weights(passes: Array, terms: Array, prior: Array) -> Array:
    """Turn down the orbits that one row (8, orbit, pass) cannot fit: those trapped by a resonance."""
    weights, sums, waves = prior, sums_of(passes), _waves(passes).transpose(1, 2, 0)
    for _ in range(4):
        by_orbit = np.tensordot(terms, fit_row(sums, terms, weights)[..., :3], 1)
        misses = np.sqrt(np.mean((waves @ by_orbit - passes[2:5].transpose(1, 2, 0)) ** 2, axis=(1, 2)))
        weights = prior / (1 + (misses / (2 * np.median(misses))) ** 2)
    return weights


def _waves(passes: Array) -> Array:
    waves, twice_cos = np.empty((_HARMONICS + 1, 2, *passes.shape[1:])), 2 * passes[0]
    waves[0, 0], waves[0, 1], waves[1] = 1, 0, passes[:2]
    for order in range(2, _HARMONICS + 1):
        np.multiply(twice_cos, waves[order - 1], out=waves[order])
        waves[order] -= waves[order - 2]
    return waves.reshape(_WAVES, *passes.shape[1:])


@cache
def _unknowns() -> tuple[Array, Array, Array, Array]:
    """Each unknown's term and wave, and for each pair of them the places of two moments in a table with both signs."""
    term, wave = np.nonzero((np.arange(_WAVES) // 2 <= _HARMONICS_BY_TERM[:, None]) & (np.arange(_WAVES) != 1))
    order, is_sine = np.divmod(wave, 2)
    width = 2 * (2 * _HARMONICS + 1)
    start = (term[:, None] * TERMS + term) * width + (is_sine[:, None] ^ is_sine)
    negative, difference = TERMS**2 * width, order[:, None] - order
    at_sum = start + 2 * (order[:, None] + order) + negative * (is_sine[:, None] & is_sine)
    at_difference = start + 2 * np.abs(difference) + negative * ((is_sine[:, None] - is_sine) * difference < 0)
    return term, wave, at_sum, at_difference
