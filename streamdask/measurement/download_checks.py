"""Whether a download holds all that a selection needs, and what the selection must know of it."""

from __future__ import annotations

from dataclasses import replace

from streamdask._utils.arrays import Array
from streamdask.config.cuts import Query
from streamdask.config.schema import FieldFit
from streamdask.config.values import differences
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.archive import zones
from streamdask.io.archive.download_folder import span_of
from streamdask.io.archive.manifest import Manifest, Request
from streamdask.io.archive.pixels import pixel_circles, pixels_of
from streamdask.io.archive.sky import area_deg2, sky_ranges, subtract
from streamdask.io.tables import Catalogue
from streamdask.selection.control import ControlStrips
from streamdask.selection.field_band import FieldBand
from streamdask.selection.selector import FULL_COLUMNS
from streamdask.selection.sky_coverage import occupied_cells

# A download's sky has a wider margin than it needs. So an orbit that differs only by rounding does not outdate it.
_SPARE_MARGIN_DEG = 0.3
_FINER_THAN_THE_CELLS = 8
_QUALITY_SETTINGS = ("max_ruwe", "min_visibility_periods")


def what_is_lacking(request: Request, strips: ControlStrips) -> str | None:
    """Say, as the predicate of a sentence, how a download of sky falls short of a selection."""
    query = strips.selector.query
    if changed := differences(request.query, query.model_dump(mode="json")):
        return f"was downloaded with other cuts: query.{changed[0]}"
    sky = sky_ranges(query, lambda ra, dec, radius: strips.can_reach(ra, dec, radius - _SPARE_MARGIN_DEG))
    if area := area_deg2(subtract(sky, request.id_ranges)):
        return f"lacks {area:.3g} deg² that this selection reaches"
    if request.limits and (narrower := zones.shortfall(request.limits, zones.limits_for([strips], sky, spare=False))):
        return f"was cut more narrowly than this selection needs: {narrower}"
    return None


def serves_but_for_dust(request: Request, strips: ControlStrips) -> bool:
    """Whether a download serves a selection if a slab stands for its map of dust, as in release 0.3's preset of M68."""
    tables = strips.selector.tables
    in_slab = replace(strips.selector, tables=replace(tables, dust=replace(tables.dust, map=None)))
    return tables.dust.map is not None and what_is_lacking(request, replace(strips, selector=in_slab)) is None


def check_download(catalogue: Catalogue, manifest: Manifest | None, strips: ControlStrips) -> list[Notice]:
    """Refuse a download that was cut for another selection, which would lose stars without a sign.

    One that only misses the dustiest places' reddest stars is analysed, with a warning.
    """
    if manifest is None or manifest.request.kind != "sky":
        return []
    if manifest.request.limits and (catalogue.dereddened or not catalogue.names >= set(FULL_COLUMNS)):
        raise StreamdaskError(
            f"{catalogue.location} was cut on parallax, proper motion and observed colour, so the selection must use "
            "them all as they are. Leave out --column and --dereddened, or download with --whole-box."
        )
    if not (lacking := what_is_lacking(manifest.request, strips)):
        return []
    remedy = "Download again with these settings, to a new folder or with --overwrite."
    if not serves_but_for_dust(manifest.request, strips):
        raise StreamdaskError(f"{catalogue.location} {lacking}. {remedy}")
    text = f"The download {lacking}. It allows for less dust than the map has, so the mass loss may be low. {remedy}"
    return [Notice("download_too_narrow", text)]


def is_for_another_stream(manifest: Manifest | None, query: Query) -> bool:
    """Whether a download was cut on the motions and colours of a stream with another query, and so lacks this one."""
    request = manifest and manifest.request
    return bool(request and request.limits and differences(request.query, query.model_dump(mode="json")))


def quality_notices(manifest: Manifest | None, field: FieldFit) -> list[Notice]:
    """The rows that failed the quality cuts were never fetched, so the field's fit cannot count them."""
    if manifest is None or manifest.request.kind != "sky" or field.quality_share != FieldFit().quality_share:
        return []
    usual, used = Query().model_dump(), manifest.request.query
    changed = [name for name in _QUALITY_SETTINGS if used[name] != usual[name]]
    changed += ["max_parallax_mas"] * (used["max_parallax_mas"] < usual["max_parallax_mas"])
    if not changed:
        return []
    text = (
        f"The download was cut at another query.{changed[0]} than the usual, but {field.quality_share:.0%} of the "
        "members are still taken to pass. The mass loss is wrong by as much as that share is. Set field.quality_share."
    )
    return [Notice("quality_share_assumed", text)]


def band_notices(manifest: Manifest | None, band: FieldBand | None) -> list[Notice]:
    """Say what a download that was planned for the paper's selection alone lacks for the fit of the field."""
    if manifest is None or manifest.request.kind != "sky" or band is None:
        return []
    request, lacking = manifest.request, []
    sky = sky_ranges(band.footprint.query, lambda ra, dec, radius: band.can_reach(ra, dec, radius - _SPARE_MARGIN_DEG))
    if area := area_deg2(absent := subtract(sky, request.id_ranges)):
        lacking.append(f"lacks {area:.3g} deg² of the field, which is left out")
    if request.limits and (held := subtract(sky, absent)):
        needed = zones.limits_for([], held, spare=False, band=band)
        if narrower := zones.shortfall(request.limits, needed):
            lacking.append(f"was cut more narrowly in {narrower}, so the mass loss may be a little low")
    text = f"The download {', and '.join(lacking)}. For all that the fit can use, download it with --overwrite."
    return [Notice("download_too_narrow", text)] if lacking else []


def searched_cells(manifest: Manifest | None) -> Array | None:
    """The sky that a download with limits covers, although the limits may leave no row in much of it.

    A table that is not known to cover the whole sky, or a tile that came empty, proves nothing of the sky.
    """
    if manifest is None or not manifest.request.limits or not manifest.request.table.is_all_sky:
        return None
    searched = subtract(manifest.request.id_ranges, [span_of(tile) for tile in manifest.tiles if not tile.rows])
    ra, dec, _ = pixel_circles(pixels_of(searched, _FINER_THAN_THE_CELLS), _FINER_THAN_THE_CELLS)
    return occupied_cells({"ra": ra, "dec": dec})
