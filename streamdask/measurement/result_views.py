"""A result's fits as datasets, as a table, and as arrays to draw."""

from __future__ import annotations

import io
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from streamdask._utils.version import __version__
from streamdask.inference.posterior import Posterior
from streamdask.measurement.count_fit import CountFit
from streamdask.measurement.field_counts import EDGES, SHOWN_CLASSES, CountedField
from streamdask.measurement.fixed_galaxy import FixedFit
from streamdask.measurement.selected_stars import Selection
from streamdask.report.plot_data import FieldData, FitData, MarginalData

if TYPE_CHECKING:
    import xarray as xr

    from streamdask.measurement.marginalisation import Marginal

_RATE_BINS, _LEAST_PROBABILITY = 200, 0.01
_PER_MYR, _NUMBER = {"units": "1 / Myr"}, {"units": "1"}


def fixed_dataset(fixed: FixedFit, summary: Mapping[str, Any]) -> xr.Dataset:
    paper = {
        "paper_age_density": ("age", fixed.paper.age.density, _PER_MYR),
        "log_likelihood": ("age", fixed.paper.log_likelihood, _NUMBER),
    }
    attributes = {"streamdask_version": __version__, "config": json.dumps(summary["config"]), "method": "joint"}
    attributes["reliable"] = str(summary["joint"]["reliable"]).lower()
    return _dataset(fixed.joint.posterior).assign(paper).assign_attrs(attributes)


def marginal_dataset(marginal: Marginal) -> xr.Dataset:
    from streamdask.parallel.draw_store import as_dataset

    posterior = marginal.fit.posterior
    weight = "draw", posterior.draw_weights, _NUMBER | {"long_name": "each draw's share of the posterior"}
    draws = as_dataset(marginal.draws, marginal.maker, {})
    return draws.merge(_dataset(posterior).assign(weight=weight), compat="override")


def age_table(fixed: FixedFit, marginal: Marginal | None) -> bytes:
    """Return posterior.csv, in which the headline's density is averaged over the grid's bins of age."""
    paper, joint = fixed.paper, fixed.joint.posterior.age
    headline = marginal.fit.posterior.age if marginal else joint
    columns = {
        "age_myr": paper.age.values,
        "posterior_per_myr": paper.age.density,
        "log_likelihood": paper.log_likelihood,
        "joint_posterior_per_myr": joint.density,
        "headline_posterior_per_myr": np.diff(headline.share_below(paper.age.edges)) / np.diff(paper.age.edges),
    }
    np.savetxt(
        table := io.BytesIO(), np.transpose([*columns.values()]), "%.9g", ",", header=",".join(columns), comments=""
    )
    return table.getvalue()


def star_table(fixed: FixedFit | None, marginal: Marginal | None) -> pd.DataFrame:
    """Return stars.csv: the selected stars, and then any others that the fit of the field finds likely enough."""
    if fixed is None:
        assert marginal is not None
        weighed = marginal.counted.probabilities(marginal.fit)
        return weighed[weighed.probability > _LEAST_PROBABILITY].assign(component="not selected")
    stars = fixed.selection.stars.rename(columns={"probability": "listed_probability"})
    if marginal is None:
        is_fitted = (stars.component == "main") | fixed.selection.config.window.include_envelope
        return stars.assign(probability=np.where(is_fitted, fixed.joint.stream_shares(stars.angle.to_numpy()), np.nan))
    weighed = marginal.counted.probabilities(marginal.fit).drop_duplicates(keys := ["ra", "dec", "phot_g_mean_mag"])
    stars = stars.merge(weighed[[*keys, "probability"]], "left", keys).fillna({"probability": 0.0})
    stars["probability"] = stars.probability.mask(marginal.counted.cannot_judge(fixed.selection.columns))
    is_new = ~pd.MultiIndex.from_frame(weighed[keys]).isin(pd.MultiIndex.from_frame(stars[keys]))
    others = weighed[is_new & (weighed.probability > _LEAST_PROBABILITY)].assign(component="not selected")
    return pd.concat([stars, others], ignore_index=True) if len(others) else stars


def plot_data(selection: Selection, fixed: FixedFit | None, marginal: Marginal | None) -> FitData:
    """Without the paper's analysis, the counts are the marginal result's."""
    of_marginal = _marginal_plot_data(marginal) if marginal else None
    if fixed:
        joint, isochrone, pericentres = fixed.joint, fixed.grid.tables.isochrone, fixed.grid.tables.pericentres
        counts = joint.counts
        model = joint.model_counts(np.arange(len(joint.posterior.ages))[None] == joint.posterior.age.best)
    else:
        assert marginal and of_marginal
        counts, model, maker = marginal.fit.counts, (of_marginal.stream, of_marginal.foreground), marginal.maker
        isochrone, pericentres = maker.gaia.isochrone, maker.pool(0).spray.pericentres[1:]
    up_to_the_tip = np.array([isochrone.bp_rp, isochrone.g])[:, : isochrone.tip + 1]
    field = marginal and isinstance(marginal.counted, CountedField) and _field_plot_data(marginal.counted, marginal.fit)
    selected = replace(selection.plot_data, isochrone=up_to_the_tip)
    return FitData(counts.lower, counts.upper, counts.stars, *model, pericentres, selected, of_marginal, field or None)


def _dataset(posterior: Posterior) -> xr.Dataset:
    import xarray as xr

    log_edges, myr = np.linspace(*posterior.log_rate.equal_tails(1 - 1e-8), _RATE_BINS + 1), {"units": "Myr"}
    return xr.Dataset(
        {
            "probability": (("age", "rate"), posterior.over_rates(log_edges), _NUMBER),
            "age_density": ("age", posterior.age.density, _PER_MYR),
        },
        {
            "age": ("age", posterior.ages, myr),
            "age_lower": ("age", posterior.edges[:-1], myr),
            "age_upper": ("age", posterior.edges[1:], myr),
            "rate": ("rate", np.exp((log_edges[1:] + log_edges[:-1]) / 2), _PER_MYR | {"long_name": "N_T"}),
        },
    )


def _marginal_plot_data(marginal: Marginal) -> MarginalData:
    galaxy, fit = marginal.galaxy, marginal.fit
    stars, posterior, track = galaxy.observations, galaxy.posterior, galaxy.model.ridges.residuals.of_track
    field = marginal.counted if isinstance(marginal.counted, CountedField) else None
    stream, foreground = field.shown_counts(fit) if field else fit.model_counts(fit.posterior.weights)
    best, fixed = posterior.ridge.centre, galaxy.model.fixed_ridge.centre
    return MarginalData(
        angles=stars.places,
        values=stars.values + track(stars.places, stars.values[:, 0]),
        errors=stars.errors,
        residuals=stars.values - stars.blend @ best,
        membership=galaxy.membership,
        nodes=stars.nodes,
        ridge=best + track(stars.nodes, best[:, 0]),
        width=posterior.ridge.width,
        correction=posterior.correction,
        fixed_ridge=fixed + track(stars.nodes, fixed[:, 0]),
        lower=fit.counts.lower,
        upper=fit.counts.upper,
        counts=fit.counts.stars,
        stream=stream,
        foreground=foreground,
        galaxies=galaxy.samples,
    )


def _field_plot_data(counted: CountedField, fit: CountFit) -> FieldData:
    search, cells, posterior = counted.search, counted.cells, counted.galaxy.posterior
    stream, field = counted.expected(fit)
    colour, absolute_g = search.cuts.selector.intrinsic(search.stars)
    stars = {name: search.stars[name] for name in ("angle", "track_offset")} | {
        "colour": colour,
        "absolute_g": absolute_g,
    }
    masks = search.cuts.selector.footprint.locate(
        {"ra": np.array([each.ra for each in search.masks]), "dec": np.array([each.dec for each in search.masks])}
    )
    return FieldData(
        stars=stars
        | {
            # One density for every bin, or the map would fade wherever the fitted stream ends.
            "odds": search.odds * search.found.members.mean(),
            "probability": counted.probabilities(fit).probability.to_numpy(),
        },
        nodes=search.model.band.locus.nodes,
        ridge=(posterior.ridge.centre + posterior.correction)[:, 0],
        masks=np.array([masks["angle"], masks["track_offset"]]),
        edges=EDGES,
        counts=cells.stars[:, SHOWN_CLASSES].sum(axis=1),
        stream=stream[:, SHOWN_CLASSES].sum(axis=1),
        field=field[:, SHOWN_CLASSES].sum(axis=1),
    )
