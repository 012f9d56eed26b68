"""HEALPix pixels (nested, ICRS) as ranges of Gaia's source_id."""

from collections.abc import Sequence

import numpy as np

from streamdask._utils.arrays import Array

IdRange = tuple[int, int]  # From the first source_id up to, and without, the second.

# Ids encode the pixel down to this level, which is 52″ wide.
ID_LEVEL = 12
# An id keeps the pixel of the star's first position. The fastest star moves 0.003° a year.
ID_MARGIN_DEG = 0.05


def ids_per_pixel(level: int) -> int:
    return 2 ** (59 - 2 * level)


def pixel_radius_deg(level: int) -> float:
    """No point of a pixel is further from its centre than 1.07 rad / nside."""
    return float(np.degrees(1.07 / 2**level))


def pixel_circles(pixels: Array, level: int, margin_deg: float = ID_MARGIN_DEG) -> tuple[Array, Array, float]:
    """The centres and the radius, in degrees, of circles that hold every star whose id lies in these pixels."""
    from astropy_healpix import healpix_to_lonlat  # It loads astropy.coordinates, which most commands can do without.

    ra, dec = healpix_to_lonlat(pixels, 2**level, order="nested")
    return ra.deg, dec.deg, pixel_radius_deg(level) + margin_deg


def ra_reach_deg(dec: Array, radius_deg: float) -> Array:
    """How far circles reach in ra from their centres. One that holds a pole reaches all the way round."""
    ratio = np.sin(np.radians(radius_deg)) / np.cos(np.radians(dec))
    return np.where(ratio < 1, np.degrees(np.arcsin(np.minimum(ratio, 1))), 180)


def pixels_of(id_ranges: Sequence[IdRange], level: int) -> Array:
    """The pixels that some ranges touch, in order."""
    step = ids_per_pixel(level)
    runs = [np.arange(start // step, (stop - 1) // step + 1) for start, stop in id_ranges]
    return np.unique(np.concatenate([np.empty(0, np.int64), *runs]))
