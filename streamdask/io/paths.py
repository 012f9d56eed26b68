"""Files and folders, on disk or behind an fsspec URL, with writes that are whole or absent."""

from __future__ import annotations

import errno
import io
import os
import re
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import fsspec
import tenacity

from streamdask._utils.progress import note
from streamdask.errors import StreamdaskError
from streamdask.io.s3_options import S3_PREFIXES, endpoint_advice, split_s3_url
from streamdask.io.web_folders import WebFolders, is_page

T = TypeVar("T")

TEMPORARY_SUFFIX = ".streamdask-partial"
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}
_WEB = ("http://", "https://")
_DEFAULT_PATIENCE_SECONDS = 120.0
_ANSWERS = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError)
# A password may hold a slash, as AWS's secrets do, but a port is no password.
_SIGN_IN = re.compile(r"://([^/@]*|[^/:@]+:(?!\d+/)[^@]*)@")


class _AccessRefused(StreamdaskError):
    """A web server also answers so for a folder that it does not list, and some do for any missing file."""


@dataclass(frozen=True)
class Location:
    """A path or URL with its storage options. It can be sent to workers, and never prints a credential.

    A local path has forward slashes on every platform, as the paths that fsspec lists do.
    """

    url: str = field(repr=False)
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    patience_seconds: float = field(default=_DEFAULT_PATIENCE_SECONDS, compare=False)

    @classmethod
    def of(cls, path: PathLike, storage_options: Mapping[str, Any] | None = None) -> Location:
        """Local paths become absolute, because a worker has another working folder."""
        if isinstance(path, Location):
            return path
        url = re.sub(r"^file://(/(?=[A-Za-z]:))?", "", os.fspath(path))
        if "://" not in url:
            return cls(Path(url).expanduser().absolute().as_posix())
        options = dict(storage_options or {})
        if url.startswith(S3_PREFIXES):
            url, options = split_s3_url(url, options)
        if url.startswith(_WEB):
            # A range of a file that the server compresses on the way could not be unpacked.
            options["headers"] = {"Accept-Encoding": "identity", **options.get("headers", {})}
        return cls(url.rstrip("/"), options, _patience_seconds())

    def __str__(self) -> str:
        without_password = _SIGN_IN.sub("://", self.url)
        return without_password if self.is_local else without_password.split("?")[0]

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __reduce__(self) -> tuple[type[Location], tuple[str, Mapping[str, Any], float]]:
        return Location, (self.url, self.storage_options, self.patience_seconds)

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.url.removesuffix('/')}/{name}", self.storage_options, self.patience_seconds)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        return self.url.startswith(_WEB)

    @property
    def name(self) -> str:
        return str(self).rsplit("/", 1)[-1]

    @property
    def parent(self) -> Location:
        above = self.url.rsplit("/", 1)[0]
        is_root = re.fullmatch(r"([A-Za-z]:)?", above)
        return Location(f"{above}/" if is_root else above, self.storage_options, self.patience_seconds)

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        return self._resolved[0]

    @property
    def path(self) -> str:
        """The path that `fs` understands."""
        return self._resolved[1]

    @cached_property
    def _resolved(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        protocol = self.url.split("://")[0].split("::")[-1]
        try:
            return fsspec.core.url_to_fs(self.url, **self.storage_options)
        except ImportError as error:
            remedy = (
                f"install the extra: pip install 'streamdask[{_EXTRAS[protocol]}]'" if protocol in _EXTRAS else error
            )
            raise StreamdaskError(f"{protocol}:// needs a package that is missing; {remedy}") from None
        except ValueError as error:
            raise StreamdaskError(f"Cannot open {self}: {error}. Give a path or an fsspec URL.") from None

    def info(self) -> dict[str, Any]:
        """What the store knows of this path, or nothing if it is not there. fsspec's `exists` hides an outage."""
        try:
            return self._patiently(lambda: self.fs.info(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return {}

    def exists(self) -> bool:
        return bool(self.info())

    def is_folder(self) -> bool:
        if not self.is_web:
            return self.info().get("type") == "directory"
        try:
            info = self.info()
        except _AccessRefused:
            if self.names():
                return True
            raise
        return (not info or is_page(info)) and bool(self.names())

    def sizes(self) -> dict[str, int]:
        """The size of every file below this folder, by relative path, without half-written ones."""
        if self.is_web:
            return self._web_folders().sizes(self.path)
        strictly = {"on_error": _raise_unless_gone} if self.is_local else {}
        found = self._patiently(lambda: self.fs.find(self.path, detail=True, **strictly))
        root = self.path.rstrip("/") + "/"
        return {
            name.removeprefix(root): entry["size"]
            for name, entry in found.items()
            if not name.endswith((TEMPORARY_SUFFIX, "/"))
        }

    def names(self) -> list[str]:
        """What this folder holds directly, without half-written files. Empty if there is no such folder."""
        if self.is_web:
            return self._web_folders().names(self.path)
        try:
            paths = self._patiently(lambda: self.fs.ls(self.path, detail=False))
        except (FileNotFoundError, NotADirectoryError):
            return []
        children = [path.rstrip("/") for path in paths if not path.endswith(TEMPORARY_SUFFIX)]
        return sorted(path.rsplit("/", 1)[-1] for path in children if path != self.path.rstrip("/"))

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """The file, or a range of its bytes. Raises FileNotFoundError, which callers turn into their own message."""
        return self._patiently(lambda: self.fs.cat_file(self.path, start=start, end=stop))

    def open_patiently(self) -> io.IOBase:
        """Open a remote file to read parts of it. Nothing is read ahead, and each read waits out an outage."""
        if self.is_web and len(start := self.read(0, 1)) > 1:  # The server ignores ranges, and has sent it all.
            return io.BytesIO(start)
        return _RemoteFile(self._patiently(lambda: self.fs.open(self.path, cache_type="none")), self._patiently)

    def write(self, data: bytes | memoryview, *, replace: bool = True) -> None:
        """Write the whole file or nothing. With `replace=False`, raise FileExistsError if it is there."""
        if self.is_local:
            self._patiently(lambda: _write_and_rename(Path(self.url), data, replace))
        else:
            mode = "overwrite" if replace else "create"
            try:
                self._patiently(lambda: self.fs.pipe_file(self.path, bytes(data), mode=mode))
            except FileNotFoundError:
                raise StreamdaskError(f"Cannot write {self}: its bucket does not exist. Create it first.") from None

    def remove(self) -> None:
        """Delete this file, if it is there."""
        with suppress(FileNotFoundError):
            self._patiently(lambda: self.fs.rm_file(self.path))

    def sweep(self) -> None:
        """Delete the half-written files that a killed run left below this folder."""
        if self.is_local:
            for leftover in Path(self.url).rglob(f"*{TEMPORARY_SUFFIX}"):
                if not leftover.is_dir():  # A folder is a process's temporary one.
                    leftover.unlink(missing_ok=True)

    def _web_folders(self) -> WebFolders:
        def unless_absent(action: Callable[[], T]) -> T | None:
            with suppress(FileNotFoundError, _AccessRefused):
                return self._patiently(action)
            return None

        return WebFolders(
            read=lambda url: unless_absent(lambda: self.fs.cat_file(url)) or b"",
            info=lambda url: unless_absent(lambda: self.fs.info(url)) or {},
        )

    def _patiently(self, action: Callable[[], T]) -> T:
        """Run an action, and try again while a remote store is unreachable. Any other failure gets one clear line."""
        fs = self.fs

        def attempt() -> T:
            fs.invalidate_cache()  # Other processes write here too.
            try:
                return action()
            except FileNotFoundError as error:
                # fsspec reports every failure of a web server as a missing file.
                if self.is_web and error.__cause__ and _status(error.__cause__) not in (404, 410):
                    raise error.__cause__ from None
                raise

        def announce(state: tenacity.RetryCallState) -> None:
            if state.attempt_number == 1:
                note(f"{self} does not answer. Trying again for up to {self.patience_seconds:g} s.")

        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(lambda error: not self.is_local and _is_transient(error)),
            stop=tenacity.stop_after_delay(self.patience_seconds),
            wait=tenacity.wait_exponential(0.5, max=10),
            before_sleep=announce,
            reraise=True,
        )
        try:
            return retrying(attempt)
        except _ANSWERS as error:
            if "NoSuchBucket" in str(error.__cause__) and (advice := endpoint_advice(self.storage_options)):
                raise StreamdaskError(f"The bucket of {self} does not exist.{advice}") from None
            raise
        except Exception as error:
            raise self._explain(error) from None

    def _explain(self, error: Exception) -> StreamdaskError:
        number, advice = getattr(error, "errno", None), endpoint_advice(self.storage_options)
        if number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return StreamdaskError(f"No space is left for {self}. Free some, then run the same command again.")
        if number == errno.EROFS:
            return StreamdaskError(f"{self} is on a read-only disk. Name a place that you can write to.")
        if isinstance(error, PermissionError) or _status(error) in (401, 403) or "Credential" in type(error).__name__:
            if self.url.startswith(S3_PREFIXES) and not self.storage_options.get("anon"):
                advice = " For a public bucket, write s3://anonymous@BUCKET/PATH."
            return _AccessRefused(f"Access to {self} was refused. Check its permissions, or your credentials.{advice}")
        # A remote library's own message may quote a signed URL.
        cause = error if self.is_local else f"HTTP {_status(error)}" if _status(error) else type(error).__name__
        return StreamdaskError(
            f"Cannot reach {self} ({cause}). Check the path and the connection, then run the same command again."
            + advice
        )


PathLike = str | os.PathLike[str] | Location


class _RemoteFile(io.RawIOBase):
    def __init__(self, file: Any, patiently: Callable[[Callable[[], bytes]], bytes]) -> None:
        self._file, self._patiently = file, patiently

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        return self._patiently(lambda: self._file.read(size))  # A read that fails does not move the position.


def _patience_seconds() -> float:
    text = os.environ.get("STREAMDASK_STORAGE_PATIENCE") or _DEFAULT_PATIENCE_SECONDS
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise StreamdaskError(f"STREAMDASK_STORAGE_PATIENCE is '{text}'. Set it to a number of seconds.")


def _raise_unless_gone(error: OSError) -> None:
    """fsspec would pass over a folder that it may not read."""
    if not isinstance(error, FileNotFoundError | NotADirectoryError):
        raise error


def _status(error: BaseException) -> int | None:
    """The HTTP status of a web server's refusal."""
    return getattr(error, "status", None)


def _is_transient(error: BaseException) -> bool:
    if status := _status(error):
        return status in (408, 429) or status >= 500
    lasting = isinstance(error, (*_ANSWERS, PermissionError, TypeError, ValueError, NotImplementedError))
    is_refusal = re.search("Credential|Validation|Redirect", type(error).__name__)
    return isinstance(error, Exception) and not lasting and not is_refusal


def _write_and_rename(path: Path, data: bytes | memoryview, replace: bool) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise OSError(f"a file is in the way of the folder {path.parent}") from None
    temporary = path.with_name(f".{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")
    try:
        while True:
            try:
                temporary.write_bytes(data)
            except FileNotFoundError:
                raise OSError(f"the folder {path.parent} is gone") from None
            with suppress(FileNotFoundError):  # Another run may sweep the temporary file away.
                temporary.replace(path) if replace else _rename_unless_taken(temporary, path)
                return
    finally:
        temporary.unlink(missing_ok=True)


def _rename_unless_taken(temporary: Path, path: Path) -> None:
    try:
        os.link(temporary, path)
    except OSError:
        # Either the name is taken, or this file system has no hard links.
        if path.exists():
            raise FileExistsError(path) from None
        temporary.replace(path)


@contextmanager
def explained(location: Location, kind: str) -> Iterator[None]:
    """Turn the many ways in which libraries fail on a damaged file into one line."""
    try:
        yield
    except (StreamdaskError, MemoryError):
        raise
    except Exception as error:
        # A remote store's own message may quote a signed URL.
        cause = (location.is_local and " ".join(str(error).split())[:120]) or type(error).__name__
        raise StreamdaskError(
            f"Cannot read {location} as {kind} ({cause}). Check that it is whole and readable, or fetch it again."
        ) from None


def read_input(location: Location, what: str) -> bytes:
    """Read a file that the user named, with a clear error if it is not there."""
    try:
        return location.read()
    except (FileNotFoundError, NotADirectoryError):
        raise StreamdaskError(f"The {what} {location} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise StreamdaskError(f"The {what} {location} is a folder. Name a file.") from None


def check_writable_file(location: Location, overwrite: bool) -> None:
    """Refuse, before any work is done, to replace a file of the user's unasked."""
    if location.is_folder():
        raise StreamdaskError(f"{location} is a folder. Name a file.")
    if location.exists() and not overwrite:
        raise StreamdaskError(f"{location} exists. Choose another name, or pass --overwrite.")
