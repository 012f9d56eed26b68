"""Reading the user's own isochrone, and putting the survey together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamdask._utils.arrays import Columns
from streamdask.config.observation import Population, Survey
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.cache import cached
from streamdask.io.map_files import DUST, M10, read_sky_map, sfd_map
from streamdask.io.paths import Location
from streamdask.survey.depth import scanning_law_m10
from streamdask.survey.gaia import Gaia
from streamdask.survey.population import (
    embedded_isochrone,
    embedded_mismatch,
    mass_range_mismatch,
    nearest_isochrone,
)
from streamdask.survey.sky_maps import Dust, SkyMap

_PARSEC_COLUMNS = ("MH", "logAge", "Mini", "label", "Gmag", "G_BPmag", "G_RPmag")


def build_gaia(population: Population, survey: Survey, storage_options: Mapping[str, Any] | None = None) -> Gaia:
    """Put the model of the survey together, from the user's files where the settings name any."""
    if population.isochrone_file:
        table = read_parsec(Location.of(population.isochrone_file, storage_options))
        isochrone, notices = nearest_isochrone(table, population)
        for notice in notices:
            notice.warn()
    else:
        isochrone, notices = embedded_isochrone(population), embedded_mismatch(population)
    for notice in mass_range_mismatch(isochrone, population):
        notice.warn()
        notices.append(notice)
    dust_map, m10, of_maps = _sky_maps(survey, storage_options)
    for notice in of_maps:
        notice.warn()
    dust = Dust(
        survey.dust_at_pole, survey.dust_scale, dust_map, m10 if isinstance(m10, SkyMap) and m10.has_holes else None
    )
    return Gaia.of(population, survey, isochrone, dust, m10, (*notices, *of_maps))


def _sky_maps(
    survey: Survey, storage_options: Mapping[str, Any] | None
) -> tuple[SkyMap | None, SkyMap | float, list[Notice]]:
    """Return the map of dust if there is one, M10, and the warnings about their files."""
    dust: SkyMap | None
    m10: SkyMap | float
    if survey.dust_file:
        dust, of_dust = read_sky_map(Location.of(survey.dust_file, storage_options), DUST)
    else:
        dust, of_dust = sfd_map() if survey.dust == "sfd" else None, []
    if survey.m10_file:
        m10, of_m10 = read_sky_map(Location.of(survey.m10_file, storage_options), M10)
    elif survey.m10 == "scanning_law":
        m10, of_m10 = cached(SkyMap, "m10", scanning_law_m10), []
    else:
        m10, of_m10 = survey.m10, []
    return dust, m10, of_dust + of_m10


def read_parsec(location: Location) -> Columns:
    """Read a table from PARSEC's CMD form, in any format that the table reader takes."""
    from streamdask.io.tables import read_table

    table = read_table(location)
    names = {name.lower(): name for name in table.colnames}
    missing = [column for column in _PARSEC_COLUMNS if column.lower() not in names]
    if missing:
        raise StreamdaskError(
            f"The isochrone file {location} lacks the columns {', '.join(missing)}. "
            "Use a table from PARSEC's CMD form, in the Gaia EDR3 bands."
        )
    try:
        columns = {name: np.ma.filled(table[names[name.lower()]].astype(float), np.nan) for name in _PARSEC_COLUMNS}
    except ValueError:
        columns = {}
    if not columns or not len(table) or not all(np.isfinite(values).all() for values in columns.values()):
        raise StreamdaskError(
            f"The isochrone file {location} has empty or non-numeric cells. Use CMD's table as it is."
        )
    return {name: np.asarray(values) for name, values in columns.items()}
