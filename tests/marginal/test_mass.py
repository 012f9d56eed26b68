"""The lost stars' mass function, and the cluster's falling mass."""

import numpy as np
import pytest
from scipy.integrate import quad

from streamdask import Stream
from streamdask.config.observation import MassPrior, Population
from streamdask.inference.intervals import Distribution, edges_around
from streamdask.measurement import checks
from streamdask.measurement.marginalisation import stripping_errors
from streamdask.measurement.summary import _sum_of
from streamdask.stripping import accuracy
from streamdask.survey.mass_function import MAGNITUDES, LostStars, SeenStars, with_slope
from streamdask.survey.population import MassFunction, embedded_isochrone

from support import shared_file

POPULATION = Population(metallicity=-2.19)
ISOCHRONE = embedded_isochrone(POPULATION)
KNOWN = {"white_dwarf_share": (0, 0), "isochrone_error_mag": 0}


def seen_to(limit, absolute_g=None):
    count = 1 if absolute_g is None else len(absolute_g)
    return SeenStars(np.ones(count), np.tile(np.clip((limit - MAGNITUDES) / 0.05 + 0.5, 0, 1), (count, 1)), absolute_g)


def lost(seen, fainter=0.0, **settings):
    return LostStars.of(POPULATION, ISOCHRONE, MassPrior(**settings), (0.0, 0.0), fainter, seen)


def drawn(slope, count):
    masses = np.random.default_rng(0).choice(with_slope(POPULATION, slope).quantiles(100_000), count)
    return masses, ISOCHRONE.light(masses)[0]


def test_the_stream_files_own_mass_function_changes_nothing():
    found = lost(seen_to(4.5), slope=(-1.651, -1.649), **KNOWN)
    assert found.mass.mean == pytest.approx(0, abs=0.002) and found.mass.deviation < 0.002


@pytest.mark.parametrize("slope", [0.0, -0.8])
def test_another_mass_function_gives_the_mass_and_the_bright_stars_of_a_direct_count(slope):
    (masses, g), usual = drawn(slope, 400_000), drawn(-1.65, 400_000)[1]
    stars = np.sum(g < 5.5) / np.mean(usual < 5.5)  # N_T, which shows as many stars
    found = lost(seen_to(5.5), slope=(slope - 0.001, slope + 0.001), **KNOWN)
    assert stars * MassFunction(POPULATION).mean * np.exp(found.mass.mean) == pytest.approx(masses.sum(), rel=0.02)
    assert stars * np.exp(found.bright.mean) == pytest.approx(np.sum(g < 4.025), rel=0.04)


def test_a_stated_mass_function_is_taken_as_known():
    stated = POPULATION.model_copy(update={"slopes": (-0.84, -0.84)})
    found = LostStars.of(stated, ISOCHRONE, MassPrior(**KNOWN), (0.0, 0.0), 0.0, seen_to(4.5))
    assert np.abs(found.mass.logs).max() < 1e-9


def test_the_bright_stars_hardly_depend_on_the_slope():
    found = lost(seen_to(4.0))
    assert found.bright.deviation < 0.02 and found.mass.deviation > 0.2


def test_only_magnitudes_well_below_the_turn_off_narrow_the_slope():
    g = drawn(-0.4, 20_000)[1]
    shallow, deep = (lost(seen_to(limit, g[g < limit][:600])) for limit in (4.0, 9.0))
    means = [each.slopes @ each.slope_posterior for each in (shallow, deep)]
    widths = [
        np.sqrt((each.slopes - mean) ** 2 @ each.slope_posterior)
        for each, mean in zip((shallow, deep), means, strict=True)
    ]
    assert widths[0] > 0.4 and widths[1] < 0.2 and means[1] == pytest.approx(-0.4, abs=2.5 * widths[1])


def test_white_dwarfs_weigh_what_kroupas_function_gives():
    stars = quad(lambda m: m * (2 * m**-1.3 if m < 0.5 else m**-2.3), 0.1, 0.792, points=[0.5])[0]
    dwarfs = 0.6 * quad(lambda m: m**-2.3, 0.792, 8)[0]
    found = lost(seen_to(4.5), slope=(-1.651, -1.649), **KNOWN | {"white_dwarf_share": (1, 1)})
    assert np.exp(found.mass.mean) == pytest.approx(1 + dwarfs / stars, rel=0.005)


def test_a_shift_of_the_isochrone_stands_for_parsecs_ages():
    from streamdask.config.observation import Survey
    from streamdask.io.survey_files import build_gaia

    def counted(log_age):
        file = str(shared_file("data/isochrones/parsec_gaia_old_derived.csv"))
        population = POPULATION.model_copy(
            update={"isochrone_file": file, "log_age": log_age, "mass_range_msun": (0.1, 0.9)}
        )
        gaia = build_gaia(population, Survey())
        return np.mean(gaia.isochrone.light(gaia.masses.quantiles(200_000))[0] < 4.5)

    usual, younger = (lost(seen_to(4.5), each, slope=(-1.651, -1.649), **KNOWN).mass.mean for each in (0.0, -0.2))
    assert usual - younger == pytest.approx(np.log(counted(10.0) / counted(10.1)), abs=0.05)


@pytest.fixture(scope="module")
def dissolving():
    settings = {"cluster.half_mass_radius_pc": 20, "cluster.relaxation_time_myr": 1000, "grid.max_age_myr": 6000}
    settings |= {"population.metallicity": -2.19, "population.mass_range_msun": [0.1, 0.792], "survey": {}}
    stream = Stream.load("pal5", settings | {"published.initial_mass_msun": 15_000})
    return stream.measure(shared_file("faults/mock_dissolving.csv"), complete=True, realisations=2, draws=128)


def test_a_dissolving_cluster_gives_back_its_age_rate_and_past_mass(dissolving):
    summary = dissolving.summary
    for key, truth in {"age_myr": 2146, "stars_per_myr_per_arm": 30, "mass_at_accretion_msun": 50_600}.items():
        assert summary["headline"][key]["lower_95"] < truth < summary["headline"][key]["upper_95"]
    assert summary["headline"]["age_myr"]["upper_95"] < 2.5 * summary["headline"]["age_myr"]["lower_95"]
    assert summary["joint"]["stars_per_myr_per_arm"]["upper_95"] < 30  # A constant mass misses.
    assert "large_mass_loss" in set(summary["joint"]["warning_codes"]) - set(summary["warning_codes"])
    assert summary["error_budget"]["mass_loss"]["mass_function"] > 0.15
    assert not summary["joint"]["reliable"] and not summary["paper_method"]["reliable"]


def test_the_mass_at_accretion_holds_the_error_of_todays_mass():
    nodes = np.linspace(-0.6, 0.6, 200)
    lost = Distribution.from_log_density(nodes, edges_around(nodes), -0.5 * (nodes / 0.05) ** 2)
    found = _sum_of(np.random.default_rng(0).normal(1000, 120, 512), lost, 1000.0)
    assert (found["value"], found["error"]) == pytest.approx((2000, 130), abs=12)


def test_the_result_stands_beside_the_catalogues_models(dissolving):
    summary = dissolving.summary
    assert summary["nbody"]["mass_loss_msun_per_myr_per_arm"] == pytest.approx(13_400 / 7700 / 2)
    assert "exceeds_birth_mass" in summary["warning_codes"] and "N-body runs expect" in str(dissolving)


@pytest.mark.parametrize(("times", "codes"), [(9.5, []), (10.5, ["far_above_nbody"])])
def test_a_rate_far_above_the_nbody_one_is_told_and_stands(dissolving, times, codes):
    summary, name = dissolving.summary, "mass_loss_msun_per_myr_per_arm"
    summary = summary | {"nbody": {name: summary["marginal"][name]["lower_95"] / times}}
    found = list(checks._nbody(checks.Case("list", summary, None, None, None, [])))
    assert [each.code for each in found if not each.fails] == codes


def test_the_draws_errors_of_the_stripping_model_are_twice_those_in_the_nbody_runs():
    errors = accuracy.FREQUENCY_ERROR, accuracy.SPREAD_ERROR, accuracy.PULSE_WIDTH_ERROR
    assert stripping_errors(Stream.load("pal5").config) == pytest.approx(2 * np.array(errors), abs=0.005)
