"""A disk cache of machine code that follows everything a kernel is compiled from.

numba's own cache watches only the kernel's file. It would keep old machine code after a change to a function or a
constant that the kernel takes from another file, and so give the previous release's numbers.
"""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import llvmlite
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile, NullCache
from numba.core.dispatcher import Dispatcher

from streamdask._utils.progress import note


class KernelCache(NullCache):
    """Stands in for a dispatcher's cache. A kernel still runs if its cache is unwritable, full or damaged."""

    def __init__(self, function: FunctionType, options: Any) -> None:
        self._function, self._options = function, options

    @cached_property
    def _files(self) -> Any:
        """Opened at the first call, when the names that follow the kernel in its file are defined too."""
        try:
            return _FingerprintedCache(self._function, self._options)
        except RuntimeError:  # numba found no folder that it may write to.
            return _ReadOnlyCache(self._function, self._options)

    @property
    def cache_path(self) -> str | None:
        return self._files.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._files.load_overload(signature, context)
        except Exception:  # A damaged file fails in many ways. It is replaced once the kernel is compiled.
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # A full disk, say.
            self._files.save_overload(signature, compiled)


class _FingerprintedCache(FunctionCache):
    def __init__(self, function: FunctionType, options: Any) -> None:
        super().__init__(function)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._cache_file = _CacheFiles(self.cache_path, name, fingerprint(function, options))


class _BesideTheSource(CompileResultCacheImpl):
    """Stands in for numba's search for a folder, which passes over those that it cannot write."""

    def __init__(self, function: FunctionType) -> None:
        folder = str(Path(function.__code__.co_filename).parent / "__pycache__")
        self._locator = SimpleNamespace(get_cache_path=lambda: folder, get_source_stamp=lambda: None)
        self._filename_base = function.__name__


class _ReadOnlyCache(_FingerprintedCache):
    """The code that was compiled before the package became read-only, as it does in a container's image."""

    _impl_class: Any = _BesideTheSource

    def save_overload(self, signature: Any, compiled: Any) -> None:
        _note_no_cache()


class _CacheFiles:
    """Files of their own for each fingerprint, signature and CPU.

    numba numbers the files of one shared index, so workers that compile at once could pair a key with another's code.
    """

    def __init__(self, folder: str, name: str, stamp: str) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def load(self, key: Any) -> Any:
        return self._files_of(key).load(key)

    def save(self, key: Any, code: Any) -> None:
        files = self._files_of(key)
        files.flush()  # The index may be damaged.
        files.save(key, code)

    def _files_of(self, key: Any) -> IndexDataCacheFile:
        return IndexDataCacheFile(self._folder, f"{self._name}-{_hash([self._stamp, str(key)])}", self._stamp)


@cache
def _note_no_cache() -> None:
    note("Compiled code cannot be cached, so each run starts slowly. Set NUMBA_CACHE_DIR to a folder you can write.")


def fingerprint(function: FunctionType, options: Any) -> str:
    """Hash a kernel's bytecode, that of our functions which it calls at any depth, and the constants that they read."""
    toolchain = [sys.version, np.__version__, llvmlite.__version__, repr(options)]  # numba checks its own version.
    return _hash([*toolchain, *_describe(function, function.__module__.partition(".")[0], (), set())])


def _hash(parts: list[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:20]


def _describe(value: Any, package: str, names: tuple[str, ...], seen: set[Any]) -> Iterator[str]:
    """`names` are those that the code at hand uses, and so the attributes that it may take from a module."""
    members: list[Any] = []
    if isinstance(value, Dispatcher):  # another kernel
        yield repr(sorted(value.targetoptions.items()))
        value = value.py_func
    if isinstance(value, FunctionType):
        yield f"{value.__module__}.{value.__qualname__}"
        if value.__module__.partition(".")[0] == package and value not in seen:
            seen.add(value)
            names = tuple(_names(value.__code__))
            members = [value.__code__, value.__defaults__, [cell.cell_contents for cell in value.__closure__ or ()]]
            members += [(name, value.__globals__[name]) for name in names if name in value.__globals__]
    elif isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.partition(".")[0] == package and (value, names) not in seen:
            seen.add((value, names))
            members = [(name, vars(value)[name]) for name in names if name in vars(value)]
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames, value.co_argcount))
        members = list(value.co_consts)
    elif isinstance(value, np.ndarray | np.generic):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, tuple | list | frozenset):
        yield f"{type(value).__name__} of {len(value)} {getattr(value, '_fields', '')}"
        members = sorted(value, key=repr) if isinstance(value, frozenset) else list(value)
    elif isinstance(value, type):
        yield f"{value!r} {getattr(value, '_fields', '')}"
        members = list(getattr(value, "_field_defaults", {}).items())
    else:
        yield repr(value)
    for member in members:
        yield from _describe(member, package, names, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
