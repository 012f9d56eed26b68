"""The member lists of many clusters, as the groups of an HDF5 file, the files of a folder, or the rows of a table."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.cluster_names import cluster_names_in, identity, is_cluster_name, suggestion
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.paths import Location
from streamdask.io.results import is_results_folder
from streamdask.io.tables.cells import MISSING_WORDS, to_text
from streamdask.io.tables.column_names import CLUSTER, chosen_column, find_column, is_known, listed, name_key
from streamdask.io.tables.conditions import compared_name
from streamdask.io.tables.folders import table_stem
from streamdask.io.tables.formats import is_path, only_table, open_tables
from streamdask.io.tables.raw import Header, RawTable
from streamdask.io.tables.stars import ReadOptions

_NAMES_OF_CLUSTERS = ("cluster", "cluster_name", "gc", "gc_name", "progenitor", "stream_name", "stream")
_NAMES_OF_ANYTHING = ("name", "object")
_HIDDEN = (".", "_", "~")


@dataclass(frozen=True)
class MemberList:
    """One cluster's list, which is not read until it is passed on as ``read_stars(source, options)``.

    `clash` says why it must not be read, if the cluster has several lists.
    """

    source: Any
    options: ReadOptions
    clash: str = ""


def find_member_lists(
    path: Any, options: ReadOptions | None = None, storage_options: Mapping[str, Any] | None = None
) -> dict[str, MemberList]:
    """Find the list of each cluster, by its name as the file spells it.

    `path` is an HDF5 file with a group for each cluster, a folder of tables named for their clusters, or one table
    with a column of names. Only the names are read, so a list that is empty or damaged fails alone, when it is read.
    """
    options = options or ReadOptions()
    options = replace(options, storage_options=storage_options or options.storage_options)
    source = Location.of(path, options.storage_options) if is_path(path) else path
    label = str(source) if is_path(path) else "the table"
    if is_path(path) and source.is_folder():
        files = _files_by_cluster(source, every_folder=True)
    elif len(tables := open_tables(source)) != 1:
        files = [(name, source) for name in tables]
    else:
        ((group, raw),) = tables.items()
        if column := names_column(raw.header, options, label):
            options = replace(options, columns={**options.columns, CLUSTER: column})
            names = _spellings(to_text(raw.load([column])[column])).values()
        files = [(name, source) for name in (names if column else filter(is_cluster_name, group.split("/")))]
    if not files:
        raise StreamdaskError(
            f"{label} names no cluster. Give an HDF5 file with a group for each, a folder of tables named for them, "
            "or a table with a column 'cluster'."
        )
    lists: dict[str, MemberList] = {}
    for name in _spellings(name for name, _ in files).values():
        own = [(each, file) for each, file in files if identity(each) == identity(name)]
        labels = [each if file is source else file.name for each, file in own]
        lists[name] = MemberList(own[0][1], replace(options, cluster=name), _clash(label, labels) * (len(own) > 1))
    return lists


def file_of_cluster(location: Location, options: ReadOptions) -> Location:
    """The wanted cluster's file, if this is a folder of lists named for their clusters. Otherwise the same place."""
    files = _files_by_cluster(location) if options.cluster and location.is_folder() else []
    names = [name for name, _ in files]
    if options.cluster and _count_clusters(names) > 1:
        return dict(files)[_only_match(names, options.cluster, str(location))]
    return location


def table_of_cluster(tables: Mapping[str, RawTable], options: ReadOptions, label: str) -> RawTable:
    """The wanted cluster's group of an HDF5 file, or else the only table of a file."""
    if options.cluster and len(tables) > 1 and _is_choice(tables, options.cluster):
        return tables[_only_match(tables, options.cluster, label)]
    return only_table(tables, label)


def rows_of_cluster(raw: RawTable, options: ReadOptions, label: str) -> tuple[Array, int] | None:
    """Which rows are the wanted cluster's, and how many rows name none. None if this is an ordinary list."""
    if not options.cluster or not (column := names_column(raw.header, options, label)):
        return None
    texts = to_text(raw.load([column])[column])
    names = _spellings(texts).values()
    if CLUSTER not in options.columns:
        if any(compared_name(text, raw.header.names) == column for text in options.where):
            return None
        # A column 'name' may hold the names of stars, such as M2 and M3, but then they do not repeat.
        is_many = _count_clusters(names) > 1 and 2 * len(names) <= len(texts)
        is_about_clusters = name_key(column) not in _NAMES_OF_ANYTHING
        is_choice = len(names) > 1 and (_count_clusters(names) > 0 or _is_choice(names, options.cluster))
        if not (is_choice if is_about_clusters else is_many):
            return None
    wanted = identity(_only_match(names, options.cluster, label, " To read every row, pass --column cluster="))
    unnamed = np.isin(texts, [text for text in set(texts) if text.lower() in MISSING_WORDS])
    return np.isin(texts, [text for text in set(texts) if identity(text) == wanted]), int(unnamed.sum())


def names_column(header: Header, options: ReadOptions, label: str) -> str | None:
    """The column that may say which cluster each row belongs to."""
    if CLUSTER in options.columns:
        return chosen_column(CLUSTER, options.columns[CLUSTER], header.names, label) or None
    found = (find_column(name, header.names) for name in (*_NAMES_OF_CLUSTERS, *_NAMES_OF_ANYTHING))
    return next(filter(None, found), None)


def _files_by_cluster(folder: Location, every_folder: bool = False) -> list[tuple[str, Location]]:
    """Whatever else bears a cluster's name is taken for its list if it has no table, so that none is passed over.

    A folder of tables counts if it bears such a name, or with `every_folder`, which is slow in a tiled catalogue.
    """
    tables, others = [], []
    for name in folder.names():
        plain = unquote(name) if folder.is_web else name
        cluster = _cluster_in(plain.partition(".")[0])
        if stem := table_stem(plain):
            tables.append((_cluster_in(stem) or stem, folder / name))
        elif (cluster or every_folder) and _holds_lists(folder / name):
            tables.append((cluster or plain, folder / name))
        elif cluster:
            others.append((cluster, folder / name))
    found = Counter(identity(name) for name, _ in tables)
    for name, file in list(tables):
        if found[identity(name)] > 1 and _is_note_on(name, file):
            passed_over(file).warn()
            tables.remove((name, file))
            found[identity(name)] -= 1
    return tables + [(name, file) for name, file in others if identity(name) not in found]


def _holds_lists(folder: Location) -> bool:
    if folder.name.startswith(_HIDDEN) or not folder.is_folder() or is_results_folder(folder):
        return False
    return any(map(table_stem, folder.sizes()))


def _cluster_in(stem: str) -> str | None:
    """The one cluster that a file's name mentions, as in pal5_members or grillmair_m5."""
    names = cluster_names_in(stem)
    return names[0] if len(set(map(identity, names))) == 1 and not stem.startswith(_HIDDEN) else None


def _is_note_on(cluster: str, file: Location) -> bool:
    """Whether a file such as m5_notes.txt only mentions a cluster, and holds no stars."""
    if identity(table_stem(unquote(file.name)) or cluster) == identity(cluster):
        return False
    try:
        return not any(sum(map(is_known, raw.header.names)) > 1 for raw in open_tables(file).values())
    except StreamdaskError:
        return True


def passed_over(name: object) -> Notice:
    """The warning for a file among the member lists that is none."""
    return Notice("files_not_read", f"{name} is passed over, since it cannot be read as a member list.")


def _spellings(texts: Iterable[str]) -> dict[str, str]:
    """The first spelling of each cluster's name."""
    names: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        if text.lower() not in MISSING_WORDS:
            names.setdefault(identity(text), text)
    return names


def _count_clusters(names: Iterable[str]) -> int:
    return len({identity(name) for name in names if is_cluster_name(name)})


def _is_choice(names: Collection[str], cluster: str) -> bool:
    """Whether these are the names of several clusters' lists, and not of something else."""
    return _count_clusters(names) > 1 or identity(cluster) in map(identity, names)


def _only_match(names: Collection[str], cluster: str, label: str, remedy: str = "") -> str:
    found = [name for name in names if identity(name) == identity(cluster)]
    if not found:
        raise StreamdaskError(
            f"{label} has no list for '{cluster}'. {suggestion(cluster, names)} It has {listed(list(names))}.{remedy}"
        )
    if len(found) > 1:
        raise StreamdaskError(_clash(label, found))
    return found[0]


def _clash(label: str, lists: list[str]) -> str:
    return f"{label} has {len(lists)} lists of one cluster: {listed(lists)}. Keep one of them."
