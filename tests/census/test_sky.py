"""A census of Gaia's rows, on a mock sky in a bucket. M53 has a stream, and its close neighbour NGC 5053 has none."""

import json
import shutil

import pytest
import s3fs
from astropy.table import Table
from census.mock_sky import write_sky
from parallel.servers import moto_server

from streamdask import StreamdaskError, census
from streamdask.cli import main
from streamdask.io.paths import Location
from streamdask.measurement.raw_catalogue import RawCatalogue
from streamdask.report.text import headline
from streamdask.studies.census import census_run, sky_search
from streamdask.studies.census.census_table import row_of
from streamdask.studies.census.cluster_list import Entry

SETTINGS = {"field.decoys": 8, "window.angle_rad": [[-0.2, -0.03], [0.03, 0.2]], "grid.max_age_myr": 6000}


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    root = tmp_path_factory.mktemp("sky")
    losses = write_sky(root / "hats", {"NGC 5024": (3000, 400), "NGC 5053": None}, {"halo_mass": -0.1}, 0.3, SETTINGS)
    with moto_server(root) as port:
        options = {"endpoint_url": f"http://127.0.0.1:{port}", "key": "test-key", "secret": "test-secret"}
        (bucket := s3fs.S3FileSystem(**options)).mkdir("gaia")
        bucket.put(str(root / "hats"), "gaia/hats", recursive=True)
        asked = {"catalogue": "s3://gaia/hats", "out": root / "out", "only": ["M53", "NGC 5053", "NGC 6440"]}
        asked |= {"overrides": SETTINGS, "draws": 48, "engine": "orbits", "storage_options": options}
        yield {row["cluster"]: row for row in census(**asked)}, losses, asked


def test_each_cluster_ends_as_a_detection_a_limit_or_a_cause(sky):
    rows, losses, asked = sky
    assert [row["status"] for row in rows.values()] == ["reliable", "limit", "failed"]
    found, absent = rows["NGC 5024"], rows["NGC 5053"]
    assert found["sigma"] > 6 and found["mass_loss_lower_95"] < losses["NGC 5024"] < found["mass_loss_upper_95"]
    assert absent["sigma"] < 4 and absent["mass_loss_upper_95"] > 0 and "disc" in rows["NGC 6440"]["cause"]
    summary = json.loads((asked["out"] / "census.json").read_text())
    assert summary["galaxy"]["streams_used"] == ["NGC 5024"] and summary["threshold_sigma"] == 5.13
    assert "not detected" in (asked["out"] / "report.html").read_text()


def test_a_neighbours_stream_is_masked_and_the_reports_link_back(sky):
    out = sky[2]["out"]
    absent = json.loads((out / "NGC_5053" / "summary.json").read_text())
    assert "the stream of NGC 5024" in {each["name"] for each in absent["detection"]["masks"]}
    assert absent["config"]["galaxy_prior"]["measured"] and absent["joint"] is None
    assert 'href="../report.html"' in (out / "NGC_5053" / "report.html").read_text()
    assert (Table.read(out / "NGC_5024" / "stars.csv")["probability"] > 0.5).sum() > 100


def test_a_stopped_census_reads_no_row_again(sky, monkeypatch):
    out = sky[2]["out"]
    before = (out / "census.ecsv").read_text()
    (out / "census.ecsv").unlink()
    for owner, name in ((RawCatalogue, "fields_of"), (sky_search, "search_field"), (sky_search, "analyse")):
        monkeypatch.setattr(owner, name, lambda *_: 1 / 0)
    monkeypatch.setattr(census_run, "render_atlas", lambda _: {})
    census(**sky[2])
    assert (out / "census.ecsv").read_text() == before


def test_only_saved_rows_that_are_absent_or_damaged_count_as_none(tmp_path, monkeypatch):
    folder = Location.of(tmp_path)
    assert sky_search._rows_in(folder, "key") is None
    sky_search._keep_rows(folder, "key", None, [])
    assert sky_search._rows_in(folder, "key") == (None, [])
    whole = (file := tmp_path / "census-rows.npz").read_bytes()
    for damaged in (b"", b"text", whole[:-30], whole[:200] + bytes(20) + whole[220:]):
        file.write_bytes(damaged)
        assert sky_search._rows_in(folder, "key") is None

    def outage(_):
        raise StreamdaskError("The bucket does not answer.")

    monkeypatch.setattr(Location, "read", outage)
    with pytest.raises(StreamdaskError, match="does not answer"):
        sky_search._rows_in(folder, "key")


def test_rows_that_are_too_shallow_give_no_limit(sky):
    summary = json.loads((sky[2]["out"] / "NGC_5053" / "summary.json").read_text())
    summary |= {"failed_checks": ["not_detected", "shallow_list"], "warnings": ["None seen.", "Too shallow."]}
    summary["warning_codes"] = summary["failed_checks"]
    alone = json.loads((sky[2]["out"] / "NGC_5053" / "census-alone.json").read_text())
    row = row_of(Entry("NGC 5053", "NGC_5053"), alone, {"summary": summary}, None)
    assert row["status"] == "unreliable" and "Too shallow" in row["cause"] and "mass_loss_upper_95" not in row
    assert "no upper limit. Too shallow" in headline(summary)


def test_a_download_that_fails_is_a_row_with_its_cause(sky, tmp_path, monkeypatch):
    def refuse(*_):
        raise StreamdaskError("No sky is left to fetch.")

    monkeypatch.setattr(sky_search, "catalogue_from_archive", refuse)
    asked = {"only": "NGC 5053", "overrides": SETTINGS, "engine": "orbits"}
    table = census(from_archive=True, url="http://127.0.0.1:1", out=tmp_path, **asked)
    assert table["status"][0] == "failed" and "No sky is left" in table["cause"][0]


def test_stars_that_two_searches_found_belong_to_the_more_significant():
    def found(sigma, ra):
        return {"sigma": sigma, "mean": [0], "members": {"ra": ra, "dec": [0.0] * len(ra)}}

    outcomes = {
        "weak": found(6, [1.0, 2.0, 9.0]),
        "strong": found(9, [1.0, 2.0, 3.0]),
        "crossing": found(7, [3.0, 4.0, 5.0]),
    }
    assert [name for name, each in sky_search.with_owners(outcomes).items() if "mean" in each] == ["strong", "crossing"]


def test_a_stream_that_is_lost_under_a_crossing_ones_mask_gives_no_galaxy(sky, tmp_path, monkeypatch):
    shutil.copytree(sky[2]["out"], out := tmp_path / "out")
    centre = json.loads((out / "NGC_5024" / "summary.json").read_text())["detection"]["masks"][0]
    mask = {"name": "the stream of another", "centre_deg": [centre["ra_deg"], centre["dec_deg"]], "radius_deg": 30}
    monkeypatch.setattr(sky_search, "crossing_masks", lambda *_: [mask])
    monkeypatch.setattr(census_run, "measure_together", lambda *_: {"cause": "not measured"})
    monkeypatch.setattr(census_run, "render_atlas", lambda _: {})
    assert census(**sky[2] | {"out": out}).meta["galaxy"] is None


def test_the_threshold_allows_for_the_number_of_clusters():
    from scipy.stats import norm

    assert sky_search.threshold_for(5, 1) == 5
    assert 100 * norm.sf(sky_search.threshold_for(5, 100)) == pytest.approx(norm.sf(5), rel=0.04)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "takes one of"),
        ({"catalogue": "a", "members": "b"}, "takes one of"),
        ({"catalogue": "a", "complete": True}, "member lists"),
        ({"catalogue": "a", "url": "http://127.0.0.1:1"}, "from the archive"),
        ({"catalogue": "absent.parquet"}, "does not exist"),
        ({"from_archive": True, "url": "http://127.0.0.1:1", "only": ["NGC 2888"]}, "Did you mean"),
    ],
)
def test_a_mistake_is_refused_before_any_work(arguments, words, tmp_path):
    with pytest.raises(StreamdaskError, match=words):
        census(out=tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_the_archive_and_a_catalogue_are_refused_together(tmp_path, capsys):
    command = ["census", "--from-archive", "--url", "http://127.0.0.1:1", "--catalogue", "a", "--out", str(tmp_path)]
    assert main(command) == 2 and "cannot go with --catalogue" in capsys.readouterr().err
