"""Whether the workers see what the client sees. They may have other disks, with other files at the same paths."""

from __future__ import annotations

import uuid
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from streamdask.errors import StreamdaskError
from streamdask.io.cache import digest
from streamdask.io.paths import Location
from streamdask.parallel.cluster import active_client


def workers_can_see(location: Location) -> bool:
    """Whether the present workers can all see a path. More may join, so each task also checks for itself."""
    client = active_client()
    if client is None or _is_shared(location):
        return True
    answers = client.run(Location.exists, location, on_error="ignore")
    return bool(answers) and all(answers.values())


@dataclass(frozen=True)
class FileFingerprint:
    """The names, sizes and times of the files at a path, as the client saw them."""

    location: Location
    fingerprint: str
    run: str

    @classmethod
    def of(cls, location: Location) -> FileFingerprint | None:
        """Take the fingerprint of a path. A URL needs none, since it means the same everywhere."""
        return None if _is_shared(location) else cls(location, fingerprint_of(location), uuid.uuid4().hex)

    def matches_here(self) -> bool:
        return _fingerprint_in_run(self.location.url, self.run) == self.fingerprint


def _is_shared(location: Location) -> bool:
    return not location.is_local and not location.url.startswith("memory://")


@lru_cache(maxsize=16)
def _fingerprint_in_run(url: str, run: str) -> str | None:
    """A worker lists a catalogue once a run, not once a partition."""
    try:
        return fingerprint_of(Location(url))
    except (OSError, StreamdaskError):
        return None


def fingerprint_of(location: Location) -> str:
    """Hash the names and sizes of the files at a path, and on a local disk their times too."""
    if not location.is_local:
        return digest(location.sizes())
    root = Path(location.url)
    files = [root / name for name in sorted(location.sizes())] if root.is_dir() else [root]
    return digest([(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()])
