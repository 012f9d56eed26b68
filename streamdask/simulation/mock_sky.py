"""A mock sky as dense and as uneven as Gaia's, made patch by patch. It serves to test the search for a stream.

Its stars come from a toy Galaxy. It has the survey's dust, depth and errors, the known globular clusters, one cluster
that no catalogue lists, and a wide stream that crosses the track with a similar motion.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array, Columns, concatenate, take
from streamdask._utils.units import KM_S_PER_KPC_MYR, MAS_YR_PER_RAD_MYR
from streamdask.dynamics.frames import ICRS_TO_GALACTIC, direction, rotate, tangents
from streamdask.selection.footprint import Footprint, at_directions
from streamdask.simulation.seeding import Purpose, generator
from streamdask.survey.gaia import Gaia
from streamdask.survey.known_clusters import known_clusters

# The thin disc, the thick disc and the halo. The columns are the stars per deg² at G < 20 at the pole, the power of
# 1 / sin |b|, the rise towards the centre, the lag behind the Sun and the velocity's spread (km/s), the bluest colour
# and the scale of the redward tail, and M_G at that colour, with its slope and scatter.
_POPULATIONS = np.array(
    [
        [760, 1.7, 0.2, 20, 28, 0.75, 0.60, 4.6, 3.6, 0.3],
        [600, 1.6, 0.6, 60, 52, 0.70, 0.40, 4.8, 3.6, 0.3],
        [340, 0.3, 1.2, 230, 110, 0.56, 0.10, 3.7, 8.0, 0.7],
    ]
)
COUNTS_SCALE_MAG = 2.4  # Star counts grow by e in so many magnitudes.
_BRIGHTEST_G, _LOWEST_SINE = 9.0, 0.15
_STARS_PER_PATCH = 400_000
_RUWE = (1.0, 0.11)  # Of this median and log-normal scatter, 5% fail a cut at 1.2, as faint halo stars do in DR3.
# The clusters' stars, of all masses, and the radius that holds half of them, in pc.
_CLUSTER_STARS, _UNKNOWN_CLUSTER_STARS, _CLUSTER_PC = 20_000, 6000, 10.0
# The crossing stream: its stars of all masses, its 1σ length and width (deg), and its offset and spread in mas/yr.
_CROSSING_STARS, _CROSSING_DEG, _CROSSING_MAS_YR = 60_000, (12.0, 2.5), (0.3, 0.3)


@dataclass(frozen=True)
class MockSky:
    """The field in some `cells` of one degree in (α, δ), to the magnitude `faintest`. `density` is a factor."""

    footprint: Footprint
    gaia: Gaia
    cells: Array
    faintest: float
    seed: int
    density: float = 1.0

    @classmethod
    def over(
        cls, footprint: Footprint, gaia: Gaia, wanted: Callable[..., Array], faintest: float, seed: int, density: float
    ) -> MockSky:
        """Fill the cells that are `wanted`, which takes circles on the sky, and that touch the query's sky."""
        cells = np.mgrid[0.5:360, -89.5:90].reshape(2, -1)
        corners = [cells + np.array([[x], [y]]) for x in (-0.5, 0.5) for y in (-0.5, 0.5)]
        cells = cells[:, np.any([footprint.in_query({"ra": ra, "dec": dec}) for ra, dec in corners], axis=0)]
        return cls(footprint, gaia, cells[:, wanted(*cells, np.sqrt(0.5))], faintest, seed, density)

    @property
    def patches(self) -> list[range]:
        """Ranges of the cells, each with about as many stars."""
        sizes = np.cumsum(self._expected(self.cells).sum(axis=1)) // _STARS_PER_PATCH
        starts = np.flatnonzero(np.diff(sizes, prepend=-1)).tolist()
        return [range(first, last) for first, last in zip(starts, [*starts[1:], len(sizes)], strict=True)]

    def smooth_field(self, patch: range) -> Columns:
        """Draw and observe the toy Galaxy's stars in one patch."""
        rng, cells = generator(self.seed, patch.start, 1, Purpose.FIELD), self.cells[:, patch]
        # The density changes within a cell, so a few too many are drawn, and then thinned.
        most = 1.15 * self._expected(cells)
        cell, kind = np.divmod(np.repeat(np.arange(most.size), rng.poisson(most.ravel())), 3)
        ra, dec = cells[:, cell] + rng.random((2, len(cell))) - 0.5
        directions = direction(ra, dec)
        kept = rng.random(len(ra)) * most[cell, kind] < self._density(directions, kind) * np.cos(np.radians(dec))
        ra, dec, directions, count = ra[kept], dec[kept], directions[kept], int(kept.sum())
        lag, spread, bluest, tail, brightest, slope, scatter = _POPULATIONS[:, 3:].T[:, kind[kept]]

        g = np.maximum(self.faintest - rng.exponential(COUNTS_SCALE_MAG, count), _BRIGHTEST_G)
        redder = np.minimum(tail * rng.standard_gamma(1.6, count), 2.5)
        absolute = brightest + slope * redder + scatter * rng.standard_normal(count)
        distance = np.maximum(np.exp(np.log(10) * ((g - absolute) / 5 - 2)), 0.1)
        velocity = spread[:, None] * rng.standard_normal((count, 3))
        velocity[:, 1] -= lag
        velocity = rotate(ICRS_TO_GALACTIC.T, velocity)
        *motions, outward = (np.einsum("nk,nk->n", velocity, each) for each in (*tangents(ra, dec), directions))
        motions = [each / distance * (MAS_YR_PER_RAD_MYR / KM_S_PER_KPC_MYR) for each in motions]
        sky = np.array([ra, dec, distance, *motions, outward])
        return self.flagged(self.gaia.observe_light(sky, directions, g, bluest + redder, rng), rng)

    def structures(self) -> Columns:
        """Draw and observe the clusters, and the stream that crosses."""
        rng, track = generator(self.seed, 0, 2, Purpose.FIELD), self.footprint.track
        points = self.footprint.locate(at_directions(track.directions))
        usable = np.flatnonzero(self.footprint.in_window(points) & self.footprint.in_sky_limits(points))
        beside, crossed = track.sky[:, rng.choice(usable, 2)].T
        beside[:2] += rng.normal(0, 0.5, 2)
        known = known_clusters()[1]
        groups = [_cluster(each, _CLUSTER_STARS, rng) for each in known[:, self._is_filled(*known[:2])].T]
        sky = np.hstack([*groups, _cluster(beside, _UNKNOWN_CLUSTER_STARS, rng), _wide_stream(crossed, rng)])
        sky = sky[:, self._is_filled(*sky[:2])]
        stars = self.gaia.observe(sky, direction(*sky[:2]), rng) | {"ra": sky[0], "dec": sky[1]}
        stars = take(stars, stars["phot_g_mean_mag"] < self.faintest)
        return self.flagged({name: each for name, each in stars.items() if name not in ("mass", "detected")}, rng)

    @staticmethod
    def flagged(stars: Columns, rng: np.random.Generator, is_stream: bool = False) -> Columns:
        """Add the quality flags, which some stars fail by chance, and `is_stream`."""
        count = len(stars["ra"])
        flags = {"ruwe": _RUWE[0] * np.exp(_RUWE[1] * rng.standard_normal(count))}
        flags |= {"visibility_periods_used": np.full(count, 20.0), "duplicated_source": np.zeros(count)}
        return dict(sorted((stars | flags | {"is_stream": np.full(count, is_stream)}).items()))

    def with_stream(self, stream: Columns | None) -> Columns:
        """Return the structures, with a stream's observed stars among them."""
        if stream is None:
            return self.structures()
        rng = generator(self.seed, 0, 3, Purpose.FIELD)
        stream = self.flagged(take(stream, self._is_filled(stream["ra"], stream["dec"])), rng, True)
        return concatenate([self.structures(), take(stream, stream["phot_g_mean_mag"] < self.faintest)])

    def _is_filled(self, ra: Array, dec: Array) -> Array:
        return np.isin(np.floor(ra % 360) + 1j * np.floor(dec), np.floor(self.cells[0]) + 1j * np.floor(self.cells[1]))

    def _expected(self, cells: Array) -> Array:
        """The stars by (cell, population), at each cell's edge nearer the equator."""
        areas = np.cos(np.radians(np.abs(cells[1]) - 0.5))
        return np.transpose([self._density(direction(*cells), np.array(kind)) * areas for kind in range(3)])

    def _density(self, directions: Array, kind: Array) -> Array:
        inward, _, up = rotate(ICRS_TO_GALACTIC, directions).T
        at_pole, power, rise = _POPULATIONS[:, :3].T[:, kind]
        logs = rise * inward - power * np.log(np.maximum(np.abs(up), _LOWEST_SINE))
        return self.density * at_pole * np.exp(logs + (self.faintest - 20) / COUNTS_SCALE_MAG)


def _cluster(centre: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the sky rows of a Plummer sphere's stars."""
    shares = 0.99 * rng.random(count)
    radii = np.degrees(1e-3 * _CLUSTER_PC / centre[2]) * np.sqrt(shares / (1 - shares))
    return _about(centre, radii * np.exp(2j * np.pi * rng.random(count)), 0.03, rng)


def _wide_stream(centre: Array, rng: np.random.Generator) -> Array:
    """Return the sky rows of a stream that crosses a place on the track at 30° to 90°."""
    heading = np.arctan2(centre[4], centre[3]) + rng.choice([-1, 1]) * np.radians(rng.uniform(30, 90))
    offsets = rng.normal(0, _CROSSING_DEG, (_CROSSING_STARS, 2)) @ [1, 1j] * np.exp(1j * heading)
    centre = centre * [1, 1, 1.15, 1, 1, 1] + np.pad(rng.normal(0, _CROSSING_MAS_YR[0], 2), (3, 1))
    return _about(centre, offsets, _CROSSING_MAS_YR[1], rng)


def _about(centre: Array, offsets_deg: Array, spread_mas_yr: float, rng: np.random.Generator) -> Array:
    """Place stars at complex offsets, east and north, from a centre whose distance and motion they share."""
    place = centre[:2, None]
    east, north = tangents(*place)
    points = (
        direction(*place) + np.radians(offsets_deg.real)[:, None] * east + np.radians(offsets_deg.imag)[:, None] * north
    )
    places = at_directions(points / np.linalg.norm(points, axis=1, keepdims=True))
    motions = centre[3:, None] + rng.normal(0, [[spread_mas_yr], [spread_mas_yr], [5.0]], (3, len(points)))
    return np.vstack([places["ra"], places["dec"], np.full(len(points), centre[2]), motions])
