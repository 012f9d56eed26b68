"""A small census of two mock streams, among lists that cannot be measured."""

import contextlib
import io
from pathlib import Path
from typing import NamedTuple

import pytest
from astropy.table import Table

from streamdask import Stream
from streamdask.cli import main
from streamdask.prediction import predict

QUICK = ["--draws", "24", "--realisations", "2"]
MARKUP = "=<img src=x onerror=alert(1)>$\\x$ #1"


class Taken(NamedTuple):
    command: list[str]
    out: Path
    printed: str
    true_loss: dict[str, float]


@pytest.fixture(scope="session")
def clusters():
    rows = {name: Stream.load(name).config.cluster.model_dump(exclude_none=True) for name in ("m68", "pal5")}
    named = {"NGC 4590": rows["m68"], "Pal 5": rows["pal5"], "Pal 3": rows["m68"] | {"ra_deg": 10.0}}
    named |= {"Pal 4": named["Pal 3"], "NGC 288": named["Pal 3"] | {"radial_velocity_km_s": 900.0}}
    return Table([{"name": name, **values} for name, values in named.items()])


@pytest.fixture(scope="session")
def mocks():
    """Each mock stream, within 12° of its cluster."""
    from astropy.coordinates import SkyCoord

    lists = {}
    for name, age, rate in (("m68", 1400, 10), ("pal5", 3000, 12)):
        stream = predict(name, engine="orbits")
        stars, cluster = stream.mock_catalogue(age, rate=rate, seed=1), stream.config.cluster
        centre = SkyCoord(cluster.ra_deg, cluster.dec_deg, unit="deg")
        lists[name] = stars[SkyCoord(stars.ra, stars.dec, unit="deg").separation(centre).deg < 12]
    return lists


@pytest.fixture(scope="session")
def taken(clusters, mocks, tmp_path_factory):
    root = tmp_path_factory.mktemp("census")
    (lists := root / "lists").mkdir()
    files = {"M68": "m68", "palomar_5": "pal5", "NGC 4950": "m68", "ngc288": "m68", MARKUP: "m68"}
    for file, name in files.items():
        mocks[name].to_csv(lists / f"{file}.csv", index=False)
    spoilt = mocks["pal5"].copy()
    spoilt.loc[spoilt.index[0], "bp_rp"] = 9999
    spoilt.to_csv(lists / "palomar_5.csv", index=False)
    (lists / "Pal 3.csv").write_text("ra,dec,phot_g_mean_mag\n")
    (lists / "Pal 4.fits").write_bytes(b"SIMPLE  = T, and then nothing")
    clusters.write(root / "clusters.ecsv")
    Table(
        {"name": ["M68", "Pal 5"], "metallicity": [Stream.load(each).config.population.metallicity for each in mocks]}
    ).write(root / "metals.csv")
    command = [
        "census",
        "--members",
        lists,
        "--clusters",
        root / "clusters.ecsv",
        "--metallicities",
        root / "metals.csv",
    ]
    command += ["--out", root / "out", *QUICK, "--complete", "--engine", "orbits"]
    command = [*map(str, command), "--set", "search.radius_deg=12", "--set", "Palomar 5:search.radius_deg=10"]
    command += ["--set", "galaxy_prior.stripping_frequency=0.01"]  # The mocks come from the very model that is fitted,
    command += ["--set", "mass_prior.falls=false", "--set", "mass_prior.slope=[-1.7, -1.6]"]  # with its mass and stars.
    command += ["--set", "mass_prior.white_dwarf_share=[0, 0]"]
    with contextlib.redirect_stdout(printed := io.StringIO()), pytest.MonkeyPatch.context() as patch:
        patch.setattr("streamdask.report.page._saved", lambda figure, dpi: b"")  # Only the atlas's are looked at.
        assert main(command) == 0
    losses = [2 * each.attrs["mock_stream"]["mass_loss_msun_per_myr_per_arm"] for each in mocks.values()]
    return Taken(command, root / "out", printed.getvalue(), dict(zip(("NGC 4590", "Pal 5"), losses, strict=True)))
