"""The search for a stream among the field's stars, and its significance.

The statistic is the greatest ln L over the ridges, ages and rates that the priors allow, against the field alone, less
half the ridge's χ² under its prior. Searching finds something in any field, so the same search is made in *decoys*: the
same stars, with each bin along the stream moved sideways at random. They keep the field's clumps, and hold no stream.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri_exp

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import kernel

_STREAM_STARS = 3 * 1.7 ** np.arange(12)
_TRIALS, _CLIMBERS, _STEPS = 2048, 48, 48
_BLUR = 2.0  # The first trials take a stream so many times as wide, so that they need not hit it exactly.
# Taking out a find that is only noise would leave the decoys quieter than the field. Noise seldom gains this much.
_CLEAR_STATISTICS = (12.0, 24.0)
# The tail of a greatest ln L falls no faster than exp(−ln L), whatever a few decoys suggest.
_TAIL_SHARE, _LEAST_SCALE = 0.125, 1.0


@dataclass(frozen=True)
class Found:
    """The best ridge, as `amplitudes` in the prior, with its `members` in each bin and each star's `probability`."""

    statistic: float
    amplitudes: Array
    members: Array
    probability: Array


@dataclass(frozen=True)
class RidgeSearch:
    """Stars within a band, as residuals from the prior's mean ridge in position and in the two proper motions.

    A ridge at the nodes is `modes` (node, 3, mode) @ (standard normal numbers), and `sizes` say how many of the
    stream's widths each mode moves it. A star lies in one of the `bins`, at the fractional node `places`. Its density
    in the stream over that in the field is `odds` times a Gaussian about the ridge, of the width `widths` on the sky
    and the `precisions` (star, 3) in motion. `templates` (age, bin) share the stream's stars among the bins, whose
    middles are at `bin_places`. `exposure` (bin, cell across the band) is the share of them that would be counted.
    """

    modes: Array
    sizes: Array
    templates: Array
    bin_places: Array
    exposure: Array
    half_width: float
    bins: Array
    places: Array
    values: Array
    widths: Array
    precisions: Array
    odds: Array

    def run(self, rng: np.random.Generator) -> Found:
        """Try ridges from the prior, and let the best of them climb by random steps."""
        trials = rng.standard_normal((_TRIALS, len(self.sizes))) * np.minimum(self.sizes / _BLUR, 1)
        trials = trials[np.argsort(-self._statistics(trials, _BLUR).max(axis=1))[:_CLIMBERS]]
        heights = self._statistics(trials).max(axis=1)
        for step in range(_STEPS):
            if step and step % (_STEPS // 3) == 0:  # The better third takes the places of the rest.
                order = np.resize(np.argsort(-heights)[: _CLIMBERS // 3], _CLIMBERS)
                trials, heights = trials[order], heights[order]
            moving = rng.random(trials.shape) < 3 / len(self.sizes)
            reach = np.minimum(1 / self.sizes, 1) * (1 - 0.7 * step / _STEPS)
            moved = trials + moving * reach * rng.standard_normal(trials.shape)
            reached = self._statistics(moved).max(axis=1)
            trials[reached > heights], heights = moved[reached > heights], np.maximum(reached, heights)
        best = trials[np.argmax(heights)]
        ratios = np.zeros(len(self.odds))
        members = self._members[:, np.argmax(self._statistics(best[None], ratios=ratios))]
        ratios *= members[self.bins]
        # A clump that escaped the masks lies in one bin or two, so no bin counts for more than the third best.
        gains = np.sort(np.bincount(self.bins, np.log1p(ratios), len(members)))[-3:]
        return Found(float(heights.max() - np.sum(gains - gains[0])), best, members, ratios / (1 + ratios))

    def decoy(self, found: Found, rng: np.random.Generator) -> RidgeSearch:
        """Take out a stream that was clearly found, and turn each bin of the band round by a random offset."""
        cells = self.exposure.shape[1]
        middle = np.exp(-8 * np.linspace(-1, 1, cells) ** 2)
        # An offset that brought masked sky to the middle would make the decoy quieter than the real band.
        exposed = self.exposure @ np.transpose([np.roll(middle, -each) for each in range(cells)])
        shifts = np.argmax(rng.random(exposed.shape) * (exposed >= 0.8 * exposed[:, :1]), axis=1)
        taken = found.probability * np.interp(found.statistic, _CLEAR_STATISTICS, (0, 1))
        kept, values = rng.random(len(self.odds)) >= taken, self.values.copy()
        values[:, 0] += self.half_width * (1 + 2 * shifts[self.bins] / cells)
        values[:, 0] = values[:, 0] % (2 * self.half_width) - self.half_width
        stars = {name: getattr(self, name)[kept] for name in ("bins", "places", "widths", "precisions", "odds")}
        exposure = np.array([np.roll(row, shift) for row, shift in zip(self.exposure, shifts, strict=True)])
        return replace(self, exposure=exposure, values=values[kept], **stars)

    @property
    def _members(self) -> Array:
        """The stream's stars by (bin, pair of an age and a number)."""
        return np.multiply.outer(self.templates.T, _STREAM_STARS).reshape(len(self.bin_places), -1)

    def _statistics(self, amplitudes: Array, blur: float = 1.0, ratios: Array | None = None) -> Array:
        """Return the statistic by (ridge, pair). The last ridge's density ratios are left in `ratios`."""
        ridges, cells = np.ascontiguousarray(np.moveaxis(self.modes @ amplitudes.T, -1, 0)), self.exposure.shape[1]
        below, part = np.divmod(self.bin_places, 1)
        middles = (1 - part) * ridges[:, below.astype(int), 0] + part * ridges[:, below.astype(int) + 1, 0]
        across = np.floor((middles / self.half_width + 1) * cells / 2).astype(int)
        exposed = self.exposure[np.arange(len(below)), across.clip(0, cells - 1)] * (across >= 0) * (across < cells)
        stars = self.bins, self.places, self.values, blur * self.widths, self.precisions, self.odds
        ratios = np.zeros(len(self.odds)) if ratios is None else ratios
        logs = _sum_over_stars(ridges, self._members, *(np.require(each, None, ["C", "W"]) for each in stars), ratios)  # type: ignore[call-arg]
        return logs - exposed @ self._members - np.sum(amplitudes**2, axis=1, keepdims=True) / 2


def significance(statistic: float, decoys: Array) -> float:
    """Return the one-sided normal deviation that is as rare as a statistic, which is standard normal with no stream.

    Among the decoys the chance follows from the statistic's rank, and beyond most of them from an exponential tail.
    """
    ordered, tail = np.sort(decoys), round(_TAIL_SHARE * len(decoys))
    chances = np.arange(len(decoys), 0, -1) / (len(decoys) + 1)
    scale = max(float(np.mean(ordered[-2 * tail :]) - ordered[-2 * tail - 1]), _LEAST_SCALE)
    among = np.interp(statistic, ordered[: 1 - tail or None], chances[: 1 - tail or None])
    return -float(ndtri_exp(np.log(among) - max(statistic - ordered[-tail], 0) / scale))


@kernel
def _sum_over_stars(
    ridges: Array,
    members: Array,
    bins: Array,
    places: Array,
    values: Array,
    widths: Array,
    precisions: Array,
    odds: Array,
    ratios: Array,
) -> Array:
    """Return Σ ln(1 + μ·ratio) by (ridge, pair). Products stand in for most of the logarithms."""
    pairs = members.shape[1]
    logs, products = np.zeros((len(ridges), pairs)), np.empty(pairs)
    for index in range(len(ridges)):
        ridge, bound = ridges[index], 1.0
        products[:] = 1.0
        for star in range(len(odds)):
            node = np.int64(places[star])
            part = places[star] - node
            aside = values[star, 0] - ridge[node, 0] - part * (ridge[node + 1, 0] - ridge[node, 0])
            if abs(aside) > 3.5 * widths[star]:
                continue
            first = values[star, 1] - ridge[node, 1] - part * (ridge[node + 1, 1] - ridge[node, 1])
            second = values[star, 2] - ridge[node, 2] - part * (ridge[node + 1, 2] - ridge[node, 2])
            square = (aside / widths[star]) ** 2 + precisions[star, 0] * first**2 + precisions[star, 2] * second**2
            ratio = odds[star] / widths[star] * np.exp(-0.5 * square - precisions[star, 1] * first * second)
            ratios[star] = ratio
            row = members[bins[star]]
            for pair in range(pairs):
                products[pair] *= 1 + row[pair] * ratio
            bound *= 1 + _STREAM_STARS[-1] * ratio
            if bound > 1e280:
                logs[index] += np.log(products)
                products[:], bound = 1.0, 1.0
        logs[index] += np.log(products)
    return logs
