"""The panels of a result. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.errors import StreamdaskError
from streamdask.report.plot_data import FitData, ResultLike, SelectionLike, StarData
from streamdask.report.style import ANGLE_LABEL, BLUE, GREEN, GREY, INK, PALE, VERMILION

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STARS_PER_BAR = 5
_MOST_STARS_DRAWN = 5000


def posterior(result: ResultLike, ax: Axes | None = None) -> Axes:
    """Draw the posterior of the age by each method, and mark the cluster's pericentres.

    Parameters
    ----------
    result : Result
        The fit to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from streamdask import Stream, plot
    >>> ax = plot.posterior(Stream.load("m68").measure(realisations=10, fixed_galaxy=True))
    >>> ax.get_xlabel()
    'stream age T (Gyr)'
    """
    ax, marginal = _axes(ax), result.marginal
    age, headline = _age(result), result.posterior if marginal is None else marginal
    ages, main, ends = headline.age.values, headline.age_density.values, [age["lower_95"], age["upper_95"]]
    if age["is_lower_limit"]:
        inside, label = ages >= age["lower_95"], "above the lower limit"
    else:
        inside, label = (ages >= age["lower"]) & (ages <= age["upper"]), "68%"
    ax.fill_between(ages / 1000, 1000 * main, where=inside, color=BLUE, alpha=0.2, lw=0, label=label)
    ax.plot(ages / 1000, 1000 * main, color=BLUE, label="joint" if marginal is None else "marginal")
    if result.summary["joint"]:
        fixed, joint, paper = (result.posterior[name].values for name in ("age", "age_density", "paper_age_density"))
        if marginal is not None:
            ax.plot(
                fixed / 1000, 1000 * joint, color=GREY, lw=1, label=_marked("fixed Galaxy", result.summary["joint"])
            )
        label = _marked("the paper's method", result.summary["paper_method"])
        ax.plot(fixed / 1000, 1000 * paper, color=VERMILION, ls="--", lw=1.2, label=label)
        ends += list(np.quantile(fixed, [0.00025, 0.99975], weights=joint + paper, method="inverted_cdf"))
    times = result.plot_data.pericentres / 1000
    ax.plot(times, np.ones_like(times), "|", color=GREY, ms=12, transform=ax.get_xaxis_transform(), label="pericentres")
    if mock := result.summary["mock"]:
        ax.axvline(mock["age_myr"] / 1000, color=GREEN, ls=":", lw=2, label="true age")
        ends.append(mock["age_myr"])
    ax.set(xlim=(max(min(ends) - 500, 0) / 1000, min(max(ends) + 500, ages[-1]) / 1000), ylim=(0, None))
    if marginal is not None:  # The fixed Galaxy's narrow peaks would dwarf it.
        ax.set_ylim(0, min(ax.get_ylim()[1], 4000 * main.max()))
    return _labelled(ax, "stream age T (Gyr)", "posterior (1/Gyr)")


def density(result: ResultLike, ax: Axes | None = None) -> Axes:
    """Draw the stars' histogram along the stream, with the model at the best age.

    A marginal result shows the stars that it counted, and the model's mean over its posterior.

    Parameters
    ----------
    result : Result
        The fit to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from streamdask import Stream, plot
    >>> plot.density(Stream.load("m68").measure(realisations=10, fixed_galaxy=True)).get_ylabel()
    'stars per rad'
    """
    ax, bins, is_marginal = _axes(ax), result.plot_data.marginal or result.plot_data, result.marginal is not None
    counts, best = bins.counts, _age(result)["map"]
    centres, widths = (bins.lower + bins.upper) / 2, bins.upper - bins.lower
    stream, foreground = bins.stream / widths, bins.foreground / widths
    merged = 1 if is_marginal else max(2, round(_STARS_PER_BAR * len(counts) / counts.sum()))
    pieces = np.split(np.arange(len(counts)), np.flatnonzero(bins.lower[1:] != bins.upper[:-1]) + 1)
    for number, piece in enumerate(pieces):
        groups = np.array_split(piece, max(1, len(piece) // merged))
        edges = np.append([bins.lower[group[0]] for group in groups], bins.upper[piece[-1]])
        hide = "_" if number else ""
        heights = [counts[group].sum() for group in groups] / np.diff(edges)
        ax.stairs(
            heights, edges, fill=True, facecolor=PALE, edgecolor=GREY, lw=0.8, label=f"{hide}{counts.sum():.0f} stars"
        )
        label = hide + ("model, over the posterior" if is_marginal else f"model, T = {best / 1000:.2f} Gyr")
        ax.plot(centres[piece], (stream + foreground)[piece], color=BLUE, label=label)
        ax.plot(centres[piece], foreground[piece], color=VERMILION, ls=":", label=f"{hide}its foreground")
    return _labelled(ax, ANGLE_LABEL, "stars per rad")


def age_and_rate(result: ResultLike, ax: Axes | None = None) -> Axes:
    """Draw the regions of age and rate that hold 68% and 95% of the marginal posterior, or else of the joint one.

    Parameters
    ----------
    result : Result
        The fit to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from streamdask import Stream, plot
    >>> ax = plot.age_and_rate(Stream.load("m68").measure(realisations=10, fixed_galaxy=True))
    >>> ax.get_xlabel()
    'stream age T (Gyr)'
    """
    ax, chances = _axes(ax), (result.posterior if result.marginal is None else result.marginal).probability
    table = chances / np.gradient(chances.age.values)[:, None]  # A marginal result's cells grow with the age.
    order = np.argsort(-table.values, axis=None)
    held = np.cumsum(chances.values.ravel()[order])
    levels = table.values.ravel()[order[np.searchsorted(held, np.array([0.95, 0.6827]) * held[-1])]]
    ages, rates = table.age.values / 1000, table.rate.values
    ax.contourf(ages, rates, table.values.T, [levels[0] * 0.999, levels[1], 1.0], colors=["#b3d5e8", BLUE])
    for colour, label in ((BLUE, "68%"), ("#b3d5e8", "95%")):
        ax.plot([], [], "s", color=colour, label=label)
    if _age(result)["is_lower_limit"]:
        ax.plot([], [], " ", label="older ages are not excluded")
    rows, columns = np.nonzero(table.values >= levels[0])
    ax.set(
        xlim=(ages[rows.min()] - 0.3, min(ages[rows.max()] + 0.3, ages[-1])),
        ylim=(0.8 * rates[columns.min()], 1.2 * rates[columns.max()]),
    )
    return _labelled(ax, "stream age T (Gyr)", "$N_T$ (stars/Myr/arm)")


def sky(stars: ResultLike | SelectionLike, ax: Axes | None = None) -> Axes:
    """Draw the stars and the cluster's orbit in right ascension and declination.

    Parameters
    ----------
    stars : Result or Selection
        The stars to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from streamdask import Stream, plot
    >>> ax = plot.sky(Stream.load("m68").measure(realisations=10, fixed_galaxy=True))
    >>> ax.get_xlabel()
    'α (deg)'
    """
    selection = _selection(stars)
    middle = np.angle(np.exp(1j * np.radians(selection.stars["ra"])).sum(), deg=True) % 360
    ax = _against_track(
        selection, _axes(ax), lambda each: ((each["ra"] - middle + 180) % 360 + middle - 180, each["dec"])
    )
    ax.xaxis.set_major_formatter(lambda value, _: f"{value % 360:g}")
    ax.invert_xaxis()
    return _labelled(ax, "α (deg)", "δ (deg)")


def stream_frame(stars: ResultLike | SelectionLike, ax: Axes | None = None) -> Axes:
    """Draw the stars and the cluster's orbit in the stream's coordinates (φ1, φ2).

    Parameters
    ----------
    stars : Result or Selection
        The stars to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from streamdask import Stream, plot
    >>> ax = plot.stream_frame(Stream.load("m68").measure(realisations=10, fixed_galaxy=True))
    >>> ax.get_xlabel()
    'φ1 (deg)'
    """
    ax = _against_track(_selection(stars), _axes(ax), lambda each: (each["phi1"], each["phi2"]))
    return _labelled(ax, "φ1 (deg)", "φ2 (deg)")


def proper_motions(stars: ResultLike | SelectionLike, ax: Axes | None = None) -> Axes:
    """Draw the proper motions of the stars, and those along the cluster's orbit.

    Parameters
    ----------
    stars : Result or Selection
        The stars to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from streamdask import Stream, plot
    >>> ax = plot.proper_motions(Stream.load("m68").measure(realisations=10, fixed_galaxy=True))
    >>> ax.get_xlabel()
    'μα* (mas/yr)'
    """
    selection = _selection(stars, needs=("pmra", "pmdec"))
    ax = _against_track(selection, _axes(ax), lambda each: (each["pmra"], each["pmdec"]))
    return _labelled(ax, "μα* (mas/yr)", "μδ (mas/yr)")


def colour_magnitude(stars: ResultLike | SelectionLike, ax: Axes | None = None) -> Axes:
    """Draw the stars' dereddened colours and absolute magnitudes, at the distances read from the track.

    The full selection's polygons are drawn too, and for a result the isochrone.

    Parameters
    ----------
    stars : Result or Selection
        The stars to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from streamdask import Stream, plot
    >>> ax = plot.colour_magnitude(Stream.load("m68").measure(realisations=10, fixed_galaxy=True))
    >>> ax.get_xlabel()
    'BP − RP (mag)'
    """
    selection = _selection(stars, needs=("bp_rp",))
    ax = _axes(ax)
    _scatter(selection, ax, lambda each: (each["colour"], each["absolute_g"]))
    for number, outline in enumerate(selection.polygons):
        ax.fill(*outline.T, color=BLUE, alpha=0.15, lw=0, label="_" if number else "polygons")
    if (isochrone := selection.isochrone) is not None:
        ax.plot(*isochrone[:, isochrone[1] < ax.get_ylim()[1]], color=BLUE, lw=1, label="isochrone")
    ax.invert_yaxis()
    return _labelled(ax, "BP − RP (mag)", "absolute G (mag)")


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    return ax


def _selection(stars: ResultLike | SelectionLike, needs: tuple[str, ...] = ()) -> StarData:
    data = stars.plot_data
    selection = data.selected if isinstance(data, FitData) else data
    for name in needs:
        if not np.isfinite(selection.stars.get(name, np.nan)).any():
            raise StreamdaskError(f"These stars have no {name}, which this panel needs.")
    return selection


def _scatter(selection: StarData, ax: Axes, coordinates: Callable[[Columns], tuple[Array, Array]]) -> None:
    (x, y), main = coordinates(selection.stars), selection.stars["main_component"]
    thinned = slice(None, None, 1 + len(x) // _MOST_STARS_DRAWN)
    ax.plot(x[main][thinned], y[main][thinned], ".", color=INK, ms=3.5, label="main component")
    if not main.all():
        ax.plot(x[~main][thinned], y[~main][thinned], "x", color=VERMILION, ms=3.5, mew=0.8, label="envelope")


def _against_track(selection: StarData, ax: Axes, coordinates: Callable[[Columns], tuple[Array, Array]]) -> Axes:
    x, y = coordinates(selection.track)
    shown = np.abs(np.diff(x, prepend=x[:1])) < 90  # Break the line where a longitude wraps round.
    _scatter(selection, ax, coordinates)
    ax.plot(*np.where(shown, [x, y], np.nan), color=BLUE, lw=1, label="the cluster's orbit")
    return ax


def _age(result: ResultLike) -> dict[str, Any]:
    """The age of the headline's method, which is there even if no stream was detected."""
    return result.summary[result.summary["headline"]["method"]]["age_myr"]


def _marked(label: str, block: dict[str, Any]) -> str:
    return label if block["reliable"] else f"{label}, withdrawn"


def _labelled(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")
    return ax
