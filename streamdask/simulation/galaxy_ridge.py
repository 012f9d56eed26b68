"""The model stream's ridge in any Galaxy of a family, from one small spray with fixed random numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.dynamics.frames import direction
from streamdask.dynamics.galaxy_family import GalaxyFamily
from streamdask.dynamics.ridge import ridge_at_nodes
from streamdask.inference.observations import Ridge
from streamdask.selection.track_residuals import BAND_DEG, TrackResiduals
from streamdask.stripping.spray import Spray
from streamdask.survey.gaia import Gaia

RIDGE_STARS = 1000
_SHARPNESS, _LEAST_WEIGHT = 24, 1e-3
_LEAST_WIDTHS = np.array([0.005, 1e-4, 1e-3, 1e-3, 0.1])
_DISTANCES_KPC = np.geomspace(0.3, 300, 200)


def visibility(gaia: Gaia, residuals: TrackResiduals, nodes: Array) -> Array:
    """Return the relative chance of seeing a star at each of some distances, on average along the track.

    Gaia sees more of a stream's near side, whose stars move faster on the sky.
    """
    directions = residuals.selector.footprint.track.directions_at(np.tile(nodes, len(_DISTANCES_KPC)))
    chances = gaia.chance_seen(np.repeat(_DISTANCES_KPC, len(nodes)), directions, residuals.selector.max_g)
    chances = chances.reshape(-1, len(nodes)).mean(axis=1)
    return np.maximum(chances / max(chances.max(), 1e-300), 1e-5)


@dataclass(frozen=True)
class RidgeMaker:
    family: GalaxyFamily
    spray: Spray
    residuals: TrackResiduals
    nodes: Array
    seen: Array  # from `visibility`
    reach_deg: float = 180.0  # how far from the cluster the real stars were sought

    def at(self, offsets: Array) -> Ridge:
        """Return the ridge in the Galaxy that `offsets` names."""
        angles, values, weights, _ = self._stars(offsets)
        centre, width = ridge_at_nodes(angles, values, weights, self.nodes)
        return Ridge(centre, np.maximum(width, _LEAST_WIDTHS))

    def at_ages(self, offsets: Array, oldest: Array) -> Array:
        """Return the ridge's centre by (age, node, observable), for streams of several ages up to the spray's own."""
        angles, values, weights, ages = self._stars(offsets)
        # The cut is soft, so that a node which so young a stream would not reach still has its youngest stars.
        kept = weights / (1 + (ages / oldest[:, None]) ** _SHARPNESS)
        return np.array([ridge_at_nodes(angles, values, each, self.nodes)[0] for each in kept])

    def away_deg(self, ra: Array, dec: Array) -> Array:
        """Return the angles from the cluster."""
        centre = direction(np.array([self.family.cluster.ra_deg]), np.array([self.family.cluster.dec_deg]))[0]
        return np.degrees(np.arccos(np.clip(direction(ra, dec) @ centre, -1, 1)))

    def _stars(self, offsets: Array) -> tuple[Array, Array, Array, Array]:
        galaxy = self.family.at(offsets)
        stars = self.spray.follow(galaxy, self.spray.past_path(galaxy))
        sky = galaxy.observer.to_sky(stars.points)
        angles, values = self.residuals.of_mocks(sky)
        # A wide stream's stars past the edge of the search would pull the ridge where no real star can follow.
        outside = np.maximum(self.away_deg(sky[0], sky[1]) / self.reach_deg, np.abs(values[:, 0]) / BAND_DEG)
        weights = stars.weights * (_LEAST_WEIGHT + 1 / (1 + outside**_SHARPNESS))
        weights *= np.interp(sky[2], _DISTANCES_KPC, self.seen)
        # A star past an end of the track is put at that end, where it does not belong.
        first, last = self.residuals.selector.footprint.track.angles[[1, -2]]
        usable = np.isfinite(values).all(axis=1) & (angles > first) & (angles < last)
        return angles[usable], values[usable], weights[usable] + 1e-12, stars.ages[usable]
