"""The sky that a member list's search covered."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamdask._utils.arrays import Array
from streamdask.dynamics.frames import direction, longitude_latitude, separation_deg
from streamdask.errors import Notice, StreamdaskError

_MOC_NSIDE = 2**29
# Any point serves as the start of the arcs that count crossings, if it lies on no edge. No user would type this one.
_ANCHOR = np.array([np.sqrt(1 / np.pi), -np.sqrt(1 / np.e), np.sqrt(1 - 1 / np.pi - 1 / np.e)])
_PROBES = 4000
_ROUNDING_DEG = 1e-9
_LARGEST_BULGE_DEG = 1.0  # about the width of a stream


class SearchArea(ABC):
    """A part of the sky."""

    def covers(self, ra_deg: ArrayLike, dec_deg: ArrayLike) -> Array:
        """Return whether each ICRS position was searched, in the shape of the positions. NaN was not."""
        directions = direction(np.asarray(ra_deg), np.asarray(dec_deg))
        known = np.isfinite(directions).all(axis=-1)
        covered = np.zeros(known.shape, bool)
        covered[known] = self._holds(directions[known])
        return covered

    @abstractmethod
    def _holds(self, directions: Array) -> Array: ...


@dataclass(frozen=True)
class CircleArea(SearchArea):
    """The sky within a radius of an ICRS unit vector."""

    centre: Array
    radius_deg: float

    def _holds(self, directions: Array) -> Array:
        return separation_deg(directions, self.centre) <= self.radius_deg


@dataclass(frozen=True)
class BoxArea(SearchArea):
    """The sky within ranges of ICRS right ascension and declination. The first may cross zero."""

    ra_deg: tuple[float, float]
    dec_deg: tuple[float, float]

    def _holds(self, directions: Array) -> Array:
        ra, dec = longitude_latitude(directions)
        (west, east), (south, north) = self.ra_deg, self.dec_deg
        width = east - west if east > west else east - west + 360
        in_ra = (ra - west + _ROUNDING_DEG) % 360 <= width + 2 * _ROUNDING_DEG
        return in_ra & (dec >= south - _ROUNDING_DEG) & (dec <= north + _ROUNDING_DEG)


@dataclass(frozen=True)
class PolygonArea(SearchArea):
    """The smaller side of a ring of great-circle arcs. It may be concave, hold a pole, and be longer than 180°."""

    vertices: Array
    holds_anchor: bool

    @classmethod
    def through(cls, vertices_deg: ArrayLike) -> PolygonArea:
        """Join ICRS vertices (ra, dec) in order. The first may be repeated at the end."""
        vertices = direction(*np.transpose(np.asarray(vertices_deg, float)))
        vertices = vertices[separation_deg(vertices, np.roll(vertices, 1, axis=0)) > 1e-9]
        if len(vertices) < 3 or np.linalg.matrix_rank(vertices, tol=1e-9) < 3:
            raise StreamdaskError("The vertices of search.polygon_deg lie on one great circle. Give an area's corners.")
        ends = np.roll(vertices, -1, axis=0)
        if separation_deg(vertices, ends).max() > 179:
            raise StreamdaskError("Two neighbouring vertices of search.polygon_deg are opposite. Add one between them.")
        for edge in range(2, len(vertices)):
            apart = slice(int(edge == len(vertices) - 1), edge - 1)
            if _arcs_cross(vertices[edge], ends[edge], vertices[apart], ends[apart]).any():
                raise StreamdaskError(
                    "The edges of search.polygon_deg cross. List the vertices in order round the area."
                )
        steps = np.arange(_PROBES) + 0.5
        even_sky = direction(steps * 180 * (3 - np.sqrt(5)), np.degrees(np.arcsin(2 * steps / _PROBES - 1)))
        return cls(vertices, bool(_across_the_outline(vertices, even_sky).mean() > 0.5))

    def bulge_warnings(self) -> list[Notice]:
        """Warn of edges that reach past their ends' declinations, since they may be meant as parallels."""
        steps = np.linspace(0, 1, 1001)[:, None, None]
        chords = (1 - steps) * self.vertices + steps * np.roll(self.vertices, -1, axis=0)
        dec = np.degrees(np.arcsin(chords[..., 2] / np.linalg.norm(chords, axis=-1)))
        excess = np.maximum(dec - dec[[0, -1]].max(axis=0), dec[[0, -1]].min(axis=0) - dec)
        bulges = [
            f"the one from δ = {dec[0, edge]:.1f}° to {dec[-1, edge]:.1f}° reaches δ = {dec[step, edge]:.1f}°"
            for edge, step in enumerate(excess.argmax(axis=0))
            if excess[step, edge] > _LARGEST_BULGE_DEG
        ]
        text = (
            f"The edges of search.polygon_deg are great circles, so {', and '.join(bulges[:3])}. If the search ended "
            "at a declination, give search.ra_deg and search.dec_deg instead, or add vertices."
        )
        return [Notice("bulging_search_edge", text)] if bulges else []

    def _holds(self, directions: Array) -> Array:
        return _across_the_outline(self.vertices, directions) != self.holds_anchor


@dataclass(frozen=True)
class MocArea(SearchArea):
    """A multi-order coverage map, as ascending ranges [start, stop) of nested ICRS HEALPix cells of order 29."""

    ranges: Array

    def _holds(self, directions: Array) -> Array:
        from astropy_healpix.core import xyz_to_healpix

        cells = xyz_to_healpix(*directions.T, _MOC_NSIDE, order="nested")
        return np.searchsorted(self.ranges.ravel(), cells, side="right") % 2 == 1


def _across_the_outline(vertices: Array, directions: Array) -> Array:
    """Whether the arc from the anchor to each direction crosses an odd number of edges."""
    odd = np.zeros(len(directions), bool)
    for start, end in zip(vertices, np.roll(vertices, -1, axis=0), strict=True):
        side = np.sign(np.cross(start, end) @ _ANCHOR)
        # The points behind an edge, as seen from the anchor, fill a spherical triangle.
        planes = side * np.cross([end, _ANCHOR, end], [start, start, _ANCHOR])
        odd ^= (directions @ planes.T > 0).all(axis=1)
    return odd


def _arcs_cross(start: Array, end: Array, starts: Array, ends: Array) -> Array:
    """Whether one arc crosses each of some others. Arcs that only touch do not."""
    pole, poles = np.cross(start, end), np.cross(starts, ends)
    turns = np.array([-starts @ pole, ends @ pole, -poles @ end, poles @ start])
    return np.asarray((turns > 1e-14).all(axis=0) | (turns < -1e-14).all(axis=0))
