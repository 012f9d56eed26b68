"""Gaia's table of sources and its copies: which columns each has, under what names, and of which data release."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

from streamdask.errors import Notice

_ASTROMETRY = {"ra": "RA", "dec": "DE", "parallax": "Plx", "pmra": "pmRA", "pmdec": "pmDE"}
_CORRELATIONS = {f"{a}_{b}_corr": f"{_ASTROMETRY[a]}{_ASTROMETRY[b]}cor" for a, b in combinations(_ASTROMETRY, 2)}
_MEASURED = _ASTROMETRY | {"ra": "RA_ICRS", "dec": "DE_ICRS", "radial_velocity": "RV"}
# Each column that a download holds, with its name in VizieR's catalogue I/355.
_IN_VIZIER = {
    "source_id": "Source",
    **_MEASURED,
    **{f"{name}_error": f"e_{theirs}" for name, theirs in _MEASURED.items()},
    **_CORRELATIONS,
    "phot_g_mean_mag": "Gmag",
    "bp_rp": "BP-RP",
    "ruwe": "RUWE",
    "visibility_periods_used": "Nper",
    "duplicated_source": "Dup",
}
COLUMNS = tuple(_IN_VIZIER)
_TRANSLATED = _IN_VIZIER | {"b": "GLAT"}  # A query cuts on the latitude, but does not ask for it.
_NOT_IN_LITE = ("ra_error", "dec_error", *_CORRELATIONS, "visibility_periods_used", "duplicated_source")
_FLAGS = ("ruwe", "visibility_periods_used", "duplicated_source")
# A download can do without these.
OPTIONAL = (*_NOT_IN_LITE, "ruwe")


@dataclass(frozen=True)
class GaiaTable:
    """What is known of the table in `query.table`. Its name implies that it is like `gaia_source`, or a known copy.

    Its first rows may show otherwise: which columns are `absent`, that it must be tiled `by_position` since its ids do
    not encode the sky, or the `shown_release`.
    """

    name: str
    absent: Sequence[str] | None = None
    by_position: bool = False
    shown_release: str | None = None

    @classmethod
    def expected(cls, name: str) -> GaiaTable:
        """The best guess at a table that no service is asked about. ESA's draft of DR4 drops one of our columns."""
        table = cls(name)
        return cls(name, [*table.lacking, "duplicated_source"]) if (table.release or "") >= "dr4" else table

    @property
    def release(self) -> str | None:
        """Such as "dr3", if it is known. EDR3 has the astrometry and photometry of DR3."""
        named = re.search(r"(?:gaia|(?<![a-z]))e?(dr\d)(?!\d)", self.name.lower())
        return self.shown_release or (named[1] if named else None)

    @property
    def is_vizier(self) -> bool:
        return "I/355/" in self.name

    @property
    def is_lite(self) -> bool:
        return self.name.strip('"').lower().endswith("gaia_source_lite")

    @property
    def is_all_sky(self) -> bool:
        """Whether the name is that of a whole data release, and not of a user's extract."""
        return self.is_vizier or re.fullmatch(r"(gaia\w*\.)?gaia_source(_lite)?", self.name.lower()) is not None

    @property
    def lacking(self) -> list[str]:
        """Those of `COLUMNS` that the table does not have."""
        absent = self.absent if self.absent is not None else _NOT_IN_LITE if self.is_lite else ()
        return [name for name in COLUMNS if name in absent]

    @property
    def columns(self) -> Collection[str]:
        """Those of `COLUMNS` that the table has."""
        return [name for name in COLUMNS if name not in self.lacking]

    @property
    def in_adql(self) -> str:
        return f'"{self.name}"' if "/" in self.name and '"' not in self.name else self.name

    def name_of(self, column: str) -> str:
        """The table's own name for one of Gaia's columns."""
        return _TRANSLATED[column] if self.is_vizier else column

    def translated(self, adql: str) -> str:
        """A piece of ADQL, with Gaia's column names replaced by the table's own."""
        if not self.is_vizier:
            return adql
        adql = adql.replace("= 'false'", "= 0")  # VizieR keeps flags as numbers.
        return re.sub(
            r"\b[a-z_]+\b", lambda word: f'"{_TRANSLATED[word[0]]}"' if word[0] in _TRANSLATED else word[0], adql
        )

    def notices(self, release: str) -> list[Notice]:
        """What using this table costs, and whether it is of another release than the mocks' errors are."""
        found = []
        if lacking := self.lacking:
            text = f"{self.name} lacks {', '.join(lacking) if len(lacking) < 4 else f'{len(lacking)} of the columns'}."
            if flags := [name for name in _FLAGS if name in lacking]:
                text += f" No cut on {' or '.join(flags)} can be made, so some stars with poor astrometry stay in."
            if any(name in _CORRELATIONS for name in lacking):
                text += " Absent correlations are taken as zero, so some stars near a threshold change sides."
            found.append(Notice("table_lacks_columns", text + " gaia_source has them all." * self.is_lite))
        if self.is_vizier:
            text = (
                "VizieR rounds Gaia's values, proper motions and ruwe to three decimals, so a star at the very edge "
                "of a cut may change sides."
            )
            found.append(Notice("table_is_rounded", text))
        return found + release_mismatch(f"query.table is {self.name},", self.release, release)


def release_mismatch(subject: str, of_rows: str | None, of_mocks: str) -> list[Notice]:
    """Warn if rows are known to be of another release than the mocks' errors are."""
    if of_rows is None or of_rows == of_mocks:
        return []
    text = (
        f"{subject} of {of_rows.upper()}, but survey.release gives the mocks the errors of {of_mocks.upper()}. "
        "That biases the mass loss. Make the two agree."
    )
    return [Notice("release_mismatch", text)]
