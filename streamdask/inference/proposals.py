"""Adaptive multiple importance sampling of the draws (Cornuet et al. 2012, Scand. J. Stat. 39, 798).

It is population Monte Carlo in which every stage's draws are kept, and are weighed against the mixture of all the
stages' proposals. The parameters are standard normal numbers before the counts are seen, and so is the first proposal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from streamdask._utils.arrays import Array

FIRST_STAGE = 64
_GROWTH = 0.25
# The weights are tempered until their effective sample size is this many times the number of parameters.
_LEAST_SAMPLE = 2.0
# Ages with less than this share of the posterior beyond them are left to the first stage, with this margin in ln T.
_TAIL, _AGE_MARGIN = 1e-3, 0.15


@dataclass(frozen=True)
class Stage:
    """The draws `numbers` come from the Gaussian `mean` + `root` @ (standard normals), and cover the `ages`."""

    numbers: range
    mean: Array
    root: Array
    ages: Array  # a mask

    @classmethod
    def first(cls, parameters: int, ages: int) -> Stage:
        return cls(range(FIRST_STAGE), np.zeros(parameters), np.eye(parameters), np.ones(ages, bool))

    def next(self, normals: Array, weights: Array, ages: Array, multiple: int) -> Stage:
        """Fit the next proposal to the draws so far, whose posterior `weights` are by (draw, age)."""
        done = self.numbers.stop
        size = max(FIRST_STAGE // 2, multiple * round(_GROWTH * done / multiple))
        shares = np.cumsum(weights.sum(axis=0))
        youngest, oldest = ages[np.minimum(np.searchsorted(shares, [_TAIL, 1 - _TAIL]), len(ages) - 1)]
        covered = (ages >= youngest * np.exp(-_AGE_MARGIN)) & (ages <= oldest * np.exp(_AGE_MARGIN))
        return Stage(range(done, done + size), *_fitted_gaussian(normals, weights.sum(axis=1)), covered)

    def log_density(self, normals: Array) -> Array:
        whitened = np.linalg.solve(self.root, (normals - self.mean).T)
        return -0.5 * np.sum(whitened**2, axis=0) - np.linalg.slogdet(self.root)[1]


def importance(stages: list[Stage], normals: Array) -> Array:
    """Return the prior over the mixture of the proposals, by (draw, age). The last stage may be unfinished."""
    sizes = np.array([len(range(len(normals))[each.numbers.start : each.numbers.stop]) for each in stages])
    prior, covered = stages[0].log_density(normals), np.array([each.ages for each in stages])
    ratios = np.exp(np.minimum([each.log_density(normals) - prior for each in stages], 600))
    return np.repeat(covered, sizes, axis=0) * len(normals) / (ratios.T * sizes @ covered)


def _fitted_gaussian(normals: Array, weights: Array) -> tuple[Array, Array]:
    """Match the weighted draws' moments, as far as they differ from the prior's by more than their own noise."""
    count = normals.shape[1]
    logs = np.log(weights + 1e-300)
    for power in 0.8 ** np.arange(40):
        weights = softmax(power * logs)
        if (sample := 1 / np.sum(weights**2)) >= _LEAST_SAMPLE * count:
            break
    mean = weights @ normals
    variances, axes = np.linalg.eigh((normals - mean).T * weights @ (normals - mean))
    # A sample of a standard normal has its variances above Marchenko and Pastur's edge, and a mean of this length.
    edge = (1 - np.sqrt(min(count / sample, 1))) ** 2
    variances = np.minimum(variances / max(edge, 1e-9), 1).clip(0.05)
    return mean * max(0.0, 1 - count / sample / (mean @ mean + 1e-12)), axes * np.sqrt(variances) @ axes.T
