"""Reading stars from any source, all at once or partition by partition."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from streamdask._utils.arrays import take
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.paths import Location
from streamdask.io.tables.folders import files_of, is_parquet_name
from streamdask.io.tables.formats import identify, is_path, open_tables
from streamdask.io.tables.kept_list import as_kept
from streamdask.io.tables.layout import ROWS_READ, WITH_POSITION, Layout
from streamdask.io.tables.member_lists import file_of_cluster, names_column, rows_of_cluster, table_of_cluster
from streamdask.io.tables.placeholders import blank_common_values
from streamdask.io.tables.raw import Header, RawTable, from_pandas
from streamdask.io.tables.repeats import drop_repeats, rows_sharing_an_id, suspected_repeats
from streamdask.io.tables.stars import ReadOptions, Stars, counted_note, join_stars, merge_notes

if TYPE_CHECKING:
    from dask.delayed import Delayed

REQUIRED = ("ra", "dec", "phot_g_mean_mag")
WITHOUT_REPEATS = "without repeated rows"
IN_MEMORY_ROW_LIMIT = 5_000_000

_NO_OPTIONS = ReadOptions()
_ROWS_PER_SLICE = 500_000
_IN_MEMORY = "the table"


@dataclass
class Catalogue:
    """A table that is read one partition at a time.

    `notes` are about the table as a whole, and each partition brings those about its own rows. Repeated rows are
    left for `drop_repeats`, since they may lie in different partitions. `rows` is None unless known beforehand.
    """

    names: frozenset[str]
    dereddened: bool
    notes: list[Notice]
    location: Location | None
    partitions: Sequence[Callable[[], Stars] | Delayed]
    metadata: dict[str, str]
    rows: int | None = None


def open_catalogue(
    source: Any,
    options: ReadOptions = _NO_OPTIONS,
    required: Sequence[str] = REQUIRED,
    choose: Callable[[list[Location]], list[Location]] = list,
) -> Catalogue:
    """Check the columns of a file, a folder, an astropy Table or a DataFrame, and plan how to read its rows.

    Of a folder's files, only those that `choose` returns are opened.
    """
    plan = partial(_plan, options, required)
    location = Location.of(source, options.storage_options) if is_path(source) else None
    if location is None:
        notes: list[Notice] = []
        layouts, partitions, rows = _split_dask(source, plan) if _is_dask(source) else _split_in_memory(source, plan)
    else:
        is_folder = location.is_folder()
        files, notes = files_of(location) if is_folder else ([location], [])
        files = choose(files)
        if all(is_parquet_name(file.name) for file in files) if is_folder else identify(location).is_read_in_parts:
            layouts, partitions, rows = _split_parquet(files, plan)
        else:
            for file in files[1:]:
                identify(file)
            layouts, rows = [plan(_open(files[0], options).header, files[0])], None
            partitions = [partial(_read_file, file, options, required, layouts[0]) for file in files]
    notes = merge_notes([*(note for layout in layouts for note in layout.notes), *notes])
    return Catalogue(layouts[0].names, options.dereddened, notes, location, partitions, {**layouts[0].metadata}, rows)


def read_stars(source: Any, options: ReadOptions = _NO_OPTIONS, required: Sequence[str] = REQUIRED) -> Stars:
    """Read all the stars of a file, a folder, an astropy Table or a DataFrame, each once, in Gaia's names and units."""
    if is_path(source):
        source = file_of_cluster(Location.of(source, options.storage_options), options)
    label = str(source) if is_path(source) else _IN_MEMORY
    has_names = _is_dask(source) and options.cluster and names_column(_dask_header(source), options, label)
    if (_is_dask(source) and not has_names) or (is_path(source) and source.is_folder()):
        stars = _gather(open_catalogue(source, options, required), label)
    else:
        stars = _read_list(_open(source, options), options, required, label)
    for (_, before), (step, after) in zip(stars.counts, stars.counts[1:], strict=False):
        if before and not after:
            remedy = "ra and dec are in degrees" if step == WITH_POSITION else "the value is as the table has it"
            raise StreamdaskError(f"Of {before:,} rows of {label}, there is none {step}. Check that {remedy}.")

    stars.columns = columns = drop_repeats(stars.columns)
    stars.counts.append((WITHOUT_REPEATS, len(next(iter(columns.values()), ()))))
    message = "Rows that repeat a star, by its id or by its position and G, are merged with it."
    stars.notes += counted_note("repeated_rows", message, stars.counts[-2][1] - stars.counts[-1][1])
    ra, dec, ids = (columns.get(name, np.empty(0)) for name in ("ra", "dec", "source_id"))
    message = (
        "Rows lie within 1″ of another, but differ in id, G or motion, and are kept. If they come from two lists, "
        "remove the repeats, which raise the mass loss."
    )
    stars.notes += counted_note("suspected_repeats", message, suspected_repeats(ra, dec)) + blank_common_values(columns)
    message = "Rows share an id but lie apart on the sky, and are kept as different stars."
    stars.notes += counted_note("shared_ids", message, len(rows_sharing_an_id(ids)))
    if min(len(ra), len(dec)) >= 10 and ra.max() <= 2 * np.pi and np.abs(dec).max() <= np.pi / 2:
        message = "All positions lie within a few degrees of (0, 0). If they are radians, state the unit."
        stars.notes.append(Notice("perhaps_radians", message))
    return as_kept(stars)


_Plan = Callable[[Header, object], Layout]
_Split = tuple[list[Layout], Sequence[Any], int | None]


def _plan(options: ReadOptions, required: Sequence[str], header: Header, label: object) -> Layout:
    return Layout.plan(header, options, required, str(label))


def _open(source: Any, options: ReadOptions) -> RawTable:
    return table_of_cluster(open_tables(source), options, str(source) if is_path(source) else _IN_MEMORY)


def _read_list(raw: RawTable, options: ReadOptions, required: Sequence[str], label: str) -> Stars:
    _check_length(raw.rows or 0, label)
    layout = Layout.plan(raw.header, options, required, label)
    cells, rows = raw.load(layout.needed), rows_of_cluster(raw, options, label)
    if rows is None:
        stars = layout.apply(cells, label)
    else:
        chosen, unnamed = rows
        stars = layout.apply(take(cells, chosen), f"the rows of {options.cluster} in {label}")
        stars.counts[:1] = [(ROWS_READ, len(chosen)), (f"of {options.cluster}", int(chosen.sum()))]
        stars.notes += counted_note("unnamed_rows", "Rows that name no cluster are left out.", unnamed)
    stars.notes[:0] = layout.notes
    return stars


def _gather(catalogue: Catalogue, label: str) -> Stars:
    _check_length(catalogue.rows or 0, label)
    parts = []
    for partition in catalogue.partitions:
        parts.append(partition.compute() if hasattr(partition, "compute") else partition())
        _check_length(sum(part.counts[-1][1] for part in parts), label)
    stars = join_stars(parts)
    stars.notes = merge_notes([*catalogue.notes, *stars.notes])
    return stars


def _check_length(rows: int, label: str) -> None:
    if rows > IN_MEMORY_ROW_LIMIT:
        raise StreamdaskError(
            f"There are more than {IN_MEMORY_ROW_LIMIT:,} rows in {label}, too many for a list of stars. "
            "Give it as --catalogue, which is read piece by piece."
        )


def _read_file(file: Location, options: ReadOptions, required: Sequence[str], first: Layout) -> Stars:
    raw = _open(file, options)
    layout = Layout.plan(raw.header, options, required, str(file))
    _check_same_columns(layout, first, file)
    stars = layout.apply(raw.load(layout.needed), str(file))
    stars.notes[:0] = [note for note in layout.notes if note not in first.notes]
    return stars


def _check_same_columns(layout: Layout, first: Layout, file: Location) -> None:
    """A cut on a column that only some files have would treat parts of the sky differently."""
    if differing := sorted(layout.names ^ first.names):
        raise StreamdaskError(
            f"{file} and the first file of its folder do not both have {', '.join(differing)}. Move the odd file "
            f"away, or leave such a column out with --column {differing[0]}="
        )


def _split_parquet(files: Sequence[Location], plan: _Plan) -> _Split:
    from streamdask.io.tables.parquet import plan_partitions, read_footers

    footers = read_footers(files)
    layouts: list[Layout] = []
    for index, (file, header, _) in enumerate(footers):
        layouts.append(layouts[-1] if index and header == footers[index - 1].header else plan(header, file))
        _check_same_columns(layouts[-1], layouts[0], file)
    return layouts, plan_partitions(footers, layouts), sum(sum(footer.row_groups) for footer in footers)


def _split_in_memory(table: Any, plan: _Plan) -> _Split:
    from dask import delayed

    raw = _open(table, _NO_OPTIONS)
    layout = plan(raw.header, _IN_MEMORY)
    cells = raw.load(layout.needed)
    starts = range(0, max(len(table), 1), _ROWS_PER_SLICE)
    slices = [{name: column[start : start + _ROWS_PER_SLICE] for name, column in cells.items()} for start in starts]
    return [layout], [delayed(partial(layout.apply, part, _IN_MEMORY), pure=False)() for part in slices], len(table)


def _is_dask(source: Any) -> bool:
    return hasattr(source, "to_delayed") and hasattr(source, "columns")


def _dask_header(frame: Any) -> Header:
    from dask.dataframe.utils import make_meta

    return from_pandas(make_meta(frame)).header


def _split_dask(frame: Any, plan: _Plan) -> _Split:
    from dask import delayed

    layout = plan(_dask_header(frame), _IN_MEMORY)
    parts = frame[[name for name in frame.columns if str(name).strip() in layout.needed]].to_delayed()
    return [layout], [delayed(partial(_apply_to_frame, layout), pure=False)(part) for part in parts], None


def _apply_to_frame(layout: Layout, frame: Any) -> Stars:
    return layout.apply(from_pandas(frame).load(layout.needed), _IN_MEMORY)
