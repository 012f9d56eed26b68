"""Choosing the integrator's step for a stream, by measuring what each step does to some of its stars."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.dynamics.frames import direction, separation_deg
from streamdask.dynamics.integrator import FINEST_STEP, ForceField
from streamdask.errors import OrbitError
from streamdask.simulation.orbit_sources import OrbitSource, OrbitStripping
from streamdask.stripping.sampler import Sampler

STEPS = (0.8, 0.7, 0.6, 0.5, 0.42, 0.35, 0.3, 0.25, 0.2, 0.15, 0.1)
_TEST_STARS, _TEST_STARS_OF_GALPY = 512, 4
_TAIL_PER_MEDIAN = 50  # The 99th percentile may be so many times the accuracy that is asked of the median.


@dataclass(frozen=True)
class MeasuredStep:
    step: float
    error_deg: Array  # the median and the 99th percentile, on the sky
    age: float  # of the stream on which it was measured


def choose_step(stripping: OrbitStripping, age: float, accuracy_deg: float) -> MeasuredStep:
    """Return the longest step that keeps a stream of this age within the accuracy of the finest step's stars."""
    source, compiled = (
        OrbitSource(Sampler(stripping.laws, age), stripping),
        isinstance(stripping.integrator, ForceField),
    )
    stripped = source.strip(np.random.default_rng(0), _TEST_STARS if compiled else _TEST_STARS_OF_GALPY)
    truth = replace(stripping, step=FINEST_STEP).to_sky(stripped)

    def error_of(sky: Array) -> Array:
        return np.percentile(separation_deg(direction(*sky[:2]), direction(*truth[:2])), [50, 99])

    if not compiled:
        # galpy chooses its own steps, so its error is that of an orbit back to the release and forward again.
        ages, today = stripped["stripping_age"], stripping.observer.from_sky(truth)
        again = stripping.integrator.advance(stripping.integrator.advance(today, 0.0, -ages, 0.0), -ages, 0.0, 0.0)
        return MeasuredStep(FINEST_STEP, error_of(stripping.observer.to_sky(again)), age)
    for step in STEPS:
        error = error_of(replace(stripping, step=step).to_sky(stripped))
        if error[0] <= accuracy_deg and error[1] <= _TAIL_PER_MEDIAN * accuracy_deg:
            break
    if not error[0] <= accuracy_deg:
        raise OrbitError(
            f"No step follows this stream to {accuracy_deg:g}°: the finest misses by {error[0]:.2g}° in the median "
            f"over {age:.0f} Myr. Raise model.accuracy_deg, or check the orbit."
        )
    return MeasuredStep(step, error, age)
