"""Fits the Galaxy to selected stars, and counts the members in bins along the part of the window that was searched."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from streamdask._utils.arrays import Array, Columns, take
from streamdask.config.schema import Config, Prior
from streamdask.errors import StreamdaskError
from streamdask.inference.count_priors import CompletenessPrior, ForegroundPrior
from streamdask.inference.likelihood import Likelihood
from streamdask.io.search_files import build_search_area
from streamdask.measurement.count_fit import CountFit, selected_counts
from streamdask.measurement.fitted_galaxy import UNKNOWN_HISTORY, GalaxyFit, StreamHistory, fit_galaxy
from streamdask.measurement.selected_stars import Selection
from streamdask.measurement.stream_parts import Parts
from streamdask.selection.footprint import AngleBins
from streamdask.selection.star_cuts import StarCuts

_FEWEST_BINS, _MOST_BINS = 8, 24
_PROBES_PER_PIECE, _PROBE_OFFSETS_DEG = 500, np.linspace(-2, 2, 9)


@dataclass(frozen=True)
class CountedStars:
    """The data's side of a marginal fit. Mocks go through the same `cuts`, into the same `bins`.

    `rejected` is the share of the stars that were left out for their positions, motions and colours.
    """

    galaxy: GalaxyFit
    cuts: StarCuts
    bins: AngleBins
    likelihood: Likelihood
    completeness: CompletenessPrior
    prior: Prior
    rejected: float

    @property
    def is_detected(self) -> bool:
        return True

    @property
    def may_bound_age(self) -> bool:
        return self.is_detected and not self.completeness.chance_of_early_end

    def probabilities(self, fit: CountFit) -> pd.DataFrame:
        """Return the stars with their `probability`, which allows for foreground that looks just like the stream."""
        stars = self.galaxy.stars
        return with_probabilities(stars, self.galaxy.membership * fit.stream_shares(stars["angle"]))

    def cannot_judge(self, stars: Columns) -> Array:
        """Which of some located stars were left out although they may be members."""
        return np.zeros(len(stars["ra"]), bool)


def with_probabilities(stars: Columns, probabilities: Array) -> pd.DataFrame:
    columns = {name: values for name, values in stars.items() if name not in ("direction", "main_component", "is_good")}
    return pd.DataFrame(columns).rename(columns={"probability": "listed_probability"}).assign(probability=probabilities)


def cuts_for(parts: Parts, selection: Selection) -> StarCuts:
    """The envelope counts as stream, unless control strips have measured the foreground of the main component."""
    area = build_search_area(parts.config.search, parts.config.cluster, parts.storage_options)
    return StarCuts(selection.selector, area, selection.foreground is not None)


def fit_to_members(
    parts: Parts, selection: Selection, cuts: StarCuts, past: StreamHistory = UNKNOWN_HISTORY
) -> GalaxyFit:
    """Fit the Galaxy to the selected stars, the envelope's included, that lie where the search looked."""
    stars = take(selection.columns, cuts.with_envelope.passes(selection.columns))
    if not len(stars["ra"]):
        raise StreamdaskError("No selected star lies near the track and within the area of [search]. Check that area.")
    return fit_galaxy(parts, cuts.selector, stars, past)


def count_members(
    parts: Parts, selection: Selection, cuts: StarCuts, past: StreamHistory = UNKNOWN_HISTORY
) -> CountedStars:
    """Stars that our own selection took from a catalogue are as complete as the mocks, which go through it too."""
    config, galaxy, control = parts.config, fit_to_members(parts, selection, cuts, past), selection.foreground
    stated = config.search.completeness or (None if selection.is_ready_list else 1.0)
    completeness = CompletenessPrior.of(stated, config.prior)
    angles, inside = galaxy.stars["angle"], cuts.passes(galaxy.stars)
    if not inside.any():
        raise StreamdaskError("No star of the main component lies within the area of [search]. Check that area.")

    along = np.concatenate([np.linspace(*piece, _PROBES_PER_PIECE) for piece in config.window.angle_rad])
    probes = cuts.probes(along, np.interp(along, *galaxy.sky_ridge) + _PROBE_OFFSETS_DEG[:, None])
    everywhere, searched = StarCuts(cuts.selector, None, cuts.main_component_only).passes(probes), cuts.passes(probes)
    members = angles[inside & (galaxy.membership >= min(0.5, galaxy.membership[inside].max()))]
    # If the list may end early, empty sky before an arm's first star or past its last says nothing.
    spanned = members if completeness.chance_of_early_end else np.append(members, probes["angle"][searched])
    count = np.clip(galaxy.membership[inside].sum() // config.membership.stars_per_bin, _FEWEST_BINS, _MOST_BINS)
    bins = bins_over(config, spanned, int(count))

    def area_of(chosen: Array) -> Array:
        held = chosen & bins.hold(probes["angle"])
        return np.bincount(bins.index(probes["angle"][held]), probes["length"][held], len(bins.widths)) + 1e-9

    inside &= bins.hold(angles)
    membership = np.ones(inside.sum()) if control else np.maximum(galaxy.membership[inside], 1e-6)
    stars, rejected = np.bincount(bins.index(angles[inside]), membership, len(bins.widths)), 1 - membership.mean()
    of_list = ForegroundPrior.of_list(config.search.purity, config.prior, galaxy.observations.probabilities[inside])
    of_list = of_list.after_rejecting(rejected, len(membership))
    sky, shares = area_of(everywhere), np.maximum(area_of(searched) / area_of(everywhere), 0.01)
    likelihood = selected_counts(
        config, bins, stars, sky, shares, control, of_list, completeness.variation, config.prior.clumping
    )
    return CountedStars(galaxy, cuts, bins, likelihood, completeness, config.prior, float(rejected))


def bins_over(config: Config, spanned: Array, count: int) -> AngleBins:
    """Bin each piece of the window from the first to the last of some angles."""
    pieces = []
    for lower, upper in config.window.angle_rad:
        if len(inside := spanned[(spanned >= lower) & (spanned < upper)]):
            # The first and last lie half a usual gap inside the ends.
            margin = max(np.ptp(inside), 0.05 * (upper - lower)) / len(inside) / 2
            pieces.append((max(lower, inside.min() - margin), min(upper, inside.max() + margin)))
    return AngleBins.over(config.window.model_copy(update={"angle_rad": tuple(pieces)}), max(len(pieces), count))
