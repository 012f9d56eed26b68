"""The other globular clusters near a stream, whose own stars would pass for its members."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.units import GRAVITY
from streamdask.dynamics.frames import direction, separation_deg
from streamdask.measurement.cluster_orbit import OrbitingCluster


class Neighbour(NamedTuple):
    """A cluster's circle on the sky, in ICRS degrees."""

    name: str
    ra: float
    dec: float
    radius: float

    def separations(self, directions: Array) -> Array:
        return separation_deg(directions, direction(np.array(self.ra), np.array(self.dec)))

    @property
    def region(self) -> dict[str, Any]:
        """The circle as an entry of `window.excluded`."""
        return {"centre_deg": [round(self.ra % 360, 4), round(self.dec, 4)], "radius_deg": round(self.radius, 3)}


def jacobi_radius_deg(orbiting: OrbitingCluster, cluster: Mapping[str, Any]) -> float:
    """Any cluster's Jacobi radius today as seen from the Sun, for a flat rotation curve in this Galaxy."""
    place = [cluster[key] for key in ("ra_deg", "dec_deg", "distance_kpc")]
    radius = float(np.linalg.norm(orbiting.observer.from_sky(np.array([*place, 0, 0, 0]))[:3]))
    angular_speed = orbiting.galaxy.circular_speed(radius) / radius
    jacobi = (GRAVITY * cluster["mass_msun"] / (2 * angular_speed**2)) ** (1 / 3)
    return math.degrees(jacobi / cluster["distance_kpc"])


def neighbours_of(orbiting: OrbitingCluster, others: Sequence[tuple[str, Mapping[str, float]]]) -> list[Neighbour]:
    """Give each of some named clusters a circle of one Jacobi radius."""
    return [
        Neighbour(name, values["ra_deg"], values["dec_deg"], jacobi_radius_deg(orbiting, values))
        for name, values in others
    ]
