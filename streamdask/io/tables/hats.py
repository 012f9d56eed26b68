"""The tiles of a HATS catalogue, and which of them lie in some part of the sky, judged from their paths alone."""

import csv
import re
from bisect import bisect
from collections.abc import Mapping, Sequence

from streamdask.errors import StreamdaskError
from streamdask.io.archive.pixels import IdRange, ids_per_pixel
from streamdask.io.paths import Location

PROPERTY_FILES = ("hats.properties", "properties")
_TILE = re.compile(r"/Norder=(\d+)/(?:Dir=\d+/)?Npix=(\d+)[./]")
_TILE_LIST = "partition_info.csv"
_DEEPEST_ORDER = 29
_PIXELS_PER_FOLDER = 10_000


def read_properties(file: Location) -> dict[str, str]:
    text = file.read().decode(errors="replace")
    return {key: value.strip().replace("\\", "") for key, value in re.findall(r"(?m)^\s*(\w+)\s*=(.*)$", text)}


def is_tiled_in_icrs(properties: Mapping[str, str]) -> bool:
    """The format asks for ICRS, but its tools will tile any two columns."""
    columns = (properties.get(f"hats_col_{axis}", axis).lower() for axis in ("ra", "dec"))
    is_named_so = all(re.search(name, column) for name, column in zip(("ra|alpha", "de"), columns, strict=True))
    return is_named_so and properties.get("hats_frame", "icrs").lower() in ("icrs", "equatorial")


def tiles_within(files: Sequence[Location], sky: Sequence[IdRange]) -> list[Location]:
    """The files whose pixel touches some ordered ranges of sky. A file whose path names no pixel is kept."""
    return [file for file in files if (pixel := _pixel_of(file)) is None or _touches(*pixel, sky)]


def check_tiles(folder: Location, files: Sequence[Location], sky: Sequence[IdRange]) -> None:
    """Refuse a catalogue that lists a tile in this sky and lacks it, as an interrupted copy does."""
    if _TILE_LIST not in folder.names():
        return
    absent = set(filter(None, _listed_pixels(folder))) - set(map(_pixel_of, files))
    if missing := sorted(each for each in absent if _touches(*each, sky)):
        raise StreamdaskError(
            f"{folder} lacks {len(missing):,} of the tiles that the selection reaches, such as Norder={missing[0][0]}, "
            f"Npix={missing[0][1]}. Copy them, or delete {_TILE_LIST} to go on without them."
        )


def listed_tiles(folder: Location, properties: Mapping[str, str]) -> list[Location]:
    """The tiles that the catalogue's own list names, in the order of their paths. Empty if tiles are folders."""
    suffix = properties.get("hats_npix_suffix", ".parquet")
    if suffix.endswith("/") or _TILE_LIST not in folder.names():
        return []
    pixels = _listed_pixels(folder)
    if None in pixels:
        raise StreamdaskError(f"{folder / _TILE_LIST} has a row without Norder and Npix. Mend it, or use a local copy.")
    paths = sorted(
        f"Norder={order}/Dir={pixel - pixel % _PIXELS_PER_FOLDER}/Npix={pixel}{suffix}"
        for order, pixel in filter(None, pixels)
    )
    is_early_layout = paths and _is_served(folder / paths[0]) and not _is_served(folder / "dataset" / paths[0])
    return [(folder if is_early_layout else folder / "dataset") / path for path in paths]


def _is_served(file: Location) -> bool:
    try:
        return file.exists()
    except StreamdaskError:  # Some servers refuse a missing file. An outage shows when the tile is read.
        return False


def _listed_pixels(folder: Location) -> set[tuple[int, int] | None]:
    """None stands for the rows that cannot be read."""
    rows = csv.DictReader((folder / _TILE_LIST).read().decode("utf-8-sig", errors="replace").splitlines())
    cells = [(row.get("Norder") or "", row.get("Npix") or "") for row in rows]
    return {(int(order), int(pixel)) if order.isdecimal() and pixel.isdecimal() else None for order, pixel in cells}


def _pixel_of(file: Location) -> tuple[int, int] | None:
    found = _TILE.findall(file.url)
    return (int(found[-1][0]), int(found[-1][1])) if found else None


def _touches(order: int, pixel: int, sky: Sequence[IdRange]) -> bool:
    size = ids_per_pixel(min(order, _DEEPEST_ORDER))
    index = bisect(sky, pixel * size, key=lambda id_range: id_range[1])
    return index < len(sky) and sky[index][0] < (pixel + 1) * size
