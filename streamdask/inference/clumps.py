"""Finds compact clumps among a stream's likeliest candidates, such as a cluster or a dwarf that no catalogue masks."""

from __future__ import annotations

import numpy as np
from scipy.special import pdtrc

from streamdask._utils.arrays import Array

_RADII_DEG, _RING_DEG, _FIELD_DEG = (0.05, 0.15), (0.3, 0.75), 1.5
_CHANCE, _FEWEST_STARS, MOST_CLUMPS = 1e-7, 5, 20
_PAIR_DEG = 0.05
_MASKS_DEG = np.arange(0.3, 1.21, 0.15)


def find_clumps(directions: Array, width_deg: float) -> list[tuple[Array, float]]:
    """Return each clump's unit vector, and the radius in degrees within which it shows.

    A stream is no clump: the stars about a place are taken to lie on a stream of the least width `width_deg`
    that runs through it, which predicts more there.
    """
    from scipy.spatial import KDTree

    clumps: list[tuple[Array, float]] = []
    while len(directions) and len(clumps) < MOST_CLUMPS:
        tree, radii = KDTree(directions), np.array(_RADII_DEG)[:, None]
        within = np.array(
            [tree.query_ball_point(directions, np.radians(each), return_length=True) for each in _RADII_DEG]
        )
        crowded = directions[within[-1] >= _FEWEST_STARS]
        inner, outer = (tree.query_ball_point(crowded, np.radians(each), return_length=True) for each in _RING_DEG)
        # A circle narrower than the stream holds only a part of its cross-section.
        expected = (outer - inner + 2) * radii / np.diff(_RING_DEG) * np.minimum(radii / (1.6 * width_deg), 1)
        expected = np.maximum(expected, (outer - inner + 2) * radii**2 / np.diff(np.square(_RING_DEG)))
        chances = pdtrc(np.maximum(within[:, within[-1] >= _FEWEST_STARS] - 2, 0), 1.5 * expected).min(axis=0)
        if not len(crowded) or chances.min() > _CHANCE:
            break
        centre = directions[tree.query_ball_point(crowded[np.argmin(chances)], np.radians(_RADII_DEG[-1]))].mean(axis=0)
        centre /= np.linalg.norm(centre)
        apart = np.degrees(np.linalg.norm(directions - centre, axis=1))
        rings = np.histogram(apart, np.append(_MASKS_DEG, _FIELD_DEG))[0]
        field = rings[-1] / (_FIELD_DEG**2 - _MASKS_DEG[-1] ** 2) * np.diff(_MASKS_DEG**2)
        radius = float(_MASKS_DEG[np.argmin(np.append(rings[:-1] > field + 2 * np.sqrt(field + 1), False))])
        # The outskirts are too faint to see, but a Plummer sphere's leave half a star beyond this radius.
        inside = apart[apart < radius]
        radius = float(np.clip(np.median(inside) * np.sqrt(2 * len(inside)), radius, _FIELD_DEG))
        clumps.append((centre, radius))
        directions = directions[apart > radius]
    return clumps


def is_companion(directions: Array, ranks: Array) -> Array:
    """Whether each star lies very near one of a higher rank. Without those, a poor clump is a single star."""
    from scipy.spatial import KDTree

    first, second = KDTree(directions).query_pairs(np.radians(_PAIR_DEG), output_type="ndarray").T
    return np.isin(np.arange(len(ranks)), np.where(ranks[first] < ranks[second], first, second))
