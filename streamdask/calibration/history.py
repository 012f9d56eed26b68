"""The cluster's mass through time, and how the stripping rate and the frequencies follow it."""

from __future__ import annotations

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.calibration.stripping_ages import DatedStars, Source
from streamdask.config.model import MassHistory
from streamdask.errors import StreamdaskError
from streamdask.stripping.laws import cluster_mass

TIDAL_EXPONENT = 1 / 3
_MIN_STARS_PER_ENTRY = 400
_EXPONENT_SPREAD = 0.15  # of a Gaussian prior about that value, which decides only if the mass hardly changes


def fit_history(stars: DatedStars, source: Source) -> MassHistory:
    """Fit a mass history with one entry for each whole radial period, or for several where stars are few.

    The last entry keeps the rate of the last whole period. A rate that fell to zero there would tell a fit the age.
    """
    order = np.argsort(stars.ages)
    ages, lost = stars.ages[order], np.cumsum(stars.masses[order])
    edges = _whole_periods(ages, stars.oldest, source)
    rates = np.diff(np.searchsorted(ages, edges)) / np.diff(edges)
    lookback = np.concatenate([[0], (edges[1:-1] + edges[:-2]) / 2, [stars.oldest]])
    # Stars that cannot be dated are taken to have left along with the others.
    share_lost = np.interp(lookback, ages, lost, left=0) / np.interp(stars.oldest, ages, lost)
    history = MassHistory(
        lookback_myr=tuple(np.round(lookback, 1)),
        mass_msun=tuple(source.mass + source.stripped_mass * share_lost),
        relative_rate=tuple(np.append(rates[0], rates) / rates[0]),
    )
    return history.model_copy(update={"frequency_exponent": _fit_exponent(stars, edges, history)})


def mass_factor(ages: Array, history: MassHistory | None) -> Array:
    if history is None:
        return np.ones(len(ages))
    return (cluster_mass(ages, history) / history.mass_msun[0]) ** history.frequency_exponent


def _whole_periods(sorted_ages: Array, oldest: float, source: Source) -> Array:
    """The ages that separate the pulses: apocentres, where few stars leave, unless the stream is too short for that."""
    apocentre = source.apocentre_before(source.youngest)
    start = apocentre if apocentre + source.period < oldest else source.youngest
    candidates = np.arange(start, oldest, source.period)
    if len(candidates) < 2:
        raise StreamdaskError(
            f"The stream is {oldest:.0f} Myr old, and a fit needs a whole radial period ({source.period:.0f} Myr) "
            f"before the last {source.youngest:.0f} Myr. Take a later snapshot."
        )
    before = np.searchsorted(sorted_ages, candidates)
    kept = [0]
    for index in range(1, len(candidates) - 1):
        if min(before[index] - before[kept[-1]], before[-1] - before[index]) >= _MIN_STARS_PER_ENTRY:
            kept.append(index)
    if before[-1] == before[0]:
        raise StreamdaskError("Nearly all the stars were stripped at one time. This model needs steady mass loss.")
    return candidates[[*kept, -1]]


def _fit_exponent(stars: DatedStars, edges: Array, history: MassHistory) -> float:
    """The slope of log ΔΩ̄1 against log mass. Means over whole periods are free of the pulses."""
    ordinary = stars.speeds < 4 * np.median(stars.speeds)
    ages, speeds = stars.ages[ordinary], stars.speeds[ordinary]
    counts = np.maximum(np.histogram(ages, edges)[0], 1)
    log_mass = np.histogram(ages, edges, weights=np.log(cluster_mass(ages, history)))[0] / counts
    log_speed = np.log(np.maximum(np.histogram(ages, edges, weights=speeds)[0] / counts, 1e-12))
    weights = counts * (speeds.mean() / speeds.std()) ** 2
    lever, prior = log_mass - np.average(log_mass, weights=weights), _EXPONENT_SPREAD**-2
    slope = (np.sum(weights * lever * log_speed) + prior * TIDAL_EXPONENT) / (np.sum(weights * lever**2) + prior)
    return max(0.0, float(slope))
