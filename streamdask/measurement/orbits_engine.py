"""The engine for any orbit: stars are released as the live cluster releases them, and integrated to today."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.cuts import Track, Window
from streamdask.config.model import Model
from streamdask.config.schema import MAX_AGE_MYR, GridAxes
from streamdask.dynamics.integrator import FINEST_STEP
from streamdask.dynamics.past_path import PastPath
from streamdask.dynamics.spherical_orbit import SphericalOrbit
from streamdask.dynamics.track import SkyTrack, trace_track
from streamdask.errors import Notice
from streamdask.io.cache import cached
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.simulation.orbit_sources import OrbitSource, OrbitStripping, WeightedOrbitSource
from streamdask.simulation.step_choice import MeasuredStep, choose_step
from streamdask.stripping.importance import WeightedSampler
from streamdask.stripping.passage_tides import passage_notices
from streamdask.stripping.plummer import structure_notices
from streamdask.stripping.release import EscaperLibrary, PassageLaws, mean_frequency
from streamdask.stripping.sampler import Sampler

# The stars of one realisation of a grid. Changing them changes every grid, so they belong to the stores' format.
GRID_STARS, GRID_STARS_OF_GALPY = 8192, 256
# The step is measured on a stream whose typical star has drifted this far. Older stars lie in other wraps.
_TESTED_REACH_RAD = math.pi
_LONGEST_TEST_MYR, _LONGEST_TEST_OF_GALPY_MYR = 12_000.0, 1000.0
_SLICE_MYR = 0.25  # A plunging orbit's pulse lasts a few Myr.


class OrbitsEngine:
    """An `Engine` that needs no angles or actions. Each of its pieces is computed on first use."""

    def __init__(self, orbiting: OrbitingCluster, model: Model) -> None:
        self.orbiting, self.model = orbiting, model
        self._paths: dict[float, PastPath] = {}

    @cached_property
    def frequencies(self) -> SphericalOrbit:
        return self.orbiting.orbital_frequencies(self.model)

    @cached_property
    def laws(self) -> PassageLaws:
        return PassageLaws.on(self.model, self._path(MAX_AGE_MYR))

    @cached_property
    def step(self) -> MeasuredStep:
        longest = _LONGEST_TEST_MYR if self.orbiting.galaxy.is_compiled else _LONGEST_TEST_OF_GALPY_MYR
        age = min(_TESTED_REACH_RAD / mean_frequency(self.model), longest)
        model = self.model.model_dump(mode="json", exclude={"stars_per_myr_per_arm"})
        key = [self.orbiting.cache_key, self.orbiting.cluster.model_dump(), model]
        return cached(MeasuredStep, key, lambda: choose_step(self._finest_stripping(age), age, self.model.accuracy_deg))

    @property
    def notices(self) -> list[Notice]:
        notices = structure_notices(self.orbiting.cluster) + passage_notices(self.model, self.orbiting.recent_path)
        if not self.orbiting.galaxy.is_compiled:
            reason = self.orbiting.galaxy.asymmetry or "cannot be tabulated accurately"
            text = f"The potential {reason}, so galpy follows each star, which is a thousand times slower."
            notices.append(Notice("slow_integrator", text))
        return notices

    @property
    def sky_error_deg(self) -> Array:
        return self.step.error_deg

    def track(self, settings: Track) -> SkyTrack:
        orbiting, along = self.orbiting, (settings.time_myr, self.frequencies.angle_speed, settings.angle_offset_rad)
        return trace_track(orbiting.integrator, orbiting.point, orbiting.observer, *along)

    def stripping(self, oldest: float) -> OrbitStripping:
        return replace(self._finest_stripping(oldest), step=self.step.step)

    def source(self, age: float) -> OrbitSource:
        stripping = self.stripping(age)
        return OrbitSource(Sampler(stripping.laws, age), stripping)

    def weighted_source(self, grid: GridAxes, window: Window) -> WeightedOrbitSource:
        stripping = self.stripping(grid.max_age_myr)
        count = GRID_STARS if self.orbiting.galaxy.is_compiled else GRID_STARS_OF_GALPY
        slice_myr = grid.age_step_myr / math.ceil(grid.age_step_myr / _SLICE_MYR)
        return WeightedOrbitSource(
            WeightedSampler(stripping.laws, grid.max_age_myr, slice_myr, window.angle_rad, count), stripping
        )

    def stripped_within(self, ages: Array) -> Array:
        return PassageLaws.on(self.model, self._path(float(np.max(ages)))).stripped_within(ages)

    def pericentres(self, oldest: float) -> Array:
        past = self._path(oldest).pericentres[1:]
        return past[: max(2, int(np.searchsorted(past, oldest, "right")) + 1)]

    def past_radius(self, ages: Array) -> Array:
        path, flat = self._path(float(np.max(ages))), np.ravel(ages).astype(float)
        return np.hypot(*path.at(self.orbiting.integrator, flat)[:, :2].T).reshape(np.shape(ages))

    def describe(self, with_error: bool) -> list[tuple[str, str]]:
        """List the facts that `streamdask info` prints."""
        orbit, latest = self.frequencies, self.pericentres(4 * self.frequencies.radial_period)[:3]
        facts = [
            ("orbit", f"{orbit.pericentre:.2f} to {orbit.apocentre:.2f} kpc in {orbit.radial_period:.1f} Myr"),
            ("last pericentres", f"{', '.join(f'{-age:.1f}' for age in latest)} Myr"),
            ("mean ΔΩ̄1", f"{1e3 * mean_frequency(self.model):.3f} mrad/Myr"),
        ]
        if with_error:
            (median, tail), age = self.step.error_deg, self.step.age
            facts.append(
                ("error", f"{median:.4f}° in the median, {tail:.4f}° at the 99th percentile, over {age:.0f} Myr")
            )
        return facts + [("warning", str(notice)) for notice in self.notices]

    @cached_property
    def _library(self) -> EscaperLibrary:
        for notice in self.notices:
            notice.warn()
        return self.orbiting.library(self.model)

    def _path(self, oldest: float) -> PastPath:
        """A longer path begins with the very nodes of a shorter one, so the ages asked for change no star."""
        if oldest not in self._paths:
            orbiting, reach = self.orbiting, oldest + max(self.model.delay_myr, 0)
            self._paths[oldest] = PastPath.trace(
                orbiting.integrator, orbiting.point, reach, self.frequencies.radial_period
            )
        return self._paths[oldest]

    def _finest_stripping(self, oldest: float) -> OrbitStripping:
        orbiting, path, library = self.orbiting, self._path(oldest), self._library
        laws, per_energy = PassageLaws.on(self.model, path), self.frequencies.frequency_per_energy
        return OrbitStripping(
            orbiting.integrator, orbiting.field, path, laws, library, per_energy, orbiting.observer, FINEST_STEP
        )
