"""The stripping rate and the frequency of stripped stars, against stripping age."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from streamdask._utils.arrays import Array
from streamdask._utils.units import TWO_PI
from streamdask.config.model import MassHistory, Model, Pulse
from streamdask.config.schema import MAX_AGE_MYR

TAIL_SIGMAS = 6.0
AGE_STEP_MYR = 0.125
MRAD = 1e-3
MRAD_PER_GYR = 1e-6


def double_exponential(phase: Array, pulse: Pulse) -> Array:
    """f(θ) of paper §3.1, for phases from 0 to 2π."""
    return (
        pulse.amplitude * (np.exp(-phase / pulse.decay_rad) + np.exp((phase - TWO_PI) / pulse.rise_rad))
        + pulse.baseline
    )


def cluster_mass(age: Array, history: MassHistory) -> Array:
    """Before the history's oldest entry, the mass goes on at its last slope."""
    lookback, mass = history.lookback_myr, history.mass_msun
    slope = (mass[-1] - mass[-2]) / (lookback[-1] - lookback[-2])
    return np.interp(age, lookback, mass) + slope * np.maximum(np.asarray(age) - lookback[-1], 0)


def left_gumbel(normal: Array, location: float, scale: float) -> Array:
    """The value of App. D's distribution that has the same quantile as a standard normal one."""
    return location + scale * np.log(-log_ndtr(-normal))


@dataclass(frozen=True)
class StrippingLaws:
    """The model on the cluster's orbit. A star has ΔΩ̄1 = location(age) + scale(age) × deviate, in rad/Myr."""

    settings: Model
    radial_angle: float
    radial_frequency: float

    @property
    def is_pulsed(self) -> bool:
        return self.settings.form in ("pulsed", "gumbel")

    def phase(self, age: Array) -> Array:
        """θ_r corrected for the delay, not wrapped: the peaks, which follow the pericentres, are at multiples of 2π."""
        return self.radial_angle - self.radial_frequency * (np.asarray(age) + self.settings.delay_myr)

    def pericentre_passage(self, age: Array) -> Array:
        """Counted back from 1, the last pericentre, each from apocentre to apocentre. 0 is the one to come."""
        return np.floor(1.5 - self.phase(age) / TWO_PI)

    def relative_rate(self, age: Array) -> Array:
        """Stars stripped per unit time, up to a constant."""
        rate = self._pulse(age, self.settings.rate) if self.is_pulsed else np.ones(np.shape(age))
        history = self.settings.mass_history
        if history is None:
            return rate
        if history.relative_rate is not None:
            trend = np.interp(age, history.lookback_myr, history.relative_rate)
            return rate * trend / np.mean(history.relative_rate)
        slopes = np.diff(history.mass_msun) / np.diff(history.lookback_myr)
        middles = np.convolve(history.lookback_myr, [0.5, 0.5], "valid")
        return rate * np.interp(age, middles, slopes) / slopes.mean()

    def mass_factor(self, age: Array) -> Array:
        """What the cluster's greater mass in the past multiplies frequencies and stripping angles by."""
        history = self.settings.mass_history
        if history is None:
            return np.ones(np.shape(age))
        return (cluster_mass(age, history) / history.mass_msun[0]) ** history.frequency_exponent

    def speed_factor(self, age: Array) -> Array:
        """All that multiplies the stream file's frequencies at some ages."""
        return self.mass_factor(age)

    def location_and_scale(self, age: Array) -> tuple[Array, Array]:
        settings, factor = self.settings, MRAD * self.speed_factor(age)
        if settings.form == "constant_gaussian" and (gaussian := settings.constant_gaussian):
            return factor * gaussian.mean_mrad_myr, factor * gaussian.spread_mrad_myr
        if settings.form == "constant_lognormal" and (lognormal := settings.constant_lognormal):
            return factor * lognormal.shift_mrad_myr, factor * lognormal.scale_mrad_myr
        mean, spread = settings.frequency_mean_mrad_myr, settings.frequency_spread_mrad_myr
        return factor * self._pulse(age, mean), factor * self._pulse(age, spread)

    def deviate(self, normal: Array) -> Array:
        """The deviate with the same quantile as a standard normal value."""
        if self.settings.form == "gumbel" and (gumbel := self.settings.gumbel):
            return left_gumbel(normal, gumbel.frequency_location, gumbel.frequency_scale)
        if self.settings.form == "constant_lognormal" and (lognormal := self.settings.constant_lognormal):
            return np.exp(lognormal.shape * normal)
        return normal

    def deviate_density(self, deviate: Array) -> Array:
        if self.settings.form == "gumbel" and (gumbel := self.settings.gumbel):
            reduced = np.minimum((deviate - gumbel.frequency_location) / gumbel.frequency_scale, 50.0)
            return np.exp(reduced - np.exp(reduced)) / gumbel.frequency_scale
        if self.settings.form == "constant_lognormal" and (lognormal := self.settings.constant_lognormal):
            positive = np.maximum(deviate, 1e-100)
            return np.exp(-0.5 * (np.log(positive) / lognormal.shape) ** 2) / (
                np.sqrt(TWO_PI) * lognormal.shape * positive
            )
        return np.exp(-0.5 * deviate**2) / np.sqrt(TWO_PI)

    @property
    def deviate_range(self) -> Array:
        return self.deviate(np.array([-TAIL_SIGMAS, TAIL_SIGMAS]))

    def stripped_within(self, age: Array) -> Array:
        """The integral of the relative rate from today back to an age."""
        return np.interp(age, self.ages, self._cumulative_rate)

    def largest_frequencies(self, max_age: float) -> Array:
        """The largest |ΔΩ̄| along each axis, at 6σ."""
        location, scale, factor = self.table[self.ages <= max_age + AGE_STEP_MYR].T
        along = np.abs(location[:, None] + scale[:, None] * self.deviate_range).max()
        across = self.settings.perpendicular
        return np.append(
            along,
            (np.abs(across.mean_mrad_gyr) + TAIL_SIGMAS * np.array(across.spread_mrad_gyr))
            * MRAD_PER_GYR
            * factor.max(),
        )

    def angle_density(self, angles: Array, age: float, since: float = 0.0) -> Array:
        """The share of a stream's stars per radian of the true Δθ̄1, over both arms, with no sampling.

        With `since`, only the stars stripped between `since` and `age` Myr ago are counted.
        """
        edges = np.linspace(since, age, max(2, int((age - since) / 0.5)))
        middles = (edges[1:] + edges[:-1]) / 2
        shares = np.diff(self.stripped_within(edges)) / self.stripped_within(np.array(age))
        location, scale = self.location_and_scale(middles)
        start, factor = self.settings.stripping_angle, MRAD * self.mass_factor(middles)
        # The small scatter of Δᾱ1 widens the deviate about its mean. That is exact for a Gaussian, and for the
        # other forms it is good to 15% within a milliradian of the cluster, and far better beyond.
        normals, weights = np.polynomial.hermite_e.hermegauss(40)
        mean = np.average(self.deviate(normals), weights=weights)
        variance = np.average((self.deviate(normals) - mean) ** 2, weights=weights)
        width = np.hypot(scale * middles, factor * np.sqrt(start.covariance_mrad2[0][0] / variance))
        centre = (location + scale * mean) * middles + factor * start.mean_mrad[0] - width * mean
        density = [
            sum(self.deviate_density((arm * angle - centre) / width) @ (shares / width) for arm in (1, -1)) / 2
            for angle in np.ravel(angles)
        ]
        return np.reshape(density, np.shape(angles))

    @cached_property
    def ages(self) -> Array:
        return AGE_STEP_MYR * np.arange(int(MAX_AGE_MYR / AGE_STEP_MYR) + 2)

    @cached_property
    def table(self) -> Array:
        """(location, scale, mass factor) at each of `ages`."""
        return np.column_stack([*self.location_and_scale(self.ages), self.mass_factor(self.ages)])

    @cached_property
    def _cumulative_rate(self) -> Array:
        return np.append(0.0, np.cumsum(self.relative_rate(self.ages[:-1] + AGE_STEP_MYR / 2)) * AGE_STEP_MYR)

    def _pulse(self, age: Array, pulse: Pulse) -> Array:
        return double_exponential(self.phase(age) % TWO_PI, pulse)

    def __reduce__(self) -> tuple[Any, ...]:
        return StrippingLaws, (self.settings, self.radial_angle, self.radial_frequency)
