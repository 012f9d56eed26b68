"""Fits the Galaxy to one stream's stars."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from streamdask._utils.arrays import Array, Columns, evenly_along
from streamdask._utils.progress import progress_bar
from streamdask._utils.units import KM_S_PER_KPC_MYR, MAS_YR_PER_RAD_MYR
from streamdask.config.galaxy import GalaxyPrior
from streamdask.dynamics.galaxy_family import PARAMETERS, GalaxyFamily, square_root
from streamdask.errors import StreamdaskError
from streamdask.inference import galaxy_fit
from streamdask.inference.galaxy_fit import GalaxyPosterior
from streamdask.inference.membership import StreamLimits
from streamdask.inference.model_error import ModelError
from streamdask.inference.observations import Observations, Ridge
from streamdask.measurement.galaxy_samples import sample
from streamdask.measurement.stream_parts import Parts
from streamdask.selection.selector import Selector
from streamdask.selection.track_residuals import TrackResiduals
from streamdask.simulation.galaxy_ridge import RIDGE_STARS, RidgeMaker, visibility
from streamdask.stripping.release import mean_frequency
from streamdask.stripping.spray import Growth, Spray, past_speed
from streamdask.stripping.thinning import PoolSource

_RIDGE_POOL, _QUIET_RIDGE_STARS = 20_000, 4 * RIDGE_STARS
# The ridge is that of a stream old enough for stars of the mean speed to come this much further than the last star.
_RIDGE_OVERSHOOT = 1.2
# The stream's own age is not yet known. In the same terms, these span the ages that it may have.
_OTHER_OVERSHOOTS = np.array([0.6, 0.75, 0.9, 1.2, 1.8, 3.0])


class StreamHistory(NamedTuple):
    """What a first fit of the counts found: the youngest, middle and oldest `ages`, and the `loss` of `Spray`."""

    ages: Array | None = None
    loss: float = 0.0


UNKNOWN_HISTORY = StreamHistory()


@dataclass(frozen=True)
class RidgeModel:
    """The stream's ridge in any Galaxy of the prior, with the model's own error and the limits on the stream's width.

    The prior of the offsets, which follow `PARAMETERS`, is `prior_mean` + `prior_root` @ (standard normal numbers).
    `widths` are the ridge's usual ones in the stream file's Galaxy, on the sky in pc and in motion in km/s.
    """

    ridges: RidgeMaker
    prior_mean: Array
    prior_root: Array
    error: ModelError
    fixed_ridge: Ridge  # in the stream file's own Galaxy
    widths: Array
    limits: StreamLimits
    spray_for: Callable[[Array], Spray]

    @classmethod
    def of(
        cls,
        parts: Parts,
        residuals: TrackResiduals,
        stars: Columns | None,
        nodes: Array,
        past: StreamHistory,
        count: int,
        prior: GalaxyPrior | None = None,
    ) -> RidgeModel:
        """Follow `count` model stars, as far from the cluster as the real `stars` lie, if those are a list's."""
        config, family, settings = parts.config, family_of(parts), parts.config.membership
        spray_for, others = partial(_ridge_spray, parts, nodes, past, count), _overshoots(parts, nodes, past)[1]
        ridges = RidgeMaker(family, spray_for(None), residuals, nodes, visibility(parts.gaia, residuals, nodes))
        if stars is not None:
            ridges = replace(ridges, reach_deg=float(ridges.away_deg(stars["ra"], stars["dec"]).max()))
        mean, covariance = family.prior(prior or config.galaxy_prior)
        fixed, path = ridges.at(np.zeros(len(PARAMETERS))), residuals.path(nodes, parts.orbiting.observer)
        error = ModelError.along(nodes, path, fixed.width, _age_effects(parts, ridges, mean, others), settings)

        sky_deg, motion = fixed.width[:, 0], np.sqrt(np.mean(fixed.width[:, 2:4] ** 2, axis=1))
        sizes = [1e3 * np.radians(sky_deg), motion * KM_S_PER_KPC_MYR / MAS_YR_PER_RAD_MYR] * path.distance
        widths = np.median(sizes, axis=1)
        most = np.maximum([settings.max_width_pc, settings.max_dispersion_km_s] / widths, settings.least_room)
        limits = StreamLimits(
            most,
            most * np.median([sky_deg, motion], axis=1),
            settings.max_envelope_share,
            settings.max_colour_scatter_mag,
            np.array([settings.least_envelope_ratio, 1.0]),
            np.array(settings.foreground_scales),
        )
        return cls(ridges, mean, square_root(covariance), error, fixed, widths, limits, spray_for)

    @property
    def size(self) -> int:
        return self.prior_root.shape[1]

    def at(self, normals: Array) -> Ridge:
        return self.ridges.at(self.prior_mean + self.prior_root @ normals)

    def about(self, normals: Array) -> RidgeModel:
        """Follow stars that fill the track in one Galaxy. Those that do in another may come only half as far."""
        spray = self.spray_for(self.prior_mean + self.prior_root @ normals)
        return replace(self, ridges=replace(self.ridges, spray=spray))

    def fitted_to(self, stars: Observations, start: Array | None = None) -> GalaxyPosterior:
        """`start` is the centre of the stars' ridge, if a search has found it."""
        # One BLAS thread gives the same rounding on any number of cores, and is faster for matrices this small.
        with progress_bar("Fitting the Galaxy", galaxy_fit.ROUNDS) as advance, threadpool_limits(1, "blas"):
            arguments = self.size, self.error, self.limits, advance, start
            return galaxy_fit.fit_galaxy(stars, lambda place: self.about(place).at, *arguments)


@dataclass(frozen=True)
class GalaxyFit:
    """A stream's stars, and the Galaxy that they ask for. Of a very long list, only some stars are `fitted`."""

    stars: Columns
    observations: Observations
    fitted: Observations
    model: RidgeModel
    posterior: GalaxyPosterior

    @property
    def family(self) -> GalaxyFamily:
        return self.model.ridges.family

    @property
    def mean(self) -> Array:
        return self.model.prior_mean + self.model.prior_root @ self.posterior.mean

    @property
    def covariance(self) -> Array:
        root = self.model.prior_root @ self.posterior.root
        return root @ root.T

    @property
    def prior_covariance(self) -> Array:
        return self.model.prior_root @ self.model.prior_root.T

    @cached_property
    def samples(self) -> Columns:
        """A sample of the posterior, in physical units."""
        return sample(self.family, self.mean, self.covariance)

    @property
    def sky_ridge(self) -> Array:
        """The rows Δθ̄1 and offset from the track (deg) of the stars' mean, core and envelope together, at the nodes."""
        fit = self.posterior
        (core, envelope, _), middle = fit.mixture.shares, (fit.ridge.centre + fit.correction)[:, 0]
        return np.array([self.observations.nodes, middle + envelope / (core + envelope) * fit.mixture.envelope_offset])

    @cached_property
    def membership(self) -> Array:
        return self.posterior.membership(self.observations).of_stream

    def offsets(self, normals: Array) -> Array:
        """Turn rows of standard normal numbers into draws. Those of the Galaxy decide the Galaxy alone."""
        return self.mean + normals[:, np.diag(self.covariance) > 0] @ square_root(self.covariance).T


def can_vary_galaxy(parts: Parts) -> bool:
    return parts.orbiting.galaxy.is_compiled


def family_of(parts: Parts) -> GalaxyFamily:
    if not can_vary_galaxy(parts):
        raise StreamdaskError("Only a static, axisymmetric potential can be varied. Use --fixed-galaxy with this one.")
    orbiting = parts.orbiting
    return GalaxyFamily(orbiting.galaxy.mass_model, orbiting.field, orbiting.sun, orbiting.cluster)


def growth_in(parts: Parts, offsets: Array | None) -> Growth:
    """Compare the Galaxy that `offsets` names with the stream file's."""
    if offsets is None:
        return Growth()
    family = family_of(parts)
    return Growth.of(family.at(offsets), family.at(0 * offsets), parts.orbiting.spherical.pericentre)


def pool_source(
    parts: Parts, span: tuple[float, float], overshoot: float, loss: float = 0.0, offsets: Array | None = None
) -> PoolSource:
    """Strip stars back to the time from which those of the mean speed come `overshoot` times as far as a span's end.

    They do so in the Galaxy that `offsets` names, which by default is the stream file's.
    """
    config, reference = parts.config, family_of(parts).at(np.zeros(len(PARAMETERS)))
    orbit, library = parts.orbiting.orbital_frequencies(config.model), parts.orbiting.library(config.model)
    growth = growth_in(parts, offsets)
    reaching = _with_loss(overshoot * np.abs(span).max() / (mean_frequency(config.model) * growth.speed), loss)
    oldest = min(max(float(reaching), 1.5 * orbit.radial_period * growth.period), config.grid.max_age_myr)
    return PoolSource(reference, orbit, config.model, library, oldest, span, growth)


def fit_galaxy(parts: Parts, selector: Selector, stars: Columns, past: StreamHistory = UNKNOWN_HISTORY) -> GalaxyFit:
    """Fit located stars."""
    residuals = TrackResiduals(selector)
    observations = residuals.of_stars(stars, parts.gaia, parts.config.membership.velocity_jitter_km_s)
    fitted = observations.take(evenly_along(observations.places, parts.config.membership.max_stars))
    # On a chaotic orbit each model star moves at random as the Galaxy changes, and only more of them quieten the ridge.
    for ridge_stars in (RIDGE_STARS, _QUIET_RIDGE_STARS):
        with threadpool_limits(1, "blas"):
            model = RidgeModel.of(parts, residuals, stars, observations.nodes, past, ridge_stars)
        if (posterior := model.fitted_to(fitted)).has_converged:
            break
    return GalaxyFit(stars, observations, fitted, model.about(posterior.anchor), posterior)


def _overshoots(parts: Parts, nodes: Array, past: StreamHistory, speed: float = 1.0) -> tuple[float, Array]:
    """Return the ridge's overshoot and the others that the stream may have, if its stars are `speed` times as fast."""
    per_myr, others = speed * mean_frequency(parts.config.model) / np.abs(nodes).max(), _OTHER_OVERSHOOTS
    if past.ages is None:
        return float(np.clip(parts.config.membership.likely_age_myr * per_myr, _RIDGE_OVERSHOOT, others[-1])), others
    others = np.clip(past.ages * past_speed(past.loss, past.ages) * per_myr, *others[[0, -1]])
    return float(others[1]), others


def _ridge_spray(parts: Parts, nodes: Array, past: StreamHistory, count: int, offsets: Array | None) -> Spray:
    overshoot = _overshoots(parts, nodes, past, growth_in(parts, offsets).speed)[0]
    source = pool_source(parts, (nodes[0], nodes[-1]), overshoot, past.loss, offsets)
    return source.pool(_RIDGE_POOL).evenly(count, past.loss)


def _age_effects(parts: Parts, ridges: RidgeMaker, offsets: Array, overshoots: Array) -> Array:
    """Return how far the ridges of streams of other ages lie from the fit's. A larger spray gives them."""
    nodes, overshoot = ridges.nodes, min(1.2 * overshoots[-1], _OTHER_OVERSHOOTS[-1])
    pool = pool_source(parts, (nodes[0], nodes[-1]), overshoot, loss := ridges.spray.loss).pool(2 * _RIDGE_POOL, 1)
    ages = _with_loss(overshoots * np.abs(nodes).max() / pool.mean_speed, loss)
    return replace(ridges, spray=pool.evenly(8 * RIDGE_STARS, loss)).at_ages(offsets, ages) - ridges.at(offsets).centre


def _with_loss(ages: Array, loss: float) -> Array:
    """Return the ages at which a heavier cluster's stars come as far as those of these ages do at a constant mass."""
    found = ages
    for _ in range(6):
        found = ages / past_speed(loss, found)
    return found
