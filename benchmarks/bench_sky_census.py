"""A census of twelve real clusters in a mock sky of 95 million rows on moto, in a Galaxy that is not the default.

python benchmarks/bench_sky_census.py FOLDER [WORKERS ...]. The sky is kept in the folder, and takes 5 GB.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import s3fs
from astropy.table import Table
from common import command, show

from streamdask import Stream, StreamdaskWarning
from streamdask.dynamics.galaxy_family import PARAMETERS
from streamdask.measurement.fitted_galaxy import family_of
from streamdask.measurement.galaxy_samples import in_physical_units
from streamdask.stream import parts_of

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from census.mock_sky import write_sky
from parallel.servers import moto_server

# Each stream's age in Myr, and its stars in the window. Pal 5's crosses M5's, and M53's runs beside NGC 5053.
STREAMS = {
    "NGC 288": (6000, 250),
    "NGC 1261": (5000, 250),
    "NGC 4590": (7000, 250),
    "NGC 5024": (8000, 300),
    "NGC 5272": (9000, 300),
    "NGC 5466": (4000, 200),
    "NGC 5904": (6000, 350),
    "Pal 5": (7000, 200),
} | dict.fromkeys(("NGC 1904", "NGC 5053", "NGC 7099", "NGC 7492"))
GALAXY, FAINTEST_G = {"halo_mass": -0.16, "halo_flattening": -0.15}, 21.3  # Gaia sees few stars beyond.


def make(folder: Path) -> None:
    losses = write_sky(folder / "hats", STREAMS, GALAXY, faintest_g=FAINTEST_G)
    (folder / "truth.json").write_text(json.dumps(losses))


def judge(folder: Path, out: Path) -> None:
    losses = json.loads((folder / "truth.json").read_text())
    for row in Table.read(out / "census.ecsv").to_pandas().to_dict("records"):
        found = "{:.3g} ({:.3g} to {:.3g})".format(*(row[f"mass_loss{end}"] for end in ("", "_lower_95", "_upper_95")))
        name = {"M68": "NGC 4590", "M5": "NGC 5904"}.get(row["cluster"], row["cluster"])
        show(f"{name}: {row['status']} at {row['sigma']:.1f}σ", found, f"true {losses[name]:.3g}")
    offsets = np.array([[GALAXY.get(name, 0.0) for name in PARAMETERS]])
    truth = in_physical_units(family_of(parts_of(Stream.load("m68"))), offsets)
    fitted = json.loads((out / "census.json").read_text())["galaxy"]["parameters"]
    for name in ("circular_speed_at_20_kpc_km_s", "halo_mass_factor", "halo_flattening"):
        show(name, "{value:.3f} ± {error:.3f}".format(**fitted[name]), f"true {truth[name][0]:.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", StreamdaskWarning)
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "build/sky")
    if not (folder / "truth.json").exists():
        make(folder)
    rows = sum(pq.read_metadata(file).num_rows for file in (folder / "hats").rglob("*.parquet"))
    only = [word for name in STREAMS for word in ("--only", name)]
    with moto_server(folder) as port:
        address = f"http://127.0.0.1:{port}"
        variables = {"ENDPOINT_URL": address, "ACCESS_KEY_ID": "key", "SECRET_ACCESS_KEY": "secret"}
        variables = {f"AWS_{name}": each for name, each in (variables | {"EC2_METADATA_DISABLED": "true"}).items()}
        (bucket := s3fs.S3FileSystem(endpoint_url=address, key="key", secret="secret")).mkdir("gaia")
        bucket.put(str(folder / "hats"), "gaia/hats", recursive=True, batch_size=2)
        for workers in sys.argv[2:] or ("2", "1"):
            shutil.rmtree(out := folder / f"census-{workers}", ignore_errors=True)
            words = "census", "--catalogue", "s3://gaia/hats", *only, "--workers", workers, "--out", out
            seconds, megabytes = command(*words, **variables)
            show(f"{rows:,} rows, {workers} workers", f"{seconds:.0f} s, {megabytes:.0f} MB", "with 2: 1,200 s, 4 GB")
            judge(folder, out)
