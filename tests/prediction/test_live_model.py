"""The model that is fitted to a live cluster, the choice of engine, and what `init` takes from a catalogue."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from streamdask import OrbitError, Stream, StreamdaskError, StreamdaskWarning
from streamdask._utils.units import TWO_PI
from streamdask.io.stream_file import load_config
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.prediction import predict
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.prediction.predicted_model import live_model
from streamdask.stripping.laws import StrippingLaws
from streamdask.stripping.pulse_fit import PHASES, Pulses, fit_to_phases
from streamdask.stripping.sampler import Sampler
from streamdask.survey.known_clusters import cluster_at

PAPER = load_config("m68")


@pytest.fixture(scope="module")
def catalogue():
    """M68 under the column names of Baumgardt's catalogue, with a mock cluster on its track and one far from it."""
    node = Stream.load("m68").track.query("angle > 0.5").iloc[0]
    rows = [("NGC_4590", 189.867, -26.744), ("Near", node.ra, node.dec), ("Far", 20.0, -40.0)]
    table = Table(rows=rows, names=("Cluster", "RA", "DEC"))
    values = {"Rsun": 10.404, "mualpha": -2.739, "mu_delta": 1.779, "<RV>": -92.07, "Mass": 1.25e5, "rh,m": 7.27}
    values |= {"Rsun_err": 0.104, "mualpha_err": 0.06, "mu_delta_err": 0.001, "ERV": 0.2, "DM": 1e4}
    for name, value in (values | {"lg(Trh)": 9.48, "MF": -1.17}).items():
        table[name] = value
    return table


@pytest.fixture(scope="module")
def m68(catalogue):
    return predict("M68", clusters=catalogue)


def test_m68s_live_cluster_gives_the_papers_model(m68):
    live, paper = m68.config.model, PAPER.model
    assert (live.engine, live.untested) == ("angles", ())
    assert live.constant_gaussian.mean_mrad_myr == pytest.approx(paper.constant_gaussian.mean_mrad_myr, rel=0.1)
    assert live.constant_gaussian.spread_mrad_myr == pytest.approx(paper.constant_gaussian.spread_mrad_myr, rel=0.2)
    assert live.perpendicular.spread_mrad_gyr == pytest.approx(paper.perpendicular.spread_mrad_gyr, rel=0.2)
    assert live.perpendicular.mean_mrad_gyr == pytest.approx(paper.perpendicular.mean_mrad_gyr, abs=2)
    assert live.stripping_angle.mean_mrad[1:] == pytest.approx(paper.stripping_angle.mean_mrad[1:], abs=1.5)
    angles = np.linspace(0.02, 2.5, 500)
    found, true = (np.cumsum(each.angle_density(angles, 3040)) for each in (m68, Stream.load("m68")))
    assert np.abs(found / found[-1] - true / true[-1]).max() < 0.05


def test_the_snapshots_live_cluster_gives_its_last_two_gyr(snapshot):
    """The cluster weighed about 6,200 M☉ on average over that time."""
    cluster = snapshot.cluster.model_copy(update={"mass_msun": 6200.0})
    along = live_model(OrbitingCluster(cluster, snapshot.sun, snapshot.potential), "angles").constant_gaussian
    assert along.mean_mrad_myr == pytest.approx(0.243, rel=0.1)
    assert along.spread_mrad_myr == pytest.approx(0.065, rel=0.2)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(-3, 3))
def test_pulses_are_given_back_at_any_delay(delay):
    model = PAPER.model.model_copy(update={"delay_myr": delay})
    stars = Sampler(StrippingLaws(model, 0.0, 1.0), 160 * TWO_PI).draw(np.random.default_rng(0), 8000)
    found = fit_to_phases(-stars.stripping_age % TWO_PI, 1e3 * stars.arm * stars.frequency_offsets[0], 160)
    true = Pulses(delay, model.rate, model.frequency_mean_mrad_myr, model.frequency_spread_mrad_myr, True)
    assert found.delay_rad == pytest.approx(delay, abs=0.04)
    assert found.at(PHASES)[1] == pytest.approx(true.at(PHASES)[1], rel=0.06)


def test_the_catalogue_gives_the_structure_and_the_priors(m68):
    cluster, prior = m68.config.cluster, m68.config.galaxy_prior
    assert (cluster.half_mass_radius_pc, cluster.relaxation_time_myr) == (7.27, 3020)
    assert (prior.cluster_distance, prior.cluster_mass, prior.cluster_radial_velocity_km_s) == (0.01, 0.08, 0.2)
    assert prior.cluster_proper_motion_mas_yr == (0.065, 0.025)
    assert m68.config.population.slopes == PAPER.population.slopes


def test_a_unit_in_a_catalogues_column_name_is_converted(catalogue):
    table = catalogue.copy()
    table["Rsun"] *= 1000
    table["lg(Trh)"] = 3.02
    table.rename_columns(["Rsun", "lg(Trh)"], ["Rsun [pc]", "Trh (Gyr)"])
    assert ClusterTable.read(table).cluster("M68")[1] == pytest.approx(ClusterTable.read(catalogue).cluster("M68")[1])


def test_the_catalogues_mass_function_is_an_option(catalogue):
    options = {"mass_function": "catalogue", "reference": "m68"}
    assert predict("M68", clusters=catalogue, **options).config.population.slopes == (-1.17, -1.17)
    assert predict("pal5", **options).config.population.slopes == (-0.84, -0.84)
    with pytest.raises(StreamdaskError, match="No mass-function slope"):
        predict("Far", clusters=catalogue[catalogue.colnames[:-1]], **options)


def test_another_cluster_on_the_track_is_left_out_of_real_stars_and_mocks(m68, catalogue):
    circle, *known = m68.config.window.excluded
    assert known and all(cluster_at(*each.centre_deg).name != "NGC 4590" for each in known)
    assert circle.centre_deg == pytest.approx(tuple(catalogue["RA", "DEC"][1]), abs=1e-4)
    # G·M·r² / (2·v²) gives about 80 pc at 11 kpc from the Galaxy's centre.
    assert 0.35 < circle.radius_deg < 0.55
    mock, footprint = m68.mock_catalogue(3000, rate=30), m68._parts.footprint
    gaps = SkyCoord(mock.ra, mock.dec, unit="deg").separation(SkyCoord(*circle.centre_deg, unit="deg")).deg
    fitted = footprint.is_fitted(footprint.locate({"ra": mock.ra.to_numpy(), "dec": mock.dec.to_numpy()}))
    assert gaps.min() < circle.radius_deg < gaps[fitted].min() < 1.5 * circle.radius_deg


def test_a_plunging_orbit_gets_direct_orbits_without_a_search_for_angles(monkeypatch, tmp_path, quietly):
    monkeypatch.setattr(OrbitingCluster, "orbit", property(lambda _: pytest.fail("Angles were looked for.")))
    predict("m2").save(tmp_path / "m2.toml")
    stream = Stream.load(tmp_path / "m2.toml")
    assert (stream.config.model.engine, stream.config.track.source) == ("orbits", "ridge")
    assert "The pericentre is only" in (tmp_path / "m2.toml").read_text(encoding="utf-8")
    mock = stream.simulate(500, rate=0.5).isel(realisation=0).compute()
    located = stream.locate(SkyCoord(mock.ra.values, mock.dec.values, unit="deg"))
    assert np.median(np.abs(located.track_offset)) < 1


def test_auto_turns_to_orbits_if_the_map_is_not_trusted_and_angles_does_not(catalogue, m68):
    strict = {"clusters": catalogue, "overrides": {"trust.max_map_error_deg": 1e-6}}
    assert predict("M68", engine="angles", **strict).config.model == m68.config.model
    model = predict("M68", **strict).config.model
    assert model.engine == "orbits"
    assert model.constant_gaussian.mean_mrad_myr == pytest.approx(0.391, rel=0.1)


def test_angles_are_refused_in_a_barred_galaxy():
    with pytest.raises(OrbitError, match="has a bar"):
        predict("m68", engine="angles", overrides={"potential.bar": True})


def test_a_missing_radius_and_relaxation_time_get_defaults_and_warnings(catalogue):
    table = catalogue[[name for name in catalogue.colnames if name not in ("rh,m", "lg(Trh)")]]
    table["Cluster"][0] = "mine"
    with pytest.warns(StreamdaskWarning) as caught:
        predict("mine", clusters=table, engine="angles")
    assert {"default_radius", "default_relaxation"} <= {getattr(each.message, "code", "") for each in caught}
