"""The two steps that run on Dask. Neither result depends on the number of workers."""

from __future__ import annotations

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.progress import progress_bar
from streamdask.calibration.inversion import invert
from streamdask.calibration.parameters import refit_resampled
from streamdask.calibration.stripping_ages import DatedStars, Source
from streamdask.dynamics.torus import TorusMap
from streamdask.errors import StreamdaskError
from streamdask.parallel.cluster import map_in_order

_STARS_PER_TASK = 10_000


def angles_and_actions(torus: TorusMap, points: Array) -> Array:
    """Find each star's (Δθ̄, ΔJ̄), with one Dask task for each slice of the stars."""
    slices = [points[first : first + _STARS_PER_TASK] for first in range(0, len(points), _STARS_PER_TASK)]
    solved = []
    with progress_bar("Finding angles and actions", len(points)) as advance:
        for rows in map_in_order("find-actions", invert, torus, slices):
            solved.append(rows)
            advance(len(rows))
    return np.concatenate(solved)


def bootstrap_errors(
    stars: DatedStars, source: Source, constant_mass: bool, seed: int, resamples: int
) -> dict[str, float]:
    """The standard deviation of each parameter over refits to stars drawn with replacement."""
    trials = []
    with progress_bar("Refitting for the errors", resamples) as advance:
        for trial in map_in_order("bootstrap-refit", _trial, (stars, source, constant_mass, seed), range(resamples)):
            if trial:
                trials.append(trial)
            advance(1)
    if len(trials) < 0.9 * resamples:
        raise StreamdaskError("The stream is too short or too sparse to give errors. Take a later or larger snapshot.")
    return {key: float(np.std([trial[key] for trial in trials], ddof=1)) for key in trials[0]}


def _trial(shared: tuple[DatedStars, Source, bool, int], index: int) -> dict[str, float] | None:
    try:
        return refit_resampled(*shared, index)
    except StreamdaskError:  # A stream that is barely long enough may not be so in every trial.
        return None
