"""The ridge line of an engine's stream, from stars that are drawn to fill the track."""

from __future__ import annotations

import numpy as np

from streamdask._utils.arrays import take
from streamdask.config.model import Model
from streamdask.dynamics.ridge import ridge_beside
from streamdask.dynamics.track import SkyTrack
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.measurement.engine import Engine
from streamdask.stripping.release import mean_frequency

_STARS, _STARS_OF_GALPY = 12_000, 400
_OVERHANG = 1.5  # Stars are drawn past the ends, or those at an end would be the ones that ran ahead.
_FILLING = 1.6  # The stream's age, over the time in which its typical star drifts that far.


def trace_ridge(orbit: SkyTrack, engine: Engine, orbiting: OrbitingCluster, model: Model, oldest: float) -> SkyTrack:
    """Return the track `orbit`, moved sideways onto the median of the stars beside it."""
    speed = float((orbit.angles[-1] - orbit.angles[0]) / (orbit.times[-1] - orbit.times[0]))
    first, last = _OVERHANG * speed * np.array([min(orbit.times[0], 0), max(orbit.times[-1], 0)])
    source = engine.source(min(_FILLING * max(-first, last) / mean_frequency(model), oldest))
    count = _STARS if orbiting.galaxy.is_compiled else _STARS_OF_GALPY
    stripped = source.strip(np.random.default_rng(0), 8 * count)
    stripped = take(stripped, np.flatnonzero((stripped["angle"] > first) & (stripped["angle"] < last))[:count])
    stars = orbiting.observer.from_sky(source.to_sky(stripped))
    points = ridge_beside(orbiting.integrator, orbiting.point, orbit.times, stars, stripped["angle"] / speed, speed)
    return SkyTrack(orbit.times, orbit.angles, orbiting.observer.to_sky(points))
