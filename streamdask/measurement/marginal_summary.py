"""Adds the marginal result to the content of summary.json, and makes it the headline."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamdask.errors import Notice
from streamdask.inference.intervals import ONE_SIGMA
from streamdask.inference.kinematics import OBSERVABLES, UNITS
from streamdask.inference.misfit import measure_misfit
from streamdask.measurement.cautions import doubts, doubts_of_the_stars
from streamdask.measurement.fitting import Fit
from streamdask.measurement.galaxy_summary import described, sample, summarise_galaxy_fit
from streamdask.measurement.marginal_cautions import marginal_cautions, marginal_doubts
from streamdask.measurement.marginalising import Marginal
from streamdask.measurement.summarising import credible


def add_marginal(fixed: dict[str, Any], fit: Fit, marginal: Marginal) -> dict[str, Any]:
    """The fixed Galaxy's own verdict moves into the block `joint`."""
    galaxy, config = marginal.galaxy, fit.grid.config
    prior = sample(galaxy.family, galaxy.prior_mean, galaxy.prior_covariance)
    block = _summarise(fit, marginal)
    summary = fixed | {
        "joint": fixed["joint"] | {key: fixed[key] for key in ("reliable", "warnings", "warning_codes")},
        "marginal": block,
        "galaxy": described(marginal.galaxies, prior),
        "galaxy_fit": summarise_galaxy_fit(galaxy) | {"misfit": _misfits(marginal)},
        "error_budget": {
            "age": None if block["age_myr"]["is_lower_limit"] else marginal.budget["age"],
            "mass_loss": marginal.budget["rate"],
        },
    }
    # A stated area tells the draws which sky the catalogue lacks.
    uncovered = [] if marginal.maker.counting.area else doubts_of_the_stars(fit.selection)
    reasons = [*uncovered, *marginal_doubts(summary, config)]
    carried = [Notice(*pair) for pair in zip(fixed["warning_codes"], fixed["warnings"], strict=True)]
    notices = list(
        dict.fromkeys([*reasons, *marginal_cautions(summary, fit, marginal, carried, doubts(fixed, config.trust))])
    )
    return summary | {
        "reliable": not reasons,
        "warnings": [str(each) for each in notices],
        "warning_codes": [each.code for each in notices],
    }


def _summarise(fixed: Fit, marginal: Marginal) -> dict[str, Any]:
    fit, tables = marginal.fit, fixed.grid.tables
    (inner, outer), age, mass = fit.age_intervals(), fit.age, tables.mean_mass
    chances, radii = (fit.likelihood * fit.age_prior).ravel(), np.nan_to_num(marginal.draws["radius"]).ravel()
    shares = [0.5, 0.5 - ONE_SIGMA / 2, 0.5 + ONE_SIGMA / 2]
    radius = np.quantile(radii, shares, weights=chances, method="inverted_cdf").tolist()
    peaks = [age.best] if fit.is_lower_limit else age.peaks(float(np.diff(tables.pericentres[:2])[0]))
    completeness = np.quantile(fit.allowance.completeness, [0, 1]).tolist()
    return {
        "age_myr": {
            "map": age.mode,
            **dict(zip(("lower", "upper", "lower_95", "upper_95"), (*inner, *outer), strict=True)),
            "median": float(age.quantile(0.5)),
            "is_lower_limit": fit.is_lower_limit,
            "youngest_allowed": fit.youngest_allowed,
        },
        "stars_per_myr_per_arm": credible(fit.log_rate, 1.0),
        "mass_loss_msun_per_myr_per_arm": credible(fit.log_rate, mass),
        "mass_lost_msun": credible(fit.log_stripped, mass),
        "accretion_radius_kpc": dict(zip(("value", "lower", "upper"), radius, strict=True)),
        "peaks": [
            {
                "age_myr": float(age.values[index]),
                "relative_height": float(age.density[index] / age.density.max()),
                "stars_per_myr_per_arm": fit.rate_at(index),
                "mass_loss_msun_per_myr_per_arm": mass * fit.rate_at(index),
            }
            for index in peaks
        ],
        "foreground_share": 1 - (1 - marginal.rejected) * (1 - fit.mean(fit.fits.foreground_share)),
        "log_evidence": fit.log_evidence,
        "n_stars": round(marginal.counted.counts.sum() / (1 - marginal.rejected)),
        "completeness": {"lower": completeness[0], "upper": completeness[1], "stated": not fit.allowance.may_end_early},
        "clumping": fit.mean(fit.fits.clumping),
        "draws": {
            "count": len(fit.weights),
            "effective": fit.effective_draws,
            "failed": marginal.failed.tolist(),
            "noise": fit.noise,
        },
    }


def _misfits(marginal: Marginal) -> dict[str, Any]:
    """Measure what is left of the misfit in the best Galaxy, before the model error takes it up."""
    galaxy = marginal.galaxy
    stars, ridge = galaxy.observations, galaxy.posterior.ridge
    places = np.where(galaxy.membership > 0.5, stars.places, np.nan)
    residuals, errors = stars.values - stars.blend @ ridge.centre, np.sqrt(np.einsum("nkk->nk", stars.covariances))
    columns = zip(OBSERVABLES, residuals.T, errors.T, (stars.blend @ ridge.width).T, strict=True)
    misfits = {name: measure_misfit(places, residual, error, width) for name, residual, error, width in columns}
    return {
        name: each and {"size": each.size, "unit": unit, "in_widths": each.in_widths, "stars": each.stars}
        for (name, each), unit in zip(misfits.items(), UNITS, strict=True)
    }
