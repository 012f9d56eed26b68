"""Weighted stars for the age grid, spent on the window, on young ages and on the fast tails.

Counting stars as nature draws them would leave bins empty at young ages, and the noise would then choose the age.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import filling_kernel
from streamdask.stripping.laws import StrippingLaws
from streamdask.stripping.sampler import StrippedStars, move_to_today

_QUANTILES = 1 << 14
_TEMPERING = 0.4  # deviates are drawn from their density to this power, which fattens the tails
_MARGIN_RAD = 0.04  # between a star's true Δθ̄1 and the one read from the track
_SHARE_ELSEWHERE = 0.15  # other wraps of the stream can cross the window on the sky
_NORMALS_APART = 509  # Stars this far apart share a normal number, each for another purpose, which saves drawing most.
_GOLDEN = (np.sqrt(5) - 1) / 2
# The columns of a stratum, which is a thin slice of age, an arm, and the quantiles below, in or above the window.
_FIRST_SHARE, _LAST_SHARE, _FIRST_AGE, _ARM, _FIRST_QUANTILE, _QUANTILE_SPAN, _AIMED, _WEIGHT = range(8)


@dataclass(frozen=True)
class WeightedStars:
    """Over a realisation, the weights in a range of ages add up to the integral of the relative rate there."""

    stars: StrippedStars
    weights: Array
    aimed: Array  # whether a star's true Δθ̄1 lies at the window


@dataclass(frozen=True)
class WeightedSampler:
    laws: StrippingLaws
    max_age: float
    slice_myr: float
    window: tuple[tuple[float, float], ...]
    count: int

    def draw(self, rng: np.random.Generator, start: int, stop: int) -> WeightedStars:
        """Some of a realisation's stars. They lie on a randomly shifted lattice, which is unbiased and far quieter."""
        drawn, aimed = np.empty((4, stop - start)), np.empty(stop - start, bool)
        shifts = rng.random(), rng.random()
        _fill_lattice(self._strata, self._deviates, self.slice_myr, start, self.count, shifts, drawn, aimed)
        age, arm, deviate, weights = drawn
        weights *= self.laws.deviate_density(deviate)
        normals = rng.standard_normal(stop - start + 4 * _NORMALS_APART)
        return WeightedStars(move_to_today(self.laws, age, arm, deviate, normals), weights, aimed)

    @cached_property
    def _deviates(self) -> Array:
        """The quantiles of the tempered distribution, out to 6σ."""
        lowest, highest = self.laws.deviate_range
        deviates = np.linspace(lowest, highest, 8 * _QUANTILES)
        cumulative = np.cumsum(self.laws.deviate_density(deviates) ** _TEMPERING)
        return np.interp(np.linspace(cumulative[0], cumulative[-1], _QUANTILES + 1), cumulative, deviates)

    @cached_property
    def _strata(self) -> Array:
        edges = np.linspace(0, self.max_age, round(self.max_age / self.slice_myr) + 1)
        ages, stripped = edges[:-1] + self.slice_myr / 2, np.diff(self.laws.stripped_within(edges))
        location, scale = self.laws.location_and_scale(ages)
        limits = np.zeros((4, 2, len(ages)))  # (bound, arm, slice)
        limits[3] = _QUANTILES
        for column, arm in enumerate((1, -1)):
            pieces = np.array([sorted((arm * lower, arm * upper)) for lower, upper in self.window])
            pieces = pieces[pieces[:, 1] > 0]
            if len(pieces):
                reach = np.array([[pieces.min() - _MARGIN_RAD], [pieces.max() + _MARGIN_RAD]])
                limits[1:3, column] = np.interp(
                    (reach / ages - location) / scale, self._deviates, range(_QUANTILES + 1)
                )
        spans = np.diff(limits, axis=0)
        shares = spans * stripped**0.75 / np.sqrt(ages + 0.1 * self.max_age)
        shares[::2] = spans[::2] * stripped
        shares[::2] *= _SHARE_ELSEWHERE / max(shares[::2].sum(), 1e-300)
        shares[1] *= (1 - _SHARE_ELSEWHERE) / max(shares[1].sum(), 1e-300)
        shares /= shares.sum()
        used = part, arms, slices = np.nonzero(shares > 1e-14)
        ends = np.append(0, np.cumsum(shares[used]))
        weights = stripped[slices] / 2 * spans[used] / (shares[used] * self.count)
        columns = ends[:-1], ends[1:], edges[slices], 1.0 - 2 * arms, limits[used], spans[used], part == 1, weights
        return np.stack(columns, axis=1)

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightedSampler, (self.laws, self.max_age, self.slice_myr, self.window, self.count)


@filling_kernel
def _fill_lattice(
    strata: Array,
    deviates: Array,
    slice_myr: float,
    start: int,
    count: int,
    shifts: tuple[float, float],
    drawn: Array,
    aimed: Array,
) -> None:
    """Fill the rows (age, arm, deviate, weight per density), in one walk along the stars and the strata."""
    one, chosen, last = np.uint64(1), np.uint64(0), np.uint64(len(strata) - 1)
    for star in range(len(aimed)):
        place = (start + star + shifts[0]) * (1 / count)
        while chosen < last and strata[chosen, _LAST_SHARE] <= place:
            chosen += one
        within = (place - strata[chosen, _FIRST_SHARE]) / (strata[chosen, _LAST_SHARE] - strata[chosen, _FIRST_SHARE])
        lattice = (start + star) * _GOLDEN + shifts[1]
        quantile = strata[chosen, _FIRST_QUANTILE] + strata[chosen, _QUANTILE_SPAN] * (lattice - np.floor(lattice))
        node = np.floor(quantile) if quantile < _QUANTILES else _QUANTILES - 1.0
        below = np.uint64(np.int64(node))
        step = deviates[below + one] - deviates[below]
        drawn[0, star] = strata[chosen, _FIRST_AGE] + slice_myr * (within if within < 1 - 1e-9 else 1 - 1e-9)
        drawn[1, star], drawn[2, star] = strata[chosen, _ARM], deviates[below] + step * (quantile - node)
        drawn[3, star], aimed[star] = strata[chosen, _WEIGHT] * step, strata[chosen, _AIMED] > 0
