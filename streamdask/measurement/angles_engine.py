"""The paper's engine: stars drift in angle space, and the inverse map places them on the sky."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.cuts import Track, Window
from streamdask.config.limits import stars_in_stream
from streamdask.config.model import Model
from streamdask.config.schema import GridAxes
from streamdask.dynamics.frames import orthonormalised
from streamdask.dynamics.torus import TorusMap
from streamdask.dynamics.track import SkyTrack
from streamdask.errors import Notice
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.simulation.angle_sources import AngleSource, WeightedAngleSource
from streamdask.simulation.seeding import BLOCK_STARS
from streamdask.stripping.importance import WeightedSampler
from streamdask.stripping.laws import StrippingLaws
from streamdask.stripping.sampler import Sampler

_TEST_ORBITS = 24
_MOST_AXIS_TILT_DEG = 1.0


class AnglesEngine:
    """An `Engine` for streams up to `oldest` Myr old. Each of its pieces is computed on first use."""

    def __init__(self, orbiting: OrbitingCluster, model: Model, oldest: float) -> None:
        self.orbiting, self.model, self.oldest = orbiting, model, oldest

    @cached_property
    def axes(self) -> Array:
        """The stream's principal axes: those of the stream file, or else the Hessian's eigenvectors."""
        for notice in self.notices:
            notice.warn()
        return self.orbiting.orbit.principal_axes() if self.model.axes is None else self._pinned_axes

    @cached_property
    def eigenvalues(self) -> Array:
        return self.orbiting.orbit.eigenvalues(self.axes)

    @cached_property
    def laws(self) -> StrippingLaws:
        torus = self.orbiting.orbit.torus
        return StrippingLaws(self.model, float(torus.angles[0]), float(torus.frequencies[0]))

    @cached_property
    def torus(self) -> TorusMap:
        """The inverse map, fitted over all the orbits that stars reach within 6σ."""
        half_widths = self.laws.largest_frequencies(self.oldest) / np.abs(self.eigenvalues)
        stars = Sampler(self.laws, self.oldest).draw(np.random.default_rng(0), _TEST_ORBITS)
        return self.orbiting.torus_map(self.axes, half_widths, stars.frequency_offsets.T / self.eigenvalues)

    @property
    def notices(self) -> list[Notice]:
        if self.model.axes is None:
            return []
        tilt = np.degrees(np.arccos(min(self._pinned_axes[0] @ self.orbiting.orbit.principal_axes()[0], 1.0)))
        text = f"model.axes is {tilt:.1f}° off the principal axis of this orbit. Set model.axes=none to compute it."
        return [Notice("tilted_axes", text)] if tilt > _MOST_AXIS_TILT_DEG else []

    @property
    def sky_error_deg(self) -> Array:
        return self.torus.error.sky_deg

    def track(self, settings: Track) -> SkyTrack:
        return self.orbiting.track(settings, self.axes)

    def source(self, age: float) -> AngleSource:
        return AngleSource(Sampler(self.laws, age), self.eigenvalues, self.torus)

    def weighted_source(self, grid: GridAxes, window: Window) -> WeightedAngleSource:
        # A sparse stream's realisations would be too small to tell its ages apart.
        count = max(stars_in_stream(grid.max_age_myr, self.model.stars_per_myr_per_arm), BLOCK_STARS)
        slice_myr = grid.age_step_myr / math.ceil(grid.age_step_myr)
        sampler = WeightedSampler(self.laws, grid.max_age_myr, slice_myr, window.angle_rad, count)
        return WeightedAngleSource(sampler, self.eigenvalues, self.torus)

    def stripped_within(self, ages: Array) -> Array:
        return self.laws.stripped_within(ages)

    def pericentres(self, oldest: float) -> Array:
        orbit = self.orbiting.orbit
        return -orbit.pericentre_times(math.ceil(oldest / orbit.radial_period) + 1)

    def past_radius(self, ages: Array) -> Array:
        return np.interp(ages, self.orbiting.past.lookback, self.orbiting.past.radius)

    @property
    def _pinned_axes(self) -> Array:
        return orthonormalised(np.array(self.model.axes))
