"""How the answer moves with the choices behind it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamdask._utils.progress import note
from streamdask.config.limits import checked_max_g
from streamdask.config.schema import Config
from streamdask.errors import StreamdaskError, did_you_mean
from streamdask.io.tables import ReadOptions
from streamdask.measurement.star_selection import read_members
from streamdask.stream import Stream

GROUPS = ("model", "envelope", "magnitude", "window", "bins", "distance", "halo")
_FORMS = ("pulsed", "gumbel", "constant_gaussian", "constant_lognormal")


@dataclass(frozen=True)
class Variation:
    group: str
    label: str
    overrides: dict[str, Any] = field(default_factory=dict)
    brighter_by: float = 0.0


def variations(config: Config) -> Iterator[Variation]:
    for form in _FORMS:
        if form != config.model.form and (form == "pulsed" or getattr(config.model, form)):
            yield Variation("model", f"model {form}", {"model.form": form})
    if config.window.main_component:
        label = "without the envelope" if config.window.include_envelope else "with the envelope"
        yield Variation("envelope", label, {"window.include_envelope": not config.window.include_envelope})
    for magnitudes in (0.5, 1.0):
        yield Variation("magnitude", f"limit on G {magnitudes:g} mag brighter", brighter_by=magnitudes)
    pieces = np.array(config.window.angle_rad)
    for label, move in (("lower", [0.15, 0]), ("upper", [0, -0.15])):
        trimmed = (pieces + np.diff(pieces) * move).round(4).tolist()
        yield Variation("window", f"window less its {label} 15%", {"window.angle_rad": trimmed})
    for bins in (config.grid.bins // 3, config.grid.bins * 2):
        yield Variation("bins", f"{bins} bins", {"grid.bins": bins})

    # A pinned R belongs to the unchanged orbit, so it is computed anew for the others.
    for change in (-config.preselection.distance_kpc, config.preselection.distance_kpc):
        overrides = {"cluster.distance_kpc": config.cluster.distance_kpc + change, "model.axes": None}
        yield Variation("distance", f"distance {change:+g} kpc", overrides)
    if halo := config.potential.halo:
        for name, key in (("mass", "density_msun_kpc3"), ("flattening", "flattening")):
            for change in (-0.1, 0.1):
                overrides = {f"potential.halo.{key}": getattr(halo, key) * (1 + change), "model.axes": None}
                yield Variation("halo", f"halo {name} {change:+.0%}", overrides)


def compare(
    stream: Stream, members: Any, options: ReadOptions, groups: Sequence[str] | None, max_g: Any, **grid: Any
) -> list[dict[str, Any]]:
    """Fit one member list with the stream as it is and with each variation, and return a row for each."""
    groups, max_g = groups or GROUPS, checked_max_g(max_g)
    for group in groups:
        if group not in GROUPS:
            raise StreamdaskError(f"There is no group of choices '{group}'. {did_you_mean(group, GROUPS)}")
    read_members(members, options, stream.config.name)  # A bad list is refused before the first grid.
    baseline = stream.grid(max_g=max_g, **grid).fit(members, options=options).summary
    rows = [_row("as given", baseline) | {"log_evidence_ratio": 0.0}]
    for variation in variations(stream.config):
        if variation.group not in groups:
            continue
        note(f"Trying: {variation.label}")
        limit = (max_g or 21.0) - variation.brighter_by if variation.brighter_by else max_g
        try:
            summary = (
                stream.replace(variation.overrides).grid(max_g=limit, **grid).fit(members, options=options).summary
            )
        except StreamdaskError as error:
            rows.append({"choice": variation.label, "refused": str(error)})
            continue
        # Evidence compares models only on the very same stars.
        ratio = summary["joint"]["log_evidence"] - baseline["joint"]["log_evidence"]
        rows.append(
            _row(variation.label, summary) | ({"log_evidence_ratio": ratio} if variation.group == "model" else {})
        )
    return rows


def _row(label: str, summary: dict[str, Any]) -> dict[str, Any]:
    kept = ("n_stars", "age_myr", "stars_per_myr_per_arm", "joint", "goodness_of_fit", "track", "reliable")
    return {"choice": label} | {key: summary[key] for key in (*kept, "warnings", "warning_codes")}
