"""Downloads the Gaia rows that a selection can use."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamdask._utils.progress import note
from streamdask.dynamics.galaxy_family import GalaxyFamily
from streamdask.errors import StreamdaskError
from streamdask.io.archive.gaia_tables import GaiaTable
from streamdask.io.archive.manifest import MANIFEST_NAME, Limits, read_manifest
from streamdask.io.archive.pixels import IdRange
from streamdask.io.archive.sky import sky_ranges
from streamdask.io.archive.zones import limits_for
from streamdask.io.paths import Location
from streamdask.io.results import DOWNLOAD, check_results_folder
from streamdask.measurement.data_release import table_notices
from streamdask.measurement.download_checks import serves_but_for_dust, what_is_lacking
from streamdask.measurement.field_model import FieldModel
from streamdask.measurement.fitted_galaxy import can_vary_galaxy
from streamdask.measurement.stream_parts import Parts
from streamdask.selection.control import ControlStrips
from streamdask.selection.other_galaxies import OtherGalaxies


@dataclass(frozen=True)
class ArchiveOptions:
    """Where to download from, and how. With no `url` it is ESA's archive, and with no `user` anonymous."""

    url: str | None = None
    whole_box: bool = False
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    jobs: int = 4
    overwrite: bool = False


def catalogue_from_archive(parts: Parts, results: Location, options: ArchiveOptions) -> Location:
    """Download a stream's rows into its folder of results, or resume doing so, and return their place.

    The rows, jobs and minutes to expect are told before the first job. A finished download needs no archive.
    """
    check_results_folder(results)
    download_rows(parts, results / DOWNLOAD, options)
    return results / DOWNLOAD


def control_strips(parts: Parts) -> ControlStrips:
    """Return the strips of the widest selection. Their `can_reach` says which sky is worth fetching."""
    return ControlStrips(parts.selector("full", None), parts.config.neighbours, parts.config.control)


def plan_download(parts: Parts) -> tuple[list[IdRange], Limits]:
    """Return the sky and the limits that hold all that the selection and the field's fit can use, in any Galaxy."""
    config, galaxy, strips = parts.config, parts.orbiting.galaxy, control_strips(parts)
    note("Finding the sky, motions and colours that the stream can have")
    family = GalaxyFamily(galaxy.mass_model, galaxy.field, config.sun, config.cluster)
    others = OtherGalaxies(strips.selector, family, config.track.time_myr).at_the_edge(config.galaxy_prior)
    selections = [strips, *(replace(strips, selector=other) for other in others)]
    band = FieldModel.of(parts, None).band if can_vary_galaxy(parts) else None
    reaches = [each.can_reach for each in selections] + ([band.can_reach] if band else [])
    sky = sky_ranges(config.query, lambda *circles: np.any([each(*circles) for each in reaches], axis=0))
    return sky, limits_for(selections, sky, spare=True, band=band)


def download_rows(parts: Parts, out: Location, options: ArchiveOptions, ids: Iterable[int] | None = None) -> None:
    """Fetch the query's rows to a folder, or resume doing so."""
    from streamdask.io.archive.connection import service_url
    from streamdask.io.archive.download import check_jobs, download, download_ids
    from streamdask.io.archive.signin import Account

    def announce(table: GaiaTable) -> None:
        for notice in table_notices(table, parts.config):
            notice.warn()

    query, user, password = parts.config.query, options.user, options.password
    if ids is not None and options.whole_box:
        raise StreamdaskError("--ids fetches only the listed stars. Leave out --whole-box or --ids.")
    if (user is None) != (password is None):
        raise StreamdaskError("Signing in needs both a user and a password. Give both, or neither.")
    check_jobs(options.jobs)
    how: dict[str, Any] = {
        "url": service_url(options.url),
        "account": None if user is None or password is None else Account(user, password),
        "jobs": options.jobs,
        "overwrite": options.overwrite,
        "announce": announce,
    }
    if ids is not None:
        download_ids(query, ids, out, **how)
    elif options.whole_box:
        download(query, out, **how)
    else:
        sky, limits = (not options.overwrite and _plan_in(out, parts)) or plan_download(parts)
        download(query, out, id_ranges=sky, limits=limits, **how)


def _plan_in(out: Location, parts: Parts) -> tuple[list[IdRange], Limits | None] | None:
    """A download that serves the selection goes on as it was begun, even if an earlier release planned it."""
    manifest = read_manifest(out)
    if manifest is None or manifest.request.kind != "sky" or out.names() == [MANIFEST_NAME]:
        return None
    request, strips = manifest.request, control_strips(parts)
    if what_is_lacking(request, strips) and not serves_but_for_dust(request, strips):
        return None
    if request.limits is None and not manifest.finished:
        note(f"{out} was begun without limits on motion and colour, and goes on so. --overwrite would fetch far less.")
    return request.id_ranges, request.limits
