"""The live cluster against closed forms and N-body runs, and stars that are released like its own."""

from dataclasses import replace

import numpy as np
import pytest

from streamdask._utils.units import GRAVITY
from streamdask.dynamics.galaxy_family import GalaxyModel
from streamdask.dynamics.integrator import ForceField
from streamdask.dynamics.past_path import age_at
from streamdask.measurement.fitted_galaxy import pool_source
from streamdask.stream import parts_of
from streamdask.stripping.live_cluster import follow_escapers
from streamdask.stripping.plummer import Plummer, structure_notices
from streamdask.stripping.spray import Spray
from streamdask.stripping.thinning import Focus, Pool

CLUSTER = Plummer(1e5, 0.005, 1000.0)


def energies(orbiting, points):
    return orbiting.galaxy.potential(np.hypot(*points[:, :2].T), points[:, 2]) + np.sum(points[:, 3:] ** 2, axis=1) / 2


def test_a_lone_cluster_is_in_equilibrium():
    stars = CLUSTER.draw_outer(np.random.default_rng(0), 20_000, (0.0, 10.0), 1.0)
    no_galaxy = ForceField(np.zeros(3), np.empty((0, 3)), np.empty((0, 0, 2)), 1.0)
    for _ in range(2):
        assert np.median(np.linalg.norm(stars[:3], axis=0)) == pytest.approx(0.005, rel=0.02)
        mean_square = 3 * np.pi / 32 * GRAVITY * 1e5 / CLUSTER.scale
        assert np.mean(np.sum(stars[3:] ** 2, axis=0)) == pytest.approx(mean_square, rel=0.02)
        CLUSTER.move(
            no_galaxy, stars, np.tile([8.0, 0, 0, 0, 0, 0], (2, 1)), 0.3 * CLUSTER.crossing_time, np.array([50])
        )


def test_relaxation_gives_the_central_dispersion_in_a_relaxation_time():
    stars = np.zeros((6, 20_000))
    stars[0, 10_000:] = CLUSTER.scale
    CLUSTER.relax(np.random.default_rng(0), stars, 1000.0)
    variances = [half.var() / (GRAVITY * 1e5 / (6 * CLUSTER.scale)) for half in np.split(stars[3:], 2, axis=1)]
    assert variances == pytest.approx([1, 2**-2.5], rel=0.03)


def test_escapers_have_the_frequencies_of_both_nbody_runs(by_orbits, snapshot_cluster):
    for orbiting, mean, spread in ((parts_of(by_orbits).orbiting, 0.391, 0.115), (snapshot_cluster, 0.243, 0.065)):
        escapers = orbiting.escapers
        frequencies = 1e3 * orbiting.spherical.frequency_per_energy * np.abs(escapers.energy)
        assert frequencies.mean() == pytest.approx(mean, rel=0.1)
        assert frequencies.std() == pytest.approx(spread, rel=0.2)
        assert abs(escapers.arm.mean()) < 0.1 and np.cos(escapers.phase).mean() > 0.3
        by_galpy = energies(orbiting, escapers.points) - energies(orbiting, escapers.cluster_points)
        assert escapers.energy == pytest.approx(by_galpy, abs=1e-3 * np.abs(by_galpy).mean())


def test_the_live_cluster_is_repeatable(snapshot_cluster):
    orbiting = snapshot_cluster
    again = follow_escapers(orbiting.field, orbiting.point, orbiting.spherical, Plummer.of(orbiting.cluster))
    np.testing.assert_array_equal(again.offsets, orbiting.escapers.offsets)


def test_a_missing_structure_gets_stated_defaults(by_orbits):
    known = by_orbits.config.cluster
    bare = known.model_copy(update={"half_mass_radius_pc": None, "relaxation_time_myr": None})
    assert not structure_notices(known)
    assert [each.code for each in structure_notices(bare)] == ["default_radius", "default_relaxation"]
    guessed = Plummer.of(known.model_copy(update={"relaxation_time_myr": None})).relaxation_time
    assert guessed == pytest.approx(known.relaxation_time_myr, rel=0.2)


@pytest.fixture(scope="module")
def sprayed(by_orbits):
    orbiting = parts_of(by_orbits).orbiting
    galaxy = GalaxyModel(orbiting.field, orbiting.observer, orbiting.point, orbiting.cluster.mass_msun)
    library = orbiting.library(by_orbits.config.model)
    return orbiting, galaxy, Spray.draw(galaxy, orbiting.spherical, by_orbits.config.model, library, 1500, 400)


def follow(spray, galaxy):
    return spray.follow(galaxy, spray.past_path(galaxy))


def test_a_spray_has_the_energies_asked_for(sprayed):
    orbiting, galaxy, spray = sprayed
    plain, heavier = follow(spray, galaxy), follow(spray, replace(galaxy, mass=8 * galaxy.mass))
    wider = follow(Pool.of(spray, 1.0, (-1e9, 1e9)).thinned(10**6, 0.5, 1, 1.5)[0], galaxy)
    by_galpy = energies(orbiting, plain.points) - energies(orbiting, orbiting.point[None])
    assert plain.energies == pytest.approx(by_galpy, rel=0.005)
    assert 1e3 * orbiting.spherical.frequency_per_energy * np.mean(-plain.arms * by_galpy) == pytest.approx(
        0.391, rel=0.05
    )
    assert heavier.energies == pytest.approx(2 * plain.energies)
    assert np.std(wider.energies * wider.arms) == pytest.approx(1.5 * np.std(plain.energies * plain.arms))


def test_a_spray_moves_smoothly_with_the_cluster(sprayed):
    _, galaxy, spray = sprayed
    speeds = [np.repeat([1, factor], 3) for factor in (0.999, 1, 1.001)]
    slower, same, faster = (follow(spray, replace(galaxy, point=galaxy.point * each)).points[:, :3] for each in speeds)
    assert np.abs(faster - 2 * same + slower).max() < 0.05 * np.abs(faster - slower).mean()


@pytest.mark.parametrize("factor", [np.exp(-0.8), 1.0, np.exp(0.8)])
def test_a_slow_or_fast_draw_loses_none_of_the_stars_that_reach_the_window(by_orbits, factor):
    source = pool_source(parts_of(by_orbits), (0.3, 0.9), 12.0)
    pool, first = source.pool(40_000), Focus.first(source.oldest, source.span)
    uneven = source.pool(40_000, 1, first._replace(by_angle=np.linspace(0.3, 1, len(first.angles))))

    def in_window(spray, scale):
        angles = spray.arms * scale * spray.sizes * pool.frequency_per_energy * age_at(spray.pericentres, spray.phases)
        return spray.weights[(angles > 0.3) & (angles < 0.9)].sum()

    for each in (pool, uneven):
        assert in_window(each.thinned(2000, 0.3, factor)[0], 1.0) == pytest.approx(
            in_window(pool.spray, factor), rel=0.03
        )
