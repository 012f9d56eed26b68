"""Test the falling mass and the mass function on complete mock lists of Pal 5, at the default settings.

python benchmarks/study_mass.py live|slopes FILE.jsonl [MOCKS]. Rows are added to the file, so a stopped study goes on.

`live`: test stars escape from a live cluster of fixed radius, which loses from a tenth to three quarters of its mass.
`slopes`: the stars' mass function runs from flat to Kroupa's, and some white dwarfs leave with them.
"""

import json
import sys
import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import quad

from streamdask import Stream, StreamdaskWarning
from streamdask._utils.arrays import Array, Columns, take
from streamdask._utils.progress import quietly
from streamdask.dynamics.past_path import PastPath, phase_at
from streamdask.io.tables import Stars
from streamdask.measurement.marginalisation import marginalise
from streamdask.measurement.member_counts import count_members, cuts_for
from streamdask.measurement.star_selection import GivenStars
from streamdask.measurement.summary import with_marginal
from streamdask.stream import parts_of
from streamdask.stripping import live_cluster
from streamdask.stripping.plummer import Plummer
from streamdask.studies.validation.marginal_coverage import estimates_in
from streamdask.studies.validation.true_streams import MAX_G, TrueStreams

MOCKS, BATCHES = 20, 3
STRUCTURE = {"cluster.half_mass_radius_pc": 20, "cluster.relaxation_time_myr": 1000}
COLUMNS = ["ra", "dec", "phot_g_mean_mag", "bp_rp"]
COLUMNS += [name + end for name in ("parallax", "pmra", "pmdec") for end in ("", "_error")]
Row = dict[str, Any]


@dataclass
class Dissolving:
    """A Plummer sphere that gains `loss` M☉ for each Myr back to the stream's `age`. Its clock follows the kicks."""

    today: Plummer
    loss: float
    age: float
    time: float

    def __getattr__(self, name: str) -> Any:
        return getattr(replace(self.today, mass=self.today.mass + self.loss * np.clip(-self.time, 0, self.age)), name)

    def relax(self, rng: np.random.Generator, stars: Array, interval: float) -> None:
        self.__getattr__("relax")(rng, stars, interval)
        self.time += interval


def fitted(stream: Stream, stars: Columns, seed: int) -> Row:
    parts = parts_of(stream.replace({"search.completeness": 1}))
    given = GivenStars(Stars({name: stars[name] for name in COLUMNS}), None)
    selection = given.select(parts.config, parts.selector("members", MAX_G))
    marginal = marginalise(
        parts, partial(count_members, parts, selection, cuts_for(parts, selection)), None, seed, None
    )
    return {"stars": len(stars["ra"])} | estimates_in(with_marginal({}, parts, selection, marginal))


def live(number: int) -> Row:
    """The escapers of each radial period are weighted to carry off the same mass."""
    stream, rng = Stream.load("pal5", STRUCTURE), np.random.default_rng([number, 0])
    parts, share, age = parts_of(stream), np.interp(number, [0, MOCKS - 1], [0.1, 0.75]), rng.uniform(1500, 3500)
    orbiting, today = parts.orbiting, Plummer.of(stream.config.cluster)
    field, period, loss = orbiting.field, orbiting.spherical.radial_period, today.mass * share / (1 - share) / age
    start, released = age + live_cluster.SETTLING_PASSAGES * period, []
    path = PastPath.trace(field, orbiting.point, start + period, period)
    course = live_cluster._Course.plan(field, path, Dissolving(today, loss, age, -start), start, -1.9 * period, period)
    for _ in range(BATCHES):
        handed = live_cluster._run(field, course, Dissolving(today, loss, age, -start), rng)
        released.append(live_cluster._fly_back(field, *handed, period))
    rows = np.concatenate(released)
    ages, points = (
        rows[(rows[:, 0] > 0) & (rows[:, 0] < age)][:, [0]].ravel(),
        rows[(rows[:, 0] > 0) & (rows[:, 0] < age), 7:],
    )
    passages = np.rint(-phase_at(path.pericentres, ages) / (2 * np.pi)).astype(int) + 1
    shares = np.bincount(np.rint(-phase_at(path.pericentres, np.linspace(0, age, 9999)) / (2 * np.pi)).astype(int) + 1)
    rate = loss / 2 / parts.gaia.masses.mean
    weights = 2 * age * rate * shares[passages] / shares.sum() / np.bincount(passages)[passages]

    sky = orbiting.observer.to_sky(field.advance(points, -ages, 0.0, 0.15))
    placed = parts.footprint.locate({"ra": sky[0], "dec": sky[1]})
    seen = np.repeat(np.arange(len(ages)), rng.poisson(weights))
    stars = take(placed, seen) | parts.gaia.observe(sky[:, seen], placed["direction"][seen], rng)
    stars = take(stars, stars["phot_g_mean_mag"] < MAX_G)
    for name in ("ra", "dec"):  # An escaper that is seen twice must not be merged with itself.
        stars[name] = stars[name] + rng.normal(0, 0.01, len(stars[name]))
    truth = {"age": age, "rate": rate, "mass_loss": loss / 2}
    return {"lost": share, "escapers": len(ages), "truth": truth} | fitted(stream, stars, number)


def slopes(number: int) -> Row:
    """The fit is told that the cluster's own mass function is flat, so that its prior spans all the mocks'."""
    stream, rng = Stream.load("pal5", {"published": {"mass_function_slope": 0.0}}), np.random.default_rng([number, 1])
    steepness = number / (MOCKS - 1)
    powers = [-1.3, -2.3] if steepness > 0.9 else [-1.65 * steepness] * 2
    truths = TrueStreams(parts := parts_of(stream.replace({"population.slopes": powers})), 12_000)
    galaxy, age, loss = truths.draw(rng), rng.uniform(4000, 12_000), np.exp(rng.uniform(np.log(0.5), np.log(2)))
    stars = galaxy.observed(rng, age, loss / parts.gaia.masses.mean, galaxy.template(rng))

    def function(mass: float) -> float:
        return (mass / 0.5) ** powers[mass > 0.5]

    lightest, heaviest = stream.config.population.mass_range_msun
    dwarfs = 0.6 * function(heaviest) * quad(lambda mass: (mass / heaviest) ** -2.3, heaviest, 8)[0]
    dark = rng.random() * dwarfs / quad(lambda mass: mass * function(mass), lightest, heaviest, points=[0.5])[0]
    return {"slopes": powers, "truth": {"age": age, "mass_loss": loss * (1 + dark)}} | fitted(stream, stars, number)


if __name__ == "__main__":
    warnings.simplefilter("ignore", StreamdaskWarning)
    run, file = {"live": live, "slopes": slopes}[sys.argv[1]], Path(sys.argv[2])
    rows = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    for number in range(len(rows), int(sys.argv[3]) if len(sys.argv) > 3 else MOCKS):
        with quietly():
            rows.append(run(number))
        with file.open("a") as lines:
            print(json.dumps(rows[-1]), file=lines)
    print(f"Withdrawn: {[row['doubts'] for row in rows if row['doubts']]}")
    for name, level in product(rows[0]["truth"], ("68", "95")):
        held = sum(row[name][level][0] <= row["truth"][name] <= row[name][level][1] for row in rows)
        errors = np.log([row[name]["median"] / row["truth"][name] for row in rows])
        print(
            f"{name}: the {level}% interval holds {held} of {len(rows)}; mean ln(over the truth) {errors.mean():+.2f}"
        )
