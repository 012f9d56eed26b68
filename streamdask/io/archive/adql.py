"""The paper's cuts (§4) as ADQL. Only numbers and the validated table name enter a query."""

import textwrap
from collections.abc import Iterable, Sequence

from streamdask.config.cuts import Query
from streamdask.errors import StreamdaskError
from streamdask.io.archive.gaia_tables import COLUMNS as COLUMNS
from streamdask.io.archive.gaia_tables import GaiaTable
from streamdask.io.archive.manifest import Limits
from streamdask.io.archive.pixels import IdRange
from streamdask.io.archive.regions import exact_id, within
from streamdask.io.archive.zones import as_adql
from streamdask.selection.quality import quality_cuts

# Even if they are neighbours, this many stars spread well beyond the pixel of one id.
_FIRST_ROWS = 500


def whole_query(query: Query, *, count: bool = False) -> str:
    """Ask for every row that passes the quality cuts, or with `count` for their number."""
    table = GaiaTable.expected(query.table)
    return _select(table, _cuts(query, table), count)


def tile_query(
    query: Query,
    id_ranges: Sequence[IdRange],
    limits: Limits | None = None,
    *,
    table: GaiaTable | None = None,
    count: bool = False,
) -> str:
    """Ask for the rows that pass the cuts within some ranges of source_id, which are HEALPix pixels."""
    table = table or GaiaTable.expected(query.table)
    conditions = [within(id_ranges, table.by_position), *_cuts(query, table)]
    return _select(table, [*conditions, as_adql(limits, id_ranges, table.by_position)] if limits else conditions, count)


def lookup_query(
    query: Query, source_ids: Iterable[int], *, table: GaiaTable | None = None, count: bool = False
) -> str:
    """Ask for the rows of these stars, whether or not they pass the cuts."""
    return _select(table or GaiaTable.expected(query.table), [_among(source_ids)], count)


def probe_query(query: Query) -> str:
    """Ask for the table's first rows, whole. Every service answers this, also of a table that TAP_SCHEMA omits."""
    return f"SELECT TOP {_FIRST_ROWS} * FROM {GaiaTable(query.table).in_adql}"


def _select(table: GaiaTable, conditions: Sequence[str], count: bool) -> str:
    columns = "COUNT(*) AS n" if count else table.translated(", ".join(table.columns))
    where = table.translated("\n  AND ".join(conditions))
    return f"{_wrap('SELECT ' + columns)}\nFROM {table.in_adql}\nWHERE {where}"


def _cuts(query: Query, table: GaiaTable) -> list[str]:
    """The cuts whose columns the table has. The parallax comes first, as it does in the paper's query."""
    ordered = sorted(quality_cuts(query), key=lambda cut: cut.column != "parallax")
    return [condition for cut in ordered if cut.column in table.columns for condition in cut.adql]


def _among(source_ids: Iterable[int]) -> str:
    ids = [str(exact_id(source_id)) for source_id in source_ids]
    if not ids:
        raise StreamdaskError("There is no source_id to look up. Give one or more.")
    return _wrap(f"source_id IN ({', '.join(ids)})")


def _wrap(text: str) -> str:
    return textwrap.fill(text, width=100, subsequent_indent="  ", break_on_hyphens=False)
