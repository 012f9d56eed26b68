"""A small census from the command line and from Python: its rows, its folders, and going on after a stop."""

import json
import shutil

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from census.conftest import MARKUP, QUICK

from streamdask import Stream, StreamdaskError, census
from streamdask.cli import main
from streamdask.io.paths import Location
from streamdask.studies.census import census_run, cluster_jobs
from streamdask.studies.census.cluster_list import Entry


def rows_of(out):
    return {row["cluster"]: row for row in Table.read(out / "census.ecsv")}


def read_json(path):
    return json.loads(path.read_text())


@pytest.fixture
def copied(taken, tmp_path, monkeypatch, blank_figures):
    """The finished census in another folder, and the command that would go on with it, but without the slow figures."""
    monkeypatch.setattr(census_run, "render_atlas", lambda _: {})
    shutil.copytree(taken.out, out := tmp_path / "out")
    return out, [str(out) if word == str(taken.out) else word for word in taken.command]


def test_the_mock_streams_give_back_their_mass_loss(taken):
    rows = rows_of(taken.out)
    for name, truth in taken.true_loss.items():
        row = rows[name]
        assert (row["status"], row["engine"]) == ("reliable", "orbits")
        assert truth / 2 < row["mass_loss_lower_95"] < truth < row["mass_loss_upper_95"] < 2 * truth
        per_arm = read_json(taken.out / row["folder"] / "summary.json")["marginal"]["mass_loss_msun_per_myr_per_arm"]
        assert row["mass_loss"] == pytest.approx(2 * per_arm["value"], rel=1e-3)
        assert 1 <= row["effective_draws"] <= row["n_draws"] == int(QUICK[QUICK.index("--draws") + 1])
        assert row["age_is_lower_limit"] == (row["age_upper_95"] is np.ma.masked)
    table = Table.read(taken.out / "census.ecsv")
    known = table[table["status"] == "reliable"]
    assert u.allclose(known["dissolution_time"].quantity, known["mass"].quantity / known["mass_loss"].quantity, 2e-3)
    assert "passes the checks for 2 of 7 clusters" in taken.printed


def test_each_failure_is_a_row_with_its_cause(taken):
    causes = {name: row["cause"] for name, row in rows_of(taken.out).items() if row["status"] == "failed"}
    assert causes.keys() == {"NGC 4950", "NGC 288", "Pal 3", "Pal 4", f"'{MARKUP}"}
    assert "Did you mean 'NGC 4590'?" in causes["NGC 4950"]
    assert "unbound" in causes["NGC 288"]
    assert "empty" in causes["Pal 3"] or "no rows" in causes["Pal 3"]
    assert "Cannot read" in causes["Pal 4"]
    assert {each.name for each in taken.out.iterdir() if each.is_dir()} == {"NGC_4590", "Pal_5", "NGC_288"}


def test_a_setting_may_be_for_one_cluster(taken):
    radii = [Stream.load(taken.out / name / "stream.toml").config.search.radius_deg for name in ("NGC_4590", "Pal_5")]
    assert radii == [12, 10]


def test_a_streams_prior_comes_from_the_other_streams_alone(taken, copied, monkeypatch):
    def prior(out, name):
        return Stream.load(out / name / "stream.toml").config.galaxy_prior.measured

    out, command = copied
    alone = read_json(file := out / "Pal_5" / "census-alone.json")
    alone["mean"][0] += 0.02
    file.write_text(json.dumps(alone))
    monkeypatch.setattr(Stream, "measure", lambda *_, **__: 1 / 0)
    assert main(command) == 0
    assert prior(out, "Pal_5") == prior(taken.out, "Pal_5")
    assert prior(out, "NGC_4590").mean[0] > prior(taken.out, "NGC_4590").mean[0]
    # The stream whose prior changed was measured again, which failed, so its old result is gone.
    rows = rows_of(out)
    assert rows["Pal 5"]["status"] == "reliable" and "ZeroDivisionError" in rows["NGC 4590"]["cause"]
    assert not {"summary.json", "posterior.png", "stars.csv"} & {each.name for each in (out / "NGC_4590").iterdir()}


def test_a_fit_that_failed_its_checks_has_no_say_in_the_galaxy(copied, monkeypatch):
    out, command = copied
    file = out / "Pal_5" / "census-alone.json"
    file.write_text(json.dumps(read_json(file) | {"doubts": [["no_galaxy_fits", "No Galaxy follows these stars."]]}))
    monkeypatch.setattr(Stream, "measure", lambda *_, **__: 1 / 0)
    assert main(command) == 0
    galaxy = read_json(out / "census.json")["galaxy"]
    assert galaxy["streams_used"] == ["NGC 4590"] and galaxy["streams"]["Pal 5"]["left_out_for"] == ["no_galaxy_fits"]
    assert Stream.load(out / "NGC_4590" / "stream.toml").config.galaxy_prior.measured is None
    assert tuple(rows_of(out)["Pal 5"]["status", "failed_checks"]) == ("unreliable", "no_galaxy_fits")


def test_run_repeats_a_clusters_result(taken, tmp_path, blank_figures):
    folder = taken.out / "Pal_5"
    command = ["run", folder / "stream.toml", "--members", folder / "members.fits", "--out", tmp_path, *QUICK]
    assert main(list(map(str, command))) == 0
    assert read_json(tmp_path / "summary.json") == read_json(folder / "summary.json")


def test_a_stopped_census_goes_on_and_repeats_no_finished_work(taken, copied, monkeypatch):
    out, command = copied
    for name in ("census.ecsv", "census.json", "Pal_5/summary.json"):
        (out / name).unlink()
    (out / "Pal_5" / "census-together.json").write_text('{"key": ')
    untouched = (out / "NGC_4590" / "summary.json").stat().st_mtime_ns
    monkeypatch.setattr(cluster_jobs, "fit_to_members", lambda *_: 1 / 0)
    assert main(command) == 0
    assert (out / "NGC_4590" / "summary.json").stat().st_mtime_ns == untouched
    for name in ("census.ecsv", "census.json"):
        assert (out / name).read_text() == (taken.out / name).read_text()


@pytest.mark.parametrize("change", [["--max-g", "19.5"], ["--set", "search.purity=0.9"], ["--where", "parallax<0.2"]])
def test_saved_work_is_not_used_for_other_settings_or_stars(change, copied, monkeypatch):
    out, command = copied
    monkeypatch.setattr(cluster_jobs, "predict", lambda *_, **__: 1 / 0)
    assert main([*command, *change, "--only", "pal5"]) == 2
    assert [row["status"] for row in rows_of(out).values()] == ["failed"]
    assert read_json(out / "census.json")["other_folders"] == ["NGC_4590"]


def test_saved_work_is_not_used_once_a_file_that_a_setting_names_has_changed(copied, tmp_path, monkeypatch):
    keys, command = [], copied[1][: copied[1].index("--set")]
    monkeypatch.setattr(cluster_jobs, "saved_outcome", lambda _, key: keys.append(key) or 1 / 0)
    for cells in ("0/0-11", "0/0-11", "0/0-10"):
        (tmp_path / "moc.txt").write_text(cells)
        main([*command, "--only", "M68", "--set", f"search.moc={tmp_path}/moc.txt"])
    assert keys[0] == keys[1] != keys[2]


def test_a_warning_from_reading_a_list_is_shown_wherever_its_result_is(taken):
    text = read_json(taken.out / "census.json")["warnings"]["Pal 5"]["impossible_values"]
    assert text in taken.printed and text in read_json(taken.out / "Pal_5" / "summary.json")["warnings"]
    assert "impossible_values" in (taken.out / "report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"only": ["Pal 55"]}, "Did you mean 'Pal 5'"),
        ({"overrides": {"Pal 6:search.purity": 0.5}}, "no member list for 'Pal 6'"),
        ({"overrides": {"Pal 5:potential.bar": True}}, "one Galaxy"),
        ({"overrides": {"Pal 5:search.radius": 5}}, "search.radius_deg"),
        ({"engine": "orbit"}, "Did you mean 'orbits'"),
        ({"draws": 0}, "draws"),
        ({"overrides": {"search.moc": "absent.txt"}}, "absent.txt does not exist"),
        ({"overrides": {"search.completeness": 0.5}, "complete": True}, "disagree"),
        ({"metallicities": Table({"name": ["Pal 5"]})}, "metallicities"),
    ],
)
def test_a_mistake_is_refused_before_any_work(arguments, words, clusters, mocks, tmp_path):
    with pytest.raises(StreamdaskError, match=words):
        census(mocks["pal5"].assign(cluster="Pal 5"), clusters=clusters, out=tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_a_worker_that_cannot_see_the_folder_writes_nothing(tmp_path):
    plan = cluster_jobs.Plan(Location.of(tmp_path / "elsewhere"), None, None, "auto", "kroupa", 20.0, 8, 1, 0)
    assert "shared disk" in cluster_jobs.fit_alone(plan, Entry("Pal 5", "Pal_5"))["cause"]
    assert not list(tmp_path.iterdir())


def test_other_files_and_results_are_not_replaced(taken, clusters, mocks, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    for out in (tmp_path, taken.out / "Pal_5"):
        with pytest.raises(StreamdaskError, match="new folder"):
            census(mocks["pal5"].assign(cluster="Pal 5"), clusters=clusters, out=out)
    assert (tmp_path / "report.html").read_text() == "mine"
    with pytest.raises(StreamdaskError, match="holds a census"):
        Stream.load("m68").measure(out=taken.out)
