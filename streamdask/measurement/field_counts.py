"""Fits the Galaxy among the field's stars, and counts the candidates in cells about the fitted ridge."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax
from threadpoolctl import threadpool_limits

from streamdask._utils.arrays import Array, Columns, take
from streamdask.inference.count_priors import CompletenessPrior
from streamdask.inference.field_likelihood import Cells, FieldCounts, usual_amplitudes
from streamdask.inference.galaxy_fit import GalaxyPosterior
from streamdask.inference.likelihood import Counts
from streamdask.inference.membership import Mixture
from streamdask.inference.score import CLASSES, Locus, along
from streamdask.measurement.count_fit import CountFit
from streamdask.measurement.field_model import SEARCH_MAX_G, MockMembers
from streamdask.measurement.field_search import FieldSearch, cells_across, cells_beside, exposures, fit_field
from streamdask.measurement.fitted_galaxy import UNKNOWN_HISTORY, GalaxyFit, RidgeModel, StreamHistory
from streamdask.measurement.member_counts import CountedStars, with_probabilities
from streamdask.selection.star_cuts import StarCuts
from streamdask.simulation.galaxy_ridge import RIDGE_STARS

# The edges of the cells across the stream, in the model's widths.
EDGES = 0.4 * np.sinh(0.29 * np.arange(-16, 17))
MIDDLES, SHOWN_CLASSES = (EDGES[1:] + EDGES[:-1]) / 2, slice(3, None)
_PROBES_ACROSS = 2
_WIDTH_FACTORS = np.exp(np.arange(-3, 7) / 4.5)
_WIDEST_CORE = 1.4  # when humps are sought; a wider one may be a hump itself
_NEAR_WIDTHS, _OPEN_WIDTHS, _MOST_FITTED = 20.0, (-1.0, 0.0, 1.0), 2500
_STREAM_STARS = np.geomspace(0.5, 3e4, 90)
_FIELD_VELOCITY_KM_S = 120.0  # the halo's dispersion, since too few rows have a radial velocity to learn from


@dataclass(frozen=True)
class CountedField(CountedStars):
    """`cell_of` is each candidate's flat index in the `cells`, or −1. `width_factor` multiplies the model's.

    `gain` is the greatest ln L of the cells over that of no stream. `wider_excess` is the humps' stars over the
    stream's, in the median bin.
    """

    search: FieldSearch
    cells: Cells
    cell_of: Array
    width_factor: float
    gain: float
    wider_excess: float

    @property
    def is_too_wide(self) -> bool:
        """Whether what the search found cannot be told from a wider structure."""
        limits = self.search.model.parts.config.field
        is_blended = self.wider_excess > limits.notable_excess and self.width_factor > limits.blended_width
        return is_blended or self.wider_excess > limits.most_excess or self.gain < limits.least_gain

    @property
    def is_detected(self) -> bool:
        return self.search.is_detected

    def members(self, fit: CountFit) -> Array:
        """The posterior's mean number of the stream's stars in each bin."""
        posterior = fit.posterior
        return fit.model_shares(posterior.weights) * (posterior.node_weights.sum(axis=0) @ self.likelihood.stream_stars)

    def expected(self, fit: CountFit) -> tuple[Array, Array]:
        """Return the stream's and the field's stars in each cell. With no detection, no star is a member."""
        return self.cells.expected(self.members(fit) * self.is_detected)[:2]

    def shown_counts(self, fit: CountFit) -> tuple[Array, Array]:
        """The stream's and the field's stars in each bin, among the likelier candidates on the stream."""
        stream, field = (_shown(each, self.width_factor) for each in self.expected(fit))
        return stream, field

    def probabilities(self, fit: CountFit) -> pd.DataFrame:
        stream, field = (each.ravel()[self.cell_of] for each in self.expected(fit))
        chances = np.where(self.cell_of >= 0, stream / np.maximum(stream + field, 1e-300), 0)
        return with_probabilities(self.search.stars, chances)

    def cannot_judge(self, stars: Columns) -> Array:
        """The isochrone does not describe the horizontal branch, so its stars are no candidates, real or mock."""
        return np.isnan(self.search.model.band.describe(stars).colours) & self.is_detected


def count_field(search: FieldSearch, past: StreamHistory = UNKNOWN_HISTORY) -> CountedField:
    """Without a detection the Galaxy keeps its prior, and the best ridge of the search gives the upper limit."""
    model, config = search.model, search.model.parts.config
    with threadpool_limits(1, "blas"):
        galaxy = _fit_galaxy(search, past)
        fit, nodes = galaxy.posterior, model.band.locus.nodes
        mocks = model.mocks(galaxy.mean, past)
        centre, colour = fit.ridge.centre + fit.correction, fit.mixture.colour
        spread = mocks.width * max(fit.mixture.widths[0, 1], 1)
        locus = Locus(nodes, centre, spread, float(colour.centre[0]), float(colour.scale[0]))
        classes, shares = model.classified(locus, search.sample, mocks, search.bins)

    stars, bins = search.sample.observations, search.bins
    offsets = (stars.values[:, 0] - np.interp(stars.places, nodes, centre[:, 0])) / np.interp(
        stars.places, nodes, mocks.width[:, 0]
    )
    shape, across = (*shares.shape, len(EDGES) - 1), np.digitize(offsets, EDGES) - 1
    inside = (across >= 0) & (across < shape[2])
    cell_of = np.where(inside, (bins.index(stars.places) * CLASSES + classes) * shape[2] + across, -1)
    counts = np.bincount(cell_of[inside], minlength=np.prod(shape)).reshape(shape)

    steps = (EDGES[:-1, None] + np.outer(np.diff(EDGES), (np.arange(_PROBES_ACROSS) + 0.5) / _PROBES_ACROSS)).ravel()
    counted, allowed, aside = exposures(model, search.cuts, bins, centre[:, 0], mocks.width[:, 0], steps)
    is_beside, wider = np.abs(MIDDLES) > config.field.beside_widths, max(fit.mixture.widths[0, 0], 1)
    reach = config.field.beside_widths * np.sqrt(wider) * mocks.width[:, 0]
    field = _field_beside(search, classes, centre[:, 0], reach, aside)
    counted, allowed, field = (
        each.reshape(*each.shape[:-1], -1, _PROBES_ACROSS).mean(axis=-1)
        for each in (counted, allowed, field * counted[:, None])
    )
    counts *= (counted > 0)[:, None]
    field = field * np.diff(EDGES) / np.maximum(field @ np.diff(EDGES), 1e-300)[..., None]
    beside = counts @ is_beside / np.maximum(field @ is_beside, 0.05)
    usual = usual_amplitudes(beside, beside.sum(axis=1))

    def cells_for(factor: float) -> Cells:
        """The draws count the stars within the selection's own limits, so the shares are of those."""
        profile = _profiles(mocks, nodes, factor)[(bins.centres >= 0).astype(int)]
        lost = np.sum(profile * (1 - allowed), axis=1, keepdims=True)
        profile = search.quality_share * profile * counted / np.maximum(1 - lost, 1e-3)
        return Cells(counts, shares[..., None] * profile[:, None], field, usual)

    humped = cells_for(min(wider, _WIDEST_CORE)).with_humps(MIDDLES, search.possible_members)
    trials = [replace(humped, stream=cells_for(each).stream) for each in _WIDTH_FACTORS]
    factor, error, best, gain = _fit_width(search, trials)
    cells, members = (
        replace(humped, stream=cells_for(factor).stream),
        search.found.members * best / search.found.members.sum(),
    )
    fewest, most = (best / 3, 4 * best) if search.is_detected else (0.01 * best, 12 * best)
    stream, field, humps = cells.expected(members)
    stars_shown, stream_shown, field_shown = (_shown(each, factor) for each in (counts, stream, field))
    shown = Counts(bins.lower, bins.upper, stars_shown, (field_shown + 1e-9) / (field_shown + 1e-9).sum())
    likelihood = FieldCounts(
        shown,
        cells,
        stream_shown.sum() / members.sum(),
        fewest,
        most,
        config.prior.clumping,
        float(np.hypot(error, config.field.count_error)),
        _ridge_power(search),
    )
    prior = config.prior
    if not search.is_detected:
        # A limit needs a prior that does not favour small rates, and an age at which the stream reaches the window.
        youngest, oldest = prior.age_myr or (0, config.grid.max_age_myr)
        youngest = max(youngest, min(config.field.youngest_for_limit_myr, oldest / 2))
        prior = prior.model_copy(update={"rate": "uniform", "age_myr": (youngest, oldest)})
    cuts = StarCuts(search.cuts.selector, None, False)
    completeness = CompletenessPrior.of(config.search.completeness or 1.0, prior)
    return CountedField(
        galaxy,
        cuts,
        bins,
        likelihood,
        completeness,
        prior,
        0.0,
        search,
        cells,
        cell_of,
        factor,
        gain,
        float(np.median(humps.sum(axis=(1, 2)) / members)),
    )


def _shown(by_cell: Array, width_factor: float) -> Array:
    return by_cell[:, SHOWN_CLASSES].sum(axis=1) @ (np.abs(MIDDLES) < 2 * width_factor)


def _fit_galaxy(search: FieldSearch, past: StreamHistory) -> GalaxyFit:
    """Fit the candidates near the search's ridge, each against the field's density where it lies."""
    model, stars, locus = search.model, search.sample.observations, search.model.band.locus
    ridges = model.ridges
    is_as_searched = search.cuts.selector.max_g == SEARCH_MAX_G and not model.parts.config.galaxy_prior.measured
    if past is not UNKNOWN_HISTORY or not is_as_searched:
        ridges = RidgeModel.of(model.parts, model.band.residuals, None, locus.nodes, past, RIDGE_STARS)
    centre, width = (along(stars.places, locus.nodes, each)[:, 0] for each in (search.centre, ridges.fixed_ridge.width))
    odds = search.odds_beside * search.possible_members[search.bins.index(stars.places)] + 1e-300
    # Where a mask hides a part of the stream's cross-section, the stars beside it would pull the ridge aside.
    across = search.cuts.probes(stars.places, centre + np.outer(_OPEN_WIDTHS, width))
    is_open = search.cuts.searched(across).reshape(len(_OPEN_WIDTHS), -1).all(axis=0)
    near = np.flatnonzero(search.scores_well & is_open & (np.abs(stars.values[:, 0] - centre) < _NEAR_WIDTHS * width))
    near = np.sort(near[np.argsort(-(odds / width)[near], kind="stable")[:_MOST_FITTED]])
    # The odds already hold the parallax. They hold the motion and the colour for a broad locus, whose place the fitted
    # stream takes. They lack the radial velocity.
    log_field = locus.log_densities(stars)[:, [2, 3, 5]].sum(axis=1) - np.log(odds)
    log_field -= stars.known[:, 4] * np.log(np.sqrt(2 * np.pi) * _FIELD_VELOCITY_KM_S)
    values = stars.values * [1, np.nan, 1, 1, 1]
    fitted = replace(stars, values=values, probabilities=np.full(len(odds), np.nan), log_field=log_field).take(near)
    limits = replace(ridges.limits, envelope_share=0.0)
    if search.is_detected:
        posterior = replace(ridges, limits=limits).fitted_to(fitted, search.centre)
    else:
        ridge, mixture = ridges.at(origin := np.zeros(ridges.size)), Mixture.usual(limits, len(locus.nodes))
        error = model.parts.config.membership.model_error
        posterior = GalaxyPosterior(
            origin, np.eye(len(origin)), ridge, search.centre - ridge.centre, mixture, error, 0, 0, 0, origin
        )
    return GalaxyFit(take(search.stars, near), fitted, fitted, ridges.about(posterior.anchor), posterior)


def _field_beside(search: FieldSearch, classes: Array, ridge: Array, reach: Array, wanted: Array) -> Array:
    """Fit the field's shape without the sky within `reach` of the `ridge`, both by node.

    Return it by (bin, class, offset), at the offsets `wanted` from the band's middle in each bin.
    """
    model = search.model
    is_beside = cells_beside(model, search.bins, ridge - model.band.locus.centre[:, 0], reach)
    index, across = search.bins.index(search.stars["angle"]), model.band.across(search.stars)
    shapes = fit_field(model, index, classes, across, search.areas * is_beside)
    return np.take_along_axis(shapes, cells_across(model, wanted)[:, None], axis=2)


def _ridge_power(search: FieldSearch) -> float:
    """Laplace's method gives each measured mode the factor 1 / √(information), which grows as Σp² with the stars.

    An upper limit goes without it, and so errs on the high side.
    """
    chances = search.found.probability
    information = np.sum(chances**2) * search.model.mode_sizes**2
    growth = 2 * (chances**2 @ (1 - chances)) / (np.sum(chances**2) + 1e-9)
    return float(search.is_detected * growth * np.sum(information / (1 + information)) / 2)


def _profiles(mocks: MockMembers, nodes: Array, factor: float) -> Array:
    """Return the shares of the trailing and the leading arm's stars in each cell across, if it is wider by a factor."""
    stars, weights = mocks.sample.observations, mocks.sample.weights
    offsets = factor * stars.values[:, 0] / np.interp(stars.places, nodes, mocks.width[:, 0])
    arms = [weights * (arm + 1e-6) for arm in (stars.places < 0, stars.places >= 0)]
    # Each star is spread a little, to quieten the sample.
    return np.array(
        [
            np.mean(
                [np.histogram(offsets + shift * factor, EDGES, weights=each)[0] for shift in (-0.15, 0, 0.15)], axis=0
            )
            / each.sum()
            for each in arms
        ]
    )


def _fit_width(search: FieldSearch, trials: list[Cells]) -> tuple[float, float, float, float]:
    """Return the best width over the model's, its part in the error of ln(the stars), their number, and the gain."""
    prior = search.model.parts.config.prior
    members = np.outer(search.found.members / search.found.members.sum(), _STREAM_STARS)
    logs = np.array([each.clumped(members, np.array([prior.clumping])).sum(axis=0)[:, 0] for each in trials])
    spread = search.model.parts.config.field.width_error
    by_width = softmax(logsumexp(logs, axis=1) * search.is_detected - 0.5 * (np.log(_WIDTH_FACTORS) / spread) ** 2)
    numbers = softmax(logs + np.log(_STREAM_STARS), axis=1) @ np.log(_STREAM_STARS)
    error = np.sqrt(by_width @ (numbers - by_width @ numbers) ** 2)
    return float(np.exp(by_width @ np.log(_WIDTH_FACTORS))), error, np.exp(by_width @ numbers), float(logs.max())
