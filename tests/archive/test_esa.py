"""The limits and failures that users of ESA's archive report, played by the stand-in."""

import io
import re

import pytest
import requests
from archive.downloads import BRIEF, M68, SMALL_BOX, assert_holds, download_small_box, downloaded_rows, small_box_rows
from archive.stand_in import COOKIE, DISK_FULL, MAINTENANCE, PASSWORD, USER, Job, error_document
from archive.synthetic_gaia import gaia_source, passing
from pyvo.io.uws import parse_job

from streamdask.cli import main
from streamdask.errors import StreamdaskError, StreamdaskWarning
from streamdask.io.archive.download import download
from streamdask.io.archive.forecast import Forecast
from streamdask.io.archive.gaia_tables import COLUMNS, GaiaTable
from streamdask.io.archive.signin import Account

FULL_500, FULL_TEXT, DOWN = (500, error_document(DISK_FULL)), (500, DISK_FULL.encode()), (200, MAINTENANCE)


@pytest.fixture(autouse=True)
def _no_job_is_left(server):
    yield
    assert all(job.deleted for job in server.jobs)


@pytest.mark.parametrize(
    ("step", "fault"),
    [(step, FULL_500) for step in ("probe", "count", "async", "run", "result")]
    + [("async", FULL_TEXT), ("result", FULL_TEXT), ("async", "drop"), ("delete", (503,)), ("delete", DOWN)]
    + [(step, DOWN) for step in ("count", "async", "run", "poll", "result")],
)
def test_a_full_disk_and_maintenance_are_waited_out(server, out, step, fault):
    server.faults = {step: [fault] * (1 if step == "count" else 3)}
    download_small_box(server, out)
    assert_holds(out, small_box_rows())
    assert not server.faults[step]


def test_jobs_that_fail_on_a_full_disk_are_waited_out(server, out):
    server.outcome = lambda job: ("ERROR", DISK_FULL) if len(server.jobs) < 4 else ("COMPLETED", "")
    download_small_box(server, out)
    assert_holds(out, small_box_rows())


@pytest.mark.parametrize("step", ["probe", "async", "result", "job"])
def test_a_disk_that_stays_full_is_reported_in_the_services_words(server, out, step):
    server.faults = {step: [FULL_500] * 99}
    server.outcome = lambda job: ("ERROR", DISK_FULL) if step == "job" else ("COMPLETED", "")
    with pytest.raises(StreamdaskError, match=re.escape(DISK_FULL) + ".*it resumes.*--user"):
        download_small_box(server, out)


@pytest.mark.parametrize("step", ["probe", "count", "async", "poll", "result"])
def test_lasting_maintenance_is_reported_in_the_services_words(server, out, step):
    server.faults = {step: [DOWN] * 99}
    with pytest.raises(StreamdaskError, match=r"a web page: Archive down for maintenance[.)]"):
        download_small_box(server, out)


def test_a_truncated_gzip_answer_is_fetched_again_or_reported(server, out):
    server.gzips, server.faults = True, {"result": ["cut quietly"] * 5}
    with pytest.raises(StreamdaskError, match="cut short"):
        download_small_box(server, out)
    download_small_box(server, out)
    assert_holds(out, small_box_rows())
    assert len(server.jobs) == 2


def test_job_documents_that_pyvo_rejects_do_no_harm(server, out):
    download_small_box(server, out)
    assert_holds(out, small_box_rows())
    with pytest.raises(ValueError):
        parse_job(io.BytesIO(requests.get(f"{server.url}/async/0", timeout=5).content))


@pytest.mark.parametrize("step", ["count", "async", "poll", "result", "delete"])
def test_an_expired_sign_in_is_renewed_once(server, out, step):
    server.needs_cookie, server.faults = True, {step: [None, "expire"]}
    download_small_box(server, out, account=Account(USER, PASSWORD), tile_area_deg2=100)
    assert_holds(out, small_box_rows())
    assert len(server.times_of("login")) == 2


def test_esas_newer_name_for_its_cookie_is_known(server, out):
    server.needs_cookie, server.cookie = True, "SESSION=signed-in"
    download_small_box(server, out, account=Account(USER, PASSWORD))
    assert_holds(out, small_box_rows())


@pytest.mark.parametrize("path", ["/", "/tap-server"])
@pytest.mark.parametrize("refuses", [True, False], ids=["refused", "served as anonymous"])
def test_a_sign_in_that_is_replaced_by_an_anonymous_cookie_is_renewed(server, out, path, refuses):
    server.anonymous_cookie = f"JSESSIONID=anonymous; Path={path}"
    server.needs_cookie, server.faults = refuses, {"async": [None, "expire"]}
    download_small_box(server, out, account=Account(USER, PASSWORD), tile_area_deg2=100)
    assert_holds(out, small_box_rows())
    assert len(server.times_of("login")) == 2
    assert set(server.cookies_seen) == {None, COOKIE, f"{COOKIE}-again"} and server.cookies_seen[-1] == server.cookie


def test_access_that_stays_refused_is_reported_in_the_services_words(server, out):
    server.faults = {"async": [(401, b"Your session has expired")] * 2}
    with pytest.raises(StreamdaskError, match=r"refused access \(HTTP 401: Your session has expired\)"):
        download_small_box(server, out, account=Account(USER, PASSWORD))


def test_a_job_that_cannot_be_deleted_is_named(server, out):
    server.faults = {"delete": [(503,)] * 99}
    with pytest.warns(StreamdaskWarning, match="async/0") as caught:
        download_small_box(server, out)
    assert [warning.message.code for warning in caught] == ["jobs_left"]
    server.jobs.clear()


def test_only_our_own_lost_job_is_deleted(server, out):
    server.jobs.append(Job("another user's", label="theirs"))
    server.faults = {"async": ["drop"]}
    download_small_box(server, out)
    assert not server.jobs.pop(0).deleted and len(server.jobs) == 2


def test_a_row_limit_that_is_not_flagged_is_learnt(server, out, capsys):
    server.row_limit, server.flags_overflow = 60, False
    manifest = download(M68, out, url=server.url, patience=BRIEF, tile_area_deg2=800, jobs=1)
    assert_holds(out, passing())
    assert len(server.jobs) == len(manifest.tiles) + 2
    assert "at most 60 rows a job" in capsys.readouterr().err


def test_one_short_answer_is_not_taken_for_a_limit(server, out):
    server.alter = lambda rows: rows[:1] if len(server.jobs) == 1 else rows
    download_small_box(server, out)
    assert_holds(out, small_box_rows())
    assert len(server.jobs) <= 9


@pytest.mark.parametrize(("slow_counts", "most_queued"), [(1, 1), (3, 8)])
def test_slow_counts_do_not_send_all_later_ones_to_the_queue(server, out, slow_counts, most_queued):
    server.faults = {"count": [(408,)] * slow_counts}
    manifest = download_small_box(server, out, tile_area_deg2=35, jobs=1)
    assert sum("COUNT" in job.adql for job in server.jobs) == most_queued < len(manifest.tiles) - 3


def test_the_forecast_comes_before_any_job_and_uses_a_declared_limit(server, out, capsys):
    server.row_limit = server.declared_limit = 40
    server.faults = {"async": [(403,)] * 4}
    with pytest.raises(StreamdaskError, match="refused access"):
        download_small_box(server, out)
    rows, jobs = re.search(r"Expect (\d+) rows, in about (\d+) jobs and 1 minute\.", capsys.readouterr().err).groups()
    server.faults.clear()
    download_small_box(server, out)
    assert (int(rows), int(jobs)) == (len(small_box_rows()), len(server.jobs))


def test_signing_in_is_advised_only_where_it_would_help():
    large, small = Forecast([200_000] * 40, 12, 4), Forecast([30_000] * 40, 12, 4)
    assert re.search("40 jobs and 9 minutes.*240 jobs and 31 minutes.*--user", large.describe(250_000, True))
    assert "--user" not in large.describe(250_000, False) + small.describe(250_000, True)


def test_the_lite_table_gives_its_columns_without_two_cuts(server, out):
    lacking = [name for name in COLUMNS if name.endswith("_corr")]
    lacking += ["ra_error", "dec_error", "visibility_periods_used", "duplicated_source"]
    server.serve(gaia_source().drop(columns=lacking), "gaia_source_lite")
    download_small_box(server, out, query=SMALL_BOX.model_copy(update={"table": "gaiadr3.gaia_source_lite"}))
    box = {"ra": gaia_source().ra.between(190, 210), "dec": gaia_source().dec.between(10, 30)}
    expected = passing(**box, visibility_periods_used=True, duplicated_source=True)
    assert downloaded_rows(out).source_id.tolist() == expected.source_id.tolist()
    assert set(downloaded_rows(out)) == set(COLUMNS) - set(lacking)


@pytest.mark.parametrize("spelling", ["I/355/gaiadr3", '"I/355/gaiadr3"', "'\"I/355/gaiadr3\"'"])
def test_viziers_name_is_taken_with_or_without_its_quotes(capsys, spelling):
    assert main(["query", "m68", "--set", f"query.table={spelling}"]) == 0
    assert '\nFROM "I/355/gaiadr3"\n' in capsys.readouterr().out


@pytest.mark.parametrize("name", ["gaia source", 'I/355/"gaiadr3', "I/355/gaiadr3; x", ""])
def test_what_is_no_tables_name_is_refused_with_an_example(capsys, name):
    assert main(["query", "m68", "--set", f"query.table={name}"]) == 2
    assert "such as gaiadr3.gaia_source or I/355/gaiadr3" in capsys.readouterr().err


def test_viziers_copy_arrives_under_gaias_names(server, out):
    theirs = """Source RA_ICRS DE_ICRS GLAT Plx pmRA pmDE RV e_RA_ICRS e_DE_ICRS e_Plx e_pmRA e_pmDE e_RV RADEcor
        RAPlxcor RApmRAcor RApmDEcor DEPlxcor DEpmRAcor DEpmDEcor PlxpmRAcor PlxpmDEcor pmRApmDEcor Gmag BP-RP RUWE
        Nper Dup"""
    server.serve(gaia_source().set_axis(theirs.split(), axis=1).astype({"Dup": int}), "I/355/gaiadr3")
    download_small_box(server, out, query=SMALL_BOX.model_copy(update={"table": '"I/355/gaiadr3"'}))
    assert_holds(out, small_box_rows())


@pytest.mark.parametrize(
    ("table", "release", "codes"),
    [
        ("gaiadr3.gaia_source", "dr3", []),
        ("gaiaedr3.gaia_source", "dr3", []),
        ("user_vera.stars", "dr4", []),
        ("gaiadr4.gaia_source", "dr3", ["release_mismatch"]),
        ("gaia.dr2light", "dr3", ["release_mismatch"]),
        ("gaiadr3.gaia_source_lite", "dr3", ["table_lacks_columns"]),
        ('"I/355/gaiadr3"', "dr4", ["table_is_rounded", "release_mismatch"]),
    ],
)
def test_a_tables_cost_and_release_are_stated(table, release, codes):
    assert [notice.code for notice in GaiaTable(table).notices(release)] == codes
