"""Releasing stars as the live cluster does: the laws say when and how fast, and the escapers say where."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.units import TWO_PI
from streamdask.config.model import Model
from streamdask.dynamics.integrator import ForceField
from streamdask.dynamics.local_frame import LocalFrame
from streamdask.dynamics.past_path import PastPath, phase_at
from streamdask.dynamics.potential import Integrator
from streamdask.stripping.escapers import Escapers, potential_difference
from streamdask.stripping.laws import StrippingLaws

_NEIGHBOURS, _CANDIDATES = 24, 4
# A star is scaled from its escaper by their ratio of ΔE, but no further than this, so that none starts far off.
_MOST_STRETCH = 2.0


def mean_frequency(model: Model) -> float:
    """Return the mean ΔΩ̄1 over a radial period at today's mass, in rad/Myr."""
    laws = StrippingLaws(model.model_copy(update={"mass_history": None}), 0.0, 1.0)
    ages = np.linspace(0, TWO_PI, 4000, endpoint=False)
    normals, weights = np.polynomial.hermite_e.hermegauss(20)
    location, scale = laws.location_and_scale(ages)
    means = location + scale * np.average(laws.deviate(normals), weights=weights)
    return abs(float(np.average(means, weights=laws.relative_rate(ages))))


@dataclass(frozen=True)
class PassageLaws(StrippingLaws):
    """The stream file's laws, with pulses at the orbit's actual pericentres, whose ages are `pericentres`."""

    pericentres: Array

    @classmethod
    def on(cls, settings: Model, pericentres: Array) -> PassageLaws:
        frequency = TWO_PI / float(np.mean(np.diff(pericentres)))
        return cls(settings, float(phase_at(pericentres, np.zeros(()))), frequency, pericentres)

    def phase(self, age: Array) -> Array:
        return phase_at(self.pericentres, np.asarray(age) + self.settings.delay_myr)

    def relative_sizes(self, ages: Array, frequencies: Array) -> Array:
        """Return |ΔΩ̄1| over the mean that stars have when the cluster's mass is that of their age."""
        return np.abs(frequencies) / (self.mass_factor(ages) * self._mean_frequency)

    @cached_property
    def _mean_frequency(self) -> float:
        return mean_frequency(self.settings)

    def __reduce__(self) -> tuple[Any, ...]:
        return PassageLaws, (self.settings, self.radial_angle, self.radial_frequency, self.pericentres)


@dataclass(frozen=True)
class Library:
    """What a release needs of the escapers. Both arms serve for both, since the tide is the same on either side."""

    phase: Array
    size: Array  # |ΔE| over its mean
    shapes: Array  # (n, 6): the offsets in `LocalFrame` of a star with ΔE > 0, in units of ΔE over the Galaxy's pull

    @classmethod
    def of(cls, escapers: Escapers) -> Library:
        shapes = escapers.offsets * (-escapers.arm / escapers.relative_energy)[:, None]
        return cls(escapers.phase, np.abs(escapers.energy) / np.abs(escapers.energy).mean(), shapes)

    def choose(self, rng: np.random.Generator, phases: Array, sizes: Array) -> Array:
        """Give each star an escaper: of a few near it in phase, the nearest in relative size of ΔE."""
        nearest = np.searchsorted(self.phase, phases % TWO_PI)
        candidates = (nearest + rng.integers(-_NEIGHBOURS, _NEIGHBOURS, (_CANDIDATES, len(phases)))) % len(self.phase)
        best = np.abs(self.size[candidates] - sizes).argmin(axis=0)
        return np.take_along_axis(candidates, best[None], axis=0)[0]

    def shapes_of(self, chosen: Array, sizes: Array) -> Array:
        held = np.minimum(1, _MOST_STRETCH * self.size[chosen] / np.maximum(sizes, 1e-9))
        return self.shapes[chosen] * held[:, None]


def release(field: ForceField, clusters: Array, ages: Array, energies: Array, shapes: Array) -> Array:
    """Return the points (n, 6) at which stars start, given the cluster's point at each one's stripping age.

    Each star's speed is set so that its energy differs from the cluster's by exactly its ΔE.
    """
    frame = LocalFrame.at(field, clusters, -ages)
    offsets = frame.from_local(shapes * (energies / frame.pull)[:, None])
    stars = clusters + offsets
    climb = potential_difference(field, clusters[:, :3], offsets[:, :3], -ages)
    wanted = np.sum(clusters[:, 3:] ** 2, axis=1) + 2 * (energies - climb)
    # At the apocentre of a plunging orbit there may be no speed to take away.
    stars[:, 3:] *= np.sqrt(np.maximum(wanted, 0) / np.sum(stars[:, 3:] ** 2, axis=1))[:, None]
    return stars


def release_and_follow(
    integrator: Integrator, field: ForceField, path: PastPath, ages: Array, energies: Array, shapes: Array, step: float
) -> Array:
    """Release stars from the cluster's past orbit, and return their points today. They do not feel the cluster.

    `field` is the integrator's own, or the static mean of a potential that is left to galpy.
    """
    starts = release(field, path.at(integrator, ages, step), ages, energies, shapes)
    return integrator.advance(starts, -ages, 0.0, step)
