"""Types for the plain arrays inside the package, and tables of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Columns = dict[str, Array]


def take(columns: Columns, rows: Array) -> Columns:
    """The rows that a mask or a list of indices picks, from every column."""
    indices = np.flatnonzero(rows) if rows.dtype == bool else rows
    return {name: values.take(indices, axis=0) for name, values in columns.items()}


def dot(first: Array, second: Array) -> Array:
    """The products of vectors (..., 3). NumPy's own sum over so short an axis is several times slower."""
    return first[..., 0] * second[..., 0] + first[..., 1] * second[..., 1] + first[..., 2] * second[..., 2]


def concatenate(tables: list[Columns]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def evenly_along(places: Array, most: int) -> Array:
    """The indices of `most` rows at most, evenly spaced in the order of `places`, whatever the rows' own order."""
    return np.argsort(places, kind="stable")[np.unique(np.linspace(0, len(places) - 1, most).astype(int))]
