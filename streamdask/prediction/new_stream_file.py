"""From a cluster's name to its stream file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from streamdask.config.schema import Config
from streamdask.config.values import Overrides
from streamdask.dynamics.frames import direction
from streamdask.errors import Notice, StreamdaskError, did_you_mean
from streamdask.io.paths import PathLike
from streamdask.io.stream_file import is_name, load_config, preset_of
from streamdask.io.tables import ReadOptions, read_stars
from streamdask.prediction import file_sections
from streamdask.prediction.base_settings import DEFAULT_REFERENCE, BaseSettings, StorageOptions
from streamdask.prediction.cluster_figures import ClusterFigures
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.prediction.file_sections import Sourced, StreamFile
from streamdask.prediction.predicted_model import ENGINES, Predictor
from streamdask.survey.known_clusters import age_notices

MASS_FUNCTIONS = ("kroupa", "catalogue")


def predict_file(
    cluster: str,
    *,
    clusters: Any = None,
    metallicity: float | None = None,
    metallicities: Any = None,
    members: Any = None,
    potential: Any = None,
    engine: str = "auto",
    mass_function: str = "kroupa",
    reference: PathLike | Config | None = None,
    overrides: Overrides = None,
    options: ReadOptions | None = None,
    storage_options: StorageOptions = None,
) -> tuple[StreamFile, Any]:
    """Return the stream file of `streamdask.prediction.predict`, and the galpy object if the file needs one."""
    reference = _calibrated(reference, storage_options)
    base = BaseSettings.of(potential, overrides, storage_options, reference or load_config(DEFAULT_REFERENCE))
    if base.is_set("model.axes"):
        raise StreamdaskError("model.axes is computed from the orbit, and the model holds only on those. Leave it out.")
    choice = _engine_choice(engine, base)
    if mass_function not in MASS_FUNCTIONS:
        hint = did_you_mean(str(mass_function), MASS_FUNCTIONS)
        raise StreamdaskError(f"There is no mass function '{mass_function}'. {hint}")

    figures = ClusterFigures(cluster, ClusterTable.read(clusters, storage_options))
    name, catalogued = figures.cluster(base)
    orbiting = base.orbiting(catalogued.value)
    slope = figures.mass_function_slope() if mass_function == "catalogue" else None
    if metallicity is None:
        known_metallicity = figures.metallicity(ClusterTable.read(metallicities, storage_options))
    else:
        known_metallicity = Sourced(metallicity, "as given")
    sections = file_sections.cluster_section(orbiting, catalogued.source)
    sections |= file_sections.population_section(base, name, known_metallicity, slope)
    sections |= figures.prior_section(base) | figures.published_section()
    places = None
    if members is not None:
        options = options or ReadOptions(storage_options=storage_options)
        stars = read_stars(members, replace(options, cluster=options.cluster or name), ("ra", "dec")).columns
        places = direction(stars["ra"], stars["dec"])

    others = [] if base.is_set("window.excluded") else figures.others(orbiting.cluster)
    sections |= Predictor(base, sections, orbiting, reference, places, others).sections(choice)
    for notice in _source_notices(name, figures, base):
        notice.warn()
    return file_sections.compose(base, name, sections), base.potential_object


def _calibrated(reference: PathLike | Config | None, storage_options: StorageOptions) -> Config | None:
    if reference is None:
        return None
    name = str(reference)
    if not isinstance(reference, Config):
        is_predicted = is_name(reference) and not preset_of(name)
        reference = None if is_predicted else load_config(reference, storage_options=storage_options)
    if reference is None or reference.model.origin != "calibrated":
        name = reference.name if reference else name
        raise StreamdaskError(f"The model of {name} is itself predicted. Give a calibrated reference.")
    return reference


def _engine_choice(engine: str, base: BaseSettings) -> str:
    """The engine that was asked for, by the argument or by a setting."""
    if engine not in ENGINES:
        raise StreamdaskError(f"There is no engine '{engine}'. {did_you_mean(str(engine), ENGINES)}")
    if not base.is_set("model.engine"):
        return engine
    if engine not in ("auto", base.trial.model.engine):
        raise StreamdaskError("--engine and the setting model.engine disagree. Give only one of them.")
    return base.trial.model.engine


def _source_notices(name: str, figures: ClusterFigures, base: BaseSettings) -> list[Notice]:
    notices = age_notices(name, figures.age_gyr, base.trial.population)
    if figures.table.is_given and figures.known and not figures.is_listed:
        text = f"{figures.table.label} has no row for {name}, so its figures are the package's own."
        notices.append(Notice("cluster_not_listed", text))
    return notices
