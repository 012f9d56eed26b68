"""Every real star table, against a read that shares no code with ours."""

import json
import subprocess
import sys
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from streamdask.io.tables import ReadOptions, open_catalogue, read_stars, read_table

from support import shared_file

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

ASTROMETRY = ["ra", "dec", "parallax", "pmra", "pmdec"]
GAIA = [
    "source_id",
    *(name + end for name in [*ASTROMETRY, "radial_velocity"] for end in ("", "_error")),
    *(f"{a}_{b}_corr" for a, b in combinations(ASTROMETRY, 2)),
    *(f"phot_{band}_mean_mag" for band in ("g", "bp", "rp")),
    *("bp_rp", "ruwe", "visibility_periods_used", "duplicated_source", "probability"),
]
MEMBERS = {"Vr": "radial_velocity", "Vr_err": "radial_velocity_error", "p_mem": "probability"}
VASILIEV = {
    **{"plx": "parallax", "plxe": "parallax_error", "pmrae": "pmra_error", "pmdece": "pmdec_error"},
    **{"pmcorr": "pmra_pmdec_corr", "g_mag": "phot_g_mean_mag", "memberprob": "probability"},
}
VIZIER = {
    **{"Source": "source_id", "RA_ICRS": "ra", "DE_ICRS": "dec", "e_RA_ICRS": "ra_error", "e_DE_ICRS": "dec_error"},
    **{"Plx": "parallax", "e_Plx": "parallax_error", "pmDE": "pmdec", "e_pmRA": "pmra_error", "e_pmDE": "pmdec_error"},
    **{"Gmag": "phot_g_mean_mag", "BPmag": "phot_bp_mean_mag", "RPmag": "phot_rp_mean_mag", "BP-RP": "bp_rp"},
    **{"RV": "radial_velocity", "e_RV": "radial_velocity_error"},
}
EDR3 = {"dr2_radial_velocity": "radial_velocity", "dr2_radial_velocity_error": "radial_velocity_error"}


def by_pandas(path):
    return Table.from_pandas(pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path))


def by_json(path):
    content = json.loads(path.read_text())
    return Table.from_pandas(pd.DataFrame(content["data"], columns=[field["name"] for field in content["metadata"]]))


TABLES = [
    *((f"members/{name}.fits", Table.read, MEMBERS) for name in ("m68", "ngc3201", "pal5", "m5", "m2")),
    ("clusters/m68_stars.txt.gz", lambda path: Table.read(path, format="ascii.commented_header"), VASILIEV),
    ("field/vb2021_nonmembers_in_paper_box.csv.gz", by_pandas, VASILIEV),
    ("field/dr3_cone_ra45_dec0_r0.5.parquet", by_pandas, {}),
    ("field/gdr3_sm.fits", Table.read, {}),
    ("formats/archive_dr2_binary2.vot", Table.read, {}),
    ("formats/archive_dr3_cone.ecsv", Table.read, {}),
    ("formats/archive_dr3_cone.json", by_json, {}),
    ("formats/archive_tabledata.vot", Table.read, {}),
    ("formats/ocelot_healpix_12239.csv", by_pandas, {}),
    ("formats/pyia_edr3.fits", Table.read, EDR3),
    ("formats/vizier_I355_dr3_binary2.vot", Table.read, VIZIER),
]


@pytest.mark.parametrize(("name", "read_independently", "renamed"), TABLES, ids=[row[0] for row in TABLES])
def test_values_match_an_independent_read(name, read_independently, renamed):
    path = shared_file(f"data/{name}")
    table = read_independently(path)
    given = {renamed.get(column, column.lower()): np.ma.array(table[column]) for column in table.colnames}
    placed = ~np.ma.getmaskarray(given["ra"])
    if "bp_rp" not in given:
        given["bp_rp"] = given["phot_bp_mean_mag"] - given["phot_rp_mean_mag"]

    stars = read_stars(path)

    assert set(stars.columns) == set(given) & set(GAIA) == open_catalogue(path).names
    assert [rows for _, rows in stars.counts] == [len(table), placed.sum(), placed.sum()]
    assert stars.columns["source_id"].tolist() == given["source_id"][placed].tolist()
    for column, values in stars.columns.items():
        assert values.dtype == (np.int64 if column == "source_id" else np.float64)
        assert values.flags.c_contiguous and values.flags.writeable and type(values) is np.ndarray
        expected = np.array(given[column][placed].tolist(), float)
        np.testing.assert_allclose(values, expected, rtol=1e-7, atol=1e-12, err_msg=column)
    assert len(stars.notes) == ("vizier" in name)


def test_a_truncated_answer_is_reported():
    assert "cut short" in read_stars(shared_file("data/formats/vizier_I355_dr3_binary2.vot")).notes[0]


def test_one_stream_of_the_atlas():
    path = shared_file("data/members/ibata2024_mrt.txt")
    rows = [line.split() for line in path.read_text().splitlines()[-24540:]]
    rows = [row for row in rows if row[-1] == "47"]
    numbers = np.array([row[1:10] for row in rows], float)
    numbers[numbers[:, 8] == 300, 7:] = np.nan

    stars = read_stars(path, ReadOptions(where=["Stream=47"]))

    assert stars.counts[:2] == [("rows read", 24540), ("where Stream=47", 297)]
    assert stars.columns["source_id"].tolist() == [int(row[0]) for row in rows]
    names = [*ASTROMETRY, "phot_g_mean_mag", "bp_rp", "radial_velocity", "radial_velocity_error"]
    np.testing.assert_array_equal(np.column_stack([stars.columns[name] for name in names]), numbers)
    assert any("--dereddened" in note for note in stars.notes)
    assert any(note.endswith(f"(rows: {np.isnan(numbers[:, 7]).sum()})") for note in stars.notes)


def test_the_whole_atlas_has_each_star_once():
    path = shared_file("data/members/ibata2024_mrt.txt")
    stars = read_stars(path, ReadOptions(dereddened=True))
    assert stars.counts[-1][1] == len({line[:19] for line in path.read_text().splitlines()[-24540:]}) < 24540
    assert stars.dereddened and not any("--dereddened" in note for note in stars.notes)


@pytest.mark.parametrize("name", ["baumgardt_orbits_structure.ecsv", "lvdb_gc_harris.csv"])
def test_cluster_catalogues_read_as_astropy_reads_them(name):
    path = shared_file(f"data/clusters/{name}")
    table, expected = read_table(path), Table.read(path)
    assert table.colnames == expected.colnames
    for column in expected.itercols():
        ours, theirs = (np.ma.array(values).tolist() for values in (table[column.name], column))
        assert [None if cell != cell else cell for cell in theirs] == ours, column.name
        assert table[column.name].unit == (column.unit if str(column.unit) else None)


def test_two_published_lists_of_m5_are_merged_though_one_is_dereddened():
    sources = {"m5.fits": ReadOptions(), "ibata2024_mrt.txt": ReadOptions(where=["Stream=62"])}
    both = pd.concat(
        pd.DataFrame(read_stars(shared_file(f"data/members/{name}"), each).columns) for name, each in sources.items()
    )
    stars = read_stars(both.drop(columns="source_id"))
    assert stars.counts[-1][1] == both.source_id.nunique() == len(both) - 91


def test_vizier_tsv():
    table = read_table(shared_file("data/formats/vizier_vb2021_clusters.tsv"))
    assert len(table) == 170 and table["pmRA"].unit == "mas/yr"
    assert list(table["Name", "OName", "RAJ2000", "Nstar"][0]) == ["NGC 104", "47 Tuc", 6.024, 39932]


def test_snapshot_without_a_header():
    path = shared_file("data/nbody/pal5_like.dat.gz")
    table = read_table(path, names=["m", "x", "y"])
    assert table.colnames == ["m", "x", "y"]
    np.testing.assert_array_equal(table.to_pandas(), np.loadtxt(path, usecols=(0, 1, 2)))


@pytest.mark.parametrize("name", ["members/m68.fits", "field/dr3_cone_ra45_dec0_r0.5.parquet"])
def test_fits_and_parquet_import_nothing_slow(name):
    script = "import sys, streamdask.io.tables as c; c.read_stars(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", script, shared_file(f"data/{name}")]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not {"pandas", "dask", "numba", "astropy.io.ascii", "astropy.io.votable"} & set(loaded)
