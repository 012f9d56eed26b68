"""Combining streams' Galaxies and fitting the mass loss, against closed forms and simulations of known truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2, ortho_group

from streamdask.studies.census.pooling import Factor, pool
from streamdask.studies.census.relation import fit_relation

SIZE = 8


def mock_factors(rng, truth, streams, scatter):
    """Each stream measures three directions of its own, to between 0.1 and 1 of the prior's width."""
    factors = []
    for _ in range(streams):
        axes, errors = ortho_group.rvs(SIZE, random_state=rng)[:3], 10 ** rng.uniform(-1, 0, 3)
        factors.append(Factor(axes, rng.normal(axes @ rng.normal(truth, scatter), errors), errors**2))
    return factors


def square(miss, covariance):
    return miss @ np.linalg.solve(covariance, miss)


@given(st.integers(0, 2**32))
def test_a_factor_is_the_likelihood_that_made_the_posterior(seed):
    (made,) = mock_factors(np.random.default_rng(seed), np.ones(SIZE), 1, 0.0)
    precision, pull = made.axes.T / made.variances @ made.axes, made.axes.T @ (made.values / made.variances)
    covariance = np.linalg.inv(np.eye(SIZE) + precision)
    found = Factor.of_posterior(covariance @ pull, covariance)
    assert len(found.values) == 3
    np.testing.assert_allclose(found.axes.T / found.variances @ found.axes, precision, atol=1e-8)
    np.testing.assert_allclose(found.axes.T @ (found.values / found.variances), pull, atol=1e-8)


def test_with_no_stream_the_galaxy_is_the_prior():
    pooled = pool([], SIZE)
    np.testing.assert_allclose([pooled.covariance, pooled.for_another_stream], [np.eye(SIZE)] * 2, atol=1e-12)
    assert not pooled.mean.any() and pooled.log_evidence == pytest.approx(0)


def test_streams_that_agree_exactly_are_no_more_precise_than_their_errors():
    pooled = pool([Factor(np.eye(SIZE), np.zeros(SIZE), np.ones(SIZE))] * 9, SIZE)
    assert np.all((np.diag(pooled.covariance) > 1 / 10) & (np.diag(pooled.covariance) < 1.1 / 10))


def test_the_pull_of_one_number_is_its_miss_over_its_error():
    factor = Factor(np.eye(SIZE)[:1], np.array([2.0]), np.array([0.3**2]))
    assert factor.tension(np.zeros(SIZE), 0.4**2 * np.eye(SIZE)) == pytest.approx(4.0)


@pytest.mark.parametrize("scatter", [0.0, 0.5])
def test_the_posterior_holds_the_truth_and_predicts_another_stream(scatter):
    rng, misses, predictions, scatters = np.random.default_rng(1), [], [], []
    for _ in range(20):
        truth = rng.normal(size=SIZE)
        pooled = pool(mock_factors(rng, truth, 25, scatter), SIZE)
        misses.append(square(pooled.mean - truth, pooled.covariance))
        predictions.append(square(pooled.mean - rng.normal(truth, scatter), pooled.for_another_stream))
        scatters.append(pooled.scatter)
    # The mean of 20 χ² with 8 degrees of freedom is 8 ± 0.9.
    assert 5.3 < np.mean(misses) < 10.7
    assert np.mean(np.array(predictions) < chi2.ppf(0.95, SIZE)) >= 0.85
    assert np.median(scatters) == pytest.approx(scatter, abs=0.1)


@pytest.mark.parametrize("offset", [3.0, 30.0])
def test_a_precise_stream_that_is_wrong_does_not_drag_the_galaxy(offset):
    rng = np.random.default_rng(2)
    truth = rng.normal(size=SIZE)
    good = mock_factors(rng, truth, 20, 0.1)
    bad = Factor(np.eye(SIZE)[:4], truth[:4] + offset, np.full(4, 0.01**2))
    without, together = pool(good, SIZE), pool([*good, bad], SIZE)
    assert together.shift_from(without) < 1
    assert together.weights[-1] < 0.02 < 0.3 < together.weights[:-1].min()
    assert bad.tension(without.mean, without.for_another_stream) > 10


def test_the_relation_gives_back_its_powers_and_scatter():
    rng = np.random.default_rng(3)
    mass, frequency, errors = 10 ** rng.uniform([[3.5], [0.7], [-1.3]], [[6], [2], [-0.5]], (3, 300))
    loss = 8 * (mass / 1e5) ** 0.4 * (frequency / 30) ** 0.9 * 10 ** rng.normal(0, np.hypot(errors, 0.25))
    fit = fit_relation(mass, frequency, loss, errors)
    for name, truth in {"log10_mass_loss": np.log10(8), "mass_power": 0.4, "frequency_power": 0.9}.items():
        assert abs(fit[name]["value"] - truth) < 3 * fit[name]["error"] < 0.15
    assert fit["scatter_dex"] == pytest.approx(0.25, abs=0.04)
    assert fit_relation(mass[:5], frequency[:5], loss[:5], errors[:5]) is None
    assert fit_relation(np.full(300, 1e4), frequency, loss, errors) is None


def test_upper_limits_remove_the_bias_of_fitting_only_the_detections():
    rng = np.random.default_rng(4)
    mass, frequency = 10 ** rng.uniform([[3.5], [0.7]], [[6], [2]], (2, 400))
    loss = 8 * (mass / 1e5) ** 0.6 * 10 ** rng.normal(0, 0.4, 400)
    seen, errors = loss * 10 ** rng.normal(0, 0.21, 400) > 6, np.full(400, 0.02)
    detections = mass[seen], frequency[seen], loss[seen], errors[seen]
    alone, both = (
        fit_relation(*detections),
        fit_relation(*detections, np.array([mass, frequency, 0 * mass + 10])[:, ~seen]),
    )
    assert both["limits"] == np.sum(~seen) and alone["mass_power"]["value"] < 0.48
    assert abs(both["mass_power"]["value"] - 0.6) < 2.5 * both["mass_power"]["error"] < 0.12
    assert both["log10_mass_loss"]["value"] == pytest.approx(np.log10(8), abs=0.07)


def test_a_stream_that_says_little_pulls_little():
    def pull(variance, shift=0.5):
        return (
            Factor.of_posterior(np.array([shift]), np.array([[variance]]))
            .discounted()
            .tension(np.zeros(1), 0.01 * np.eye(1))
        )

    assert max(pull(each) for each in np.linspace(0.9, 0.999, 50)) < 0.9
    assert pull(0.01, 2.0) == pytest.approx(2.02 / np.sqrt(0.0101 + 0.01), rel=0.01)
