"""Compare the live cluster with three direct N-body runs, and print a Markdown table for each.

python benchmarks/bench_live_cluster.py CLUSTERS SNAPSHOT RUN.npz

CLUSTERS is Baumgardt's catalogue, SNAPSHOT is the Pal 5-like run of clustertools, and RUN.npz is what
benchmarks/eccentric_nbody.py wrote. The truth for M68 is the paper's Table 1.
"""

import argparse
import math

import numpy as np

from streamdask._utils.units import GRAVITY, TWO_PI
from streamdask.calibration import calibrate
from streamdask.config.model import Model
from streamdask.dynamics.actions import follow
from streamdask.io.stream_file import load_config
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.prediction import predict
from streamdask.prediction.predicted_model import live_model
from streamdask.stripping.laws import MRAD, MRAD_PER_GYR, double_exponential
from streamdask.stripping.pulse_fit import Pulses, fit_to_phases, is_ordinary

RECENT_MYR = 2000
SETTLING_PERIODS = 1  # The first passage only trims the sphere with which the run began.


def pulse_shape(pulses: Pulses) -> dict[str, float]:
    """Describe the pulses by numbers that are better determined than their own parameters."""
    phases = np.linspace(-np.pi, np.pi, 2000, endpoint=False)
    rate, mean, _ = pulses.at(phases % TWO_PI)
    first, middle, third = np.interp([0.25, 0.5, 0.75], np.cumsum(rate) / rate.sum(), phases)
    return {
        "median phase of stripping (rad)": middle,
        "interquartile range of that phase (rad)": third - first,
        "mean ΔΩ̄1 at the peak (mrad/Myr)": mean.max(),
        "mean ΔΩ̄1 between the peaks (mrad/Myr)": double_exponential(np.array(np.pi), pulses.mean),
    }


def figures(along: list[float], pulses: Pulses, means: list[float], spreads: list[float]) -> dict[str, float]:
    rows = {"mean ΔΩ̄1 (mrad/Myr)": along[0], "spread of ΔΩ̄1 (mrad/Myr)": along[1], **pulse_shape(pulses)}
    for axis, mean, spread in zip((2, 3), means, spreads, strict=True):
        rows |= {f"mean ΔΩ̄{axis} (mrad/Gyr)": mean, f"spread of ΔΩ̄{axis} (mrad/Gyr)": spread}
    return rows


def of_model(model: Model, radial_frequency: float) -> dict[str, float]:
    curves = model.rate, model.frequency_mean_mrad_myr, model.frequency_spread_mrad_myr
    along, across = model.constant_gaussian, model.perpendicular
    pulses = Pulses(model.delay_myr * radial_frequency, *curves, is_settled=True)
    return figures([along.mean_mrad_myr, along.spread_mrad_myr], pulses, across.mean_mrad_gyr, across.spread_mrad_gyr)


def of_stars(phases: np.ndarray, speeds: np.ndarray, across: np.ndarray) -> dict[str, float]:
    """As in a calibration, the few stars that encounters eject count in the rate alone."""
    pulses = fit_to_phases(phases, speeds, periods=1)
    _, mean, spread = pulses.at(phases)
    ordinary = (np.abs(speeds - mean) < 5 * spread) & is_ordinary(across)
    print(f"\n{len(speeds)} stars, of which {ordinary.sum()} are within 5σ of the pulses.")
    speeds, across = speeds[ordinary], across[ordinary]
    return figures([speeds.mean(), speeds.std()], pulses, across.mean(axis=0), across.std(axis=0))


def report(title: str, truth: dict[str, float], orbiting: OrbitingCluster) -> None:
    model = live_model(orbiting, "angles")
    live, cluster = of_model(model, float(orbiting.orbit.torus.frequencies[0])), orbiting.cluster
    print(f"\n{title}: eccentricity {orbiting.spherical.eccentricity:.2f}, {cluster.mass_msun:,.0f} Msun, ", end="")
    print(f"r_h {cluster.half_mass_radius_pc:.1f} pc, t_rh {cluster.relaxation_time_myr} Myr; {model.untested}\n")
    print("| | N-body | live | ratio |\n|---|---|---|---|")
    for name, value in truth.items():
        print(f"| {name} | {value:.3f} | {live[name]:.3f} | {live[name] / value:.3f} |")
    direct = live_model(orbiting, "orbits").constant_gaussian
    print(f"With the orbits engine's κ: {direct.mean_mrad_myr:.3f} ± {direct.spread_mrad_myr:.3f}", flush=True)


def m68(clusters: str) -> None:
    config = predict("M68", clusters=clusters, engine="angles").config
    orbiting = OrbitingCluster(config.cluster, config.sun, config.potential)
    report("M68", of_model(load_config("m68").model, float(orbiting.orbit.torus.frequencies[0])), orbiting)


def snapshot(file: str) -> None:
    """The live cluster has the snapshot's mass and radius today, which is all that `init` would know."""
    result = calibrate(file, "MWPotential2014", frame="galpy", metallicity=-1.4, resamples=10)
    source, config = result.source, result.config
    until = source.youngest + source.period * ((RECENT_MYR - source.youngest) // source.period)
    stars = result.escapers[(result.escapers.ages > source.youngest) & (result.escapers.ages < until)]
    across = stars.arms[:, None] * stars.linear_frequencies[:, 1:] / MRAD_PER_GYR
    truth = of_stars(source.phase(stars.ages), stars.speeds / MRAD, across)
    report("The Pal 5-like snapshot", truth, OrbitingCluster(config.cluster, config.sun, config.potential))


def eccentric_run(file: str) -> None:
    """Date each escaper by the angles of its own orbit and of the cluster's at the moment when it got clear."""
    run, m5 = np.load(file), load_config("m5")
    orbiting = OrbitingCluster(m5.cluster, m5.sun, m5.potential)
    orbit, axes, escapers = orbiting.orbit, orbiting.orbit.principal_axes(), run["escapers"]
    stars, clusters = (
        np.array([(torus.angles, torus.actions) for torus, _ in follow(orbiting.galaxy, orbit.plan, points)])
        for points in (escapers[:, 1:7], escapers[:, 7:])
    )
    angles, actions = np.moveaxis(stars - clusters, 1, 0)
    frequencies = actions @ axes.T * orbit.eigenvalues(axes)
    flights = (((angles + np.pi) % TWO_PI - np.pi) @ axes[0]) / frequencies[:, 0]
    phases = (clusters[:, 0, 0] - orbit.torus.frequencies[0] * flights) % TWO_PI
    # The run starts at an apocentre, and the stars of its last passage are not yet all clear.
    periods, history = (escapers[:, 0] - flights) / orbit.radial_period, run["history"]
    last = round(history[-1, 0] / orbit.radial_period) - 1
    kept = (periods > SETTLING_PERIODS) & (periods < last)
    folded = (frequencies * np.sign(frequencies[:, :1]))[kept]
    truth = of_stars(phases[kept], folded[:, 0] / MRAD, folded[:, 1:] / MRAD_PER_GYR)

    _, mass, radius = history[np.searchsorted(history[:, 0], periods[kept] * orbit.radial_period), :3].mean(axis=0)
    # Spitzer's time, with the Coulomb logarithm that the softening leaves.
    crossings = 0.138 * mass / run["star_mass"] / math.log(radius / run["softening"])
    structure = {
        "mass_msun": mass,
        "half_mass_radius_pc": 1e3 * radius,
        "relaxation_time_myr": round(crossings * math.sqrt(radius**3 / (GRAVITY * mass))),
    }
    report(
        "The run on M5's orbit", truth, OrbitingCluster(m5.cluster.model_copy(update=structure), m5.sun, m5.potential)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("clusters", "snapshot", "run"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    m68(arguments.clusters)
    snapshot(arguments.snapshot)
    eccentric_run(arguments.run)
