"""The table of checks. A failed check withdraws a result, and a warning qualifies it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamdask.config.schema import Config
from streamdask.errors import Notice
from streamdask.inference.count_priors import ForegroundPrior, trust_in
from streamdask.inference.goodness_of_fit import FAILED_FIT, POOR_FIT
from streamdask.measurement.count_fit import CountFit
from streamdask.measurement.mass_loss import mass_falls
from streamdask.measurement.selected_stars import Selection, fitted_stars
from streamdask.report.text import MISFIT_LABELS, describe_misfit
from streamdask.stripping.laws import cluster_mass
from streamdask.survey.known_clusters import DEFAULT_METALLICITY, age_notices, published_figures
from streamdask.survey.search_area import PolygonArea

Summary = Mapping[str, Any]

# Five observables and the width are tested, and each test can withdraw a result.
_MISFIT_P_VALUE, _WIDTH_P_VALUE = 0.001, 0.01
_FEWEST_EFFECTIVE_DRAWS, _MOST_FAILED_DRAWS = 2.0, 0.1
_NOTABLE_CLUMPING, _NOTABLE_FOREGROUND = 0.4, 0.1
_WIDE, _HOT = 2.0, 4.0  # the core's width, in the model's
_LEAST_EXCESS = 3.0  # of stars over the field, in σ
_MOST_CONSTANT_MASS_LOSS, _MASS_LOSS_TOLERANCE, _FAR_ABOVE_NBODY = 0.2, 2.0, 10.0


class Finding(NamedTuple):
    code: str
    text: str
    fails: bool = False


@dataclass(frozen=True)
class Case:
    """What is checked: one block of a summary, with what went into it. The `kind` is "fixed", "list", "field" or,
    for a field in which no stream was detected, "limit".

    `notices` are the warnings that were given on the way, about the model and the stars.
    """

    kind: str
    summary: Summary
    config: Config
    selection: Selection
    fit: CountFit
    notices: Sequence[Notice]

    @property
    def method(self) -> str:
        return "joint" if self.kind == "fixed" else "marginal"

    @property
    def block(self) -> Summary:
        return self.summary[self.method]


def verdict(case: Case) -> dict[str, Any]:
    """Run the checks that apply, and return the summary's keys for them. Failed checks come first."""
    found = [each for check, kinds in CHECKS if case.kind in kinds for each in check(case)]
    found = sorted(dict.fromkeys(found), key=lambda each: not each.fails)
    return {
        "reliable": not any(each.fails for each in found),
        "failed_checks": [each.code for each in found if each.fails],
        "warnings": [each.text for each in found],
        "warning_codes": [each.code for each in found],
    }


def _inputs(case: Case) -> Iterator[Finding]:
    """A catalogue that lacks a part of the window looks like a stream that ends there, unless its area is stated."""
    polygon = case.config.search.polygon_deg
    for each in (*case.notices, *(PolygonArea.through(polygon).bulge_warnings() if polygon else ())):
        if case.kind in ("field", "limit") and each.code in ("window_not_covered", "no_control_strips"):
            continue  # These concern the paper's selection alone.
        if each.code == "window_not_covered":
            yield Finding(each.code, str(each), not case.config.search.has_area)
        elif each.code != "unknown_completeness":
            yield Finding(each.code, str(each), each.fails)


def _population(case: Case) -> Iterator[Finding]:
    config, known = case.config, published_figures(case.config)
    for each in age_notices(config.name, known.age_gyr if known else None, config.population):
        yield Finding(each.code, str(each))
    if known and known.metallicity is None and config.population.metallicity == DEFAULT_METALLICITY:
        text = f"No metallicity is known for {config.name}, so the isochrone's is a guess. Set population.metallicity."
        yield Finding("default_metallicity", text)


def _grid(case: Case) -> Iterator[Finding]:
    grid, model, trust = case.summary["grid"], case.config.model, case.config.trust
    if notice := trust.check_map(grid["map_error_deg"], grid["map_tail_error_deg"]):
        yield Finding(notice.code, str(notice), True)
    if grid["noise"] is None or grid["noise"] > trust.max_noise:
        size = "cannot be measured" if grid["noise"] is None else f"moves the posterior by {grid['noise']:.2f}"
        yield Finding("noisy_grid", f"The grid's noise {size}. Extend the grid with more realisations.")
    if model.origin == "predicted" and not model.untested:
        text = "The model's parameters were predicted, not calibrated. That makes the age uncertain by about 15%."
        yield Finding("predicted_model", text)


def _track_and_counts(case: Case) -> Iterator[Finding]:
    summary, width = case.summary, case.summary["width"]
    control, p_value = summary["foreground"], summary["goodness_of_fit"]["p_value"]
    if control and control["expected_stars"] > _NOTABLE_FOREGROUND * summary["n_stars"]:
        yield Finding(
            "crowded",
            f"About {control['expected_stars']:.0f} of the stars are foreground. The joint result allows for that. "
            "The paper's method does not, and nor do the width and the distance from the track.",
        )
    else:
        if (miss := summary["track"]["miss_deg"]) > case.config.trust.max_track_miss_deg:
            text = f"The potential misses the stream: the stars lie {miss:.1f}° from the model's track."
            yield Finding("track_missed", text, True)
        if width["p_value"] < _WIDTH_P_VALUE and width["stars_deg"] > 1.1 * width["model_deg"]:
            text = (
                f"The stars spread wider than the model: {width['stars_deg']:.2f}° against {width['model_deg']:.2f}°."
            )
            yield Finding("too_wide", text)
    if p_value < FAILED_FIT:
        yield Finding("failed_fit", f"No age explains these stars: the goodness of fit is p < {FAILED_FIT}.", True)
    elif p_value < POOR_FIT:
        yield Finding(
            "poor_fit",
            f"The model fits poorly (p = {p_value:.2g}): the stream has gaps or clumps that it lacks, or the stars' "
            "completeness is uneven. The errors do not allow for that.",
        )


def check_misfits(summary: Summary, config: Config) -> Iterator[Finding]:
    """These fail if they are both significant and so large that, in mocks, they move the answer past its error."""
    misfits, width, trust = summary["misfit"], summary["width"], config.trust

    def exceeds(name: str, limit: float) -> bool:
        misfit = misfits[name]
        return bool(misfit) and misfit["in_widths"] > limit and misfit["p_value"] < _MISFIT_P_VALUE

    cause = "The Galaxy, or the cluster's distance or motion, is not the stream file's."
    if exceeds("position", trust.max_position_misfit):
        text = f"The stars are offset from the model's track by {describe_misfit(misfits['position'])}. {cause}"
        yield Finding("position_misfit", text, True)
    if motions := [name for name in misfits if name != "position" and exceeds(name, trust.max_motion_misfit)]:
        amounts = "; ".join(f"in {MISFIT_LABELS[name]} by {describe_misfit(misfits[name])}" for name in motions)
        yield Finding("motion_misfit", f"The stars differ from the model {amounts}. {cause}", True)
    if width["stars_deg"] < trust.min_width_ratio * width["model_deg"] and width["narrow_p_value"] < _MISFIT_P_VALUE:
        text = (
            f"The stream is narrower than the model: {width['stars_deg']:.2f}° against {width['model_deg']:.2f}°. "
            "The cluster's mass or the Galaxy is not the stream file's, or the member list holds only the core."
        )
        yield Finding("too_narrow", text, True)


def _outliers(case: Case) -> Iterator[Finding]:
    """A fixed Galaxy counts every selected star, so it cannot stand if many of them do not move with the stream."""
    share = case.summary["stray_share"]
    if not case.summary["foreground"] and share > case.block["foreground_share"] + case.config.trust.max_stray_share:
        text = (
            f"{share:.0%} of the stars do not move with the stream, and a fixed Galaxy counts them all the same. "
            "State search.purity, or let the Galaxy be fitted, which rejects them."
        )
        yield Finding("strays_counted", text, True)


def check_galaxy(summary: Summary, config: Config) -> Iterator[Finding]:
    """These need only the blocks `galaxy` and `galaxy_fit`, so a census can run them before any draw is made."""
    fit = summary["galaxy_fit"]
    if fit["core_is_at_limit"]:
        text = (
            f"These stars are no stream: they have no core narrower than {fit['core_width_pc']:.0f} pc. They may be "
            "field stars. If a stream can be so wide, raise membership.max_width_pc."
        )
        yield Finding("no_core", text, True)
    if not fit["converged"]:
        text = (
            f"The fit of the Galaxy did not converge: after {fit['rounds']} rounds it would still move by "
            f"{fit['last_step']:.1f}σ. The stars may not be one stream, or the orbit may be too chaotic to follow."
        )
        yield Finding("galaxy_not_converged", text, True)
    if fit["prior_p_value"] < config.trust.min_prior_p_value:
        pulls = {
            name: abs(each["value"] - each["prior"]) / each["prior_error"]
            for name, each in summary["galaxy"].items()
            if each["prior_error"] > 1e-9 * abs(each["prior"])
        }
        worst = max(pulls, key=lambda name: pulls[name])
        text = (
            f"The stars need a Galaxy or a cluster that the prior excludes: {worst} moves by {pulls[worst]:.1f}σ. "
            "Check that value in the stream file, and its width in [galaxy_prior]."
        )
        yield Finding("prior_excludes_data", text, True)
    if fit["model_error"] > config.trust.max_model_error:
        text = (
            f"No Galaxy within the prior follows these stars: they bend away from the model's stream by "
            f"{fit['model_error']:.0%} of the distance along it."
        )
        yield Finding("no_galaxy_fits", text, True)
    # The fit holds the members' colours within a limit, so stars that reach it ask for more.
    colour, most = fit["colour"], config.membership.max_colour_scatter_mag
    if colour and max(abs(colour["shift_mag"]), colour["scatter_mag"]) >= most:
        text = (
            f"The stars' colours miss the cluster's isochrone, or scatter about it, by {most:g} mag or more. Either "
            "many are field stars, or the isochrone's age or metallicity is wrong, and the mass loss rests on it. "
            "Check [population], and whether the magnitudes are --dereddened."
        )
        yield Finding("off_isochrone", text, True)


def _detection(case: Case) -> Iterator[Finding]:
    found = case.summary["detection"]
    if not found["detected"]:
        text = "No stream was detected: the best ridge reaches {sigma:.1f}σ, and {threshold_sigma:g}σ is needed."
        yield Finding("not_detected", text.format(**found), True)
    elif found["is_too_wide"]:
        text = (
            "What the search found cannot be told from a wider structure, such as another stream. If the cluster's "
            "stream is plain on the map and far outnumbers the field, select its stars and give them as --members."
        )
        yield Finding("excess_too_wide", text, True)
    elif found["wider_excess"] > case.config.field.notable_excess:
        yield Finding(
            "envelope_not_counted",
            "Most of the stream lies on a wider excess of stars like its own, which is fitted as field. If that is its "
            "envelope, the mass loss is that of the core alone, and is too low. If it is another stream, it can "
            "distort the counts, so do not trust an upper bound on the age.",
        )


def _widths(case: Case) -> Iterator[Finding]:
    fit, block = case.summary["galaxy_fit"], case.block
    if fit["core_width"] < case.config.trust.min_core_width:
        text = (
            f"The stream is only {fit['core_width']:.2f} times as wide as the model's. Either the member list holds "
            "just its centre, or the cluster's stars leave more slowly than the model's do."
        )
        yield Finding("too_narrow", text, case.kind == "list" and block["completeness"]["lower"] == 1)
    if fit["core_width"] > _WIDE:
        yield Finding(
            "too_wide",
            f"The stream is {fit['core_width']:.1f} times as wide as the model's. If the cluster was heavier "
            "than the model has it, its stars spread faster, and the age is too high and the mass loss too low.",
        )
    if fit["core_velocity_width"] > _HOT:
        yield Finding(
            "too_hot",
            f"The stars' motions scatter {fit['core_velocity_width']:.0f} times as much as the model's. The member "
            "list may hold another stream or much foreground, or its errors may be too small.",
        )


def _membership(case: Case) -> Iterator[Finding]:
    fit, block, search = case.summary["galaxy_fit"], case.block, case.config.search
    velocities = fit["radial_velocities"]
    if velocities["rejected"] > max(2, velocities["given"] * (1 + fit["foreground_share"]) / 2.5):
        yield Finding(
            "velocities_rejected",
            f"{velocities['rejected']} of the {velocities['given']} stars with a radial velocity were rejected as "
            "foreground. The velocities must be heliocentric: if they are in the Galactic standard of rest (v_gsr) or "
            "the local one, convert them, or drop them with --column radial_velocity=.",
        )
    if outside := len(case.selection.columns["ra"]) - fit["stars_near_track"]:
        text = f"{outside:,} of the selected stars lie far from the track or outside [search], and were not counted."
        yield Finding("stars_not_counted", text)
    if case.selection.foreground is not None:
        return
    listed = case.selection.columns.get("probability", np.zeros(0))
    stated, trust = ForegroundPrior.of_list(search.purity, case.config.prior), trust_in(listed, case.config.prior)
    if search.purity is not None:
        if not stated.allows(case.fit.rejected, block["n_stars"]).any():
            yield Finding(
                "purity_contradicted",
                f"search.purity allows {stated.shares.max():.0%} foreground at most, but {case.fit.rejected:.0%} of "
                "the stars are too far from the stream to be members, and were left out. See [membership].",
            )
    elif trust < 1 and np.isfinite(listed).any():
        yield Finding(
            "probabilities_as_ranks",
            f"The member list's probabilities average only {np.nanmean(listed):.2f}, so they may just rank its "
            f"stars, and get {trust:.0%} of the weight in its purity. If you know that, set search.purity.",
        )
    elif trust and (share := 1 - float(np.nanmean(listed))) > _NOTABLE_FOREGROUND:
        yield Finding(
            "purity_from_probabilities",
            f"The member list's own probabilities make about {share:.0%} of its stars foreground, which lowers the "
            "mass loss. If you know better, set search.purity.",
        )


def _foreground(case: Case) -> Iterator[Finding]:
    config, control, share = case.config, case.selection.foreground, case.block["foreground_share"]
    stars = case.block["n_stars"]
    if control:
        selected = len(fitted_stars(case.selection)["ra"])
        error = np.sqrt(selected + control.error**2 + (config.prior.control_error * control.expected) ** 2)
        if selected - control.expected < _LEAST_EXCESS * error:
            text = (
                f"The foreground alone can explain these stars: there are {selected:,}, and the control strips "
                f"predict {control.expected:,.0f} ± {error:,.0f}."
            )
            yield Finding("foreground_explains_stars", text, True)
    elif share > config.trust.max_foreground_share:
        # Much foreground does no harm if its motions tell it apart. Otherwise no stated purity makes a stream of it.
        is_confused = case.method == "marginal" and case.summary["galaxy_fit"]["confusion"] > config.trust.max_confusion
        is_hidden = case.method == "joint" or case.fit.posterior.foreground_share > config.trust.max_foreground_share
        if is_confused or (is_hidden and config.search.purity is None):
            text = f"These stars may be no stream: {share:.0%} of them are foreground, and the rest hardly stand out."
            yield Finding("mostly_foreground", text, True)
    if (members := stars * (1 - share)) < config.trust.min_stars:
        text = f"Only about {members:.0f} stars belong to the stream, so the prior decides the result."
        yield Finding("too_few_stars", text, True)


def _completeness(case: Case) -> Iterator[Finding]:
    config, selection, is_marginal = case.config, case.selection, case.method == "marginal"
    is_unknown = selection.is_ready_list and config.search.completeness is None
    if is_unknown and is_marginal:
        lowest, highest = config.prior.completeness
        yield Finding(
            "unknown_completeness",
            f"Nothing is known of this member list's search, so it is taken to hold {lowest:.0%} to {highest:.0%} of "
            "the stream's stars, and to be uneven. Describe it in [search], or give --complete.",
        )
    elif is_unknown:
        yield from (Finding(each.code, str(each)) for each in case.notices if each.code == "unknown_completeness")
    if config.window.from_members and not is_marginal:
        text = "The window ends where the member list does, not where the stream does: the age is only a lower limit."
        yield Finding("window_from_members", text)
    elif is_unknown and not case.block["age_myr"]["is_lower_limit"]:
        text = "The upper bound on the age holds only if the member list's search covered the whole window."
        yield Finding("upper_bound_needs_search", text)
    elif case.kind == "field" and not case.block["age_myr"]["is_lower_limit"]:
        yield Finding(
            "upper_bound_needs_far_end",
            "The upper bound on the age holds only if the stream's far end was counted. If that end is wider than the "
            "model's, or bends away, it is taken for field, and an old stream looks young. Look at the report's map.",
        )
    magnitudes = (selection.field_rows.stars if selection.field_rows else fitted_stars(selection))["phot_g_mean_mag"]
    if len(magnitudes) >= 50 and (faintest := magnitudes.max()) < min(selection.selector.max_g or np.inf, 20.7) - 0.25:
        text = f"The stars end at G = {faintest:.1f}, short of the grid, so N_T is low. Use --max-g {faintest:.1f}."
        yield Finding("shallow_list", text, case.kind in ("field", "limit"))


def _draws(case: Case) -> Iterator[Finding]:
    draws, clumping, trust = case.block["draws"], case.block["clumping"], case.config.trust
    if failed := draws["failed"]:
        listed = ", ".join(map(str, failed[:8])) + (" and more" if len(failed) > 8 else "")
        text = (
            f"In {len(failed)} of {draws['count']} draws the cluster is unbound or its stars could not be followed, so "
            f"those count for nothing. They are the draws {listed}."
        )
        yield Finding("failed_draws", text, len(failed) > _MOST_FAILED_DRAWS * draws["count"])
    if clumping > trust.max_clumping and case.kind != "limit":
        text = f"No age explains these stars: their counts scatter about the model by {clumping:.0%}."
        yield Finding("failed_fit", text, True)
    elif clumping > _NOTABLE_CLUMPING and case.kind != "limit":
        text = f"The stream has clumps and gaps of {clumping:.0%} that the model lacks. They widen the errors."
        yield Finding("clumpy", text)
    if draws["effective"] < _FEWEST_EFFECTIVE_DRAWS:
        text = f"One of the {draws['count']} draws decides the result, so its errors are too small. Give more --draws."
        yield Finding("too_few_draws", text, True)
    elif draws["noise"] is None or draws["noise"] > trust.max_noise or draws["effective"] < trust.min_effective_draws:
        noise = "cannot be measured" if draws["noise"] is None else f"moves the age's posterior by {draws['noise']:.2f}"
        yield Finding(
            "noisy_draws",
            f"The {draws['count']} draws have an effective sample size of {draws['effective']:.0f}, and their noise "
            f"{noise}. Give more --draws.",
        )


def _priors(case: Case) -> Iterator[Finding]:
    config = case.config
    rate, (slowest, fastest) = case.block["stars_per_myr_per_arm"], config.prior.stars_per_myr_per_arm
    if config.model.origin == "predicted" and config.model.untested:
        text = "The model's parameters were predicted, for a cluster unlike those that the prediction was tested on."
        yield Finding("untested_model", f"{text} That makes the age uncertain by an unknown amount.")
    if rate["lower_95"] < 1.5 * slowest or rate["upper_95"] > fastest / 1.5:
        yield Finding("rate_at_prior_edge", "N_T reaches the edge of its prior. Widen prior.stars_per_myr_per_arm.")
    if case.fit.posterior.reaches_youngest_age:
        text = "The stars allow younger ages than the prior does, so prior.age_myr sets the lower bound."
        yield Finding("age_at_prior_edge", text)


def _prior_of_limit(case: Case) -> Iterator[Finding]:
    if case.block["stars_per_myr_per_arm"]["upper_95"] > case.config.prior.stars_per_myr_per_arm[1] / 1.5:
        yield Finding(
            "rate_at_prior_edge", "The prior on N_T would set the limit. Widen prior.stars_per_myr_per_arm.", True
        )


def _past_mass(case: Case) -> Iterator[Finding]:
    config, age, loss = case.config, case.block["age_myr"], case.block["mass_loss_msun_per_myr_per_arm"]
    time = age["lower_95" if age["is_lower_limit"] and case.method == "marginal" else "map"]
    history, lost = config.model.mass_history, 2 * time * loss["value"]
    least = (
        2 * age["lower_95"] * loss["lower_95"] if age["is_lower_limit"] else case.block["mass_lost_msun"]["lower_95"]
    )
    if history is not None:
        assumed = float(cluster_mass(np.array(time), history)) - history.mass_msun[0]
        if not 1 / _MASS_LOSS_TOLERANCE < lost / assumed < _MASS_LOSS_TOLERANCE:
            yield Finding(
                "mass_history_contradicted",
                f"The fitted loss, {lost:,.0f} M☉ in {time:.0f} Myr, contradicts the mass history's {assumed:,.0f} M☉.",
            )
    elif (share := lost / config.cluster.mass_msun) > _MOST_CONSTANT_MASS_LOSS and not case.block.get("mass_falls"):
        text = (
            f"The fitted loss is {share:.0%} of the cluster's mass, which this result holds constant. The marginal "
            "result lets it fall, unless mass_prior.falls is false."
        )
        is_wrong = least > config.trust.max_constant_mass_loss * config.cluster.mass_msun
        yield Finding("large_mass_loss", text, is_wrong and mass_falls(config, case.selection))
    known, heaviest = published_figures(config), config.trust.max_cluster_mass_msun
    if config.cluster.mass_msun + least > heaviest:
        text = f"The cluster would have weighed over {config.cluster.mass_msun + least:,.0f} M☉, which no cluster does."
        yield Finding("implausible_mass", f"{text} Most of these stars may not be its own.", True)
    elif known and known.initial_mass_msun and least > known.initial_mass_msun:
        yield Finding(
            "exceeds_birth_mass",
            f"The stream holds at least {least:,.0f} M☉, but the catalogue's N-body models give the cluster only "
            f"{known.initial_mass_msun:,.0f} M☉ at birth. Those models are wrong, or many stars are not its own.",
        )


def _nbody(case: Case) -> Iterator[Finding]:
    """The comparison qualifies a result, and never withdraws or moves it."""
    name = "mass_loss_msun_per_myr_per_arm"
    if (nbody := case.summary.get("nbody")) and (
        ratio := case.block[name]["lower_95"] / nbody[name]
    ) > _FAR_ABOVE_NBODY:
        yield Finding(
            "far_above_nbody",
            f"The mass loss is at least {ratio:.0f} times what the catalogue's N-body runs expect. Those are wrong for "
            "this cluster, or most of these stars are not its own.",
        )


def _fixed_galaxy(case: Case) -> Iterator[Finding]:
    if not (joint := case.summary.get("joint", {"reliable": True}))["reliable"]:
        text = "The joint result and the paper's, which keep the stream file's Galaxy, are withdrawn."
        yield Finding("fixed_galaxy_withdrawn", f"{text} {joint['warnings'][0]}")


_MEASUREMENTS, _MARGINAL = ("fixed", "list", "field"), ("list", "field")
CHECKS: tuple[tuple[Callable[[Case], Iterator[Finding]], tuple[str, ...]], ...] = (
    (_detection, ("field", "limit")),
    (_inputs, (*_MEASUREMENTS, "limit")),
    (_population, (*_MEASUREMENTS, "limit")),
    (_grid, ("fixed",)),
    (_track_and_counts, ("fixed",)),
    (lambda case: check_galaxy(case.summary, case.config), _MARGINAL),
    (_foreground, ("fixed", "list")),
    (lambda case: check_misfits(case.summary, case.config), ("fixed",)),
    (_outliers, ("fixed",)),
    (_completeness, (*_MEASUREMENTS, "limit")),
    (_widths, _MARGINAL),
    (_membership, ("list",)),
    (_draws, (*_MARGINAL, "limit")),
    (_priors, _MEASUREMENTS),
    (_prior_of_limit, ("limit",)),
    (_past_mass, _MEASUREMENTS),
    (_nbody, _MARGINAL),
    (_fixed_galaxy, ("list",)),
)
