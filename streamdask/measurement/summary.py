"""Turns the fits and their checks into the content of summary.json."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.version import __version__
from streamdask.inference.intervals import ONE_SIGMA, Distribution
from streamdask.inference.observations import UNITS
from streamdask.measurement.checks import Case, verdict
from streamdask.measurement.count_fit import CountFit
from streamdask.measurement.field_counts import CountedField
from streamdask.measurement.fixed_galaxy import MISFITS, Agreement, FixedFit
from streamdask.measurement.galaxy_summary import summarise_galaxy, summarise_misfit
from streamdask.measurement.marginalisation import Marginal
from streamdask.measurement.selected_stars import Selection
from streamdask.measurement.stream_parts import Parts

_VERDICT = ("reliable", "warnings", "warning_codes")
# These causes of error are priors, which the stars can hardly narrow.
_PRIORS = ("list", "stripping_model")


def summarise(fixed: FixedFit) -> dict[str, Any]:
    """The paper's numbers stand at the top level, and the joint result is the headline."""
    grid, selection, paper, joint = fixed.grid, fixed.selection, fixed.paper, fixed.joint
    config, control, mass = grid.config, selection.foreground, grid.tables.mean_mass
    lower, upper = paper.age.paper_interval()
    strays = [each.is_stray for name, each in fixed.agreement.misfits.items() if each and "proper_motion" in name]

    def at_the_papers_rate(scale: float) -> dict[str, float]:
        return {"value": scale * paper.rate, "error": scale * paper.rate_error}

    is_limit = joint.posterior.is_lower_limit or config.window.from_members
    block = _block(joint, mass, float(np.diff(grid.tables.pericentres[:2])[0]), is_limit, is_fixed=True)
    spread = np.log(block["stars_per_myr_per_arm"]["upper"] / block["stars_per_myr_per_arm"]["lower"]) / 2
    errors = {"list": np.log(joint.posterior.completeness.values).std(), "total": spread}
    summary: dict[str, Any] = {
        "stream": config.name,
        "n_stars": int(joint.counts.stars.sum()),
        "age_myr": {"map": paper.age.mode, "lower": lower, "upper": upper},
        "stars_per_myr_per_arm": at_the_papers_rate(1.0),
        "mass_loss_msun_per_myr_per_arm": at_the_papers_rate(mass),
        "mass_lost_msun": at_the_papers_rate(2 * paper.age.mode * mass),
        "accretion_radius_kpc": {"value": float(grid.tables.radius[paper.age.best])},
        "joint": block | {"set_by_prior": _set_by_prior({"age": None, "mass_loss": errors})},
        "goodness_of_fit": {"p_value": fixed.p_value},
        **summarise_agreement(fixed.agreement),
        "stray_share": float(np.mean(np.any(strays, axis=0))) if strays else 0.0,
        "foreground": control and {"expected_stars": control.expected, "error": control.error},
        "counts": [{"step": label, "stars": int(count)} for label, count in selection.counts],
        "model": {"form": config.model.form, "origin": config.model.origin, "source": config.model.source},
        "grid": {
            **{key: grid.record["settings"][key] for key in ("selection", "max_g", "seed")},
            "realisations": grid.tally.realisations,
            "noise": fixed.grid_noise,
            "map_error_deg": float(grid.tables.map_error_deg[0]),
            "map_tail_error_deg": float(grid.tables.map_error_deg[1]),
        },
        "streamdask_version": __version__,
        "config": grid.record["config"],
        "mock": selection.mock,
        "detection": None,
    }
    summary = _with_headline(Case("fixed", summary, config, selection, joint, [*grid.notices, *selection.warnings]))
    summary["joint"] = summary["joint"] | {key: summary[key] for key in _VERDICT}
    # The paper's method takes every selected star for a member.
    is_reliable = summary["reliable"] and "crowded" not in summary["warning_codes"]
    return summary | {"paper_method": {"reliable": is_reliable, "warning_codes": summary["warning_codes"]}}


def with_marginal(summary: Mapping[str, Any], parts: Parts, selection: Selection, marginal: Marginal) -> dict[str, Any]:
    """Add the marginal result, and make it the headline. A study that has no grid starts from an empty summary."""
    posterior, budget = marginal.fit.posterior, marginal.budget
    block = _block(marginal.fit, parts.gaia.masses.mean, marginal.maker.pool.spray.period, posterior.is_lower_limit)
    errors = {"age": None if posterior.is_lower_limit else budget["age"], "mass_loss": budget["rate"]}
    draws = {"count": len(posterior.weights), "effective": posterior.effective_sample_size}
    draws |= {"failed": marginal.failed.tolist(), "noise": posterior.noise}  # type: ignore[dict-item]
    block |= {"set_by_prior": _set_by_prior(errors), "clumping": posterior.clumping, "draws": draws}
    summary = {**summary, "marginal": block, **summarise_galaxy(marginal.galaxy), "error_budget": errors}
    notices = [*parts.engine.notices, *parts.gaia.notices, *selection.warnings]
    kind = "list"
    if isinstance(field := marginal.counted, CountedField):
        kind, notices = "field" if field.search.is_detected else "limit", notices + field.search.notices
        summary["detection"] = _detection(field, marginal.fit)
    if kind == "limit":
        scales = {"stars_per_myr_per_arm": 1.0, "mass_loss_msun_per_myr_per_arm": parts.gaia.masses.mean}
        block |= {key: _upper_limits(posterior.log_rate, scale) for key, scale in scales.items()}
    return _with_headline(Case(kind, summary, parts.config, selection, marginal.fit, notices))


def _detection(field: CountedField, fit: CountFit) -> dict[str, Any]:
    search = field.search
    return {
        "detected": search.is_detected,
        "sigma": search.sigma,
        "threshold_sigma": search.model.parts.config.field.detection_sigma,
        "statistic": search.found.statistic,
        "decoy_statistics": search.decoys.tolist(),
        "candidates": len(search.odds),
        "members": float(field.probabilities(fit).probability.sum()),
        "half_width_deg": search.model.band.half_width_deg,
        "width_factor": field.width_factor,
        "envelope_sigma": field.envelope_sigma,
        "quality_share": search.quality_share,
        "youngest_age_myr": float(fit.posterior.edges[0]),
        "masks": [
            {"name": name, "ra_deg": ra, "dec_deg": dec, "radius_deg": float(radius), "is_known": is_known}
            for name, ra, dec, radius, is_known in search.masks
        ],
    }


def _upper_limits(logarithm: Distribution, scale: float) -> dict[str, float]:
    value, upper, upper_95 = (scale * np.exp(logarithm.quantile(np.array([0.5, ONE_SIGMA, 0.95])))).tolist()
    return {"value": value, "error": upper / 2, "lower": 0.0, "upper": upper, "lower_95": 0.0, "upper_95": upper_95}


def summarise_agreement(agreement: Agreement) -> dict[str, Any]:
    across, units = agreement.across, dict(zip(MISFITS, UNITS, strict=True))
    widths = {"stars_deg": across.width, "model_deg": across.model_width}
    return {
        "track": {"miss_deg": across.miss},
        "width": widths | {"p_value": across.p_value, "narrow_p_value": across.narrow_p_value},
        "misfit": {name: summarise_misfit(each, units[name]) for name, each in agreement.misfits.items()},
    }


def credible(logarithm: Distribution, scale: float) -> dict[str, float]:
    """Return the median and the equal-tailed intervals of a quantity, from the distribution of its logarithm."""
    logs = (logarithm.quantile(0.5), *logarithm.equal_tails(ONE_SIGMA), *logarithm.equal_tails(0.95))
    value, lower, upper, lower_95, upper_95 = (scale * float(np.exp(each)) for each in logs)
    bounds = {"lower": lower, "upper": upper, "lower_95": lower_95, "upper_95": upper_95}
    return {"value": value, "error": (upper - lower) / 2} | bounds


def _with_headline(case: Case) -> dict[str, Any]:
    found = verdict(case)
    return {**case.summary, "headline": {"method": case.method, **case.block, **found}} | found


def _block(fit: CountFit, mass: float, period: float, is_limit: bool, is_fixed: bool = False) -> dict[str, Any]:
    """Only a fixed Galaxy keeps the pulses' peaks, so that its best age stands out even under a limit."""
    posterior, age = fit.posterior, fit.posterior.age
    oldest, least = float(posterior.edges[-1]), float(age.quantile(0.05))
    if is_limit and not is_fixed:
        # Most of such a posterior is the prior's, at old ages. So the limit never excludes what the stars allow.
        inner, outer = (float(age.quantile(1 - ONE_SIGMA)), oldest), (min(least, posterior.youngest_allowed), oldest)
    else:
        inner, outer = posterior.shortest_age_intervals(is_limit)
    radius = _weighted_quantiles(fit.radius, posterior.by_draw * posterior.age_prior)
    if_complete, completeness = posterior.log_rate_if_complete, posterior.completeness
    return {
        "age_myr": {
            "map": age.mode,
            **dict(zip(("lower", "upper", "lower_95", "upper_95"), (*inner, *outer), strict=True)),
            "median": float(age.quantile(0.5)),
            "is_lower_limit": is_limit,
            "youngest_allowed": posterior.youngest_allowed,
            "posterior_5_percent": least,
        },
        "stars_per_myr_per_arm": credible(posterior.log_rate, 1.0),
        "mass_loss_msun_per_myr_per_arm": credible(posterior.log_rate, mass),
        "mass_lost_msun": credible(posterior.log_stripped, mass),
        "accretion_radius_kpc": radius | ({"value": float(fit.radius[0, age.best])} if is_fixed else {}),
        "if_complete": {
            "stars_per_myr_per_arm": credible(if_complete, 1.0),
            "mass_loss_msun_per_myr_per_arm": credible(if_complete, mass),
        },
        "peaks": [
            {
                "age_myr": float(age.values[index]),
                "relative_height": float(age.density[index] / age.density.max()),
                "stars_per_myr_per_arm": posterior.rate_at(index),
                "mass_loss_msun_per_myr_per_arm": mass * posterior.rate_at(index),
            }
            for index in ([age.best] if is_limit and not is_fixed else age.peaks(period))
        ],
        "foreground_share": fit.foreground_share,
        "log_evidence": posterior.log_evidence,
        "n_stars": round(float(fit.counts.stars.sum()) / (1 - fit.rejected)),
        "completeness": {
            "lower": float(completeness.values.min()),
            "upper": float(completeness.values.max()),
            "stated": completeness.is_stated,
        },
    }


def _weighted_quantiles(values: Array, weights: Array) -> dict[str, float]:
    shares, known = [0.5, 0.5 - ONE_SIGMA / 2, 0.5 + ONE_SIGMA / 2], np.isfinite(values)
    found = np.quantile(values[known], shares, weights=weights[known], method="inverted_cdf")
    return dict(zip(("value", "lower", "upper"), found.tolist(), strict=True))


def _set_by_prior(budget: Mapping[str, Mapping[str, float] | None]) -> dict[str, str | None]:
    """Name the prior, if any, that makes over half of each quantity's variance."""
    return {
        name: parts and next((each for each in _PRIORS if parts.get(each, 0) ** 2 > parts["total"] ** 2 / 2), None)  # type: ignore[misc]
        for name, parts in budget.items()
    }
