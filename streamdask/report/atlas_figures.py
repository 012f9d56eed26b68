"""The figures of a census's atlas. Each function draws on the axes that it is given."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.report.atlas_data import Atlas, Rows
from streamdask.report.atlas_text import QUANTITIES
from streamdask.report.style import BLUE, GREEN, GREY, INK, ORANGE, PALE, PURPLE, SKY, VERMILION

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
_MOST_STARS, _LONGEST_LABEL = 3000, 16
# Eilers et al. 2019 (ApJ 871, 120): a line from 5 to 25 kpc, with a systematic error of 2 to 5%.
_EILERS_KM_S, _EILERS_SLOPE, _EILERS_SUN_KPC, _EILERS_ERROR = 229.0, -1.7, 8.122, 0.03
_LABEL_PLACES = [
    (x * far, y * far) for far in (1, 2.2, 3.4) for x, y in ((5, 5), (5, -5), (-5, 5), (-5, -5), (0, 8), (0, -8))
]


def streams_on_the_sky(atlas: Atlas, ax: Axes) -> None:
    """On Mollweide axes, in Galactic coordinates, with the longitude growing to the left."""
    labels = []
    for index, row in enumerate(each for each in atlas.rows if each["cluster"] in atlas.centres):
        name, colour = row["cluster"], _COLOURS[index % len(_COLOURS)] if row["status"] == "reliable" else GREY
        x, y = _on_the_map(*atlas.stars.get(name, ([], [])))
        step = len(x) // _MOST_STARS + 1
        ax.plot(x[::step], y[::step], ".", color=colour, markersize=1.6, markeredgewidth=0, rasterized=True)
        centre = _on_the_map(*atlas.centres[name])
        marker, fill = ("v", "none") if row["status"] == "limit" else ("o", colour)
        ax.plot(*centre, marker, markerfacecolor=fill, markeredgecolor=INK, markersize=4, markeredgewidth=0.6)
        labels.append((name, centre))
    longitudes = np.arange(-120, 121, 60)
    ax.set_xticks(np.radians(longitudes), [f"{-each % 360}°" for each in longitudes])
    ax.set_yticks(np.radians(np.arange(-60, 61, 30)))
    ax.tick_params(labelsize=8, labelcolor=GREY)
    ax.grid(color=PALE, linewidth=0.5)
    _label(ax, labels)


def loss_against_mass(atlas: Atlas, ax: Axes, named: bool = False) -> None:
    _loss_against(atlas, ax, "mass", "mass_power", "pivot_mass_msun", named)
    ax.xaxis.set_minor_formatter("")
    ax.set_xlabel(r"cluster's mass (M$_\odot$)")


def loss_against_tide(atlas: Atlas, ax: Axes, named: bool = False) -> None:
    _loss_against(atlas, ax, "tidal_frequency", "frequency_power", "pivot_frequency_per_gyr", named)
    _plain_numbers(ax.xaxis)
    ax.set_xlabel("tidal frequency (1/Gyr)")


def rotation_curve(atlas: Atlas, ax: Axes) -> None:
    curve = atlas.summary["galaxy"]["rotation_curve"]
    radii, prior, speed = curve["radius_kpc"], curve["prior_speed_km_s"], curve["speed_km_s"]
    ax.fill_between(radii, prior["lower"], prior["upper"], color=PALE, linewidth=0, label="prior (68%)")
    ax.fill_between(radii, speed["lower"], speed["upper"], color=BLUE, alpha=0.5, linewidth=0, label="streams (68%)")
    ax.plot(radii, speed["value"], color=BLUE)
    ends = np.array([5.0, 25.0])
    line = _EILERS_KM_S + _EILERS_SLOPE * (ends - _EILERS_SUN_KPC)
    ax.plot(ends, line, "--", color=VERMILION, label=f"Eilers et al. 2019, ± {_EILERS_ERROR:.0%}")
    ax.plot(ends, np.outer(line, [1 - _EILERS_ERROR, 1 + _EILERS_ERROR]), ":", color=VERMILION, linewidth=1)
    ax.set(xlabel="radius (kpc)", ylabel="circular speed (km/s)", xlim=(radii[0], radii[-1]))
    ax.legend(frameon=False, fontsize=8, loc="lower left")


def halo_posterior(atlas: Atlas, ax: Axes) -> None:
    across = "halo_flattening" if "halo_flattening" in atlas.posterior else "disc_mass_factor"
    names = across, "circular_speed_at_20_kpc_km_s"
    for samples, colour, label in ((atlas.prior, GREY, "prior"), (atlas.posterior, BLUE, "streams")):
        ax.plot(*(samples[name] for name in names), ".", color=colour, markersize=3, alpha=0.5, label=label)
    ax.set(xlabel=QUANTITIES[names[0]][0], ylabel=QUANTITIES[names[1]][0])
    ax.legend(frameon=False, fontsize=8, markerscale=3)


def stream_by_stream(atlas: Atlas, axes: Any) -> None:
    """On three axes side by side: what each stream alone makes of the halo, and its tension with the others."""
    galaxy = atlas.summary["galaxy"]
    streams, together = galaxy["streams"], galaxy["parameters"]
    colours = [GREY if each["left_out_for"] else BLUE for each in streams.values()]
    names = "circular_speed_at_20_kpc_km_s", "halo_flattening" if "halo_flattening" in together else "disc_mass_factor"
    for ax, name in zip(axes, names, strict=False):
        ax.axvspan(together[name]["lower"], together[name]["upper"], color=ORANGE, alpha=0.4, linewidth=0)
        for row, (stream, colour) in enumerate(zip(streams.values(), colours, strict=True)):
            alone = stream["alone"][name]
            ax.plot([alone["lower"], alone["upper"]], [row, row], color=colour, linewidth=1)
            ax.plot(alone["value"], row, "o", color=colour, markersize=3.5)
        ax.set_xlabel(QUANTITIES[name][0])
    axes[2].barh(range(len(streams)), [each["pull"] or 0 for each in streams.values()], 0.6, color=colours)
    axes[2].set(xlabel="pull: tension with the other streams (σ)", xlim=(0, max(3, axes[2].get_xlim()[1])))
    axes[0].set_yticks(range(len(streams)), map(_clipped, streams), fontsize=8, parse_math=False)
    axes[0].set_ylim(len(streams) - 0.4, -0.6)
    for ax in axes:
        ax.grid(axis="y", color=PALE, linewidth=0.4)
        ax.set_axisbelow(True)


def with_rates(atlas: Atlas) -> Rows:
    """The rows that have a mass loss which passes the checks, or an upper limit on it."""
    return [each for each in atlas.rows if each["status"] in ("reliable", "limit")]


def loss_against_nbody(atlas: Atlas, ax: Axes) -> None:
    labels = _losses(ax, [each for each in with_rates(atlas) if each.get("nbody_mass_loss")], "nbody_mass_loss")
    ax.axline((1, 1), (10, 10), color=GREY, linestyle="--", linewidth=1, label="equal")
    _plain_numbers(ax.xaxis)
    ax.set_xlabel(r"the mass over the N-body dissolution time (M$_\odot$/Myr)")
    ax.legend(frameon=False, fontsize=8, loc="upper left")
    _label(ax, labels)


def _loss_against(atlas: Atlas, ax: Axes, column: str, power: str, pivot: str, named: bool) -> None:
    """The line is the relation at the other quantity's pivot, and the points are as measured."""
    labels = _losses(ax, rows := with_rates(atlas), column)
    if relation := atlas.summary["relation"]:
        ends, spread = np.quantile([row[column] for row in rows], [0, 1]), 10 ** relation["scatter_dex"]
        line = 10 ** relation["log10_mass_loss"]["value"] * (ends / relation[pivot]) ** relation[power]["value"]
        ax.fill_between(ends, line / spread, line * spread, color=VERMILION, alpha=0.12, linewidth=0)
        ax.plot(ends, line, color=VERMILION, label="power {value:.2f} ± {error:.2f}".format(**relation[power]))
        ax.legend(frameon=False, fontsize=8, loc="upper left")
    if named:
        _label(ax, labels)


def _losses(ax: Axes, rows: Rows, column: str) -> list[tuple[str, Any]]:
    """Draw measurements as points with errors, and upper limits as open triangles. Return their names and places."""
    x, is_limit = np.array([row[column] for row in rows]), np.array([row["status"] == "limit" for row in rows])
    loss, lower, upper = (
        np.array([row.get(f"mass_loss{end}", row["mass_loss_upper_95"]) for row in rows])
        for end in ("", "_lower", "_upper")
    )
    errors = np.array([loss - lower, upper - loss])[:, ~is_limit]
    ax.errorbar(x[~is_limit], loss[~is_limit], errors, fmt="o", color=BLUE, markersize=4, elinewidth=0.7)
    ax.plot(x[is_limit], loss[is_limit], "v", color=GREY, markerfacecolor="none", markersize=6)
    ax.set(xscale="log", yscale="log", ylabel=r"mass loss, both arms (M$_\odot$/Myr)")
    ax.set(xlim=_around_powers_of_ten(x), ylim=_around_powers_of_ten(np.append(lower, upper)))
    _plain_numbers(ax.yaxis)
    return [(row["cluster"], point) for row, *point in zip(rows, x, loss, strict=True)]


def _around_powers_of_ten(values: Array) -> tuple[float, float]:
    """Limits with a margin, which hold at least two powers of ten so that the axis can be read."""
    lowest, highest = np.log10([values.min(), values.max()])
    first = min(np.ceil(lowest), np.floor((lowest + highest) / 2))
    lowest, highest = min(lowest, first), max(highest, first + 1)
    margin = 0.1 * (highest - lowest)
    return 10 ** (lowest - margin), 10 ** (highest + margin)


def _plain_numbers(axis: Any) -> None:
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] == "3" else "")


def _on_the_map(ra: Any, dec: Any) -> tuple[Array, Array]:
    from astropy.coordinates import SkyCoord

    place = SkyCoord(ra, dec, unit="deg").galactic
    return -place.l.wrap_at("180d").rad, place.b.rad


def _clipped(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…"


def _label(ax: Axes, labels: list[tuple[str, Any]]) -> None:
    """Put each name at the first place about its point where it stays in view and covers no other name or point."""
    from matplotlib.transforms import Bbox

    ax.apply_aspect()
    taken = [Bbox([ax.transData.transform(point)] * 2).padded(3) for _, point in labels]
    for name, point in labels:
        label = ax.annotate(_clipped(name), point, (0, 0), textcoords="offset points", fontsize=7, parse_math=False)
        for x, y in _LABEL_PLACES:
            label.set(position=(x, y), va="center", ha="left" if x > 0 else "right" if x < 0 else "center")
            box = label.get_window_extent()
            if ax.bbox.containsx(box.x0) and ax.bbox.containsx(box.x1) and not box.count_overlaps(taken):
                break
        taken.append(label.get_window_extent().padded(1))
