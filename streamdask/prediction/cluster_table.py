"""One cluster's row in a table of clusters or of metallicities."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from streamdask.config.cluster_names import cluster_names_in, identity, suggestion
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.paths import Location
from streamdask.io.tables import read_table
from streamdask.io.tables.cells import parse_number, to_text
from streamdask.io.tables.column_names import ERROR_FORMS, spellings_of, split_unit
from streamdask.io.tables.conversion import parse_unit
from streamdask.io.tables.formats import is_path
from streamdask.io.tables.positions import to_degrees
from streamdask.stripping.plummer import spitzer_time


class _Quantity(NamedTuple):
    """Its unit, the range that a cluster can have, and the names of its column in order of preference."""

    unit: str | None
    limits: tuple[float, float]
    names: Sequence[str]


# Column names are compared in lower case, without punctuation.
_NAME_COLUMNS = (
    *("cluster", "name", "key", "id", "clustername", "clusterid", "gc", "object"),
    *("oname", "othername", "altname", "alias", "commonname", "simbadname", "messier"),
)
_CLUSTER = {
    "ra_deg": _Quantity("deg", (0, 360), spellings_of("ra")),
    "dec_deg": _Quantity("deg", (-90, 90), spellings_of("dec")),
    "distance_kpc": _Quantity("kpc", (0.02, 900), ("rsun", "distance", "dist", "dsun", "dhelio", "dhel")),
    "pmra_mas_yr": _Quantity("mas / yr", (-98, 98), ("mualpha", *spellings_of("pmra"))),
    "pmdec_mas_yr": _Quantity("mas / yr", (-98, 98), ("mudelta", *spellings_of("pmdec"))),
    "radial_velocity_km_s": _Quantity(
        "km / s",
        (-998, 998),
        ("rv", "radialvelocity", "vlossystemic", "vlos", "vhel", *spellings_of("radial_velocity")),
    ),
    "mass_msun": _Quantity("solMass", (100, 1e9), ("mass",)),
    "half_mass_radius_pc": _Quantity("pc", (0.1, 99), ("rhm", "halfmassradius")),
    "relaxation_time_myr": _Quantity("Myr", (1, 1e6), ("trh", "relaxationtime")),
}
_LOGARITHMS = {"mass_msun": "solMass", "relaxation_time_myr": "yr", "initial_mass_msun": "solMass"}
_ERRORS = ("distance_kpc", "mass_msun", "pmra_mas_yr", "pmdec_mas_yr", "radial_velocity_km_s")
_LARGEST_ERRORS = {"pmra_mas_yr": 9.0, "pmdec_mas_yr": 9.0, "radial_velocity_km_s": 98.0}
_SLOPE = _Quantity(None, (-4, 3), ("mf", "mfslope", "massfunctionslope"))
_METALLICITY = _Quantity(None, (-4, 1), ("metallicity", "mh", "feh"))
# The figures that a stream file keeps in `published` or `population`. A key is itself a name for its column.
_FURTHER = {
    "metallicity": _METALLICITY,
    "age_gyr": _Quantity("Gyr", (1, 20), ("age",)),
    "mass_function_slope": _SLOPE,
    "mass_function_slope_error": _Quantity(None, (0, 3), ("deltamf", *(form.format("mf") for form in ERROR_FORMS))),
    "slope_lowest_mass_msun": _Quantity("solMass", (0.05, 2), ()),
    "slope_highest_mass_msun": _Quantity("solMass", (0.05, 2), ()),
    "dissolution_time_myr": _Quantity("Myr", (10, 1e7), ()),
    "dissolution_time_gyr": _Quantity("Gyr", (0.01, 1e4), ("tdiss", "dissolutiontime")),
    "initial_mass_msun": _Quantity("solMass", (100, 1e9), ("mini", "initialmass")),
}
PLACE_AND_MASS = ("ra_deg", "dec_deg", "distance_kpc", "mass_msun")
# In Baumgardt's catalogue, the relaxation times are 0.4 to 1.1 times Spitzer's for stars of 0.5 M☉.
_FURTHEST_FROM_SPITZER = 30
_GROUPED_DIGITS = re.compile(r"[1-9]\d{0,2}([,' \u00a0\u2009\u202f]\d{3})+(\.\d*)?")
_SYSTEMATIC_MAS_YR = 0.025  # of a cluster's mean proper motion from Gaia (Vasiliev & Baumgardt 2021)


@dataclass(frozen=True)
class ClusterTable:
    """A table with a row for each cluster. `label` names it in messages."""

    table: Table
    label: str

    @classmethod
    def read(cls, source: Any, storage_options: Mapping[str, Any] | None = None) -> ClusterTable:
        """With no source, the table is empty."""
        if isinstance(source, ClusterTable):
            return source
        if source is None:
            return cls(Table({"name": np.array([], str)}), "")
        label = Location.of(source).name if is_path(source) else "the table in memory"
        return cls(read_table(source, storage_options), label)

    @property
    def names(self) -> list[str]:
        return [names[0] if names else "" for names in self._names_by_row]

    @property
    def all_names(self) -> list[str]:
        """The names in every column of names."""
        return [name for names in self._names_by_row for name in names]

    @property
    def is_given(self) -> bool:
        return bool(self.label)

    def find(self, name: str) -> int | None:
        """The row of a cluster under any of its usual names, in any column of names, or None."""
        wanted = identity(name)
        rows = [row for row, identities in enumerate(self._identities) if wanted in identities]
        if len(rows) > 1:
            raise StreamdaskError(f"'{name}' has {len(rows)} rows in {self.label}. Keep one of them.")
        return rows[0] if rows else None

    def cluster(self, name: str) -> tuple[str, dict[str, float]]:
        """The table's name for a cluster, and the values that it has for the stream file's `cluster` section."""
        row = self._row(name)
        values = self._values(row, _CLUSTER)
        if values.keys() >= {"mass_msun", "half_mass_radius_pc", "relaxation_time_myr"}:
            given, expected = (
                values["relaxation_time_myr"],
                spitzer_time(values["mass_msun"], values["half_mass_radius_pc"] / 1e3),
            )
            if not 1 / _FURTHEST_FROM_SPITZER < given / expected < _FURTHEST_FROM_SPITZER:
                raise StreamdaskError(
                    f"{self.label} gives {name} a relaxation time of {given:g} Myr, but its mass and radius imply "
                    f"about {expected:.0f} Myr. Check the three columns, and state their units."
                )
        return self.names[row], values

    def uncertainties(self, name: str, defaults: Mapping[str, float] | None = None) -> dict[str, Any]:
        """The cluster's errors as keys of `galaxy_prior`. One that the table lacks, or gives as 0, is left out.

        `defaults` holds the values for errors that the table gives alone.
        """
        row = self._row(name)
        values, errors = {**(defaults or {}), **self._values(row, _ERRORS)}, {}
        for key in _ERRORS:
            unit, _, names = _CLUSTER[key]
            forms = [form.format(each) for each in names for form in (*ERROR_FORMS, "d{}", "delta{}")]
            limits = (-math.inf, _LARGEST_ERRORS.get(key) or values.get(key, math.inf))
            error = self._number(row, _Quantity(unit, limits, forms + ["dm"] * (key == "mass_msun")))
            if error is not None and error > 0:
                errors[key] = error
        widths: dict[str, Any] = {}
        for width, key in (("cluster_distance", "distance_kpc"), ("cluster_mass", "mass_msun")):
            if key in errors and key in values:
                widths[width] = errors[key] / values[key]
        if errors.keys() >= {"pmra_mas_yr", "pmdec_mas_yr"}:
            motions = [math.hypot(errors[key], _SYSTEMATIC_MAS_YR) for key in ("pmra_mas_yr", "pmdec_mas_yr")]
            widths["cluster_proper_motion_mas_yr"] = motions
        if "radial_velocity_km_s" in errors:
            widths["cluster_radial_velocity_km_s"] = errors["radial_velocity_km_s"]
        return widths

    def mass_function_slope(self, name: str) -> float | None:
        """The power of the mass in dN/dm, which is −2.35 for Salpeter's function."""
        return self._number(self._row(name), _SLOPE)

    def further_figures(self, name: str) -> dict[str, float]:
        """The figures beyond the section `cluster`. No orbit needs them, so a bad one is only warned of."""
        row = self._row(name)
        figures: dict[str, float] = {}
        for key in _FURTHER:
            try:
                figures |= self._values(row, [key])
            except StreamdaskError as error:
                Notice("figure_not_read", f"{error} It is not used.").warn()
        if "dissolution_time_gyr" in figures:
            figures.setdefault("dissolution_time_myr", 1e3 * figures.pop("dissolution_time_gyr"))
        return figures

    def others(self, name: str) -> list[tuple[str, dict[str, float]]]:
        """The name of every other cluster whose place and mass are possible, and as much of those as is given."""
        own, found = self.find(name), []
        for row, each in enumerate(self.names):
            with suppress(_ImpossibleValueError):
                if row != own:
                    found.append((each, self._values(row, PLACE_AND_MASS)))
        return found

    def metallicity(self, name: str) -> float | None:
        if self._column(_METALLICITY.names) is None:
            raise StreamdaskError(f"No column of {self.label} holds metallicities. Call it 'metallicity' or '[Fe/H]'.")
        row = self.find(name)
        return None if row is None else self._number(row, _METALLICITY)

    @cached_property
    def _names_by_row(self) -> list[list[str]]:
        columns = [to_text(self.table[self._columns[key]]) for key in _NAME_COLUMNS if key in self._columns]
        if not columns:
            raise StreamdaskError(f"No column of {self.label} names the clusters. Call it 'Cluster' or 'name'.")
        return [[name for cell in cells for name in _names_in(cell)] for cells in zip(*columns, strict=True)]

    @cached_property
    def _identities(self) -> list[set[str]]:
        return [set(map(identity, names)) for names in self._names_by_row]

    def _row(self, name: str) -> int:
        row = self.find(name)
        if row is None:
            known = self.all_names
            remedy = suggestion(name, reversed(known)) if known else "No row of it has a name. Check that it is whole."
            raise StreamdaskError(f"There is no cluster '{name}' in {self.label}. {remedy}")
        return row

    def _values(self, row: int, keys: Iterable[str]) -> dict[str, float]:
        """Read the numbers that are there. A key of the stream file is itself a name for its column."""
        values = {}
        for key in keys:
            quantity = _CLUSTER.get(key) or _FURTHER[key]
            quantity = quantity._replace(names=[key, *quantity.names])
            value = self._number(row, quantity)
            if value is None and key in _LOGARITHMS:
                names = [prefix + name for name in quantity.names for prefix in ("lg", "log", "log10")]
                value = self._number(row, quantity._replace(names=names), _LOGARITHMS[key])
            if value is not None:
                values[key] = value
        return values

    @cached_property
    def _columns(self) -> dict[str, str]:
        return {_plain(name): name for name in reversed(self.table.colnames)}

    def _column(self, choices: Iterable[str]) -> str | None:
        return next((self._columns[key] for key in map(_plain, choices) if key in self._columns), None)

    def _number(self, row: int, quantity: _Quantity, logarithm_of: str | None = None) -> float | None:
        """Read a cell in the quantity's unit. An absent or empty cell gives None, and an impossible one is refused."""
        name = self._column(quantity.names)
        if name is None or np.ma.is_masked(cell := self.table[name][row]):
            return None
        unit, (low, high) = quantity.unit, quantity.limits
        if unit == "deg" and re.search(r"19[05]0", name):
            raise StreamdaskError(f"The column {name} of {self.label} is not in ICRS. Convert the positions.")
        try:
            value = self._converted(name, getattr(cell, "value", cell), unit, logarithm_of)
        except (TypeError, ValueError, OverflowError):
            wanted = f"a number in {unit}" if unit else "a number"
            raise StreamdaskError(
                f"Cannot read '{cell}' in the column {name} of {self.label} as {wanted}. Mend the cell or its unit."
            ) from None
        if not math.isfinite(value):
            return None
        if not low <= value <= high:
            raise _ImpossibleValueError(
                f"The column {name} of {self.label} gives {value:g}{f' {unit}' * bool(unit)} for {self.names[row]}, "
                "which is impossible for a cluster. State the column's unit, or correct or empty the cell."
            )
        return value

    def _converted(self, name: str, cell: Any, unit: str | None, logarithm_of: str | None) -> float:
        """A column that states no unit is in `unit`, or is the logarithm of a value in `logarithm_of`."""
        stated, text = self.table[name].unit, to_text(np.array([cell], object))[0]
        if unit and stated is None:
            stated = parse_unit(_name_and_unit(name)[1] or logarithm_of or "", keep_unknown=True)
        # Only in these units can a value reach thousands. In any other, 10,400 could be meant as 10.4.
        if _GROUPED_DIGITS.fullmatch(text) and unit in ("solMass", "Myr") and not logarithm_of:
            text = re.sub(r"[^\d.]", "", text)
        number = parse_number(text) if isinstance(cell, str | bytes) else float(cell)
        if number is None and unit == "deg":
            axis = "ra" if _plain(name).startswith("r") else "dec"
            if (degrees := to_degrees(np.array([text]), axis, str(stated or ""), name)) is not None:
                return float(degrees[0])
        if number is None:
            raise ValueError(text)
        if logarithm_of:
            return float(f"{getattr(stated, 'physical_unit', stated).to(unit, 10**number):.4g}")
        return float(stated.to(unit, number)) if unit and stated is not None else number


class _ImpossibleValueError(StreamdaskError):
    """A cell holds a placeholder, a value in another unit, or the value of another column."""


def _names_in(cell: str) -> list[str]:
    """A cell's name, or each of its names if it is made of several, as 'NGC_4590_M68' and 'M5 (NGC 5904)' are."""
    text = cell.replace("_", " ").strip()
    names = cluster_names_in(text)
    return [*names, text] if len(names) > 1 else [text] * bool(text)


def _name_and_unit(column: str) -> tuple[str, str]:
    """Split a name such as 'Rsun [pc]'. The brackets of a logarithm, as in 'lg(Trh)', hold no unit."""
    name, unit = split_unit(column)
    return (column, "") if name.lower() in ("lg", "log", "log10") else (name, unit)


@cache
def _plain(column: str) -> str:
    return re.sub(r"[^a-z0-9]", "", _name_and_unit(column)[0].lower())
