"""The study of the marginal result's coverage: its truths, its mock lists and its bookkeeping."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from streamdask import Stream
from streamdask.dynamics.frames import direction, separation_deg
from streamdask.errors import StreamdaskError
from streamdask.studies.validation.marginal_coverage import CoverageStudy, plan, summarise_coverage
from streamdask.studies.validation.mock_lists import make_list, uneven_chances
from streamdask.studies.validation.studies import validate
from streamdask.studies.validation.study_tables import describe_marginal_coverage


@pytest.fixture(scope="module")
def study():
    return CoverageStudy(Stream.load("m68-paper"), draws=8)


@pytest.fixture(scope="module")
def nominal(study):
    rng, galaxy = np.random.default_rng(1), study.truths.nominal
    template = galaxy.template(rng)
    return galaxy.observed(rng, 2000, 20, template), template


def test_a_truth_in_the_files_own_galaxy_is_like_a_mock_of_the_angles_engine(study, nominal):
    selector = study.truths.parts.selector("members", 20)
    mock = study.stream.mock_catalogue(2000, rate=20)
    mapped, ours = selector.select_list({name: mock[name].to_numpy() for name in mock}).stars, nominal[0]
    assert len(ours["ra"]) == pytest.approx(len(mapped["ra"]), rel=0.1)
    for name in ("angle", "phot_g_mean_mag"):
        assert stats.ks_2samp(ours[name], mapped[name]).statistic < 0.07


def test_lists_have_the_completeness_purity_and_radius_that_they_record(study, nominal):
    (members, template), cluster, endings = nominal, study.stream.config.cluster, set()
    centre = direction(np.array(cluster.ra_deg), np.array(cluster.dec_deg))
    for seed in range(8):
        listed = make_list(study.truths.parts, members, template, True, np.random.default_rng(seed))
        searched = separation_deg(members["direction"], centre) < listed.search.get("radius_deg", 180)
        kept = np.isin(members["ra"], listed.stars["ra"])
        assert not kept[~searched].any()
        assert kept[searched].mean() == pytest.approx(listed.completeness, abs=0.05)
        assert kept.sum() / len(listed.stars["ra"]) == pytest.approx(listed.purity, abs=0.05)
        assert "stripping_age" not in listed.stars
        endings.add(listed.ending)
    assert endings == {"window", "radius"}


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(0.1, 0.999), st.integers(0, 1000))
def test_uneven_chances_keep_their_mean(mean, seed):
    chances = uneven_chances(np.linspace(-0.3, 1, 50), mean, np.random.default_rng(seed))
    assert chances.mean() == pytest.approx(mean) and 0 < chances.min() < chances.max() <= 1


def test_one_list_is_made_fitted_and_described(study):
    row = json.loads(json.dumps(study.run(plan(1)[0]), allow_nan=False))
    assert row["speed"]["median"] == pytest.approx(row["truth"]["speed"], abs=15)
    assert row["rate"]["median"] == pytest.approx(row["truth"]["rate"], rel=0.7)
    assert "held: N_T" in describe_marginal_coverage(summarise_coverage([row]))


def test_misses_refusals_and_lower_limits_are_counted():
    def row(truth, is_limit=False, doubts=()):
        age = {"median": 1000, "68": [900, 6000 if is_limit else 1100], "95": [800, 6000 if is_limit else 1200]}
        kind = {"described": True, "perturbed": False, "stars": 100, "doubts": list(doubts), "truth": {"age": truth}}
        return kind | {"age": age, "is_lower_limit": is_limit, "model_error": 0.01, "clumping": 0.1}

    refused = {"described": True, "perturbed": False, "stars": 30, "doubts": ["refused"]}
    groups = summarise_coverage([row(1000), row(1150), row(500, doubts=["failed_fit"]), row(5000, True), refused])
    found = groups["search described"]
    assert found["held"] == {"age_68": 2, "age_95": 3}
    assert (found["streams"], found["lower_limits"], found["withdrawn"]) == (5, 1, 2)
    assert found["median_width"]["age_68"] == pytest.approx(0.2)
    assert "2, 3*" in describe_marginal_coverage(groups)


def test_validate_refuses_a_negative_number_of_galaxies(study):
    with pytest.raises(StreamdaskError, match="'galaxies' is -1"):
        validate(study.stream, galaxies=-1)
