"""How often the marginal result holds the truth, for mock lists in Galaxies drawn from the prior."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from streamdask._utils.arrays import Columns
from streamdask.config.limits import checked_seed
from streamdask.config.search import Search
from streamdask.errors import StreamdaskError
from streamdask.io.search_files import build_search_area
from streamdask.io.tables import Stars
from streamdask.measurement.fitted_galaxy import family_of
from streamdask.measurement.galaxy_samples import in_physical_units
from streamdask.measurement.marginalisation import marginalise
from streamdask.measurement.member_counts import count_members, cuts_for
from streamdask.measurement.star_selection import GivenStars
from streamdask.measurement.summary import with_marginal
from streamdask.stream import Stream, parts_of
from streamdask.studies.validation.mock_lists import MockList, make_list
from streamdask.studies.validation.true_streams import MAX_G, TrueGalaxy, TrueStreams

Row = dict[str, Any]

GALAXY_QUANTITIES = {
    "speed": "circular_speed_at_20_kpc_km_s",
    "halo": "halo_mass_factor",
    "flattening": "halo_flattening",
}
QUANTITIES = ("age", "rate", *GALAXY_QUANTITIES)
# The rates are those at which Gaia would see this many stars in the window, of a stream of this age.
_STARS, _AT_AGE_MYR = np.array([100.0, 1000.0]), 3000.0
# Rules that look only at the list, as these do, leave a posterior's coverage as it is. A list is *short* if its stars
# lie this much nearer to the cluster than an old stream's.
_FEWEST_STARS, _SHORT, _ATTEMPTS = 25, 0.55, 500


@dataclass(frozen=True)
class Case:
    """A list's search may be `described`, and a `dirty` list has field stars that scatter by several mas/yr.

    A `short` list ends well within the window. A `perturbed` truth has the bar and the LMC, which no fit has.
    """

    number: int
    described: bool
    short: bool
    dirty: bool
    perturbed: bool


class CoverageStudy:
    """Makes one cluster's mock lists, and fits them at the stream file's own settings and priors.

    Each list is decided by its case and the seed, so a study can resume.
    """

    def __init__(self, stream: Stream, seed: int = 0, draws: int | None = None) -> None:
        self.stream, self.seed, self.draws = stream.replace({"search": {}}), checked_seed(seed), draws
        self.truths = TrueStreams(parts_of(self.stream), stream.config.grid.max_age_myr)

    @cached_property
    def rates(self) -> tuple[float, float]:
        """The range of N_T from which the truths are drawn."""
        seen, trial = len(self._nominal(_AT_AGE_MYR)["ra"]), 20.0
        if seen < 10:
            raise StreamdaskError("Gaia sees too few mock stars in the window to test the marginal result. Widen it.")
        slowest, fastest = (float(f"{rate:.1g}") for rate in trial * _STARS / seen)
        return slowest, fastest

    def run(self, case: Case) -> Row:
        galaxy, age, rate, listed = self.make(case)
        parts = parts_of(self.stream.replace({"search": listed.search}))
        row = {"stream": parts.config.name, **vars(case), "stars": len(listed.stars["ra"]), "ending": listed.ending}
        row["truth"] = truth_of(galaxy, age, rate) | {"completeness": listed.completeness, "purity": listed.purity}
        try:
            selection = GivenStars(Stars(listed.stars), None).select(parts.config, parts.selector("members", MAX_G))
            count = partial(count_members, parts, selection, cuts_for(parts, selection))
            marginal = marginalise(parts, count, self.draws, self.seed + case.number, None)
        except StreamdaskError as error:
            return row | {"doubts": ["refused"], "refusal": str(error)}
        return row | estimates_in(with_marginal({}, parts, selection, marginal))

    def make(self, case: Case) -> tuple[TrueGalaxy, float, float, MockList]:
        """Draw a Galaxy, an age and a rate from the priors, and draw them all again if the list is not of its kind."""
        name, prior = self.stream.config.name, self.stream.config.prior
        rng = np.random.default_rng([self.seed, zlib.crc32(name.encode()), case.number, case.perturbed])
        ages = np.clip(prior.age_myr or (0, np.inf), 1, self.truths.oldest)
        for _ in range(_ATTEMPTS):
            galaxy, rate = self.truths.draw(rng, case.perturbed), np.exp(rng.uniform(*np.log(self.rates)))
            age = rng.uniform(*ages) if prior.age == "uniform" else np.exp(rng.uniform(*np.log(ages)))
            template = galaxy.template(rng)
            members = galaxy.observed(rng, age, rate, template)
            if len(members["ra"]) and len(template["ra"]):
                listed = make_list(self.truths.parts, members, template, case.described, rng, case.dirty)
                if len(listed.stars["ra"]) >= _FEWEST_STARS and (not case.short or self._is_short(listed)):
                    return galaxy, float(age), float(rate), listed
        raise StreamdaskError(f"None of {_ATTEMPTS} mock lists had {_FEWEST_STARS} stars in the window. Widen it.")

    def _is_short(self, listed: MockList) -> bool:
        parts = self.truths.parts
        area = build_search_area(Search(**listed.search), parts.config.cluster)
        old = self._old["angle"] if area is None else self._old["angle"][area.covers(self._old["ra"], self._old["dec"])]
        own = parts.footprint.locate(dict(listed.stars))["angle"]
        nearest = np.abs(old).min()
        return bool(np.median(np.abs(own)) - nearest < _SHORT * (np.median(np.abs(old)) - nearest))

    @cached_property
    def _old(self) -> Columns:
        return self._nominal(self.truths.oldest)

    def _nominal(self, age: float) -> Columns:
        rng, galaxy = np.random.default_rng(0), self.truths.nominal
        return galaxy.observed(rng, age, 20.0, galaxy.template(rng))


def plan(streams: int) -> list[Case]:
    """List the cases of some streams, and of a quarter as many with the bar and the LMC.

    Seven lists in ten are described and short, since only those can bound the age from above. A third are dirty.
    """
    counts = {False: streams, True: (streams + 2) // 4}
    return [
        Case(number, number % 10 < 9, number % 10 < 7, number % 3 == 2, perturbed)
        for perturbed, count in counts.items()
        for number in range(count)
    ]


def truth_of(galaxy: TrueGalaxy, age: float, rate: float) -> dict[str, float]:
    physical = in_physical_units(family_of(galaxy.maker.parts), galaxy.offsets[None])
    truth = {name: float(physical[key][0]) for name, key in GALAXY_QUANTITIES.items() if key in physical}
    return truth | {"age": age, "rate": rate}


def estimates_in(summary: Mapping[str, Any]) -> Row:
    """Give each quantity as its median and its 68% and 95% credible intervals, with what the checks found."""
    block, fit = summary["marginal"], summary["galaxy_fit"]
    age = block["age_myr"]
    least = age["posterior_5_percent" if age["is_lower_limit"] else "lower_95"]
    quantities = {"age": age | {"value": age["median"], "lower_95": least}, "rate": block["stars_per_myr_per_arm"]}
    quantities["mass_loss"] = block["mass_loss_msun_per_myr_per_arm"]
    quantities |= {name: summary["galaxy"][key] for name, key in GALAXY_QUANTITIES.items() if key in summary["galaxy"]}
    row: Row = {
        name: {
            "median": each["value"],
            "68": [each["lower"], each["upper"]],
            "95": [each["lower_95"], each["upper_95"]],
        }
        for name, each in quantities.items()
    }
    row |= {key: age[key] for key in ("is_lower_limit", "youngest_allowed")}
    row |= {key: fit[key] for key in ("model_error", "core_width")}
    row |= {key: block[key] for key in ("clumping", "foreground_share")}
    return row | {
        "draws": block["draws"]["count"],
        "effective_draws": block["draws"]["effective"],
        "doubts": summary["failed_checks"],  # The name is that of validation.json.
        "warning_codes": summary["warning_codes"],
    }


def summarise_coverage(rows: Sequence[Row]) -> dict[str, dict[str, Any]]:
    """Sum up each kind of list. A withdrawn result counts like any other, and a refused one as a miss."""
    static = [row for row in rows if not row["perturbed"]]
    groups = {
        "all static": static,
        "search described": [row for row in static if row["described"]],
        "nothing said": [row for row in static if not row["described"]],
        "dirty": [row for row in static if row.get("dirty")],
        "two-sided age": [row for row in static if row.get("is_lower_limit") is False],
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
