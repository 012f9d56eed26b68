"""A cluster's name, wherever a stream file would do."""

import json

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from streamdask import Stream, StreamdaskError, StreamdaskWarning
from streamdask.cli import main
from streamdask.io.tables import find_member_lists
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.prediction import predict
from streamdask.prediction.base_settings import BaseSettings
from streamdask.prediction.cluster_figures import ClusterFigures
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.prediction.expected_stars import MAX_G, STREAM_AGE_MYR, expected_stars
from streamdask.prediction.predicted_model import Predictor
from streamdask.prediction.window_plan import HiddenByDiscError
from streamdask.studies.census.cluster_list import Settings, load_clusters
from streamdask.survey.known_clusters import cluster_named, published_figures

from support import shared_file

pytestmark = pytest.mark.usefixtures("quietly")


@pytest.fixture(scope="module")
def ngc288():
    return Stream.load("NGC 288")


@pytest.fixture
def cached_only(ngc288, monkeypatch):
    monkeypatch.setattr(Predictor, "_predict", lambda *_: 1 / 0)


@pytest.mark.parametrize(("name", "preset"), [("NGC 4590", "m68"), ("Pal. 5", "pal5"), ("Messier 2", "m2")])
def test_another_name_of_a_presets_cluster_gives_the_preset(name, preset):
    assert Stream.load(name).config == Stream.load(preset).config


def test_a_stream_file_is_made_once_for_all_names_and_settings_of_the_fit(ngc288, cached_only):
    assert Stream.load("ngc288").config == predict("NGC_0288").config == ngc288.config
    setting = {"prior.foreground_share": 0.2}
    assert Stream.load("NGC 288", setting).config == ngc288.replace(setting).config
    for setting in ("cluster.mass_msun=2e5", "query.min_latitude_deg=30", "potential.halo.flattening=0.9"):
        with pytest.raises(ZeroDivisionError):
            Stream.load("NGC 288", [setting])


def test_the_stream_file_has_the_published_figures(ngc288):
    config = ngc288.config
    assert (config.name, config.cluster.mass_msun, config.cluster.half_mass_radius_pc) == ("NGC 288", 96_200, 8.56)
    assert config.population.metallicity == pytest.approx(-1.3, abs=0.1)
    assert config.galaxy_prior.cluster_distance == pytest.approx(0.01, rel=0.05)
    assert config.galaxy_prior.cluster_proper_motion_mas_yr == pytest.approx((0.024, 0.024), rel=0.05)


def test_warnings_come_again_from_the_cache_and_neighbours_are_masked_unasked():
    for _ in range(2):
        with pytest.warns(StreamdaskWarning, match="untested at an eccentricity"):
            circles = predict("Pal 5", reference="m68").config.window.excluded
    assert (229.638, 2.081) in [each.centre_deg for each in circles]  # M5


def test_a_file_wins_over_a_name_and_a_folder_does_not(ngc288, cached_only, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ngc288").mkdir()
    Stream.load("m68").save("M13")
    assert Stream.load("M13").config.name == "M68"
    assert main(["info", "ngc288"]) == 0 and "NGC 288" in capsys.readouterr().out
    assert main(["query", "ngc288"]) == 0 and capsys.readouterr().out.strip() == ngc288.adql.strip()
    with pytest.raises(StreamdaskError, match="does not exist"):
        Stream.load("ngc/288")


@pytest.mark.parametrize(
    ("typed", "meant"), [("NGC 2888", "NGC 288"), ("NGC 6025", "NGC 6205"), ("omega Cne", "omega Cen")]
)
def test_a_nearly_right_name_gets_a_suggestion(typed, meant):
    with pytest.raises(StreamdaskError, match=f"Did you mean '{meant}'"):
        Stream.load(typed)


def test_a_stream_behind_the_disc_is_refused_before_the_live_cluster_runs(monkeypatch):
    monkeypatch.setattr(OrbitingCluster, "escapers", property(lambda _: 1 / 0))
    with pytest.raises(HiddenByDiscError, match=r"lower query\.min_latitude_deg"):
        Stream.load("NGC 6440")
    with pytest.raises(ZeroDivisionError):
        Stream.load("NGC 6440", {"query.min_latitude_deg": 2})


def test_run_saves_the_stream_file_but_keeps_a_users_own(ngc288, cached_only, tmp_path):
    members, file = shared_file("data/members/ngc288.fits"), tmp_path / "stream.toml"
    command = ["run", "NGC 288", f"--members={members}", f"--out={tmp_path}", "--fixed-galaxy", "--realisations=2"]
    assert main(command) == 0
    assert Stream.load(file).config == ngc288.config and "# From Vasiliev" in file.read_text(encoding="utf-8")
    assert json.loads((tmp_path / "summary.json").read_text())["n_stars"] > 50
    file.write_text("mine")
    assert main(command) == 0 and file.read_text() == "mine"


def test_a_table_replaces_only_the_figures_that_it_has(ngc288):
    row = {"name": "ngc 288", "T_Diss": 4.0, "lg(Mini)": 6.0, "Rsun_err": 0.45, "[Fe/H]": -1.0}
    config = predict("NGC 288", clusters=Table([row])).config
    assert (config.cluster, config.population.metallicity) == (ngc288.config.cluster, -1.0)
    assert config.galaxy_prior.cluster_distance == pytest.approx(0.05, rel=0.01)
    figures = published_figures(config)
    assert (figures.dissolution_time_myr, figures.initial_mass_msun, figures.mass_function_slope) == (4000, 1e6, -0.66)

    moved = ClusterFigures("NGC 288", ClusterTable.read(Table([{"name": "NGC 288", "dist": 9.5, "mass": 2e5}])))
    values = moved.cluster(base := BaseSettings.of("m68", None, None))[1].value
    assert (values["distance_kpc"], values["half_mass_radius_pc"]) == (9.5, 8.56)
    assert "relaxation_time_myr" not in values
    assert "cluster_distance" not in moved.prior_section(base)["galaxy_prior"].value


def test_a_setting_takes_neither_the_catalogues_error_nor_its_relaxation_time():
    figures = ClusterFigures("M13", ClusterTable.read(None))
    base = BaseSettings.of("m68", {"cluster.mass_msun": 5e4, "cluster.distance_kpc": 9}, None)
    assert "relaxation_time_myr" not in figures.cluster(base)[1].value
    widths = figures.prior_section(base)["galaxy_prior"].value
    assert set(widths) == {"cluster_proper_motion_mas_yr", "cluster_radial_velocity_km_s"}


@pytest.mark.parametrize(
    ("row", "code"),
    [
        ({"name": "M13", "mass": 1e5}, "cluster_not_listed"),
        ({"name": "NGC 288", "age": 7.0}, "young_cluster"),
        ({"name": "NGC 288", "T_Diss": -99.0}, "figure_not_read"),
    ],
)
def test_what_a_table_leaves_in_doubt_is_warned_of(ngc288, row, code):
    with pytest.warns(StreamdaskWarning) as caught:
        predict("NGC 288", clusters=Table([row]))
    assert code in {getattr(each.message, "code", "") for each in caught}


def test_a_census_needs_no_table():
    stars = Table({"ra": [250.0, 13.0], "dec": [36.0, -26.0], "G": [19.0, 19.0], "cluster": ["M13", "NGC 2888"]})
    entries = load_clusters(find_member_lists(stars), ClusterTable.read(None), None, Settings.of(None, False))
    causes = {each.name: each.cause for each in entries}
    assert causes["NGC 6205"] == "" and "Did you mean 'NGC 288'" in causes["NGC 2888"]


def test_the_expected_stars_are_near_those_of_a_mock(ngc288):
    known = [cluster_named(name) for name in ("NGC 288", "Terzan 5", "Segue 3")]
    expected = expected_stars(known)
    assert expected.causes.tolist() == ["", "behind the disc", "no published mass"]
    rate = known[0].nbody_mass_loss_msun_per_myr / 2 / ngc288._parts.gaia.masses.mean
    mock = ngc288.mock_catalogue(STREAM_AGE_MYR, rate=rate / 4).query(f"phot_g_mean_mag < {MAX_G}")
    angles = ngc288.locate(SkyCoord(mock.ra, mock.dec, unit="deg")).angle
    count = sum(np.count_nonzero(angles.between(*piece)) for piece in ngc288.config.window.angle_rad)
    assert expected.stars[0] == pytest.approx(4 * count, rel=0.35)


def test_the_command_lists_the_clusters_with_the_richest_first(monkeypatch, capsys):
    known = tuple(map(cluster_named, ("Terzan 5", "Pal 5", "M13")))
    monkeypatch.setattr("streamdask.survey.known_clusters.all_clusters", lambda: known)
    assert main(["clusters"]) == 0
    _, m13, pal5, terzan5, *method = capsys.readouterr().out.splitlines()
    assert m13.split()[:3] == ["NGC", "6205", "M13"] and "pal5" in pal5 and terzan5.endswith("behind the disc")
    assert "dissolution time" in " ".join(method)
