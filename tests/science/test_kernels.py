"""The compiled shortcuts of the angles engine, each against the plain way of doing the same."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from streamdask._utils.kernels import look_up
from streamdask.dynamics.frames import direction, separation_deg, sine_of_galactic_latitude
from streamdask.dynamics.nearest import SkyLine
from streamdask.dynamics.potential import galpy_module
from streamdask.dynamics.sky_angles import spherical
from streamdask.dynamics.torus import TERMS
from streamdask.dynamics.torus_rows import fit_row, sums_of
from streamdask.dynamics.toy_isochrone import toy_coordinates


def test_the_arctangent_is_numpys():
    axes = np.vstack([np.eye(3), -np.eye(3), [[1, 1, 0], [-1, 1, 1], [0, 0, 0], [np.nan, 1, 1]]]) + 0.0
    x, y, z = np.vstack([np.random.default_rng(0).standard_normal((10_001, 3)), axes]).T
    expected = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    found = spherical(np.eye(3), np.transpose([x, y, z]))
    assert_allclose(found[:2], expected, rtol=0, atol=2e-13)
    assert_array_equal(spherical(np.eye(3), np.transpose([x, y, z])[5:8]), found[:, 5:8])


def test_a_look_up_is_numpys_interpolation():
    table, places = np.array([3.0, 1, 4, 1.5]), np.array([-np.inf, -1, 0, 0.3, 2, 2.9, 3, 7, np.inf, np.nan])
    assert_allclose(look_up(table, places), np.interp(places, np.arange(4), table))
    assert look_up(table, 2.0) == table[2]
    assert_allclose(look_up(table, np.array([[0, 1], [2, 3]]).T), table.reshape(2, 2).T)


@given(st.integers(0, 1000), st.floats(20, 700))
def test_the_nearest_node_is_found_on_a_line_that_winds_and_crosses_itself(seed, length_deg):
    rng, along = np.random.default_rng(seed), np.linspace(0, length_deg, 512)
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    nodes = direction(along, rng.uniform(0, 40) * np.sin(np.radians(along) * rng.uniform(0.5, 1.5))) @ turn
    stars = nodes[rng.integers(512, size=1500)] + rng.standard_normal((1500, 3)) * 10 ** rng.uniform(-3, 0.5, (1500, 1))
    stars /= np.linalg.norm(stars, axis=1, keepdims=True)
    line, nearest = SkyLine(nodes), np.argmax(stars @ nodes.T, axis=1)
    places, offsets = line.nearest(stars)
    assert np.abs(places - nearest).max() <= 1
    assert np.all(np.abs(offsets) <= separation_deg(stars, nodes[nearest]) + 0.02)
    assert_array_equal(line.nearest(stars[::-1])[0], places[::-1])
    assert np.isnan(line.nearest(np.full((1, 3), np.nan))).all()


@given(st.integers(0, 1000))
def test_the_toy_isochrone_is_galpys(seed):
    rng = np.random.default_rng(seed)
    x, y, z, vx, vy, vz = point = rng.uniform(-1, 1, (6, 1)) * np.repeat([2, 0.6], 3)[:, None]
    toy = galpy_module("actionAngle").actionAngleIsochrone(ip=galpy_module("potential").IsochronePotential(3.0, 0.7))
    radius = np.hypot(x, y)
    cylindrical = radius, (x * vx + y * vy) / radius, (x * vy - y * vx) / radius, z, vz, np.arctan2(y, x)
    expected = np.array(toy.actionsFreqsAngles(*cylindrical, use_physical=False))
    actions, angles = toy_coordinates(3.0, 0.7, point)
    assert_allclose(actions, expected[:3], atol=1e-10)
    assert_allclose(np.exp(1j * angles), np.exp(1j * expected[6:]), atol=1e-6)


def test_a_row_gives_back_the_harmonics_that_made_it():
    rng, orders = np.random.default_rng(0), np.arange(33)
    terms, eta = rng.standard_normal((60, TERMS)), rng.uniform(0, 2 * np.pi, (60, 80))
    true = (
        rng.standard_normal((TERMS, 33, 2, 6))
        * (orders <= np.repeat([32, 16, 8], [4, 6, 10])[:, None])[..., None, None]
    )
    true[:, 0, 1] = 0
    waves = np.stack([np.cos(eta[..., None] * orders), -np.sin(eta[..., None] * orders)], axis=-1)
    values = np.einsum("ot,tkwc,opkw->cop", terms, true, waves, optimize=True)
    found = fit_row(sums_of(np.array([np.cos(eta), -np.sin(eta), *values])), terms, rng.uniform(0.5, 1, 60))
    assert_allclose(found, true.reshape(TERMS, 66, 6), atol=1e-4)


def test_positions_alone_are_those_of_whole_stars(m68):
    source = m68._parts.angles.weighted_source(m68.config.grid, m68.config.window)
    whole, part = (draw(np.random.default_rng(1), range(30_000)) for draw in (source.draw, source.draw_positions))
    assert_allclose(part.sky, whole.sky[:3], atol=1e-4)
    assert_array_equal(part.weights, whole.weights)


def test_a_potential_that_is_left_to_galpy_gives_the_same_torus(m68, monkeypatch):
    from streamdask.dynamics import potential
    from streamdask.dynamics.actions import follow

    orbit, galaxy = m68.orbit, m68._parts.orbiting.galaxy
    monkeypatch.setattr(potential, "MOST_FORCE_ERROR", 0.0)
    assert not galaxy.is_compiled
    found, _ = next(follow(galaxy, orbit.plan, orbit.point))
    assert found.actions == pytest.approx(orbit.torus.actions, abs=1e-5)
    assert found.angles == pytest.approx(orbit.torus.angles, abs=2e-5)


@pytest.mark.parametrize("shape", [(), (0,), (5,), (4, 3)])
def test_the_galactic_latitude_is_astropys(shape):
    from astropy.coordinates import SkyCoord

    rng = np.random.default_rng(2)
    ra, dec = rng.uniform(0, 360, shape), rng.uniform(-90, 90, shape)
    found = sine_of_galactic_latitude(direction(ra, dec))
    assert np.shape(found) == shape
    assert_allclose(found, np.sin(SkyCoord(ra, dec, unit="deg").galactic.b.rad), atol=1e-6)


def test_a_grid_needs_none_of_astropys_coordinates():
    script = "import sys, streamdask.measurement.grid_request; sys.exit('astropy.coordinates' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
