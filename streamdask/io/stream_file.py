"""Reading a stream file from a preset, a path or a URL."""

import re
from collections.abc import Mapping
from typing import Any

from streamdask._utils.progress import note
from streamdask.config.cluster_names import identity, suggestion
from streamdask.config.schema import Config
from streamdask.config.values import (
    Overrides,
    anchor_files,
    commented_toml,
    parse_toml,
    preset_names,
    preset_values,
    validate_config,
)
from streamdask.errors import StreamdaskError
from streamdask.io.paths import Location, PathLike, read_input
from streamdask.survey.known_clusters import cluster_named, known_clusters

_SAVED = "Saved by `streamdask run`, which replaces it in this folder. Edit a copy."
LIST_OF_NAMES = "`streamdask clusters` lists the names."


def load_config(
    source: PathLike, overrides: Overrides = None, storage_options: Mapping[str, Any] | None = None
) -> Config:
    """Read a preset by any name of its cluster, or a TOML file, and replace some of its values."""
    name, location = str(source), Location.of(source, storage_options)
    if is_name(source):
        if preset := preset_of(name):
            return validate_config(preset_values(preset), overrides)
        raise StreamdaskError(f"{name} has no preset. Write its stream file with `streamdask init`, and name that.")
    if _is_bare(name) and not location.exists():
        hint = suggestion(name, [*known_clusters()[0], *preset_names()])
        raise StreamdaskError(f"'{name}' is neither a known cluster nor a file. {hint} {LIST_OF_NAMES}")
    values = parse_toml(read_input(location, "stream file"), str(location))
    anchor_files(values, location.parent.url)
    return validate_config(values, overrides)


def is_name(source: PathLike) -> bool:
    """Whether this stands for a preset or a known cluster, and not for a file.

    A file wins over a cluster of the same name. A folder does not, since results are often named for their cluster.
    """
    name = str(source)
    if name.lower() in preset_names():
        return True
    if not _is_bare(name) or Location.of(name).info().get("type", "directory") != "directory":
        return False
    return bool(preset_of(name) or cluster_named(name))


def preset_of(name: str) -> str | None:
    """The preset of a cluster, under any of its usual names."""
    return next((each for each in preset_names() if identity(each) == identity(name)), None)


def save_with_results(folder: Location, config: Config, sources: Mapping[str, str]) -> None:
    """Write a named cluster's stream file beside its results. A file that the user has put there is left alone."""
    file = folder / "stream.toml"
    if file.exists() and not file.read().startswith(f"# {_SAVED}".encode()):
        note(f"{file} was not written by `streamdask run`, so it stays. summary.json holds this run's settings.")
    else:
        file.write(commented_toml(config, _SAVED, sources).encode())


def _is_bare(name: str) -> bool:
    """Whether a text has no folder and no suffix. The dot in "Pal. 5" starts none."""
    return re.fullmatch(r"[^./\\~]+(\. ?\d+)?", name) is not None
