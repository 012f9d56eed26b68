"""Turns a fit and its checks into the content of summary.json."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamdask._utils.version import __version__
from streamdask.inference.checks import CrossSection
from streamdask.inference.intervals import ONE_SIGMA, Distribution
from streamdask.inference.misfit import Misfit
from streamdask.measurement.cautions import cautions, doubts, doubts_of_the_stars
from streamdask.measurement.fitting import Checks, Fit
from streamdask.measurement.residuals import UNITS


def summarise(fit: Fit, checks: Checks) -> dict[str, Any]:
    grid, selection, paper = fit.grid, fit.selection, fit.paper
    model, control, mass = grid.config.model, selection.foreground, grid.tables.mean_mass
    lower, upper = paper.age.paper_interval()

    def at_the_papers_rate(scale: float) -> dict[str, float]:
        return {"value": scale * paper.rate, "error": scale * paper.rate_error}

    summary: dict[str, Any] = {
        "stream": grid.config.name,
        "n_stars": int(fit.counts.sum()),
        "age_myr": {"map": paper.age.mode, "lower": lower, "upper": upper},
        "stars_per_myr_per_arm": at_the_papers_rate(1.0),
        "mass_loss_msun_per_myr_per_arm": at_the_papers_rate(mass),
        "mass_lost_msun": at_the_papers_rate(2 * paper.age.mode * mass),
        "accretion_radius_kpc": {"value": float(grid.tables.radius[paper.age.best])},
        "joint": _summarise_joint(fit),
        "goodness_of_fit": {"p_value": checks.p_value},
        **summarise_across(checks.across, checks.misfits),
        "foreground": control and {"expected_stars": control.expected, "error": control.error},
        "counts": [{"step": label, "stars": int(count)} for label, count in selection.counts],
        "model": {"form": model.form, "origin": model.origin, "source": model.source},
        "grid": {
            **{key: grid.record["settings"][key] for key in ("selection", "max_g", "seed")},
            "realisations": grid.tally.realisations,
            "noise": checks.grid_noise,
            "map_error_deg": float(grid.tables.map_error_deg[0]),
            "map_tail_error_deg": float(grid.tables.map_error_deg[1]),
        },
        "streamdask_version": __version__,
        "config": grid.record["config"],
    }
    reasons = [*doubts_of_the_stars(selection), *doubts(summary, grid.config.trust)]
    notices = list(dict.fromkeys([*reasons, *grid.notices, *selection.warnings, *cautions(summary, fit)]))
    return summary | {
        "reliable": not reasons,
        "warnings": [str(each) for each in notices],
        "warning_codes": [each.code for each in notices],
        "mock": selection.mock,
    }


def summarise_across(across: CrossSection, misfits: Mapping[str, Misfit | None]) -> dict[str, Any]:
    widths = {"stars_deg": across.width, "model_deg": across.model_width}
    return {
        "track": {"miss_deg": across.miss},
        "width": widths | {"p_value": across.p_value, "narrow_p_value": across.narrow_p_value},
        "misfit": {name: each and _summarise_misfit(each, UNITS[name]) for name, each in misfits.items()},
    }


def _summarise_misfit(misfit: Misfit, unit: str) -> dict[str, Any]:
    sizes = {"size": misfit.size, "unit": unit, "in_widths": misfit.in_widths}
    return sizes | {"p_value": misfit.p_value, "stars": misfit.stars}


def _summarise_joint(fit: Fit) -> dict[str, Any]:
    joint, tables = fit.joint, fit.grid.tables
    inner, outer = joint.age_intervals(fit.is_lower_limit)
    rate, age = joint.log_rate, joint.age
    radii = np.quantile(
        tables.radius, [0.5 - ONE_SIGMA / 2, 0.5 + ONE_SIGMA / 2], weights=age.probability, method="inverted_cdf"
    )
    return {
        "age_myr": {
            "map": age.mode,
            **dict(zip(("lower", "upper", "lower_95", "upper_95"), (*inner, *outer), strict=True)),
            "median": float(age.quantile(0.5)),
            "is_lower_limit": fit.is_lower_limit,
        },
        "stars_per_myr_per_arm": credible(rate, 1.0),
        "mass_loss_msun_per_myr_per_arm": credible(rate, tables.mean_mass),
        "mass_lost_msun": credible(joint.log_stripped, tables.mean_mass),
        "accretion_radius_kpc": {
            "value": float(tables.radius[age.best]),
            "lower": float(radii[0]),
            "upper": float(radii[1]),
        },
        "peaks": [
            {
                "age_myr": float(age.values[index]),
                "relative_height": float(age.density[index] / age.density.max()),
                "stars_per_myr_per_arm": joint.rate_at(index),
                "mass_loss_msun_per_myr_per_arm": tables.mean_mass * joint.rate_at(index),
            }
            for index in age.peaks(float(np.diff(tables.pericentres[:2])[0]))
        ],
        "foreground_share": joint.median_share,
        "log_evidence": joint.log_evidence,
    }


def credible(logarithm: Distribution, scale: float) -> dict[str, float]:
    """Return the median and the equal-tailed intervals of a quantity, from the distribution of its logarithm."""
    logs = (logarithm.quantile(0.5), *logarithm.equal_tails(ONE_SIGMA), *logarithm.equal_tails(0.95))
    value, lower, upper, lower_95, upper_95 = (scale * float(np.exp(each)) for each in logs)
    bounds = {"lower": lower, "upper": upper, "lower_95": lower_95, "upper_95": upper_95}
    return {"value": value, "error": (upper - lower) / 2} | bounds
