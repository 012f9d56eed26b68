"""The figures of a result whose Galaxy was fitted. Each has several panels, so it takes and returns a whole figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from streamdask.errors import StreamdaskError
from streamdask.report.plot_data import MarginalData, ResultLike
from streamdask.report.style import ANGLE_LABEL, BLUE, GREEN, GREY, INK, VERMILION

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

OBSERVABLES_INCHES, CORNER_INCHES = (10.4, 10.0), (8.5, 8.5)

_LABELS = (
    "offset from the track (deg)",
    "parallax (mas)",
    "μ along φ1 (mas/yr)",
    "μ along φ2 (mas/yr)",
    "radial velocity (km/s)",
)
_CORNER = {
    "halo_mass_factor": "halo mass\n(factor)",
    "halo_scale_radius_kpc": "halo scale\n(kpc)",
    "halo_flattening": "halo\nflattening",
    "disc_mass_factor": "disc mass\n(factor)",
    "circular_speed_at_sun_km_s": "$v_c$ at the Sun\n(km/s)",
    "cluster_distance_kpc": "cluster's distance\n(kpc)",
}
_MOST_STARS_DRAWN = 1500


def observables(result: ResultLike, figure: Figure | None = None) -> Figure:
    """Draw the stars over the model's stream in every observable that they have, with their residuals beside them.

    Parameters
    ----------
    result : Result
        A result whose Galaxy was fitted.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with a row of two panels for each observable.

    Examples
    --------
    >>> from streamdask import Stream, plot
    >>> plot.observables(Stream.load("m68").measure(realisations=4, draws=4)).axes[0].get_ylabel()
    'offset from the track (deg)'
    """
    data, figure = _data(result), figure_or_new(figure, OBSERVABLES_INCHES)
    shown = np.flatnonzero(np.isfinite(data.values).any(axis=0)).tolist()
    margins = {"left": 0.08, "right": 0.99, "bottom": 0.06, "top": 0.93, "hspace": 0.08, "wspace": 0.17}
    axes = figure.subplots(len(shown), 2, sharex=True, squeeze=False, gridspec_kw=margins)
    for column, (whole, residual) in zip(shown, axes, strict=True):
        _against_ridge(whole, data, column, data.values[:, column], 0.0)
        _against_ridge(residual, data, column, data.residuals[:, column], data.ridge[:, column])
        whole.set_ylabel(_LABELS[column], fontsize="small")
        residual.set_ylabel("residual", fontsize="small")
    for ax in axes[-1]:
        ax.set_xlabel(ANGLE_LABEL)
    entries = dict(zip(*axes[0, 0].get_legend_handles_labels()[::-1], strict=True))
    figure.legend(entries.values(), entries.keys(), loc="upper center", ncols=3, frameon=False, fontsize="small")
    return figure


def galaxy(result: ResultLike, figure: Figure | None = None) -> Figure:
    """Draw a corner plot of the Galaxy's posterior, with the prior of each parameter.

    Parameters
    ----------
    result : Result
        A result whose Galaxy was fitted.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. It leaves out the parameters that were held fixed.

    Examples
    --------
    >>> from streamdask import Stream, plot
    >>> len(plot.galaxy(Stream.load("m68").measure(realisations=4, draws=4)).axes)
    21
    """
    sample, described = _data(result).galaxies, result.summary["galaxy"]
    names = [name for name in _CORNER if name in sample and np.ptp(sample[name]) > 1e-9]
    if not names:
        raise StreamdaskError("Every parameter of this figure was held fixed. Give some a width in [galaxy_prior].")
    figure = figure_or_new(figure, CORNER_INCHES)
    cells = figure.add_gridspec(
        len(names), len(names), left=0.11, bottom=0.1, right=0.98, top=0.98, wspace=0.08, hspace=0.08
    )
    priors = {name: (described[name]["prior"], described[name]["prior_error"]) for name in names}
    limits = {
        name: (min(centre - 2 * width, sample[name].min()), max(centre + 2 * width, sample[name].max()))
        for name, (centre, width) in priors.items()
    }
    for row, column in np.transpose(np.tril_indices(len(names))).tolist():
        ax, across, up = figure.add_subplot(cells[row, column]), names[column], names[row]
        if row == column:
            (centre, width), places = priors[up], np.linspace(*limits[up], 100)
            ax.hist(sample[up], 18, density=True, color=BLUE, alpha=0.7, label="posterior")
            prior = np.exp(-0.5 * ((places - centre) / width) ** 2) / (np.sqrt(2 * np.pi) * width)
            ax.plot(places, prior, color=VERMILION, ls="--", lw=1.2, label="prior")
            ax.set_yticks([])
        else:
            ax.plot(sample[across], sample[up], ".", color=BLUE, ms=2, alpha=0.5)
            ax.plot(priors[across][0], priors[up][0], "+", color=VERMILION, ms=9)
            ax.set(ylim=limits[up], ylabel="" if column else _CORNER[up])
        ax.set(xlim=limits[across], xlabel=_CORNER[across] if row == len(names) - 1 else "")
        ax.tick_params(labelsize="small", labelleft=column == 0, labelbottom=row == len(names) - 1)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="upper right", frameon=False)
    return figure


def _against_ridge(ax: Axes, data: MarginalData, column: int, values: np.ndarray, less: np.ndarray | float) -> None:
    drawn = np.isfinite(values) & (np.arange(len(values)) % (1 + len(values) // _MOST_STARS_DRAWN) == 0)
    member, stray = drawn & (data.membership > 0.5), drawn & (data.membership <= 0.5)
    errors = data.errors[member, column]
    ax.vlines(data.angles[member], values[member] - errors, values[member] + errors, GREY, lw=0.3)
    ax.plot(data.angles[member], values[member], ".", color=INK, ms=3, label="stars of the stream")
    ridge, width = data.ridge[:, column] - less, data.width[:, column]
    for arm in (each for each in (data.nodes < 0, data.nodes >= 0) if each.any()):
        nodes, fixed = data.nodes[arm], (data.fixed_ridge[:, column] - less)[arm]
        label = "the model's stream in the best Galaxy, ±1σ"
        ax.fill_between(nodes, (ridge - width)[arm], (ridge + width)[arm], color=BLUE, alpha=0.3, lw=0, label=label)
        ax.plot(nodes, ridge[arm], color=BLUE, lw=1.2)
        ax.plot(nodes, (ridge + data.correction[:, column])[arm], color=GREEN, ls="-.", label="with the model's error")
        ax.plot(nodes, fixed, color=VERMILION, ls="--", lw=1.2, label="in the stream file's Galaxy")
    ax.set_ylim(ax.get_ylim())  # Foreground stars far away would leave the stream no room.
    ax.plot(data.angles[stray], values[stray], "x", color=GREY, ms=4, mew=0.8, label="foreground")


def _data(result: ResultLike) -> MarginalData:
    if result.plot_data.marginal is None:
        raise StreamdaskError("This result keeps the Galaxy fixed. Make one with `Stream.measure` to draw this figure.")
    return result.plot_data.marginal


def figure_or_new(figure: Figure | None, inches: tuple[float, float]) -> Figure:
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=inches)
    return figure
