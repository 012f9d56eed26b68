"""Limits on parallax, proper motion and colour that every candidate of a selection obeys, for an archive to apply.

A star's pre-selection score is a sum of Gaussians, one for each step along the orbit bundle. The threshold is shared
out among the steps, so a star that passes must earn its share at one step at least. That caps its χ² there, whatever
its errors and their correlations, and so puts each coordinate within √χ² · (the bundle's spread + the star's error) of
the step's mean at that place on the sky.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import kernel
from streamdask.dynamics.frames import direction, tangents
from streamdask.inference.score import MOST_CHI_SQUARED
from streamdask.selection.bundle import Bundle, turn_to_frame
from streamdask.selection.colour_magnitude import Polygons
from streamdask.selection.control import ControlStrips
from streamdask.selection.field_band import FieldBand
from streamdask.selection.footprint import at_directions
from streamdask.selection.preselection import MISSING_VELOCITY_ERROR
from streamdask.survey.gaia import distance_modulus
from streamdask.survey.sky_maps import Dust

# BP−RP has one limit in each band of G between these edges, which belong to the downloads' format.
G_EDGES = (17.0, 18.5, 19.5, 20.0, 20.4, 20.7)
# Each is an upper limit, so the union of several sets of limits is their maximum, and −inf means that no star passes.
LIMITS = (
    "parallax",
    "pmra",
    "minus_pmra",
    "pmdec",
    "minus_pmdec",
    "sigmas",  # how many of its own errors a star may lie beyond the five limits above
    "mixing",  # the share of the other proper motion's error that counts too, since control stars are turned
    *(f"bp_rp_{band}" for band in range(len(G_EDGES) + 1)),
)
_ASTROMETRIC, _MIXING, _COLOURS = slice(0, 6), 6, slice(7, None)
_POSITION, _MOTION = [1, 2], [0, 4, 5]
_DUST_MARGIN_MAG = 0.02
_SMALLEST_TERM = 1e-4  # of the threshold; all the terms below it are allowed for together


def limits_around(selections: Sequence[ControlStrips], ra: Array, dec: Array, radius_deg: float) -> Array:
    """The `LIMITS` (circle, limit) on the stars without a radial velocity in some circles on the sky.

    They hold every star that may be selected, be a selected star's neighbour, or count in a control strip, under any
    of some selections that share their dust.
    """
    limits = np.full((len(ra), len(LIMITS)), -np.inf)
    outlines = _outlines(ra, dec, radius_deg)
    dust = _most_and_least_dust(selections[0].selector.tables.dust, ra, dec, radius_deg)
    for strips in selections:
        for shift, near in zip((0.0, *strips.shifts), strips.reached_by_each(ra, dec, radius_deg), strict=True):
            if near.any():
                found = _limits_after_move(strips, outlines[:, near], shift, dust[:, near])
                limits[near] = np.maximum(limits[near], found)
    return limits


def limits_in_band(band: FieldBand, ra: Array, dec: Array, radius_deg: float) -> Array:
    """The `LIMITS` (circle, limit) that hold the candidates of the field's fit."""
    from scipy.spatial import KDTree

    points, locus, sigmas = band.points, band.locus, np.sqrt(MOST_CHI_SQUARED)
    centre, spread = locus.at(points["angle"])
    usual = centre + band.residuals.of_track(points["angle"], points["track_offset"])
    cos, sin = turn_to_frame(band.footprint.sky_frame, points["ra"], points["dec"])[2:]
    motion = (usual[:, 2] + 1j * usual[:, 3]) * (cos + 1j * sin)
    reach = sigmas * np.hypot([cos, sin] * spread[:, 2], [sin, cos] * spread[:, 3])
    astrometry = [
        usual[:, 1] + sigmas * spread[:, 1],
        *(side * part + own for part, own in zip((motion.real, motion.imag), reach, strict=True) for side in (1, -1)),
    ]

    extinction, excess = band.gaia.dust.reddening(points["direction"])
    edges, isochrone = np.array([*G_EDGES, G_EDGES[-1] + 0.5])[:, None], band.gaia.isochrone
    faintest = edges - distance_modulus(points["distance"]) - extinction
    brightness, own = np.maximum.accumulate(-isochrone.g[: isochrone.tip + 1]), isochrone.bp_rp[: isochrone.tip + 1]
    # Away from the turn-off the sequence reddens both ways, so a band of G is reddest at one of its ends.
    ends = np.interp(-np.vstack([faintest[:1] - 20, faintest]), brightness, own)
    errors = band.gaia.uncertainties.of_colour(np.minimum(edges[:, 0], 20.5), np.ones(len(edges)))
    colours = np.maximum(ends[1:], ends[:-1]) + excess + sigmas * np.hypot(errors, 1.3 * locus.colour_scatter)[:, None]

    at_points = np.nan_to_num(np.transpose([*astrometry, 0 * cos + sigmas, 0 * cos, *colours]), nan=-np.inf)
    near = KDTree(points["direction"]).query_ball_point(direction(ra, dec), np.radians(radius_deg + 0.4))
    return np.array([at_points[each].max(axis=0, initial=-np.inf) for each in near]).reshape(len(ra), len(LIMITS))


def limit_with_velocity(strips: ControlStrips) -> Array:
    """The highest parallax of a candidate with a radial velocity, and how many of its errors it may lie above that.

    A measured velocity can raise a score a thousandfold. Few stars have one, so they are spared the other limits.
    """
    bundle = strips.selector.volume.bundle
    peaks = 1 / np.sqrt((2 * np.pi) ** 6 * np.linalg.det(bundle.covariances))
    sigmas = np.sqrt(2 * np.log(np.maximum(peaks / strips.selector.threshold, 1)))
    return np.array([np.max(bundle.means[:, 0] + sigmas * np.sqrt(bundle.covariances[:, 0, 0])), sigmas.max()])


def _outlines(ra: Array, dec: Array, radius_deg: float) -> Array:
    """Unit vectors (7, circle, 3): each circle's centre, and the corners of a hexagon around it."""
    angles = np.arange(6) * np.pi / 3
    offsets = np.append(0, np.exp(1j * angles)) * np.tan(np.radians(radius_deg)) / np.cos(np.pi / 6)
    return np.array([_offset(direction(ra, dec), tangents(ra, dec), offset) for offset in offsets])


def _offset(centres: Array, axes: tuple[Array, Array], offset: complex) -> Array:
    points = centres + offset.real * axes[0] + offset.imag * axes[1]
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def _most_and_least_dust(dust: Dust, ra: Array, dec: Array, radius_deg: float) -> Array:
    """The least and the most A_G in each circle, and the most E(BP−RP), sampled twice in each pixel of a map."""
    spacing = radius_deg if dust.map is None else min(radius_deg, np.sqrt(41_253 / len(dust.map.values)) / 2)
    steps = np.arange(-(count := np.ceil(radius_deg / spacing)), count + 1) * np.radians(spacing)
    centres, axes = direction(ra, dec), tangents(ra, dec)
    most = np.full((3, len(ra)), -np.inf)
    for offset in np.ravel(steps + 1j * steps[:, None]):
        extinction, excess = dust.reddening(_offset(centres, axes, offset))
        most = np.fmax(most, [-extinction, extinction, excess])
    most[np.isinf(most)] = 0  # A hole in the map holds no candidate.
    return (most + _DUST_MARGIN_MAG) * [[-1], [1], [1]]


def _moved(strips: ControlStrips, directions: Array, shift: float) -> tuple[Array, Array]:
    """Where stars are selected, and the complex factor that turns their pmra + i·pmdec on the way there."""
    ones = np.ones(len(directions))
    if not shift:
        return directions, ones + 0j
    moved = strips.moved(at_directions(directions) | {"pmra": ones, "pmdec": 0 * ones}, shift)
    return moved["direction"], moved["pmra"] + 1j * moved["pmdec"]


def _limits_after_move(strips: ControlStrips, outlines: Array, shift: float, dust: Array) -> Array:
    selector, shape = strips.selector, outlines.shape[:2]
    bundle = selector.volume.bundle
    places, turn = _moved(strips, outlines.reshape(-1, 3), shift)
    stars = at_directions(places)
    longitude, latitude, cos, sin = turn_to_frame(bundle.rotation, stars["ra"], stars["dec"])
    # What a unit of the bundle's two rates is in pmra + i·pmdec, back at the star's true place.
    east = (cos + 1j * sin) / turn
    per_rate = np.array([1j * east, east * np.cos(latitude)]).reshape(2, *shape)
    change = np.abs(per_rate - per_rate[:, :1]).max(axis=1)
    chords = places.reshape(*shape, 3)
    radii = np.linalg.norm(chords - chords[0], axis=-1).max(axis=0) * np.cos(np.pi / 6)

    limits = np.empty((shape[1], len(LIMITS)))
    position = latitude[: shape[1]].copy(), longitude[: shape[1]].copy(), radii
    limits[:, _ASTROMETRIC] = _astrometric_limits(
        *position, per_rate[:, 0].T.copy(), change.T.copy(), selector.threshold, *_steps_given_position(bundle)
    )
    limits[:, _MIXING] = np.abs(turn.imag).reshape(shape).max(axis=0)
    moduli = distance_modulus(selector.tables.track.locate(places)[1]).reshape(shape)
    edges = np.array([-np.inf, *G_EDGES, np.inf])[:, None]
    brightest, faintest = edges[:-1] - moduli.max(axis=0) - dust[1], edges[1:] - moduli.min(axis=0) - dust[0]
    assert selector.tables.polygons is not None
    limits[:, _COLOURS] = (_reddest(selector.tables.polygons, brightest, faintest) + dust[2]).T
    limits[np.isinf(limits[:, 0]) | ~np.isfinite(limits[:, _COLOURS]).any(axis=1)] = -np.inf
    return limits


def _reddest(polygons: Polygons, brightest: Array, faintest: Array) -> Array:
    """The reddest colour of the polygons between two absolute magnitudes, found in slices of 0.02 mag."""
    levels = np.arange(polygons.corners[:, 1].min(), polygons.corners[:, 1].max() + 0.04, 0.02)
    slices = np.full(len(levels) - 1, -np.inf)
    for outline in polygons.outlines:
        for ends in np.stack([outline, np.roll(outline, 1, axis=0)], axis=1):
            colours, magnitudes = ends[np.argsort(ends[:, 1])].T
            along = np.interp(levels, magnitudes, colours)
            crossed = (levels[1:] >= magnitudes[0]) & (levels[:-1] <= magnitudes[1])
            slices[crossed] = np.maximum(slices, np.maximum(along[1:], along[:-1]))[crossed]
    # The entry [i, j] is the reddest of the slices from i up to, and without, j.
    after = np.arange(len(levels))[:, None] <= np.arange(-1, len(slices))
    table = np.maximum.accumulate(np.where(after, np.append(-np.inf, slices), -np.inf), axis=1)
    first = np.clip(np.searchsorted(levels, brightest) - 1, 0, len(slices))
    return table[first, np.minimum(np.searchsorted(levels, faintest), len(slices))]


def _steps_given_position(bundle: Bundle) -> tuple[Array, ...]:
    """For each step: its mean, the inverse covariance of position, the slopes of parallax and rates against position,
    their covariance at a given position, and the highest term that a star without a velocity can get."""
    covariances = bundle.covariances
    of_position, of_motion = covariances[:, _POSITION][..., _POSITION], covariances[:, _MOTION][..., _MOTION]
    between = covariances[:, _MOTION][..., _POSITION]
    inverse = np.linalg.inv(of_position)
    slopes = between @ inverse
    spreads = of_motion - slopes @ between.transpose(0, 2, 1)
    volumes = np.sqrt((2 * np.pi) ** 6 * np.linalg.det(of_position) * np.linalg.det(spreads)) * MISSING_VELOCITY_ERROR
    return tuple(map(np.ascontiguousarray, (bundle.means, inverse, slopes, spreads, 1 / (volumes * len(volumes)))))


@kernel
def _astrometric_limits(
    latitudes: Array,
    longitudes: Array,
    radii: Array,
    per_rate: Array,
    change: Array,
    threshold: float,
    means: Array,
    inverse: Array,
    slopes: Array,
    spreads: Array,
    peaks: Array,
) -> Array:
    """The first six `LIMITS`. A step's share of the threshold goes as the square root of its highest term."""
    steps = len(peaks)
    limits = np.full((len(radii), 6), -np.inf)
    roots, offsets = np.empty(steps), np.empty((steps, 2))
    smallest = _SMALLEST_TERM * threshold / steps
    furthest = 2 * np.log(peaks / smallest)
    for circle in range(len(radii)):
        radius = radii[circle]
        stretch = 1 / np.cos(min(abs(latitudes[circle]) + radius, 1.57))
        for step in range(steps):
            x, y = latitudes[circle] - means[step, 1], longitudes[circle] - means[step, 2]
            y -= 2 * np.pi * np.floor(y / (2 * np.pi) + 0.5)
            a, b, c = inverse[step, 0, 0], inverse[step, 0, 1], inverse[step, 1, 1]
            distance = np.sqrt(a * x * x + 2 * b * x * y + c * y * y) - radius * np.sqrt(a + c * stretch**2)
            chi_squared = max(distance, 0.0) ** 2
            roots[step] = np.sqrt(peaks[step]) * np.exp(-chi_squared / 4) if chi_squared < furthest[step] else 0.0
            offsets[step, 0], offsets[step, 1] = x, y
        scale = roots.sum() / (threshold * (1 - _SMALLEST_TERM))
        for step in range(steps):
            if roots[step] * scale <= 1:
                continue
            sigmas = np.sqrt(2 * np.log(roots[step] * scale))
            slope, spread, x, y = slopes[step], spreads[step], offsets[step, 0], offsets[step, 1]
            parallax = means[step, 0] + slope[0, 0] * x + slope[0, 1] * y
            parallax += sigmas * np.sqrt(spread[0, 0]) + radius * (abs(slope[0, 0]) + abs(slope[0, 1]) * stretch)
            limits[circle, 0], limits[circle, 5] = max(limits[circle, 0], parallax), max(limits[circle, 5], sigmas)
            north = means[step, 4] + slope[1, 0] * x + slope[1, 1] * y
            east = means[step, 5] + slope[2, 0] * x + slope[2, 1] * y
            turning = change[circle, 0] * abs(north) + change[circle, 1] * abs(east)
            for axis in range(2):
                p = per_rate[circle, 0].imag if axis else per_rate[circle, 0].real
                q = per_rate[circle, 1].imag if axis else per_rate[circle, 1].real
                variance = p * p * spread[1, 1] + 2 * p * q * spread[1, 2] + q * q * spread[2, 2]
                across = (p * slope[1, 0] + q * slope[2, 0]) ** 2 + ((p * slope[1, 1] + q * slope[2, 1]) * stretch) ** 2
                width = sigmas * np.sqrt(variance) + radius * np.sqrt(across) + turning
                limits[circle, 1 + 2 * axis] = max(limits[circle, 1 + 2 * axis], width + p * north + q * east)
                limits[circle, 2 + 2 * axis] = max(limits[circle, 2 + 2 * axis], width - p * north - q * east)
    return limits
