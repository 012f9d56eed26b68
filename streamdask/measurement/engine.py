"""What mocks, grids and selections need from a model of the stream's dynamics."""

from __future__ import annotations

from typing import Protocol

from streamdask._utils.arrays import Array
from streamdask.config.cuts import Track, Window
from streamdask.config.schema import GridAxes
from streamdask.dynamics.track import SkyTrack
from streamdask.errors import Notice
from streamdask.simulation.sources import StarSource, WeightedSource
from streamdask.stripping.laws import StrippingLaws


class Engine(Protocol):
    """Takes stars from the cluster to the sky. Times are in Myr before today.

    The sections of the stream file that an engine's constructor takes are recorded in every store that it fills.
    """

    @property
    def notices(self) -> list[Notice]:
        """Warnings that bear on every result of this engine."""

    @property
    def laws(self) -> StrippingLaws:
        """The stream file's laws on the cluster's orbit."""

    @property
    def sky_error_deg(self) -> Array:
        """The engine's own error in a star's position: the median, and the 99th percentile."""

    def track(self, settings: Track) -> SkyTrack:
        """Return the cluster's orbit on the sky, with the Δθ̄1 of each point."""

    def source(self, age: float) -> StarSource:
        """Return the source of the stars in mock streams of one age."""

    def weighted_source(self, grid: GridAxes, window: Window) -> WeightedSource:
        """Return the source of the weighted stars that fill an age grid."""

    def stripped_within(self, ages: Array) -> Array:
        """Integrate the relative stripping rate from today back to each age."""

    def pericentres(self, oldest: float) -> Array:
        """Return the times of two pericentres or more, from the latest back to the first that precedes `oldest`."""

    def past_radius(self, ages: Array) -> Array:
        """Return the cluster's cylindrical radius at each age, in kpc."""
