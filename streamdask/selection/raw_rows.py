"""The full selection on raw Gaia rows: first the cuts on single stars, and then those that need the whole field."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array, Columns, take
from streamdask.config.cuts import Neighbours
from streamdask.errors import Notice
from streamdask.selection.control import ControlStrips, Foreground
from streamdask.selection.field_band import FieldBand, FieldRows
from streamdask.selection.quality import directions_of
from streamdask.selection.selector import Counts, Selector, Sieve, has_neighbours
from streamdask.selection.sky_coverage import cells_near, in_cells

_BAND_MARGIN_DEG = 1.0


@dataclass(frozen=True)
class Candidates:
    """The rows that pass the cuts on single stars, on the stream and in each control strip."""

    stars: Columns
    counts: Counts
    control: list[Columns]
    occupied: Array  # the sky that all the rows cover
    field: Columns | None = None  # the candidates of the field's fit
    in_band: int = 0
    incomplete: int = 0

    def covered(self, searched: Array | None) -> Array:
        """The `searched` cells are covered even if they have no row."""
        return self.occupied if searched is None else self.occupied | searched

    def field_rows(self, searched: Array | None) -> FieldRows | None:
        if self.field is None:
            return None
        return FieldRows(self.field, self.in_band, self.covered(searched), self.incomplete, searched is not None)


@dataclass(frozen=True)
class RawSelection:
    """Without `strips`, the foreground is not measured.

    With a `band`, the same pass gathers the candidates for the fit of the field.
    """

    selector: Selector
    neighbours: Neighbours
    strips: ControlStrips | None
    searched: Array | None = None
    band: FieldBand | None = None

    def sift(self, rows: Columns, dereddened: bool, occupied: Array) -> Candidates:
        """Apply the cuts on single stars to one partition of a catalogue, whose rows lie in the `occupied` cells."""
        stars = dict(rows)
        directions_of(stars)
        if dereddened:
            stars = self.selector.reddened(stars)
        passing, counts = self.selector.pass_quality(stars)
        sieve = self.selector.candidates(stars, passing)
        control = self.strips.candidates(stars, passing) if self.strips else []
        field = self.band.sift(stars, occupied) if self.band else (None, 0, 0)
        return Candidates(sieve.stars, counts + sieve.counts, control, occupied, *field)

    def finish(self, found: Candidates) -> tuple[Sieve, Foreground | None, list[Notice]]:
        """Apply the remaining cuts to the candidates of all partitions together, and measure the foreground."""
        sieve = Sieve(found.stars, found.counts)
        covered = found.covered(self.searched)
        foreground, notices = self.strips.foreground(found.control, found.stars, covered) if self.strips else (None, [])
        sieve.keep("not isolated", has_neighbours(self.neighbours, sieve.stars))
        self.selector.cut_to_window(sieve)
        return sieve, foreground, notices


@dataclass(frozen=True)
class BandSelection:
    """The candidates of the field's fit alone. It looks only at the rows in the `cells` in reach."""

    band: FieldBand
    cells: Array

    @classmethod
    def of(cls, band: FieldBand) -> BandSelection:
        return cls(band, cells_near(band.points, _BAND_MARGIN_DEG))

    def sift(self, rows: Columns, dereddened: bool, occupied: Array) -> Candidates:
        nothing = {name: rows[name][:0] for name in ("ra", "dec")}
        if not np.any(occupied & self.cells):
            return Candidates(nothing, [], [], occupied)
        stars = take(rows, in_cells(self.cells, rows))
        stars = self.band.residuals.selector.reddened(stars) if dereddened else stars
        return Candidates(nothing, [], [], occupied, *self.band.sift(stars, occupied))
