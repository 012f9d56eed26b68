"""A region of sky as a condition in ADQL: ranges of source_id, or boxes of ra and dec if the ids do not encode the sky.

Either way a download divides the sky by *keys*. A star's key is its id, or else the first id that DR3 would give a star
at its position. Boxes hold more than their region, so their rows are trimmed by key.
"""

import operator
from collections.abc import Sequence

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.dynamics.frames import direction, separation_deg
from streamdask.errors import StreamdaskError
from streamdask.io.archive.pixels import ID_LEVEL, IdRange, ids_per_pixel, pixel_circles, pixels_of, ra_reach_deg

# Services parse long queries slowly.
_MOST_BOXES = 24
# A box is drawn about pixels that are this many levels finer than the one that it stands for.
_FINER_LEVELS = 3
# A few stars may have moved far since they got their ids.
_MOST_STRAYS = 1e-3


def ids_encode_sky(source_ids: Array, ra: Array, dec: Array) -> bool:
    """Whether stars lie in the HEALPix pixels that their ids name, as in DR3."""
    pixels = source_ids // ids_per_pixel(ID_LEVEL)
    if ((pixels < 0) | (pixels >= 12 * 4**ID_LEVEL)).any():
        return False
    *centres, radius = pixel_circles(pixels, ID_LEVEL)
    return bool(np.sum(separation_deg(direction(*centres), direction(ra, dec)) > radius) <= _MOST_STRAYS * len(pixels))


def keys_at(ra: Array, dec: Array) -> Array:
    """The keys of stars whose ids do not encode the sky."""
    from astropy import units
    from astropy_healpix import lonlat_to_healpix

    return lonlat_to_healpix(ra * units.deg, dec * units.deg, 2**ID_LEVEL, order="nested") * ids_per_pixel(ID_LEVEL)


def within(id_ranges: Sequence[IdRange], by_position: bool, most_boxes: int = _MOST_BOXES) -> str:
    """A condition that every star with a key in some ranges meets."""
    if not id_ranges:
        raise StreamdaskError("The tile is empty. Give one range of source_ids or more.")
    if by_position:
        choices = [_box(*circles) for circles in _groups(id_ranges, most_boxes)]
    else:
        choices = [f"source_id BETWEEN {exact_id(start)} AND {exact_id(stop) - 1}" for start, stop in id_ranges]
    return choices[0] if len(choices) == 1 else "(" + "\n    OR ".join(choices) + ")"


def exact_id(source_id: int) -> int:
    try:
        return operator.index(source_id)
    except TypeError:
        raise StreamdaskError(f"The source_id {source_id!r} is not an integer. Keep ids as 64-bit integers.") from None


def _groups(id_ranges: Sequence[IdRange], most: int) -> list[tuple[Array, Array, float]]:
    """Circles that cover the ranges, grouped by the smallest pixels of which the ranges touch no more than `most`."""
    level = 0
    while level < ID_LEVEL and len(pixels_of(id_ranges, level + 1)) <= most:
        level += 1
    finer = min(level + _FINER_LEVELS, ID_LEVEL)
    pixels = pixels_of(id_ranges, finer)
    ra, dec, radius = pixel_circles(pixels, finer, margin_deg=0.0)
    parents = pixels // 4 ** (finer - level)
    return [(ra[parents == each], dec[parents == each], radius) for each in np.unique(parents)]


def _box(ra: Array, dec: Array, radius_deg: float) -> str:
    """The box that holds some circles. It goes round the way that leaves out the widest gap in ra."""
    radius_deg += 1e-4  # for the rounding of its edges
    in_dec = f"dec BETWEEN {max(dec.min() - radius_deg, -90):.4f} AND {min(dec.max() + radius_deg, 90):.4f}"
    ordered, reach = np.sort(ra), ra_reach_deg(dec, radius_deg).max()
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps.max() <= 2 * reach + 1e-3:
        return in_dec
    east = (ordered[gaps.argmax()] + reach) % 360
    west = (east + gaps.max() - 2 * reach) % 360
    in_ra = f"ra BETWEEN {west:.4f} AND {east:.4f}" if west < east else f"(ra >= {west:.4f} OR ra <= {east:.4f})"
    return f"{in_dec} AND {in_ra}"
