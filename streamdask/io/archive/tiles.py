"""A tile is the share of a download that one job fetches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamdask.io.archive.pixels import ID_LEVEL, IdRange, ids_per_pixel
from streamdask.io.archive.sky import IDS_PER_DEG2, PIXEL_LEVEL

_FINEST_PIXEL = ids_per_pixel(ID_LEVEL)
_MAX_RANGES = 100
_IDS_PER_LOOKUP = 1000


@dataclass(frozen=True)
class Tile:
    """Ordered ranges of source_id: whole pixels, or in a look-up single stars."""

    ranges: tuple[IdRange, ...]
    is_lookup: bool = False
    count: int | None = None  # its rows, once the service has counted them

    @property
    def span(self) -> IdRange:
        return self.ranges[0][0], self.ranges[-1][1]

    @property
    def size(self) -> int:
        """The number of ids that it asks for."""
        return sum(stop - start for start, stop in self.ranges)

    @property
    def ids(self) -> list[int]:
        return [source_id for start, stop in self.ranges for source_id in range(start, stop)]

    def holds(self, source_ids: NDArray[np.int64]) -> NDArray[np.bool_]:
        edges = np.array(self.ranges, dtype=np.int64).ravel()
        return np.searchsorted(edges, source_ids, side="right") % 2 == 1

    def split(self, pieces: int) -> list[Tile]:
        """Tiles of equal size, or this one alone if it cannot be smaller."""
        unit = 1 if self.is_lookup else _FINEST_PIXEL
        size = -(-self.size // (unit * pieces)) * unit
        return [Tile(ranges, self.is_lookup) for ranges in _pack(self.ranges, size, len(self.ranges))]


def sky_tiles(id_ranges: Sequence[IdRange], area_deg2: float) -> list[Tile]:
    pixel = ids_per_pixel(PIXEL_LEVEL)
    size = max(1, round(area_deg2 * IDS_PER_DEG2 / pixel)) * pixel
    return [Tile(ranges) for ranges in _pack(id_ranges, size, _MAX_RANGES)]


def lookup_tiles(id_ranges: Sequence[IdRange]) -> list[Tile]:
    return [Tile(ranges, is_lookup=True) for ranges in _pack(id_ranges, _IDS_PER_LOOKUP, _IDS_PER_LOOKUP)]


def _pack(id_ranges: Sequence[IdRange], max_size: int, max_ranges: int) -> Iterator[tuple[IdRange, ...]]:
    group: list[IdRange] = []
    room = max_size
    for start, stop in id_ranges:
        while start < stop:
            length = min(stop - start, room)
            group.append((start, start + length))
            start, room = start + length, room - length
            if room == 0 or len(group) == max_ranges:
                yield tuple(group)
                group, room = [], max_size
    if group:
        yield tuple(group)
