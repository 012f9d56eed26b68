"""The mass that goes with the stars that Gaia sees, if the lost stars' mass function is not the stream file's.

N_T counts stars of the stream file's mass function. Any other one that shows as many stars to Gaia has a mass, and a
number of bright stars, that differ from the stream file's by factors. These are the factors' distributions.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from streamdask._utils.arrays import Array
from streamdask.config.observation import MassPrior, Population
from streamdask.survey.population import Isochrone, MassFunction

# One power law of this slope fits Kroupa's function from 0.2 to 0.8 M☉, where the catalogue's slopes are measured.
KROUPA_SLOPE = -1.65
MAGNITUDES = np.arange(-4, 14, 0.05)  # absolute G

_KROUPA_SLOPES, _KROUPA_BREAK_MSUN = np.array([-1.3, -2.3]), 0.5
_SLOPES, _SHIFTS, _REMNANT_STEPS, _SAMPLES_PER_NODE = 33, np.linspace(-2.4, 2.4, 9), 9, 8
_DEPTH_MAG = 0.1  # A stream's own depth blurs its luminosity function by this much.
_GIANTS_MAG = 2.5  # Brighter stars all have one mass, so their magnitudes say nothing of the slope.
# White dwarfs come from stars up to this mass, and have this mean mass (Kalirai et al. 2008, ApJ 676, 594).
_HEAVIEST_PROGENITOR_MSUN, _WHITE_DWARF_MSUN = 8.0, 0.6
# An isochrone that is older by 0.05 dex shows as many stars as one that is 0.1 mag fainter (PARSEC).
MAG_PER_DEX_OF_AGE = 2.0


class Factors(NamedTuple):
    """The logarithms of a factor, and their probabilities."""

    logs: Array
    probability: Array

    @property
    def mean(self) -> float:
        return float(self.probability @ self.logs)

    @property
    def deviation(self) -> float:
        return float(np.sqrt(self.probability @ (self.logs - self.mean) ** 2))


@dataclass(frozen=True)
class SeenStars:
    """The counted stars, each with its `membership`, and its `absolute_g` if their magnitudes are a fair sample.

    `chances` (star, magnitude) are those of counting a star of each of `MAGNITUDES` in its place.
    """

    membership: Array
    chances: Array
    absolute_g: Array | None


@dataclass(frozen=True)
class LostStars:
    """The factors of the `mass` and of the number of `bright` stars, and the mass function's slope.

    The first multiplies N_T times the stream file's mean mass, and the second N_T itself.
    """

    mass: Factors
    bright: Factors
    slopes: Array
    slope_prior: Array
    slope_posterior: Array

    @classmethod
    def of(
        cls,
        population: Population,
        isochrone: Isochrone,
        settings: MassPrior,
        slope_today: tuple[float, float],
        fainter_mag: float,
        seen: SeenStars,
    ) -> LostStars:
        """`slope_today` is the cluster's, with its error. Its stars are `fainter_mag` fainter than the isochrone's."""
        slopes, prior = _slope_prior(settings, *slope_today)
        functions = [with_slope(population, each) for each in slopes]
        is_kroupa = (*population.slopes, population.break_mass_msun) == (*_KROUPA_SLOPES, _KROUPA_BREAK_MSUN)
        if settings.slope is None and not is_kroupa:  # A stated mass function holds.
            slopes, prior = np.mean(population.slopes) + np.array([-1e-6, 1e-6]), np.full(2, 0.5)
            functions = [MassFunction(population)] * 2
        shifts = fainter_mag + settings.isochrone_error_mag * _SHIFTS
        own = _luminosity_function(MassFunction(population), isochrone)
        per_mass = np.array([_luminosity_function(each, isochrone) / each.mean for each in functions])
        moved = np.array([[np.interp(MAGNITUDES - shift, MAGNITUDES, row) for shift in shifts] for row in per_mass])

        # The mass that shows one star in each star's place, over the stream file's stars that do.
        own_seen = seen.chances @ own + 1e-300
        masses = own_seen / (moved @ seen.chances.T + 1e-300)
        logs = np.log(prior + 1e-300)[:, None] - _SHIFTS**2 / 2
        if seen.absolute_g is not None:
            ratios = _densities(moved, seen.absolute_g) * masses / _densities(own, seen.absolute_g)
            logs = logs + np.log1p(np.minimum(seen.membership, 0.99) * (ratios - 1)).sum(axis=2)
        chances, mass = softmax(logs), masses @ seen.membership / seen.membership.sum()

        lowest, highest = settings.white_dwarf_share
        shares = lowest + (highest - lowest) * (np.arange(_REMNANT_STEPS) + 0.5) / _REMNANT_STEPS
        dark = np.log1p(np.outer([_white_dwarfs(each) for each in functions], shares))[:, None]
        with_dark = np.log(mass / MassFunction(population).mean)[..., None] + dark
        bright = mass * (moved @ (settings.bright_absolute_g > MAGNITUDES))
        return cls(
            Factors(with_dark.ravel(), np.repeat(chances.ravel() / len(shares), len(shares))),
            Factors(np.log(bright).ravel(), chances.ravel()),
            slopes,
            prior,
            chances.sum(axis=1),
        )


def with_slope(population: Population, slope: float) -> MassFunction:
    """Return the mass function that one power law of this slope would fit. It is Kroupa's at `KROUPA_SLOPE`.

    Its break fades as it flattens, and is gone where it is flat.
    """
    bend = (_KROUPA_SLOPES - KROUPA_SLOPE) * np.clip(slope / KROUPA_SLOPE, 0, 1)
    return MassFunction(
        population.model_copy(update={"break_mass_msun": _KROUPA_BREAK_MSUN, "slopes": tuple(slope + bend)})
    )


def _slope_prior(settings: MassPrior, today: float, error: float) -> tuple[Array, Array]:
    """The prior is uniform, from today's slope to the lost stars' steepest, and today's error blurs its flat end."""
    today = max(today, KROUPA_SLOPE)  # No cluster is steeper than it was born.
    steepest, flattest = settings.slope or (min(KROUPA_SLOPE, today - settings.steepening), today)
    error = 0.0 if settings.slope else error
    slopes = steepest + (flattest + 2.5 * error - steepest) * (np.arange(_SLOPES) + 0.5) / _SLOPES
    prior = ndtr((flattest - slopes) / max(error, 1e-9))
    return slopes, prior / prior.sum()


def _luminosity_function(masses: MassFunction, isochrone: Isochrone) -> Array:
    """Return the share of the stars about each of `MAGNITUDES`."""
    nodes = np.arange(len(isochrone.mass))
    places = np.linspace(0, nodes[-1], _SAMPLES_PER_NODE * nodes[-1] + 1)
    shares = np.diff(masses.share_below(np.interp(places, nodes, isochrone.mass)))
    g, step = np.interp((places[1:] + places[:-1]) / 2, nodes, isochrone.g), MAGNITUDES[1] - MAGNITUDES[0]
    counted = np.histogram(g, np.append(MAGNITUDES, MAGNITUDES[-1] + step) - step / 2, weights=shares)[0]
    return np.convolve(counted, softmax(-0.5 * (np.arange(-6, 7) * step / _DEPTH_MAG) ** 2), "same")


def _densities(functions: Array, absolute_g: Array) -> Array:
    """Read luminosity functions at some stars' magnitudes, with all the giants in one bin."""
    index = np.searchsorted(MAGNITUDES, absolute_g).clip(0, len(MAGNITUDES) - 1)
    giants = functions[..., MAGNITUDES < _GIANTS_MAG].sum(axis=-1, keepdims=True)
    return np.where(absolute_g < _GIANTS_MAG, giants, functions[..., index]) + 1e-30


def _white_dwarfs(masses: MassFunction) -> float:
    """Return their mass over the stars', if they are lost as readily as stars at the turn-off.

    Their progenitors had Kroupa's function, joined to this one at its heaviest mass.
    """
    top, power = masses.settings.mass_range_msun[1], -_KROUPA_SLOPES[1] - 1
    density = (1 - float(masses.share_below(np.array(0.999 * top)))) / (0.001 * top)
    number = density * top / power * max(1 - (top / _HEAVIEST_PROGENITOR_MSUN) ** power, 0)
    return float(number * _WHITE_DWARF_MSUN / masses.mean)
