"""Dust, and Gaia's completeness, over the sky."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import inlined, kernel
from streamdask.dynamics.frames import ICRS_TO_GALACTIC, rotate, sine_of_galactic_latitude

COLOUR_EXCESS_PER_EBV = 1.429
EXTINCTION_PER_COLOUR_EXCESS = 1.98

_LOWEST_SINE = 0.02  # keeps the slab's dust finite in the plane
# Cantat-Gaudin et al. 2023, A&A 669, A55: (a, b, c) of G0, s and k, and the break in M10.
_COMPLETENESS = np.array(
    [[0.98487614, 0.64731555, 0.69290846], [-0.00393538, 0.22305294, -0.09331877], [0.00614411, 0.03681706, 0.35140565]]
)
_M10_BREAK = 20.519369625540833


@dataclass(frozen=True)
class SkyMap:
    """A HEALPix map in nested order, with NaN in its holes."""

    values: Array
    galactic: bool

    def at(self, directions: Array) -> Array:
        """The values of the pixels that hold some ICRS unit vectors."""
        return self.values.take(self.pixels(directions)).astype(float)

    def pixels(self, directions: Array) -> Array:
        return pixels_of(directions, math.isqrt(len(self.values) // 12), self.galactic)

    def has_the_pixels_of(self, other: SkyMap) -> bool:
        return (len(self.values), self.galactic) == (len(other.values), other.galactic)

    @cached_property
    def has_holes(self) -> bool:
        return bool(np.isnan(self.values).any())


@dataclass(frozen=True)
class Dust:
    """SFD's E(B−V) from a map, or else from a slab.

    A grid stores its dust and no other map, so an M10 map that has holes is kept here too, for the selection to mask.
    """

    at_pole: float
    scale: float
    map: SkyMap | None = None
    m10_with_holes: SkyMap | None = None

    @property
    def maps_with_holes(self) -> tuple[SkyMap, ...]:
        return tuple(each for each in (self.map, self.m10_with_holes) if each is not None and each.has_holes)

    def reddening(self, directions: Array) -> tuple[Array, Array]:
        """Return the extinction A_G and the colour excess E(BP−RP) towards some ICRS unit vectors."""
        if self.map is None:
            sfd = self.at_pole / np.maximum(np.abs(sine_of_galactic_latitude(directions)), _LOWEST_SINE)
        else:
            sfd = self.map.at(directions)
        return self.reddening_from(sfd)

    def reddening_from(self, sfd: Array) -> tuple[Array, Array]:
        colour_excess = COLOUR_EXCESS_PER_EBV * self.scale * sfd
        return EXTINCTION_PER_COLOUR_EXCESS * colour_excess, colour_excess


def completeness(g: Array, m10: Array | float) -> Array:
    """The chance that Gaia DR3 holds a star of a true, reddened magnitude (Cantat-Gaudin et al. 2023)."""
    below, above = np.minimum(m10, _M10_BREAK), np.maximum(m10, _M10_BREAK) - _M10_BREAK
    midpoint, width, power = (a * below + b + c * above for a, b, c in _COMPLETENESS)
    # ½(tanh x + 1) = 1 / (1 + exp(−2x)), written so that bright stars do not round to zero before the power.
    exponent = np.clip(-2 * (g - midpoint) / np.maximum(width, 1e-3), -700, 700)
    return -np.expm1(-power * np.log1p(np.exp(exponent)))


def pixels_of(directions: Array, nside: int, galactic: bool) -> Array:
    """Find the nested HEALPix pixels of ICRS unit vectors, several times faster than astropy-healpix does."""
    flat = np.ascontiguousarray(directions, dtype=float).reshape(-1, 3)
    x, y, z = _turned(ICRS_TO_GALACTIC if galactic else np.eye(3), flat)
    return _nested_pixels(np.arctan2(y, x), z, nside).reshape(np.shape(directions)[:-1])


@cache
def pixel_centres(nside: int) -> Array:
    """The ICRS unit vectors of the centres of the nested Galactic pixels."""
    from astropy_healpix.core import healpix_to_xyz

    return rotate(ICRS_TO_GALACTIC.T, np.transpose(healpix_to_xyz(np.arange(12 * nside**2), nside, order="nested")))


@kernel
def _turned(matrix: Array, vectors: Array) -> Array:
    """Like `rotate`, but with a row for each axis, on which NumPy's arctangent is fastest."""
    rows = np.empty((3, len(vectors)))
    for axis in range(3):
        a, b, c = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2]
        for star in range(len(vectors)):
            rows[axis, star] = a * vectors[star, 0] + b * vectors[star, 1] + c * vectors[star, 2]
    return rows


@inlined
def _spread_bits(value: int) -> int:
    value = (value | value << 8) & 0x00FF00FF
    value = (value | value << 4) & 0x0F0F0F0F
    value = (value | value << 2) & 0x33333333
    return (value | value << 1) & 0x55555555


@kernel
def _nested_pixels(longitudes: Array, heights: Array, nside: int) -> Array:
    """Górski et al. 2005, ApJ 622, 759, §4. A position that is not a number gets pixel 0."""
    pixels, last = np.zeros(len(heights), np.int64), nside - 1
    for star in range(len(heights)):
        quarters, z = longitudes[star] * (2 / np.pi), heights[star]
        if np.isnan(quarters + z):
            continue
        quarters = min(quarters + 4 * (quarters < 0), 4 - 1e-15)
        if abs(z) <= 2 / 3:
            rising, falling = 0.5 + quarters - 0.75 * z, 0.5 + quarters + 0.75 * z
            first, second = int(rising), int(falling)
            face = first | 4 if first == second else first & 3 if first < second else (second & 3) + 8
            x, y = int(nside * falling) & last, last - (int(nside * rising) & last)
        else:
            face, reach = int(quarters), nside * np.sqrt(3 * max(1 - abs(z), 0.0))
            x, y = min(int((quarters - face) * reach), last), min(int((1 - quarters + face) * reach), last)
            face, x, y = (face, last - y, last - x) if z > 0 else (face + 8, x, y)
        pixels[star] = face * nside * nside + (_spread_bits(x) | _spread_bits(y) << 1)
    return pixels
