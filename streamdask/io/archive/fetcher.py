"""Counting and fetching tiles, several at once, and splitting those that the service cannot send whole."""

import time
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pyarrow as pa

from streamdask._utils.progress import note, progress_bar
from streamdask.config.cuts import Query
from streamdask.errors import StreamdaskError
from streamdask.io.archive import adql
from streamdask.io.archive.connection import RESUME
from streamdask.io.archive.download_folder import request_digest, write_tile
from streamdask.io.archive.forecast import Forecast, pieces_needed
from streamdask.io.archive.manifest import Request, StoredTile
from streamdask.io.archive.rows import apply_cuts, apply_limits, has_ids_of_sky, keys_of, schema_of, typed_rows
from streamdask.io.archive.tap import TapService, TooSlow
from streamdask.io.archive.tiles import Tile
from streamdask.io.paths import Location

T = TypeVar("T")

# Bounds the memory that one answer takes.
MAX_ROWS_PER_TILE = 250_000
# One short answer may be an accident, so it splits its tile into no more than this.
_MOST_PIECES_ON_SUSPICION = 8


class IdsNotOfSky(Exception):
    """The stars of a tile do not lie where their ids say, so tiles of ids would miss stars."""


class Fetcher:
    """Each tile is counted, then fetched, and stored only if the two agree: not every service flags its row limit."""

    def __init__(self, service: TapService, query: Query, request: Request, out: Location, jobs: int) -> None:
        self._service, self._query, self._request, self._out, self._jobs = service, query, request, out, jobs
        self._table, self._digest, self._url = request.table, request_digest(request), service.connection.url
        self._row_limit = min(service.declared_row_limit() or MAX_ROWS_PER_TILE, MAX_ROWS_PER_TILE)
        self._short_answers: set[int] = set()
        self._seconds_to_count: list[float] = []

    def fetch_all(self, tiles: list[Tile]) -> list[StoredTile]:
        """Count every tile, say what to expect, and fetch them."""
        if not tiles:
            return []
        tiles = sorted(self._in_parallel("Counted", self._count, tiles), key=lambda tile: tile.span)
        forecast = Forecast([tile.count or 0 for tile in tiles], float(np.mean(self._seconds_to_count)), self._jobs)
        is_anonymous = self._service.connection.sign_in_again is None
        note(forecast.describe(self._row_limit, is_anonymous))
        stored, announced = [], self._row_limit
        with closing(self._in_parallel("Downloaded", self._fetch, tiles)) as fetched:
            for tile in fetched:
                stored.append(tile)
                if self._row_limit < announced:
                    announced = self._row_limit
                    note(forecast.describe_limit(announced, is_anonymous))
        return stored

    def _in_parallel(self, label: str, step: Callable[[Tile], T | list[Tile]], tiles: list[Tile]) -> Generator[T]:
        """The step's outcome for each tile. Where it gives smaller tiles instead, they take the tile's place."""
        # Depth first, so that a service that fails every tile is found out after few jobs.
        waiting = tiles[::-1]
        running: dict[Future[T | list[Tile]], Tile] = {}
        # Tiles multiply as they split, so the bar counts the share of the ids.
        total = sum(stop - start for start, stop in self._request.id_ranges)
        done = total - sum(tile.size for tile in tiles)
        bar = progress_bar(f"{label}, per cent", 100, 100 * done // total)
        with bar as advance, ThreadPoolExecutor(self._jobs) as pool:
            try:
                while waiting or running:
                    while waiting and len(running) < self._jobs:
                        tile = waiting.pop()
                        running[pool.submit(step, tile)] = tile
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        tile, outcome = running.pop(future), future.result()
                        if isinstance(outcome, list):
                            waiting += outcome[::-1]
                            continue
                        advance(100 * (done + tile.size) // total - 100 * done // total)
                        done += tile.size
                        yield outcome
            except BaseException:
                self._service.connection.stop.set()
                raise

    def _count(self, tile: Tile) -> Tile | list[Tile]:
        started = time.monotonic()
        try:
            count = self._service.count(self._adql(tile, count=True))
        except TooSlow:
            return self._split(tile, 4, "times out")
        self._seconds_to_count.append(time.monotonic() - started)
        return replace(tile, count=count)

    def _fetch(self, tile: Tile) -> StoredTile | list[Tile]:
        """The stored tile, or the tiles to fetch in its place."""
        if tile.count is None:
            counted = self._count(tile)
            return counted if isinstance(counted, list) else [counted]
        if tile.count == 0:
            return write_tile(self._out, self._digest, tile.span, schema_of(self._table).empty_table(), 0)
        if tile.count > self._row_limit:
            return self._split(tile, pieces_needed(tile.count, self._row_limit), "leaves out rows")
        try:
            answer = self._service.run(self._adql(tile, count=False), max_rows=tile.count + 1)
        except TooSlow:
            return self._split(tile, 4, "times out")
        if len(answer) < tile.count:
            return self._split(tile, self._learn_limit(len(answer), answer.overflowed, tile.count), "leaves out rows")

        return self._store(tile, typed_rows(answer, self._table))

    def _store(self, tile: Tile, rows: pa.Table) -> StoredTile:
        ids, by_position = rows["source_id"].to_numpy(), self._table.by_position
        if len(rows) != tile.count or not (by_position or tile.holds(ids).all()) or (np.diff(ids) == 0).any():
            raise StreamdaskError(f"{self._url} sent rows that are repeated or were not asked for. Check query.table.")
        if tile.is_lookup:
            return write_tile(self._out, self._digest, tile.span, rows, 0)
        if not by_position and not has_ids_of_sky(rows):
            raise IdsNotOfSky
        passing = apply_cuts(rows, self._query)
        keys = keys_of(passing, self._table)
        own = tile.holds(keys)  # A tile's boxes reach into its neighbours.
        kept = apply_limits(passing.filter(pa.array(own)), keys[own], self._request.limits)
        return write_tile(self._out, self._digest, tile.span, kept, len(rows) - len(passing))

    def _learn_limit(self, sent: int, is_flagged: bool, count: int) -> int:
        """Return the pieces for a tile that came short. Its length is a row limit if it is flagged, or recurs."""
        if sent and (is_flagged or sent in self._short_answers):
            self._row_limit = min(self._row_limit, sent)
            return pieces_needed(count, sent)
        self._short_answers.add(sent)
        return min(pieces_needed(count, max(sent, 1)), _MOST_PIECES_ON_SUSPICION) if count > 1 else 2

    def _adql(self, tile: Tile, count: bool) -> str:
        if tile.is_lookup:
            return adql.lookup_query(self._query, tile.ids, table=self._table, count=count)
        return adql.tile_query(self._query, tile.ranges, self._request.limits, table=self._table, count=count)

    def _split(self, tile: Tile, pieces: int, fault: str) -> list[Tile]:
        smaller = tile.split(pieces)
        if len(smaller) == 1:
            raise StreamdaskError(f"{self._url} {fault} even on the smallest tile. {RESUME}")
        return smaller
