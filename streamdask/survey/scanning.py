"""How often, and how well, Gaia's nominal scanning law measures each place on the sky.

The spin axis stays 45° from the Sun, and goes round it at a constant speed against the stars (Gaia Collaboration 2016,
A&A 595, A1, §5.2). A star is measured along the scan whenever it lies 90° from that axis. Least squares over those
scans gives the relative errors of its parallax and proper motion. Dates are Julian years.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import kernel
from streamdask.dynamics.frames import rotate
from streamdask.survey.sky_maps import pixel_centres, pixels_of

NSIDE = 64
_OBLIQUITY = np.radians(23.43928)
ECLIPTIC_TO_ICRS = np.array(
    [[1, 0, 0], [0, np.cos(_OBLIQUITY), -np.sin(_OBLIQUITY)], [0, np.sin(_OBLIQUITY), np.cos(_OBLIQUITY)]]
)


class Era(NamedTuple):
    """A time in which the axis went steadily round the Sun, forwards (+1) or backwards (−1)."""

    start: float
    end: float
    sense: int
    phase_deg: float  # at the start


# scripts/fit_gaia_sky.py fits the phases to ESA's forecast of the scans.
ERAS = (
    Era(2014.641, 2014.727, 1, 180.7),
    Era(2014.777, 2019.537, 1, 223.4),
    Era(2019.537, 2020.575, -1, 240.0),
    Era(2020.575, 2025.040, 1, 232.2),
)
# DR3 has no astrometry from these weeks, in which the mirrors were heated, nor from those between the first two eras.
_GAPS = ((2015.414, 2015.468), (2016.639, 2016.685))
_LAST_DATE = {"dr3": 2017.404, "dr4": 2020.055, "dr5": 2025.040}
_AXIS_SPEED = 4.220745  # over the Sun's
_SOLAR_ASPECT = np.radians(45)
_SPINS_PER_YEAR = 4 * 365.25
_FIELD_WIDTH = np.radians(0.69)
# The axis moves by less than this in one spin. Each spin is spread over this width, which averages over its phase.
_STRIDE = np.radians(1.1)


@dataclass(frozen=True)
class Scans:
    """Values in the nested Galactic HEALPix pixels of NSIDE."""

    transits: Array
    relative_errors: Array  # rows of parallax, pmra and pmdec, each over its mean on the sky


@cache
def scans_of(release: str) -> Scans:
    """Follow the scanning law over the years of a data release."""
    places, last = pixel_centres(NSIDE), _LAST_DATE[release]
    # A place and its antipode are scanned alike, so only one of each pair is followed.
    pairs = np.minimum(np.arange(len(places)), pixels_of(-places, NSIDE, galactic=True))
    followed, pair_of = np.unique(pairs, return_inverse=True)
    transits, normal = np.zeros(len(followed)), np.zeros((len(followed), 5, 5))
    for era in ERAS:
        if era.start < last:
            dates = np.arange(era.start, min(era.end, last), 1 / _SPINS_PER_YEAR)
            working = np.searchsorted(np.ravel(_GAPS), dates) % 2 == 0
            _add_scans(places[followed], *axis_and_sun(era, dates), dates - 2016, working, transits, normal)
    errors = np.sqrt(np.diagonal(np.linalg.inv(normal), axis1=1, axis2=2)[pair_of, 2:].T)
    return Scans(transits[pair_of], np.ascontiguousarray(errors / errors.mean(axis=1, keepdims=True), np.float32))


def axis_and_sun(era: Era, dates: Array) -> tuple[Array, Array]:
    """Return the ICRS unit vectors of the spin axis and of the Sun."""
    cos, sin = np.cos(_SOLAR_ASPECT), np.sin(_SOLAR_ASPECT)
    longitude, first = _solar_longitude(dates), _solar_longitude(np.array(era.start))
    # The phase's rate depends on the phase alone, so the Sun's travel is an integral over it.
    phases = np.radians(era.phase_deg) + era.sense * np.arange(0, 7 * (longitude.max() - first) + 1, 0.01)
    halfway = (phases[1:] + phases[:-1]) / 2
    rates = (era.sense * np.sqrt(_AXIS_SPEED**2 - np.cos(halfway) ** 2) + cos * np.sin(halfway)) / sin
    phase = np.interp(longitude - first, np.append(0, np.cumsum(np.diff(phases) / rates)), phases)
    sun = np.transpose([np.cos(longitude), np.sin(longitude), np.zeros(len(dates))])
    around = np.transpose([-sun[:, 1] * np.cos(phase), sun[:, 0] * np.cos(phase), np.sin(phase)])
    return rotate(ECLIPTIC_TO_ICRS, cos * sun + sin * around), rotate(ECLIPTIC_TO_ICRS, sun)


def _solar_longitude(dates: Array) -> Array:
    """On the ecliptic of J2000, good to 0.01° (the Astronomical Almanac's short formula, less precession)."""
    days = (dates - 2000) * 365.25
    anomaly = np.radians(357.528 + 0.9856003 * days)
    return np.radians(280.460 + 0.9856091 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))


@kernel
def _add_scans(
    places: Array, axes: Array, suns: Array, times: Array, working: Array, transits: Array, normal: Array
) -> None:
    """Add to each place's count of transits, and to the normal equations of its position, parallax and motion."""
    for place in range(len(places)):
        x, y, z = places[place, 0], places[place, 1], places[place, 2]
        flat, spin = np.sqrt(x * x + y * y), 0
        while spin < len(times):
            a, b, c = axes[spin, 0], axes[spin, 1], axes[spin, 2]
            away = abs(a * x + b * y + c * z) / _STRIDE
            if away < 1 and working[spin]:
                count = 2 * (1 - away) * _FIELD_WIDTH / _STRIDE  # There are two fields of view.
                u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
                east, north = (v * x - u * y) / flat, w / flat
                parallax = u * suns[spin, 0] + v * suns[spin, 1] + w * suns[spin, 2]
                row = (east, north, parallax, east * times[spin], north * times[spin])
                transits[place] += count
                for first in range(5):
                    for second in range(5):
                        normal[place, first, second] += count * row[first] * row[second]
            spin += max(1, int(away))  # No spin before that can reach the place.
