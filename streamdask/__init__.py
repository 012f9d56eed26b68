"""The age and mass loss of a globular cluster's stellar stream."""

import importlib
from typing import TYPE_CHECKING, Any

from streamdask._utils.version import __version__
from streamdask.errors import OrbitError, StreamdaskError, StreamdaskWarning

if TYPE_CHECKING:
    from streamdask.io.tables import ReadOptions
    from streamdask.measurement.grid import Grid
    from streamdask.measurement.result import Result
    from streamdask.measurement.selected_stars import Selection
    from streamdask.stream import Stream
    from streamdask.studies.census.census_run import census

__all__ = [
    "Grid",
    "OrbitError",
    "ReadOptions",
    "Result",
    "Selection",
    "Stream",
    "StreamdaskError",
    "StreamdaskWarning",
    "__version__",
    "census",
]

# Imported on first use, so that `streamdask --help` does not wait for numba, Dask and astropy.
_HOMES = {
    "Grid": "measurement.grid",
    "ReadOptions": "io.tables",
    "Result": "measurement.result",
    "Selection": "measurement.selected_stars",
    "Stream": "stream",
    "census": "studies.census.census_run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamdask' has no attribute '{name}'")
    return getattr(importlib.import_module(f"streamdask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
