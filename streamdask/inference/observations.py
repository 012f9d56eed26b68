"""Stars as residuals from a fixed track in all that Gaia measured, and the model's ridge in the same terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array

# The position is the offset from the track. The proper motions are those along φ1 and φ2.
OBSERVABLES = ("position", "parallax", "pm_phi1", "pm_phi2", "radial_velocity")
UNITS = ("deg", "mas", "mas/yr", "mas/yr", "km/s")
SIZE = len(OBSERVABLES)


@dataclass(frozen=True)
class Ridge:
    """The model stream's centre and its 1σ width at each node, both of shape (node, observable)."""

    centre: Array
    width: Array


@dataclass(frozen=True)
class Observations:
    """`values` has the shape (star, observable), with NaN where unmeasured. Each arm's stars lie between its `nodes`.

    `probabilities` are those that the member list gives, or NaN. `colours` are the residuals in BP−RP from the
    isochrone, or NaN. Among the field's stars, `log_field` is the field's density at each star for one star of the
    stream there, and stands for the mixture's own foreground.
    """

    places: Array
    values: Array
    covariances: Array
    probabilities: Array
    colours: Array
    colour_errors: Array
    nodes: Array
    log_field: Array | None = None

    def take(self, rows: Array) -> Observations:
        names = ("places", "values", "covariances", "probabilities", "colours", "colour_errors", "log_field")
        return replace(self, **{name: each[rows] for name in names if (each := getattr(self, name)) is not None})

    @cached_property
    def known(self) -> Array:
        return np.isfinite(self.values)

    @cached_property
    def errors(self) -> Array:
        return np.sqrt(np.einsum("nkk->nk", self.covariances))

    @cached_property
    def blend(self) -> Array:
        """The matrix (star, node) that interpolates from the nodes to the stars."""
        return np.transpose([np.interp(self.places, self.nodes, each) for each in np.eye(len(self.nodes))])
