"""What an age grid holds: the tally of the model's selected stars, and the tables that a fit needs beside it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.schema import Config
from streamdask.config.values import Overrides, config_values, parse_overrides, validate_config
from streamdask.errors import Notice, StreamdaskError
from streamdask.inference.paper import Densities
from streamdask.io.cache import decode
from streamdask.io.store import LEDGER, Store, dataset_attributes
from streamdask.measurement.stream_parts import recorded_values, selector_from
from streamdask.parallel.grid_store import finished_tally
from streamdask.selection.footprint import AngleBins
from streamdask.selection.selector import SelectionTables, Selector
from streamdask.simulation.tally import CELL_UNIT, Tally
from streamdask.survey.gaia import Gaia
from streamdask.survey.population import Isochrone, embedded_mismatch, mass_range_mismatch

if TYPE_CHECKING:
    import xarray as xr

TABLES = f"{LEDGER}/tables.npz"
_VECTORS = ("expected_stars", "age", "angle", "angle_lower", "angle_upper")
GRID_OBJECTS = [TABLES, "surface_density/0.0", *(f"{name}/0" for name in _VECTORS)]
# The grid does not depend on these sections, so a fit may change them.
FIT_SECTIONS = (
    "search",
    "prior",
    "galaxy_prior",
    "mass_prior",
    "membership",
    "field",
    "trust",
    "neighbours",
    "control",
)


@dataclass(frozen=True)
class GridTables:
    """What the potential and the user's files gave, so that a fit needs neither. Stores use these field names."""

    selection: SelectionTables
    isochrone: Isochrone
    ages: Array
    stripped: Array  # the relative rate, integrated back to each age
    radius: Array  # the cluster's cylindrical radius at each age
    pericentres: Array  # look-back times
    mean_mass: float
    map_error_deg: Array


def read_finished(store: Store) -> tuple[GridTables, Tally] | None:
    """Read a grid's tables and tally. Return None if the store is unfinished or damaged."""
    tally = finished_tally(store)
    try:
        tables = tally and decode(GridTables, (store.location / TABLES).read())
    except FileNotFoundError:
        return None
    return (tables, tally) if tables and tally else None


@dataclass(frozen=True)
class GridContents:
    """The inside of a `Grid`. `record` is what its store records about it."""

    config: Config
    record: Mapping[str, Any]
    tables: GridTables
    tally: Tally

    @cached_property
    def selector(self) -> Selector:
        return selector_from(self.config, self.tables.selection, self.record["settings"]["max_g"])

    @cached_property
    def gaia(self) -> Gaia:
        """Enough of the survey to describe real stars."""
        return Gaia.of(self.config.population, self.config.survey, self.tables.isochrone, self.tables.selection.dust)

    @cached_property
    def bins(self) -> AngleBins:
        return AngleBins.over(self.config.window, self.config.grid.bins)

    @cached_property
    def densities(self) -> Densities:
        densities = self._from_cells(self.tally.cells.sum(axis=0), self.tally.realisations)
        if not densities.totals.any():
            raise StreamdaskError("No mock star passes the selection at any age. Check the window and the limit on G.")
        return densities

    @property
    def halves(self) -> list[Densities]:
        """The densities from the even and from the odd realisations. There are none with a single realisation."""
        counts = (self.tally.realisations + 1) // 2, self.tally.realisations // 2
        return [self._from_cells(*half) for half in zip(self.tally.cells, counts, strict=True)] if counts[1] else []

    @property
    def notices(self) -> list[Notice]:
        """The warnings that were given when the grid was made."""
        if "warnings" in self.record:
            return [Notice(*pair) for pair in self.record["warnings"]]
        # Release 0.1 recorded none, but these follow from what it did store.
        population = self.config.population
        far = [] if population.isochrone_file else embedded_mismatch(population)
        return far + mass_range_mismatch(self.tables.isochrone, population)

    def dataset(self) -> xr.Dataset:
        import xarray as xr

        def described(units: str, long_name: str) -> dict[str, str]:
            return {"units": units, "long_name": long_name}

        densities, bins = self.densities, self.bins
        return xr.Dataset(
            {
                "surface_density": (("age", "angle"), densities.surface_density, described("1 / rad", "p_SD")),
                "expected_stars": ("age", densities.totals, described("1", "selected stars for N_T = 1")),
            },
            {
                "age": ("age", densities.ages, described("Myr", "stream age T")),
                "angle": ("angle", bins.centres, described("rad", "Δθ̄1 read from the track")),
                "angle_lower": ("angle", bins.lower, described("rad", "lower edge of the bin")),
                "angle_upper": ("angle", bins.upper, described("rad", "upper edge of the bin")),
            },
            dataset_attributes(self.record, self.tally.realisations),
        )

    def with_settings(self, overrides: Overrides) -> GridContents:
        """Change settings that only a fit uses. Any other is refused."""
        changes = parse_overrides(overrides)
        if not changes:
            return self
        config = validate_config(config_values(self.config), changes)
        for key in changes:
            if key.split(".")[0] not in FIT_SECTIONS:
                raise StreamdaskError(
                    f"'{key}' is built into the grid, so make a new one. A fit may set {', '.join(FIT_SECTIONS)}."
                )
        values = self.record["config"] | {name: recorded_values(config)[name] for name in FIT_SECTIONS}
        return replace(self, config=config, record={**self.record, "config": values})

    def _from_cells(self, cells: Array, realisations: int) -> Densities:
        """N_T is the mean rate over the stream's life, so a stream of age T has 2·T stars for N_T = 1."""
        tables = self.tables
        selected = np.cumsum(cells * (CELL_UNIT * self.config.grid.age_step_myr / realisations), axis=0)
        return Densities(tables.ages, self.bins.widths, selected * (2 * tables.ages / tables.stripped)[:, None])
