"""Downloads the Gaia rows that a selection can use."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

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
from streamdask.measurement.download_checks import what_is_lacking
from streamdask.measurement.field_model import FieldModel
from streamdask.measurement.fitted_galaxy import can_vary_galaxy
from streamdask.measurement.stream_parts import Parts
from streamdask.selection.control import ControlStrips
from streamdask.selection.other_galaxies import OtherGalaxies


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


def download_rows(
    parts: Parts,
    out: Location,
    *,
    url: str | None,
    whole_box: bool,
    ids: Iterable[int] | None = None,
    user: str | None = None,
    password: str | None = None,
    jobs: int = 4,
    overwrite: bool = False,
) -> None:
    """Fetch the query's rows to a folder, or resume doing so."""
    from streamdask.io.archive.connection import service_url
    from streamdask.io.archive.download import check_jobs, download, download_ids
    from streamdask.io.archive.signin import Account

    if ids is not None and whole_box:
        raise StreamdaskError("--ids fetches only the listed stars. Leave out --whole-box or --ids.")
    if (user is None) != (password is None):
        raise StreamdaskError("Signing in needs both a user and a password. Give both, or neither.")
    url = service_url(url)
    check_jobs(jobs)
    query, account = parts.config.query, None if user is None or password is None else Account(user, password)
    for notice in GaiaTable(query.table).notices(parts.config.survey.release):
        notice.warn()
    if ids is not None:
        download_ids(query, ids, out, url=url, account=account, jobs=jobs, overwrite=overwrite)
        return
    sky, limits = (None, None) if whole_box else (not overwrite and _plan_in(out, parts)) or plan_download(parts)
    download(query, out, url=url, id_ranges=sky, limits=limits, account=account, jobs=jobs, overwrite=overwrite)


def _plan_in(out: Location, parts: Parts) -> tuple[list[IdRange], Limits | None] | None:
    """A download that serves the selection goes on as it was begun, even if an earlier release planned it."""
    manifest = read_manifest(out)
    if manifest is None or manifest.request.kind != "sky" or out.names() == [MANIFEST_NAME]:
        return None
    request = manifest.request
    if what_is_lacking(request, control_strips(parts)):
        return None
    if request.limits is None and not manifest.finished:
        note(f"{out} was begun without limits on motion and colour, and goes on so. --overwrite would fetch far less.")
    return request.id_ranges, request.limits
