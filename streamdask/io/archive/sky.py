"""Which source_ids to ask for: the HEALPix pixels that touch the box and the wanted sky."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from streamdask.config.cuts import Query
from streamdask.dynamics.frames import direction
from streamdask.io.archive.pixels import IdRange, ids_per_pixel, pixel_circles, ra_reach_deg
from streamdask.selection.quality import sine_above_disc

Degrees = NDArray[np.float64]
Wanted = Callable[[Degrees, Degrees, float], NDArray[np.bool_]]

PIXEL_LEVEL = 7
IDS_PER_DEG2 = 12 * 2**59 / (4 * np.pi * np.degrees(1) ** 2)


def sky_ranges(query: Query, wanted: Wanted | None = None) -> list[IdRange]:
    """Ordered ranges that hold the id of every star in the query's box, or in the wanted part of it."""
    pixels = np.arange(12 * 4**PIXEL_LEVEL)
    ra, dec, radius = pixel_circles(pixels, PIXEL_LEVEL)
    pixels = pixels[touches_box(query, ra, dec, radius)]
    if wanted is not None and len(pixels):
        pixels = pixels[np.asarray(wanted(ra[pixels], dec[pixels], radius), dtype=bool)]
    runs = np.split(pixels, np.flatnonzero(np.diff(pixels) > 1) + 1)
    step = ids_per_pixel(PIXEL_LEVEL)
    return [(int(run[0]) * step, (int(run[-1]) + 1) * step) for run in runs if len(run)]


def touches_box(query: Query, ra: Degrees, dec: Degrees, radius_deg: float) -> NDArray[np.bool_]:
    """Whether circles may reach the sky that the cuts on ra, dec and b leave."""
    (ra_from, ra_to), (dec_from, dec_to) = query.ra_deg, query.dec_deg
    width = ra_to - ra_from + (360 if ra_from > ra_to else 0)
    ra_reach = ra_reach_deg(dec, radius_deg)
    return (
        ((ra - ra_from + ra_reach) % 360 <= width + 2 * ra_reach)
        & (dec >= dec_from - radius_deg)
        & (dec <= dec_to + radius_deg)
        & (np.degrees(np.arcsin(sine_above_disc(query, direction(ra, dec)))) > query.min_latitude_deg - radius_deg)
    )


def area_deg2(id_ranges: Sequence[IdRange]) -> float:
    return sum(stop - start for start, stop in id_ranges) / IDS_PER_DEG2


def subtract(id_ranges: Sequence[IdRange], taken: Sequence[IdRange]) -> list[IdRange]:
    """The parts of ordered ranges that other ordered ranges leave."""
    left, first = [], 0
    for start, stop in id_ranges:
        while first < len(taken) and taken[first][1] <= start:
            first += 1
        index = first
        while index < len(taken) and taken[index][0] < stop:
            if start < taken[index][0]:
                left.append((start, taken[index][0]))
            start = max(start, taken[index][1])
            index += 1
        if start < stop:
            left.append((start, stop))
    return left
