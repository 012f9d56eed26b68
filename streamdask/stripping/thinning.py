"""A large pool of stripped stars, from which small weighted sprays are drawn for the stretch of stream that matters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import look_up
from streamdask.config.model import Model
from streamdask.dynamics.galaxy_family import GalaxyModel
from streamdask.dynamics.past_path import age_at
from streamdask.dynamics.spherical_orbit import SphericalOrbit
from streamdask.stripping.release import EscaperLibrary
from streamdask.stripping.spray import Growth, Spray, past_speed

# A star's place along the stream is rarely further from the predicted one than this factor and margin.
_STRETCH, _MARGIN_RAD = 1.5, 0.03
# Stars that need more than the usual factor to reach the span are sampled so much more thinly.
_USUAL_STRETCH, _RARELY = 1.12, 0.2
_AGE_SLABS, _STRETCHES = 24, 30
_YOUNG_MYR = 100.0
FOCUS_CELLS = 40


class Focus(NamedTuple):
    """How densely to sample: a curve over stripping `ages`, times one over even steps of the predicted Δθ̄1."""

    ages: Array
    by_age: Array
    angles: Array
    by_angle: Array

    @classmethod
    def first(cls, oldest: float, span: tuple[float, float]) -> Focus:
        """Until more is known, a young stream's few stars must give as quiet a density as an old one's."""
        ages, angles = np.linspace(0, oldest, 500), np.linspace(*_stretched(span, _STRETCH), FOCUS_CELLS)
        by_angle = np.where(_within(angles, _stretched(span, _USUAL_STRETCH)), 1, _RARELY)
        return cls(ages, (ages + _YOUNG_MYR) ** -0.7, angles, by_angle)

    def at_ages(self, ages: Array) -> Array:
        return np.interp(ages, self.ages, self.by_age)

    def cells_at(self, angles: Array) -> Array:
        """Return the fractional indices of some predicted Δθ̄1."""
        return (angles - self.angles[0]) * (1 / (self.angles[1] - self.angles[0]))


@dataclass(frozen=True)
class PoolSource:
    """Strips stars up to the age `oldest`, to fill a `span` of Δθ̄1 in Galaxies of about this `growth`.

    The `reference` Galaxy is the stream file's, and has the `orbit`.
    """

    reference: GalaxyModel
    orbit: SphericalOrbit
    model: Model
    library: EscaperLibrary
    oldest: float
    span: tuple[float, float]
    growth: Growth

    def pool(self, count: int, seed: int | np.random.Generator = 0, focus: Focus | None = None) -> Pool:
        """Without a `focus`, the stars all have one weight."""
        period, speed = self.growth
        density = np.ones_like if focus is None else focus._replace(ages=focus.ages / period).at_ages
        oldest = self.oldest / period
        spray = Spray.draw(self.reference, self.orbit, self.model, self.library, oldest, count, seed, density)
        return Pool.of(spray, self.orbit.frequency_per_energy * speed, self.span, focus, period)

    def further(self, galaxy: GalaxyModel) -> float:
        """Return how much further along the track each star comes in one Galaxy than the pools predict."""
        return float(np.prod(Growth.of(galaxy, self.reference, self.orbit.pericentre)) / np.prod(self.growth))


@dataclass(frozen=True)
class Pool:
    """The stars lie in order of age, coarsely, and then of Δθ̄1, so that every few of them make an even sample.

    `span` is the range of Δθ̄1 that the samples must fill.
    """

    spray: Spray
    ages: Array
    frequency_per_energy: float
    span: tuple[float, float]
    focus: Focus

    @classmethod
    def of(
        cls,
        spray: Spray,
        frequency_per_energy: float,
        span: tuple[float, float],
        focus: Focus | None = None,
        period: float = 1.0,
    ) -> Pool:
        """The stars are meant for Galaxies whose radial period is `period` times that of the spray's reference."""
        ages = period * age_at(spray.pericentres, spray.phases)
        slabs = np.floor(np.log1p(ages / _YOUNG_MYR) / np.log1p(ages.max() / _YOUNG_MYR) * _AGE_SLABS)
        leads = spray.arms * spray.sizes * ages
        order = np.argsort(slabs + leads / (3 * np.abs(leads).max()))
        return cls(_some(spray, order), ages[order], frequency_per_energy, span, focus or Focus.first(ages.max(), span))

    @property
    def mean_speed(self) -> float:
        """The stars' mean |ΔΩ̄1|."""
        return self._mean_size * self.frequency_per_energy

    def thinned(
        self, count: int, shift: float, mean: float = 1.0, spread: float = 1.0, further: float = 1.0, loss: float = 0.0
    ) -> tuple[Spray, Array]:
        """Draw about `count` stars that may lie in the span, with their predicted Δθ̄1. `shift` (0 to 1) picks a sample.

        The mean of ΔE, and its scatter about the mean, are multiplied by two factors. The Galaxy that the stars are
        meant for takes them `further` by a factor, and `loss` is that of `Spray`.
        """
        sizes = mean * (self._mean_size + spread * (self.spray.sizes - self._mean_size))
        angles = self._drifts * (further * sizes) * past_speed(loss, self.ages)
        shares = self.densities(angles)
        some, chosen = _sample(replace(self.spray, sizes=sizes, loss=loss), count / shares.sum() * shares, shift)
        return some, angles[chosen]

    def densities(self, angles: Array) -> Array:
        """Return each star's weight times the focus, given its predicted Δθ̄1."""
        by_angle = look_up(self.focus.by_angle, self.focus.cells_at(angles))
        return self._by_age * by_angle * _within(angles, _stretched(self.span, _STRETCH))

    def angles(self, loss: float) -> Array:
        """Return the predicted Δθ̄1."""
        return self._drifts * self.spray.sizes * past_speed(loss, self.ages)

    def evenly(self, count: int, loss: float = 0.0) -> Spray:
        """Draw about `count` stars, spread evenly along the span."""
        angles = self.angles(loss)
        near, shares = _within(angles, _stretched(self.span, _STRETCH)), np.zeros(len(angles))
        stretches = np.digitize(angles[near], np.histogram_bin_edges(angles[near], _STRETCHES))
        shares[near] = 1 / (np.bincount(stretches)[stretches] + count / _STRETCHES)
        return _sample(replace(self.spray, loss=loss), count * shares / shares.sum(), 0.5)[0]

    @cached_property
    def _mean_size(self) -> float:
        return float(np.average(self.spray.sizes, weights=self.spray.weights))

    @cached_property
    def _drifts(self) -> Array:
        """Each star's Δθ̄1 for a unit of ΔE."""
        return self.spray.arms * self.frequency_per_energy * self.ages

    @cached_property
    def _by_age(self) -> Array:
        return self.spray.weights * self.focus.at_ages(self.ages)


def _stretched(span: tuple[float, float], stretch: float) -> tuple[float, float]:
    lower, upper = span
    return min(lower * stretch, lower / stretch) - _MARGIN_RAD, max(upper * stretch, upper / stretch) + _MARGIN_RAD


def _within(angles: Array, span: tuple[float, float]) -> Array:
    return (angles > span[0]) & (angles < span[1])


def _sample(spray: Spray, chances: Array, shift: float) -> tuple[Spray, Array]:
    chances = np.minimum(chances, 1.0)
    chosen = np.searchsorted(np.cumsum(chances), np.arange(1 - shift, chances.sum() - 1e-6))
    return replace(some := _some(spray, chosen), weights=some.weights / chances[chosen]), chosen


def _some(spray: Spray, rows: Array) -> Spray:
    columns = ("phases", "arms", "weights", "sizes", "shapes")
    return replace(spray, **{name: getattr(spray, name)[rows] for name in columns})
