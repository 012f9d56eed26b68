"""The full selection on raw Gaia rows: first the cuts on single stars, and then those that need the whole field."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamdask._utils.arrays import Array, Columns, take
from streamdask.config.cuts import Neighbours
from streamdask.errors import Notice
from streamdask.selection.control import ControlStrips, Foreground
from streamdask.selection.field_band import FieldBand, FieldRows
from streamdask.selection.quality import directions_of
from streamdask.selection.selector import Counts, CutFlow, Selector, has_neighbours
from streamdask.selection.sky_coverage import cells_near, in_cells

_BAND_MARGIN_DEG = 1.0


@dataclass(frozen=True)
class Candidates:
    """The rows that pass the cuts on single stars, on the stream and in each control strip."""

    stars: Columns
    counts: Counts
    control: list[Columns]
    occupied: Array  # the sky that all the rows cover
    field: FieldRows | None = None  # the candidates of the field's fit

    def covering(self, occupied: Array) -> Candidates:
        """All the partitions share one map of the sky, since a map for each would fill the memory."""
        return replace(self, occupied=occupied, field=self.field and replace(self.field, covered=occupied))

    def covered(self, searched: Array | None) -> Array:
        """The `searched` cells are covered even if they have no row."""
        return self.occupied if searched is None else self.occupied | searched

    def field_rows(self, searched: Array | None, is_planned: bool) -> FieldRows | None:
        return self.field and replace(self.field, covered=self.covered(searched), is_planned=is_planned)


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

    def candidates_in(self, rows: Columns, dereddened: bool, occupied: Array) -> Candidates:
        """Apply the cuts on single stars to one partition of a catalogue, whose rows lie in the `occupied` cells."""
        stars = dict(rows)
        directions_of(stars)
        if dereddened:
            stars = self.selector.reddened(stars)
        passing, counts = self.selector.pass_quality(stars)
        cut_flow = self.selector.candidates(stars, passing)
        control = self.strips.candidates(stars, passing) if self.strips else []
        field = self.band.candidates_in(stars, occupied) if self.band else None
        return Candidates(cut_flow.stars, counts + cut_flow.counts, control, occupied, field)

    def finish(self, found: Candidates) -> tuple[CutFlow, Foreground | None, list[Notice]]:
        """Apply the remaining cuts to the candidates of all partitions together, and measure the foreground."""
        cut_flow = CutFlow(found.stars, found.counts)
        covered = found.covered(self.searched)
        foreground, notices = self.strips.foreground(found.control, found.stars, covered) if self.strips else (None, [])
        cut_flow.keep("not isolated", has_neighbours(self.neighbours, cut_flow.stars))
        self.selector.cut_to_window(cut_flow)
        return cut_flow, foreground, notices


@dataclass(frozen=True)
class BandSelection:
    """The candidates of the field's fit alone. It looks only at the rows in the `cells` in reach."""

    band: FieldBand
    cells: Array

    @classmethod
    def of(cls, band: FieldBand) -> BandSelection:
        return cls(band, cells_near(band.points, _BAND_MARGIN_DEG))

    def candidates_in(self, rows: Columns, dereddened: bool, occupied: Array) -> Candidates:
        nothing = {name: rows[name][:0] for name in ("ra", "dec")}
        if not np.any(occupied & self.cells):
            return Candidates(nothing, [], [], occupied)
        stars = take(rows, in_cells(self.cells, rows))
        stars = self.band.residuals.selector.reddened(stars) if dereddened else stars
        return Candidates(nothing, [], [], occupied, self.band.candidates_in(stars, occupied))
