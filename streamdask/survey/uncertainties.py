"""Gaia's errors against magnitude, tabulated from PyGaia, and how the astrometric ones vary over the sky."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask._utils.kernels import look_up
from streamdask._utils.memo import memoised
from streamdask.config.observation import Survey
from streamdask.survey.scanning import NSIDE, scans_of
from streamdask.survey.sky_maps import pixels_of

ASTROMETRY = ("parallax", "pmra", "pmdec")
# A velocity that comes with no error, and is too faint for Gaia's, is taken to be from a low-resolution survey.
UNSTATED_VELOCITY_ERROR_KM_S = 10.0

# Real DR3 errors at |b| > 15°, over PyGaia's times the scanning law's pattern (scripts/fit_gaia_sky.py).
_LEVELS = np.array([[0.84], [0.85], [0.87]], np.float32)
_BRIGHTEST, _FAINTEST, _STEP = 4.0, 25.0, 0.01
_PYGAIA_FAINTEST = 21.0
# The few stream stars bright enough for a velocity are giants of about this kind.
_GIANT_TEMPERATURE, _GIANT_GRAVITY, _GIANT_G_MINUS_RVS = 5000.0, 2.5, 0.8


@dataclass(frozen=True)
class Uncertainties:
    """1σ errors in mas, mas/yr, km/s and mag, at even steps of magnitude.

    `sky_factors` multiply the astrometric errors. They have a row for each, over the pixels of the scanning law's maps.
    """

    parallax: Array
    pmra: Array
    pmdec: Array
    radial_velocity: Array
    g: Array
    bp: Array
    rp: Array
    sky_factors: Array | None = None

    @classmethod
    @memoised
    def from_pygaia(cls, settings: Survey) -> Uncertainties:
        from pygaia.errors import astrometric, photometric, spectroscopic

        release = settings.release
        magnitudes = np.linspace(_BRIGHTEST, _FAINTEST, round((_FAINTEST - _BRIGHTEST) / _STEP) + 1)
        giants = np.full_like(magnitudes, _GIANT_TEMPERATURE), np.full_like(magnitudes, _GIANT_GRAVITY)
        velocity = spectroscopic.radial_velocity_uncertainty(magnitudes - _GIANT_G_MINUS_RVS, *giants, release=release)
        velocity = np.where(magnitudes <= settings.velocity_max_g, settings.velocity_error_scale * velocity, np.nan)
        # PyGaia stops at magnitude 21. Beyond it the sky dominates, and errors grow as 1 / flux.
        covered = np.minimum(magnitudes, _PYGAIA_FAINTEST)
        growth = 10 ** (0.4 * (magnitudes - covered))
        bands = [
            photometric.magnitude_uncertainty(band, covered, release) * growth / 1000 for band in ("g", "bp", "rp")
        ]
        pmra, pmdec = astrometric.proper_motion_uncertainty(magnitudes, release)
        parallax = astrometric.parallax_uncertainty(magnitudes, release)
        factors = _LEVELS * scans_of(release).relative_errors if settings.errors == "scanning_law" else None
        return cls(parallax / 1000, pmra / 1000, pmdec / 1000, velocity, bands[0], bands[1], bands[2], factors)

    def of_g(self, g: Array) -> Array:
        return _at(self.g, g)

    def of_colour(self, g: Array, bp_rp: Array) -> Array:
        bp = g + bp_rp * (0.32 + 0.09 * bp_rp)  # BP − G along an old isochrone, to 0.05 mag
        return np.sqrt(_at(self.bp, bp) ** 2 + _at(self.rp, bp - bp_rp) ** 2)

    def of_motion(self, g: Array, directions: Array | None = None) -> Columns:
        """The errors towards some ICRS unit vectors. Without any, they are PyGaia's averages over the sky."""
        errors = {name: _at(getattr(self, name), g) for name in (*ASTROMETRY, "radial_velocity")}
        if self.sky_factors is not None and directions is not None:
            pixels = pixels_of(directions, NSIDE, galactic=True)
            for name, factors in zip(ASTROMETRY, self.sky_factors, strict=True):
                errors[name] *= factors.take(pixels)
        return errors


def _at(table: Array, magnitudes: Array) -> Array:
    return look_up(table, (magnitudes - _BRIGHTEST) / _STEP)
