"""The ridge as a linear function of the Galaxy's parameters, by regression over their posterior.

On a resonant or chaotic orbit the ridge is rough, and a derivative would mistake that for information. So the slopes
are fitted to many Galaxies, and what they leave over joins the model's error. This is iterated posterior linearisation
(García-Fernández et al. 2015, IEEE Trans. Signal Process. 63, 5561).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.inference.observations import SIZE, Ridge

RidgeAt = Callable[[Array], Ridge]

# The Galaxies spread this much wider than the posterior, and over at least and at most these shares of the prior.
_WIDER, _LEAST_WIDTH, _MOST_WIDTH = 1.5, 0.25, 1.15
_MOST_DEPARTURES = 24


class Probes(NamedTuple):
    """Some Galaxies' `places` (Galaxy, parameter), and the flattened `centres` of their ridges."""

    places: Array
    centres: Array

    @classmethod
    def along(cls, ridge_at: RidgeAt, place: Array, ridge: Ridge, steps: Array) -> Probes:
        """Take one place, whose `ridge` is known, and each of the rows `steps` to both sides of it."""
        others = np.vstack([place + steps, place - steps])
        centres = [each.centre.ravel() for each in (ridge, *map(ridge_at, others))]
        return cls(np.vstack([place, others]), np.array(centres))


def steps_across(root: Array, seed: int) -> Array:
    """Return steps that span a posterior. Each seed turns them, so that mixed curvatures show too."""
    variances, directions = np.linalg.eigh(root @ root.T)
    widths = np.minimum(np.sqrt(_WIDER**2 * variances + _LEAST_WIDTH**2), _MOST_WIDTH)
    turn = np.linalg.qr(np.random.default_rng(seed).standard_normal(root.shape))[0]
    return np.sqrt(len(root)) * turn @ (directions * widths) @ directions.T


def linearise(probes: Sequence[Probes], place: Array, ridge: Ridge) -> tuple[Ridge, Array, Array]:
    """Return the mean ridge at a place, its slopes, and the 1σ shapes by which a Galaxy's ridge departs from them."""
    places, centres = (np.vstack(each) for each in zip(*probes, strict=True))
    design = np.column_stack([np.ones(len(places)), places - place])
    fitted = np.linalg.lstsq(design, centres)[0]
    misses = (centres - design @ fitted) / np.sqrt(max(len(places) - design.shape[1], 1))
    mixtures = np.linalg.svd(misses / np.median(ridge.width, axis=0)[np.arange(misses.shape[1]) % SIZE], False)[0]
    return replace(ridge, centre=fitted[0].reshape(-1, SIZE)), fitted[1:].T, misses.T @ mixtures[:, :_MOST_DEPARTURES]
