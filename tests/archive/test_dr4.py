"""Tables that are not DR3's: other columns, other ids, and models that were not made for them."""

import re

import numpy as np
import pandas as pd
import pytest
from archive.downloads import BRIEF, SMALL_BOX, download_small_box, downloaded_rows, small_box_rows
from archive.stand_in import DR4, as_draft_of_dr4
from archive.synthetic_gaia import gaia_source, passing
from hypothesis import given
from hypothesis import strategies as st

from streamdask import StreamdaskError
from streamdask.cli import main
from streamdask.config.cuts import Query
from streamdask.io.archive import regions
from streamdask.io.archive.download import download, download_ids
from streamdask.io.archive.manifest import MANIFEST_NAME, read_manifest
from streamdask.io.archive.pixels import ids_per_pixel
from streamdask.io.paths import Location
from streamdask.io.stream_file import load_config
from streamdask.io.tables import read_stars
from streamdask.measurement.data_release import dr3_models, rows_notices
from streamdask.measurement.star_selection import GivenStars
from streamdask.stream import parts_of

from support import ROOT

IN_BOX = {"ra": gaia_source().ra.between(190, 210), "dec": gaia_source().dec.between(10, 30)}
NEAR_BOX = gaia_source()[gaia_source().ra.between(187, 213) & gaia_source().dec.between(7, 33)]
SET_BOX = ["--set", "query.ra_deg=[190, 210]", "--set", "query.dec_deg=[10, 30]"]
THIRDS = {"tile_area_deg2": 165, "jobs": 1}


def codes(notices):
    return [each.code for each in notices]


def renumbered(rows):
    return rows.assign(source_id=128 * np.random.default_rng(4).permutation(len(rows)) + 2**61)


def assert_same_stars(out, expected):
    """The ids may differ, but no two stars share a position. Its last bit depends on the processor that drew it."""
    assert len(expected) > 20
    found, expected = (rows[["ra", "dec"]].sort_values("ra").to_numpy() for rows in (downloaded_rows(out), expected))
    np.testing.assert_array_max_ulp(found, expected, 4)


def test_the_draft_of_dr4_is_fetched_without_the_cut_that_it_lacks(server, out, capsys):
    rows = as_draft_of_dr4(NEAR_BOX)
    server.serve(rows.assign(designation="Gaia DR4 " + rows.source_id.astype(str)))
    words = ["query", "m68", "--whole-box", *SET_BOX, "--set", f"query.table={DR4}"]
    assert main([*words, "--url", server.url, "--out", str(out)]) == 0
    said = capsys.readouterr().err.partition("Expect")[0]
    assert "No cut on duplicated_source can be made" in said and "still DR3's" in said and "survey.release" in said

    expected, manifest = passing(**IN_BOX, duplicated_source=True), read_manifest(out)
    assert len(expected) > len(small_box_rows())
    assert downloaded_rows(out).source_id.tolist() == expected.source_id.tolist()
    assert (manifest.format_version, manifest.request.absent_columns) == (3, ["duplicated_source"])
    assert main(words) == 0  # The printed query runs too.
    assert len(server.select(capsys.readouterr().out)) == len(expected)


def test_ids_are_looked_up_in_a_table_with_other_columns_and_ids(server, out):
    server.serve(rows := renumbered(NEAR_BOX.drop(columns=["ruwe", "ra_error"])))
    manifest = download_ids(SMALL_BOX, rows.source_id[:9], out, url=server.url, patience=BRIEF)
    assert downloaded_rows(out).source_id.tolist() == sorted(rows.source_id[:9])
    assert "No cut on ruwe" in manifest.request.table.notices("dr3")[0]


def test_the_rows_show_the_release_of_a_table_whose_name_does_not(server, out):
    server.serve(NEAR_BOX.assign(ref_epoch=2017.5), "stars")
    download_small_box(server, out, query=SMALL_BOX.model_copy(update={"table": "stars"}))
    assert codes(read_manifest(out).request.table.notices("dr3")) == ["release_mismatch"]


def test_a_table_without_a_needed_column_is_refused_before_anything_is_written(server, out):
    server.serve(NEAR_BOX.drop(columns=["pmra", "b"]))
    with pytest.raises(StreamdaskError, match=r"has no column pmra, b, .*query\.table"):
        download_small_box(server, out)
    assert not out.exists()


def interrupt(server, out):
    server.faults = {"async": [None, (403,)]}
    with pytest.raises(StreamdaskError, match="refused access"):
        download_small_box(server, out, **THIRDS)


def test_a_download_resumes_with_the_columns_that_it_began_with(server, out):
    server.serve(NEAR_BOX.drop(columns="duplicated_source"))
    interrupt(server, out)
    server.serve(NEAR_BOX.drop(columns="ruwe"))
    with pytest.raises(StreamdaskError, match=r"has lost ruwe .*--overwrite"):
        download_small_box(server, out)
    server.serve(NEAR_BOX)
    download_small_box(server, out)
    assert_same_stars(out, passing(**IN_BOX, duplicated_source=True))
    assert len(server.jobs) == 2


@pytest.mark.parametrize("ids", ["unordered", "another level", "negative"])
def test_ids_that_do_not_encode_the_sky_never_enter_a_query(server, out, ids, capsys):
    other = {"unordered": renumbered(NEAR_BOX), "another level": NEAR_BOX // 4, "negative": -NEAR_BOX[["source_id"]]}
    server.serve(NEAR_BOX.assign(source_id=other[ids].source_id))
    asked, server.row_limit = [], 20
    server.rewrite = lambda adql: asked.append(adql) or adql
    interrupt(server, out)
    kept = {name: (out / name).read() for name in out.names() if name != MANIFEST_NAME}
    manifest = download_small_box(server, out)
    assert_same_stars(out, small_box_rows())
    assert not any("source_id" in adql.partition("WHERE")[2] for adql in asked)
    assert manifest.format_version == 3 and "fetched by position" in capsys.readouterr().err
    assert all((out / name).read() == data for name, data in kept.items())


def test_ids_that_fail_only_after_the_first_rows_begin_the_download_again_by_position(server, out):
    rows = gaia_source().copy()
    late = small_box_rows().source_id.iloc[-1]
    rows.loc[rows.source_id == late, "source_id"] = small_box_rows().source_id.iloc[-20] + 128
    server.serve(rows)
    assert download_small_box(server, out, **THIRDS).request.by_position
    assert_same_stars(out, small_box_rows())
    assert "source_id BETWEEN" in server.jobs[0].adql and all(job.deleted for job in server.jobs)


def test_the_limits_keep_the_same_stars_by_position_as_by_id(server, out):
    frozen = Location.of(ROOT / "tests/archive/download_v2")
    request = read_manifest(frozen).request
    server.serve(renumbered(gaia_source()))
    options = {"id_ranges": request.id_ranges, "limits": request.limits, "tile_area_deg2": 500, "patience": BRIEF}
    manifest = download(Query(**request.query), out, url=server.url, **options)
    assert_same_stars(out, downloaded_rows(frozen))
    assert sum(len(server.select(job.adql)) for job in server.jobs) < 4 * manifest.rows


def test_a_frozen_download_of_format_3_opens():
    """It holds the stand-in's mock rows, without `duplicated_source` and with ids that do not encode the sky."""
    manifest = read_manifest(frozen := Location.of(ROOT / "tests/archive/download_v3"))
    assert manifest.format_version == 3 and manifest.request.by_position
    assert manifest.request.absent_columns == ["duplicated_source"]
    assert_same_stars(frozen, passing(**IN_BOX, duplicated_source=True))
    assert len(read_stars(frozen.url).columns["ra"]) == manifest.rows


def test_a_real_service_takes_the_boxes(dachs, out, monkeypatch):
    monkeypatch.setattr("streamdask.io.archive.rows.has_ids_of_sky", lambda rows: False)
    query = Query(ra_deg=(354, 6), dec_deg=(-10, 10), hemisphere="south")
    assert download(query, out, url=dachs, tile_area_deg2=5000).request.by_position
    rows = gaia_source()
    assert_same_stars(out, passing(ra=~rows.ra.between(6, 354), dec=rows.dec.between(-10, 10), b=rows.b < -15))


@given(st.integers(0, 12), st.floats(0, 360), st.floats(-90, 90), st.integers(1, 300), st.sampled_from([2, 24]))
def test_boxes_hold_their_pixels_anywhere_on_the_sky(level, ra, dec, pixels, most):
    from astropy_healpix import healpix_to_lonlat

    step, finest = ids_per_pixel(level), ids_per_pixel(29 - 1)
    start = int(regions.keys_at(np.array([ra]), np.array([dec]))[0]) // step * step
    stop = min(start + pixels * step, 12 * ids_per_pixel(0))
    inside = np.append(np.random.default_rng(5).integers(start, stop, 2000), [start, stop - 1]) // finest
    stars = pd.DataFrame(
        {
            name: each.deg
            for name, each in zip(("ra", "dec"), healpix_to_lonlat(inside, 2**28, order="nested"), strict=True)
        }
    )
    condition = re.sub(
        r"(\w+) BETWEEN (\S+) AND ([-\d.]+)", r"(\2 <= \1 <= \3)", regions.within([(start, stop)], True, most)
    )
    assert stars.eval(" ".join(condition.lower().split()), engine="python").all()


@pytest.mark.parametrize(
    ("columns", "found"),
    [
        ({"ref_epoch": 2017.5}, ["rows_of_dr4"]),
        ({"REF_EPOCH": 2015.5}, ["rows_of_dr2"]),
        ({"designation": "Gaia DR4 128"}, ["rows_of_dr4"]),
        ({"tentative_parallax_bias": 0.01}, ["rows_of_dr4"]),
        ({"ref_epoch": 2016.0, "tentative_parallax_bias": 0.01}, []),
        ({"designation": "Gaia EDR3 128", "_healpix_29": 1}, []),
        ({"ref_epoch": np.nan}, []),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_rows_in_a_file_show_their_release(tmp_path, columns, found, suffix):
    getattr(NEAR_BOX.assign(**columns), f"to_{suffix}")(file := tmp_path / f"rows.{suffix}", index=False)
    assert codes(read_stars(file).notes) == found


def test_a_catalogue_and_a_list_of_dr4_are_told_of_the_models(m68):
    rows, selector = NEAR_BOX.assign(ref_epoch=2017.5), parts_of(m68).selector("members", None)
    assert {"release_mismatch", "dr3_models"} <= set(codes(m68.select(rows).warnings))
    for stars, is_told in (rows, True), (NEAR_BOX, False):
        listed = GivenStars.for_fit(stars, None, None, "members", "M68").select(m68.config, selector)
        assert ("dr3_models" in codes(listed.warnings)) == is_told


def test_the_models_that_are_named_follow_the_settings():
    usual, later = load_config("m68"), load_config("m68", {"survey.release": "dr4"})
    always = ["completeness", "passbands", "quality cuts", "epoch"]
    (as_dr3,), (as_dr4,) = dr3_models("dr4", usual), dr3_models("dr4", later)
    assert all(each in as_dr3 for each in [*always, "the errors;", "the scanning law;", "the parallax zero point;"])
    assert all(each in as_dr4 for each in [*always, "errors' level", "sets the depth", "No parallax zero point"])
    assert "the errors;" not in as_dr4 and "the parallax zero point" not in as_dr4
    assert rows_notices(None, usual, usual.query.table) == []
    assert (
        codes(rows_notices("dr4", later, later.query.table)) == codes(rows_notices(None, later, DR4)) == ["dr3_models"]
    )
