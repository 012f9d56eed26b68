"""The sections that fix the cluster's orbit."""

from typing import Self

from pydantic import Field, model_validator

from streamdask.config.base import Positive, Section, Vector


class Cluster(Section):
    ra_deg: float = Field(ge=0, le=360)
    dec_deg: float = Field(ge=-90, le=90)
    distance_kpc: Positive
    pmra_mas_yr: float = Field(description="with the factor cos δ")
    pmdec_mas_yr: float
    radial_velocity_km_s: float
    mass_msun: Positive = Field(description="today")
    half_mass_radius_pc: Positive | None = None


class Sun(Section):
    radius_kpc: Positive = 8.275
    height_kpc: float = Field(default=0.0208, description="a plain shift, with no tilt")
    peculiar_velocity_km_s: Vector = Field(
        default=(11.1, 12.24, 7.25), description="(U, V, W) against the circular speed"
    )


class Halo(Section):
    """An NFW halo, given as the paper gives it, so that the orbit bundle can vary it."""

    density_msun_kpc3: Positive
    scale_radius_kpc: Positive
    flattening: Positive = 1.0


class Potential(Section):
    """A named galpy potential, or a sum of galpy components and a halo, or a Python object."""

    name: str | None = Field(default=None, description="a potential of galpy's, such as MWPotential2014")
    components: dict[str, dict[str, str | float]] = Field(
        default={}, description="each has a galpy `class` and that class's arguments, with units as text"
    )
    halo: Halo | None = None
    fingerprint: str | None = Field(default=None, description="stands for a Python object; the package writes it")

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
