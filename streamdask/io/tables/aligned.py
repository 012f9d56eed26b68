"""Text tables whose columns are told apart by their alignment, since names and cells may hold spaces or be blank."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamdask.io.tables.column_names import is_known
from streamdask.io.tables.sniffing import NUMBER, SPACES, find_words, split_line

_SEXAGESIMAL = re.compile(r"[-+−]?\d+ \d\d?( \d\d?)?(\.\d*)?")


class AlignedTable(NamedTuple):
    """A table's names, its units, and the cells of each row."""

    names: list[str]
    units: list[str]
    rows: list[list[str]]


def read_aligned(header: str, units: str, rows: Sequence[str]) -> AlignedTable | None:
    """Cut the lines where all of them are blank. None if that does not give each cell one name.

    Within one block, names and cells pair off if they are as many. Otherwise it is a single column.
    """
    header, units, *rows = (
        re.sub(r"^\s*#+|\|", lambda mark: " " * len(mark[0]), line.expandtabs()) for line in (header, units, *rows)
    )
    if not any("  " in line.strip() for line in (header, *rows)):
        return None
    # Two spaces or more may part the columns even where they do not line up.
    names, *cells = (re.split(" {2,}", line.strip()) for line in (header, *rows))
    is_even = all(len(row) == len(names) and all(map(_is_one_cell, row)) for row in cells)
    pairs_off = any(" " in name and " " in cell for row in cells for name, cell in zip(names, row, strict=False))
    if is_even and not pairs_off and not units and all(map(_is_one_name, names)):
        return AlignedTable([name.strip('"') for name in names], [], cells)
    table, centres = AlignedTable([], [], [[] for _ in rows]), []
    for start, stop in _blocks(header, rows):
        words, texts = list(find_words(header[start:stop])), [row[start:stop].strip() for row in rows]
        cells = [split_line(text, SPACES) for text in texts]
        if all(len(each) in (0, len(words)) for each in cells):
            names, cells = [word[0].strip('"') for word in words], [each or [""] * len(words) for each in cells]
            centres += [start + sum(word.span()) / 2 for word in words]
        else:
            names, cells = [header[start:stop].strip()], [[text] for text in texts]
            centres.append((start + stop) / 2)
            if not _is_one_name(names[0]) or not all(map(_is_one_cell, texts)):
                return None
        if not names:
            return None
        table.names.extend(names)
        for row, each in zip(table.rows, cells, strict=True):
            row.extend(each)
    table.units.extend([""] * len(centres))
    for unit in re.finditer(r"\[.*?\]|\(.*?\)|\S+", units):
        nearest = int(np.argmin(np.abs(np.array(centres) - sum(unit.span()) / 2)))
        table.units[nearest] = f"{table.units[nearest]} {unit[0]}".strip()
    return table


def _blocks(header: str, rows: Sequence[str]) -> list[tuple[int, int]]:
    """The spans that are not blank. One with no name, or no cell, joins a neighbour that is only a space away."""
    named, filled = np.zeros((2, max(map(len, (header, *rows))) + 1), bool)
    for mask, line in [(named, header), *((filled, row) for row in rows)]:
        for word in find_words(line):
            mask[word.start() : word.end()] = True
    blocks: list[tuple[int, int]] = []
    for start, stop in np.flatnonzero(np.diff(named | filled, prepend=False)).reshape(-1, 2).tolist():
        if blocks and start - blocks[-1][1] == 1:
            pair = (slice(*blocks[-1]), slice(start, stop))
            if not all(mask[span].any() for mask in (named, filled) for span in pair):
                start = blocks.pop()[0]
        blocks.append((start, stop))
    return blocks


def _is_one_name(text: str) -> bool:
    return bool(text) and "  " not in text and (is_known(text) or sum(map(is_known, text.split())) < 2)


def _is_one_cell(text: str) -> bool:
    words = split_line(text, SPACES)
    return sum(bool(NUMBER.fullmatch(word)) for word in words) < 2 or bool(_SEXAGESIMAL.fullmatch(" ".join(words)))
