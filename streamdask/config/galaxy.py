"""The sections that fix the cluster's orbit, and say how well it is known."""

from typing import Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from streamdask.config.base import NonNegative, Positive, Section, Vector

# The Galaxy's parameters that all streams share, as `MeasuredGalaxy` orders them.
SHARED_PARAMETERS = ("halo_mass", "halo_scale", "halo_flattening", "disc_mass", "sun_radius", "sun_u", "sun_v", "sun_w")


class Cluster(Section):
    """The cluster's place and motion in ICRS, and its structure."""

    ra_deg: float = Field(ge=0, le=360)
    dec_deg: float = Field(ge=-90, le=90)
    distance_kpc: float = Field(gt=0, le=1000)
    pmra_mas_yr: float = Field(ge=-1000, le=1000, description="with the factor cos δ")
    pmdec_mas_yr: float = Field(ge=-1000, le=1000)
    radial_velocity_km_s: float = Field(ge=-5000, le=5000)
    mass_msun: float = Field(ge=10, le=1e9, description="the cluster's mass today")
    half_mass_radius_pc: float | None = Field(default=None, ge=0.1, le=1000, description="for the live cluster")
    relaxation_time_myr: float | None = Field(
        default=None, ge=1, le=1e7, description="at the half-mass radius, for the live cluster"
    )


class Sun(Section):
    """The Sun's place and motion in the Galaxy."""

    radius_kpc: float = Field(default=8.275, gt=0, le=100)
    height_kpc: float = Field(default=0.0208, ge=-10, le=10, description="a plain shift, with no tilt of the frame")
    peculiar_velocity_km_s: Vector = Field(
        default=(11.1, 12.24, 7.25), description="(U, V, W), relative to the circular speed"
    )


class Halo(Section):
    """An NFW halo, given as the paper gives it."""

    density_msun_kpc3: Positive
    scale_radius_kpc: float = Field(gt=0, le=1000)
    flattening: float = Field(default=1.0, ge=0.05, le=20, description="the axis ratio of the density")


class Bar(Section):
    """A steadily rotating bar: the quadrupole of Dehnen 2000, in the three-dimensional form of Monari et al. 2016."""

    strength: float = Field(default=0.01, ge=0, le=0.1, description="its share of the force at 8 kpc (Dehnen 2000)")
    radius_kpc: float = Field(default=3.5, ge=0.5, le=8, description="Monari et al. 2016")
    pattern_speed_km_s_kpc: float = Field(default=39.0, ge=-200, le=200, description="Portail et al. 2017")
    angle_deg: float = Field(default=28.0, ge=-180, le=180, description="ahead of the Sun (Portail et al. 2017)")


class Lmc(Section):
    """The Large Magellanic Cloud, as a Hernquist sphere. The Galaxy falls towards it as a rigid body."""

    mass_msun: float = Field(default=1.38e11, gt=0, le=1e12, description="Erkal et al. 2019")
    scale_radius_kpc: float = Field(default=16.09, ge=1, le=100, description="puts 1.7e10 M☉ within 8.7 kpc")
    ra_deg: float = Field(default=78.76, ge=0, le=360, description="Kallivayalil et al. 2013, as is the motion")
    dec_deg: float = Field(default=-69.19, ge=-90, le=90)
    distance_kpc: float = Field(default=49.59, ge=20, le=500, description="Pietrzyński et al. 2019")
    pmra_mas_yr: float = Field(default=1.91, ge=-10, le=10)
    pmdec_mas_yr: float = Field(default=0.229, ge=-10, le=10)
    radial_velocity_km_s: float = Field(default=262.2, ge=-1000, le=1000, description="van der Marel et al. 2002")


class Potential(Section):
    """A named galpy potential, or a sum of galpy components and a halo, or a Python object."""

    name: str | None = Field(default=None, description="a potential of galpy's, such as MWPotential2014")
    components: dict[str, dict[str, str | float]] = Field(
        default={}, description="each has a galpy `class` and that class's arguments, with units as text"
    )
    halo: Halo | None = None
    fingerprint: str | None = Field(default=None, description="stands for a Python object; the package writes it")
    bar: Bar | None = Field(default=None, description="`true`, or a section, adds it; it needs the orbits engine")
    lmc: Lmc | None = Field(default=None, description="`true`, or a section, adds it; it needs the orbits engine")

    @field_validator("bar", "lmc", mode="before")
    @classmethod
    def _may_be_a_switch(cls, value: Any) -> Any:
        return ({} if value else None) if isinstance(value, bool) else value

    @model_validator(mode="after")
    def _is_one_potential(self) -> Self:
        described = bool(self.name or self.components or self.halo)
        if described == bool(self.fingerprint):
            raise ValueError("give a name, components or a halo, and no fingerprint beside them")
        if self.name and (self.components or self.halo):
            raise ValueError(
                "a named potential is a whole galaxy; to replace components and halo, "
                "set the whole section, as in potential={name='MWPotential2014'}"
            )
        for label, component in self.components.items():
            if not isinstance(component.get("class"), str):
                raise ValueError(f"component '{label}' needs the name of a galpy class under 'class'")
        return self

    def standing_for(self, fingerprint: str) -> "Potential":
        """Return this section with a Python object in place of its static part."""
        return Potential(fingerprint=fingerprint, bar=self.bar, lmc=self.lmc)


class MeasuredGalaxy(Section):
    """What other streams have measured of the Galaxy. The census writes it, and it replaces the shared priors.

    The order is halo_mass, halo_scale, halo_flattening and disc_mass, as logarithms of factors on the stream file's
    values, and then sun_radius (kpc), sun_u, sun_v and sun_w (km/s), as offsets from them.
    """

    mean: tuple[float, ...]
    covariance: tuple[tuple[float, ...], ...]

    @model_validator(mode="after")
    def _is_a_gaussian(self) -> Self:
        size = len(SHARED_PARAMETERS)
        if len(self.mean) != size or [len(row) for row in self.covariance] != [size] * size:
            raise ValueError(f"give {size} means and a covariance of {size} by {size}")
        covariance = np.array(self.covariance)
        if not np.allclose(covariance, covariance.T) or np.linalg.eigvalsh(covariance).min() < -1e-12:
            raise ValueError("the covariance must be symmetric and positive")
        return self


class GalaxyPrior(Section):
    """How well the Galaxy and the cluster are known: 1σ widths of Gaussians, centred on the stream file's values.

    A width without a unit is that of the natural logarithm. A width of 0 holds a parameter fixed.
    """

    halo_mass: NonNegative = Field(
        default=0.2, le=1, description="within 20 kpc; spans Posti & Helmi 2019 and Watkins et al. 2019"
    )
    halo_scale: NonNegative = Field(default=0.3, le=1, description="McMillan 2017 has 19 ± 5 kpc")
    halo_flattening: NonNegative = Field(
        default=0.15, le=0.4, description="Malhan & Ibata 2019 (0.82) and Posti & Helmi 2019 (1.3) are within 2σ of 1"
    )
    disc_mass: NonNegative = Field(default=0.15, le=1, description="Bland-Hawthorn & Gerhard 2016")
    circular_speed_km_s: Positive = Field(
        default=5.0, description="at the Sun; the low end of the systematic 2% to 5% of Eilers et al. 2019"
    )
    sun_radius_kpc: NonNegative = Field(default=0.034, le=1, description="GRAVITY Collaboration 2021")
    sun_velocity_km_s: tuple[NonNegative, NonNegative, NonNegative] = Field(
        default=(1.25, 2.05, 0.62), description="Schönrich, Binney & Dehnen 2010, with their systematic errors"
    )
    cluster_distance: NonNegative = Field(default=0.025, le=0.2, description="`init` takes it from the catalogue")
    cluster_proper_motion_mas_yr: tuple[NonNegative, NonNegative] = Field(
        default=(0.03, 0.03),
        description="`init` adds Gaia's systematic 0.025 (Vasiliev & Baumgardt 2021) to the catalogue's",
    )
    cluster_radial_velocity_km_s: NonNegative = Field(
        default=1.0, le=100, description="`init` takes it from the catalogue"
    )
    cluster_mass: NonNegative = Field(default=0.1, le=1, description="`init` takes it from the catalogue")
    stripping_frequency: NonNegative | None = Field(
        default=None, le=0.4, description="of the mean ΔΩ̄1; by default 0.05 for a calibrated model, and 0.12 otherwise"
    )
    stripping_spread: NonNegative = Field(
        default=0.14, le=0.5, description="of the scatter of ΔΩ̄1 about its mean; twice the miss in three N-body runs"
    )
    stripping_contrast: NonNegative = Field(
        default=0.31,
        le=0.35,
        description="of a power, nominally 1, of the pulsed stripping rate; twice those runs' miss in its width",
    )
    measured: MeasuredGalaxy | None = None
