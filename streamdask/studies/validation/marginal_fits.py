"""The marginal result of a mock list, with no grid of the fixed Galaxy, and how it compares with the truth."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamdask._utils.arrays import Columns
from streamdask.config.schema import Config
from streamdask.inference.intervals import ONE_SIGMA
from streamdask.io.tables import Stars
from streamdask.measurement.galaxy_fitting import counting_for
from streamdask.measurement.galaxy_summary import described, sample, summarise_galaxy_fit
from streamdask.measurement.marginal_cautions import marginal_doubts
from streamdask.measurement.marginalising import Marginal, marginalise
from streamdask.measurement.star_selection import GivenStars
from streamdask.measurement.stream_parts import Parts
from streamdask.studies.validation.true_streams import MAX_G

Row = dict[str, Any]

GALAXY_QUANTITIES = {
    "speed": "circular_speed_at_20_kpc_km_s",
    "halo": "halo_mass_factor",
    "flattening": "halo_flattening",
}
_GALAXY_SAMPLES, _PRIOR_SAMPLES = 256, 16  # The prior's serve only to word a doubt.


def fit_list(parts: Parts, stars: Columns, draws: int, seed: int) -> Marginal:
    selection = GivenStars(Stars(stars), None).select(parts.config, parts.selector("members", MAX_G))
    return marginalise(parts, selection, counting_for(parts, selection), [draws], seed, None)


def describe_fit(marginal: Marginal, config: Config) -> Row:
    """Give each quantity as its median and its 68% and 95% intervals, and list the doubts that withdraw the result."""
    fit, galaxy = marginal.fit, marginal.galaxy
    prior = sample(galaxy.family, galaxy.prior_mean, galaxy.prior_covariance, _PRIOR_SAMPLES)
    quantities = described(sample(galaxy.family, galaxy.mean, galaxy.covariance, _GALAXY_SAMPLES), prior)
    counts = {
        "foreground_share": 1 - (1 - marginal.rejected) * (1 - fit.mean(fit.fits.foreground_share)),
        "n_stars": round(marginal.counted.counts.sum() / (1 - marginal.rejected)),
        "completeness": {"lower": float(fit.allowance.completeness.min())},
        "clumping": fit.mean(fit.fits.clumping),
        "draws": {"count": len(fit.weights), "effective": fit.effective_draws, "failed": marginal.failed.tolist()},
    }
    kinematics = summarise_galaxy_fit(galaxy)
    summary = {"marginal": counts, "galaxy": quantities, "galaxy_fit": kinematics, "foreground": None}

    rates = fit.log_rate.quantile(0.5), fit.log_rate.equal_tails(ONE_SIGMA), fit.log_rate.equal_tails(0.95)
    row = {
        "age": _estimate(fit.age.quantile(0.5), *fit.age_intervals()),
        "rate": _estimate(*(np.exp(each) for each in rates)),
    }
    for name, key in GALAXY_QUANTITIES.items():
        if each := quantities.get(key):
            row[name] = _estimate(each["value"], (each["lower"], each["upper"]), (each["lower_95"], each["upper_95"]))
    return row | {
        "is_lower_limit": fit.is_lower_limit,
        "youngest_allowed": fit.youngest_allowed,
        "model_error": kinematics["model_error"],
        "core_width": kinematics["core_width"],
        "clumping": counts["clumping"],
        "foreground_share": counts["foreground_share"],
        "effective_draws": fit.effective_draws,
        "doubts": [each.code for each in marginal_doubts(summary, config)],
    }


def _estimate(median: Any, inner: Any, outer: Any) -> dict[str, Any]:
    return {"median": float(median), "68": [float(each) for each in inner], "95": [float(each) for each in outer]}
