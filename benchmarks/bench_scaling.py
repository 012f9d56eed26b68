"""Growth with the number of stars and of workers, Dask's own cost, and the cost of writing."""

import shutil
import tempfile
from pathlib import Path

import dask
from common import best_of, command, show
from distributed import Client, wait
from numcodecs import Blosc

from streamdask import Stream
from streamdask.measurement.mock_request import MockRequest
from streamdask.simulation.mocks import Chunk

AGE, MOCKS, GRIDS = 3040, 958, 243  # realisations in 10⁷ stars


def growth(folder: Path) -> None:
    for words, unit in ((("simulate", "m68", "--age", AGE), MOCKS), (("grid", "m68"), GRIDS)):
        runs = []
        for factor in (1, 10):
            runs.append(command(*words, "--realisations", factor * unit, "--out", folder / "store"))
            shutil.rmtree(folder / "store")
        (seconds, memory), (more_seconds, more_memory) = runs
        show(
            f"{words[0]}, 1e7 and 1e8 stars: time",
            f"{seconds:.1f} and {more_seconds:.1f} s = {more_seconds / seconds:.1f} ×",
            "at most 11 ×",
        )
        show(
            f"{words[0]}, 1e7 and 1e8 stars: memory",
            f"{memory:.0f} and {more_memory:.0f} MB = {more_memory / memory:.2f} ×",
            "at most 1.3 ×",
        )
    seconds, memory = command("grid", "m68", "--realisations", 100 * GRIDS, "--out", folder / "large")
    show("grid of 1e9 stars", f"{seconds:.0f} s, {memory:.0f} MB")


def workers(stream: Stream) -> None:
    seconds = {}
    for count in (1, 2):
        with Client(n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
            wait(stream.simulate(AGE, 200).ra.data.persist())  # Each worker loads its kernels.
            stream.grid(realisations=50)
            mocks = stream.simulate(AGE, 4 * MOCKS).distance.mean()
            seconds[count] = best_of(2, mocks.compute), best_of(2, lambda: stream.grid(realisations=600))
    for name, one, two in zip(("simulate", "grid"), seconds[1], seconds[2], strict=True):
        show(f"{name} on one and two workers", f"{one:.1f} and {two:.1f} s = {one / two:.2f} ×", "at least 1.7 ×")


def overhead_and_writing(stream: Stream, folder: Path) -> None:
    maker, mocks = MockRequest.checked(stream._parts, AGE, MOCKS, 0, None, False).maker, stream.simulate(AGE, MOCKS)
    height = mocks.chunks["realisation"][0]
    chunks = [Chunk(range(first, min(first + height, MOCKS)), range(maker.stars)) for first in range(0, MOCKS, height)]
    bare = best_of(4, lambda: [maker.make(chunk) for chunk in chunks])
    with dask.config.set(num_workers=1):
        lazy = best_of(4, mocks.persist)
    show("a bare loop, and Dask on one thread", f"{bare:.2f} and {lazy:.2f} s = {lazy / bare - 1:+.0%}", "at most +15%")
    show(
        "building the graph of 1e9 stars", f"{best_of(3, lambda: stream.simulate(AGE, 100 * MOCKS)):.3f} s", "under 1 s"
    )

    stores = (folder / f"mocks{number}" for number in range(3))
    computing, writing = best_of(3, mocks.persist), best_of(3, lambda: stream.save_mocks(next(stores), AGE, MOCKS))
    show(
        "1e7 stars computed, and computed and written",
        f"{computing:.2f} and {writing:.2f} s = {writing / computing:.2f} ×",
        "at most 2 ×",
    )
    size = sum(file.stat().st_size for file in (folder / "mocks0").rglob("*") if file.is_file())
    show("bytes a star in the store", f"{size / mocks.ra.size:.1f}")

    columns, stars = list(maker.make(chunks[0]).values()), height * maker.stars
    show("  with no codec", f"{sum(column.nbytes for column in columns) / stars:.1f} bytes")
    for name, level in (("lz4", 1), ("zstd", 1), ("zstd", 5)):
        codec = Blosc(name, level, Blosc.SHUFFLE)
        size = sum(len(codec.encode(column)) for column in columns)
        seconds = best_of(3, lambda codec=codec: [codec.encode(column) for column in columns])
        show(f"  with Blosc {name} {level}", f"{size / stars:.1f} bytes, {1e9 * seconds / stars:.0f} ns")


if __name__ == "__main__":
    m68 = Stream.load("m68")
    with tempfile.TemporaryDirectory() as name:
        overhead_and_writing(m68, Path(name))
        workers(m68)
        growth(Path(name))
