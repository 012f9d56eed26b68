"""The pulses of a snapshot's stripped stars, with the cluster's mass history taken out."""

from __future__ import annotations

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.units import TWO_PI
from streamdask.calibration.history import mass_factor
from streamdask.calibration.stripping_ages import DatedStars, Source
from streamdask.config.model import MassHistory
from streamdask.errors import StreamdaskError
from streamdask.stripping.laws import MRAD
from streamdask.stripping.pulse_fit import PHASES, Pulses, fit_to_phases

_STRAY_SHARE = 0.01


def fit_pulses(stars: DatedStars, source: Source, history: MassHistory | None, until: float) -> Pulses:
    """Fit the pulses to the stars that were stripped up to `until` Myr ago."""
    inside = (stars.ages >= source.youngest) & (stars.ages < until)
    ages = stars.ages[inside]
    speeds = stars.speeds[inside] / mass_factor(ages, history) / MRAD
    periods = (until - source.youngest) / source.period
    pulses = fit_to_phases(source.phase(ages), speeds, periods, _exposure(source, history, until))
    if not pulses.is_settled:
        raise StreamdaskError("The fit of the pulses does not settle. Check the potential, or give a larger snapshot.")
    return pulses


def log_density(ages: Array, speeds: Array, pulses: Pulses, source: Source, history: MassHistory) -> Array:
    """ln p(age, ΔΩ̄1) but for the slow trend of the rate, with a floor for the stars that fit no pulse."""
    rate, mean, spread = pulses.at(source.phase(ages))
    factor = MRAD * mass_factor(ages, history)
    gaussian = np.exp(-0.5 * ((speeds / factor - mean) / spread) ** 2) / (np.sqrt(TWO_PI) * spread)
    average_rate, average_mean, _ = np.mean(pulses.at(PHASES), axis=1)
    return np.log((rate / average_rate * gaussian + _STRAY_SHARE / average_mean) / factor)


def _exposure(source: Source, history: MassHistory | None, until: float) -> Array:
    """The slow trend of the rate, summed over each bin's passages in the fitted span. Its mean is 1."""
    latest = (source.radial_angle - PHASES) % TWO_PI / source.radial_frequency
    ages = latest + source.period * np.arange(int(until / source.period) + 1)[:, None]
    half_bin = source.period / len(PHASES) / 2
    covered = np.clip(np.minimum(ages + half_bin, until) - np.maximum(ages - half_bin, source.youngest), 0, None)
    if history is not None and history.relative_rate is not None:
        covered = covered * np.interp(ages, history.lookback_myr, history.relative_rate)
    return covered.sum(axis=0) / covered.sum(axis=0).mean()
