"""How the per-star loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from streamdask.arrays import Array

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile serially and without the GIL, since Dask supplies the parallelism.

    There is no fast-math: reordered sums would make a star's value depend on its place in a chunk.
    """
    return cast(F, numba.njit(nogil=True, cache=True, error_model="numpy")(function))


def inlined(function: F) -> F:
    """A small piece of a kernel. Keep it in its kernel's file, because numba's cache watches that file alone."""
    return cast(F, numba.njit(nogil=True, inline="always", error_model="numpy")(function))


@kernel
def look_up(table: Array, places: Array) -> Array:
    """A table's values at fractional indices, by straight lines. Past either end the last value holds."""
    values = np.empty(len(places))
    last = len(table) - 1
    for index in range(len(places)):
        if np.isnan(places[index]):
            values[index] = np.nan
            continue
        place = min(max(places[index], 0.0), last)
        below = min(int(place), last - 1)
        values[index] = table[below] + (place - below) * (table[below + 1] - table[below])
    return values
