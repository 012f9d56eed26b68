"""What a user must know about a result: doubts that withdraw it, and cautions that qualify it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streamdask.config.schema import Config, Prior, Trust
from streamdask.errors import Notice
from streamdask.inference.checks import FAILED_FIT, POOR_FIT
from streamdask.measurement.fitting import Fit
from streamdask.measurement.selected_stars import Selection, fitted_stars
from streamdask.report.text import MISFIT_LABELS, describe_misfit
from streamdask.stripping.laws import cluster_mass

SIGNIFICANCE = 0.01
# Five observables and the width are tested, and each test can withdraw a result.
MISFIT_SIGNIFICANCE = 0.001
MOST_GRID_NOISE = 0.05
FEWEST_STARS = 15
_MOST_CONSTANT_MASS_LOSS = 0.2
_MASS_LOSS_TOLERANCE = 2.0

Summary = Mapping[str, Any]


def doubts(summary: Summary, trust: Trust) -> list[Notice]:
    """List the reasons to give no confident number."""
    found = []
    stars, share = summary["n_stars"], summary["joint"]["foreground_share"]
    if doubt := trust.map_doubt(summary["grid"]["map_error_deg"], summary["grid"]["map_tail_error_deg"]):
        found.append(doubt)
    if (miss := summary["track"]["miss_deg"]) > trust.max_track_miss_deg and not _is_crowded(summary):
        text = f"The potential misses the stream: the stars lie {miss:.1f}° from the model's track."
        found.append(Notice("track_missed", text))
    if summary["goodness_of_fit"]["p_value"] < FAILED_FIT:
        found.append(Notice("failed_fit", f"No age explains these stars: the goodness of fit is p < {FAILED_FIT}."))
    if share > 0.5 and summary["foreground"] is None:
        text = f"No age explains these stars without taking {share:.0%} of them for foreground."
        found.append(Notice("mostly_foreground", text))
    if (members := stars * (1 - share)) < FEWEST_STARS:
        text = f"Only about {members:.0f} stars belong to the stream, so the prior decides the result."
        found.append(Notice("too_few_stars", text))
    return found + misfit_doubts(summary, trust)


def doubts_of_the_stars(selection: Selection) -> list[Notice]:
    """A catalogue that lacks a part of the window looks like a stream that ends there."""
    return [each for each in selection.warnings if each.code == "window_not_covered"]


def misfit_doubts(summary: Summary, trust: Trust) -> list[Notice]:
    """List the misfits that are both significant and so large that, in mocks, they move the answer past its error."""

    def exceeds(name: str, limit: float) -> bool:
        misfit = summary["misfit"][name]
        return bool(misfit) and misfit["in_widths"] > limit and misfit["p_value"] < MISFIT_SIGNIFICANCE

    def amount(name: str) -> str:
        return describe_misfit(summary["misfit"][name])

    found, width = [], summary["width"]
    cause = "The Galaxy, or the cluster's distance or motion, is not the stream file's."
    if exceeds("position", trust.max_position_misfit):
        found.append(Notice("position_misfit", f"The stars leave the model's path by {amount('position')}. {cause}"))
    motions = [name for name in summary["misfit"] if name != "position" and exceeds(name, trust.max_motion_misfit)]
    if motions:
        amounts = "; ".join(f"in {MISFIT_LABELS[name]} by {amount(name)}" for name in motions)
        found.append(Notice("motion_misfit", f"The stars differ from the model {amounts}. {cause}"))
    is_narrow = width["stars_deg"] < trust.min_width_ratio * width["model_deg"]
    if is_narrow and width["narrow_p_value"] < MISFIT_SIGNIFICANCE:
        text = (
            f"The stream is narrower than the model: {width['stars_deg']:.2f}° against {width['model_deg']:.2f}°. "
            "The cluster's mass or the Galaxy is not the stream file's, or the list holds only the stream's core."
        )
        found.append(Notice("too_narrow", text))
    return found


def cautions(summary: Summary, fit: Fit) -> list[Notice]:
    """List what qualifies a result without withdrawing it."""
    config, peak = fit.grid.config, summary["joint"]["peaks"][0]
    return [
        *_about_the_stars(summary, fit),
        *_about_the_model(summary, fit),
        *about_the_mass(peak["age_myr"], peak["mass_loss_msun_per_myr_per_arm"], config),
    ]


def _about_the_stars(summary: Summary, fit: Fit) -> Iterator[Notice]:
    width = summary["width"]
    if FAILED_FIT <= (p_value := summary["goodness_of_fit"]["p_value"]) < POOR_FIT:
        yield Notice(
            "poor_fit",
            f"The model fits poorly (p = {p_value:.2g}): the stream has gaps or clumps that it lacks, or the stars' "
            "completeness is uneven. The errors do not allow for that.",
        )
    if fit.grid.config.window.from_members:
        yield Notice(
            "window_from_members",
            "The window ends where the member list does, not where the stream does: the age is only a lower limit.",
        )
    elif fit.selection.is_ready_list and not fit.is_lower_limit:
        yield Notice(
            "upper_bound_needs_search",
            "The upper bound on the age holds only if the list's search covered the whole window.",
        )
    if _is_crowded(summary):
        yield Notice(
            "crowded",
            f"About {summary['foreground']['expected_stars']:.0f} of the stars are foreground. The joint result allows "
            "for that. The paper's method does not, and nor do the width and the distance from the track.",
        )
    elif width["p_value"] < SIGNIFICANCE and width["stars_deg"] > 1.1 * width["model_deg"]:
        yield Notice(
            "too_wide",
            f"The stars spread wider than the model: {width['stars_deg']:.2f}° against {width['model_deg']:.2f}°.",
        )
    faintest = fitted_stars(fit.selection)["phot_g_mean_mag"].max()
    if summary["n_stars"] >= 50 and faintest < min(summary["grid"]["max_g"] or np.inf, 20.7) - 0.25:
        yield Notice(
            "shallow_list",
            f"The stars end at G = {faintest:.1f}, short of the grid, so N_T is low. Use --max-g {faintest:.1f}.",
        )


def _about_the_model(summary: Summary, fit: Fit) -> Iterator[Notice]:
    model, noise = fit.grid.config.model, summary["grid"]["noise"]
    if model.origin == "predicted":
        size = "an unknown amount, since the prediction is untested for this cluster" if model.untested else "about 15%"
        yield Notice(
            "untested_model" if model.untested else "predicted_model",
            f"The model's parameters were predicted, not calibrated. That makes the age uncertain by {size}.",
        )
    if noise is None or noise > MOST_GRID_NOISE:
        size = "cannot be measured" if noise is None else f"moves the posterior by {noise:.2f}"
        yield Notice("noisy_grid", f"The grid's noise {size}. Extend the grid with more realisations.")
    yield from about_the_priors(summary["joint"], fit.joint.reaches_youngest_age, fit.grid.config.prior)


def about_the_priors(block: Summary, reaches_youngest_age: bool, prior: Prior) -> Iterator[Notice]:
    """`block` is the summary's `joint` or `marginal`."""
    rate, (slowest, fastest) = block["stars_per_myr_per_arm"], prior.stars_per_myr_per_arm
    if rate["lower_95"] < 1.5 * slowest or rate["upper_95"] > fastest / 1.5:
        yield Notice("rate_at_prior_edge", "N_T reaches the edge of its prior. Widen prior.stars_per_myr_per_arm.")
    if reaches_youngest_age:
        yield Notice(
            "age_at_prior_edge",
            "The stars allow younger ages than the prior does, so prior.age_myr sets the lower bound.",
        )


def about_the_mass(age: float, mass_loss_per_arm: float, config: Config) -> Iterator[Notice]:
    history, lost = config.model.mass_history, 2 * age * mass_loss_per_arm
    if history is not None:
        assumed = float(cluster_mass(np.array(age), history)) - history.mass_msun[0]
        if not 1 / _MASS_LOSS_TOLERANCE < lost / assumed < _MASS_LOSS_TOLERANCE:
            yield Notice(
                "mass_history_contradicted",
                f"The fitted loss, {lost:,.0f} M☉ in {age:.0f} Myr, contradicts the mass history's {assumed:,.0f} M☉.",
            )
    elif (share := lost / config.cluster.mass_msun) > _MOST_CONSTANT_MASS_LOSS:
        yield Notice(
            "large_mass_loss",
            f"The fitted loss is {share:.0%} of the cluster's mass, which is held constant. Give a mass history.",
        )


def _is_crowded(summary: Summary) -> bool:
    """Whether control strips find so much foreground that the stars' spread on the sky is not the stream's."""
    return bool(summary["foreground"]) and summary["foreground"]["expected_stars"] > 0.1 * summary["n_stars"]
