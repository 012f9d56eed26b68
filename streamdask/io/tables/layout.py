"""How one table's columns become Gaia's. This is decided once from its header, and then applied to any of its rows."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array, Columns, take
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.tables import positions
from streamdask.io.tables.cells import NotNumericError, merge_masks, to_floats
from streamdask.io.tables.column_names import (
    GAIA_UNITS,
    MAGNITUDES,
    angle_parts,
    likely_columns,
    listed,
    match_columns,
    name_key,
    split_unit,
)
from streamdask.io.tables.conditions import Condition
from streamdask.io.tables.conversion import scale_to_gaia
from streamdask.io.tables.placeholders import clean, with_colour
from streamdask.io.tables.raw import Header
from streamdask.io.tables.releases import release_notes, telling_column
from streamdask.io.tables.source_ids import to_ids
from streamdask.io.tables.stars import MISSING_ID, ReadOptions, Stars, counted_note

ROWS_READ = "rows read"
WITH_POSITION = "with a valid position"

_SAYS_DEREDDENED = re.compile(r"(?i)(extinction|reddening)[- ]correct|de-?redden|corrected for [\w ]*(extinct|redden)")
_NAMED_DEREDDENED = re.compile(r"(?i)(g|p|\)|mag)_?0(_?mag)?$|dered")
_ROUNDED_IDS = (
    "Ids were rounded by a spreadsheet or by floating point, and are read as missing. "
    "To keep them, export source_id as text or as a 64-bit integer."
)


@dataclass(frozen=True)
class Layout:
    """Which of a table's columns hold Gaia's quantities, in what units and frames, and which rows are wanted.

    `sources` has the table's column for each of Gaia's, `frames` those of the positions and the proper motions,
    and `needed` all the columns that `apply` must be given.
    """

    sources: Mapping[str, str]
    parts: Mapping[str, Sequence[str]]
    units: Mapping[str, str]
    scales: Mapping[str, float]
    frames: tuple[positions.Frame, ...]
    conditions: Sequence[Condition]
    needed: Sequence[str]
    dereddened: bool
    notes: Sequence[Notice]
    metadata: Mapping[str, str]

    @classmethod
    def plan(cls, header: Header, options: ReadOptions, required: Sequence[str], label: str) -> Layout:
        sources, notes = match_columns(header.names, header.descriptions, options.columns, label)
        available = with_colour(sources)
        for name in required:
            if name not in available:
                raise StreamdaskError(_explain_absence(name, header.names, sources, label))
        parts = {name: found for name, column in sources.items() if (found := angle_parts(column, header.names))}
        units = {name: header.units.get(column) or split_unit(column)[1] for name, column in sources.items()}
        scales = {
            name: 1.0 if name in parts else scale_to_gaia(units[name], name, f"Column '{column}' of {label}")
            for name, column in sources.items()
        }
        frames = tuple(
            positions.frame_of(header, [sources[name] for name in pair], label)
            if sources.keys() >= {"ra", "dec", *pair}
            else positions.ICRS
            for pair in (("ra", "dec"), ("pmra", "pmdec"))
        )
        conditions = [
            Condition.parse(text, available, header.names, label, sources.get("probability")) for text in options.where
        ]
        filtered = [condition.column for condition in conditions if not condition.is_gaia_name]
        filtered += telling_column(header.names)
        needed = header.with_masks(
            [*sources.values(), *(each for found in parts.values() for each in found), *filtered]
        )
        notes = [*header.notes, *notes, *_dust_warnings(header, sources, options.dereddened)]
        notes += _errors_without_units(sources, units, scales)
        return cls(
            sources, parts, units, scales, frames, conditions, needed, options.dereddened, notes, header.metadata
        )

    @property
    def names(self) -> frozenset[str]:
        """Gaia's names of the columns that `apply` returns."""
        return frozenset(with_colour(self.sources))

    def apply(self, cells: Mapping[str, Array], label: str) -> Stars:
        """Turn rows of the table into stars. The notes are about these rows alone, and repeats are still there."""
        cells = merge_masks(cells)
        if len(lengths := {len(values) for values in cells.values()}) > 1:
            raise StreamdaskError(f"The columns of {label} have different lengths. Save it again.")
        columns, rounded = self._convert(cells, label)
        wanted = np.ones(max(lengths, default=0), bool)
        counts = [(ROWS_READ, len(wanted))]
        # Conditions must not see placeholders, but only the placeholders of the rows that are kept are reported.
        if self.conditions:
            cleaned = {name: values.copy() for name, values in columns.items()}
            clean(cleaned)
            for condition in self.conditions:
                wanted &= condition.holds(self._compared(condition, cleaned, cells))
                counts.append((f"where {condition.text}", int(wanted.sum())))
        if "ra" in columns and "dec" in columns:
            wanted &= (np.abs(columns["ra"]) <= 360) & (np.abs(columns["dec"]) <= 90)
            counts.append((WITH_POSITION, int(wanted.sum())))
        columns = columns if wanted.all() else take(columns, wanted)
        notes = counted_note("rounded_ids", _ROUNDED_IDS, int(np.count_nonzero(rounded & wanted))) + clean(columns)
        return Stars(columns, counts, notes + release_notes(cells), self.dereddened, dict(self.metadata))

    def _convert(self, cells: Columns, label: str) -> tuple[Columns, Array | bool]:
        columns: Columns = {}
        rounded: Array | bool = False
        for name, column in self.sources.items():
            values, what = cells[column], f"Column '{column}' of {label}"
            if name == "source_id":
                columns[name], rounded = to_ids(values, what)
            elif name in self.parts:
                columns[name] = positions.join_parts([cells[each] for each in self.parts[name]], name, what)
            elif (
                name in ("ra", "dec")
                and (found := positions.to_degrees(values, name, self.units[name], what)) is not None
            ):
                columns[name] = found
            elif name == "probability":
                columns[name] = _to_probability(values, self.scales[name])
            else:
                columns[name] = to_floats(values, what, flags=name == "duplicated_source")
                if self.scales[name] != 1:
                    columns[name] *= self.scales[name]
        if set(self.frames) != {positions.ICRS}:
            positions.convert_to_icrs(columns, *self.frames)
        for band in ("phot_bp_mean_mag", "phot_rp_mean_mag") if "phot_g_mean_mag" in columns else ():
            if (key := name_key(self.sources.get(band, ""))) in ("gbp", "grp", "bpg"):
                # G_RP is a magnitude in journals, but the colour G − RP in Gaia's tables. Only a magnitude is near G.
                g, value = columns["phot_g_mean_mag"], columns[band]
                is_magnitude = (np.abs(value) >= np.abs(g - value)) | ((value == 0) & (key != "bpg"))
                columns[band] = np.where(is_magnitude, value, g + value if key == "bpg" else g - value)
        return columns, rounded

    def _compared(self, condition: Condition, columns: Columns, cells: Columns) -> Array:
        """The values that a condition is about, in the precision in which the table has them."""
        name = condition.column
        if not condition.is_gaia_name:
            return cells[name]
        if name == "source_id":
            return np.ma.masked_equal(columns[name], MISSING_ID)
        is_single = self.scales.get(name) == 1 and cells[self.sources[name]].dtype.char == "f"
        return columns[name].astype(np.float32) if is_single else columns[name]


def _dust_warnings(header: Header, sources: Mapping[str, str], dereddened: bool) -> Iterator[Notice]:
    """Whether --dereddened disagrees with what the magnitudes' names or descriptions say."""

    def is_corrected(column: str) -> bool:
        bare = re.sub(r"(?i)\s*[(\[]mag[)\]]", "", column)
        return bool(_NAMED_DEREDDENED.search(bare) or _SAYS_DEREDDENED.search(header.descriptions.get(column, "")))

    corrected = [sources[name] for name in MAGNITUDES if name in sources and is_corrected(sources[name])]
    if corrected and not dereddened:
        text = f"By its name or description, '{corrected[0]}' is already corrected for extinction."
        yield Notice("already_dereddened", f"{text} Pass --dereddened, or dust is allowed for twice.")
    others = list(filter(is_corrected, likely_columns("phot_g_mean_mag", header.names)))
    if dereddened and others and (g_band := sources.get("phot_g_mean_mag")) and not is_corrected(g_band):
        text = f"--dereddened is given, but G is read from '{g_band}', and '{others[0]}' seems the corrected one."
        yield Notice("not_dereddened", f"{text} Leave out --dereddened, or name the corrected columns with --column.")


def _errors_without_units(
    sources: Mapping[str, str], units: Mapping[str, str], scales: Mapping[str, float]
) -> Iterator[Notice]:
    """An error with no unit is read in Gaia's, which is doubtful if its value is in another."""
    for name in ("parallax", "pmra", "pmdec", "radial_velocity"):
        error = f"{name}_error"
        if scales.get(name, 1) != 1 and error in sources and not units[error]:
            yield Notice(
                "doubtful_error_unit",
                f"'{sources[error]}' has no unit and is read in {GAIA_UNITS[error]}, but '{sources[name]}' is in "
                f"{units[name]}. State the error's unit too.",
            )


def _to_probability(cells: Array, scale: float) -> Array:
    """Probabilities from fractions or percentages. Grades such as 'high' are reported as impossible values."""
    try:
        values = to_floats(cells, "", flags=True) * scale
    except NotNumericError:
        return np.full(len(cells), np.inf)
    above_one = values[(values > 1.01) & (values <= 100)]
    # A single value, such as 99, among fractions is a placeholder.
    is_percent = scale == 1 and (len(np.unique(above_one)) > 1 or 100 in above_one)
    return values / 100 if is_percent else values


def _explain_absence(name: str, names: Sequence[str], sources: Mapping[str, str], label: str) -> str:
    if list(sources) == ["source_id"] and len(names) < 3:
        return (
            f"{label} holds Gaia ids, but no positions. "
            "Look the stars up with `streamdask query STREAM --ids FILE --out DIR`, and give that folder instead."
        )
    free = {column.lower(): column for column in names if column not in sources.values()}
    nearest = likely_columns(name, list(free)) or difflib.get_close_matches(name, free, n=1, cutoff=0.6)
    guess = f" (perhaps '{free[nearest[0]]}')" if nearest else ""
    if not names:
        return f"{label} is empty. Check that it is the right list, and whole."
    # Only Gaia's raw rows need errors, and member lists often lack them.
    as_list = " If it is a member list, give it as --members." * name.endswith("_error")
    return (
        f"No column of {label} is known as {name}. Name it with --column {name}=NAME{guess}.{as_list} "
        f"The columns are {listed(names)}."
    )
