"""Which galpy potentials serve, and how those without C code are followed."""

import copy

import numpy as np
import pytest

from streamdask import StreamdaskError
from streamdask.dynamics.potential import Galaxy, galpy_module
from streamdask.prediction import predict

START, TIMES = np.array([4.1, 7.3, 6.1, 0.17, -0.28, 0.02]), np.linspace(0, 3000, 301)


@pytest.fixture(scope="module")
def galpy():
    return galpy_module("potential")


def without_c(component):
    component = copy.copy(component)
    component.hasC = False
    return component


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (lambda galpy: galpy.DehnenBarPotential(), "not axisymmetric"),
        (lambda galpy: galpy.TriaxialNFWPotential(amp=0.1, b=0.9), "not axisymmetric"),
        (
            lambda galpy: galpy.DehnenSmoothWrapperPotential(pot=galpy.PlummerPotential(amp=0.1), tform=-90, tsteady=9),
            "changes with time",
        ),
        (lambda galpy: galpy.NonInertialFrameForce(Omega=0.1), "depends on velocity"),
        (
            lambda galpy: galpy.ChandrasekharDynamicalFrictionForce(sigmar=lambda r: 0.7 + 0 * r, nr=11),
            "depends on velocity",
        ),
    ],
)
def test_other_potentials_are_refused_with_the_reason(galpy, extra, reason):
    with pytest.raises(StreamdaskError, match=reason):
        predict("m68", potential=[*galpy.MWPotential2014, extra(galpy)])


@pytest.mark.parametrize("tabulated", [(0, 1, 2), (1,), (0, 2)])
def test_a_tabulated_potential_gives_the_same_orbit(galpy, tabulated):
    parts = [without_c(part) if index in tabulated else part for index, part in enumerate(galpy.MWPotential2014)]
    orbit, true = (Galaxy.from_object(each).integrate(START, TIMES) for each in (parts, galpy.MWPotential2014))
    assert 0 < np.abs(orbit - true).max() < 1e-4


def test_a_halo_from_a_python_density_gives_the_orbit_of_its_closed_form(galpy):
    bulge, disc, halo = galpy.MWPotential2014
    numerical = galpy.AnySphericalPotential(dens=lambda radius: halo.dens(radius, 0.0, use_physical=False))
    assert not numerical.hasC
    orbit, true = (Galaxy.from_object([bulge, disc, each]).integrate(START, TIMES) for each in (numerical, halo))
    assert np.abs(orbit - true).max() < 1e-4


def test_a_disc_too_thin_for_the_table_is_refused(galpy):
    thin = without_c(galpy.MiyamotoNagaiPotential(normalize=0.6, a=3 / 8, b=0.05 / 8))
    with pytest.raises(StreamdaskError, match="too sharp to tabulate"):
        Galaxy.from_object([thin, galpy.MWPotential2014[2]]).integrate(START, TIMES)


def test_an_orbit_beyond_the_table_is_refused(galpy):
    galaxy = Galaxy.from_object([without_c(part) for part in galpy.MWPotential2014])
    with pytest.raises(StreamdaskError, match="beyond 120 kpc"):
        galaxy.integrate(START * [1, 1, 1, 1.6, 1.6, 1.6], TIMES)
