"""A large pool of stripped stars, from which small weighted sprays are drawn for the stretch of stream that matters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.dynamics.past_path import age_at
from streamdask.stripping.spray import Spray, past_speed

# Another Galaxy's frequencies move a star along the stream, but rarely by more than this factor and margin.
_STRETCH, _MARGIN_RAD = 1.5, 0.03
# Stars that need more than the usual factor to reach the span are sampled so much more thinly.
_USUAL_STRETCH, _RARELY = 1.12, 0.2
_AGE_SLABS, _STRETCHES = 24, 30
_YOUNG_MYR = 100.0


@dataclass(frozen=True)
class Pool:
    """The stars lie in order of age, coarsely, and then of Δθ̄1, so that every few of them make an even sample.

    `span` is the range of Δθ̄1 that the samples must fill.
    """

    spray: Spray
    ages: Array
    frequency_per_energy: float
    span: tuple[float, float]

    @classmethod
    def of(cls, spray: Spray, frequency_per_energy: float, span: tuple[float, float]) -> Pool:
        ages = age_at(spray.pericentres, spray.phases)
        slabs = np.floor(np.log1p(ages / _YOUNG_MYR) / np.log1p(ages.max() / _YOUNG_MYR) * _AGE_SLABS)
        order = np.lexsort((spray.arms * spray.sizes * ages, slabs))
        return cls(_some(spray, order), ages[order], frequency_per_energy, span)

    @property
    def mean_speed(self) -> float:
        """The stars' mean |ΔΩ̄1|."""
        return self._mean_size * self.frequency_per_energy

    def thinned(
        self, count: int, shift: float, mean: float = 1.0, spread: float = 1.0, faster: float = 1.0, loss: float = 0.0
    ) -> Spray:
        """Draw about `count` stars that may lie in the span, favouring the young. `shift`, from 0 to 1, picks a sample.

        The mean of ΔE, and its scatter about the mean, are multiplied by two factors. The Galaxy that the stars are
        meant for makes them `faster` by a further factor, and `loss` is that of `Spray`.
        """
        sizes = mean * (self._mean_size + spread * (self.spray.sizes - self._mean_size))
        angles = self._drifts * (faster * sizes) * past_speed(loss, self.ages)
        shares = self._youth * np.maximum(self._near(angles, _USUAL_STRETCH), _RARELY * self._near(angles, _STRETCH))
        return _sample(replace(self.spray, sizes=sizes, loss=loss), count / shares.sum() * shares, shift)

    def evenly(self, count: int, loss: float = 0.0) -> Spray:
        """Draw about `count` stars, spread evenly along the span."""
        angles = self._drifts * self.spray.sizes * past_speed(loss, self.ages)
        near, shares = self._near(angles, _STRETCH), np.zeros(len(angles))
        stretches = np.digitize(angles[near], np.histogram_bin_edges(angles[near], _STRETCHES))
        shares[near] = 1 / (np.bincount(stretches)[stretches] + count / _STRETCHES)
        return _sample(replace(self.spray, loss=loss), count * shares / shares.sum(), 0.5)

    def _near(self, angles: Array, stretch: float) -> Array:
        lower, upper = self.span
        first, last = min(lower * stretch, lower / stretch), max(upper * stretch, upper / stretch)
        return (angles > first - _MARGIN_RAD) & (angles < last + _MARGIN_RAD)

    @cached_property
    def _mean_size(self) -> float:
        return float(self.spray.sizes.mean())

    @cached_property
    def _drifts(self) -> Array:
        """Each star's Δθ̄1 for a unit of ΔE."""
        return self.spray.arms * self.frequency_per_energy * self.ages

    @cached_property
    def _youth(self) -> Array:
        """A young stream has few stars, and needs as quiet a density as an old one."""
        return (self.ages + _YOUNG_MYR) ** -0.7


def _sample(spray: Spray, chances: Array, shift: float) -> Spray:
    chances = np.minimum(chances, 1.0)
    chosen = np.searchsorted(np.cumsum(chances), np.arange(1 - shift, chances.sum() - 1e-6))
    return replace(some := _some(spray, chosen), weights=some.weights / chances[chosen])


def _some(spray: Spray, rows: Array) -> Spray:
    columns = ("phases", "arms", "weights", "sizes", "shapes")
    return replace(spray, **{name: getattr(spray, name)[rows] for name in columns})
