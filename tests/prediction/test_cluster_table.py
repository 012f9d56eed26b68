"""Tables of clusters, as they are published and typed."""

import pytest
from astropy.table import Table

from streamdask import StreamdaskError
from streamdask.prediction.cluster_table import ClusterTable

BAUMGARDT = """\
#Cluster   RA      DEC    R_Sun  Mass     DM      rh,m  lg Trh  lg Mini  MF             sig0
# Name                    [kpc]  [Msun]   [Msun]  [pc]  [yr]    [Msun]   Slope          [km/s]
NGC_288    13.19  -26.58   9.0   9.6e+04  4e+03   8.6   9.5     5.6      -0.7 +- 0.1    3.1
NGC_4590  189.87  -26.74  10.4   1.3e+05  6e+03   7.3   9.5     5.5      -1.2 +- 0.1    4.0
"""
M68 = {"ra_deg": 189.87, "dec_deg": -26.74, "distance_kpc": 10.4, "mass_msun": 1.3e5}
STRUCTURE = {"half_mass_radius_pc": 7.3, "relaxation_time_myr": 3162}


def read(folder, text):
    (folder / "clusters.txt").write_text(text)
    return ClusterTable.read(folder / "clusters.txt")


@pytest.mark.parametrize(
    "text",
    [
        BAUMGARDT,
        BAUMGARDT.replace("NGC_", "NGC "),
        BAUMGARDT.replace("9.6e+04", " 96,200").replace("1.3e+05", "130,000"),
        BAUMGARDT.replace("Mass ", "lg Mass").replace("    DM", "  DM").replace("1.3e+05", "5.11394"),
        "\n".join(" ".join(line.split()) for line in BAUMGARDT.splitlines() if "Slope" not in line),
    ],
)
def test_baumgardts_layout(tmp_path, text):
    table = read(tmp_path, text)
    assert table.cluster("M68") == ("NGC 4590", M68 | STRUCTURE)
    assert table.mass_function_slope("M68") == -1.2
    assert table.uncertainties("M68") == {"cluster_mass": pytest.approx(6e3 / 1.3e5)}


@pytest.mark.parametrize(
    "text",
    [
        "Name,ra,dec,dist,mass\nNGC_4590_M68,189.87,-26.74,10.4,1.3e5\n",
        'ID,Name,RAJ2000,DEJ2000,R_Sun,Mass\n(1),(2),(3),(4),(5),(6)\nNGC 4590,,189.87,-26.74,10.4,"130,000"\n',
        "Name\tRA\tDec\tdist [pc]\tMass [10^5 Msun]\nNGC 4590 (M68)\t12:39:28.8\t-26:44:24\t10400\t1.3\n",
        "Name;RA;Dec;dist;Mass\nNGC 4590;189.87;-26.74;10.4;1.3 × 10^5\n",
        " ID        Name    RA           DEC        R_Sun  Mass\n"
        " NGC 288           00 52 45.2  -26 34 57    8.9  96200\n"
        " Pal 5     Serp    15 16 05.3  -00 06 42   23.2  13400\n"
        " NGC 4590          12 39 28.8  -26 44 24   10.4  130000\n",
    ],
)
def test_other_layouts(tmp_path, text):
    name, values = read(tmp_path, text).cluster("M 68")
    assert (name, values) == ("NGC 4590", pytest.approx(M68))


def test_every_column_of_names_is_searched(tmp_path):
    table = read(tmp_path, "ID,Name,[Fe/H]\nNGC 288,,-1.32\nNGC 5904,M 5,-1.29\nPal 12,Capricorn,-0.85\n")
    assert [table.metallicity(name) for name in ("NGC 288", "M5", "Pal 12", "M2")] == [-1.32, -1.29, -0.85, None]


@pytest.mark.parametrize("rows", ["", ",10.4,1.3e5\n"])
def test_a_table_without_names_says_so(tmp_path, rows):
    with pytest.raises(StreamdaskError, match="No row of it has a name"):
        read(tmp_path, f"name,dist,mass\n{rows}").cluster("M68")


def test_errors_in_the_cells_become_priors(tmp_path):
    table = read(tmp_path, "name,dist [pc],vlos,mass\nM68,10400 ± 104,-93 ± 0.2,1.3e5\n")
    assert table.cluster("M68")[1]["radial_velocity_km_s"] == -93
    assert table.uncertainties("M68") == pytest.approx({"cluster_distance": 0.01, "cluster_radial_velocity_km_s": 0.2})


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"mass": 1.3}, "mass .* 1.3 solMass for M68, which is impossible"),
        ({"dist": 10400}, "impossible"),
        ({"dist": "10,400"}, "Cannot read '10,400'"),
        ({"vlos": -999}, "impossible"),
        ({"pmra": 99.99}, "impossible"),
        ({"MF": 9.99}, "impossible"),
        ({"[Fe/H]": -9.99}, "impossible"),
        ({"dist_err": 99}, "impossible"),
        ({"Trh": 3.2}, "3.2 Myr, but its mass and radius imply"),
        ({"lg(Trh)": 6.7}, "5.012 Myr, but"),
        ({"RA (B1950)": 189.2}, "not in ICRS"),
    ],
)
def test_no_impossible_value_passes(cells, words):
    row = {"name": "M68", "dist": 10.4, "mass": 1.3e5, "rh,m": 7.3, "MF": -1.2, "[Fe/H]": -2.2}
    table = ClusterTable.read(Table(rows=[row | cells]))
    with pytest.raises(StreamdaskError, match=words):
        for use in (table.cluster, table.uncertainties, table.mass_function_slope, table.metallicity):
            use("M68")


def test_another_clusters_placeholder_stops_nothing(tmp_path):
    table = read(tmp_path, BAUMGARDT.replace("9.6e+04", "-99.999"))
    assert table.others("M68") == [] and table.others("NGC 288") == [("NGC 4590", M68)]
