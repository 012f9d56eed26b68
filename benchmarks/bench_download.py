"""How far M68's download shrinks, how much of the prior it serves, and how fast an answer is parsed.

The arguments are tables of real Gaia field stars, which are scattered over the query's box as a slab's stars are.
"""

import io
import re
import sys
import time
from base64 import b64decode, b64encode
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.io import votable
from astropy.table import Table
from astropy_healpix import lonlat_to_healpix
from common import show

from streamdask import Stream
from streamdask.dynamics.galaxy_family import GalaxyFamily, square_root
from streamdask.io.archive import zones
from streamdask.io.archive.answers import parse_answer
from streamdask.io.archive.manifest import Request
from streamdask.io.archive.rows import SCHEMA, typed_rows
from streamdask.io.archive.sky import area_deg2, sky_ranges
from streamdask.io.archive.tiles import Tile, sky_tiles
from streamdask.measurement.archive_download import control_strips, plan_download
from streamdask.measurement.download_checks import what_is_lacking
from streamdask.selection.other_galaxies import OtherGalaxies
from streamdask.stream import parts_of

FIELD_STARS, GALAXIES = 300_000, 40

m68 = Stream.load("m68")
config, parts = m68.config, parts_of(m68)
strips = control_strips(parts)
start = time.process_time()
sky, limits = plan_download(parts)
tiles = sky_tiles(sky, 200)
show("The plan", f"{time.process_time() - start:.0f} s of CPU", f"{area_deg2(sky):,.0f} deg² in {len(tiles)} tiles")

for field in sys.argv[1:]:
    rows = m68.mock_catalogue(100, rate=1, field_stars=FIELD_STARS, field_like=field).query("not is_stream")
    stars = {name: rows[name].to_numpy(float) for name in rows}
    ids = lonlat_to_healpix(stars["ra"] * u.deg, stars["dec"] * u.deg, 2**12, order="nested") * 2**35
    good = strips.selector.pass_quality(dict(stars))[0]
    before = np.sum(good & Tile(tuple(sky_ranges(config.query, strips.can_reach))).holds(ids))
    sent = 0
    for tile in tiles:
        here = good & tile.holds(ids)
        wider = zones.for_query(limits, tile.ranges)
        sent += zones.passes(wider, ids[here], {name: values[here] for name, values in stars.items()}).sum()
    show(f"Rows sent, of {field.rsplit('/')[-1]}", f"1 in {before / sent:.1f}", "1 in 15")

request = Request(kind="sky", url="", query=config.query.model_dump(mode="json"), id_ranges=sky, limits=limits)
family = GalaxyFamily(parts.orbiting.galaxy.mass_model, parts.orbiting.galaxy.field, config.sun, config.cluster)
others, (mean, covariance) = (
    OtherGalaxies(strips.selector, family, config.track.time_myr),
    family.prior(config.galaxy_prior),
)
root, rng = square_root(covariance), np.random.default_rng(0)
drawn = [others.at(mean + root @ rng.standard_normal(root.shape[1])) for _ in range(GALAXIES)]
lacking = [what_is_lacking(request, replace(strips, selector=each)) for each in drawn]
show("Galaxies drawn from the prior that the plan serves", f"{lacking.count(None)} of {GALAXIES}")
print(*filter(None, lacking), sep="\n")

table = Table({field.name: rng.integers(0, 2, 1000).astype(field.type.to_pandas_dtype()) for field in SCHEMA})
votable.from_table(table).to_xml(buffer := io.BytesIO(), tabledata_format="binary2")
head, encoded, tail = re.split(rb'(?<=base64">)|(?=</STREAM>)', buffer.getvalue())
body = re.sub(rb' nrows="\d+"', b"", head) + b64encode(b64decode(encoded) * 50) + tail
start = time.process_time()
count = sum(len(typed_rows(parse_answer(body), request.table)) for _ in range(5))
show("Parsing answers of 50,000 rows in BINARY2", f"{count / (time.process_time() - start):,.0f} rows/s", "300,000")
