"""The likelihood of the counts and the marginal posterior, against SciPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import gammaln, logsumexp

from streamdask import StreamdaskError
from streamdask.config.schema import Prior
from streamdask.inference.budget import error_budget
from streamdask.inference.count_priors import CompletenessPrior, ForegroundPrior
from streamdask.inference.likelihood import Counts, SelectedCounts, clumping_prior, completeness_shapes
from streamdask.inference.posterior import DrawFits, Posterior
from streamdask.inference.proposals import Stage, importance
from streamdask.simulation.galaxy_draws import draw_ages

AGES, EDGES = draw_ages(12_000), np.linspace(0, 1, 21)
CENTRES, FLAT, PURE = (EDGES[1:] + EDGES[:-1]) / 2, np.full(20, 0.05), ForegroundPrior.exactly(0.0)


def expected(speed=3e-4, ages=AGES):
    """A toy stream, whose stars leave steadily at speeds that scatter by 20%. A tenth of them are seen."""
    speeds = speed * (1 + 0.2 * stats.norm.ppf((np.arange(100) + 0.5) / 100))
    times = np.minimum(EDGES[:, None, None] / speeds, np.array(ages, ndmin=1)[:, None])
    return 0.1 * np.diff(times.mean(axis=2), axis=0).T


def fitted(counts, completeness, speeds=(3e-4,), prior=None, foreground=PURE, weights=1.0):
    prior = prior or Prior()
    completeness = CompletenessPrior.of(completeness, prior)
    likelihood = SelectedCounts(Counts(EDGES[:-1], EDGES[1:], counts, FLAT), foreground, completeness.variation, 0.3)
    fits = DrawFits.of(np.array([expected(each) for each in speeds]), likelihood)
    return Posterior(AGES, fits, likelihood, completeness, prior, weights)


@pytest.mark.parametrize("variation", [0.0, 0.5])
def test_laplaces_integral_is_that_of_scipys_negative_binomial(variation):
    rng, shape = np.random.default_rng(0), expected(ages=4000)[0] / expected(ages=4000).sum()
    counts, shapes = rng.poisson(200 * shape), completeness_shapes(CENTRES, variation)
    likelihood = SelectedCounts(
        Counts(EDGES[:-1], EDGES[1:], counts, FLAT), ForegroundPrior.exactly(0.1), variation, 0.3
    )
    clumpings, chances = clumping_prior(0.3)
    found = likelihood.log(shape[None])[0, 0] - np.log(chances) - gammaln(counts + 1).sum()
    amplitudes = rng.standard_normal((40_000, shapes.shape[1]))
    amplitudes[:, 0] = rng.uniform(-1, 1, len(amplitudes))
    means = counts.sum() * (0.9 * shape + 0.1 * FLAT) * np.exp(amplitudes @ shapes.T)
    for value, size in zip(found[:4], clumpings**-2, strict=False):
        logs = stats.nbinom.logpmf(counts, size, size / (size + means)).sum(axis=1)
        assert value == pytest.approx(logsumexp(logs) + np.log(2 / len(logs) / np.sqrt(2 * np.pi)), abs=0.15)


def test_ages_that_are_fitted_together_get_the_likelihood_that_each_gets_alone():
    shapes, rng = expected() / expected().sum(axis=1, keepdims=True), np.random.default_rng(0)
    counts = Counts(EDGES[:-1], EDGES[1:], rng.poisson(800 * shapes[90]), FLAT)
    likelihood = SelectedCounts(counts, ForegroundPrior.exactly(0.1), 0.5, 0.3)
    alone = np.array([likelihood.log(each[None])[0] for each in shapes])
    np.testing.assert_allclose(likelihood.log(shapes), alone, atol=0.1)


def test_dropping_the_negligible_fits_changes_no_interval(monkeypatch):
    counts, speeds = np.random.default_rng(0).poisson(8 * expected(ages=1500)[0]), np.linspace(2e-4, 4e-4, 6)
    whole = fitted(counts, 1.0, speeds)
    monkeypatch.setattr("streamdask.inference.posterior._FITS_AT_ONCE", 100)
    pruned, shares = fitted(counts, 1.0, speeds), np.array([0.025, 0.5, 0.975])
    assert len(pruned.node_weights) < len(whole.node_weights) / 2
    assert pruned.age.quantile(shares) == pytest.approx(whole.age.quantile(shares))
    assert pruned.log_rate.quantile(shares) == pytest.approx(whole.log_rate.quantile(shares), abs=1e-3)


def test_intervals_cover_the_truth_of_clumpy_toy_streams():
    rng, ages, rates, prior = np.random.default_rng(1), [], [], Prior(age_myr=(500, 2500))
    for _ in range(60):
        age, rate, size = rng.uniform(500, 2500), np.exp(rng.uniform(0, 1.5)), rng.exponential(0.3) ** -2
        counts = rng.poisson(rate * expected(ages=age)[0] * rng.gamma(size, 1 / size, 20))
        fit = fitted(counts, 1.0, prior=prior)
        ages.append(fit.age.share_below(age))
        rates.append(fit.log_rate.share_below(np.log(rate)))
    assert stats.kstest(ages, "uniform").pvalue > 0.01
    assert stats.kstest(rates, "uniform").pvalue > 0.01


def test_where_a_list_ends_bounds_the_age_only_if_the_list_is_described():
    counts = np.rint(3 * expected(ages=1200)[0])
    described, unknown = (fitted(counts, each) for each in (1.0, None))
    assert not described.is_lower_limit and described.shortest_age_intervals(False)[1] == pytest.approx(
        (1200, 1200), abs=200
    )
    assert unknown.is_lower_limit
    assert unknown.age.share_below(3000) < 0.9
    assert unknown.youngest_allowed < 1200


@given(st.floats(0.1, 1.0))
def test_a_stated_completeness_divides_the_rate(completeness):
    counts = np.rint(3 * expected(ages=1200)[0])
    rate = np.exp(fitted(counts, completeness).log_rate.quantile(0.5))
    assert rate == pytest.approx(3 / completeness, rel=0.06)


def test_the_budget_names_the_cause_of_the_scatter():
    normals = np.random.default_rng(2).standard_normal((64, 2))
    counts, speeds = np.rint(30 * expected(ages=1200)[0]), 3e-4 * np.exp(0.15 * normals[:, 1])
    fit, perfect = (fitted(counts, each, speeds) for each in ((0.5, 1.0), 1.0))
    budget = error_budget(fit, perfect, {"galaxy": normals[:, :1], "stripping_model": normals[:, 1:]})
    age, rate = budget["age"], budget["rate"]
    assert age["stripping_model"] == pytest.approx(0.15, rel=0.25) and age["galaxy"] < 0.02
    assert rate["list"] == pytest.approx(np.log(np.linspace(0.5, 1, 999)).std(), rel=0.1)
    middles = fit.log_rate.values
    spread = np.sqrt(np.cov(middles, aweights=fit.log_rate.probability, ddof=0))
    assert rate.pop("total") == pytest.approx(spread, rel=0.02) == np.linalg.norm(list(rate.values()))


def test_the_foreground_follows_the_purity_then_the_probabilities_then_the_prior():
    def mean(purity, listed, rejected=0.0):
        return ForegroundPrior.of_list(purity, Prior(), listed).after_rejecting(rejected, len(listed)).mean

    listed, none = np.full(10, 0.7), np.full(10, np.nan)
    assert mean(0.6, listed) == pytest.approx(0.4) and mean(0.6, listed, 0.25) == pytest.approx(0.2)
    assert mean(None, listed) == pytest.approx(0.3, abs=0.01)
    assert mean(None, np.full(1000, np.nan), 0.2) == pytest.approx(0.1, abs=0.02)
    assert mean(None, listed / 3) == pytest.approx(0.05, abs=0.005) == mean(None, none)


def test_the_rate_has_no_cliff_as_the_probabilities_fall():
    counts, levels = np.rint(3 * expected(ages=6000)[0]), np.arange(0.25, 0.75, 0.02)
    priors = [ForegroundPrior.of_list(None, Prior(), np.full(50, each)) for each in (0.499, 0.5, *levels)]
    logs = [float(fitted(counts, 1.0, foreground=each).log_rate.quantile(0.5)) for each in priors]
    assert logs[0] == pytest.approx(logs[1], abs=0.01)
    assert np.abs(np.diff(logs[2:])).max() < 0.08 < np.ptp(logs)


def test_the_rate_of_a_complete_list_is_given_beside_that_of_an_unknown_one():
    fit = fitted(np.rint(3 * expected(ages=6000)[0]), None)
    assert np.exp(fit.log_rate_if_complete.quantile(0.5)) == pytest.approx(3, rel=0.1)
    assert np.exp(fit.log_rate.quantile(0.5)) == pytest.approx(3 / 0.55, rel=0.1)


def test_adapted_draws_give_a_known_integral_with_a_larger_effective_sample():
    """The likelihood is a Gaussian in one direction of 16, so the evidence and the posterior have closed forms."""
    rng, ages, direction = np.random.default_rng(0), np.ones(1), np.full(16, 0.25)
    stages, normals = [Stage.first(16, 1)], np.empty((0, 16))
    while len(normals) < 1000:
        normals = np.vstack(
            [normals, stages[-1].mean + rng.standard_normal((len(stages[-1].numbers), 16)) @ stages[-1].root.T]
        )
        weights = importance(stages, normals) * stats.norm.pdf(1.5, normals @ direction, 0.3)[:, None]
        stages.append(stages[-1].next(normals, weights / weights.sum(), ages, 8))
    assert weights.mean() == pytest.approx(stats.norm.pdf(1.5, 0, np.hypot(1, 0.3)), rel=0.1)
    assert np.average(normals @ direction, weights=weights[:, 0]) == pytest.approx(1.5 / 1.09, abs=0.05)
    plain = stats.norm.pdf(1.5, rng.standard_normal(len(normals)), 0.3)
    assert weights.sum() ** 2 / np.sum(weights**2) > 2 * plain.sum() ** 2 / np.sum(plain**2)


def test_a_prior_that_excludes_the_counts_is_named():
    with pytest.raises(StreamdaskError, match="stars_per_myr_per_arm"):
        fitted(np.full(20, 50.0), 1.0, prior=Prior(stars_per_myr_per_arm=(1e-4, 1e-3)))
