"""Resuming, and telling a whole download from anything less."""

import json
import zlib
from concurrent.futures import wait
from pathlib import Path

import pytest
from archive.downloads import SMALL_BOX, assert_holds, download_small_box, small_box_rows

from streamdask.errors import StreamdaskError
from streamdask.io.archive.manifest import MANIFEST_NAME, finished_files, read_manifest
from streamdask.io.archive.sky import sky_ranges
from streamdask.io.paths import Location

THIRDS = {"tile_area_deg2": 165, "jobs": 1}


def contents(out):
    return {name: (out / name).read() for name in out.names()}


def western_half(ra, dec, radius):
    return ra < 200


def test_an_interrupted_download_resumes_where_it_stopped(server, out):
    server.faults = {"async": [None, (403,)]}
    with pytest.raises(StreamdaskError, match="refused access"):
        download_small_box(server, out, **THIRDS)
    with pytest.raises(StreamdaskError, match="unfinished"):
        finished_files(out)
    download_small_box(server, out)
    assert_holds(out, small_box_rows())
    assert sum(len(server.select(job.adql)) for job in server.jobs) == len(small_box_rows())


def test_ctrl_c_deletes_the_running_jobs(server, out, monkeypatch):
    def interrupt(running, return_when):
        while not server.times_of("run"):
            if (finished := wait(running, timeout=0.01)).done:
                return finished
        raise KeyboardInterrupt

    server.outcome = lambda job: ("EXECUTING", "")
    monkeypatch.setattr("streamdask.io.archive.fetcher.wait", interrupt)
    with pytest.raises(KeyboardInterrupt):
        download_small_box(server, out)
    assert [job.deleted for job in server.jobs] == [True]


def test_a_finished_download_needs_no_service(server, out):
    first = download_small_box(server, out)
    server.requests.clear()
    assert download_small_box(server, out) == first
    assert server.requests == []


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[100] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("harm", "message"),
    [(Path.unlink, "has lost tile"), (flip_a_byte, "damaged"), (lambda path: path.write_bytes(b"PAR1"), "damaged")],
)
def test_lost_and_damaged_tiles_are_refused_then_fetched_again(server, out, harm, message):
    download_small_box(server, out, **THIRDS)
    first, _, last = finished_files(out)
    harm(Path(first.url))
    harm(Path(last.url))
    with pytest.raises(StreamdaskError, match=message):
        finished_files(out)
    download_small_box(server, out)
    assert len(server.jobs) == 5
    assert_holds(out, small_box_rows())
    assert download_small_box(server, out).rows == len(small_box_rows())
    assert len(server.jobs) == 5


def test_overlapping_tiles_do_not_double_rows(server, out):
    other = out.parent / "other"
    download_small_box(server, out, **THIRDS)
    download_small_box(server, other, tile_area_deg2=250)
    for name, data in contents(other).items():
        (out / name).write(data)
    download_small_box(server, out)
    assert_holds(out, small_box_rows())


def test_a_tile_of_another_download_is_not_resumed_from(server, out):
    other = out.parent / "other"
    download_small_box(server, other, query=SMALL_BOX.model_copy(update={"max_ruwe": 1.0}))
    server.faults = {"async": [(403,)]}
    with pytest.raises(StreamdaskError, match="refused access"):
        download_small_box(server, out)
    (tile,) = finished_files(other)
    (out / tile.name).write(tile.read())
    download_small_box(server, out)
    assert_holds(out, small_box_rows())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"query": SMALL_BOX.model_copy(update={"max_ruwe": 1.4})}, "query.max_ruwe is 1.2 there and 1.4 here"),
        ({"id_ranges": sky_ranges(SMALL_BOX, western_half)}, "wanted sky differs"),
    ],
)
def test_another_request_is_refused_by_name_unless_it_overwrites(server, out, options, message):
    first = download_small_box(server, out, **THIRDS)
    before = contents(out)
    with pytest.raises(StreamdaskError, match=message):
        download_small_box(server, out, **options)
    assert contents(out) == before
    second = download_small_box(server, out, overwrite=True, **options)
    assert second.rows != first.rows
    assert out.names() == [MANIFEST_NAME, *(tile.name for tile in second.tiles)]


def test_another_service_is_refused_and_overwriting_offline_deletes_nothing(server, out, closed_url):
    download_small_box(server, out)
    with pytest.raises(StreamdaskError, match="--url is"):
        download_small_box(server, out, url=closed_url)
    with pytest.raises(StreamdaskError, match="Cannot reach"):
        download_small_box(server, out, url=closed_url, overwrite=True)
    assert_holds(out, small_box_rows())


@pytest.mark.parametrize("name", ["thesis.tex", MANIFEST_NAME])
def test_a_folder_with_other_files_is_left_alone(server, out, name):
    (out / name).write(b"{}")
    with pytest.raises(StreamdaskError, match="Choose another folder"):
        download_small_box(server, out, overwrite=True)
    assert contents(out) == {name: b"{}"}
    assert finished_files(out) is None
    assert finished_files(out / name) is None
    assert finished_files(out / "absent") is None


def test_a_download_to_a_url(server, tmp_path):
    out = Location.of(f"memory://{tmp_path.name}/gaia")
    assert download_small_box(server, out).rows == len(small_box_rows())
    (tile,) = finished_files(out)
    tile.write(tile.read()[:-1])
    with pytest.raises(StreamdaskError, match="damaged"):
        finished_files(out)


@pytest.fixture
def version_1(out):
    """Format 1 as released. Later versions must still read it, so this is never edited."""
    name = "tile-0000000000000000000-0000035184372088832.parquet"
    (out / name).write(b"rows")
    manifest = {
        "format": "streamdask-download",
        "format_version": 1,
        "streamdask_version": "0.1.0",
        "finished": True,
        "request": {"kind": "sky", "url": "", "query": {"max_ruwe": 1.2}, "id_ranges": [[0, 35184372088832]]},
        "tiles": [{"name": name, "rows": 1, "rejected_rows": 0, "size": 4, "crc32": zlib.crc32(b"rows")}],
        "ids_not_found": [],
    }
    (out / "_download.json").write(json.dumps(manifest).encode())
    return manifest


def test_format_1_opens(out, version_1):
    assert [file.name for file in finished_files(out)] == [version_1["tiles"][0]["name"]]
    assert read_manifest(out).request.query == {"max_ruwe": 1.2}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99, "tiles": "new"}, "format version 99.*Upgrade"),
        ({"tiles": []}, "damaged"),
        ({"tiles": [{"name": "../other.parquet", "rows": 1, "rejected_rows": 0, "size": 4, "crc32": 0}]}, "damaged"),
    ],
)
def test_a_newer_or_damaged_manifest_is_refused(out, version_1, change, message):
    (out / MANIFEST_NAME).write(json.dumps({**version_1, **change}).encode())
    with pytest.raises(StreamdaskError, match=message):
        finished_files(out)


def test_tiles_without_their_manifest_are_refused(out, version_1):
    (out / MANIFEST_NAME).remove()
    with pytest.raises(StreamdaskError, match="may be partial"):
        finished_files(out)
