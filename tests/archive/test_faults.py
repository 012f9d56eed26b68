"""A service that fails must give the exact rows, or an error."""

from dataclasses import replace
from types import SimpleNamespace

import pandas as pd
import pytest
from archive.downloads import BRIEF, M68, assert_holds, download_small_box, small_box_rows
from archive.stand_in import PASSWORD, USER
from archive.synthetic_gaia import gaia_source
from parallel.harness import wait_for
from requests.adapters import HTTPAdapter

from streamdask.errors import StreamdaskError
from streamdask.io.archive.download import download, download_ids
from streamdask.io.archive.manifest import finished_files
from streamdask.io.archive.signin import Account


@pytest.mark.parametrize(
    "faults",
    [
        {"probe": [(503,)], "async": [(500,), (502,)], "poll": [(503,)], "result": [(500,)]},
        {"run": ["drop"], "poll": [None, "drop", "cut"], "result": ["drop"]},
        {"result": ["cut", "cut quietly"], "poll": [None, "cut quietly"]},
    ],
    ids=["server errors", "dropped connections", "truncated bodies"],
)
def test_a_passing_fault_picks_up_the_same_job(server, out, faults):
    server.faults = {step: list(queue) for step, queue in faults.items()}
    download_small_box(server, out)
    assert_holds(out, small_box_rows())
    assert not any(server.faults.values())
    assert [job.deleted for job in server.jobs] == [True]


def test_a_silent_service_is_asked_again_for_the_same_job(server, out, monkeypatch, capsys):
    def send(adapter, request, timeout, **options):
        """Only the request that will hang gets a short time-out, so a busy machine changes nothing."""
        assert timeout == (BRIEF.connect, BRIEF.silence)
        will_hang = "/results/" in request.url and server.faults["result"]
        return real_send(adapter, request, timeout=(BRIEF.connect, 0.1) if will_hang else timeout, **options)

    server.faults, real_send = {"result": ["hang"]}, HTTPAdapter.send
    monkeypatch.setattr(HTTPAdapter, "send", send)
    download_small_box(server, out, patience=replace(BRIEF, attempts=1000))
    assert_holds(out, small_box_rows())
    assert not server.faults["result"] and "no answer in time" in capsys.readouterr().err
    assert [job.deleted for job in server.jobs] == [True]


@pytest.mark.parametrize("faults", [{"poll": [None, (404,)]}, {"result": ["late error"]}, {"count": [(504,)]}])
def test_a_lost_or_failed_query_runs_again_as_a_job(server, out, faults):
    server.faults = {step: list(queue) for step, queue in faults.items()}
    download_small_box(server, out)
    assert_holds(out, small_box_rows())
    assert len(server.jobs) == 2


def test_a_service_that_has_moved_is_named(server, out):
    server.faults = {"async": [(308, b"", {"Location": "/new/tap/async"})]}
    with pytest.raises(StreamdaskError, match=r"has moved to .*/new/tap\. "):
        download_small_box(server, out)


def test_a_rate_limit_is_obeyed(server, out):
    server.faults = {"async": [(429, b"", {"Retry-After": 1})]}
    download_small_box(server, out)
    first, second = server.times_of("async")
    assert second - first >= 1
    assert_holds(out, small_box_rows())


def test_a_very_long_rate_limit_is_reported(server, out):
    server.faults = {"count": [(429, b"", {"Retry-After": 7200})]}
    with pytest.raises(StreamdaskError, match="pause of 120 minutes"):
        download_small_box(server, out)


def test_retries_back_off_and_end(server, out):
    server.faults = {"async": [(500,)] * 99}
    with pytest.raises(StreamdaskError, match=r"failed 4 times in a row \(HTTP 500\)"):
        download_small_box(server, out, patience=replace(BRIEF, first_pause=0.1, longest_pause=9))
    times = server.times_of("async")
    assert len(times) == 4 and times[3] - times[2] >= 0.4
    with pytest.raises(StreamdaskError, match="unfinished"):
        finished_files(out)


@pytest.mark.parametrize("flags_overflow", [True, False])
def test_a_row_limit_splits_tiles_even_if_it_is_not_flagged(server, out, flags_overflow):
    def once_the_pieces_overlap(job):
        wait_for(lambda: job is server.jobs[0] or server.most_at_once > 1, "a second job")
        return "COMPLETED", ""

    server.row_limit, server.flags_overflow, server.outcome = 15, flags_overflow, once_the_pieces_overlap
    download_small_box(server, out, jobs=3)
    assert_holds(out, small_box_rows())
    assert server.most_at_once in (2, 3)


def test_a_row_limit_splits_a_lookup(server, out):
    server.row_limit = 30
    stars = gaia_source()[::100]
    assert download_ids(M68, stars.source_id, out, url=server.url, patience=BRIEF).ids_not_found == []
    assert_holds(out, stars)


@pytest.mark.parametrize("outcome", [("ERROR", "Query timed out"), ("ABORTED", ""), ("EXECUTING", "")])
def test_a_tile_that_times_out_is_split(server, out, outcome, monkeypatch):
    # A clock that only the polls of the first job move.
    clock = SimpleNamespace(monotonic=lambda: 0.1 * len(server.times_of("poll")) * (len(server.jobs) == 1))
    monkeypatch.setattr("streamdask.io.archive.tap.time", clock)
    server.outcome = lambda job: outcome if job is server.jobs[0] else ("COMPLETED", "")
    manifest = download_small_box(server, out, patience=replace(BRIEF, job=0.25))
    assert len(manifest.tiles) == 4
    assert all(job.deleted for job in server.jobs)
    assert_holds(out, small_box_rows())


def test_a_service_that_always_times_out_is_given_up(server, out):
    server.outcome = lambda job: ("ABORTED", "")
    with pytest.raises(StreamdaskError, match="times out even on the smallest tile"):
        download_small_box(server, out, jobs=1)
    assert len(server.jobs) < 20


def test_a_lasting_job_error_is_quoted_on_one_line(server, out):
    server.outcome = lambda job: ("ERROR", "Quota\nexceeded")
    with pytest.raises(StreamdaskError, match=r"failed 4 times in a row \(Quota exceeded\)\."):
        download_small_box(server, out)


def test_flags_may_come_as_text(server, out):
    server.serve(gaia_source()[gaia_source().ra.between(190, 210) & gaia_source().dec.between(10, 30)])
    server.flags_as_text = True
    download_small_box(server, out)
    assert_holds(out, small_box_rows())


def test_the_cuts_are_applied_again(server, out):
    server.rewrite = lambda adql: adql.split("\n  AND parallax")[0]
    manifest = download_small_box(server, out)
    assert_holds(out, small_box_rows())
    assert manifest.tiles[0].rejected_rows == len(server.select(server.jobs[0].adql)) - manifest.rows > 0


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda rows: pd.concat([rows[:1], rows[:-1]]) if len(rows) > 1 else rows, "repeated"),
        (lambda rows: rows.assign(source_id=rows.source_id // 2), "not asked for"),
        (lambda rows: rows.astype({"source_id": float}), "64-bit integers"),
        (lambda rows: rows.drop(columns="ruwe"), "no column 'ruwe'"),
    ],
)
def test_wrong_rows_are_refused(server, out, alter, message):
    server.alter = alter
    with pytest.raises(StreamdaskError, match=message):
        download_small_box(server, out)


@pytest.mark.parametrize("account", [None, Account(USER, PASSWORD)])
def test_offline_fails_at_once_and_says_why(closed_url, out, account, capsys):
    with pytest.raises(StreamdaskError, match=r"Cannot reach .* \(Connection refused\)"):
        download(M68, out, url=closed_url, account=account)
    assert "trying again" not in capsys.readouterr().err
    assert not out.exists()


def test_signing_in(server, out):
    server.needs_cookie = True
    with pytest.raises(StreamdaskError, match=r"refused access .* --user"):
        download_small_box(server, out)
    download_small_box(server, out, account=Account(USER, PASSWORD))
    assert_holds(out, small_box_rows())


@pytest.mark.parametrize("faults", [[], [(200,)]], ids=["rejected", "accepted without a session"])
def test_a_failed_sign_in_stops_the_download(server, out, faults, capfd):
    server.faults = {"login": list(faults)}
    with pytest.raises(StreamdaskError, match="did not sign in 'vera'") as error:
        download_small_box(server, out, account=Account(USER, "mistyped"))
    assert "mistyped" not in f"{error.value} {capfd.readouterr()}"
    assert [step for step, _ in server.requests] == ["login"]


def test_a_password_is_not_sent_in_the_clear(server, out, monkeypatch):
    monkeypatch.setattr("streamdask.io.archive.signin._THIS_MACHINE", "elsewhere")
    with pytest.raises(StreamdaskError, match="unencrypted"):
        download_small_box(server, out, account=Account(USER, PASSWORD))
    assert server.requests == []
