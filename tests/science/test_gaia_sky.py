"""Gaia over the sky: the scanning law, the zero point and the default maps, against real stars and real maps."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord, get_sun
from astropy.io import fits
from astropy.time import Time
from astropy_healpix.core import xyz_to_healpix
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zero_point import zpt

from streamdask import StreamdaskError
from streamdask.config.observation import REAL_SKY
from streamdask.dynamics.frames import direction, separation_deg, sine_of_galactic_latitude
from streamdask.measurement.grid_request import GridRequest
from streamdask.survey.scanning import ERAS, axis_and_sun, scans_of
from streamdask.survey.sky_maps import pixel_centres, pixels_of

from support import shared_file

ERRORS = ["parallax_error", "pmra_error", "pmdec_error"]
SETTINGS = {f"survey.{key}": value for key, value in REAL_SKY.items()}


@pytest.fixture(scope="module")
def real_sky(m68):
    return m68.replace(SETTINGS)


@pytest.fixture(scope="module")
def gaia(real_sky):
    return pickle.loads(pickle.dumps(real_sky._parts.gaia))


def members(name):
    rows = fits.getdata(shared_file(f"data/members/{name}.fits"))
    return pd.DataFrame({key: rows[key].astype(float) for key in ("ra", "dec", "phot_g_mean_mag", *ERRORS)})


def median_ratios(gaia, stars, stretch):
    """Real errors over the model's, in each stretch of sky that has 20 stars or more."""
    ratios = stars[ERRORS] / pd.DataFrame(gaia.expected_errors(stars.phot_g_mean_mag, stars.ra, stars.dec), stars.index)
    groups = ratios.groupby(stretch)
    return groups.median()[groups.size() >= 20].to_numpy()


@given(st.integers(0, 13), st.integers(0, 1000))
def test_pixels_are_those_of_astropy_healpix(order, seed):
    vectors = np.random.default_rng(seed).normal(size=(500, 3)) * [1, 1, 10 ** (seed % 3)]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    assert np.array_equal(pixels_of(vectors, 2**order, False), xyz_to_healpix(*vectors.T, 2**order, order="nested"))


def test_poles_and_seams_fall_in_a_pixel_that_touches_them():
    ra, dec = np.meshgrid([0, -1e-18, 45, 90, 180, 270, 360], [-90, -41.8103148957786, 0, 41.8103148957786, 90])
    places = SkyCoord(l=ra.ravel(), b=dec.ravel(), unit="deg", frame="galactic").icrs
    vectors = direction(places.ra.deg, places.dec.deg)
    assert separation_deg(pixel_centres(64)[pixels_of(vectors, 64, True)], vectors).max() < 1
    exact = direction(ra.ravel(), dec.ravel())
    assert pixels_of(exact, 64, False).min() >= 0 and pixels_of(exact, 64, False).max() < 12 * 64**2


@pytest.mark.parametrize("era", ERAS)
def test_the_spin_axis_keeps_its_angle_to_the_sun_and_goes_round_it_in_63_days(era):
    dates = era.start + np.arange(0, 1, 1 / 1461)
    axes, suns = axis_and_sun(era, dates)
    sun = get_sun(Time(dates[::200], format="jyear", scale="tt"))
    assert_allclose(separation_deg(axes[::200], direction(sun.ra.deg, sun.dec.deg)), 45, atol=0.03)
    assert separation_deg(axes[1:], axes[:-1]).max() < 1.1  # The search for scans strides by this much.
    pole = direction(np.array(270.0), np.array(66.5607))
    phase = np.unwrap(np.arctan2(axes @ pole, np.sum(axes * np.cross(pole, suns), axis=1)))
    assert (phase[-1] - phase[0]) / (2 * np.pi) == pytest.approx(era.sense * 5.8, abs=0.06)


def test_a_star_is_scanned_most_often_45_degrees_from_the_ecliptic():
    latitudes = 90 - separation_deg(pixel_centres(64), direction(np.array(270.0), np.array(66.5607)))
    by_latitude = pd.Series(scans_of("dr3").transits).groupby(np.abs(latitudes).round()).mean()
    assert by_latitude.idxmax() in (44, 45, 46)
    # Two fields 0.69° wide sweep this share of the sky four times a day, for 34 months less the gaps.
    assert scans_of("dr3").transits.mean() == pytest.approx(2 * np.sin(np.radians(0.345)) * 4 * 955, rel=0.02)


@pytest.mark.parametrize("name", ["m68", "ngc3201", "pal5", "m5", "m2", "m92", "ngc288", "ngc5466"])
def test_errors_are_those_of_real_members_in_each_stretch_of_sky(gaia, name):
    stars = members(name)
    ratios = median_ratios(gaia, stars, stars.ra // 30 if name == "ngc3201" else stars.dec // 15)
    assert len(ratios) and np.abs(ratios - 1).max() < 0.15


def test_the_average_over_the_sky_fails_that_check(m68):
    stars = members("m68")
    assert np.abs(median_ratios(m68._parts.gaia, stars, stars.dec // 15) - 1).max() > 0.4


def test_errors_are_those_of_real_field_stars_in_each_stretch_of_sky(gaia):
    names = {"g_mag": "phot_g_mean_mag", "plxe": ERRORS[0], "pmrae": ERRORS[1], "pmdece": ERRORS[2]}
    stars = pd.read_csv(shared_file("data/field/vb2021_nonmembers_in_paper_box.csv.gz"), comment="#")
    stars = stars[stars.qflag >= 2].rename(columns=names)  # The rest are flagged as blended with a cluster's stars.
    ratios = median_ratios(gaia, stars, stars.dec // 15)
    # The one miss is pmdec at δ = 45° to 60°, where the stars are from a single spot around NGC 6229. The spin's phase,
    # which the model averages over, decides the errors of so small a field. docs/evidence.md reports it.
    assert len(ratios) == 5 and np.argwhere(np.abs(ratios - 1) >= 0.15).tolist() == [[4, 2]]
    assert ratios[4, 2] < 1.3
    cone = pd.read_parquet(shared_file("data/field/dr3_cone_ra45_dec0_r0.5.parquet"))
    assert np.abs(median_ratios(gaia, cone, np.zeros(len(cone))) - 1).max() < 0.15


def test_the_zero_point_is_lindegrens(gaia, m68):
    rng = np.random.default_rng(0)
    g, ra, dec = rng.uniform(13.2, 20.9, 300), rng.uniform(0, 360, 300), rng.uniform(-90, 90, 300)
    latitudes = SkyCoord(ra, dec, unit="deg").barycentricmeanecliptic.lat.deg
    zpt.load_tables()
    for bp_rp, tolerance in ((0.8, 1e-4), (0.6, 0.007), (1.2, 0.013)):
        wavenumber = np.full(300, 1.76 - 1.61 / np.pi * np.arctan(0.531 * bp_rp))
        expected = zpt.get_zpt(g, wavenumber, wavenumber, latitudes, np.full(300, 31))
        assert_allclose(gaia.parallax_zero_point(g, ra, dec), expected, atol=tolerance)
    assert not m68._parts.gaia.parallax_zero_point(g, ra, dec).any()
    assert np.isnan([gaia.parallax_zero_point(np.nan, 0, 0), gaia.expected_errors(18, np.nan, 0)["pmra_error"]]).all()


def test_mocks_scatter_about_the_zero_point_by_the_errors_of_their_place(real_sky, gaia):
    mocks = real_sky.simulate(3039.7, 30, observe=True, seed=5).compute()
    stars = {name: mocks[name].values[mocks.detected.values].astype(float) for name in mocks.data_vars}
    at = stars["phot_g_mean_mag"], stars["ra"], stars["dec"]
    for name, expected in gaia.expected_errors(*at).items():
        assert_allclose(stars[name], expected, rtol=0.05)
    offsets, weights = stars["parallax"] - 1 / stars["distance"], stars["parallax_error"] ** -2
    assert np.average(offsets, weights=weights) < -0.02
    pulls = (offsets - gaia.parallax_zero_point(*at)) * np.sqrt(weights)
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.03)


def test_the_default_maps_follow_the_real_ones(gaia, m68, m68_with_maps):
    real, places = m68_with_maps._parts.gaia, pixel_centres(64)
    assert np.array_equal(gaia.dust.reddening(places), real.dust.reddening(places))
    places = places[np.abs(sine_of_galactic_latitude(places)) > np.sin(np.radians(15))]
    assert np.sqrt(np.mean((gaia.m10.at(places) - real.m10.at(places)) ** 2)) < 0.05
    with_real_m10 = m68.replace(SETTINGS | {"survey.m10_file": m68_with_maps.config.survey.m10_file})._parts.gaia
    for max_g, tolerance in ((20, 0.005), (None, 0.04)):
        ours, theirs = (each.chance_seen(np.full(len(places), 10.0), places, max_g) for each in (gaia, with_real_m10))
        assert np.percentile(np.abs(ours[theirs > 0] / theirs[theirs > 0] - 1), 90) < tolerance


def test_the_dust_map_is_read_without_importing_its_package():
    code = "import sys; from streamdask.io.map_files import sfd_map; sfd_map(); assert 'gdpyc' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("key", SETTINGS)
def test_a_store_records_each_model(m68, key):
    old, new = (
        GridRequest.checked(each._parts, 1, "members", 20, 0).record["settings"]["stream"]["survey"]
        for each in (m68, m68.replace({key: SETTINGS[key]}))
    )
    assert [f"survey.{name}" for name in new if new[name] != old[name]] == [key]


@pytest.mark.parametrize(
    ("setting", "words"),
    [("survey={dust='sfd', dust_at_pole=0.03}", "survey.dust=slab"), ("survey.m10=30", "17 to 23, or")],
)
def test_a_setting_that_cannot_apply_is_refused(real_sky, setting, words):
    with pytest.raises(StreamdaskError, match=words):
        real_sky.replace([setting])


def test_setting_the_dust_at_the_pole_still_gives_the_slab(real_sky):
    assert real_sky.replace(["survey.dust_at_pole=0.03"]).config.survey.dust == "slab"
