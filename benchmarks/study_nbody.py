"""Observe the Pal 5-like N-body snapshot as a mock, and see whether the fit gives back its Galaxy and its mass loss.

python benchmarks/study_nbody.py SNAPSHOT [--mocks 2] [--draws N]

The run was made in MWPotential2014. The fit is not told so: it starts from the default Galaxy, whose halo is heavier.
Each particle shines by its own mass, and remnants are dark. The fit is told only the slope of the cluster's own stars.
"""

import argparse

import dask
import numpy as np
import pandas as pd

from streamdask import Stream
from streamdask._utils.arrays import take
from streamdask.calibration import calibrate
from streamdask.calibration.snapshot import read_snapshot
from streamdask.dynamics.galaxy_family import PARAMETERS
from streamdask.measurement.fitted_galaxy import family_of
from streamdask.prediction import predict
from streamdask.report.text import aligned
from streamdask.stream import parts_of
from streamdask.studies.validation.marginal_coverage import estimates_in
from streamdask.studies.validation.true_streams import MAX_G
from streamdask.survey.gaia import distance_modulus

METALLICITY, SUBGIANT_G = -1.4, 3.3
REMNANTS = 10  # the first of the run's stellar types that is dark
WINDOW_RAD = [[-0.6, -0.03], [0.03, 0.6]]
# Stars that have gone further than this are on other wraps, which no search would list.
SAME_WRAP_RAD = 1.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("snapshot")
    parser.add_argument("--mocks", type=int, default=2)
    parser.add_argument("--draws", type=int)
    given = parser.parse_args()

    run = calibrate(given.snapshot, "MWPotential2014", frame="galpy", metallicity=METALLICITY, resamples=10)
    truth, columns = parts_of(Stream(run.config)), run.columns
    near = np.abs(columns["angle_1"]) < SAME_WRAP_RAD
    sky = truth.orbiting.observer.to_sky(read_snapshot(given.snapshot, None, "galpy")[1][near])

    masses, kinds = np.loadtxt(given.snapshot, usecols=(0, 8)).T
    bound = masses[~(columns["stripping_age"] > 0) & (kinds < REMNANTS) & (masses > 0.2) & (masses < 0.8)]
    counts, edges = np.histogram(bound, np.geomspace(0.2, 0.8, 9))
    slope = np.polyfit(np.log(edges[1:]), np.log(counts / np.diff(edges)), 1)[0]
    overrides = {"cluster": run.config.cluster.model_dump(exclude_none=True), "window.angle_rad": WINDOW_RAD}
    stream = predict("N-body", metallicity=METALLICITY, overrides=overrides)
    stream = stream.replace({"search.completeness": 1, "published.mass_function_slope": slope})
    parts = parts_of(stream)
    places = parts.footprint.locate({"ra": sky[0], "dec": sky[1]})

    # "Recent" is the time that the window shows: that within which nine in ten of its stars left.
    counted = parts.footprint.in_window(places) & parts.footprint.in_sky_limits(places)
    shown = float(np.nanquantile(columns["stripping_age"][near][counted], 0.9))
    recent = (columns["stripping_age"] > 0) & (columns["stripping_age"] < shown)
    rate, star_mass = recent.sum() / (2 * shown), columns["mass"][recent].mean()
    radii = np.array([stream.config.sun.radius_kpc, 20.0])
    true, start = (family_of(each).rotation_curve(np.zeros(len(PARAMETERS)), radii) for each in (truth, parts))
    print(f"The cluster is {run.config.cluster.distance_kpc:.1f} kpc away, and the window shows {shown:.0f} Myr.")
    print(f"The stars lost in that time weigh {star_mass:.3f} M☉, and the population's {parts.gaia.masses.mean:.3f}.")
    print(f"The circular speeds at the Sun and 20 kpc are {true.round(1)}, and the prior's {start.round(1)} km/s.")
    print(f"The cluster's own stars have the slope {slope:.2f}.")
    print("Each cell has the median and the 95% interval.")

    def cell(estimate: dict, scale: float = 1.0, digits: int = 2) -> str:
        values = (f"{scale * each:.{digits}f}" for each in (estimate["median"], *estimate["95"]))
        return "{} ({} to {})".format(*values)

    # The run's stars end their lives at another mass than the isochrone's, so masses are scaled to meet at the tip.
    isochrone, giants = parts.gaia.isochrone, (kinds >= 2) & (kinds < REMNANTS)
    initial = masses * isochrone.mass[np.argmax(isochrone.g < SUBGIANT_G)] / masses[kinds == 1].max()
    initial[giants] = np.random.default_rng(0).uniform(initial[kinds == 1].max(), isochrone.mass[-1], giants.sum())
    absolute_g, colours = (each[near] for each in isochrone.light(np.where(kinds < REMNANTS, initial, np.nan)))
    shining = counted & np.isfinite(absolute_g)
    sky, light = sky[:, shining], ((absolute_g + distance_modulus(sky[2]))[shining], colours[shining])

    oldest = run.escapers.oldest
    table = [
        ("mock", "stars", "km/s at 20 kpc", "flattening", "N_T", "M☉/Myr/arm", "age (Myr)", "withdrawn for"),
        ("truth", "", f"{true[1]:.1f}", "1", f"{rate:.2f}", f"{rate * star_mass:.2f}", f"{oldest:.0f}", ""),
    ]
    for seed in range(given.mocks):
        stars = parts.gaia.observe_light(sky, places["direction"][shining], *light, np.random.default_rng(seed))
        stars = take(stars, stars["phot_g_mean_mag"] < MAX_G)
        row = estimates_in(stream.measure(pd.DataFrame(stars), draws=given.draws, realisations=2, seed=seed).summary)
        age = f"above {row['age']['95'][0]:.0f}" if row["is_lower_limit"] else cell(row["age"], digits=0)
        cells = cell(row["speed"], digits=1), cell(row["flattening"]), cell(row["rate"]), cell(row["mass_loss"])
        table.append((str(seed), str(len(stars["ra"])), *cells, age, ", ".join(row["doubts"])))
    print(aligned(table))


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main()
