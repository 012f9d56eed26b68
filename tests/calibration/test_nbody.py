"""The real N-body snapshot: a cluster on a Pal 5-like orbit that lost 86% of its mass."""

import tomllib

import numpy as np
import pytest
from scipy import stats

from streamdask._utils.units import KM_S_PER_KPC_MYR, TWO_PI
from streamdask.calibration.calibration_result import FIGURE_NAMES
from streamdask.calibration.parameters import parameters
from streamdask.calibration.snapshot import read_snapshot
from streamdask.dynamics.actions import follow
from streamdask.errors import StreamdaskError
from streamdask.io.stream_file import load_config
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.prediction import predict
from streamdask.stripping.laws import StrippingLaws
from streamdask.stripping.sampler import Sampler


@pytest.fixture(scope="module")
def orbiting(nbody):
    return OrbitingCluster(nbody.config.cluster, nbody.config.sun, nbody.config.potential)


@pytest.fixture(scope="module")
def model_stars(nbody, orbiting):
    torus = orbiting.orbit.torus
    laws = StrippingLaws(nbody.config.model, torus.angles[0], torus.frequencies[0])
    return Sampler(laws, nbody.escapers.oldest).draw(np.random.default_rng(0), 400_000)


def vectors(result, name):
    return np.column_stack([result.columns[f"{name}_{axis}"] for axis in (1, 2, 3)])


def test_the_written_cluster_is_at_the_known_centre(nbody, orbiting):
    point = orbiting.orbit.point * [1, -1, 1, 1, -1, 1]  # back in the snapshot's frame
    assert point[:3] == pytest.approx([-2.0163, -7.4025, 8.8124], abs=3e-4)
    assert point[3:] * KM_S_PER_KPC_MYR == pytest.approx([105.586, -54.448, -189.257], abs=0.02)
    assert orbiting.orbit.radial_period == pytest.approx(304, abs=0.5)
    assert orbiting.orbit.torus.actions[1] < 0  # with the disc, like Pal 5


def test_the_mass_history_runs_between_the_known_masses(nbody):
    masses = nbody.config.model.mass_history.mass_msun
    assert masses[0] == nbody.config.cluster.mass_msun == pytest.approx(5201, rel=0.01)
    assert masses[-1] == pytest.approx(36_789, abs=1)
    assert nbody.config.model.mass_history.frequency_exponent == pytest.approx(1 / 3, abs=0.05)


def test_plain_stripping_ages_and_frequencies_are_the_known_ones(nbody):
    frequencies = nbody.columns["frequency_1"]
    ages, speeds = nbody.columns["angle_1"] / frequencies, 1e3 * np.abs(frequencies)
    assert np.nanquantile(ages, 0.999) == pytest.approx(12_200, abs=50)
    young, old = speeds[ages < 2000], speeds[(ages > 10_000) & (ages < 12_300) & (speeds < 1)]
    assert [young.mean(), young.std(), old.mean()] == pytest.approx([0.243, 0.065, 0.428], rel=0.03)


def test_the_oldest_stars_have_a_fast_tail_that_the_reference_spread_lacks(nbody):
    """The reference gives 0.093 mrad/Myr and does not say which stars it kept. All of ours give 18% more."""
    frequencies = nbody.columns["frequency_1"]
    ages, speeds = nbody.columns["angle_1"] / frequencies, 1e3 * np.abs(frequencies)
    old = speeds[(ages > 10_000) & (ages < 12_300) & (speeds < 1)]
    assert old.std() == pytest.approx(0.110, rel=0.03)
    assert stats.skew(old) > 0.3


def test_angles_and_actions_match_the_slow_forward_map(nbody, nbody_file, orbiting):
    rows = np.flatnonzero(np.isfinite(nbody.columns["angle_1"]))[::4500]
    points = read_snapshot(nbody_file, None, "galpy")[1][rows]
    axes, centre = np.array(nbody.config.model.axes), orbiting.orbit.torus
    tori = [torus for torus, _ in follow(orbiting.galaxy, orbiting.orbit.plan, points)]

    def misses(name, true):
        slow = np.array([getattr(torus, true) for torus in tori])
        return vectors(nbody, name)[rows] @ axes + getattr(centre, true) - slow

    assert np.abs((misses("angle", "angles") + np.pi) % TWO_PI - np.pi).max() < 3e-4
    assert np.abs(misses("action", "actions")).max() < 2e-4
    assert np.abs(misses("frequency", "frequencies")).max() < 2e-7
    assert np.abs(nbody.columns["angle_1"][rows]).max() > TWO_PI * 0.8  # some had to be unwrapped


def test_both_arms_pulse_together_even_at_the_oldest_ages(nbody):
    stars = nbody.escapers
    assert not nbody.is_linear
    for arm in (1, -1):
        old = stars.ages[(stars.arms == arm) & (stars.ages > 9000)]
        wave = np.mean(np.exp(1j * nbody.source.phase(old)))
        assert abs(wave) > 0.4 and abs(np.angle(wave)) < 0.6


def test_only_the_mass_history_gives_the_density_along_the_stream(nbody, model_stars):
    assert nbody.evolving.gap < 0.05 < nbody.constant.gap
    # The same again with stars drawn from the written file, and none left out on either side.
    drawn, real = np.sort(np.abs(model_stars.angle_offsets[0])), np.sort(np.abs(nbody.escapers.angles[:, 0]))
    gap = np.abs(np.searchsorted(drawn, real) / len(drawn) - np.arange(len(real)) / len(real)).max()
    assert gap == pytest.approx(nbody.evolving.gap, abs=0.005)


def test_the_fitted_age_is_near_the_true_one_on_a_grid_that_reaches_past_it(nbody):
    assert nbody.config.grid.max_age_myr >= 14_000
    assert nbody.evolving.fitted_age == pytest.approx(12_200, rel=0.03)
    assert nbody.constant.fitted_age > 14_000


def test_the_written_frequencies_give_the_stars_actions(nbody, orbiting, model_stars):
    eigenvalues = orbiting.orbit.eigenvalues(np.array(nbody.config.model.axes))
    drawn = model_stars.arm[:, None] * model_stars.frequency_offsets.T / eigenvalues
    real = np.sign(nbody.columns["angle_1"])[:, None] * vectors(nbody, "action")
    expected, found = (np.nanpercentile(actions, [16, 50, 84], axis=0) for actions in (real, drawn))
    assert np.all(np.abs(found - expected) < 0.1 * (expected[2] - expected[0]))


def test_the_masses_reach_the_giants_of_the_given_metallicity(nbody):
    """With M68's range of masses this isochrone would have no giants, and the mass loss would be 24 times too high."""
    assert nbody.config.population == predict("m68", metallicity=-1.4).config.population
    assert nbody.config.population.mass_range_msun[1] > load_config("m68").population.mass_range_msun[1] + 0.01


def test_the_star_table_has_a_row_and_units_for_every_star(nbody):
    table = nbody.stars
    assert len(table) == 99_998
    assert [str(table[name].unit) for name in ("stripping_age", "stripping_angle_2", "frequency_shift")] == [
        "Myr",
        "rad",
        "rad / Myr",
    ]
    assert np.isnan(table["stripping_age"][table["in_cluster"]]).all()


def test_saving_writes_a_file_that_reads_back_and_replaces_nothing_unasked(nbody, tmp_path):
    file = tmp_path / "pal5_like.toml"
    nbody.save(file)
    assert load_config(file) == nbody.config
    model = tomllib.loads(file.read_text(encoding="utf-8"))["model"]
    assert model["origin"] == "calibrated" and len(model["axes"]) == 3
    assert model["errors"].keys() == parameters(nbody.config.model).keys()
    assert min(model["errors"].values()) > 0
    assert {"constant_gaussian", "constant_lognormal", "gumbel"} <= model.keys()
    for name in FIGURE_NAMES:
        assert (tmp_path / f"pal5_like.{name}.png").read_bytes().startswith(b"\x89PNG")
    file.unlink()
    with pytest.raises(StreamdaskError, match=r"\.png exists"):
        nbody.save(file)
    assert not file.exists()
