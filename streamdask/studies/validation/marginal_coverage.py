"""How often the marginal result holds the truth, for mock lists in Galaxies drawn from the prior."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from streamdask.config.limits import checked_seed
from streamdask.errors import StreamdaskError
from streamdask.measurement.galaxy_fitting import family_of
from streamdask.measurement.galaxy_summary import in_physical_units
from streamdask.stream import Stream, parts_of
from streamdask.studies.validation.marginal_fits import GALAXY_QUANTITIES, Row, describe_fit, fit_list
from streamdask.studies.validation.mock_lists import MockList, make_list
from streamdask.studies.validation.true_streams import TrueGalaxy, TrueStreams

# Ages are log-uniform, so that many streams end within the window, where their ages can be bounded from above.
AGES_MYR = (500.0, 6000.0)
DRAWS = 64
QUANTITIES = ("age", "rate", *GALAXY_QUANTITIES)
# The rates are those at which Gaia would see this many stars in the window, of a stream of this age.
_STARS, _AT_AGE_MYR = np.array([100.0, 1000.0]), 3000.0
# A rule that looks only at the list, as this one does, leaves a posterior's coverage as it is.
_FEWEST_STARS, _ATTEMPTS = 25, 50


class CoverageStudy:
    """Makes and fits one cluster's mock lists. Each is decided by its number and the seed, so a study can resume."""

    def __init__(self, stream: Stream, seed: int = 0, draws: int = DRAWS) -> None:
        settings = {"grid.max_age_myr": AGES_MYR[1], "grid.age_step_myr": 5, "search": {}}
        self.stream, self.seed, self.draws = stream.replace(settings), checked_seed(seed), draws
        self.truths = TrueStreams(parts_of(self.stream), AGES_MYR[1])

    @cached_property
    def rates(self) -> tuple[float, float]:
        """The range of N_T, from which the truths are drawn, and which the fit is given as its prior."""
        rng, galaxy, trial = np.random.default_rng(0), self.truths.nominal, 20.0
        seen = len(galaxy.observed(rng, _AT_AGE_MYR, trial, galaxy.template(rng))["ra"])
        if seen < 10:
            raise StreamdaskError("Gaia sees too few mock stars in the window to test the marginal result. Widen it.")
        slowest, fastest = (float(f"{rate:.1g}") for rate in trial * _STARS / seen)
        return slowest, fastest

    def run(self, number: int, described: bool, perturbed: bool) -> Row:
        """Fit one list, whose search may be `described`. A `perturbed` truth has the bar and the LMC; no fit does."""
        galaxy, age, rate, listed = self.make(number, described, perturbed)
        prior = {"age": "log_uniform", "age_myr": AGES_MYR, "rate": "log_uniform", "stars_per_myr_per_arm": self.rates}
        stream = self.stream.replace(
            {f"prior.{key}": value for key, value in prior.items()} | {"search": listed.search}
        )
        physical = in_physical_units(family_of(self.truths.parts), galaxy.offsets[None])
        truth = {name: float(physical[key][0]) for name, key in GALAXY_QUANTITIES.items() if key in physical}
        row = {"stream": stream.config.name, "number": number, "described": described, "perturbed": perturbed}
        row |= {"stars": len(listed.stars["ra"]), "ending": listed.ending}
        row["truth"] = truth | {"age": age, "rate": rate, "completeness": listed.completeness, "purity": listed.purity}
        try:
            marginal = fit_list(parts_of(stream), listed.stars, self.draws, self.seed + number)
        except StreamdaskError as error:
            return row | {"doubts": ["refused"], "refusal": str(error)}
        fit = marginal.fit
        below = {"age": float(fit.age.share_below(age)), "rate": float(fit.log_rate.share_below(np.log(rate)))}
        return row | describe_fit(marginal, stream.config) | {"share_below_truth": below}

    def make(self, number: int, described: bool, perturbed: bool) -> tuple[TrueGalaxy, float, float, MockList]:
        """Draw a Galaxy, an age and a rate, and draw them all again if the list is too short to be published."""
        rng = np.random.default_rng([self.seed, zlib.crc32(self.stream.config.name.encode()), number, perturbed])
        for _ in range(_ATTEMPTS):
            galaxy = self.truths.draw(rng, perturbed)
            age, rate = np.exp(rng.uniform(*np.log([AGES_MYR, self.rates]).T)).tolist()
            template = galaxy.template(rng)
            members = galaxy.observed(rng, age, rate, template)
            if len(members["ra"]) and len(template["ra"]):
                listed = make_list(self.truths.parts, members, template, described, rng)
                if len(listed.stars["ra"]) >= _FEWEST_STARS:
                    return galaxy, age, rate, listed
        raise StreamdaskError(f"None of {_ATTEMPTS} mock lists had {_FEWEST_STARS} stars in the window. Widen it.")


def plan(streams: int) -> list[tuple[int, bool, bool]]:
    """List the arguments of `CoverageStudy.run` for some streams, and for a quarter as many with the bar and the LMC.

    Two lists in three are described, since only those can bound the age from above.
    """
    counts = {False: streams, True: (streams + 2) // 4}
    return [(number, number % 3 < 2, perturbed) for perturbed, count in counts.items() for number in range(count)]


def summarise_coverage(rows: Sequence[Row]) -> dict[str, dict[str, Any]]:
    """Sum up each kind of list. A withdrawn result counts like any other, and a refused one as a miss."""
    static = [row for row in rows if not row["perturbed"]]
    groups = {
        "all static": static,
        "search described": [row for row in static if row["described"]],
        "nothing said": [row for row in static if not row["described"]],
        "bar and LMC": [row for row in rows if row["perturbed"]],
    }
    return {name: _summarise(group) for name, group in groups.items() if group}


def _summarise(rows: Sequence[Row]) -> dict[str, Any]:
    fitted = [row for row in rows if "age" in row]
    found: dict[str, Any] = {
        "streams": len(rows),
        "median_stars": float(np.median([row["stars"] for row in rows])),
        "lower_limits": sum(row["is_lower_limit"] for row in fitted),
        "withdrawn": sum(bool(row["doubts"]) for row in rows),
        "doubts": dict(Counter(code for row in rows for code in row["doubts"])),
        "held": {},
        "median_width": {},
    }
    for name in (each for each in QUANTITIES if fitted and each in fitted[0]):
        truths = np.array([row["truth"][name] for row in fitted])
        # A lower limit has no width, so the age's is that of the two-sided intervals.
        two_sided = np.array([name != "age" or not row["is_lower_limit"] for row in fitted])
        for level in ("68", "95"):
            lower, upper = np.transpose([row[name][level] for row in fitted])
            found["held"][f"{name}_{level}"] = int(np.sum((lower <= truths) & (truths <= upper)))
            if two_sided.any():
                found["median_width"][f"{name}_{level}"] = float(np.median(((upper - lower) / truths)[two_sided]))
    for name in ("model_error", "clumping") if fitted else ():
        values = [row[name] for row in fitted]
        found[name] = {"median": float(np.median(values)), "largest": max(values)}
    return found
