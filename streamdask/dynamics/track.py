"""The track: the stretch of the cluster's orbit from which a star's Δθ̄1 and distance are read (paper §4.2)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamdask.arrays import Array
from streamdask.dynamics.frames import Observer, direction
from streamdask.dynamics.potential import Galaxy
from streamdask.kernels import inlined, kernel, look_up

# Grids store their track, so the number of nodes belongs to the stores' format.
_GROUP, _GROUPS = 16, 32
NODES = _GROUP * _GROUPS
_INDEX_BITS, _RANK_SCALE = 10, 2.0**50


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
    def _groups(self) -> tuple[Array, Array, Array]:
        """Runs of nodes, with the centre and radius of a ball around each, by which the search skips most of them."""
        members = self.directions.reshape(_GROUPS, _GROUP, 3)
        centres = members.mean(axis=1)
        radii = np.linalg.norm(members - centres[:, None], axis=-1).max(axis=1)
        return members.transpose(0, 2, 1).copy(), centres.T.copy(), radii


def orbit_through(galaxy: Galaxy, points: Array, times: Array) -> Array:
    """Orbits (point, time, 6) at evenly spaced times, which may lie on both sides of today."""
    start = galaxy.integrate(points, np.linspace(0, times[0], 64))[:, -1] if times[0] else points
    return galaxy.integrate(start, times)


def trace_track(
    galaxy: Galaxy, point: Array, observer: Observer, time_range: tuple[float, float], speed: float, offset: float
) -> SkyTrack:
    """`speed` is (RΩ)₁, the rate at which Δθ̄1 grows along the orbit."""
    times = np.linspace(*time_range, NODES)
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
def _ranked(value: float, index: int) -> int:
    """A value from −2 to 2 with an index in its low bits, so that a vectorised integer maximum finds both."""
    return (int(value * _RANK_SCALE) << _INDEX_BITS) + index


@inlined
def _search_group(members: Array, group: int, x: float, y: float, z: float, best: int) -> int:
    for member in range(_GROUP):
        closeness = members[group, 0, member] * x + members[group, 1, member] * y + members[group, 2, member] * z
        best = max(best, _ranked(closeness, group * _GROUP + member))
    return best


@kernel
def _nearest(directions: Array, nodes: Array, members: Array, centres: Array, radii: Array) -> tuple[Array, Array]:
    """Each star's fractional node, and half its signed chord from there."""
    places, half_chords = np.full(len(directions), np.nan), np.full(len(directions), np.nan)
    gaps, index_mask, worst = np.empty(_GROUPS), (1 << _INDEX_BITS) - 1, _ranked(-2.0, 0)
    for star in range(len(directions)):
        x, y, z = directions[star, 0], directions[star, 1], directions[star, 2]
        if np.isnan(x):
            continue
        likeliest = worst
        for group in range(_GROUPS):
            chord = np.sqrt((centres[0, group] - x) ** 2 + (centres[1, group] - y) ** 2 + (centres[2, group] - z) ** 2)
            gaps[group] = chord - radii[group]
            likeliest = max(likeliest, _ranked(-chord, group))
        first = likeliest & index_mask
        best = _search_group(members, first, x, y, z, worst)
        reach, others = np.sqrt(max(2 - 2 * (best >> _INDEX_BITS) / _RANK_SCALE, 0.0)), 0
        gaps[first] = np.inf
        for group in range(_GROUPS):
            others += gaps[group] < reach
        if others:
            for group in range(_GROUPS):
                if gaps[group] < reach:
                    best = _search_group(members, group, x, y, z, best)
        found = best & index_mask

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
        places[star] = start + share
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
