"""Stars keep their foreground and their warnings on every way from a catalogue to a fit."""

import json

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from streamdask import Grid, ReadOptions, StreamdaskError, StreamdaskWarning
from streamdask.measurement import angles_engine
from streamdask.measurement.grid import contents_of


@pytest.fixture(scope="module")
def stream(m68):
    """A polygon that holds every star lets enough of the toy field through to be counted."""
    everything = [[[-1, -5], [4, -5], [4, 15], [-1, 15]]]
    return m68.replace({"colour_magnitude.polygons": everything, "grid.age_step_myr": 50})


@pytest.fixture(scope="module")
def grid(stream):
    return stream.grid(realisations=4, selection="full")


@pytest.fixture(scope="module")
def rows(stream):
    return stream.mock_catalogue(3000, rate=5, field_stars=1_000_000)


@pytest.fixture(scope="module")
def located(stream, rows):
    return stream.locate(SkyCoord(rows.ra.to_numpy(), rows.dec.to_numpy(), unit="deg"))


@pytest.fixture(scope="module")
def direct(grid, rows):
    return grid.fit(catalogue=rows)


def test_a_catalogue_without_the_control_strips_has_no_measured_foreground(grid, rows, located, direct):
    summary = grid.fit(catalogue=rows[located.track_offset.abs() < 5]).summary
    assert direct.summary["foreground"]["expected_stars"] > 10
    assert not {"no_control_strips", "window_not_covered"} & set(direct.summary["warning_codes"])
    assert summary["foreground"] is None and "no_control_strips" in summary["warning_codes"]


def test_a_catalogue_with_one_control_strip_counts_that_one_in_full(stream, rows, located, direct):
    sides = [stream.select(rows[side * located.track_offset < 5]).foreground for side in (1, -1)]
    assert all(np.median(side.weights) == pytest.approx(1, abs=0.1) for side in sides)
    assert np.mean([side.expected for side in sides]) == pytest.approx(direct.selection.foreground.expected, rel=0.15)


def test_a_catalogue_that_lacks_a_part_of_the_window_is_noticed(grid, rows, located):
    summary = grid.fit(catalogue=rows[located.angle < 0.7]).summary
    assert summary["warning_codes"][0] == "window_not_covered" and not summary["reliable"]


def test_saving_as_csv_says_that_the_foreground_is_lost(direct, tmp_path):
    with pytest.warns(StreamdaskWarning, match="cannot hold the measured foreground"):
        direct.selection.save(tmp_path / "stars.csv")


def test_a_deeper_selection_keeps_its_foreground(stream, grid, rows, direct, tmp_path):
    deep = stream.select(rows, max_g=None, out=tmp_path / "deep.fits")
    assert deep.foreground.expected > direct.selection.foreground.expected
    for stars in (deep, tmp_path / "deep.fits"):
        summary = grid.fit(stars).summary
        assert summary["n_stars"] == direct.summary["n_stars"]
        assert summary["foreground"] == pytest.approx(direct.summary["foreground"], rel=1e-3)


def test_a_foreground_that_cannot_be_used_is_reported(stream, grid, direct, tmp_path):
    direct.selection.save(tmp_path / "stars.ecsv")
    thinned = grid.fit(tmp_path / "stars.ecsv", options=ReadOptions(where=["phot_g_mean_mag<19.5"])).summary
    assert thinned["foreground"] is None and "rows_changed" in thinned["warning_codes"]
    assert "cuts_not_in_grid" in stream.grid(realisations=2).fit(direct.selection).summary["warning_codes"]


def test_a_missing_column_is_refused_on_every_way(stream, grid, tmp_path):
    table = stream.mock_catalogue(3000).drop(columns="parallax_error")
    selection = stream.select(table, out=tmp_path / "stars.fits")
    assert "cut_skipped" in [each.code for each in selection.warnings]
    for stars in (table, selection, tmp_path / "stars.fits"):
        with pytest.raises(StreamdaskError, match="lack parallax_error"):
            grid.fit(stars)


def test_saved_stars_keep_their_warnings(stream, grid, tmp_path):
    stars = stream.mock_catalogue(3000)
    stream.select(stars, out=tmp_path / "selected.parquet")
    assert "no_control_strips" in grid.fit(tmp_path / "selected.parquet").summary["warning_codes"]
    grid.fit(stars).selection.save(tmp_path / "listed.vot")
    assert "unknown_completeness" in grid.fit(tmp_path / "listed.vot").summary["warning_codes"]


def test_stars_outside_the_window_are_placed(m68, m68_grid):
    near = m68.track.query("-0.1 < angle < 0.1")[["ra", "dec"]].assign(phot_g_mean_mag=18.0)
    with pytest.raises(
        StreamdaskError, match=r"along the track of M68.* -0\.0[89]\d to 0\.0[89]\d rad.*init.*--members"
    ):
        m68_grid.fit(near)
    with pytest.raises(StreamdaskError, match="Check that these are the stars of M68"):
        m68_grid.fit(near.assign(ra=20.0))
    with pytest.raises(StreamdaskError, match=r"lie in the window.*--max-g"):
        m68_grid.fit(m68.mock_catalogue(3000).assign(phot_g_mean_mag=20.5))


def test_tilted_axes_are_noticed(m68):
    cos, sin = np.cos(np.radians(3)), np.sin(np.radians(3))
    tilted = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ m68.orbit.principal_axes()
    with pytest.warns(StreamdaskWarning, match=r"3\.0° off"):
        _ = m68.replace({"model.axes": tilted.tolist()}).axes


def test_warnings_about_the_model_reach_a_later_fit(m68, tmp_path, monkeypatch):
    monkeypatch.setattr(angles_engine, "_MOST_AXIS_TILT_DEG", -1.0)  # Other axes would need another inverse map.
    stream = m68.replace({"population.metallicity": 0.5, "grid.age_step_myr": 50})
    codes = {"tilted_axes", "far_isochrone", "giants_missing"}
    with pytest.warns(StreamdaskWarning) as caught:
        stream.grid(tmp_path / "grid.zarr", realisations=2, max_g=None)
    assert codes <= {getattr(each.message, "code", None) for each in caught}

    stars = m68.mock_catalogue(3000, rate=0.3)
    Grid.open(tmp_path / "grid.zarr").fit(stars, out=tmp_path / "results")
    summary = json.loads((tmp_path / "results/summary.json").read_text())
    assert codes <= set(summary["warning_codes"]) and len(summary["warning_codes"]) == len(summary["warnings"])
    assert "giants are missing" in summary["warnings"][summary["warning_codes"].index("giants_missing")]

    # Release 0.1 recorded no warnings.
    contents = contents_of(Grid.open(tmp_path / "grid.zarr"))
    del contents.record["warnings"]
    assert {each.code for each in contents.notices} == codes - {"tilted_axes"}


def test_the_readers_notes_reach_the_summary(m68, m68_grid):
    stars = m68.mock_catalogue(3000).assign(source_id=lambda table: table.index // 2 + 1)
    assert any("share an id" in text for text in m68_grid.fit(stars).summary["warnings"])
