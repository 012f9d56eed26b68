"""Takes a census: fits each stream alone, combines their Galaxies, and measures each stream in the others' Galaxy."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from streamdask._utils.version import __version__
from streamdask.config import limits
from streamdask.config.values import Overrides
from streamdask.errors import StreamdaskError, did_you_mean
from streamdask.io.paths import Location, PathLike
from streamdask.io.results import CENSUS_SUMMARY, check_results_folder, claim_results_folder, write_results
from streamdask.io.tables import ReadOptions, find_member_lists
from streamdask.measurement.archive_download import ArchiveOptions
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.prediction.predicted_model import ENGINES
from streamdask.report.atlas import render_atlas
from streamdask.report.atlas_data import Atlas
from streamdask.studies.census.census_table import STATUSES, Row, as_ecsv, row_of, table_of
from streamdask.studies.census.cluster_jobs import (
    Outcome,
    Plan,
    fit_alone,
    measure_list,
    measure_together,
    named_files,
    other_clusters,
    run_jobs,
    withdraw_results,
)
from streamdask.studies.census.cluster_list import Entry, Settings, load_clusters, named_clusters
from streamdask.studies.census.common_galaxy import CommonGalaxy
from streamdask.studies.census.relation import fit_relation
from streamdask.studies.census.sky_search import Source, crossing_masks, field_settings, measure_field, search_sky

_RESULTS = (CENSUS_SUMMARY, "census.ecsv", "census.png", "report.html")


def census(
    members: Any = None,
    *,
    catalogue: Any = None,
    from_archive: Any = False,
    url: str | None = None,
    clusters: Any = None,
    out: PathLike,
    metallicities: Any = None,
    only: Iterable[str] | None = None,
    overrides: Overrides = None,
    complete: bool = False,
    engine: str = "auto",
    mass_function: str = "kroupa",
    draws: int | None = None,
    realisations: int | None = None,
    max_g: float | None = 20.0,
    options: ReadOptions | None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> Table:
    """Measure the age and mass loss of many clusters' streams in one Galaxy, as ``streamdask census`` does.

    Each cluster gets what ``init`` and ``run`` would give it, with the Galaxy that the other streams measure as its
    prior. A cluster that fails becomes a row with its cause. The same call goes on with a census that was stopped.

    Parameters
    ----------
    members : path, URL, table or data frame, optional
        An HDF5 file with a group for each cluster, a folder of lists named for their clusters, or one table with a
        column of the clusters' names.
    catalogue : path, URL, table or data frame, optional
        Gaia's rows, in place of `members`. They are read once, and searched for the stream of every cluster that they
        cover outside the disc. Each gets a detection or an upper limit.
    from_archive : bool
        Whether to download each cluster's rows into its folder, in place of `members` or `catalogue`.
    url : str, optional
        The TAP service to download from. By default it is ESA's.
    clusters : path, URL or table, optional
        Figures of clusters that replace the package's own, as `streamdask.prediction.predict` reads them.
    out : str or path
        The folder for census.ecsv, census.json, the atlas report.html, and a folder of results for each cluster.
    metallicities : path, URL or table, optional
        A table of clusters' names and metallicities.
    only : list of str, optional
        The clusters to take, in any usual spelling. The Galaxy is then fitted to these alone.
    overrides : mapping or list of str, optional
        Settings for every stream file, by "section.key". A key such as "NGC 288:search.radius_deg" is for one cluster.
    complete : bool
        Whether each list holds every member that Gaia detects in its window, down to `max_g`.
    engine : {"auto", "angles", "orbits"}
        How stars are taken from each cluster to the sky.
    mass_function : {"kroupa", "catalogue"}
        Kroupa's mass function, or one power law with each cluster's slope in the column ``MF`` of `clusters`.
    draws : int, optional
        The number of Galaxies that each stream's result is marginalised over. By default they are added until
        their noise is small.
    realisations : int, optional
        The number of mock streams in each cluster's grid: by default 100, or 50 with the orbits engine.
    max_g : float or None
        Only stars brighter than this observed G magnitude count. None sets no limit.
    options : ReadOptions, optional
        How to read the lists.
    seed : int
        The same seed gives the same result, on any number of workers.
    storage_options : dict, optional
        Options for fsspec, such as a bucket's credentials.

    Returns
    -------
    astropy.table.Table
        A row for each cluster, with units. Read ``status`` first. The mass loss is that of both arms together.
        ``meta["galaxy"]`` holds the common Galaxy, ``meta["relation"]`` the fit of the mass loss, and
        ``meta["warnings"]`` the text of each cluster's warnings by their codes.

    Examples
    --------
    >>> from astropy.table import Table
    >>> from streamdask import Stream, census
    >>> m68 = Stream.load("m68")
    >>> clusters = Table([{"name": "M68", **m68.config.cluster.model_dump(exclude_none=True)}])
    >>> mock = m68.mock_catalogue(age=1400, rate=10).assign(cluster="NGC 4590")
    >>> table = census(mock, clusters=clusters, out="census", draws=16, realisations=4)
    >>> str(table["cluster"][0]), str(table["mass_loss"].unit)
    ('M68', 'solMass / Myr')
    """
    if (members is not None) + (catalogue is not None) + bool(from_archive) != 1:
        raise StreamdaskError("A census takes one of member lists, a catalogue of Gaia's rows, and the archive.")
    if url is not None and not from_archive:
        raise StreamdaskError("Only a census from the archive uses a service's address. Leave it out.")
    if members is None and (complete or realisations is not None):
        raise StreamdaskError("Completeness and realisations belong to a census of member lists. Leave them out.")
    settings = Settings.of(overrides, complete)
    plan = Plan(
        Location.of(out, storage_options),
        ClusterTable.read(clusters, storage_options),
        None if metallicities is None else ClusterTable.read(metallicities, storage_options),
        _chosen(engine, ENGINES, "engine"),
        _chosen(mass_function, ("kroupa", "catalogue"), "mass function"),
        limits.checked_max_g(max_g),
        limits.checked_draws(draws, False),
        None if realisations is None else limits.checked_realisations(realisations),
        limits.checked_seed(seed),
    )
    _check(plan, settings)
    options = replace(
        options or ReadOptions(), storage_options=(options and options.storage_options) or storage_options
    )
    if members is None:
        archive = from_archive if isinstance(from_archive, ArchiveOptions) else ArchiveOptions(url)
        source = Source.of(catalogue, archive if from_archive else None, options)
        entries = named_clusters(plan.clusters, only, settings)
    else:
        entries = load_clusters(find_member_lists(members, options, storage_options), plan.clusters, only, settings)
    claim_results_folder(plan.out, CENSUS_SUMMARY)
    for name in _RESULTS:  # They would not match the clusters' folders, if this run were stopped.
        (plan.out / name).remove()

    wanted = [each for each in entries if not each.cause]
    alone = search_sky(plan, wanted, source) if members is None else fit_each_alone(plan, wanted)
    fits = {name: outcome for name, outcome in alone.items() if "mean" in outcome}
    galaxy, jobs = CommonGalaxy(fits) if fits else None, {}
    for entry in (each for each in wanted if "cause" not in alone[each.name]):
        others, outcome = galaxy and galaxy.prior_for(entry.name), alone[entry.name]
        further: dict[str, Any] = {"galaxy_prior.measured": others} if others else {}
        if members is None:
            further |= field_settings(outcome, outcome["threshold"], crossing_masks(plan.out, entry, alone))
        jobs[entry] = entry, outcome, further, measure_field if members is None else measure_list
    together = run_jobs("measure-stream", "Measuring the streams", measure_together, plan, jobs)
    is_whole_sky = members is None and only is None
    unsearched = {name: each["cause"] for name, each in alone.items() if is_whole_sky and each.get("is_out_of_reach")}
    entries = [each for each in entries if each.name not in unsearched]
    if not entries:
        raise StreamdaskError("These rows cover no cluster's stream outside the disc. Check their positions.")
    return _publish(plan, settings, entries, alone, together, galaxy, unsearched)


def fit_each_alone(plan: Plan, entries: Sequence[Entry]) -> dict[str, Outcome]:
    """The first stage, for every cluster whose list could be read."""
    jobs = {each: each for each in entries if not each.cause}
    return run_jobs("fit-galaxy", "Fitting the Galaxy to each stream", fit_alone, plan, jobs)


def _chosen(choice: str, choices: Sequence[str], what: str) -> str:
    if choice not in choices:
        raise StreamdaskError(f"There is no {what} '{choice}'. {did_you_mean(str(choice), choices)}")
    return choice


def _check(plan: Plan, settings: Settings) -> None:
    """Refuse at once what would fail for every cluster, or would replace results of another kind."""
    for name in ("", *settings.single):
        named_files(plan, settings.of_cluster(name))
    if plan.metallicities:
        plan.metallicities.metallicity("")
    check_results_folder(plan.out, CENSUS_SUMMARY)


def _publish(
    plan: Plan,
    settings: Settings,
    entries: Sequence[Entry],
    alone: Mapping[str, Outcome],
    together: Mapping[str, Outcome],
    galaxy: CommonGalaxy | None,
    unsearched: Mapping[str, str],
) -> Table:
    block, rows = galaxy.summary() if galaxy else None, []
    for entry in entries:
        influence = block["streams"].get(entry.name) if block else None
        rows.append(row_of(entry, alone.get(entry.name, {}), together.get(entry.name, {}), influence))
        if rows[-1]["status"] == "failed":
            withdraw_results(plan.out / entry.folder)
    undetected = [together[row["cluster"]]["summary"]["detection"] for row in rows if row["status"] == "limit"]
    summary = {
        "clusters": {status: sum(row["status"] == status for row in rows) for status in STATUSES},
        "galaxy": block,
        "relation": _relation(rows),
        "warnings": {row["cluster"]: row["warnings"] for row in rows if row["warnings"]},
        "other_folders": other_clusters(plan.out, entries),
        "youngest_for_limit_myr": max((each["youngest_age_myr"] for each in undetected), default=None),
        "not_searched": dict(unsearched),
        "threshold_sigma": max((each["threshold"] for each in alone.values() if "threshold" in each), default=None),
        "settings": {
            **{
                key: getattr(plan, key) for key in ("engine", "mass_function", "max_g", "draws", "realisations", "seed")
            },
            "overrides": settings.in_words(),
        },
        "streamdask_version": __version__,
    }
    places = {each.name: (each.stars.columns["ra"], each.stars.columns["dec"]) for each in entries if each.stars}
    places |= {
        name: (each["members"]["ra"], each["members"]["dec"]) for name, each in alone.items() if "members" in each
    }
    clusters = {name: each["config"]["cluster"] for name, each in alone.items() if "config" in each}
    centres = {name: (each["ra_deg"], each["dec_deg"]) for name, each in clusters.items()}
    samples = (galaxy.samples, galaxy.prior_samples) if galaxy else ({}, {})
    table = table_of(rows)
    files = render_atlas(Atlas(rows, summary, places, centres, *samples)) | {"census.ecsv": as_ecsv(table)}
    write_results(plan.out, files, summary, CENSUS_SUMMARY)
    table.meta.update(summary)
    return table


def _relation(rows: Sequence[Row]) -> dict[str, Any] | None:
    names = ("mass", "tidal_frequency", "mass_loss", "mass_loss_lower", "mass_loss_upper")
    values = [[row[name] for name in names] for row in rows if row["status"] == "reliable"]
    mass, frequency, loss, lower, upper = np.reshape(values, (-1, len(names))).T
    limits = [[row[name] for name in (*names[:2], "mass_loss_upper_95")] for row in rows if row["status"] == "limit"]
    return fit_relation(mass, frequency, loss, np.log10(upper / lower) / 2, np.reshape(limits, (-1, 3)).T)
