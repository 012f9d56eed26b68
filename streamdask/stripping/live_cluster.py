"""A live cluster: test particles that escape from a Plummer sphere as it moves along the cluster's orbit.

The number that escape is not to be trusted, and is not used. When and how they leave is what counts.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.units import TWO_PI
from streamdask.dynamics.integrator import ForceField
from streamdask.dynamics.local_frame import LocalFrame
from streamdask.dynamics.past_path import PastPath, age_at, phase_at
from streamdask.dynamics.spherical_orbit import SphericalOrbit
from streamdask.errors import StreamdaskError
from streamdask.stripping.escapers import Escapers, energy_difference
from streamdask.stripping.plummer import Plummer

BATCH_STARS, MOST_BATCHES = 6000, 4
WANTED_ESCAPERS, FEWEST_ESCAPERS = 1500, 100
# Stars that leave in the first passages only show how the sphere was cut off. The last let the escapers drift clear.
SETTLING_PASSAGES, KEPT_PASSAGES, CLEARING_PASSAGES = 2, 6, 2
# A dense cluster on a long orbit takes many steps, and settles for a mean that is good to 2.5%.
_MOST_INNER_STEPS, _ENOUGH_IF_COSTLY = 400_000, 250
_FOLLOWED_SHARE = 0.25
_DEEPEST_REACH = 0.3  # in Jacobi radii at pericentre; stars that keep further in would cost time and never leave
_EXIT_RADIUS = 1.5  # in Jacobi radii at apocentre
_KICK_INTERVAL_MYR = 5.0
_INNER_STEP, _OUTER_STEP = 0.35, 0.03  # shares of the cluster's crossing time, and of the tide's time of change
_FLIGHT_STEP = 0.2
_FARTHEST_RELEASE = 10.0  # in Jacobi radii; a star from further off was scattered by the cluster after it had left


def follow_escapers(
    field: ForceField, point: Array, orbit: SphericalOrbit, cluster: Plummer, seed: int = 0
) -> Escapers:
    """Run the cluster through its latest pericentres in a static field, and describe the stars that leave."""
    passages = SETTLING_PASSAGES + KEPT_PASSAGES
    path = PastPath.trace(field, point, 1.5 * (passages + 1) * orbit.radial_period, orbit.radial_period)
    # Both ends of the run, and of the kept passages, are apocentres.
    turns = np.array([passages, KEPT_PASSAGES, 0, -CLEARING_PASSAGES]) - 0.5
    start, oldest, youngest, end = age_at(path.pericentres, -TWO_PI * turns)
    course = _Course.plan(field, path, cluster, start, end, orbit.radial_period)
    found: list[Array] = []
    for batch in range(MOST_BATCHES):
        handed = _run(field, course, cluster, np.random.default_rng([seed, batch]))
        released = _fly_back(field, *handed, orbit.radial_period)
        found.append(released[(released[:, 0] > youngest) & (released[:, 0] < oldest)])
        is_costly = (batch + 2) * course.inner_steps.sum() > _MOST_INNER_STEPS
        if sum(map(len, found)) >= (_ENOUGH_IF_COSTLY if is_costly else WANTED_ESCAPERS):
            break
    escapers = _describe(field, np.concatenate(found), path.pericentres, cluster.mass)
    if len(escapers.phase) < FEWEST_ESCAPERS:
        raise StreamdaskError(
            f"Only {len(escapers.phase)} test stars left the cluster in {KEPT_PASSAGES} orbits, too few to show how "
            "its stream forms. Check cluster.mass_msun and cluster.half_mass_radius_pc."
        )
    return escapers


@dataclass(frozen=True)
class _Course:
    """The moments at which the tide acts on the stars. Whole numbers of inner steps lie between them."""

    times: Array
    points: Array
    inner_step: float
    inner_steps: Array
    jacobi_radii: tuple[float, float]  # at pericentre and at apocentre
    period: float

    @classmethod
    def plan(
        cls, field: ForceField, path: PastPath, cluster: Plummer, start: float, end: float, period: float
    ) -> _Course:
        passed = path.pericentres[path.pericentres < start]
        # The probes crowd towards each pericentre, which a plunging orbit passes in a moment.
        crowded = passed[:, None] + period * np.linspace(-0.4, 0.4, 101) ** 3
        probes = np.unique(np.append(np.linspace(-start, -end, 20_000), -crowded).clip(-start, -end))
        points = path.at(field, -probes)
        angular_speed = np.linalg.norm(points[:, 3:], axis=1) / np.linalg.norm(points[:, :3], axis=1)
        frame = LocalFrame.at(field, points)
        by_disc = 0.3 * points[:, 5] / np.hypot(points[:, 2], field.thickness)
        steps = _OUTER_STEP / np.sqrt(angular_speed**2 + frame.rate**2 / 2 + by_disc**2)
        inner = min(_INNER_STEP * cluster.crossing_time, max(float(steps.min()), period / 30_000))
        counted = np.append(0, np.cumsum(np.diff(probes) / steps[1:]))
        ticks = np.unique(np.rint((np.interp(np.arange(counted[-1]), counted, probes) + start) / inner).astype(int))
        times = inner * ticks - start
        radii = frame.jacobi_radius(cluster.mass)
        turning = [np.interp(-ages, probes, radii).mean() for ages in (passed, (passed[1:] + passed[:-1]) / 2)]
        # One unbroken orbit: on a chaotic one, points followed from separate nodes would not quite join.
        points = field.trace(path.at(field, -times[:1]), times)[0]
        reach = min(turning), max(turning)
        return cls(times, points, inner, np.diff(ticks), reach, period)


def _run(
    field: ForceField, course: _Course, cluster: Plummer, rng: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """Return each escaper's time of exit, and a period later the time, the cluster's point and the star's.

    Stars are held as offsets from the cluster, so that the leapfrog's error is a share of those alone.
    """
    inner, outer = course.jacobi_radii
    stars = cluster.draw_outer(rng, BATCH_STARS, (_DEEPEST_REACH * inner, outer), _FOLLOWED_SHARE)
    exits, handed = np.full(BATCH_STARS, np.inf), [np.empty((0, 14))]
    centres = np.column_stack([course.points[:, :3], field.accelerations(course.points[:, :3])])
    interval = min(_KICK_INTERVAL_MYR, course.period / 16)
    stops = np.unique(np.searchsorted(course.times, np.arange(course.times[0], course.times[-1], interval)))
    for before, moment in pairwise(stops):
        time = course.times[moment]
        cluster.move(field, stars, centres[before : moment + 1], course.inner_step, course.inner_steps[before:moment])
        cluster.relax(rng, stars, time - course.times[before])
        outside = np.einsum("ij,ij->j", stars[:3], stars[:3]) > (_EXIT_RADIUS * outer) ** 2
        exits = np.where(outside, np.minimum(exits, time), np.inf)
        if np.any(gone := time - exits >= course.period):
            here = np.tile([time, *course.points[moment]], (gone.sum(), 1))
            handed.append(np.column_stack([exits[gone], here, here[:, 1:] + stars[:, gone].T]))
            stars, exits = stars.compress(~gone, axis=1), exits[~gone]
    rows = np.concatenate(handed)
    return rows[:, 0], rows[:, 1], rows[:, 2:8], rows[:, 8:]


def _fly_back(field: ForceField, exits: Array, times: Array, clusters: Array, stars: Array, period: float) -> Array:
    """Return rows of (age, the cluster's point, the star's) at each star's release.

    Under a flat rotation curve x·Δv grows exactly as ΔE times the time since Δθ̄1 was zero. The offset along the track
    has epicycles on top of that, and would cross zero several times.
    """
    pairs, target = np.concatenate([clusters, stars]), exits
    for _ in range(12):
        pairs, times = field.advance(pairs, np.tile(times, 2), np.tile(target, 2), _FLIGHT_STEP), target
        clusters, stars = np.split(pairs, 2)
        lead = np.sum(clusters[:, :3] * (stars - clusters)[:, 3:], axis=1) / energy_difference(field, clusters, stars)
        target = times - np.clip(0.8 * lead, -period / 3, period / 3)
    return np.column_stack([-times, clusters, stars])[np.abs(lead) < 0.01 * period]


def _describe(field: ForceField, released: Array, pericentres: Array, mass: float) -> Escapers:
    ages, clusters, stars = released[:, 0], released[:, 1:7], released[:, 7:]
    frame, energy = LocalFrame.at(field, clusters), energy_difference(field, clusters, stars)
    radii, phase = frame.jacobi_radius(mass), phase_at(pericentres, ages) % TWO_PI
    offsets = frame.to_local(stars - clusters) / radii[:, None]
    kept = np.flatnonzero(np.linalg.norm(offsets[:, :3], axis=1) < _FARTHEST_RELEASE)
    kept = kept[np.argsort(phase[kept], kind="stable")]
    columns = phase, ages, energy, offsets, np.abs(energy) / (radii * frame.pull), clusters, stars
    return Escapers(*(column[kept] for column in columns))
