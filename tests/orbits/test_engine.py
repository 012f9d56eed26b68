"""The orbits engine as users meet it, against galpy's orbits and the angles engine."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord

from streamdask import Grid, OrbitError, Stream, StreamdaskError, StreamdaskWarning
from streamdask.dynamics.frames import direction, separation_deg
from streamdask.dynamics.galpy_import import galpy_module
from streamdask.measurement.descriptions import describe
from streamdask.stream import parts_of

WITHOUT_ANGLES = {"model.perpendicular": None, "model.stripping_angle": None, "model.axes": None}


def apart_deg(first, second):
    return separation_deg(direction(first[0], first[1]), direction(second[0], second[1]))


def test_stars_follow_the_orbits_of_galpy(by_orbits):
    parts = parts_of(by_orbits)
    stripping, source = parts.engine.stripping(3000), parts.engine.source(3000)
    stripped = source.strip(np.random.default_rng(1), 12)
    by_galpy = replace(stripping, integrator=parts.orbiting.galaxy.galpy).to_sky(stripped)
    assert np.median(apart_deg(source.to_sky(stripped), by_galpy)) < 0.02
    assert 0 < parts.engine.sky_error_deg[0] <= 0.02


def test_both_engines_make_the_same_stream(m68, by_orbits):
    found = []
    for stream in (m68, by_orbits):
        mocks = stream.simulate(2000, rate=40).isel(realisation=0).compute()
        located = m68.locate(SkyCoord(mocks.ra.values, mocks.dec.values, unit="deg"))
        inside = located.track_offset[located.angle.between(0.28, 0.7)]
        found.append((np.percentile(located.angle.abs(), [25, 50, 75, 95]), np.percentile(inside, [16, 50, 84])))
    assert found[1][0] == pytest.approx(found[0][0], rel=0.04)
    assert found[1][1] == pytest.approx(found[0][1], abs=0.15)


def test_chunks_change_no_bit(by_orbits):
    whole, pieces = (
        by_orbits.simulate(200, 2, rate=90, observe=True, chunks=chunks).compute()
        for chunks in (2, {"realisation": 1, "star": 1})
    )
    xr.testing.assert_identical(whole, pieces)
    assert whole.attrs["format_version"] == 2 and np.all(np.sign(whole.energy_offset) == -np.sign(whole.angle))


def test_an_extended_grid_is_the_whole_one_and_counts_what_mocks_do(by_orbits, tmp_path):
    by_orbits.grid(tmp_path / "grid.zarr", realisations=1)
    by_orbits.grid(tmp_path / "grid.zarr", realisations=3)
    grid = Grid.open(tmp_path / "grid.zarr")
    xr.testing.assert_equal(grid.dataset, by_orbits.grid(realisations=3).dataset)
    stars = grid.fit(by_orbits.mock_catalogue(1400, rate=30)).summary["n_stars"]
    assert stars == pytest.approx(30 * float(grid.dataset.expected_stars.sel(age=1400)), abs=4 * stars**0.5)


def test_the_full_selection_gives_a_report(by_orbits, tmp_path):
    stream = by_orbits.replace({"preselection.orbits": 128, "track.source": "ridge"})
    mock = stream.mock_catalogue(1400, rate=10, field_stars=2000)
    result = stream.measure(catalogue=mock, realisations=3, out=tmp_path, fixed_galaxy=True)
    assert result.summary["joint"]["age_myr"]["median"] == pytest.approx(1400, rel=0.25)
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("engine", ["angles", "orbits"])
def test_the_ridge_runs_through_the_stars(by_orbits, engine):
    stream = by_orbits.replace({"model.engine": engine})
    on_ridge = stream.replace({"track.source": "ridge"})
    assert on_ridge.track.equals(stream.ridge)
    mocks = stream.simulate(5000, rate=2, seed=3).isel(realisation=0).compute()
    stars, worst = SkyCoord(mocks.ra.values, mocks.dec.values, unit="deg"), []
    for each in (stream, on_ridge):
        # At the cluster the ridge steps from one arm to the other, and is smoothed.
        located = each.locate(stars).query("0.2 < abs(angle) < 1")
        worst.append(located.track_offset.groupby(located.angle // 0.2).median().abs().max())
    assert worst[1] < 0.1 and worst[0] > 3 * worst[1]


def test_a_model_without_angles_serves_the_orbits_engine_alone(by_orbits, tmp_path):
    by_orbits.replace(WITHOUT_ANGLES).save(tmp_path / "stream.toml")
    assert "perpendicular" not in (tmp_path / "stream.toml").read_text()
    stream = Stream.load(tmp_path / "stream.toml")
    assert np.isfinite(stream.simulate(300).ra.values).all()
    assert "99th percentile" in describe(str(tmp_path / "stream.toml"), with_map=True)
    angles = np.linspace(-1, 1, 400)
    assert np.trapezoid(stream.angle_density(angles, 1000), angles) == pytest.approx(1, abs=0.02)
    with pytest.raises(StreamdaskError, match="has no inverse map"):
        _ = stream.torus
    with pytest.raises(StreamdaskError, match="--engine angles"):
        stream.replace({"model.engine": "angles"})


def test_what_cannot_be_followed_is_refused(by_orbits):
    with pytest.raises(OrbitError, match="No step follows this stream to 1e-09°"):
        by_orbits.replace({"model.accuracy_deg": 1e-9}).simulate(300)
    with pytest.raises(OrbitError, match="unbound"):
        by_orbits.replace({"cluster.radial_velocity_km_s": 900}).simulate(300)


@pytest.mark.parametrize("perturber", ["bar", "lmc"])
def test_a_perturber_moves_the_stream_but_keeps_it_on_the_cluster(by_orbits, perturber):
    plain, moved = (
        stream.simulate(2000, rate=0.2).isel(realisation=0).compute()
        for stream in (by_orbits, by_orbits.replace({f"potential.{perturber}": True}))
    )
    shifts = apart_deg([plain.ra.values, plain.dec.values], [moved.ra.values, moved.dec.values])
    from_cluster = apart_deg([moved.ra.values, moved.dec.values], np.array([189.867, -26.744]))
    assert np.median(shifts) > 0.05 and np.median(from_cluster[moved.stripping_age.values < 100]) < 2


def test_any_other_potential_goes_through_galpy(by_orbits):
    """A bar too weak to matter must give the stars of the compiled integrator."""
    potentials = galpy_module("potential")
    galaxy = potentials.MWPotential2014[1] + potentials.MWPotential2014[2]
    barred = galaxy + potentials.DehnenBarPotential(omegab=1.4, rb=0.4, Af=1e-7, tform=-1e4, tsteady=1)
    config = by_orbits.replace(WITHOUT_ANGLES | {"cluster.mass_msun": 6000, "cluster.half_mass_radius_pc": 10}).config
    parts = parts_of(Stream(config, barred))
    with pytest.warns(StreamdaskWarning, match="galpy follows each star"):
        source = parts.engine.source(400)
    stripped = source.strip(np.random.default_rng(0), 6)
    field = parts_of(Stream(config, galaxy)).orbiting.field
    compiled = replace(source.stripping, integrator=field, step=0.1).to_sky(stripped)
    assert apart_deg(source.to_sky(stripped), compiled).max() < 0.02 and parts.engine.sky_error_deg[1] < 0.02
