"""Names from users' files stay text in folders and in the table."""

import re

import pytest
from astropy.table import Table
from hypothesis import example, given
from hypothesis import strategies as st

from streamdask import StreamdaskWarning
from streamdask.io.tables import find_member_lists
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.studies.census.census_table import as_ecsv, table_of
from streamdask.studies.census.cluster_list import Settings, folder_name, load_clusters


@given(st.text())
@example("../../up")
@example("census.ecsv")
@example("NUL")
@example("x" * 300)
def test_a_folder_has_a_short_plain_name(name):
    assert re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,50}", folder_name(name)) and folder_name(name) != "NUL"


def test_usual_names_stay_readable_and_odd_ones_stay_apart():
    assert [folder_name(name) for name in ("NGC 288", "ESO 452-SC11")] == ["NGC_288", "ESO_452_SC11"]
    assert len({folder_name(name) for name in ("a b", "a/b", "a.b", "星团", "星流")}) == 5


def test_the_table_keeps_every_row_and_holds_no_formula():
    names = ["#1", "=1+1", "@x", 'a,"b"', "ω Cen"]
    text = as_ecsv(table_of([{"cluster": name, "status": "failed"} for name in names])).decode()
    assert list(Table.read(text, format="ascii.ecsv")["cluster"]) == ["'#1", "'=1+1", "'@x", 'a,"b"', "ω Cen"]


def test_files_are_known_by_the_cluster_in_their_names_and_a_note_is_passed_over(tmp_path):
    for name in ("Pal5_tails.csv", "m5_grillmair.txt", "GD-1.csv"):
        (tmp_path / name).write_text("ra,dec,G\n229,0,19\n")
    for name in ("notes.txt", "mine.txt", "M2.txt"):
        (tmp_path / name).write_text("Ask about the faint end.\n")
    table = ClusterTable.read(Table({"name": ["Pal 5", "NGC 5904", "NGC 7089", "mine"]}))
    with pytest.warns(StreamdaskWarning, match="notes.txt is passed over") as caught:
        entries = load_clusters(find_member_lists(tmp_path), table, None, Settings.of(None, False))
    failed = {each.name: bool(each.cause) for each in entries}
    assert failed == {"Pal 5": False, "NGC 5904": False, "NGC 7089": True, "mine": True, "GD-1": True}
    assert len(caught) == 1
