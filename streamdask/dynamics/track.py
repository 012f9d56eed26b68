"""The track: the stretch of the cluster's orbit from which a star's Δθ̄1 and distance are read (paper §4.2)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamdask.arrays import Array
from streamdask.dynamics.frames import Observer, direction
from streamdask.dynamics.potential import Galaxy
from streamdask.kernels import inlined, kernel, look_up

_GROUP = 24
_GROUPS = 24
_NODES = _GROUP * _GROUPS + 1


@dataclass(frozen=True)
class SkyTrack:
    """Nodes at even steps of time, joined by great circles."""

    times: Array
    angles: Array  # Δθ̄1, with the stream file's offset
    sky: Array  # (6, node)

    @cached_property
    def directions(self) -> Array:
        return direction(self.sky[0], self.sky[1])

    def locate(self, directions: Array) -> tuple[Array, Array, Array]:
        """Δθ̄1 and distance at the nearest point of the track, and the offset from it in degrees.

        The offset is positive to the left of the cluster's motion, as φ2 is. Past an end, the end is nearest.
        """
        places, half_chords = _nearest(np.ascontiguousarray(directions), self.directions, *self._groups)
        angles = self.angles[0] + places * (self.angles[1] - self.angles[0])
        return angles, look_up(self.sky[2], places), np.arcsin(half_chords) * (360 / np.pi)

    @cached_property
    def _groups(self) -> tuple[Array, Array]:
        """Balls around runs of nodes, by which the search skips most of the track."""
        members = self.directions[_GROUP * np.arange(_GROUPS)[:, None] + np.arange(_GROUP + 1)]
        centres = members[:, _GROUP // 2]
        return centres.T.copy(), np.linalg.norm(members - centres[:, None], axis=-1).max(axis=1)


def orbit_through(galaxy: Galaxy, points: Array, times: Array) -> Array:
    """Orbits (point, time, 6) at evenly spaced times, which may lie on both sides of today."""
    start = galaxy.integrate(points, np.linspace(0, times[0], 64))[:, -1] if times[0] else points
    return galaxy.integrate(start, times)


def trace_track(
    galaxy: Galaxy, point: Array, observer: Observer, time_range: tuple[float, float], speed: float, offset: float
) -> SkyTrack:
    """`speed` is (RΩ)₁, the rate at which Δθ̄1 grows along the orbit."""
    times = np.linspace(*time_range, _NODES)
    return SkyTrack(times, speed * times + offset, observer.to_sky(orbit_through(galaxy, point, times)[0]))


def fit_sky_frame(directions: Array, origin: Array) -> Array:
    """The rotation from ICRS whose equator follows some points, with φ1 growing along them from `origin`.

    This is App. A's second loss function, under which the stream lies at φ2 ≈ 0.
    """
    pole = np.linalg.eigh(directions.T @ directions)[1][:, 0]
    pole *= np.sign(np.sum(np.cross(directions[:-1], directions[1:]) @ pole))
    first = origin - (origin @ pole) * pole
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(pole, first), pole])


@inlined
def _search_group(nodes: Array, group: int, x: float, y: float, z: float, best: float, found: int) -> tuple[float, int]:
    for node in range(group * _GROUP, (group + 1) * _GROUP + 1):
        closeness = nodes[node, 0] * x + nodes[node, 1] * y + nodes[node, 2] * z
        found = node if closeness > best else found
        best = max(best, closeness)
    return best, found


@kernel
def _nearest(directions: Array, nodes: Array, centres: Array, radii: Array) -> tuple[Array, Array]:
    """Each star's fractional node, and half its signed chord from there."""
    places, half_chords = np.empty(len(directions)), np.empty(len(directions))
    gaps = np.empty(_GROUPS)
    for star in range(len(directions)):
        x, y, z = directions[star, 0], directions[star, 1], directions[star, 2]
        for group in range(_GROUPS):
            chord = np.sqrt((centres[0, group] - x) ** 2 + (centres[1, group] - y) ** 2 + (centres[2, group] - z) ** 2)
            gaps[group] = chord - radii[group]
        first, least = 0, np.inf
        for group in range(_GROUPS):
            first = group if gaps[group] < least else first
            least = min(least, gaps[group])
        best, found = _search_group(nodes, first, x, y, z, -2.0, 0)
        reach = np.sqrt(max(2 - 2 * best, 0.0))
        for group in range(_GROUPS):
            if gaps[group] < reach and group != first:
                best, found = _search_group(nodes, group, x, y, z, best, found)

        # The star's foot lies where its lead along the track's tangent changes sign.
        start = min(found, len(nodes) - 2)
        lead = _lead(nodes, start, x, y, z)
        if lead < 0 and start > 0:
            start -= 1
            lead, next_lead = _lead(nodes, start, x, y, z), lead
        else:
            next_lead = _lead(nodes, start + 1, x, y, z)
        share = min(max(lead / (lead - next_lead), 0.0), 1.0) if lead > next_lead else float(found - start)
        ax, ay, az = nodes[start, 0], nodes[start, 1], nodes[start, 2]
        dx, dy, dz = nodes[start + 1, 0] - ax, nodes[start + 1, 1] - ay, nodes[start + 1, 2] - az
        side = x * (ay * dz - az * dy) + y * (az * dx - ax * dz) + z * (ax * dy - ay * dx)
        chord = np.sqrt((ax + share * dx - x) ** 2 + (ay + share * dy - y) ** 2 + (az + share * dz - z) ** 2)
        places[star] = start + share if x == x else np.nan
        half_chords[star] = np.copysign(min(chord / 2, 1.0), side)
    return places, half_chords


@inlined
def _lead(nodes: Array, node: int, x: float, y: float, z: float) -> float:
    """How fast the star comes closer as one moves along the track at a node."""
    before, after = max(node - 1, 0), min(node + 1, len(nodes) - 1)
    dx, dy, dz = (
        nodes[after, 0] - nodes[before, 0],
        nodes[after, 1] - nodes[before, 1],
        nodes[after, 2] - nodes[before, 2],
    )
    return ((x - nodes[node, 0]) * dx + (y - nodes[node, 1]) * dy + (z - nodes[node, 2]) * dz) / (after - before)
