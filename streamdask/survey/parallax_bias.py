"""The zero point of Gaia DR3's parallaxes (Lindegren et al. 2021, A&A 649, A4), tabulated from `gaiadr3-zeropoint`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import look_up
from streamdask.survey.scanning import ECLIPTIC_TO_ICRS

_BRIGHTEST, _FAINTEST, _STEP = 6.05, 20.95, 0.05
# Per micron, for BP−RP = 0.8. Most stream stars lie near the turn-off, and have about this colour.
_WAVENUMBER = 1.554
_FIVE_PARAMETERS = 31


@dataclass(frozen=True)
class ZeroPoint:
    """Gaia's parallax less the true one, in mas: the coefficients of 1, sin β and sin² β, at even steps of G."""

    coefficients: Array

    @classmethod
    def of_dr3(cls) -> ZeroPoint:
        from zero_point import zpt

        zpt.load_tables()
        g = np.linspace(_BRIGHTEST, _FAINTEST, round((_FAINTEST - _BRIGHTEST) / _STEP) + 1)
        south, equator, north = (
            zpt.get_zpt(g, *(np.full_like(g, each) for each in (_WAVENUMBER, np.nan, latitude, _FIVE_PARAMETERS)))
            for latitude in (-90, 0, 90)
        )
        return cls(np.array([equator, (north - south) / 2, (north + south) / 2 - equator]))

    def at(self, g: Array, directions: Array) -> Array:
        sine = directions[:, 1] * ECLIPTIC_TO_ICRS[1, 2] + directions[:, 2] * ECLIPTIC_TO_ICRS[2, 2]
        places = (g - _BRIGHTEST) / _STEP
        constant, linear, square = (look_up(row, places) for row in self.coefficients)
        return constant + sine * (linear + sine * square)
