"""A mock field of Gaia's density about a stream, as a catalogue whose partitions are made when they are read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.io.tables import Catalogue, Stars
from streamdask.measurement.stream_parts import Parts
from streamdask.simulation.mock_sky import MockSky

_FAINTEST_G, _MARGIN_MAG = 21.0, 0.1


def mock_field(
    parts: Parts,
    stream: Columns | None,
    reaches: Sequence[Callable[..., Array]],
    max_g: float | None,
    seed: int,
    density: float = 1.0,
) -> Catalogue:
    """Hide a stream's observed stars, or none, in the sky that any of some `reaches` wants."""

    def wanted(*circles: Any) -> Array:
        return np.any([each(*circles) for each in reaches], axis=0)

    faintest = min((max_g or np.inf) + _MARGIN_MAG, _FAINTEST_G)
    sky = MockSky.over(parts.footprint, parts.gaia, wanted, faintest, seed, density)
    special = sky.with_stream(stream)
    partitions = [partial(_as_stars, special), *(partial(_patch, sky, each) for each in sky.patches)]
    return Catalogue(frozenset(special) - {"direction"}, False, [], None, partitions, {})


def _patch(sky: MockSky, patch: range) -> Stars:
    return _as_stars(sky.smooth_field(patch))


def _as_stars(columns: Columns) -> Stars:
    return Stars(
        {name: each for name, each in columns.items() if name != "direction"}, [("rows read", len(columns["ra"]))]
    )
