"""Halve and double each constant of the fit that could act as a prior, and show how far the headline moves.

python benchmarks/study_constants.py FILE.jsonl. Rows are added to the file, so a stopped study goes on. A constant that
moves a result by clearly more than the numerical noise should be a setting.
"""

import importlib
import json
import multiprocessing
import sys
import warnings
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
from common import SHARED, show
from study_field import COLUMNS, measured, real_members, searched

from streamdask import Stream, StreamdaskWarning
from streamdask._utils.progress import quietly
from streamdask.io.tables import read_stars
from streamdask.studies.validation.marginal_coverage import estimates_in

OF_LISTS = [
    "inference.membership._USUAL_WIDTHS",
    "inference.membership._PRIOR_STARS",
    "inference.membership._PRIOR_STARS_OF_SCALES",
    "inference.likelihood._WAVES",
    "inference.likelihood._FLOOR",
    "inference.count_priors._UNUSUAL_MEMBERS",
    "inference.model_error._BENDS",
    "measurement.fitted_galaxy._RIDGE_OVERSHOOT",
    "measurement.member_counts._MOST_BINS",
]
OF_FIELDS = [
    "inference.field_likelihood._AMPLITUDE_SHAPE",
    "inference.field_likelihood._NEIGHBOURING_BINS",
    "inference.field_likelihood._SLOPE_AND_CURVE",
    "inference.field_likelihood._CHANCE_OF_INTRUDER",
    "inference.field_likelihood._CHANCE_OF_HUMP",
    "inference.field_likelihood._HUMP_WIDTHS",
]
M68, DIRTY, IN_A_FIELD = "M68's list", "Pal 5's list with field stars", "Pal 5's members in a mock field"
CASES = {M68: OF_LISTS, DIRTY: OF_LISTS, IN_A_FIELD: OF_FIELDS}
# So slight a change of a case's first constant moves nothing but the fit's numerical noise.
NUDGES, DRAWS = (0.98, 0.99, 1.01, 1.02), 128
Row = dict[str, Any]


def estimates_of(case: str) -> Row:
    name, settings = ("m68" if case == M68 else "pal5"), {"draws": DRAWS, "realisations": 1}
    file = SHARED / "members" / f"{name}.fits"
    if case == IN_A_FIELD:
        return measured(searched(name, real_members(name), 3000), 0, DRAWS)[0]
    if case == M68:
        return estimates_in(Stream.load(name).measure(file, **settings).summary)
    members = read_stars(file).columns
    field = pd.read_csv(SHARED.parent / "faults" / "field_stars_as_list.csv")[: len(members["ra"]) // 2]
    stars = pd.concat([pd.DataFrame({column: members[column] for column in COLUMNS}), field])
    return estimates_in(Stream.load(name).measure(stars, complete=True, **settings).summary)


def run(trial: Row) -> Row:
    """Each trial has a process of its own, since kernels keep the constants that they were compiled with."""
    warnings.simplefilter("ignore", StreamdaskWarning)
    module, _, name = trial["constant"].rpartition(".")
    values = vars(importlib.import_module(f"streamdask.{module}"))
    scaled = np.multiply(values[name], trial["factor"])
    values[name] = scaled if scaled.ndim else type(values[name])(scaled)
    with quietly(), dask.config.set(scheduler="synchronous"):
        return trial | estimates_of(trial["case"])


def describe(rows: list[Row]) -> None:
    """The first row of a case has the constants as they are. Changes are from that."""
    for case in CASES:
        first, *others = (row for row in rows if row["case"] == case)
        print(f"{case}: N_T is {first['rate']['median']:.2f} ± {np.log(np.divide(*first['rate']['68'][::-1])) / 2:.0%}")
        for row in others:
            what, rate = f"{row['constant']} × {row['factor']}", row["rate"]["median"] / first["rate"]["median"]
            age = row["youngest_allowed"] / first["youngest_allowed"]
            show(what, f"N_T {rate - 1:+.0%}, least age {age - 1:+.0%}", " ".join(row["doubts"]))


if __name__ == "__main__":
    file = Path(sys.argv[1])
    trials = [
        {"case": case, "constant": constant, "factor": factor}
        for case, constants in CASES.items()
        for constant, factor in [
            *((constants[0], factor) for factor in (1, *NUDGES)),
            *((each, factor) for each in constants for factor in (0.5, 2)),
        ]
    ]
    rows = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        for row in pool.imap(run, trials[len(rows) :]):
            rows.append(row)
            with file.open("a") as lines:
                print(json.dumps(row), file=lines)
    describe(rows)
