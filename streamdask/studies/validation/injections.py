"""Mock streams of known age and rate, drawn star by star and not from the grid, and fitted as real ones are."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from streamdask._utils.arrays import Array
from streamdask._utils.progress import progress_bar
from streamdask.config.schema import Prior
from streamdask.inference.count_priors import CompletenessPrior, ForegroundPrior
from streamdask.inference.intervals import ONE_SIGMA
from streamdask.inference.likelihood import Counts, SelectedCounts
from streamdask.inference.paper import Densities, fit_as_the_paper
from streamdask.inference.posterior import DrawFits, Posterior
from streamdask.measurement.grid import Grid, contents_of
from streamdask.measurement.mock_request import MockRequest
from streamdask.measurement.stream_parts import Parts
from streamdask.parallel.cluster import map_in_order
from streamdask.selection.footprint import AngleBins
from streamdask.selection.selector import Selector
from streamdask.simulation.mocks import MockMaker
from streamdask.simulation.seeding import Purpose, generator

T = TypeVar("T")

_STREAMS_PER_TASK = 25


@dataclass(frozen=True)
class Injections:
    """Mock streams' true ages and rates, and their `counts` by stream and bin.

    Streams with no star in the window are left out, which does not bias a posterior.
    """

    ages: Array
    rates: Array
    counts: Array

    def with_foreground(self, shares: Array | float, widths: Array, rng: np.random.Generator) -> Injections:
        """Add stars spread evenly over the window, so many that they are this share of all on average."""
        expected = self.counts.sum(axis=1) * shares / (1 - np.asarray(shares))
        return replace(self, counts=self.counts + rng.poisson(np.outer(expected, widths / widths.sum())))

    def first(self, count: int) -> Injections:
        return Injections(self.ages[:count], self.rates[:count], self.counts[:count])


def inject(parts: Parts, selector: Selector, ages: Array, rates: Array, seed: int) -> Injections:
    maker = MockRequest.checked(parts, ages.max(), 1, seed, None, observe=True).maker
    bins = AngleBins.over(parts.config.window, parts.config.grid.bins)
    streams = list(zip(range(len(ages)), ages.tolist(), rates.tolist(), strict=True))
    counts = np.array(_in_batches("inject-streams", "Injecting streams", _observe, (maker, selector, bins), streams))
    seen = counts.any(axis=1)
    return Injections(ages[seen], rates[seen], counts[seen])


def recover(grid: Grid, injections: Injections, prior: Prior) -> pd.DataFrame:
    """Fit each stream, and return a row with its truth, both methods' estimates, and their intervals."""
    shared = contents_of(grid).densities, contents_of(grid).bins, prior
    rows = _in_batches("fit-injections", "Fitting injections", _fit, shared, list(injections.counts))
    return pd.DataFrame(rows).assign(true_age=injections.ages, true_rate=injections.rates)


def coverage(table: pd.DataFrame) -> dict[str, float]:
    """The share of the streams whose truth lies in each interval."""
    intervals = {"age_68": "age", "age_95": "age", "rate_68": "rate", "rate_95": "rate", "paper_68": "age"}
    held = {
        name: float(table[f"true_{truth}"].between(table[f"{name}_lower"], table[f"{name}_upper"]).mean())
        for name, truth in intervals.items()
    }
    return {"streams": len(table), "median_stars": float(table.stars.median())} | held


def binomial_deviations(held: float, share: float, streams: int) -> float:
    return (held - share) / (share * (1 - share) / streams) ** 0.5


def rng_for(seed: int, study: int) -> np.random.Generator:
    return generator(seed, study, 0, Purpose.CHECKS)


def _in_batches(
    name: str, label: str, function: Callable[[Any, Any], list[T]], shared: Any, items: Sequence[Any]
) -> list[T]:
    batches = [items[first : first + _STREAMS_PER_TASK] for first in range(0, len(items), _STREAMS_PER_TASK)]
    results = []
    with progress_bar(label, len(items)) as advance:
        for batch in map_in_order(name, function, shared, batches):
            results += batch
            advance(len(batch))
    return results


def _observe(shared: tuple[MockMaker, Selector, AngleBins], streams: list[tuple[int, float, float]]) -> list[Array]:
    maker, selector, bins = shared
    counts = []
    for index, age, rate in streams:
        own = replace(maker, source=maker.source.of_age(age), stars=max(1, round(2 * age * rate)))
        stars = selector.select_list(own.catalogue(index)).stars
        counts.append(bins.count(stars["angle"][selector.footprint.is_fitted(stars)]))
    return counts


def posteriors(densities: Densities, bins: AngleBins, counts: Array, prior: Prior) -> Iterator[Posterior]:
    """Fit each row of counts as `fit` does a complete member list."""
    even, seen = bins.widths / bins.widths.sum(), densities.totals > 0
    foreground, complete = ForegroundPrior.of_list(None, prior), CompletenessPrior.of(1.0, prior)
    likelihoods = [SelectedCounts(Counts(bins.lower, bins.upper, row, even), foreground) for row in counts]
    for likelihood, logs in zip(likelihoods, likelihoods[0].log_for_each(densities.shares[seen], counts), strict=True):
        yield Posterior(densities.ages, DrawFits.from_logs(densities.totals[None], logs), likelihood, complete, prior)


def draw_foreground_shares(prior: Prior, count: int, rng: np.random.Generator) -> Array:
    """Draw the foreground's share from its prior: either none at all, or a Beta(1, b) share."""
    if prior.foreground_share == 0:
        return np.zeros(count)
    return rng.beta(1, 1 / prior.foreground_share - 1, count) * (rng.random(count) >= prior.chance_of_no_foreground)


def _fit(shared: tuple[Densities, AngleBins, Prior], batch: list[Array]) -> list[dict[str, float]]:
    densities, bins, prior = shared
    rows = []
    for counts, joint in zip(batch, posteriors(densities, bins, np.array(batch), prior), strict=True):
        paper, log_rate = fit_as_the_paper(densities, counts), joint.log_rate
        inner, outer = joint.shortest_age_intervals(joint.is_lower_limit)
        intervals: dict[str, Any] = {
            "age_68": inner,
            "age_95": outer,
            "rate_68": np.exp(log_rate.equal_tails(ONE_SIGMA)),
            "rate_95": np.exp(log_rate.equal_tails(0.95)),
            "paper_68": paper.age.paper_interval(),
        }
        row = {"stars": counts.sum(), "age": joint.age.mode, "rate": np.exp(log_rate.quantile(0.5))}
        row |= {"paper_age": paper.age.mode, "paper_rate": paper.rate}
        for name, (lower, upper) in intervals.items():
            row |= {f"{name}_lower": lower, f"{name}_upper": upper}
        rows.append(row)
    return rows
