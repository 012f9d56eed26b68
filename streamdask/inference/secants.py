"""The ridge as a linear function of the Galaxy's parameters, from secants across their posterior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.inference.observations import SIZE, Ridge

RidgeAt = Callable[[Array], Ridge]

# Secants reach this many deviations of the posterior, which is first widened by this share of the prior.
# The ridge's noise adds false information, as 1 / reach². At 1.5 that is a third of the posterior's precision.
_REACH, _LEAST_WIDTH = 3.0, 0.25


class Line(NamedTuple):
    """The mean ridge about a place, its slopes there, and the shapes by which it departs from them."""

    place: Array
    ridge: Ridge
    slopes: Array
    departures: Array


def linearise(ridge_at: RidgeAt, place: Array, ridge: Ridge, root: Array, reach: float = _REACH) -> Line:
    """Take secants of the ridge across the posterior.

    On a resonant or chaotic orbit the ridge is rough, and short secants would mistake that for information.
    """
    variances, directions = np.linalg.eigh(root @ root.T)
    axes = reach * directions * np.sqrt(variances + _LEAST_WIDTH**2)
    ends = [[(ridge_at(place + side * axis).centre - ridge.centre).ravel() for axis in axes.T] for side in (1, -1)]
    ahead, behind = np.reshape(ends, (2, len(place), ridge.centre.size))
    middle = (ahead + behind).sum(axis=0) / (2 * len(place) + 1)
    mean = replace(ridge, centre=ridge.centre + middle.reshape(-1, SIZE))
    return Line(place, mean, np.linalg.solve(axes.T, (ahead - behind) / 2).T, ((ahead + behind) / 2 - middle).T)


def averaged(lines: list[Line], place: Array) -> tuple[Ridge, Array, Array]:
    """Average the rounds that lie near the best fit, which quietens them. Their disagreement is a departure too."""
    centres = np.array([each.ridge.centre.ravel() + each.slopes @ (place - each.place) for each in lines])
    ridge = replace(lines[-1].ridge, centre=centres.mean(axis=0).reshape(-1, SIZE))
    scatter = (centres - centres.mean(axis=0)).T / np.sqrt(len(lines))
    return ridge, np.mean([each.slopes for each in lines], axis=0), np.hstack([lines[-1].departures, scatter])
