"""A download's limits on parallax, proper motion and colour: one set for each zone of sky, as ADQL and on rows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.io.archive.manifest import ZONE_LEVEL, Limits, Zone
from streamdask.io.archive.pixels import IdRange, ids_per_pixel, pixel_circles, pixels_of
from streamdask.io.archive.regions import within
from streamdask.selection.control import ControlStrips
from streamdask.selection.download_limits import G_EDGES, limit_with_velocity, limits_around, limits_in_band
from streamdask.selection.field_band import FieldBand
from streamdask.selection.quality import adql_number

# Limits are found in circles of 1°, and a zone takes the widest of its 16.
_CIRCLE_LEVEL = 6
_CIRCLES_PER_ZONE = 4 ** (_CIRCLE_LEVEL - ZONE_LEVEL)
_BANDS = len(G_EDGES) + 1
_RUNS_PER_QUERY, _BOXES_PER_RUN = 12, 2
_TYPICAL_ERROR_MAS_YR = 0.4
_MOTION = slice(1, 7)
# Added to what a download asks for, so that a small change of the settings needs no new one. In the order of `LIMITS`.
_SPARE = np.array([0.02, *[0.15] * 4, 0.15, 0.01, *[0.03] * _BANDS])
_SPARE_WITH_VELOCITY = np.array([0.02, 0.15])
_NO_COLOUR = -99.0  # JSON has no infinity.
_WORDS = np.array(["parallax", *["proper motion"] * 4, *["the allowance for errors"] * 2, *["colour"] * _BANDS])


def limits_for(
    selections: Sequence[ControlStrips], id_ranges: Sequence[IdRange], spare: bool, band: FieldBand | None = None
) -> Limits:
    """The limits that keep every star that some selections, or the field's fit, can use in some of the sky."""
    pixels = pixels_of(id_ranges, _CIRCLE_LEVEL)
    circles = pixel_circles(pixels, _CIRCLE_LEVEL)
    found = limits_around(selections, *circles) if selections else np.full((len(pixels), len(_WORDS)), -np.inf)
    found = np.maximum(found, limits_in_band(band, *circles)) if band else found
    zones, index = np.unique(pixels // _CIRCLES_PER_ZONE, return_inverse=True)
    widest = np.full((len(zones), found.shape[1]), -np.inf)
    np.maximum.at(widest, index, found)
    with_velocity = np.max([np.zeros(2), *(limit_with_velocity(each) for each in selections)], axis=0)
    rows = _rounded_up(np.maximum(widest + spare * _SPARE, _NO_COLOUR))
    return Limits(
        with_velocity=_rounded_up(with_velocity + spare * _SPARE_WITH_VELOCITY),
        zones={int(zone): _zone_of(row) for zone, row in zip(zones, rows, strict=True) if row[0] > _NO_COLOUR},
    )


def shortfall(held: Limits, needed: Limits) -> str | None:
    """Say in which quantities, and in how many zones, the first limits are narrower than the second."""
    words, zones = set(), 0
    for pixel, zone in needed.zones.items():
        narrower = _row_of(held.zones[pixel]) < _row_of(zone) if pixel in held.zones else np.ones(len(_WORDS), bool)
        words |= set(_WORDS[narrower])
        zones += bool(narrower.any())
    if zones:
        return f"{', '.join(sorted(words))} in {zones} of {len(needed.zones)} zones of sky"
    is_narrower = np.less(held.with_velocity, needed.with_velocity).any()
    return "the parallax of stars with a radial velocity" if is_narrower else None


def for_query(limits: Limits, id_ranges: Sequence[IdRange]) -> Limits:
    """Widen the limits in some sky until few enough differ for a short query, since services parse ADQL slowly.

    All the zones share one limit on parallax and on colour. Neighbours share those on proper motion, and are joined
    in the order that lets in the fewest further stars.
    """
    pixels, areas = np.unique(pixels_of(id_ranges, _CIRCLE_LEVEL) // _CIRCLES_PER_ZONE, return_counts=True)
    nothing = np.full(len(_WORDS), -np.inf)
    rows = np.array([_row_of(limits.zones[pixel]) if pixel in limits.zones else nothing for pixel in pixels.tolist()])
    edges = list(range(len(pixels) + 1))

    @cache
    def stars_in(start: int, stop: int) -> float:
        _, *motion, sigmas = rows[start:stop].max(axis=0)[:6]
        widths = np.reshape(motion, (2, 2)).sum(axis=1) + 2 * sigmas * _TYPICAL_ERROR_MAS_YR
        return float(areas[start:stop].sum() * widths.prod()) if np.isfinite(sigmas) else 0.0

    while sum(stars_in(*run) > 0 for run in pairwise(edges)) > _RUNS_PER_QUERY:
        triples = zip(edges, edges[1:], edges[2:], strict=False)
        del edges[1 + int(np.argmin([stars_in(a, c) - stars_in(a, b) - stars_in(b, c) for a, b, c in triples]))]
    widened: dict[int, Zone] = {}
    for start, stop in pairwise(edges):
        row = rows.max(axis=0)
        row[_MOTION] = rows[start:stop, _MOTION].max(axis=0)
        if np.isfinite(row).all():
            widened |= dict.fromkeys(pixels[start:stop].tolist(), _zone_of(row.tolist()))
    return Limits(with_velocity=limits.with_velocity, zones=widened)


def as_adql(limits: Limits, id_ranges: Sequence[IdRange], by_position: bool) -> str:
    """One condition that keeps, in some ranges of source_id, the stars within `for_query`'s limits."""
    parallax, sigmas = map(adql_number, limits.with_velocity)
    with_velocity = f"radial_velocity IS NOT NULL AND parallax - {sigmas} * parallax_error < {parallax}"
    zones, step, motions = for_query(limits, id_ranges).zones, ids_per_pixel(ZONE_LEVEL), []
    for zone, group in groupby(pixels_of(id_ranges, ZONE_LEVEL).tolist(), zones.get):
        if zone is not None:
            run = list(group)
            span = run[0] * step, (run[-1] + 1) * step
            own = [
                (max(start, span[0]), min(stop, span[1]))
                for start, stop in id_ranges
                if start < span[1] and span[0] < stop
            ]
            region = within(own if by_position else [span], by_position, _BOXES_PER_RUN)
            motions.append("\n        AND ".join([region, *_on_motion(zone)]))
    if not motions:
        return with_velocity
    shared = max(zones.values(), key=lambda zone: zone.sigmas)
    parallax, sigmas = adql_number(shared.parallax), adql_number(shared.sigmas)
    choices = ["(" + "\n      OR ".join(each) + ")" for each in (_on_colour(shared), motions)]
    without = "\n    AND ".join([f"parallax - {sigmas} * parallax_error < {parallax}", *choices])
    return f"({with_velocity}\n    OR {without})"


def passes(limits: Limits, keys: Array, stars: Columns) -> Array:
    """Which stars lie within the limits of their keys' zones. A missing value fails, as it does in SQL."""
    table = np.full((12 * 4**ZONE_LEVEL, len(_WORDS)), np.nan)
    for pixel, zone in limits.zones.items():
        table[pixel] = _row_of(zone)
    parallax, *motion, sigmas, mixing = table[:, :7][pixels := keys // ids_per_pixel(ZONE_LEVEL)].T
    kept = stars["parallax"] - sigmas * stars["parallax_error"] < parallax
    for name, other, (highest, minus_lowest) in ("pmra", "pmdec", motion[:2]), ("pmdec", "pmra", motion[2:]):
        allowance = sigmas * (stars[f"{name}_error"] + mixing * stars[f"{other}_error"])
        kept &= (stars[name] - allowance < highest) & (stars[name] + allowance > -minus_lowest)
    g = stars["phot_g_mean_mag"]
    kept &= np.isfinite(g) & (stars["bp_rp"] < table[pixels, 7 + np.searchsorted(G_EDGES, g, side="right")])
    highest, sigmas = limits.with_velocity
    is_far = stars["parallax"] - sigmas * stars["parallax_error"] < highest
    return kept | (np.isfinite(stars["radial_velocity"]) & is_far)


def _on_motion(zone: Zone) -> list[str]:
    conditions = []
    for name, other, (lowest, highest) in ("pmra", "pmdec", zone.pmra), ("pmdec", "pmra", zone.pmdec):
        middle, half, mixed = (lowest + highest) / 2, (highest - lowest) / 2, zone.sigmas * zone.mixing
        offset = f"{name} {'+' if middle < 0 else '-'} {abs(middle):.3f}"
        allowance = f"{adql_number(zone.sigmas)} * {name}_error" + (f" + {mixed:.4f} * {other}_error" if mixed else "")
        conditions.append(f"ABS({offset}) < {half:.3f} + {allowance}")
    return conditions


def _on_colour(zone: Zone) -> list[str]:
    fainter = ["", *(f"phot_g_mean_mag >= {adql_number(edge)} AND " for edge in G_EDGES)]
    brighter = [*(f"phot_g_mean_mag < {adql_number(edge)} AND " for edge in G_EDGES), ""]
    return [f"{a}{b}bp_rp < {adql_number(colour)}" for a, b, colour in zip(fainter, brighter, zone.bp_rp, strict=True)]


def _zone_of(row: list[float]) -> Zone:
    parallax, pmra, minus_pmra, pmdec, minus_pmdec, sigmas, mixing, *colours = row
    motions = {"pmra": (-minus_pmra, pmra), "pmdec": (-minus_pmdec, pmdec)}
    return Zone.model_validate({"parallax": parallax, **motions, "sigmas": sigmas, "mixing": mixing, "bp_rp": colours})


def _row_of(zone: Zone) -> Array:
    motions = zone.pmra[1], -zone.pmra[0], zone.pmdec[1], -zone.pmdec[0]
    return np.array([zone.parallax, *motions, zone.sigmas, zone.mixing, *zone.bp_rp])


def _rounded_up(values: Array) -> Any:
    return (np.ceil(values * 100) / 100).tolist()
