"""How the pulse of each pericentre passage follows that passage's own tide.

A deep plunge strips more stars. Their speeds follow its depth only weakly, and the disc more: they are faster if the
cluster crosses it just before pericentre than just after. The disc's torque on the orbit tells those apart.
"""

from __future__ import annotations

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.model import Model, Passages, TideResponse
from streamdask.dynamics.past_path import PastPath
from streamdask.errors import Notice
from streamdask.stripping.live_cluster import KEPT_PASSAGES

# What `init` writes, from `benchmarks/study_passages.py fit`. M2 and M92 are not among the clusters of that fit.
FITTED = Passages(
    angular_speed_rad_myr=1.0,
    rate=TideResponse(scale=1, depth=0.96, torque=0.52),
    frequency=TideResponse(scale=1, depth=0.07, torque=0.63),
)
# The stream file's pulses are the mean of these passages, which are those of the live cluster.
_AVERAGED = slice(1, 1 + KEPT_PASSAGES)
# A live cluster could not tell apart pulses that scatter by less than the first. Past the second, a result warns.
_ALIKE, _UNEVEN = 0.02, 0.1


def pulse_strengths(passages: Passages, path: PastPath) -> Array:
    """Return the factors on the amplitude of each pericentre's pulse, in two rows: for the rate and the frequency."""
    depths = 1 + path.angular_speeds / passages.angular_speed_rad_myr
    torques = path.torques / depths  # In a deep plunge the bulge's tide outweighs the disc's.
    responses = passages.rate, passages.frequency
    return np.array([each.scale * depths**each.depth * np.exp(each.torque * torques) for each in responses])


def passages_for(path: PastPath) -> Passages | None:
    """Return the stream file's section for an orbit, or None if its recent passages are all alike."""
    return normalised(FITTED, path) if _scatter(path) > _ALIKE else None


def normalised(passages: Passages, path: PastPath) -> Passages:
    """Set the scales so that the recent passages together strip as many stars as the pulses say, and as fast."""
    rates, frequencies = pulse_strengths(passages, path)[:, _AVERAGED]
    responses = {
        "rate": (passages.rate, rates.mean()),
        "frequency": (passages.frequency, np.average(frequencies, weights=rates)),
    }
    scaled = {
        name: each.model_copy(update={"scale": float(each.scale / mean)}) for name, (each, mean) in responses.items()
    }
    return passages.model_copy(update=scaled)


def passage_notices(model: Model, path: PastPath) -> list[Notice]:
    """Warn where the passages differ so much that the stream's length and width are less sure than usual."""
    if (scatter := _scatter(path)) < _UNEVEN:
        return []
    text = f"The pulses of this orbit's pericentre passages differ by {scatter:.0%}"
    if model.passages is None:
        text += ", but the stream file has them all alike, so the stream may be a quarter too short."
        return [Notice("passages_alike", f"{text} Run `streamdask init` again, which writes [model.passages].")]
    text += ". The model follows that only roughly: one passage's stars can be off by 20% in length, and more in width."
    return [Notice("uneven_passages", f"{text} The age is less certain than its interval.")]


def _scatter(path: PastPath) -> float:
    """The relative scatter of the recent pulses, in rate or in frequency, whichever is larger."""
    return float(np.log(pulse_strengths(FITTED, path)[:, _AVERAGED]).std(axis=1).max())
