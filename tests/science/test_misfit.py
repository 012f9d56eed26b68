"""The checks on the track's shape and on the motions: known curves, and mocks in the right and in a wrong Galaxy."""

import json

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from hypothesis import given
from hypothesis import strategies as st

from streamdask import Stream
from streamdask.inference.misfit import measure_misfit

from support import shared_file

CODES = {"position_misfit", "motion_misfit", "too_narrow"}


def draw(seed, stars=300, bend=0.0, strays=0.0):
    """A stream of width 1 with errors of 0.5 to 2, on a parabola with a mean of zero and a rms of `bend`."""
    rng = np.random.default_rng(seed)
    places, errors = rng.uniform(-1, 1, stars), rng.uniform(0.5, 2, stars)
    residuals = rng.normal(bend * np.sqrt(5) / 2 * (3 * places**2 - 1), np.hypot(errors, 1))
    return places, np.where(rng.random(stars) < strays, rng.uniform(-10, 40, stars), residuals), errors


@pytest.mark.parametrize("strays", [0, 0.4])
@pytest.mark.parametrize("bend", [1, 3, 10])
def test_a_bend_is_measured_though_its_mean_is_zero(bend, strays):
    found = [measure_misfit(*draw(seed, bend=bend, strays=strays), 1.0) for seed in range(10)]
    assert np.median([each.size for each in found]) == pytest.approx(bend, rel=0.15)
    assert max(each.p_value for each in found) < (0.01 if strays else 0.001)


@pytest.mark.parametrize(("stars", "strays"), [(12, 0), (60, 0), (60, 0.3), (300, 0.5)])
def test_noise_and_strays_seldom_make_a_misfit(stars, strays):
    chances = np.array([measure_misfit(*draw(seed, stars, strays=strays), 1.0).p_value for seed in range(100)])
    assert np.mean(chances < 0.05) <= 0.11  # three binomial deviations above 0.05
    assert np.mean(chances < 0.5) > (0.1 if strays else 0.3)  # Among strays the p-value errs on the high side.


def test_noise_is_taken_out_of_the_size():
    squares = [measure_misfit(*draw(seed, 40, bend=0.0), 1.0).size ** 2 for seed in range(100)]
    assert np.mean(np.equal(squares, 0)) > 0.5


def test_a_misfit_within_the_allowance_is_not_significant():
    stars = draw(0, 2000, bend=1)
    assert measure_misfit(*stars, 1.0, allowance=1.3).p_value > 0.5
    assert measure_misfit(*stars, 1.0, allowance=0.7).p_value < 0.001


@given(st.integers(0, 1000), st.integers(5, 60), st.floats(-3, 3), st.floats(0, 5))
def test_units_and_missing_stars_do_not_matter(seed, stars, log_scale, bend):
    (places, residuals, errors), scale = draw(seed, stars, bend), 10**log_scale
    plain = measure_misfit(places, residuals, errors, 1.0)
    padded = np.append(7 * places, 0), np.append(-scale * residuals, np.nan), np.append(scale * errors, 1)
    scaled = measure_misfit(*padded, scale)
    assert scaled.stars == stars
    assert (scaled.size / scale, scaled.in_widths) == pytest.approx((plain.size, plain.in_widths), abs=1e-4)


def test_too_few_stars_and_stars_in_one_place():
    assert measure_misfit(np.arange(4), np.ones(4), 1.0, 1.0) is None
    assert measure_misfit(np.zeros(400), np.full(400, 2.0), 0.0, 1.0).size == pytest.approx(2, rel=0.01)


@pytest.fixture(scope="module")
def mock(m68):
    return m68.mock_catalogue(4000, rate=3, seed=1)


def misfit_codes(summary):
    return CODES & set(summary["warning_codes"])


def test_a_true_mock_passes_among_foreground(m68, m68_grid):
    stars = m68.mock_catalogue(4000, rate=3, field_stars=3000)
    result = m68_grid.fit(stars)
    assert len(result.selection.stars) > 1.3 * len(m68_grid.fit(stars[stars.is_stream]).selection.stars)
    assert not misfit_codes(result.summary)
    assert json.loads(json.dumps(result.summary, allow_nan=False))["misfit"]["position"]["in_widths"] < 0.5


@pytest.mark.parametrize(
    ("column", "shift", "name"), [("parallax", 0.3, "parallax"), ("pmra", 1.0, "proper_motion_across")]
)
def test_wrong_motions_withdraw_the_result_and_leave_its_numbers(m68_grid, mock, column, shift, name):
    result = m68_grid.fit(mock.assign(**{column: mock[column] + shift}))
    summary = result.summary
    assert misfit_codes(summary) == {"motion_misfit"} and not summary["reliable"]
    assert 0.6 * shift < summary["misfit"][name]["size"] < 1.2 * shift
    assert f"{summary['age_myr']['lower']:.0f} to {summary['age_myr']['upper']:.0f}" in str(result)
    assert "misfit in proper motion across the stream" in str(result)
    assert m68_grid.fit(result.selection, overrides={"trust.max_motion_misfit": 100}).summary["reliable"]


def test_stars_beside_the_track_with_its_velocity_have_no_misfit_in_motion(m68, m68_grid):
    """Astropy projects the same velocity at places 3° away, where the axes have turned."""
    track = m68.track.query("0.4 < angle < 0.9")
    motion = {
        "pm_ra_cosdec": track.pmra.values * units.mas / units.yr,
        "pm_dec": track.pmdec.values * units.mas / units.yr,
    }
    depth = {
        "distance": track.distance.values * units.kpc,
        "radial_velocity": track.radial_velocity.values * units.km / units.s,
    }
    on = SkyCoord(track.ra.values * units.deg, track.dec.values * units.deg, **motion, **depth)
    heading = on[:-1].position_angle(on[1:])
    beside = on[:-1].directional_offset_by(heading + 90 * units.deg, 3 * units.deg)
    places = beside.cartesian * on.distance[:-1]
    moved = SkyCoord(places.with_differentials(on.velocity[:-1]))
    stars = {"ra": moved.ra.deg, "dec": moved.dec.deg, "phot_g_mean_mag": 15.0}
    stars |= {"pmra": moved.pm_ra_cosdec.to_value("mas/yr"), "pmdec": moved.pm_dec.to_value("mas/yr")}
    stars |= {"radial_velocity": moved.radial_velocity.to_value("km/s"), "radial_velocity_error": 0.1}
    misfit = m68_grid.fit(pd.DataFrame(stars)).summary["misfit"]
    assert misfit["position"]["size"] > 2
    assert (
        max(misfit[name]["in_widths"] for name in ("proper_motion_along", "proper_motion_across", "radial_velocity"))
        < 0.1
    )


def test_missing_columns_drop_out_and_missing_errors_come_from_gaia(m68_grid, mock):
    bare = m68_grid.fit(mock[["ra", "dec", "phot_g_mean_mag", "pmra"]])
    assert [name for name, each in bare.summary["misfit"].items() if each] == ["position"]
    assert bare.summary["reliable"] and "not measured" in str(bare)
    whole, unstated = (
        m68_grid.fit(each).summary["misfit"] for each in (mock, mock.loc[:, ~mock.columns.str.endswith("_error")])
    )
    assert unstated["proper_motion_along"]["size"] == pytest.approx(whole["proper_motion_along"]["size"], rel=0.05)


def test_a_stream_that_is_too_narrow_is_withdrawn(m68, m68_grid, mock):
    located = m68_grid.fit(mock).selection.stars
    trend = np.polyval(np.polyfit(located.angle, located.track_offset, 2), located.angle)
    summary = m68_grid.fit(located[np.abs(located.track_offset - trend) < 0.3]).summary
    assert misfit_codes(summary) == {"too_narrow"} and not summary["reliable"]


def test_a_mock_in_a_lighter_halo_is_withdrawn(m68_grid):
    summary = m68_grid.fit(shared_file("faults/mock_in_lighter_halo.csv")).summary
    assert "position_misfit" in summary["warning_codes"] and not summary["reliable"]


def test_the_misfit_of_the_real_pal_5_is_seen():
    summary = Stream.load("pal5").grid(realisations=20).fit(shared_file("data/members/pal5.fits")).summary
    assert misfit_codes(summary) >= {"position_misfit", "motion_misfit"}
    assert summary["misfit"]["radial_velocity"]["size"] > 5
