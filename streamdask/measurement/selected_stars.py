"""The stars that a selection kept."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from streamdask._utils.arrays import Columns, take
from streamdask.config.schema import Config
from streamdask.errors import Notice
from streamdask.io.paths import Location, PathLike, check_writable_file
from streamdask.io.tables import check_star_format, write_stars
from streamdask.measurement.selection_record import SelectionRecord, cuts_digest
from streamdask.report.plot_data import StarData
from streamdask.selection.control import Foreground
from streamdask.selection.field_band import FieldRows
from streamdask.selection.footprint import at_directions
from streamdask.selection.preselection import NEEDED_COLUMNS
from streamdask.selection.selector import Counts, Selector

if TYPE_CHECKING:
    import pandas as pd

_CSV_LOSES_FOREGROUND = Notice(
    "foreground_not_saved",
    "A CSV file cannot hold the measured foreground, so a fit will take these stars for a member list. "
    "To keep it, save them as .ecsv, .fits, .vot or .parquet.",
)
_UNITS = {
    "deg": ("ra", "dec", "phi1", "phi2", "track_offset"),
    "mas": ("parallax", "parallax_error", "ra_error", "dec_error"),
    "mas / yr": ("pmra", "pmdec", "pmra_error", "pmdec_error"),
    "km / s": ("radial_velocity", "radial_velocity_error"),
    "mag": ("phot_g_mean_mag", "phot_bp_mean_mag", "phot_rp_mean_mag", "bp_rp"),
    "rad": ("angle",),
    "kpc": ("distance",),
}


@dataclass(frozen=True, repr=False)
class Selection:
    """The stars in a stream's window, with the number that each cut left.

    `Stream.select` returns one, and every `Result` holds one. It includes the stars of the envelope, which lie in the
    window but outside the main component, and are usually not fitted.

    Attributes
    ----------
    counts : list of (str, int)
        Each step of the selection, and the number of stars left after it.
    warnings : list of str
        What to know about these stars. Each text has a ``code`` attribute.
    foreground : object or None
        What the control strips measured: ``foreground.expected`` field stars among those that are fitted, with the
        1σ error ``foreground.error``. None for a member list, or if the catalogue does not cover the strips.
    mock : dict or None
        The true age and rate, if the stars came from `Stream.mock_catalogue`.
    config : Config
        The settings of the stream.

    Examples
    --------
    >>> from streamdask import Stream
    >>> m68 = Stream.load("m68")
    >>> selection = m68.select(m68.mock_catalogue(2000, field_stars=20_000))
    >>> selection.counts[-1][0]
    'in the main component'
    """

    config: Config
    # The next two serve the package itself, and may change.
    selector: Selector
    columns: Columns
    counts: Counts
    warnings: list[Notice] = field(default_factory=list)
    foreground: Foreground | None = None
    is_ready_list: bool = False
    mock: dict[str, float] | None = None
    field_rows: FieldRows | None = None  # This too serves only the package.

    @property
    def stars(self) -> pd.DataFrame:
        """The selected stars, as a data frame.

        Beside Gaia's columns it has ``angle`` (Δθ̄1, rad), ``distance`` (kpc), ``phi1``, ``phi2`` and ``track_offset``
        (deg), and ``component``, which is "main" or "envelope". The full selection adds the pre-selection's ``score``.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> stars = m68.select(m68.mock_catalogue(2000)).stars
        >>> bool(stars.angle.between(0.284, 0.967).all())
        True
        """
        import pandas as pd

        return pd.DataFrame(self._table())

    @property
    def plot_data(self) -> StarData:
        """The arrays that `streamdask.plot` draws: the ``stars``, the ``track`` and the colour–magnitude ``polygons``.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> len(m68.select(m68.mock_catalogue(2000)).plot_data.polygons)
        3
        """
        selector, stars, track = self.selector, dict(self.columns), self.selector.tables.track
        if "bp_rp" in stars:
            stars["colour"], stars["absolute_g"] = selector.intrinsic(stars)
        line = selector.footprint.locate(at_directions(track.directions)) | {
            "pmra": track.sky[3],
            "pmdec": track.sky[4],
        }
        pieces, polygons = selector.window.angle_rad, selector.tables.polygons
        shown = (track.angles >= pieces[0][0]) & (track.angles <= pieces[-1][1])
        return StarData(stars, take(line, shown), polygons.outlines if polygons else [])

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write the stars to a file that `Grid.fit` can read.

        Parameters
        ----------
        path : str or path
            A path or URL that ends in .fits, .ecsv, .vot, .parquet or .csv. All but CSV also keep the measured
            foreground and the warnings.
        overwrite : bool
            Whether to replace a file that is there.
        storage_options : dict, optional
            Options for fsspec, such as a bucket's credentials.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> m68.select(m68.mock_catalogue(2000)).save("stars.ecsv")
        """
        location = Location.of(path, storage_options)
        check_star_format(location)
        check_writable_file(location, overwrite)
        units = {name: unit for unit, names in _UNITS.items() for name in names}
        write_stars(self._table(), location, units, record_of(self).metadata())
        if self.foreground and location.name.lower().endswith(".csv"):
            _CSV_LOSES_FOREGROUND.warn()

    def __repr__(self) -> str:
        return f"<Selection of {len(self.columns['ra'])} stars, {len(self._fitted['ra'])} of them to be fitted>"

    def _repr_html_(self) -> str:
        from streamdask.report.page import facts_table

        facts = [(label, f"{count:,}") for label, count in self.counts]
        return facts_table(f"Selection for {self.config.name}", facts + [("Warning", each) for each in self.warnings])

    @property
    def _fitted(self) -> Columns:
        return take(self.columns, self.columns["main_component"] | self.selector.window.include_envelope)

    def _table(self) -> Columns:
        table = {name: values for name, values in self.columns.items() if name not in ("direction", "main_component")}
        if self.selector.kind == "full" and table.keys() >= set(NEEDED_COLUMNS):
            table["score"] = self.selector.volume.score(table)
        return table | {"component": np.where(self.columns["main_component"], "main", "envelope")}


def fitted_stars(selection: Selection) -> Columns:
    """Return the stars that enter the likelihood."""
    return selection._fitted


def record_of(selection: Selection) -> SelectionRecord:
    """Return what a file of these stars records about their selection."""
    cuts, stars = cuts_digest(selection.config, selection.selector.kind), len(selection.columns["ra"])
    return SelectionRecord(
        cuts, selection.selector.max_g, selection.foreground, selection.is_ready_list, stars, selection.warnings
    )


def each_once(notes: Iterable[str]) -> list[Notice]:
    return [each if isinstance(each, Notice) else Notice("reading", each) for each in dict.fromkeys(notes)]
