"""The fits, on mock stars whose angles and frequencies come straight from the sampler."""

import numpy as np
import pytest

from streamdask._utils.units import TWO_PI
from streamdask.calibration.comparison import compare
from streamdask.calibration.drift import fit_drift
from streamdask.calibration.history import fit_history
from streamdask.calibration.parameters import fit_model, laws_of, parameters
from streamdask.calibration.stripping_ages import unwrap
from streamdask.calibration.tasks import bootstrap_errors
from streamdask.config.model import MassHistory
from streamdask.errors import StreamdaskError

SHAPE_KEYS = ("delay_myr", "rate.decay_rad", "rate.rise_rad", "frequency_", "perpendicular")


def test_fits_are_unbiased_and_the_bootstrap_gives_their_scatter(paper_model, draw_escapers):
    draws = [draw_escapers(paper_model, 3040, 10_000, seed)[:2] for seed in range(20)]
    fits = [parameters(fit_model(stars, source, constant_mass=True)) for stars, source in draws]
    errors, true = bootstrap_errors(*draws[0], True, seed=0, resamples=20), parameters(paper_model)
    keys = [key for key in true if key.startswith(SHAPE_KEYS)]
    values = np.array([[fit[key] for key in keys] for fit in fits])
    scatter = values.std(axis=0, ddof=1)
    assert np.all(np.abs(values.mean(axis=0) - [true[key] for key in keys]) < 4 * scatter / np.sqrt(len(fits)))
    assert np.median([errors[key] for key in keys] / scatter) == pytest.approx(1, abs=0.25)


def test_a_mass_history_is_given_back(paper_model, draw_escapers):
    history = MassHistory(lookback_myr=(0, 6000), mass_msun=(5000, 23_000), frequency_exponent=0.45)
    stars, source, _ = draw_escapers(paper_model.model_copy(update={"mass_history": history}), 6000, 60_000, 1, 5000)
    model = fit_model(stars, source, constant_mass=False)
    found = model.mass_history
    assert found.frequency_exponent == pytest.approx(0.45, abs=0.015)
    assert found.mass_msun == pytest.approx(5000 + 3 * np.array(found.lookback_myr), rel=0.03)
    assert found.relative_rate == pytest.approx(np.ones(len(found.mass_msun)), abs=0.08)
    assert model.frequency_mean_mrad_myr.baseline == pytest.approx(0.261, rel=0.02)
    assert model.perpendicular.spread_mrad_gyr == pytest.approx((4.150, 4.239), rel=0.03)
    assert model.stars_per_myr_per_arm == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize("form", ["gumbel", "constant_gaussian", "constant_lognormal"])
def test_the_other_forms_are_given_back(form, paper_model, draw_escapers):
    stars, source, _ = draw_escapers(paper_model.model_copy(update={"form": form}), 3040, 40_000, 2)
    found, true = (getattr(model, form).model_dump() for model in (fit_model(stars, source, True), paper_model))
    # The paper's Gumbel has a spread of 1.12, which the fit gives to the pulse's spread.
    unit = np.pi / 6**0.5 * true.get("frequency_scale", 0)
    for key in true:
        if not key.startswith("angle"):
            expected = true[key] if form != "gumbel" else {"frequency_location": 0.45}.get(key, true[key] / unit)
            assert found[key] == pytest.approx(expected, rel=0.12)


def test_an_error_in_the_clusters_frequency_is_taken_out(paper_model, draw_escapers):
    stars, source, true_ages = draw_escapers(paper_model, 8000, 40_000, 3)
    assert not fit_drift(stars, source).applied.any()
    spoilt = stars.shifted(8e-6 + 4e-6 * np.sin(stars.angles[:, 0]))
    mended = fit_drift(spoilt, source).correct(spoilt)
    assert np.median(np.abs(spoilt.ages - true_ages)) > 50
    assert np.median(np.abs(mended.ages - true_ages)) < 4


def test_a_stream_that_ends_in_mid_pulse_shows_no_drift(paper_model, draw_escapers):
    for age in (1353, 1800, 2270):
        assert not fit_drift(*draw_escapers(paper_model, age, 30_000, 8, star_mass=0.01)[:2]).applied.any()


def test_ejected_stars_do_not_move_the_fit(paper_model, draw_escapers):
    stars, source, _ = draw_escapers(paper_model, 3040, 20_000, 4)
    boost = np.where(np.arange(len(stars)) % 101 == 0, 6.0, 1.0)[:, None]
    kicked = type(stars)(stars.masses, stars.angles * boost, stars.frequencies * boost, stars.frequencies * boost)
    clean, found = (parameters(fit_model(each, source, True)) for each in (stars, kicked))
    for key in (
        "frequency_spread_mrad_myr.baseline",
        "perpendicular.spread_mrad_gyr.1",
        "constant_gaussian.spread_mrad_myr",
    ):
        assert found[key] == pytest.approx(clean[key], rel=0.02)


def test_whole_turns_are_restored_and_strangers_are_not_dated(paper_model, draw_escapers):
    stars, _, ages = draw_escapers(paper_model, 18_000, 3000, 5)
    stars = stars[ages > 50]
    left, _, right = np.linalg.svd(paper_model.axes)
    axes = left @ right
    wrapped = (stars.angles @ axes % TWO_PI) @ axes.T
    assert np.abs(stars.angles @ axes).max() > 1.3 * TWO_PI
    assert unwrap(wrapped, stars.frequencies, axes) == pytest.approx(stars.angles, abs=1e-9)
    assert np.isnan(unwrap(wrapped + np.array([0, 0, 0.5]), stars.frequencies, axes)[:, 0]).mean() > 0.9


def test_the_comparison_agrees_with_the_models_own_density_and_finds_the_age(paper_model, draw_escapers):
    stars, source, ages = draw_escapers(paper_model, 2000, 50_000, 6)
    laws = laws_of(paper_model, source)
    found = compare(stars.angles[ages > 230, 0], laws, 230, 2000, 5000)
    middles = (found.edges[1:] + found.edges[:-1])[::10] / 2
    share = 1 - np.divide(*laws.stripped_within(np.array([230, 2000])))
    expected = 2 * laws.angle_density(middles, 2000, since=230) / share
    assert np.diff(found.model)[::10] / found.edges[1] == pytest.approx(expected, abs=0.02)
    assert found.gap < 0.01 < 0.05 < compare(stars.angles[ages > 230, 0], laws, 230, 2600, 5000).gap
    assert found.age_range[0] - 30 < 2000 < found.age_range[1] + 30


def test_a_stream_younger_than_a_period_is_refused(paper_model, draw_escapers):
    with pytest.raises(StreamdaskError, match="needs a whole radial period"):
        fit_history(*draw_escapers(paper_model, 600, 2000, 7)[:2])
