"""Takes raw Gaia rows through the full selections of one stream or more, reading only what they can use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from streamdask._utils.progress import note
from streamdask.config.schema import Config
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.archive.manifest import Manifest, read_manifest
from streamdask.io.archive.pixels import IdRange
from streamdask.io.archive.sky import sky_ranges
from streamdask.io.paths import Location
from streamdask.io.tables import Catalogue, ReadOptions, open_catalogue
from streamdask.io.tables.folders import sky_tiled_folder
from streamdask.io.tables.formats import is_path
from streamdask.io.tables.hats import check_tiles, tiles_within
from streamdask.io.tables.releases import noted_release
from streamdask.measurement.data_release import rows_notices, table_notices
from streamdask.measurement.download_checks import (
    band_notices,
    check_download,
    is_for_another_stream,
    quality_notices,
    searched_cells,
)
from streamdask.measurement.selected_stars import Selection, each_once
from streamdask.selection.control import ControlStrips
from streamdask.selection.field_band import FieldBand, FieldRows
from streamdask.selection.preselection import NEEDED_COLUMNS
from streamdask.selection.raw_rows import BandSelection, RawSelection
from streamdask.selection.selector import Selector
from streamdask.selection.sky_coverage import MEASURED_COLUMNS


class RawCatalogue:
    """A table is opened at once, so that a bad one is refused at once. HATS tiles wait until the sky is known."""

    def __init__(self, source: Any, options: ReadOptions, required: Sequence[str]) -> None:
        self._location = Location.of(source, options.storage_options) if is_path(source) else None
        self._open = partial(open_catalogue, source, options, required)
        self._tiled = sky_tiled_folder(self._location) if self._location else None
        self._whole = source if isinstance(source, Catalogue) else None if self._tiled else self._open()

    def select(self, streams: Sequence[tuple[Config, Selector]], band: FieldBand | None = None) -> list[Selection]:
        """Return the selection of each stream, from one pass over the rows. A single stream may have a `band` too."""
        from streamdask.parallel.catalogue_tasks import select_from_catalogue

        all_strips = [ControlStrips(selector, config.neighbours, config.control) for config, selector in streams]
        catalogue = self._whole or self._open_within_reach(all_strips, band)
        manifest = read_manifest(self._location) if self._location else None
        searched, all_steps, all_lacking = searched_cells(manifest), [], []
        for strips in all_strips:
            all_lacking.append(check_download(catalogue, manifest, strips))
            control = strips.prepared() if catalogue.names >= set(NEEDED_COLUMNS) and strips.shifts else None
            all_steps.append(RawSelection(strips.selector, strips.neighbours, control, searched, band))
        all_candidates, notes = select_from_catalogue(catalogue, all_steps)

        selections = []
        for (config, selector), steps, candidates, lacking in zip(
            streams, all_steps, all_candidates, all_lacking, strict=True
        ):
            cut_flow, foreground, notices = steps.finish(candidates)
            warnings = [*_notices(catalogue, manifest, notes, config, selector, band), *notices, *lacking]
            selection = Selection(config, selector, cut_flow.stars, cut_flow.counts, each_once(warnings), foreground)
            selections.append(replace(selection, field_rows=candidates.field_rows(searched, _is_planned(manifest))))
        return selections

    def fields_of(self, streams: Sequence[tuple[Config, FieldBand]]) -> list[tuple[FieldRows | None, list[Notice]]]:
        """Return the candidates in each stream's band, or None if it has no row, from one pass over the rows."""
        from streamdask.parallel.catalogue_tasks import select_from_catalogue

        skies = [sky_ranges(band.footprint.query, band.can_reach) for _, band in streams if self._tiled]
        catalogue = self._whole or self._open(partial(self._tiles_in, skies))
        if missing := [name for name in MEASURED_COLUMNS if name not in catalogue.names]:
            raise StreamdaskError(
                f"The fit of the field needs the rows' {', '.join(missing)}. Give all Gaia's columns."
            )
        manifest = read_manifest(self._location) if self._location else None
        found, notes = select_from_catalogue(catalogue, [BandSelection.of(band) for _, band in streams])
        searched = searched_cells(manifest)
        return [
            (None, [])
            if is_for_another_stream(manifest, config.query)
            else (
                each.field_rows(searched, _is_planned(manifest)),
                _notices(catalogue, manifest, notes, config, band.residuals.selector, band),
            )
            for (config, band), each in zip(streams, found, strict=True)
        ]

    def _open_within_reach(self, all_strips: Sequence[ControlStrips], band: FieldBand | None) -> Catalogue:
        skies = [sky_ranges(strips.selector.query, strips.can_reach) for strips in all_strips]
        skies += [sky_ranges(band.footprint.query, band.can_reach)] if band else []
        catalogue = self._open(partial(self._tiles_in, skies)) if any(skies) else None
        if catalogue and catalogue.names >= set(NEEDED_COLUMNS):
            return catalogue
        # Without the pre-selection, a star anywhere in the query's box may be kept.
        return self._open(partial(self._tiles_in, [sky_ranges(strips.selector.query) for strips in all_strips]))

    def _tiles_in(self, skies: Sequence[Sequence[IdRange]], files: list[Location]) -> list[Location]:
        assert self._tiled is not None
        for sky in skies:
            check_tiles(self._tiled, files, sky)
        wanted = {file.url for sky in skies for file in tiles_within(files, sky)}
        if not wanted:
            raise StreamdaskError(f"No tile of {self._tiled} lies where the selection reaches. Check the stream.")
        note(f"Reading {len(wanted):,} of the {len(files):,} files of {self._tiled}")
        return [file for file in files if file.url in wanted]


def _is_planned(manifest: Manifest | None) -> bool:
    return bool(manifest and manifest.request.limits)


def _notices(
    catalogue: Catalogue,
    manifest: Manifest | None,
    notes: list[Any],
    config: Config,
    selector: Selector,
    band: FieldBand | None,
) -> list[Notice]:
    """What to know of the rows, of their release, and of the cuts that they lack the columns for."""
    if manifest:
        of_release = table_notices(manifest.request.table, config)
    else:
        of_release = rows_notices(noted_release(notes), config, config.query.table)
    of_band = [*band_notices(manifest, band), *quality_notices(manifest, config.field)] if band else []
    return each_once([*notes, *of_release, *selector.skipped_cuts(catalogue.names), *of_band])
