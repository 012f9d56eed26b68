"""Mock streams as a lazy xarray Dataset."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from streamdask._utils.arrays import Array, Columns
from streamdask._utils.release_name import release
from streamdask.errors import StreamdaskError
from streamdask.parallel.allocator import tune_worker
from streamdask.parallel.cluster import active_client, send_once
from streamdask.parallel.worker_check import WorkerCheck, mismatch
from streamdask.simulation.mocks import OBSERVED, ON_SKY, Chunk, MockMaker
from streamdask.simulation.seeding import BLOCK_STARS

DIMENSIONS = ("realisation", "star")
_CHUNK_STARS = 16 * BLOCK_STARS


def chunk_shape(stars: int, realisations: int, asked: int | Mapping[str, int] | None = None) -> tuple[int, int]:
    """Choose chunks of about half a million stars. A long realisation is cut on the edges of seeded blocks."""
    sizes = {"realisation": asked} if isinstance(asked, int) else dict(asked or {})
    if not sizes.keys() <= set(DIMENSIONS) or any(not isinstance(size, int) or size < 1 for size in sizes.values()):
        raise StreamdaskError("Give chunks as a number of realisations, or as {'realisation': n, 'star': m}, above 0.")
    width = sizes.get("star", stars / math.ceil(stars / _CHUNK_STARS))
    width = min(stars, BLOCK_STARS * math.ceil(width / BLOCK_STARS))
    return min(realisations, sizes.get("realisation", max(1, _CHUNK_STARS // width))), width


def lazy_mocks(
    maker: MockMaker, realisations: int, shape: tuple[int, int], token: str, attrs: dict[str, Any]
) -> xr.Dataset:
    """Build the graph. Each stage is a layer of tasks, so a variable costs only the stages that lead to it."""
    if client := active_client():
        WorkerCheck(client).start(announce=True)
    token = dask.base.tokenize(token, realisations, shape)
    chunks = da.core.normalize_chunks(shape, (realisations, maker.stars))
    rows = da.arange(realisations, chunks=shape[0])
    first_stars = da.arange(0, maker.stars, shape[1], chunks=1)
    common = (release(), None, send_once(maker, token), None, shape[1], None, rows, "r", first_stars, "s")

    def stage(name: str, method: str, *before: da.Array) -> da.Array:
        # An annotation of its own keeps Dask from fusing a stage into the next, and losing its name.
        with dask.annotate(step=name):
            return da.blockwise(
                _run_stage,
                "rs",
                *(method, None, *common),
                *(part for array in before for part in (array, "rs")),
                name=f"{name}-{token}",
                adjust_chunks={"s": chunks[1]},
                align_arrays=False,
                meta=np.empty((0, 0), object),
            )

    stripped = stage("strip-stars", "strip")
    on_sky = stage("map-to-sky", "map_to_sky", stripped)
    sources = {name: (stripped, name) for name in maker.source.variables}
    sources |= {maker.sky_names[name]: (on_sky, name) for name in ON_SKY}
    if maker.gaia:
        observed = stage("observe-stars", "observe", on_sky)
        sources |= {name: (observed, name) for name in OBSERVED}

    variables = {}
    for name, kind in maker.variables.items():
        source, key = sources[name]
        meta = np.empty((0, 0), kind.dtype)
        array = da.blockwise(operator.itemgetter(key), "rs", source, "rs", name=f"{name}-{token}", meta=meta)
        variables[name] = (DIMENSIONS, array, {"units": kind.units, "long_name": kind.long_name})
    return xr.Dataset(variables, {"realisation": np.arange(realisations)}, attrs)


def _run_stage(
    method: str, wanted: str, maker: MockMaker, width: int, rows: Array, first_star: Array, *before: Columns
) -> Columns:
    if wanted != release():
        raise mismatch(release(), wanted)
    tune_worker()
    first = int(first_star[0])
    chunk = Chunk(range(int(rows[0]), int(rows[-1]) + 1), range(first, min(first + width, maker.stars)))
    return getattr(maker, method)(chunk, *before)
