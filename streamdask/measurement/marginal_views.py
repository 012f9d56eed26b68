"""A marginal result as datasets and as arrays to draw."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from streamdask.report.plot_data import MarginalData

if TYPE_CHECKING:
    import xarray as xr

    from streamdask.measurement.marginalising import Marginal


def marginal_dataset(marginal: Marginal) -> xr.Dataset:
    import xarray as xr

    from streamdask.parallel.draw_store import as_dataset

    fit, per_myr = marginal.fit, {"units": "1 / Myr"}
    posterior = xr.Dataset(
        {
            "probability": (("age", "rate"), fit.table, {"units": "1"}),
            "age_density": ("age", fit.age.density, per_myr),
            "weight": ("draw", fit.draw_weights, {"units": "1", "long_name": "each draw's share of the posterior"}),
        },
        {
            "age": ("age", fit.ages, {"units": "Myr"}),
            "age_lower": ("age", fit.edges[:-1], {"units": "Myr"}),
            "age_upper": ("age", fit.edges[1:], {"units": "Myr"}),
            "rate": ("rate", np.exp(fit.log_rate.values), per_myr | {"long_name": "N_T"}),
        },
    )
    return as_dataset(marginal.draws, marginal.maker, {}).merge(posterior, compat="override")


def marginal_plot_data(marginal: Marginal) -> MarginalData:
    galaxy, fit, bins, counts = marginal.galaxy, marginal.fit, marginal.maker.bins, marginal.counted.counts
    stars, posterior, track = galaxy.observations, galaxy.posterior, galaxy.ridges.residuals.of_track
    shares = np.einsum("da,dab->b", fit.weights, np.nan_to_num(marginal.draws["surface_density"])) * bins.widths
    foreground = fit.mean(fit.fits.foreground_share)
    return MarginalData(
        angles=stars.places,
        values=stars.values + track(stars.places),
        errors=np.sqrt(np.einsum("nkk->nk", stars.covariances)),
        residuals=stars.values - stars.blend @ posterior.ridge.centre,
        membership=galaxy.membership,
        nodes=stars.nodes,
        ridge=posterior.ridge.centre + track(stars.nodes),
        width=posterior.ridge.width,
        correction=posterior.correction,
        fixed_ridge=galaxy.fixed_ridge.centre + track(stars.nodes),
        lower=bins.lower,
        upper=bins.upper,
        counts=counts,
        stream=counts.sum() * (1 - foreground) * shares,
        foreground=counts.sum() * foreground * marginal.counted.foreground,
        galaxies=marginal.galaxies,
    )
