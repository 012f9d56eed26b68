"""Drawing stars in angle-frequency space (paper §3, App. C)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import filling_kernel, look_up
from streamdask.stripping.laws import AGE_STEP_MYR, MRAD, MRAD_PER_GYR, StrippingLaws, left_gumbel

_QUANTILES = 1 << 17


@dataclass(frozen=True)
class StrippedStars:
    """Offsets from the cluster along the principal axes, each of shape (3, n), with the arm's sign."""

    stripping_age: Array
    arm: Array
    angle_offsets: Array
    frequency_offsets: Array


@dataclass(frozen=True)
class Sampler:
    """Draws the stars of a stream of one age."""

    laws: StrippingLaws
    age: float

    def draw(self, rng: np.random.Generator, count: int) -> StrippedStars:
        """The arms take turns, so that they hold equal numbers."""
        stripping_age = look_up(self._age_quantiles, rng.random(count) * _QUANTILES)
        arm = np.ones(count)
        arm[1::2] = -1
        deviate = self.laws.deviate(rng.standard_normal(count))
        return move_to_today(self.laws, stripping_age, arm, deviate, rng.standard_normal(5 * count))

    @cached_property
    def _age_quantiles(self) -> Array:
        ages = np.append(self.laws.ages[self.laws.ages < self.age], self.age)
        cumulative = self.laws.stripped_within(ages)
        return np.interp(np.linspace(0, cumulative[-1], _QUANTILES + 1), cumulative, ages)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampler, (self.laws, self.age)


def move_to_today(
    laws: StrippingLaws, stripping_age: Array, arm: Array, deviate: Array, normals: Array
) -> StrippedStars:
    """Give stars their stripping angles and perpendicular frequencies, and move them to today (paper §3).

    Each star takes five of the `normals`, which lie equally far apart. With fewer than five for each, stars share some.
    """
    settings, count = laws.settings, len(arm)
    mean = MRAD * np.array(settings.stripping_angle.mean_mrad)
    mixing = MRAD * np.linalg.cholesky(settings.stripping_angle.covariance_mrad2)
    if settings.form == "gumbel" and (gumbel := settings.gumbel):
        # The same normal number feeds Δᾱ2 and Δᾱ3, which keeps their correlation with Δᾱ1.
        along = MRAD * left_gumbel(normals[:count], gumbel.angle_location_mrad, gumbel.angle_scale_mrad)
    else:
        along = mean[0] + mixing[0, 0] * normals[:count]
    across = MRAD_PER_GYR * np.array([settings.perpendicular.mean_mrad_gyr, settings.perpendicular.spread_mrad_gyr])
    angles, frequencies = np.empty((2, 3, count))
    others = tuple(map(float, (mean[1], *mixing[1], *across[:, 0], mean[2], *mixing[2], *across[:, 1])))
    _move(laws.table, AGE_STEP_MYR, stripping_age, arm, deviate, along, normals, others, angles, frequencies)
    return StrippedStars(stripping_age, arm, angles, frequencies)


@filling_kernel
def _move(
    table: Array,
    step: float,
    ages: Array,
    arm: Array,
    deviate: Array,
    along: Array,
    normals: Array,
    others: tuple[float, ...],
    angles: Array,
    frequencies: Array,
) -> None:
    """`others` holds, for axes 2 and 3 in turn, Δᾱ's mean and three mixing terms, and ΔΩ̄'s mean and spread."""
    apart, per_myr = np.uint64((len(normals) - len(ages)) // 4), 1 / step
    for star in range(len(ages)):
        age, sign = ages[star], arm[star]
        below, share = np.uint64(np.int64(age * per_myr)), age * per_myr - np.floor(age * per_myr)
        above = below + np.uint64(1)
        location = table[below, 0] + share * (table[above, 0] - table[below, 0])
        scale = table[below, 1] + share * (table[above, 1] - table[below, 1])
        factor, frequency = sign * table[below, 2], sign * (location + scale * deviate[star])
        second = np.uint64(star) + apart
        third = second + apart
        a, b, c = normals[star], normals[second], normals[third]
        frequency_2 = factor * (others[4] + others[5] * normals[third + apart])
        frequency_3 = factor * (others[10] + others[11] * normals[third + apart + apart])
        frequencies[0, star], frequencies[1, star], frequencies[2, star] = frequency, frequency_2, frequency_3
        angles[0, star] = frequency * age + factor * along[star]
        angles[1, star] = frequency_2 * age + factor * (others[0] + others[1] * a + others[2] * b + others[3] * c)
        angles[2, star] = frequency_3 * age + factor * (others[6] + others[7] * a + others[8] * b + others[9] * c)
