"""How many stars of each known cluster's stream Gaia should see, if it loses mass as N-body runs say.

This is an estimate for choosing where to look. It runs no live cluster, so that all clusters take seconds.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.release_name import release
from streamdask.config.galaxy import Cluster
from streamdask.config.observation import Population
from streamdask.errors import OrbitError, StreamdaskWarning
from streamdask.io.cache import cached
from streamdask.io.stream_file import load_config
from streamdask.io.survey_files import build_gaia
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.prediction.base_settings import DEFAULT_REFERENCE
from streamdask.prediction.file_sections import masses_of
from streamdask.prediction.window_plan import DEFAULT_REACH_RAD, is_hidden, obstacles_on, orbit_track
from streamdask.stripping.release import mean_frequency
from streamdask.survey.gaia import Gaia
from streamdask.survey.known_clusters import DEFAULT_METALLICITY, KnownCluster
from streamdask.survey.population import MassFunction, embedded_isochrone

STREAM_AGE_MYR, MAX_G = 5000.0, 20.0
_METALLICITY_STEP = 0.5  # Each isochrone takes a moment to tabulate.


@dataclass(frozen=True)
class ExpectedStars:
    """For each cluster, the number of stars in its window. Where that is NaN, `causes` says why."""

    stars: Array
    causes: Array


def expected_stars(clusters: Sequence[KnownCluster]) -> ExpectedStars:
    """Count the stars brighter than MAX_G that a stream of STREAM_AGE_MYR has in the default window and Galaxy."""

    def make() -> ExpectedStars:
        estimator = _Estimator()
        stars, causes = zip(*map(estimator.count, clusters), strict=True)
        return ExpectedStars(np.array(stars), np.array(causes))

    return cached(ExpectedStars, [release(), [each.figures for each in clusters]], make)


class _Estimator:
    """Stars leave steadily, and all drift along the cluster's orbit at one rate, which is scaled from M68's."""

    def __init__(self) -> None:
        self.reference = config = load_config(DEFAULT_REFERENCE)
        self.orbiting = OrbitingCluster(config.cluster, config.sun, config.potential)
        self.drift_per_tide = mean_frequency(config.model) / _tidal_drift(self.orbiting)
        self.survey = build_gaia(config.population, config.survey)
        self.gaia = cache(self._gaia)

    def count(self, known: KnownCluster) -> tuple[float, str]:
        if (mass_loss := known.nbody_mass_loss_msun_per_myr) is None:
            return np.nan, "no published mass"
        config = self.reference
        cluster = Cluster(**{key: value for key, value in known.figures.items() if key in Cluster.model_fields})
        orbiting = OrbitingCluster(cluster, config.sun, config.potential, self.orbiting.galaxy)
        try:
            track = orbit_track(orbiting, DEFAULT_REACH_RAD)
        except OrbitError:
            return np.nan, "unbound, or nearly"
        obstacles = obstacles_on(track, orbiting, config.query.min_latitude_deg)
        if not (clear := ~obstacles["disc"] & ~obstacles["cluster"]).any():
            is_sure = is_hidden(track, orbiting, config.query.min_latitude_deg)
            return np.nan, "behind the disc" if is_sure else "edge of the disc"

        metallicity = DEFAULT_METALLICITY if known.metallicity is None else known.metallicity
        gaia = self.gaia(_METALLICITY_STEP * round(metallicity / _METALLICITY_STEP))
        drift = self.drift_per_tide * _tidal_drift(orbiting)
        stars_per_rad = mass_loss / 2 / gaia.masses.mean / drift
        reached = clear & (np.abs(track.angles) < drift * STREAM_AGE_MYR)
        seen = gaia.chance_seen(track.sky[2], track.directions, MAX_G)[reached].sum()
        return float(stars_per_rad * seen * (track.angles[1] - track.angles[0])), ""

    def _gaia(self, metallicity: float) -> Gaia:
        population = Population(metallicity=metallicity)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StreamdaskWarning)  # The nearest isochrone will do for an estimate.
            isochrone = embedded_isochrone(population)
        population = population.model_copy(update={"mass_range_msun": tuple(masses_of(isochrone, population))})
        return replace(self.survey, masses=MassFunction(population), isochrone=isochrone)


def _tidal_drift(orbiting: OrbitingCluster) -> float:
    """ΔΩ̄1 = κ·|ΔE| up to a constant factor, where ΔE is the Jacobi radius times the pull at pericentre."""
    orbit = orbiting.spherical
    angular_speed = orbiting.galaxy.circular_speed(orbit.pericentre) / orbit.pericentre
    jacobi_radius = (orbiting.cluster.mass_msun / angular_speed**2) ** (1 / 3)
    return orbit.frequency_per_energy * jacobi_radius * angular_speed**2 * orbit.pericentre
