"""The compiled integrator against galpy's own, and how galpy's potentials are read."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamdask import Stream, StreamdaskError
from streamdask._utils.units import GRAVITY, KM_S_PER_KPC_MYR
from streamdask.config.galaxy import Bar, GalaxyPrior, Halo, Lmc, Potential
from streamdask.dynamics.galaxy_family import GalaxyFamily, square_root
from streamdask.dynamics.galpy_potential import PROBES_KPC
from streamdask.dynamics.integrator import COARSEST_STEP, FINEST_STEP
from streamdask.dynamics.perturbers import with_bar, with_lmc
from streamdask.dynamics.potential import Galaxy, galpy_module
from streamdask.errors import OrbitError
from streamdask.stream import parts_of

START, TIMES = np.array([4.1, 7.3, 6.1, 0.17, -0.28, 0.02]), np.linspace(0, 3000, 31)
PLUNGING = np.array([6.0, 6.5, 4.7, 0.03, 0.05, 0.09])  # It passes within 1 kpc of the centre, as M92 does.


@pytest.fixture(scope="module")
def galpy():
    return galpy_module("potential")


@pytest.fixture(scope="module")
def galaxy(m68):
    return parts_of(m68).orbiting.galaxy


def miss_kpc(galaxy, start=START, times=TIMES):
    return np.abs(galaxy.field.trace(start, times) - galaxy.galpy.trace(start, times))[..., :3].max()


def test_orbits_are_those_of_galpy(galaxy):
    assert miss_kpc(galaxy) < 1e-4
    assert miss_kpc(galaxy, PLUNGING, TIMES / 2) < 2e-3


@pytest.mark.parametrize(
    "parts",
    [
        lambda galpy: [galpy.LogarithmicHaloPotential(normalize=1, q=0.85, core=0.1)],
        lambda galpy: [*galpy.MWPotential2014[:2], galpy.TriaxialNFWPotential(normalize=0.35, a=2, c=0.8)],
        lambda galpy: [galpy.MN3ExponentialDiskPotential(normalize=0.5), galpy.HernquistPotential(normalize=0.5, a=2)],
    ],
)
def test_flattened_potentials_are_compiled(galpy, parts):
    galaxy = Galaxy.from_object(parts(galpy))
    assert galaxy.is_compiled
    assert miss_kpc(galaxy) < 3e-3


def test_a_halo_from_a_python_density_gives_the_orbit_of_its_closed_form(galpy):
    bulge, disc, halo = galpy.MWPotential2014
    numerical = galpy.AnySphericalPotential(dens=lambda radius: halo.dens(radius, 0.0, use_physical=False))
    orbit, true = (Galaxy.from_object([bulge, disc, each]).integrate(START, TIMES) for each in (numerical, halo))
    assert np.abs(orbit - true).max() < 1e-4


def test_a_varied_model_has_the_forces_of_the_same_galaxy_built_with_galpy(m68, galaxy):
    varied = galaxy.mass_model.varied(1.2, 0.8, 0.85, 1.1)
    density, scale, flattening = varied.halo
    components = m68.config.potential.components
    settings = Potential(
        components=components | {"disc": components["disc"] | {"amp": "7.48e10 Msun"}},
        halo=Halo(density_msun_kpc3=density, scale_radius_kpc=scale, flattening=flattening),
    )
    radius, height = PROBES_KPC
    forces = varied.field().accelerations(np.transpose([radius, 0 * radius, height]))
    np.testing.assert_allclose(forces[:, ::2].T, Galaxy.from_config(settings).galpy.forces(radius, height), 1e-4)


@given(st.floats(-3000, 3000), st.integers(0, 199), st.sampled_from([0.5, COARSEST_STEP]))
def test_a_star_moves_the_same_whoever_shares_its_block(galaxy, end, index, step):
    points = START * np.random.default_rng(1).normal(1, 0.2, (200, 6))
    together = galaxy.field.advance(points, 0.0, np.linspace(0, end, 200), step)
    alone = galaxy.field.advance(points[[index]], 0.0, np.linspace(0, end, 200)[index], step)
    assert together[index] == pytest.approx(alone[0], abs=1e-7)


@pytest.mark.parametrize(("start", "age"), [(START, 12_000.0), (PLUNGING, 2000.0)])
def test_single_precision_adds_little_to_a_coarse_steps_own_error(galaxy, start, age):
    field = galaxy.mass_model.varied(1.0, 1.0, 0.9, 1.0).field()
    points, steps = start * np.random.default_rng(1).normal(1, 0.02, (200, 6)), (FINEST_STEP, 0.6 - 1e-12, 0.6)
    true, double, single = (field.advance(points, -age, 0.0, step)[:, :3] for step in steps)
    assert np.array_equal(single, np.float32(single))
    assert not np.array_equal(double, np.float32(double))
    rounding, own = (np.median(np.linalg.norm(each - double, axis=1)) for each in (single, true))
    assert rounding < 0.25 * own


def test_steps_too_short_for_a_single_precision_clock_stop_no_star(galaxy):
    razor_thin = replace(galaxy.field, thickness=1e-5)
    points = START * np.random.default_rng(1).normal(1, 0.02, (20, 6))
    true, found = (each.advance(points, -12_000.0, -11_000.0, 0.6) for each in (galaxy.field, razor_thin))
    assert np.abs(found - true)[:, :3].max() < 0.01


def test_the_bar_is_that_of_galpy(galpy):
    static, bar = Galaxy.from_object(galpy.MWPotential2014), Bar()
    barred = galpy.DehnenBarPotential(
        omegab=bar.pattern_speed_km_s_kpc * 8 / 220,
        rb=bar.radius_kpc / 8,
        Af=bar.strength / 3 * (8 / bar.radius_kpc) ** 3,
        barphi=math.radians(bar.angle_deg),
        tform=-1e4,
        tsteady=1,
    )
    reference, times = Galaxy.from_object([*galpy.MWPotential2014, barred]), -TIMES / 6
    assert reference.integrator is reference.galpy
    true = reference.integrate(PLUNGING, times)
    assert np.abs(with_bar(static.field, bar).trace(PLUNGING, times) - true).max() < 2e-3
    assert np.abs(static.integrate(PLUNGING, times) - true).max() > 0.2


def test_the_lmc_pulls_stars_and_the_galactic_centre(m68, galaxy):
    lmc = Lmc()
    field = with_lmc(galaxy.field, lmc, parts_of(m68).orbiting.observer)
    today = field.satellite_path[round(-field.satellite[2] / field.satellite[3])]
    assert today == pytest.approx([0.6, 41.0, -27.0], abs=1.2)  # Kallivayalil et al. 2013, in our frame

    def pull(offset):
        distance = np.linalg.norm(offset)
        return GRAVITY * lmc.mass_msun * offset / distance / (distance + lmc.scale_radius_kpc) ** 2

    added = field.accelerations(START[:3]) - galaxy.field.accelerations(START[:3])
    assert added[0] == pytest.approx(pull(today - START[:3]) - pull(today), rel=1e-6)
    there_and_back = field.advance(field.advance(START[None], 0.0, -1000.0, FINEST_STEP), -1000.0, 0.0, FINEST_STEP)
    assert there_and_back[0] == pytest.approx(START, abs=1e-4)


def test_the_prior_holds_the_circular_speed_at_the_sun(m68, galaxy):
    family = GalaxyFamily(galaxy.mass_model, galaxy.field, m68.config.sun, m68.config.cluster)
    mean, covariance = family.prior(GalaxyPrior(cluster_mass=0))
    root = square_root(covariance)
    draws = mean + np.random.default_rng(0).standard_normal((300, root.shape[1])) @ root.T
    near, far = np.std([family.rotation_curve(each, np.array([8.275, 20.0])) for each in draws], axis=0)
    assert 3.5 < near < 5.5 < far
    assert not draws[:, -1].any()


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (lambda galpy: galpy.TriaxialNFWPotential(amp=0.1, b=0.9), "not axisymmetric"),
        (
            lambda galpy: galpy.DehnenSmoothWrapperPotential(pot=galpy.PlummerPotential(amp=0.1), tform=-90, tsteady=9),
            "changes with time",
        ),
    ],
)
def test_other_potentials_have_no_angles(galpy, extra, reason):
    with pytest.raises(OrbitError, match=reason):
        _ = Stream.load("m68", potential=[*galpy.MWPotential2014, extra(galpy)]).orbit


def test_a_force_that_depends_on_velocity_is_refused(galpy):
    with pytest.raises(StreamdaskError, match="depends on velocity"):
        Stream.load("m68", potential=[*galpy.MWPotential2014, galpy.NonInertialFrameForce(Omega=0.1)])


@pytest.mark.parametrize("form", ["sum", "turned off"])
def test_a_potential_keeps_its_own_units(galpy, form):
    units = {} if form == "sum" else {"ro": 8.2, "vo": 240}
    parts = [galpy.MiyamotoNagaiPotential(normalize=0.6, a=0.4, b=0.04, **units)]
    parts.append(galpy.NFWPotential(normalize=0.4, a=2, **units))
    for part in parts:
        part.turn_physical_off()
    potential = galpy.CompositePotential(*parts, ro=8.2, vo=240) if form == "sum" else parts
    assert Galaxy.from_object(potential).circular_speed(8.2) * KM_S_PER_KPC_MYR == pytest.approx(240, rel=1e-5)


@pytest.mark.parametrize(
    ("component", "message"),
    [
        ({"class": "EinastoPotential", "amp": "1e6 Msun/kpc3", "n": 1, "h": 2}, r"extra\.h needs its unit"),
        ({"class": "NFWPotential", "vmax": 200, "rmax": "30 kpc"}, r"extra\.vmax needs its unit"),
        ({"class": "NFWPotential", "vmax": "200 km/s", "rmax": 30}, r"extra\.rmax needs its unit"),
        ({"class": "PlummerPotential", "amp": "1e10 Msun"}, r"extra\.b is missing"),
        ({"class": "Potential"}, "cannot build"),
    ],
)
def test_every_argument_with_a_dimension_needs_its_unit(component, message):
    with pytest.raises(StreamdaskError, match=message):
        Galaxy.from_config(Potential(components={"extra": component}))


def test_a_virial_mass_may_have_a_unit():
    def speed(mass):
        halo = {"class": "NFWPotential", "mvir": mass, "conc": 15.3}
        return Galaxy.from_config(Potential(components={"halo": halo})).circular_speed(20.0)

    assert speed("8e11 Msun") == pytest.approx(speed(0.8))
