"""Where on the sky a star counts: the sky limits, the window in Δθ̄1 with its bins, and the main component."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask._utils.kernels import filling_kernel, kernel
from streamdask.config.cuts import Query, Region, Track, Window
from streamdask.config.galaxy import Cluster
from streamdask.dynamics.frames import direction, longitude_latitude, orthonormalised
from streamdask.dynamics.sky_angles import spherical
from streamdask.dynamics.track import SkyTrack, fit_sky_frame
from streamdask.errors import StreamdaskError
from streamdask.selection.quality import between, directions_of, in_box, in_longitudes, off_the_disc
from streamdask.survey.sky_maps import SkyMap


@dataclass(frozen=True)
class Footprint:
    """The cuts on a star's position. Nothing counts in the holes of `maps_with_holes`."""

    query: Query
    window: Window
    track: SkyTrack
    sky_frame: Array
    maps_with_holes: tuple[SkyMap, ...] = ()

    def __post_init__(self) -> None:
        first, last = self.track.angles[[0, -1]]
        if self.window.angle_rad[0][0] <= first or self.window.angle_rad[-1][1] >= last:
            raise StreamdaskError(
                f"The window reaches past the track, which covers {first:.3f} to {last:.3f} rad, ends excluded. "
                "Lengthen track.time_myr, or shorten window.angle_rad."
            )

    def locate(self, stars: Columns) -> Columns:
        """Project the stars onto the track, and add their Δθ̄1, distance, offset, φ1 and φ2."""
        directions = directions_of(stars)
        angle, distance, offset = self.track.locate(directions)
        phi1, phi2, _ = spherical(self.sky_frame, directions)
        return stars | {"angle": angle, "distance": distance, "track_offset": offset, "phi1": phi1, "phi2": phi2}

    @property
    def has_masks(self) -> bool:
        return bool(self.maps_with_holes or self._circles)

    def is_unmasked(self, stars: Columns) -> Array:
        """Whether each star is clear of the maps' holes and the excluded circles, which mask the control strips too."""
        clear = ~_in_any(stars, self._circles)
        for each in self.maps_with_holes:
            clear &= ~np.isnan(each.at(directions_of(stars)))
        return clear

    def in_query(self, stars: Columns) -> Array:
        """The sky whose stars may be used at all: the query's cuts on α, δ and Galactic latitude, and the masks."""
        inside = in_box(self.query, stars) & off_the_disc(self.query, stars)
        return inside & self.is_unmasked(stars) if self.has_masks else inside

    def in_sky_limits(self, stars: Columns) -> Array:
        return self.in_query(stars) & ~_in_any(stars, self._other_excluded)

    def in_window(self, stars: Columns) -> Array:
        angle = stars["angle"]
        return np.logical_or.reduce([(angle >= lower) & (angle < upper) for lower, upper in self.window.angle_rad])

    def in_main_component(self, stars: Columns) -> Array:
        regions = self.window.main_component
        return _in_any(stars, regions) if regions else np.ones(len(stars["ra"]), bool)

    def is_fitted(self, stars: Columns) -> Array:
        """Whether each star passes all the cuts on position."""
        inside = self.in_window(stars) & self.in_sky_limits(stars)
        return inside if self.window.include_envelope else inside & self.in_main_component(stars)

    @cached_property
    def _circles(self) -> tuple[Region, ...]:
        """The excluded regions that are whole circles."""
        return tuple(
            each for each in self.window.excluded if each.radius_deg and len(each.model_dump(exclude_none=True)) == 2
        )

    @cached_property
    def _other_excluded(self) -> tuple[Region, ...]:
        return tuple(each for each in self.window.excluded if each not in self._circles)


@dataclass(frozen=True)
class AngleBins:
    """Bins of nearly equal width, shared among the window's pieces."""

    lower: Array
    upper: Array

    @classmethod
    def over(cls, window: Window, count: int) -> AngleBins:
        pieces = np.array(window.angle_rad)
        if count < len(pieces):
            raise StreamdaskError(f"The window has {len(pieces)} pieces. Give grid.bins at least as many.")
        ends = np.cumsum(np.diff(pieces))
        counts = 1 + np.diff(np.rint(ends / ends[-1] * (count - len(pieces))).astype(int), prepend=0)
        edges = [np.linspace(lower, upper, bins + 1) for (lower, upper), bins in zip(pieces, counts, strict=True)]
        return cls(np.concatenate([each[:-1] for each in edges]), np.concatenate([each[1:] for each in edges]))

    @property
    def centres(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def widths(self) -> Array:
        return self.upper - self.lower

    def index(self, angles: Array) -> Array:
        """Find the bin of each angle. The angles must lie in the window."""
        angles, lower, upper = (np.require(row, float, ["C", "W"]) for row in (angles, self.lower, self.upper))
        found = np.empty(len(angles), np.int64)
        _fill_bins(angles, lower, upper, found)
        return found

    def hold(self, angles: Array) -> Array:
        """Whether each angle lies in some bin."""
        below = np.searchsorted(self.lower, angles, "right") - 1
        return (below >= 0) & (angles < self.upper[below])

    def count(self, angles: Array) -> Array:
        return np.bincount(self.index(angles), minlength=len(self.lower))


def sky_frame_for(settings: Track, window: Window, cluster: Cluster, track: SkyTrack) -> Array:
    """Return the rotation from ICRS to (φ1, φ2): that of the stream file, or else one fitted to the track."""
    if settings.sky_frame is not None:
        return orthonormalised(np.array(settings.sky_frame))
    spanned = between(track.angles, (min(window.angle_rad[0][0], -0.02), max(window.angle_rad[-1][1], 0.02)))
    return fit_sky_frame(track.directions[spanned], direction(np.array(cluster.ra_deg), np.array(cluster.dec_deg)))


def at_directions(directions: Array) -> Columns:
    """Turn ICRS unit vectors into a table of positions."""
    ra, dec = longitude_latitude(directions)
    return {"ra": ra % 360, "dec": dec, "direction": directions}


def _in_any(stars: Columns, regions: tuple[Region, ...]) -> Array:
    found = np.zeros(len(stars["ra"]), bool)
    for region in regions:
        inside = np.ones_like(found)
        if region.centre_deg is not None and region.radius_deg is not None:
            inside = _in_circle(directions_of(stars), direction(*np.array(region.centre_deg)), region.radius_deg)
        for key, bounds in vars(region).items():
            if bounds is not None and key not in ("centre_deg", "radius_deg"):
                inside &= (in_longitudes if key == "ra_deg" else between)(stars[key.removesuffix("_deg")], bounds)
        found |= inside
    return found


@kernel
def _in_circle(directions: Array, centre: Array, radius_deg: float) -> Array:
    inside, chord = np.empty(len(directions), np.bool_), 2 * np.sin(np.radians(radius_deg) / 2)
    for star in range(len(directions)):
        x, y, z = directions[star, 0] - centre[0], directions[star, 1] - centre[1], directions[star, 2] - centre[2]
        inside[star] = x * x + y * y + z * z <= chord * chord
    return inside


@filling_kernel
def _fill_bins(angles: Array, lower: Array, upper: Array, found: Array) -> None:
    """A search is slow on unordered values, so guess as if the bins were equal, and walk from there."""
    last, per_rad = len(lower) - 1, len(lower) / (upper[-1] - lower[0])
    for star in range(len(angles)):
        angle = angles[star]
        guess = (angle - lower[0]) * per_rad
        at = np.int64((guess if guess < last else last) if guess > 0 else 0.0)
        while at <= last and angle >= upper[at]:
            at += 1
        while 0 <= at <= last and angle < lower[at]:
            at -= 1
        found[star] = at
