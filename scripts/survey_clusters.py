"""Run `init` on many clusters, simulate each stream, and print a Markdown table.

The clusters are a seeded sample of a table, or those that have a list in --members. Any failure other than a refusal
with its cause stops the script.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from streamdask import Stream, StreamdaskError, StreamdaskWarning
from streamdask.io.tables import read_stars
from streamdask.io.tables.member_lists import MemberList, find_member_lists
from streamdask.prediction import predict
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.prediction.window_plan import HiddenByDiscError
from streamdask.stream import parts_of

COLUMNS = ("cluster", "orbit (kpc)", "engine", "ΔΩ̄1 (mrad/Myr)", "error: median, 99% (°)", "init (CPU s)", "remarks")
MOCK_AGE_MYR = 1000


def initialised(name: str, **inputs: Any) -> tuple[Stream, list[str]]:
    """A stream that hides in the disc has no default window, but can still be simulated."""
    try:
        return predict(name, **inputs), []
    except HiddenByDiscError:
        return predict(name, overrides={"query.min_latitude_deg": 0}, **inputs), ["in the disc"]


def coverage(stream: Stream, members: MemberList) -> str:
    """How many of the list's stars in each arm are fitted."""
    stars, footprint = read_stars(members.source, members.options, ("ra", "dec")).columns, parts_of(stream).footprint
    located = footprint.locate({"ra": stars["ra"], "dec": stars["dec"]})
    fitted, leads = footprint.is_fitted(located), located["angle"] > 0
    arms = {"trailing": ~leads, "leading": leads}
    return "fits " + " and ".join(f"{np.sum(fitted & arm)} of {arm.sum()} {name}" for name, arm in arms.items())


def row(name: str, members: MemberList | None, out: Path | None, **tables: Any) -> list[str]:
    inputs = tables | ({"members": members.source, "options": members.options} if members else {})
    start = time.process_time()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", StreamdaskWarning)
            stream, remarks = initialised(name, **inputs)
        spent, parts, model = time.process_time() - start, parts_of(stream), stream.config.model
        if out:
            stream.save(out / f"{name.replace(' ', '_')}.toml", overwrite=True)
        if not np.isfinite(stream.simulate(MOCK_AGE_MYR, rate=0.2).ra.values).all():
            raise RuntimeError(f"Some mock stars of {name} have no position.")
    except StreamdaskError as error:
        return [name, *[""] * (len(COLUMNS) - 2), f"Refused: {error}"]
    orbit, along, (median, tail) = parts.orbiting.spherical, model.constant_gaussian, parts.engine.sky_error_deg
    assert along
    remarks += ["untested"] if model.untested else []
    remarks += stream.file.sources["model"].rstrip(".").split("directly. ")[1:]
    if members:
        codes = [getattr(each.message, "code", "") for each in caught]
        lost = [code.removeprefix("members_lost_") for code in codes if code.startswith("members_lost_")]
        remarks += [coverage(stream, members), *([f"lost: {', '.join(lost)}"] if lost else [])]
    cells = f"{orbit.pericentre:.1f} to {orbit.apocentre:.1f}", model.engine, f"{along.mean_mrad_myr:.2f}"
    return [name, *cells, f"{median:.4f}, {tail:.3f}", f"{spent:.0f}", "; ".join(remarks)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--members", help="a file or folder with the lists of many clusters")
    parser.add_argument("--metallicities")
    parser.add_argument("--only", action="append", help="a cluster's name, in place of the sample")
    parser.add_argument("--out", type=Path, help="a folder for the stream files")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", StreamdaskWarning)
    table = ClusterTable.read(arguments.table)
    lists = find_member_lists(arguments.members) if arguments.members else {}
    sample = np.random.default_rng(arguments.seed).choice(table.names, arguments.count, replace=False).tolist()
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    for name in arguments.only or sorted(lists or sample):
        cells = row(name, lists.get(name), arguments.out, clusters=table.table, metallicities=arguments.metallicities)
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
