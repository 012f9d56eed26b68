"""Keeping tables that are slow to make, for as long as the process lives.

Each `Stream`, and each copy that a worker is sent, has parts of its own. Most of them need the very same tables.
"""

import dataclasses
import hashlib
import io
import pickle
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_MOST_KEPT = 8


def memoised(function: F) -> F:
    """Like `lru_cache`, but arguments match by content, and may hold arrays. No caller may change a result."""
    results: dict[bytes, Any] = {}
    lock = threading.Lock()  # Dask's threads all start at once, and would each make the table.

    @wraps(function)
    def look_up(*arguments: Any) -> Any:
        key = _checksum(arguments)
        with lock:
            results[key] = results.pop(key) if key in results else function(*arguments)
            if len(results) > _MOST_KEPT:
                del results[next(iter(results))]
            return results[key]

    return cast(F, look_up)


def _checksum(value: Any) -> bytes:
    buffer = io.BytesIO()
    pickler = _FieldsOnly(buffer)
    pickler.fast = True  # Equal values then give equal bytes, whether or not they share objects.
    pickler.dump(value)
    return hashlib.sha256(buffer.getbuffer()).digest()


class _FieldsOnly(pickle.Pickler):
    """Leaves out a dataclass's cached properties. The bytes are only hashed, and never loaded."""

    def reducer_override(self, value: Any) -> Any:
        if dataclasses.is_dataclass(type(value)):
            return type(value), tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        return NotImplemented
