"""Writes a release's download, results folder and census to tests/data/release-VERSION, from mock stars only.

Run it once for each release, with that release's package and this folder's parent on PYTHONPATH.
"""

import contextlib
import json
import shutil
import tempfile
import threading
from pathlib import Path

from archive.mock_in_field import as_gaia_source
from archive.stand_in import StandIn
from astropy.coordinates import SkyCoord
from astropy.table import Table

from streamdask import Stream, __version__
from streamdask.cli import main
from streamdask.prediction import predict

SMALL = ["--set=grid.bins=10", "--set=grid.max_age_myr=4000", "--set=grid.age_step_myr=100"]
QUICK = ["--complete", "--draws=8", "--realisations=2"]
BOX = ["--set=query.ra_deg=[185, 215]", "--set=query.dec_deg=[-10, 40]"]
COMMANDS = {
    "results": ["run", "m68", "--members=members.csv", *SMALL, *QUICK],
    "census": [
        *["census", "--members=lists", "--clusters=clusters.ecsv", "--engine=orbits"],
        *["--set=search.radius_deg=12", *SMALL, *QUICK],
    ],
    "download": ["query", "m68", *BOX],
}
COLUMNS = ["ra", "dec", "phot_g_mean_mag", "bp_rp", "parallax", "pmra", "pmdec"]
COLUMNS += ["parallax_error", "pmra_error", "pmdec_error"]


def write_inputs():
    m68 = Stream.load("m68")
    members = m68.select(m68.mock_catalogue(1500, rate=4, seed=1).drop(columns="is_stream")).stars
    members[COLUMNS].to_csv("members.csv", index=False, float_format="%.7g")
    Path("lists").mkdir()
    clusters = []
    for preset, name, age in (("m68", "M68", 1400), ("pal5", "Pal 5", 3000)):
        stream = predict(preset, engine="orbits")
        stars, cluster = stream.mock_catalogue(age, rate=10, seed=1), stream.config.cluster
        centre = SkyCoord(cluster.ra_deg, cluster.dec_deg, unit="deg")
        near = SkyCoord(stars.ra, stars.dec, unit="deg").separation(centre).deg < 12
        stars.loc[near, COLUMNS].to_csv(f"lists/{name}.csv", index=False, float_format="%.7g")
        clusters.append({"name": name, **cluster.model_dump(exclude_none=True)})
    Table(clusters).write("clusters.ecsv")
    return as_gaia_source(m68.mock_catalogue(1500, rate=6, seed=2, field_stars=5000).drop(columns="is_stream"))


folder = Path(__file__).absolute().with_name(f"release-{__version__}")
folder.mkdir()  # A released version's files never change.
with contextlib.chdir(folder), StandIn() as server, tempfile.TemporaryDirectory() as temporary:
    server.serve(write_inputs())
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for name, command in COMMANDS.items():
        url = [f"--url={server.url}"] if name == "download" else []
        assert main([*command, *url, f"--out={temporary}/{name}"]) == 0
        for picture in (file for file in Path(temporary).rglob("*") if file.suffix in (".png", ".html")):
            picture.write_bytes(b"")  # They are most of the size, and no program reads them.
        shutil.make_archive(name, "xztar", f"{temporary}/{name}", owner="root", group="root")
    server.shutdown()
    selected = Stream.load("m68", [flag.removeprefix("--set=") for flag in BOX]).select(f"{temporary}/download")
    expected = {"commands": COMMANDS, "selected_ids": sorted(selected.stars.source_id.tolist())}
    Path("expected.json").write_text(json.dumps(expected) + "\n")
