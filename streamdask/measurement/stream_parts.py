"""Builds each part of a stream on first use, and hands it only the settings that it uses."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.cuts import Preselection, Track
from streamdask.config.dependence import sections_used, settings_in
from streamdask.config.limits import checked_max_g, checked_selection
from streamdask.config.schema import MAX_AGE_MYR, Config
from streamdask.config.values import FILE_SETTINGS, PATH_SETTINGS, config_values
from streamdask.dynamics.potential import Galaxy
from streamdask.dynamics.track import SkyTrack
from streamdask.errors import StreamdaskError
from streamdask.io.cache import cached, pack
from streamdask.io.paths import Location
from streamdask.io.survey_files import build_gaia
from streamdask.measurement.angles_engine import AnglesEngine
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.measurement.engine import Engine
from streamdask.measurement.orbits_engine import OrbitsEngine
from streamdask.measurement.ridge_stars import trace_ridge
from streamdask.selection.bundle import Bundle, draw_bundle
from streamdask.selection.colour_magnitude import polygons_for
from streamdask.selection.footprint import Footprint, sky_frame_for
from streamdask.selection.selector import SelectionTables, Selector
from streamdask.stripping.laws import StrippingLaws
from streamdask.survey.gaia import Gaia


class Parts:
    """The wiring between a stream file and the parts that do the work."""

    def __init__(self, config: Config, potential: Any = None, storage_options: Mapping[str, Any] | None = None) -> None:
        galaxy = None if potential is None else Galaxy.from_object(potential)
        if galaxy is not None:
            if config.potential.fingerprint not in (None, galaxy.fingerprint):
                raise StreamdaskError("This potential's forces are not those that the stream file was made with.")
            config = config.model_copy(update={"potential": config.potential.standing_for(galaxy.fingerprint)})
        self.config, self.potential_object, self.storage_options = config, potential, storage_options
        self.orbiting = OrbitingCluster(config.cluster, config.sun, config.potential, galaxy)
        # With a mass history, older stars leave faster, so the map's extent depends on the oldest age.
        oldest = config.grid.max_age_myr if config.model.mass_history else MAX_AGE_MYR
        self.angles = AnglesEngine(self.orbiting, config.model, oldest)
        self.engine: Engine = (
            OrbitsEngine(self.orbiting, config.model) if config.model.engine == "orbits" else self.angles
        )

    @property
    def laws(self) -> StrippingLaws:
        return self.engine.laws

    @cached_property
    def track(self) -> SkyTrack:
        return self.trace(self.config.track)

    def trace(self, settings: Track) -> SkyTrack:
        """Return the cluster's orbit on the sky, or the ridge line of the model's stars beside it."""
        orbit, orbiting = self.engine.track(settings), self.orbiting
        if settings.source == "orbit":
            return orbit
        oldest = self.angles.oldest
        model = self.config.model.model_dump(
            mode="json", exclude={"stars_per_myr_per_arm", "source", "errors", "untested"}
        )
        key = [
            "ridge",
            orbiting.cache_key,
            orbiting.cluster.model_dump(),
            model,
            oldest,
            settings.model_dump(exclude={"sky_frame"}),
        ]
        return cached(SkyTrack, key, lambda: trace_ridge(orbit, self.engine, orbiting, self.config.model, oldest))

    @cached_property
    def sky_frame(self) -> Array:
        return sky_frame_for(self.config.track, self.config.window, self.config.cluster, self.track)

    @cached_property
    def footprint(self) -> Footprint:
        return Footprint(self.config.query, self.config.window, self.track, self.sky_frame)

    @cached_property
    def gaia(self) -> Gaia:
        return build_gaia(self.config.population, self.config.survey, self.storage_options)

    def selector(self, kind: str, max_g: Any) -> Selector:
        """Build the selection for member lists ('members') or for raw Gaia rows ('full')."""
        kind, limit, footprint = checked_selection(kind), checked_max_g(max_g), self.footprint
        tables = SelectionTables(footprint.track, footprint.sky_frame, self.gaia.dust)
        if kind == "full":
            polygons = polygons_for(self.config.colour_magnitude, self.config.window, self.track, self.gaia)
            tables = SelectionTables(tables.track, tables.sky_frame, tables.dust, self._bundle, polygons)
        return selector_from(self.config, tables, limit)

    def settings_of(self, *parts: Callable[..., Any]) -> dict[str, Any]:
        """Return all the settings that the engine and some further parts depend on, for a store's record."""
        sections, checksums = sections_used(OrbitingCluster, type(self.engine), *parts), {}
        if build_gaia in parts:
            gaia = self.gaia
            contents = {"isochrone_file": gaia.isochrone, "dust_file": gaia.dust.map, "m10_file": gaia.m10}
            for section, key in FILE_SETTINGS:
                if getattr(getattr(self.config, section), key):
                    data = b"".join(array.tobytes() for array in pack(contents[key]).values())
                    checksums[key] = hashlib.sha256(data).hexdigest()[:12]
        return settings_in(self.config, sections, checksums)

    def recorded_config(self) -> dict[str, Any]:
        """Return the whole stream file's values, with no credential in any URL."""
        return recorded_values(self.config)

    @cached_property
    def _bundle(self) -> Bundle:
        return _cached_bundle(self.orbiting, self.config.preselection, self.config.track, self.sky_frame)


def recorded_values(config: Config) -> dict[str, Any]:
    values = config_values(config)
    for section, key in PATH_SETTINGS:
        if key in values[section]:
            values[section][key] = str(Location.of(values[section][key]))
    return values


def selector_from(config: Config, tables: SelectionTables, max_g: float | None) -> Selector:
    """Build a selection from its tables, which are either fresh or read from a stored grid."""
    return Selector(config.query, config.window, tables, config.preselection.threshold, max_g)


def selection_parts(kind: str) -> list[Callable[..., Any]]:
    """List the parts that decide whether a star is selected."""
    for_lists: list[Callable[..., Any]] = [OrbitingCluster, Engine.track, sky_frame_for, build_gaia, Selector]
    return [*for_lists, _cached_bundle, polygons_for] if kind == "full" else for_lists


def _cached_bundle(orbiting: OrbitingCluster, settings: Preselection, track: Track, sky_frame: Array) -> Bundle:
    rotation = np.eye(3) if settings.frame == "icrs" else sky_frame

    def make() -> Bundle:
        halo = orbiting.potential.halo
        return draw_bundle(
            orbiting.cluster, orbiting.sun, halo, orbiting.galaxy, orbiting.field, settings, track, rotation
        )

    # The threshold is applied to the bundle afterwards.
    spreads = settings.model_dump(exclude={"threshold"})
    return cached(Bundle, [orbiting.cache_key, spreads, track.time_myr, rotation.round(9).tolist()], make)
