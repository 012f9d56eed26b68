"""Turning a column's cells into numbers or text. Cells are a NumPy array of any type, which may be masked."""

import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.errors import StreamdaskError

EXACT_IN_DOUBLE = 2**53
MISSING_WORDS = frozenset(
    ["", "nan", "null", "none", "na", "n/a", "#n/a", "<na>", "\\n", "-", "--", "---", "—", "–", "...", "…", "masked"]
)
# A spreadsheet writes true and false in the language of its user.
_FLAGS = {
    **dict.fromkeys(["true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar"], 1.0),
    **dict.fromkeys(["false", "f", "no", "n", "falsch", "faux", "falso", "onwaar"], 0.0),
}


class NotNumericError(StreamdaskError):
    """A column holds something other than one number in each row."""


def is_text(cells: Array) -> bool:
    return cells.dtype.kind not in "fiub"


def from_arrow(column: Any) -> Array:
    """An Arrow column as cells. Text becomes numbers where that loses neither a digit of an id nor the sign of -00."""
    import pyarrow as pa

    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_boolean(column.type):
        return from_arrow(column.cast(pa.uint8())).astype(bool)
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        # Arrow's own `to_numpy` would import pandas, which is slow, and would turn integers with gaps into floats.
        values = np.from_dlpack(
            pa.Array.from_buffers(column.type, len(column), [None, column.buffers()[1]], 0, column.offset)
        )
        return np.ma.MaskedArray(values, from_arrow(column.is_null())) if column.null_count else values
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        import pyarrow.compute as pc

        trimmed = pc.utf8_trim_whitespace(column)
        for kind in [pa.float64()] if pc.any(pc.starts_with(trimmed, "-0")).as_py() else [pa.int64(), pa.float64()]:
            with suppress(pa.ArrowInvalid):
                trimmed[:100].cast(kind)  # Arrow takes long to fail on a long column.
                numbers = from_arrow(trimmed.cast(kind))
                if kind == pa.int64() or not np.ma.filled(np.abs(numbers) > EXACT_IN_DOUBLE, False).any():
                    return numbers
    return np.fromiter(column.to_pylist(), object, len(column))


def merge_masks(cells: Mapping[str, Array]) -> Columns:
    """Put together the masked columns that astropy stores as two, NAME and NAME.mask."""
    return {
        name: np.ma.MaskedArray(values, to_floats(cells[f"{name}.mask"], f"Column '{name}.mask'", flags=True) == 1)
        if f"{name}.mask" in cells and values.ndim == 1
        else values
        for name, values in cells.items()
    }


def to_text(cells: Array) -> list[str]:
    """Each cell without padding or a spreadsheet's marks for text. A missing cell is empty."""
    decoded = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells.tolist())
    texts = ("" if cell is None else str(cell).strip() for cell in decoded)
    return [text[2:-1] if text.startswith('="') and text.endswith('"') else text for text in texts]


def to_floats(cells: Array, what: str, flags: bool = False) -> Array:
    """A new float64 array, with NaN for what is missing. With `flags`, the words for true and false are 1 and 0."""
    if cells.ndim != 1:
        raise NotNumericError(f"{what} holds several values in each row. Name another column with --column.")
    if not is_text(cells):
        # Where Arrow is in use, its pool has the last partition's memory ready, while NumPy would ask the system.
        arrow = sys.modules.get("pyarrow.lib")
        values = np.frombuffer(getattr(arrow, "allocate_buffer", bytearray)(8 * len(cells)), np.float64)
        with np.errstate(invalid="ignore"):  # A masked cell may hold any bits.
            values[:] = np.ma.getdata(cells)
        values[np.flatnonzero(np.ma.getmask(cells))] = np.nan
        return values
    texts = to_text(cells)
    numbers = [parse_number(text, flags) for text in texts]
    if None in numbers:
        row = numbers.index(None)
        raise NotNumericError(
            f"{what} holds {texts[row][:40]!r} in data row {row + 1}, which is not a plain decimal number. "
            "Correct or empty that cell, or name another column with --column."
        )
    return np.array(numbers, np.float64)


def parse_number(text: str, flags: bool = False) -> float | None:
    """The number that a cell spells, NaN if it is missing, or None if it is something else."""
    with suppress(ValueError):
        return None if "_" in text else float(text)
    word = text.lower()
    if word in MISSING_WORDS:
        return np.nan
    if flags and word in _FLAGS:
        return _FLAGS[word]
    # Allow for a typeset minus, a spreadsheet's apostrophe, Fortran's exponent, × 10^5 and per cent.
    plain = re.sub("[−–]", "-", word.removeprefix("'")).replace("d", "e")
    plain = re.sub(r"\s*[×x]\s*10\^", "e", re.sub(r"\s*%$", "e-2", plain))
    return float(plain) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", plain) else None


def to_natural_type(cells: Array) -> Array:
    """Integers if every cell is one, or else floats, or else text. What is missing is masked."""
    if cells.dtype.kind == "f" and np.isnan(cells).any():
        return np.ma.masked_where(np.isnan(cells), cells)
    if cells.dtype.kind != "O":
        return cells
    texts = np.array(to_text(cells), dtype=str)
    try:
        values = to_floats(cells, "")
        missing = np.isnan(values)
        with suppress(ValueError, OverflowError):
            values = np.where(missing, "0", texts).astype(np.int64)
    except NotNumericError:
        values, missing = texts, texts == ""
    return np.ma.MaskedArray(values, missing) if missing.any() else values
