"""The mass that the counted stars stand for, and the cluster's past mass that follows from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array, evenly_along
from streamdask.config.schema import Config
from streamdask.dynamics.frames import direction
from streamdask.inference.posterior import ConditionalRatePrior, Posterior
from streamdask.measurement.count_fit import CountFit
from streamdask.measurement.member_counts import CountedStars
from streamdask.measurement.selected_stars import Selection
from streamdask.measurement.stream_parts import Parts
from streamdask.stripping.release import mean_frequency
from streamdask.survey.known_clusters import published_figures
from streamdask.survey.mass_function import MAG_PER_DEX_OF_AGE, MAGNITUDES, LostStars, SeenStars
from streamdask.survey.sky_maps import SkyMap, completeness

_MOST_STARS, _LEAST_MEMBERSHIP = 1500, 0.02
_WIDER_PROPOSAL = 1.4


@dataclass(frozen=True)
class LossDraws:
    """A draw's cluster loses the share exp(`centre` + `spread` × a standard normal) of today's mass in each Myr.

    N_T = 1 stands for the share exp(`per_rate`), with the deviation `scatter`. If the loss `is_significant`, each draw
    counts only for the N_T that its loss allows, and the first two only guide the draws.
    """

    centre: float = -np.inf
    spread: float = 0.0
    per_rate: float = 0.0
    scatter: float = 0.0
    is_significant: bool = False

    @classmethod
    def after(cls, parts: Parts, fit: CountFit, lost: LostStars, is_detected: bool) -> LossDraws:
        """Take the loss from an earlier fit. Without a detection, take it at the upper limit."""
        config, posterior, factor = parts.config, fit.posterior, lost.mass
        per_rate = np.log(2 * parts.gaia.masses.mean / config.cluster.mass_msun) + factor.mean
        scatter = float(np.hypot(factor.deviation, config.mass_prior.unsteadiness))
        if not is_detected:
            return cls(per_rate + float(posterior.log_rate.quantile(0.95)), scatter)
        lower, middle, upper = posterior.log_rate.quantile(np.array([0.16, 0.5, 0.84]))
        spread = float(np.hypot(scatter, (upper - lower) / 2))
        is_significant = (
            np.exp(per_rate + middle) * _crossing_time(config, posterior) > config.mass_prior.significant_loss
        )
        return cls(per_rate + middle, spread, per_rate, scatter, bool(is_significant))

    def at(self, normals: Array) -> Array:
        return np.exp(self.centre + self._proposal * normals)

    def log_importance(self, normals: Array) -> Array:
        """The ties take the place of the density that the losses were drawn from."""
        return normals**2 / 2 + np.log(np.sqrt(2 * np.pi) * self._proposal) if self.is_significant else 0 * normals

    def ties(self, normals: Array, log_masses: Array) -> ConditionalRatePrior | None:
        """`log_masses` are the draws' offsets of the cluster's mass today."""
        if not self.is_significant:
            return None
        return ConditionalRatePrior(self.centre + self._proposal * normals + log_masses - self.per_rate, self.scatter)

    @property
    def _proposal(self) -> float:
        return self.spread * (_WIDER_PROPOSAL if self.is_significant else 1.0)


def mass_falls(config: Config, selection: Selection | None = None) -> bool:
    """Whether the past mass follows from the fit. A stated history comes first, and a mock is fitted as it was made."""
    is_constant = ((selection and selection.mock) or {}).get("mass_at_accretion_msun") == config.cluster.mass_msun
    return config.mass_prior.falls and config.model.mass_history is None and not is_constant


def lost_stars(parts: Parts, counted: CountedStars, fit: CountFit) -> LostStars:
    """A search that misses stars misses the faint ones most, so only a complete one's magnitudes narrow the slope."""
    config, gaia, selector, table = parts.config, parts.gaia, counted.cuts.selector, counted.probabilities(fit)
    if has_members := bool(np.any(table.probability > _LEAST_MEMBERSHIP)):
        table = table[table.probability > _LEAST_MEMBERSHIP]
    table = table.iloc[evenly_along(table.angle.to_numpy(), _MOST_STARS)]
    stars = {name: table[name].to_numpy() for name in ("ra", "dec", "distance", "phot_g_mean_mag")}
    stars |= {"direction": direction(stars["ra"], stars["dec"]), "bp_rp": np.zeros(len(table))}
    absolute_g = selector.intrinsic(stars)[1]
    g = MAGNITUDES + (stars["phot_g_mean_mag"] - absolute_g)[:, None]
    m10 = gaia.m10.at(stars["direction"])[:, None] if isinstance(gaia.m10, SkyMap) else gaia.m10
    chances = completeness(g, m10) * np.clip(((selector.max_g or np.inf) - g) / (g[0, 1] - g[0, 0]) + 0.5, 0, 1)
    is_fair = has_members and counted.completeness.values.min() == 1
    membership = table.probability.to_numpy() if has_members else np.ones(len(table))
    seen = SeenStars(membership, np.nan_to_num(chances), absolute_g if is_fair else None)

    known = published_figures(config)
    slope = ((known and known.mass_function_slope) or 0.0, (known and known.mass_function_slope_error) or 0.0)
    age_gyr = known and not config.population.isochrone_file and known.age_gyr
    fainter = MAG_PER_DEX_OF_AGE * (np.log10(age_gyr) + 9 - config.population.log_age) if age_gyr else 0.0
    return LostStars.of(config.population, gaia.isochrone, config.mass_prior, slope, fainter, seen)


def _crossing_time(config: Config, posterior: Posterior) -> float:
    """The time in which stars of the mean speed cross the counted stretch, or the stream's age if that is less."""
    counts = posterior.likelihood.counts
    return float(
        min(max(-counts.lower[0], counts.upper[-1]) / mean_frequency(config.model), posterior.age.quantile(0.5))
    )
