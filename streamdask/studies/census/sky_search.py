"""The first stage of a census of Gaia's rows: one pass over the rows, and a search for each cluster's stream."""

from __future__ import annotations

import io
import json
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from zipfile import BadZipFile

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from streamdask._utils.arrays import Array, Columns, take
from streamdask.config.schema import Config
from streamdask.config.values import validate_config
from streamdask.dynamics.frames import direction, separation_deg
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.cache import digest
from streamdask.io.paths import Location
from streamdask.io.tables import ReadOptions
from streamdask.io.tables.formats import is_path
from streamdask.measurement.archive_download import ArchiveOptions, catalogue_from_archive
from streamdask.measurement.field_counts import count_field
from streamdask.measurement.field_model import FieldModel
from streamdask.measurement.field_search import search_field
from streamdask.measurement.pipeline import analyse
from streamdask.measurement.raw_catalogue import RawCatalogue
from streamdask.measurement.selected_stars import Selection
from streamdask.measurement.stream_parts import Parts
from streamdask.parallel.visibility import fingerprint_of
from streamdask.selection.field_band import FieldRows
from streamdask.selection.selector import FULL_COLUMNS
from streamdask.studies.census import cluster_jobs
from streamdask.studies.census.cluster_jobs import Outcome, Plan, attempt, run_jobs, save_outcome, saved_outcome
from streamdask.studies.census.cluster_list import Entry, cause_of

_NOT_COVERED = {"cause": "The rows do not cover this cluster's stream.", "is_out_of_reach": True}
_FILE, _ROWS, _MASKED = "census-file.json", "census-rows.npz", "census-masked.json"
_LIKELY, _MOST_SHARED, _FEWEST_SHARED, _MASK_WIDTHS = 0.3, 0.5, 3, 3.0
_MEMBER_COLUMNS = ("ra", "dec", "width_deg")

Masks = list[dict[str, Any]]


@dataclass(frozen=True)
class Source:
    """Gaia's rows: one `catalogue` for all the clusters, or else a download for each. `key` changes if they do."""

    catalogue: RawCatalogue | None
    archive: ArchiveOptions | None
    key: str

    @classmethod
    def of(cls, catalogue: Any, archive: ArchiveOptions | None, options: ReadOptions) -> Source:
        if archive:
            return cls(
                None, archive, uuid.uuid4().hex if archive.overwrite else digest([archive.url, archive.whole_box])
            )
        opened = RawCatalogue(catalogue, options, FULL_COLUMNS)
        if not is_path(catalogue):
            return cls(opened, None, uuid.uuid4().hex)
        location = Location.of(catalogue, options.storage_options)
        return cls(opened, None, digest([str(location), fingerprint_of(location), repr(options)]))


def search_sky(plan: Plan, entries: Sequence[Entry], source: Source) -> dict[str, Outcome]:
    """Return each cluster's outcome. That of a detection holds its fit of the Galaxy, and its likely members."""
    outcomes = run_jobs("plan-search", "Making the stream files", _plan, plan, {e: (e, source.key) for e in entries})
    bands = {each: outcomes[each.name].pop("band") for each in entries if "band" in outcomes[each.name]}
    for group in [[each] for each in bands] if source.archive else [list(bands)] * bool(bands):
        configs = [validate_config(outcomes[each.name]["config"]) for each in group]
        folders = [plan.out / each.folder for each in group]
        try:
            catalogue = source.catalogue or _downloaded(configs[0], folders[0], source)
        except StreamdaskError as error:
            outcomes[group[0].name] = {"cause": f"Its download failed. {cause_of(error)}"}
            continue
        found = catalogue.fields_of([(config, bands[each]) for config, each in zip(configs, group, strict=True)])
        for entry, folder, (rows, notices) in zip(group, folders, found, strict=True):
            outcomes[entry.name]["is_covered"] = _keep_rows(folder, outcomes[entry.name]["key"], rows, notices)
    searched = [each for each in entries if outcomes[each.name].pop("is_covered", False)]

    def search(label: str, masks: Mapping[Entry, Masks]) -> dict[str, Outcome]:
        jobs = {each: (each, outcomes[each.name], len(searched), own) for each, own in masks.items()}
        return run_jobs("search-stream", label, _search, plan, jobs) if jobs else {}

    unsearched = {name: each if "cause" in each else _NOT_COVERED for name, each in outcomes.items()}
    first = with_owners(unsearched | search("Searching for the streams", {each: [] for each in searched}))
    # A stream enters the common Galaxy only if it is still found without the stars of those that cross it.
    crossed = {each: crossing_masks(plan.out, each, first) for each in searched if "members" in first[each.name]}
    return first | search("Searching the crossed streams again", {each: own for each, own in crossed.items() if own})


def threshold_for(sigma: float, searches: int) -> float:
    """Return the significance that one of many searches reaches by chance as seldom as a single one does `sigma`."""
    return round(float(-ndtri_exp(log_ndtr(-sigma) - np.log(searches))), 2)


def crossing_masks(out: Location, entry: Entry, outcomes: Mapping[str, Outcome]) -> Masks:
    """Cover the other streams wherever their members pass for this one's candidates."""
    rows, masks = _rows_in(out / entry.folder, outcomes[entry.name]["rows_key"]), []
    for name, other in outcomes.items():
        if name == entry.name or "members" not in other or not rows or not rows[0]:
            continue
        members = {key: np.array(values) for key, values in other["members"].items()}
        shared = take(members, _is_among(members, rows[0].stars))
        if len(shared["ra"]) < _FEWEST_SHARED:
            continue
        directions = direction(shared["ra"], shared["dec"])
        while len(directions):
            ra, dec, radius = (float(shared[key][0]) for key in _MEMBER_COLUMNS)
            masks.append(
                {"name": f"the stream of {name}", "centre_deg": [ra, dec], "radius_deg": _MASK_WIDTHS * radius}
            )
            left = separation_deg(directions, directions[0]) > _MASK_WIDTHS * radius / 2
            shared, directions = take(shared, left), directions[left]
    return masks


def field_settings(outcome: Outcome, threshold: float, masks: Masks) -> dict[str, Any]:
    """Return the settings of one search among many, with further masks beside the cluster's own."""
    own = outcome["config"].get("field", {}).get("masks", ())
    return {"field.detection_sigma": threshold, "field.masks": [*own, *masks]}


def measure_field(plan: Plan, alone: Outcome, config: Config, folder: Location) -> None:
    """Measure a stream from its saved candidates, as `run --catalogue` does, but without the paper's analysis."""
    parts, (rows, notices) = Parts(config, None, folder.storage_options), _needed_rows(folder, alone["rows_key"])
    model = FieldModel.of(parts, plan.max_g)
    nothing = take(rows.stars | {"main_component": rows.stars["is_good"]}, np.zeros(0, int))
    counts = [("in the band about the track", rows.in_band), ("candidates", len(rows.stars["ra"]))]
    selection = Selection(config, model.band.residuals.selector, nothing, counts, notices, field_rows=rows)
    analyse(parts, selection, model, None, folder, plan.draws, plan.seed)


def _plan(plan: Plan, job: tuple[Entry, str]) -> Outcome:
    """Make the stream file. If the candidates are not saved yet, add the band in which they are to be gathered."""
    entry, source = job

    def work(folder: Location) -> Outcome:
        key = digest([cluster_jobs.file_key(plan, entry), source])
        if not (outcome := saved_outcome(folder / _FILE, key)):
            outcome = {"key": key, **cluster_jobs.stream_file_of(plan, entry, None)[1]}
        if rows := _rows_in(folder, key):
            return outcome | {"is_covered": rows[0] is not None}
        band = FieldModel.of(Parts(validate_config(outcome["config"]), None, folder.storage_options), plan.max_g).band
        cluster_jobs.start_afresh(folder)
        return save_outcome(folder / _FILE, outcome) | {"band": band}

    return attempt(plan.out / entry.folder, work)


def _search(plan: Plan, job: tuple[Entry, Outcome, int, Masks]) -> Outcome:
    entry, planned, searches, masks = job

    def work(folder: Location) -> Outcome:
        key = digest([planned["key"], searches, plan.seed, masks])
        if saved := saved_outcome(file := folder / (_MASKED if masks else cluster_jobs.ALONE), key):
            return saved
        threshold = threshold_for(validate_config(planned["config"]).field.detection_sigma, searches)
        config = validate_config(planned["config"], field_settings(planned, threshold, masks))
        parts = Parts(config, None, folder.storage_options)
        search = search_field(FieldModel.of(parts, plan.max_g), _needed_rows(folder, planned["key"])[0], plan.seed)
        outcome = planned | {"key": key, "rows_key": planned["key"], "sigma": search.sigma, "threshold": threshold}
        if search.is_detected and not (counted := count_field(search)).is_too_wide:
            fit = counted.galaxy
            stars = take(fit.stars, fit.membership > _LIKELY)
            ridge = fit.posterior.ridge.width[:, 0] * fit.posterior.mixture.widths[0, 0]
            stars["width_deg"] = np.interp(stars["angle"], fit.observations.nodes, ridge).round(3)
            outcome |= cluster_jobs.describe_fit(fit, parts)
            outcome["members"] = {name: stars[name].tolist() for name in _MEMBER_COLUMNS}
        return save_outcome(file, outcome)

    return attempt(plan.out / entry.folder, work)


def with_owners(outcomes: dict[str, Outcome]) -> dict[str, Outcome]:
    """If two searches found the same stars, they belong to the more significant one, and the other found nothing."""
    owned: Columns = {"ra": np.empty(0), "dec": np.empty(0)}
    for name in sorted(outcomes, key=lambda each: -outcomes[each].get("sigma", 0)):
        if members := outcomes[name].get("members"):
            if _is_among(members, owned).mean() > _MOST_SHARED:
                outcomes[name] = {key: each for key, each in outcomes[name].items() if key not in ("members", "mean")}
            else:
                owned = {key: np.append(values, members[key]) for key, values in owned.items()}
    return outcomes


def _is_among(stars: Mapping[str, Any], others: Columns) -> Array:
    return np.isin(np.add(stars["ra"], np.multiply(1j, stars["dec"])), others["ra"] + 1j * others["dec"])


def _downloaded(config: Config, folder: Location, source: Source) -> RawCatalogue:
    assert source.archive is not None
    place = catalogue_from_archive(Parts(config, None, folder.storage_options), folder, source.archive)
    return RawCatalogue(place.url, ReadOptions(storage_options=folder.storage_options), FULL_COLUMNS)


def _keep_rows(folder: Location, key: str, rows: FieldRows | None, notices: list[Notice]) -> bool:
    """Save a band's candidates, or that it has no row. Return whether it has any."""
    rows = rows if rows and rows.in_band else None
    counts = rows and {name: getattr(rows, name) for name in ("in_band", "incomplete", "brightest", "is_planned")}
    about = {"key": key, "counts": counts, "notices": [[each.code, each] for each in notices]}
    arrays: dict[str, Any] = {"about": np.array(json.dumps(about))}
    if rows:
        arrays |= {f"stars.{name}": each for name, each in rows.stars.items() if each.dtype != object}
        arrays["covered"] = rows.covered
    np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
    (folder / _ROWS).write(buffer.getvalue())
    return rows is not None


def _rows_in(folder: Location, key: str) -> tuple[FieldRows | None, list[Notice]] | None:
    """A file that is absent, damaged or of other inputs is as good as none."""
    try:
        saved = io.BytesIO((folder / _ROWS).read())
    except (FileNotFoundError, NotADirectoryError):
        return None
    with suppress(BadZipFile, EOFError, KeyError, ValueError), np.load(saved, allow_pickle=False) as file:
        if (about := json.loads(file["about"].item()))["key"] == key:
            stars = {name.removeprefix("stars."): file[name] for name in file if name.startswith("stars.")}
            rows = FieldRows(stars, covered=file["covered"], **about["counts"]) if stars else None
            return rows, [Notice(*pair) for pair in about["notices"]]
    return None


def _needed_rows(folder: Location, key: str) -> tuple[FieldRows, list[Notice]]:
    rows, notices = _rows_in(folder, key) or (None, [])
    if rows is None:
        raise StreamdaskError(f"{folder / _ROWS} was changed as the census ran. Run it again.")
    return rows, notices
