"""The fitted Galaxy and the stars about its ridge, as the blocks `galaxy` and `galaxy_fit` of summary.json."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamdask.inference.misfit import Misfit, misfits
from streamdask.inference.observations import OBSERVABLES, SIZE, UNITS
from streamdask.measurement.fitted_galaxy import GalaxyFit
from streamdask.measurement.galaxy_samples import described, sample


def summarise_galaxy(galaxy: GalaxyFit) -> dict[str, Any]:
    """Return the summary's blocks `galaxy` and `galaxy_fit`."""
    prior = sample(galaxy.family, galaxy.model.prior_mean, galaxy.prior_covariance)
    return {"galaxy": described(galaxy.samples, prior), "galaxy_fit": _fit(galaxy)}


def summarise_misfit(misfit: Misfit | None, unit: str) -> dict[str, Any] | None:
    if misfit is None:
        return None
    sizes = {"size": misfit.size, "unit": unit, "in_widths": misfit.in_widths}
    return sizes | {"p_value": misfit.p_value, "stars": misfit.stars}


def _fit(galaxy: GalaxyFit) -> dict[str, Any]:
    """Say how the fit went, and how the stars lie about the best Galaxy's ridge, before the model error bends it."""
    posterior, stars, is_member = galaxy.posterior, galaxy.observations, galaxy.membership > 0.5
    mixture, known, has_velocity = posterior.mixture, galaxy.fitted.known.sum(axis=0), stars.known[:, -1]
    (core, envelope), (core_size, envelope_size) = mixture.widths, mixture.widths * galaxy.model.widths
    left = misfits(stars, posterior.ridge, is_member, np.zeros(SIZE))
    return {
        "converged": posterior.has_converged,
        "rounds": posterior.rounds,
        "last_step": posterior.last_step,
        "prior_p_value": posterior.prior_p_value,
        "model_error": posterior.model_error,
        "log_evidence": posterior.log_evidence,
        "stars": {"position": int(known[0]), "parallax": int(known[1]), "proper_motion": int(known[2])}
        | {"radial_velocity": int(known[4])},
        "stars_near_track": len(is_member),
        "radial_velocities": {"given": int(has_velocity.sum()), "rejected": int(np.sum(has_velocity & ~is_member))},
        "core_width": float(core[0]),
        "core_velocity_width": float(core[1]),
        "core_width_pc": float(core_size[0]),
        "core_dispersion_km_s": float(core_size[1]),
        "core_is_at_limit": mixture.core_is_at_limit,
        "envelope_width": float(envelope[0]),
        "envelope_velocity_width": float(envelope[1]),
        "envelope_width_pc": float(envelope_size[0]),
        "envelope_dispersion_km_s": float(envelope_size[1]),
        "envelope_share": float(mixture.shares[1]),
        "foreground_share": float(1 - galaxy.membership.mean()),
        "confusion": float(galaxy.membership @ (1 - galaxy.membership) / (galaxy.membership.sum() + 1e-9)),
        "colour": {"shift_mag": float(mixture.colour.centre[0]), "scatter_mag": float(mixture.colour.scale[0])}
        if np.isfinite(stars.colours).any()
        else None,
        "misfit": {
            name: summarise_misfit(each, unit) for name, each, unit in zip(OBSERVABLES, left, UNITS, strict=True)
        },
    }
