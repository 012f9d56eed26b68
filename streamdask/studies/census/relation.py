"""Fits the clusters' mass loss as a power of their mass and of their tidal frequency."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import log_ndtr

from streamdask._utils.arrays import Array

PIVOT_MASS_MSUN, PIVOT_FREQUENCY_PER_GYR = 1e5, 30.0
FEWEST_CLUSTERS = 6
_SCATTERS_DEX = np.linspace(0, 2, 201)
# A limit's likelihood is about half a Gaussian in the loss, which falls to a half at this share of the limit.
_EDGE_OF_LIMIT, _WIDTH_OF_EDGE_DEX = 0.6, 0.21
_NO_LIMITS, _NEWTON_STEPS = np.empty((3, 0)), 12


def fit_relation(
    mass: Array, frequency: Array, loss: Array, error_dex: Array, limits: Array = _NO_LIMITS
) -> dict[str, Any] | None:
    """Fit log₁₀ loss, with flat priors, and marginalise over an intrinsic scatter. None if the clusters are too few.

    `limits` are the rows mass, frequency and upper limit at 95%, of the clusters whose streams were not detected.
    """
    design, values = _design(mass, frequency), np.log10(loss)
    if len(mass) < FEWEST_CLUSTERS or np.linalg.matrix_rank(design, 1e-3) < design.shape[1]:
        return None
    weights = 1 / (np.maximum(error_dex, 1e-3) ** 2 + _SCATTERS_DEX[:, None] ** 2)
    hidden, edges = _design(*limits[:2]), np.log10(_EDGE_OF_LIMIT * limits[2])
    widths = np.hypot(_SCATTERS_DEX, _WIDTH_OF_EDGE_DEX)[:, None]
    measured, means = np.einsum("sn,ni,nj->sij", weights, design, design), np.zeros((len(weights), 3))
    for step in range(_NEWTON_STEPS):
        margins = (edges - means @ hidden.T) / widths
        pulls = np.exp(-(margins**2) / 2 - log_ndtr(margins)) / np.sqrt(2 * np.pi) * (step > 0)
        curvatures = np.einsum("sn,ni,nj->sij", pulls * (pulls + margins) / widths**2, hidden, hidden)
        covariances = np.linalg.inv(measured + curvatures)
        slopes = weights * (values - means @ design.T) @ design - pulls / widths @ hidden
        means = means + np.einsum("sij,sj->si", covariances, slopes)
    squares = np.sum(weights * (values - means @ design.T) ** 2, axis=1) - 2 * log_ndtr(margins).sum(axis=1)
    evidence = (np.log(weights).sum(axis=1) - squares + np.linalg.slogdet(covariances)[1]) / 2
    chances = np.exp(evidence - evidence.max())
    chances /= chances.sum()
    mean = chances @ means
    errors = np.sqrt(chances @ (np.einsum("sii->si", covariances) + (means - mean) ** 2))
    names = ("log10_mass_loss", "mass_power", "frequency_power")
    return {
        **{name: {"value": float(mean[row]), "error": float(errors[row])} for row, name in enumerate(names)},
        "scatter_dex": float(np.quantile(_SCATTERS_DEX, 0.5, weights=chances, method="inverted_cdf")),
        "pivot_mass_msun": PIVOT_MASS_MSUN,
        "pivot_frequency_per_gyr": PIVOT_FREQUENCY_PER_GYR,
        "clusters": len(mass),
        "limits": len(edges),
    }


def _design(mass: Array, frequency: Array) -> Array:
    logs = np.log10([mass / PIVOT_MASS_MSUN, frequency / PIVOT_FREQUENCY_PER_GYR])
    return np.column_stack([np.ones(len(mass)), *logs])
