"""The Python interface, the stream file and the cache."""

import inspect
import os
import sys
import tomllib
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.utils.masked import Masked
from matplotlib.figure import Figure

import streamdask
from streamdask import Stream, StreamdaskError, plot
from streamdask.cli import main
from streamdask.config.values import config_values, flatten, to_toml, validate_config
from streamdask.parallel import allocator


def test_the_public_names_are_pinned():
    def public(kind):
        return " ".join(sorted(name for name in vars(kind) if not name.startswith("_")))

    assert (
        " ".join(dir(streamdask))
        == "Grid OrbitError ReadOptions Result Selection Stream StreamdaskError StreamdaskWarning __version__ census"
    )
    assert public(Stream) == (
        "adql angle_density axes can_reach config download eigenvalues frame grid load locate log_likelihood "
        "measure mock_catalogue orbit replace ridge save save_mocks select select_together simulate torus track"
    )
    assert public(streamdask.Grid) == "dataset fit open realisations"
    assert public(streamdask.Result) == "marginal plot_data posterior save stars"
    assert list(inspect.signature(Stream.simulate).parameters)[1:] == [
        "age",
        "realisations",
        "seed",
        "rate",
        "observe",
        "chunks",
    ]


def test_mocks_have_the_documented_shape_units_and_meaning(m68):
    mocks = m68.simulate(age=3.04 * u.Gyr, realisations=3, seed=1)
    assert mocks.sizes == {"realisation": 3, "star": round(2 * 3040 * 1.718)}
    assert [mocks[name].units for name in ("ra", "distance", "angle", "stripping_age")] == ["deg", "kpc", "rad", "Myr"]
    one = mocks.isel(realisation=1).compute()
    assert one.stripping_age.min() >= 0 and one.stripping_age.max() <= 3040
    angles = np.transpose([one.angle, one.angle_2, one.angle_3]) @ m68.axes
    actions = (
        np.transpose([one.frequency_offset, one.frequency_offset_2, one.frequency_offset_3]) / m68.eigenvalues
    ) @ m68.axes
    sky = m68.torus.to_sky(m68.orbit.torus.angles + angles, m68.orbit.torus.actions + actions)
    np.testing.assert_allclose(one.dec, sky.dec.deg, atol=1e-4)
    with pytest.raises(StreamdaskError, match="Give it in Myr"):
        m68.simulate(3 * u.kpc)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_stream_file_reads_however_it_was_saved(m68, tmp_path, encoding):
    (tmp_path / "m68.toml").write_text(to_toml(m68.config, "Δθ̄1"), encoding=encoding, newline="\r\n")
    assert Stream.load(tmp_path / "m68.toml").config == m68.config


def test_a_stream_file_finds_its_files_beside_itself(m68, tmp_path):
    (tmp_path / "s.toml").write_text(
        to_toml(m68.config).replace("[survey]", '[survey]\nm10_file = "m10.npy"'), encoding="utf-8"
    )
    np.save(tmp_path / "m10.npy", np.full(48, 20.5))
    assert Stream.load(tmp_path / "s.toml")._parts.gaia.m10.values.tolist() == [20.5] * 48


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"format_version": 2}, "Upgrade streamdask"),
        ({"model.rate.amplitud": 1}, "Did you mean 'model.rate.amplitude'"),
        ({"cluster.ra_deg": None}, "'cluster.ra_deg' is missing"),
        ({"cluster.dec_deg": float("nan")}, "cluster.dec_deg"),
        ({"model.gumbel": None, "model.form": "gumbel"}, "needs a section"),
        ({"window.angle_rad": [[0.9, 0.3]]}, "lower bound first"),
        ({"potential.name": "MWPotential2014"}, "whole galaxy"),
        ({"query.table": "gaia; DROP TABLE x"}, "query.table"),
        (["cluster.distance_kpc"], "section.key=value"),
        (["cluster.distance_kpc=true"], "not true or false"),
        (["sun.peculiar_velocity_km_s=[11,true,7]"], "not true or false"),
        (["potential.components.bulge.alpha=true"], "not true or false"),
        (["neighbours.minimum=true"], "not true or false"),
        (["potential.halo.density_msun_kpc3=1e300"], "makes no sense"),
        (["potential.halo.density_msun_kpc3=1e-300"], "makes no sense"),
        (["prior.stars_per_myr_per_arm=[1e-300,1e300]"], "must lie between"),
        (["prior.age_myr=[-5,100]"], "must lie between"),
        (["track.time_myr=[-1e9,1e9]"], "must lie between"),
        (["population.log_age=12.5"], "must lie between"),
        (["query.dec_deg=[-20,100]"], "must lie between"),
        (["control.shifts_deg=[0,10]"], "from the stream"),
        (["control.shifts_deg=[10,10]"], "from the other strips"),
        (["window.excluded=[{phi1_deg=[200,300]}]"], "no star could lie"),
    ],
)
def test_a_bad_setting_is_named(overrides, cause):
    with pytest.raises(StreamdaskError, match=cause):
        Stream.load("m68", overrides)


def test_no_number_in_a_stream_file_may_be_a_boolean_or_absurd(m68):
    numbers = [key for key, value in flatten(config_values(m68.config)) if type(value) in (int, float)]
    assert len(numbers) > 80
    for key in set(numbers) - {"format_version"}:
        for value in (True, 1e300):
            with pytest.raises(StreamdaskError, match="is not valid"):
                m68.replace({key: value})
    with pytest.raises(StreamdaskError, match="'age' is True"):
        m68.simulate(True)


def test_a_released_file_says_in_its_source_that_its_model_is_untested(m68):
    values = config_values(m68.config)
    del values["model"]["untested"]
    values["model"]["source"] = "scaled from M68; the laws are untested at an eccentricity of 0.94"
    assert validate_config(values).model.untested == ("an eccentricity of 0.94",)
    assert m68.replace({"model.source": "untested by nobody"}).replace({}).config.model.untested == ()


def test_masked_values_give_nan(m68):
    mask, track = [False, True], m68.track.iloc[[400, 420]]
    ra, dec = (Masked(track[name].to_numpy() * u.deg, mask) for name in ("ra", "dec"))
    for stars in (SkyCoord(ra, dec), SkyCoord(ra.unmasked, dec), SkyCoord(ra, dec).galactic):
        located = m68.locate(stars)
        assert located.angle[0] == pytest.approx(track.angle.iloc[0]) and located.iloc[1].isna().all()
    assert m68.can_reach(ra.to(u.rad), dec, 30 * u.arcmin).tolist() == [True, False]
    for angles in (np.ma.array([0.3, 0.4], mask=mask), Masked([0.3, 0.4] * u.rad, mask)):
        np.testing.assert_array_equal(m68.angle_density(angles, 3000), [*m68.angle_density([0.3], 3000), np.nan])


def test_a_measurement_changes_no_process_wide_state(m68, monkeypatch, tmp_path):
    def state():
        return dict(os.environ), Path.cwd(), warnings.filters[:], warnings.showwarning, np.geterr(), sys.stderr.errors

    def forbidden():
        raise AssertionError("The allocator of the user's own process was changed.")

    monkeypatch.setattr(allocator, "keep_freed_memory", forbidden)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    m68.measure(realisations=2, draws=2, out=tmp_path)  # Libraries add their own filters as they are imported.
    before = state()
    assert main(["run", "m68-paper", "--draws", "2", "--realisations", "3", "--out", str(tmp_path)]) == 0
    assert state() == before


def test_saving_overwrites_nothing_unasked(m68, tmp_path):
    m68.save(tmp_path / "m68.toml")
    assert tomllib.loads((tmp_path / "m68.toml").read_text(encoding="utf-8"))["cluster"]["distance_kpc"] == 10.404
    with pytest.raises(StreamdaskError, match="exists"):
        m68.save(tmp_path / "m68.toml")


def test_plots_use_the_axes_given_and_label_their_units(m68, m68_grid):
    result = m68_grid.fit(m68.mock_catalogue(3000))
    for whole_figure in (plot.observables, plot.galaxy):
        with pytest.raises(StreamdaskError, match="keeps the Galaxy fixed"):
            whole_figure(result)
    for name in set(plot.__all__) - {"observables", "galaxy", "detection"}:
        ax = Figure().subplots()
        assert getattr(plot, name)(result, ax=ax) is ax and ax.has_data()
        assert all("(" in label or "per rad" in label for label in (ax.get_xlabel(), ax.get_ylabel())), name
    assert "data:image/png" in result._repr_html_() and "10.404 kpc" in m68._repr_html_()


@pytest.mark.parametrize("key", ["cluster.mass_msun", "grid.bins", "survey.dust_scale"])
def test_true_is_refused_as_a_number_for_that_reason(key):
    with pytest.raises(StreamdaskError, match="give a number, not true or false"):
        Stream.load("m68", {key: True})
