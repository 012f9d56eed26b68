"""Plots of a `Result`; the last four also take a `Selection`. Each takes an `ax`, and returns it."""

from streamdask.report.figures import (
    age_and_rate,
    colour_magnitude,
    density,
    posterior,
    proper_motions,
    sky,
    stream_frame,
)

__all__ = ["posterior", "density", "age_and_rate", "sky", "stream_frame", "proper_motions", "colour_magnitude"]  # noqa: RUF022
