"""The record in a download folder: what was asked for, and whether all of it is there."""

import json
import re
import zlib
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from streamdask.errors import StreamdaskError
from streamdask.io.archive.gaia_tables import GaiaTable
from streamdask.io.paths import Location

FORMAT_VERSION = 3
# A zone is a HEALPix pixel of this level, 3.7° wide.
ZONE_LEVEL = 4
# Parquet readers pass over a name that starts with an underscore.
MANIFEST_NAME = "_download.json"
TILE_NAME = re.compile(r"^tile-(\d{19})-(\d{19})\.parquet$")

_FORMAT = "streamdask-download"
_RESUME = "Run the command that began it again"
_RESTART = "Download it again, with --overwrite."


class StoredTile(BaseModel):
    name: str = Field(pattern=TILE_NAME.pattern)
    rows: int
    rejected_rows: int = Field(description="sent by the service, but failing a cut")
    size: int
    crc32: int


class Zone(BaseModel):
    """A star is kept if it lies within the limits on parallax and motion, or within `sigmas` of its errors of them."""

    parallax: FiniteFloat
    pmra: tuple[FiniteFloat, FiniteFloat]
    pmdec: tuple[FiniteFloat, FiniteFloat]
    sigmas: FiniteFloat
    mixing: FiniteFloat = Field(description="the share of the other proper motion's error that counts too")
    bp_rp: list[FiniteFloat] = Field(min_length=7, max_length=7, description="the reddest, by band of G")


class Limits(BaseModel):
    """The cuts that follow from a stream. A zone that is not listed keeps only stars with a radial velocity."""

    with_velocity: tuple[FiniteFloat, FiniteFloat] = Field(description="those stars' own `parallax` and `sigmas`")
    zones: dict[Annotated[int, Field(ge=0, lt=12 * 4**ZONE_LEVEL)], Zone]


class Request(BaseModel):
    """All that decides which rows a download holds. A download resumes only with the same one."""

    kind: Literal["sky", "ids"]
    url: str
    query: dict[str, Any]
    id_ranges: list[tuple[int, int]] = Field(description="the source_ids asked for, from start up to stop")
    limits: Limits | None = None
    # These record how the table's first rows differed from what its name implies.
    absent_columns: list[str] | None = None
    by_position: Literal[True] | None = None
    release: str | None = Field(default=None, pattern=r"^dr\d$")

    @property
    def table(self) -> GaiaTable:
        return GaiaTable(self.query["table"], self.absent_columns, bool(self.by_position), self.release)

    def of_table(self, table: GaiaTable) -> "Request":
        """The same request, of a table whose first rows have been seen."""
        implied = GaiaTable(table.name)
        found = {
            "absent_columns": None if table.lacking == implied.lacking else table.lacking,
            "by_position": (table.by_position and self.kind == "sky") or None,
            "release": None if table.release == implied.release else table.release,
        }
        return self.model_copy(update=found)

    @property
    def format_version(self) -> int:
        """The lowest version that can record the request, so that earlier releases read all that they can."""
        if self.absent_columns is not None or self.by_position or self.release:
            return 3
        return 1 if self.limits is None else 2


class Manifest(BaseModel):
    format: str = _FORMAT
    format_version: int
    streamdask_version: str
    finished: bool = False
    request: Request
    tiles: list[StoredTile] = []
    ids_not_found: list[int] = []

    @property
    def rows(self) -> int:
        return sum(tile.rows for tile in self.tiles)


def finished_files(location: Location) -> list[Location] | None:
    """The Parquet files of a whole download, or None if this is not a download. Anything less is an error."""
    manifest = read_manifest(location)
    if manifest is None:
        return None
    if not manifest.finished:
        raise StreamdaskError(f"The download {location} is unfinished. {_RESUME} to finish it.")
    sizes = location.sizes()
    for tile in manifest.tiles:
        if tile.name not in sizes:
            raise StreamdaskError(f"The download {location} has lost {tile.name}. {_RESUME} to fetch it.")
        # A checksum of a remote tile would pull the whole catalogue through this one machine.
        if sizes[tile.name] != tile.size or (
            location.is_local and zlib.crc32((location / tile.name).read()) != tile.crc32
        ):
            raise StreamdaskError(f"{tile.name} in the download {location} is damaged. {_RESUME} to replace it.")
    return [location / tile.name for tile in manifest.tiles]


def read_manifest(location: Location) -> Manifest | None:
    names = location.names() if location.is_folder() else []
    if MANIFEST_NAME not in names:
        if any(TILE_NAME.match(name) for name in names):
            raise StreamdaskError(f"The download {location} has lost {MANIFEST_NAME}, so it may be partial. {_RESTART}")
        return None
    damaged = StreamdaskError(f"{MANIFEST_NAME} in the download {location} is damaged. {_RESTART}")
    try:
        values = json.loads((location / MANIFEST_NAME).read())
    except (json.JSONDecodeError, UnicodeDecodeError):
        raise damaged from None
    if not isinstance(values, dict) or values.get("format") != _FORMAT:
        if any(TILE_NAME.match(name) for name in names):
            raise damaged
        return None
    version = values.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StreamdaskError(
            f"The download {location} has format version {version}, newer than {FORMAT_VERSION}. Upgrade streamdask."
        )
    try:
        manifest = Manifest.model_validate(values)
    except ValidationError:
        raise damaged from None
    if (manifest.finished and not manifest.tiles) or manifest.format_version != manifest.request.format_version:
        raise damaged
    return manifest


def write_manifest(location: Location, manifest: Manifest) -> None:
    (location / MANIFEST_NAME).write(manifest.model_dump_json(exclude_none=True).encode())
