"""Dataclasses of arrays as `.npz` bytes, and the user's cache of those that are slow to make. Nothing is pickled."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import os
import re
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import platformdirs

from streamdask._utils.arrays import Columns
from streamdask._utils.progress import note
from streamdask._utils.version import __version__
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.paths import Location

T = TypeVar("T")

# Raise this whenever a change of the code, within one release, alters a cached result.
_RECIPE = 4

_DEFAULT_MEGABYTES = 500.0
_OUR_FILES = re.compile(r"[A-Z][A-Za-z]*-[0-9a-f]{24}\.npz")
_unwritable_folders: set[str] = set()


def pack(value: Any, prefix: str = "") -> Columns:
    """Flatten a dataclass of arrays, numbers and further such dataclasses. Fields that are None are left out."""
    arrays = {}
    for field in dataclasses.fields(value):
        member = getattr(value, field.name)
        if dataclasses.is_dataclass(member):
            arrays.update(pack(member, f"{prefix}{field.name}."))
        elif member is not None:
            arrays[prefix + field.name] = np.asarray(member)
    return arrays


def _unpack(kind: type[T], arrays: Mapping[str, Any], prefix: str = "") -> T:
    members: dict[str, Any] = {}
    for name, hint in typing.get_type_hints(kind).items():
        options = (hint, *typing.get_args(hint))
        nested = next((each for each in options if isinstance(each, type) and dataclasses.is_dataclass(each)), None)
        key = prefix + name
        if type(None) in options and not any(each == key or each.startswith(f"{key}.") for each in arrays):
            members[name] = None
        elif nested:
            members[name] = _unpack(nested, arrays, f"{key}.")
        else:
            members[name] = arrays[key].item() if arrays[key].ndim == 0 else arrays[key]
    return kind(**members)


def encode(value: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **pack(value))
    return buffer.getvalue()


def decode(kind: type[T], data: bytes) -> T | None:
    """Rebuild what `encode` wrote. Return None if the bytes are damaged, which the zip format's checksums reveal."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            return _unpack(kind, dict(archive))
    except Exception:  # A damaged zip file fails in many ways.
        return None


def digest(values: Any) -> str:
    """Hash anything that JSON can hold."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:24]


def cache_folder() -> Location:
    return Location.of(os.environ.get("STREAMDASK_CACHE") or platformdirs.user_cache_dir("streamdask"))


def cached(kind: type[T], depends_on: Any, make: Callable[[], T]) -> T:
    """Return what `make` gives, from the cache if it is there under the hash of `depends_on`."""
    file = cache_folder() / f"{kind.__name__}-{digest([__version__, _RECIPE, depends_on])}.npz"
    with suppress(FileNotFoundError, NotADirectoryError, StreamdaskError):
        if (value := decode(kind, file.read())) is not None:
            _mark_used(file)
            return value
        note(f"The cached file {file} is damaged, and is being rebuilt.")
    most_bytes, value = _most_bytes(), make()
    try:
        file.write(encode(value))
        _trim(file.parent, most_bytes)
    except StreamdaskError as error:
        if file.parent.url not in _unwritable_folders:  # One stream file alone has some ten parts to cache.
            _unwritable_folders.add(file.parent.url)
            text = f"Nothing was cached. Set STREAMDASK_CACHE to a folder that you can write. {error}"
            Notice("not_cached", text).warn()
    return _unpack(kind, pack(value))


def _most_bytes() -> float:
    text = os.environ.get("STREAMDASK_CACHE_MB") or _DEFAULT_MEGABYTES
    with suppress(ValueError):
        if float(text) >= 0:
            return 1e6 * float(text)
    raise StreamdaskError(f"STREAMDASK_CACHE_MB is '{text}'. Give the cache's largest size in MB, such as 500.")


def _mark_used(file: Location) -> None:
    if file.is_local:
        with suppress(OSError):  # A cache may be read-only.
            os.utime(file.path)


def _sizes(folder: Location) -> dict[str, int]:
    """The size of each of our files. This runs after every write, so the folder is listed only once."""
    try:
        entries = folder.fs.ls(folder.path, detail=True)
    except OSError:  # Another process has just deleted a file, and so is trimming too.
        return {}
    sizes = {entry["name"].rsplit("/", 1)[-1]: entry["size"] for entry in entries}
    return {name: size for name, size in sizes.items() if _OUR_FILES.fullmatch(name)}


def _trim(folder: Location, most_bytes: float) -> None:
    """Delete the files that were used longest ago, until the rest fit. Other files in the folder are left alone."""
    sizes = _sizes(folder)
    excess = sum(sizes.values()) - most_bytes
    if excess <= 0:
        return
    last_used = {}
    for name in sizes:
        with suppress(OSError, NotImplementedError):  # Another process may be trimming too.
            last_used[name] = folder.fs.modified((folder / name).path)
    for name in sorted(last_used, key=last_used.__getitem__):
        if excess > 0:
            (folder / name).remove()
            excess -= sizes[name]
