"""What a file of selected stars records about its selection, so that `fit` can go on from it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from streamdask.config.dependence import sections_used
from streamdask.config.schema import Config
from streamdask.config.values import FILE_SETTINGS
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.cache import digest
from streamdask.measurement.stream_parts import selection_parts
from streamdask.selection.control import Foreground

_METADATA_KEY = "streamdask_selection"


def cuts_digest(config: Config, kind: str) -> str:
    """Hash the settings that decide whether a star is selected. Defaults are left out, so a new one changes nothing."""
    files = {section: {key for each, key in FILE_SETTINGS if each == section} for section, _ in FILE_SETTINGS}
    sections = set(sections_used(*selection_parts(kind)))
    if config.track.source == "ridge":  # This track is the middle of the model's own stream.
        sections.add("model")
        files["model"] = {"stars_per_myr_per_arm", "source", "errors", "untested"}
    return digest([kind, config.model_dump(mode="json", include=sections, exclude=files, exclude_defaults=True)])


@dataclass(frozen=True)
class SelectionRecord:
    """Release 0.1 wrote only the cuts, the limit on G, and the foreground without its magnitudes."""

    cuts: str
    max_g: float | None
    foreground: Foreground | None
    is_member_list: bool = False
    stars: int | None = None
    warnings: list[Notice] = field(default_factory=list)

    @classmethod
    def read(cls, metadata: Mapping[str, str]) -> SelectionRecord | None:
        """Return None for a table that streamdask did not select."""
        if _METADATA_KEY not in metadata:
            return None
        try:
            values = json.loads(metadata[_METADATA_KEY])
            columns = [*values.get("control", []), *([values["control_g"]] if "control_g" in values else [])]
            return cls(
                values["cuts"],
                values["max_g"],
                Foreground(*np.array(columns, float)) if columns else None,
                values.get("is_member_list", False),
                values.get("stars"),
                [Notice(*pair) for pair in values.get("warnings", [])],
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            raise StreamdaskError(
                "The record of how these stars were selected is damaged. Select them again."
            ) from None

    def metadata(self) -> dict[str, str]:
        values = {"version": 1, "cuts": self.cuts, "max_g": self.max_g, "is_member_list": self.is_member_list}
        values |= {"stars": self.stars, "warnings": [[each.code, each] for each in self.warnings]}
        if control := self.foreground:
            values["control"] = [control.angles.round(5).tolist(), control.weights.round(4).tolist()]
            if control.magnitudes is not None:
                values["control_g"] = control.magnitudes.round(5).tolist()
        return {_METADATA_KEY: json.dumps(values, separators=(",", ":"))}
