"""Which stars are counted, of the real ones and of the mocks alike, and how much of the sky that leaves."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.selection.footprint import at_directions
from streamdask.selection.selector import Selector
from streamdask.selection.track_residuals import BAND_DEG
from streamdask.survey.search_area import SearchArea


@dataclass(frozen=True)
class StarCuts:
    """The selection's cuts on position, within the `area` that a search covered if one is stated."""

    selector: Selector
    area: SearchArea | None
    main_component_only: bool

    @property
    def with_envelope(self) -> StarCuts:
        return replace(self, main_component_only=False)

    def passes(self, stars: Columns) -> Array:
        footprint = self.selector.footprint
        inside = footprint.is_fitted(stars) if self.main_component_only else footprint.in_sky_limits(stars)
        return inside & footprint.in_window(stars) & (np.abs(stars["track_offset"]) < BAND_DEG) & self.searched(stars)

    def searched(self, stars: Columns) -> Array:
        return np.ones(len(stars["ra"]), bool) if self.area is None else self.area.covers(stars["ra"], stars["dec"])

    def probes(self, angles: Array, offsets_deg: Array) -> Columns:
        """Return located points at `offsets_deg` (offset, angle) from the track, flattened in that order.

        Their `length` is that of the track on the sky, in radians for each radian of Δθ̄1.
        """
        footprint, track = self.selector.footprint, self.selector.footprint.track
        lengths = np.linalg.norm(np.gradient(track.directions, track.angles, axis=0), axis=1)
        points = track.aside(track.directions_at(angles), angles, offsets_deg)
        length = np.tile(np.interp(angles, track.angles, lengths), len(points))
        return footprint.locate(at_directions(points.reshape(-1, 3))) | {"length": length}
