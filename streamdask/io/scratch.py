"""A temporary folder for a user who has none, as in a container with a read-only disk.

matplotlib cannot be imported without one, and Dask's workers cannot start.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streamdask.errors import StreamdaskError


@contextmanager
def temporary_folder_for(out: str) -> Iterator[None]:
    """If this process has no temporary folder, give it one beside its output, which listings leave out."""
    if _has_temporary_folder():
        yield
        return
    from streamdask.io.paths import TEMPORARY_SUFFIX

    target, borrowed = Path(out).expanduser().absolute(), None
    with suppress(OSError):
        nearest = next(folder for folder in (target, *target.parents) if folder.is_dir())
        borrowed = tempfile.TemporaryDirectory(TEMPORARY_SUFFIX, ".", nearest, ignore_cleanup_errors=True)
    if borrowed:
        tempfile.tempdir = os.environ["TMPDIR"] = borrowed.name
        os.environ.setdefault("MPLCONFIGDIR", borrowed.name)
        try:
            yield
        finally:
            tempfile.tempdir = None
            borrowed.cleanup()
        return
    try:
        yield  # Some commands need none.
    except OSError as error:
        raise StreamdaskError(f"No temporary folder can be written. Set TMPDIR to one that can. ({error})") from None


def _has_temporary_folder() -> bool:
    """Python's last resort is the working folder, where its files could pass for the user's."""
    with suppress(FileNotFoundError):
        folder = tempfile.gettempdir()
        return folder in ("/tmp", os.environ.get("TMPDIR")) or Path(folder) != Path.cwd()
    return False
