"""Finding the files of a folder that hold its stars."""

import re
from collections.abc import Sequence

from streamdask.errors import Notice, StreamdaskError
from streamdask.io.paths import Location
from streamdask.io.tables.column_names import listed
from streamdask.io.tables.hats import PROPERTY_FILES, is_tiled_in_icrs, listed_tiles, read_properties

_PARQUET = re.compile(r"\.(parquet|parq|pq)$", re.IGNORECASE)
_TABLE = re.compile(r"(?i)(.*)\.(fits?|vot|votable|xml|e?csv|tsv|txt|dat|mrt|json|parquet|parq|pq|tbl|hdf5?|h5)(\.gz)?")
_NEVER_DATA = re.compile(r"(^|/)([._~]|readme|licen[cs]e|md5sum)", re.IGNORECASE)
_STAR_TABLES = ("object", "source")


def is_parquet_name(name: str) -> bool:
    return _PARQUET.search(name) is not None


def table_stem(name: str) -> str | None:
    """A table's file name without its suffixes, or None for any other file."""
    found = _TABLE.fullmatch(name)
    return found[1] if found and not _NEVER_DATA.search(name) else None


def files_of(folder: Location) -> tuple[list[Location], list[Notice]]:
    """The files that hold the rows, and notes on those left out."""
    from streamdask.io.archive.manifest import MANIFEST_NAME, TILE_NAME, finished_files

    downloaded = finished_files(folder)
    if downloaded is not None:
        return downloaded, []

    folder = _primary_table(folder)
    if folder.is_web:  # Its server may list no folders.
        for properties in _star_properties(folder):
            if tiles := listed_tiles(folder, properties):
                return tiles, []
    everything = sorted(folder.sizes())
    for parent, _, last in (name.rpartition("/") for name in everything):
        if parent and (last == MANIFEST_NAME or TILE_NAME.match(last)):
            raise StreamdaskError(f"{folder / parent} is a download. Name that folder, so that it can be checked.")
    names = _without_hats_extras(folder, [name for name in everything if not _NEVER_DATA.search(name)])
    chosen = [name for name in names if is_parquet_name(name)] or [name for name in names if table_stem(name)]
    if not chosen and folder.is_web:
        raise StreamdaskError(f"The server lists no table in {folder}. Name a file, or copy the folder to a disk.")
    if not chosen:
        raise StreamdaskError(f"The folder {folder} holds no table (.parquet, .fits, .csv, ...). Check the path.")
    left_out = sorted(set(names) - set(chosen))
    notes = [Notice("files_not_read", f"These files of {folder} are not read: {listed(left_out)}.")] if left_out else []
    return [folder / name for name in chosen], notes


def sky_tiled_folder(location: Location) -> Location | None:
    """The HATS catalogue at a path, or the main one of a collection there, if its paths say where its stars lie."""
    if not location.is_folder():
        return None
    folder = _primary_table(location)
    return folder if any(map(is_tiled_in_icrs, _star_properties(folder))) else None


def _star_properties(folder: Location) -> list[dict[str, str]]:
    """What a HATS catalogue of stars says of itself. Empty for any other folder."""
    found = [read_properties(folder / name) for name in folder.names() if name in PROPERTY_FILES]
    return [each for each in found if each.get("dataproduct_type") in _STAR_TABLES]


def _primary_table(folder: Location) -> Location:
    if "collection.properties" not in folder.names():
        return folder
    primary = read_properties(folder / "collection.properties").get("hats_primary_table_url", "")
    return folder / primary.rstrip("/").rsplit("/", 1)[-1] if primary else folder


def _without_hats_extras(folder: Location, names: Sequence[str]) -> list[str]:
    """Keep only the tiles of a HATS catalogue, because its margins, indexes and thumbnail repeat their stars."""
    kept = list(names)
    for name in names:
        parent, _, last = name.rpartition("/")
        if last not in PROPERTY_FILES:
            continue
        product = read_properties(folder / name).get("dataproduct_type")
        if product is None:
            continue
        holds_stars = product in _STAR_TABLES
        if not parent and not holds_stars:
            raise StreamdaskError(f"{folder} is a HATS {product} table, not the stars. Name the main catalogue.")
        inside = f"{parent}/" if parent else ""
        tile = re.compile(re.escape(inside) + r"(dataset/)?Norder=")
        kept = [path for path in kept if not path.startswith(inside) or (holds_stars and tile.match(path))]
    return kept
