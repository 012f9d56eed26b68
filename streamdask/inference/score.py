"""Scores stars by how much likelier their motion, parallax and light are in the stream than in the field.

Mock and real stars get the same score, and the field is fitted in each class of it. So a rough score costs precision,
but adds no bias. Radial velocities are left out: the mocks cannot know which stars a catalogue has one for, so real
members would score higher than mock ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from streamdask._utils.arrays import Array
from streamdask.inference.observations import Observations

# A candidate lies within this χ² of the locus, in parallax, proper motion and colour. Gaussian errors leave 0.3% out.
MOST_CHI_SQUARED = 16.0
_CLASS_QUANTILES = (0.04, 0.12, 0.25, 0.4, 0.55, 0.7, 0.85)
CLASSES = len(_CLASS_QUANTILES) + 1
_MOST_ROWS, _NEWTON_STEPS, _PENALTY = 20_000, 12, 0.05


@dataclass(frozen=True)
class Locus:
    """Where the stream's stars may lie: a `centre` and a 1σ `spread` by (node, observable), and likewise in colour."""

    nodes: Array
    centre: Array
    spread: Array
    colour_shift: float
    colour_scatter: float

    def at(self, places: Array) -> tuple[Array, Array]:
        """Return the centre and the spread at some places along the stream."""
        centre, spread = (along(places, self.nodes, each) for each in (self.centre, self.spread))
        return centre, spread

    def standardised(self, stars: Observations) -> tuple[Array, Array]:
        """Return the stars' independent residuals in σ, and those σ. The columns are the observables, then the colour.

        The position's are not meant to be used, since the cells across the stream hold it.
        """
        centre, spread = self.at(stars.places)
        misses = np.column_stack([stars.values - centre, stars.colours - self.colour_shift])
        sigmas = np.column_stack([np.hypot(stars.errors, spread), np.hypot(stars.colour_errors, self.colour_scatter)])
        slope = stars.covariances[:, 2, 3] / sigmas[:, 2] ** 2
        misses[:, 3] -= slope * misses[:, 2]
        sigmas[:, 3] = np.sqrt(sigmas[:, 3] ** 2 - (slope * sigmas[:, 2]) ** 2)
        return misses / sigmas, sigmas

    def holds(self, stars: Observations) -> Array:
        """Whether each star is a candidate. One that lacks a parallax, a proper motion or a colour is not."""
        return np.sum(self.standardised(stars)[0][:, [1, 2, 3, 5]] ** 2, axis=1) < MOST_CHI_SQUARED

    def log_densities(self, stars: Observations) -> Array:
        """Return the logarithm of the locus's Gaussian in each column of `standardised`, or 0 if unmeasured."""
        residuals, sigmas = self.standardised(stars)
        return np.nan_to_num(-0.5 * residuals**2 - np.log(np.sqrt(2 * np.pi) * sigmas))


@dataclass(frozen=True)
class Sample:
    """Candidates, real or mock, with their photometry and their weights."""

    observations: Observations
    photometry: Array  # the columns are G, M_G and BP−RP
    weights: Array

    def take(self, rows: Array) -> Sample:
        return Sample(self.observations.take(rows), self.photometry[rows], self.weights[rows])


def classify(locus: Locus, rows: Sample, mocks: Sample) -> tuple[Array, Array]:
    """Return the class of each real row and of each mock star. The highest class is the most like the stream.

    The score is the logarithm of the ratio of their densities, from logistic regression between the two samples.
    """
    knots = [np.quantile(each, np.linspace(0, 1, 6)) for each in (rows.observations.places, *mocks.photometry.T[:2])]
    real, mock = (_features(locus, each, knots) for each in (rows, mocks))
    some_real, some_mock = (slice(None, None, 1 + len(each) // _MOST_ROWS) for each in (real, mock))
    design, own = np.vstack([real[some_real], mock[some_mock]]), mocks.weights[some_mock]
    count = len(design) - len(own)
    of_field = rows.weights[some_real]
    labels, weights = np.repeat([0, 1], [count, len(own)]), np.append(of_field, own * of_field.sum() / own.sum())
    slopes = np.zeros(design.shape[1])
    for _ in range(_NEWTON_STEPS):
        chances = expit(design @ slopes)
        curvature = design.T * (weights * chances * (1 - chances)) @ design + _PENALTY * np.eye(len(slopes))
        step = np.linalg.solve(curvature, design.T @ (weights * (labels - chances)) - _PENALTY * slopes)
        slopes += step
        if step @ curvature @ step < 1:
            break
    scores = [real @ slopes, mock @ slopes]
    # A row that was fitted scores lower for it, and a mock star does not. One step of Newton's takes its own part out.
    own, leverage = (
        chances[:count],
        of_field * np.sum(design[:count].T * np.linalg.solve(curvature, design[:count].T), 0),
    )
    scores[0][some_real] += leverage * own / np.maximum(1 - leverage * own * (1 - own), 0.05)
    edges = np.quantile(scores[1], _CLASS_QUANTILES, weights=mocks.weights, method="inverted_cdf")
    return np.digitize(scores[0], edges), np.digitize(scores[1], edges)


def along(places: Array, nodes: Array, curves: Array) -> Array:
    """Interpolate curves (node, column) to some places."""
    return np.transpose([np.interp(places, nodes, each) for each in curves.T])


def _features(locus: Locus, sample: Sample, knots: list[Array]) -> Array:
    """The stream's Gaussians need the squares, and the field's gradients need the rest.

    The errors' sizes are left out. They would tell real stars from mock ones, and not the field from the stream.
    """
    (residuals, sigmas), stars = locus.standardised(sample.observations), sample.observations
    place, observed, absolute = (
        along(values, own, np.eye(len(own)))
        for values, own in zip((stars.places, *sample.photometry.T[:2]), knots, strict=True)
    )
    residuals, sigmas = residuals[:, [1, 2, 3, 5]], sigmas[:, [1, 2, 3, 5]]
    faintness = (sample.photometry[:, :1].clip(15) - 19) / 2
    gradients = [place * (residuals * sigmas)[:, [column]] for column in (1, 2)]
    terms = [residuals**2, residuals**2 * faintness, residuals, residuals * faintness]
    return np.hstack([place, observed[:, 1:], absolute[:, 1:], *gradients, *terms])
