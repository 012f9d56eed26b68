"""The grid and the fits: real stars, closed forms, and mocks of known age."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from streamdask import StreamdaskError
from streamdask.config.schema import Prior
from streamdask.inference.count_priors import CompletenessPrior, ForegroundPrior
from streamdask.inference.intervals import Distribution, age_edges
from streamdask.inference.likelihood import Counts, SelectedCounts
from streamdask.inference.paper import Densities
from streamdask.inference.posterior import DrawFits, Posterior
from streamdask.io.tables import read_stars
from streamdask.measurement.grid import contents_of
from streamdask.studies.validation import studies
from streamdask.studies.validation.injections import binomial_deviations, inject, recover

from support import shared_file


@pytest.fixture(scope="module")
def real(m68_grid, m68_members):
    return m68_grid.fit(m68_members)


def test_the_real_members_give_the_expected_measurement(real):
    summary = real.summary
    assert summary["n_stars"] == pytest.approx(185, abs=3)
    assert 2900 < summary["age_myr"]["map"] < 3700 and summary["age_myr"]["upper"] > 8000
    assert summary["stars_per_myr_per_arm"] == pytest.approx({"value": 1.53, "error": 0.11}, abs=0.02)
    assert summary["mass_loss_msun_per_myr_per_arm"] == pytest.approx({"value": 0.44, "error": 0.03}, abs=0.01)
    log_likelihood = real.posterior.log_likelihood
    below = log_likelihood.max() - log_likelihood.sel(age=[1400, 1900, 3040, 9000])
    assert_allclose(below, [52, 14, 0.1, 0.9], rtol=0.03, atol=0.1)


def test_the_real_result_is_a_lower_limit_with_its_caveats(real):
    joint, warnings = real.summary["joint"], " ".join(real.summary["warnings"])
    assert joint["age_myr"]["is_lower_limit"] and "or more" in str(real)
    assert not real.summary["reliable"] and real.summary["warning_codes"][:2] == ["position_misfit", "motion_misfit"]
    assert f"{real.summary['age_myr']['map']:.0f}" in str(real)
    assert [round(peak["age_myr"], -2) for peak in joint["peaks"][:2]] == [3100, 3400]
    assert "completeness of a member list" in warnings and "wider than the model" in warnings
    assert real.posterior.probability.sum() == pytest.approx(1, abs=1e-3)


def test_the_envelope_gives_the_expected_fit(m68, m68_members):
    summary = m68.replace({"window.include_envelope": True}).grid(realisations=60).fit(m68_members).summary
    found = summary["n_stars"], summary["age_myr"]["map"], summary["stars_per_myr_per_arm"]["value"]
    assert found == pytest.approx((267, 3020, 2.23), rel=0.03)


@pytest.mark.parametrize("which", ["m68_grid", "m68_full_grid"])
@pytest.mark.parametrize("age", [1000, 3040, 11_000])
def test_the_weighted_grid_equals_counted_mocks(request, m68, which, age):
    grid, rate = request.getfixturevalue(which), 1e6 / age
    counts = inject(m68._parts, contents_of(grid).selector, np.array([age]), np.array([rate]), seed=8).counts[0]
    at_age = grid.dataset.sel(age=age)
    expected = (
        rate * at_age.expected_stars * at_age.surface_density * (at_age.angle_upper - at_age.angle_lower)
    ).values
    assert counts.sum() == pytest.approx(expected.sum(), abs=4 * np.sqrt(expected.sum()))
    counts, expected = (each.reshape(30, 5).sum(axis=1) for each in (counts, expected))
    filled = expected > 10
    assert np.sum((counts - expected)[filled] ** 2 / expected[filled]) < stats.chi2.ppf(0.9995, filled.sum())


@pytest.mark.parametrize("age", [1400.0, 2300.0])
def test_mocks_come_back_without_bias(m68, m68_grid, age):
    """These mocks are clean. Allowing for a foreground lowers the joint rate, by less than its error."""
    rate = 15.0
    injections = inject(m68._parts, contents_of(m68_grid).selector, np.full(100, age), np.full(100, rate), seed=3)
    clean, wary = (recover(m68_grid, injections, Prior(foreground_share=share)) for share in (0, 0.1))
    for method in ("", "paper_"):
        assert clean[f"{method}age"].median() == pytest.approx(age, rel=0.02)
        assert clean[f"{method}rate"].median() == pytest.approx(rate, rel=0.03)
    assert wary.age.median() == pytest.approx(age, rel=0.02)
    assert wary.rate_68_upper.median() > rate > wary.rate.median()


def test_rich_streams_come_back_from_among_a_million_real_field_rows(m68, m68_full_grid):
    rows = pd.DataFrame(read_stars(shared_file("data/field/vb2021_nonmembers_in_paper_box.csv.gz")).columns)
    found = []
    for seed in range(12):
        catalogue = m68.mock_catalogue(1800, rate=25, seed=seed, field_stars=1_000_000, field_like=rows)
        joint = m68_full_grid.fit(catalogue=catalogue).summary["joint"]
        found.append((joint["age_myr"]["map"], joint["stars_per_myr_per_arm"]["value"]))
    assert np.median(found, axis=0) == pytest.approx((1800, 25), rel=0.03)


def test_the_intervals_cover_the_truth(m68):
    stream = m68.replace({"grid.age_step_myr": 10})  # The 3,000 fits take a time in proportion to the number of ages.
    levels = {"age_68": 0.6827, "age_95": 0.95}
    for name, held in studies.coverage_study(stream, stream.grid(realisations=200), 500, seed=0).items():
        assert held["streams"] == 500
        with_rates = {"rate_68": 0.6827, "rate_95": 0.95} if "from the prior" in name or "rich" in name else {}
        for key, level in (levels | with_rates).items():
            assert abs(binomial_deviations(held[key], level, 500)) < 3, (name, key, held)


def test_the_grids_noise_does_not_decide_the_answer(m68, m68_grid):
    noise = studies.noise_study(m68, m68_grid, m68.grid(realisations=200, seed=1), seed=0)
    assert 0 < min(noise.values()) <= max(noise.values()) < 0.05


def test_one_stray_star_does_not_exclude_a_young_age(m68, m68_grid):
    far = m68.track.iloc[np.argmin(np.abs(m68.track.angle - 0.93))]
    stray = pd.DataFrame({"ra": [far.ra], "dec": [far.dec], "phot_g_mean_mag": [19.0]})
    summary = m68_grid.fit(pd.concat([m68.mock_catalogue(1000, rate=10, seed=1), stray])).summary
    assert summary["joint"]["age_myr"]["lower_95"] < 1000 < summary["joint"]["age_myr"]["upper_95"] < 1400
    assert not summary["joint"]["age_myr"]["is_lower_limit"]


def test_stars_that_no_age_explains_get_no_confident_number(m68, m68_grid):
    stars = m68.mock_catalogue(6000, rate=5)
    result = m68_grid.fit(stars[~stars.dec.between(20, 50)])
    assert result.summary["goodness_of_fit"]["p_value"] < 1e-4 and not result.summary["reliable"]
    assert str(result).startswith("The mock stream of M68 gets no confident age")


def test_stars_beside_the_track_get_no_confident_number(m68):
    stream, stars = m68.replace({"window.include_envelope": True}), m68.mock_catalogue(6000, rate=3)
    summary = stream.grid(realisations=10).fit(stars.assign(ra=stars.ra - 4, dec=np.minimum(stars.dec + 3, 90))).summary
    assert not summary["reliable"] and "potential misses" in summary["warnings"][0]


def test_good_mocks_pass_the_checks_at_the_expected_rate(m68, m68_grid):
    summaries = [m68_grid.fit(m68.mock_catalogue(5000, rate=2, seed=seed)).summary for seed in range(20)]
    for key in ("goodness_of_fit", "width"):
        assert 0.3 < np.mean([summary[key]["p_value"] for summary in summaries]) < 0.7
    assert all(summary["reliable"] and summary["track"]["miss_deg"] < 0.2 for summary in summaries)


def test_a_list_shallower_than_the_grid_is_noticed(m68, m68_grid):
    warnings = m68_grid.fit(m68.mock_catalogue(5000, rate=3).query("phot_g_mean_mag < 19")).summary["warnings"]
    assert any("--max-g 19.0" in warning for warning in warnings)


def test_a_mass_loss_that_contradicts_the_stream_file_is_noticed(m68):
    history = {"lookback_myr": [0, 12_000], "mass_msun": [1.25e5, 1.37e5]}
    stream = m68.replace({"model.mass_history": history | {"frequency_exponent": 0}})
    grid = stream.grid(realisations=10)
    for rate, contradicts in ((1.7, False), (8, True)):
        warnings = grid.fit(stream.mock_catalogue(4000, rate=rate)).summary["warnings"]
        assert any("contradicts the mass history" in warning for warning in warnings) == contradicts


@pytest.fixture(scope="module")
def old_mock(m68):
    return m68.mock_catalogue(6000)


def test_the_prior_can_be_changed_but_the_grids_settings_cannot(m68_grid, old_mock):
    summary = m68_grid.fit(old_mock, overrides={"prior.age_myr": [5001, 6999]}).summary
    age = summary["joint"]["age_myr"]
    assert 5001 <= age["lower_95"] <= age["map"] <= age["upper_95"] <= 6999
    assert age["is_lower_limit"] and "age_at_prior_edge" in summary["warning_codes"]
    with pytest.raises(StreamdaskError, match="built into the grid"):
        m68_grid.fit(old_mock, overrides={"cluster.distance_kpc": 11})


def posterior_of(densities, stars, foreground, prior):
    edges = np.append(0, np.cumsum(densities.widths))
    likelihood = SelectedCounts(Counts(edges[:-1], edges[1:], stars, densities.widths / edges[-1]), foreground)
    fits = DrawFits.of(densities.expected[None], likelihood)
    return Posterior(densities.ages, fits, likelihood, CompletenessPrior.of(1.0, prior), prior)


@pytest.mark.parametrize("form", ["uniform", "log_uniform"])
@pytest.mark.parametrize("oldest", [9997.51, 9998, 10_000, 10_002])
def test_a_plateau_is_a_lower_limit_wherever_the_prior_ends(form, oldest):
    ages, widths = np.arange(5.0, 12_001, 5), np.ones(2)
    densities = Densities(ages, widths, np.outer(ages > 200, [10.0, 10.0]))
    prior = Prior(age=form, age_myr=(100, oldest), foreground_share=0)
    fit = posterior_of(densities, np.array([20, 20]), ForegroundPrior.of_list(None, prior), prior)
    assert fit.is_lower_limit and not fit.reaches_youngest_age
    # The stars say only that the stream is older than 202.5 Myr, so the posterior is the prior from there on.
    median = (202.5 + oldest) / 2 if form == "uniform" else np.sqrt(202.5 * oldest)
    assert fit.age.quantile(0.5) == pytest.approx(median, rel=1e-4)


def test_a_log_uniform_prior_weighs_each_age_by_its_inverse(m68_grid, old_mock):
    flat, log = (m68_grid.fit(old_mock, overrides={"prior.age": form}).posterior for form in ("uniform", "log_uniform"))
    ratio = (log.age_density * log.age / flat.age_density).sel(age=slice(4000, 11_000))
    assert_allclose(ratio, ratio.mean(), rtol=1e-4)


def test_a_limit_is_printed_as_a_limit(m68):
    stream = m68.replace({"window.from_members": True})
    lines = str(stream.measure(stream.mock_catalogue(1400, rate=5), realisations=4, fixed_galaxy=True)).splitlines()
    joint = {cells[0]: cells[1] for line in lines if len(cells := re.split(r"\s{3,}", line)) > 1}
    assert "at least" in lines[0] and joint["radius at accretion (kpc)"] == "unknown"
    for row in ("68% interval (Myr)", "95% interval (Myr)", "mass lost (M☉)"):
        assert re.fullmatch(r"[\d,]+ or more", joint[row])


@given(st.floats(-3, 3), st.floats(0.2, 2))
def test_intervals_of_a_gaussian(mean, spread):
    edges = np.linspace(-15, 15, 6001)
    values = (edges[1:] + edges[:-1]) / 2
    gaussian = Distribution.from_log_density(values, edges, stats.norm(mean, spread).logpdf(values))
    assert gaussian.paper_interval() == pytest.approx((mean - spread, mean + spread), abs=0.01)
    assert gaussian.interval_around(0.95, (mean, mean)) == pytest.approx(
        mean + 1.96 * spread * np.array([-1, 1]), abs=0.02
    )
    assert gaussian.peaks(1.0) == [gaussian.best]


@pytest.mark.parametrize("control", [False, True])
def test_the_joint_posterior_equals_a_direct_sum_of_poisson_terms(control):
    ages, widths, counts = np.arange(1.0, 7), np.full(4, 0.25), np.array([14, 9, 4, 2])
    densities = Densities(ages, widths, 10 * np.exp(-np.arange(4) / ages[:, None]))
    prior = Prior(stars_per_myr_per_arm=(0.1, 10), chance_of_no_foreground=0)
    # Seven and a half control stars, and the strips' own error, make a Gamma prior of mean 4 and shape 6.
    measured = ForegroundPrior.of_control(np.full(7, 4 / 7.5), counts.sum(), Prior(control_error=30**-0.5))
    fit = posterior_of(densities, counts, measured if control else ForegroundPrior.of_list(None, prior), prior)

    log_rates, nodes = np.linspace(np.log(0.1), np.log(10), 700), (np.arange(400) + 0.5) / 400
    stream = np.exp(log_rates)[None, :, None, None] * densities.expected[:, None, None, :]
    shares = stats.beta(1, 9).ppf(nodes)
    field = (
        stats.gamma(6, scale=4 / 6).ppf(nodes)[:, None]
        if control
        else stream.sum(-1, keepdims=True) * (shares / (1 - shares))[:, None]
    )
    direct = stats.poisson.pmf(counts, stream + field * widths).prod(-1).mean(-1) * np.diff(age_edges(ages))[:, None]
    direct /= direct.sum()
    assert_allclose(fit.age.probability, direct.sum(axis=1), atol=0.002)
    assert fit.log_rate.quantile(0.5) == pytest.approx(
        np.interp(0.5, np.cumsum(direct.sum(axis=0)), log_rates), abs=0.01
    )


@pytest.mark.parametrize(
    ("search", "kept"),
    [
        ({"completeness": 0.5}, "index % 2 == 0"),
        ({"dec_deg": [-90, 40]}, "dec < 40"),
        ({"ra_deg": [170, 240], "completeness": 0.5}, "ra < 240 and index % 2 == 0"),
    ],
)
def test_a_fixed_galaxy_allows_for_the_search(m68, m68_grid, search, kept):
    stars = m68.mock_catalogue(3000, rate=20, seed=1).query(kept)
    summary = m68_grid.fit(stars, overrides={"search": search | {"purity": 1}}).summary
    for block in (summary, summary["joint"]):
        assert block["stars_per_myr_per_arm"]["value"] == pytest.approx(20, rel=0.1)
    assert summary["reliable"] and summary["headline"]["method"] == "joint"


def test_a_fixed_galaxy_allows_for_a_stated_purity(m68_grid, old_mock):
    pure, impure = (m68_grid.fit(old_mock, overrides={"search.purity": each}).summary["joint"] for each in (1, 0.8))
    assert impure["stars_per_myr_per_arm"]["value"] == pytest.approx(
        0.8 * pure["stars_per_myr_per_arm"]["value"], rel=0.05
    )
