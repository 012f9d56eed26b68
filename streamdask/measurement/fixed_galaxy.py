"""The fit in the stream file's own Galaxy, whose one draw is the grid, and how well the stars follow that Galaxy."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamdask._utils.arrays import Array, Columns, take
from streamdask._utils.units import GRAVITY, KM_S_PER_KPC_MYR, MAS_YR_PER_RAD_MYR
from streamdask.dynamics.ridge import ridge_at_nodes
from streamdask.errors import StreamdaskError
from streamdask.inference.count_priors import CompletenessPrior, ForegroundPrior, equally_likely
from streamdask.inference.goodness_of_fit import CrossSection, compare_across, predictive_p_value
from streamdask.inference.misfit import Misfit, misfits
from streamdask.inference.observations import Ridge
from streamdask.inference.paper import Densities, PaperFit, fit_as_the_paper
from streamdask.inference.posterior import DrawFits, Posterior
from streamdask.measurement.count_fit import CountFit, selected_counts
from streamdask.measurement.grid_contents import GridContents
from streamdask.measurement.selected_stars import Selection, fitted_stars
from streamdask.selection.star_cuts import StarCuts
from streamdask.selection.track_residuals import TrackResiduals
from streamdask.simulation.seeding import Purpose, generator
from streamdask.simulation.tally import OFFSET_EDGES_DEG
from streamdask.survey.search_area import SearchArea

MISFITS = ("position", "parallax", "proper_motion_along", "proper_motion_across", "radial_velocity")
# The misfits, in widths, that mocks in the true Galaxy reach (benchmarks/study_misfit.py). A grid's ridge is the mean
# over all ages, and its motions are those of the cluster's orbit, which the stream does not quite follow.
_MISFIT_TOLERANCES = np.array([0.5, 2.5, 2.5, 2.5, 2.5])
# Gaia's systematic error in mas and in mas/yr, which no number of stars averages away.
_SYSTEMATIC_ERROR = 0.02
_OFFSETS_DEG = (OFFSET_EDGES_DEG[1:] + OFFSET_EDGES_DEG[:-1]) / 2
_PROBES_PER_BIN = 3


@dataclass(frozen=True)
class Agreement:
    """How well the model describes the stars across the stream and in motion."""

    across: CrossSection
    misfits: dict[str, Misfit | None]


@dataclass(frozen=True)
class FixedFit:
    """The joint posterior and the paper's estimate, with the goodness of fit along the stream."""

    grid: GridContents
    selection: Selection
    joint: CountFit
    paper: PaperFit
    p_value: float
    agreement: Agreement
    grid_noise: float | None  # the total variation expected between this posterior and another seed's


def fit_grid(grid: GridContents, selection: Selection, area: SearchArea | None, seed: int) -> FixedFit:
    """With nothing stated in [search], the stars are taken to be complete, as in the paper."""
    config, bins, cuts = grid.config, grid.bins, StarCuts(grid.selector, area, True)
    counted, all_stars = (take(each, cuts.searched(each)) for each in (fitted_stars(selection), selection.columns))
    if not len(counted["ra"]):
        raise StreamdaskError("No selected star lies within the area of [search]. Check that area.")
    stars, searched = bins.count(counted["angle"]), _searched_shares(grid, cuts)
    searched[stars > 0] = np.maximum(searched[stars > 0], 0.01)  # An area's edge may pass between the probes.
    densities, *halves = (replace(each, expected=each.expected * searched) for each in (grid.densities, *grid.halves))

    completeness = CompletenessPrior.of(config.search.completeness or 1.0, config.prior)
    of_list = ForegroundPrior.of_list(config.search.purity, config.prior)
    likelihood = selected_counts(
        config, bins, stars, bins.widths, searched, selection.foreground, of_list, completeness.variation, 0.0
    )
    expected = densities.expected[None]
    posterior = Posterior(densities.ages, DrawFits.of(expected, likelihood), likelihood, completeness, config.prior)
    stated = completeness.values.mean() / equally_likely(config.search.purity or 1.0).mean()
    paper = fit_as_the_paper(Densities(densities.ages, densities.widths, densities.expected * stated), stars)

    rng = generator(seed, 0, 0, Purpose.CHECKS)
    agreement = check_agreement(grid, all_stars, cuts, rng)
    by_half = [fit_as_the_paper(half, stars).age for half in halves]
    # Two halves of a grid differ √2 times as much as two whole grids would.
    noise = by_half[0].distance_to(by_half[1]) / 2**0.5 if halves else None
    joint = CountFit(posterior, expected, grid.tables.radius[None])
    return FixedFit(
        grid, selection, joint, paper, predictive_p_value(posterior, densities.shares, rng), agreement, noise
    )


def check_agreement(grid: GridContents, stars: Columns, cuts: StarCuts, rng: np.random.Generator) -> Agreement:
    """The envelope is included, since a wrong Galaxy pushes the stream into it."""
    angles, profile = stars["angle"], grid.tally.profile
    if cuts.area is not None:
        profile = profile * _over_profile(grid, cuts)[1]
    across = compare_across(angles, stars["track_offset"], grid.bins.index(angles), profile, OFFSET_EDGES_DEG, rng)
    residuals = TrackResiduals(grid.selector, along_motion=True)
    observed = residuals.of_stars(stars, grid.gaia, grid.config.membership.velocity_jitter_km_s)
    found = misfits(observed, _ridge_of(grid, profile, observed.nodes), np.ones(len(angles), bool), _MISFIT_TOLERANCES)
    return Agreement(across, dict(zip(MISFITS, found, strict=True)))


def _ridge_of(grid: GridContents, profile: Array, nodes: Array) -> Ridge:
    """A grid records only its stars' positions, so their motions are the track's, with the spread of their release."""
    bins, offsets = np.nonzero(profile > 1e-4 * profile.max(axis=1, keepdims=True))
    weights = profile[bins, offsets] / profile.sum(axis=1)[bins]
    centre, width = ridge_at_nodes(grid.bins.centres[bins], _OFFSETS_DEG[offsets, None], weights, nodes)
    track = grid.tables.selection.track
    distance, motion = (np.interp(nodes, track.angles, each) for each in (track.sky[2], np.hypot(*track.sky[3:5])))
    # Stars leave with about this speed, and spread over about this share of their distance.
    frequency = abs((track.angles[-1] - track.angles[0]) / (track.times[-1] - track.times[0]))
    kick = np.cbrt(GRAVITY * grid.config.cluster.mass_msun * frequency)
    depth, sideways = kick / frequency / distance, kick * MAS_YR_PER_RAD_MYR / distance
    astrometry = np.hypot([depth / distance, np.hypot(sideways, motion * depth), sideways], _SYSTEMATIC_ERROR)
    widths = np.column_stack([np.maximum(width, 0.005), *astrometry, np.full(len(nodes), kick * KM_S_PER_KPC_MYR)])
    return Ridge(np.pad(centre, ((0, 0), (0, 4))), widths)


def _searched_shares(grid: GridContents, cuts: StarCuts) -> Array:
    """Return the share of each bin's stars that lie in the searched area, from the model's profile across the bin."""
    if cuts.area is None:
        return np.ones(len(grid.bins.lower))
    (fitted, searched), profile = _over_profile(grid, cuts), grid.tally.profile + 1e-3
    return np.sum(profile * fitted * searched, axis=1) / np.maximum(np.sum(profile * fitted, axis=1), 1e-9)


def _over_profile(grid: GridContents, cuts: StarCuts) -> Array:
    """Return the shares of each cell (bin, offset) of the profile that are fitted, and that were searched."""
    steps = (np.arange(_PROBES_PER_BIN) + 0.5) / _PROBES_PER_BIN
    probes = cuts.probes((grid.bins.lower[:, None] + np.outer(grid.bins.widths, steps)).ravel(), _OFFSETS_DEG[:, None])
    passing = np.array([grid.selector.footprint.is_fitted(probes), cuts.searched(probes)])
    return passing.reshape(2, len(_OFFSETS_DEG), -1, _PROBES_PER_BIN).mean(axis=3).transpose(0, 2, 1)
