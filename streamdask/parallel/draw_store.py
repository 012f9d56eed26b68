"""Counting draws of the Galaxy as Dask tasks, into a store that resumes, or into memory."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numcodecs import Blosc

from streamdask._utils.arrays import Array, Columns, concatenate
from streamdask._utils.progress import note, progress_bar
from streamdask.io.integrity import broken_objects
from streamdask.io.paths import Location
from streamdask.io.store import Store, dataset_attributes, zarr_objects
from streamdask.parallel.cluster import map_in_order
from streamdask.simulation.galaxy_draws import DRAW_PARAMETERS, DrawMaker

if TYPE_CHECKING:
    import xarray as xr

DRAWS_PER_TASK = 8
_CODEC = Blosc("zstd", clevel=3, shuffle=Blosc.SHUFFLE)
_VARIABLES = {
    "surface_density": (("draw", "age", "angle"), "1 / rad", "p_SD; NaN where a draw's stars were not followed"),
    "expected_stars": (("draw", "age"), "1", "selected stars for N_T = 1"),
    "radius": (("draw", "age"), "kpc", "the cluster's cylindrical radius at that time"),
    "offsets": (("draw", "parameter"), "", "from the stream file's values, as in its section galaxy_prior"),
}


class DrawStore:
    """Gives draws stage by stage. With a `location`, it reads those that are stored there, and stores the others."""

    def __init__(self, maker: DrawMaker, location: Location | None, record: Mapping[str, Any]) -> None:
        self._maker, self._has_made = maker, False
        layout = {"layout": {"draws_per_chunk": DRAWS_PER_TASK}}
        self._store = Store.claim(location, {**record, **layout}) if location else None

    def draws(self, numbers: range, rows: Array, oldest: float) -> Columns:
        """Return the draws `numbers`, which start a chunk, from their `rows` of `DRAW_PARAMETERS`.

        A chunk is filled even past the draws asked for, so that extending a store rewrites nothing.
        """
        store, first = self._store, numbers.start
        chunks = range(first // DRAWS_PER_TASK, math.ceil(numbers.stop / DRAWS_PER_TASK))
        missing = missing_chunks(store, numbers.stop, chunks.start) if store else list(chunks)
        found = {chunk: self._read(chunk) for chunk in chunks if chunk not in missing}
        if missing:
            self._has_made = True
            if store:
                store.begin(numbers.stop)
            spans = [range(chunk * DRAWS_PER_TASK, (chunk + 1) * DRAWS_PER_TASK) for chunk in missing]
            items = [(span, rows[span.start - first : span.stop - first], oldest) for span in spans]
            total = DRAWS_PER_TASK * chunks.stop
            with progress_bar("Draws of the Galaxy", total, total - DRAWS_PER_TASK * len(missing)) as advance:
                made = map_in_order("draw-galaxies", DrawMaker.make, self._maker, items)
                for chunk, arrays in zip(missing, made, strict=True):
                    found[chunk] = self._written(chunk, arrays)
                    advance(DRAWS_PER_TASK)
        return {name: each[: len(numbers)] for name, each in concatenate([found[each] for each in chunks]).items()}

    def finish(self, count: int) -> None:
        """Show the first `count` draws to Zarr, or more if an earlier run has."""
        if not (store := self._store):
            return
        if not self._has_made and count <= store.published() and is_whole(store):
            note(f"The draws in {store.location} match, and are reused.")
        else:
            store.finish(store.begin(count), b"{}", lambda shown, _: _metadata(store, self._maker, shown))

    def _read(self, chunk: int) -> Columns:
        assert self._store is not None
        sizes, arrays = _sizes(self._maker, DRAWS_PER_TASK), {}
        for name, (axes, _, _) in _VARIABLES.items():
            values = np.frombuffer(_CODEC.decode((self._store.location / _key(name, chunk)).read()), "<f4")
            arrays[name] = values.reshape([sizes[each] for each in axes])
        return arrays

    def _written(self, chunk: int, arrays: Columns) -> Columns:
        if self._store:
            self._store.confirm()
            arrays = {name: arrays[name] for name in _VARIABLES}
            for name, values in arrays.items():
                (self._store.location / _key(name, chunk)).write(_CODEC.encode(values))
        return arrays


def missing_chunks(store: Store, count: int, first: int = 0) -> list[int]:
    chunks = range(first, math.ceil(count / DRAWS_PER_TASK))
    keys = {chunk: {_key(name, chunk) for name in _VARIABLES} for chunk in chunks}
    broken = broken_objects(store.location, (key for each in keys.values() for key in each))
    return [chunk for chunk, each in keys.items() if each & broken]


def is_whole(store: Store) -> bool:
    """Whether the last run finished, and all that it wrote is whole."""
    published, axes = store.published(), ("age", "angle", "angle_lower", "angle_upper", "parameter")
    if published == 0 or store.asked() > published or missing_chunks(store, published):
        return False
    return store.has_whole([*_VARIABLES, *axes], [f"{name}/0" for name in axes])


def as_dataset(arrays: Mapping[str, Any], maker: DrawMaker, attributes: Mapping[str, Any]) -> xr.Dataset:
    import xarray as xr

    bins, radians = maker.bins, {"units": "rad"}
    return xr.Dataset(
        {
            name: (axes, arrays[name], {"units": unit, "long_name": text})
            for name, (axes, unit, text) in _VARIABLES.items()
        },
        {
            "age": ("age", maker.ages, {"units": "Myr", "long_name": "stream age T"}),
            "angle": ("angle", bins.centres, radians | {"long_name": "Δθ̄1 read from the stream file's track"}),
            "angle_lower": ("angle", bins.lower, radians),
            "angle_upper": ("angle", bins.upper, radians),
            "parameter": list(DRAW_PARAMETERS),
        },
        dict(attributes),
    )


def _key(name: str, chunk: int) -> str:
    return f"{name}/{chunk}" + ".0" * (len(_VARIABLES[name][0]) - 1)


def _sizes(maker: DrawMaker, draws: int) -> dict[str, int]:
    return {"draw": draws, "age": len(maker.ages), "angle": len(maker.bins.widths), "parameter": len(DRAW_PARAMETERS)}


def _metadata(store: Store, maker: DrawMaker, count: int) -> dict[str, bytes]:
    import dask.array as da

    def shapes(draws: int) -> dict[str, tuple[int, ...]]:
        return {name: tuple(_sizes(maker, draws)[each] for each in axes) for name, (axes, _, _) in _VARIABLES.items()}

    empty = {name: da.empty(shape, dtype="<f4", chunks=-1) for name, shape in shapes(count).items()}
    dataset = as_dataset(empty, maker, dataset_attributes(store.record, count))
    encoding = {str(name): {"chunks": dataset[name].shape} for name in dataset.coords}
    chunked = {name: {"chunks": shape, "compressors": [_CODEC]} for name, shape in shapes(DRAWS_PER_TASK).items()}
    return zarr_objects(dataset, encoding | chunked)
