"""All of the paper's Table 1, and its other forms (App. D, J), from dated stars."""

from __future__ import annotations

import numpy as np

from streamdask.calibration.drift import fit_drift
from streamdask.calibration.history import fit_history, mass_factor
from streamdask.calibration.pulses import fit_pulses
from streamdask.calibration.stripping_ages import DatedStars, Source
from streamdask.config.model import Model
from streamdask.config.values import flatten
from streamdask.stripping.laws import MRAD, MRAD_PER_GYR, StrippingLaws
from streamdask.stripping.pulse_fit import CLIP_SIGMAS, across_stream, is_ordinary, other_forms

_FITTED = (
    *("stars_per_myr_per_arm", "delay_myr", "rate", "frequency_mean_mrad_myr", "frequency_spread_mrad_myr"),
    *("stripping_angle", "perpendicular", "constant_gaussian", "constant_lognormal", "gumbel", "mass_history"),
)
_HISTORY_LISTS = {"lookback_myr", "mass_msun", "relative_rate"}


def fit_model(stars: DatedStars, source: Source, constant_mass: bool) -> Model:
    """Fit the whole model. With a mass history, the frequencies and angles are those of a cluster of today's mass."""
    history = None if constant_mass else fit_history(stars, source)
    pulses = fit_pulses(stars, source, history, stars.oldest)
    fitted = stars[(stars.ages >= source.youngest) & (stars.ages < stars.oldest)]
    fold = (fitted.arms / mass_factor(fitted.ages, history))[:, None]
    speeds = (fold * fitted.frequencies)[:, 0] / MRAD
    starts = fold * fitted.start_angles / MRAD
    # The model turns these into actions by ΔJ̄ = ΔΩ̄ / λ, so they are λ·ΔJ̄ and not the orbits' true frequencies.
    across = (fold * fitted.linear_frequencies)[:, 1:] / MRAD_PER_GYR
    _, mean, spread = pulses.at(source.phase(fitted.ages))
    deviates = (speeds - mean) / spread
    ordinary = (np.abs(deviates) < CLIP_SIGMAS) & is_ordinary(starts[:, 1:]) & is_ordinary(across)
    speeds, starts, across, deviates = speeds[ordinary], starts[ordinary], across[ordinary], deviates[ordinary]
    model = Model.model_validate(
        {
            "origin": "calibrated",
            "stars_per_myr_per_arm": 1.0,
            **pulses.settings(source.radial_frequency),
            **across_stream(starts, across),
            **other_forms(speeds, deviates, starts[:, 0]),
            "mass_history": history,
        }
    )
    # The youngest stars still hide in the cluster, so their number comes from the model.
    young, all_ages = laws_of(model, source).stripped_within(np.array([source.youngest, stars.oldest]))
    stripped = np.count_nonzero(stars.ages >= source.youngest) / (1 - young / all_ages) / (1 - source.undated_share)
    return model.model_copy(update={"stars_per_myr_per_arm": float(stripped / (2 * stars.oldest))})


def laws_of(model: Model, source: Source) -> StrippingLaws:
    return StrippingLaws(model, source.radial_angle, source.radial_frequency)


def refit_resampled(stars: DatedStars, source: Source, constant_mass: bool, seed: int, index: int) -> dict[str, float]:
    """One bootstrap trial, drift included. The number of stars varies too, as that of a new run would."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
    drawn = stars[rng.integers(len(stars), size=rng.poisson(len(stars)))]
    return parameters(fit_model(fit_drift(drawn, source).correct(drawn), source, constant_mass))


def parameters(model: Model) -> dict[str, float]:
    """Each fitted number by its key in the stream file. Entries of a vector or matrix are numbered from 1."""
    fitted = model.model_dump(include=set(_FITTED), exclude={"mass_history": _HISTORY_LISTS}, exclude_none=True)
    return {
        key + "".join(f".{place + 1}" for place in index): float(number)
        for key, value in flatten(fitted)
        for index, number in np.ndenumerate(np.array(value))
        if list(index) == sorted(index)
    }
