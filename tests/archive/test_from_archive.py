"""`streamdask run --from-archive`: from a name to a result."""

import json
import re
import shutil
import socket

import pandas as pd
import pytest
from archive.mock_in_field import as_gaia_source
from archive.stand_in import DR4, as_draft_of_dr4

from streamdask import Stream
from streamdask.cli import main
from streamdask.io.archive.manifest import MANIFEST_NAME, read_manifest
from streamdask.io.paths import Location
from streamdask.io.results import check_results_folder
from streamdask.measurement.mock_field import mock_field
from streamdask.stream import parts_of

from support import ROOT

AGE, RATE = 3000, 30
# One arm of the stream, in a small box, keeps the download and the search short.
SETTINGS = [
    *("query.ra_deg=[226, 242]", "query.dec_deg=[-5, 12]", "window.angle_rad=[[0.022, 0.6]]", "control.shifts_deg=[4]"),
    *("field.decoys=8", "grid.age_step_myr=100", f"query.table={DR4}"),
]
RUN = ["run", "pal5", *(f"--set={each}" for each in SETTINGS), "--realisations=2", "--draws=32"]


def run(capsys, *words):
    status = main([*RUN, *map(str, words)])
    return status, capsys.readouterr().err


def stream_in_a_thin_field():
    pal5 = Stream.load("pal5", SETTINGS)
    stream = pal5.mock_catalogue(AGE, rate=RATE)
    columns = {name: stream[name].to_numpy() for name in stream}
    field = mock_field(parts_of(pal5), columns, [lambda ra, dec, radius: ra >= 0], 20.0, seed=1, density=0.03)
    rows = pd.concat([pd.DataFrame(partition().columns) for partition in field.partitions], ignore_index=True)
    return as_gaia_source(rows)


def test_a_run_downloads_resumes_twice_and_measures(server, tmp_path, capsys, monkeypatch):
    """The table is the draft of DR4's, so that this one measurement also shows what a result says of it."""
    server.serve(as_draft_of_dr4(stream_in_a_thin_field()))
    out, words = tmp_path / "out", ["--from-archive", "--url", server.url, "--jobs", 1, "--out", tmp_path / "out"]

    server.faults, server.declared_limit = {"async": [None, (403,)]}, 1000
    status, said = run(capsys, *words)
    assert status == 2 and re.search(r"Expect [\d,]+ rows, in about \d+ jobs and 1 minute.*refused access", said, re.S)
    assert len(list(out.glob("gaia/tile-*"))) == len(server.jobs) == 1

    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Stream, "measure", interrupt)
        assert run(capsys, *words)[0] == 130
    download = read_manifest(Location.of(out / "gaia"))
    assert download.finished and len(server.jobs) == sum(tile.rows > 0 for tile in download.tiles) > 1

    server.requests.clear()
    assert run(capsys, *words)[0] == 0 and server.requests == []
    summary = json.loads((out / "summary.json").read_text())
    assert summary["detection"]["detected"] and summary["counts"][0]["stars"] == download.rows
    rate = summary["headline"]["stars_per_myr_per_arm"]
    assert rate["lower_95"] < RATE < rate["upper_95"] < 3 * RATE
    codes = set(summary["warning_codes"])
    assert codes >= {"table_lacks_columns", "cut_skipped", "release_mismatch", "dr3_models"}
    assert not codes & {"download_too_narrow", "field_partly_covered"}
    assert "still DR3" in (out / "report.html").read_text()

    status, said = run(capsys, *words, "--whole-box")
    assert status == 2 and "--overwrite" in said and read_manifest(Location.of(out / "gaia")) == download


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--members", "list.csv"], "cannot go with --members"),
        (["--catalogue", "rows"], "cannot go with --catalogue"),
        (["--dereddened"], "cannot go with --dereddened"),
        (["--column", "ruwe="], "cannot go with --column"),
        (["--selection", "members"], "cannot go with --selection members"),
        (["--fixed-galaxy"], "draws"),
        (["--realisations", "0"], "realisations"),
        (["--jobs", "9"], "1 to 4"),
    ],
)
def test_mistakes_are_refused_before_any_request(server, tmp_path, capsys, words, message):
    status, said = run(capsys, "--from-archive", "--url", server.url, "--out", tmp_path / "out", *words)
    assert status == 2 and message in said
    assert server.requests == [] and not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["thesis.tex", "gaia", "gaia/thesis.tex"])
def test_a_folder_of_other_files_is_left_alone(server, tmp_path, capsys, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    status, said = run(capsys, "--from-archive", "--url", server.url, "--out", tmp_path, "--overwrite")
    assert status == 2 and "Name a new folder" in said and server.requests == []
    assert [(file, file.read_text()) for file in tmp_path.rglob("*") if file.is_file()] == [(tmp_path / name, "mine")]


def test_a_folder_is_accepted_after_a_kill_at_the_downloads_first_write(tmp_path):
    (tmp_path / "gaia").mkdir()
    check_results_folder(Location.of(tmp_path))


def test_no_other_form_of_run_contacts_an_archive(server, tmp_path, capsys, monkeypatch):
    """Not even an unfinished download, whose manifest names the service, is taken up without being asked for."""
    shutil.copytree(ROOT / "tests/archive/download_v2", gaia := tmp_path / "out/gaia")
    manifest = json.loads((gaia / MANIFEST_NAME).read_text())
    manifest |= {"finished": False, "request": manifest["request"] | {"url": server.url}}
    (gaia / MANIFEST_NAME).write_text(json.dumps(manifest))
    monkeypatch.setattr(socket.socket, "connect", lambda *arguments: pytest.fail("a connection was opened"))

    for words in ["--url", server.url], ["--user", "vera"], ["--jobs", 2], ["--whole-box"], ["--overwrite"]:
        status, said = run(capsys, *words, "--out", gaia.parent)
        assert status == 2 and f"{words[0]} is an option of a download. Add --from-archive" in said
    status, said = run(capsys, "--catalogue", gaia, "--out", gaia.parent)
    assert status == 2 and "unfinished" in said

    monkeypatch.setattr("streamdask.measurement.result.Result.save", lambda *arguments: None)  # Figures are slow.
    Stream.load("m68-paper").mock_catalogue(1000).to_parquet(stars := tmp_path / "stars.parquet")
    for words in [], ["--members", stars], ["--catalogue", stars]:
        quick = ["--fixed-galaxy", "--realisations=1", "--set=grid.age_step_myr=100", "--out", gaia.parent]
        assert main(["run", "m68-paper", *map(str, quick + words)]) == 0
    assert server.requests == []
