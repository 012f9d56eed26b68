"""Releasing stars as the live cluster does: the laws say when and how fast, and the escapers say where."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array, dot
from streamdask._utils.units import TWO_PI
from streamdask.config.model import Model, Pulse
from streamdask.dynamics.integrator import ForceField
from streamdask.dynamics.local_frame import LocalFrame
from streamdask.dynamics.past_path import PastPath, phase_at
from streamdask.dynamics.potential import Integrator
from streamdask.stripping.escapers import Escapers, potential_difference
from streamdask.stripping.laws import StrippingLaws
from streamdask.stripping.live_cluster import KEPT_PASSAGES
from streamdask.stripping.passage_tides import pulse_strengths

_NEIGHBOURS, _CANDIDATES = 6, 4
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
    """The stream file's laws, with a pulse at each of the orbit's actual pericentres that follows its own tide."""

    pericentres: Array  # their ages
    strengths: Array | None  # two rows, which multiply each pulse's amplitude in rate and in frequency

    @classmethod
    def on(cls, settings: Model, path: PastPath) -> PassageLaws:
        pericentres, frequency = path.pericentres, TWO_PI / float(np.mean(np.diff(path.pericentres)))
        strengths = pulse_strengths(settings.passages, path) if settings.passages else None
        return cls(settings, float(phase_at(pericentres, np.zeros(()))), frequency, pericentres, strengths)

    def phase(self, age: Array) -> Array:
        return phase_at(self.pericentres, np.asarray(age) + self.settings.delay_myr)

    def relative_rate(self, age: Array) -> Array:
        return super().relative_rate(age) * self.tide_on_rate(age)

    def speed_factor(self, age: Array) -> Array:
        return self.mass_factor(age) * self.tide_on_speed(age)

    def tide_on_rate(self, age: Array) -> Array:
        """Return the stripping rate over that of an average passage at the same phase."""
        return self._over_average(age, self.settings.rate, 0)

    def tide_on_speed(self, age: Array) -> Array:
        """Return the stars' ΔΩ̄1 over that of an average passage at the same phase."""
        return self._over_average(age, self.settings.frequency_mean_mrad_myr, 1)

    def relative_sizes(self, ages: Array, frequencies: Array) -> Array:
        """Return |ΔΩ̄1| over its mean, as it would be in an average passage and at today's mass."""
        return np.abs(frequencies) / (self.speed_factor(ages) * self._mean_frequency)

    def _over_average(self, age: Array, pulse: Pulse, row: int) -> Array:
        """Only the pulse is scaled, since between passages the live cluster loses stars alike on any orbit."""
        if self.strengths is None or not self.is_pulsed:
            return np.ones(np.shape(age))
        phase = self.phase(age)
        turns = np.floor(phase / TWO_PI)
        phase, last = phase - TWO_PI * turns, 1 - turns.astype(int)
        decay, rise = np.exp(-phase / pulse.decay_rad), np.exp((phase - TWO_PI) / pulse.rise_rad)
        excess = self.strengths[row] - 1
        added = decay * excess.take(last, mode="clip") + rise * excess.take(last - 1, mode="clip")
        return 1 + pulse.amplitude * added / (pulse.amplitude * (decay + rise) + pulse.baseline)

    @cached_property
    def _mean_frequency(self) -> float:
        return mean_frequency(self.settings)

    def __reduce__(self) -> tuple[Any, ...]:
        return PassageLaws, (self.settings, self.radial_angle, self.radial_frequency, self.pericentres, self.strengths)


@dataclass(frozen=True)
class EscaperLibrary:
    """What a release needs of the escapers. Both arms serve for both, since the tide is the same on either side.

    The disc tilts each passage's escapers in its own way, so the escapers lie in order of time.
    """

    phase: Array  # not wrapped, as `phase_at` gives it
    size: Array  # |ΔE| over its mean
    shapes: Array  # (n, 6): the offsets in `LocalFrame` of a star with ΔE > 0, in units of ΔE over the Galaxy's pull
    own_passages: int  # The stars of so many of the latest passages are released like the escapers of their own.

    @classmethod
    def of(cls, escapers: Escapers, path: PastPath, model: Model) -> EscaperLibrary:
        """`path` is the live cluster's orbit. A calibrated `model` is a mean over passages, so its offsets are too."""
        order, sizes = np.argsort(-escapers.age, kind="stable"), np.abs(escapers.energy)
        shapes = escapers.offsets * (-escapers.arm / escapers.relative_energy)[:, None]
        phases, own = phase_at(path.pericentres, escapers.age[order]), KEPT_PASSAGES * (model.origin == "predicted")
        return cls(phases, sizes[order] / sizes.mean(), shapes[order], own)

    def choose(self, rng: np.random.Generator, phases: Array, sizes: Array) -> Array:
        """Give each star an escaper: of a few near it in phase, the nearest in relative size of ΔE."""
        own = np.rint(-phases / TWO_PI)
        is_known = (own >= 0) & (own < self.own_passages)
        passages = np.where(is_known, own, rng.integers(0, KEPT_PASSAGES, len(phases)))
        nearest = np.searchsorted(self.phase, phases + TWO_PI * (own - passages))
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
    clusters = np.asfortranarray(clusters)
    stars = clusters + offsets
    climb = potential_difference(field, clusters[:, :3], offsets[:, :3], -ages)
    wanted = dot(clusters[:, 3:], clusters[:, 3:]) + 2 * (energies - climb)
    # At the apocentre of a plunging orbit there may be no speed to take away.
    stars[:, 3:] *= np.sqrt(np.maximum(wanted, 0) / dot(stars[:, 3:], stars[:, 3:]))[:, None]
    return stars


def release_and_follow(
    integrator: Integrator, field: ForceField, path: PastPath, ages: Array, energies: Array, shapes: Array, step: float
) -> Array:
    """Release stars from the cluster's past orbit, and return their points today. They do not feel the cluster.

    `field` is the integrator's own, or the static mean of a potential that is left to galpy.
    """
    starts = release(field, path.at(integrator, ages, step), ages, energies, shapes)
    return integrator.advance(starts, -ages, 0.0, step)
