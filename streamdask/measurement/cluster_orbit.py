"""A cluster in a galaxy: the dynamical parts of a stream, made on demand and kept in the cache."""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from streamdask._utils.arrays import Array
from streamdask._utils.progress import note, progress_bar
from streamdask.config.cuts import Track
from streamdask.config.galaxy import Cluster, Potential, Sun
from streamdask.config.model import Model
from streamdask.config.schema import MAX_AGE_MYR
from streamdask.dynamics.actions import ClusterOrbit, solve_cluster_orbit
from streamdask.dynamics.components import build_potential
from streamdask.dynamics.frames import Observer, cluster_sky, orthonormalised
from streamdask.dynamics.integrator import ForceField
from streamdask.dynamics.mass_model import MassModel
from streamdask.dynamics.past_path import PastPath
from streamdask.dynamics.perturbers import with_bar, with_lmc
from streamdask.dynamics.potential import Galaxy, Integrator
from streamdask.dynamics.spherical_orbit import SphericalOrbit, spherical_orbit
from streamdask.dynamics.torus import TorusMap
from streamdask.dynamics.track import NODES, SkyTrack, trace_track
from streamdask.errors import OrbitError, StreamdaskError
from streamdask.io.cache import cached
from streamdask.stripping.escapers import Escapers
from streamdask.stripping.live_cluster import KEPT_PASSAGES, follow_escapers
from streamdask.stripping.plummer import Plummer
from streamdask.stripping.release import EscaperLibrary
from streamdask.stripping.scaling import Tides


@dataclass(frozen=True)
class PastOrbit:
    """The cluster's cylindrical radius against look-back time."""

    lookback: Array
    radius: Array


class OrbitingCluster:
    """Needs no stripping model, so that calibration can use it to make one. With a warm cache galpy is not loaded."""

    def __init__(self, cluster: Cluster, sun: Sun, potential: Potential, galaxy: Galaxy | None = None) -> None:
        self.cluster, self.sun, self.potential = cluster, sun, potential
        if galaxy is not None:
            self.galaxy = galaxy

    @cached_property
    def galaxy(self) -> Galaxy:
        static = self.potential.model_dump(exclude={"bar", "lmc"})
        return Galaxy(lambda: build_potential(self.potential), lambda make: cached(MassModel, static, make))

    @property
    def cache_key(self) -> list[Any]:
        return [cluster_sky(self.cluster).tolist(), self.sun.model_dump(), self.potential.model_dump()]

    @cached_property
    def observer(self) -> Observer:
        return Observer.of(self.sun, self.galaxy.circular_speed(self.sun.radius_kpc))

    @cached_property
    def point(self) -> Array:
        return self.observer.from_sky(cluster_sky(self.cluster))

    @cached_property
    def field(self) -> ForceField:
        """The compiled forces, with the bar and the LMC if the stream file asks for them."""
        field = self.galaxy.field
        if self.potential.lmc:
            field = with_lmc(field, self.potential.lmc, self.observer)
        return with_bar(field, self.potential.bar) if self.potential.bar else field

    @cached_property
    def integrator(self) -> Integrator:
        if self.galaxy.is_compiled:
            return self.field
        if self.potential.bar or self.potential.lmc:
            raise StreamdaskError(
                "potential.bar and potential.lmc can be added only to a static, axisymmetric potential. "
                "Leave them out, or put galpy's own bar or moving object in your potential."
            )
        return self.galaxy.galpy

    @cached_property
    def spherical(self) -> SphericalOrbit:
        """The orbit's period and the frequencies of its stream, in the static part of the potential."""
        return cached(SphericalOrbit, self._static_key, lambda: spherical_orbit(self.galaxy.field, self.point))

    @cached_property
    def escapers(self) -> Escapers:
        """How stars leave the live cluster, in the static part of the potential."""
        cluster = Plummer.of(self.cluster)
        key = [self._static_key, astuple(cluster)]
        return cached(Escapers, key, lambda: follow_escapers(self.galaxy.field, self.point, self.spherical, cluster))

    def library(self, model: Model) -> EscaperLibrary:
        return EscaperLibrary.of(self.escapers, self.recent_path, model)

    @cached_property
    def recent_path(self) -> PastPath:
        """The orbit through the live cluster's passages, in the static part of the potential."""
        period = self.spherical.radial_period
        return PastPath.trace(self.galaxy.field, self.point, 1.5 * KEPT_PASSAGES * period, period)

    def orbital_frequencies(self, model: Model) -> SphericalOrbit:
        """Return `spherical`, with the Ω̄1 and κ in whose terms a model's ΔΩ̄1 is given.

        Those of a model that was made in the space of angles are the Hessian's, if the orbit has one.
        """
        if not model.has_angles:
            return self.spherical
        static = self.potential.model_copy(update={"bar": None, "lmc": None})
        try:
            orbit = OrbitingCluster(self.cluster, self.sun, static, self.galaxy).orbit
        except OrbitError:
            return self.spherical
        axes = orbit.principal_axes() if model.axes is None else orthonormalised(np.array(model.axes))
        speed = float(axes[0] @ orbit.torus.frequencies)
        return replace(self.spherical, angle_speed=speed, frequency_per_energy=abs(orbit.eigenvalues(axes)[0] / speed))

    @property
    def _static_key(self) -> list[Any]:
        return [*self.cache_key[:2], self.potential.model_dump(exclude={"bar", "lmc"})]

    @cached_property
    def orbit(self) -> ClusterOrbit:
        """The cluster's angles and actions, which exist only in a static, axisymmetric potential."""
        perturbed = "has a bar or the LMC" if self.potential.bar or self.potential.lmc else None
        if reason := perturbed or self.galaxy.asymmetry:
            raise OrbitError(f"The potential {reason}, so orbits have no angles and actions. Use model.engine=orbits.")

        def make() -> ClusterOrbit:
            with threadpool_limits(1, "blas"):
                return solve_cluster_orbit(self.galaxy, self.point)

        return cached(ClusterOrbit, self.cache_key, make)

    @cached_property
    def past(self) -> PastOrbit:
        def make() -> PastOrbit:
            lookback = np.arange(0, MAX_AGE_MYR + 1, 2.5)
            x, y = self.galaxy.integrate(self.orbit.point, -lookback)[0, :, :2].T
            return PastOrbit(lookback, np.hypot(x, y))

        return cached(PastOrbit, self.cache_key, make)

    def tides(self, axes: Array) -> Tides:
        return Tides.of(self.galaxy, self.orbit, self.cluster.mass_msun, axes)

    def track(self, settings: Track, axes: Array) -> SkyTrack:
        speed = float(axes[0] @ self.orbit.torus.frequencies)
        arguments = settings.time_myr, speed, settings.angle_offset_rad
        return cached(
            SkyTrack,
            [self.cache_key, arguments, NODES],
            lambda: trace_track(self.galaxy.integrator, self.orbit.point, self.observer, *arguments),
        )

    def torus_map(self, axes: Array, half_widths: Array, typical: Array) -> TorusMap:
        """The inverse map over |ΔJ̄| < half_widths. Its error is measured at the rows of ΔJ̄ in `typical`."""

        def make() -> TorusMap:
            from streamdask.dynamics.torus_fit import TRAINING_ORBITS, fit_torus_map

            extreme = np.concatenate([np.diag(half_widths), -np.diag(half_widths)])
            orbit = self.orbit
            note("Fitting the inverse map. It is cached, so this happens once.")
            bar = progress_bar("Following orbits", TRAINING_ORBITS + len(typical) + len(extreme))
            # One BLAS thread gives the same rounding on any number of cores.
            with bar as advance, threadpool_limits(1, "blas"):
                return fit_torus_map(self.galaxy, orbit, self.observer, axes, half_widths, typical, extreme, advance)

        shape = [np.round(values, 6).tolist() for values in (axes, half_widths, typical)]
        return cached(TorusMap, [self.cache_key, shape], make)
