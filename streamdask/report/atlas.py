"""The self-contained atlas of a census. Jinja escapes every text."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jinja2

from streamdask.report import atlas_figures, atlas_text
from streamdask.report.atlas_data import Atlas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH_INCHES = 11.0


def render_atlas(atlas: Atlas) -> dict[str, bytes]:
    """Return report.html, and census.png, which has the sky, the mass loss and the rotation curve in one picture."""
    galaxy, images = atlas.summary["galaxy"], {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name may be in any script.
        picture = _png(_overview(atlas))
        if atlas.centres:
            images["sky"] = _sky(atlas)
        if _has_galaxy(atlas):
            images["galaxy"] = _pair(atlas, atlas_figures.rotation_curve, atlas_figures.halo_posterior)
        if _has_galaxy(atlas) and len(galaxy["streams"]) > 1:
            images["pulls"] = _pulls(atlas)
        if _has_rates(atlas):
            panels = atlas_figures.loss_against_mass, atlas_figures.loss_against_tide
            images["loss"] = _pair(atlas, *(partial(each, named=True) for each in panels))
            if any(row.get("nbody_mass_loss") for row in atlas_figures.with_rates(atlas)):
                images["nbody"] = _figure(6.0)
                atlas_figures.loss_against_nbody(atlas, images["nbody"].add_axes((0.2, 0.09, 0.6, 0.89)))
        inline = {name: base64.b64encode(_png(figure)).decode() for name, figure in images.items()}
    templates = jinja2.Environment(loader=jinja2.PackageLoader("streamdask.report"), autoescape=True, trim_blocks=True)
    page = templates.get_template("atlas.html").render(
        summary=atlas.summary,
        headline=atlas_text.census_headline(atlas.summary),
        clusters=[(row, atlas_text.cells(row)) for row in atlas.rows],
        relation=atlas_text.relation_in_words(atlas.summary["relation"]),
        galaxy=galaxy,
        galaxy_rows=galaxy and atlas_text.galaxy_rows(galaxy),
        left_out=galaxy and atlas_text.left_out(galaxy),
        warnings=atlas_text.warnings_by_code(atlas.summary),
        other_folders=atlas_text.other_folders_in_words(atlas.summary),
        not_searched=atlas_text.not_searched_in_words(atlas.summary),
        images=inline,
    )
    return {"report.html": page.encode(errors="replace"), "census.png": picture}


def _has_rates(atlas: Atlas) -> bool:
    return bool(atlas_figures.with_rates(atlas))


def _has_galaxy(atlas: Atlas) -> bool:
    return bool(atlas.summary["galaxy"] and atlas.summary["galaxy"]["streams_used"])


def _figure(height: float, **options: Any) -> Figure:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    return FigureCanvasAgg(Figure(figsize=(_WIDTH_INCHES, height), dpi=120, **options)).figure


def _sky(atlas: Atlas) -> Figure:
    figure = _figure(5.5)
    atlas_figures.streams_on_the_sky(atlas, figure.add_axes((0.05, 0.03, 0.9, 0.94), projection="mollweide"))
    return figure


def _pair(atlas: Atlas, *panels: Callable[..., None]) -> Figure:
    # The margins are fixed, since names are placed where they fit as each panel is drawn.
    figure, margins = _figure(4.8), {"left": 0.07, "right": 0.99, "bottom": 0.11, "top": 0.98, "wspace": 0.17}
    for draw, ax in zip(panels, figure.subplots(1, 2, gridspec_kw=margins), strict=True):
        draw(atlas, ax)
    return figure


def _pulls(atlas: Atlas) -> Figure:
    figure = _figure(1.2 + 0.18 * len(atlas.summary["galaxy"]["streams"]), layout="constrained")
    atlas_figures.stream_by_stream(atlas, figure.subplots(1, 3, sharey=True))
    return figure


def _overview(atlas: Atlas) -> Figure:
    figure = _figure(8.4)
    atlas_figures.streams_on_the_sky(atlas, figure.add_axes((0.06, 0.39, 0.9, 0.6), projection="mollweide"))
    panels: list[Callable[..., None]] = [atlas_figures.loss_against_mass, atlas_figures.loss_against_tide]
    panels *= _has_rates(atlas)
    panels += [atlas_figures.rotation_curve] * _has_galaxy(atlas)
    for column, draw in enumerate(panels):
        draw(atlas, figure.add_axes((0.065 + 0.33 * column, 0.06, 0.262, 0.3)))
    return figure


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()
