"""Fits the Galaxy to one stream's stars."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from streamdask._utils.arrays import Array, Columns, take
from streamdask._utils.progress import progress_bar
from streamdask.dynamics.galaxy_family import PARAMETERS, GalaxyFamily, square_root
from streamdask.errors import StreamdaskError
from streamdask.inference import galaxy_fit
from streamdask.inference.galaxy_fit import GalaxyPosterior
from streamdask.inference.kinematics import Observations, Ridge
from streamdask.inference.model_error import ModelError
from streamdask.io.search_files import build_search_area
from streamdask.measurement.selected_stars import Selection
from streamdask.measurement.stream_parts import Parts
from streamdask.selection.track_residuals import TrackResiduals
from streamdask.simulation.galaxy_draws import Counting
from streamdask.simulation.galaxy_ridge import RIDGE_STARS, RidgeMaker
from streamdask.stripping.release import Library
from streamdask.stripping.spray import Spray
from streamdask.stripping.thinning import Pool

_RIDGE_POOL, _QUIET_RIDGE_STARS = 20_000, 4 * RIDGE_STARS
# The ridge is that of a stream old enough for stars of the mean speed to come this much further than the last star.
_RIDGE_OVERSHOOT = 1.2
# The stream's own age is not yet known. In the same terms, these span the ages that it may have.
_OTHER_OVERSHOOTS = np.array([0.6, 0.75, 0.9, 1.2, 1.8, 3.0])


@dataclass(frozen=True)
class GalaxyFit:
    """A stream's stars, and the Galaxy that they ask for. Offsets follow `dynamics.galaxy_family.PARAMETERS`.

    The prior of the offsets is `prior_mean` + `prior_root` @ (standard normal numbers).
    """

    stars: Columns
    observations: Observations
    ridges: RidgeMaker
    prior_mean: Array
    prior_root: Array
    model: ModelError
    fixed_ridge: Ridge  # in the stream file's own Galaxy
    posterior: GalaxyPosterior

    @property
    def family(self) -> GalaxyFamily:
        return self.ridges.family

    @property
    def mean(self) -> Array:
        return self.prior_mean + self.prior_root @ self.posterior.mean

    @property
    def covariance(self) -> Array:
        root = self.prior_root @ self.posterior.root
        return root @ root.T

    @property
    def prior_covariance(self) -> Array:
        return self.prior_root @ self.prior_root.T

    @property
    def sky_ridge(self) -> Array:
        """The rows Δθ̄1 and offset from the track (deg) of the stars' mean, core and envelope together, at the nodes."""
        fit = self.posterior
        (core, envelope, _), middle = fit.mixture.shares, (fit.ridge.centre + fit.correction)[:, 0]
        return np.array([self.observations.nodes, middle + envelope / (core + envelope) * fit.mixture.envelope_offset])

    @cached_property
    def membership(self) -> Array:
        return self.posterior.sort(self.observations).membership

    def offsets(self, normals: Array) -> Array:
        """Turn rows of standard normal numbers into draws. Those of the Galaxy decide the Galaxy alone."""
        return self.mean + normals[:, np.diag(self.covariance) > 0] @ square_root(self.covariance).T

    def log_likelihood(self, offsets: Array) -> float:
        return galaxy_fit.log_likelihood(self.observations, self.ridges.at(offsets), self.posterior, self.model)


def can_vary_galaxy(parts: Parts) -> bool:
    return parts.orbiting.galaxy.is_compiled


def family_of(parts: Parts) -> GalaxyFamily:
    if not can_vary_galaxy(parts):
        raise StreamdaskError("Only a static, axisymmetric potential can be varied. Use --fixed-galaxy with this one.")
    orbiting = parts.orbiting
    return GalaxyFamily(orbiting.galaxy.mass_model, orbiting.field, orbiting.sun, orbiting.cluster)


def counting_for(parts: Parts, selection: Selection) -> Counting:
    """The envelope counts as stream, unless control strips have measured the foreground of the main component."""
    area = build_search_area(parts.config.search, parts.config.cluster, parts.storage_options)
    return Counting(selection.selector, area, selection.foreground is not None)


def pool_for(parts: Parts, pieces: Array, overshoot: float, count: int, seed: int = 0) -> Pool:
    """Strip stars back to the time from which those of the mean speed come `overshoot` times as far as the pieces."""
    orbiting, config = parts.orbiting, parts.config
    orbit, library, scene = (
        orbiting.pace(config.model),
        Library.of(orbiting.escapers),
        family_of(parts).at(np.zeros(len(PARAMETERS))),
    )

    def spray(oldest: float, stars: int) -> Spray:
        return Spray.draw(scene, orbit, config.model, library, oldest, stars, seed)

    speed = spray(orbit.radial_period, 200).sizes.mean() * orbit.frequency_per_energy
    oldest = min(max(overshoot * np.abs(pieces).max() / speed, 1.5 * orbit.radial_period), config.grid.max_age_myr)
    return Pool.reaching(spray(oldest, count), orbit.frequency_per_energy, pieces)


def fit_galaxy(parts: Parts, selection: Selection, counting: Counting, ages: Array | None = None) -> GalaxyFit:
    """Fit the selected stars, the envelope's included, that lie where the search looked.

    `ages` are the youngest, the middle and the oldest that the counts allow, if they are known.
    """
    fit = _fit_with(RIDGE_STARS, parts, selection, counting, ages)
    # On a chaotic orbit each model star moves at random as the Galaxy changes, and only more of them quieten the ridge.
    return fit if fit.posterior.has_converged else _fit_with(_QUIET_RIDGE_STARS, parts, selection, counting, ages)


def _fit_with(
    ridge_stars: int, parts: Parts, selection: Selection, counting: Counting, ages: Array | None
) -> GalaxyFit:
    stars = take(selection.columns, counting.with_envelope.passes(selection.columns))
    if not len(stars["ra"]):
        raise StreamdaskError("No selected star lies near the track and within the area of [search]. Check that area.")
    family, residuals = family_of(parts), TrackResiduals(selection.selector.footprint)
    observations = residuals.of_stars(stars, parts.gaia)
    nodes = observations.nodes
    span, overshoot, others = nodes[None, [0, -1]], _RIDGE_OVERSHOOT, _OTHER_OVERSHOOTS
    if ages is not None:
        reached = ages * pool_for(parts, span, 1.0, RIDGE_STARS).mean_speed / np.abs(span).max()
        others = np.clip(reached, _OTHER_OVERSHOOTS[0], _OTHER_OVERSHOOTS[-1])
        overshoot = float(others[1])
    pool = pool_for(parts, span, overshoot, _RIDGE_POOL)
    ridges = RidgeMaker(family, pool.evenly(ridge_stars), residuals, nodes)
    ridges = replace(ridges, reach_deg=float(ridges.away_deg(stars["ra"], stars["dec"]).max()))
    mean, covariance = family.prior(parts.config.galaxy_prior)
    root, free = (
        square_root(covariance),
        [name for name, each in zip(PARAMETERS, np.diag(covariance), strict=True) if each],
    )
    # The halo's flattening sets how an orbit precesses, and so decides which resonances it meets.
    rough = free.index("halo_flattening") if "halo_flattening" in free else None

    def ridge_at(normals: Array) -> Ridge:
        return ridges.at(mean + root @ normals)

    # One BLAS thread gives the same rounding on any number of cores, and is faster for matrices this small.
    with progress_bar("Fitting the Galaxy", galaxy_fit.ROUNDS) as advance, threadpool_limits(1, "blas"):
        fixed = ridges.at(np.zeros(len(PARAMETERS)))
        path = residuals.path(nodes, parts.orbiting.observer)
        model = ModelError.along(nodes, path, fixed.width, _age_effects(parts, ridges, mean, others))
        posterior = galaxy_fit.fit_galaxy(observations, ridge_at, root.shape[1], model, advance, rough)
    return GalaxyFit(stars, observations, ridges, mean, root, model, fixed, posterior)


def _age_effects(parts: Parts, ridges: RidgeMaker, offsets: Array, overshoots: Array) -> Array:
    """Return how far the ridges of streams of other ages lie from the fit's. A larger spray gives them."""
    pool = pool_for(
        parts, ridges.nodes[None, [0, -1]], min(1.2 * overshoots[-1], _OTHER_OVERSHOOTS[-1]), 2 * _RIDGE_POOL, seed=1
    )
    ages = overshoots * np.abs(ridges.nodes).max() / pool.mean_speed
    others = replace(ridges, spray=pool.evenly(8 * RIDGE_STARS)).at_ages(offsets, ages)
    return others - ridges.at(offsets).centre
