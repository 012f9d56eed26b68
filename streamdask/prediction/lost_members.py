"""Warnings about the stars of a member list that the window leaves out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.dynamics.frames import sine_of_galactic_latitude
from streamdask.dynamics.track import SkyTrack
from streamdask.errors import Notice
from streamdask.prediction.neighbours import Neighbour

LONGEST_REACH_RAD = 3.0
DISC_REMEDY = "To use that sky, lower query.min_latitude_deg."
_MOST_STRAY_MEMBERS = 0.1


def place_of(cause: str, min_latitude_deg: float) -> str:
    """Where the stars lie that the window leaves out for a cause."""
    return {
        "disc": f"within {min_latitude_deg:g}° of the disc",
        "cluster": "too near the cluster to be told from its own stars",
        "overlap": "where the track passes the same sky twice, so that a star's place along it is ambiguous",
        "short_stretch": "on a stretch of the track that is too short to use",
        "far_reach": f"more than {LONGEST_REACH_RAD:g} rad along the track from the cluster",
    }[cause]


def lost_members(
    members: Array,
    track: SkyTrack,
    pieces: list[list[float]],
    obstacles: dict[str, Array],
    neighbours: Sequence[Neighbour],
    band: float,
    min_latitude_deg: float,
) -> list[Notice]:
    """One warning for each cause for which members will not be fitted. Each star counts under its first cause."""
    angles, _, offsets = track.locate(members)
    notices, share = [], f"of the {len(members)} members"
    counted = np.zeros(len(members), bool)
    for neighbour in neighbours:
        if (within := (neighbour.separations(members) <= neighbour.radius) & ~counted).any():
            text = f"The window leaves out {within.sum()} {share}, which lie within the cluster {neighbour.name}."
            notices.append(Notice("members_lost_other_cluster", text))
            counted |= within
    strays = (np.abs(offsets) > band) & ~counted
    if strays.any():
        hint = " The potential may miss the stream." if strays.mean() > _MOST_STRAY_MEMBERS else ""
        text = f"The window leaves out {strays.sum()} {share}, which lie more than {band:g}° from the track.{hint}"
        notices.append(Notice("members_lost_off_track", text))

    outside = ~np.logical_or.reduce([(angles >= lower) & (angles < upper) for lower, upper in pieces])
    # A piece ends at a node and is rounded inwards, so it also loses the stars within this margin of its ends.
    margin = track.angles[1] - track.angles[0] + 1e-3
    nearby = np.abs(angles[:, None] - track.angles) <= margin
    causes = {cause: outside & nearby[:, nodes].any(axis=1) for cause, nodes in obstacles.items()}
    causes["disc"] |= np.abs(sine_of_galactic_latitude(members)) <= np.sin(np.radians(min_latitude_deg))
    causes["far_reach"] = outside & (np.abs(angles) > LONGEST_REACH_RAD)
    causes["short_stretch"] = outside & (np.abs(angles[:, None] - np.ravel(pieces)).min(axis=1) > margin)
    counted |= strays
    for cause, stars in causes.items():
        lost, counted = angles[stars & ~counted], counted | stars
        if len(lost):
            text = (
                f"The window leaves out {len(lost)} {share}, between Δθ̄1 = {lost.min():.2f} and {lost.max():.2f} rad, "
                f"which lie {place_of(cause, min_latitude_deg)}."
            )
            notices.append(Notice(f"members_lost_{cause}", f"{text} {DISC_REMEDY}" if cause == "disc" else text))
    return notices
