"""What is assumed of the counted stars: how complete they are, and how many of them are foreground."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, softmax

from streamdask._utils.arrays import Array
from streamdask.config.schema import Prior

Share = float | tuple[float, float]

_QUANTILES = (np.arange(200) + 0.5) / 200
# The foreground's share is resolved finely at both ends: near 0 for a clean list, and near 1 in a crowded field.
_SHARE_EDGES = -np.expm1(np.log(1e-3) * np.linspace(0, 1, 257) ** 2)
_SHARES = (_SHARE_EDGES[1:] + _SHARE_EDGES[:-1]) / 2
_NEGLIGIBLE = 1e-12
_UNUSUAL_MEMBERS = 2.0  # So many of the rejected stars may be members after all.


@dataclass(frozen=True)
class CompletenessPrior:
    """`values` are equally likely shares of Gaia's stream stars that were counted.

    `variation` is the deviation of ln(completeness) along the stream. With the probability `chance_of_early_end`, the
    list omits the stars that were stripped before an unknown time, which is log-uniform from `earliest_end_myr`.
    """

    values: Array
    variation: float = 0.0
    is_stated: bool = True
    chance_of_early_end: float = 0.0
    earliest_end_myr: float = 1.0

    @classmethod
    def of(cls, stated: Share | None, prior: Prior) -> CompletenessPrior:
        if stated is None:
            values = equally_likely(prior.completeness)
            return cls(values, prior.completeness_variation, False, prior.chance_of_early_end, prior.earliest_end_myr)
        values = equally_likely(stated)
        return cls(values, min(prior.completeness_variation, 1 - float(values.mean())))

    def by_true_age(self, by_apparent_age: Array, edges: Array) -> Array:
        """Turn a likelihood whose last axis is the apparent age into one of the true age.

        A search that follows a stream only so far makes all older streams look alike, so the place where its list
        ends cannot bound the age from above.
        """
        if not self.chance_of_early_end:
            return by_apparent_age
        ends, goes_on = self._ends(edges)
        return np.cumsum(ends * by_apparent_age, axis=-1) + (goes_on - ends) * by_apparent_age

    def apparent_age_prior(self, age_prior: Array, edges: Array) -> Array:
        """Return the prior probability of each apparent age."""
        ends, goes_on = self._ends(edges)
        return ends * (np.cumsum(age_prior[::-1])[::-1] - age_prior) + goes_on * age_prior

    def _ends(self, edges: Array) -> tuple[Array, Array]:
        """The probabilities that the list ends at each age, and that it has not ended at a younger one."""
        spans = np.diff(np.log(np.maximum(edges, min(self.earliest_end_myr, edges[-1] / 10))))
        ends = self.chance_of_early_end * spans / spans.sum()
        return ends, 1 - np.cumsum(ends) + ends


@dataclass(frozen=True)
class ForegroundPrior:
    """The probability of each of some `shares` of foreground among the counted stars.

    If control strips measured the foreground, its number has a Gamma prior with `control_mean` and `control_shape`.
    `scatter` is the variance of ln(1 − share) within the range that each share stands for.
    """

    shares: Array
    probability: Array
    scatter: Array | float = 0.0
    control_mean: float = np.inf
    control_shape: float = 0.0

    @classmethod
    def exactly(cls, share: float) -> ForegroundPrior:
        return cls(np.array([share]), np.ones(1))

    @classmethod
    def of_list(cls, purity: Share | None, prior: Prior, listed: Array | None = None) -> ForegroundPrior:
        """A stated purity comes first, then the probabilities that are `listed`, and then the stream file's prior."""
        if purity is not None:
            shares = 1 - equally_likely(purity)[::-1]
            return cls(shares, np.full(len(shares), 1 / len(shares)))
        shares, probability = np.append(0, _SHARES), np.append(1.0, 0 * _SHARES)
        if prior.foreground_share > 0:
            some = np.diff(betainc(1, 1 / prior.foreground_share - 1, _SHARE_EDGES))
            probability = np.append(prior.chance_of_no_foreground, (1 - prior.chance_of_no_foreground) * some)
        if listed is not None and (trust := trust_in(listed, prior)):
            mean, weight = max(1 - np.nanmean(listed), 0.02), prior.weight_of_probabilities
            own = np.diff(betainc(weight * mean, weight * (1 - mean), _SHARE_EDGES), prepend=0)
            probability = trust * own + (1 - trust) * probability
        return cls(shares, probability)

    @classmethod
    def of_control(cls, weights: Array, stars: float, prior: Prior) -> ForegroundPrior:
        """The prior of the share, given the number of counted `stars` and the `weights` of the control stars.

        With a Poisson total, a Gamma prior on the foreground's number integrates to this closed form.
        """
        counted = len(weights) + 0.5
        mean = counted * (float(weights.mean()) if len(weights) else 0.5)
        shape = 1 / (1 / counted + prior.control_error**2)
        logs = (shape - 1) * np.log(_SHARES) - (stars + shape) * np.log1p(shape * _SHARES / mean)
        return cls(_SHARES, softmax(logs + np.log(np.diff(_SHARE_EDGES) / (1 - _SHARES))), 0.0, mean, shape)

    @property
    def mean(self) -> float:
        return float(self.shares @ self.probability / self.probability.sum())

    def allows(self, rejected: float, stars: int) -> Array:
        """Whether each share is large enough to hold the share `rejected` of some stars."""
        return self.shares >= rejected - _UNUSUAL_MEMBERS / stars

    def after_rejecting(self, rejected: float, stars: int) -> ForegroundPrior:
        """The prior of the foreground that is left, once a share of the stars has been taken out as foreground."""
        possible = self.allows(rejected, stars) & (self.probability > 0)
        if not possible.any():
            return ForegroundPrior.exactly(0.0)
        left, probability = 1 - (1 - self.shares[possible]) / (1 - rejected), self.probability[possible]
        return ForegroundPrior(np.maximum(left, 0), probability / probability.sum())

    def coarsened(self, count: int) -> ForegroundPrior:
        """Merge neighbouring shares into `count` at most. Spacing them by the density's cube root loses the least."""
        kept = self.probability > _NEGLIGIBLE
        logs, probability = np.log1p(-self.shares[kept]), self.probability[kept]
        spacing = np.cbrt(probability)
        groups = np.unique(((np.cumsum(spacing) - spacing) / spacing.sum() * count).astype(int), False, True)[1]
        total = np.bincount(groups, probability)
        mean = np.bincount(groups, probability * logs) / total
        scatter = np.bincount(groups, probability * (logs - mean[groups]) ** 2) / total
        return ForegroundPrior(-np.expm1(mean), total / total.sum(), scatter, self.control_mean, self.control_shape)


def trust_in(listed: Array, prior: Prior) -> float:
    """The weight, from 0 to 1, that a list's own probabilities get as a measure of its purity."""
    known = listed[np.isfinite(listed)]
    return float(np.interp(known.mean(), prior.trusted_probabilities, (0, 1))) if len(known) else 0.0


def equally_likely(share: Share) -> Array:
    """Return the values of a stated share, which is a number or a uniform range."""
    return share[0] + _QUANTILES * (share[1] - share[0]) if isinstance(share, tuple) else np.array([share])
