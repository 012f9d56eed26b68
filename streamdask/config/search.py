"""The section that says how a member list was found."""

from typing import Annotated, Any, Self

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator, model_validator

from streamdask.config.base import Interval, LongitudeRange, Positive, Section, within

MAX_VERTICES = 1000

Share = Annotated[float, Field(gt=0, le=1)] | Interval


class Search(Section):
    """The sky that a member list's search covered, and how much of the stream it found there.

    Give at most one area: `radius_deg`, the ranges `ra_deg` and `dec_deg`, `polygon_deg` or `moc`. With none, the
    search covered the whole window.
    """

    radius_deg: Positive | None = Field(default=None, le=180, description="a circle about the cluster")
    ra_deg: LongitudeRange | None = Field(default=None, description="ICRS, ends included; [350, 10] crosses zero")
    dec_deg: Annotated[Interval, within(-90, 90)] | None = Field(default=None, description="ICRS, ends included")
    polygon_deg: tuple[tuple[float, float], ...] | None = Field(
        default=None, description="ICRS vertices [ra, dec] in order, joined by great circles; the smaller side counts"
    )
    moc: str | None = Field(default=None, description="the path or address of a MOC, as FITS, JSON or text")
    completeness: Share | None = Field(
        default=None, description="the list's share of the members that Gaia detects there: a number, or [low, high]"
    )
    purity: Share | None = Field(
        default=None, description="the share of the list's stars that are members: a number, or [low, high]"
    )

    @property
    def has_area(self) -> bool:
        return any((self.radius_deg, self.ra_deg, self.dec_deg, self.polygon_deg, self.moc))

    @property
    def is_complete(self) -> bool:
        """Whether the list holds every member that Gaia detects in the part of the window that was searched."""
        return self.completeness == 1

    @field_validator("completeness", "purity", mode="wrap")
    @classmethod
    def _is_a_share(cls, given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        advice = (
            "give a share above 0 and up to 1, such as 0.8, or a range with the lower end first, such as [0.5, 0.9]"
        )
        try:
            share = validate(given)
        except ValidationError:
            raise ValueError(advice) from None
        if isinstance(share, tuple) and not 0 < share[0] < share[1] <= 1:
            raise ValueError(advice)
        return share

    @field_validator("polygon_deg")
    @classmethod
    def _is_on_the_sky(cls, vertices: tuple[tuple[float, float], ...] | None) -> Any:
        if vertices is None:
            return None
        if len(set(vertices)) < 3 or len(vertices) > MAX_VERTICES:
            raise ValueError(f"give 3 to {MAX_VERTICES:,} different vertices, or else search.moc")
        if any(abs(ra) > 360 or abs(dec) > 90 for ra, dec in vertices):
            raise ValueError("write each vertex as [ra, dec] in degrees, with dec from -90 to 90")
        return vertices

    @model_validator(mode="after")
    def _has_one_area(self) -> Self:
        areas = ("radius_deg", "dec_deg" if self.ra_deg is None else "ra_deg", "polygon_deg", "moc")
        given = [name for name in areas if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each give the area that was searched, so keep only one")
        return self
