"""The sections that say what the stars are, and how Gaia sees them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator, model_validator

from streamdask.config.base import Interval, NonNegative, Positive, Section, within


class Population(Section):
    """The cluster's stars: their isochrone and their mass function."""

    metallicity: Annotated[float, within(-5, 1)] = Field(description="[M/H]")
    log_age: Annotated[float, within(6, 10.5)] = Field(default=10.1, description="log10 of the stars' age in years")
    isochrone_file: str | None = Field(
        default=None, description="a PARSEC table in Gaia's bands; by default an embedded fit"
    )
    mass_range_msun: Annotated[Interval, within(0.001, 300)] = (0.1, 0.792)
    break_mass_msun: Annotated[float, within(0.001, 300)] = 0.5
    slopes: Annotated[tuple[float, float], within(-10, 10)] = Field(
        default=(-1.3, -2.3), description="of dN/dm, below and above the break"
    )


class MassPrior(Section):
    """What is assumed of the lost stars that Gaia does not see, and of the cluster's past mass.

    The paper's method and a fixed Galaxy use none of this. They keep the stream file's mass and mass function.
    """

    falls: bool = Field(
        default=True,
        description="whether the past mass is today's plus what the stream carried off; a mass history comes first",
    )
    unsteadiness: Positive = Field(
        default=0.2, le=2, description="the deviation of ln(the past loss over a steady one); a guess that moves little"
    )
    significant_loss: NonNegative = Field(
        default=0.3,
        description="a share of today's mass; if the window's stars took less, their speeds (10% up) hardly follow N_T",
    )
    slope: Annotated[Interval, within(-4, 3)] | None = Field(
        default=None,
        description="of dN/dm, where Kroupa's is −1.65; by default from today's, or population.slopes if that is set",
    )
    steepening: Positive = Field(
        default=0.5,
        le=2,
        description="that default runs to Kroupa's, or this far past today's slope, since light stars leave first",
    )
    white_dwarf_share: tuple[NonNegative, NonNegative] = Field(
        default=(0.0, 1.0), description="uniform; at 1 they are lost as readily as stars at the turn-off"
    )
    isochrone_error_mag: NonNegative = Field(
        default=0.1, le=1, description="as much as 1.4 Gyr of age or 0.5 dex of metallicity moves PARSEC's star counts"
    )
    bright_absolute_g: float = Field(
        default=4.0, ge=0, le=10, description="the loss of stars brighter than this is reported too; about the turn-off"
    )


class Survey(Section):
    """Gaia's errors and completeness, and the dust.

    A key that is left out means a Gaia that is the same all over the sky, as in the preset `m68-paper`. `init` and the
    other presets choose the models that follow the sky. A map in `dust_file` or `m10_file` replaces the model.
    """

    release: Literal["dr3", "dr4", "dr5"] = Field(default="dr3", description="PyGaia's error model")
    errors: Literal["sky_average", "scanning_law"] = Field(
        default="sky_average", description="how the errors of parallaxes and proper motions vary over the sky"
    )
    parallax_zero_point: Literal["zero", "lindegren2021"] = Field(
        default="zero", description="what Gaia DR3 adds to a true parallax; it is added to the mocks"
    )
    dust: Literal["slab", "sfd"] = Field(
        default="slab", description="a uniform slab, or the map of Schlegel et al. 1998 (SFD)"
    )
    dust_file: str | None = Field(
        default=None, description="a HEALPix map of SFD's E(B−V), Galactic unless its header says"
    )
    dust_at_pole: NonNegative = Field(default=0.019, le=1, description="in the slab, SFD's E(B−V) is this over |sin b|")
    dust_scale: NonNegative = Field(default=0.86, le=10, description="the true E(B−V) over SFD's")
    m10_file: str | None = Field(default=None, description="a HEALPix map of M10, ICRS unless its header says")
    m10: Annotated[float, Field(ge=17, le=23)] | Literal["scanning_law"] = Field(
        default=21.05,
        description="the median G of barely detected stars, which sets completeness: 17 to 23, or `scanning_law`",
    )
    velocity_max_g: float = Field(default=14.7, ge=0, le=25, description="fainter stars have no radial velocity")
    velocity_error_scale: Positive = Field(
        default=2.0, le=1000, description="multiplies PyGaia's error of a radial velocity"
    )

    @field_validator("m10", mode="wrap")
    @classmethod
    def _is_a_depth(cls, given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        try:
            return validate(given)
        except ValidationError:
            raise ValueError("give a magnitude from 17 to 23, or 'scanning_law'") from None

    @model_validator(mode="after")
    def _ignores_nothing(self) -> Self:
        if self.dust == "sfd" and self.dust_at_pole != Survey.model_fields["dust_at_pole"].default:
            raise ValueError("dust_at_pole belongs to the slab, so set survey.dust=slab too, or leave dust_at_pole out")
        return self


# The settings with which `init` and the presets make Gaia follow the sky.
REAL_SKY = {"errors": "scanning_law", "parallax_zero_point": "lindegren2021", "dust": "sfd", "m10": "scanning_law"}
