"""The sky on which a star could pass the full selection, whatever its motion and its errors."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from streamdask._utils.arrays import Array, Columns, concatenate, take
from streamdask._utils.kernels import kernel
from streamdask.config.cuts import Query
from streamdask.dynamics.frames import direction
from streamdask.selection.bundle import turn_to_frame
from streamdask.selection.footprint import at_directions
from streamdask.selection.quality import in_box, off_the_disc
from streamdask.selection.selector import Selector

PROBE_SPACING_DEG = 0.4
_PROBES = 400_000
_NEGLIGIBLE_CHI_SQUARED = 120.0


def reachable_points(selector: Selector) -> tuple[Array, Array]:
    """Unit vectors that fill the sky where a star could be selected: first with the envelope, and then as fitted."""
    footprint, bundle = selector.footprint, selector.volume.bundle
    probes = footprint.locate(concatenate([_probes_in(selector.query), at_directions(footprint.track.directions)]))
    probes = take(probes, footprint.in_window(probes) & footprint.in_sky_limits(probes))
    longitudes, latitudes, _, _ = turn_to_frame(bundle.rotation, probes["ra"], probes["dec"])
    peaks = 1 / (np.sqrt((2 * np.pi) ** 6 * np.linalg.det(bundle.covariances)) * len(bundle.means))
    steps = bundle.means[:, 1:3].copy(), np.linalg.inv(bundle.covariances[:, 1:3, 1:3]), peaks
    probes = take(probes, _could_pass(np.column_stack([latitudes, longitudes]), *steps, selector.threshold))
    return probes["direction"], probes["direction"][footprint.is_fitted(probes)]


@lru_cache(maxsize=1)
def _probes_in(query: Query) -> Columns:
    index = np.arange(_PROBES) + 0.5
    spiral = at_directions(direction(index * 180 * (3 - np.sqrt(5)), np.degrees(np.arcsin(2 * index / _PROBES - 1))))
    return take(spiral, in_box(query, spiral) & off_the_disc(query, spiral))


@kernel
def _could_pass(places: Array, means: Array, inverse: Array, peaks: Array, threshold: float) -> Array:
    """The highest score at a place is that of a star without errors, which moves just as each step does there."""
    passing = np.zeros(len(places), np.bool_)
    for place in range(len(places)):
        score = 0.0
        for step in range(len(peaks)):
            x, y = places[place, 0] - means[step, 0], places[place, 1] - means[step, 1]
            y -= 2 * np.pi * np.floor(y * (0.5 / np.pi) + 0.5)
            chi_squared = inverse[step, 0, 0] * x * x + 2 * inverse[step, 0, 1] * x * y + inverse[step, 1, 1] * y * y
            if chi_squared < _NEGLIGIBLE_CHI_SQUARED:
                score += peaks[step] * np.exp(-chi_squared / 2)
                if score >= threshold:
                    passing[place] = True
                    break
    return passing
