"""`run --catalogue` on Pal 5's box at Gaia's density, from a warm cache. An argument multiplies the rows."""

import sys
import tempfile
from pathlib import Path

from common import SHARED, command, show

from streamdask import Stream

ROWS, REAL_ROWS = 7_500_000, SHARED / "field" / "vb2021_nonmembers_in_paper_box.csv.gz"

with tempfile.TemporaryDirectory() as name:
    (rows := Path(name) / "rows").mkdir()
    for part in range(parts := int(sys.argv[1]) if len(sys.argv) > 1 else 1):
        table = Stream.load("pal5").mock_catalogue(3000, rate=7, seed=part, field_stars=ROWS, field_like=REAL_ROWS)
        table.to_parquet(rows / f"{part}.parquet")
        del table
    for state in ("first run", "warm cache")[parts > 1 :]:
        seconds, megabytes = command("run", "pal5", "--catalogue", rows, "--out", Path(name) / state)
        show(f"{parts * ROWS:,} rows, {state}", f"{seconds:.0f} s, {megabytes:.0f} MB", f"at most {45 * parts} s, 2 GB")
