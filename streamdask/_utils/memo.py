"""Keeping tables that are slow to make, for as long as the process lives.

Each `Stream`, and each copy that a worker is sent, has parts of its own. Most of them need the very same tables.
"""

import dataclasses
import hashlib
import threading
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

_MOST_KEPT = 8


def memoised(function: F) -> F:
    """Like `lru_cache`, but arguments match by content, and may hold arrays. No caller may change a result."""
    results: dict[bytes, Any] = {}
    lock = threading.Lock()  # Dask's threads all start at once, and would each make the table.

    @wraps(function)
    def look_up(*arguments: Any) -> Any:
        key = hashlib.sha256(b"\0".join(_contents(arguments))).digest()
        with lock:
            results[key] = results.pop(key) if key in results else function(*arguments)
            if len(results) > _MOST_KEPT:
                del results[next(iter(results))]
            return results[key]

    return cast(F, look_up)


def _contents(value: Any) -> Iterator[bytes]:
    """All that a value holds, without a dataclass's cached properties. Any other kind must show it all in its repr."""
    if isinstance(value, np.ndarray):
        yield from (repr((value.dtype, value.shape)).encode(), value.tobytes())
    elif dataclasses.is_dataclass(type(value)):
        yield from _contents([type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))])
    elif isinstance(value, tuple | list | dict):
        yield f"{type(value)} of {len(value)}".encode()
        for member in value.items() if isinstance(value, dict) else value:
            yield from _contents(member)
    else:
        yield repr(value).encode()
