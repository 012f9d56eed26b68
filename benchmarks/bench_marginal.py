"""`run` with the Galaxy fitted: its time and memory, its speed on two workers, and its noise."""

import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from common import SHARED, command, show
from distributed import Client

from streamdask import Stream
from streamdask.measurement import marginalising

MEMBERS = SHARED / "members" / "m68.fits"


def age_probability(folder: Path) -> np.ndarray:
    return xr.load_dataset(folder / "marginal.nc").probability.sum("rate").values


def seconds_over_the_draws(workers: int) -> float:
    compute, times = marginalising.compute_draws, []

    def timed(maker, parameters, count):
        compute(maker, parameters, 16)  # The workers load their compiled code.
        start, draws = time.perf_counter(), compute(maker, parameters, count)
        times.append(time.perf_counter() - start)
        return draws

    marginalising.compute_draws = timed
    with Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        Stream.load("m68").measure(MEMBERS, realisations=2, draws=128)
    marginalising.compute_draws = compute
    return times[0]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cache = {"STREAMDASK_CACHE": str(folder / "cache"), "NUMBA_CACHE_DIR": str(folder / "numba")}
        for seed, what in enumerate(("from an empty cache", "cached, with another seed")):
            words = "run", "m68", "--members", MEMBERS, "--seed", seed, "--out", folder / str(seed)
            seconds, megabytes = command(*words, **cache)
            show(f"run {what}", f"{seconds:.0f} s, {megabytes:.0f} MB", "at most 120 s, 2 GB")
        distance = np.abs(age_probability(folder / "0") - age_probability(folder / "1")).sum() / 2
        show("two seeds' posteriors of the age", f"{distance:.3f} in total variation", "at most 0.1")
    one, two = seconds_over_the_draws(1), seconds_over_the_draws(2)
    show("two workers against one, over the draws", f"{one / two:.2f} times as fast", "at least 1.7")
