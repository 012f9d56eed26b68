"""The mixture about the ridge, and the fit of the Galaxy, on toy ridges whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from streamdask.config.schema import Membership
from streamdask.inference.galaxy_fit import fit_galaxy
from streamdask.inference.membership import MembershipProbabilities, Mixture, StreamLimits
from streamdask.inference.model_error import ModelError, Path
from streamdask.inference.observations import Observations, Ridge

NODES = np.linspace(0.05, 0.5, 16)
WIDTH = np.tile([0.2, 0.002, 0.05, 0.05, 2.0], (16, 1))
ERRORS = np.array([0.0, 0.3, 0.2, 0.2, 3.0])
MODEL = ModelError.along(
    NODES, Path(10 * NODES, 0.2 * NODES, 0 * NODES + 10, 0 * NODES + 0.2), WIDTH, 0 * WIDTH[None], Membership()
)
# The defaults of [membership], at 10 kpc.
SCALES = np.array(Membership().foreground_scales)
LIMITS = StreamLimits(np.array([11.0, 6.0]), np.array([2.3, 0.3]), 0.75, 0.09, np.array([2.0, 1.0]), SCALES)


def ridge_at(parameters):
    first, second = parameters
    zero = 0 * NODES
    return Ridge(np.transpose([12 * np.sinh(first / 2) * NODES**2, zero, 2 * second * NODES, zero, zero]), WIDTH)


def observations(places, values, covariances, probabilities):
    return Observations(places, values, covariances, probabilities, np.nan * places, 0 * places + 0.02, NODES)


def stars_about(centre, count=300, foreground=0, seed=0):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0.05, 0.5, count)
    values = np.transpose([np.interp(places, NODES, each) for each in centre.T])
    values += rng.standard_normal((count, 5)) * np.hypot(WIDTH[0], ERRORS)
    values[:foreground] = rng.standard_normal((foreground, 5)) * [3, 0.5, 3, 3, 100]
    values[count // 3 :, 4] = np.nan
    return observations(places, values, np.tile(np.diag(ERRORS**2), (count, 1, 1)), np.full(count, np.nan))


def test_the_core_is_scipys_gaussian_and_a_missing_value_drops_out():
    covariance = np.diag(ERRORS**2)
    covariance[2, 3] = covariance[3, 2] = 0.03
    values = np.array([[0.1, np.nan, 0.3, -0.2, np.nan]])
    star = observations(NODES[:1], values, covariance[None], np.full(1, np.nan))
    members = MembershipProbabilities(
        star,
        Ridge(0 * WIDTH, WIDTH),
        replace(Mixture.usual(LIMITS, 16), widths=np.ones((2, 2)), shares=np.array([0.5, 0.5, 1e-300])),
    )
    known = [0, 2, 3]
    total = (covariance + np.diag(WIDTH[0] ** 2))[np.ix_(known, known)]
    assert members.log_likelihood == pytest.approx(stats.multivariate_normal(cov=total).logpdf(values[0, known]))


def test_the_truth_is_found_from_far_away_among_foreground():
    truth = np.array([2.0, -1.5])
    stars = stars_about(ridge_at(truth).centre, foreground=60)
    fit = fit_galaxy(stars, lambda _: ridge_at, 2, MODEL, LIMITS, lambda _: None)
    assert fit.has_converged and np.linalg.norm(np.linalg.solve(fit.root, fit.mean - truth)) < 2.5
    assert np.diag(fit.root).max() < 0.4
    membership = fit.membership(stars).of_stream
    assert membership[:60].mean() < 0.1 and membership[60:].mean() > 0.98
    assert fit.mixture.widths[0, 0] == pytest.approx(1, abs=0.15)


def test_an_envelope_to_one_side_does_not_drag_the_core():
    stars = stars_about(0 * WIDTH)
    stars.values[::3, 0] = 3 * stars.values[::3, 0] + 4 * stars.places[::3]
    fit = fit_galaxy(stars, lambda _: ridge_at, 2, MODEL, LIMITS, lambda _: None)
    assert np.abs(fit.ridge.centre + fit.correction)[:, 0].max() < 0.12
    assert fit.mixture.shares[1] == pytest.approx(1 / 3, abs=0.08)
    assert fit.mixture.envelope_offset[-1] == pytest.approx(2, abs=0.4)


def test_motions_far_hotter_than_a_cold_model_are_found_under_large_errors():
    cold = WIDTH * [1, 1, 0.04, 0.04, 1]
    stars = stars_about(0 * WIDTH)
    stars.values[:, 2:4] *= 1.5
    stars.values[:, 4] = np.nan
    fit = fit_galaxy(
        stars,
        lambda _: lambda each: Ridge(ridge_at(each).centre, cold),
        2,
        MODEL,
        replace(LIMITS, widths=LIMITS.widths * [1, 25]),
        lambda _: None,
    )
    excess = np.sqrt(1.5**2 * (WIDTH[0, 2] ** 2 + ERRORS[2] ** 2) - ERRORS[2] ** 2)
    assert fit.mixture.widths[0, 1] * cold[0, 2] == pytest.approx(excess, rel=0.2)


def test_a_bend_that_no_galaxy_makes_widens_the_posterior():
    bend = np.outer(np.sin(8 * NODES), [0, 0, 0, 0.8, 25])
    straight, bent = (
        fit_galaxy(stars_about(each), lambda _: ridge_at, 2, MODEL, LIMITS, lambda _: None) for each in (0 * bend, bend)
    )
    assert bent.model_error > 5 * straight.model_error
    assert np.all(np.diag(bent.root) > 2 * np.diag(straight.root))


def test_a_lists_probabilities_decide_a_doubtful_star():
    values = np.array([[0.9, np.nan, np.nan, np.nan, np.nan]] * 2)
    stars = observations(NODES[:2], values, np.zeros((2, 5, 5)), np.array([0.99, 0.5]))
    sure, doubtful = MembershipProbabilities(stars, Ridge(0 * WIDTH, WIDTH), Mixture.usual(LIMITS, 16)).of_stream
    assert sure > 0.99 > 0.85 > doubtful


@pytest.mark.parametrize("scatter", [1.5, 5.0])
def test_field_stars_that_scatter_in_motion_are_no_envelope(scatter):
    stars, rng = stars_about(0 * WIDTH, 400), np.random.default_rng(1)
    stars.values[200:, :4] += rng.standard_normal((200, 4)) * [0.5, 0, scatter, scatter]
    fit = fit_galaxy(stars, lambda _: ridge_at, 2, MODEL, LIMITS, lambda _: None)
    assert fit.membership(stars).of_stream.sum() == pytest.approx(200, rel=0.1)
    assert np.all(fit.mixture.widths[1] <= LIMITS.widths)


def test_colours_tell_apart_field_stars_that_move_with_the_stream():
    stars, rng = stars_about(0 * WIDTH), np.random.default_rng(2)
    stars.values[200:, 0] = rng.normal(0, 1.5, 100)
    colours = np.append(rng.normal(0.03, 0.02, 200), rng.uniform(-0.3, 1.5, 100))
    without, coloured = (
        fit_galaxy(each, lambda _: ridge_at, 2, MODEL, LIMITS, lambda _: None)
        for each in (stars, replace(stars, colours=colours))
    )
    assert without.membership(stars).of_stream.sum() > 270
    members = coloured.membership(replace(stars, colours=colours)).of_stream
    assert members[:200].mean() > 0.97 and members[np.abs(colours - 0.03) > 0.25].mean() < 0.1
    assert coloured.mixture.colour.centre[0] == pytest.approx(0.03, abs=0.01)
