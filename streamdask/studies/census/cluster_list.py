"""The clusters of a census: each one's member list, settings and folder, settled before any orbit is followed."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

from streamdask.config.cluster_names import identity, is_cluster_name, suggestion
from streamdask.config.values import PATH_SETTINGS, Overrides, check_complete, parse_overrides
from streamdask.errors import StreamdaskError
from streamdask.io.paths import Location
from streamdask.io.tables import MemberList, Stars, read_stars
from streamdask.io.tables.member_lists import passed_over
from streamdask.prediction.cluster_figures import ClusterFigures
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.survey.known_clusters import all_clusters

_LONGEST_FOLDER = 40
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_ONE_GALAXY = re.compile(r"(potential|sun)(\..*)?|galaxy_prior(\.(halo|disc|circular|sun|measured).*)?")


@dataclass(frozen=True, eq=False)
class Entry:
    """One cluster. `name` is the catalogue's spelling, if it has one. With a `cause`, it cannot be measured."""

    name: str
    folder: str
    settings: dict[str, Any] = field(default_factory=dict)
    stars: Stars | None = None
    cause: str = ""


@dataclass(frozen=True)
class Settings:
    """The overrides for every cluster, and those for single clusters by the names that the user gave."""

    common: dict[str, Any]
    single: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, overrides: Overrides, complete: bool) -> Settings:
        """A key such as "NGC 288:search.radius_deg" is for one cluster."""
        settings = cls({}, {})
        for key, value in parse_overrides(overrides).items():
            name, colon, setting = (part.strip() for part in key.rpartition(":"))
            if colon and _ONE_GALAXY.fullmatch(setting):
                raise StreamdaskError(f"All streams lie in one Galaxy, so {setting} cannot be set for {name} alone.")
            if setting == "name":
                raise StreamdaskError("A census takes its names from the table of clusters. Leave out that setting.")
            (settings.single.setdefault(name, {}) if colon else settings.common)[setting] = value
        if complete:
            check_complete(settings.common)
            settings.common["search.completeness"] = 1
        return settings

    def in_words(self) -> list[str]:
        """Each setting as `--set` takes it, with no credential in any URL."""
        return [
            f"{name and f'{name}:'}{key}={_shown(key, value)}"
            for name, values in {"": self.common, **self.single}.items()
            for key, value in values.items()
        ]

    def of_cluster(self, name: str) -> dict[str, Any]:
        own = [values for each, values in self.single.items() if _is_same(each, name)]
        return self.common | {key: value for values in own for key, value in values.items()}


def load_clusters(
    lists: Mapping[str, MemberList], table: ClusterTable, only: Iterable[str] | None, settings: Settings
) -> list[Entry]:
    """Read the wanted lists, in the natural order of their names."""
    wanted = list(lists) if only is None else [only] if isinstance(only, str) else list(only)
    for name in (*wanted, *settings.single):
        if not any(_is_same(name, each) for each in lists):
            raise StreamdaskError(f"There is no member list for '{name}'. {suggestion(name, lists)}")
    if not wanted:
        raise StreamdaskError("No cluster was picked. Name one or more, or leave out `only` to take them all.")
    if table.is_given and not table.names:
        raise StreamdaskError(f"{table.label} has no rows. Give a table with a row for each cluster.")
    chosen = [name for name in lists if any(_is_same(name, each) for each in wanted)]
    strays = [name for name in chosen if only is None and _is_stray(name, lists[name], table)]
    if len(strays) < len(chosen):
        for name in strays:
            passed_over(lists[name].source).warn()
            chosen.remove(name)
    entries = [_enter(name, lists[name], table, settings) for name in chosen]
    return sorted(entries, key=lambda entry: _natural(entry.name))


def named_clusters(table: ClusterTable, only: Iterable[str] | None, settings: Settings) -> list[Entry]:
    """Take some clusters by name, or else all that have a published mass, and those of the user's table."""
    every = [*table.names, *(each.name for each in all_clusters() if each.mass_msun)]
    wanted = every if only is None else [only] if isinstance(only, str) else list(only)
    if not wanted:
        raise StreamdaskError("No cluster was picked. Name one or more, or leave out `only` to take them all.")
    names = dict.fromkeys(" ".join(ClusterFigures(each, table).name.split()) for each in wanted)
    for name in settings.single:
        if not any(_is_same(name, each) for each in names):
            raise StreamdaskError(f"A setting names '{name}', which is not in this census. {suggestion(name, names)}")
    return [Entry(name, folder_name(name), settings.of_cluster(name)) for name in sorted(names, key=_natural)]


def folder_name(name: str) -> str:
    """Spell a name in letters, digits and underscores. If more than its spaces change, a hash keeps it apart."""
    plain = "_".join(re.findall(r"[A-Za-z0-9]+", name))[:_LONGEST_FOLDER]
    if plain and plain == re.sub(r"[ -]", "_", name) and not _WINDOWS_DEVICE.fullmatch(plain):
        return plain
    return f"{plain or 'cluster'}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


def cause_of(error: Exception) -> str:
    """One line for a row of the table."""
    text = " ".join(str(error).split())
    return text if isinstance(error, StreamdaskError) else f"An error in streamdask: {type(error).__name__}: {text}"


def _is_stray(name: str, listed: MemberList, table: ClusterTable) -> bool:
    """Whether a file of the folder, such as a note, neither names a cluster nor holds stars."""
    is_own_file = isinstance(listed.source, Location) and name in unquote(listed.source.name)
    if not is_own_file or is_cluster_name(name) or any(_is_same(name, each) for each in table.names):
        return False
    try:
        read_stars(listed.source, listed.options)
    except StreamdaskError:
        return True
    return False


def _enter(listed_name: str, listed: MemberList, table: ClusterTable, settings: Settings) -> Entry:
    entry = Entry(" ".join(listed_name.split()), folder_name(listed_name), settings.of_cluster(listed_name))
    try:
        name = " ".join(ClusterFigures(listed_name, table).name.split())
        entry = replace(entry, name=name, folder=folder_name(name))
        if listed.clash:
            raise StreamdaskError(listed.clash)
        stars = read_stars(listed.source, listed.options)
        if not len(stars.columns["ra"]):
            raise StreamdaskError(f"The list of {name} is empty.")
    except Exception as error:
        return replace(entry, cause=cause_of(error))
    return replace(entry, stars=stars)


def _shown(key: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _shown(f"{key}.{name}", each) for name, each in value.items()}
    return str(Location.of(value)) if value and tuple(key.split(".")) in PATH_SETTINGS else value


def _is_same(one: str, other: str) -> bool:
    return identity(one) == identity(other)


def _natural(name: str) -> str:
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(9), name.lower())
