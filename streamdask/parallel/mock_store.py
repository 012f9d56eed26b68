"""Writing mock streams to a store, a chunk at a time, and only the chunks that are missing."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numcodecs import Blosc

from streamdask._utils.memo import memoised
from streamdask._utils.progress import note, progress_bar
from streamdask.errors import StreamdaskError
from streamdask.io.integrity import broken_objects
from streamdask.io.paths import Location
from streamdask.io.store import Store, dataset_attributes, zarr_objects
from streamdask.parallel.cluster import map_in_order
from streamdask.parallel.lazy_dataset import DIMENSIONS, chunk_shape
from streamdask.parallel.visibility import workers_can_see
from streamdask.simulation.mocks import Chunk, MockMaker
from streamdask.simulation.sources import Variable

CODEC = Blosc("lz4", clevel=1, shuffle=Blosc.SHUFFLE)
_COORDINATE_CHUNK = 1 << 20
_MANY_SMALL_OBJECTS = 5000


def write_mocks(location: Location, maker: MockMaker, realisations: int, record: dict[str, Any]) -> Store:
    """Start, resume, extend or mend a store of mocks."""
    layout = {
        "chunks": chunk_shape(maker.stars, realisations),
        "stars": maker.stars,
        "variables": list(maker.variables),
    }
    store = Store.claim(location, record | {"layout": layout})
    if realisations <= store.published() and is_finished(store):
        note(f"The store {location} matches, with {store.published():,} realisations, and is left as it is.")
        store.tidy(store.published())
        return store
    goal = store.begin(realisations)
    earlier = store.location.sizes()
    missing, total = missing_chunks(store, goal)
    objects = total * len(maker.variables)
    if objects > _MANY_SMALL_OBJECTS and 4 * store.record["layout"]["chunks"][0] < chunk_shape(maker.stars, goal)[0]:
        note(f"This store was begun small, so it grows to {objects:,} small objects. A new store would hold far fewer.")
    _write_chunks(store, maker, missing, total, by_client=False)

    def still_missing() -> list[tuple[int, int]]:
        """An object that appeared during this run was written whole, and need not be opened."""
        new = {name: size for name, size in store.location.sizes().items() if name not in earlier}
        return missing_chunks(store, goal, new)[0]

    # Only what this machine sees counts: a worker may have written to its own copy of the store.
    if missing := still_missing():
        _write_chunks(store, maker, missing, total, by_client=True)
        if still_missing():
            raise StreamdaskError(f"Chunks vanish from {location} as they are written. Name another store.")
    found = store.location.sizes()
    sizes = {name: found.get(name) for names in _chunk_objects(store, goal).values() for name in names}
    store.finish(goal, json.dumps(sizes).encode(), lambda count, _: _metadata(store, maker, count))
    return store


def is_finished(store: Store) -> bool:
    """Whether the last run finished, and all that it wrote is whole."""
    published = store.published()
    if published == 0 or store.asked() > published or missing_chunks(store, published)[0]:
        return False
    return store.has_whole([*store.record["layout"]["variables"], "realisation"], ["realisation/0"])


def missing_chunks(
    store: Store, realisations: int, whole: Mapping[str, int] | None = None
) -> tuple[list[tuple[int, int]], int]:
    """Return the chunks with an object that is absent or cut short, and the number of all chunks.

    Zarr would read an absent object as NaN or 0. `whole` holds the sizes of objects that are known to be whole.
    """
    known = dict(whole or {})
    for count in store.marks("finished"):
        with suppress(FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError):  # Release 0.1 noted no sizes.
            known |= json.loads(store.entry(f"finished-{count}").read())
    chunks = _chunk_objects(store, realisations)
    broken = broken_objects(store.location, (name for names in chunks.values() for name in names), known)
    return [index for index, names in chunks.items() if not broken.isdisjoint(names)], len(chunks)


def _chunk_objects(store: Store, realisations: int) -> dict[tuple[int, int], list[str]]:
    layout = store.record["layout"]
    height, width = layout["chunks"]
    chunks = np.ndindex(math.ceil(realisations / height), math.ceil(layout["stars"] / width))
    return {(i, j): [f"{name}/{i}.{j}" for name in layout["variables"]] for i, j in chunks}


def _write_chunks(store: Store, maker: MockMaker, missing: list[tuple[int, int]], total: int, by_client: bool) -> None:
    bulky = by_client or not workers_can_see(store.location)
    with progress_bar("Simulating chunks", total, total - len(missing)) as advance:
        for unwritten in map_in_order("simulate-chunk", _write_chunk, (maker, store, by_client), missing, bulky):
            if unwritten:
                store.confirm()
                _put(store, unwritten)
            advance(1)


def _write_chunk(shared: tuple[MockMaker, Store, bool], index: tuple[int, int]) -> dict[str, bytes]:
    """Simulate and write one chunk. Return its objects instead if this worker cannot reach the store.

    A chunk is filled even past the realisations asked for, so that extending the store rewrites nothing.
    """
    (maker, store, by_client), (i, j) = shared, index
    height, width = store.record["layout"]["chunks"]
    chunk = Chunk(range(i * height, (i + 1) * height), range(j * width, min((j + 1) * width, maker.stars)))
    padding = ((0, 0), (0, width - len(chunk.stars)))
    objects = {
        f"{name}/{i}.{j}": CODEC.encode(np.pad(values, padding) if padding[1][1] else values)
        for name, values in maker.make(chunk).items()
    }
    if by_client or not store.is_in_reach():
        return objects
    _put(store, objects)
    return {}


def _put(store: Store, objects: dict[str, bytes]) -> None:
    for name, data in objects.items():
        (store.location / name).write(data)


def _metadata(store: Store, maker: MockMaker, realisations: int) -> dict[str, bytes]:
    attributes, chunks = dataset_attributes(store.record, realisations), tuple(store.record["layout"]["chunks"])
    return _zarr_metadata(maker.variables, (realisations, maker.stars), chunks, attributes)


@memoised
def _zarr_metadata(
    kinds: dict[str, Variable], shape: tuple[int, int], chunks: tuple[int, int], attributes: dict[str, Any]
) -> dict[str, bytes]:
    """xarray and Zarr take longer over this than a small store's stars take to draw."""
    variables = {
        name: (
            DIMENSIONS,
            da.empty(shape, dtype=kind.dtype, chunks=-1),
            {"units": kind.units, "long_name": kind.long_name},
        )
        for name, kind in kinds.items()
    }
    dataset = xr.Dataset(variables, {"realisation": np.arange(shape[0])}, attributes)
    encoding = {name: {"chunks": chunks, "compressors": [CODEC]} for name in variables}
    return zarr_objects(dataset, encoding | {"realisation": {"chunks": (_COORDINATE_CHUNK,)}})
