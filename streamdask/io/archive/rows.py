"""From a service's answer to rows of fixed types that pass the quality cuts."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdask._utils.arrays import Array, Columns
from streamdask.config.cuts import Query
from streamdask.errors import StreamdaskError
from streamdask.io.archive import zones
from streamdask.io.archive.answers import Answer
from streamdask.io.archive.gaia_tables import COLUMNS, OPTIONAL, GaiaTable
from streamdask.io.archive.manifest import Limits
from streamdask.io.archive.regions import ids_encode_sky, keys_at
from streamdask.io.tables.releases import releases_of
from streamdask.selection.quality import quality_cuts

# The types of gaia_source itself.
_TYPES = {
    "source_id": pa.int64(),
    **dict.fromkeys(("ra", "dec", "parallax", "pmra", "pmdec"), pa.float64()),
    "visibility_periods_used": pa.int16(),
    "duplicated_source": pa.bool_(),
}
SCHEMA = pa.schema([(name, _TYPES.get(name, pa.float32())) for name in COLUMNS])


def table_from(first_rows: Answer, name: str) -> GaiaTable:
    """Learn a table's columns and release from its first rows, and whether its ids encode the sky."""
    named = GaiaTable(name)
    absent = [column for column in (*COLUMNS, "b") if named.name_of(column).lower() not in first_rows.columns]
    if needed := [named.name_of(column) for column in absent if column not in OPTIONAL]:
        raise StreamdaskError(
            f"{name} has no column {', '.join(needed)}, which a download needs. Set query.table to Gaia's table of "
            "sources, or to a copy of it."
        )
    table = GaiaTable(name, absent, shown_release=max(releases_of({**first_rows.columns}), default=None))
    return replace(table, by_position=not has_ids_of_sky(typed_rows(first_rows, table)))


def has_ids_of_sky(rows: pa.Table) -> bool:
    """Whether the rows' ids encode their positions."""
    return ids_encode_sky(*(rows[name].to_numpy() for name in ("source_id", "ra", "dec")))


def keys_of(rows: pa.Table, table: GaiaTable) -> Array:
    """What places each row in a tile and a zone."""
    return keys_at(rows["ra"].to_numpy(), rows["dec"].to_numpy()) if table.by_position else rows["source_id"].to_numpy()


def schema_of(table: GaiaTable) -> pa.Schema:
    """The columns of a download from a table."""
    return pa.schema([SCHEMA.field(name) for name in table.columns])


def typed_rows(answer: Answer, table: GaiaTable) -> pa.Table:
    """The answer under Gaia's column names and types, ordered by id."""
    schema, columns = schema_of(table), {}
    for name in schema.names:
        theirs = table.name_of(name)
        if theirs.lower() not in answer.columns:
            raise StreamdaskError(f"The service's answer has no column '{theirs}'. Check --url and query.table.")
        columns[name] = answer.columns[theirs.lower()]
    ids = columns["source_id"]
    if ids.dtype.kind != "i" or ids.dtype.itemsize != 8 or np.ma.is_masked(ids):
        raise StreamdaskError("The service does not send source_id as 64-bit integers. Use another service.")
    arrays = [_typed(columns[field.name], field) for field in schema]
    return pa.Table.from_arrays(arrays, schema=schema).sort_by("source_id")


def apply_cuts(rows: pa.Table, query: Query) -> pa.Table:
    """Apply the query's quality cuts again, since services differ. As in SQL, a missing value fails its cut."""
    stars = _numbers(rows)
    passing = [cut.passes(stars) for cut in quality_cuts(query) if cut.column in stars]
    return rows.filter(pa.array(np.logical_and.reduce(passing)))


def apply_limits(rows: pa.Table, keys: Array, limits: Limits | None) -> pa.Table:
    """A query's limits are wider than the zones' own. Trimming makes a download the same however it was tiled."""
    return rows.filter(pa.array(zones.passes(limits, keys, _numbers(rows)))) if limits else rows


def _numbers(rows: pa.Table) -> Columns:
    names = [name for name in rows.schema.names if name != "source_id" and not name.endswith("_corr")]
    return {name: pc.cast(rows[name], pa.float64()).to_numpy() for name in names}


def _typed(column: np.ma.MaskedArray, field: pa.Field) -> pa.Array:
    values, missing = np.ma.getdata(column), np.ma.getmaskarray(column)
    if values.dtype.kind == "f":
        missing = missing | np.isnan(values)
    elif values.dtype.kind in "OSU":
        # Some mirrors store the flag as text.
        text = np.char.lower(np.char.strip(values.astype(str)))
        missing = missing | (text == "")
        values = np.where(text == "t", "true", np.where(text == "f", "false", text))
    try:
        return pa.array(values, mask=missing).cast(field.type)
    except pa.ArrowException:
        raise StreamdaskError(f"The service's column '{field.name}' is not Gaia's. Check query.table.") from None
