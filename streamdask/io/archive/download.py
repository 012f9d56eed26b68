"""Downloads of a query's sky, or of a list of stars, to a folder of Parquet tiles."""

from bisect import bisect
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import groupby

from streamdask._utils.progress import note
from streamdask.config.cuts import Query
from streamdask.errors import StreamdaskError
from streamdask.io.archive import adql, download_folder
from streamdask.io.archive.connection import Connection, Patience, service_url
from streamdask.io.archive.fetcher import Fetcher, IdsNotOfSky
from streamdask.io.archive.gaia_tables import GaiaTable
from streamdask.io.archive.lookup import checked_ids
from streamdask.io.archive.manifest import Limits, Manifest, Request, StoredTile
from streamdask.io.archive.pixels import IdRange
from streamdask.io.archive.rows import table_from
from streamdask.io.archive.signin import Account, sign_in
from streamdask.io.archive.sky import area_deg2, sky_ranges, subtract
from streamdask.io.archive.tap import TapService
from streamdask.io.archive.tiles import Tile, lookup_tiles, sky_tiles
from streamdask.io.paths import Location

MAX_JOBS = 4
_DEFAULT_PATIENCE = Patience()

Announce = Callable[[GaiaTable], None]  # It is given the table once that is known, and before any row is fetched.


def check_jobs(jobs: int) -> None:
    if not 1 <= jobs <= MAX_JOBS:
        raise StreamdaskError(f"--jobs is {jobs}. Give 1 to {MAX_JOBS}: archives limit the jobs of one user.")


def download(
    query: Query,
    out: Location,
    *,
    url: str | None = None,
    id_ranges: Sequence[IdRange] | None = None,
    limits: Limits | None = None,
    account: Account | None = None,
    jobs: int = MAX_JOBS,
    overwrite: bool = False,
    tile_area_deg2: float = 200.0,
    patience: Patience = _DEFAULT_PATIENCE,
    announce: Announce = lambda table: None,
) -> Manifest:
    """Fetch the rows that pass the query's cuts, or finish doing so.

    Without `id_ranges` it covers the whole box, and without `limits` it makes no further cut.
    """
    url = service_url(url)
    id_ranges = sky_ranges(query) if id_ranges is None else id_ranges
    if not id_ranges:
        raise StreamdaskError("No sky is left to fetch. Check the box, the latitude and the hemisphere in [query].")
    note(f"Sky to cover: {area_deg2(id_ranges):,.0f} deg²")
    request = Request(
        kind="sky", url=url, query=query.model_dump(mode="json"), id_ranges=list(id_ranges), limits=limits
    )
    return _complete(
        request,
        query,
        out,
        lambda ranges: sky_tiles(ranges, tile_area_deg2),
        account,
        jobs,
        overwrite,
        patience,
        announce,
    )


def download_ids(
    query: Query,
    source_ids: Iterable[int],
    out: Location,
    *,
    url: str | None = None,
    account: Account | None = None,
    jobs: int = MAX_JOBS,
    overwrite: bool = False,
    patience: Patience = _DEFAULT_PATIENCE,
    announce: Announce = lambda table: None,
) -> Manifest:
    """Fetch these stars from the query's table, with no cuts. The manifest lists the ids that it lacks."""
    id_ranges = [(source_id, source_id + 1) for source_id in checked_ids(source_ids)]
    request = Request(kind="ids", url=service_url(url), query={"table": query.table}, id_ranges=id_ranges)
    return _complete(request, query, out, lookup_tiles, account, jobs, overwrite, patience, announce)


def _complete(
    request: Request,
    query: Query,
    out: Location,
    cut_into_tiles: Callable[[Sequence[IdRange]], list[Tile]],
    account: Account | None,
    jobs: int,
    overwrite: bool,
    patience: Patience,
    announce: Announce,
) -> Manifest:
    earlier, stored = download_folder.find_stored_tiles(out, request, overwrite)
    if earlier is not None and earlier.finished and earlier.tiles == stored:
        announce(earlier.request.table)
        note(f"{out} is already complete")
        return earlier

    connection = Connection(request.url, patience)
    with closing(connection.session):
        if account is not None:
            sign_in(connection, account)
        service = TapService(connection)
        table = table_from(service.check(adql.probe_query(query)), query.table)
        request = request.of_table(table)
        if earlier and stored and (earlier.request.by_position or not request.by_position):
            request = _as_begun(earlier.request, table, out)
        else:
            stored = []
        announce(request.table)

        def fetch(request: Request, stored: list[StoredTile]) -> list[StoredTile]:
            if request.by_position:
                note(f"The ids of {query.table} do not encode the sky, so it is fetched by position, which is slower.")
            download_folder.begin(out, request, stored)
            tiles = [tile for ranges in _gaps(request, stored) for tile in cut_into_tiles(ranges)]
            return stored + Fetcher(service, query, request, out, jobs).fetch_all(tiles)

        try:
            stored = fetch(request, stored)
        except IdsNotOfSky:
            connection.stop.clear()
            request = request.of_table(replace(table, by_position=True))
            stored = fetch(request, [])
        finally:
            service.warn_of_jobs_left()

    ids_not_found = []
    if request.kind == "ids":
        found = {source_id for tile in stored for source_id in download_folder.stored_ids(out, tile)}
        ids_not_found = [source_id for source_id, _ in request.id_ranges if source_id not in found]
    return download_folder.finish(out, request, stored, ids_not_found)


def _as_begun(begun: Request, table: GaiaTable, out: Location) -> Request:
    """All the tiles of a download must have the same columns and cuts."""
    if lost := [name for name in begun.table.columns if name in table.lacking]:
        raise StreamdaskError(
            f"{table.name} has lost {', '.join(lost)} since {out} was begun. Pass --overwrite to begin again."
        )
    return begun


def _gaps(request: Request, stored: list[StoredTile]) -> list[list[IdRange]]:
    """What is left to fetch, grouped so that no new tile's span reaches across a stored one."""
    spans = [download_folder.span_of(tile) for tile in stored]
    left = subtract(request.id_ranges, spans)
    return [list(group) for _, group in groupby(left, key=lambda id_range: bisect(spans, id_range))]
