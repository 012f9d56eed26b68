"""Test the search and the fit among the field's stars, in mock fields of Gaia's density, at the default settings.

python benchmarks/study_field.py empty|streams|perturbed|young|rich|real FILE.jsonl [FIELDS]. Rows are added to the
file, so a stopped study goes on.
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from common import SHARED
from scipy import stats

from streamdask import Stream, StreamdaskWarning
from streamdask._utils.arrays import Columns, take
from streamdask._utils.progress import quietly
from streamdask.config.schema import FieldFit
from streamdask.io.tables import read_stars
from streamdask.measurement.field_counts import count_field
from streamdask.measurement.field_model import FieldModel
from streamdask.measurement.field_search import FieldSearch, search_field
from streamdask.measurement.marginalisation import Marginal, marginalise
from streamdask.measurement.mock_field import mock_field
from streamdask.measurement.row_checks import shares_outside
from streamdask.measurement.selected_stars import Selection
from streamdask.measurement.summary import with_marginal
from streamdask.selection.field_band import FieldRows
from streamdask.selection.quality import directions_of
from streamdask.selection.sky_coverage import occupied_cells
from streamdask.stream import parts_of
from streamdask.studies.validation.marginal_coverage import estimates_in, truth_of
from streamdask.studies.validation.true_streams import MAX_G, TrueStreams

CLUSTERS = ("pal5", "m5", "m2", "ngc3201", "m68")
REAL = ("pal5", "m68", "m5", "ngc3201")
# The range of the stream's stars in the window, which spans the threshold and 20σ.
STARS = (50, 400)
YOUNG_MYR, RICH_STARS = (500, 2500), (800, 8000)
SEED = 2  # `field.count_error` was set on 160 streams of the seed 1, so they cannot test it.
COLUMNS = ["ra", "dec", "phot_g_mean_mag", "bp_rp"]
COLUMNS += [name + end for name in ("parallax", "pmra", "pmdec", "radial_velocity") for end in ("", "_error")]
Row, Range = dict[str, Any], tuple[float, float]


@cache
def model_of(name: str) -> FieldModel:
    return FieldModel.of(parts_of(Stream.load(name)), MAX_G)


@cache
def truths_of(name: str) -> tuple[TrueStreams, Callable[[float], float]]:
    """Return the maker of truths, and the stars in the window for N_T = 1 against age, in the stream file's Galaxy."""
    parts = model_of(name).parts
    densities = Stream.load(name).grid(realisations=4).dataset
    return TrueStreams(parts, parts.config.grid.max_age_myr), partial(
        np.interp, xp=densities.age, fp=densities.expected_stars
    )


def searched(name: str, stream: Columns | None, seed: int) -> FieldSearch:
    """The paper's selection has no part in the headline, so it is left out."""
    model, found, occupied = model_of(name), [], occupied_cells({"ra": np.empty(0), "dec": np.empty(0)})
    stream = stream and {column: stream[column] for column in COLUMNS}
    for partition in mock_field(model.parts, stream, [model.band.can_reach], MAX_G, seed).partitions:
        directions_of(rows := partition().columns)
        occupied |= occupied_cells(rows)
        found.append(model.band.candidates_in(rows, occupied))
    return search_field(model, FieldRows.joined(found, occupied), seed)


def measured(search: FieldSearch, seed: int, draws: int | None = None) -> tuple[Row, Marginal]:
    parts = search.model.parts
    marginal = marginalise(parts, partial(count_field, search), draws, seed, None)
    selection = Selection(
        parts.config, search.cuts.selector, search.stars | {"main_component": search.stars["is_good"]}, []
    )
    summary = with_marginal({}, parts, selection, marginal)
    return estimates_in(summary) | {
        "sigma": search.sigma,
        "detected": search.is_detected,
        "width": summary["detection"]["width_factor"],
        "gain": summary["detection"]["gain_of_counts"],
        "wider_excess": summary["detection"]["wider_excess"],
        "members": marginal.counted.members(marginal.fit).sum(),
    }, marginal


def empty(number: int) -> Row:
    search = searched(name := CLUSTERS[number % len(CLUSTERS)], None, number)
    outside = shares_outside(search.sample, search.model.mock_candidates(search.bins), search.bins)
    row = {"stream": name, "sigma": search.sigma, "detected": search.is_detected, "statistic": search.found.statistic}
    return row | {"outside": outside, "notices": [each.code for each in search.notices]}


def with_stream(perturbed: bool, number: int, ages: Range | None = None, counts: Range = STARS) -> Row:
    """By default ages follow the prior, from the youngest that an upper limit holds for."""
    name, rng = CLUSTERS[number % len(CLUSTERS)], np.random.default_rng([number, perturbed, SEED])
    (truths, stars_at), youngest = truths_of(name), model_of(name).parts.config.field.youngest_for_limit_myr
    galaxy, age = truths.draw(rng, perturbed), rng.uniform(*ages or (youngest, truths.oldest))
    rate = float(np.exp(rng.uniform(*np.log(counts))) / stars_at(age))
    stars = galaxy.observed(rng, age, rate, galaxy.template(rng))
    row = measured(searched(name, stars, 1000 * (2 + 2 * SEED + perturbed) + number), number)[0]
    return {"stream": name, "stars": len(stars["ra"]), "truth": truth_of(galaxy, age, rate)} | row


def real_members(name: str) -> Columns:
    """A list's stars as Gaia has them. Velocities from follow-up would mark them out from the field."""
    stars = read_stars(SHARED / "members" / f"{name}.fits").columns
    is_faint = stars["phot_g_mean_mag"] > model_of(name).parts.config.survey.velocity_max_g
    return stars | {each: np.where(is_faint, np.nan, stars[each]) for each in COLUMNS[-2:]}


def with_real_members(number: int) -> Row:
    name = REAL[number]
    stream, listed, file = Stream.load(name), real_members(name), SHARED / "members" / f"{name}.fits"
    row, marginal = measured(searched(name, listed, 3000 + number), 0)
    located = (footprint := parts_of(stream).footprint).locate(dict(listed))
    listed = take(
        located, footprint.in_window(located) & footprint.in_sky_limits(located) & (located["phot_g_mean_mag"] < MAX_G)
    )
    stars = marginal.counted.probabilities(marginal.fit)
    as_list = stream.measure(file, complete=True, realisations=10).summary["marginal"]["stars_per_myr_per_arm"]
    found = {"listed": len(listed["ra"]), "found": int(np.sum(stars.is_stream & (stars.probability > 0.5)))}
    return {"stream": name} | found | row | {"as_list": as_list}


def describe(kind: str, rows: list[Row]) -> None:
    sigmas, detected = np.array([row["sigma"] for row in rows]), [row for row in rows if row["detected"]]
    print(f"{len(rows)} fields, {len(detected)} detections; σ from {sigmas.min():.1f} to {sigmas.max():.1f}")
    if kind == "empty":
        chance = stats.kstest(sigmas, "norm").pvalue
        print(f"σ is {sigmas.mean():.2f} ± {sigmas.std(ddof=1):.2f}; Kolmogorov–Smirnov p = {chance:.2f}")
        outside = max(max(row["outside"].values()) for row in rows)
        print(f"At most {outside:.1%} of mock members lie outside the candidates' range")
    elif kind == "real":
        for row in rows:
            print("{stream}: {sigma:.1f}σ, {found} of {listed} found; N_T {rate}; as a list {as_list}".format(**row))
    else:
        limits = [row["truth"]["rate"] < row["rate"]["95"][1] for row in rows if not row["detected"]]
        print(f"Upper limits that hold: {sum(limits)} of {len(limits)}")
        print(f"Detections that fail a check: {[row['doubts'] for row in detected if row['doubts']]}")
        detected = [row for row in detected if not row["doubts"]]
        miscount = np.std(np.log([row["members"] / row["stars"] for row in detected]))
        print(f"In the other {len(detected)}, ln(the fitted stars over the true ones) scatters by {miscount:.2f}")
        for name, level in product(("age", "rate"), ("68", "95")):
            held = sum(row[name][level][0] <= row["truth"][name] <= row[name][level][1] for row in detected)
            print(f"{name}: the {level}% interval holds {held} of {len(detected)}")
        limits = [row["youngest_allowed"] <= row["truth"]["age"] for row in detected if row["is_lower_limit"]]
        print(f"Where the age is a lower limit, the likelihood's limit holds {sum(limits)} of {len(limits)}")
        errors = np.log([row["rate"]["median"] / row["truth"]["rate"] for row in detected])
        print(f"ln(rate over the truth) is {errors.mean():+.3f} ± {stats.sem(errors):.3f}")
        variances = np.diff(np.log([row["rate"]["68"] for row in detected]))[:, 0] ** 2 / 4
        pulls = [np.sqrt(np.mean(errors**2 / (variances - each**2))) for each in (0, FieldFit().count_error)]
        print("It misses by {:.2f} of its errors (rms), or by {:.2f} without `field.count_error`".format(*pulls))
        strong = [np.diff(row["rate"]["68"])[0] / 2 / row["rate"]["median"] for row in rows if row["sigma"] > 10]
        print(f"Above 10σ ({len(strong)} streams), N_T's 68% interval is ±{np.median(strong):.0%} in the median")


if __name__ == "__main__":
    warnings.simplefilter("ignore", StreamdaskWarning)
    kind, file = sys.argv[1], Path(sys.argv[2])
    run, count = {
        "empty": (empty, 40),
        "streams": (partial(with_stream, False), 120),
        "perturbed": (partial(with_stream, True), 20),
        "young": (partial(with_stream, False, ages=YOUNG_MYR), 40),
        "rich": (partial(with_stream, False, counts=RICH_STARS), 20),
        "real": (with_real_members, len(REAL)),
    }[kind]
    rows = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    for number in range(len(rows), int(sys.argv[3]) if len(sys.argv) > 3 else count):
        with quietly():
            rows.append(run(number))
        with file.open("a") as lines:
            print(json.dumps(rows[-1]), file=lines)
    describe(kind, rows)
