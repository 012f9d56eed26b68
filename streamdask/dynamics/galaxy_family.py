"""The Galaxies and clusters around those of a stream file, each named by a vector of offsets, and their prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.units import KM_S_PER_KPC_MYR
from streamdask.config.galaxy import SHARED_PARAMETERS, Cluster, GalaxyPrior, Sun
from streamdask.dynamics.frames import Observer, cluster_sky
from streamdask.dynamics.integrator import ForceField
from streamdask.dynamics.mass_model import COARSE_TABLE, MassModel

CLUSTER_PARAMETERS = ("cluster_distance", "cluster_pmra", "cluster_pmdec", "cluster_radial_velocity", "cluster_mass")
PARAMETERS = (*SHARED_PARAMETERS, *CLUSTER_PARAMETERS)
SHARED = len(SHARED_PARAMETERS)


@dataclass(frozen=True)
class GalaxyModel:
    """One Galaxy, with the Sun and the cluster in it."""

    field: ForceField
    observer: Observer
    point: Array
    mass: float


@dataclass(frozen=True)
class GalaxyFamily:
    """Offsets follow `PARAMETERS`. Those of masses, the halo's shape and the cluster's distance are logarithms.

    The others are in kpc, km/s and mas/yr. The bar and the LMC's path are those of `field` in every Galaxy.
    """

    mass_model: MassModel
    field: ForceField
    sun: Sun
    cluster: Cluster

    def at(self, offsets: Array) -> GalaxyModel:
        static = self.mass_model.varied(*np.exp(offsets[:4])).field(COARSE_TABLE)
        field = replace(self.field, spherical=static.spherical, discs=static.discs, flattened=static.flattened)
        velocity = tuple(self.sun.peculiar_velocity_km_s + offsets[5:8])
        sun = self.sun.model_copy(
            update={"radius_kpc": self.sun.radius_kpc + offsets[4], "peculiar_velocity_km_s": velocity}
        )
        observer, sky = Observer.of(sun, field.circular_speed(sun.radius_kpc)), cluster_sky(self.cluster)
        sky[2] *= np.exp(offsets[8])
        sky[3:] += offsets[9:12]
        return GalaxyModel(field, observer, observer.from_sky(sky), self.cluster.mass_msun * float(np.exp(offsets[12])))

    def prior(self, settings: GalaxyPrior) -> tuple[Array, Array]:
        """Return the mean and covariance of the offsets, with the circular speed at the Sun held to its error."""
        has_halo = float(len(self.mass_model.halo) > 0)
        has_disc = float(self.mass_model.discs.size + self.mass_model.flattened.size > 0)
        widths = [settings.halo_mass, has_halo * settings.halo_scale, has_halo * settings.halo_flattening]
        widths += [has_disc * settings.disc_mass, settings.sun_radius_kpc, *settings.sun_velocity_km_s]
        widths += [settings.cluster_distance, *settings.cluster_proper_motion_mas_yr]
        widths += [settings.cluster_radial_velocity_km_s, settings.cluster_mass]
        mean, covariance = np.zeros(len(PARAMETERS)), np.diag(np.square(widths))
        if settings.measured:
            mean[:SHARED], covariance[:SHARED, :SHARED] = settings.measured.mean, settings.measured.covariance
            return mean, covariance
        gain = covariance @ self._speed_slopes
        return mean, covariance - np.outer(gain, gain) / (self._speed_slopes @ gain + settings.circular_speed_km_s**2)

    def rotation_curve(self, offsets: Array, radii: Array) -> Array:
        """Return the circular speed at each radius, in km/s."""
        return self.mass_model.varied(*np.exp(offsets[:4])).circular_speeds(radii) * KM_S_PER_KPC_MYR

    @cached_property
    def _speed_slopes(self) -> Array:
        steps, radius = 0.05 * np.eye(4), np.array([self.sun.radius_kpc])
        slopes = [(self.rotation_curve(step, radius) - self.rotation_curve(-step, radius))[0] / 0.1 for step in steps]
        return np.pad(slopes, (0, len(PARAMETERS) - 4))


def square_root(covariance: Array) -> Array:
    """Return a matrix L with L·Lᵀ equal to the covariance, and a column for each direction that is free to vary."""
    free = np.flatnonzero(np.diag(covariance) > 0)
    root = np.zeros((len(covariance), len(free)))
    root[free] = np.linalg.cholesky(covariance[np.ix_(free, free)])
    return root
