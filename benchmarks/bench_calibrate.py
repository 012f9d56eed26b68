"""Time a calibration from a cold cache, and check its angles and actions against whole orbits.

python benchmarks/bench_calibrate.py SNAPSHOT [--potential MWPotential2014] [--frame galpy]
"""

import argparse
import os
import tempfile
import time

import numpy as np

from streamdask.calibration import Calibration, calibrate
from streamdask.calibration.snapshot import read_snapshot
from streamdask.dynamics.actions import follow
from streamdask.measurement.cluster_orbit import OrbitingCluster

CHECKED_STARS = 100


def check_against_orbits(result: Calibration, snapshot: str) -> None:
    config, columns = result.config, result.columns
    orbiting = OrbitingCluster(config.cluster, config.sun, config.potential)
    rows = np.random.default_rng(0).choice(np.flatnonzero(np.isfinite(columns["angle_1"])), CHECKED_STARS)
    points, orbit = read_snapshot(snapshot, None, result.frame)[1][rows], orbiting.orbit
    start = time.perf_counter()
    tori = [torus for torus, _ in follow(orbiting.galaxy, orbit.plan, points)]
    hours = (time.perf_counter() - start) / CHECKED_STARS * len(result.escapers) / 3600
    print(f"Following every star's orbit would take {hours:.1f} h. Differences from it, median and largest:")
    kinds = ("angle", "angles", "rad"), ("action", "actions", "kpc²/Myr"), ("frequency", "frequencies", "rad/Myr")
    for column, name, unit in kinds:
        fast = np.column_stack([columns[f"{column}_{axis}"][rows] for axis in (1, 2, 3)]) @ np.array(config.model.axes)
        misses = fast + getattr(orbit.torus, name) - np.array([getattr(torus, name) for torus in tori])
        misses = np.abs((misses + np.pi) % (2 * np.pi) - np.pi)
        print(f"  {name}: {np.median(misses):.1e}, {misses.max():.1e} {unit}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("snapshot")
    parser.add_argument("--potential", default="MWPotential2014")
    parser.add_argument("--frame", default="galpy")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["STREAMDASK_CACHE"] = folder
        start = time.perf_counter()
        result = calibrate(arguments.snapshot, arguments.potential, frame=arguments.frame, metallicity=-1.4)
        result.save(f"{folder}/calibrated.toml")
        print(result.summary())
        print(f"\nCalibration with figures, from a cold cache: {time.perf_counter() - start:.0f} s")
        check_against_orbits(result, arguments.snapshot)


if __name__ == "__main__":
    main()
