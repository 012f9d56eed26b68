"""Text tables as journals, VizieR and people print them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamdask.errors import StreamdaskError
from streamdask.io.tables import read_stars, read_table
from streamdask.io.tables.delimited import read_delimited

EXPECTED = {
    "ra": [47.5, 48.125],
    "dec": [-55.5, -55.25],
    "radial_velocity": [-70.5, np.nan],
    "radial_velocity_error": [2.0, np.nan],
    "phot_g_mean_mag": [18.7, 19.6],
}
CLEAN = "ra,dec,RV,e_RV,G\n47.5,-55.5,-70.5,2.0,18.7\n48.125,-55.25,,,19.6\n"
HEADER, ROWS = CLEAN.split("\n", 1)
SPACED = CLEAN.replace(",,,", ",...,...,").replace(",", " ")
PRINTED = {
    "journal": f"Table 2\nMembers\n\n{HEADER}\n(deg),(deg),(km/s),(km/s),(mag)\n(1),(2),(3),(4),(5)\n{ROWS}"
    "Note. Column 3 is from 2020.\n(This table is available in its entirety.)\n".replace(",", "\t"),
    "numbers above units": f"{HEADER}\n(1),(2),(3),(4),(5)\ndeg,deg,km/s,km/s,mag\n{ROWS}",
    "bare column numbers": f"{HEADER}\n1,2,3,4,5\n{ROWS}",
    "a note with commas": CLEAN + "Notes: 1, 2, 3, 4, 5 are columns\n",
    "a padded note": CLEAN + ",,,,\nAll are from the second run,,,,\n",
    "a note as wide as the rows": SPACED + "Velocities are from Ibata 2024\n",
    "rules": "=========\n" + SPACED.replace("\n", "\n----------\n"),
    "errors in the cells": "ra,dec,RV,G\n47.5,-55.5,-70.5 ± 2.0,18.7\n48.125,-55.25,,19.6\n",
    "errors and decimal commas": "ra;dec;RV;G\n47,5;-55,5;-70,5+/-2,0;18,7\n48,125;-55,25;;19,6\n",
    "errors between spaces": "RA (deg) Dec (deg) RV [km/s] G\n47.5 -55.5 -70.5 +- 2.0 18.7\n48.125 -55.25 ... 19.6\n",
    "errors in LaTeX": r"\begin{tabular}{llll}" + "\n"
    r"ra & dec & RV & G \\ 47.5 & -55.5 & $-70.5 \pm 2.0$ & 18.7 \\ 48.125 & -55.25 & \nodata & 19.6 \end{tabular}",
    "VizieR": """\
#Table: members
--------------------------------
RAdeg   DEdeg|   RV|e_RV|Gmag
-------------|-----|----|----
47.500 -55.50|-70.5| 2.0|18.7
48.125 -55.25|     |    |19.6
--------------------------------
""",
    "boxed": """\
+--------+--------+-------+------+------+
| ra     | dec    | RV    | e_RV | G    |
+--------+--------+-------+------+------+
| 47.5   | -55.5  | -70.5 | 2.0  | 18.7 |
| 48.125 | -55.25 |       |      | 19.6 |
+--------+--------+-------+------+------+
""",
    "blank cells and sexagesimal": """\
# RA          Dec          RV   e_RV  G mag
03 10 00.0  -55 30 00   -70.5    2.0   18.7
03 12 30.0  -55 15 00                  19.6
""",
    "as many words as cells": """\
Star     ra      dec     Radial velocity  e_RV  G
HD 12    47.5    -55.5   -70.5            2.0   18.7
HD 345   48.125  -55.25  nan              nan   19.6
""",
    "one narrow gap": "Star ra      dec     RV     e_RV  G\n"
    "ab12 47.5    -55.5   -70.5  2.0   18.7\nab13 48.125  -55.25  nan    nan   19.6\n",
    "units under some names": """\
#Star  ra      dec     RV      e_RV   G
#      [deg]           [m/s]   [m/s]
a      47.5    -55.5   -70500  2000   18.7
b      48.125  -55.25  nan     nan    19.6
""",
}


def saved(folder, text):
    (folder / "table.txt").write_text(text)
    return folder / "table.txt"


@pytest.mark.parametrize("form", PRINTED)
def test_gives_the_clean_result(tmp_path, form):
    stars = read_stars(saved(tmp_path, PRINTED[form]))
    assert (stars.columns.keys(), stars.counts[0][1], stars.notes) == (EXPECTED.keys(), 2, [])
    for name, values in EXPECTED.items():
        np.testing.assert_allclose(stars.columns[name], values, err_msg=name)


@pytest.mark.parametrize(
    "text",
    [
        SPACED + "49.5 -55.1\n",
        CLEAN + "49.5,-55.1\nNote. The last row is short.\n",
        CLEAN + "Note. More follow.\n" + ROWS,
        "ra dec RV e_RV G\n47.5 -55.5 -70.5 2.0 18.7\n48.125 -55.25 19.6\n",
    ],
)
def test_a_row_that_may_have_shifted_is_refused(tmp_path, text):
    with pytest.raises(StreamdaskError, match=r"row \d .* cells, not 5"):
        read_stars(saved(tmp_path, text))


@pytest.mark.parametrize(
    "text",
    [
        "ra dec G plx pmra pmdec RV\n" + "1.5 2.5 18 1 1 1 1\n3.5 2.5 18 1 1 1 1\n" + "5.5 6.5 19 nan nan nan nan\n",
        "remark,ra,dec,G\n,1.5,2.5,18\n,3.5,2.5,18\nNote: a blue star,5.5,6.5,19\n",
    ],
)
def test_a_last_row_with_words_is_no_note(tmp_path, text):
    assert read_stars(saved(tmp_path, text)).columns["ra"].tolist() == [1.5, 3.5, 5.5]


def test_units_that_cannot_be_placed_are_reported(tmp_path):
    stars = read_stars(saved(tmp_path, SPACED.replace("\n", "\ndeg deg m/s\n", 1)))
    assert [note.code for note in stars.notes] == ["units_not_read"]


def test_a_header_that_is_not_aligned_goes_by_its_words(tmp_path):
    table = read_table(saved(tmp_path, "# a b c\n1234567     2.5     3.5\n7654321     4.5     5.5\n"))
    assert (table.colnames, table["c"].tolist()) == (["a", "b", "c"], [3.5, 5.5])


NUMBERS = st.lists(st.integers(-(10**6), 10**6).map(lambda number: str(number / 8)), min_size=3, max_size=3)


@given(
    st.lists(NUMBERS, min_size=2, max_size=5),
    st.permutations(["Mass", "lg Trh", "Half mass", "R_Sun", "rh,m"]),
    st.lists(st.sampled_from([str.ljust, str.rjust, str.center]), min_size=4, max_size=4),
    st.sampled_from(["NGC 288", "NGC_288", "Pal 5"]),
    st.sampled_from(["  ", "     "]),
    st.booleans(),
)
def test_printed_columns_keep_their_names(rows, names, justify, cluster, gap, is_aligned):
    lines = [["Cluster", *names[:3]], *([cluster, *row] for row in rows)]
    widths = [is_aligned * max(map(len, column)) for column in zip(*lines, strict=True)]
    text = "\n".join(gap.join(map(lambda pad, *cell: pad(*cell), justify, line, widths)) for line in lines)
    raw = read_delimited(text.encode(), "the table")
    assert raw.header.names == lines[0]
    assert np.transpose(list(raw.load(names[:3]).values())).tolist() == np.array(rows, float).tolist()
