"""From a cluster's name to its stream file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from streamdask.config.cluster_names import identity, suggestion
from streamdask.config.galaxy import Cluster
from streamdask.config.schema import Config
from streamdask.config.values import Overrides, preset_names
from streamdask.dynamics.frames import direction
from streamdask.errors import StreamdaskError, did_you_mean
from streamdask.io.paths import Location, PathLike, check_writable_file
from streamdask.io.stream_file import load_config
from streamdask.io.tables import ReadOptions, read_stars
from streamdask.prediction import file_sections
from streamdask.prediction.base_settings import DEFAULT_REFERENCE, BaseSettings, StorageOptions
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.prediction.file_sections import Sourced, StreamFile
from streamdask.prediction.neighbours import neighbours_of
from streamdask.prediction.predicted_model import ENGINES, Predictor
from streamdask.stream import Stream


class PredictedStream(Stream):
    """A stream that remembers where each section of its file comes from, and says so when it is saved."""

    def __init__(self, file: StreamFile, potential: Any = None, storage_options: StorageOptions = None) -> None:
        super().__init__(file.config, potential, storage_options)
        self.file = file

    def save(self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None) -> None:
        """Write the stream file, with the source of each section as a comment."""
        location = Location.of(path, storage_options)
        check_writable_file(location, overwrite)
        location.write(self.file.text("Written by `streamdask init`.").encode())


def predict(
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
) -> PredictedStream:
    """Predict the stream of a cluster that has no N-body run of its own, as ``streamdask init`` does.

    The stripping model is fitted to test stars that escape from a live cluster on this one's orbit.

    Parameters
    ----------
    cluster : str
        The name of a preset, or a name in `clusters`. Any name will do if `overrides` gives the ``cluster`` section.
    clusters : path, URL or table, optional
        A table of clusters with their positions (deg), distances (kpc), proper motions (mas/yr), radial velocities
        (km/s), masses (M☉), half-mass radii (pc) and relaxation times (Myr). Other units are converted if the table
        states them. Its errors become the stream file's priors, and its other clusters are left out of the window.
    metallicity : float, optional
        [M/H] of the isochrone, in dex. By default it comes from `metallicities`, or else from the cluster's preset.
        Failing those it is −1.5, with a warning.
    metallicities : path, URL or table, optional
        A table of clusters' names and metallicities.
    members : path, URL or table, optional
        A member list, whose extent becomes the window. A fitted age is then only a lower limit. Without a list the
        window covers 1 rad of each arm. From a file of many clusters' lists, this cluster's own is taken.
    potential : str, path or galpy potential, optional
        The name of a galpy potential, a preset or stream file that has it, or a galpy object. By default it is the
        paper's, or that of `reference`.
    engine : {"auto", "angles", "orbits"}
        How stars are taken from the cluster to the sky. "auto" takes angles where they are accurate, for speed.
    mass_function : {"kroupa", "catalogue"}
        Kroupa's mass function, or one power law with the slope in the column ``MF`` of `clusters`.
    reference : str or path, optional
        A calibrated stream whose model is scaled to this cluster, in place of the live cluster. It also supplies the
        Sun's place and motion.
    overrides : mapping or list of str, optional
        Settings of the stream file, as ``{"section.key": value}`` or ``"section.key=value"``. Those of the cluster,
        the Sun and the potential enter the prediction.
    options : ReadOptions, optional
        How to read `members`.
    storage_options : mapping, optional
        Passed to fsspec for remote files.

    Returns
    -------
    Stream
        The predicted stream. Its ``save`` writes the stream file.

    Raises
    ------
    OrbitError
        If the cluster is unbound, or angles were asked for and its orbit has none.
    StreamdaskError
        If an input is missing or wrong, or the whole stream lies behind the disc.

    Examples
    --------
    >>> from streamdask.prediction import predict
    >>> stream = predict("m68")
    >>> stream.config.model.engine, round(stream.config.model.constant_gaussian.mean_mrad_myr, 1)
    ('angles', 0.4)
    >>> stream.save("predicted.toml")
    """
    if reference is not None and not isinstance(reference, Config):
        reference = load_config(reference, storage_options=storage_options)
    if reference is not None and reference.model.origin != "calibrated":
        raise StreamdaskError(f"The model of {reference.name} is itself predicted. Give a calibrated reference.")
    base = BaseSettings.of(potential, overrides, storage_options, reference or load_config(DEFAULT_REFERENCE))
    if base.is_set("model.axes"):
        raise StreamdaskError("model.axes is computed from the orbit, and the model holds only on those. Leave it out.")
    choice = _engine_choice(engine, base)
    table = None if clusters is None else ClusterTable.read(clusters, storage_options)
    preset = next((each for each in map(load_config, preset_names()) if identity(each.name) == identity(cluster)), None)
    name, catalogued = _find_cluster(cluster, table, preset, base)
    orbiting = base.orbiting(catalogued.value)
    slope = _find_slope(name, mass_function, table)
    known_metallicity = _find_metallicity(name, metallicity, metallicities, preset, base)
    sections = file_sections.cluster_section(orbiting, catalogued.source)
    sections |= file_sections.population_section(base, name, known_metallicity, slope)
    sections |= _prior_section(name, table, preset)
    places = None
    if members is not None:
        options = options or ReadOptions(storage_options=storage_options)
        stars = read_stars(members, replace(options, cluster=options.cluster or name), ("ra", "dec")).columns
        places = direction(stars["ra"], stars["dec"])

    neighbours = neighbours_of(orbiting, table.others(name)) if table and not base.is_set("window.excluded") else []
    sections |= Predictor(base, sections, orbiting, reference, places, neighbours).sections(choice)
    file = file_sections.compose(base, name, sections)
    return PredictedStream(file, base.potential_object, storage_options)


def _engine_choice(engine: str, base: BaseSettings) -> str:
    """The engine that was asked for, by the argument or by a setting."""
    if engine not in ENGINES:
        raise StreamdaskError(f"There is no engine '{engine}'. {did_you_mean(str(engine), ENGINES)}")
    if not base.is_set("model.engine"):
        return engine
    if engine not in ("auto", base.trial.model.engine):
        raise StreamdaskError("--engine and the setting model.engine disagree. Give only one of them.")
    return base.trial.model.engine


def _find_slope(name: str, mass_function: str, table: ClusterTable | None) -> Sourced | None:
    if mass_function == "kroupa":
        return None
    if mass_function != "catalogue":
        hint = did_you_mean(str(mass_function), ("kroupa", "catalogue"))
        raise StreamdaskError(f"There is no mass function '{mass_function}'. {hint}")
    if table is None:
        raise StreamdaskError("The catalogue's mass function needs a catalogue. Name one with --clusters.")
    return Sourced(table.mass_function_slope(name), f"the cluster's own today, from {table.label}")


def _prior_section(name: str, table: ClusterTable | None, preset: Config | None) -> file_sections.Sections:
    """How well the cluster is known, from the same source as its values."""
    if table is not None and (widths := table.uncertainties(name)):
        return {
            "galaxy_prior": Sourced(file_sections.rounded(widths, 3), f"The cluster's errors are from {table.label}.")
        }
    if table is None and preset is not None:
        widths = {key: value for key, value in preset.galaxy_prior if key.startswith("cluster_")}
        return {"galaxy_prior": Sourced(widths, f"The cluster's errors are from the preset of {preset.name}.")}
    return {}


def _find_cluster(
    name: str, table: ClusterTable | None, preset: Config | None, base: BaseSettings
) -> tuple[str, Sourced]:
    """The cluster's name as its source spells it, and the values of its section."""
    required = [key for key, field in Cluster.model_fields.items() if field.is_required()]
    needed = [key for key in required if not base.is_set(f"cluster.{key}")]
    if table is not None:
        listed, values = table.cluster(name)
        if missing := [key for key in needed if key not in values]:
            raise StreamdaskError(
                f"There is no {missing[0]} for {listed} in {table.label}. Give --set cluster.{missing[0]}=VALUE."
            )
        return listed, Sourced(values, f"From {table.label}.")
    if preset is not None:
        values = {key: value for key, value in preset.published.items() if key in Cluster.model_fields}
        return preset.name, Sourced(
            values | preset.cluster.model_dump(exclude_none=True), f"From the preset of {preset.name}."
        )
    if not needed:
        return name, Sourced({}, "From the settings.")
    names = [load_config(each).name for each in preset_names()]
    raise StreamdaskError(
        f"'{name}' is not a preset ({', '.join(names)}). {suggestion(name, names)} "
        "For another cluster, name a table with --clusters."
    )


def _find_metallicity(
    name: str, given: float | None, metallicities: Any, preset: Config | None, base: BaseSettings
) -> Sourced | None:
    """The metallicity that was given, or else the table's, or else the preset's."""
    if given is not None:
        return Sourced(given, "as given")
    if metallicities is not None:
        table = ClusterTable.read(metallicities, base.storage_options)
        if (listed := table.metallicity(name)) is not None:
            return Sourced(listed, f"from {table.label}")
    return Sourced(preset.population.metallicity, f"from the preset of {preset.name}") if preset else None
