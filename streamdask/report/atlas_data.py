"""What the atlas of a census is drawn from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from streamdask._utils.arrays import Columns

Rows = Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Atlas:
    """`rows` are those of census.ecsv, and `summary` is census.json. Places are ICRS (ra, dec) in degrees, by cluster.

    `posterior` and `prior` are samples of the Galaxy in physical units, and are empty if no stream was fitted.
    """

    rows: Rows
    summary: Mapping[str, Any]
    stars: Mapping[str, tuple[Any, Any]]
    centres: Mapping[str, tuple[float, float]]
    posterior: Columns
    prior: Columns
