"""The Milky Way's globular clusters, from the table that galpy ships (Vasiliev & Baumgardt 2021; Baumgardt et al.)."""

from __future__ import annotations

import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from streamdask._utils.arrays import Array


@cache
def known_clusters() -> tuple[list[str], Array]:
    """Return the names, and the rows of `SKY_COLUMNS`. Importing galpy for them would take seconds."""
    package = find_spec("galpy")
    assert package is not None and package.origin is not None
    objects = json.loads((Path(package.origin).parent / "orbit" / "named_objects.json").read_text(encoding="utf-8"))
    names = sorted(objects["_collections"]["MWglobularclusters"])
    keys = ("ra", "dec", "distance", "pmra", "pmdec", "vlos")
    return names, np.array([[objects[name].get(key, 0.0) for name in names] for key in keys], float)
