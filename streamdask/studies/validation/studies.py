"""The studies that `streamdask validate` runs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from streamdask._utils.progress import note
from streamdask.config.limits import checked_count
from streamdask.errors import StreamdaskError
from streamdask.inference.paper import fit_as_the_paper
from streamdask.measurement.fitted_galaxy import family_of
from streamdask.measurement.grid import Grid, contents_of
from streamdask.stream import Stream, parts_of
from streamdask.studies.validation.injections import (
    Injections,
    coverage,
    draw_foreground_shares,
    inject,
    posteriors,
    recover,
    rng_for,
)
from streamdask.studies.validation.marginal_coverage import CoverageStudy, plan, summarise_coverage

YOUNG_AGES_MYR = (1300.0, 2500.0)
# In units of the stream file's rate. The default prior's richest streams would take hours to draw.
_USUAL_RATES, _RICH_RATES = np.array([0.3, 3.0]), np.array([5.0, 10.0])
_ADDED_FOREGROUND = 0.1
_SPARE = 1.25  # the youngest streams do not reach the window
_REFERENCE_AGE_MYR = 3000.0
# A young stream's best age can fall on either of two peaks, so the median of fewer would jump between them.
_EXCESS_STREAMS = 200


def validate(
    stream: Stream, injections: int = 500, realisations: int | None = None, seed: int = 0, galaxies: int = 0
) -> dict[str, Any]:
    """Run every study, with `injections` mock streams in each test of coverage in the fixed Galaxy.

    The marginal result is tested on one mock list in each of `galaxies` Galaxies, if any are asked for.
    """
    streams = checked_count(injections, "injections", 5, 100_000)
    if galaxies := checked_count(galaxies, "galaxies", 0, 1000):
        family_of(parts_of(stream))  # A potential that cannot be varied is refused at once.
    grid, other = (stream.grid(realisations=realisations, seed=seed + offset) for offset in (0, 1))
    return {
        "stream": stream.config.name,
        "ours": reference_numbers(stream, 100, seed),
        "published": stream.config.published,
        "coverage": coverage_study(stream, grid, streams, seed),
        "grid_noise": noise_study(stream, grid, other, seed),
        "age_excess_myr": age_excess_study(stream, grid, _EXCESS_STREAMS, seed),
    } | (marginal_study(stream, galaxies, seed) if galaxies else {})


def marginal_study(stream: Stream, galaxies: int, seed: int) -> dict[str, Any]:
    study, cases = CoverageStudy(stream, seed), plan(galaxies)
    rows: list[dict[str, Any]] = []
    for case in cases:
        note(f"Mock list {len(rows) + 1} of {len(cases)}")
        rows.append(study.run(case))
    return {"marginal_coverage": summarise_coverage(rows), "marginal_lists": rows}


def coverage_study(stream: Stream, grid: Grid, streams: int, seed: int) -> dict[str, dict[str, float]]:
    """How often the intervals hold the truth, over the whole prior and for rich young streams."""
    config, rng, widths = stream.config, rng_for(seed, 1), contents_of(grid).bins.widths
    usual, rich = (config.model.stars_per_myr_per_arm * rates for rates in (_USUAL_RATES, _RICH_RATES))
    flat = {"age": "uniform", "age_myr": None, "rate": "log_uniform"}
    prior = config.prior.model_copy(update=flat | {"stars_per_myr_per_arm": tuple(usual)})

    def drawn(ages: tuple[float, float], rates: np.ndarray, count: int, offset: int) -> Injections:
        truths = rng.uniform(*ages, count), rates[0] * (rates[1] / rates[0]) ** rng.random(count)
        return inject(parts_of(stream), contents_of(grid).selector, *truths, seed + offset).first(streams)

    anywhere = drawn((0.0, config.grid.max_age_myr), usual, int(_SPARE * streams), 1)
    young = drawn(YOUNG_AGES_MYR, rich, streams, 2)
    shares = draw_foreground_shares(prior, len(anywhere.ages), rng)
    stray = np.arange(len(widths)) == np.argmax(np.abs(contents_of(grid).bins.centres))
    cases = {
        "prior, foreground from the prior": (anywhere.with_foreground(shares, widths, rng), prior),
        "prior, no foreground": (anywhere, prior),
        "prior, 10% foreground": (anywhere.with_foreground(_ADDED_FOREGROUND, widths, rng), prior),
        "rich and young, no foreground": (young, config.prior),
        "rich and young, 10% foreground": (young.with_foreground(_ADDED_FOREGROUND, widths, rng), config.prior),
        "rich and young, one stray star": (replace(young, counts=young.counts + stray), config.prior),
    }
    return {name: coverage(recover(grid, *case)) for name, case in cases.items() if len(case[0].ages)}


def age_excess_study(stream: Stream, grid: Grid, streams: int, seed: int) -> dict[str, float]:
    """App. J: by how many Myr each model overestimates the age of pulsed streams like the paper's N-body run."""
    published = stream.config.published
    age, stars = published.get("young_age_myr", YOUNG_AGES_MYR[0]), published.get("young_stars", 100.0)
    per_unit_rate = np.interp(age, contents_of(grid).densities.ages, contents_of(grid).densities.totals)
    if per_unit_rate < 1:
        return {}
    truths = np.full(streams, age), np.full(streams, stars / per_unit_rate)
    injections = inject(parts_of(stream), contents_of(grid).selector, *truths, seed + 3)
    excess: dict[str, float] = {stream.config.model.form: _median_best_age(grid, injections) - age}
    for form in ("constant_gaussian", "constant_lognormal"):
        if getattr(stream.config.model, form):
            other = stream.replace({"model.form": form}).grid(realisations=max(2, grid.realisations // 5), seed=seed)
            excess[form] = _median_best_age(other, injections) - age
    return excess


def noise_study(stream: Stream, grid: Grid, other: Grid, seed: int) -> dict[str, float]:
    """The largest total variation between the posteriors from two grids, over mock streams of 1 to 5 Gyr."""
    truths = np.linspace(1000.0, min(5000.0, stream.config.grid.max_age_myr), 9)
    rates = np.full(len(truths), stream.config.model.stars_per_myr_per_arm)
    counts = inject(parts_of(stream), contents_of(grid).selector, truths, rates, seed + 4).counts
    if not len(counts):
        raise StreamdaskError("No mock star reaches the window. Check it, and model.stars_per_myr_per_arm.")
    bins, pair = contents_of(grid).bins, (contents_of(grid).densities, contents_of(other).densities)
    ages = {
        "paper": [[fit_as_the_paper(densities, row).age for row in counts] for densities in pair],
        "joint": [[fit.age for fit in posteriors(densities, bins, counts, stream.config.prior)] for densities in pair],
    }
    return {name: max(a.distance_to(b) for a, b in zip(*both, strict=True)) for name, both in ages.items()}


def reference_numbers(stream: Stream, realisations: int, seed: int) -> dict[str, float]:
    """Compute from mocks the figures that the paper gives for its best stream. The keys are those of [published]."""
    parts, published = parts_of(stream), stream.config.published
    age = published.get("age_myr", min(_REFERENCE_AGE_MYR, stream.config.grid.max_age_myr))
    rate = published.get("stars_per_myr_per_arm", stream.config.model.stars_per_myr_per_arm)
    mocks = stream.simulate(age, realisations, seed=seed, rate=rate, observe=True).compute()
    stars = {name: mocks[name].values.ravel() for name in map(str, mocks.data_vars)}
    frequency = 1e3 * np.abs(stars["frequency_offset"])

    selector, seen = parts.selector("full", None), stars["detected"]
    measured = {name: values[seen].astype(float) for name, values in stars.items() if name not in ("angle", "distance")}
    selected = selector.select_list(measured).stars
    main = selected["main_component"]

    # The nearest stretch of the stream, by the mean distance in narrow bins of true angle along the track.
    edges = np.arange(parts.track.angles[0], parts.track.angles[-1], 0.01)
    number, total = (np.histogram(stars["angle"], edges, weights=weights)[0] for weights in (None, stars["distance"]))
    distance = np.where(number > 0, total / np.maximum(number, 1), np.inf)
    nearest = distance < 1.01 * distance.min()
    return {
        "radial_period_myr": parts_of(stream).orbiting.spherical.radial_period
        if stream.config.model.engine == "orbits"
        else stream.orbit.radial_period,
        "frequency_mean_mrad_myr": float(frequency.mean()),
        "frequency_spread_mrad_myr": float(frequency.std()),
        "closest_approach_rad": float(edges[:-1][nearest].mean() + 0.005),
        "closest_approach_kpc": float(distance.min()),
        "stars_detected": float(seen.sum() / realisations),
        "stars_selected": float(main.sum() / realisations),
        "mean_g": float(selected["phot_g_mean_mag"][main].mean()) if main.any() else 0.0,
        "mass_lost_msun": 2 * age * rate * parts.gaia.masses.mean,
        "accretion_radius_kpc": float(parts.engine.past_radius(np.array(age))),
    }


def _median_best_age(grid: Grid, injections: Injections) -> float:
    return float(
        np.median([fit_as_the_paper(contents_of(grid).densities, counts).age.mode for counts in injections.counts])
    )
