"""The likelihood of the Galaxy as a plain function, for users with their own sampler."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.dynamics.galaxy_family import PARAMETERS
from streamdask.errors import StreamdaskError, did_you_mean
from streamdask.inference.galaxy_fit import log_likelihood
from streamdask.io.tables import ReadOptions
from streamdask.measurement.fitted_galaxy import GalaxyFit
from streamdask.measurement.member_counts import cuts_for, fit_to_members
from streamdask.measurement.star_selection import GivenStars
from streamdask.measurement.stream_parts import Parts

# Further from the stream file's values than this, in the logarithms, a Galaxy's tables would no longer be accurate.
_LOGARITHMS, _MOST_LOGARITHM = [0, 1, 2, 3, 8, 12], 2.0


class GalaxyLikelihood:
    """Call it with offsets, in the order of `names` or as a dict, to get ln L. See `Stream.log_likelihood`."""

    names = PARAMETERS

    def __init__(self, fit: GalaxyFit) -> None:
        # Only what can be pickled is kept, since a sampler may send this to other processes.
        self._stars, self._posterior, self._ridges = fit.fitted, fit.posterior, fit.model.ridges
        self._error, self._prior_root = fit.model.error, fit.model.prior_root
        self.prior_mean, self.prior_covariance = fit.model.prior_mean, fit.prior_covariance
        self.best, self.covariance = fit.mean, fit.covariance

    def __call__(self, offsets: Sequence[float] | Array | Mapping[str, float]) -> float:
        values = _as_vector(offsets)
        if not np.isfinite(values).all() or np.abs(values[_LOGARITHMS]).max() > _MOST_LOGARITHM:
            return -np.inf
        found = log_likelihood(self._stars, self._ridges.at(values), self._posterior, self._error)
        return found if np.isfinite(found) else -np.inf

    def log_prior(self, offsets: Sequence[float] | Array | Mapping[str, float]) -> float:
        """Return the log density of the stream file's prior, up to a constant. It ignores parameters held fixed."""
        normals = np.linalg.lstsq(self._prior_root, _as_vector(offsets) - self.prior_mean)[0]
        return -float(normals @ normals) / 2


def galaxy_likelihood(parts: Parts, members: Any, max_g: Any, options: ReadOptions | None) -> GalaxyLikelihood:
    given = GivenStars.for_fit(members, None, options, "members", parts.config.name)
    selection = given.select_for_fit(parts.config, parts.selector("members", max_g))
    return GalaxyLikelihood(fit_to_members(parts, selection, cuts_for(parts, selection)))


def _as_vector(offsets: Sequence[float] | Array | Mapping[str, float]) -> Array:
    if isinstance(offsets, Mapping):
        for name in offsets.keys() - set(PARAMETERS):
            raise StreamdaskError(f"The Galaxy has no parameter '{name}'. {did_you_mean(name, PARAMETERS)}")
        return np.array([offsets.get(name, 0.0) for name in PARAMETERS], float)
    if np.shape(offsets) != (len(PARAMETERS),):
        raise StreamdaskError(f"Give {len(PARAMETERS)} offsets, in the order {', '.join(PARAMETERS)}.")
    return np.array(offsets, float)
