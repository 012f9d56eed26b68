"""The sections that say which stars count."""

import re
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from streamdask.config.base import Interval, LongitudeRange, NonNegative, Positive, Rotation, Section, within


def _reaches_into(limit: float) -> AfterValidator:
    """A range may overshoot the coordinate's own, from −limit to limit, but one that misses it would select nothing."""

    def check(pair: tuple[float, float]) -> tuple[float, float]:
        if pair[0] > limit or pair[1] < -limit:
            raise ValueError(f"this coordinate runs from {-limit:g} to {limit:g}, so no star could lie in that range")
        return pair

    return AfterValidator(check)


_Latitudes = Annotated[Interval, _reaches_into(90)]
_SignedAngles = Annotated[Interval, _reaches_into(180)]


class Query(Section):
    """The paper's eight cuts (§4). The box and the latitudes also bound the window."""

    table: str = "gaiadr3.gaia_source"
    ra_deg: LongitudeRange = Field(default=(0, 360), description="ends included; [350, 10] crosses zero")
    dec_deg: Annotated[Interval, within(-90, 90)] = Field(default=(-90, 90), description="ends included")
    min_latitude_deg: float = Field(default=15, ge=0, lt=90, description="|b| must be above this")
    hemisphere: Literal["north", "south", "both"] = Field(default="both", description="the side of the Galactic plane")
    max_parallax_mas: Positive = 1 / 0.3
    require_colour: bool = Field(default=True, description="drop the stars that have no BP−RP")
    max_ruwe: Positive = 1.2
    min_visibility_periods: int = Field(default=10, ge=0, le=200)
    drop_duplicated_sources: bool = True

    @field_validator("table")
    @classmethod
    def _is_a_table_name(cls, name: str) -> str:
        """The name enters ADQL. VizieR's need their quotes there, which a shell or TOML takes off."""
        if "/" in name and '"' not in name:
            name = f'"{name}"'
        if not re.fullmatch(r'(\w+|"[\w/+. -]+")(\.(\w+|"[\w/+. -]+")){0,2}', name):
            raise ValueError("give a table's name, such as gaiadr3.gaia_source or I/355/gaiadr3")
        return name


class Track(Section):
    """The line on the sky from which a star's place along the stream is read."""

    source: Literal["orbit", "ridge"] = Field(
        default="orbit", description="the cluster's orbit, or the ridge line of the model's own stars beside it"
    )
    time_myr: Annotated[Interval, within(-5000, 5000)] = Field(
        default=(-60, 60), description="the stretch of the cluster's orbit that stands for the stream"
    )
    angle_offset_rad: float = Field(
        default=0.0, ge=-3.2, le=3.2, description="added to the Δθ̄1 that is read from the orbit"
    )
    sky_frame: Rotation | None = Field(
        default=None, description="ICRS to (φ1, φ2); by default fitted to the track (App. A)"
    )


class Region(Section):
    """The stars that lie within every range given, and within the circle if there is one, ends included."""

    ra_deg: LongitudeRange | None = None
    dec_deg: _Latitudes | None = None
    phi1_deg: _SignedAngles | None = Field(default=None, description="φ1 runs from −180 to 180")
    phi2_deg: _Latitudes | None = None
    track_offset_deg: _SignedAngles | None = Field(
        default=None, description="from the track, positive to the left of the motion"
    )
    centre_deg: tuple[Annotated[float, within(0, 360)], Annotated[float, within(-90, 90)]] | None = Field(
        default=None, description="ICRS [ra, dec] of a circle's centre"
    )
    radius_deg: Positive | None = Field(default=None, le=180, description="of that circle")

    @model_validator(mode="after")
    def _has_a_whole_circle(self) -> Self:
        if (self.centre_deg is None) != (self.radius_deg is None):
            raise ValueError("a circle needs both centre_deg and radius_deg")
        return self


class Window(Section):
    """The stretch of the stream, and the sky around it, in which stars are counted."""

    angle_rad: tuple[Interval, ...] = Field(min_length=1, description="pieces of Δθ̄1; the trailing arm is negative")
    from_members: bool = Field(
        default=False, description="the ends are a member list's, so an age is only a lower limit"
    )
    excluded: tuple[Region, ...] = Field(
        default=(), description="sky that is left out, such as {centre_deg = [229.64, 2.08], radius_deg = 0.6}"
    )
    main_component: tuple[Region, ...] = Field(default=(), description="a star in any of these; with none, every star")
    include_envelope: bool = Field(default=False, description="fit the stars outside the main component too (App. I)")

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if any(before[1] > after[0] for before, after in pairwise(self.angle_rad)):
            raise ValueError("the pieces of angle_rad must be in order, and must not overlap")
        return self


class Preselection(Section):
    """The orbit bundle and its threshold (App. E). The scales are standard deviations."""

    threshold: Positive = Field(default=6e-6, description="a star is kept if its overlap with the bundle reaches this")
    frame: Literal["icrs", "stream"] = Field(
        default="stream", description="'stream' has no pole and no wrap near the track"
    )
    orbits: int = Field(default=2048, ge=64, le=65536, description="the number of orbits in the bundle")
    steps: int = Field(default=510, ge=16, le=8192, description="the number of times at which the bundle is summed up")
    distance_kpc: Annotated[float, within(1e-4, 100)] = 0.25
    position_deg: Annotated[float, within(1e-3, 45)] = 2.5
    radial_velocity_km_s: Annotated[float, within(1e-3, 1000)] = 0.2
    proper_motion_mas_yr: Annotated[float, within(1e-4, 100)] = 0.05
    halo_density_msun_kpc3: Annotated[float, within(0, 1e10)] = 1e6
    halo_scale_radius_kpc: Annotated[float, within(0, 100)] = 2.0
    halo_flattening: Annotated[float, within(0, 2)] = 0.25
    potential_share: NonNegative = Field(
        default=0.1, lt=0.25, description="the relative error of the whole potential, if it has no [halo]"
    )


class ColourMagnitude(Section):
    """The cut in the colour–magnitude diagram."""

    polygons: tuple[tuple[tuple[float, float], ...], ...] | None = Field(
        default=None, description="corners (BP−RP, M_G), dereddened; by default derived from the isochrone"
    )
    sigmas: Positive = Field(default=2.0, le=20, description="the half-width, in photometric errors")
    colour_floor_mag: Positive = Field(
        default=0.03, le=2, description="the 1σ error of the isochrone's colour and the dust"
    )
    distance_error_mag: Positive = Field(
        default=0.1, le=2, description="the 1σ error of a distance modulus read from the track"
    )

    @model_validator(mode="after")
    def _has_corners(self) -> Self:
        if self.polygons is not None and (not self.polygons or min(map(len, self.polygons)) < 3):
            raise ValueError("give one polygon or more, each with three corners or more")
        return self


class Neighbours(Section):
    """A star of a raw catalogue is dropped unless this many other candidates lie within the radius."""

    radius_deg: Positive = Field(default=2.5, le=180)
    minimum: int = Field(default=3, ge=0, le=1000, description="the number of neighbours needed; 0 turns the cut off")


class Control(Section):
    """The strips beside the stream in which the foreground is measured."""

    shifts_deg: Annotated[tuple[float, ...], within(-90, 90)] = Field(
        default=(-10.0, 10.0), description="in φ2, from the stream to each control strip"
    )

    @field_validator("shifts_deg")
    @classmethod
    def _lie_apart(cls, shifts: tuple[float, ...]) -> tuple[float, ...]:
        if any(after - before < 0.5 for before, after in pairwise(sorted((0.0, *shifts)))):
            raise ValueError("each strip must lie 0.5° or more from the stream and from the other strips")
        return shifts
