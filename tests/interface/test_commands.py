"""The commands, as a user types them."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table

from streamdask.cli import main
from streamdask.studies.validation import variations

QUICK = ("--realisations", "20")


@pytest.fixture
def command(capsys):
    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def members(m68, tmp_path_factory):
    """A mock of an old stream, in place of the real list."""
    file = tmp_path_factory.mktemp("members") / "mock.fits"
    Table.from_pandas(m68.mock_catalogue(6000).drop(columns="is_stream")).write(file)
    return file


@pytest.fixture(scope="module")
def results(tmp_path_factory, members):
    folder = tmp_path_factory.mktemp("run") / "results"
    assert main(["run", "m68-paper", "--members", str(members), "--out", str(folder), *QUICK, "--fixed-galaxy"]) == 0
    return folder


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def fitted_in(folder):
    return pd.read_csv(folder / "stars.csv").component == "main"


def test_measure_is_what_run_does(m68, members, results):
    assert json.loads(json.dumps(m68.measure(members, realisations=20, fixed_galaxy=True).summary)) == summary_in(
        results
    )


def test_run_writes_the_results_and_a_plain_zarr_grid(results):
    summary = summary_in(results)
    assert summary["n_stars"] == fitted_in(results).sum() > 150 and set(summary["age_myr"]) == {"map", "lower", "upper"}
    assert {"map", "lower", "upper", "lower_95", "upper_95", "is_lower_limit"} <= set(summary["joint"]["age_myr"])
    table = pd.read_csv(results / "posterior.csv")
    assert table.age_myr[table.posterior_per_myr.idxmax()] == summary["age_myr"]["map"]
    assert xr.load_dataset(results / "posterior.nc").probability.dims == ("age", "rate")
    assert (results / "posterior.png").read_bytes().startswith(b"\x89PNG")
    density = xr.open_zarr(results / "grid.zarr").surface_density
    assert density.sizes == {"age": 2400, "angle": 150}
    assert float(density.sel(age=3040).sum()) * (0.967 - 0.284) / 150 == pytest.approx(1)


@pytest.mark.usefixtures("blank_figures")
def test_run_reuses_its_grid_and_keeps_one_that_differs(command, results, members, tmp_path):
    folder = shutil.copytree(results, tmp_path / "again")
    status, output, progress = command(
        "run", "m68-paper", "--members", members, "--out", folder, *QUICK, "--fixed-galaxy"
    )
    assert status == 0 and "reused" in progress and "in the main component" in output
    assert summary_in(folder) == summary_in(results)
    assert (
        command("run", "m68-paper", "--members", members, "--out", folder, "--max-g", "none", *QUICK, "--fixed-galaxy")[
            0
        ]
        == 0
    )
    assert summary_in(folder)["n_stars"] > summary_in(results)["n_stars"] and len(list(folder.glob("grid*.zarr"))) == 2


@pytest.mark.usefixtures("blank_figures")
def test_fit_needs_only_three_columns_of_a_csv_file(command, results, members, tmp_path):
    Table.read(members)["ra", "dec", "phot_g_mean_mag"].write(tmp_path / "stars.csv")
    assert command("fit", results / "grid.zarr", "--members", tmp_path / "stars.csv", "--out", tmp_path / "fit")[0] == 0
    assert summary_in(tmp_path / "fit")["age_myr"] == summary_in(results)["age_myr"]
    page = (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert "The stars on the sky" in page and "Proper motions" not in page and "Colour–magnitude diagram" not in page


def test_without_stars_run_analyses_a_mock_and_says_so(command, tmp_path):
    status, output, progress = command("run", "m68-paper", "--out", tmp_path, *QUICK, "--fixed-galaxy")
    summary = summary_in(tmp_path)
    assert status == 0 and "mock of known age" in progress and "true" in output
    assert summary["joint"]["age_myr"]["map"] == pytest.approx(summary["mock"]["age_myr"], rel=0.15)


@pytest.mark.parametrize("suffix", ["fits", "csv"])
@pytest.mark.usefixtures("blank_figures")
def test_fit_takes_what_select_wrote(command, m68, tmp_path, suffix):
    m68.mock_catalogue(1800, rate=8, field_stars=300_000).to_parquet(tmp_path / "rows.parquet")
    rows, stars, grid = tmp_path / "rows.parquet", tmp_path / f"stars.{suffix}", tmp_path / "run" / "grid.zarr"
    status, output, _ = command("select", "m68-paper", "--catalogue", rows, "--out", stars)
    assert status == 0 and "pre-selected" in output and "control strips" in output
    assert (
        command(
            "run", "m68-paper", "--catalogue", rows, "--out", tmp_path / "run", "--realisations", 4, "--fixed-galaxy"
        )[0]
        == 0
    )
    assert command("fit", grid, "--members", stars, "--out", tmp_path / "fit")[0] == 0
    direct, later = summary_in(tmp_path / "run"), summary_in(tmp_path / "fit")
    assert (later["n_stars"], later["age_myr"]) == (direct["n_stars"], direct["age_myr"])
    assert "--overwrite" in command("select", "m68-paper", "--catalogue", rows, "--out", stars)[2]
    if suffix == "fits":
        assert later["foreground"] == pytest.approx(direct["foreground"])
        command("select", "m68-paper", "--catalogue", rows, "--out", stars, "--overwrite", "--max-g", 19)
        assert "selected to G < 19" in command("fit", grid, "--members", stars, "--out", tmp_path / "fit")[2]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run m68 --members absent.fits", "does not exist"),
        ("run m68 --members no_g.csv", "phot_g_mean_mag"),
        ("run m68 --members elsewhere.csv", "No star is left in the window"),
        ("run m68 --members elsewhere.csv --catalogue elsewhere.csv", "not both"),
        ("run m68 --set cluster.distanse_kpc=10", "Did you mean 'cluster.distance_kpc'"),
        ("run m68 --set cluster.distance_kpc=far", "cluster.distance_kpc"),
        ("run m68 --set cluster.pmdec_mas_yr=30", "unbound"),
        ("run m68 --set window.angle_rad=[[0.3,2]]", "past the track"),
        ("run m68 --set potential.components.disc.a=3", "needs its unit"),
        ("run m68 --max-g bright", "max_g"),
        ("run m68 --workers 0", "--workers"),
        ("run m86", "Did you mean 'm68'"),
        ("simulate m68 --age -5", "age is -5"),
        ("simulate m68 --age nan", "age is nan"),
        ("simulate m68 --age 1000 --rate 1e12", "A stream holds"),
        ("simulate m68 --age 1000 --seed -1", "seed"),
        ("simulate m68", "--age"),
        ("grid m68 --realisations 0", "realisations"),
        ("grid m68 --selection ful", "Did you mean 'full'"),
        ("fit absent.zarr --members elsewhere.csv", "does not exist"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(command, tmp_path, monkeypatch, m68, words, cause):
    _ = m68.torus
    monkeypatch.chdir(tmp_path)
    (tmp_path / "no_g.csv").write_text("ra,dec\n200,20\n")
    (tmp_path / "elsewhere.csv").write_text("ra,dec,phot_g_mean_mag\n20,-20,18\n")
    status, output, errors = command(*words.split(), "--out", "out")
    assert (status, output) == (2, "")
    assert len(errors.splitlines()) == 1 and errors.startswith("Error: ") and cause in errors
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("words", ["run m68", "grid m68", "simulate m68 --age 100", "validate m68"])
def test_someone_elses_folder_is_left_alone(command, tmp_path, words):
    (tmp_path / "summary.json").write_text("my thesis")
    status, _, errors = command(*words.split(), "--out", tmp_path)
    assert status == 2 and "Name a new folder" in errors
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("summary.json", "my thesis")]


def test_info_describes_a_stream_and_prints_a_file_that_loads(command, tmp_path):
    assert "456.9 Myr" in command("info", "m68-paper")[1]
    (tmp_path / "mine.toml").write_text(
        command("info", "m68-paper", "--toml", "--set", "name=Mine")[1], encoding="utf-8"
    )
    output = command("info", tmp_path / "mine.toml", "--map")[1]
    assert "Mine" in output and "map error at 6σ" in output


def test_validate_prints_ours_beside_the_papers(command, tmp_path):
    status, output, _ = command("validate", "m68-paper", "--injections", 20, "--realisations", 50, "--out", tmp_path)
    found = json.loads((tmp_path / "validation.json").read_text())
    assert status == 0 and "published" in output and "rich and young, 10% foreground" in output
    excess = found["age_excess_myr"]
    assert abs(excess["pulsed"]) < 60 and excess["constant_gaussian"] > 100 and excess["constant_lognormal"] > 100


def test_compare_ranks_the_models_and_varies_the_cuts(command, m68, tmp_path):
    m68.mock_catalogue(1400, rate=90).to_csv(tmp_path / "mock.csv")
    groups = ["--only=model", "--only=magnitude", "--only=window", "--only=bins"]
    assert (
        command("compare", "m68-paper", "--members", tmp_path / "mock.csv", "--out", tmp_path / "out", *groups, *QUICK)[
            0
        ]
        == 0
    )
    rows = {row["choice"]: row for row in json.loads((tmp_path / "out" / "comparison.json").read_text())["choices"]}
    assert rows["model constant_gaussian"]["log_evidence_ratio"] < -5
    assert rows["limit on G 1 mag brighter"]["n_stars"] < 0.7 * rows["as given"]["n_stars"]
    assert rows["300 bins"]["age_myr"]["map"] == pytest.approx(1400, rel=0.05)


def test_compare_varies_the_distance_and_the_halo(command, m68, members, tmp_path, monkeypatch):
    """Each row needs an inverse map of its own, so one row of each group is fitted."""
    every = [each for each in variations.variations(m68.config) if each.group in ("distance", "halo")]
    changed = {each.label: m68.replace(each.overrides).config for each in every}
    assert [config.cluster.distance_kpc for config in changed.values()] == pytest.approx(
        [10.154, 10.654, *[10.404] * 4]
    )
    halos = [
        (config.potential.halo.density_msun_kpc3 / 1.05e7, config.potential.halo.flattening)
        for config in changed.values()
    ]
    np.testing.assert_allclose(halos[2:], [(0.9, 1), (1.1, 1), (1, 0.9), (1, 1.1)])

    monkeypatch.setattr(variations, "variations", lambda _: every[1:3])
    flags = "--only=distance", "--only=halo", "--realisations", 4
    status, output, _ = command("compare", "m68-paper", "--members", members, "--out", tmp_path, *flags)
    given, *others = json.loads((tmp_path / "comparison.json").read_text())["choices"]
    assert status == 0 and "or more" in output
    assert [row["choice"] for row in others] == ["distance +0.25 kpc", "halo mass -10%"]
    for row in others:  # The mock was made with the settings as given, so any other track misses it by more.
        assert row["track"]["miss_deg"] > given["track"]["miss_deg"]
        assert "log_evidence_ratio" not in row and "tilted_axes" not in row["warning_codes"]


def test_help_and_import_load_nothing_heavy():
    heavy = "{'galpy', 'numba', 'dask', 'astropy', 'numpy', 'xarray'}"
    script = f"import sys, streamdask.cli; streamdask.cli.main(['--help']); sys.exit(len({heavy} & set(sys.modules)))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and "simulate" in done.stdout


def test_the_report_shows_in_a_browser_and_keeps_text_as_text(command, members, page, tmp_path):
    name, requests = "<script>document.title='run'</script>", []
    flags = ["--members", members, "--out", tmp_path, "--set", f"name={name}", *QUICK, "--fixed-galaxy"]
    assert command("run", "m68-paper", *flags)[0] == 0
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    assert page.inner_text("h1") == page.title() == f"The stream of {name}"
    assert "at least" in page.inner_text(".headline") and "completeness" in page.inner_text(".warnings")
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 300)") == [True] * 6
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert [url for url in requests if not url.startswith("data:")] == [(tmp_path / "report.html").as_uri()]
