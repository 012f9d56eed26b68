"""How the pulse of each pericentre passage follows that passage's own tide.

A deep plunge strips more stars. Their speeds follow its depth only weakly, and follow the disc more: they are faster
if the cluster crosses it just before pericentre than just after. The disc's torque on the orbit measures that.
"""

from __future__ import annotations

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.model import Passages, TideResponse
from streamdask.dynamics.past_path import PastPath
from streamdask.stripping.live_cluster import KEPT_PASSAGES

# What `init` writes, from `benchmarks/study_passages.py fit`. M2 and M92 are not among the clusters of that fit.
FITTED = Passages(
    angular_speed_rad_myr=1.0,
    rate=TideResponse(scale=1, depth=0.95, torque=0.32),
    frequency=TideResponse(scale=1, depth=0.07, torque=0.4),
)
# The stream file's pulses are the mean of these passages, which are those of the live cluster.
_AVERAGED = slice(1, 1 + KEPT_PASSAGES)


def pulse_strengths(passages: Passages, path: PastPath) -> Array:
    """Return the factors on the amplitude of each pericentre's pulse, in two rows: for the rate and the frequency."""
    depths = 1 + path.angular_speeds / passages.angular_speed_rad_myr
    responses = passages.rate, passages.frequency
    return np.array([each.scale * depths**each.depth * np.exp(each.torque * path.torques) for each in responses])


def passages_for(path: PastPath, powers: Passages = FITTED) -> Passages:
    """Set the scales so that the recent passages together strip as many stars as before, and as fast."""
    rates, frequencies = pulse_strengths(powers, path)[:, _AVERAGED]
    means = {"rate": rates.mean(), "frequency": np.average(frequencies, weights=rates)}
    scaled = {
        name: response.model_copy(update={"scale": float(response.scale / means[name])})
        for name, response in (("rate", powers.rate), ("frequency", powers.frequency))
    }
    return powers.model_copy(update=scaled)
