"""The sections that say how stars leave the cluster (the paper's Table 1)."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from streamdask.config.base import Matrix, NonNegative, Positive, Rotation, Section, Vector

ModelForm = Literal["pulsed", "gumbel", "constant_gaussian", "constant_lognormal"]


class Pulse(Section):
    """The double exponential of the radial phase (paper §3.1)."""

    amplitude: NonNegative = Field(description="A")
    baseline: Positive = Field(description="C")
    decay_rad: Positive = Field(description="τ1, after the peak")
    rise_rad: Positive = Field(description="τ2, before the peak")


class StrippingAngle(Section):
    mean_mrad: Vector
    covariance_mrad2: Matrix

    @model_validator(mode="after")
    def _is_a_covariance(self) -> Self:
        covariance = np.array(self.covariance_mrad2)
        if not np.allclose(covariance, covariance.T) or np.linalg.eigvalsh(covariance).min() <= 0:
            raise ValueError("the covariance must be symmetric and positive definite")
        return self


class Perpendicular(Section):
    """The distributions of ΔΩ̄2 and ΔΩ̄3, the frequency offsets across the stream."""

    mean_mrad_gyr: tuple[float, float]
    spread_mrad_gyr: tuple[Positive, Positive]


class ConstantGaussian(Section):
    mean_mrad_myr: Positive
    spread_mrad_myr: Positive


class ConstantLognormal(Section):
    shift_mrad_myr: float
    scale_mrad_myr: Positive
    shape: Positive


class Gumbel(Section):
    """Left-skewed forms for the normalised ΔΩ̄1 and for Δᾱ1 (App. D)."""

    frequency_location: float
    frequency_scale: Positive
    angle_location_mrad: float
    angle_scale_mrad: Positive


class MassHistory(Section):
    """The cluster's mass against look-back time, joined by straight lines. Table 1 then holds for today's mass."""

    lookback_myr: tuple[NonNegative, ...]
    mass_msun: tuple[Positive, ...]
    relative_rate: tuple[Positive, ...] | None = Field(
        None, description="stars stripped per unit time, in any unit; by default it follows the slope of the mass"
    )
    frequency_exponent: NonNegative = Field(
        default=1 / 3, description="frequencies and angles scale as mass to this power"
    )

    @model_validator(mode="after")
    def _is_a_history(self) -> Self:
        lengths = {
            len(values) for values in (self.lookback_myr, self.mass_msun, self.relative_rate) if values is not None
        }
        if len(lengths) != 1 or len(self.lookback_myr) < 2:
            raise ValueError("give lists of one length, with two entries or more")
        if self.lookback_myr[0] != 0 or np.any(np.diff(self.lookback_myr) <= 0):
            raise ValueError("lookback_myr must start at 0 and grow")
        if np.any(np.diff(self.mass_msun) <= 0):
            raise ValueError("mass_msun must grow with look-back time")
        return self


class TideResponse(Section):
    """A passage multiplies the pulse's amplitude by scale × D^depth × exp(torque × q/D), where D = 1 + ω/ω0."""

    scale: Positive = Field(description="makes the mean 1 over the passages that the pulses describe")
    depth: float = Field(ge=-3, le=3, description="ω is the angular speed at pericentre")
    torque: float = Field(
        ge=-3, le=3, description="q is the change of angular momentum in the passage, over the sum of before and after"
    )


class Passages(Section):
    """How each pericentre passage's own tide scales its pulse, for stars that are followed by direct orbits.

    `init` writes it for an orbit whose passages differ, with powers that `benchmarks/study_passages.py` fits to live
    clusters. Without it, every passage strips alike.
    """

    angular_speed_rad_myr: Positive = Field(description="ω0; the depth of a slower passage hardly matters")
    rate: TideResponse
    frequency: TideResponse


# These stand where a file for the orbits engine says nothing. They are never written out.
_LEFT_OUT: dict[str, Any] = {
    "stripping_angle": StrippingAngle(mean_mrad=(0, 0, 0), covariance_mrad2=(1e-12 * np.eye(3)).tolist()),
    "perpendicular": Perpendicular(mean_mrad_gyr=(0, 0), spread_mrad_gyr=(1e-12, 1e-12)),
}


class Model(Section):
    engine: Literal["angles", "orbits"] = Field(
        default="angles", description="the paper's inverse map, or direct orbits"
    )
    accuracy_deg: float = Field(
        default=0.02, ge=1e-9, le=1, description="the orbits engine's median error on the sky, which sets its step"
    )
    origin: Literal["calibrated", "predicted"]
    source: str = Field(default="", description="where the parameters come from")
    untested: tuple[str, ...] = Field(
        default=(), description="the ways in which the cluster is unlike those on which a predicted model was tested"
    )
    form: ModelForm = "pulsed"
    stars_per_myr_per_arm: Positive = Field(description="N_T, the mean rate over the stream's life")
    delay_myr: float = Field(description="from a pericentre to the peak that follows it")
    axes: Rotation | None = Field(default=None, description="R; by default the eigenvectors of the Hessian")
    rate: Pulse
    frequency_mean_mrad_myr: Pulse
    frequency_spread_mrad_myr: Pulse
    stripping_angle: StrippingAngle = Field(
        default=_LEFT_OUT["stripping_angle"], description="only the angles engine needs it"
    )
    perpendicular: Perpendicular = Field(
        default=_LEFT_OUT["perpendicular"], description="only the angles engine needs it"
    )
    constant_gaussian: ConstantGaussian | None = None
    constant_lognormal: ConstantLognormal | None = None
    gumbel: Gumbel | None = None
    mass_history: MassHistory | None = None
    passages: Passages | None = None
    errors: dict[str, float] = Field(default={}, description="1σ errors of a calibration, by parameter; for the record")

    @model_validator(mode="after")
    def _has_its_form(self) -> Self:
        if self.form != "pulsed" and getattr(self, self.form) is None:
            raise ValueError(f"the form '{self.form}' needs a section [model.{self.form}]")
        if self.engine == "angles" and not self.has_angles:
            raise ValueError(
                "the angles engine needs model.stripping_angle and model.perpendicular; "
                "run `init` with --engine angles, or set model.engine=orbits"
            )
        return self

    @property
    def has_angles(self) -> bool:
        """Whether the model says where stars start in the space of angles and frequencies."""
        return all(getattr(self, name) != stand_in for name, stand_in in _LEFT_OUT.items())

    @model_serializer(mode="wrap")
    def _without_stand_ins(self, serialise: SerializerFunctionWrapHandler) -> Any:
        absent = {name for name, stand_in in _LEFT_OUT.items() if getattr(self, name) == stand_in}
        return {name: value for name, value in serialise(self).items() if name not in absent}
