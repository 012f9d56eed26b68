"""Row filters such as 'p_mem>0.5'. They are parsed, never run as code."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from operator import eq, ge, gt, le, lt, ne

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.errors import StreamdaskError, did_you_mean
from streamdask.io.tables.cells import EXACT_IN_DOUBLE, NotNumericError, is_text, parse_number, to_floats, to_text
from streamdask.io.tables.column_names import find_column

_COMPARISONS = {"==": eq, "!=": ne, "<=": le, ">=": ge, "=": eq, "<": lt, ">": gt}
_CONDITION = re.compile(rf"""\s*([^=!<>]+?)\s*({"|".join(_COMPARISONS)})\s*("[^"]*"|'[^']*'|[^=!<>\s][^=!<>]*?)\s*""")


def compared_name(text: str, names: Sequence[str]) -> str | None:
    """The table's column that a condition is about."""
    return find_column(parts[1], names) if (parts := _CONDITION.fullmatch(text)) else None


@dataclass(frozen=True)
class Condition:
    """One comparison of a column with a value. A Gaia name means the column in Gaia's units."""

    text: str
    column: str
    is_gaia_name: bool
    comparison: str
    value: str

    @classmethod
    def parse(
        cls, text: str, gaia_names: Collection[str], file_names: Sequence[str], label: str, probabilities: str | None
    ) -> Condition:
        """`probabilities` is the table's column of membership probabilities, if it has one."""
        parts = _CONDITION.fullmatch(text)
        if not parts:
            raise StreamdaskError(
                f"--where {text!r} is not one comparison. Write NAME=VALUE, with =, !=, <, <=, > or >=, "
                "and repeat --where for more."
            )
        name, comparison, value = parts.groups()
        in_file = None if name in gaia_names and name != "probability" else find_column(name, file_names)
        if in_file is None and name.lower() not in gaia_names:
            raise StreamdaskError(
                f"--where {text}: {label} has no column '{name}'. "
                + did_you_mean(name, dict.fromkeys([*file_names, *gaia_names]))
            )
        unquoted = value[1:-1] if value[0] == value[-1] and value[0] in "'\"" else value
        # The table may hold percentages. A value up to 1 means a fraction, and any other means the cells as they stand.
        if probabilities and (in_file == probabilities or (in_file is None and name.lower() == "probability")):
            number = parse_number(unquoted)
            name, in_file = "probability", None if number is not None and 0 <= number <= 1 else probabilities
        return cls(text.strip(), in_file or name.lower(), in_file is None, comparison, unquoted)

    def holds(self, cells: Array) -> Array:
        """Which rows meet the condition. A missing number meets none."""
        compare, number = _COMPARISONS[self.comparison], parse_number(self.value, flags=True)
        if cells.dtype.kind in "iu" and cells.ndim == 1 and re.fullmatch(r"[-+]?\d{1,19}", self.value):
            return np.ma.filled(compare(cells, int(self.value)), False)
        may_be_text = is_text(cells) and compare in (eq, ne)
        try:
            numbers = to_floats(cells, f"--where {self.text}: column '{self.column}'", flags=True)
            may_be_text |= compare in (eq, ne) and bool(np.isnan(numbers).all())
        except NotNumericError:
            if not may_be_text:
                raise
            number = None
        if number is None or np.isnan(number):
            if may_be_text:
                return compare(np.array(to_text(cells), dtype=str), self.value)
            raise StreamdaskError(
                f"--where {self.text}: '{self.column}' holds numbers, and '{self.value}' is not one. "
                "Compare with one number, written with a decimal point."
            )
        if may_be_text and abs(number) > EXACT_IN_DOUBLE:
            return compare(np.array(to_text(cells), dtype=str), self.value) & ~np.isnan(numbers)
        # A 0.7 that was stored in single precision must still equal 0.7.
        return compare(numbers, float(np.float32(number)) if cells.dtype.char == "f" else number) & ~np.isnan(numbers)
