"""How a cluster's stars left it, in terms that carry over to any other passage of its orbit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array, dot
from streamdask.dynamics.integrator import ForceField

_GAUSS_PLACES, _GAUSS_WEIGHTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


@dataclass(frozen=True)
class Escapers:
    """One entry for each star that left a live cluster, in order of phase.

    A star is described at its release: the moment at which, flown back without the cluster, it has no lead on it.
    """

    phase: Array  # radial, from 0 at a pericentre to 2π at the next
    age: Array  # of the release, in Myr before today
    energy: Array  # ΔE in kpc²/Myr², negative in the leading arm
    offsets: Array  # (n, 6) in `LocalFrame`, in units of the Jacobi radius there, and of that times the tide's rate
    relative_energy: Array  # |ΔE| over the Jacobi radius times the Galaxy's pull
    cluster_points: Array  # (n, 6), Galactocentric, at the release
    points: Array

    @property
    def arm(self) -> Array:
        """Return 1 for the leading arm and −1 for the trailing one."""
        return -np.sign(self.energy)


def potential_difference(field: ForceField, start: Array, offsets: Array, times: Array | float = 0.0) -> Array:
    """Return Φ(start + offsets) − Φ(start), as the work along a short straight line."""
    work = np.zeros(len(start))
    for place, weight in zip(_GAUSS_PLACES, _GAUSS_WEIGHTS, strict=True):
        work -= weight * dot(field.accelerations(start + place * offsets, times), offsets)
    return work


def energy_difference(field: ForceField, clusters: Array, stars: Array) -> Array:
    """Return each star's energy less its cluster's, for points (n, 6) that lie close together."""
    kinetic = np.sum(stars[:, 3:] ** 2 - clusters[:, 3:] ** 2, axis=1) / 2
    return kinetic + potential_difference(field, clusters[:, :3], stars[:, :3] - clusters[:, :3])
