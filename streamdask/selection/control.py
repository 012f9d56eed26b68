"""The foreground, from control strips beside the stream, and the sky that a selection can reach.

The pre-selection favours the track itself, so a strip cannot be selected where it lies. Its stars are moved onto the
stream along φ2, keeping their motion and their dereddened light, and go through the stream's own cuts there.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array, Columns, concatenate, take
from streamdask._utils.memo import memoised
from streamdask.config.cuts import Control, Neighbours
from streamdask.dynamics.frames import direction, longitude_latitude, rotate
from streamdask.errors import Notice
from streamdask.selection.bundle import turn_to_frame
from streamdask.selection.footprint import at_directions
from streamdask.selection.quality import directions_of
from streamdask.selection.selector import Selector, has_neighbours
from streamdask.selection.sky_coverage import SkyCoverage
from streamdask.selection.sky_reach import PROBE_SPACING_DEG, reachable_points

# The share of the stream's area that must have a control strip beside it, and of its track that must have rows.
_LEAST_CONTROLLED, _LEAST_COVERED = 0.8, 0.9


@dataclass(frozen=True)
class Foreground:
    """The stars of the control strips, at the places on the stream to which they were moved.

    Each star's weight is one over the number of strips that cover its place. The magnitudes are observed G.
    """

    angles: Array
    weights: Array
    magnitudes: Array | None = None

    def brighter_than(self, max_g: float | None) -> Foreground:
        assert self.magnitudes is not None
        kept = self.magnitudes < (max_g or np.inf)
        return Foreground(self.angles[kept], self.weights[kept], self.magnitudes[kept])

    @property
    def expected(self) -> float:
        """The number of foreground stars expected among those that are fitted."""
        return float(self.weights.sum())

    @property
    def error(self) -> float:
        """Its Poisson error. Strips with no star in them leave an error of one star in two strips."""
        return float(np.sqrt(np.sum(self.weights**2))) or 0.5


@dataclass(frozen=True)
class ControlStrips:
    """Strips of sky beside the stream, parallel to it."""

    selector: Selector
    neighbours: Neighbours
    control: Control

    @property
    def shifts(self) -> tuple[float, ...]:
        return self.control.shifts_deg

    def candidates(self, stars: Columns, passing: Array) -> list[Columns]:
        """Move each strip's stars onto the stream, and return those that pass the cuts on single stars there."""
        cell = np.clip(stars["dec"] + 90, 0, 179).astype(int) * 360 + np.clip(stars["ra"], 0, 359).astype(int)
        found = []
        for shift, cells in zip(self.shifts, self._cells, strict=True):
            moved = self.moved(take(stars, passing & cells[cell]), shift)
            kept = self.selector.candidates(moved, self.selector.bright_enough(moved)).stars
            found.append(take(kept, self.selector.footprint.is_fitted(kept)))
        return found

    def foreground(
        self, strips: list[Columns], stream_candidates: Columns, occupied: Array
    ) -> tuple[Foreground | None, list[Notice]]:
        """Count the strips' candidates, allowing for the sky that the catalogue lacks. None if it lacks too much."""
        footprint, places = self.selector.footprint, self._reachable[1]
        track = footprint.locate(at_directions(footprint.track.directions))
        centre_line = track["direction"][footprint.is_fitted(track)]
        coverage, notices = SkyCoverage.of(occupied, centre_line if len(centre_line) else places), []
        if len(centre_line) and (covered := coverage.covers(centre_line).mean()) < _LEAST_COVERED:
            text = (
                f"The catalogue has rows along only {covered:.0%} of the window. The model assumes all of it, so the "
                "age and N_T may be wrong. Give the missing rows, or shorten window.angle_rad."
            )
            notices.append(Notice("window_not_covered", text))

        def strips_beside(directions: Array) -> Array:
            sources = [self._shifted(directions, shift) for shift in self.shifts]
            return np.sum([footprint.in_query(at_directions(each)) & coverage.covers(each) for each in sources], axis=0)

        places = places[coverage.covers(places)]
        controlled = float(np.mean(strips_beside(places) > 0)) if len(places) else 0.0
        if controlled < _LEAST_CONTROLLED:
            text = (
                f"The foreground was not measured: the catalogue covers a control strip beside only {controlled:.0%} "
                "of the stream. The fit uses its prior instead. Give a wider catalogue, or change control.shifts_deg."
            )
            return None, [*notices, Notice("no_control_strips", text)]
        # A field star on the stream has the stream's stars for neighbours, so a control star gets them too.
        moved = concatenate(strips)
        counted = has_neighbours(self.neighbours, moved, stream_candidates) & coverage.covers(directions_of(moved))
        moved = take(moved, counted)
        weights = 1 / (controlled * np.maximum(strips_beside(directions_of(moved)), 1))
        return Foreground(moved["angle"], weights, moved["phot_g_mean_mag"]), notices

    def can_reach(self, ra: Array, dec: Array, radius_deg: float) -> Array:
        """Whether circles on the sky touch a place where a star could be selected, a neighbour, or a control star."""
        return np.logical_or.reduce(self.reached_by_each(ra, dec, radius_deg))

    def reached_by_each(self, ra: Array, dec: Array, radius_deg: float) -> list[Array]:
        """Which circles the stream reaches, with its stars' neighbours, and then which each control strip does."""
        from scipy.spatial import KDTree

        everywhere, fitted = self._reachable
        margin = radius_deg + 2 * PROBE_SPACING_DEG
        zones = [(everywhere, margin + self.neighbours.radius_deg)]
        zones += [(self._shifted(fitted, shift), margin) for shift in self.shifts]
        chords = [2 * np.sin(min(np.radians(reach), np.pi) / 2) + 1e-9 for _, reach in zones]
        return [
            np.isfinite(KDTree(points).query(direction(ra, dec), distance_upper_bound=chord)[0])
            for (points, _), chord in zip(zones, chords, strict=True)
        ]

    def _shifted(self, directions: Array, shift: float) -> Array:
        frame = self.selector.footprint.sky_frame
        phi1, phi2 = longitude_latitude(rotate(frame, directions))
        return rotate(frame.T, direction(phi1, phi2 + shift))

    def moved(self, stars: Columns, shift: float) -> Columns:
        """Move the stars of one strip onto the stream."""
        selector = self.selector
        moved = selector.reddened(
            selector.reddened(stars, -1) | at_directions(self._shifted(directions_of(stars), -shift))
        )
        turns = [turn_to_frame(selector.footprint.sky_frame, each["ra"], each["dec"])[2:] for each in (stars, moved)]
        (cos, sin), (new_cos, new_sin) = turns
        motion = (stars["pmra"] + 1j * stars["pmdec"]) * (cos - 1j * sin) * (new_cos + 1j * new_sin)
        return moved | {"pmra": motion.real.copy(), "pmdec": motion.imag.copy()}

    @cached_property
    def _reachable(self) -> tuple[Array, Array]:
        return _reachable_points(replace(self.selector, max_g=None))

    @cached_property
    def _cells(self) -> list[Array]:
        """For each strip, the 1° cells of (δ, α) that it touches. Stars in other cells need not be moved."""
        return [_cells_near(self._shifted(self._reachable[1], shift)) for shift in self.shifts]

    def prepared(self) -> ControlStrips:
        """Find the strips' cells now, so that each worker need not find them again."""
        _ = self._cells
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_reachable"}


_reachable_points = memoised(reachable_points)


@memoised
def _cells_near(points: Array) -> Array:
    from scipy.spatial import KDTree

    dec, ra = np.mgrid[-89.5:90, 0.5:360].reshape(2, -1)
    chord = np.radians(np.sqrt(0.5) + 2 * PROBE_SPACING_DEG)
    return np.isfinite(KDTree(points).query(direction(ra, dec), distance_upper_bound=chord)[0])
