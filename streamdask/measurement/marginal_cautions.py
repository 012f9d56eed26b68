"""The doubts that withdraw a marginal result, and the cautions that qualify it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.schema import Config
from streamdask.errors import Notice
from streamdask.inference.allowance import UNKNOWN_COMPLETENESS, can_give_purity
from streamdask.measurement.cautions import FEWEST_STARS, about_the_mass, about_the_priors
from streamdask.measurement.fitting import Fit
from streamdask.measurement.marginalising import ENOUGH_EFFECTIVE_DRAWS, Marginal

MOST_NOISE = 0.1
_LEAST_PRIOR_CHANCE = 1e-3
_MOST_FAILED_SHARE = 0.1
_FEWEST_EFFECTIVE_DRAWS = 2.0
_NOTABLE_CLUMPING, _NOTABLE_FOREGROUND = 0.4, 0.1
_NARROW, _WIDE, _HOT = 0.5, 2.0, 4.0
# Of the fixed Galaxy's warnings, the marginal result has allowed for these, or words them for itself.
_ALLOWED_FOR = {
    *("unknown_completeness", "upper_bound_needs_search", "window_from_members", "poor_fit", "crowded", "too_wide"),
    *("predicted_model", "noisy_grid", "rate_at_prior_edge", "age_at_prior_edge"),
    *("mass_history_contradicted", "large_mass_loss"),
}

Summary = Mapping[str, Any]


def marginal_doubts(summary: Summary, config: Config) -> list[Notice]:
    """List the reasons to give no confident number."""
    return [*doubts_of_the_galaxy(summary, config), *_doubts_of_the_counts(summary, config)]


def doubts_of_the_galaxy(summary: Summary, config: Config) -> Iterator[Notice]:
    """These need only the blocks `galaxy` and `galaxy_fit`, so the census can ask them before any draw is made."""
    fit = summary["galaxy_fit"]
    if not fit["converged"]:
        yield Notice(
            "galaxy_not_converged",
            f"The fit of the Galaxy did not converge: after {fit['rounds']} rounds it would still move by "
            f"{fit['last_step']:.1f}σ. The stars may not be one stream, or the orbit may be too chaotic to follow.",
        )
    if fit["prior_p_value"] < _LEAST_PRIOR_CHANCE:
        pulls = {
            name: abs(each["value"] - each["prior"]) / each["prior_error"]
            for name, each in summary["galaxy"].items()
            if each["prior_error"] > 1e-9 * abs(each["prior"])
        }
        worst = max(pulls, key=lambda name: pulls[name])
        yield Notice(
            "prior_excludes_data",
            f"The stars need a Galaxy or a cluster that the prior excludes: {worst} moves by {pulls[worst]:.1f}σ. "
            "Check that value in the stream file, and its width in [galaxy_prior].",
        )
    if fit["model_error"] > config.trust.max_model_error:
        yield Notice(
            "no_galaxy_fits",
            f"No Galaxy within the prior follows these stars: they turn away from the model's stream by "
            f"{fit['model_error']:.0%} of their way from the cluster.",
        )


def _doubts_of_the_counts(summary: Summary, config: Config) -> Iterator[Notice]:
    block, fit = summary["marginal"], summary["galaxy_fit"]
    share, draws = block["foreground_share"], block["draws"]
    if len(draws["failed"]) > _MOST_FAILED_SHARE * draws["count"]:
        yield _failed_draws(draws)
    if fit["core_width"] < _NARROW and summary["marginal"]["completeness"]["lower"] == 1:
        yield _too_narrow(fit)
    if share > 0.5 and summary["foreground"] is None and config.search.purity is None:
        yield Notice("mostly_foreground", f"No age explains these stars without taking {share:.0%} for foreground.")
    if (members := block["n_stars"] * (1 - share)) < FEWEST_STARS:
        text = f"Only about {members:.0f} stars belong to the stream, so the prior decides the result."
        yield Notice("too_few_stars", text)
    if block["clumping"] > config.trust.max_clumping:
        text = f"No age explains these stars: their counts scatter about the model by {block['clumping']:.0%}."
        yield Notice("failed_fit", text)
    if draws["effective"] < _FEWEST_EFFECTIVE_DRAWS:
        text = f"One of the {draws['count']} draws decides the result, so its errors are too small. Give more --draws."
        yield Notice("too_few_draws", text)


def marginal_cautions(
    summary: Summary, fit: Fit, marginal: Marginal, fixed_warnings: Sequence[Notice], fixed_doubts: Sequence[Notice]
) -> Iterator[Notice]:
    """List what qualifies a marginal result without withdrawing it."""
    block, galaxy, config = summary["marginal"], summary["galaxy_fit"], fit.grid.config
    draws, dropped = block["draws"], _ALLOWED_FOR | {each.code for each in fixed_doubts}
    yield from (each for each in fixed_warnings if each.code not in dropped)
    if not block["completeness"]["stated"]:
        lowest, highest = UNKNOWN_COMPLETENESS
        yield Notice(
            "unknown_completeness",
            f"Nothing is known of this list's search, so it is taken to hold {lowest:.0%} to {highest:.0%} of the "
            "stream's stars, and the age is only a lower limit. Describe it in [search], or give --complete.",
        )
    if config.search.purity is None and fit.selection.foreground is None:
        yield from _about_the_probabilities(marginal.galaxy.observations.probabilities)
    if outside := len(fit.selection.columns["ra"]) - len(marginal.galaxy.membership):
        text = f"{outside:,} of the selected stars lie far from the track or outside [search], and were not counted."
        yield Notice("stars_not_counted", text)
    if _NOTABLE_CLUMPING < block["clumping"] <= config.trust.max_clumping:
        text = f"The stream has clumps and gaps of {block['clumping']:.0%} that the model lacks. They widen the errors."
        yield Notice("clumpy", text)
    if galaxy["core_width"] < _NARROW and block["completeness"]["lower"] < 1:
        yield _too_narrow(galaxy)
    if galaxy["core_width"] > _WIDE:
        yield Notice(
            "too_wide",
            f"The stream is {galaxy['core_width']:.1f} times as wide as the model's. If the cluster was once far "
            "heavier, its stars spread faster, and the age is too high and the mass loss too low.",
        )
    if galaxy["core_velocity_width"] > _HOT:
        yield Notice(
            "too_hot",
            f"The stars' motions scatter {galaxy['core_velocity_width']:.0f} times as much as the model's. The list "
            "may hold another stream or much foreground, or its errors may be too small.",
        )
    if 0 < len(draws["failed"]) <= _MOST_FAILED_SHARE * draws["count"]:
        yield _failed_draws(draws)
    if draws["noise"] is None or draws["noise"] > MOST_NOISE:
        size = "cannot be measured" if draws["noise"] is None else f"moves the age's posterior by {draws['noise']:.2f}"
        yield Notice("noisy_draws", f"The noise of {draws['count']} draws {size}. Give more --draws.")
    elif draws["effective"] < ENOUGH_EFFECTIVE_DRAWS:
        yield Notice(
            "noisy_draws",
            f"The {draws['count']} draws are worth only {draws['effective']:.0f}, so the intervals may be too narrow. "
            "Give more --draws.",
        )
    yield from about_the_priors(block, marginal.fit.reaches_youngest_age, config.prior)
    age, loss = block["age_myr"], block["mass_loss_msun_per_myr_per_arm"]
    yield from about_the_mass(age["lower_95" if age["is_lower_limit"] else "map"], loss["value"], config)
    if fixed_doubts:
        text = f"The joint result, which keeps the stream file's Galaxy, is withdrawn. {fixed_doubts[0]}"
        yield Notice("fixed_galaxy_withdrawn", text)


def _about_the_probabilities(listed: Array) -> Iterator[Notice]:
    if can_give_purity(listed):
        if (share := 1 - float(np.nanmean(listed))) > _NOTABLE_FOREGROUND:
            yield Notice(
                "purity_from_probabilities",
                f"The list's own probabilities make about {share:.0%} of its stars foreground, which lowers the mass "
                "loss. If you know better, set search.purity.",
            )
    elif np.isfinite(listed).any():
        yield Notice(
            "probabilities_as_ranks",
            "Most of the list's probabilities are under a half, so they only rank its stars. If so many really are "
            "foreground, set search.purity.",
        )


def _failed_draws(draws: Summary) -> Notice:
    failed = draws["failed"]
    listed = ", ".join(map(str, failed[:8])) + (" and more" if len(failed) > 8 else "")
    return Notice(
        "failed_draws",
        f"In {len(failed)} of {draws['count']} draws the cluster is unbound or its stars could not be followed, so "
        f"those count for nothing. They are the draws {listed}.",
    )


def _too_narrow(fit: Summary) -> Notice:
    return Notice(
        "too_narrow",
        f"The stream is only {fit['core_width']:.2f} times as wide as the model's. Either the list holds just its "
        "centre, or the cluster's stars leave more slowly than the model's do.",
    )
