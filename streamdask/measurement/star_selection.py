"""Takes the stars that a user gives through a selection, whichever form they come in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamdask._utils.arrays import Columns
from streamdask.config.schema import Config
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.tables import ReadOptions, Stars, read_stars
from streamdask.io.tables.releases import noted_release
from streamdask.measurement.data_release import rows_notices
from streamdask.measurement.raw_catalogue import RawCatalogue
from streamdask.measurement.selected_stars import Selection, each_once, fitted_stars, record_of
from streamdask.measurement.selection_record import SelectionRecord, cuts_digest
from streamdask.selection.control import Foreground
from streamdask.selection.field_band import FieldBand
from streamdask.selection.selector import FULL_COLUMNS, Counts, Selector

MOCK_ATTRIBUTE = "mock_stream"
_NEAR_THE_TRACK_DEG = 10.0
_MEMBER_LIST = Notice(
    "unknown_completeness",
    "The completeness of a member list is unknown, so N_T and the mass loss may be low. "
    "If it varies along the stream, the age is biased too.",
)
_CUT_BEYOND_THE_GRID = Notice(
    "cuts_not_in_grid",
    "These stars went through cuts that this grid for member lists does not model, so N_T may be low and their "
    "measured foreground is not used. Fit them to a grid with the selection 'full'.",
)
_ROWS_CHANGED = Notice(
    "rows_changed",
    "Rows were removed or added since these stars were selected, so their measured foreground no longer applies and "
    "is not used.",
)


@dataclass(frozen=True)
class GivenStars:
    """A user's stars once they are opened, with the true values if they are a mock."""

    rows: Stars | RawCatalogue | Selection
    mock: dict[str, float] | None

    @classmethod
    def of_catalogue(cls, source: Any, options: ReadOptions | None, required: Sequence[str]) -> GivenStars:
        return cls(RawCatalogue(source, options or ReadOptions(), required), _truth(source))

    @classmethod
    def for_fit(cls, members: Any, catalogue: Any, options: ReadOptions | None, kind: str, name: str) -> GivenStars:
        """Open either input of a fit. This needs no orbit, so a bad file is refused at once."""
        if (members is None) == (catalogue is None):
            raise StreamdaskError("Give either members (a member list) or a catalogue (raw Gaia rows), and not both.")
        if isinstance(catalogue, Selection):
            raise StreamdaskError("These stars are already selected. Give them as members, not as a catalogue.")
        if catalogue is not None and kind != "full":
            raise StreamdaskError("This grid is for member lists. For a catalogue, make one with the selection 'full'.")
        if catalogue is not None:
            return cls.of_catalogue(catalogue, options, FULL_COLUMNS)
        rows = members if isinstance(members, Selection) else read_members(members, options, name)
        missing = [column for column in FULL_COLUMNS if column not in rows.columns]
        if kind == "full" and missing:
            raise StreamdaskError(
                f"This grid has the full selection, and the stars lack {', '.join(missing)} for it. "
                "Add those columns, or use a grid with the selection 'members'."
            )
        return cls(rows, _truth(members))

    def select(self, config: Config, selector: Selector, band: FieldBand | None = None) -> Selection:
        """Apply a selection, unless the stars have been through that very one."""
        rows = self.rows
        if isinstance(rows, RawCatalogue):
            return replace(rows.select([(config, selector)], band)[0], mock=self.mock)
        if isinstance(rows, Selection):
            record = record_of(rows)
            if (record.cuts, record.max_g) == (cuts_digest(config, selector.kind), selector.max_g):
                return rows
            rows = Stars(dict(rows.columns), list(rows.counts), metadata=record.metadata())
        return replace(_select_list(config, selector, rows), mock=self.mock)

    def select_for_each(self, streams: Sequence[tuple[Config, Selector]]) -> list[Selection]:
        """Apply the selections of several streams in one pass over a catalogue."""
        assert isinstance(self.rows, RawCatalogue)
        return [replace(selection, mock=self.mock) for selection in self.rows.select(streams)]

    def select_for_fit(self, config: Config, selector: Selector, band: FieldBand | None = None) -> Selection:
        """Select, and explain why if no star is left."""
        selection = self.select(config, selector, band)
        if len(fitted_stars(selection)["ra"]) or selection.field_rows:
            return selection
        listed = None if isinstance(self.rows, RawCatalogue) else self.rows.columns
        raise StreamdaskError(_why_none_is_left(config.name, selector, selection.counts, listed))


def read_members(source: Any, options: ReadOptions | None, name: str) -> Stars:
    """Read a member list. From a file of several clusters, take the one that has the stream's name."""
    options = options or ReadOptions()
    return read_stars(source, replace(options, cluster=options.cluster or name))


def _select_list(config: Config, selector: Selector, stars: Stars) -> Selection:
    earlier, notes, foreground = SelectionRecord.read(stars.metadata), list(stars.notes), None
    is_list = earlier is None or earlier.is_member_list or selector.kind == "members"
    if earlier:
        _check_earlier(config, selector, earlier)
        notes += earlier.warnings
        if is_list and not earlier.is_member_list:
            notes.append(_CUT_BEYOND_THE_GRID)
        elif earlier.foreground and earlier.stars not in (None, len(stars.columns["ra"])):
            notes.append(_ROWS_CHANGED)
            is_list = True
        else:
            foreground = _foreground_to(selector.max_g, earlier)
    columns = {name: values for name, values in stars.columns.items() if name not in ("angle", "main_component")}
    cut_flow = selector.select_list(selector.reddened(columns) if stars.dereddened else columns)
    notes += [_MEMBER_LIST] if is_list else []
    notes += [] if earlier else rows_notices(noted_release(notes), config)
    notes += selector.skipped_cuts(frozenset(columns)) if selector.kind == "full" else []
    return Selection(
        config, selector, cut_flow.stars, stars.counts + cut_flow.counts, each_once(notes), foreground, is_list
    )


def _check_earlier(config: Config, selector: Selector, earlier: SelectionRecord) -> None:
    """An earlier selection must not have removed stars that this one would keep."""
    if (earlier.max_g or np.inf) < (selector.max_g or np.inf):
        raise StreamdaskError(
            f"These stars were selected to G < {earlier.max_g:g}, and the grid goes fainter. Give both one --max-g."
        )
    if selector.kind == "full" and earlier.cuts != cuts_digest(config, "full"):
        raise StreamdaskError("These stars were selected with other settings than the grid's. Select them again.")


def _foreground_to(max_g: float | None, earlier: SelectionRecord) -> Foreground | None:
    if earlier.foreground is None or earlier.max_g == max_g:
        return earlier.foreground
    if earlier.foreground.magnitudes is None:
        raise StreamdaskError(
            f"The foreground of these stars was measured to a fainter limit than the grid's G < {max_g:g}, by an "
            "earlier release that kept no magnitudes for it. Select them again."
        )
    return earlier.foreground.brighter_than(max_g)


def _why_none_is_left(name: str, selector: Selector, counts: Counts, listed: Columns | None) -> str:
    step = next((label for label, count in counts if count == 0), counts[-1][0])
    cause = f"No star is left in the window: the step '{step}' removes the last of them."
    check = f"Check that these are the stars of {name}, with positions in degrees."
    if listed is None or not len(listed["ra"]):
        return f"{cause} {check}"
    footprint = selector.footprint
    stars = footprint.locate(dict(listed))
    fitted = footprint.is_fitted(stars)
    if fitted.any():
        return f"{cause} {fitted.sum():,} of them lie in the window, so check their other columns, and --max-g."
    offset = np.median(np.abs(stars["track_offset"]))
    if offset > _NEAR_THE_TRACK_DEG:
        return f"{cause} They lie {offset:.0f}° from the stream's track in the median. {check}"
    first, last = np.quantile(stars["angle"], [0.05, 0.95])
    window = " and ".join(f"{lower:g} to {upper:g}" for lower, upper in selector.window.angle_rad)
    return (
        f"{cause} They lie along the track of {name}, {offset:.1f}° from it in the median and mostly at Δθ̄1 = "
        f"{first:.3f} to {last:.3f} rad, but the window covers {window} rad. For a stream file whose window holds "
        "them, run `streamdask init` with these stars as --members."
    )


def _truth(source: Any) -> dict[str, float] | None:
    return source.mock if isinstance(source, Selection) else getattr(source, "attrs", {}).get(MOCK_ATTRIBUTE)
