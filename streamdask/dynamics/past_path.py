"""The cluster's past orbit, with the pericentres from which its radial phase is counted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.units import TWO_PI
from streamdask.dynamics.integrator import FINEST_STEP
from streamdask.dynamics.potential import Integrator

_NODES_PER_PERIOD = 32
_NEIGHBOURS = 10  # A pericentre is the lowest of so many nodes on each side, which passes over a disc's ripples.
_SPARE_PERIODS = 2


@dataclass(frozen=True)
class PastPath:
    """Points at evenly spaced ages, in Myr before today. The first ages are negative: they lie in the future."""

    ages: Array
    points: Array
    pericentres: Array  # their ages, which grow; the first lies in the future, and the second in the past
    angular_speeds: Array  # at each pericentre, in rad/Myr
    torques: Array  # the angular momentum that each passage adds, over the sum of those before and after it

    @classmethod
    def trace(
        cls, integrator: Integrator, point: Array, oldest: float, period: float, step: float = FINEST_STEP
    ) -> PastPath:
        """Follow the cluster back past the age `oldest`. `period` is its rough radial period."""
        spacing, spare = period / _NODES_PER_PERIOD, _SPARE_PERIODS * _NODES_PER_PERIOD
        ages = spacing * np.arange(-spare, math.ceil(oldest / spacing) + spare)
        ahead, behind = (integrator.trace(point, -part, step)[0] for part in (ages[spare::-1], ages[spare:]))
        points = np.concatenate([ahead[:0:-1], behind])
        pericentres = _spanning(_pericentres(integrator, ages, points, step), oldest, period)
        nearest = _between_nodes(integrator, ages, points, pericentres, step)
        angular_speeds = np.sqrt(np.sum(nearest[:, 3:] ** 2, axis=1) / np.sum(nearest[:, :3] ** 2, axis=1))
        momenta = np.linalg.norm(np.cross(points[:, :3], points[:, 3:]), axis=1)
        before, after = np.interp([pericentres + period / 2, pericentres - period / 2], ages, momenta)
        return cls(ages, points, pericentres, angular_speeds, (after - before) / (after + before))

    def at(self, integrator: Integrator, ages: Array, step: float = FINEST_STEP) -> Array:
        """Return the cluster's points at some ages, each followed from the nearest node."""
        return _between_nodes(integrator, self.ages, self.points, ages, step)


def phase_at(pericentres: Array, ages: Array) -> Array:
    """Return the radial phase, which grows with time, by 2π between pericentres, and is 0 at the latest past one."""
    return -TWO_PI * (_extended(ages, pericentres, np.arange(len(pericentres), dtype=float)) - 1)


def age_at(pericentres: Array, phases: Array) -> Array:
    """Invert `phase_at`."""
    return _extended(1 - phases / TWO_PI, np.arange(len(pericentres), dtype=float), pericentres)


def _between_nodes(integrator: Integrator, ages: Array, points: Array, wanted: Array, step: float) -> Array:
    nodes = np.clip(np.rint((wanted - ages[0]) / (ages[1] - ages[0])), 0, len(ages) - 1).astype(int)
    return integrator.advance(points[nodes], -ages[nodes], -wanted, step)


def _extended(places: Array, nodes: Array, values: Array) -> Array:
    """Interpolate, and go on past both ends at the mean slope."""
    beyond = places - np.clip(places, nodes[0], nodes[-1])
    return np.interp(places, nodes, values) + beyond * (values[-1] - values[0]) / (nodes[-1] - nodes[0])


def _pericentres(integrator: Integrator, ages: Array, points: Array, step: float) -> Array:
    """Find the roots of x·v by false position, which moves smoothly with the orbit."""
    radii = np.linalg.norm(points[:, :3], axis=1)
    windows = np.lib.stride_tricks.sliding_window_view(radii, 2 * _NEIGHBOURS + 1)
    nodes = _NEIGHBOURS + np.flatnonzero(windows.argmin(axis=1) == _NEIGHBOURS)
    outward = np.sum(points[:, :3] * points[:, 3:], axis=1)
    later = nodes - (outward[nodes] < 0)
    later = later[(outward[later] >= 0) & (outward[later + 1] < 0)]
    low, high, at_low, at_high = ages[later], ages[later + 1], outward[later], outward[later + 1]
    for _ in range(4 if len(later) else 0):
        guess = low + (high - low) * at_low / (at_low - at_high)
        moved = integrator.advance(points[later], -ages[later], -guess, step)
        found = np.sum(moved[:, :3] * moved[:, 3:], axis=1)
        low, at_low = np.where(found >= 0, (guess, found), (low, at_low))
        high, at_high = np.where(found < 0, (guess, found), (high, at_high))
    return low + (high - low) * at_low / (at_low - at_high)


def _spanning(found: Array, oldest: float, period: float) -> Array:
    """Keep one pericentre in the future and all the past ones. Where a circular orbit has none, count periods."""
    ages = list(found) or [period / 2]
    while ages[0] >= 0:
        ages.insert(0, ages[0] - period)
    while ages[-1] <= oldest or ages[-2] < 0:
        ages.append(ages[-1] + period)
    return np.array(ages[int(np.searchsorted(ages, 0)) - 1 :])
