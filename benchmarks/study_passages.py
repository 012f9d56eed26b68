"""How each pericentre passage strips by its own tide, against live clusters. Name a study, or none for both.

python benchmarks/study_passages.py [fit] [judge]

`fit` gives the powers in `stripping/passage_tides.py`, from clusters other than M2 and M92. `judge` compares the orbits
engine with live runs of those two, whose seeds nothing was fitted to.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
from common import SHARED, show
from scipy.optimize import least_squares

from streamdask._utils.units import TWO_PI
from streamdask.config.galaxy import Cluster
from streamdask.config.model import Model, Passages, TideResponse
from streamdask.dynamics.frames import direction
from streamdask.dynamics.past_path import PastPath, age_at, phase_at
from streamdask.io.stream_file import load_config
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.prediction import predict
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.prediction.predicted_model import live_model
from streamdask.stream import parts_of
from streamdask.stripping.live_cluster import KEPT_PASSAGES, follow_escapers
from streamdask.stripping.passage_tides import FITTED, normalised
from streamdask.stripping.plummer import Plummer
from streamdask.stripping.release import PassageLaws

CLUSTERS = SHARED / "clusters/baumgardt_orbits_structure.ecsv"
# Halo clusters whose pericentres lie within 4 kpc.
FITTED_CLUSTERS = (
    *("M5", "M13", "M30", "M56", "M79", "NGC 288", "NGC 362", "NGC 1261", "NGC 1851", "IC 1257"),
    *("NGC 2298", "NGC 4833", "NGC 5286", "NGC 5986", "NGC 6284", "NGC 6584", "NGC 6934", "NGC 6981", "NGC 7492"),
)
USUAL_MISSES = np.array([[0.1], [0.05]])  # of a passage's count and of its mean |ΔE|
FRESH_SEEDS = {"M2": range(201, 205), "M92": range(201, 209)}  # about 6,000 escapers each
COMPARED_PASSAGES = {"second and third passages": (1, 2), "six passages": range(KEPT_PASSAGES)}


def passage_of(path: PastPath, ages: np.ndarray) -> np.ndarray:
    """Count passages back from 0, each from apocentre to apocentre."""
    return np.rint(-phase_at(path.pericentres, ages) / TWO_PI).astype(int)


@dataclass(frozen=True)
class Run:
    """A live cluster's number of escapers in each passage, and their mean |ΔE|."""

    model: Model
    path: PastPath
    counts: np.ndarray
    energies: np.ndarray

    @classmethod
    def of(cls, orbiting: OrbitingCluster) -> "Run":
        path, escapers = orbiting.recent_path, orbiting.escapers
        passages = passage_of(path, escapers.age)
        counts = np.bincount(passages)
        return cls(
            live_model(orbiting, "orbits"), path, counts, np.bincount(passages, np.abs(escapers.energy)) / counts
        )

    def misses(self, powers: Passages | None) -> np.ndarray:
        """Return ln(live / laws) of each passage's count and mean |ΔE|, in two rows.

        The test stars run out, which says nothing of a real cluster, so the counts may fall steadily.
        """
        model = self.model.model_copy(update={"passages": powers and normalised(powers, self.path)})
        laws, numbers = PassageLaws.on(model, self.path), np.arange(KEPT_PASSAGES)
        ages = age_at(self.path.pericentres, -TWO_PI * (numbers[:, None] + np.linspace(-0.5, 0.5, 600)))
        stripped = laws.relative_rate(ages) * np.gradient(ages, axis=1)
        counts = np.log(self.counts / stripped.sum(axis=1))
        energies = np.log(self.energies / np.average(laws.location_and_scale(ages)[0], axis=1, weights=stripped))
        return np.array([counts - np.polyval(np.polyfit(numbers, counts, 1), numbers), energies - energies.mean()])


def powers_of(values: np.ndarray) -> Passages:
    rate, frequency = (TideResponse(scale=1, depth=depth, torque=torque) for depth, torque in values.reshape(2, 2))
    return FITTED.model_copy(update={"rate": rate, "frequency": frequency})


def fit() -> None:
    table, galaxy = ClusterTable.read(CLUSTERS, None), load_config("m68")
    runs = {
        name: Run.of(OrbitingCluster(Cluster(**table.cluster(name)[1]), galaxy.sun, galaxy.potential))
        for name in (*FITTED_CLUSTERS, "M2", "M92")
    }

    def misses(names: tuple[str, ...], powers: Passages | None) -> np.ndarray:
        return np.hstack([runs[name].misses(powers) for name in names])

    # The loss is robust, or NGC 6981's one plunge to 10 pc from the Galactic centre would decide the fit.
    found = least_squares(
        lambda values: np.ravel(misses(FITTED_CLUSTERS, powers_of(values)) / USUAL_MISSES), np.zeros(4), loss="soft_l1"
    )
    errors = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    names = [f"{section}.{key}" for section in ("rate", "frequency") for key in ("depth", "torque")]
    for name, value, error in zip(names, found.x, errors, strict=True):
        show(name, f"{value:.2f} ± {error:.2f}")
    for label, group in (("the fitted clusters", FITTED_CLUSTERS), ("M2", ("M2",)), ("M92", ("M92",))):
        before, after = (misses(group, powers).std(axis=1) for powers in (None, FITTED))
        figures = [f"{before[row]:.1%} to {after[row]:.1%}" for row in range(2)]
        show(f"rms miss of a passage in {label}", f"stars {figures[0]}", f"mean ΔE {figures[1]}")


def length_and_width(angles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the median |Δθ̄1| in rad, and the robust scatter about the ridge in degrees."""
    return np.array([np.median(np.abs(angles)), 1.4826 * np.median(np.abs(offsets))])


def judge() -> None:
    """Follow the engine's stars and the live cluster's escapers to today, and compare them on the sky."""
    rng = np.random.default_rng(0)
    for name, seeds in FRESH_SEEDS.items():
        stream = predict(name, engine="orbits")
        parts = parts_of(stream)
        orbiting, path = parts.orbiting, parts.orbiting.recent_path
        cluster = Plummer.of(orbiting.cluster)
        runs = [follow_escapers(orbiting.field, orbiting.point, orbiting.spherical, cluster, seed) for seed in seeds]
        ages, points = (np.concatenate([getattr(run, column) for run in runs]) for column in ("age", "points"))
        skies = {"live cluster": (ages, orbiting.observer.to_sky(orbiting.field.advance(points, -ages, 0.0, 0.3)))}
        for label, each in (("passages alike", stream.replace({"model.passages": None})), ("own tides", stream)):
            source = parts_of(each).engine.source(float(path.pericentres[KEPT_PASSAGES + 1]))
            stripped = source.strip(rng, 40_000)
            skies[label] = stripped["stripping_age"], source.to_sky(stripped)
        reach = tuple(np.array([-2, 2]) / orbiting.spherical.angle_speed)
        track = parts.trace(parts.config.track.model_copy(update={"time_myr": reach}))
        for span, passages in COMPARED_PASSAGES.items():
            stars = {
                label: np.array(track.locate(direction(*sky[:2, np.isin(passage_of(path, ages), passages)]))[::2])
                for label, (ages, sky) in skies.items()
            }
            truth = length_and_width(*(live := stars.pop("live cluster")))
            errors = np.std([length_and_width(*rng.choice(live, live.shape[1], axis=1)) for _ in range(200)], axis=0)
            figures = f"{truth[0]:.2f} rad ± {errors[0] / truth[0]:.0%}, {truth[1]:.2f}° ± {errors[1] / truth[1]:.0%}"
            show(f"{name}, {span}: {live.shape[1]} live stars", figures)
            for label, each in stars.items():
                length, width = length_and_width(*each) / truth
                show(f"  the engine over that, with {label}", f"length {length:.2f}, width {width:.2f}", "0.9 to 1.1")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {study.__name__: study for study in (fit, judge)}
    for name in sys.argv[1:] or studies:
        studies[name]()
