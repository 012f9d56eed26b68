"""Mock observation, against PyGaia, the real maps and isochrones, and an independent implementation's counts."""

import numpy as np
import pytest
from astropy.coordinates import ICRS, Galactic, SkyCoord
from astropy.io import fits
from astropy_healpix import HEALPix
from numpy.testing import assert_allclose
from pygaia.errors import astrometric, photometric

from streamdask import StreamdaskError, StreamdaskWarning
from streamdask.dynamics.frames import direction
from streamdask.io.paths import Location
from streamdask.io.survey_files import read_parsec
from streamdask.studies.validation.studies import reference_numbers
from streamdask.survey.population import embedded_isochrone, nearest_isochrone
from streamdask.survey.sky_maps import completeness

from support import shared_file


def observed(stream, realisations=100):
    mocks = stream.simulate(3039.7, realisations, observe=True, seed=5).compute()
    return {name: mocks[name].values[mocks.detected.values].astype(float) for name in mocks.data_vars}


def test_the_mass_function_is_kroupas(m68):
    masses = m68.simulate(3039.7, 20, observe=True).mass.values
    assert m68._parts.gaia.masses.mean == pytest.approx(0.289, abs=5e-4)
    assert masses.mean() == pytest.approx(0.289, abs=0.002)
    assert masses.min() >= 0.1 and masses.max() <= 0.7920001


def test_completeness_is_the_published_formula():
    g = np.linspace(15, 22, 71)
    for m10, excess in ((20.0, 0.0), (21.05, 21.05 - 20.519369625540833)):
        rows = (
            (0.98487614, 0.64731555, 0.69290846),
            (-0.00393538, 0.22305294, -0.09331877),
            (0.00614411, 0.03681706, 0.35140565),
        )
        midpoint, width, power = (a * m10 + b + (c - a) * excess for a, b, c in rows)
        assert_allclose(completeness(g, m10), 1 - (0.5 * (np.tanh((g - midpoint) / width) + 1)) ** power, atol=3e-3)


@pytest.mark.parametrize("release", ["dr3", "dr4"])
def test_errors_are_pygaias_and_the_scatter_has_that_size(m68, release):
    stars = observed(m68.replace({"survey.release": release}), 30)
    g = stars["phot_g_mean_mag"]
    assert_allclose(stars["parallax_error"], astrometric.parallax_uncertainty(g, release) / 1000, rtol=0.05)
    assert_allclose(stars["pmdec_error"], astrometric.proper_motion_uncertainty(g, release)[1] / 1000, rtol=0.05)
    for name, truth in (
        ("parallax", 1 / stars["distance"]),
        ("pmra", stars["true_pmra"]),
        ("pmdec", stars["true_pmdec"]),
    ):
        assert np.std((stars[name] - truth) / stars[f"{name}_error"]) == pytest.approx(1, abs=0.03)
    assert 0 < np.isfinite(stars["radial_velocity"]).mean() < 0.03
    assert g[np.isfinite(stars["radial_velocity"])].max() < 14.75


def test_photometric_errors_are_pygaias(m68):
    g = np.array([14.0, 18.0, 20.5])
    assert_allclose(
        m68._parts.gaia.uncertainties.of_g(g), photometric.magnitude_uncertainty("g", g, "dr3") / 1000, rtol=1e-3
    )


def test_the_best_fitting_stream_has_the_expected_numbers(m68):
    ours = reference_numbers(m68, 100, seed=2)
    expected = {
        "closest_approach_rad": 0.553,
        "closest_approach_kpc": 5.33,
        "stars_detected": 688,
        "mass_lost_msun": 3016.5,
    }
    assert {key: ours[key] for key in expected} == pytest.approx(expected, rel=0.03)
    assert ours["accretion_radius_kpc"] == pytest.approx(27.6, rel=0.01)


@pytest.mark.parametrize(("which", "detected", "in_window"), [("m68", 688, 404), ("m68_with_maps", 660, 416)])
def test_counts_after_each_cut(request, which, detected, in_window):
    stream = request.getfixturevalue(which)
    stars = observed(stream)
    del stars["angle"]
    assert len(stars["ra"]) / 100 == pytest.approx(detected, rel=0.03)
    cut_flow = stream._parts.selector("members", 20).select_list(stars)
    counts = {label: count / 100 for label, count in cut_flow.counts}
    assert counts["in the window"] == pytest.approx(in_window, rel=0.03)
    assert counts["in the main component"] == pytest.approx(207, rel=0.03)
    assert np.percentile(cut_flow.stars["phi2"], [1, 99]) == pytest.approx([-11.1, -8.3], rel=0.03)

    selector = stream._parts.selector("full", None)
    located = selector.footprint.locate(stars)
    kept = selector.footprint.is_fitted(located) & selector.volume.passes(located, 6e-6)
    assert kept.sum() / 100 == pytest.approx(225, rel=0.03)
    assert stars["phot_g_mean_mag"][kept].mean() == pytest.approx(19.05, abs=0.05)


@pytest.mark.parametrize("metallicity", [-2.19, -2.0, -1.5, -1.0, -0.5])
def test_the_embedded_isochrone_follows_parsec(m68, metallicity):
    table = shared_file("data/isochrones/parsec_gaia_old_derived.csv")
    settings = m68.replace({"population.metallicity": metallicity}).config.population
    parsec, _ = nearest_isochrone(read_parsec(Location.of(table)), settings)
    embedded, masses = embedded_isochrone(settings), np.linspace(0.45, parsec.mass[-1] - 0.05, 30)
    assert_allclose(embedded.light(masses)[0], parsec.light(masses)[0], atol=0.06)
    assert_allclose(embedded.light(masses)[1], parsec.light(masses)[1], atol=0.025)
    assert embedded.mass[-1] == pytest.approx(parsec.mass[-1], abs=0.004)


def test_a_table_from_the_cmd_form_is_read_as_it_comes(m68):
    file = {"population.isochrone_file": shared_file("data/isochrones/cmd34_gaiaedr3_Z0.0005.dat")}
    with pytest.warns(StreamdaskWarning) as caught:
        _ = m68.replace(file)._parts.gaia
    assert "[M/H] = -1.49" in str(caught[0].message) and "giants are missing" in str(caught[1].message)
    matching = {"population.metallicity": -1.5, "population.log_age": 10.0, "population.mass_range_msun": [0.1, 0.86]}
    isochrone = m68.replace(file | matching)._parts.gaia.isochrone
    assert np.ravel(isochrone.light(np.array([0.3000000417]))) == pytest.approx([9.291, 10.027 - 8.456])


def test_the_real_maps_are_read_in_their_own_frames(m68_with_maps):
    gaia, stars = m68_with_maps._parts.gaia, SkyCoord([189.9, 83.8, 250.0], [-26.7, -5.4, 60.0], unit="deg")
    sfd = fits.getdata(shared_file("data/maps/sfd_ebv_nside64_galactic_ring.fits"))["I"]
    expected = sfd[HEALPix(64, frame=Galactic()).skycoord_to_healpix(stars)]
    vectors = direction(stars.ra.deg, stars.dec.deg)
    assert_allclose(gaia.dust.reddening(vectors)[0], 1.98 * 1.429 * 0.86 * expected, rtol=1e-6)
    m10 = np.load(shared_file("data/maps/m10_nside64_icrs_ring.npy"))
    assert_allclose(gaia.m10.at(vectors), m10[HEALPix(64, frame=ICRS()).skycoord_to_healpix(stars)], rtol=1e-6)


def test_a_header_gives_a_maps_order_and_frame(m68, tmp_path):
    pixels = HEALPix(8, order="nested")
    values = 0.1 + 0.001 * pixels.healpix_to_lonlat(np.arange(768))[1].deg
    table = fits.BinTableHDU.from_columns([fits.Column("EBV", "E", array=values)])
    table.header.update(ORDERING="NESTED", COORDSYS="C")
    table.writeto(tmp_path / "dust.fits")
    dust = m68.replace({"survey.dust_file": tmp_path / "dust.fits"})._parts.gaia.dust
    assert dust.map.at(direction([10.0, 200.0], [-60.0, 45.0])) == pytest.approx([0.04, 0.145], abs=0.006)


@pytest.mark.parametrize(
    ("values", "cause"), [(np.zeros(100), "full-sky"), (np.full(48, np.nan), "blank"), (np.full(48, 21.0), "usual")]
)
def test_a_wrong_dust_map_is_refused(m68, tmp_path, values, cause):
    np.save(tmp_path / "map.npy", values)
    with pytest.raises(StreamdaskError, match=cause):
        _ = m68.replace({"survey.dust_file": tmp_path / "map.npy"})._parts.gaia


def test_a_maps_column_is_chosen_by_its_name(m68, tmp_path):
    def dust(*names):
        values = {"TAU353": 1e-6, "EBV": 0.05, "RADIANCE": 0.2}
        columns = [fits.Column(name, "E", array=np.full(48, values[name])) for name in names]
        fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "dust.fits", overwrite=True)
        return m68.replace({"survey.dust_file": tmp_path / "dust.fits"})._parts.gaia.dust.map.values

    assert_allclose(dust("TAU353", "RADIANCE", "EBV"), 0.05)
    with pytest.raises(StreamdaskError, match="has the columns TAU353, RADIANCE"):
        dust("TAU353", "RADIANCE")
