"""The ridge line of a stream: the cluster's orbit, plus the median offset of the stars that lie beside it."""

from __future__ import annotations

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import kernel
from streamdask.dynamics.potential import Integrator
from streamdask.dynamics.track import orbit_through

_NODES = 2048
# A star's nearest point of the orbit is sought this far from its expected one: in rad, and as a share of its lead.
_SLACK_RAD, _SLACK_SHARE = 0.1, 0.35
_GROUPS, _FEWEST_IN_A_GROUP = 200, 8
_SMOOTHING, _FEWEST_GROUPS = 0.08, 6  # The first is a length of path, as a share of the distance from the centre.


def ridge_beside(integrator: Integrator, point: Array, times: Array, stars: Array, leads: Array, speed: float) -> Array:
    """Return the ridge's points (time, 6). `leads` says by how many Myr each star is expected to lead the cluster.

    Past the last star, the offset from the orbit stays as it was there.
    """
    slack = _SLACK_RAD / speed + _SLACK_SHARE * np.abs(leads)
    fine = np.linspace(np.min(leads - slack, initial=times[0]), np.max(leads + slack, initial=times[-1]), _NODES)
    orbit, wanted = (orbit_through(integrator, point, each)[0] for each in (fine, times))
    if len(stars) < _FEWEST_GROUPS * _FEWEST_IN_A_GROUP:
        return wanted
    radii, speeds = np.linalg.norm(orbit[:, :3], axis=1), np.linalg.norm(orbit[:, 3:], axis=1)
    units = np.repeat([radii.mean(), speeds.mean()], 3)
    first, last = np.searchsorted(fine, [leads - slack, leads + slack])
    feet = _nearest(orbit / units, stars / units, first, last)
    path = np.cumsum(speeds / radii) * (fine[1] - fine[0])
    groups = np.array_split(np.argsort(feet, kind="stable"), min(_GROUPS, len(stars) // _FEWEST_IN_A_GROUP))
    places = np.array([np.median(path[feet[group]]) for group in groups])
    offsets = np.array([np.median(stars[group] - orbit[feet[group]], axis=0) for group in groups])
    return wanted + _smoothed(places, offsets, np.interp(times, fine, path).clip(places[0], places[-1]))


@kernel
def _nearest(orbit: Array, stars: Array, first: Array, last: Array) -> Array:
    """Each star's nearest node within its range. Velocities count too: they tell apart the sides of a narrow loop."""
    feet = first.copy()
    for star in range(len(stars)):
        least = np.inf
        for node in range(first[star], last[star]):
            squared = 0.0
            for axis in range(6):
                squared += (orbit[node, axis] - stars[star, axis]) ** 2
            if squared < least:
                least, feet[star] = squared, node
    return feet


def _smoothed(places: Array, values: Array, wanted: Array) -> Array:
    """Fit a straight line about each wanted place, with Gaussian weights that widen where stars are few."""
    gaps = places - wanted[:, None]
    widths = np.hypot(_SMOOTHING, np.sort(np.abs(gaps), axis=1)[:, :_FEWEST_GROUPS].mean(axis=1))
    weights = np.exp(-0.5 * (gaps / widths[:, None]) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    centres = np.sum(weights * gaps, axis=1, keepdims=True)
    spreads = np.sum(weights * (gaps - centres) ** 2, axis=1, keepdims=True) + 1e-12
    return np.einsum("wg,gi->wi", weights * (1 - centres * (gaps - centres) / spreads), values)
