"""The evidence for a stream among the field's stars."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from streamdask.errors import StreamdaskError
from streamdask.report.galaxy_figures import figure_or_new
from streamdask.report.plot_data import FieldData, ResultLike
from streamdask.report.style import ANGLE_LABEL, BLUE, INK, PALE, VERMILION

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DETECTION_INCHES = (10.4, 8.6)
_MAP_CELLS, _MOST_STARS_DRAWN = (220, 90), 4000


def detection(result: ResultLike, figure: Figure | None = None) -> Figure:
    """Draw the map of the weighted stars, the residuals, the profile across the stream and the members' colours.

    Parameters
    ----------
    result : Result
        A result from a catalogue, whose field was fitted.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> from streamdask import Stream, plot
    >>> plot.detection(Stream.load("m68").measure(catalogue="gaia"))  # doctest: +SKIP
    """
    if (data := result.plot_data.field) is None:
        raise StreamdaskError("This result has no fitted field. Give `Stream.measure` a catalogue to draw this figure.")
    figure = figure_or_new(figure, DETECTION_INCHES)
    margins = {"left": 0.07, "right": 0.955, "bottom": 0.06, "top": 0.965, "hspace": 0.36, "wspace": 0.2}
    axes = figure.subplot_mosaic("AA;BB;CD", height_ratios=[3, 1.6, 3], gridspec_kw=margins)
    _map(axes["A"], data, result.summary["detection"]["detected"])
    _residuals(axes["B"], data)
    _profile(axes["C"], data)
    _colours(axes["D"], data, result.plot_data.selected.isochrone)
    return figure


def _map(ax: Axes, data: FieldData, is_detected: bool) -> None:
    """The weights do not depend on the offset from the ridge, so a line in this map is no artefact of the fit."""
    from scipy.ndimage import gaussian_filter

    stars = data.stars
    weights = stars["odds"] / (1 + stars["odds"])  # Bounded, or a few bright stars would outshine the stream.
    image, along, across = np.histogram2d(stars["angle"], stars["track_offset"], _MAP_CELLS, weights=weights)
    image = gaussian_filter(image, 1.0).T
    extent = (along[0], along[-1], across[0], across[-1])
    ax.imshow(image, "Greys", origin="lower", extent=extent, aspect="auto", vmax=np.quantile(image, 0.998))
    for number, arm in enumerate(each for each in (data.nodes < 0, data.nodes >= 0) if each.any()):
        label = "_" if number else "the fitted ridge" if is_detected else "the best ridge, which is no detection"
        ax.plot(data.nodes[arm], data.ridge[arm], color=BLUE, lw=0.7, ls=(0, (6, 6)), label=label)
    ax.plot(*data.masks, "o", color=VERMILION, mfc="none", ms=9, label="masked")
    ax.set(xlim=extent[:2], ylim=extent[2:], xlabel=ANGLE_LABEL, ylabel="offset from the track (deg)")
    ax.set_title("The candidates, weighted by motion, parallax, colour and magnitude", fontsize="medium")
    ax.legend(fontsize="small", loc="best", ncols=2, framealpha=0.85, edgecolor="none")


def _residuals(ax: Axes, data: FieldData) -> None:
    """Anscombe's transform makes Poisson counts nearly normal, once neighbouring cells are merged."""
    counts, model = (
        np.add.reduceat(each, np.arange(0, each.shape[1], 2), axis=1)
        for each in (data.counts, data.stream + data.field)
    )
    residuals = np.where(model > 0, 2 * (np.sqrt(counts + 3 / 8) - np.sqrt(model + 3 / 8)), np.nan)
    mesh = ax.pcolormesh(np.arange(len(counts) + 1), data.edges[::2], residuals.T, cmap="RdBu_r", vmin=-4, vmax=4)
    ax.set_yscale("asinh", linear_width=1.0)
    ax.set_yticks([-10, -2, 0, 2, 10], ["−10", "−2", "0", "2", "10"])
    ax.set(xlabel="bin along the stream", ylabel="widths from the ridge")
    ax.minorticks_off()
    ax.figure.colorbar(mesh, ax=ax, pad=0.01, fraction=0.03, label="residual (σ)")


def _profile(ax: Axes, data: FieldData) -> None:
    """Where the band or the sky ends, the field's own curve falls too."""
    widths, middles = np.diff(data.edges), (data.edges[1:] + data.edges[:-1]) / 2
    counts, stream, field = (each.sum(axis=0) for each in (data.counts, data.stream, data.field))
    ax.errorbar(
        middles, counts / widths, np.sqrt(counts) / widths, fmt=".", color=INK, lw=0.7, label="likelier candidates"
    )
    ax.plot(middles, (stream + field) / widths, color=BLUE, label="stream and field")
    ax.plot(middles, field / widths, color=VERMILION, ls="--", label="the fitted field")
    ax.set(xlabel="offset from the ridge, in the model's widths", ylabel="stars per width", ylim=(0, None))
    ax.legend(fontsize="small", edgecolor="none")


def _colours(ax: Axes, data: FieldData, isochrone: np.ndarray | None) -> None:
    stars, thinned = data.stars, slice(None, None, 1 + len(data.stars["colour"]) // _MOST_STARS_DRAWN)
    members = stars["probability"] > 0.5
    ax.plot(stars["colour"][thinned], stars["absolute_g"][thinned], ".", color=PALE, ms=2, label="candidates")
    ax.plot(
        stars["colour"][members], stars["absolute_g"][members], ".", color=INK, ms=3, label="probability over a half"
    )
    if isochrone is not None:
        ax.plot(*isochrone[:, isochrone[1] < ax.get_ylim()[1]], color=BLUE, lw=1, label="isochrone")
    ax.invert_yaxis()
    ax.set(xlabel="BP − RP (mag)", ylabel="absolute G (mag)")
    ax.legend(fontsize="small", edgecolor="none", markerscale=2)
