"""Runs the full selection on a catalogue of any size, with each of its partitions as a Dask task."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamdask._utils.arrays import concatenate
from streamdask._utils.progress import note, progress_bar
from streamdask.errors import StreamdaskError
from streamdask.io.tables import Catalogue, Stars, drop_repeats, merge_notes
from streamdask.parallel.cluster import active_client, map_in_order
from streamdask.parallel.visibility import FileFingerprint
from streamdask.selection.field_band import FieldRows
from streamdask.selection.quality import directions_of
from streamdask.selection.raw_rows import BandSelection, Candidates, RawSelection
from streamdask.selection.sky_coverage import occupied_cells

MAX_CANDIDATES = 3_000_000

_Partition = Stars | Callable[[], Stars]
_Selected = tuple[list[Candidates], list[Any]]
_Selections = Sequence[RawSelection | BandSelection]


def select_from_catalogue(catalogue: Catalogue, selections: _Selections) -> tuple[list[Candidates], list[Any]]:
    """Read the catalogue once. Return each selection's candidates, without repeats, and the reader's notes."""
    by_index, counts = {}, np.zeros(len(selections), int)
    occupied = occupied_cells({"ra": np.empty(0), "dec": np.empty(0)})
    with progress_bar("Selecting partitions", len(catalogue.partitions)) as advance:
        for index, (parts, notes) in _select_from_partitions(catalogue, selections):
            occupied |= parts[0].occupied
            by_index[index] = [part.covering(occupied) for part in parts], notes
            counts += [len(part.stars["ra"]) for part in parts]
            if counts.max() > MAX_CANDIDATES:
                raise StreamdaskError(
                    f"More than {MAX_CANDIDATES:,} stars pass the cuts on single stars, which is the limit. "
                    "Give the columns that the pre-selection needs, or raise preselection.threshold."
                )
            advance(1)

    all_parts, all_notes = zip(*(by_index[index] for index in range(len(by_index))), strict=True)
    notes = merge_notes([*catalogue.notes, *(each for notes in all_notes for each in notes)])
    return [_joined(parts) for parts in zip(*all_parts, strict=True)], notes


def _joined(parts: Sequence[Candidates]) -> Candidates:
    totals: Counter[str] = Counter()
    for part in parts:
        totals.update(dict(part.counts))
    stars = drop_repeats(concatenate([part.stars for part in parts]))
    control = [drop_repeats(concatenate(list(strip))) for strip in zip(*(part.control for part in parts), strict=True)]
    counts = [*totals.items(), ("without repeated rows", len(stars["ra"]))]
    fields = [part.field for part in parts if part.field is not None]
    field = FieldRows.joined(fields, parts[0].occupied) if fields else None
    field = field and replace(field, stars=drop_repeats(field.stars))
    return Candidates(stars, counts, control, parts[0].occupied, field)


def _select_from_partitions(catalogue: Catalogue, selections: _Selections) -> Iterator[tuple[int, _Selected]]:
    """Select on the cluster where its workers can read the rows, and on this machine where they cannot."""
    left = dict(enumerate(catalogue.partitions))
    is_in_memory = (
        catalogue.location is None and catalogue.rows is not None
    )  # Sending it costs more than selecting from it.
    if active_client() and not is_in_memory:
        shared = (selections, catalogue.location and FileFingerprint.of(catalogue.location))
        for index, part in enumerate(map_in_order("select-stars", _select_if_visible, shared, catalogue.partitions)):
            if part is not None:
                del left[index]
                yield index, part
        if left:
            note(f"Some workers lack {catalogue.location}, or hold another version, so it is read on this machine.")
    here = map_in_order("select-stars", _select_from_partition, selections, list(left.values()), on_client=True)
    yield from zip(left, here, strict=True)


def _select_if_visible(shared: tuple[_Selections, FileFingerprint | None], partition: _Partition) -> _Selected | None:
    selections, fingerprint = shared
    return _select_from_partition(selections, partition) if fingerprint is None or fingerprint.matches_here() else None


def _select_from_partition(selections: _Selections, partition: _Partition) -> _Selected:
    rows = partition if isinstance(partition, Stars) else partition()
    stars = dict(rows.columns)
    directions_of(stars)
    occupied = occupied_cells(stars)
    found = [selection.candidates_in(stars, rows.dereddened, occupied) for selection in selections]
    return [replace(each, counts=rows.counts + each.counts) for each in found], rows.notes
