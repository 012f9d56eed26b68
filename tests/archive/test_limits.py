"""A download that is cut on parallax, proper motion and colour loses no star that the selection can use."""

import json
import shutil
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from archive.downloads import BRIEF, assert_holds, downloaded_rows, small_box_rows
from archive.mock_in_field import as_gaia_source, mock_among_real_stars, real_field
from archive.synthetic_gaia import gaia_source, passing

from streamdask import ReadOptions, Stream, StreamdaskError
from streamdask._utils.arrays import concatenate
from streamdask.cli import main
from streamdask.config.cuts import Query
from streamdask.dynamics.frames import direction, rotate
from streamdask.dynamics.galaxy_family import GalaxyFamily
from streamdask.dynamics.track import orbit_through
from streamdask.io.archive import adql, zones
from streamdask.io.archive.download import download
from streamdask.io.archive.gaia_tables import COLUMNS, GaiaTable
from streamdask.io.archive.manifest import MANIFEST_NAME, Request, read_manifest
from streamdask.io.archive.sky import sky_ranges
from streamdask.io.archive.tiles import Tile, sky_tiles
from streamdask.io.paths import Location
from streamdask.measurement import archive_download
from streamdask.measurement.download_checks import quality_notices, what_is_lacking
from streamdask.selection.bundle import turn_to_frame
from streamdask.selection.footprint import at_directions
from streamdask.stream import parts_of

from support import shared_file

HERE = Path(__file__).parent
NO_LIMIT = {"max_g": None}


@pytest.fixture(scope="module")
def plan(m68):
    return archive_download.plan_download(parts_of(m68))


@pytest.fixture
def planned(plan, monkeypatch):
    """Saves each download the seconds that M68's plan takes."""
    monkeypatch.setattr(archive_download, "plan_download", lambda parts: plan)


@pytest.fixture(scope="module")
def rows():
    shared_file("data/field/vb2021_nonmembers_in_paper_box.csv.gz")
    return mock_among_real_stars()


def select_uncut(stream, rows):
    """The real sky has no gaps. A lattice of nearby stars, which pass no cut, stands for all its other rows."""
    dec, ra = np.mgrid[-22:82:0.5, 166:306:0.5].reshape(2, -1)
    lattice = rows.iloc[np.zeros(len(ra), int)].assign(ra=ra, dec=dec, parallax=9.0, source_id=np.arange(len(ra)) + 1)
    return stream.select(pd.concat([rows, lattice], ignore_index=True), **NO_LIMIT)


def kept_by(sky, limits, rows):
    ids = rows.source_id.to_numpy()
    stars = {name: rows[name].to_numpy(float) for name in COLUMNS}
    return Tile(tuple(sky)).holds(ids) & zones.passes(limits, ids, stars)


def assert_same_selection(found, expected):
    assert sorted(found.stars.source_id) == sorted(expected.stars.source_id)
    assert len(found.stars) > 50 and len(found.foreground.angles) > 10
    for name in ("angles", "weights", "magnitudes"):
        ordered = [getattr(each, name)[np.argsort(each.angles)] for each in (found.foreground, expected.foreground)]
        np.testing.assert_allclose(*ordered, rtol=1e-6)
    assert found.warnings == expected.warnings


def test_the_selection_and_the_foreground_are_those_of_the_uncut_rows(m68, rows, server, out, plan, planned):
    server.serve(rows)
    m68.download(out, url=server.url)
    assert_same_selection(m68.select(out, **NO_LIMIT), select_uncut(m68, rows))
    manifest = read_manifest(out)
    assert (manifest.format_version, manifest.request.limits) == (2, plan[1])
    wanted = rows[(rows.b > 15) & (rows.parallax < 1 / 0.3) & rows.ra.between(170, 302) & rows.dec.between(-20, 80)]
    assert downloaded_rows(out).source_id.tolist() == wanted.source_id[kept_by(*plan, wanted)].tolist()
    assert not any(tile.rejected_rows for tile in manifest.tiles)
    assert len(server.jobs) <= 40


def test_query_then_run_finds_what_the_whole_catalogue_holds(m68, server, planned, tmp_path, capsys):
    rows = m68.mock_catalogue(1800, rate=20, field_stars=20_000)
    server.serve(rows := as_gaia_source(rows))
    gaia, results, stars = (str(tmp_path / name) for name in ("gaia", "results", "stars.fits"))

    assert main(["query", "m68-paper", "--url", server.url, "--out", gaia]) == 0
    assert main(["run", "m68-paper", "--fixed-galaxy", "--catalogue", gaia, "--out", results, "--realisations=8"]) == 0

    summary, whole = json.loads(Path(results, "summary.json").read_text()), m68.select(rows)
    assert summary["counts"][0]["stars"] < 0.8 * dict(whole.counts)["not a duplicated source"]
    assert summary["n_stars"] == whole.counts[-1][1]
    assert summary["joint"]["age_myr"]["map"] == pytest.approx(1800, rel=0.1)

    capsys.readouterr()
    for change, cause in (("control.shifts_deg=[-35]", "lacks"), ("query.max_ruwe=1.4", "other cuts")):
        assert main(["select", "m68-paper", "--catalogue", gaia, "--out", stars, "--set", change]) == 2
        assert cause in capsys.readouterr().err


def test_and_so_they_are_from_a_real_service(m68, rows, dachs, out, plan):
    """DaCHS parses ADQL slowly, so this takes a part of the stream, in large tiles."""
    part = m68.replace({"query.table": "gaiamock.gaia_source", "query.dec_deg": [15, 42], "query.ra_deg": [185, 235]})
    sky = sky_ranges(part.config.query, part.can_reach)
    download(part.config.query, out, url=dachs, id_ranges=sky, limits=plan[1], tile_area_deg2=2000)
    assert_same_selection(part.select(out, **NO_LIMIT), select_uncut(part, rows))


def test_the_download_of_m68_shrinks_fifteen_times_and_takes_under_100_jobs(m68, plan, rows, server, out):
    """At 1/500 of the sky's 18 million rows, and of ESA's 50,000 rows a job, which the stand-in does not flag."""
    rng = np.random.default_rng(1)
    field = as_gaia_source(real_field(180_000, rng, "bp_rp == bp_rp and parallax < 3.33"))
    field = field[(field.b > 15) & (rng.random(len(field)) * np.sin(np.radians(field.b)) < 0.26)]
    server.serve(field[Tile(tuple(plan[0])).holds(field.source_id.to_numpy())])
    before = Tile(tuple(sky_ranges(m68.config.query, m68.can_reach))).holds(field.source_id.to_numpy()).sum()
    server.row_limit, server.flags_overflow = int(before * 50_000 / 18e6), False
    download(m68.config.query, out, url=server.url, id_ranges=plan[0], limits=plan[1], patience=BRIEF)
    tiles = sky_tiles(plan[0], 200)
    asked = sum(server.select(adql.tile_query(m68.config.query, t.ranges, plan[1], count=True)).n[0] for t in tiles)
    assert before > 15 * asked > 0 and len(tiles) < len(server.jobs) <= 100


def stars_at_the_edge(strips, count, rng):
    """Stars scattered widely about the bundle, with errors of any size and correlation, and colours of any kind."""
    bundle = strips.selector.volume.bundle
    steps = rng.integers(len(bundle.means), size=count)
    scatter = np.linalg.cholesky(bundle.covariances)[steps] @ rng.normal(0, 1.8, (count, 6, 1))
    parallax, latitude, longitude, velocity, north, east = (bundle.means[steps] + scatter[..., 0]).T
    stars = at_directions(rotate(bundle.rotation.T, direction(np.degrees(longitude), np.degrees(latitude))))
    _, latitude, cos, sin = turn_to_frame(bundle.rotation, stars["ra"], stars["dec"])
    motion = (east * np.cos(latitude) + 1j * north) * (cos + 1j * sin)
    size, correlation, noise = 10 ** rng.uniform(-2.5, 0.3, count), rng.uniform(-0.95, 0.95, count), rng.normal
    shared = noise(0, 2, count)
    for name, true, share in ("parallax", parallax, 0), ("pmra", motion.real, 1), ("pmdec", motion.imag, correlation):
        stars[f"{name}_error"] = error = size * rng.uniform(0.3, 1, count)
        stars[name] = true + error * (share * shared + np.sqrt(1 - share**2) * noise(0, 2, count))
    has_velocity = np.where(rng.random(count) < 0.1, 1, np.nan)
    stars |= {"radial_velocity": velocity * has_velocity, "radial_velocity_error": 2 * has_velocity}
    light = {"phot_g_mean_mag": rng.uniform(12, 21.5, count), "bp_rp": rng.uniform(0.3, 1.7, count)}
    return stars | light | {"pmra_pmdec_corr": correlation}


@pytest.mark.parametrize("name", ["m68", "pal5"])
def test_no_candidate_lies_beyond_the_limits_even_with_nothing_to_spare(name):
    strips = archive_download.control_strips(parts_of(Stream.load(name)))
    selector, stars = strips.selector, stars_at_the_edge(strips, 150_000, np.random.default_rng(2))
    found = selector.candidates(stars, np.ones(len(stars["ra"]), bool)).stars
    found = pd.DataFrame({key: found[key] for key in stars if key != "direction"})[selector.footprint.is_fitted(found)]
    columns = {key: found[key].to_numpy() for key in found}
    # Moving by the opposite shift takes a star from the stream to a strip.
    moved = [columns, *(strips.moved(dict(columns), -shift) for shift in strips.shifts)]
    everywhere = concatenate([{key: each[key] for key in found} for each in moved])
    everywhere = pd.DataFrame(everywhere)[selector.footprint.in_query(everywhere)]
    sky = sky_ranges(selector.query, strips.can_reach)
    assert len(found) > 500 and len(everywhere) > 1.5 * len(found)
    assert kept_by(sky, zones.limits_for([strips], sky, spare=False), as_gaia_source(everywhere)).all()


@pytest.mark.filterwarnings("ignore:model.axes")
def test_the_plan_serves_other_galaxies_of_the_prior_and_not_any_selection(m68, plan):
    request = Request(kind="sky", url="", query=m68.config.query.model_dump(mode="json"), id_ranges=plan[0])
    request.limits, strips = plan[1], archive_download.control_strips(parts_of(m68))
    heavier = m68.replace({"potential.halo.density_msun_kpc3": 1.1 * m68.config.potential.halo.density_msun_kpc3})
    other = archive_download.control_strips(parts_of(heavier))
    assert what_is_lacking(request, other) is None
    looser = replace(strips, selector=replace(strips.selector, threshold=strips.selector.threshold / 10))
    assert "more narrowly" in what_is_lacking(request.model_copy(update={"id_ranges": [(0, 12 * 2**59)]}), looser)
    request.limits = zones.limits_for([strips], plan[0], spare=False)
    assert "proper motion" in what_is_lacking(request, other)


def test_the_orbit_in_any_galaxy_of_the_prior_lies_within_the_limits(m68, plan):
    parts, config = parts_of(m68), m68.config
    family = GalaxyFamily(parts.orbiting.galaxy.mass_model, parts.orbiting.galaxy.field, config.sun, config.cluster)
    orbits, times = [], np.linspace(*config.track.time_myr, 120)
    for offsets in np.random.default_rng(3).multivariate_normal(*family.prior(config.galaxy_prior), 100):
        scene = family.at(offsets)
        orbits.append(scene.observer.to_sky(orbit_through(scene.field, scene.point, times)[0]))
    ra, dec, distance, pmra, pmdec, _ = np.hstack(orbits)
    stars = pd.DataFrame({"ra": ra, "dec": dec, "parallax": 1 / distance, "pmra": pmra, "pmdec": pmdec})
    stars = stars[parts.footprint.is_fitted(parts.footprint.locate({"ra": ra, "dec": dec}))]
    errors = dict.fromkeys(["parallax_error", "pmra_error", "pmdec_error", "radial_velocity_error"], 0.0)
    stars = stars.assign(**errors, radial_velocity=np.nan, phot_g_mean_mag=19.0, bp_rp=0.7)
    assert len(stars) > 1000 and kept_by(*plan, as_gaia_source(stars)).all()


@pytest.fixture
def small_download(m68, server, out, plan):
    """M68's plan, on a service with few rows."""
    server.serve(gaia_source()[::3])
    download(m68.config.query, out, url=server.url, id_ranges=plan[0], limits=plan[1], tile_area_deg2=5000)
    return out


def test_an_analysis_that_needs_more_than_was_fetched_is_refused(m68, small_download):
    redder = {"colour_magnitude.polygons": [[[0, -3], [2.5, -3], [2.5, 9], [0, 9]]]}
    with pytest.raises(StreamdaskError, match=r"more narrowly than this selection needs: .*colour.* in \d+ of \d+ z"):
        m68.replace(redder).select(small_download)
    for options in ReadOptions({"bp_rp": ""}), ReadOptions(dereddened=True):
        with pytest.raises(StreamdaskError, match="must use them all"):
            m68.select(small_download, options=options)


def test_release_03s_download_of_m68_is_analysed_with_a_word_on_the_dust(out, monkeypatch):
    """That release's preset had a slab of dust, and today's has the map."""
    frozen = HERE.parent / "data/release-0.3.0"
    with tarfile.open(frozen / "download.tar.xz") as archive:
        archive.extractall(out.url, filter="data")
    stream = Stream.load("m68", {"query.ra_deg": [185, 215], "query.dec_deg": [-10, 40]})
    selection, earlier = stream.select(out), json.loads((frozen / "expected.json").read_text())["selected_ids"]
    assert len(set(selection.stars.source_id) & set(earlier)) > 0.9 * len(earlier)
    (notice,) = (each for each in selection.warnings if each.code == "download_too_narrow")
    assert "colour in" in notice and "less dust" in notice
    monkeypatch.setattr("streamdask.io.archive.download.Connection", lambda *_: pytest.fail("it is complete already"))
    stream.download(out, url=read_manifest(out).request.url)
    with pytest.raises(StreamdaskError, match="more narrowly"):
        stream.replace({"colour_magnitude.sigmas": 6}).select(out)


def test_unusual_quality_cuts_need_their_own_share_of_members(m68):
    manifest, field = read_manifest(Location.of(HERE / "download_v2")), m68.config.field
    assert quality_notices(manifest, field) == []
    for name, value in ("max_parallax_mas", 0.3), ("max_ruwe", 1.05):
        manifest.request.query[name] = value
        assert f"query.{name}" in quality_notices(manifest, field)[0]
    assert quality_notices(manifest, field.model_copy(update={"quality_share": 0.7})) == []


def test_the_tables_warnings_reach_the_selection(m68, small_download):
    later = m68.replace({"survey.release": "dr4"})
    assert "release_mismatch" in [notice.code for notice in later.select(gaia_source()).warnings]
    manifest = json.loads((small_download / MANIFEST_NAME).read())
    manifest["request"]["query"]["table"] = table = "gaiadr3.gaia_source_lite"
    (small_download / MANIFEST_NAME).write(json.dumps(manifest).encode())
    warnings = m68.replace({"query.table": table}).select(small_download).warnings
    assert "table_lacks_columns" in [notice.code for notice in warnings]


def test_a_query_keeps_what_its_limits_do_also_under_viziers_names(m68, server, plan):
    rows, table = passing(), GaiaTable('"I/355/gaiadr3"')
    rows[["pmra", "pmdec"]] /= 3
    names = {name: table.name_of(name) for name in COLUMNS} | {"b": "GLAT"}
    server.serve(rows.rename(columns=names).astype({"Dup": int}), "I/355/gaiadr3")
    found = server.select(adql.tile_query(m68.config.query.model_copy(update={"table": table.name}), *plan))
    wider = kept_by(plan[0], zones.for_query(plan[1], plan[0]), rows)
    assert set(rows.source_id[kept_by(*plan, rows)]) < set(rows.source_id[wider]) <= set(found.Source)
    assert len(found) < 1.1 * wider.sum() < len(rows) / 3
    assert 10 < found.RV.notna().sum() < len(found) - 10


def test_rows_beyond_the_limits_are_dropped_if_a_service_sends_them(server, out):
    request = read_manifest(Location.of(HERE / "download_v2")).request
    server.rewrite = lambda text: text.replace("radial_velocity IS NOT NULL AND", "1 = 1 OR")
    options = {"id_ranges": request.id_ranges, "limits": request.limits, "tile_area_deg2": 5000, "patience": BRIEF}
    manifest = download(Query(**request.query), out, url=server.url, **options)
    assert sum(len(server.select(job.adql)) for job in server.jobs) > 2 * manifest.rows
    assert_holds(out, downloaded_rows(Location.of(HERE / "download_v2")))


def interrupted_copy(name, out):
    shutil.copytree(HERE / name, out.url)
    manifest = json.loads((out / MANIFEST_NAME).read())
    (out / manifest["tiles"][1]["name"]).remove()
    (out / MANIFEST_NAME).write(json.dumps(manifest | {"finished": False, "tiles": []}).encode())
    return {name: (out / name).read() for name in out.names() if name != MANIFEST_NAME}


def test_a_frozen_download_of_format_1_opens_and_resumes_without_limits(m68, dachs, out):
    stream = m68.replace({"query.ra_deg": [190, 210], "query.dec_deg": [10, 30]})
    assert stream.select(HERE / "download_v1").counts[0][1] == len(small_box_rows())
    kept = interrupted_copy("download_v1", out)
    stream.download(out, url=dachs)
    assert_holds(out, small_box_rows())
    assert read_manifest(out).format_version == 1 and b"limits" not in (out / MANIFEST_NAME).read()
    assert all((out / name).read() == data for name, data in kept.items())


def test_a_frozen_download_of_format_2_opens_and_resumes(dachs, out):
    frozen = Location.of(HERE / "download_v2")
    request, kept = read_manifest(frozen).request, interrupted_copy("download_v2", out)
    with pytest.raises(StreamdaskError, match=r"limits on parallax.* differ"):
        download(Query(**request.query), out, url=dachs, id_ranges=request.id_ranges)
    download(
        Query(**request.query), out, url=dachs, id_ranges=request.id_ranges, limits=request.limits, tile_area_deg2=5000
    )
    assert_holds(out, downloaded_rows(frozen))
    assert all((out / name).read() == data for name, data in kept.items())


@pytest.mark.parametrize("change", [{"limits": None}, {"limits": {"with_velocity": [1, 1], "zones": {"1": {}}}}])
def test_a_download_that_has_lost_its_limits_is_refused(out, change):
    manifest = json.loads((HERE / "download_v2" / MANIFEST_NAME).read_text())
    (out / MANIFEST_NAME).write(json.dumps(manifest | {"request": manifest["request"] | change}).encode())
    with pytest.raises(StreamdaskError, match="damaged"):
        read_manifest(out)
