"""Fits the counts along the stream in draws of the Galaxy, adding draws where they matter until the noise is small."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array, Columns, concatenate
from streamdask._utils.progress import note
from streamdask.config.schema import Config, Trust
from streamdask.dynamics.galaxy_family import PARAMETERS, SHARED
from streamdask.errors import StreamdaskError
from streamdask.inference.budget import error_budget
from streamdask.inference.count_priors import CompletenessPrior
from streamdask.inference.likelihood import Likelihood
from streamdask.inference.posterior import ConditionalRatePrior, DrawFits, Posterior
from streamdask.inference.proposals import Stage, importance
from streamdask.io.paths import Location
from streamdask.io.store import new_record, place_store
from streamdask.measurement.count_fit import CountFit
from streamdask.measurement.draw_focus import focus_after
from streamdask.measurement.fitted_galaxy import UNKNOWN_HISTORY, GalaxyFit, StreamHistory, pool_source
from streamdask.measurement.mass_loss import LossDraws, lost_stars, mass_falls
from streamdask.measurement.member_counts import CountedStars
from streamdask.measurement.stream_parts import Parts, selection_parts
from streamdask.parallel.cluster import map_in_order
from streamdask.parallel.draw_store import DRAWS_PER_TASK, DrawStore
from streamdask.simulation.galaxy_draws import (
    DRAW_PARAMETERS,
    DrawMaker,
    draw_ages,
    standard_normals,
)
from streamdask.stripping.accuracy import FREQUENCY_ERROR
from streamdask.stripping.thinning import Focus
from streamdask.survey.mass_function import LostStars

MOST_DEFAULT_DRAWS = 8192
# Stars at a fifth of the mean speed are too rare to matter, so older ones have all left the bins.
_DRAW_OVERSHOOT = 5.0
_SHORTER_PERIOD = 1.25  # A draw's period may be so much shorter than the best Galaxy's, and its stars younger.
# A pilot draw follows so many model stars for each real one, within these bounds.
_STARS_PER_MEMBER, _STARS_PER_DRAW = 10, (1500, 4000)
_DRAWS_PER_FIT, _PILOT_DRAWS = 16, 32
_CAUSES = ("galaxy", "cluster", "stripping_model", "mass_function")
# The error of ln(mean ΔΩ̄1), where the stream file gives none.
# Only three N-body runs measure a prediction's, so it is doubled.
_FREQUENCY_ERRORS = {"calibrated": 0.05, "predicted": round(2 * FREQUENCY_ERROR, 2)}


@dataclass(frozen=True)
class Marginal:
    """All that went into the marginal result. `draws` holds the arrays of the draws' store.

    `normals` are the draws in units of their spread before the counts were seen, and `importance` their weights.
    """

    counted: CountedStars
    maker: DrawMaker
    draws: Columns
    normals: Array
    importance: Array
    ties: ConditionalRatePrior | None
    fit: CountFit
    lost: LostStars
    mass_falls: bool

    @property
    def galaxy(self) -> GalaxyFit:
        return self.counted.galaxy

    @property
    def failed(self) -> Array:
        return np.flatnonzero(np.isnan(self.draws["expected_stars"][:, 0]))

    @cached_property
    def budget(self) -> dict[str, dict[str, float]]:
        """The parts of the error of ln(age) and of ln(mass loss). The mass function moves both, by the past mass."""
        posterior, likelihood = self.fit.posterior, self.counted.likelihood.idealised()
        known = CompletenessPrior(np.median(posterior.completeness.values, keepdims=True))
        fits = _fit_draws(np.where(self.importance[..., None] > 0, self.fit.expected, np.nan), likelihood)
        ideal = Posterior(posterior.ages, fits, likelihood, known, posterior.prior, self.importance, self.ties)
        causes = dict(zip(_CAUSES, np.split(self.normals, [SHARED, len(PARAMETERS), -1], axis=1), strict=True))
        budget, error = error_budget(posterior, ideal, causes), self.lost.mass.deviation
        budget["rate"] |= {key: float(np.hypot(budget["rate"][key], error)) for key in ("mass_function", "total")}
        return budget


def marginalise(
    parts: Parts,
    count: Callable[[StreamHistory], CountedStars],
    draws: int | None,
    seed: int,
    folder: Location | None,
    may_fall: bool = True,
) -> Marginal:
    """Take some `draws`, or by default as many as make the noise small.

    `count` fits the Galaxy and counts the stars. The ridge depends on the age and on the cluster's past mass, so if a
    few pilot draws bound the age or find a notable loss, that is done again. They also choose the stars to follow.
    """
    counted, loss, falls = count(UNKNOWN_HISTORY), LossDraws(), may_fall and mass_falls(parts.config)
    seeks_age, ages = (draws is None or draws >= 2 * _PILOT_DRAWS) and counted.may_bound_age, None
    for _ in range(1 + falls):
        steady = LossDraws(loss.centre)
        pilot = _over_draws(parts, counted, steady, None, _PILOT_DRAWS if seeks_age else DRAWS_PER_TASK, 0, None)
        loss = LossDraws.after(parts, pilot.fit, pilot.lost, counted.is_detected) if falls else loss
        if seeks_age and not pilot.fit.posterior.is_lower_limit:
            ages = pilot.fit.posterior.age.quantile(np.array([0.025, 0.5, 0.975]))
        if not loss.is_significant:
            break
    if ages is not None or loss.is_significant:
        counted = count(StreamHistory(ages, float(np.exp(loss.centre))))
    sampling = focus_after(pilot.maker.pool(0), pilot.draws, pilot.fit, float(np.exp(steady.centre)))
    return _over_draws(parts, counted, loss, sampling, draws, seed, folder)


def has_converged(posterior: Posterior, trust: Trust) -> bool:
    is_quiet = posterior.noise is not None and posterior.noise <= trust.max_noise
    return is_quiet and posterior.effective_sample_size >= trust.min_effective_draws


def stripping_errors(config: Config) -> Array:
    """Return the 1σ calibration errors, in the order of `STRIPPING_PARAMETERS`."""
    prior = config.galaxy_prior
    usual = _FREQUENCY_ERRORS[config.model.origin]
    frequency = usual if prior.stripping_frequency is None else prior.stripping_frequency
    return np.array([frequency, prior.stripping_spread, prior.stripping_contrast])


def _over_draws(
    parts: Parts,
    counted: CountedStars,
    loss: LossDraws,
    sampling: tuple[Focus, int] | None,
    asked: int | None,
    seed: int,
    folder: Location | None,
) -> Marginal:
    """Each stage follows from those before it, so a stopped run resumes, and more draws keep the first ones."""
    config, galaxy, bins, errors = parts.config, counted.galaxy, counted.bins, stripping_errors(parts.config)
    slowest = np.exp(-3 * np.hypot(errors[0], config.galaxy_prior.cluster_mass / 3))
    source = pool_source(parts, (bins.lower[0], bins.upper[-1]), _DRAW_OVERSHOOT / slowest, offsets=galaxy.mean)
    source = replace(source, oldest=_SHORTER_PERIOD * source.oldest)
    of_pilot = int(np.clip(round(_STARS_PER_MEMBER * galaxy.membership.sum(), -2), *_STARS_PER_DRAW))
    focus, stars = sampling or (Focus.first(source.oldest, source.span), of_pilot)
    ages = draw_ages(config.grid.max_age_myr)
    maker = DrawMaker(galaxy.family, source, focus, parts.gaia, counted.cuts, bins, ages, seed, stars, galaxy.sky_ridge)
    record = _record(parts, maker, counted, loss) if folder else {}
    store = DrawStore(maker, folder and place_store(folder, "draws", record), record)

    stages, most = [Stage.first(len(DRAW_PARAMETERS), len(ages))], asked or MOST_DEFAULT_DRAWS
    normals, batches, fits = np.empty((0, len(DRAW_PARAMETERS))), [], []
    while True:
        stage = stages[-1]
        drawn = stage.mean + standard_normals(stage.numbers.stop, seed)[stage.numbers] @ stage.root.T
        of_galaxy, of_stripping, of_loss = np.split(drawn, [len(PARAMETERS), -1], axis=1)
        rows = np.hstack([galaxy.offsets(of_galaxy), of_stripping * errors, loss.at(of_loss)])
        numbers = stage.numbers[: most - stage.numbers.start]
        batches.append(store.draws(numbers, rows, ages[stage.ages][-1]))
        fits.append(
            _fit_draws(np.where(stage.ages[:, None], _expected(batches[-1], maker), np.nan), counted.likelihood)
        )
        normals = np.vstack([normals, drawn[: len(numbers)]])
        if np.isnan(batches[0]["expected_stars"]).all():
            raise StreamdaskError(f"The cluster's orbit could be followed in none of {len(normals)} draws. Check it.")
        weights = importance(stages, normals) * np.exp(loss.log_importance(normals[:, -1:]))
        ties = loss.ties(normals[:, -1], galaxy.offsets(normals[:, : len(PARAMETERS)])[:, -1])
        fits = [DrawFits.joined(fits)]
        posterior = Posterior(ages, fits[0], counted.likelihood, counted.completeness, counted.prior, weights, ties)
        note(
            f"{len(normals):,} draws; effective sample size {posterior.effective_sample_size:.0f}"
            + ("" if posterior.noise is None else f"; noise {posterior.noise:.3f}")
        )
        if len(normals) >= most or (asked is None and has_converged(posterior, config.trust)):
            break
        stages.append(stage.next(normals, posterior.weights, ages, DRAWS_PER_TASK))
        del posterior  # The next one needs the memory.
    store.finish(len(normals))
    draws = concatenate(batches)
    fit = CountFit(posterior, _expected(draws, maker), draws["radius"], counted.rejected)
    return Marginal(
        counted, maker, draws, normals, weights, ties, fit, lost_stars(parts, counted, fit), bool(rows[:, -1].any())
    )


def _expected(draws: Columns, maker: DrawMaker) -> Array:
    return draws["surface_density"] * draws["expected_stars"][..., None] * maker.bins.widths.astype(np.float32)


def _fit_draws(expected: Array, likelihood: Likelihood) -> DrawFits:
    batches = [expected[first : first + _DRAWS_PER_FIT] for first in range(0, len(expected), _DRAWS_PER_FIT)]
    return DrawFits.joined(list(map_in_order("fit-draws", _fit_batch, likelihood, batches)))


def _fit_batch(likelihood: Likelihood, expected: Array) -> DrawFits:
    return DrawFits.of(expected.astype(float), likelihood)


def _record(parts: Parts, maker: DrawMaker, counted: CountedStars, loss: LossDraws) -> dict[str, Any]:
    """The draws depend on the stars and on the priors too, through the Galaxy's fit and through the proposals."""
    selector, galaxy, values = maker.cuts.selector, counted.galaxy, parts.recorded_config()
    stream = parts.settings_of(*selection_parts(selector.kind))
    stream |= {name: values.get(name, {}) for name in ("galaxy_prior", "grid", "prior", "mass_prior", "membership")}
    counts, likelihood = counted.likelihood.counts, counted.likelihood
    settings = {
        "selection": selector.kind,
        "max_g": selector.max_g,
        "seed": maker.seed,
        "stars_per_draw": maker.stars,
        "focus": _checksum(*(each / np.abs(each).max() for each in maker.focus)),
        "main_component_only": maker.cuts.main_component_only,
        "search_area": _checksum(_covered(maker)),
        "stars": _checksum(counts.lower, counts.upper, counts.stars, counts.foreground),
        "search": _checksum(likelihood.stream_stars, counted.completeness.values, np.array(counted.may_bound_age)),
        "galaxy": _checksum(galaxy.mean, galaxy.covariance, galaxy.sky_ridge),
        "mass_loss": _checksum(np.maximum(astuple(loss), -99)),
        "stream": stream,
    }
    return new_record("draws", settings, values)


def _covered(maker: DrawMaker) -> Array:
    """Know a search's area by the sky that it covers, whichever file it came from."""
    if maker.cuts.area is None:
        return np.zeros(0)
    return maker.cuts.area.covers(*np.mgrid[0:360:0.3, -90:90:0.3].reshape(2, -1))


def _checksum(*arrays: Array) -> str:
    rounded = (np.nan_to_num(np.asarray(each, np.float32), nan=-1.0).round(3) + np.float32(0) for each in arrays)
    return hashlib.sha256(b"".join(each.tobytes() for each in rounded)).hexdigest()[:12]
