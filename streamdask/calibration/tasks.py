"""The two steps that run on Dask. Neither result depends on the number of workers."""

from __future__ import annotations

from typing import Any

import dask
import numpy as np

from streamdask.arrays import Array
from streamdask.calibration.inversion import invert
from streamdask.calibration.stripping import Escapers, Source
from streamdask.calibration.table import refit_resampled
from streamdask.dynamics.torus import TorusMap
from streamdask.errors import StreamdaskError
from streamdask.progress import progress_bar

STARS_PER_TASK = 20_000
_TASKS_PER_UPDATE = 8


def angles_and_actions(torus: TorusMap, points: Array) -> Array:
    """`invert`, a slice of the stars to each task."""
    shared = dask.delayed(torus, name=f"torus-map-{_token(torus.harmonics, torus.centre.angles)}", traverse=False)
    task = dask.delayed(invert, name="angles-and-actions", pure=False)
    tasks = [task(shared, points[first : first + STARS_PER_TASK]) for first in range(0, len(points), STARS_PER_TASK)]
    return np.concatenate(dask.compute(*tasks))


def bootstrap_errors(
    stars: Escapers, source: Source, constant_mass: bool, seed: int, resamples: int
) -> dict[str, float]:
    """The standard deviation of each parameter over refits to stars drawn with replacement."""
    shared = dask.delayed(stars, name=f"escapers-{_token(stars.angles, stars.frequencies)}", traverse=False)
    task = dask.delayed(_trial, name="bootstrap-refit", pure=False)
    trials: list[dict[str, float]] = []
    with progress_bar("Refitting for the errors", resamples) as advance:
        for indices in np.array_split(np.arange(resamples), -(-resamples // _batch_size())):
            trials += dask.compute(*(task(shared, source, constant_mass, seed, int(index)) for index in indices))
            advance(len(indices))
    if sum(map(bool, trials)) < 0.9 * resamples:
        raise StreamdaskError("The stream is too short or too sparse to give errors. Take a later or larger snapshot.")
    trials = [trial for trial in trials if trial]
    return {key: float(np.std([trial[key] for trial in trials], ddof=1)) for key in trials[0]}


def _trial(stars: Escapers, source: Source, constant_mass: bool, seed: int, index: int) -> dict[str, float]:
    try:
        return refit_resampled(stars, source, constant_mass, seed, index)
    except StreamdaskError:  # A stream that is barely long enough may not be in every trial.
        return {}


def _batch_size() -> int:
    """Enough tasks to fill a cluster, and few enough for the bar to move without one."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return max(_TASKS_PER_UPDATE, 2 * sum(client.nthreads().values()) if hasattr(client, "nthreads") else 0)


def _token(*arrays: Array) -> Any:
    return dask.base.tokenize(*arrays)
