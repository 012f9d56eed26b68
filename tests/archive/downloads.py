"""What the tests of downloads share."""

import pandas as pd
from archive.synthetic_gaia import gaia_source, passing

from streamdask.io.archive.adql import COLUMNS
from streamdask.io.archive.connection import Patience
from streamdask.io.archive.download import download
from streamdask.io.archive.manifest import finished_files
from streamdask.io.stream_file import load_config

M68 = load_config("m68").query
SMALL_BOX = M68.model_copy(update={"ra_deg": (190.0, 210.0), "dec_deg": (10.0, 30.0)})
BRIEF = Patience(connect=120, silence=120, first_pause=0.01, longest_pause=0.02, attempts=4)


def small_box_rows():
    return passing(ra=gaia_source().ra.between(190, 210), dec=gaia_source().dec.between(10, 30))


def download_small_box(server, out, query=SMALL_BOX, **options):
    return download(query, out, **{"url": server.url, "patience": BRIEF, "tile_area_deg2": 5000, **options})


def downloaded_rows(out):
    tiles = [pd.read_parquet(file.url) for file in finished_files(out)]
    return pd.concat([tile for tile in tiles if len(tile)], ignore_index=True)


def assert_holds(out, expected):
    """Every value of every row, once, with its type."""
    assert len(expected) > 0
    expected = expected[list(COLUMNS)].reset_index(drop=True)
    pd.testing.assert_frame_equal(downloaded_rows(out), expected, rtol=1e-6)
    assert downloaded_rows(out).source_id.tolist() == expected.source_id.tolist()
