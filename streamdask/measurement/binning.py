"""Counts a stream's stars in bins along the part of the window that was searched."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.schema import Config
from streamdask.errors import StreamdaskError
from streamdask.inference.allowance import foreground_shares, measured_shares
from streamdask.inference.joint import ForegroundModel
from streamdask.inference.marginal import Counted
from streamdask.measurement.galaxy_fitting import GalaxyFit
from streamdask.measurement.selected_stars import Selection, fitted_stars
from streamdask.selection.footprint import AngleBins, at_directions
from streamdask.simulation.galaxy_draws import Counting

_STARS_PER_BIN, _FEWEST_BINS, _MOST_BINS = 8, 8, 24
_PROBES_PER_PIECE, _PROBE_OFFSETS_DEG = 500, np.linspace(-2, 2, 9)


class Binned(NamedTuple):
    bins: AngleBins
    counted: Counted
    foreground_shares: Array  # equally likely values, for the foreground that is left in the counts
    rejected: float  # the share of the stars that were left out for their positions and motions


def bin_stars(
    config: Config, selection: Selection, galaxy: GalaxyFit, counting: Counting, may_end_early: bool
) -> Binned:
    """If the list may end early, empty sky before an arm's first star or past its last says nothing."""
    stars, control = galaxy.stars, selection.foreground
    inside = counting.passes(stars)
    if not inside.any():
        raise StreamdaskError("No star of the main component lies within the area of [search]. Check that area.")
    probes, areas = _searched_sky(config, galaxy, counting)
    members = stars["angle"][inside & (galaxy.membership >= min(0.5, galaxy.membership[inside].max()))]
    spanned = members if may_end_early else np.append(members, probes)
    bins = _bins(config, spanned, galaxy.membership[inside].sum())
    inside &= bins.hold(stars["angle"])
    index, size = bins.index(stars["angle"][inside]), len(bins.widths)
    if control is not None:
        model = ForegroundModel.from_control(bins.centres, bins.widths, control.angles, control.weights)
        counted = Counted(bins.centres, np.bincount(index, minlength=size).astype(float), model.shape)
        return Binned(bins, counted, measured_shares(model, len(fitted_stars(selection)["ra"])), 0.0)

    membership, held = np.maximum(galaxy.membership[inside], 1e-6), bins.hold(probes)
    sky = np.bincount(bins.index(probes[held]), areas[held], size) + 0.01 * bins.widths * (areas.sum() or 1.0)
    counted = Counted(bins.centres, np.bincount(index, membership, size), sky / sky.sum())
    rejected = float(1 - membership.mean())
    listed = galaxy.observations.probabilities[inside]
    return Binned(bins, counted, foreground_shares(config.search, config.prior, listed, rejected), rejected)


def _searched_sky(config: Config, galaxy: GalaxyFit, counting: Counting) -> tuple[Array, Array]:
    """Return the Δθ̄1 of points that fill the searched sky about the stream, and the area that each stands for."""
    footprint, track = counting.selector.footprint, counting.selector.footprint.track
    points, areas = [], []
    for lower, upper in config.window.angle_rad:
        angles = np.linspace(lower, upper, _PROBES_PER_PIECE)
        line = np.transpose([np.interp(angles, track.angles, each) for each in track.directions.T])
        shifts = np.interp(angles, galaxy.sky_ridge[0], galaxy.sky_ridge[1]) + _PROBE_OFFSETS_DEG[:, None]
        points.append(track.aside(line, angles, shifts).reshape(-1, 3))
        areas.append(np.tile(np.linalg.norm(np.gradient(line, axis=0), axis=1), len(shifts)))
    probes = footprint.locate(at_directions(np.concatenate(points)))
    searched = counting.passes(probes)
    return probes["angle"][searched], np.concatenate(areas)[searched]


def _bins(config: Config, spanned: Array, stars: float) -> AngleBins:
    """Bin each piece of the window from the first to the last of some angles."""
    pieces = []
    for lower, upper in config.window.angle_rad:
        if len(inside := spanned[(spanned >= lower) & (spanned < upper)]):
            # The first and last lie half a usual gap inside the ends.
            margin = max(np.ptp(inside), 0.05 * (upper - lower)) / len(inside) / 2
            pieces.append((max(lower, inside.min() - margin), min(upper, inside.max() + margin)))
    count = max(len(pieces), int(np.clip(stars // _STARS_PER_BIN, _FEWEST_BINS, _MOST_BINS)))
    return AngleBins.over(config.window.model_copy(update={"angle_rad": tuple(pieces)}), count)
