"""How the per-star loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from streamdask._utils.arrays import Array
from streamdask._utils.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INLINE_OPTIONS: dict[str, Any] = {**_OPTIONS, "forceinline": True}


def kernel(function: F) -> F:
    """Compile serially and without the GIL, since Dask supplies the parallelism.

    There is no fast-math: reordered sums would make a star's value depend on its place in a chunk.
    """
    return _compiled(function, {**_OPTIONS, "nogil": True})


def filling_kernel(function: F) -> F:
    """A kernel that only fills the arrays that it is given. With no references to count, it compiles faster."""
    return _compiled(function, {**_OPTIONS, "nogil": True, "_nrt": False})


def _compiled(function: Any, options: dict[str, Any]) -> Any:
    dispatcher: Any = numba.njit(**options)(function)
    dispatcher._cache = KernelCache(function, (options, _INLINE_OPTIONS))
    return dispatcher


def inlined(function: F) -> F:
    """A small piece of a kernel, compiled into each kernel that calls it."""
    return cast(F, register_jitable(**_INLINE_OPTIONS)(function))


@inlined
def cos_and_sin(turns: float) -> tuple[float, float]:
    """Of an angle in turns, to 1e-15. It is several times faster than the library's, and vectorises."""
    quarters = np.floor(4 * turns + 0.5)
    x = (turns - quarters / 4) * (2 * np.pi)
    y = x * x
    cos = 1 / 40320 + y * (-1 / 3628800 + y * (1 / 479001600 + y * (-1 / 87178291200 + y * (1 / 20922789888000))))
    cos = 1 + y * (-1 / 2 + y * (1 / 24 + y * (-1 / 720 + y * cos)))
    sin = 1 / 362880 + y * (-1 / 39916800 + y * (1 / 6227020800 - y * (1 / 1307674368000)))
    sin = 1 + y * (-1 / 6 + y * (1 / 120 + y * (-1 / 5040 + y * sin)))
    quadrant = quarters - 4 * np.floor(quarters / 4)
    cos, sin = (-sin * x, cos) if (quadrant == 1) | (quadrant == 3) else (cos, sin * x)
    return (-cos, -sin) if quadrant >= 2 else (cos, sin)


def look_up(table: Array, places: Array) -> Array:
    """A table's values at fractional indices, by linear interpolation. Past either end the last value holds."""
    values = np.array(places, float, order="C")
    _look_up_in_place(np.require(table, float, ["C", "W"]), values.reshape(-1))
    return values


@filling_kernel
def _look_up_in_place(table: Array, values: Array) -> None:
    last = len(table) - 1.0
    for index in range(len(values)):
        place = values[index]
        place = 0.0 if place < 0 else last if place > last else place
        below = np.uint64(np.int64(place if place < last else last - 1))  # NaN reads the last cell, and stays NaN.
        values[index] = table[below] + (place - np.int64(below)) * (table[below + np.uint64(1)] - table[below])
