"""Draws of the Galaxy, the cluster and the stripping model, each with its own selected stars by age and by bin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array, Columns, take
from streamdask.dynamics.galaxy_family import PARAMETERS, GalaxyFamily, GalaxyModel
from streamdask.dynamics.integrator import COARSEST_STEP
from streamdask.dynamics.spherical_orbit import FARTHEST_KPC
from streamdask.selection.footprint import AngleBins, at_directions
from streamdask.selection.star_cuts import StarCuts
from streamdask.selection.track_residuals import BAND_DEG
from streamdask.simulation.seeding import Purpose, generator
from streamdask.stripping.release import PassageLaws
from streamdask.stripping.thinning import FOCUS_CELLS, Focus, Pool, PoolSource
from streamdask.survey.gaia import Gaia

STRIPPING_PARAMETERS = ("stripping_frequency", "stripping_spread", "stripping_contrast")
DRAW_PARAMETERS = (*PARAMETERS, *STRIPPING_PARAMETERS, "mass_loss")  # The last is a share of today's mass a Myr.

_AGES, _EVEN_BELOW_MYR = 128, 300.0
_RATE_STEP_MYR = 2.0
_MOST_LOST = 0.01
_OBSERVATIONS, _POOL_PER_STAR = 16, 12
_UNSEARCHED_WEIGHT = 1e-3


def draw_ages(oldest: float) -> Array:
    """Return the ages at which draws are counted. Their steps are even at first, and then grow with the age."""
    return np.geomspace(_EVEN_BELOW_MYR, _EVEN_BELOW_MYR + oldest, _AGES + 1)[1:] - _EVEN_BELOW_MYR


def standard_normals(count: int, seed: int) -> Array:
    """Return a row for each draw, from Sobol points. More draws keep the rows of fewer."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    rng = generator(seed, 0, 0, Purpose.DRAWS)
    points = qmc.Sobol(len(DRAW_PARAMETERS), rng=rng).random_base2(int(np.ceil(np.log2(count))))
    return ndtri(np.clip(points[:count], 1e-6, 1 - 1e-6))


@dataclass(frozen=True)
class DrawMaker:
    """Follows a draw's stars by direct orbits, whichever engine the stream file names, since that needs no new map."""

    family: GalaxyFamily
    source: PoolSource
    focus: Focus
    gaia: Gaia
    cuts: StarCuts
    bins: AngleBins
    ages: Array
    seed: int
    stars: int  # in each draw
    real_ridge: Array  # the rows Δθ̄1 and offset from the track (deg) of the real stars' ridge, at some nodes

    def make(self, draws: tuple[range, Array, float]) -> Columns:
        """Count some draws, given their numbers, their rows of `DRAW_PARAMETERS` and the oldest age that matters.

        Older ages are NaN, and so is all of a draw that fails. `followed` counts the stars in each cell of the
        focus, and `squares` sums by (cell, bin) the squared shares of their weights that were counted.
        """
        numbers, rows, oldest = draws
        expected = np.full((len(rows), len(self.ages), len(self.bins.widths)), np.nan)
        radius, ages = np.full(expected.shape[:2], np.nan), self.ages[self.ages <= oldest]
        followed, squares = np.zeros((len(rows), FOCUS_CELLS)), np.zeros((len(rows), FOCUS_CELLS, expected.shape[2]))
        pool = self.pool(numbers.start)
        for row, (number, parameters) in enumerate(zip(numbers, rows, strict=True)):
            if counted := self._count(pool, number, parameters, ages):
                expected[row, : len(ages)], radius[row, : len(ages)], followed[row], squares[row] = counted
        totals = expected.sum(axis=2)
        density = expected / np.where(totals > 0, totals, 1.0)[..., None] / self.bins.widths
        arrays = {"surface_density": density, "expected_stars": totals, "radius": radius, "offsets": rows}
        arrays |= {"followed": followed, "squares": squares}
        return {name: values.astype("<f4") for name, values in arrays.items()}

    def pool(self, first: int) -> Pool:
        """Each task has its own pool, since no number of draws would average out the noise of a shared one."""
        return self.source.pool(_POOL_PER_STAR * self.stars, generator(self.seed, first, 2, Purpose.DRAWS), self.focus)

    def _count(self, pool: Pool, number: int, parameters: Array, ages: Array) -> tuple[Array, ...] | None:
        rng = generator(self.seed, number, 1, Purpose.DRAWS)
        galaxy, (frequency, spread, contrast, loss) = self.family.at(parameters[: len(PARAMETERS)]), parameters[-4:]
        path = pool.spray.past_path(galaxy, ages[-1])
        if not np.abs(path.points[:, :3]).max() < FARTHEST_KPC:
            return None
        factors = np.exp(frequency), np.exp(spread), self.source.further(galaxy), loss
        spray, predicted = pool.thinned(self.stars, rng.random(), *factors)
        # The coarsest step misplaces a star by under a thousandth of the window, for each preset.
        stars = spray.follow(galaxy, path, ages[-1], COARSEST_STEP)
        followed = np.isfinite(stars.points).all(axis=1)
        if np.sum(~followed) > _MOST_LOST * len(stars.ages):
            return None

        # Raising the rate to a power changes the contrast between the pulses and the quiet times.
        laws, edges = PassageLaws.on(self.source.model, path), np.arange(0, ages[-1] + 10, _RATE_STEP_MYR)
        weights = stars.weights * laws.relative_rate(stars.ages) ** contrast
        rates = laws.relative_rate(edges[:-1] + _RATE_STEP_MYR / 2) ** (1 + contrast)
        stripped = np.interp(ages, edges, np.append(0, np.cumsum(rates)) * _RATE_STEP_MYR)

        bins, seen = self._selected(galaxy, stars.points[followed], weights[followed], rng)
        size, rows = len(self.bins.widths), stars.rows[followed]
        counted = np.bincount(np.searchsorted(ages, stars.ages[followed]) * size + bins, seen, len(ages) * size)
        expected = np.cumsum(counted.reshape(-1, size), axis=0) * (ages / stripped)[:, None]

        cells = np.rint(self.focus.cells_at(predicted[rows])).astype(int).clip(0, FOCUS_CELLS - 1)
        shares = seen / spray.weights[rows] * ages[-1] / stripped[-1]
        squares = np.bincount(cells * size + bins, shares**2, FOCUS_CELLS * size).reshape(-1, size)
        radius = np.interp(ages, path.ages, np.hypot(*path.points[:, :2].T))
        return expected, radius, np.bincount(cells, minlength=FOCUS_CELLS), squares

    def _selected(
        self, galaxy: GalaxyModel, points: Array, weights: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return each star's bin, and the part of its weight that is counted there."""
        sky, selector = galaxy.observer.to_sky(points), self.cuts.selector
        stars = selector.footprint.locate({"ra": sky[0], "dec": sky[1]})
        stars = self._onto_real_ridge(stars, weights) | {"row": np.arange(len(weights)), "weight": weights}
        sky[:2] = stars["ra"], stars["dec"]
        inside = np.flatnonzero(self.cuts.passes(stars) & self.bins.hold(stars["angle"]))
        if selector.kind == "full":  # Chance decides who passes it, and observing costs far less than an orbit.
            inside, stars["weight"] = np.repeat(inside, _OBSERVATIONS), weights / _OBSERVATIONS
        seen, bins = (
            selector.weigh_mocks(self.gaia, take(stars, inside), sky[:, inside], rng),
            np.zeros(len(points), int),
        )
        bins[seen["row"]] = self.bins.index(seen["angle"])
        return bins, np.bincount(seen["row"], seen["weight"], len(points))

    def _onto_real_ridge(self, stars: Columns, weights: Array) -> Columns:
        """Move a draw's stream sideways by the model's error, so that masks treat it as they do the real one.

        The real ridge is that of the searched sky alone. Moving all the stars onto it would drag in a stream that
        leaves that sky, and moving by the searched ones would stop short of a narrow search. So interpolate
        between the two shifts.
        """
        (nodes, real), angles, offsets = self.real_ridge, stars["angle"], stars["track_offset"]
        footprint, reach = self.cuts.selector.footprint, 2 * np.median(np.diff(nodes))
        near = np.maximum(1 - np.abs(angles - nodes[:, None]) / reach, 0) * weights * (np.abs(offsets) < BAND_DEG)
        misses = np.interp(angles, nodes, real) - offsets

        def mean(values: Array, shares: Array) -> Array:
            return near @ (shares * values) / np.maximum(near @ shares, 1e-300)

        def moved(shifts: Array) -> Columns:
            aside = footprint.track.aside(stars["direction"], angles, np.interp(angles, nodes, shifts))
            return footprint.locate(at_directions(aside))

        def searched(placed: Columns) -> Array:
            return _UNSEARCHED_WEIGHT + self.cuts.with_envelope.passes(placed)

        whole = mean(misses, np.ones(len(misses)))
        before = mean(misses, searched(stars))
        gained = before - mean(misses - np.interp(angles, nodes, whole), searched(moved(whole)))
        share = np.clip(np.divide(before, gained, out=np.ones(len(nodes)), where=gained != 0), 0, 1)
        return moved(share * whole + before - share * gained)
