"""The full selection, against brute force, real members, the cluster's own stars, and hidden mocks."""

from itertools import combinations

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy_healpix import HEALPix
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from streamdask import ReadOptions, StreamdaskError
from streamdask.config.cuts import Neighbours, Window
from streamdask.io.tables import read_stars
from streamdask.measurement.grid import contents_of
from streamdask.selection.colour_magnitude import Polygons
from streamdask.selection.footprint import AngleBins
from streamdask.selection.selector import has_neighbours
from streamdask.simulation.field import field_like, toy_field

from support import shared_file

FIELD = "data/field/vb2021_nonmembers_in_paper_box.csv.gz"


@pytest.fixture(scope="module")
def selector(m68):
    return m68._parts.selector("full", None)


@pytest.fixture(scope="module")
def real_members(m68_members):
    return read_stars(m68_members).columns


@pytest.fixture(scope="module")
def members(m68):
    """A mock's stars in the window, with the errors of position and the correlations that mocks lack."""
    stars, rng = m68.mock_catalogue(3000).query("dec > -3").drop(columns="is_stream"), np.random.default_rng(0)
    pairs = combinations(["ra", "dec", "parallax", "pmra", "pmdec"], 2)
    stars = stars.assign(**{f"{first}_{second}_corr": rng.uniform(-0.2, 0.2, len(stars)) for first, second in pairs})
    return read_stars(stars.assign(ra_error=stars.pmra_error, dec_error=stars.pmdec_error)).columns


def real_field(selector, count, seed=0):
    return field_like(read_stars(shared_file(FIELD)).columns, selector.footprint, count, np.random.default_rng(seed))


def brute_force(bundle, stars):
    """App. E as it is written, in ICRS, with NumPy's linear algebra."""
    names = ["parallax", "dec", "ra", "radial_velocity", "pmdec", "pmra"]
    stars = pd.DataFrame(stars).reindex(columns=list({*stars, *names, *(f"{name}_error" for name in names)}))
    unknown = stars.radial_velocity.isna() | stars.radial_velocity_error.isna()
    stars.loc[unknown, ["radial_velocity", "radial_velocity_error"]] = 0.0, 1000.0
    scores = []
    for star in stars.fillna(0).to_dict("records"):
        secant, mas = 1 / np.cos(np.radians(star["dec"])), np.radians(1 / 3.6e6)
        point = np.array([star[name] for name in names]) * [1, np.pi / 180, np.pi / 180, 1, 1, secant]
        sigma = np.array([star[f"{name}_error"] for name in names]) * [1, mas, mas * secant, 1, 1, secant]
        correlation = np.eye(6)
        for first, second in combinations(["ra", "dec", "parallax", "pmra", "pmdec"], 2):
            i, j = names.index(first), names.index(second)
            correlation[i, j] = correlation[j, i] = star.get(f"{first}_{second}_corr", 0.0)
        total, offset = bundle.covariances + correlation * np.outer(sigma, sigma), point - bundle.means
        offset[:, 2] = (offset[:, 2] + np.pi) % (2 * np.pi) - np.pi
        chi_squared = np.sum(offset * np.linalg.solve(total, offset[..., None])[..., 0], axis=1)
        scores.append(np.mean(np.exp(-chi_squared / 2) / np.sqrt(np.linalg.det(2 * np.pi * total))))
    return np.array(scores)


def test_scores_are_those_of_brute_force(selector, members):
    assert_allclose(selector.volume.score(members), brute_force(selector.tables.bundle, members), rtol=1e-6, atol=1e-20)


@pytest.mark.parametrize("threshold", [6e-6, 1e-9, 1e-3])
def test_rejecting_early_changes_no_verdict(m68, selector, members, threshold):
    for stars in (members, toy_field(selector.footprint, m68._parts.gaia, 100_000, np.random.default_rng(0))):
        assert_array_equal(selector.volume.passes(stars, threshold), selector.volume.score(stars) >= threshold)


def test_strong_correlations_change_no_verdict(selector, members):
    """They shrink the parallax's own share of its error, on which the early rejection counts."""
    mixing = np.random.default_rng(0).standard_normal((len(members["ra"]), 5, 5))
    mixing /= np.linalg.norm(mixing, axis=2, keepdims=True)
    pairs = combinations(enumerate(["ra", "dec", "parallax", "pmra", "pmdec"]), 2)
    stars = members | {f"{a}_{b}_corr": np.sum(mixing[:, i] * mixing[:, j], axis=1) for (i, a), (j, b) in pairs}
    scores = selector.volume.score(stars)
    for threshold in np.quantile(scores, np.linspace(0.1, 0.99, 50)):
        assert_array_equal(selector.volume.passes(stars, threshold), scores >= threshold)


def test_the_preselection_and_the_polygons_keep_the_real_members(selector, real_members):
    counts = dict(selector.select_list(dict(real_members)).counts)
    assert counts["pre-selected"] == pytest.approx(205, rel=0.03)
    assert counts["in the colour–magnitude polygons"] >= 0.9 * counts["pre-selected"]


def test_the_streams_own_frame_selects_nearly_the_same_stars(m68, selector, members):
    """There the density is per true solid angle and proper motion, which are cos² δ of ICRS's."""
    turned = m68.replace({"preselection.frame": "stream"})._parts.selector("full", None)
    ratio = turned.volume.score(members) / selector.volume.score(members)
    near_the_equator = (np.abs(members["dec"]) < 15) & (selector.volume.score(members) > 6e-6)
    assert np.median(ratio[near_the_equator]) == pytest.approx(1, abs=0.3)
    assert_array_equal(turned.volume.passes(members, 6e-6), turned.volume.score(members) >= 6e-6)


def test_the_polygons_hold_the_clusters_own_stars(m68_with_maps):
    """Brighter than G = 19, where the cluster's photometry is as good as that of the nearer stream."""
    options = ReadOptions(where=["memberprob>0.9", "qflag>=2", "phot_g_mean_mag<19"])
    stars = read_stars(shared_file("data/clusters/m68_stars.txt.gz"), options).columns
    selector = m68_with_maps._parts.selector("full", None)
    colour, magnitude = selector.intrinsic(selector.footprint.locate(stars))
    inside = selector.tables.polygons.contain(colour, magnitude)
    branch = (magnitude < 1.5) & (colour < 0.7)
    assert len(inside) > 900 and branch.sum() > 20
    assert inside.mean() > 0.9 and inside[branch].mean() > 0.9


def test_the_polygons_reject_most_of_the_preselected_field(selector):
    counts = dict(selector.select_list(real_field(selector, 3_000_000)).counts)
    assert counts["pre-selected"] > 500
    assert counts["in the colour–magnitude polygons"] <= 0.2 * counts["pre-selected"]


@given(st.lists(st.tuples(st.floats(-1, 1), st.floats(-1, 1)), min_size=3, max_size=9, unique=True))
def test_polygons_agree_with_matplotlib(corners):
    from matplotlib.path import Path

    points = np.random.default_rng(0).uniform(-1, 1, (300, 2))
    assert_array_equal(Polygons.of([corners]).contain(*points.T), Path(corners).contains_points(points))


def test_a_users_own_polygons_are_used(m68, members):
    own = m68.replace({"colour_magnitude.polygons": [[[0, 5], [2, 5], [2, 9], [0, 9]]]})._parts.selector("full", None)
    assert own.intrinsic(own.select_list(dict(members)).stars)[1].min() >= 5


@given(st.lists(st.floats(0.01, 1), min_size=2, max_size=8), st.integers(4, 300))
def test_each_angle_falls_in_its_own_bin(steps, count):
    ends = np.cumsum(steps[: len(steps) // 2 * 2]).reshape(-1, 2) - 1
    bins = AngleBins.over(Window(angle_rad=ends.tolist()), count)
    assert len(bins.lower) == count and bins.widths.sum() == pytest.approx(np.diff(ends).sum())
    for angles in (bins.lower, bins.centres, np.nextafter(bins.upper, -np.inf)):
        assert_array_equal(bins.index(angles), np.arange(count))


def test_isolated_stars_are_those_with_under_three_neighbours():
    rng = np.random.default_rng(1)
    stars = {"ra": rng.uniform(-20, 20, 200) % 360, "dec": rng.uniform(-15, 15, 200)}
    found = has_neighbours(Neighbours(), stars)
    neighbours = np.sum(stars["direction"] @ stars["direction"].T >= np.cos(np.radians(2.5)), axis=1) - 1
    assert 0.2 < found.mean() < 0.8
    assert_array_equal(found, neighbours >= 3)


def test_partitions_and_repeated_rows_change_nothing(m68, tmp_path):
    import dask.dataframe as dd

    table = m68.mock_catalogue(2000, rate=5, field_stars=50_000).assign(source_id=lambda rows: rows.index + 1)
    whole = m68.select(table)
    for number, part in enumerate([table[:30_000], table[20_000:]]):
        part.to_parquet(tmp_path / f"part{number}.parquet", row_group_size=7000)
    for other in (m68.select(tmp_path), m68.select(dd.from_pandas(table, npartitions=4))):
        pd.testing.assert_frame_equal(other.stars, whole.stars)
        assert other.foreground.expected == whole.foreground.expected
    assert {"score", "angle", "phi1", "phi2", "distance", "component"} <= set(whole.stars)
    assert whole.stars.score.min() >= 6e-6


def test_each_quality_cut_removes_its_stars(m68):
    table = m68.mock_catalogue(3000, rate=5)
    table = table[table.dec.between(0, 60) & table.ra.between(180, 260) & (table.parallax < 3)].reset_index(drop=True)
    faults = [
        ("ra", 100.0),
        ("parallax", 5.0),
        ("bp_rp", np.nan),
        ("ruwe", 1.2),
        ("visibility_periods_used", 9),
        ("duplicated_source", 1),
    ]
    for row, (name, value) in enumerate(faults):
        table.loc[row, name] = value
    counts = [count for _, count in m68.select(table).counts]
    assert list(-np.diff(counts[1:9])) == [1, 0, 1, 1, 1, 1, 1]


def test_a_cut_without_its_column_is_skipped_and_reported(m68):
    atlas = m68.mock_catalogue(3000)[["ra", "dec", "parallax", "pmra", "pmdec", "phot_g_mean_mag", "bp_rp"]]
    selection = m68.select(atlas)
    assert len(selection.stars) > 150
    assert any("pre-selection was skipped" in warning for warning in selection.warnings)
    with pytest.raises(StreamdaskError, match="lack parallax_error"):
        m68.grid(realisations=1, selection="full").fit(atlas)


def test_dereddened_magnitudes_give_the_raw_ones_result(m68_grid, members):
    raw = pd.DataFrame({name: members[name] for name in ("ra", "dec", "phot_g_mean_mag")})
    clear = raw.assign(phot_g_mean_mag=contents_of(m68_grid).selector.reddened(dict(members), -1)["phot_g_mean_mag"])
    assert (
        m68_grid.fit(clear, options=ReadOptions(dereddened=True)).summary["n_stars"]
        == m68_grid.fit(raw).summary["n_stars"]
    )
    assert m68_grid.fit(clear).summary["n_stars"] > m68_grid.fit(raw).summary["n_stars"]


def test_skipping_unreachable_sky_loses_no_star_and_no_control_star(m68):
    table = m68.mock_catalogue(3000, rate=3, field_stars=1_500_000)
    pixels = HEALPix(128, order="nested")

    centres = pixels.healpix_to_lonlat(
        pixels.lonlat_to_healpix(table.ra.to_numpy() * u.deg, table.dec.to_numpy() * u.deg)
    )
    fetched = m68.can_reach(centres[0].deg, centres[1].deg, 0.5)
    whole, part = m68.select(table, max_g=None), m68.select(table[fetched], max_g=None)
    assert fetched.mean() < 0.8 and whole.foreground.expected > 5
    pd.testing.assert_frame_equal(part.stars, whole.stars)
    assert part.foreground.expected == whole.foreground.expected


def test_control_strips_estimate_the_foreground(m68, selector):
    stream = (
        m68.mock_catalogue(6000, rate=10).drop(columns="is_stream").assign(source_id=lambda rows: rows.index + 10**9)
    )
    found = expected = 0
    for seed in range(4):
        field = pd.DataFrame(real_field(selector, 2_000_000, seed))
        field = field.assign(
            source_id=np.arange(len(field)) + 1, ruwe=1.0, visibility_periods_used=20.0, duplicated_source=0.0
        )
        selection = m68.select(pd.concat([stream, field[[name for name in stream if name in field]]]), max_g=None)
        found += np.sum((selection.stars.source_id < 10**9) & (selection.stars.component == "main"))
        expected += selection.foreground.expected
    assert found > 50
    assert abs(expected - found) < 3 * np.sqrt(1.5 * found)
