"""Types for the plain arrays inside the package, and the decorator of its compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Columns = dict[str, Array]

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile serially and without the GIL, since Dask supplies the parallelism.

    There is no fast-math: reordered sums would make a star's value depend on its place in a chunk.
    """
    return cast(F, numba.njit(nogil=True, cache=True, error_model="numpy")(function))


def inlined(function: F) -> F:
    """A small piece of a kernel. Keep it in its kernel's file, because numba's cache watches that file alone."""
    return cast(F, numba.njit(nogil=True, inline="always", error_model="numpy")(function))
