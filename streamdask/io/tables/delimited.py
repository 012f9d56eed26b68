"""CSV, TSV, space-separated text, ECSV and LaTeX. Arrow splits the rows, and no id passes through a float."""

import csv
import io
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from streamdask._utils.arrays import Columns
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.tables.aligned import read_aligned
from streamdask.io.tables.cells import from_arrow, is_text, to_text
from streamdask.io.tables.column_names import is_known, split_unit
from streamdask.io.tables.raw import Header, RawTable, distinct_names, header_of_yaml
from streamdask.io.tables.sniffing import COMMENT, PLUS_MINUS, SPACES, Dialect, sniff, split_line, without_closing_notes

_HEAD_BYTES = 2**20
_SAMPLE_BYTES = 2**15
_NOT_DATA = re.compile(rf'\n(?: *{COMMENT}[^\n]*|[ \t,;|"]*|[+|]?[-=]{{6}}[-=+| ]*)(?=\n|\Z)'.encode())
_SPACED_CELL = re.compile(rb'"(?:[^"]|"")*"|\S+')
_WITH_ERROR = re.compile(r"[\d.] *(±|\+/?(-|−)) *[\d.]".encode())
_VIZIER_COLUMN = re.compile(r"#Column\t([^\t]+)\t[^\t]*\t([^\t]*)")
_BARE_IDS = re.compile(rb"""(?:[ \t"',;]*+(?:(?:Gaia E?DR\d +)?\d{10,19}[ \t"',;]*+|#[^\n]*+)?(?:\n|\Z))++""")
_LATEX_ROW_END = re.compile(r"\\\\(?:\[.*?\])?|\\startdata|\\tablehead|\\begin\{(?:tabular|longtable)\*?\}.*")
# Any other command stays in its cell, which is then refused if it is needed.
_LATEX_MARKUP = re.compile(
    r"\\(math(rm|bf|it)|text(rm|bf|it)?|rm|bf|colhead|hline|(top|mid|bottom)rule|nodata|l?dots|ph[ns])(?![a-z])|[${}]|\\(?=[_%])"
)


def latex_to_tsv(data: bytes) -> bytes:
    """The rows of a LaTeX table, without their markup. Astropy's reader would take a row of units for data."""
    text = re.split(r"\\end(?:data|\{tabular|\{longtable)", re.sub(r"(?<!\\)%.*", "", data.decode()))[0]
    text = _LATEX_MARKUP.sub("", _LATEX_ROW_END.sub("\0", text))
    text = re.sub(r"\^?\\circ|\\degr?\b", "°", text).replace("\\pm", "±")
    rows = [row.split("&") for row in re.sub(r"\\[,; ]|[~\s]+", " ", text).split("\0") if "&" in row]
    return "\n".join("\t".join(cell.strip() for cell in row) for row in rows).encode()


def read_delimited(data: bytes, label: str, names: Sequence[str] | None = None) -> RawTable:
    """Read a text table. `names` is for a file with no header; one that has a header keeps its own names."""
    if names is None and _BARE_IDS.fullmatch(data) and re.search(rb"(?m)^[^#\n]*\d", data):
        data = b"source_id\n" + re.sub(rb"""Gaia E?DR\d|[ \t"',;]""", b"", data)
    lines = data[:_HEAD_BYTES].decode(errors="replace").split("\n")[: -1 if len(data) > _HEAD_BYTES else None]
    dialect = sniff(lines)
    rows = _rows_from(without_closing_notes(data, dialect), dialect.first_data_line, dialect.header_line)
    has_errors = any(mark.encode() in data for mark in ("±", "+-", "+/-", "+−")) and bool(_WITH_ERROR.search(rows))
    if dialect.delimiter in (SPACES, "|"):
        dialect, rows = _split_at_spaces(dialect, bytes(rows), has_errors)
    if dialect.names is not None:
        header = Header(distinct_names(dialect.names))
        header.units = dict(zip(header.names, dialect.units, strict=False))
        if dialect.units_line:
            text = f"The units in {label} do not line up with its columns, so they are not read. Give one for each."
            header.notes.append(Notice("units_not_read", text))
        header.descriptions = {found[1]: found[2] for found in map(_VIZIER_COLUMN.match, lines) if found}
        columns = header.names
    elif not dialect.width:
        raise StreamdaskError(f"{label} holds no table. Check that it is the right file, and whole.")
    elif names is None:
        raise StreamdaskError(f"{label} has no header. Add a first line that names its {dialect.width} columns.")
    elif len(names) > dialect.width:
        raise StreamdaskError(f"{label} has {dialect.width} columns, but {len(names)} are named. Check the names.")
    else:
        header = Header(distinct_names(names))
        columns = distinct_names([*names, *[""] * (dialect.width - len(names))])
    raw = RawTable(header, partial(_load, rows, dialect.delimiter, columns, dialect.decimal_comma, label))
    return _with_errors_apart(raw, dialect.decimal_comma) if has_errors else raw


def _split_at_spaces(dialect: Dialect, rows: bytes, has_errors: bool) -> tuple[Dialect, bytes]:
    """Go by the columns' alignment where that differs from going by the words, which could shift them in silence."""
    names, is_spaced = dialect.names or [], dialect.delimiter == SPACES
    # Between two of its bars, VizieR may print both coordinates.
    if names and (is_spaced or any(sum(map(is_known, name.split())) > 1 and not is_known(name) for name in names)):
        read = partial(read_aligned, dialect.header_line, dialect.units_line)
        sample = list(filter(None, rows[: rows.find(b"\n", _SAMPLE_BYTES) + 1 or None].decode().split("\n")))
        table = read(sample)
        if table and (table.names, table.rows) != (names, [split_line(line, SPACES) for line in sample]):
            if table := read(list(filter(None, rows.decode().split("\n")))):
                units = dialect.units if len(dialect.units) == len(table.names) else table.units
                dialect = dialect._replace(delimiter="\t", names=table.names, units=units, units_line="")
                return dialect, "\n".join("\t".join(row) for row in table.rows).encode()
        elif table and dialect.units_line:
            dialect = dialect._replace(units=table.units, units_line="")
    if is_spaced and has_errors:
        rows = re.sub(rf"(?<=[\d.]) *{PLUS_MINUS} *(?=[\d.])", "±", rows.decode()).encode()
    return dialect, _single_spaced(rows) if is_spaced else rows


def _single_spaced(rows: bytes) -> bytes:
    split = _SPACED_CELL.findall if b'"' in rows else bytes.split
    return b"\n".join(b" ".join(split(line)) for line in rows.split(b"\n"))


def _with_errors_apart(raw: RawTable, commas: bool) -> RawTable:
    """Split each column of 'value ± error' in two."""
    header, columns = raw.header, raw.load(raw.header.names)
    for name in [name for name in header.names if is_text(columns[name])]:
        texts = [text.replace(",", ".") if commas else text for text in to_text(columns[name])]
        parts = [re.split(rf"(?<=[\d.]) *{PLUS_MINUS} *", text, maxsplit=1) for text in texts]
        if any(len(each) > 1 for each in parts):
            bare, unit = split_unit(name)
            header.names.append(error := distinct_names([*header.names, f"{bare}_error"])[-1])
            header.units[error] = header.units.get(name) or unit
            columns[name], columns[error] = np.array([[*each, ""][:2] for each in parts], object).T
    return RawTable(header, lambda wanted: {name: columns[name] for name in wanted})


def read_ecsv(data: bytes, label: str) -> RawTable:
    """Astropy reads the header only: its reader fails on the `null` in Gaia's bulk files, and is slow."""
    start = re.search(rb"^[ \t]*[^#\s].*", data, re.MULTILINE)
    if start is None:
        raise StreamdaskError(f"{label} ends within its ECSV header. Download or save it again.")
    comments = data[: start.start()].decode().split("\n")
    yaml = [line.lstrip()[2:] for line in comments if line.strip() and not line.lstrip().startswith("##")][1:]
    header, content = header_of_yaml(yaml)
    delimiter, header_line = content.get("delimiter", SPACES), start[0].decode()
    if split_line(header_line, delimiter) != [name.strip() for name in header.names]:
        raise StreamdaskError(f"The columns of {label} differ from those in its ECSV header. Save it again as CSV.")
    rows = _rows_from(data, len(comments), header_line)
    rows = _single_spaced(bytes(rows)) if delimiter == SPACES else rows
    return RawTable(header, partial(_load, rows, delimiter, header.names, False, label))


def _rows_from(data: bytes, first_line: int, header_line: str) -> bytes | memoryview:
    """The data rows, without comments, empty rows, and the headers of files that were joined end to end."""
    start = 0
    for _ in range(first_line):
        start = data.find(b"\n", start) + 1 or len(data)
    stop = len(data) - data.endswith(b"\n")
    repeated_header = f"\n{header_line}\n".encode()
    is_clean = not _NOT_DATA.search(data, max(start - 1, 0), stop) and data.find(repeated_header, start) < 0
    if is_clean:
        return memoryview(data)[start:]
    return _NOT_DATA.sub(b"", b"\n" + data[start:]).replace(repeated_header, b"\n")


def _load(rows: Any, delimiter: str, names: Sequence[str], commas: bool, label: str, wanted: Sequence[str]) -> Columns:
    """Split the rows into cells, and keep the wanted columns. `commas` says that the decimal mark is a comma."""
    import pyarrow as pa
    import pyarrow.csv

    if len(rows) < 2 and not bytes(rows).strip():
        return {name: np.empty(0) for name in wanted}
    as_text = dict.fromkeys(wanted, pa.string())
    options = (
        pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
        pa.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        pa.csv.ConvertOptions(
            column_types=as_text, include_columns=wanted, null_values=["", "null"], strings_can_be_null=True
        ),
    )
    try:
        table = pa.csv.read_csv(pa.BufferReader(rows), *options)
    except pa.ArrowInvalid:
        table = pa.csv.read_csv(pa.BufferReader(_evened(bytes(rows).decode(), delimiter, names, label)), *options)
    return {name: from_arrow(_with_points(table[name], name, label) if commas else table[name]) for name in wanted}


def _evened(text: str, delimiter: str, names: Sequence[str], label: str) -> bytes:
    """Forgive a stray delimiter at the end of a line. Any other ragged row may have shifted, or been cut."""
    rows = [cells for cells in csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True) if cells]
    width = len(names)
    # One long row among sound ones is a split cell, even if what it pushed out is empty.
    shortest, longest = width - (names[-1] == f"col{width}"), max(width, min(map(len, rows), default=0))
    for number, cells in enumerate(rows, start=1):
        if not shortest <= len(cells) <= longest or any(cell.strip() for cell in cells[width:]):
            raise StreamdaskError(
                f"Data row {number} of {label} has {len(cells)} cells, not {width}: "
                f"{delimiter.join(cells)[:50]!r}. Correct or remove it, and check that the file is whole."
            )
    csv.writer(evened := io.StringIO(), delimiter=delimiter).writerows([*cells, ""][:width] for cells in rows)
    return evened.getvalue().encode()


def _with_points(cells: Any, name: str, label: str) -> Any:
    import pyarrow.compute as pc

    if grouped := cells.filter(pc.match_substring_regex(cells, r"^\s*[-+]?[1-9]\d{0,2}\.\d{3}\s*$")):
        raise StreamdaskError(
            f"{label} has decimal commas, so the point in {grouped[0].as_py()!r} of column '{name}' may "
            "mark thousands. Save it with one decimal mark and no grouping of digits."
        )
    return pc.replace_substring_regex(cells, r"^(\s*[-+−]?\d*),(\d+(?:[eE][-+]?\d+)?\s*)$", r"\1.\2")
