"""Selected mock stars, summed by stripping age and Δθ̄1. Ages nest, so one tally serves every stream age."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array, Columns, take
from streamdask._utils.kernels import filling_kernel
from streamdask.config.schema import GridAxes
from streamdask.selection.footprint import AngleBins
from streamdask.selection.selector import Selector
from streamdask.simulation.angle_sources import WeightedAngleSource
from streamdask.simulation.seeding import Purpose, blocks, generator
from streamdask.simulation.sources import WeightedSource
from streamdask.survey.gaia import Gaia

OFFSET_EDGES_DEG = np.linspace(-10, 10, 801)
# Weights are summed as integers, whose total does not depend on the order. These scales cannot overflow within
# the limit on realisations, and resolve a 6σ star.
CELL_UNIT = 2.0**-39
_PROFILE_UNIT = 2.0**-29
_NEEDED_OF_MEMBERS = ("direction", "angle", "track_offset", "weight", "aimed", "stripping_age", "main_component")


@dataclass
class Tally:
    """The summed weights of the selected stars.

    `cells` has the axes (even or odd realisations, stripping age, bin). Comparing its two halves measures the noise.
    `profile` has the axes (bin, offset from the track), and includes the stars outside the main component.
    """

    realisations: int
    cells: Array
    profile: Array

    @classmethod
    def empty(cls, grid: GridAxes) -> Tally:
        ages, bins = round(grid.max_age_myr / grid.age_step_myr), grid.bins
        return cls(0, np.zeros((2, ages, bins), np.int64), np.zeros((bins, len(OFFSET_EDGES_DEG) - 1), np.int64))

    def add(self, other: Tally) -> None:
        self.realisations += other.realisations
        self.cells += other.cells
        self.profile += other.profile


@dataclass(frozen=True)
class TallyMaker:
    """Observes and selects an engine's weighted stars, and sums them."""

    source: WeightedSource
    grid: GridAxes
    gaia: Gaia
    selector: Selector
    seed: int

    def count(self, realisations: range) -> Tally:
        grid, window = self.grid, self.selector.window
        tally, bins = Tally.empty(grid), AngleBins.over(window, grid.bins)
        tally.realisations = len(realisations)
        for realisation in realisations:
            for block, span in blocks(range(self.source.count)):
                stars = self._selected(generator(self.seed, realisation, block, Purpose.GRID), span)
                fitted = stars["main_component"] | window.include_envelope
                columns = stars["stripping_age"], stars["track_offset"], stars["weight"], stars["aimed"]
                cells, step = tally.cells[realisation % 2], float(grid.age_step_myr)
                _accumulate(bins.index(stars["angle"]), *columns, fitted, step, cells, tally.profile)
        return tally

    def _selected(self, rng: np.random.Generator, span: range) -> Columns:
        """Draw and select one block of stars. Each star's weight includes its chance of being seen."""
        selector, footprint = self.selector, self.selector.footprint
        if selector.kind == "members" and isinstance(self.source, WeightedAngleSource):
            sky, stripping_age, weights, aimed = self.source.draw_positions(rng, span)
        else:
            sky, stripping_age, weights, aimed = self.source.draw(rng, span)
        stars = footprint.locate({"ra": sky[0], "dec": sky[1]})
        stars |= {"weight": weights, "aimed": aimed, "stripping_age": stripping_age}
        stars["main_component"] = footprint.in_main_component(stars)
        inside = np.flatnonzero(footprint.in_window(stars) & footprint.in_sky_limits(stars))
        if selector.kind == "members":  # Copying the other columns would cost as much as locating the stars.
            stars = {name: stars[name] for name in _NEEDED_OF_MEMBERS}
        return selector.weigh_mocks(self.gaia, take(stars, inside), sky.take(inside, axis=1), rng)


@filling_kernel
def _accumulate(
    bins: Array,
    ages: Array,
    offsets: Array,
    weights: Array,
    aimed: Array,
    fitted: Array,
    age_step: float,
    cells: Array,
    profile: Array,
) -> None:
    per_degree, last = 1 / (OFFSET_EDGES_DEG[1] - OFFSET_EDGES_DEG[0]), profile.shape[1] - 1.0
    for star in range(len(bins)):
        row, column, weight = np.int64(ages[star] / age_step), bins[star], weights[star] * (1 / age_step)
        if row < 0 or row >= len(cells) or column < 0 or column >= len(profile) or not 0 <= weight < np.inf:
            raise IndexError("A mock star lies outside the grid, or has no weight.")
        cells[row, column] += fitted[star] * np.int64(weight * (1 / CELL_UNIT) + 0.5)
        offset = (offsets[star] - OFFSET_EDGES_DEG[0]) * per_degree
        offset = (offset if offset < last else last) if offset > 0 else 0.0
        profile[column, np.int64(offset)] += aimed[star] * np.int64(weight * (1 / _PROFILE_UNIT) + 0.5)
