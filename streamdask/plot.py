"""Figures of a `Result`.

`sky`, `stream_frame`, `proper_motions` and `colour_magnitude` also draw a `Selection`. `observables`, `galaxy` and
`detection` take and return a matplotlib figure, and the others axes.
"""

from streamdask.report.field_figures import detection
from streamdask.report.figures import (
    age_and_rate,
    colour_magnitude,
    density,
    posterior,
    proper_motions,
    sky,
    stream_frame,
)
from streamdask.report.galaxy_figures import galaxy, observables

__all__ = [
    "age_and_rate",
    "colour_magnitude",
    "density",
    "detection",
    "galaxy",
    "observables",
    "posterior",
    "proper_motions",
    "sky",
    "stream_frame",
]
