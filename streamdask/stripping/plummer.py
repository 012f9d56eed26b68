"""A cluster as a Plummer sphere: its stars in equilibrium, their motion in it, and the kicks of relaxation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import kernel
from streamdask._utils.units import GRAVITY
from streamdask.config.galaxy import Cluster
from streamdask.dynamics.integrator import AX, BLOCK_SIZE, LANES, VX, VY, VZ, ForceField, X, Y, Z, accelerate
from streamdask.errors import Notice

# The median in the catalogue of Baumgardt et al.
DEFAULT_HALF_MASS_RADIUS_PC = 4.8
_MEAN_STAR_MSUN = 0.5
_SCALE_PER_HALF_MASS_RADIUS = math.sqrt(2 ** (2 / 3) - 1)


@dataclass(frozen=True)
class Plummer:
    """In M☉, kpc and Myr. Stars are the columns of an array (6, n) of offsets from the centre."""

    mass: float
    half_mass_radius: float
    relaxation_time: float

    @classmethod
    def of(cls, cluster: Cluster) -> Plummer:
        """Take what the stream file lacks from the defaults that `structure_notices` states."""
        radius = 1e-3 * (cluster.half_mass_radius_pc or DEFAULT_HALF_MASS_RADIUS_PC)
        return cls(cluster.mass_msun, radius, cluster.relaxation_time_myr or spitzer_time(cluster.mass_msun, radius))

    @property
    def scale(self) -> float:
        return _SCALE_PER_HALF_MASS_RADIUS * self.half_mass_radius

    @property
    def crossing_time(self) -> float:
        return math.sqrt(self.scale**3 / (GRAVITY * self.mass))

    def draw_outer(self, rng: np.random.Generator, count: int, reach: tuple[float, float], share: float) -> Array:
        """Draw the least bound `share` of the cluster, among stars whose energy lets them reach between two radii."""
        # In units of the scale and of G·M, where the distribution function is the binding energy to the power 7/2.
        bindings = 1 / np.hypot(1, np.geomspace(1e3, 0.03, 600))
        places = (np.arange(64) + 0.5) / 64

        def shells(binding: Array) -> tuple[Array, Array]:
            farthest = np.sqrt(binding**-2 - 1)[:, None]
            return farthest, farthest**3 * places**2 * np.sqrt(1 / np.hypot(1, farthest * places) - binding[:, None])

        below = np.cumsum(bindings**3.5 * shells(bindings)[1].sum(axis=1) * np.gradient(bindings))
        last, first = np.interp(1 / np.hypot(1, np.array(reach) / self.scale), bindings, below) / below[-1]
        last = min(last, first + share)
        binding = np.interp(rng.uniform(first, last, count), below / below[-1], bindings)
        farthest, weights = shells(binding)
        cumulative = np.cumsum(weights, axis=1)
        shell = np.sum(cumulative < rng.random((count, 1)) * cumulative[:, -1:], axis=1)
        radii = farthest[:, 0] * (shell + rng.random(count)) / len(places)
        speeds = np.sqrt(2 * np.maximum(1 / np.hypot(1, radii) - binding, 0))
        directions = rng.standard_normal((2, 3, count))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return self.scale * np.concatenate([radii * directions[0], speeds * directions[1] / self.crossing_time])

    def relax(self, rng: np.random.Generator, stars: Array, interval: float) -> None:
        """Kick each star with a variance of σ₀²·(ρ/ρ₀)·interval / t_rh in each direction."""
        _kick(
            rng,
            stars,
            self.scale**-2,
            math.sqrt(GRAVITY * self.mass / (6 * self.scale) * interval / self.relaxation_time),
        )

    def move(self, field: ForceField, stars: Array, centres: Array, step: float, steps: Array) -> None:
        """Follow stars while the centre passes through some places, given as rows of position and acceleration.

        The Galaxy's tide acts at each place. Between two places lie so many `steps` under the cluster's gravity.
        """
        spans, shape = step * np.convolve(steps, [0.5, 0.5]), (GRAVITY * self.mass, self.scale**2, step)
        centres, spans, numbers = (np.array(each, np.float32) for each in (centres, spans, shape))
        _leapfrog(field.arrays(np.float32), stars, centres, spans, np.append(steps, 0), numbers)


def structure_notices(cluster: Cluster) -> list[Notice]:
    """Say which defaults stand in for the cluster's radius and relaxation time."""
    notices = []
    if cluster.half_mass_radius_pc is None:
        text = f"The cluster has no half-mass radius, so it gets a typical {DEFAULT_HALF_MASS_RADIUS_PC} pc."
        notices.append(Notice("default_radius", f"{text} Set cluster.half_mass_radius_pc."))
    if cluster.relaxation_time_myr is None:
        time = Plummer.of(cluster).relaxation_time
        text = f"The cluster has no relaxation time, so it gets {time:.0f} Myr, from its mass and radius."
        notices.append(Notice("default_relaxation", f"{text} Set cluster.relaxation_time_myr."))
    return notices


def spitzer_time(mass: float, half_mass_radius: float) -> float:
    """Spitzer 1987, eq. 2-63, with the Coulomb logarithm of Giersz & Heggie 1994."""
    stars = mass / _MEAN_STAR_MSUN
    return 0.138 * stars / max(math.log(0.11 * stars), 1.0) * math.sqrt(half_mass_radius**3 / (GRAVITY * mass))


@kernel
def _leapfrog(forces: tuple[Any, ...], stars: Array, centres: Array, spans: Array, steps: Array, shape: Array) -> None:
    """Single precision serves, since its rounding is far below the kicks of relaxation."""
    mass, softening, step, half = shape[0], shape[1], shape[2], np.float32(0.5) * shape[2]
    # Rows at a fixed distance in one flat block let the compiler vectorise across stars.
    block, probes = np.zeros(6 * LANES, np.float32), np.zeros(BLOCK_SIZE, np.float32)
    for first in range(0, stars.shape[1], LANES):
        count = min(LANES, stars.shape[1] - first)
        for axis in range(6):
            block[axis * LANES : axis * LANES + count] = stars[axis, first : first + count]
        for moment in range(len(centres)):
            for axis in range(3):
                centre = centres[moment, axis]
                for star in range(LANES):
                    probes[axis * LANES + star] = centre + block[axis * LANES + star]
            accelerate(forces, probes, LANES, 0.0)
            for axis in range(3):
                span, common = spans[moment], centres[moment, 3 + axis]
                for star in range(LANES):
                    block[VX + axis * LANES + star] += span * (probes[AX + axis * LANES + star] - common)
            for _ in range(steps[moment]):
                for star in range(LANES):
                    vx, vy, vz = block[VX + star], block[VY + star], block[VZ + star]
                    x, y = block[X + star] + half * vx, block[Y + star] + half * vy
                    z = block[Z + star] + half * vz
                    squared = x * x + y * y + z * z + softening
                    pull = step * mass / (squared * np.sqrt(squared))
                    vx, vy, vz = vx - pull * x, vy - pull * y, vz - pull * z
                    block[VX + star], block[VY + star], block[VZ + star] = vx, vy, vz
                    block[X + star], block[Y + star] = x + half * vx, y + half * vy
                    block[Z + star] = z + half * vz
        for axis in range(6):
            stars[axis, first : first + count] = block[axis * LANES : axis * LANES + count]


@kernel
def _kick(rng: np.random.Generator, stars: Array, per_area: float, central: float) -> None:
    for star in range(stars.shape[1]):
        softened = 1 + per_area * (stars[0, star] ** 2 + stars[1, star] ** 2 + stars[2, star] ** 2)
        size = central / (softened * np.sqrt(np.sqrt(softened)))
        for axis in range(3, 6):
            stars[axis, star] += size * rng.standard_normal()
