"""Observing mock stars as Gaia would (paper §5, steps 4 to 8)."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from streamdask._utils.arrays import Array, Columns
from streamdask._utils.kernels import look_up
from streamdask._utils.memo import memoised
from streamdask.config.observation import Population, Survey
from streamdask.dynamics.frames import direction
from streamdask.errors import Notice
from streamdask.survey.parallax_bias import ZeroPoint
from streamdask.survey.population import Isochrone, MassFunction
from streamdask.survey.sky_maps import Dust, SkyMap, completeness
from streamdask.survey.uncertainties import ASTROMETRY, Uncertainties

_MASS_QUANTILES = 1 << 16
_MAGNITUDE_STEP = 0.005
_FAINTEST_G = 24.0
_MODULI = (0.0, 30.0)
_M10_STEP = 0.02


def distance_modulus(distance_kpc: Array) -> Array:
    return np.log(distance_kpc) * (5 / np.log(10)) + 10  # The natural logarithm is twice as fast.


@dataclass(frozen=True)
class Gaia:
    """Observes mock stars.

    `sky` has the rows (ra, dec, distance, pmra, pmdec, radial_velocity), and `directions` are ICRS unit vectors.
    `notices` are warnings about the inputs, which bear on every result that is made with them. No star is
    seen in the holes of a map.
    """

    masses: MassFunction
    isochrone: Isochrone
    dust: Dust
    m10: SkyMap | float
    uncertainties: Uncertainties
    notices: tuple[Notice, ...] = ()
    zero_point: ZeroPoint | None = None

    @classmethod
    def of(
        cls,
        population: Population,
        survey: Survey,
        isochrone: Isochrone,
        dust: Dust,
        m10: SkyMap | float = np.nan,
        notices: tuple[Notice, ...] = (),
    ) -> Gaia:
        """Add the errors and the zero point, which need no file. Without `m10` it can describe stars, but see none."""
        has_zero_point = (survey.parallax_zero_point, survey.release) == (
            "lindegren2021",
            "dr3",
        )  # Only DR3's is known.
        zero_point = ZeroPoint.of_dr3() if has_zero_point else None
        return cls(
            MassFunction(population), isochrone, dust, m10, Uncertainties.from_pygaia(survey), notices, zero_point
        )

    def expected_errors(self, g: ArrayLike, ra_deg: ArrayLike, dec_deg: ArrayLike) -> Columns:
        """Return the usual `parallax_error` (mas), `pmra_error` and `pmdec_error` (mas/yr) of stars of observed G."""
        errors = self.uncertainties.of_motion(*_as_rows(g, ra_deg, dec_deg))
        return {f"{name}_error": errors[name] for name in ASTROMETRY}

    def parallax_zero_point(self, g: ArrayLike, ra_deg: ArrayLike, dec_deg: ArrayLike) -> Array:
        """Return what Gaia adds to the true parallaxes of stars of observed G, in mas. Mocks have it added too."""
        magnitudes, directions = _as_rows(g, ra_deg, dec_deg)
        return np.zeros(len(magnitudes)) if self.zero_point is None else self.zero_point.at(magnitudes, directions)

    def observe(self, sky: Array, directions: Array, rng: np.random.Generator) -> Columns:
        """Give each star a mass, and let chance decide whether it is seen. An unseen star's measurements are NaN."""
        mass = look_up(self._mass_quantiles, rng.random(len(directions)) * (_MASS_QUANTILES - 1))
        extinction, colour_excess, m10 = self._sightlines(directions)
        g, bp_rp = self._apparent(mass, distance_modulus(sky[2]), extinction, colour_excess)
        detected = rng.random(len(mass)) < completeness(g, m10)
        stars, seen = {"mass": mass, "detected": detected}, np.flatnonzero(detected)  # Indices are faster than a mask.
        measured = self.measure(sky.take(seen, axis=1), g[seen], bp_rp[seen], rng, directions.take(seen, axis=0))
        for name, values in measured.items():
            stars[name] = np.full(len(mass), np.nan)
            stars[name][seen] = values
        return stars

    def observe_light(self, sky: Array, directions: Array, g: Array, bp_rp: Array, rng: np.random.Generator) -> Columns:
        """Redden stars of known light, and return the positions and measurements of those that are seen."""
        extinction, colour_excess, m10 = self._sightlines(directions)
        seen = np.flatnonzero(rng.random(len(g)) < completeness(g + extinction, m10))
        sky, light = sky.take(seen, axis=1), ((g + extinction)[seen], (bp_rp + colour_excess)[seen])
        return {"ra": sky[0], "dec": sky[1]} | self.measure(sky, *light, rng, directions.take(seen, axis=0))

    def observe_weighted(
        self, sky: Array, directions: Array, max_g: float | None, rng: np.random.Generator
    ) -> tuple[Columns, Array]:
        """Observe every star, drawing only masses that could be seen. Return weights that correct for that choice."""
        modulus, (extinction, colour_excess, m10) = distance_modulus(sky[2]), self._sightlines(directions)
        # Completeness is below 1e-5 at 0.8 mag past M10, and errors in G are far below 0.1 mag.
        faintest = np.minimum(m10 + 0.8, np.inf if max_g is None else max_g + 0.1)
        brightening, shares = self._brightening
        too_faint = np.interp(modulus + extinction - faintest, brightening, shares, left=0.0)
        quantile = too_faint + (1 - too_faint) * rng.random(len(directions))
        mass = look_up(self._mass_quantiles, quantile * (_MASS_QUANTILES - 1))
        g, bp_rp = self._apparent(mass, modulus, extinction, colour_excess)
        return self.measure(sky, g, bp_rp, rng, directions), np.nan_to_num((1 - too_faint) * completeness(g, m10))

    def chance_seen(self, distance: Array, directions: Array, max_g: float | None) -> Array:
        """The chance that a star of unknown mass is detected, with an observed G under a limit."""
        if max_g not in self._chances:
            self._chances[max_g] = self._tabulate_chance(max_g)
        table, nodes = self._chances[max_g], self._m10_nodes
        extinction, _, m10 = self._sightlines(directions)
        modulus = np.clip(distance_modulus(distance) + extinction, *_MODULI)
        row = np.rint((m10 - nodes[0]) / _M10_STEP)
        chance = look_up(table.ravel(), row * table.shape[1] + (modulus - _MODULI[0]) / _MAGNITUDE_STEP)
        return np.nan_to_num(chance) if self.dust.maps_with_holes else chance

    def _apparent(self, mass: Array, modulus: Array, extinction: Array, colour_excess: Array) -> tuple[Array, Array]:
        g, bp_rp = self.isochrone.light(mass)
        return g + modulus + extinction, bp_rp + colour_excess

    def measure(
        self, sky: Array, g: Array, bp_rp: Array, rng: np.random.Generator, directions: Array | None = None
    ) -> Columns:
        """Add Gaia's errors to the stars' light and motion. Their positions' errors are too small to matter."""
        directions = direction(sky[0], sky[1]) if directions is None else directions
        noise = rng.standard_normal((6, len(g)))
        stars = {
            "phot_g_mean_mag": g + noise[4] * self.uncertainties.of_g(g),
            "bp_rp": bp_rp + noise[5] * self.uncertainties.of_colour(g, bp_rp),
        }
        truth = {"parallax": 1 / sky[2], "pmra": sky[3], "pmdec": sky[4], "radial_velocity": sky[5]}
        if self.zero_point is not None:
            truth["parallax"] += self.zero_point.at(g, directions)
        for row, (name, error) in enumerate(self.uncertainties.of_motion(g, directions).items()):
            stars[name], stars[f"{name}_error"] = truth[name] + noise[row] * error, error
        return stars

    def _sightlines(self, directions: Array) -> tuple[Array, Array, Array | float]:
        """Return A_G, E(BP−RP) and M10. Finding the pixels is the slow part, so two maps share them if they can."""
        dust, m10 = self.dust, self.m10
        if not isinstance(m10, SkyMap):
            return *dust.reddening(directions), m10
        if dust.map is None or not dust.map.has_the_pixels_of(m10):
            return *dust.reddening(directions), m10.at(directions)
        pixels = m10.pixels(directions)
        return *dust.reddening_from(dust.map.values.take(pixels).astype(float)), m10.values.take(pixels).astype(float)

    def _tabulate_chance(self, max_g: float | None) -> Array:
        """Tabulate `chance_seen` by M10 and distance modulus, by convolving luminosities with the completeness."""
        brightest, luminosity_function = _luminosity_function(self.masses, self.isochrone)
        moduli = round((_MODULI[1] - _MODULI[0]) / _MAGNITUDE_STEP) + 1
        g = _MODULI[0] + _MAGNITUDE_STEP * (brightest + np.arange(moduli + len(luminosity_function) - 1))
        passing = (g < _FAINTEST_G) * (1.0 if max_g is None else ndtr((max_g - g) / self.uncertainties.of_g(g)))
        return _seen_shares(luminosity_function, g, passing, self._m10_nodes)

    @cached_property
    def _chances(self) -> dict[float | None, Array]:
        return {}

    @cached_property
    def _m10_nodes(self) -> Array:
        if isinstance(self.m10, SkyMap):
            return np.arange(np.nanmin(self.m10.values), np.nanmax(self.m10.values) + _M10_STEP, _M10_STEP, dtype=float)
        return np.array([self.m10])

    @cached_property
    def _mass_quantiles(self) -> Array:
        return _quantiles_of(self.masses)

    @cached_property
    def _brightening(self) -> tuple[Array, Array]:
        """For each −M_G, the share of stars that are all fainter than that."""
        return np.maximum.accumulate(-self.isochrone.g), self.masses.share_below(self.isochrone.mass)

    def __reduce__(self) -> tuple[Any, ...]:
        return Gaia, tuple(getattr(self, field.name) for field in fields(self))


@memoised
def _quantiles_of(masses: MassFunction) -> Array:
    return masses.quantiles(_MASS_QUANTILES)


@memoised
def _luminosity_function(masses: MassFunction, isochrone: Isochrone) -> tuple[int, Array]:
    """Return the brightest step of M_G that holds a star, and the share of the stars in each step from there on."""
    absolute = isochrone.light(masses.quantiles(1 << 19))[0]
    steps = np.rint(absolute[np.isfinite(absolute)] / _MAGNITUDE_STEP).astype(int)
    return int(steps.min()), np.bincount(steps - steps.min()) / len(absolute)


@memoised
def _seen_shares(luminosity_function: Array, g: Array, passing: Array, m10: Array) -> Array:
    size = 1 << len(g).bit_length()
    spectra = np.fft.rfft(completeness(g, m10[:, None]) * passing, size) * np.fft.rfft(luminosity_function, size).conj()
    chances = np.fft.irfft(spectra, size)[:, : len(g) + 1 - len(luminosity_function)]
    return np.where(chances > 1e-12, chances, 0.0)


def _as_rows(g: ArrayLike, ra_deg: ArrayLike, dec_deg: ArrayLike) -> tuple[Array, Array]:
    magnitudes, ra, dec = (np.array(each, float).ravel() for each in np.broadcast_arrays(g, ra_deg, dec_deg))
    return np.where(np.isfinite(ra + dec), magnitudes, np.nan), direction(ra, dec)
