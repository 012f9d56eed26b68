"""Intervals and peaks of a distribution given as the probability in each cell between edges."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array

ONE_SIGMA = 0.6827
_NEAR_EQUAL = 1 / 3
_LEAST_DIP = 0.99


@dataclass(frozen=True)
class Distribution:
    """The probability in each cell between `edges`. A cell that a prior rules out has no width."""

    values: Array
    edges: Array
    probability: Array

    @classmethod
    def from_log_density(cls, values: Array, edges: Array, log_density: Array) -> Distribution:
        probability = np.exp(log_density - log_density.max()) * np.diff(edges)
        return cls(values, edges, probability / probability.sum())

    @cached_property
    def density(self) -> Array:
        widths = np.diff(self.edges)
        return self.probability / np.where(widths > 0, widths, 1.0)

    @property
    def best(self) -> int:
        return int(np.argmax(self.density))

    @property
    def mode(self) -> float:
        return float(self.values[self.best])

    @cached_property
    def _cumulative(self) -> Array:
        return np.append(0.0, np.cumsum(self.probability))

    def share_below(self, value: float | Array) -> Array:
        return np.asarray(np.interp(value, self.edges, self._cumulative))

    def quantile(self, share: float | Array) -> Array:
        # Far tails hold next to nothing, and would otherwise stretch an interval to the end of the axis.
        return np.asarray(np.interp(np.clip(share, 1e-9, 1 - 1e-9), self._cumulative, self.edges))

    def paper_interval(self) -> tuple[float, float]:
        """Return the paper's interval (App. H), which holds 68.3% of the probability on each side of the maximum."""
        below = self.share_below(self.mode)
        return float(self.quantile(below * (1 - ONE_SIGMA))), float(self.quantile(below + ONE_SIGMA * (1 - below)))

    def equal_tails(self, share: float) -> tuple[float, float]:
        return float(self.quantile((1 - share) / 2)), float(self.quantile((1 + share) / 2))

    def interval_around(self, share: float, inner: tuple[float, float], highest: bool = False) -> tuple[float, float]:
        """Return the shortest (or highest) interval that holds a share of the probability and covers `inner`."""
        first, last = self.share_below(np.array(inner))
        starts = np.linspace(max(last - share, 0.0), min(first, 1 - share), 401)
        lower, upper = self.quantile(starts), self.quantile(starts + share)
        choice = -1 if highest else np.argmin(upper - lower)
        return min(float(lower[choice]), inner[0]), max(float(upper[choice]), inner[1])

    def peaks(self, spacing: float) -> list[int]:
        """Find the maximum, and each other peak a third as high or more. Peaks are expected about `spacing` apart."""
        density, reach = self.density, max(1, int(spacing / 4 / np.diff(self.edges).max()))
        found = [self.best]
        for index in np.flatnonzero(density > _NEAR_EQUAL * density.max()):
            before, after = density[max(index - reach, 0) : index], density[index + 1 : index + 1 + reach]
            if index != self.best and len(before) and len(after):
                is_highest = density[index] > before.max() and density[index] >= after.max()
                if is_highest and max(before.min(), after.min()) < _LEAST_DIP * density[index]:
                    found.append(int(index))
        return sorted(found, key=lambda index: -density[index])

    def plus(self, offsets: Array, probability: Array) -> Distribution:
        """Return the distribution of this quantity plus an independent one. The cells must be even."""
        step = self.values[1] - self.values[0]
        places, parts = np.divmod((offsets - offsets.min()) / step, 1)
        shares = np.append(1 - parts, parts) * np.tile(probability, 2)
        summed = np.convolve(self.probability, np.bincount(np.append(places, places + 1).astype(int), shares))
        nodes = self.values[0] + offsets.min() + step * np.arange(len(summed))
        return Distribution(nodes, edges_around(nodes), summed)

    def distance_to(self, other: Distribution) -> float:
        """Return the total variation distance to another distribution over the same cells."""
        return float(np.abs(self.probability - other.probability).sum() / 2)


def age_edges(ages: Array) -> Array:
    """Return the edges of the age bins. Each age stands for the span halfway to its neighbours."""
    return np.concatenate([ages[:1] / 2, (ages[1:] + ages[:-1]) / 2, ages[-1:]])


def edges_around(nodes: Array) -> Array:
    """Return the edges of the cells about evenly spaced nodes."""
    step = nodes[1] - nodes[0]
    return np.append(nodes - step / 2, nodes[-1] + step / 2)
