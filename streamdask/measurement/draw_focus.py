"""Chooses which model stars a draw follows, and how many, so that their shot noise hardly moves the likelihood.

That noise scatters ln L from draw to draw, and a variance σ² divides the effective sample size by exp(σ²). A star adds
the square of its counted weight, over the variance that its bin's count has anyway. Sampling in proportion to the root
of that is Neyman's allocation, which gives the least σ² for a number of stars.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from streamdask._utils.arrays import Columns
from streamdask.measurement.count_fit import CountFit
from streamdask.stripping.thinning import Focus, Pool

# More stars in a draw, or more draws, cost about the same near this σ². It is that of a sample with no stratification.
_VARIANCE, _FEWEST_STARS, _MOST_STARS = 3.0, 1000, 8000
# A few draws know the age only roughly. So the ages count as so much older, and those past the median get this share.
_AGE_MARGIN, _SHARE_OF_OLDER = 1.3, 0.1
_LEAST_DENSITY = 0.2  # of the mean, which keeps a rare star's weight from being large


def focus_after(pool: Pool, draws: Columns, fit: CountFit, loss: float) -> tuple[Focus, int]:
    """Return the focus and the number of stars, from a few `draws` that were taken from a `pool`."""
    posterior = fit.posterior
    by_age = posterior.weights.sum(axis=0)
    older = np.cumsum(by_age) >= 0.5
    # The root of the posterior keeps the ages at a limit quiet too.
    by_age = (1 - _SHARE_OF_OLDER) * by_age**0.5 / np.sum(by_age**0.5) + _SHARE_OF_OLDER * older / older.sum()
    totals = np.nanmean(draws["expected_stars"].astype(float), axis=0)
    totals = np.maximum(totals, totals[np.argmax(np.cumsum(by_age) > 0.02)] + 1e-30)
    by_age = np.sqrt(np.cumsum((by_age / totals**2)[::-1])[::-1])

    stream, foreground = fit.model_counts(posterior.weights)
    precisions = stream.sum() ** 2 / (1 + stream + foreground + (posterior.clumping * stream) ** 2)
    sums = draws["squares"].sum(axis=0) @ precisions, draws["followed"].sum(axis=0)
    squares, followed = gaussian_filter1d(np.array(sums, float), 0.6, axis=1)
    by_angle = np.sqrt(squares / (followed + 1) + _LEAST_DENSITY**2 * squares.sum() / followed.sum())

    focus = Focus(_AGE_MARGIN * posterior.ages, by_age, pool.focus.angles, by_angle)
    needed = replace(pool, focus=focus).densities(pool.angles(loss)).sum() ** 2 / _VARIANCE
    return focus, int(np.clip(round(needed, -2), _FEWEST_STARS, _MOST_STARS))
