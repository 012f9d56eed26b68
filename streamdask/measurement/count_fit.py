"""The counts of stars along the stream, their likelihood, and their fit. Every kind of run has one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.schema import Config
from streamdask.inference.count_priors import ForegroundPrior
from streamdask.inference.likelihood import Counts, SelectedCounts
from streamdask.inference.posterior import Posterior
from streamdask.selection.control import Foreground
from streamdask.selection.footprint import AngleBins


@dataclass(frozen=True)
class CountFit:
    """`expected` are the model's stars for N_T = 1 by (draw, age, bin), and `radius` the cluster's by (draw, age).

    `rejected` is the share of the stars that were left out for their positions, motions and colours.
    """

    posterior: Posterior
    expected: Array
    radius: Array
    rejected: float = 0.0

    @property
    def counts(self) -> Counts:
        return self.posterior.likelihood.counts

    @property
    def foreground_share(self) -> float:
        """The foreground's share of all the stars, whether they were rejected or counted."""
        return 1 - (1 - self.rejected) * (1 - self.posterior.foreground_share)

    def model_counts(self, weights: Array) -> tuple[Array, Array]:
        """Return the stream's and the foreground's stars in each bin, averaged with `weights` by (draw, age)."""
        stars, share = self.counts.stars.sum(), self.posterior.foreground_share
        return stars * (1 - share) * self.model_shares(weights), stars * share * self.counts.foreground

    def model_shares(self, weights: Array) -> Array:
        """Return each bin's share of the stream's stars, averaged likewise."""
        expected = self.expected[weights > 0]
        return weights[weights > 0] / expected.sum(axis=1) @ expected

    def stream_shares(self, angles: Array) -> Array:
        """Return the stream's share of the counted stars, in the bin nearest to each of some Δθ̄1."""
        stream, foreground = self.model_counts(self.posterior.weights)
        nearest = np.searchsorted(self.counts.upper, angles).clip(0, len(stream) - 1)
        return (stream / np.maximum(stream + foreground, 1e-300))[nearest]


def selected_counts(
    config: Config,
    bins: AngleBins,
    stars: Array,
    sky: Array,
    searched: Array,
    control: Foreground | None,
    of_list: ForegroundPrior,
    variation: float,
    clumping: float,
) -> SelectedCounts:
    """Describe the `stars` in each bin. `sky` is each bin's area, and `searched` the share of it that counts.

    The foreground is that of the `control` strips if there are any, and otherwise even on the sky.
    """
    if control is None:
        prior, shape, control_stars = of_list, sky * searched, np.inf
    else:
        held = bins.hold(control.angles)
        places, weights = bins.index(control.angles[held]), control.weights[held]
        shape, control_stars = _smoothed(bins, places, weights) * searched, len(places) + 5.5
        counted = (weights * searched[places])[searched[places] > 0]
        prior = ForegroundPrior.of_control(counted, stars.sum(), config.prior)
    shape = shape + 1e-6 * shape.sum() * bins.widths
    counts = Counts(bins.lower, bins.upper, stars, shape / shape.sum(), control_stars)
    return SelectedCounts(counts, prior, variation, clumping)


def _smoothed(bins: AngleBins, places: Array, weights: Array) -> Array:
    """Smooth the control stars along the stream, by the width that leave-one-out likelihood prefers.

    A flat part, worth five stars, keeps any bin from being ruled out.
    """
    centres, widths = bins.centres, bins.widths
    binned = np.bincount(places, weights, len(centres))
    flat, best, shape = 5 * (weights.mean() if len(weights) else 0.5) / widths.sum(), -np.inf, widths
    for smoothing in widths.sum() * np.geomspace(0.3, 0.005, 12):
        kernels = np.exp(-0.5 * ((centres[:, None] - centres) / smoothing) ** 2)
        kernels /= (kernels @ widths)[:, None]
        density = kernels @ binned + flat
        score = weights @ np.log((density[places] - weights * kernels[places, places]) / (density @ widths))
        if score > best:
            best, shape = score, density * widths
    return shape
