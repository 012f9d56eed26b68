"""An all-sky HATS collection of mock stars, as hats-import wrote it: on disk, and in a public bucket of moto's."""

import io
import json
import shutil

import astropy.units as u
import fsspec
import numpy as np
import pandas as pd
import pytest
from archive.mock_in_field import HATS_TREE, hats_rows
from astropy_healpix import lonlat_to_healpix
from hypothesis import given
from hypothesis import strategies as st
from parallel.servers import moto_server
from parallel.test_buckets import direct, moto_port, relay  # noqa: F401

from streamdask import ReadOptions, Stream, StreamdaskError
from streamdask.cli import main
from streamdask.io.paths import Location
from streamdask.io.tables import parquet
from streamdask.io.tables.hats import tiles_within

TILES = sorted(HATS_TREE.glob("mock/dataset/Norder=*/*/*.parquet"))


@pytest.fixture(scope="module")
def pal5():
    return Stream.load("pal5")


@pytest.fixture
def tree(tmp_path):
    return shutil.copytree(HATS_TREE, tmp_path / "hats")


def ids_of(selection):
    return sorted(selection.stars.source_id)


def pixel_of(tile):
    return int(tile.parts[-3].removeprefix("Norder=")), int(tile.stem.removeprefix("Npix="))


def tiles_reached_by(stream):
    """Found from a lattice of points, without the package's ranges of pixels."""
    dec, ra = np.mgrid[-89.75:90:0.5, 0:360:0.5].reshape(2, -1)
    (left, right), (low, high) = stream.config.query.ra_deg, stream.config.query.dec_deg
    near = stream.can_reach(ra, dec, 1.2) & (ra > left - 3) & (ra < right + 3) & (dec > low - 2) & (dec < high + 2)
    pixels = lonlat_to_healpix(ra[near] * u.deg, dec[near] * u.deg, 4, order="nested")
    return [tile for tile in TILES if pixel_of(tile)[1] in pixels // 4 ** (2 - pixel_of(tile)[0])]


def test_tiles_out_of_reach_are_never_opened(m68, tree):
    far = set(TILES) - set(tiles_reached_by(m68))
    for tile in far:
        (tree / tile.relative_to(HATS_TREE)).write_bytes(b"not Parquet")
    expected = ids_of(m68.select(hats_rows()))
    assert len(far) >= 10 and len(expected) > 100
    assert ids_of(m68.select(tree)) == ids_of(m68.select(tree / "mock")) == expected


def test_without_motions_the_whole_box_is_read(m68):
    narrow, options = m68.replace({"preselection.threshold": 10}), ReadOptions({"pmra": "", "bp_rp": ""})
    assert narrow.select(HATS_TREE).counts[0][1] < narrow.select(HATS_TREE, options=options).counts[0][1]
    assert ids_of(narrow.select(HATS_TREE, options=options)) == ids_of(narrow.select(hats_rows(), options=options))


def test_a_tree_that_is_tiled_in_another_frame_is_read_whole(m68, tree):
    for file in tree.glob("mock/*properties"):
        file.write_text(file.read_text().replace("hats_col_ra=ra", "hats_col_ra=l"))
    assert m68.select(tree).counts[0][1] == len(hats_rows()) > m68.select(HATS_TREE).counts[0][1]


def test_a_listed_tile_that_is_missing_matters_only_within_reach(m68, tree):
    (tree / "mock/dataset/Norder=0/Dir=0/Npix=8.parquet").unlink()
    assert ids_of(m68.select(tree)) == ids_of(m68.select(HATS_TREE))
    (tree / "mock/dataset/Norder=2/Dir=0/Npix=41.parquet").unlink()
    with pytest.raises(StreamdaskError, match=r"lacks 1 of the tiles.*Norder=2, Npix=41"):
        m68.select(tree)


@given(st.integers(0, 9), st.integers(0, 12 * 4**9 - 1), st.sets(st.integers(-20, 20), max_size=6))
def test_a_tile_is_kept_if_it_shares_a_pixel_with_the_sky(order, place, offsets):
    pixels = sorted(place + offset for offset in offsets if place + offset >= 0)
    tile = place // 4 ** (9 - order)
    for path in f"Dir=0/Npix={tile}.parquet", f"Npix={tile}/part0.parquet":
        kept = tiles_within([Location(f"/hats/Norder={order}/{path}")], [(p * 2**41, (p + 1) * 2**41) for p in pixels])
        assert bool(kept) == any(pixel // 4 ** (9 - order) == tile for pixel in pixels)


def test_one_pass_selects_for_several_streams(m68, pal5, monkeypatch):
    read, load = [], parquet._load
    monkeypatch.setattr(parquet, "_load", lambda file, *rest: read.append(file.url) or load(file, *rest))
    together = Stream.select_together([m68, pal5], HATS_TREE)
    assert len(set(read)) == len(read) < len(TILES)
    for stream, selection in zip((m68, pal5), together, strict=True):
        alone = stream.select(hats_rows())
        assert ids_of(selection) == ids_of(alone) != []
        assert selection.counts[-4:] == alone.counts[-4:]


@pytest.mark.parametrize(
    ("streams", "file", "message"),
    [
        (["m68-paper", "pal5"], "stars.fits", "Put {stream} in --out"),
        (["m68-paper", "m68-paper"], "{stream}.fits", "same name"),
    ],
)
def test_streams_cannot_share_a_file(tmp_path, capsys, streams, file, message):
    assert main(["select", *streams, "--catalogue", str(HATS_TREE), "--out", str(tmp_path / file)]) == 2
    assert message in capsys.readouterr().err


@pytest.fixture
def public_bucket(direct):  # noqa: F811
    s3 = fsspec.filesystem("s3", use_listings_cache=False, **direct)
    if not s3.exists("public-hats"):
        s3.mkdir("public-hats")
        s3.put(str(HATS_TREE), "public-hats/gaia", recursive=True)
        allow = {"Effect": "Allow", "Principal": "*", "Action": "s3:*", "Resource": "arn:aws:s3:::public-hats/*"}
        s3.call_s3("put_bucket_policy", Bucket="public-hats", Policy=json.dumps({"Statement": [allow]}))


def test_a_public_bucket_and_the_users_own_each_have_their_server(m68, public_bucket, relay, tmp_path, capsys):  # noqa: F811
    with moto_server(tmp_path) as port, pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        own = Location.of("s3://own")
        own.fs.call_s3("create_bucket", Bucket="own")
        command = ["select", "m68-paper", "--out", "s3://own/m68.parquet", "--catalogue"]
        assert main([*command, "s3://anonymous@public-hats/gaia"]) == 2
        (refusal,) = capsys.readouterr().err.splitlines()
        assert f"sought on 127.0.0.1:{port}" in refusal and "?endpoint_override=" in refusal
        assert main([*command, f"s3://anonymous@public-hats/gaia?endpoint_override={relay.url}"]) == 0
        selected = pd.read_parquet(io.BytesIO((own / "m68.parquet").read()))
    assert sorted(selected.source_id) == ids_of(m68.select(HATS_TREE))


def test_a_public_bucket_is_read_without_credentials(m68, pal5, public_bucket, relay, tmp_path, monkeypatch):  # noqa: F811
    for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "SESSION_TOKEN"):
        monkeypatch.delenv(f"AWS_{name}")

    out = str(tmp_path / "{stream}.parquet")
    assert main(["select", "m68-paper", "pal5", "--catalogue", "s3://anonymous@public-hats/gaia", "--out", out]) == 0
    for name, stream in {"m68-paper": m68, "pal5": pal5}.items():
        assert sorted(pd.read_parquet(tmp_path / f"{name}.parquet").source_id) == ids_of(stream.select(hats_rows()))
    assert not any(b"authorization:" in head.lower() for head in relay.heads)
    asked = [head for head in relay.heads if b"Npix" in head]
    assert asked and not any(b"10arcmin" in head or b"Npix%3D0." in head or b"Npix=0." in head for head in asked)
