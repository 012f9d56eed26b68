"""Names, tables, the command and the presets."""

import importlib.util
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from astropy.table import Table

from streamdask import Stream, StreamdaskError, StreamdaskWarning
from streamdask.cli import main
from streamdask.config.cluster_names import identity
from streamdask.config.values import flatten, validate_config
from streamdask.io.stream_file import load_config
from streamdask.prediction import predict
from streamdask.prediction.cluster_table import ClusterTable

from support import ROOT, shared_file

PRESETS = ["pal5", "ngc3201", "m5", "m2"]


@pytest.fixture(scope="module")
def table(clusters):
    return ClusterTable.read(clusters)


@pytest.mark.parametrize(
    ("listed", "names"),
    [
        ("NGC 5904", ["M5", "M 5", "NGC 5904", "ngc5904", "Messier 5", "NGC_5904"]),
        ("Pal 5", ["Pal 5", "Palomar 5", "pal5", "palomar_05"]),
        ("NGC 104", ["47 Tuc", "47tuc", "47 Tucanae"]),
        ("NGC 5139", ["ω Cen", "omegacen", "Omega Centauri"]),
        ("Ter 10", ["Terzan 10"]),
        ("2MASS-GC01", ["2MASS GC-01"]),
    ],
)
def test_usual_names_find_their_row(table, listed, names):
    assert {table.cluster(name)[0] for name in names} == {listed}


def test_no_two_clusters_share_a_name_and_both_tables_agree_on_positions(table, metallicities):
    assert len({identity(name) for name in table.names}) == len(table.names)
    other = ClusterTable.read(metallicities)
    shared = [name for name in table.names if other.find(name) is not None]
    assert len(shared) > 145
    for name in shared:
        assert other.table["dec"][other.find(name)] == pytest.approx(table.cluster(name)[1]["dec_deg"], abs=0.05)


@pytest.mark.parametrize(("typed", "meant"), [("Palomr 5", "Pal 5"), ("47 Tuk", "47 Tuc"), ("NCG 3201", "NGC 3201")])
def test_a_mistyped_name_gets_a_suggestion(table, typed, meant):
    with pytest.raises(StreamdaskError, match=f"Did you mean '{meant}'"):
        table.cluster(typed)


def test_units_are_converted_and_gaps_are_named(table):
    own = Table(rows=[{"name": "mine"} | table.cluster("NGC 3201")[1]])
    own["distance_kpc"] *= 1000
    own.rename_column("distance_kpc", "Distance")
    own["Distance"].unit = "pc"
    assert ClusterTable.read(own).cluster("mine")[1] == pytest.approx(table.cluster("NGC 3201")[1])
    own["mass_msun"] = np.nan
    with pytest.raises(StreamdaskError, match=r"no mass_msun for mine.*--set cluster.mass_msun="):
        predict("mine", clusters=own)
    own["Distance"].unit = "mag"
    with pytest.raises(StreamdaskError, match=r"column Distance .* as a number in kpc"):
        predict("mine", clusters=own)


def test_the_metallicity_comes_from_the_option_then_a_table_then_a_default(table, metallicities):
    def population(name="M68", **sources):
        return predict(name, reference="m68", **sources).config.population

    assert population(metallicity=-1.0, metallicities=metallicities).metallicity == -1.0
    assert population(metallicities=Table({"name": ["NGC 4590"], "[Fe/H]": [-2.0]})).metallicity == -2.0
    assert population().mass_range_msun == load_config("m68").population.mass_range_msun
    assert population(overrides=["population.metallicity=-0.7"]).mass_range_msun[1] > 0.85
    with pytest.warns(StreamdaskWarning, match="No metallicity is known for mine"):
        assert population("mine", overrides={"cluster": table.cluster("NGC 3201")[1]}).metallicity == -1.5


def test_the_masses_end_with_the_isochrone_however_the_population_is_given(tmp_path):
    def heaviest(**arguments):
        return predict("m68", reference="m68", **arguments).config.population.mass_range_msun[1]

    assert heaviest(overrides={"population": {"metallicity": -1.0}}) == heaviest(metallicity=-1.0) > 0.81
    assert heaviest(overrides={"population.mass_range_msun": [0.1, 0.7]}) == 0.7
    masses = np.linspace(0.1, 1.05, 30)
    mock = {"Mini": masses, **dict.fromkeys(("Gmag", "G_BPmag", "G_RPmag"), 12 - 10 * masses)}
    mock |= {name: np.full(30, value) for name, value in {"MH": -2.19, "logAge": 9.7, "label": 1}.items()}
    Table(mock).write(tmp_path / "young.csv")
    young = {"population.isochrone_file": str(tmp_path / "young.csv"), "population.log_age": 9.7}
    assert heaviest(overrides=young) == 1.053


def test_a_list_of_many_clusters_gives_this_clusters_own_stars(quietly):
    track = Stream.load("m68").track.query("0.3 < angle < 0.6")
    both = Table({"ra": [*track.ra, *track.ra], "dec": [*track.dec, *-track.dec]})
    both["cluster"] = np.repeat(["NGC_4590", "Pal 5"], len(track))
    assert np.ravel(predict("M68", members=both, reference="m68").config.window.angle_rad) == pytest.approx(
        [0.3, 0.6], abs=0.015
    )


def test_settings_reach_the_prediction():
    stream = predict("m68", reference="m68", overrides=["cluster.mass_msun=1e6", "window.angle_rad=[[0.3, 1.4]]"])
    assert stream.config.model.constant_gaussian.mean_mrad_myr == pytest.approx(2 * 0.391, rel=0.01)
    assert stream._parts.footprint.track.angles[-1] > 1.4


def test_the_command_writes_what_python_predicts_and_keeps_an_existing_file(tmp_path, clusters, capsys):
    file = tmp_path / "stream.toml"
    arguments = ["init", "ngc 3201", "--clusters", str(clusters), "--metallicity", "-1.2", "--out", str(file)]
    assert main(arguments) == 0
    assert "predicted" in capsys.readouterr().out
    assert Stream.load(file).config == predict("NGC3201", clusters=clusters, metallicity=-1.2).config
    file.write_text("mine")
    assert main(arguments) == 2
    assert file.read_text() == "mine"
    assert main([*arguments, "--overwrite"]) == 0


def test_a_warning_goes_to_standard_error_once_galpy_is_loaded(tmp_path):
    command = [
        sys.executable,
        "-m",
        "streamdask",
        "init",
        "m5",
        "--reference",
        "m68",
        "--out",
        str(tmp_path / "m5.toml"),
    ]
    finished = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    assert "Warning: The scaling laws are untested" in finished.stderr
    assert "Warning" not in finished.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mine"], "--clusters"),
        (["NGC 2298x"], "Did you mean 'NGC 2298'"),
        (["Segue 3"], "--set cluster.mass_msun="),
        (["Terzan 5"], "within 15° of the disc"),
        (["m68", "--metallicity", "nan"], "in dex"),
        (["m68", "--potential", "MWPotential2015"], "Did you mean 'MWPotential2014'"),
        (["m68", "--set", "cluster.mas_msun=1"], "Did you mean 'cluster.mass_msun'"),
        (["m68", "--set", "cluster.radial_velocity_km_s=2000"], "unbound"),
        (["m68", "--engine", "orbit"], "Did you mean 'orbits'"),
        (["m68", "--engine", "orbits", "--set", "model.engine=angles"], "disagree"),
        (["m68", "--mass-function", "catalog"], "Did you mean 'catalogue'"),
        (["m68", "--reference", "M13"], "itself predicted"),
        (["m68", "--reference", "m5"], "itself predicted"),
        (["m68", "--members", "absent.fits"], "does not exist"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(tmp_path, capsys, arguments, message):
    assert main(["init", *arguments, "--out", str(tmp_path / "stream.toml")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("preset", PRESETS)
def test_the_presets_are_what_the_script_derives(preset, quietly):
    location = importlib.util.spec_from_file_location("write_presets", ROOT / "scripts" / "write_presets.py")
    script = importlib.util.module_from_spec(location)
    location.loader.exec_module(script)
    derived = validate_config(tomllib.loads(script.preset_text(preset, shared_file("data"))))
    derived = dict(flatten(derived.model_dump(mode="json", exclude_none=True)))
    shipped = dict(flatten(load_config(preset).model_dump(mode="json", exclude_none=True)))
    assert derived.keys() == shipped.keys()
    # M2's neighbours are nearly chaotic, so its Hessian depends on the machine's rounding.
    stable = [key for key in shipped if preset != "m2" or key.split(".")[0] in ("cluster", "population", "potential")]
    for key in stable:
        if np.array(shipped[key]).dtype.kind == "f":
            assert np.array(derived[key]) == pytest.approx(np.array(shipped[key]), rel=1e-3, abs=1e-6), key
        else:
            assert derived[key] == shipped[key], key


def test_m2_gets_no_confident_number(tmp_path, capsys):
    members = shared_file("data/members/m2.fits")
    assert (
        main(
            [
                "run",
                "m2",
                "--fixed-galaxy",
                "--members",
                str(members),
                "--realisations",
                "8",
                "--out",
                str(tmp_path / "m2"),
            ]
        )
        == 0
    )
    headline = capsys.readouterr().out.splitlines()[0]
    assert "no confident age" in headline
    assert "accurate map" in headline
