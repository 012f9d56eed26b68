"""Turns the fits and their checks into the content of summary.json."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.version import __version__
from streamdask.config.schema import Config
from streamdask.inference.intervals import ONE_SIGMA, Distribution, edges_around
from streamdask.inference.observations import UNITS
from streamdask.measurement.checks import Case, verdict
from streamdask.measurement.count_fit import CountFit
from streamdask.measurement.field_counts import CountedField
from streamdask.measurement.fixed_galaxy import MISFITS, Agreement, FixedFit
from streamdask.measurement.galaxy_summary import summarise_galaxy, summarise_misfit
from streamdask.measurement.marginalisation import Marginal
from streamdask.measurement.selected_stars import Selection
from streamdask.measurement.stream_parts import Parts
from streamdask.stripping.laws import cluster_mass
from streamdask.survey.known_clusters import published_figures
from streamdask.survey.mass_function import Factors, LostStars

_Describe = Callable[[Distribution, float], dict[str, float]]

_VERDICT = ("reliable", "warnings", "warning_codes")
_QUANTILES = (0.5, 0.5 - ONE_SIGMA / 2, 0.5 + ONE_SIGMA / 2)
# These causes of error are priors, which the stars can hardly narrow.
_PRIORS = ("list", "stripping_model", "mass_function")
_PER_ARM = "mass_loss_msun_per_myr_per_arm"
# With no stream these say nothing, so the headline leaves them null.
_OF_A_DETECTION = ("age_myr", "mass_lost_msun", "mass_at_accretion_msun", "accretion_radius_kpc", "peaks")
_OF_THE_GRID = (
    *("n_stars", "age_myr", "stars_per_myr_per_arm", _PER_ARM, "mass_lost_msun", "accretion_radius_kpc", "joint"),
    *("goodness_of_fit", "track", "width", "misfit", "stray_share", "foreground", "grid"),
)


def summarise(fixed: FixedFit) -> dict[str, Any]:
    """The paper's numbers stand at the top level, and the joint result is the headline."""
    grid, selection, paper, joint = fixed.grid, fixed.selection, fixed.paper, fixed.joint
    config, control, mass = grid.config, selection.foreground, grid.tables.mean_mass
    lower, upper = paper.age.paper_interval()
    outliers = [each.is_stray for name, each in fixed.agreement.misfits.items() if each and "proper_motion" in name]

    def at_the_papers_rate(scale: float) -> dict[str, float]:
        return {"value": scale * paper.rate, "error": scale * paper.rate_error}

    is_limit = joint.posterior.is_lower_limit or config.window.from_members
    block = _block(joint, config, mass, None, float(np.diff(grid.tables.pericentres[:2])[0]), is_limit, credible)
    spread = np.log(block["stars_per_myr_per_arm"]["upper"] / block["stars_per_myr_per_arm"]["lower"]) / 2
    errors = {"list": np.log(joint.posterior.completeness.values).std(), "total": spread}
    summary: dict[str, Any] = {
        **_inputs(config, grid.record["config"], selection),
        "n_stars": int(joint.counts.stars.sum()),
        "age_myr": {"map": paper.age.mode, "lower": lower, "upper": upper},
        "stars_per_myr_per_arm": at_the_papers_rate(1.0),
        "mass_loss_msun_per_myr_per_arm": at_the_papers_rate(mass),
        "mass_lost_msun": at_the_papers_rate(2 * paper.age.mode * mass),
        "accretion_radius_kpc": {"value": float(grid.tables.radius[paper.age.best])},
        "joint": block | {"set_by_prior": _set_by_prior({"age": None, "mass_loss": errors})},
        "goodness_of_fit": {"p_value": fixed.p_value},
        **summarise_agreement(fixed.agreement),
        "stray_share": float(np.mean(np.any(outliers, axis=0))) if outliers else 0.0,
        "foreground": control and {"expected_stars": control.expected, "error": control.error},
        "grid": {
            **{key: grid.record["settings"][key] for key in ("selection", "max_g", "seed")},
            "realisations": grid.tally.realisations,
            "noise": fixed.grid_noise,
            "map_error_deg": float(grid.tables.map_error_deg[0]),
            "map_tail_error_deg": float(grid.tables.map_error_deg[1]),
        },
    }
    summary = _with_headline(Case("fixed", summary, config, selection, joint, [*grid.notices, *selection.warnings]))
    summary["joint"] = summary["joint"] | {key: summary[key] for key in _VERDICT}
    # The paper's method takes every selected star for a member.
    is_reliable = summary["reliable"] and "crowded" not in summary["warning_codes"]
    return summary | {"paper_method": {"reliable": is_reliable, "warning_codes": summary["warning_codes"]}}


def without_the_papers_method(parts: Parts, selection: Selection) -> dict[str, Any]:
    """Start the summary of a field in which the paper's cuts were not made, or left no star."""
    unmade = {"paper_method": {"reliable": False, "warning_codes": ["no_selected_stars"]}}
    return _inputs(parts.config, parts.recorded_config(), selection) | dict.fromkeys(_OF_THE_GRID) | unmade


def _inputs(config: Config, recorded: Mapping[str, Any], selection: Selection) -> dict[str, Any]:
    return {
        "stream": config.name,
        "counts": [{"step": label, "stars": int(count)} for label, count in selection.counts],
        "model": {"form": config.model.form, "origin": config.model.origin, "source": config.model.source},
        "streamdask_version": __version__,
        "config": recorded,
        "mock": selection.mock,
        "detection": None,
        "nbody": _nbody(config),
    }


def with_marginal(summary: Mapping[str, Any], parts: Parts, selection: Selection, marginal: Marginal) -> dict[str, Any]:
    """Add the marginal result, and make it the headline. A study that has no grid starts from an empty summary."""
    posterior, budget, lost, mass = marginal.fit.posterior, marginal.budget, marginal.lost, parts.gaia.masses.mean
    period, is_detected = marginal.maker.source.orbit.radial_period, marginal.counted.is_detected
    described = credible if is_detected else _upper_limits
    block = _block(marginal.fit, parts.config, mass, lost.mass, period, posterior.is_lower_limit, described)
    if not parts.config.model.mass_history:
        today = marginal.galaxy.samples["cluster_mass_msun"]
        block["mass_at_accretion_msun"] = _sum_of(today, posterior.log_stripped.plus(*lost.mass), mass)
    block |= {
        "bright_stars_per_myr_per_arm": described(posterior.log_rate.plus(*lost.bright), 1.0)
        | {"absolute_g": parts.config.mass_prior.bright_absolute_g},
        "mass_function": _mass_function(lost, mass),
        "mass_falls": marginal.mass_falls,
    }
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
        "gain_of_counts": field.gain,
        "wider_excess": field.wider_excess,
        "is_too_wide": bool(field.is_too_wide),
        "quality_share": search.quality_share,
        "youngest_age_myr": float(fit.posterior.edges[0]),
        "masks": [
            {"name": name, "ra_deg": ra, "dec_deg": dec, "radius_deg": float(radius), "is_known": is_known}
            for name, ra, dec, radius, is_known in search.masks
        ],
    }


def _nbody(config: Config) -> dict[str, float | None] | None:
    """What the catalogue's N-body runs expect. It is a comparison, and enters no fit."""
    known = published_figures(config)
    if not known or not known.dissolution_time_myr:
        return None
    loss = config.cluster.mass_msun / known.dissolution_time_myr / 2
    return {
        _PER_ARM: loss,
        "dissolution_time_myr": known.dissolution_time_myr,
        "birth_mass_msun": known.initial_mass_msun,
    }


def _mass_function(lost: LostStars, mean_mass: float) -> dict[str, Any]:
    def quantiles(probability: Array) -> dict[str, float]:
        found = Distribution(lost.slopes, edges_around(lost.slopes), probability).quantile(np.array(_QUANTILES))
        return dict(zip(("value", "lower", "upper"), found.tolist(), strict=True))

    return {
        "slope": quantiles(lost.slope_posterior),
        "prior_slope": quantiles(lost.slope_prior),
        "msun_per_star": _weighted_quantiles(mean_mass * np.exp(lost.mass.logs), lost.mass.probability),
    }


def _sum_of(samples: Array, logarithm: Distribution, scale: float) -> dict[str, float]:
    """Describe the sum of two independent quantities, one given by samples and one as `credible` takes it."""
    shares = (np.arange(len(samples)) + 0.5) / len(samples)
    logs = np.log(np.quantile(samples[:, None] + scale * np.exp(logarithm.quantile(shares)), np.append(0, shares)))
    return credible(Distribution(logs[1:], logs, np.diff(shares, prepend=0)), 1.0)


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
    found, unmeasured = verdict(case), dict.fromkeys(_OF_A_DETECTION if case.kind == "limit" else ())
    return {**case.summary, "headline": {"method": case.method, **case.block, **unmeasured, **found}} | found


def _block(
    fit: CountFit,
    config: Config,
    mass: float,
    factors: Factors | None,
    period: float,
    is_limit: bool,
    rates: _Describe,
) -> dict[str, Any]:
    """A star weighs `mass` times the `factors`, of which a fixed Galaxy has none. `rates` gives intervals or limits.

    Only a fixed Galaxy keeps the pulses' peaks, so that its best age stands out even under a limit.
    """
    posterior, age, is_fixed = fit.posterior, fit.posterior.age, factors is None

    def weighed(stars: Distribution, describe: _Describe = credible) -> dict[str, float]:
        return describe(stars if factors is None else stars.plus(*factors), mass)

    lost, usual = weighed(posterior.log_stripped), mass * np.exp(factors.mean if factors else 0)
    at_accretion = {key: each + (key != "error") * config.cluster.mass_msun for key, each in lost.items()}
    if history := config.model.mass_history:
        ages = credible(Distribution(np.log(age.values), np.log(age.edges), age.probability), 1.0)
        at_accretion = {key: float(cluster_mass(np.array(each), history)) for key, each in ages.items()}
        at_accretion["error"] = (at_accretion["upper"] - at_accretion["lower"]) / 2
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
        "stars_per_myr_per_arm": rates(posterior.log_rate, 1.0),
        "mass_loss_msun_per_myr_per_arm": weighed(posterior.log_rate, rates),
        "mass_lost_msun": lost,
        "mass_at_accretion_msun": at_accretion,
        "accretion_radius_kpc": radius | ({"value": float(fit.radius[0, age.best])} if is_fixed else {}),
        "if_complete": {
            "stars_per_myr_per_arm": rates(if_complete, 1.0),
            "mass_loss_msun_per_myr_per_arm": weighed(if_complete, rates),
        },
        "peaks": [
            {
                "age_myr": float(age.values[index]),
                "relative_height": float(age.density[index] / age.density.max()),
                "stars_per_myr_per_arm": posterior.rate_at(index),
                "mass_loss_msun_per_myr_per_arm": usual * posterior.rate_at(index),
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
    known = np.isfinite(values)
    found = np.quantile(values[known], _QUANTILES, weights=weights[known], method="inverted_cdf")
    return dict(zip(("value", "lower", "upper"), found.tolist(), strict=True))


def _set_by_prior(budget: Mapping[str, Mapping[str, float] | None]) -> dict[str, str | None]:
    """Name the largest of the priors, if together they make over half of a quantity's variance."""

    def largest(parts: Mapping[str, float]) -> str | None:
        variances = {each: parts.get(each, 0) ** 2 for each in _PRIORS}
        return max(variances, key=variances.__getitem__) if sum(variances.values()) > parts["total"] ** 2 / 2 else None

    return {name: largest(parts) if parts else None for name, parts in budget.items()}
