"""Writing a download folder, and taking stock of one in order to resume it."""

import hashlib
import io
import json
import zlib

import pyarrow as pa
import pyarrow.parquet as pq

from streamdask._utils.progress import note
from streamdask._utils.version import __version__
from streamdask.config.values import differences
from streamdask.errors import StreamdaskError
from streamdask.io.archive.manifest import (
    MANIFEST_NAME,
    TILE_NAME,
    Manifest,
    Request,
    StoredTile,
    read_manifest,
    write_manifest,
)
from streamdask.io.archive.pixels import IdRange
from streamdask.io.paths import Location

# File managers leave these in any folder that they show.
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")
_METADATA_KEY = b"streamdask"
_ROWS_PER_GROUP = 131_072


def find_stored_tiles(out: Location, request: Request, overwrite: bool) -> tuple[Manifest | None, list[StoredTile]]:
    """The folder's manifest and its sound tiles, if it holds this same request. Changes nothing."""
    if out.exists() and not out.is_folder():
        raise StreamdaskError(f"{out} is a file. Give --out a folder.")
    names = out.names()
    foreign = [name for name in names if name not in (MANIFEST_NAME, *_LITTER) and not TILE_NAME.match(name)]
    if foreign:
        raise StreamdaskError(f"{out} holds '{foreign[0]}', which is no part of a download. Choose another folder.")
    tile_names = [name for name in names if TILE_NAME.match(name)]
    if overwrite and tile_names:
        return None, []
    manifest = read_manifest(out)
    if manifest is None and MANIFEST_NAME in names:
        raise StreamdaskError(f"{out} holds another program's {MANIFEST_NAME}. Choose another folder.")
    if manifest is None or not tile_names:
        return None, []
    _refuse_another_request(out, manifest.request, request)

    recorded = {tile.name: tile for tile in manifest.tiles}
    digest = request_digest(manifest.request)
    tiles: list[StoredTile] = []
    for name in tile_names:
        tile = _inspect(out / name, digest)
        if tile is None or recorded.get(name, tile) != tile:
            note(f"{name} is damaged or from another download, and will be fetched again")
        # Two downloads at once may have cut the same sky differently.
        elif not tiles or span_of(tiles[-1])[1] <= span_of(tile)[0]:
            tiles.append(tile)
    return manifest, tiles


def begin(out: Location, request: Request, kept: list[StoredTile]) -> None:
    """Mark the folder as unfinished, with only the kept tiles in it."""
    # In this order, an interruption never leaves old tiles under a new request.
    names = {tile.name for tile in kept}
    for name in out.names():
        if TILE_NAME.match(name) and name not in names:
            (out / name).remove()
    write_manifest(
        out, Manifest(format_version=request.format_version, streamdask_version=__version__, request=request)
    )


def request_digest(request: Request) -> str:
    """Each tile carries this, so that a stray one from another download is never taken for our own."""
    return hashlib.sha256(json.dumps(request.model_dump(exclude_none=True), sort_keys=True).encode()).hexdigest()


def write_tile(out: Location, digest: str, span: IdRange, rows: pa.Table, rejected_rows: int) -> StoredTile:
    """A tile's name says which ids it settles, so the files alone show how far a download has come."""
    name = f"tile-{span[0]:019d}-{span[1]:019d}.parquet"
    metadata = {"name": name, "rejected_rows": rejected_rows, "rows": len(rows), "request": digest}
    buffer = io.BytesIO()
    pq.write_table(
        rows.replace_schema_metadata({_METADATA_KEY: json.dumps(metadata)}),
        buffer,
        row_group_size=_ROWS_PER_GROUP,
        use_dictionary=False,
        write_page_checksum=True,
    )
    data = buffer.getvalue()
    (out / name).write(data)
    return StoredTile(name=name, rows=len(rows), rejected_rows=rejected_rows, size=len(data), crc32=zlib.crc32(data))


def finish(out: Location, request: Request, tiles: list[StoredTile], ids_not_found: list[int]) -> Manifest:
    manifest = Manifest(
        format_version=request.format_version,
        streamdask_version=__version__,
        finished=True,
        request=request,
        tiles=sorted(tiles, key=span_of),
        ids_not_found=ids_not_found,
    )
    write_manifest(out, manifest)
    return manifest


def span_of(tile: StoredTile) -> IdRange:
    _, start, stop = tile.name.removesuffix(".parquet").split("-")
    return int(start), int(stop)


def stored_ids(out: Location, tile: StoredTile) -> list[int]:
    return pq.ParquetFile(io.BytesIO((out / tile.name).read())).read(["source_id"])["source_id"].to_pylist()


def _inspect(location: Location, digest: str) -> StoredTile | None:
    data = location.read()
    try:
        rows = pq.ParquetFile(io.BytesIO(data), page_checksum_verification=True).read()
        metadata = json.loads(rows.schema.metadata[_METADATA_KEY])
        written_for = metadata.pop("request")
        tile = StoredTile(**metadata, size=len(data), crc32=zlib.crc32(data))
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
        return None
    return tile if (tile.name, tile.rows, written_for) == (location.name, len(rows), digest) else None


def _refuse_another_request(out: Location, stored: Request, asked: Request) -> None:
    changes = differences(
        {"--url": stored.url, "query": stored.query} if stored.kind == asked.kind else {"the kind": stored.kind},
        {"--url": asked.url, "query": asked.query} if stored.kind == asked.kind else {"the kind": asked.kind},
    )
    if not changes and stored.id_ranges != asked.id_ranges:
        sky = "the wanted sky differs (--whole-box, or the stream's selection)"
        changes = [sky if asked.kind == "sky" else "the list of ids differs"]
    if not changes and stored.limits != asked.limits:
        changes = ["the limits on parallax, proper motion and colour differ"]
    if changes:
        raise StreamdaskError(
            f"{out} holds another download: {'; '.join(changes)}. Choose another folder, or pass --overwrite."
        )
