"""The self-contained report, and the views for notebooks. Jinja escapes every text."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import jinja2
import tomli_w

from streamdask.errors import StreamdaskError
from streamdask.report import field_figures, figures, galaxy_figures, galaxy_text, text
from streamdask.report.plot_data import ResultLike

_PANEL_INCHES = (5.2, 3.7)
_OF_THE_POSTERIOR: dict[str, Callable[..., Any]] = {"The posterior of age and rate": figures.age_and_rate}
_OTHER_PANELS = _OF_THE_POSTERIOR | {
    "The stars on the sky": figures.sky,
    "The stars in the stream's frame": figures.stream_frame,
    "Proper motions": figures.proper_motions,
    "Colour–magnitude diagram": figures.colour_magnitude,
}


def render_files(result: ResultLike, has_atlas: bool = False) -> dict[str, bytes]:
    main = _png(result, [figures.posterior, figures.density])
    panels = {}
    for caption, draw in (_OTHER_PANELS if result.summary["joint"] else _OF_THE_POSTERIOR).items():
        try:
            panels[caption] = _inline(_png(result, [draw]))
        except StreamdaskError:  # The stars lack this panel's columns.
            continue
    fitted = _marginal_context(result) if "marginal" in result.summary else {}
    settings = tomli_w.dumps(result.summary["config"])
    page = (
        _templates()
        .get_template("report.html")
        .render(**_context(result, main), **fitted, panels=panels, settings=settings, has_atlas=has_atlas)
    )
    return {"posterior.png": main, "report.html": page.encode()}


def render_brief(result: ResultLike) -> str:
    return (
        _templates()
        .get_template("brief.html")
        .render(**_context(result, _png(result, [figures.posterior, figures.density])))
    )


def facts_table(title: str, facts: text.Facts) -> str:
    return _templates().get_template("facts.html").render(title=title, facts=facts)


def _context(result: ResultLike, main_figure: bytes) -> dict[str, Any]:
    summary = result.summary
    return {
        "summary": summary,
        "headline": text.headline(summary),
        "numbers": text.result_table(summary),
        "checks": text.checks(summary),
        "counts": text.summary_counts(summary),
        "main_figure": _inline(main_figure),
    }


def _marginal_context(result: ResultLike) -> dict[str, Any]:
    from matplotlib.figure import Figure

    summary, corner = result.summary, None
    context: dict[str, Any] = {}
    if summary["detection"]:
        evidence = _inline(_saved(field_figures.detection(result, Figure(field_figures.DETECTION_INCHES)), 100))
        context = {"detection_figure": evidence, "detection_facts": galaxy_text.detection_facts(summary)}
        if not summary["detection"]["detected"]:
            return context
    with suppress(StreamdaskError):  # All its parameters may have been held fixed.
        corner = _inline(_saved(galaxy_figures.galaxy(result, Figure(galaxy_figures.CORNER_INCHES)), 90))
    stars = galaxy_figures.observables(result, Figure(galaxy_figures.OBSERVABLES_INCHES))
    return context | {
        "budget": galaxy_text.budget_table(summary),
        "galaxy": galaxy_text.galaxy_table(summary),
        "marginal_checks": galaxy_text.marginal_checks(summary),
        "observables_figure": _inline(_saved(stars, 100)),
        "galaxy_figure": corner,
    }


def _png(result: ResultLike, panels: Sequence[Callable[..., Any]]) -> bytes:
    from matplotlib.figure import Figure

    (width, height), count = _PANEL_INCHES, len(panels)
    figure = Figure(figsize=(width * count, height))
    # Fixed margins: an automatic layout would draw every figure twice.
    margins = {"left": 0.16 / count, "right": 1 - 0.03 / count, "bottom": 0.14, "top": 0.97, "wspace": 0.24}
    for draw, ax in zip(panels, figure.subplots(1, count, squeeze=False, gridspec_kw=margins)[0], strict=True):
        draw(result, ax)
    return _saved(figure, 120)


def _saved(figure: Any, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _inline(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(loader=jinja2.PackageLoader("streamdask.report"), autoescape=True, trim_blocks=True)
