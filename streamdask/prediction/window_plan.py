"""Where to look for a cluster's stream: the track, the window along it, and the sky to download."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.cuts import Neighbours, Query, Track
from streamdask.dynamics.frames import direction, longitude_latitude, rotate, separation_deg, sine_of_galactic_latitude
from streamdask.dynamics.track import SkyTrack, fit_sky_frame, trace_track
from streamdask.errors import Notice, OrbitError, StreamdaskError
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.prediction.lost_members import DISC_REMEDY, LONGEST_REACH_RAD, lost_members, place_of
from streamdask.prediction.neighbours import Neighbour, jacobi_radius_deg

DEFAULT_REACH_RAD = 1.0
_TRACK_MARGIN_RAD = 0.15
_SHORTEST_PIECE_RAD = 0.02
_BODY_JACOBI_RADII = 2.0
_BAND_KPC = 0.6
_BAND_LIMITS_DEG = (3.0, 8.0)
_LARGEST_SHIFT_DEG = 30
# How much further from the Galactic plane a ridge may reach than its cluster's orbit: a length, and a share of the
# Galactocentric radius. It covers NGC 2298, whose ridge reaches 0.9 kpc further, and NGC 6779, at 0.6 kpc.
_RIDGE_OFFSET_KPC, _RIDGE_OFFSET_SHARE = 0.2, 0.07


class HiddenByDiscError(StreamdaskError):
    """The stream has no window, because it lies too near the Galactic plane on the sky."""


@dataclass(frozen=True)
class TrackBuilder:
    """How an engine draws the track of a cluster's stream."""

    orbiting: OrbitingCluster
    speed: float  # the rate at which Δθ̄1 grows along the track, in rad/Myr
    trace: Callable[[Track], SkyTrack]
    is_ridge: bool = False  # whether it follows the model's own stars, and not the cluster's orbit

    @classmethod
    def of_orbit(cls, orbiting: OrbitingCluster, axes: Array) -> TrackBuilder:
        return cls(orbiting, float(axes[0] @ orbiting.orbit.torus.frequencies), partial(orbiting.track, axes=axes))

    def over(self, lower: float, upper: float) -> Track:
        """Settings for a track that just covers a range of Δθ̄1. A longer one could pass nearer to some stars."""
        earliest = (min(lower, 0) - _TRACK_MARGIN_RAD) / self.speed
        latest = (max(upper, 0) + _TRACK_MARGIN_RAD) / self.speed
        settings: dict[str, Any] = {"source": "ridge"} if self.is_ridge else {}
        return Track(time_myr=(math.floor(10 * earliest) / 10, math.ceil(10 * latest) / 10), **settings)


class WindowPlan(NamedTuple):
    """The `query`, `track`, `window` and `control` sections of a stream file, and what they leave out."""

    sections: dict[str, Any]
    neighbours: list[Neighbour]  # the other clusters whose sky is excluded
    notices: list[Notice]  # how many members are lost to each cause


def plan_window(
    builder: TrackBuilder,
    members: Array | None = None,
    neighbours: Sequence[Neighbour] = (),
    *,
    reach_rad: float = DEFAULT_REACH_RAD,
    min_latitude_deg: float = Query().min_latitude_deg,
) -> WindowPlan:
    """Lay the window over both arms out to `reach_rad`, or else over `members`, which are ICRS unit vectors.

    The window leaves out the cluster's body, the disc and the other clusters. On a track that is the cluster's orbit,
    it also leaves out sky that is passed twice.
    """
    ends = (-reach_rad, reach_rad) if members is None else _extent_of(members, builder)
    settings, own = builder.over(*ends), builder.orbiting.cluster
    track = builder.trace(settings)
    spanned = (track.angles >= ends[0]) & (track.angles <= ends[1])
    cluster = direction(np.array(own.ra_deg), np.array(own.dec_deg))
    obstacles = obstacles_on(track, builder.orbiting, min_latitude_deg)
    clear = spanned & ~obstacles["disc"] & ~obstacles["cluster"]
    band = _band_deg(track, spanned, clear & (not builder.is_ridge))
    obstacles["overlap"] = passes_twice(track.directions, band) & (not builder.is_ridge)
    pieces = _pieces(track.angles, clear & ~obstacles["overlap"])
    if not pieces:
        worst = max(obstacles, key=lambda cause: np.count_nonzero(obstacles[cause] & spanned))
        raise _no_window(worst, min_latitude_deg)

    inside = np.logical_or.reduce([(track.angles >= lower) & (track.angles <= upper) for lower, upper in pieces])
    framed = (track.angles >= min(pieces[0][0], 0)) & (track.angles <= max(pieces[-1][1], 0))
    frame = fit_sky_frame(track.directions[framed], cluster)
    shifts = [_control_shift(track, inside, frame, band, side) for side in (-1, 1)]
    strips = np.concatenate([_shifted(track.directions[inside], frame, shift) for shift in (0, *shifts)])
    margin = band + Neighbours().radius_deg
    nearby = [each for each in neighbours if each.separations(strips).min() < margin + each.radius]
    north = _latitudes_deg(track)[inside] > 0
    sections = {
        "query": {
            **enclosing_box(strips, margin),
            "min_latitude_deg": min_latitude_deg,
            "hemisphere": "north" if north.all() else "both" if north.any() else "south",
        },
        "track": settings.model_dump(mode="json") | {"sky_frame": frame.round(6).tolist()},
        "window": {
            "angle_rad": pieces,
            "from_members": members is not None,
            "excluded": [each.region for each in nearby],
            # Other wraps of the stream lie all over the sky, and each star has some nearest point on the track.
            "main_component": [{"track_offset_deg": [-band, band]}],
        },
        "control": {"shifts_deg": shifts},
    }
    lost = [] if members is None else lost_members(members, track, pieces, obstacles, nearby, band, min_latitude_deg)
    return WindowPlan(sections, nearby, lost)


def orbit_track(orbiting: OrbitingCluster, reach_rad: float) -> SkyTrack:
    """The cluster's orbit over both arms. It needs neither angles nor a stripping model, and so is quick."""
    speed = orbiting.spherical.angle_speed
    times = (-reach_rad / speed, reach_rad / speed)
    return trace_track(orbiting.integrator, orbiting.point, orbiting.observer, times, speed, 0.0)


def is_hidden(orbit: SkyTrack, orbiting: OrbitingCluster, min_latitude_deg: float) -> bool:
    """Whether an orbit keeps so near the Galactic plane that the ridge beside it cannot have a window."""
    radii = np.linalg.norm(orbiting.observer.from_sky(orbit.sky)[:, :3], axis=1)
    margins = np.degrees((_RIDGE_OFFSET_KPC + _RIDGE_OFFSET_SHARE * radii) / orbit.sky[2])
    return bool(np.all(np.abs(_latitudes_deg(orbit)) + margins < min_latitude_deg))


def refuse_if_hidden(orbiting: OrbitingCluster, reach_rad: float, min_latitude_deg: float) -> None:
    """Refuse a stream that is sure to have no window, before its live cluster is run."""
    if is_hidden(orbit_track(orbiting, reach_rad), orbiting, min_latitude_deg):
        raise _no_window("disc", min_latitude_deg)


def obstacles_on(track: SkyTrack, orbiting: OrbitingCluster, min_latitude_deg: float) -> dict[str, Array]:
    """Mark the nodes of a track that lie behind the disc, and those in the cluster's body."""
    own = orbiting.cluster
    from_cluster = separation_deg(track.directions, direction(np.array(own.ra_deg), np.array(own.dec_deg)))
    body = _BODY_JACOBI_RADII * jacobi_radius_deg(orbiting, own.model_dump())
    return {
        "disc": np.abs(_latitudes_deg(track)) <= min_latitude_deg,
        "cluster": (from_cluster < body) | (np.abs(track.angles) <= _SHORTEST_PIECE_RAD),
    }


def passes_twice(directions: Array, band_deg: float) -> Array:
    """Mark the nodes of a track at which a band of this half-width overlaps the band of another pass."""
    return _gaps_to_other_passes(directions) < 2 * band_deg


def enclosing_box(directions: Array, margin_deg: float) -> dict[str, list[float]]:
    """The smallest box of whole degrees in α and δ that holds a circle around each point. It may cross α = 0."""
    ra, dec = longitude_latitude(directions)
    declinations = [
        max(float(np.floor(dec.min() - margin_deg)), -90.0),
        min(float(np.ceil(dec.max() + margin_deg)), 90.0),
    ]
    everywhere = {"ra_deg": [0.0, 360.0], "dec_deg": declinations}
    if np.abs(dec).max() + margin_deg >= 90:
        return everywhere
    half_widths = np.degrees(np.arcsin(np.sin(np.radians(margin_deg)) / np.cos(np.radians(dec))))
    gaps = np.abs((np.arange(360)[:, None] + 0.5 - ra + 180) % 360 - 180)
    touched = np.flatnonzero(np.any(gaps <= half_widths + 0.5, axis=1))
    steps = np.diff(touched, append=touched[0] + 360)
    if steps.max() == 1:
        return everywhere
    last = int(np.argmax(steps))
    return {"ra_deg": [float(touched[(last + 1) % len(touched)]), float(touched[last] + 1)], "dec_deg": declinations}


def _latitudes_deg(track: SkyTrack) -> Array:
    return np.degrees(np.arcsin(sine_of_galactic_latitude(track.directions)))


def _no_window(cause: str, min_latitude_deg: float) -> StreamdaskError:
    refusal = HiddenByDiscError if cause == "disc" else OrbitError
    remedy = {"disc": DISC_REMEDY, "overlap": "Use --engine orbits."}.get(cause, "Set a longer window.angle_rad.")
    return refusal(f"The stream has no window, because it lies {place_of(cause, min_latitude_deg)}. {remedy}")


def _extent_of(members: Array, builder: TrackBuilder) -> tuple[float, float]:
    """The least and the greatest Δθ̄1 of the members that lie along the track.

    Each arm of the track is lengthened only while stars lie past its end, so that no star is put on a later pass.
    """
    reach = np.array([-0.5, 0.5])
    while True:
        track = builder.trace(builder.over(*reach))
        angles, _, offsets = track.locate(members)
        beyond = np.array([np.any(angles < reach[0]), np.any(angles > reach[1])]) & (np.abs(reach) < LONGEST_REACH_RAD)
        if not beyond.any():
            break
        reach += 0.5 * np.sign(reach) * beyond
    spanned = (angles >= reach[0]) & (angles <= reach[1])
    near = angles[spanned & (np.abs(offsets) <= _BAND_LIMITS_DEG[1])]
    if len(near) < max(2, len(members) / 2) or np.ptp(near) < 2 * _SHORTEST_PIECE_RAD:
        raise StreamdaskError(
            f"Only {len(near)} of the {len(members)} members lie within {_BAND_LIMITS_DEG[1]:g}° of the cluster's "
            "track, or they all lie at one place on it. Check the member list, or try another potential."
        )
    return float(near.min()), float(near.max())


def _gaps_to_other_passes(directions: Array) -> Array:
    """Each node's distance in degrees from the nearest node that is far nearer across the sky than along the track."""
    along = np.append(0, np.cumsum(separation_deg(directions[1:], directions[:-1])))
    across = separation_deg(directions[:, None], directions)
    return np.where(np.abs(along[:, None] - along) > 2 * across + 1e-6, across, np.inf).min(axis=1)


def _band_deg(track: SkyTrack, spanned: Array, clear: Array) -> float:
    """The half-width of the main component, which leaves room for the stream's width and its offset from the orbit.

    Where the track doubles back, the band is narrowed if that keeps the passes apart at all the `clear` nodes.
    """
    band = round(float(np.clip(np.degrees(_BAND_KPC / track.sky[2, spanned].min()), *_BAND_LIMITS_DEG)), 1)
    room = float(np.floor(10 * _gaps_to_other_passes(track.directions)[clear].min(initial=np.inf) / 2) / 10)
    return room if _BAND_LIMITS_DEG[0] <= room < band else band


def _pieces(angles: Array, usable: Array) -> list[list[float]]:
    """The ranges of Δθ̄1 over which the nodes are usable, rounded inwards to 0.001 rad."""
    runs = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
    pieces = [[math.ceil(1e3 * angles[first]) / 1e3, math.floor(1e3 * angles[end - 1]) / 1e3] for first, end in runs]
    return [piece for piece in pieces if piece[1] - piece[0] >= _SHORTEST_PIECE_RAD]


def _shifted(directions: Array, frame: Array, shift_deg: float) -> Array:
    phi1, phi2 = longitude_latitude(rotate(frame, directions))
    return rotate(frame.T, direction(phi1, phi2 + shift_deg))


def _control_shift(track: SkyTrack, inside: Array, frame: Array, band: float, side: int) -> float:
    """The shift in φ2 to the nearest strip on one side that is clear of the stream's band, or else the clearest."""
    shifts = side * np.arange(math.ceil(2 * band), _LARGEST_SHIFT_DEG + 1.0)
    offsets = [track.locate(_shifted(track.directions[inside], frame, shift))[2] for shift in shifts]
    return float(shifts[np.argmax(np.count_nonzero(np.abs(offsets) >= 2 * band, axis=1))])
