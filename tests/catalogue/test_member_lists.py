"""Files and folders that hold the lists of many clusters."""

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from streamdask.config.cluster_names import cluster_names_in, is_cluster_name
from streamdask.errors import StreamdaskError, StreamdaskWarning
from streamdask.io.paths import Location
from streamdask.io.results import claim_results_folder
from streamdask.io.tables import ReadOptions, find_member_lists, keep_list, read_stars

from support import shared_file

RA = {"NGC_4590": [10.0, 11.0], "Pal_5": [20.0, 21.0, 22.0], "NGC_288": [30.0, 31.0]}


def stars(ra):
    return pd.DataFrame({"ra": ra, "dec": 5.0, "G": 19.0})


def joined(column="cluster"):
    return pd.concat([stars(ra).assign(**{column: name}) for name, ra in RA.items()], ignore_index=True)


@pytest.fixture(params=["groups", "nested groups", "records", "folder", "csv", "parquet", "name", "dask"])
def many(request, tmp_path):
    path = tmp_path / "lists"
    if request.param == "folder":
        path.mkdir()
        (path / "README.txt").write_text("words")
        for name, ra in RA.items():
            stars(ra).to_csv(path / f"{name}.csv.gz")
    elif request.param in ("csv", "parquet"):
        getattr(joined(), f"to_{request.param}")(path)
    elif request.param in ("name", "dask"):
        return joined("Name") if request.param == "name" else dd.from_pandas(joined(), 2)
    else:
        with h5py.File(path, "w") as file:
            for name, ra in RA.items():
                if request.param == "records":
                    file[name] = stars(ra).to_records(index=False)
                else:
                    group = name if request.param == "groups" else f"streams/{name}/members"
                    file.create_group(group).update(dict(stars(ra).items()))
    return path


def test_every_list_is_found_and_read(many):
    lists = find_member_lists(many)
    assert {name: read_stars(each.source, each.options).columns["ra"].tolist() for name, each in lists.items()} == RA


def test_one_cluster_by_any_spelling(many):
    assert read_stars(many, ReadOptions(cluster="M68")).columns["ra"].tolist() == RA["NGC_4590"]
    assert read_stars(many, ReadOptions(cluster="palomar 5", where=["ra>20"])).columns["ra"].tolist() == [21, 22]
    with pytest.raises(StreamdaskError, match=r"no list for 'NGC 4509'\. Did you mean 'NGC_4590'"):
        read_stars(many, ReadOptions(cluster="NGC 4509"))


@pytest.mark.parametrize(
    "extra",
    [{}, {"name": "NGC 288"}, {"name": ["M1", "M2", "M3"]}, {"cluster": [0, 1, 1]}, {"stream": ["lead", "trail", ""]}],
)
def test_an_ordinary_list_is_read_whole(extra):
    table = stars([1.0, 2.0, 3.0]).assign(**extra)
    assert read_stars(table, ReadOptions(cluster="M2")).counts == read_stars(table).counts


def test_the_user_can_choose_the_rows_or_the_column():
    assert read_stars(joined(), ReadOptions(cluster="my stream", where=["cluster=Pal_5"])).counts[-1][1] == 3
    assert read_stars(joined(), ReadOptions({"cluster": ""}, cluster="M68")).counts[-1][1] == 7
    counts = read_stars(joined("host"), ReadOptions({"cluster": "host"}, cluster="M68")).counts
    assert counts[:2] == [("rows read", 7), ("of M68", 2)]


def test_other_streams_are_not_merged_into_a_missing_cluster():
    with pytest.raises(StreamdaskError, match=r"no list for 'M68'.*--column cluster="):
        read_stars(stars([1.0, 2.0]).assign(stream=["Pal 5", "GD-1"]), ReadOptions(cluster="M68"))


def test_spellings_of_one_cluster_are_one_list():
    table = stars([1.0, 2.0, 3.0]).assign(cluster=["M 68", "NGC4590", "<b>odd</b>"])
    lists = find_member_lists(table)
    assert {name: read_stars(table, each.options).counts[-1][1] for name, each in lists.items()} == {
        "M 68": 2,
        "<b>odd</b>": 1,
    }


@pytest.mark.parametrize("kind", ["folder", "hdf5", "table"])
def test_a_bad_list_fails_alone(tmp_path, kind):
    path = tmp_path if kind == "folder" else tmp_path / "lists"
    if kind == "folder":
        stars([1.0]).to_csv(path / "M2.csv")
        (path / "M5.fits").write_bytes(b"")
    elif kind == "table":
        path.write_text("cluster,ra,dec,G\nM2,1,5,19\nM5,oops,5,19\n")
    else:
        with h5py.File(path, "w") as file:
            file.create_group("M2").update(dict(stars([1.0]).items()))
            file.create_group("M5")
    lists = find_member_lists(path)
    assert read_stars(lists["M2"].source, lists["M2"].options).columns["ra"].tolist() == [1]
    with pytest.raises(StreamdaskError, match=r"is empty|'oops'"):
        read_stars(lists["M5"].source, lists["M5"].options)


def test_nothing_that_bears_a_clusters_name_is_passed_over(tmp_path):
    (tmp_path / "M13").mkdir()
    for name in ("M13/members.csv", "pal5_members.csv", "M68 stream.csv", "M68.png", "M5.xyz", "plot.png"):
        stars([1.0]).to_csv(tmp_path / name)
    lists = find_member_lists(tmp_path)
    assert lists.keys() == {"M13", "pal5", "M68", "M5"} and not any(each.clash for each in lists.values())
    assert read_stars(lists["M13"].source, lists["M13"].options).columns["ra"].tolist() == [1]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Pal5_tails", ["Pal5"]),
        ("grillmair-2019_m5", ["m5"]),
        ("NGC_5466_dr3_2021", ["NGC_5466"]),
        ("ESO_452-SC11 v2", ["ESO_452-SC11"]),
        ("NGC_104_47Tuc", ["NGC_104", "47Tuc"]),
        ("stream5_1e3_opal5", []),
    ],
)
def test_a_clusters_name_is_found_among_other_words(text, names):
    assert cluster_names_in(text) == names


def test_a_note_on_a_cluster_is_no_second_list(tmp_path):
    stars([1.0]).to_csv(tmp_path / "m5_grillmair.txt")
    stars([2.0]).to_csv(tmp_path / "Pal5_tails.csv")
    (tmp_path / "m5_notes.txt").write_text("Ask about the faint end.\n")
    with pytest.warns(StreamdaskWarning, match="m5_notes.txt is passed over"):
        assert read_stars(tmp_path, ReadOptions(cluster="NGC 5904")).columns["ra"].tolist() == [1]


def test_a_folder_of_tables_is_a_list_whatever_its_name(tmp_path):
    for name in ("BH 140", "ngc5466_dr3", "Pal 5", ".ipynb_checkpoints", "results", "plots"):
        (tmp_path / name).mkdir()
        stars([1.0, 2.0]).to_csv(tmp_path / name / ("sky.png" if name == "plots" else "stars.csv"))
    claim_results_folder(Location.of(tmp_path / "census"))
    (tmp_path / "results").rename(tmp_path / "census" / "M68")
    stars([3.0]).to_csv(tmp_path / "pal5.csv")
    lists = find_member_lists(tmp_path)
    assert {name: bool(each.clash) for name, each in lists.items()} == {"BH 140": 0, "ngc5466": 0, "Pal 5": 1}
    assert list(read_stars(lists["ngc5466"].source, lists["ngc5466"].options).columns["ra"]) == [1, 2]


def test_every_name_in_the_catalogue_is_known_for_a_clusters():
    names = Table.read(shared_file("data/clusters/baumgardt_orbits_structure.ecsv"))["Cluster"]
    assert [name for name in names if not is_cluster_name(str(name))] == []


def test_rows_that_name_no_cluster_are_counted():
    table = stars([1.0, 2.0, 3.0, 4.0]).assign(cluster=["M68", "", None, "Pal 5"])
    (note,) = read_stars(table, ReadOptions(cluster="M68")).notes
    assert note.code == "unnamed_rows" and "rows: 2" in note


def test_accents_tell_names_apart_however_they_are_stored():
    table = stars([1.0, 2.0, 3.0]).assign(cluster=["Pal 5", "Pal 5\u00e9", "Pal 5e\u0301"])
    assert [read_stars(table, each.options).counts[-1][1] for each in find_member_lists(table).values()] == [1, 2]


def test_a_kept_list_remembers_how_it_was_read(tmp_path):
    first = read_stars(stars([1.0, 2.0, np.nan]).assign(pmra=[1, 9999, 1]), ReadOptions(dereddened=True))
    keep_list(first, Location.of(tmp_path / "kept.fits"))
    again = read_stars(tmp_path / "kept.fits")
    assert first.notes and [(each.code, each) for each in again.notes] == [(each.code, each) for each in first.notes]
    assert again.dereddened and again.metadata == {}


def test_what_is_ambiguous_is_refused(tmp_path):
    for name in ("M68", "NGC 4590"):
        stars([1.0]).to_csv(tmp_path / f"{name}.csv")
    stars([1.0]).to_csv(tmp_path / "M2.csv")
    clashes = {name: each.clash for name, each in find_member_lists(tmp_path).items()}
    assert not clashes.pop("M2") and "2 lists of one cluster: M68.csv, NGC 4590.csv" in clashes.popitem()[1]
    with pytest.raises(StreamdaskError, match="2 lists of one cluster"):
        read_stars(tmp_path, ReadOptions(cluster="M68"))
    with pytest.raises(StreamdaskError, match="names no cluster"):
        find_member_lists(tmp_path / "M68.csv")
    with h5py.File(tmp_path / "two.h5", "w") as file:
        for name in "ab":
            file.create_group(name).update(dict(stars([1.0]).items()))
    with pytest.raises(StreamdaskError, match=r"2 tables \(a, b\)"):
        read_stars(tmp_path / "two.h5")


def test_the_starstream_release_holds_gaias_raw_values():
    lists = find_member_lists(shared_file("data/starstream/starstream_gaia_dr3_high_quality.hdf5"))
    read = {name: read_stars(each.source, each.options) for name, each in lists.items()}
    assert (len(read), sum(each.counts[0][1] for each in read.values())) == (34, 15568)
    assert all(each.columns["probability"].min() >= 0.5 for each in read.values())
    ours, gaia = read["Pal_5"].columns, Table.read(shared_file("data/members/pal5.fits"))
    _, here, there = np.intersect1d(ours["source_id"], gaia["source_id"], return_indices=True)
    assert len(here) == 37
    for name in ("ra", "dec", "pmra", "pmdec", "phot_g_mean_mag", "bp_rp"):
        np.testing.assert_allclose(ours[name][here], gaia[name][there], atol=2e-6)


def scattered(count=100):
    values = np.random.default_rng(0).normal([200, 5, 19, 3, -2], [2, 2, 0.5, 0.5, 0.5], (count, 5))
    return pd.DataFrame(values, columns=["ra", "dec", "phot_g_mean_mag", "pmra", "pmdec"])


def test_close_pairs_that_are_not_merged_are_told():
    first = scattered()
    second = first[:50] + np.array([0, 0, -0.15, 0.15, 0.15])
    both = read_stars(pd.concat([first, second]))
    assert len(both.columns["ra"]) == 150 and "suspected_repeats" in [note.code for note in both.notes]
    assert "suspected_repeats" not in [note.code for note in read_stars(pd.concat([first, second[:2]])).notes]


@pytest.mark.parametrize("mark", [-9.99, -1.0, 888.0])
def test_a_value_that_many_stars_share_is_a_placeholder_unless_all_are_rounded(mark):
    table = scattered()
    table.loc[:39, "pmra"] = mark
    read = read_stars(table.round({"pmdec": 1}))
    assert np.isnan(read.columns["pmra"]).sum() == 40 and np.isfinite(read.columns["pmdec"]).all()
    assert any("taken for a placeholder" in str(note) for note in read.notes)
