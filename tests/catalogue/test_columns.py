"""Names, units, placeholders, conditions and repeats."""

import pickle

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given
from hypothesis import strategies as st

from streamdask.errors import Notice, StreamdaskError
from streamdask.io.tables import ReadOptions, drop_repeats, merge_notes, read_stars
from streamdask.io.tables.stars import counted_note

IDS = [3496362348293031424, 3496362417012516224, 3496362417012516352]
NAN = np.nan


def table(**columns):
    base = {"ra": [10.0, 20.0, 30.0], "dec": [-5.0, 0.0, 5.0], "Gmag": [18.0, 19.0, 20.0]}
    return Table({name: values for name, values in (base | columns).items() if values is not None})


def read(source, **options):
    return read_stars(source, ReadOptions(**options))


def test_units_are_converted():
    source = QTable(
        table(
            ra=np.radians([-10, 20, 30]) * u.rad,
            parallax=[1e-3, 2e-3, 3e-3] * u.arcsec,
            RV=[1000, 2000, 3000] * u.m / u.s,
            e_ra=[1, 2, 3] * u.uas,
        )
    )
    before = source.copy()
    columns = read(source).columns
    np.testing.assert_allclose(columns["ra"], [350, 20, 30])
    np.testing.assert_allclose([columns["parallax"], columns["radial_velocity"]], [[1, 2, 3]] * 2)
    np.testing.assert_allclose(columns["ra_error"], [1e-3, 2e-3, 3e-3])
    assert (source == before).all()


@pytest.mark.parametrize("name", ["ra", "parallax", "pmra", "Gmag", "pmcorr"])
def test_a_nonsense_unit_is_refused(name):
    with pytest.raises(StreamdaskError, match=f"'{name}' .* is in 'kpc'"):
        read(table(**{name: [1, 2, 3] * u.kpc}))


def test_radians_without_a_unit_are_suspected():
    assert "radians" in read(Table({"ra": np.linspace(3, 4, 12), "dec": [0.5] * 12, "G": [18] * 12})).notes[0]


def test_rows_without_a_position_are_counted():
    stars = read(table(ra=MaskedColumn([1.0, 2.0, -1e-20], mask=[1, 0, 0]), dec=[0, 91, 0]))
    assert stars.counts == [("rows read", 3), ("with a valid position", 1), ("without repeated rows", 1)]
    assert stars.columns["ra"].tolist() == [0]


def test_a_missing_column_is_explained_and_can_be_named():
    source = table(Gmag=None, phot_g_mag=[1, 2, 3])
    with pytest.raises(StreamdaskError, match=r"--column phot_g_mean_mag=NAME \(perhaps 'phot_g_mag'\).* ra, dec"):
        read(source)
    assert read(source, columns={"phot_g_mean_mag": "PHOT_G_MAG"}).columns["phot_g_mean_mag"].tolist() == [1, 2, 3]
    with pytest.raises(StreamdaskError, match="Did you mean 'parallax'"):
        read(source, columns={"paralax": "ra"})
    with pytest.raises(StreamdaskError, match="no column 'alpha'"):
        read(source, columns={"ra": "alpha"})


def test_an_error_follows_its_velocity():
    source = table(radial_velocity=[1, 2, 3], radial_velocity_error=[4, 5, 6], Vr=[7, 8, 9], Vr_err=[10, 11, 12])
    default, chosen = read(source), read(source, columns={"radial_velocity": "Vr"})
    assert [default.columns[name][0] for name in ("radial_velocity", "radial_velocity_error")] == [1, 4]
    assert "--column radial_velocity=Vr" in default.notes[0]
    assert [chosen.columns[name][0] for name in ("radial_velocity", "radial_velocity_error")] == [7, 10]
    del source["Vr_err"]
    assert "radial_velocity_error" not in read(source, columns={"radial_velocity": "Vr"}).columns
    assert "radial_velocity" not in read(source, columns={"radial_velocity": ""}).columns


def test_another_surveys_g_band():
    assert read(table(gmag=[1, 2, 3])).columns["phot_g_mean_mag"].tolist() == [18, 19, 20]
    assert "another survey" in read(table(Gmag=None, gmag=[1, 2, 3], rmag=[1, 2, 3])).notes[0]


def test_a_velocity_that_may_be_galactocentric():
    assert "Galactocentric" in read(table(vR=[1, 2, 3], vphi=[1, 2, 3])).notes[0]


def test_placeholders_become_missing_and_are_counted():
    source = table(Vr=[0, 5, 0], Vr_err=[0, 999, 2], plx=[-999, 1, np.inf], BPmag=[99.99, 19, 20], RPmag=[18, 18, 18.5])
    stars = read(source)
    np.testing.assert_equal(stars.columns["radial_velocity"], [NAN, NAN, 0])
    np.testing.assert_equal(stars.columns["parallax"], [NAN, 1, NAN])
    np.testing.assert_equal(stars.columns["bp_rp"], [NAN, 1, 1.5])
    assert [note[-2] for note in stars.notes] == ["2", "1", "2"]


def test_masked_and_nullable_ids_stay_exact(tmp_path):
    source = table(source_id=MaskedColumn(IDS, mask=[1, 0, 0]), parallax=MaskedColumn([1.0, 2, 3], mask=[0, 1, 0]))
    frame = table().to_pandas().assign(source_id=pd.array([None, *IDS[1:]], "Int64"), parallax=[1, None, 3])
    files = [tmp_path / f"masked.{suffix}" for suffix in ("fits", "vot", "ecsv", "parquet")]
    for file in files:
        source.write(file, **({"format": "votable"} if file.suffix == ".vot" else {}))
    for each in [source, frame, frame.set_index("source_id"), frame.astype(object), *files]:
        columns = read(each).columns
        assert columns["source_id"].tolist() == [-1, *IDS[1:]], each
        np.testing.assert_equal(columns["parallax"], [1, NAN, 3])


@pytest.mark.parametrize("types", [[int], [float], [float, int]])
def test_ids_that_passed_through_floats_are_reported(types):
    ids = IDS[0] + 128 * np.arange(400)
    for kind in types:
        ids = ids.astype(kind)
    stars = read(Table({"source_id": ids, "ra": 10 + 1e-2 * np.arange(400), "dec": [0] * 400, "G": [18] * 400}))
    assert stars.counts[-1][1] == 400
    assert any("rounded" in note for note in stars.notes) == (float in types)


def test_a_column_of_codes_taken_for_ids_merges_no_stars():
    stars = read(table(Source=[3, 3, 3]))
    assert stars.counts[-1][1] == 3 and "share an id" in stars.notes[0]


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        (["p_mem>0.5"], [10]),
        (["P_MEM >= 0.7"], [10]),
        (["p_mem!=0.7"], [20]),
        (["name=M 68"], [10, 30]),
        (["name != 'M 68'"], [20]),
        (["name==47"], [20]),
        (["flag=true"], [10, 30]),
        ([f"source_id={IDS[2]}"], [30]),
        ([f"Gaia={IDS[1]}"], [20]),
        (["phot_g_mean_mag<20", "Gmag>18"], [20]),
        (["radial_velocity<100"], [20]),
    ],
)
def test_conditions(where, kept):
    source = table(
        p_mem=np.float32([0.7, 0.2, NAN]),
        name=[b"M 68", b"47", b"M 68"],
        flag=[True, False, True],
        Gaia=IDS,
        VHel=[0, 50, 0],
        e_VHel=[300, 1, 300],
    )
    stars = read(source, where=where)
    assert stars.columns["ra"].tolist() == kept
    assert stars.counts[len(where)] == (f"where {where[-1]}", len(kept))


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("ra", "not one comparison"),
        ("ra>1 and dec<2", "not one comparison"),
        ("ra=>1", "not one comparison"),
        ("raa>1", "Did you mean 'ra'"),
        ("ra!=10,20", "is not one"),
        ("ra>abs(1)", "is not one"),
        ("name>3", "not a plain decimal number"),
        ("ra=11", "none where ra=11"),
    ],
)
def test_bad_conditions(condition, message):
    with pytest.raises(StreamdaskError, match=message):
        read(table(name=["a", "b", "c"]), where=[condition])


@given(st.lists(st.integers(0, 11), max_size=40))
def test_the_first_row_of_each_star_is_kept(picks):
    star = np.array(picks, np.int64)
    # Stars 0 to 3 have no id, and stars 4 to 7 share theirs with 8 to 11.
    columns = {
        "source_id": np.where(star < 4, -1, IDS[0] + star % 4),
        "ra": 10.0 * (star // 2),
        "dec": 1.0 * (star % 2),
        "parallax": np.full(len(star), NAN),
        "row": np.arange(len(star)),
    }
    assert drop_repeats(columns)["row"].tolist() == sorted(picks.index(pick) for pick in set(picks))


def test_one_star_in_two_lists():
    columns = {
        "source_id": np.array([-1, IDS[0], IDS[0], IDS[1]]),
        "ra": np.array([359.99999, 359.99999, 0.0, 359.99999]),
        "dec": np.zeros(4),
    }
    assert drop_repeats(columns)["source_id"].tolist() == IDS[:2]


def test_notes_of_partitions_add_up():
    other = Notice("b", "B.")
    notes = pickle.loads(pickle.dumps([*counted_note("a", "A.", 2), other, *counted_note("a", "A.", 3), other]))
    assert [(note.code, note) for note in merge_notes(notes)] == [("a", "A. (rows: 5)"), ("b", "B.")]


@pytest.mark.parametrize(
    "bands",
    [
        {"phot_bp_mean_mag": [18.3, 19.3, 20.3], "g_rp": [0.5] * 3},
        {"BP_G": [0.3] * 3, "G_RP": [0.5] * 3},
        {"G-BP": [-0.3] * 3, "G-RP": [0.5] * 3},
        {"G_BP": [18.3, 19.3, 20.3], "G_RP": [17.5, 18.5, 19.5]},
    ],
)
def test_colours_are_told_from_magnitudes(bands):
    stars = read(table(**bands))
    np.testing.assert_allclose(stars.columns["bp_rp"], 0.8)
    assert stars.notes == []


@pytest.mark.parametrize(
    "columns",
    [
        {"BP": [19, 19, 19], "RP": [0.5, 18, 18]},
        {"BP": [26, 19, 19], "RP": [10, 18, 18]},
        {"bp_rp": [18.8, 1, 1]},
        {"p_mem": [-1, 0.5, 1]},
        {"p_mem": [99, 0.5, 1]},
        {"pmcorr": [1.5, 0, 0]},
    ],
)
def test_an_impossible_value_is_reported(columns):
    stars = read(table(**columns))
    assert np.isnan(list(stars.columns.values())).any(axis=0).tolist() == [True, False, False]
    assert [note.code for note in stars.notes] == ["impossible_values"]


@pytest.mark.parametrize(
    "column",
    [{"memberprob": [0.005, 0.5, 1]}, {"P_mem": [0.5, 50, 100]}, {"Prob": [0.5, 50, 100] * u.percent}],
)
def test_a_membership_probability_is_a_fraction(column):
    np.testing.assert_allclose(read(table(**column)).columns["probability"], [0.005, 0.5, 1])


def test_a_probability_column_never_stops_a_list():
    assert read(table(probability=[20, 60, 90]), where=["probability>50"]).columns["ra"].tolist() == [20, 30]
    assert np.isnan(read(table(prob=["high", "low", "low"])).columns["probability"]).all()


def test_a_motion_in_latitude_is_not_taken_for_a_probability():
    values = [0.2, 0.5, 0.9]
    assert "probability" not in read(table(pm_l_cosb=values, pm_b=values)).columns
    assert read(table(pm_l_cosb=values, pm_b=values, prob=[1.0] * 3)).columns["probability"].tolist() == [1] * 3
    assert read(table(Pmb=values)).columns["probability"].tolist() == values


def test_an_error_without_a_unit_is_doubted_beside_a_converted_value():
    values, errors = [1e-3] * 3, [1e-4] * 3
    stars = read(table(parallax=values * u.arcsec, parallax_error=errors))
    assert [note.code for note in stars.notes] == ["doubtful_error_unit"]
    assert not read(table(parallax=values * u.mas, parallax_error=errors)).notes
    assert not read(table(parallax=values * u.arcsec, parallax_error=errors * u.arcsec)).notes


def codes(stars):
    return [note.code for note in stars.notes]


@given(st.integers(0, 1000), st.integers(3, 7), st.booleans(), st.booleans())
def test_two_lists_of_the_same_stars_are_merged(seed, decimals, has_ids, is_dereddened):
    rng = np.random.default_rng(seed)
    ranges = {"ra": (0, 360), "dec": (-80, 80), "G": (15, 20), "pmra": (-20, 20), "pmdec": (-20, 20)}
    first = pd.DataFrame({name: rng.uniform(*ends, 30) for name, ends in ranges.items()})
    second = first.assign(dec=first.dec - 16 * first.pmdec / 3.6e6, G=first.G - 0.3 * is_dereddened)  # at J2000
    second = second.round({"ra": decimals, "dec": decimals, "G": 1, "pmra": 2, "pmdec": 2}).assign(RV=5.0, e_RV=1.0)
    first = first.assign(source_id=np.arange(30) + 1) if has_ids else first
    stars = read(pd.concat([first, second.sample(frac=1, random_state=seed)]))
    assert stars.columns["ra"].tolist() == first.ra.tolist()
    assert set(stars.columns["radial_velocity"]) == {5} and set(stars.columns["radial_velocity_error"]) == {1}
    assert codes(stars) == ["repeated_rows"] and stars.notes[0].endswith("(rows: 30)")


@pytest.mark.parametrize(
    "columns",
    [
        {"Gmag": [18, 18.5, 19]},
        {"source_id": IDS},
        {"pmra": [1, 5, 9], "pmdec": [1, 1, 1]},
        {"dec": [1e-5, 5e-4, 9.9e-4]},
    ],
)
def test_close_neighbours_stay_apart(columns):
    stars = read(table(**{"ra": [10.00001] * 3, "dec": [0, 1e-4, 2e-4], "Gmag": [18] * 3} | columns))
    assert stars.counts[-1][1] == 3 and not stars.notes


def test_a_velocity_never_gets_the_error_of_another_row():
    columns = read(table(ra=[10] * 3, dec=[0] * 3, Gmag=[18] * 3, RV=[NAN, 5, 7], e_RV=[9, NAN, 1])).columns
    np.testing.assert_equal([columns["radial_velocity"], columns["radial_velocity_error"]], [[5], [NAN]])


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"RV": [0, -99, -70.5]}, [NAN, NAN, -70.5]),
        ({"RV": [99.99, -9.999, 1000]}, [NAN, NAN, NAN]),
        ({"RV": [-99, 99.99, -99], "e_RV": [-99, 99.99, 2]}, [NAN, NAN, -99]),
        ({"RV": [5, 0, 0], "e_RV": [99, NAN, 2]}, [NAN, NAN, 0]),
        ({"plx": [-99, 99.999, 0]}, [NAN, NAN, 0]),
        ({"pmra": [0, -99.9, 0], "pmdec": [0, 1, 1]}, [NAN, NAN, 0]),
    ],
)
def test_placeholders_are_told_from_measurements(columns, expected):
    stars = read(table(**columns))
    name = {"RV": "radial_velocity", "plx": "parallax", "pmra": "pmra"}[next(iter(columns))]
    np.testing.assert_equal(stars.columns[name], expected)
    assert stars.notes


@pytest.mark.parametrize(
    ("known", "unread", "wanted"),
    [
        ([], ["mu_r", "mu_d"], "pmra or pmdec"),
        ([], ["pmra_1", "pmdec_1"], "pmra or pmdec"),
        (["pmra"], ["PMdecl"], "pmdec"),
        ([], ["vh"], "radial_velocity"),
        ([], ["RV_desi"], "radial_velocity"),
        (["RV"], ["dRV"], "radial_velocity_error"),
        (["mu_ra", "mu_dec"], ["mu_ra_sig"], "pmra_error or pmdec_error"),
        ([], ["plx_corr"], "parallax"),
        ([], ["(BP-RP)0"], "bp_rp"),
        ([], ["membership"], "probability"),
    ],
)
def test_a_column_that_could_be_used_is_named(known, unread, wanted):
    source = table(**{name: [0.1, 0.2, 0.3] for name in [*known, *unread, "mass", "dist", "FeH"]})
    (note,) = read(source).notes
    assert note.code == "unread_columns" and f"as {wanted}, but the table has {', '.join(unread)}." in note
    assert not read(source, columns=dict.fromkeys(wanted.split(" or "), "")).notes


@pytest.mark.parametrize("name", ["Gmag0", "G_0", "g0 (mag)", "G_dered"])
def test_a_name_that_says_dereddened(name):
    source, chosen = table(**{name: [17, 18, 19]}), {"phot_g_mean_mag": name}
    assert codes(read(source, columns=chosen)) == ["already_dereddened"]
    assert codes(read(source, dereddened=True)) == ["not_dereddened"]
    assert not read(source).notes and not read(source, columns=chosen, dereddened=True).notes


@pytest.mark.parametrize("name", ["probability", "Pmem"])
@pytest.mark.parametrize("cells", [[95, 60, 0.9], ["95%", "60 %", "0.9%"], [0.95, 0.6, 0.009]])
@pytest.mark.parametrize("condition", ["probability>0.5", "{}>=0.6", "{}>50%"])
def test_a_condition_on_a_fraction_holds_for_percentages(name, cells, condition):
    stars = read(table(**{name: cells}), where=[condition.format(name)])
    assert stars.columns["probability"].tolist() == [0.95, 0.6] and not stars.notes
