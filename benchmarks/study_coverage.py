"""Test the marginal result's coverage on mock member lists, at the default settings.

python benchmarks/study_coverage.py FILE.jsonl [LISTS]. Rows are added to the file, so a stopped study goes on.
"""

import json
import sys
import warnings
from functools import cache
from pathlib import Path

from streamdask import Stream, StreamdaskWarning
from streamdask._utils.progress import quietly
from streamdask.studies.validation.marginal_coverage import CoverageStudy, plan, summarise_coverage
from streamdask.studies.validation.study_tables import describe_marginal_coverage

# The windows of the other presets end too near their clusters for many lists to be short.
OF_SHORT_LISTS, OF_OTHERS = ("m68", "pal5"), ("m5", "m2", "ngc3201", "m68")


@cache
def study_of(name: str) -> CoverageStudy:
    return CoverageStudy(Stream.load(name))


if __name__ == "__main__":
    warnings.simplefilter("ignore", StreamdaskWarning)
    file, count = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 60
    rows = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    for case in plan(count)[len(rows) : count]:
        names = OF_SHORT_LISTS if case.short else OF_OTHERS
        with quietly():
            rows.append(study_of(names[case.number % len(names)]).run(case))
        with file.open("a") as lines:
            print(json.dumps(rows[-1]), file=lines)
    print(describe_marginal_coverage(summarise_coverage(rows)))
