"""The pieces of the field's fit, against SciPy and against samples whose answers are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from streamdask.dynamics.frames import direction, separation_deg
from streamdask.inference.clumps import find_clumps
from streamdask.inference.count_priors import ForegroundPrior
from streamdask.inference.detection import RidgeSearch, significance
from streamdask.inference.field_likelihood import Cells, field_shapes
from streamdask.inference.observations import Observations
from streamdask.inference.score import Locus, Sample, classify
from streamdask.measurement.count_fit import selected_counts
from streamdask.selection.control import Foreground
from streamdask.selection.footprint import AngleBins

PROFILE, FLAT = np.diff(stats.norm.cdf(np.arange(-8, 9))), np.full(16, 1 / 16)


def cells_of(stars, usual):
    shape = np.shape(stars)
    return Cells(stars, np.broadcast_to(PROFILE, shape), np.broadcast_to(FLAT, shape), np.full(shape[:2], usual))


@given(st.integers(0, 1000), st.floats(0.3, 300), st.floats(0, 40))
def test_the_field_is_integrated_out_as_a_direct_sum_does(seed, field, members):
    stars = np.random.default_rng(seed).poisson(field * FLAT + members * PROFILE)
    trials, amplitudes = np.array([0.0, members / 2, members, 2 * members]), np.geomspace(1e-3, 2000, 4000)
    means = trials[:, None, None] * PROFILE + amplitudes[:, None] * FLAT
    prior = stats.gamma(3, scale=field / 3).logpdf(amplitudes) + np.log(amplitudes)
    direct = logsumexp(stats.poisson.logpmf(stars, means).sum(axis=2) + prior, axis=1)
    found = cells_of(stars[None, None], field).log_likelihood(trials[None])[0]
    assert found - found[0] == pytest.approx(direct - direct[0], abs=0.06)


def test_sparse_cells_leave_the_stream_unbiased_and_one_rich_bin_does_not_decide_it():
    stars = np.random.default_rng(0).poisson(4 * FLAT + 3 * PROFILE, (400, 1, 16))
    members = np.tile(np.geomspace(0.01, 3000, 600), (400, 1))

    def best():
        return members[0, cells_of(stars, 4.0).clumped(members, np.array([0.05])).sum(axis=0).argmax()]

    assert best() == pytest.approx(3, rel=0.08)
    stars[:2, 0] += np.rint(200 * PROFILE).astype(int)
    assert best() == pytest.approx(3, rel=0.08)


def test_the_fields_shape_follows_a_wide_stream_and_is_otherwise_stiff():
    across, rng = np.linspace(-1, 1, 96), np.random.default_rng(1)
    truths = 20 * np.array([np.exp(0.5 * across), 1 + 4 * np.exp(-0.5 * ((across - 0.2) / 0.2) ** 2)])
    counts = rng.poisson(truths)
    shapes = field_shapes(counts, np.ones(counts.shape), across, 0.25)
    misses = np.abs(np.log(shapes / shapes.mean(axis=1, keepdims=True) * counts.mean(axis=1, keepdims=True) / truths))
    assert misses[0].mean() < 0.04 and misses[1].mean() < 0.08


def test_the_significance_of_noise_is_standard_normal():
    samples = np.random.default_rng(2).gumbel(5, 1.2, (4000, 25))
    sigmas = np.array([significance(each[0], each[1:]) for each in samples])
    assert abs(sigmas.mean()) < 0.06 and sigmas.std() == pytest.approx(1, abs=0.1)
    assert np.mean(sigmas > 2) == pytest.approx(stats.norm.sf(2), abs=0.01) and sigmas.max() < 4.5


def test_stars_in_one_bin_make_no_detection_but_as_many_along_the_ridge_do():
    def statistic(bins):
        stars, modes = len(bins), np.full((13, 3, 1), 0.01)
        search = RidgeSearch(
            *(modes, np.ones(1), np.full((1, 12), 1 / 12), np.arange(12) + 0.5, np.ones((12, 8)), 4.0, bins),
            *(bins + 0.5, np.zeros((stars, 3)), np.ones(stars), np.tile([1.0, 0, 1], (stars, 1)), np.full(stars, 9.0)),
        )
        return search.run(np.random.default_rng(0)).statistic

    # The greatest of 24 ln(1 + 9μ) − 12μ is at μ = 17/9.
    assert statistic(np.arange(24) % 12) == pytest.approx(24 * np.log(18) - 12 * 17 / 9, rel=0.02)
    assert statistic(np.full(24, 5)) < 0


def test_a_clump_is_found_and_a_dense_stream_is_not_one():
    rng = np.random.default_rng(3)
    field, stream = rng.uniform([0, -3], [20, 3], (1000, 2)), rng.normal([10, 0], [5, 0.1], (3000, 2))
    assert find_clumps(direction(*np.vstack([field, stream]).T), 0.1) == []
    ((centre, radius),) = find_clumps(
        direction(*np.vstack([field, stream, rng.normal([6, 1.5], 0.03, (20, 2))]).T), 0.1
    )
    assert separation_deg(centre, direction(np.array(6.0), np.array(1.5))) < 0.05 and radius < 0.5


def test_control_stars_outside_the_bins_are_left_out(m68):
    config = m68.config
    bins, ones, none = AngleBins(np.arange(4.0), np.arange(1.0, 5)), np.ones(4), ForegroundPrior.exactly(0)
    inside = np.linspace(0.01, 3.99, 40)
    first, second = (
        selected_counts(config, bins, 30 * ones, ones, ones, Foreground(each, 0 * each + 0.5), none, 0, 0)
        for each in (inside, np.append(inside, np.full(100, 6.0)))
    )
    assert second.counts.foreground == pytest.approx(first.counts.foreground)
    assert second.prior.control_mean == first.prior.control_mean == 20.25


@pytest.mark.parametrize("intruders", [0, 60])
def test_a_wider_stream_along_the_track_is_not_counted_and_its_absence_costs_nothing(intruders):
    edges = np.arange(-16, 17.0)
    narrow, wide, flat = np.diff(stats.norm.cdf(edges)), np.diff(stats.norm.cdf(edges, 1, 3.2)), np.full(32, 1 / 32)
    stars = np.random.default_rng(0).poisson(60 * flat + 15 * narrow + intruders * wide, (60, 1, 32))
    plain = Cells(stars, np.broadcast_to(narrow, stars.shape), np.broadcast_to(flat, stars.shape), np.full((60, 1), 60))
    members = np.tile(np.geomspace(1, 100, 200), (60, 1))
    humped = plain.with_humps((edges[1:] + edges[:-1]) / 2, np.full(60, 4.0))
    found, unaware = (members[0, each.log_likelihood(members).sum(axis=0).argmax()] for each in (humped, plain))
    assert found == pytest.approx(15, rel=0.15) and (unaware > 25) == bool(intruders)


def test_real_stars_get_the_classes_of_mock_ones_though_their_errors_are_larger():
    rng, nodes = np.random.default_rng(0), np.array([0.0, 1.0])

    def sample(count, error, spread):
        values = rng.standard_normal((count, 5)) * np.hypot(error, spread) * [0, 1, 1, 1, np.nan]
        covariances, unknown = np.tile(error**2 * np.eye(5), (count, 1, 1)), np.full(count, np.nan)
        stars = Observations(
            rng.random(count), values, covariances, unknown, rng.normal(0, 0.03, count), np.full(count, 0.03), nodes
        )
        return Sample(stars, np.tile(rng.uniform(17, 20, (count, 1)), 2), np.ones(count))

    spreads = np.repeat([0.0, 0.6], 200)[:, None]
    locus = Locus(nodes, np.zeros((2, 5)), np.full((2, 5), 1e-3), 0.0, 1e-3)
    of_rows, of_mocks = classify(locus, sample(400, 0.3, spreads), sample(10_000, 0.2, 0.0))
    assert of_rows[:200].mean() == pytest.approx(of_mocks.mean(), abs=0.45) and of_rows[200:].mean() < 2
