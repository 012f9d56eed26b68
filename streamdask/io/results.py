"""Writes folders of results, and leaves folders of other files alone."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from streamdask.errors import StreamdaskError
from streamdask.io.archive.manifest import MANIFEST_NAME
from streamdask.io.paths import Location
from streamdask.io.store import is_store

_MARKER, _CENSUS_MARKER = ".streamdask-results", ".streamdask-census"
_SYSTEM_FILES = {".DS_Store", ".ipynb_checkpoints", "Thumbs.db"}
SUMMARY, CENSUS_SUMMARY = "summary.json", "census.json"
DOWNLOAD = "gaia"  # the folder in which results keep the rows that were fetched for them


def is_results_folder(folder: Location) -> bool:
    return _MARKER in folder.names()


def is_in_census(folder: Location) -> bool:
    """Whether a folder is one cluster's in a census. A user may have no right to look above it."""
    try:
        return (folder.parent / _CENSUS_MARKER).exists()
    except StreamdaskError:
        return False


def check_results_folder(folder: Location, summary: str = SUMMARY) -> None:
    """Refuse a folder unless it is new, holds only stores and a download, or holds earlier results of the same kind."""
    if folder.exists() and not folder.is_folder():
        raise StreamdaskError(f"{folder} is a file. Name a folder for the results.")
    names = set(folder.names()) - _SYSTEM_FILES
    if _MARKER not in names:
        for name in sorted(names):
            if not is_store(folder / name) and not _is_download(folder / name) and not is_results_folder(folder):
                raise StreamdaskError(
                    f"{folder} holds files that are not streamdask results, such as {name}. Name a new folder."
                )
    if summary == CENSUS_SUMMARY and SUMMARY in names:
        raise StreamdaskError(f"{folder} holds the results of another command. Name a new folder for the census.")
    if summary != CENSUS_SUMMARY and names & {CENSUS_SUMMARY, _CENSUS_MARKER}:
        raise StreamdaskError(f"{folder} holds a census. Name a new folder.")


def _is_download(location: Location) -> bool:
    """A run that was killed as it wrote the manifest leaves an empty folder."""
    return (
        location.name == DOWNLOAD
        and location.is_folder()
        and (not (names := location.names()) or MANIFEST_NAME in names)
    )


def claim_results_folder(folder: Location, summary: str = SUMMARY) -> None:
    check_results_folder(folder, summary)
    for marker in (_MARKER, _CENSUS_MARKER) if summary == CENSUS_SUMMARY else (_MARKER,):
        (folder / marker).write(b"streamdask replaces its own result files in this folder.\n")


def write_results(
    folder: Location,
    files: Mapping[str, bytes],
    summary: Mapping[str, Any],
    name: str = SUMMARY,
    outdated: Iterable[str] = (),
) -> None:
    """Write a folder of results. The summary is removed first and written last, so it always matches its files."""
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    claim_results_folder(folder, name)
    for file in (name, *outdated):
        (folder / file).remove()
    for file, data in files.items():
        (folder / file).write(data)
    (folder / name).write(text.encode())
