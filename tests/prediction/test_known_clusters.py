"""The package's table of clusters, and the ways to find a cluster in it."""

import runpy

import pytest

from streamdask.config.cluster_names import identity, is_cluster_name
from streamdask.io.stream_file import load_config
from streamdask.prediction.cluster_table import ClusterTable
from streamdask.survey.known_clusters import all_clusters, cluster_at, cluster_named, galpy_clusters, published_figures

from support import ROOT


def test_the_table_is_what_the_script_writes(clusters):
    script = runpy.run_path(ROOT / "scripts" / "write_known_clusters.py")
    assert script["table_text"](clusters.parent) == script["FILE"].read_text(encoding="utf-8")


def test_every_name_in_the_catalogue_finds_the_cluster_with_its_figures(clusters):
    table = ClusterTable.read(clusters)
    for name in table.names:
        known, values = cluster_named(name), table.cluster(name)[1]
        assert known is cluster_at(values["ra_deg"], values["dec_deg"]), name
        assert known.distance_kpc == pytest.approx(values["distance_kpc"], rel=0.1)
        for key in ("mass_msun", "half_mass_radius_pc", "relaxation_time_myr"):
            assert getattr(known, key) == values[key]


def test_each_cluster_has_a_name_and_a_place_of_its_own():
    known = all_clusters()
    assert len({identity(each.name) for each in known}) == len(known) >= len(galpy_clusters())
    assert all(is_cluster_name(each.name) and cluster_at(each.ra_deg, each.dec_deg) is each for each in known)


@pytest.mark.parametrize(
    ("name", "others"),
    [
        ("NGC 6205", ["M13", "Messier 13", "ngc6205"]),
        ("NGC 5139", ["omega Cen", "ω Centauri"]),
        ("Terzan 7", ["Ter 7", "terzan7"]),
        ("AM 1", ["E1"]),
        ("ESO 280-SC06", ["ESO 280-6", "eso_280_sc06", "ESO280-06"]),
        ("Lynga 7", ["Lyngå 7", "BH 184"]),
        ("Sagittarius II", ["Sgr II", "Sgr 2"]),
        ("Pal 5", ["Palomar V", "Pal. 5"]),
        ("Pal 14", ["Palomar XIV"]),
        ("Terzan 5", ["Terzan 11"]),
    ],
)
def test_other_names(name, others):
    assert {cluster_named(each).name for each in others} == {name}


def test_a_streams_figures_are_found_by_name_then_by_place_and_its_file_overrides_them():
    def figures(**changes):
        return published_figures(load_config("pal5", {key.replace("__", "."): each for key, each in changes.items()}))

    pal5 = figures()
    assert (pal5.dissolution_time_myr, pal5.mass_function_slope, pal5.slope_lowest_mass_msun) == (7700, -0.84, 0.29)
    assert pal5.nbody_mass_loss_msun_per_myr == pytest.approx(13_400 / 7700)
    assert figures(name="mine") == figures(cluster__ra_deg=10) == pal5
    assert figures(name="mine", cluster__ra_deg=229.1) is None
    assert figures(published__dissolution_time_myr=1340).nbody_mass_loss_msun_per_myr == 10
    own = figures(name="mine", cluster__ra_deg=10, published__dissolution_time_myr=1340)
    assert (own.nbody_mass_loss_msun_per_myr, own.initial_mass_msun) == (10, None)
