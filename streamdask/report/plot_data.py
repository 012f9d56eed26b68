"""What the figures are drawn from: plain arrays, which a `Result` and a `Selection` offer as `plot_data`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from streamdask._utils.arrays import Array, Columns

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class StarData:
    """The selected stars and the track, with Gaia's column names. Stars with a colour add `colour` and `absolute_g`."""

    stars: Columns
    track: Columns
    polygons: list[Array]  # corners (BP−RP, M_G)
    isochrone: Array | None = None  # the rows BP−RP and M_G


@dataclass(frozen=True)
class MarginalData:
    """The stars against the fitted Galaxy's stream, and their counts against the marginal posterior's.

    The last axis of the first two groups is the observable: the offset from the track (deg), the parallax (mas), the
    proper motions along φ1 and φ2 (mas/yr), and the radial velocity (km/s). A value that a star lacks is NaN.
    """

    angles: Array  # each star's Δθ̄1
    values: Array
    errors: Array
    residuals: Array  # from `ridge`
    membership: Array

    nodes: Array  # Δθ̄1; no line joins those of different sign
    ridge: Array  # in the best Galaxy
    width: Array
    correction: Array  # what the model error adds to `ridge`
    fixed_ridge: Array  # in the stream file's Galaxy

    lower: Array
    upper: Array
    counts: Array
    stream: Array
    foreground: Array

    galaxies: Columns  # a sample of the posterior, with the names of the summary's `galaxy`


@dataclass(frozen=True)
class FieldData:
    """A catalogue's candidates, and the counts of the likelier ones by (bin along the stream, cell across it).

    The `stars` have their `angle`, `track_offset`, `colour`, `absolute_g` and `probability`, and the `odds` that they
    have for their motion and light alone.
    """

    stars: Columns
    nodes: Array
    ridge: Array  # the offset from the track, in degrees
    masks: Array  # the rows Δθ̄1 and offset
    edges: Array  # of the cells across, in the model's widths
    counts: Array
    stream: Array
    field: Array


@dataclass(frozen=True)
class FitData:
    """The stars that were counted in each bin of Δθ̄1, and those that the best model expects there."""

    lower: Array
    upper: Array
    counts: Array
    stream: Array
    foreground: Array
    pericentres: Array
    selected: StarData
    marginal: MarginalData | None = None
    field: FieldData | None = None


class SelectionLike(Protocol):
    """The public field of a `Selection` that figures use."""

    @property
    def plot_data(self) -> StarData: ...


class ResultLike(Protocol):
    """The public fields of a `Result` that figures and pages use."""

    summary: dict[str, Any]

    @property
    def posterior(self) -> xr.Dataset: ...

    @property
    def marginal(self) -> xr.Dataset | None: ...

    @property
    def plot_data(self) -> FitData: ...
