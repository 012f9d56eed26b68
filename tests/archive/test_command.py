"""`streamdask query`, and the lists of ids that it takes."""

import pytest
import typer
from archive.downloads import M68, assert_holds, small_box_rows
from archive.stand_in import PASSWORD, USER
from archive.synthetic_gaia import gaia_source
from astropy.table import Table
from typer.testing import CliRunner

from streamdask.cli.options import with_groups
from streamdask.cli.query import PASSWORD_VARIABLE, query
from streamdask.errors import StreamdaskError, StreamdaskWarning
from streamdask.io.archive import adql
from streamdask.io.archive.lookup import checked_ids, read_ids
from streamdask.io.archive.manifest import read_manifest
from streamdask.io.paths import Location

from support import shared_file

STARS = gaia_source()[::100]
IDS = STARS.source_id.tolist()
SMALL_BOX = ("--whole-box", "--set", "query.ra_deg=[190, 210]", "--set", "query.dec_deg=[10, 30]")


def run(*arguments):
    app = typer.Typer()
    app.command()(with_groups(query))
    return CliRunner().invoke(app, ["m68", *map(str, arguments)], catch_exceptions=False)


def id_file(tmp_path, lines, encoding="utf-8"):
    path = tmp_path / "ids.txt"
    path.write_bytes("\r\n".join(map(str, lines)).encode(encoding))
    return Location.of(path)


def test_without_a_folder_it_prints_the_adql(tmp_path):
    assert run().stdout == adql.whole_query(M68) + "\n"
    assert "ruwe < 1.4\n" in run("--set", "query.max_ruwe=1.4").stdout
    assert run("--ids", id_file(tmp_path, IDS)).stdout == adql.lookup_query(M68, IDS) + "\n"


def test_printing_the_adql_also_reports_a_table_of_another_release():
    with pytest.warns(StreamdaskWarning) as caught:
        run("--set", "query.table=gaiadr2.gaia_source")
    assert [each.message.code for each in caught] == ["release_mismatch"]


def test_text_cannot_enter_a_query():
    with pytest.raises(StreamdaskError, match=r"query\.table"):
        run("--set", "query.table=gaia_source WHERE 1=1 --")
    with pytest.raises(StreamdaskError, match="not an integer"):
        adql.lookup_query(M68, ["1) OR (1=1"])


def test_a_signed_in_download_keeps_the_password_to_itself(server, out, monkeypatch):
    server.needs_cookie = True
    arguments = (*SMALL_BOX, "--out", out, "--url", server.url + "/", "--user", USER)
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)
    with pytest.raises(StreamdaskError, match=PASSWORD_VARIABLE):
        run(*arguments)
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    result = run(*arguments)
    assert_holds(out, small_box_rows())
    assert result.stdout == f"{len(small_box_rows())} rows are in {out}\n"
    assert "100/100" in result.stderr and PASSWORD not in result.stderr
    assert not any(PASSWORD.encode() in (out / name).read() for name in out.names())


def test_ids_are_looked_up_once_without_cuts_and_absent_ones_reported(dachs, out, tmp_path):
    result = run("--ids", id_file(tmp_path, [*IDS[::-1], IDS[3] + 128, IDS[0]]), "--out", out, "--url", dachs)
    assert f"lacks: 1 of 71 ({IDS[3] + 128})" in result.stdout
    assert_holds(out, STARS)
    assert read_manifest(out).request.kind == "ids"


@pytest.mark.parametrize(
    ("template", "extra", "message"),
    [
        ("127.0.0.1:{port}/tap", (), "not an http"),
        ("http://vera:secret@127.0.0.1:{port}/tap", (), "use --user"),
        ("http://127.0.0.1:{port}/tap", ("--jobs", 5), "1 to 4"),
        ("http://127.0.0.1:{port}/tap", ("--set", "query.hemisphere=south"), "No sky is left"),
    ],
)
def test_mistakes_are_refused_before_any_request(server, out, template, extra, message):
    with pytest.raises(StreamdaskError, match=message) as error:
        run(*SMALL_BOX, "--out", out, "--url", template.format(port=server.server_port), *extra)
    assert "secret" not in str(error.value)
    assert server.requests == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_bare_list_reads_exactly(tmp_path, encoding):
    lines = ["# members", "SOURCE_ID", f'"{IDS[0]}"', "", f"Gaia DR3 {IDS[1]}", *IDS[2:]]
    assert read_ids(id_file(tmp_path, lines, encoding)) == IDS


def test_a_table_gives_its_ids(tmp_path):
    table = id_file(tmp_path, ["name,source_id", *(f"star,{i}" for i in IDS)])
    assert run("--ids", table).stdout == adql.lookup_query(M68, IDS) + "\n"
    members = shared_file("data/members/m68.fits")
    assert run("--ids", members).stdout == adql.lookup_query(M68, sorted(Table.read(members)["source_id"])) + "\n"


@pytest.mark.parametrize("header", ["", "name,source_id"])
@pytest.mark.parametrize(
    "spoil",
    [lambda i: f"{i:.5E}", lambda i: str(i)[:15].ljust(len(str(i)), "0"), lambda i: int(float(i))],
    ids=["exponent", "15 digits", "double"],
)
def test_rounded_ids_are_refused(tmp_path, spoil, header):
    lines = [header, *(f"{'star,' if header else ''}{spoil(i)}" for i in IDS)]
    with pytest.raises(StreamdaskError, match="rounded"):
        run("--ids", id_file(tmp_path, lines))


def test_a_real_id_that_ends_in_zeros_is_kept():
    assert checked_ids([3496383000000080000]) == [3496383000000080000]


@pytest.mark.parametrize(
    ("lines", "message"), [([], "has 0 ids"), ([IDS[0], "M68"], "'M68' among"), ([2**63], "not a Gaia source_id")]
)
def test_other_lists_are_refused(tmp_path, lines, message):
    with pytest.raises(StreamdaskError, match=message):
        run("--ids", id_file(tmp_path, lines))
