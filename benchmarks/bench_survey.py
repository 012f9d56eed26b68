"""How Gaia's model over the sky compares with real stars, and how far it moves the results."""

import time
import warnings

import numpy as np
import pandas as pd
from astropy.io import fits
from common import SHARED

from streamdask import Stream, StreamdaskWarning
from streamdask.config.observation import REAL_SKY, Survey
from streamdask.dynamics.frames import direction
from streamdask.io.survey_files import build_gaia

ERRORS = ["parallax_error", "pmra_error", "pmdec_error"]
LISTS = ("m68", "ngc3201", "pal5", "m5", "m2", "m92", "ngc288", "ngc5466")
UNIFORM = {key: getattr(Survey(), key) for key in REAL_SKY}
MODELS = {
    "uniform": UNIFORM,
    "errors and zero point": UNIFORM | {key: REAL_SKY[key] for key in ("errors", "parallax_zero_point")},
    "dust and completeness": UNIFORM | {key: REAL_SKY[key] for key in ("dust", "m10")},
    "all four": REAL_SKY,
    "with the real map of M10": REAL_SKY | {"m10_file": SHARED / "maps/m10_nside64_icrs_ring.npy"},
}
GAIAS = [build_gaia(Stream.load("m68-paper").config.population, Survey(**each)) for each in (UNIFORM, REAL_SKY)]


def compare_errors() -> None:
    """Print the median of the real errors over the model's, in each stretch of sky with 20 stars or more."""
    samples = {}
    for name in LISTS:
        rows = fits.getdata(SHARED / f"members/{name}.fits")
        samples[name] = pd.DataFrame(
            {key: rows[key].astype(float) for key in ("ra", "dec", "phot_g_mean_mag", *ERRORS)}
        )
    field = pd.read_csv(SHARED / "field/vb2021_nonmembers_in_paper_box.csv.gz", comment="#")
    names = dict(zip(("g_mag", "plxe", "pmrae", "pmdece"), ("phot_g_mean_mag", *ERRORS), strict=True))
    samples["field"] = field[field.qflag >= 2].rename(columns=names)
    samples["cone"] = pd.read_parquet(SHARED / "field/dr3_cone_ra45_dec0_r0.5.parquet").assign(
        dec=lambda rows: abs(rows.dec)
    )
    for name, stars in samples.items():
        for start, part in stars.groupby(stars.ra // 30 * 30 if name == "ngc3201" else stars.dec // 15 * 15):
            if len(part) >= 20:
                expected = [gaia.expected_errors(part.phot_g_mean_mag, part.ra, part.dec) for gaia in GAIAS]
                ratios = [" ".join(f"{np.nanmedian(part[key] / each[key]):.2f}" for key in ERRORS) for each in expected]
                print(
                    f"{name:<8} from {start:4.0f}° {len(part):5} stars: uniform {ratios[0]}, scanning law {ratios[1]}"
                )


def compare_results(name: str, models: list[str], selection: str = "members", max_g: float | None = 20) -> None:
    for model in models:
        preset = "m68-paper" if name == "m68" else name
        stream = Stream.load(preset, {f"survey.{key}": value for key, value in MODELS[model].items()})
        grid = stream.grid(realisations=200 if name == "m68" else 40, selection=selection, max_g=max_g)
        joint = grid.fit(SHARED / f"members/{name}.fits").summary["joint"]
        age, loss = joint["age_myr"], joint["mass_loss_msun_per_myr_per_arm"]
        print(
            f"{name}, {selection}, G < {max_g}, {model}: {float(grid.dataset.expected_stars.sel(age=3040)):.1f} mock "
            f"stars for N_T = 1; best age {age['map']:.0f} Myr, above {age['lower_95']:.0f} at 95%; "
            f"loss {loss['value']:.3f} ± {loss['error']:.3f}",
            flush=True,
        )


def time_observing() -> None:
    rng, count = np.random.default_rng(0), 1 << 14
    directions, sky = direction(rng.uniform(190, 280, count), rng.uniform(0, 60, count)), np.full((6, count), 6.0)
    for label, gaia in zip(("uniform", "over the sky"), GAIAS, strict=True):
        for kind, observe, arguments in (
            ("members", gaia.chance_seen, (sky[2], directions, 20)),
            ("full", gaia.observe_weighted, (sky, directions, 20, rng)),
        ):
            seconds = []
            for _ in range(30):
                start = time.process_time()
                observe(*arguments)
                seconds.append(time.process_time() - start)
            print(f"observing for the selection '{kind}', {label}: {min(seconds) / count * 1e9:.0f} ns a star")


if __name__ == "__main__":
    warnings.simplefilter("ignore", StreamdaskWarning)
    compare_errors()
    time_observing()
    compare_results("m68", ["uniform", "all four", "with the real map of M10"])
    compare_results("m68", list(MODELS)[:4], "full")
    compare_results("m68", ["uniform", "all four", "with the real map of M10"], "full", None)
    for preset in ("pal5", "ngc3201", "m2", "m5"):
        compare_results(preset, ["uniform", "all four", "with the real map of M10"])
