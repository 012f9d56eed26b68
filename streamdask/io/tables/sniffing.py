"""Finding the encoding, the delimiter and the header of a text table."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import median
from typing import NamedTuple

from streamdask.io.tables.column_names import is_known, name_key
from streamdask.io.tables.conversion import is_usual_unit, parse_unit

SPACES = " "
# A spreadsheet's error values start with # too, and they are data. A table pasted from a page may be fenced.
COMMENT = r"(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|```)"
PLUS_MINUS = r"(?:±|\+/?[-−])"
NUMBER = re.compile(
    rf"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?( ?%| *{PLUS_MINUS} *[\d.,eE+-]+)?"
    r"|[-+−]?\d+[:hd°]\d[\d:ms.,'′\"″]*"
)

_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_RULE = re.compile(r"[\s|;,+]*[-=_─━]{3}[-=_─━\s|;,+:]*")
# In quotes, or else up to a space that is not part of '1.2 ± 0.1', 'lg Trh' or 'RA (deg)'.
_WORD = re.compile(
    rf'"(?:[^"]|"")*"|(?:(?:lg|log|log10) )?(?:\S+ *{PLUS_MINUS} *(?=[\d.]))?\S+'
    r"(?: [(\[](?:deg|rad|mas|km|mag|[BJ]?\d{4}|k?pc|[MG]?yr|[Mm]_?sun|%|[hd]:m)[^()\[\]]*[)\]])?"
)
_NOTE = re.compile(r"(?i)\W*(notes?|references?|refs?|comments?|sources?)\s*[.:—-](?!\d)")
_PROSE = re.compile(r"\b[^\W\d_]{2,}[.:,]? [^\W\d_]{2,}\b")
_SAMPLE_ROWS = 60
_TAIL_BYTES = 2**14


def to_utf8(data: bytes) -> bytes:
    """The same text in UTF-8, with no byte-order mark and with Unix line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:64].count(0) > len(data[:64]) // 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding is None and not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            # Whichever code page this is, digits and Gaia's names are the same in it.
            encoding = "cp1252"
    if encoding:
        data = data.decode(encoding, errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def find_words(line: str) -> Iterator[re.Match[str]]:
    return _WORD.finditer(line)


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [word[0].strip('"') for word in find_words(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


class Dialect(NamedTuple):
    """How a text table is laid out. `names` is None if it has no header."""

    delimiter: str
    names: list[str] | None
    units: list[str]
    width: int
    header_line: str
    units_line: str
    first_data_line: int
    decimal_comma: bool
    numbers_seen: int
    numbers_per_row: float = 0


class _Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool

    @property
    def numbers(self) -> list[str]:
        return [cell for cell in self.cells if NUMBER.fullmatch(cell)]


def sniff(lines: Sequence[str]) -> Dialect:
    """Find the layout. Among the delimiters that give a header as wide as the rows, the most numbers win."""
    plain = [index for index, line in enumerate(lines) if line.strip(' \t,;|"') and not _is_comment(line)]
    if len(plain) > _SAMPLE_ROWS:
        lines = lines[: plain[_SAMPLE_ROWS]]

    def merit(dialect: Dialect) -> tuple[bool, int, int, bool]:
        names = dialect.names or ()
        fits = len(names) > 1 and abs(len(names) - dialect.width) <= 1 and dialect.numbers_seen > 0
        splits = len(names) > 1 and dialect.delimiter != SPACES
        return fits, dialect.numbers_seen, sum(map(is_known, names)), splits and not dialect.width

    dialects = [_read_as(lines, delimiter) for delimiter in _DELIMITERS]
    # Splitting names such as "NGC 104" at spaces would show more numbers than the true delimiter does.
    if any(merit(dialect)[0] and len(dialect.names or ()) == dialect.width for dialect in dialects[:-1]):
        dialects.pop()
    return max(dialects, key=merit)


def without_closing_notes(data: bytes, dialect: Dialect) -> bytes:
    """Cut off the rules and the prose below the last row. A row that is merely short stays, and is refused later."""
    end = stop = len(data)
    for raw in reversed(data[-_TAIL_BYTES:].split(b"\n")[1:]):
        line = raw.decode(errors="replace")
        row, stop = _Row(0, split_line(line, dialect.delimiter), False), stop - len(raw) - 1
        is_full = dialect.delimiter != SPACES and len(row.cells) == dialect.width and any(row.cells[1:])
        # A star that has little but its position is a row too.
        has_position = sum(not number.isdecimal() for number in row.numbers) > 1
        has_numbers = has_position or 2 * len(row.numbers) > dialect.numbers_per_row
        is_note = _NOTE.match(line) and not (is_full and has_position)
        if is_note or _RULE.fullmatch(line) or (_PROSE.search(line) and not is_full and not has_numbers):
            end = stop
        elif (is_full or has_numbers) and not _is_comment(line):
            break
    return data[:end] if dialect.numbers_per_row else data


def _is_comment(line: str) -> bool:
    return re.match(rf"\s*{COMMENT}", line) is not None


def _read_as(lines: Sequence[str], delimiter: str) -> Dialect:
    rows = []
    for index, line in enumerate(lines):
        is_comment = _is_comment(line)
        cells = split_line(line.lstrip().lstrip("#") if is_comment else line, delimiter)
        is_numbering = len(cells) > 1 and all(re.fullmatch(r"(\(\d\d?\)|\[\d\d?\]| )*", cell) for cell in cells)
        if any(cells) and not is_numbering and not _RULE.fullmatch(line):
            rows.append(_Row(index, cells, is_comment))
    numeric = [row for row in rows if not row.is_comment and row.numbers and not _NOTE.match(lines[row.line])]
    usual = median(len(row.numbers) for row in numeric) if numeric else 0
    numeric = [row for row in numeric if 2 * len(row.numbers) > usual]
    width = Counter(len(row.cells) for row in numeric).most_common(1)[0][0] if numeric else 0
    above = [row for row in rows if not numeric or row.line < numeric[0].line]
    header = _choose_header(above, width)

    units, units_line = [], ""
    following = [row for row in rows if header is None or row.line > header.line]
    if header and following and _states_units(following[0], bool(numeric)):
        index, stated, is_comment = following.pop(0)
        if len(stated) == len(header.cells) or (delimiter != SPACES and not is_comment):
            units = stated
        elif 2 * sum(is_usual_unit(cell) or cell.startswith(("[", "(")) for cell in stated) >= len(stated):
            units_line = lines[index]
    data = [row for row in following if not row.is_comment]
    # Columns may be numbered without brackets.
    is_counting = len(data) > 1 and width > 2 and data[0].cells == [str(number + 1) for number in range(width)]
    if header and is_counting and not all(map(str.isdecimal, data[1].cells)):
        del data[0]
    # Some N-body codes start a snapshot with a short line, which holds the number of stars and the time.
    if header is None and len(data) > 1 and 2 * len(data[0].cells) <= width:
        del data[0]
    numbers = [cell for row in numeric for cell in row.numbers]
    return Dialect(
        delimiter,
        header.cells if header else None,
        units,
        width,
        lines[header.line] if header else "",
        units_line,
        data[0].line if data else len(lines),
        sum(("," in cell) - ("." in cell) for cell in numbers if ":" not in cell) > 0,
        len(numbers),
        usual,
    )


def _states_units(row: _Row, has_numbers_below: bool) -> bool:
    stated = set(row.cells) - {"", "-"}
    if row.numbers or any(map(is_usual_unit, stated)) or not stated:
        return not row.numbers
    return has_numbers_below and len(stated) > 1 and all(parse_unit(cell) is not None for cell in stated)


def _choose_header(rows: Sequence[_Row], width: int) -> _Row | None:
    """The row above the data that is most like a list of its columns, rather than a title or a row of units."""

    def merit(row: _Row) -> tuple[bool, int, bool, int, bool, int]:
        fits = abs(len(row.cells) - width) <= 1
        has_units = any(map(is_usual_unit, row.cells))
        filled = sum(map(bool, row.cells))
        place = row.line if row.is_comment else -row.line
        return fits, sum(map(is_known, row.cells)), not has_units, filled, not row.is_comment, place

    candidates = [
        row
        for row in rows
        if 2 * len(row.numbers) < len(row.cells)
        and (not row.is_comment or width in (0, len(row.cells)) or {"ra", "dec"} <= set(map(name_key, row.cells)))
    ]
    return max(candidates, key=merit, default=None)
