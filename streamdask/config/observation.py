"""The sections that say what the stars are, and how Gaia sees them."""

from typing import Literal, Self

from pydantic import Field, model_validator

from streamdask.config.base import Interval, NonNegative, Positive, Section


class Population(Section):
    metallicity: float = Field(description="[M/H]")
    log_age: float = Field(default=10.1, description="log10 of the stars' age in years")
    isochrone_file: str | None = Field(
        default=None, description="a PARSEC table in Gaia's bands; by default an embedded fit"
    )
    mass_range_msun: Interval = (0.1, 0.792)
    break_mass_msun: Positive = 0.5
    slopes: tuple[float, float] = Field(default=(-1.3, -2.3), description="of dN/dm, below and above the break")

    @model_validator(mode="after")
    def _has_positive_masses(self) -> Self:
        if self.mass_range_msun[0] <= 0:
            raise ValueError("mass_range_msun must be above zero")
        return self


class Survey(Section):
    release: Literal["dr3", "dr4", "dr5"] = Field(default="dr3", description="PyGaia's error model")
    dust_file: str | None = Field(
        default=None, description="a HEALPix map of SFD's E(B−V), Galactic unless its header says"
    )
    dust_at_pole: NonNegative = Field(default=0.019, description="without a map, SFD = this / |sin b|")
    dust_scale: NonNegative = Field(default=0.86, description="E(B−V) / SFD")
    m10_file: str | None = Field(default=None, description="a HEALPix map of M10, ICRS unless its header says")
    m10: float = Field(default=21.05, ge=17, le=23, description="without a map, M10 everywhere")
    velocity_max_g: float = Field(default=14.7, description="fainter stars have no radial velocity")
    velocity_error_scale: Positive = Field(default=2.0, description="times PyGaia's error")
