"""`run` with the Galaxy fitted, on mocks and on real stars."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.table import Table

from streamdask import Grid, Stream, StreamdaskError, plot
from streamdask.cli import main
from streamdask.selection.footprint import at_directions
from streamdask.simulation import galaxy_draws
from streamdask.stream import parts_of

from support import shared_file

AGE, RATE, QUICK = 1800, 5, {"realisations": 4, "draws": 8}


@pytest.fixture(scope="module")
def stars(m68):
    """A mock by direct orbits, in a halo that is 10% lighter than the stream file's."""
    return m68.replace({"potential.halo.density_msun_kpc3": 9.45e6, "model.engine": "orbits"}).mock_catalogue(
        AGE, rate=RATE, seed=3
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("marginal") / "results"


@pytest.fixture(scope="module")
def result(m68, stars, folder):
    return m68.measure(stars, complete=True, out=folder, realisations=10, draws=32)


def holds(quantity, truth):
    return quantity["lower_95"] < truth < quantity["upper_95"]


def test_a_mock_in_a_lighter_halo_gives_back_its_age_rate_and_halo(m68, stars, result):
    summary = result.summary
    marginal = summary["marginal"]
    assert summary["reliable"] and not summary["joint"]["reliable"]
    assert holds(marginal["age_myr"], AGE) and holds(marginal["stars_per_myr_per_arm"], RATE)
    # Only from 64 draws on is the ridge fitted again for the age, and even then a few of them decide its tails.
    refitted = m68.measure(stars, complete=True, realisations=1, draws=256).summary
    age, halo = refitted["marginal"]["age_myr"], refitted["galaxy"]["halo_mass_factor"]
    assert holds(age, AGE) and age["upper_95"] - age["lower_95"] < 1500
    assert holds(halo, 0.9) and halo["error"] < 0.7 * halo["prior_error"]
    assert set(summary["joint"]) - set(marginal) == {"reliable", "warnings", "warning_codes"}
    assert f"{marginal['age_myr']['map'] / 1000:.2f} Gyr old" in str(result).splitlines()[0]
    assert set(summary["error_budget"]["age"]) == {
        "counts",
        "galaxy",
        "cluster",
        "stripping_model",
        "mass_function",
        "list",
        "total",
    }


def test_the_draws_are_a_plain_zarr_store(result, folder, capsys):
    stored = xr.open_zarr(folder / "draws.zarr")
    assert stored.surface_density.dims == ("draw", "age", "angle") and stored.sizes["draw"] == 32
    np.testing.assert_array_equal(stored.surface_density, result.marginal.surface_density)
    shares = (stored.surface_density * (stored.angle_upper - stored.angle_lower)).sum("angle")
    assert shares.isel(age=-1).values == pytest.approx(1, abs=1e-5)
    assert float(xr.open_dataset(folder / "marginal.nc").probability.sum()) == pytest.approx(1)
    assert main(["info", str(folder / "draws.zarr")]) == 0 and "finished: 32 of 32 draws" in capsys.readouterr().out
    with pytest.raises(StreamdaskError, match="draws of the Galaxy, not a grid"):
        Grid.open(folder / "draws.zarr")


def test_a_damaged_store_is_mended_to_the_same_result(m68, stars, result, folder, tmp_path, monkeypatch, blank_figures):
    copy, made, make = shutil.copytree(folder, tmp_path / "copy"), [], galaxy_draws.DrawMaker.make
    chunk = copy / "draws.zarr/surface_density/2.0.0"
    chunk.write_bytes(chunk.read_bytes()[:100])
    monkeypatch.setattr(
        galaxy_draws.DrawMaker, "make", lambda maker, draws: made.append(draws[0]) or make(maker, draws)
    )
    assert m68.measure(stars, complete=True, out=copy, realisations=10, draws=32).summary == result.summary
    assert made == [range(8), range(16, 24)]  # The pilot draws are not stored.
    m68.measure(stars, out=copy, realisations=10, fixed_galaxy=True)
    assert "marginal" not in json.loads((copy / "summary.json").read_text()) and not (copy / "marginal.nc").exists()


def test_draws_in_the_stream_files_galaxy_count_what_the_angles_grid_counts(m68):
    widths = [name for name, value in m68.config.galaxy_prior if isinstance(value, float) and "circular" not in name]
    held = {f"galaxy_prior.{name}": 0 for name in (*widths, "stripping_frequency")}
    held |= {"galaxy_prior.sun_velocity_km_s": [0] * 3, "galaxy_prior.cluster_proper_motion_mas_yr": [0] * 2}
    stream = m68.replace(held | {"window.include_envelope": True})
    result = stream.measure(m68.mock_catalogue(3000), complete=True, realisations=10, draws=4)
    by_orbits, by_angles = (
        each.expected_stars.interp(age=[2000, 4000, 10_000]) for each in (result.marginal, result.grid.dataset)
    )
    np.testing.assert_allclose(by_orbits.mean("draw"), by_angles, rtol=0.06)
    assert result.summary["galaxy"]["halo_mass_factor"]["error"] == 0


def test_a_list_that_stops_short_gives_a_limit_and_a_wide_rate(m68, stars):
    result = m68.measure(stars[stars.dec < 45].sample(frac=0.5, random_state=0), **QUICK)
    marginal, lines = result.summary["marginal"], str(result).splitlines()
    assert marginal["age_myr"]["is_lower_limit"] and marginal["age_myr"]["upper_95"] == 12_000
    assert holds(marginal["stars_per_myr_per_arm"], RATE) and result.summary["error_budget"]["age"] is None
    assert "at least" in lines[0] and all("or more" in line for line in lines if "% interval" in line)
    assert "unknown_completeness" in result.summary["warning_codes"]
    floor = next(line for line in lines if line.startswith("mass lost")).split()[3].replace(",", "")
    assert 0 < float(floor) < 2 * AGE * stars.attrs["mock_stream"]["mass_loss_msun_per_myr_per_arm"]
    assert marginal["draws"]["noise"] < 0.1 and any("have an effective sample size of" in line for line in lines)
    assert marginal["set_by_prior"]["mass_loss"] == "list" and "a complete list would mean" in lines[0]
    age = marginal["age_myr"]
    assert age["lower_95"] == age["youngest_allowed"] < age["posterior_5_percent"] and "likelihood limit" in lines[0]


def test_a_searchs_radius_cuts_stars_and_mocks_alike(m68, stars, result):
    near = m68.replace({"search.radius_deg": 70}).measure(stars, complete=True, **QUICK)
    assert near.summary["marginal"]["n_stars"] < 0.8 * result.summary["marginal"]["n_stars"]
    assert near.marginal.angle_upper.max() < 0.7 * result.marginal.angle_upper.max()
    assert holds(near.summary["marginal"]["stars_per_myr_per_arm"], RATE)


def test_a_search_of_one_side_of_the_stream_expects_the_stars_that_it_holds(m68):
    """The real ridge then lies off the stream's middle, and must not draw the mocks into the searched sky."""
    stream, rate = m68.replace({"model.engine": "orbits"}), 40
    stars, footprint = stream.mock_catalogue(2000, rate=rate, seed=2), parts_of(stream).footprint
    placed = footprint.locate({"ra": stars.ra.to_numpy(), "dec": stars.dec.to_numpy()})
    inside, angles, track = footprint.is_fitted(placed), np.linspace(0.25, 0.7, 12), footprint.track
    middle = np.polynomial.Polynomial.fit(placed["angle"][inside], placed["track_offset"][inside], 3)(angles)
    line = np.transpose([np.interp(angles, track.angles, each) for each in track.directions.T])
    ring = at_directions(np.vstack([track.aside(line, angles, middle), track.aside(line, angles, middle + 4)[::-1]]))
    searched = stream.replace({"search.polygon_deg": np.transpose([ring["ra"], ring["dec"]]).tolist()})
    # The share on one side hangs on the width. With that known, the ratio scatters by 5% between mocks, and is 0.7 if
    # the draws are moved wholly onto the real ridge.
    known = ("stripping_frequency", "stripping_spread", "stripping_contrast", "cluster_mass")
    searched = searched.replace({f"galaxy_prior.{name}": 0 for name in known})
    result = searched.measure(stars, complete=True, realisations=1, draws=32)
    expected = rate * float(result.marginal.expected_stars.interp(age=2000).mean())
    assert result.summary["marginal"]["n_stars"] == pytest.approx(expected, rel=0.15)


def test_the_default_draws_grow_until_the_noise_is_small(m68, stars, tmp_path, blank_figures):
    def measured(noise, **given):
        stream = m68.replace({"trust.max_noise": noise, "trust.min_effective_draws": 2, "grid.max_age_myr": 4000})
        return stream.measure(stars[::2], complete=True, realisations=1, out=tmp_path, **given).summary["marginal"]

    first = measured(1.0)
    grown = measured(0.9 * first["draws"]["noise"])
    assert (
        first["draws"]["count"] == 64 < grown["draws"]["count"] == xr.open_zarr(tmp_path / "draws.zarr").sizes["draw"]
    )
    assert grown["draws"]["noise"] < 0.9 * first["draws"]["noise"]
    assert grown == measured(1.0, draws=grown["draws"]["count"])


def test_the_headline_cannot_be_mistaken_for_the_papers_numbers(result, folder):
    summary = result.summary
    assert summary["headline"]["method"] == "marginal" and summary["headline"].keys() >= summary["joint"].keys()
    assert all(summary["headline"][key] == value for key, value in summary["marginal"].items())
    assert summary["reliable"] and not summary["paper_method"]["reliable"]
    assert "position_misfit" in summary["paper_method"]["warning_codes"]
    table = pd.read_csv(folder / "posterior.csv")
    shares = np.cumsum(table.headline_posterior_per_myr) * 5
    assert np.interp(0.5, shares, table.age_myr) == pytest.approx(summary["headline"]["age_myr"]["median"], abs=5)


def test_field_stars_in_a_list_are_rejected_and_a_clash_with_the_stated_purity_is_told(m68, stars):
    rng, field = np.random.default_rng(0), stars.assign(radial_velocity=np.nan)
    field[["ra", "dec", "pmra", "pmdec"]] += rng.standard_normal((len(field), 4)) * [1, 0.1, 5, 5]
    mixed = pd.concat([stars, field])
    summary = m68.replace({"search.purity": 0.9}).measure(mixed, complete=True, realisations=4, draws=48).summary
    assert summary["marginal"]["foreground_share"] == pytest.approx(0.5, abs=0.04)
    assert holds(summary["marginal"]["stars_per_myr_per_arm"], RATE)
    assert (
        summary["galaxy_fit"]["envelope_dispersion_km_s"] <= 15.001
        and "purity_contradicted" in summary["warning_codes"]
    )
    assert "strays_counted" in summary["joint"]["warning_codes"]


@pytest.mark.parametrize("settings", [{}, {"search.purity": [0.5, 0.9], "mass_prior.falls": False}])
def test_field_stars_alone_are_no_stream(settings):
    summary = Stream.load("pal5", settings).measure(shared_file("faults/field_stars_as_list.csv"), **QUICK).summary
    assert "mostly_foreground" in summary["failed_checks"] and not summary["paper_method"]["reliable"]


def test_a_list_whose_colours_miss_the_isochrone_is_withdrawn(m68, stars, result):
    summary = m68.measure(stars.assign(bp_rp=stars.bp_rp - 0.11), complete=True, realisations=1, draws=4).summary
    assert "off_isochrone" in summary["failed_checks"] and "off_isochrone" not in result.summary["warning_codes"]


def test_velocities_in_the_galactic_frame_are_named(m68, m68_members):
    table = Table.read(m68_members)
    towards = SkyCoord(table["ra"], table["dec"], unit="deg").galactic.cartesian.xyz.value
    table["Vr"] += np.array([11.1, 245.0, 7.3]) @ towards
    summary = m68.measure(table, **QUICK).summary
    assert "v_gsr" in summary["warnings"][summary["warning_codes"].index("velocities_rejected")]


def test_the_order_of_a_long_lists_rows_does_not_matter(m68, stars):
    stream = m68.replace({"membership.max_stars": 100, "membership.stars_per_bin": 1000})
    first, second = (stream.measure(each, **QUICK) for each in (stars, stars.sample(frac=1, random_state=0)))
    assert first.summary["galaxy"]["halo_flattening"] == pytest.approx(second.summary["galaxy"]["halo_flattening"])
    assert first.summary["width"] == pytest.approx(second.summary["width"])
    assert first.marginal.sizes["angle"] == 8
    assert f"100 of {first.summary['galaxy_fit']['stars_near_track']}" in str(first)


def test_complete_and_a_stated_completeness_are_refused_together(m68, stars):
    with pytest.raises(StreamdaskError, match="disagree"):
        m68.replace({"search.completeness": 0.5}).measure(stars, complete=True)


def test_positions_alone_are_enough(m68, stars):
    result = m68.measure(stars[["ra", "dec", "phot_g_mean_mag"]], complete=True, **QUICK)
    assert result.summary["galaxy_fit"]["stars"]["proper_motion"] == 0
    assert holds(result.summary["galaxy"]["halo_mass_factor"], 0.9)
    assert len(plot.observables(result).axes) == 2


def test_a_catalogue_needs_no_statement_of_completeness(m68):
    result = m68.measure(catalogue=m68.mock_catalogue(1400, rate=10, field_stars=100_000), realisations=4, draws=96)
    marginal = result.summary["marginal"]
    assert marginal["completeness"] == {"lower": 1, "upper": 1, "stated": True}
    assert holds(marginal["age_myr"], 1400) and holds(marginal["stars_per_myr_per_arm"], 10)


def test_a_prior_that_excludes_the_stars_is_named(m68, stars):
    wrong = stars.assign(pmdec=stars.pmdec + 1.2 * np.cos(np.radians(3 * stars.dec)))
    summary = m68.measure(wrong, complete=True, **QUICK).summary
    assert not summary["reliable"]
    assert {"prior_excludes_data", "no_galaxy_fits"} & set(summary["warning_codes"])


def test_a_draw_that_cannot_be_followed_is_counted_and_named(m68, stars, monkeypatch):
    count = galaxy_draws.DrawMaker._count

    def with_one_unbound(maker, pool, number, parameters, ages):
        return count(maker, pool, number, parameters + 1500 * (number == 5) * (np.arange(len(parameters)) == 11), ages)

    monkeypatch.setattr(galaxy_draws.DrawMaker, "_count", with_one_unbound)
    result = m68.measure(stars, complete=True, realisations=4, draws=16)
    assert result.summary["marginal"]["draws"]["failed"] == [5] and float(result.marginal.weight[5]) == 0
    assert "failed_draws" in result.summary["warning_codes"]


def test_the_likelihood_is_a_plain_function(m68, stars):
    log_likelihood = pickle.loads(pickle.dumps(m68.log_likelihood(stars)))
    true = log_likelihood({"halo_mass": np.log(0.9)})
    assert true > log_likelihood(np.zeros(13)) + 5 and true > log_likelihood({"halo_mass": -0.25}) + 5
    assert log_likelihood({"halo_mass": 9}) == -np.inf
    assert log_likelihood.log_prior({"cluster_mass": 0.2}) == pytest.approx(-2)
    with pytest.raises(StreamdaskError, match="Did you mean 'halo_mass'"):
        log_likelihood({"halomass": 0})


@pytest.mark.parametrize("flags", [["--draws", "0"], ["--draws", "1000000"], ["--draws", "8", "--fixed-galaxy"]])
def test_bad_draws_are_refused_at_once(flags, tmp_path, capsys):
    assert main(["run", "m68", "--out", str(tmp_path / "out"), *flags]) != 0
    assert "draws" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_pal_5s_misfit_is_mostly_gone_in_the_fitted_galaxy():
    summary = (
        Stream.load("pal5", {"mass_prior.falls": False}).measure(shared_file("data/members/pal5.fits"), **QUICK).summary
    )
    assert not summary["joint"]["reliable"]
    for name in ("position", "radial_velocity"):  # Most of the mean square is gone.
        assert summary["galaxy_fit"]["misfit"][name]["size"] ** 2 < summary["misfit"][name]["size"] ** 2 / 2
