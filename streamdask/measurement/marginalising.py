"""Draws Galaxies from their fitted posterior, and fits the counts along the stream in all of them together."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask._utils.progress import note, progress_bar
from streamdask.config.schema import Config
from streamdask.dynamics.galaxy_family import PARAMETERS, SHARED
from streamdask.errors import StreamdaskError
from streamdask.inference.allowance import Allowance
from streamdask.inference.budget import error_budget
from streamdask.inference.marginal import Counted, DrawFits, MarginalFit, fit_draw
from streamdask.io.paths import Location
from streamdask.io.store import new_record, place_store
from streamdask.measurement.binning import bin_stars
from streamdask.measurement.galaxy_fitting import GalaxyFit, fit_galaxy, pool_for
from streamdask.measurement.galaxy_summary import sample
from streamdask.measurement.selected_stars import Selection
from streamdask.measurement.stream_parts import Parts, selection_parts
from streamdask.parallel.cluster import map_in_order
from streamdask.parallel.draw_store import compute_draws, stored_draws
from streamdask.simulation.galaxy_draws import STARS_PER_DRAW, Counting, DrawMaker, draw_ages, standard_normals
from streamdask.stripping.accuracy import FREQUENCY_ERROR

# Stars at a fifth of the mean speed are too rare to matter, so older ones have all left the bins.
_DRAW_POOL, _DRAW_OVERSHOOT = 150_000, 5.0
_DRAWS_PER_FIT, _PILOT_DRAWS = 32, 32
# With ten, the draws' noise in the mass loss is at most a third of its error.
ENOUGH_EFFECTIVE_DRAWS = 10.0
# The error of ln(mean ΔΩ̄1), where the stream file gives none.
# Only three N-body runs measure a prediction's, so it is doubled.
_FREQUENCY_ERRORS = {"calibrated": 0.05, "predicted": round(2 * FREQUENCY_ERROR, 2)}


@dataclass(frozen=True)
class Marginal:
    """All that went into the marginal result. `draws` holds the arrays of the draws' store."""

    galaxy: GalaxyFit
    maker: DrawMaker
    draws: Columns
    counted: Counted
    fit: MarginalFit
    budget: dict[str, dict[str, float]]
    rejected: float  # the share of the stars that were left out for their positions and motions

    @cached_property
    def galaxies(self) -> Columns:
        """A sample of the Galaxy's posterior, in physical units."""
        return sample(self.galaxy.family, self.galaxy.mean, self.galaxy.covariance)

    @property
    def failed(self) -> Array:
        return np.flatnonzero(np.isnan(self.draws["expected_stars"][:, 0]))


def marginalise(
    parts: Parts, selection: Selection, counting: Counting, counts: Sequence[int], seed: int, folder: Location | None
) -> Marginal:
    """Take the first of the `counts` of draws that is enough, or else the last.

    The ridge depends on the age. So if a few draws bound the age, the Galaxy is fitted again knowing that.
    """
    galaxy = fit_galaxy(parts, selection, counting)
    if counts[0] >= 2 * _PILOT_DRAWS and _completeness(parts.config, selection) is not None:
        pilot = _over_draws(parts, selection, counting, galaxy, _PILOT_DRAWS, 0, None).fit
        if not pilot.is_lower_limit:
            galaxy = fit_galaxy(parts, selection, counting, pilot.age.quantile(np.array([0.025, 0.5, 0.975])))
    marginal = _over_draws(parts, selection, counting, galaxy, counts[0], seed, folder)
    for count in counts[1:]:
        if marginal.fit.effective_draws < ENOUGH_EFFECTIVE_DRAWS:
            note(f"Few of the draws fit the counts of {parts.config.name}'s stars, so {count:,} are taken.")
            marginal = _over_draws(parts, selection, counting, galaxy, count, seed, folder)
    return marginal


def _over_draws(
    parts: Parts,
    selection: Selection,
    counting: Counting,
    galaxy: GalaxyFit,
    count: int,
    seed: int,
    folder: Location | None,
) -> Marginal:
    config = parts.config
    completeness = _completeness(config, selection)
    bins, counted, shares, rejected = bin_stars(config, selection, galaxy, counting, completeness is None)

    pool = pool_for(parts, np.transpose([bins.lower, bins.upper]), _DRAW_OVERSHOOT, _DRAW_POOL, seed)
    ages = draw_ages(config.grid.max_age_myr)
    maker = DrawMaker(galaxy.family, config.model, pool, parts.gaia, counting, bins, ages, seed, galaxy.sky_ridge)

    def parameters(rows: int) -> Array:
        normals = standard_normals(rows, seed)
        stripping = normals[:, len(PARAMETERS) :] * stripping_errors(config)
        return np.hstack([galaxy.offsets(normals[:, : len(PARAMETERS)]), stripping])

    if folder is None:
        draws = compute_draws(maker, parameters, count)
    else:
        record = _record(parts, maker, galaxy)
        draws = stored_draws(place_store(folder, "draws", record), record, maker, parameters, count)

    expected = draws["surface_density"] * draws["expected_stars"][..., None] * bins.widths
    if np.isnan(expected).all():
        raise StreamdaskError(f"The cluster's orbit could be followed in none of {count} draws. Check its motion.")
    allowance = Allowance.of(completeness, shares)
    allowances = allowance, _without_the_list(allowance)
    fits = _fit_draws(np.nan_to_num(expected), counted, allowances)
    fit, perfect = (MarginalFit(ages, *pair, config.prior) for pair in zip(fits, allowances, strict=True))
    normals = np.split(standard_normals(count, seed), [SHARED, len(PARAMETERS)], axis=1)
    budget = error_budget(fit, perfect, dict(zip(("galaxy", "cluster", "stripping_model"), normals, strict=True)))
    return Marginal(galaxy, maker, draws, counted, fit, budget, rejected)


def stripping_errors(config: Config) -> Array:
    """Return the 1σ calibration errors, in the order of `STRIPPING_PARAMETERS`."""
    prior = config.galaxy_prior
    usual = _FREQUENCY_ERRORS[config.model.origin]
    frequency = usual if prior.stripping_frequency is None else prior.stripping_frequency
    return np.array([frequency, prior.stripping_spread, prior.stripping_contrast])


def _completeness(config: Config, selection: Selection) -> float | tuple[float, float] | None:
    """Stars that our own selection took from a catalogue are as complete as the mocks, which go through it too."""
    stated = config.search.completeness
    return stated if stated is not None or selection.is_ready_list else 1.0


def _without_the_list(allowance: Allowance) -> Allowance:
    """What would be assumed if the list's completeness and purity were known to have their middle values."""
    share = np.array([allowance.share_prior @ allowance.shares])
    return replace(Allowance.of(1.0, share), completeness=np.median(allowance.completeness, keepdims=True))


def _fit_draws(expected: Array, counted: Counted, allowances: tuple[Allowance, ...]) -> list[DrawFits]:
    batches = [expected[first : first + _DRAWS_PER_FIT] for first in range(0, len(expected), _DRAWS_PER_FIT)]
    fitted = []
    with progress_bar("Fitting the draws", len(expected)) as advance:
        for batch in map_in_order("fit-draws", _fit_batch, (counted, allowances), batches):
            fitted.append(batch)
            advance(len(batch))
    return [DrawFits(*fields) for fields in np.concatenate(fitted).transpose(1, 2, 0, 3)]


def _fit_batch(shared: tuple[Counted, tuple[Allowance, ...]], batch: Array) -> Array:
    counted, allowances = shared
    return np.array([[fit_draw(expected, counted, each) for each in allowances] for expected in batch])


def _record(parts: Parts, maker: DrawMaker, galaxy: GalaxyFit) -> dict[str, Any]:
    """The draws depend on the stars too, through the Galaxy that was fitted to them."""
    selector, observed = maker.counting.selector, galaxy.observations
    stream = parts.settings_of(*selection_parts(selector.kind))
    values = parts.recorded_config()
    stream |= {name: values.get(name, {}) for name in ("galaxy_prior", "grid")}
    measured = (observed.places, observed.values, observed.covariances, observed.probabilities, maker.bins.lower)
    settings = {
        "selection": selector.kind,
        "max_g": selector.max_g,
        "seed": maker.seed,
        "stars_per_draw": STARS_PER_DRAW,
        "main_component_only": maker.counting.main_component_only,
        "search_area": _checksum(_covered(maker)),
        "stars": _checksum(*measured, maker.bins.upper),
        "galaxy": _checksum(galaxy.mean, galaxy.sky_ridge),
        "stream": stream,
    }
    return new_record("draws", settings, values)


def _covered(maker: DrawMaker) -> Array:
    """Know a search's area by the sky that it covers, whichever file it came from."""
    ra, dec = np.mgrid[0:360:0.3, -90:90:0.3].reshape(2, -1)
    return np.zeros(0) if maker.counting.area is None else maker.counting.area.covers(ra, dec)


def _checksum(*arrays: Array) -> str:
    rounded = (np.nan_to_num(np.asarray(each, np.float32), nan=-1.0).round(4) + np.float32(0) for each in arrays)
    return hashlib.sha256(b"".join(each.tobytes() for each in rounded)).hexdigest()[:12]
