"""The track: the stretch of the cluster's orbit from which a star's Δθ̄1 and distance are read (paper §4.2)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array, dot
from streamdask._utils.kernels import look_up
from streamdask._utils.memo import memoised
from streamdask.dynamics.frames import Observer, direction
from streamdask.dynamics.integrator import FINEST_STEP
from streamdask.dynamics.nearest import SkyLine
from streamdask.dynamics.potential import Integrator

# Grids store their track, so the number of nodes belongs to the stores' format.
NODES = 512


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
        places, offsets = self._line.nearest(directions)
        angles = self.angles[0] + places * (self.angles[1] - self.angles[0])
        return angles, look_up(self.sky[2], places), offsets

    def directions_at(self, angles: Array) -> Array:
        """Return the track's unit vectors at some Δθ̄1."""
        between = np.transpose([np.interp(angles, self.angles, each) for each in self.directions.T])
        return between / np.linalg.norm(between, axis=-1, keepdims=True)

    def aside(self, directions: Array, angles: Array, shifts_deg: Array) -> Array:
        """Move unit vectors that lie beside some Δθ̄1 a short way to the left of the track."""
        places = (angles - self.angles[0]) / (self.angles[1] - self.angles[0])
        left = np.stack([look_up(each, places) for each in self._lefts.T], axis=-1)
        moved = directions + np.tan(np.radians(shifts_deg))[..., None] * left
        return moved / np.sqrt(dot(moved, moved))[..., None]

    @cached_property
    def _lefts(self) -> Array:
        lefts = np.cross(self.directions, np.gradient(self.directions, axis=0))
        return lefts / np.linalg.norm(lefts, axis=1, keepdims=True)

    @cached_property
    def _line(self) -> SkyLine:
        return _line_through(self.directions)


@memoised
def _line_through(nodes: Array) -> SkyLine:
    """Equal tracks share a line, and so the cells of the sky that it has worked out."""
    return SkyLine(nodes)


def orbit_through(integrator: Integrator, points: Array, times: Array) -> Array:
    """Return the orbits (point, time, 6) through today's points, at times that may lie on both sides of today."""
    return integrator.trace(integrator.advance(np.atleast_2d(points), 0.0, times[0], FINEST_STEP), times)


def trace_track(
    integrator: Integrator,
    point: Array,
    observer: Observer,
    time_range: tuple[float, float],
    speed: float,
    offset: float,
) -> SkyTrack:
    """`speed` is (RΩ)₁, the rate at which Δθ̄1 grows along the orbit."""
    times = np.linspace(*time_range, NODES)
    return SkyTrack(times, speed * times + offset, observer.to_sky(orbit_through(integrator, point, times)[0]))


def fit_sky_frame(directions: Array, origin: Array) -> Array:
    """The rotation from ICRS whose equator follows some points, with φ1 growing along them from `origin`.

    This is App. A's second loss function, under which the stream lies at φ2 ≈ 0.
    """
    pole = np.linalg.eigh(directions.T @ directions)[1][:, 0]
    pole *= np.sign(np.sum(np.cross(directions[:-1], directions[1:]) @ pole))
    first = origin - (origin @ pole) * pole
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(pole, first), pole])
