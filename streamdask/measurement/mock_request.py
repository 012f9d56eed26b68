"""A request for mock streams, which are given as lazy arrays, as a store, or as a catalogue."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from streamdask.config import limits
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.cache import digest
from streamdask.io.paths import Location
from streamdask.io.store import Store, dataset_attributes, new_record
from streamdask.io.survey_files import build_gaia
from streamdask.io.tables import read_stars
from streamdask.measurement.star_selection import MOCK_ATTRIBUTE
from streamdask.measurement.stream_parts import Parts
from streamdask.parallel.lazy_dataset import chunk_shape, lazy_mocks
from streamdask.parallel.mock_store import write_mocks
from streamdask.selection.selector import FULL_COLUMNS
from streamdask.simulation.field import field_like, mix, toy_field
from streamdask.simulation.mocks import MockMaker
from streamdask.simulation.seeding import Purpose, generator
from streamdask.stripping.laws import cluster_mass


@dataclass(frozen=True)
class MockRequest:
    parts: Parts
    age: float
    realisations: int
    seed: int
    rate: float
    observe: bool

    @classmethod
    def checked(cls, parts: Parts, age: Any, realisations: Any, seed: Any, rate: Any, observe: bool) -> MockRequest:
        config, age, realisations = parts.config, limits.checked_age(age), limits.checked_realisations(realisations)
        rate = config.model.stars_per_myr_per_arm if rate is None else limits.checked_rate(rate)
        limits.stars_in_stream(age, rate, realisations)
        if config.model.mass_history and age > config.grid.max_age_myr:
            raise StreamdaskError(f"With a mass history, ages end at grid.max_age_myr. Raise it to {age:g} or more.")
        return cls(parts, age, realisations, limits.checked_seed(seed), rate, bool(observe))

    @cached_property
    def record(self) -> dict[str, Any]:
        """What the store records. The rate is one of its options, so the stream file's own is left out."""
        options = {"age_myr": self.age, "stars_per_myr_per_arm": self.rate, "seed": self.seed, "observed": self.observe}
        stream = self.parts.settings_of(build_gaia) if self.observe else self.parts.settings_of()
        del stream["model"]["stars_per_myr_per_arm"]
        if self.parts.config.model.mass_history:  # The engine then depends on the oldest age.
            stream["grid"] = {"max_age_myr": self.parts.config.grid.max_age_myr}
        return new_record("mocks", options | {"stream": stream}, self.parts.recorded_config())

    @cached_property
    def maker(self) -> MockMaker:
        parts = self.parts
        gaia = parts.gaia if self.observe else None
        if notice := parts.config.trust.check_map(*parts.engine.sky_error_deg):
            Notice(notice.code, f"These mocks' positions are unreliable. {notice}").warn()
        stars = limits.stars_in_stream(self.age, self.rate)
        return MockMaker(parts.engine.source(self.age), gaia, stars, self.seed)

    def lazy(self, chunks: int | Mapping[str, int] | None) -> xr.Dataset:
        shape = chunk_shape(self.maker.stars, self.realisations, chunks)
        attributes = dataset_attributes(self.record, self.realisations)
        return lazy_mocks(self.maker, self.realisations, shape, digest(self.record["settings"]), attributes)

    def write(self, location: Location) -> Store:
        Store.check(location, self.record)  # before the map is fitted
        return write_mocks(location, self.maker, self.realisations, self.record)

    def catalogue(self, field_stars: Any, like: Any) -> pd.DataFrame:
        count = limits.checked_count(field_stars, "field_stars", 0, limits.MAX_FIELD_STARS)
        rng, footprint = generator(self.seed, 0, 0, Purpose.FIELD), self.parts.footprint
        if like is None:
            field = toy_field(footprint, self.parts.gaia, count, rng)
        else:
            field = field_like(read_stars(like, required=FULL_COLUMNS).columns, footprint, count, rng)
        table = pd.DataFrame(mix(self.maker.catalogue(0), field, rng))
        table.attrs[MOCK_ATTRIBUTE] = self.truth
        return table

    @property
    def truth(self) -> dict[str, float]:
        loss = self.rate * self.parts.gaia.masses.mean
        truth = {"age_myr": self.age, "stars_per_myr_per_arm": self.rate, "mass_loss_msun_per_myr_per_arm": loss}
        history, mass = self.parts.config.model.mass_history, self.parts.config.cluster.mass_msun
        return truth | {"mass_at_accretion_msun": float(cluster_mass(np.array(self.age), history)) if history else mass}
