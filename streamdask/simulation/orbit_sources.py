"""The direct way to make stars: released from the cluster's past orbit, and followed to today."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.dynamics.frames import Observer
from streamdask.dynamics.integrator import ForceField
from streamdask.dynamics.past_path import PastPath, phase_at
from streamdask.dynamics.potential import Integrator
from streamdask.simulation.sources import Variable, WeightedSky
from streamdask.stripping.importance import WeightedSampler
from streamdask.stripping.release import EscaperLibrary, PassageLaws, release_and_follow
from streamdask.stripping.sampler import Sampler, StrippedStars

_VARIABLES = {
    "angle": Variable("rad", "ΔΩ̄1 times the time since stripping"),
    "frequency_offset": Variable("rad / Myr", "ΔΩ̄1"),
    "energy_offset": Variable("kpc2 / Myr2", "the star's energy less the cluster's, at its release"),
    "escaper": Variable("1", "the live cluster's star that this one is released like", "<i4"),
    "stripping_age": Variable("Myr", "time since stripping"),
    "arm": Variable("1", "1 leading, −1 trailing", "i1"),
    "pericentre_passage": Variable("1", "nearest pericentre, counted back from 1", "<i2"),
}


@dataclass(frozen=True)
class OrbitStripping:
    """Takes stars from the cluster to the sky."""

    integrator: Integrator
    field: ForceField
    path: PastPath
    laws: PassageLaws
    library: EscaperLibrary
    frequency_per_energy: float
    observer: Observer
    step: float

    def describe(self, rng: np.random.Generator, drawn: StrippedStars) -> Columns:
        """Give each drawn star its ΔE and its escaper."""
        ages, frequencies = drawn.stripping_age, drawn.frequency_offsets[0]
        phases, sizes = phase_at(self.path.pericentres, ages), self.laws.relative_sizes(ages, frequencies)
        rows = frequencies * ages, frequencies, -frequencies / self.frequency_per_energy
        others = self.library.choose(rng, phases, sizes), ages, drawn.arm, self.laws.pericentre_passage(ages)
        return dict(zip(_VARIABLES, (*rows, *others), strict=True))

    def to_sky(self, stripped: Columns) -> Array:
        ages, energies = (np.asarray(stripped[name], float) for name in ("stripping_age", "energy_offset"))
        sizes = self.laws.relative_sizes(ages, energies * self.frequency_per_energy)
        shapes = self.library.shapes_of(stripped["escaper"], sizes)
        today = release_and_follow(self.integrator, self.field, self.path, ages, energies, shapes, self.step)
        return self.observer.to_sky(today)


@dataclass(frozen=True)
class OrbitSource:
    """The `StarSource` of the orbits engine."""

    sampler: Sampler
    stripping: OrbitStripping

    @property
    def variables(self) -> dict[str, Variable]:
        return _VARIABLES

    def strip(self, rng: np.random.Generator, count: int) -> Columns:
        return self.stripping.describe(rng, self.sampler.draw(rng, count))

    def to_sky(self, stripped: Columns) -> Array:
        return self.stripping.to_sky(stripped)

    def of_age(self, age: float) -> OrbitSource:
        return replace(self, sampler=Sampler(self.sampler.laws, age))


@dataclass(frozen=True)
class WeightedOrbitSource:
    """The `WeightedSource` of the orbits engine."""

    sampler: WeightedSampler
    stripping: OrbitStripping

    @property
    def count(self) -> int:
        return self.sampler.count

    def draw(self, rng: np.random.Generator, stars: range) -> WeightedSky:
        drawn = self.sampler.draw(rng, stars.start, stars.stop)
        sky = self.stripping.to_sky(self.stripping.describe(rng, drawn.stars))
        return WeightedSky(sky, drawn.stars.stripping_age, drawn.weights, drawn.aimed)
