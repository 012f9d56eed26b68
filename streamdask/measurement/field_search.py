"""Searches Gaia's rows for the stream, in any Galaxy of the prior, and says how significant the best find is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from streamdask._utils.arrays import Array, Columns, take
from streamdask._utils.progress import progress_bar
from streamdask.dynamics.frames import direction, separation_deg
from streamdask.errors import Notice, StreamdaskError
from streamdask.inference.clumps import MOST_CLUMPS, find_clumps, is_companion
from streamdask.inference.detection import Found, RidgeSearch, significance
from streamdask.inference.field_likelihood import field_shapes, shrunk_amplitudes
from streamdask.inference.score import CLASSES, Sample, along
from streamdask.io.search_files import build_search_area
from streamdask.measurement import row_checks
from streamdask.measurement.field_model import FieldModel
from streamdask.measurement.member_counts import bins_over
from streamdask.parallel.cluster import map_in_order
from streamdask.selection.field_band import FieldRows
from streamdask.selection.footprint import AngleBins, at_directions
from streamdask.selection.sky_coverage import Circle, FieldArea
from streamdask.selection.star_cuts import StarCuts
from streamdask.simulation.seeding import Purpose, generator
from streamdask.survey.known_clusters import known_clusters

_BINS, _CELLS_ACROSS, _PROBES_ALONG = 24, 96, 16
# The field is taken to change no faster than this across the stream, or it would take the stream in.
_BUMP_WIDTHS, _NARROWEST_BUMP_DEG = 6.0, 1.5
# The classes of score that hold the rest are left out of the search. With them, a wide stream seems more significant.
_INFORMATION_KEPT = 0.93
_CLUMP_CLASSES = 2  # Clumps are sought in the classes from this one up.
_LEAST_COVERED, _MOST_CANDIDATES_OF_A_FIELD, _FEWEST_CANDIDATES = 0.9, 0.5, 30
_LEAST_FIELD_WIDTHS = 12.0  # The field must be this many of the stream's 1σ widths across.
_LEAST_SHARE_BESIDE = 0.1  # A bin that the stream all but fills has its field fitted under the stream too.
_DENSE_PER_DEG2 = 400  # Among so many rows, a cell without one is a hole in the catalogue.
_TOO_CLUMPY = Notice("many_clumps", "The rows have so many clumps that some may be left unmasked. Look at the map.")


@dataclass(frozen=True)
class FieldSearch:
    """The candidates that are counted, in the `bins` and the area of the `cuts`, and what the search found among them.

    `areas` are the counted shares of each (bin, cell across the band). `odds` are each candidate's density in the
    stream, in motion, parallax, colour and magnitude, over that of the field per degree across, for one star of the
    stream in its bin. They are means over a class of score, and can be trusted only where `scores_well`.
    `odds_beside` take the field from beside the ridge, so they favour the ridge even in an empty field.
    """

    model: FieldModel
    cuts: StarCuts
    bins: AngleBins
    stars: Columns
    sample: Sample
    areas: Array
    odds: Array
    odds_beside: Array
    scores_well: Array
    quality_share: float
    masks: list[Circle]
    notices: list[Notice]
    found: Found
    decoys: Array

    @cached_property
    def sigma(self) -> float:
        return significance(self.found.statistic, self.decoys)

    @property
    def is_detected(self) -> bool:
        return self.sigma >= self.model.parts.config.field.detection_sigma

    @property
    def centre(self) -> Array:
        """The best ridge, by (node, observable)."""
        return self.model.band.locus.centre + self.model.modes @ self.found.amplitudes

    @property
    def possible_members(self) -> Array:
        """The stars found in each bin, or an old stream's if more. A search that missed a far end finds none there."""
        return np.maximum(self.found.members, self.found.members.sum() * self.model.templates(self.bins)[-1])


def search_field(model: FieldModel, rows: FieldRows, seed: int) -> FieldSearch:
    """Mask the clusters and clumps, score the candidates, and search among them and in the decoys."""
    config, band, selector = model.parts.config, model.band, model.band.residuals.selector
    if rows.in_band and not rows.covered.any():
        raise StreamdaskError(
            "No row has all of a G, a colour, a parallax and a proper motion. Fill those in from Gaia's own table."
        )
    stated = build_search_area(config.search, config.cluster, model.parts.storage_options)
    area = FieldArea.of(rows.covered, stated, _known_masks(model), rows.in_band > _DENSE_PER_DEG2 * band.area_deg2)
    stars = take(rows.stars, rows.stars["is_good"])
    angles, notices = _covered_angles(model, rows, replace(area, masks=()))
    bins = bins_over(config, angles, _BINS)
    stars = take(stars, area.covers(stars["ra"], stars["dec"]) & bins.hold(stars["angle"]))
    if len(stars["ra"]) < _FEWEST_CANDIDATES:
        raise StreamdaskError(
            f"Only {len(stars['ra'])} rows are like the stream's stars in motion, parallax and colour, which is too "
            "few to fit a field. Give all of Gaia's rows about the stream, and check their columns' units."
        )
    with threadpool_limits(1, "blas"):  # One thread gives the same rounding on any number of cores.
        # A rich clump would spoil the score, and a poor one shows only among the higher classes.
        area, kept = _without_clumps(model, area, stars, np.ones(len(stars["ra"]), bool))
        sample = band.sample(stars := take(stars, kept))
        classes, shares = model.classified(band.locus, sample, model.mocks_in_any_galaxy, bins)
        area, kept = _without_clumps(model, area, stars, classes >= _CLUMP_CLASSES)
        stars, sample, classes, cuts = (
            take(stars, kept),
            sample.take(kept),
            classes[kept],
            StarCuts(selector, area, False),
        )

        index, across = bins.index(stars["angle"]), band.across(stars)
        middles = (np.linspace(-1, 1, 2 * _CELLS_ACROSS + 1) * band.half_width_deg)[1::2]
        counted = exposures(model, cuts, bins, band.locus.centre[:, 0], np.ones(len(band.locus.nodes)), middles)[0]
        density, amplitudes = _field_density(model, index, classes, across, counted, np.ones(counted.shape, bool))
        odds = shares[index, classes] / density

        covered = counted.mean(axis=1)
        information = (covered * model.templates(bins)[-2]) ** 2 @ (shares**2 / amplitudes)
        lowest = int(np.sum(np.cumsum(information) <= (1 - _INFORMATION_KEPT) * information.sum()))
        exposure = counted * shares[:, lowest:].sum(axis=1, keepdims=True)
        kept, best = classes >= lowest, classes >= max(lowest, CLASSES // 2)
        kept[best] = ~is_companion(stars["direction"][best], odds[best])
        search = _ridge_search(model, bins, sample.take(kept), odds[kept], exposure, middles)
        found = search.run(generator(seed, 0, 0, Purpose.SEARCH))
        # A field that is fitted under a rich stream takes it in, and would push the Galaxy's fit to the stream's edge.
        reach = config.field.beside_widths * model.ridges.fixed_ridge.width[:, 0]
        is_beside = cells_beside(model, bins, model.modes[:, 0] @ found.amplitudes, reach)
        is_beside[np.sum(counted * is_beside, axis=1) < _LEAST_SHARE_BESIDE * counted.sum(axis=1)] = True
        odds_beside = shares[index, classes] / _field_density(model, index, classes, across, counted, is_beside)[0]
    decoys = []
    with progress_bar("Searching decoys", config.field.decoys) as advance:
        for each in map_in_order("search-decoys", _search_decoy, (search, found, seed), range(config.field.decoys)):
            decoys.append(each)
            advance(1)
    counted_rows = take(rows.stars, area.covers(rows.stars["ra"], rows.stars["dec"]))
    quality = row_checks.quality_share(counted_rows, config.field.quality_share, config.query.max_ruwe)
    if sum(not each.is_known for each in area.masks) >= MOST_CLUMPS:
        notices.append(_TOO_CLUMPY)
    notices += row_checks.lacking_values(rows)
    notices += row_checks.earlier_cuts(rows, sample, model.mock_candidates(bins), bins)
    if config.search.completeness is None:
        area_deg2 = band.area_deg2 * area.covers(band.points["ra"], band.points["dec"]).mean()
        notices += row_checks.sparseness(rows, area_deg2, selector.max_g)
    masks, scores_well = list(area.masks), classes >= max(lowest, 1)
    return FieldSearch(
        model,
        cuts,
        bins,
        stars,
        sample,
        counted,
        odds,
        odds_beside,
        scores_well,
        quality,
        masks,
        notices,
        found,
        np.array(decoys),
    )


def fit_field(model: FieldModel, index: Array, classes: Array, across: Array, areas: Array) -> Array:
    """Return the field's relative density by (bin, class, cell across the band), from the stars where `areas` are.

    A stream that crosses lies in the higher classes, so those share one shape, and the lower ones another.
    """
    cells, groups = cells_across(model, across), (np.arange(CLASSES) >= _CLUMP_CLASSES).astype(int)
    counts = np.bincount((2 * index + groups[classes]) * _CELLS_ACROSS + cells, areas[index, cells] > 0, 2 * areas.size)
    scale = max(_BUMP_WIDTHS * np.median(model.ridges.fixed_ridge.width[:, 0]), _NARROWEST_BUMP_DEG)
    middles = np.linspace(-1, 1, 2 * _CELLS_ACROSS + 1)[1::2]
    shapes = field_shapes(
        counts.reshape(-1, _CELLS_ACROSS), areas.repeat(2, axis=0), middles, scale / model.band.half_width_deg
    )
    return shapes.reshape(len(areas), 2, -1)[:, groups]


def _field_density(
    model: FieldModel, index: Array, classes: Array, across: Array, areas: Array, is_fitted: Array
) -> tuple[Array, Array]:
    """Return the field's stars per degree across at each star, and their number by (bin, class) in the fitted cells."""
    cells, areas = cells_across(model, across), areas * is_fitted
    shapes = fit_field(model, index, classes, across, areas)
    totals = np.sum(shapes * areas[:, None], axis=2) * 2 * model.band.half_width_deg / _CELLS_ACROSS + 1e-9
    counts = np.bincount(index * CLASSES + classes, is_fitted[index, cells], len(areas) * CLASSES)
    amplitudes = shrunk_amplitudes(counts.reshape(len(areas), -1))
    return (amplitudes / totals)[index, classes] * shapes[index, classes, cells], amplitudes


def cells_beside(model: FieldModel, bins: AngleBins, middle: Array, reach: Array) -> Array:
    """Whether each (bin, cell) is out of `reach` of the offsets `middle` from the band's. Both are given by node."""
    middle, reach = (np.interp(bins.centres, model.band.locus.nodes, each)[:, None] for each in (middle, reach))
    cells = np.arange(_CELLS_ACROSS)
    return (cells < cells_across(model, middle - reach)) | (cells > cells_across(model, middle + reach))


def cells_across(model: FieldModel, across: Array) -> Array:
    """Return the cells in which some offsets from the band's middle lie."""
    return ((across / model.band.half_width_deg + 1) * _CELLS_ACROSS / 2).astype(int).clip(0, _CELLS_ACROSS - 1)


def exposures(
    model: FieldModel, cuts: StarCuts, bins: AngleBins, middle: Array, scale: Array, steps: Array
) -> tuple[Array, Array, Array]:
    """Probe the sky at offsets of `middle` + `scale` × `steps`, where the first two are given at the nodes.

    Return by (bin, step) the share of the sky that is counted, the share within the selection's own limits, and the
    offset from the band's middle.
    """
    band, fractions = model.band, (np.arange(_PROBES_ALONG) + 0.5) / _PROBES_ALONG
    angles = (bins.lower[:, None] + np.outer(bins.widths, fractions)).ravel()
    middle, scale = (np.interp(angles, band.locus.nodes, each) for each in (middle, scale))
    probes = cuts.probes(angles, middle + scale * steps[:, None])
    # Inside a bend, a point far from the track belongs to another part of it.
    own = np.abs(probes["angle"] - np.tile(angles, len(steps))) < bins.widths.max()
    allowed = own & band.footprint.in_sky_limits(probes)
    found = np.array([allowed & cuts.searched(probes) & band.holds(probes), allowed, band.across(probes)], float)
    counted, within, across = found.reshape(3, len(steps), -1, _PROBES_ALONG).mean(axis=3).transpose(0, 2, 1)
    return counted, within, across


def _ridge_search(
    model: FieldModel, bins: AngleBins, sample: Sample, odds: Array, exposure: Array, middles: Array
) -> RidgeSearch:
    """The score took the motion to lie anywhere in the prior, so that density is divided out of the odds."""
    locus, stars, width = model.band.locus, sample.observations, model.ridges.fixed_ridge.width

    def fractional_nodes(places: Array) -> Array:
        return np.interp(places, locus.nodes, np.arange(len(locus.nodes))).clip(0, len(locus.nodes) - 1.001)

    own = along(stars.places, locus.nodes, width)
    covariances = stars.covariances[:, 2:4, 2:4] + own[:, 2:4, None] ** 2 * np.eye(2)
    norms = (2 * np.pi) ** 1.5 * np.sqrt(np.linalg.det(covariances))
    widths = np.interp(bins.centres, locus.nodes, width[:, 0])
    blur = np.diff(
        ndtr(
            (np.add.outer(np.array([-0.5, 0.5]) * (middles[1] - middles[0]), middles[:, None] - middles))[:, None]
            / widths[:, None, None]
        ),
        axis=0,
    )[0]
    return RidgeSearch(
        modes=model.modes[:, [0, 2, 3]],
        sizes=model.mode_sizes,
        templates=model.templates(bins),
        bin_places=fractional_nodes(bins.centres),
        exposure=np.einsum("bij,bj->bi", blur, exposure),
        half_width=model.band.half_width_deg,
        bins=bins.index(stars.places),
        places=fractional_nodes(stars.places),
        values=(stars.values - locus.at(stars.places)[0])[:, [0, 2, 3]],
        widths=own[:, 0],
        precisions=np.linalg.inv(covariances)[:, [0, 0, 1], [0, 1, 1]],
        odds=odds / norms / np.exp(locus.log_densities(stars)[:, 2:4].sum(axis=1)),
    )


def _search_decoy(shared: tuple[RidgeSearch, Found, int], number: int) -> float:
    search, found, seed = shared
    rng = generator(seed, number, 1, Purpose.SEARCH)
    return search.decoy(found, rng).run(rng).statistic


def _covered_angles(model: FieldModel, rows: FieldRows, area: FieldArea) -> tuple[Array, list[Notice]]:
    """Return places along the stream that have rows on it and field beside it. Refuse rows that have none."""
    band, config = model.band, model.parts.config
    angles = np.concatenate([np.linspace(*piece, 200)[1:-1] for piece in config.window.angle_rad])
    steps = np.linspace(-0.99, 0.99, 41) * band.half_width_deg
    middle = np.interp(angles, band.locus.nodes, band.locus.centre[:, 0])
    probes = StarCuts(band.residuals.selector, None, False).probes(angles, middle + steps[:, None])
    allowed = band.footprint.in_sky_limits(probes) & (
        area.stated is None or area.stated.covers(probes["ra"], probes["dec"])
    )
    allowed, covered = (
        each.reshape(len(steps), -1) for each in (allowed, allowed & area.covers(probes["ra"], probes["dec"]))
    )
    needed = _LEAST_FIELD_WIDTHS * np.interp(angles, band.locus.nodes, model.ridges.fixed_ridge.width[:, 0])
    needed = np.minimum(needed, band.half_width_deg)
    wanted, usable = (
        each[len(steps) // 2] & (each.sum(axis=0) * (steps[1] - steps[0]) >= needed) for each in (allowed, covered)
    )
    share = usable.sum() / max(wanted.sum(), 1)
    if share < 0.5 and len(rows.stars["ra"]) > _MOST_CANDIDATES_OF_A_FIELD * rows.in_band:
        raise StreamdaskError(
            f"These rows are a member list, not a field: {len(rows.stars['ra']) / rows.in_band:.0%} of those near the "
            "track have the stream's motion and colour. Give them as --members."
        )
    if usable.sum() < 10:
        raise StreamdaskError(
            f"The rows leave no field beside the stream. Give those within {band.half_width_deg:.0f}° of its track, "
            "with their colours, parallaxes and motions, or give a member list as --members."
        )
    text = (
        f"The rows cover the stream and the field beside it along {share:.0%} of the window. The fit of the field "
        "uses only that part, so it says less of the age."
    )
    return angles[usable], [Notice("field_partly_covered", text)] if share < _LEAST_COVERED else []


def _known_masks(model: FieldModel) -> tuple[Circle, ...]:
    """Mask the stream's own cluster, each known one that touches the band, and what the stream file names."""
    config, (names, sky) = model.parts.config, known_clusters()
    own = np.array([config.cluster.ra_deg, config.cluster.dec_deg, config.cluster.distance_kpc])
    others = separation_deg(direction(*sky[:2]), direction(*own[:2])) > 0.1
    ra, dec, distance = np.column_stack([own, sky[:3, others]])
    radii = np.degrees(1e-3 * config.field.mask_pc / distance)
    circles = zip([config.name, *compress(names, others)], ra.tolist(), dec.tolist(), radii.tolist(), strict=True)
    stated = [Circle(each.name, *each.centre_deg, each.radius_deg, True) for each in config.field.masks]
    return (
        *(Circle(*each, True) for each in compress(circles, model.band.can_reach(ra, dec, radii.max() + 1))),
        *stated,
    )


def _without_clumps(model: FieldModel, area: FieldArea, stars: Columns, among: Array) -> tuple[FieldArea, Array]:
    """Mask the clumps `among` some stars, and say which stars are left."""
    for centre, radius in find_clumps(stars["direction"][among], model.ridges.fixed_ridge.width[:, 0].min()):
        ra, dec = (float(at_directions(centre[None])[name][0]) for name in ("ra", "dec"))
        clump = Circle(f"a clump at α = {ra:.2f}°, δ = {dec:.2f}°", ra, dec, radius, False)
        area = replace(area, masks=(*area.masks, clump))
    return area, area.covers(stars["ra"], stars["dec"])
