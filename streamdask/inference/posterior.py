"""The posterior of the age T and the rate N_T, from the likelihood in each draw. A fixed Galaxy is one draw."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import digamma, polygamma

from streamdask._utils.arrays import Array
from streamdask.config.schema import Prior
from streamdask.errors import StreamdaskError
from streamdask.inference.count_priors import CompletenessPrior
from streamdask.inference.intervals import ONE_SIGMA, Distribution, age_edges, edges_around
from streamdask.inference.likelihood import Likelihood

_WIDEST_RATE_STEP, _NEGLIGIBLE = 0.02, 1e-10
_SPLITS = 32
_FITS_AT_ONCE = 20_000  # Of more, only those that matter are kept, or thousands of draws would take gigabytes.


@dataclass(frozen=True)
class DrawFits:
    """The fit of the counts at each (draw, apparent age).

    `totals` are the stars expected for N_T = 1, and are zero where there is no fit. `log_likelihood` has a last axis
    of nodes, and `clumping` one of the clumpings' probabilities.
    """

    totals: Array
    log_likelihood: Array
    clumping: Array

    @classmethod
    def of(cls, expected: Array, likelihood: Likelihood) -> DrawFits:
        """Fit the stars that are `expected` for N_T = 1 by (draw, age, cell). NaN marks those not to be fitted."""
        totals = np.nan_to_num(expected.sum(axis=-1))
        return cls.from_logs(totals, likelihood.log(expected[totals > 0] / totals[totals > 0][:, None]))

    @classmethod
    def from_logs(cls, totals: Array, logs: Array) -> DrawFits:
        """`logs` are those of `Likelihood.log`, with a row for each of the totals that is above zero."""
        peaks = logs.max(axis=2, keepdims=True)
        by_node = peaks[..., 0] + np.log(np.exp(logs - peaks).sum(axis=2))
        by_clumping = np.exp(logs - peaks.max(axis=1, keepdims=True)).sum(axis=1)
        fits = cls(totals, *(np.zeros((*totals.shape, size), np.float32) for size in logs.shape[1:]))
        fits.log_likelihood[totals > 0] = by_node
        fits.clumping[totals > 0] = by_clumping / by_clumping.sum(axis=1, keepdims=True)
        return fits

    @classmethod
    def joined(cls, parts: list[DrawFits]) -> DrawFits:
        return cls(*(np.concatenate(each) for each in zip(*(vars(part).values() for part in parts), strict=True)))


class ConditionalRatePrior(NamedTuple):
    """Each draw assumes a loss of mass, which allows ln N_T to lie within the deviation `width` of its centre."""

    centres: Array
    width: float


class Posterior:
    """Sums the fits over the draws, the nodes and the priors.

    `importance` weighs each (draw, age), and averages 1 over the draws. `weights` is the posterior probability by
    (draw, apparent age), and `table` that by (age, bin of ln N_T).
    """

    def __init__(
        self,
        ages: Array,
        fits: DrawFits,
        likelihood: Likelihood,
        completeness: CompletenessPrior,
        prior: Prior,
        importance: Array | float = 1.0,
        ties: ConditionalRatePrior | None = None,
    ) -> None:
        self.ages, self.likelihood, self.completeness, self.prior = ages, likelihood, completeness, prior
        self._whole_edges = age_edges(ages)
        self.edges, self.age_prior = _age_prior(self._whole_edges, prior)
        apparent_prior = completeness.apparent_age_prior(self.age_prior, self._whole_edges)
        self._shape = fits.totals.shape
        importance = np.broadcast_to(importance, self._shape)
        self._step = min(_WIDEST_RATE_STEP, 0.3 / np.sqrt(likelihood.gamma_shape))

        # The prior on the rate can rule out the ages that fit best, so it comes in before any is called negligible.
        nodes, errors = self._rate_kernel(np.zeros(1), np.ones(1), completeness.values)
        reach = np.log(prior.stars_per_myr_per_arm) - nodes[[-1, 0]]
        places = np.arange(reach[0] - self._step, reach[1] + 2 * self._step, self._step)
        wider = places[0] + nodes[0] + self._step * np.arange(len(places) + len(nodes) - 1)

        def weighed(rows: tuple[Array, ...]) -> tuple[Array, Array, Array]:
            """Return ln N_T, its prior density and ln(posterior), by (fit, node)."""
            log_rates = np.log(likelihood.stream_stars) - np.log(fits.totals[rows])[:, None]
            densities = np.zeros(log_rates.shape)
            for own, tie in _grouped(ties, rows[0]):
                density = np.correlate(_rate_prior(edges_around(wider), prior) * tie(wider), errors) / self._step
                densities[own] = np.interp(log_rates[own], places, density, left=0, right=0)
            with np.errstate(divide="ignore"):
                return log_rates, densities, fits.log_likelihood[rows] + np.log(densities * importance[rows][:, None])

        rows = np.array(np.nonzero((fits.totals > 0) & (importance > 0) & (apparent_prior > 0)))
        if len(blocks := np.array_split(rows, 1 + rows.shape[1] // _FITS_AT_ONCE, axis=1)) > 1:
            peaks = np.concatenate([weighed(tuple(each))[2].max(axis=1) for each in blocks])
            rows = rows[:, peaks >= peaks.max() + np.log(_NEGLIGIBLE)]
        self._rows, self._groups = tuple(rows), _grouped(ties, rows[0])
        self._log_rates, self._rate_density, logs = weighed(self._rows)
        if not np.isfinite(logs).any():
            raise StreamdaskError(
                f"No age and rate within the prior give {likelihood.counts.stars.sum():.0f} stars. "
                "Widen prior.stars_per_myr_per_arm or prior.age_myr."
            )
        self._heights = np.exp(logs - logs.max())
        by_apparent_age = self._scattered(self._heights.sum(axis=1))
        evidence = np.sum(by_apparent_age * apparent_prior)
        self.log_evidence = float(np.log(evidence / len(importance)) + logs.max())
        self.weights = by_apparent_age * apparent_prior / evidence
        self.by_draw = completeness.by_true_age(by_apparent_age, self._whole_edges)  # the likelihood by (draw, age)
        self.node_weights = self._heights * (apparent_prior[self._rows[1]] / evidence)[:, None]  # by (fit, node)
        self._clumping_weights = np.tensordot(self.weights, fits.clumping, 2)

    @cached_property
    def age(self) -> Distribution:
        probability = self.by_draw.sum(axis=0) * self.age_prior
        return Distribution(np.clip(self.ages, *self.edges[[0, -1]]), self.edges, probability / probability.sum())

    @property
    def table(self) -> Array:
        return self._tabulated[1]

    @cached_property
    def log_rate(self) -> Distribution:
        return _summed_over_ages(*self._tabulated)

    @property
    def log_rate_if_complete(self) -> Distribution:
        """The distribution of ln(N_T × completeness), which is what the stars measure."""
        return _summed_over_ages(*self._tabulate(np.ones(1)))

    @property
    def log_stripped(self) -> Distribution:
        """The distribution of ln(2·T·N_T), the logarithm of the number of stars lost in all."""
        values, step = np.add.outer(np.log(2 * self.ages), self.log_rate.values), self._step
        places = np.rint((values - values.min()) / step).astype(int)
        probability = np.bincount(places.ravel(), self.table.ravel())
        nodes = values.min() + step * np.arange(len(probability))
        return Distribution(nodes, edges_around(nodes), probability)

    def over_rates(self, log_edges: Array) -> Array:
        """Return the probability by (age, other bins of ln N_T)."""
        cumulative = np.pad(np.cumsum(self.table, axis=1), ((0, 0), (1, 0)))
        return np.diff([np.interp(log_edges, self.log_rate.edges, row) for row in cumulative], axis=1)

    def rate_at(self, index: int) -> float:
        """The median N_T at one of the ages."""
        row = Distribution(self.log_rate.values, self.log_rate.edges, self.table[index] / self.table[index].sum())
        return float(np.exp(row.quantile(0.5)))

    @property
    def foreground_share(self) -> float:
        return float(self.node_weights.sum(axis=0) @ self.likelihood.foreground_shares)

    @property
    def clumping(self) -> float:
        return float(self._clumping_weights @ self.likelihood.clumpings)

    @property
    def fitted_ages(self) -> Array:
        """The index of the age in each row of `node_weights`."""
        return self._rows[1]

    @property
    def log_rate_moments(self) -> tuple[Array, Array]:
        """The mean and the variance of ln N_T at each (draw, apparent age)."""
        shares = self._heights / np.maximum(self._heights.sum(axis=1, keepdims=True), 1e-300)
        mean, shape = np.sum(shares * self._log_rates, axis=1), self.likelihood.gamma_shape
        variance = np.sum(shares * (self._log_rates - mean[:, None]) ** 2, axis=1) + polygamma(1, shape)
        logs = np.log(self.completeness.values)
        variance += self._clumping_weights @ self._log_variances + logs.var()
        return self._scattered(mean + digamma(shape) - np.log(shape) - logs.mean()), self._scattered(variance)

    @property
    def is_lower_limit(self) -> bool:
        """Whether the stars allow the oldest age that the prior does, or the list may have ended early."""
        return bool(self.completeness.chance_of_early_end or self._allowed[np.flatnonzero(self.age_prior)[-1]])

    @property
    def reaches_youngest_age(self) -> bool:
        """Whether the prior cuts off young ages that the stars allow."""
        youngest = np.flatnonzero(self.age_prior)[0]
        return bool(youngest > 0 and self._allowed[youngest])

    @property
    def youngest_allowed(self) -> float:
        """The youngest age whose likelihood reaches `prior.limit_likelihood_ratio` of the greatest."""
        return float(self.age.values[np.argmax(self._allowed)])

    def shortest_age_intervals(self, is_limit: bool) -> tuple[tuple[float, float], tuple[float, float]]:
        """Return the 68% and 95% intervals that hold the best age. A lower limit's second lies as high as it can."""
        inner = self.age.interval_around(ONE_SIGMA, (self.age.mode, self.age.mode))
        return inner, self.age.interval_around(0.95, inner, highest=is_limit)

    @property
    def draw_weights(self) -> Array:
        return self.weights.sum(axis=1)

    @property
    def effective_sample_size(self) -> float:
        return float(1 / np.sum(self.draw_weights**2))

    @cached_property
    def noise(self) -> float | None:
        """The total variation to expect between this posterior of the age and another seed's."""
        if len(self.weights) < 4 or self.effective_sample_size < 2:  # Halves of one draw say nothing.
            return None
        each, rng = self.by_draw * self.age_prior, np.random.default_rng(0)
        halves = [(rng.permutation(len(each)) % 2 == [[0], [1]]) @ each + 1e-300 for _ in range(_SPLITS)]
        distances = [np.abs(first / first.sum() - second / second.sum()).sum() / 2 for first, second in halves]
        return float(np.mean(distances) / 2**0.5)  # Two halves differ √2 times as much as two whole sets would.

    @cached_property
    def _allowed(self) -> Array:
        """Judge by the likelihood, since a prior that falls with age would hide a plateau."""
        likelihood = self.by_draw.sum(axis=0) * (self.age_prior > 0)
        return likelihood > self.prior.limit_likelihood_ratio * likelihood.max()

    @cached_property
    def _log_variances(self) -> Array:
        return self.likelihood.log_variances(self.node_weights.sum(axis=0))

    def _scattered(self, values: Array) -> Array:
        whole = np.zeros(self._shape)
        whole[self._rows] = values
        return whole

    def _rate_kernel(self, variances: Array, chances: Array, completeness: Array) -> tuple[Array, Array]:
        """Return the offsets of ln N_T from a node's, and their probabilities.

        They add up the Gamma error of the number of stars, a mixture of Gaussian errors, and the completeness.
        """
        shape, step = self.likelihood.gamma_shape, self._step
        first, last = np.rint(np.array([-6 / shape**0.5 - 10 / shape, np.log1p(6 / shape**0.5 + 10 / shape)]) / step)
        offsets = step * np.arange(max(first, -20 / step), last + 1)
        gamma = np.exp(shape * (offsets - np.expm1(offsets)))
        widths = np.sqrt(variances[chances > 1e-4]) + 1e-9
        reach = int(5 * widths.max() / step)
        normals = np.exp(-0.5 * (step * np.arange(-reach, reach + 1) / widths[:, None]) ** 2)
        places, parts = np.divmod(-np.log(completeness) / step, 1)
        places = (places - places.min()).astype(int)
        shifts = np.bincount(np.append(places, places + 1), np.append(1 - parts, parts))
        kernel = np.convolve(np.convolve(gamma, chances[chances > 1e-4] / normals.sum(axis=1) @ normals), shifts)
        origin = offsets[0] + step * (np.floor(-np.log(completeness.max()) / step) - reach)
        return origin + step * np.arange(len(kernel)), kernel / kernel.sum()

    @cached_property
    def _tabulated(self) -> tuple[Array, Array]:
        return self._tabulate(self.completeness.values)

    def _tabulate(self, completeness: Array) -> tuple[Array, Array]:
        """Return the nodes of ln N_T, and the probability by (age, node)."""
        matters, step = self.node_weights > _NEGLIGIBLE, self._step
        rates, heights = self._log_rates[matters], self._heights[matters] / self._rate_density[matters]
        ages, rows = np.unique(self._rows[1][fits := np.nonzero(matters)[0]], return_inverse=True)
        places, parts = np.divmod((rates - rates.min()) / step, 1)
        size = int(places.max()) + 2
        cells = rows * size + places.astype(int)

        offsets, kernel = self._rate_kernel(self._log_variances, self._clumping_weights, completeness)
        convolution = sliding_window_view(np.pad(kernel, size - 1), size + len(kernel) - 1)[::-1]
        nodes = rates.min() + offsets[0] + step * np.arange(convolution.shape[1])
        # Without the completeness, the nodes are the rate times it, and the prior is taken at its median.
        shift = np.log(np.median(completeness) / np.median(self.completeness.values))
        prior = _rate_prior(edges_around(nodes + shift), self.prior)
        kept = np.convolve(prior, np.ones(3), "same") > 0
        apparent = np.zeros((kept.sum(), len(self.ages)))
        for of_group, tie in self._groups:
            own = of_group[fits]
            shares = np.append(1 - parts[own], parts[own]) * np.tile(heights[own], 2)
            summed = np.bincount(np.append(cells[own], cells[own] + 1), shares, len(ages) * size).reshape(-1, size)
            apparent[:, ages] += (summed @ convolution[:, kept] * (prior * tie(nodes + shift))[kept]).T
        table = (self.completeness.by_true_age(apparent, self._whole_edges) * self.age_prior).T
        return nodes[kept], table / table.sum()


def _grouped(ties: ConditionalRatePrior | None, draws: Array) -> list[tuple[Array, Callable[[Array], Array]]]:
    """Return masks of the fits whose `draws` allow like rates, each with the weight that they give to ln N_T."""
    if ties is None:
        return [(np.ones(len(draws), bool), np.ones_like)]

    def density(centre: float, logs: Array) -> Array:
        return np.exp(-0.5 * ((logs - centre) / ties.width) ** 2) / (np.sqrt(2 * np.pi) * ties.width)

    centres = np.rint(2 * ties.centres[draws] / ties.width) * ties.width / 2
    return [(centres == each, partial(density, each)) for each in np.unique(centres)]


def _summed_over_ages(nodes: Array, table: Array) -> Distribution:
    return Distribution(nodes, edges_around(nodes), table.sum(axis=0))


def _age_prior(edges: Array, prior: Prior) -> tuple[Array, Array]:
    """Return the edges of the age bins, cut to the prior's range, and the prior probability of each bin."""
    cut = np.clip(edges, *(prior.age_myr or (0, np.inf)))
    mass = np.diff(np.log(cut) if prior.age == "log_uniform" else cut)
    if not mass.any():
        raise StreamdaskError(f"prior.age_myr lies outside the grid, which ends at {edges[-1]:g} Myr. Change it.")
    return cut, mass / mass.sum()


def _rate_prior(log_edges: Array, prior: Prior) -> Array:
    """Return the prior probability of each bin of ln N_T."""
    ends = np.log(prior.stars_per_myr_per_arm)
    cut = np.clip(log_edges, *ends)
    return np.diff(np.exp(cut)) / np.diff(np.exp(ends)) if prior.rate == "uniform" else np.diff(cut) / np.diff(ends)
