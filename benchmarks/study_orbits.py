"""Whether the orbits engine gives the right answers. Name some of the studies, or none for all.

python benchmarks/study_orbits.py [engines] [plunging] [real]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import SHARED, show

from streamdask import Stream
from streamdask.measurement.grid import contents_of
from streamdask.prediction import predict
from streamdask.stream import parts_of
from streamdask.studies.validation.injections import Injections, inject, posteriors, recover

SEEDS = 20
M68_STRUCTURE = {"cluster.half_mass_radius_pc": 7.3, "cluster.relaxation_time_myr": 3020}
CATALOGUES = {
    "clusters": SHARED / "clusters/baumgardt_orbits_structure.ecsv",
    "metallicities": SHARED / "clusters/lvdb_gc_harris.csv",
}


def report(label: str, table: pd.DataFrame) -> None:
    """Print how often the intervals hold the truth, and the mean of ln(fitted / true) with its standard error."""
    for name in ("age", "rate"):
        truth = table[f"true_{name}"]
        misses = np.log(table[name] / truth)
        held = [
            truth.between(table[f"{name}_{share}_lower"], table[f"{name}_{share}_upper"]).sum() for share in (68, 95)
        ]
        bias = f"median {misses.median():+.1%}, mean {misses.mean():+.1%} ± {misses.sem():.1%}"
        show(f"{label}: {name}", bias, f"  {held[0]} and {held[1]} of {len(table)} within 68% and 95%")


def mocks_of(stream: Stream, ages: np.ndarray, rate: float) -> Injections:
    parts = parts_of(stream)
    return inject(parts, parts.selector("members", 20.0), ages, np.full(len(ages), rate), seed=1)


def engines() -> None:
    """Fit each engine's mocks with both grids. A posterior's own skew is the same in both, and cancels."""
    streams = {name: Stream.load("m68-paper", M68_STRUCTURE | {"model.engine": name}) for name in ("angles", "orbits")}
    grids = {"angles": streams["angles"].grid(realisations=100), "orbits": streams["orbits"].grid(realisations=40)}
    for made, other in (("orbits", "angles"), ("angles", "orbits")):
        mocks = mocks_of(streams[made], np.full(SEEDS, 3040.0), 5.0)
        own, crossed = (recover(grids[name], mocks, streams[name].config.prior) for name in (made, other))
        report(f"M68 made by {made}, fitted by {other}", crossed)
        ratios = [f"{name} {np.median(crossed[name] / own[name]) - 1:+.1%}" for name in ("age", "rate")]
        show("  against the same mocks under their own engine's grid", ", ".join(ratios))


def plunging() -> None:
    """The true ages are drawn from the prior, under which honest intervals hold them as often as they say."""
    limits = {"grid.max_age_myr": 1500, "prior.age_myr": [100, 1500]}
    for name in ("M2", "M92"):
        stream = predict(name, **CATALOGUES, engine="orbits").replace(limits)
        mocks = mocks_of(stream, np.random.default_rng(0).uniform(100, 1500, 3 * SEEDS), 5.0)
        grid = stream.grid(realisations=30)
        report(name, recover(grid, mocks, stream.config.prior))
        contents = contents_of(grid)
        fits = posteriors(contents.densities, contents.bins, mocks.counts, stream.config.prior)
        ranks = pd.DataFrame(
            {"age": float(fit.age.share_below(age)), "rate": float(fit.log_rate.share_below(np.log(rate)))}
            for fit, age, rate in zip(fits, mocks.ages, mocks.rates, strict=True)
        )
        means = [f"{column} {ranks[column].mean():.2f} ± {ranks[column].sem():.2f}" for column in ranks]
        show("  the posterior's mean share below the truth", ", ".join(means), "  0.5 without bias")


def real() -> None:
    for name in ("M2", "M92"):
        members = SHARED / f"members/{name.lower()}.fits"
        summary = (
            predict(name, **CATALOGUES, members=members, engine="orbits").grid(realisations=40).fit(members).summary
        )
        joint, verdict = summary["joint"], "reliable" if summary["reliable"] else "withdrawn"
        figures = f"over {joint['age_myr']['lower_95']:.0f} Myr, N_T {joint['stars_per_myr_per_arm']['value']:.1f}"
        checks = f"p = {summary['goodness_of_fit']['p_value']:.2g}, {summary['track']['miss_deg']:.1f}° from the ridge"
        show(
            f"{name}, {summary['n_stars']} stars: {verdict}", figures, f"{checks}, noise {summary['grid']['noise']:.3f}"
        )
        print("   ", ", ".join(summary["warning_codes"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {study.__name__: study for study in (engines, plunging, real)}
    for name in sys.argv[1:] or studies:
        studies[name]()
