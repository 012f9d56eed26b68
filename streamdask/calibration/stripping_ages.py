"""When and where each star left the cluster, from its angles and frequencies today (paper §3.2)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.units import TWO_PI
from streamdask.config.schema import MAX_AGE_MYR

# A star whose path passes farther than this from the cluster did not leave it as the model says.
MAX_MISS_RAD = 0.15
_OLDEST_QUANTILE = 0.999


@dataclass(frozen=True)
class DatedStars:
    """The stripped stars that can be dated. Offsets are rows of three along the principal axes, with the arm's sign."""

    masses: Array
    angles: Array  # Δθ̄ today, unwrapped
    frequencies: Array  # the ΔΩ̄ at which the angles grow
    linear_frequencies: Array  # λ·ΔJ̄, from which the model recovers the actions

    def __len__(self) -> int:
        return len(self.masses)

    def __getitem__(self, rows: Array) -> DatedStars:
        return DatedStars(self.masses[rows], self.angles[rows], self.frequencies[rows], self.linear_frequencies[rows])

    @cached_property
    def arms(self) -> Array:
        return np.sign(self.angles[:, 0])

    @cached_property
    def ages(self) -> Array:
        return np.linalg.norm(self.angles, axis=1) / np.linalg.norm(self.frequencies, axis=1)

    @cached_property
    def speeds(self) -> Array:
        """ΔΩ̄1 with the arms folded together."""
        return self.arms * self.frequencies[:, 0]

    @property
    def start_angles(self) -> Array:
        """Δᾱ. A star's Δᾱ1 cannot be told from its age, so that component is only what this age leaves over."""
        return self.angles - self.frequencies * self.ages[:, None]

    @cached_property
    def oldest(self) -> float:
        """The age of the stream, without the few ejected stars and the worst errors, which would overstate it."""
        usual = np.median(self.speeds[self.ages > np.quantile(self.ages, 0.8)])
        return float(np.quantile(self.ages[self.speeds < 2 * usual], _OLDEST_QUANTILE))

    def shifted(self, frequency_shifts: Array) -> DatedStars:
        """The same stars with something added to each ΔΩ̄1."""
        return replace(self, frequencies=self.frequencies + frequency_shifts[:, None] * [1, 0, 0])


@dataclass(frozen=True)
class Source:
    """The properties of the cluster that the fits use."""

    radial_angle: float
    radial_frequency: float
    mass: float
    stripped_mass: float  # of all stars outside the cluster, dated or not
    undated_share: float  # the share of those stars, by number, that could not be dated
    youngest: float  # the youngest age that is fitted; many younger stars have not yet got clear of the cluster

    @property
    def period(self) -> float:
        return TWO_PI / self.radial_frequency

    def phase(self, age: Array) -> Array:
        """θ_r at a look-back time, from 0 to 2π."""
        return (self.radial_angle - self.radial_frequency * age) % TWO_PI

    def apocentre_before(self, age: float) -> float:
        """The look-back time of the last apocentre before the given one."""
        return age + (self.radial_angle - self.radial_frequency * age - np.pi) % TWO_PI / self.radial_frequency


def unwrap(angles: Array, frequencies: Array, axes: Array) -> Array:
    """Add to Δθ̄ the whole turns that lead each star back to the cluster. A star that never meets it gets NaN."""
    wrapped, speeds = _wrap(angles @ axes), frequencies @ axes
    fastest = np.argmax(np.abs(axes[0]))
    best, to_beat = np.full_like(wrapped, np.nan), np.full(len(wrapped), MAX_MISS_RAD)
    turns = int(np.nanmax(np.abs(speeds[:, fastest]), initial=0) * MAX_AGE_MYR / TWO_PI) + 2
    for turn in range(turns):
        age = (wrapped[:, fastest] + np.sign(speeds[:, fastest]) * TWO_PI * turn) / speeds[:, fastest]
        miss = _wrap(wrapped - speeds * age[:, None])
        size = np.linalg.norm(miss, axis=1)
        better = (age > 0) & (age < MAX_AGE_MYR) & (size < to_beat)
        best[better] = (speeds * age[:, None] + miss)[better]
        # A further turn must do far better, or near a resonance young stars would pass for old ones.
        to_beat[better] = size[better] / 10
    unwrapped = best @ axes.T
    unwrapped[~(unwrapped[:, 0] * frequencies[:, 0] > 0)] = np.nan
    return unwrapped


def _wrap(angles: Array) -> Array:
    return (angles + np.pi) % TWO_PI - np.pi
