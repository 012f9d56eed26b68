"""What the model says before any row is read: the ridges that the prior allows, their band of sky, and mock members."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from streamdask._utils.arrays import Array, Columns, take
from streamdask.config.limits import checked_max_g
from streamdask.dynamics.ridge import ridge_at_nodes
from streamdask.errors import StreamdaskError
from streamdask.inference.linear_ridge import Probes, linearise
from streamdask.inference.model_error import ERRORS
from streamdask.inference.observations import SIZE
from streamdask.inference.score import CLASSES, Locus, Sample, along, classify
from streamdask.measurement.fitted_galaxy import UNKNOWN_HISTORY, RidgeModel, StreamHistory, pool_source
from streamdask.measurement.stream_parts import Parts
from streamdask.selection.field_band import FieldBand
from streamdask.selection.footprint import AngleBins
from streamdask.selection.track_residuals import BAND_DEG, TrackResiduals, nodes_over
from streamdask.simulation.galaxy_ridge import RIDGE_STARS
from streamdask.simulation.seeding import Purpose, generator
from streamdask.stripping.release import mean_frequency

SEARCH_MAX_G = 20.0
_MOCK_POOL, _MOCK_STARS, _OBSERVATIONS = 60_000, 5000, 6
# The search tries streams whose stars of the mean speed have come these shares of the way to the window's end.
_OVERSHOOTS = np.array([0.35, 0.6, 1.2, 3.0])
_SHARE_OF_ANY_AGE = 0.02
_STRIPS, _MOST_CROWDING = 16, 2.0
_MOST_MODES, _LEAST_MODE_WIDTHS = 24, 0.3
_PROBED_SIGMAS, _PRIOR_SIGMAS, _FIELD_WIDTHS, _NARROWEST_BAND_DEG = 1.5, 2.5, 8.0, 3.0


@dataclass(frozen=True)
class MockMembers:
    """A model stream's observed stars, as residuals from its own ridge, whose 1σ `width` is by (node, observable).

    `ages` are their stripping ages.
    """

    sample: Sample
    width: Array
    ages: Array

    def about(self, locus: Locus, bins: AngleBins) -> Sample:
        """Move the stars that lie in some bins onto a locus, and scatter them to fill it."""
        stars, rng = self.sample.observations, generator(0, 0, 3, Purpose.SEARCH)
        (centre, spread), own = locus.at(stars.places), along(stars.places, locus.nodes, self.width)
        values = stars.values + centre + np.sqrt(np.maximum(spread**2 - own**2, 0)) * rng.standard_normal(own.shape)
        colours = stars.colours + rng.normal(locus.colour_shift, locus.colour_scatter, len(own))
        moved = replace(self.sample, observations=replace(stars, values=values, colours=colours))
        return moved.take(bins.hold(stars.places))


@dataclass(frozen=True)
class FieldModel:
    """Any ridge of the prior is the centre of the band's locus plus `modes` (node, observable, mode) @ (normals).

    `mode_sizes` say how many of the stream's widths each mode moves it.
    """

    parts: Parts
    ridges: RidgeModel
    band: FieldBand
    modes: Array
    mode_sizes: Array

    @classmethod
    def of(cls, parts: Parts, max_g: float | None) -> FieldModel:
        """The search ignores what other streams measured of the Galaxy, so that a detection rests on no other.

        Its ridges are those of the stars at G < `SEARCH_MAX_G`, so that one download serves any `max_g`.
        """
        config, residuals = parts.config, TrackResiduals(parts.selector("members", SEARCH_MAX_G))
        prior = config.galaxy_prior.model_copy(update={"measured": None})
        nodes = nodes_over(np.concatenate([np.linspace(*piece, 50) for piece in config.window.angle_rad]))
        with threadpool_limits(1, "blas"):
            ridges = RidgeModel.of(parts, residuals, None, nodes, UNKNOWN_HISTORY, RIDGE_STARS, prior)
            origin = np.zeros(ridges.size)
            probes = Probes.along(ridges.at, origin, ridge := ridges.at(origin), _PROBED_SIGMAS * np.eye(ridges.size))
            ridge, slopes, departures = linearise([probes], origin, ridge)
            rough = replace(ridges.error, roughness=config.field.roughness).including(departures)
            error = rough.scaled(float(ridges.error.prior @ ERRORS**2) ** 0.5)
            design = np.hstack([ridges.error.smoother @ slopes, error]).reshape(len(nodes), SIZE, -1)
            # A star's usual error in proper motion counts among the widths.
            width, usual = ridges.fixed_ridge.width, parts.gaia.uncertainties.of_motion(np.array([18.5]))["pmra"][0]
            scaled = (design / np.hypot(width, [0, 0, usual, usual, 0])[..., None])[:, [0, 2, 3]] / np.sqrt(len(nodes))
            _, sizes, axes = np.linalg.svd(scaled.reshape(-1, design.shape[-1]), full_matrices=False)
        count = int(np.clip(np.sum(sizes > _LEAST_MODE_WIDTHS), 1, _MOST_MODES))
        spread = np.hypot(np.linalg.norm(design, axis=2), width)
        locus = Locus(nodes, ridge.centre, spread, 0.0, config.field.colour_error_mag)
        needed = np.quantile(_PRIOR_SIGMAS * spread[:, 0] + _FIELD_WIDTHS * width[:, 0], 0.75)
        half = config.field.half_width_deg or float(np.clip(needed, _NARROWEST_BAND_DEG, 0.8 * BAND_DEG))
        residuals = TrackResiduals(replace(residuals.selector, max_g=checked_max_g(max_g)))
        band = FieldBand(residuals, parts.gaia, locus, half, config.membership.velocity_jitter_km_s)
        return cls(parts, ridges, band, design @ axes[:count].T, sizes[:count])

    @cached_property
    def mocks_in_any_galaxy(self) -> MockMembers:
        return self.mocks(self.ridges.prior_mean, UNKNOWN_HISTORY)

    def mocks(self, offsets: Array, past: StreamHistory) -> MockMembers:
        """Follow and observe a stream in one Galaxy. Whatever its age, its stars fill the window."""
        nodes, band, rng = self.band.locus.nodes, self.band, generator(0, 0, 2, Purpose.SEARCH)
        source = pool_source(self.parts, (nodes[0], nodes[-1]), _OVERSHOOTS[-1], offsets=offsets)
        spray = source.pool(_MOCK_POOL).evenly(_MOCK_STARS, past.loss)
        galaxy = self.ridges.ridges.family.at(offsets)
        stars = spray.follow(galaxy, spray.past_path(galaxy))
        sky = galaxy.observer.to_sky(stars.points)
        angles, values = band.residuals.of_mocks(sky)
        rows = np.flatnonzero(np.isfinite(values).all(axis=1) & band.footprint.in_window({"angle": angles}))
        rows = rows[np.abs(values[rows, 0]) < BAND_DEG]
        if len(rows) < 100:
            raise StreamdaskError("Hardly any of the model's stars lie in the window. Check window.angle_rad.")
        weights = stars.weights * _younger(stars.ages, self._ages[2] / source.growth.speed)
        if past.ages is not None:
            # The age chooses the stars at each place, but not their number, or the score would be blind past its reach.
            own = (stars.weights * _younger(stars.ages, past.ages[1]) + _SHARE_OF_ANY_AGE * weights)[rows]
            places = np.digitize(angles[rows], nodes)
            weights[rows] = own * np.bincount(places, weights[rows])[places] / np.bincount(places, own)[places]
        centre, width = ridge_at_nodes(angles[rows], values[rows], weights[rows], nodes)

        rows = np.repeat(rows, _OBSERVATIONS)
        placed = band.footprint.locate({"ra": sky[0, rows], "dec": sky[1, rows]})
        measured, chance = self.parts.gaia.observe_weighted(sky[:, rows], placed["direction"], self._max_g, rng)
        seen: Columns = placed | measured | {"weight": chance * weights[rows], "row": rows}
        seen = take(seen, band.residuals.selector.bright_enough(seen) & (chance > 0))
        sample = band.sample(seen)
        moved = replace(sample.observations, values=sample.observations.values - along(seen["angle"], nodes, centre))
        return MockMembers(replace(sample, observations=moved), width, stars.ages[seen["row"]])

    def templates(self, bins: AngleBins) -> Array:
        """Return the shares of the stream's stars by (age, bin), for the ages that the search tries."""
        mocks = self.mocks_in_any_galaxy
        places, held = mocks.sample.observations.places, bins.hold(mocks.sample.observations.places)
        weights = mocks.sample.weights / _younger(mocks.ages, self._ages[2])
        index = bins.index(places[held])
        counts = np.array(
            [np.bincount(index, (weights * (mocks.ages < age))[held], len(bins.lower)) for age in self._ages]
        )
        counts += 0.01 * counts[-1] * (counts.sum(axis=1, keepdims=True) + 1e-9) / counts[-1].sum()
        return counts / counts.sum(axis=1, keepdims=True)

    def classified(self, locus: Locus, rows: Sample, mocks: MockMembers, bins: AngleBins) -> tuple[Array, Array]:
        """Return the rows' classes of score, and the share of each bin's members that are candidates of each class."""
        moved = mocks.about(locus, bins)
        index, size = bins.index(moved.observations.places), len(bins.lower)
        totals, passing = np.bincount(index, moved.weights, size), self.band.locus.holds(moved.observations)
        of_rows, of_mocks = classify(locus, self._as_field(rows), moved.take(passing))
        shares = np.bincount(index[passing] * CLASSES + of_mocks, moved.weights[passing], size * CLASSES)
        return of_rows, shares.reshape(size, CLASSES) / np.maximum(totals, 1e-300)[:, None]

    def mock_candidates(self, bins: AngleBins) -> Sample:
        """Return the mock members in some bins that would be candidates, in any Galaxy of the prior."""
        moved = self.mocks_in_any_galaxy.about(self.band.locus, bins)
        return moved.take(self.band.locus.holds(moved.observations))

    def _as_field(self, rows: Sample) -> Sample:
        """Weigh down a crowded strip of the band. A stream that outnumbers the field would be learnt as field."""
        stars, half = rows.observations, self.band.half_width_deg
        across = stars.values[:, 0] - self.band.locus.at(stars.places)[0][:, 0]
        strips = np.digitize(across, np.linspace(-half, half, _STRIPS + 1)[1:-1])
        counts = np.bincount(strips, minlength=_STRIPS)
        return replace(rows, weights=np.minimum(_MOST_CROWDING * (np.median(counts) + 1) / counts[strips], 1))

    @property
    def _max_g(self) -> float | None:
        return self.band.residuals.selector.max_g

    @property
    def _ages(self) -> Array:
        return _OVERSHOOTS * np.abs(self.band.locus.nodes).max() / mean_frequency(self.parts.config.model)


def _younger(ages: Array, limit: float) -> Array:
    """A soft cut, so that a place which so young a stream would not reach still has its youngest stars."""
    return 1 / (1 + (ages / limit) ** 12) + 1e-9
