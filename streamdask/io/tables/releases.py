"""Which of Gaia's data releases some rows are of, where the rows themselves show it."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from streamdask._utils.arrays import Columns
from streamdask.errors import Notice
from streamdask.io.tables.cells import is_text

_EPOCHS = {2015.0: "dr1", 2015.5: "dr2", 2016.0: "dr3", 2017.5: "dr4"}
_DESIGNATION = re.compile(r"Gaia[ _]?E?(DR\d)[ _]", re.IGNORECASE)
# In order of preference. The last two are new in ESA's draft of DR4, so their names are evidence enough.
_TELLING = ("ref_epoch", "designation", "unreliable_astrometry", "tentative_parallax_bias")
_CODE = "rows_of_"
_ROWS_SAMPLED = 50


def telling_column(names: Iterable[str]) -> list[str]:
    """The column that best shows a table's release, if it has one."""
    by_name = {name.lower(): name for name in names}
    return [by_name[name] for name in _TELLING if name in by_name][:1]


def releases_of(cells: Columns) -> list[str]:
    """The releases, such as "dr4", that a sample of some rows shows."""
    found: set[str | None] = set()
    for name in telling_column(cells):
        sample = np.ma.compressed(cells[name][:: 1 + len(cells[name]) // _ROWS_SAMPLED]).tolist()
        if name.lower() == "ref_epoch":
            epochs = {str(epoch): release for epoch, release in _EPOCHS.items()} if is_text(cells[name]) else _EPOCHS
            found = set(map(epochs.get, sample))
        elif name.lower() == "designation":
            found = {named[1].lower() for each in sample if (named := _DESIGNATION.search(str(each)))}
        else:
            found = {"dr4"}
    return sorted(filter(None, found))


def release_notes(cells: Columns) -> list[Notice]:
    """Note each release but DR3 that some rows show."""
    return [
        Notice(_CODE + release, f"The column {telling_column(cells)[0]} shows rows of Gaia {release.upper()}.")
        for release in releases_of(cells)
        if release != "dr3"
    ]


def noted_release(notes: Sequence[Notice]) -> str | None:
    """The latest release that `release_notes` found."""
    return max((note.code.removeprefix(_CODE) for note in notes if note.code.startswith(_CODE)), default=None)
