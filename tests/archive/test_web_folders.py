"""HATS catalogues and other folders on web servers, which list them in many ways or not at all."""

import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from pathlib import Path
from urllib.parse import quote

import pytest
from archive.mock_in_field import HATS_TREE, hats_rows

from streamdask import StreamdaskError
from streamdask.io.paths import Location
from streamdask.io.tables import read_stars

LINKS = {
    "encoded": lambda folder, name, slash: quote(name) + slash,
    "no slash": lambda folder, name, slash: name,
    "absolute": lambda folder, name, slash: folder + quote(name),
    "dotted": lambda folder, name, slash: f"./{name}{slash}",
}


class Handler(SimpleHTTPRequestHandler):
    """`server.listing` is a way to write links, or the status with which folders and missing files are refused."""

    def list_directory(self, path):
        if self.server.listing not in LINKS:
            return self.send_error(404)
        link = partial(LINKS[self.server.listing], self.path)
        links = ["../", "?C=N;O=D", "#top", *(link(each.name, "/" * each.is_dir()) for each in Path(path).iterdir())]
        page = "".join(f'<a href="{each}">x</a>' for each in links).encode()
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.send_header("Content-Length", str(len(page)))
        self.end_headers()
        return BytesIO(page)

    def send_error(self, code, *_):
        super().send_error(403 if self.server.listing == 403 else code)

    def log_message(self, *_):
        self.server.asked.append(getattr(self, "path", ""))


class Server(ThreadingHTTPServer):
    request_queue_size = 64


@pytest.fixture
def web(tmp_path):
    shutil.copytree(HATS_TREE, tmp_path / "hats")
    with Server(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.url, server.listing, server.asked = f"http://127.0.0.1:{server.server_port}", 404, []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def ids_at(url):
    return sorted(read_stars(url).columns["source_id"])


@pytest.mark.parametrize("listing", [403, 404, *LINKS])
def test_the_tiles_come_from_the_catalogues_own_list(web, listing):
    web.listing = listing
    assert ids_at(f"{web.url}/hats") == ids_at(f"{web.url}/hats/mock/") == sorted(hats_rows().source_id)


def test_only_the_tiles_within_reach_are_asked_for(web, m68):
    selected, expected = m68.select(f"{web.url}/hats"), m68.select(HATS_TREE)
    assert selected.stars.equals(expected.stars) and selected.counts == expected.counts
    assert not [path for path in web.asked if "Norder=0/Dir=0/Npix=8." in path or "10arcmin" in path]


def test_tiles_may_lie_beside_the_list(web, tmp_path):
    for folder in (tmp_path / "hats/mock/dataset").iterdir():
        folder.rename(tmp_path / "hats/mock" / folder.name)
    assert ids_at(f"{web.url}/hats") == sorted(hats_rows().source_id)


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda folder: (folder / "dataset/Norder=2/Dir=0/Npix=41.parquet").unlink(), r"Npix=41\.parquet"),
        (lambda folder: (folder / "partition_info.csv").write_text("Norder,Npix\n0,0\n1,"), "row without Norder"),
        (lambda folder: (folder / "partition_info.csv").unlink(), "lists no table"),
    ],
)
def test_a_catalogue_that_lacks_a_part_is_refused(web, tmp_path, harm, words):
    harm(tmp_path / "hats/mock")
    with pytest.raises(StreamdaskError, match=words):
        ids_at(f"{web.url}/hats")


@pytest.mark.parametrize("listing", LINKS)
def test_any_listed_folder_is_read_to_its_depth(web, tmp_path, listing):
    web.listing, rows = listing, hats_rows()
    (tmp_path / "my rows/part=1").mkdir(parents=True)
    rows[:100].to_parquet(tmp_path / "my rows/Pal 5.parquet")
    rows[100:].to_parquet(tmp_path / "my rows/part=1/rest.parquet")
    assert Location.of(f"{web.url}/my%20rows").sizes() == Location.of(tmp_path / "my rows").sizes()
    assert ids_at(f"{web.url}/my rows") == sorted(rows.source_id)
