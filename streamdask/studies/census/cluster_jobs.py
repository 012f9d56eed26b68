"""The jobs that a census does for each cluster. Each saves its outcome, so that a killed census goes on."""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamdask._utils.progress import progress_bar, quietly
from streamdask._utils.version import __version__
from streamdask.config.schema import Config
from streamdask.config.values import PATH_SETTINGS, config_values, validate_config
from streamdask.dynamics.galaxy_family import SHARED
from streamdask.errors import StreamdaskError, StreamdaskWarning
from streamdask.io.cache import digest
from streamdask.io.paths import Location, read_input
from streamdask.io.results import SUMMARY, claim_results_folder
from streamdask.io.stream_file import load_config
from streamdask.io.tables import ReadOptions, keep_list
from streamdask.measurement.checks import check_galaxy
from streamdask.measurement.fitted_galaxy import GalaxyFit
from streamdask.measurement.galaxy_summary import summarise_galaxy
from streamdask.measurement.member_counts import cuts_for, fit_to_members
from streamdask.measurement.star_selection import GivenStars
from streamdask.measurement.stream_parts import Parts
from streamdask.parallel.jobs import map_jobs
from streamdask.prediction import predict
from streamdask.prediction.base_settings import DEFAULT_REFERENCE, BaseSettings
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.prediction.file_sections import StreamFile
from streamdask.prediction.window_plan import HiddenByDiscError
from streamdask.stream import Stream, parts_of
from streamdask.studies.census.cluster_list import Entry, cause_of

STREAM_FILE, MEMBERS_FILE = "stream.toml", "members.fits"
ALONE, _TOGETHER = "census-alone.json", "census-together.json"
_RESULT_FILES = (SUMMARY, "report.html", "posterior.png", "posterior.csv", "posterior.nc", "marginal.nc", "stars.csv")
# Only the fixed-Galaxy results use a grid, and the table does not. Those warn if these are too few.
_REALISATIONS = {"angles": 100, "orbits": 50}
_HEADER = "Written by `streamdask census`. galaxy_prior.measured, if present, is what the other streams measured."

# What a job found, as JSON holds it. A job that failed has only a "cause".
Outcome = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """What the jobs of all clusters share."""

    out: Location
    clusters: ClusterTable
    metallicities: ClusterTable | None
    engine: str
    mass_function: str
    max_g: float | None
    draws: int | None
    realisations: int | None
    seed: int


Measure = Callable[[Plan, Outcome, Config, Location], None]


def fit_alone(plan: Plan, entry: Entry) -> Outcome:
    """Make the cluster's stream file, and fit the Galaxy to this stream alone."""
    return attempt(plan.out / entry.folder, lambda folder: _fit_alone(plan, entry, folder))


def measure_together(plan: Plan, job: tuple[Entry, Outcome, Mapping[str, Any], Measure]) -> Outcome:
    """Measure the stream with some further settings, which hold what the other streams found."""
    return attempt(plan.out / job[0].folder, lambda folder: _measure_together(plan, *job[1:], folder))


def withdraw_results(folder: Location) -> None:
    """Remove what an earlier census left for a cluster that has now failed, so that nobody takes it for this one's."""
    if (folder / ALONE).exists():
        for name in _RESULT_FILES:
            (folder / name).remove()


def other_clusters(out: Location, entries: Iterable[Entry]) -> list[str]:
    """The folders that an earlier census left, of clusters that are not in this one."""
    others = sorted(set(out.names()) - {each.folder for each in entries})
    return [name for name in others if (out / name).is_folder() and ALONE in (out / name).names()]


def named_files(plan: Plan, settings: Mapping[str, Any]) -> list[str]:
    """Check some settings, and return a checksum of each file that they name."""
    options = plan.out.storage_options
    config = BaseSettings.of(DEFAULT_REFERENCE, settings, options).trial
    paths = {f"{section}.{key}": getattr(getattr(config, section), key) for section, key in PATH_SETTINGS}
    return [_checksum(read_input(Location.of(path, options), f"file of {key},")) for key, path in paths.items() if path]


def attempt(folder: Location, work: Callable[[Location], Outcome]) -> Outcome:
    """A failure is not saved, so the next run tries again."""
    try:
        if not folder.parent.names():
            raise StreamdaskError(f"A worker cannot see {folder.parent}. Put --out on a shared disk, or in a bucket.")
        with quietly():
            return work(folder)
    except Exception as error:
        return {"cause": cause_of(error), "is_out_of_reach": isinstance(error, HiddenByDiscError)}


def run_jobs(
    task: str, label: str, job: Callable[[Plan, Any], Outcome], plan: Plan, items: Mapping[Entry, Any]
) -> dict[str, Outcome]:
    """Return the outcomes by the clusters' names, in the order of the `items`."""
    ended = {}
    with progress_bar(label, len(items)) as advance:
        for folder, outcome in map_jobs(task, job, plan, {entry.folder: item for entry, item in items.items()}):
            ended[folder] = {"cause": str(outcome)} if isinstance(outcome, Exception) else outcome
            advance(1)
    return {entry.name: ended[entry.folder] for entry in items}


def file_key(plan: Plan, entry: Entry) -> list[Any]:
    """All that a cluster's stream file depends on, but its members."""
    tables = [each and str(each.table.as_array().tolist()) for each in (plan.clusters, plan.metallicities)]
    units = [str(column.unit) + name for name, column in plan.clusters.table.columns.items()]
    choices = [plan.engine, plan.mass_function, plan.max_g, repr(entry.settings), named_files(plan, entry.settings)]
    return [__version__, entry.name, tables, units, choices]


def start_afresh(folder: Location) -> None:
    claim_results_folder(folder)
    withdraw_results(folder)
    for name in (STREAM_FILE, ALONE):
        (folder / name).remove()


def stream_file_of(plan: Plan, entry: Entry, members: Location | None) -> tuple[Parts, Outcome]:
    """Make the cluster's stream file as `init` does."""
    storage_options = plan.out.storage_options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StreamdaskWarning)
        stream = predict(
            entry.name,
            clusters=plan.clusters,
            metallicities=plan.metallicities,
            members=members,
            engine=plan.engine,
            mass_function=plan.mass_function,
            overrides=entry.settings,
            options=ReadOptions(storage_options=storage_options),
            storage_options=storage_options,
        )
    notices = [[each.message.code, str(each.message)] for each in caught if isinstance(each.message, StreamdaskWarning)]
    file = {"config": config_values(stream.config), "sources": stream.file.sources, "notices": notices}
    return parts_of(stream), file | {"orbit": _orbit(parts_of(stream))}


def _fit_alone(plan: Plan, entry: Entry, folder: Location) -> Outcome:
    assert entry.stars is not None
    stars = {name: _checksum(str(values.tolist()).encode()) for name, values in entry.stars.columns.items()}
    key = digest([file_key(plan, entry), stars, entry.stars.dereddened, entry.stars.notes, entry.stars.metadata])
    if (saved := saved_outcome(folder / ALONE, key)) and (folder / MEMBERS_FILE).exists():
        return saved

    start_afresh(folder)
    keep_list(entry.stars, folder / MEMBERS_FILE)
    parts, file = stream_file_of(plan, entry, folder / MEMBERS_FILE)
    options = ReadOptions(storage_options=folder.storage_options)
    given = GivenStars.for_fit(folder / MEMBERS_FILE, None, options, "members", entry.name)
    selection = given.select_for_fit(parts.config, parts.selector("members", plan.max_g))
    fit = fit_to_members(parts, selection, cuts_for(parts, selection))
    return save_outcome(folder / ALONE, {"key": key, **file, **describe_fit(fit, parts)})


def describe_fit(fit: GalaxyFit, parts: Parts) -> Outcome:
    """All that the common Galaxy needs of one stream's fit."""
    blocks = summarise_galaxy(fit)
    return blocks | {
        "mean": fit.mean[:SHARED].tolist(),
        "covariance": fit.covariance[:SHARED, :SHARED].tolist(),
        "doubts": [[each.code, each.text] for each in check_galaxy(blocks, parts.config)],
    }


def _orbit(parts: Parts) -> dict[str, float]:
    """The tidal frequency is √2 v_c / r on the circular orbit at r = r_peri (1 + e), which strips about as fast."""
    orbit = parts.orbiting.spherical
    radius = orbit.pericentre * (1 + orbit.eccentricity)
    speed = parts.orbiting.galaxy.field.circular_speed(radius)
    return {
        "pericentre_kpc": orbit.pericentre,
        "apocentre_kpc": orbit.apocentre,
        "tidal_frequency_per_gyr": float(1e3 * np.sqrt(2) * speed / radius),
    }


def measure_list(plan: Plan, alone: Outcome, config: Config, folder: Location) -> None:
    """Measure a stream as `run --members` does."""
    Stream(config, None, folder.storage_options).measure(
        folder / MEMBERS_FILE,
        out=folder,
        draws=plan.draws,
        realisations=plan.realisations or _REALISATIONS[config.model.engine],
        max_g=plan.max_g,
        options=ReadOptions(storage_options=folder.storage_options),
        seed=plan.seed,
    )


def _measure_together(
    plan: Plan, alone: Outcome, settings: Mapping[str, Any], measure: Measure, folder: Location
) -> Outcome:
    text = StreamFile(validate_config(alone["config"], settings), alone["sources"]).text(_HEADER)
    key = digest([alone["key"], text, plan.draws, plan.realisations, plan.seed])
    saved = saved_outcome(folder / _TOGETHER, key)
    with suppress(FileNotFoundError):
        summary = (folder / SUMMARY).read()
        if saved and saved["summary"] == _checksum(summary) and (folder / STREAM_FILE).read() == text.encode():
            return {"summary": json.loads(summary)}

    withdraw_results(folder)
    (folder / STREAM_FILE).write(text.encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StreamdaskWarning)  # The summary holds them.
        measure(plan, alone, load_config(folder / STREAM_FILE, None, folder.storage_options), folder)
    summary = (folder / SUMMARY).read()
    save_outcome(folder / _TOGETHER, {"key": key, "summary": _checksum(summary)})
    return {"summary": json.loads(summary)}


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def saved_outcome(file: Location, key: str) -> Outcome | None:
    """A file that is absent, damaged or of other inputs is as good as none."""
    with suppress(FileNotFoundError, NotADirectoryError, json.JSONDecodeError, UnicodeDecodeError):
        saved = json.loads(file.read())
        if isinstance(saved, dict) and saved.get("key") == key:
            return saved
    return None


def save_outcome(file: Location, outcome: Outcome) -> Outcome:
    """Return what a later run will read, so that resuming changes no digit."""
    text = json.dumps(outcome, indent=1, allow_nan=False)
    file.write(text.encode())
    return json.loads(text)
