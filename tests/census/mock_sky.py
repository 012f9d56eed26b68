"""A mock sky of several real clusters' streams in one Galaxy, in a hard field, written as a HATS catalogue."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamdask._utils.arrays import concatenate, take
from streamdask.dynamics.frames import direction
from streamdask.dynamics.galaxy_family import PARAMETERS
from streamdask.measurement.field_model import FieldModel
from streamdask.prediction import predict
from streamdask.simulation.mock_sky import MockSky
from streamdask.stream import parts_of
from streamdask.studies.validation.true_streams import MAX_G, TrueStreams
from streamdask.survey.sky_maps import pixels_of

PROPERTIES = "dataproduct_type=object\nhats_col_ra=ra\nhats_col_dec=dec\n"
ORDER = 3


def tiles_of(ra, dec):
    return pixels_of(direction(ra, dec), 2**ORDER, False)


def write_sky(folder, streams, galaxy, density=1.0, settings=None, seed=0, faintest_g=MAX_G + 0.1):
    """`streams` gives each cluster's age and its stars in the window, or None. Return the true mass losses.

    `galaxy` holds offsets by name. Every tile that a cluster's band touches is filled.
    """
    offsets, rng = np.array([galaxy.get(name, 0.0) for name in PARAMETERS]), np.random.default_rng(seed)
    skies, special, losses = [], [], {}
    for number, (name, stream) in enumerate(streams.items()):
        parts, stars = parts_of(predict(name, engine="orbits", overrides=settings)), None
        wanted = FieldModel.of(parts, MAX_G).band.can_reach
        skies.append(sky := MockSky.over(parts.footprint, parts.gaia, wanted, faintest_g, seed + number, density))
        losses[name] = 0.0
        if stream:
            (age, count), truth, rate = stream, TrueStreams(parts, stream[0]).at(offsets, np.zeros(3)), 10.0
            template = truth.template(rng)
            for _ in range(3):
                stars = truth.observed(rng, age, tried := rate, template)
                rate *= count / max(len(stars["ra"]), count / 10)
            losses[name] = 2 * tried * parts.gaia.masses.mean
            stars = {column: stars[column] for column in sky.structures() if column in stars}
        special.append(sky.with_stream(stars))
    special = concatenate(special)
    places = tiles_of(special["ra"], special["dec"])

    cells = np.mgrid[0.5:360, -89.5:90].reshape(2, -1)
    corners = np.array([tiles_of(cells[0] + x, cells[1] + y) for x in (-0.5, 0, 0.5) for y in (-0.5, 0, 0.5)])
    for tile in np.unique(tiles_of(*np.hstack([each.cells for each in skies]))).tolist():
        sky = replace(skies[0], cells=cells[:, np.any(corners == tile, axis=0)], seed=1000 * (seed + 1) + tile)
        field = concatenate([sky.smooth_field(patch) for patch in sky.patches])
        rows = concatenate([take(field, tiles_of(field["ra"], field["dec"]) == tile), take(special, places == tile)])
        table = {name: each if name in ("ra", "dec") else each.astype(np.float32) for name, each in rows.items()}
        (file := folder / f"dataset/Norder={ORDER}/Dir=0/Npix={tile}.parquet").parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(table), file, use_dictionary=False)
    (folder / "hats.properties").write_text(PROPERTIES)
    return losses
