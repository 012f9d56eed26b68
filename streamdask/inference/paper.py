"""The paper's method (§6): the age from the shape of the density alone, and then the rate at the best age."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.inference.intervals import Distribution, age_edges

# Below the 6σ tail that the grid resolves. It keeps ln L finite where a star lies beyond the stream's end.
_DENSITY_FLOOR = 1e-30


@dataclass(frozen=True)
class Densities:
    """`expected` is the mean number of selected stars for N_T = 1, by age and by bin. `widths` are the bins'."""

    ages: Array
    widths: Array
    expected: Array

    @cached_property
    def totals(self) -> Array:
        return self.expected.sum(axis=1)

    @cached_property
    def shares(self) -> Array:
        """Each bin's share of the stars. All are zero at an age that puts no star in the window."""
        return self.expected / np.where(self.totals > 0, self.totals, 1.0)[:, None]

    @property
    def surface_density(self) -> Array:
        """The paper's p_SD, per radian."""
        return self.shares / self.widths


@dataclass(frozen=True)
class PaperFit:
    log_likelihood: Array
    age: Distribution
    rate: float
    rate_error: float


def fit_as_the_paper(densities: Densities, counts: Array) -> PaperFit:
    """Fit the age under a flat prior, and then the rate, with its Poisson error, at the best age."""
    filled = counts > 0
    log_likelihood = np.log(np.maximum(densities.surface_density[:, filled], _DENSITY_FLOOR)) @ counts[filled]
    possible = np.where(densities.totals > 0, log_likelihood, -np.inf)
    age = Distribution.from_log_density(densities.ages, age_edges(densities.ages), possible)
    per_unit_rate, stars = densities.totals[age.best], counts.sum()
    return PaperFit(log_likelihood, age, float(stars / per_unit_rate), float(np.sqrt(stars) / per_unit_rate))
