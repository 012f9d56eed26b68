"""The ridge line of a stream's stars, by local linear regression: against a fixed track, or beside an orbit."""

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
_BANDWIDTH_IN_NODES, _OUTLIER_WIDTHS = 1.3, 4.0


def ridge_at_nodes(angles: Array, values: Array, weights: Array, nodes: Array) -> tuple[Array, Array]:
    """Return the centre and the 1σ width (node, column) of stars' values, whose first column is the position.

    Each node takes the stars of its own arm, with little weight for those that lie far to the side.
    """
    kernels, leads = _kernels(angles, weights, nodes)
    shares = kernels
    for _ in range(2):
        centre, shares = _local_lines(shares, leads, values, 0.02)
        # Each star is measured from the curve at its own place, so that the curve's bends add nothing to the width.
        misses = values - _at_stars(angles, nodes, centre)
        width = np.sqrt(np.pi / 2) * (shares @ np.abs(misses)) + 1e-12
        shares = kernels / (1 + (misses[:, 0] / (_OUTLIER_WIDTHS * np.interp(angles, nodes, width[:, 0]))) ** 4)
    return centre, width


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
    """The Gaussian weights widen where stars are few."""
    gaps = places - wanted[:, None]
    widths = np.hypot(_SMOOTHING, np.sort(np.abs(gaps), axis=1)[:, :_FEWEST_GROUPS].mean(axis=1))
    return _local_lines(np.exp(-0.5 * (gaps / widths[:, None]) ** 2), gaps, values, 1e-12)[0]


def _local_lines(weights: Array, leads: Array, values: Array, damping: float) -> tuple[Array, Array]:
    """Fit a straight line about each node, and return its value there and the normalised weights (node, star)."""
    weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    middle = np.sum(weights * leads, axis=1, keepdims=True)
    apart = leads - middle
    slope = (weights * apart) @ values / (np.sum(weights * apart**2, axis=1, keepdims=True) + damping)
    return weights @ values - slope * middle, weights


def _kernels(angles: Array, weights: Array, nodes: Array) -> tuple[Array, Array]:
    """Return each star's weight at each node, and its lead on that node in bandwidths.

    The kernel has long tails, so a node that no star reaches takes the line of the nearest ones.
    """
    leads = (angles - nodes[:, None]) / (_BANDWIDTH_IN_NODES * np.median(np.diff(nodes)))
    falls = np.square(np.square(1 + leads**2 / 6))
    return weights * np.where((angles < 0) == (nodes[:, None] < 0), 1, 1e-9) / falls, leads


def _at_stars(angles: Array, nodes: Array, curves: Array) -> Array:
    """Interpolate curves (node, column), and carry them on past the ends."""
    beyond = (angles - np.clip(angles, nodes[0], nodes[-1]))[:, None]
    first, last = (curves[[1, -1]] - curves[[0, -2]]) / np.diff(nodes)[[0, -1], None]
    within = np.transpose([np.interp(angles, nodes, each) for each in curves.T])
    return within + beyond * np.where(beyond < 0, first, last)
