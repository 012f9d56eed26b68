"""The Galaxy that all streams of a census find together, and the one that the other streams find without it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.config.galaxy import SHARED_PARAMETERS
from streamdask.config.values import validate_config
from streamdask.dynamics.galaxy_family import PARAMETERS, SHARED, square_root
from streamdask.inference.intervals import ONE_SIGMA
from streamdask.measurement.fitted_galaxy import family_of
from streamdask.measurement.galaxy_samples import described, sample
from streamdask.measurement.stream_parts import Parts
from streamdask.simulation.galaxy_draws import standard_normals
from streamdask.studies.census.cluster_jobs import Outcome
from streamdask.studies.census.pooling import Factor, Pooled, pool

_CURVE_RADII_KPC, _CURVE_SAMPLES = np.arange(3.0, 40.5, 1.0), 256
# Rounding keeps the stream files short, and alike on machines whose last digits differ.
_DECIMALS = 10


class CommonGalaxy:
    """`fits` are the outcomes of `fit_alone`, by cluster. Those that failed a check have no say."""

    def __init__(self, fits: Mapping[str, Outcome]) -> None:
        config = validate_config(next(iter(fits.values()))["config"])
        self.fits, self.family = fits, family_of(Parts(config, None, None))
        mean, covariance = self.family.prior(config.galaxy_prior)
        self._origin, self._root = mean[:SHARED], square_root(covariance[:SHARED, :SHARED])
        whiten = np.linalg.pinv(self._root)
        self._factors = {
            name: Factor.of_posterior(
                whiten @ (fit["mean"] - self._origin), whiten @ fit["covariance"] @ whiten.T
            ).discounted()
            for name, fit in fits.items()
        }
        self.used = [name for name, fit in fits.items() if not fit["doubts"]]
        self.pooled = self._pool(self.used)
        self._without = {name: self._pool([each for each in self.used if each != name]) for name in self.used}

    def prior_for(self, name: str) -> dict[str, Any] | None:
        """Return `galaxy_prior.measured` from the other streams, if there are any. So no star counts twice."""
        if not set(self.used) - {name}:
            return None
        others = self._without.get(name, self.pooled)
        mean, covariance = self._offsets(others.mean, others.for_another_stream)
        covariance = (covariance + covariance.T) / 2
        return {"mean": mean.round(_DECIMALS).tolist(), "covariance": covariance.round(_DECIMALS).tolist()}

    def influence(self, name: str) -> dict[str, Any]:
        """`pull` is the stream's tension with the others, and `shift` how far it moves the Galaxy, both in σ."""
        others, fit = self._without.get(name, self.pooled), self.fits[name]
        pull = self._factors[name].tension(others.mean, others.for_another_stream)
        return {
            "pull": pull if set(self.used) - {name} else None,
            "shift": self.pooled.shift_from(others),
            "weight": float(self.pooled.weights[self.used.index(name)]) if name in self.used else 0.0,
            "left_out_for": [code for code, _ in fit["doubts"]],
            "model_error": fit["galaxy_fit"]["model_error"],
            "log_evidence": fit["galaxy_fit"]["log_evidence"],
            "alone": _shared(fit["galaxy"]),
        }

    @cached_property
    def samples(self) -> Columns:
        """The posterior in physical units."""
        return self._sample(self.pooled.mean, self.pooled.covariance)

    @cached_property
    def prior_samples(self) -> Columns:
        return self._sample(*self._standard)

    def summary(self) -> dict[str, Any]:
        """The block `galaxy` of census.json."""
        pooled = self.pooled
        mean, covariance = self._offsets(pooled.mean, pooled.covariance)
        return {
            "parameters": described(self.samples, self.prior_samples),
            "offsets": {"names": SHARED_PARAMETERS, "mean": mean.tolist(), "covariance": covariance.tolist()},
            "scatter": dict(
                zip(("value", "lower_95", "upper_95"), (pooled.scatter, *pooled.scatter_interval), strict=True)
            ),
            "rotation_curve": {
                "radius_kpc": _CURVE_RADII_KPC.tolist(),
                "speed_km_s": self._curve(pooled.mean, pooled.covariance),
                "prior_speed_km_s": self._curve(*self._standard),
            },
            "streams_used": self.used,
            "streams": {name: self.influence(name) for name in self.fits},
        }

    @property
    def _standard(self) -> tuple[Array, Array]:
        return np.zeros(self._root.shape[1]), np.eye(self._root.shape[1])

    def _pool(self, names: list[str]) -> Pooled:
        return pool([self._factors[name] for name in names], self._root.shape[1])

    def _offsets(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        return self._origin + self._root @ mean, self._root @ covariance @ self._root.T

    def _sample(self, mean: Array, covariance: Array) -> Columns:
        mean, covariance = (np.pad(each, (0, len(PARAMETERS) - SHARED)) for each in self._offsets(mean, covariance))
        return _shared(sample(self.family, mean, covariance))

    def _curve(self, mean: Array, covariance: Array) -> dict[str, list[float]]:
        normals = standard_normals(_CURVE_SAMPLES, 0)[:, : len(mean)]
        offsets = self._origin + (mean + normals @ np.linalg.cholesky(covariance).T) @ self._root.T
        speeds = [self.family.rotation_curve(each, _CURVE_RADII_KPC) for each in offsets]
        shares = {"value": 0.5, "lower": 0.5 - ONE_SIGMA / 2, "upper": 0.5 + ONE_SIGMA / 2}
        return {key: np.quantile(speeds, share, axis=0).tolist() for key, share in shares.items()}


def _shared(quantities: Mapping[str, Any]) -> dict[str, Any]:
    return {name: each for name, each in quantities.items() if not name.startswith("cluster_")}
