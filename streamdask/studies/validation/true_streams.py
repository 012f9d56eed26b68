"""Mock streams in Galaxies drawn from a stream file's prior, made star by star by direct orbits.

They share the integrator, the stripping laws and the release with the fit. They do not share its weighted sprays, its
run of the live cluster, its table of the halo's forces or its step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamdask._utils.arrays import Array, Columns, take
from streamdask.config.galaxy import Bar, Lmc
from streamdask.dynamics.frames import SKY_COLUMNS
from streamdask.dynamics.galaxy_family import PARAMETERS, GalaxyModel
from streamdask.dynamics.past_path import PastPath, phase_at
from streamdask.dynamics.perturbers import with_bar, with_lmc
from streamdask.measurement.fitted_galaxy import family_of, growth_in
from streamdask.measurement.marginalisation import stripping_errors
from streamdask.measurement.mass_loss import mass_falls
from streamdask.measurement.stream_parts import Parts
from streamdask.selection.track_residuals import BAND_DEG
from streamdask.stripping.live_cluster import follow_escapers
from streamdask.stripping.plummer import Plummer
from streamdask.stripping.release import EscaperLibrary, PassageLaws, mean_frequency, release_and_follow
from streamdask.stripping.spray import past_speed

MAX_G = 20.0
_STEP, _AGE_STEP_MYR = 0.15, 0.5
_TEMPLATE_STARS = 4000
# A star that has gone this much further than the window is on another wrap, and no search would list it.
_OTHER_WRAP, _MARGIN_RAD = 2.0, 0.1


@dataclass(frozen=True)
class TrueStreams:
    """Makes the truths of one cluster, up to the age `oldest`."""

    parts: Parts
    oldest: float

    def draw(self, rng: np.random.Generator, perturbed: bool = False) -> TrueGalaxy:
        """Draw the Galaxy, the cluster and the stripping model. `perturbed` adds the bar and the LMC."""
        config = self.parts.config
        offsets = rng.multivariate_normal(*family_of(self.parts).prior(config.galaxy_prior))
        return self.at(offsets, rng.normal(0, stripping_errors(config)), perturbed)

    def at(self, offsets: Array, stripping: Array, perturbed: bool = False) -> TrueGalaxy:
        family = family_of(self.parts)
        model, static = family.at(offsets), family.mass_model.varied(*np.exp(offsets[:4])).field()
        field = replace(model.field, spherical=static.spherical, discs=static.discs, flattened=static.flattened)
        if perturbed:
            field = with_bar(with_lmc(field, Lmc(), model.observer), Bar())
        path = PastPath.trace(field, model.point, self.oldest, self.parts.orbiting.spherical.radial_period)
        return TrueGalaxy(self, offsets, stripping, replace(model, field=field), path)

    @cached_property
    def nominal(self) -> TrueGalaxy:
        """The stream file's own Galaxy."""
        return self.at(np.zeros(len(PARAMETERS)), np.zeros(3))

    @cached_property
    def library(self) -> EscaperLibrary:
        orbiting = self.parts.orbiting
        cluster = Plummer.of(orbiting.cluster)
        escapers = follow_escapers(orbiting.galaxy.field, orbiting.point, orbiting.spherical, cluster, seed=1)
        return EscaperLibrary.of(escapers, orbiting.recent_path, self.parts.config.model)

    @cached_property
    def frequency_per_energy(self) -> float:
        return self.parts.orbiting.orbital_frequencies(self.parts.config.model).frequency_per_energy


@dataclass(frozen=True)
class TrueGalaxy:
    """`offsets` follow `PARAMETERS`, and `stripping` follows `STRIPPING_PARAMETERS`."""

    maker: TrueStreams
    offsets: Array
    stripping: Array
    model: GalaxyModel
    path: PastPath

    def template(self, rng: np.random.Generator) -> Columns:
        """Return stars of the oldest stream, which show where a search would look and what it would look for."""
        return self._in_window(rng, self.maker.oldest, _TEMPLATE_STARS)

    def observed(self, rng: np.random.Generator, age: float, rate: float, template: Columns) -> Columns:
        """Return a stream's stars in the window that Gaia sees, with what it measures and their `stripping_age`."""
        # Most stars are too faint wherever they land, so those are taken out at random before any orbit is followed.
        ceiling = min(1.0, 1.5 * self._observe(rng, template)[1].max(initial=1e-9))
        parts = self.maker.parts
        loss = 2 * rate * parts.gaia.masses.mean / self.model.mass * mass_falls(parts.config)
        stars, chances = self._observe(rng, self._in_window(rng, age, rng.poisson(2 * age * rate * ceiling), loss))
        return take(stars, (ceiling * rng.random(len(chances)) < chances) & (stars["phot_g_mean_mag"] < MAX_G))

    @cached_property
    def tidal_energy(self) -> float:
        """The Jacobi radius times the Galaxy's pull at the stream file's pericentre, to which ΔE is proportional."""
        radius = self.maker.parts.orbiting.spherical.pericentre
        pull = self.model.field.circular_speed(radius) ** 2 / radius
        return float(np.cbrt(self.model.mass * radius / pull) * pull)

    def _observe(self, rng: np.random.Generator, stars: Columns) -> tuple[Columns, Array]:
        sky = np.array([stars[name] for name in SKY_COLUMNS])
        measured, chances = self.maker.parts.gaia.observe_weighted(sky, stars["direction"], MAX_G, rng)
        return stars | measured, chances

    def _in_window(self, rng: np.random.Generator, age: float, count: int, loss: float = 0.0) -> Columns:
        """Strip `count` stars over a stream's life, and return the true sky coordinates of those in the window."""
        maker, field, footprint = self.maker, self.model.field, self.maker.parts.footprint
        ages, frequencies, sizes = self._strip(rng, age, count)
        frequencies *= past_speed(loss, ages)
        window = np.ravel(footprint.window.angle_rad)
        lower, upper = _OTHER_WRAP * np.array([min(window[0], 0), max(window[-1], 0)])
        angles = frequencies * ages * growth_in(maker.parts, self.offsets).speed
        near = (angles > lower - _MARGIN_RAD) & (angles < upper + _MARGIN_RAD)
        ages, frequencies, sizes = ages[near], frequencies[near], sizes[near]

        energies = -frequencies / maker.frequency_per_energy * self.tidal_energy / maker.nominal.tidal_energy
        shapes = maker.library.shapes_of(maker.library.choose(rng, phase_at(self.path.pericentres, ages), sizes), sizes)
        sky = self.model.observer.to_sky(release_and_follow(field, field, self.path, ages, energies, shapes, _STEP))
        stars = take(
            dict(zip(SKY_COLUMNS, sky, strict=True)) | {"stripping_age": ages},
            np.flatnonzero(np.isfinite(sky).all(axis=0)),
        )
        located = footprint.locate(stars)
        inside = footprint.in_window(located) & footprint.in_sky_limits(located)
        return take(located | stars, inside & (np.abs(located["track_offset"]) < BAND_DEG))

    def _strip(self, rng: np.random.Generator, age: float, count: int) -> tuple[Array, Array, Array]:
        """Return the stars' stripping ages, their ΔΩ̄1 with its sign, and its size over the mean."""
        laws, (mean, spread, contrast) = (
            PassageLaws.on(self.maker.parts.config.model, self.path),
            self.stripping,
        )
        edges = np.linspace(0, age, round(age / _AGE_STEP_MYR) + 2)
        stripped = np.append(0, np.cumsum(laws.relative_rate((edges[1:] + edges[:-1]) / 2) ** (1 + contrast)))
        ages = np.interp(stripped[-1] * rng.random(count), stripped, edges)
        location, scale = laws.location_and_scale(ages)
        sizes = laws.relative_sizes(ages, plain := location + scale * laws.deviate(rng.standard_normal(count)))
        usual = mean_frequency(laws.settings) * laws.speed_factor(ages)
        frequencies = np.exp(mean) * (usual + np.exp(spread) * (plain - usual))
        return ages, rng.choice([-1, 1], count) * frequencies, sizes
