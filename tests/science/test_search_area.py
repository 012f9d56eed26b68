"""The `[search]` section, and the sky that it describes, against astropy and mocpy."""

import gzip
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from mocpy import MOC, TimeMOC

from streamdask import StreamdaskError, StreamdaskWarning
from streamdask.io.search_files import build_search_area
from streamdask.measurement.grid_request import GridRequest
from streamdask.survey.search_area import PolygonArea

RNG = np.random.default_rng(0)
RA, DEC = RNG.uniform(0, 360, 20_000), np.degrees(np.arcsin(RNG.uniform(-1, 1, 20_000)))


def area_of(stream, **settings):
    config = stream.replace({f"search.{key}": value for key, value in settings.items()}).config
    return pickle.loads(pickle.dumps(build_search_area(config.search, config.cluster)))


def test_nothing_is_assumed_of_a_search_that_is_not_described(m68):
    search = m68.config.search
    assert (search.completeness, search.purity, search.is_complete, area_of(m68)) == (None, None, False, None)
    assert m68.replace(["search.completeness=1"]).config.search.is_complete
    ranged = m68.replace(["search.completeness=[0.5,1]", "search.purity=0.9"]).config.search
    assert (ranged.completeness, ranged.purity, ranged.is_complete) == ((0.5, 1.0), 0.9, False)


def test_a_grid_does_not_depend_on_the_search(m68):
    searched = m68.replace(["search.radius_deg=10", "search.purity=0.5"])
    before, after = (GridRequest.checked(each._parts, 1, "full", 20, 0).record["settings"] for each in (m68, searched))
    assert before == after


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"completeness": 80}, "such as 0.8"),
        ({"completeness": 0}, "above 0"),
        ({"completeness": True}, "true or false|such as 0.8"),
        ({"purity": [0.9, 0.5]}, "lower end first"),
        ({"purity": [0.5, 1.5]}, "up to 1"),
        ({"radius_deg": 200}, "180"),
        ({"radius_deg": 5, "moc": "a.fits"}, "keep only one"),
        ({"dec_deg": [0, 5], "radius_deg": 5}, "keep only one"),
        ({"dec_deg": [0, 95]}, "90"),
        ({"polygon_deg": [[0, 0], [1, 1], [0, 0]]}, "different vertices"),
        ({"polygon_deg": [[0, 170], [10, 170], [5, 180]]}, r"\[ra, dec\]"),
        ({"polygon_deg": [[0, 0], [10, 0], [20, 0]]}, "one great circle"),
        ({"polygon_deg": [[0, 0], [180, 0], [90, 40], [40, 40]]}, "opposite"),
        ({"polygon_deg": [[0, 0], [10, 0], [0, 10], [10, 10]]}, "cross"),
        ({"polygon_deg": [[0, 0], [10, 10], [10, 0], [0, 10]]}, "cross"),
        ({"moc": "nowhere.fits"}, "does not exist"),
    ],
)
def test_a_bad_search_is_refused(m68, settings, words):
    with pytest.raises(StreamdaskError, match=words):
        area_of(m68, **settings)


def test_a_radius_is_measured_from_the_cluster(m68):
    area, cluster = area_of(m68, radius_deg=40), m68.config.cluster
    apart = SkyCoord(RA, DEC, unit="deg").separation(SkyCoord(cluster.ra_deg, cluster.dec_deg, unit="deg")).deg
    assert np.array_equal(area.covers(RA, DEC), apart <= 40)
    assert area.covers([[cluster.ra_deg], [np.nan]], cluster.dec_deg).tolist() == [[True], [False]]
    assert area.covers(cluster.ra_deg, cluster.dec_deg) and area.covers([], []).shape == (0,)


@given(st.floats(0, 360), st.floats(-89, 89), st.integers(0, 1000), st.booleans())
def test_a_concave_polygon_anywhere_agrees_with_its_gnomonic_projection(ra, dec, seed, backwards):
    from matplotlib.path import Path

    centre, rng = SkyCoord(ra, dec, unit="deg"), np.random.default_rng(seed)
    bearings, radii = np.arange(0, 360, 40) + rng.uniform(0, 30, 9), rng.uniform(10, 70, 9)
    corners = centre.directional_offset_by(bearings * u.deg, radii * u.deg)
    area = PolygonArea.through(np.transpose([corners.ra.deg, corners.dec.deg])[:: -1 if backwards else 1])

    def projected(points):
        bearing, radius = centre.position_angle(points).rad, np.tan(centre.separation(points).rad.clip(0, 1.57))
        return np.transpose([radius * np.cos(bearing), radius * np.sin(bearing)])

    expected = Path(projected(corners)).contains_points(projected(SkyCoord(RA[:2000], DEC[:2000], unit="deg")))
    assert np.array_equal(area.covers(RA[:2000], DEC[:2000]), expected)


def test_a_polygon_may_be_a_closed_strip_longer_than_half_the_sky(m68):
    edge = np.arange(-100, 131, 2.0)
    strip = [[ra, -5] for ra in edge] + [[ra, 5] for ra in edge[::-1]] + [[-100, -5]]
    expected = (np.abs(DEC) < 5) & ((RA < 130) | (RA > 260))
    assert np.count_nonzero(area_of(m68, polygon_deg=strip).covers(RA, DEC) != expected) <= 1


@pytest.mark.parametrize(
    ("ranges", "expected"),
    [
        ({"ra_deg": [170, 302], "dec_deg": [-20, 55]}, (RA > 170) & (RA < 302) & (DEC > -20) & (DEC < 55)),
        ({"ra_deg": [350, 10]}, (RA > 350) | (RA < 10)),
        ({"dec_deg": [-90, 55]}, DEC < 55),
    ],
)
def test_ranges_of_ra_and_dec(m68, ranges, expected):
    area = area_of(m68, **ranges)
    assert np.array_equal(area.covers(RA, DEC), expected)
    assert area.covers(ranges.get("ra_deg", 0), 55).all()


@pytest.mark.parametrize("side", [1, -1])
def test_an_edge_that_bulges_is_warned_of(m68, side):
    furthest = side * np.degrees(np.arctan(np.tan(np.radians(55)) / np.cos(np.radians(66))))
    with pytest.warns(StreamdaskWarning, match=f"reaches δ = {furthest:.1f}°.*search.dec_deg"):
        area_of(m68, polygon_deg=[[170, -20 * side], [302, -20 * side], [302, 55 * side], [170, 55 * side]])
    assert not PolygonArea.through([[170, 50], [180, 50], [180, 55], [170, 55]]).bulge_warnings()


@pytest.mark.parametrize(
    "text", ["3/300,301,302 4/1300-1301", "#MOCORDER 4\r\n3/300-302\r\n4/1300 1301\r\n", "s3/300-302 4/1300, 1301"]
)
def test_a_moc_as_people_write_it(m68, tmp_path, text):
    (tmp_path / "area").write_text(text)
    expected = MOC.from_string("3/300-302 4/1300-1301").to_depth29_ranges
    assert area_of(m68, moc=str(tmp_path / "area")).ranges.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("text", "words"),
    [("# Region file format: DS9\nfk5\ncircle(190,-26,5)", "is a region"), ("3/300 and more", "lists HEALPix orders")],
)
def test_other_text_is_refused_in_plain_words(m68, tmp_path, text, words):
    (tmp_path / "area").write_text(text)
    with pytest.raises(StreamdaskError, match=words):
        area_of(m68, moc=str(tmp_path / "area"))


@pytest.fixture(scope="module")
def moc():
    return MOC.from_cone(lon=355 * u.deg, lat=30 * u.deg, radius=35 * u.deg, max_depth=7)


@pytest.mark.parametrize("form", ["fits", "fits_v1", "json", "ascii", "gzip", "utf16"])
def test_a_moc_is_read_in_each_form(m68, moc, tmp_path, form):
    path = tmp_path / "area"
    moc.save(
        path,
        format={"json": "json", "ascii": "ascii", "utf16": "ascii"}.get(form, "fits"),
        v1_compatible=form == "fits_v1",
    )
    if form == "utf16":
        path.write_text(path.read_text(), encoding="utf-16")
    if form == "gzip":
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert np.array_equal(area_of(m68, moc=str(path)).covers(RA, DEC), moc.contains_lonlat(RA * u.deg, DEC * u.deg))


def test_what_is_not_a_whole_moc_of_the_sky_is_refused(m68, moc, tmp_path):
    for name in ("galactic", "short"):
        moc.save(tmp_path / name)
    fits.setval(tmp_path / "galactic", "COORDSYS", value="G", ext=1)
    (tmp_path / "short").write_bytes((tmp_path / "short").read_bytes()[:5800])
    TimeMOC.from_string("30/1-5").save(tmp_path / "time")
    for name, text in {"empty": "", "table": "ra,dec\n1,2", "beyond": "0/99"}.items():
        (tmp_path / name).write_text(text)
    for path in tmp_path.iterdir():
        with pytest.raises(StreamdaskError, match="MOC"):
            area_of(m68, moc=str(path))
