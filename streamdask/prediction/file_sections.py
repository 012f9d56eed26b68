"""The sections of a new stream file, as `init` and `calibrate` write them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.config.model import Model
from streamdask.config.observation import REAL_SKY, Population
from streamdask.config.schema import Config
from streamdask.config.values import commented_toml, validate_config
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.paths import Location
from streamdask.io.survey_files import read_parsec
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.prediction.base_settings import BaseSettings
from streamdask.prediction.neighbours import Neighbour
from streamdask.prediction.window_plan import DEFAULT_REACH_RAD, TrackBuilder, WindowPlan, plan_window
from streamdask.survey.known_clusters import DEFAULT_METALLICITY
from streamdask.survey.population import Isochrone, embedded_isochrone, nearest_isochrone

AXES_DECIMALS = 9
_METALLICITY_LIMITS = (-4.0, 1.0)
_MASS_PAST_ISOCHRONE_MSUN = 0.003


class Sourced(NamedTuple):
    """A value or a whole section, with words on where it comes from."""

    value: Any
    source: str


Sections = dict[str, Sourced]


@dataclass(frozen=True)
class StreamFile:
    """A new stream file, with a sentence on the source of each section."""

    config: Config
    sources: dict[str, str]

    def text(self, header: str) -> str:
        """The file as TOML. The header and the sources become comments."""
        return commented_toml(self.config, header, self.sources)


def compose(base: BaseSettings, name: str, sections: Mapping[str, Sourced]) -> StreamFile:
    """Join the sections to the Sun and the potential, and apply the user's settings to the whole."""
    values = {key: getattr(base.trial, key).model_dump(exclude_none=True) for key in base.sources}
    sections = {"survey": Sourced(dict(REAL_SKY), "Errors, depth and dust follow the sky."), **sections}
    values |= {key: section.value for key, section in sections.items()}
    settings = dict(base.settings)
    if not base.is_set("population.mass_range_msun"):
        # A setting for the whole section would otherwise bring back the default range, which suits one metallicity.
        settings["population.mass_range_msun"] = values["population"]["mass_range_msun"]
    sources = base.sources | {key: section.source for key, section in sections.items()}
    for section in sources:
        if by_hand := [key for key in base.settings if key.split(".")[0] == section]:
            sources[section] += f" Set by hand: {', '.join(by_hand)}."
    return StreamFile(validate_config({"name": name, **values}, settings), sources)


def cluster_section(orbiting: OrbitingCluster, source: str) -> Sections:
    """The cluster's place, motion, mass and size."""
    return {"cluster": Sourced(orbiting.cluster.model_dump(exclude_none=True), source)}


def model_section(model: Model, source: str) -> Sections:
    """The stripping model, rounded for writing."""
    values = rounded(model.model_dump(mode="json", exclude_none=True))
    values["errors"] = rounded(model.errors, 2)
    if model.axes is not None:
        values["axes"] = np.round(model.axes, AXES_DECIMALS).tolist()
    return {"model": Sourced(values, source)}


def population_section(
    base: BaseSettings, name: str, metallicity: Sourced | None, slope: Sourced | None = None
) -> Sections:
    """The metallicity, and a range of masses that ends just above the heaviest star of its isochrone.

    A setting of `population.metallicity` wins over `metallicity`. With neither, a default is taken with a warning.
    A `slope` replaces both of the mass function's own.
    """
    population = base.trial.population
    if base.is_set("population.metallicity"):
        metallicity = Sourced(population.metallicity, "as given")
    if metallicity is None:
        Notice(
            "default_metallicity",
            f"No metallicity is known for {name}, so the isochrone has [M/H] = {DEFAULT_METALLICITY}. It sets the "
            "stars' magnitudes, and so the fitted mass loss. Give --metallicities, or set population.metallicity.",
        ).warn()
        metallicity = Sourced(DEFAULT_METALLICITY, "a default, not this cluster's")
    value, source = metallicity
    if not _METALLICITY_LIMITS[0] <= value <= _METALLICITY_LIMITS[1]:
        raise StreamdaskError(
            f"The metallicity {value} ({source}) is not that of a cluster. Give [M/H] in dex, as in -1.5."
        )
    population = population.model_copy(update={"metallicity": value})
    if population.isochrone_file:
        table = read_parsec(Location.of(population.isochrone_file, base.storage_options))
        isochrone, _ = nearest_isochrone(table, population)
    else:
        isochrone = embedded_isochrone(population)
    words = f"The metallicity is {source}. The masses end just above the isochrone."
    values = {"metallicity": value, "mass_range_msun": masses_of(isochrone, population)}
    if slope is not None:
        values["slopes"], words = [slope.value] * 2, f"{words} The mass function's slope is {slope.source}."
    return {"population": Sourced(values, words)}


def masses_of(isochrone: Isochrone, population: Population) -> list[float]:
    """The range of masses that ends just above an isochrone's heaviest star."""
    return [population.mass_range_msun[0], round(float(isochrone.mass[-1]) + _MASS_PAST_ISOCHRONE_MSUN, 3)]


def window_plan_for(
    base: BaseSettings, builder: TrackBuilder, members: Array | None = None, neighbours: Sequence[Neighbour] = ()
) -> WindowPlan:
    """Lay out the window, with the reach and the limit in latitude that the user has set."""
    reach, limit = window_limits(base)
    return plan_window(builder, members, neighbours, reach_rad=reach, min_latitude_deg=limit)


def window_limits(base: BaseSettings) -> tuple[float, float]:
    """How far the window reaches along each arm, in rad, and how near the Galactic plane, in degrees."""
    trial = base.trial
    reach = np.abs(trial.window.angle_rad).max() if base.is_set("window.angle_rad") else DEFAULT_REACH_RAD
    return float(reach), trial.query.min_latitude_deg


def sky_sections(plan: WindowPlan) -> Sections:
    """The query, track, window and control strips."""
    values = plan.sections
    extent = "the member list's extent" if values["window"]["from_members"] else "both arms"
    line = "the ridge of the model's stars" if values["track"].get("source") == "ridge" else "the cluster's orbit"
    circles = f" The circles hold {', '.join(each.name for each in plan.neighbours)}." if plan.neighbours else ""
    sources = {
        "query": "The box holds the window, its neighbours and the control strips.",
        "track": f"From {line}. The sky frame is fitted to it (Palau, Wang & Han 2025, App. A).",
        "window": f"Over {extent}, without the cluster's body and the disc.{circles}",
        "control": "The nearest strips that are clear of the main component.",
    }
    return {key: Sourced(values[key], source) for key, source in sources.items()}


def rounded(value: Any, digits: int = 8) -> Any:
    """Round a number, or every number in nested lists and dictionaries, to significant digits."""
    if isinstance(value, dict):
        return {key: rounded(each, digits) for key, each in value.items()}
    if isinstance(value, list):
        return [rounded(each, digits) for each in value]
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value
