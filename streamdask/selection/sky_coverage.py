"""Which sky a catalogue covers, judged from where its rows lie.

A catalogue that was cut to the stream has empty control strips, which must not be taken for a field without stars.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.dynamics.frames import direction
from streamdask.selection.footprint import at_directions
from streamdask.survey.search_area import SearchArea

MEASURED_COLUMNS = ("parallax", "pmra", "pmdec", "bp_rp")

_CELLS_PER_DEG = 2
_SHAPE = (180 * _CELLS_PER_DEG, 360 * _CELLS_PER_DEG)
# In an even field, 1 place in 500 lies more than three median gaps from the nearest star.
_MEDIAN_GAPS = 3.0
_REACH_DEG = (0.5, 2.0)
_WIDEST_GAP_CELLS = 4


def is_complete(rows: Columns) -> Array:
    """Whether each row has a G and the `MEASURED_COLUMNS`, as far as its table has them."""
    names = ("ra", "phot_g_mean_mag", *MEASURED_COLUMNS)
    return np.logical_and.reduce([np.isfinite(rows[name]) for name in names if name in rows])


def occupied_cells(stars: Columns) -> Array:
    """Mark the half-degree cells of (δ, α) that hold a complete row. Join several such maps with `|`."""
    occupied = np.zeros(_SHAPE, bool)
    occupied.ravel()[_cells_of(stars)[is_complete(stars)]] = True
    return np.packbits(occupied)


def cells_near(places: Columns, reach_deg: float) -> Array:
    """Mark the cells that lie within some distance of those of some places."""
    from scipy.ndimage import maximum_filter1d

    cells, reach = np.unpackbits(occupied_cells(places)).reshape(_SHAPE), int(np.ceil(reach_deg * _CELLS_PER_DEG))
    cells = maximum_filter1d(cells, 2 * reach + 1, axis=0)
    for row in np.flatnonzero(cells.any(axis=1)):
        cosine = np.cos(np.radians(min(abs((row + 0.5) / _CELLS_PER_DEG - 90) + reach_deg, 89.9)))
        cells[row] = maximum_filter1d(cells[row], min(2 * int(reach / cosine) + 3, _SHAPE[1]), mode="wrap")
    return np.packbits(cells)


def in_cells(cells: Array, stars: Columns) -> Array:
    """Whether each star lies in one of some marked cells."""
    return np.unpackbits(cells).view(bool)[_cells_of(stars)]


@dataclass(frozen=True)
class SkyCoverage:
    """A place is covered if the catalogue has a row within `reach_deg` of it. A sparse catalogue gets a wider reach."""

    cells: Any  # a KDTree of the occupied cells' centres
    reach_deg: float

    @classmethod
    def of(cls, occupied: Array, on_stream: Array) -> SkyCoverage:
        """The unit vectors `on_stream` are places that the catalogue should cover. They show how dense it is."""
        from scipy.spatial import KDTree

        dec, ra = (np.argwhere(np.unpackbits(occupied).reshape(_SHAPE)).T + 0.5) / _CELLS_PER_DEG
        cells = KDTree(direction(ra, dec - 90))
        gap = np.degrees(np.median(cells.query(on_stream)[0])) if len(on_stream) else np.inf
        return cls(cells, float(np.clip(_MEDIAN_GAPS * gap, *_REACH_DEG)))

    def covers(self, directions: Array) -> Array:
        return np.isfinite(self.cells.query(directions, distance_upper_bound=np.radians(self.reach_deg))[0])


class Circle(NamedTuple):
    """A mask, in ICRS degrees. A cluster that `is_known` comes from a catalogue, and any other from the rows."""

    name: str
    ra: float
    dec: float
    radius: float
    is_known: bool


@dataclass(frozen=True)
class FieldArea(SearchArea):
    """The `cells` that a catalogue fills, within a `stated` area if there is one, and without some `masks`."""

    cells: Array
    stated: SearchArea | None
    masks: tuple[Circle, ...]

    @classmethod
    def of(cls, occupied: Array, stated: SearchArea | None, masks: tuple[Circle, ...], is_dense: bool) -> FieldArea:
        """Gaps among sparse rows are closed. A cell at the catalogue's edge may be half empty, so it is left out."""
        from scipy.ndimage import maximum_filter, minimum_filter

        cells, modes = np.unpackbits(occupied).reshape(_SHAPE), ("nearest", "wrap")
        gap = 0 if is_dense else _WIDEST_GAP_CELLS
        cells = minimum_filter(maximum_filter(cells, gap + 1, mode=modes), gap + 3, mode=modes)
        return cls(cells.astype(bool).ravel(), stated, masks)

    def _holds(self, directions: Array) -> Array:
        places = at_directions(directions)
        held = self.cells[_cells_of(places)]
        for mask in self.masks:
            held &= directions @ direction(np.array(mask.ra), np.array(mask.dec)) < np.cos(np.radians(mask.radius))
        return held if self.stated is None else held & self.stated.covers(places["ra"], places["dec"])


def _cells_of(stars: Columns) -> Array:
    rows = np.clip((stars["dec"] + 90) * _CELLS_PER_DEG, 0, _SHAPE[0] - 1).astype(int)
    return rows * _SHAPE[1] + np.clip(stars["ra"] * _CELLS_PER_DEG, 0, _SHAPE[1] - 1).astype(int)
