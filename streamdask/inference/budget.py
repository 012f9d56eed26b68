"""The error budget: what each cause adds to the variance of ln(age) and of ln(rate)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.inference.posterior import Posterior


def error_budget(fit: Posterior, ideal: Posterior, causes: Mapping[str, Array]) -> dict[str, dict[str, float]]:
    """Return each cause's part of the deviation of ln(age) and of ln(rate). The parts add in quadrature to the total.

    The variance within a draw is that of the counts, as far as an `ideal` list would leave it, and the list's beyond
    that. The variance between draws is shared among the `causes`, which are the standard normal numbers of each
    draw, by regression.
    """
    budget = {}
    for name, moments in (("age", _age_moments), ("rate", _rate_moments)):
        (means, variances), weights = moments(fit), fit.draw_weights
        within, between = weights @ variances, weights @ (means - weights @ means) ** 2
        counts = min(ideal.draw_weights @ moments(ideal)[1], within)
        parts = {"counts": counts} | {
            cause: between * share for cause, share in _shares(means, weights, causes).items()
        }
        parts |= {"list": within - counts, "total": within + between}
        budget[name] = {cause: float(np.sqrt(variance)) for cause, variance in parts.items()}
    return budget


def _age_moments(fit: Posterior) -> tuple[Array, Array]:
    return _moments(fit.by_draw * fit.age_prior, np.log(fit.ages), 0.0)


def _rate_moments(fit: Posterior) -> tuple[Array, Array]:
    return _moments(fit.weights, *fit.log_rate_moments)


def _moments(weights: Array, values: Array, variances: Array | float) -> tuple[Array, Array]:
    weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    means = np.sum(weights * values, axis=1)
    return means, np.sum(weights * ((values - means[:, None]) ** 2 + variances), axis=1)


def _shares(means: Array, weights: Array, causes: Mapping[str, Array]) -> dict[str, float]:
    """Share the variance of the draws' means among the causes, by what each explains beyond chance."""
    weights = weights**0.25 / np.sum(weights**0.25)  # Nearly even weights keep the regression well determined.
    design = np.column_stack([np.ones(len(means)), *causes.values()])
    inverse = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    slopes = inverse @ means
    chance = np.sum(inverse**2, axis=1) * (weights @ (means - design @ slopes) ** 2)
    ends = np.cumsum([each.shape[1] for each in causes.values()])[:-1]
    explained, raw = ([each.sum() for each in np.split(terms[1:], ends)] for terms in (slopes**2 - chance, slopes**2))
    parts = np.maximum(explained, 0) if max(explained) > 0 else np.add(raw, 1e-300)
    return dict(zip(causes, (parts / parts.sum()).tolist(), strict=True))
