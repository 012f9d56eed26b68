"""The directions and the tide at points of the cluster's orbit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array, dot
from streamdask._utils.units import GRAVITY
from streamdask.dynamics.integrator import ForceField


@dataclass(frozen=True)
class LocalFrame:
    """At each of some points of the cluster: the directions outwards, forwards and along the angular momentum."""

    axes: Array  # (direction, 3, point)
    pull: Array  # the Galaxy's, inwards
    rate: Array  # the square root of the tide ω² − d²Φ/dr², for a flat rotation curve

    @classmethod
    def at(cls, field: ForceField, points: Array, times: Array | float = 0.0) -> LocalFrame:
        positions, velocities = np.hsplit(np.asfortranarray(points), 2)  # NumPy is fastest along the long axis.
        radii = np.sqrt(dot(positions, positions))
        outward = positions / radii[:, None]
        sideways = velocities - outward * dot(outward, velocities)[:, None]
        speeds, forces = np.sqrt(dot(sideways, sideways)), field.accelerations(points[:, :3], times)
        forward, pull = sideways / np.maximum(speeds, 1e-300)[:, None], np.sqrt(dot(forces, forces))
        axes = np.array([outward.T, forward.T, np.cross(outward, forward).T])
        return cls(axes, pull, np.sqrt((speeds / radii) ** 2 + pull / radii))

    def jacobi_radius(self, mass: float) -> Array:
        return np.cbrt(GRAVITY * mass / self.rate**2)

    def to_local(self, offsets: Array) -> Array:
        """Turn Galactocentric offsets (n, 6) into this frame, with velocities divided by the tide's rate."""
        places, motions = (np.sum(self.axes * each.T, axis=1) for each in np.hsplit(offsets, 2))
        return np.vstack([places, motions / self.rate]).T

    def from_local(self, local: Array) -> Array:
        places, motions = (np.sum(self.axes * each.T[:, None], axis=0) for each in np.hsplit(local, 2))
        return np.vstack([places, motions * self.rate]).T
