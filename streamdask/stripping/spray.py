"""One fixed set of stars, sprayed in any of a family of Galaxies. They move smoothly as the Galaxy changes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.units import TWO_PI
from streamdask.config.model import Model
from streamdask.dynamics.galaxy_family import GalaxyModel
from streamdask.dynamics.past_path import PastPath, age_at, phase_at
from streamdask.dynamics.spherical_orbit import SphericalOrbit, period_and_slope
from streamdask.stripping.release import EscaperLibrary, PassageLaws, release_and_follow

_GOLDEN = (np.sqrt(5) - 1) / 2
_PATH_STEP, _AGE_STEPS = 0.25, 24_000
_LONGEST_PERIOD = 1.3  # as a multiple of the reference's; past it, pericentres are counted on at their mean spacing


class Sprayed(NamedTuple):
    """Stars today. Over a range of ages, one arm's weights add up to the integral of the relative rate there."""

    points: Array
    ages: Array
    arms: Array
    weights: Array
    energies: Array  # ΔE
    rows: Array  # in the spray


class Growth(NamedTuple):
    """How a stream grows in one Galaxy, over how it does in the stream file's.

    `period` is the ratio of the radial periods, and `speed` that of the rates at which stars drift along the track.
    """

    period: float = 1.0
    speed: float = 1.0

    @classmethod
    def of(cls, galaxy: GalaxyModel, reference: GalaxyModel, pericentre: float) -> Growth:
        """A star leads the cluster by its age times ΔE·d(ln T)/dE. A heavier halo can halve both that and T."""
        own, usual = (
            period_and_slope(each.field, each.point) * [1, _energy_unit(each, pericentre)]
            for each in (galaxy, reference)
        )
        return cls(*(own / usual).tolist())


@dataclass(frozen=True)
class Spray:
    """Each star keeps its radial phase, its escaper and its rank in ΔE, so its age follows the pericentres.

    Its weight and its ΔE are held for an average passage, and each Galaxy's own passages scale them.
    The cluster loses the share `loss` of today's mass in each Myr, so its older stars left faster.
    """

    phases: Array
    arms: Array
    weights: Array
    sizes: Array  # |ΔE| in the reference Galaxy
    shapes: Array
    pericentres: Array  # in the reference Galaxy
    period: float
    radius: float  # the mean pericentre in the reference Galaxy
    energy_unit: float
    model: Model
    loss: float = 0.0

    @classmethod
    def draw(
        cls,
        reference: GalaxyModel,
        orbit: SphericalOrbit,
        model: Model,
        library: EscaperLibrary,
        oldest: float,
        count: int,
        seed: int | np.random.Generator = 0,
        density: Callable[[Array], Array] = np.ones_like,
    ) -> Spray:
        """Spread stars over the stream file's laws up to the age `oldest`, with a relative `density` in age."""
        from scipy.special import ndtri

        rng, index = np.random.default_rng(seed), np.arange(count)
        path = PastPath.trace(reference.field, reference.point, oldest, orbit.radial_period, _PATH_STEP)
        laws = PassageLaws.on(model.model_copy(update={"passages": None}), path)
        edges = np.linspace(0, oldest, _AGE_STEPS + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        stripped = np.append(0, np.cumsum(laws.relative_rate(middles) * density(middles))) * edges[1]
        ages = np.interp((index + rng.random()) / count * stripped[-1], stripped, edges)
        location, scale = laws.location_and_scale(ages)
        quantiles = ((index // 2 * _GOLDEN + rng.random(2)[index % 2]) % 1).clip(1e-6, 1 - 1e-6)
        frequencies = location + scale * laws.deviate(ndtri(quantiles))
        sizes, relative = frequencies / orbit.frequency_per_energy, laws.relative_sizes(ages, frequencies)
        phases = phase_at(path.pericentres, ages)
        unit = _energy_unit(reference, orbit.pericentre)
        arms, weights = 1.0 - 2 * (index % 2), 2 * stripped[-1] / count / density(ages)
        shapes = library.shapes_of(library.choose(rng, phases, relative), relative)
        stars = phases, arms, weights, sizes, shapes
        return cls(*stars, path.pericentres, orbit.radial_period, orbit.pericentre, unit, model)

    def past_path(self, galaxy: GalaxyModel, oldest: float | None = None) -> PastPath:
        """Follow the cluster back to some age, which by default is past that of the oldest star."""
        reach = _LONGEST_PERIOD * self.pericentres[-1] if oldest is None else oldest
        return PastPath.trace(galaxy.field, galaxy.point, reach, self.period, _PATH_STEP)

    def energy_factor(self, galaxy: GalaxyModel) -> float:
        """ΔE scales as the Jacobi radius times the pull at pericentre, and so as the cube root of the mass."""
        return _energy_unit(galaxy, self.radius) / self.energy_unit

    def follow(self, galaxy: GalaxyModel, path: PastPath, oldest: float = np.inf, step: float = 0.5) -> Sprayed:
        """Release the stars in one Galaxy, up to the stripping age `oldest`, and follow them to today."""
        pericentres = self._matching(path.pericentres)
        ages = age_at(pericentres, self.phases)
        # A longer passage strips more stars at the same rate. Stars not yet stripped count for nothing.
        passages = np.clip(np.ceil(-self.phases / TWO_PI).astype(int), 0, len(pericentres) - 2)
        weights = self.weights * (np.diff(pericentres) / np.diff(self.pericentres))[passages] * (ages > 0)
        kept, laws = ages <= oldest, PassageLaws.on(self.model, path)
        energies = -self.arms * self.energy_factor(galaxy) * self.sizes * past_speed(self.loss, np.maximum(ages, 0))
        ages, field = np.maximum(ages[kept], 0), galaxy.field
        weights, energies = weights[kept] * laws.tide_on_rate(ages), energies[kept] * laws.tide_on_speed(ages)
        points = release_and_follow(field, field, path, ages, energies, self.shapes[kept], step)
        return Sprayed(points, ages, self.arms[kept], weights, energies, np.flatnonzero(kept))

    def _matching(self, found: Array) -> Array:
        """The same passages as the reference's, even if one of them has moved across today."""
        nearest = int(np.abs(self.pericentres).argmin())
        shift = int(np.abs(found - self.pericentres[nearest]).argmin()) - nearest
        return age_at(found, -TWO_PI * (np.arange(len(self.pericentres)) + shift - 1))


def past_speed(loss: float, ages: Array) -> Array:
    """Return how much faster stars left at some ages, if the cluster filled its Jacobi radius as it does today."""
    return np.exp(np.log(1 + loss * ages) / 3)  # This is five times as fast as the cube root.


def _energy_unit(galaxy: GalaxyModel, radius: float) -> float:
    """The Jacobi radius times the pull, up to a constant.

    It is taken at a fixed radius, because the live cluster's ΔE follows the depth of a plunge far more weakly than
    this does. `PassageLaws` holds what dependence there is.
    """
    return float(np.cbrt(galaxy.mass * galaxy.field.circular_speed(radius) ** 4 / radius))
