"""A request for an age grid, which is computed in memory or into a store."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamdask._utils.progress import note
from streamdask._utils.version import __version__
from streamdask.config import limits
from streamdask.errors import StreamdaskError
from streamdask.io.cache import cached, decode, encode
from streamdask.io.paths import Location
from streamdask.io.store import Store, new_record, place_store, zarr_objects
from streamdask.measurement.grid import Grid
from streamdask.measurement.grid_contents import GRID_OBJECTS, TABLES, GridContents, GridTables, read_finished
from streamdask.measurement.stream_parts import Parts, selection_parts
from streamdask.parallel.grid_store import resume_tally, sum_tally
from streamdask.selection.selector import Selector
from streamdask.simulation.tally import Tally, TallyMaker

DEFAULT_REALISATIONS = {"angles": 1000, "orbits": 100}


@dataclass(frozen=True)
class GridRequest:
    parts: Parts
    realisations: int
    kind: str
    max_g: float | None
    seed: int
    is_cached: bool = False  # whether the tally is kept in the user's cache, since it does not depend on the stars

    @classmethod
    def checked(cls, parts: Parts, realisations: Any, selection: str, max_g: Any, seed: Any) -> GridRequest:
        """Check a user's arguments, without computing anything."""
        realisations = DEFAULT_REALISATIONS[parts.config.model.engine] if realisations is None else realisations
        realisations, seed = limits.checked_realisations(realisations), limits.checked_seed(seed)
        limits.stars_in_stream(parts.config.grid.max_age_myr, parts.config.model.stars_per_myr_per_arm, realisations)
        return cls(parts, realisations, limits.checked_selection(selection), limits.checked_max_g(max_g), seed)

    @cached_property
    def selector(self) -> Selector:
        return self.parts.selector(self.kind, self.max_g)

    @cached_property
    def record(self) -> dict[str, Any]:
        """What the store records: the settings that the grid depends on, and the warnings that its fits repeat."""
        parts = self.parts
        stream = parts.settings_of(TallyMaker, *selection_parts(self.kind))
        settings = {"selection": self.kind, "max_g": self.max_g, "seed": self.seed, "stream": stream}
        warnings = [[each.code, str(each)] for each in (*parts.engine.notices, *parts.gaia.notices)]
        record = new_record("grid", settings, parts.recorded_config())
        return record | {"layout": {"objects": GRID_OBJECTS}, "warnings": warnings}

    def prepare(self) -> None:
        """Build all that the workers need. An orbit that the model does not apply to is refused here."""
        _ = self._maker

    def compute(self) -> Grid:
        empty = Tally.empty(self.parts.config.grid)
        return self._grid(self._tally(self.realisations, lambda: sum_tally(self._maker, self.realisations, empty)))

    def write(self, location: Location) -> Grid:
        """Start, resume, extend or reuse a store."""
        existing = Store.check(location, self.record)
        finished = existing and read_finished(existing)
        if existing and finished and finished[1].realisations >= self.realisations:
            note(f"The grid {location} matches, with {finished[1].realisations} realisations, and is reused.")
            existing.tidy(finished[1].realisations)
            return Grid(GridContents(self.parts.config, self.record, *finished))
        self.prepare()
        store = Store.claim(location, self.record)
        goal = store.begin(self.realisations)
        tally = self._tally(goal, lambda: resume_tally(store, self._maker, goal))
        store.finish(goal, encode(tally), self._render)
        return self._grid(tally)

    def place_in(self, folder: Location) -> Location:
        return place_store(folder, "grid", self.record)

    @cached_property
    def _maker(self) -> TallyMaker:
        parts, config, selector = self.parts, self.parts.config, self.selector
        source = parts.engine.weighted_source(config.grid, config.window)
        return TallyMaker(source, config.grid, parts.gaia, selector, self.seed)

    @cached_property
    def _tables(self) -> GridTables:
        engine, gaia, axes = self.parts.engine, self.parts.gaia, self.parts.config.grid
        ages = axes.age_step_myr * np.arange(1, round(axes.max_age_myr / axes.age_step_myr) + 1)
        return GridTables(
            selection=self.selector.tables,
            isochrone=gaia.isochrone,
            ages=ages,
            stripped=engine.stripped_within(ages),
            radius=engine.past_radius(ages),
            pericentres=engine.pericentres(axes.max_age_myr),
            mean_mass=gaia.masses.mean,
            map_error_deg=engine.sky_error_deg,
        )

    def _tally(self, realisations: int, make: Callable[[], Tally]) -> Tally:
        return cached(Tally, [__version__, self.record["settings"], realisations], make) if self.is_cached else make()

    def _grid(self, tally: Tally) -> Grid:
        return Grid(GridContents(self.parts.config, self.record, self._tables, tally))

    def _render(self, _: int, summary: bytes) -> dict[str, bytes]:
        tally = decode(Tally, summary)
        if tally is None:
            raise StreamdaskError("The grid's tally was damaged as it was written. Run the same command again.")
        dataset = self._grid(tally).dataset
        objects = zarr_objects(dataset, {str(name): {"chunks": dataset[name].shape} for name in dataset.variables})
        return objects | {TABLES: encode(self._tables)}
