"""What earlier releases wrote still opens, and their commands still write every file, key and column that they did."""

import json
import shutil
import tarfile

import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table

from streamdask import Grid, Stream

from support import ROOT

# These hold the codes of warnings, or the names of clusters, as their keys.
FREE_FORM = ("warnings", "streams")


@pytest.fixture(params=sorted(ROOT.glob("tests/data/release-*")), ids=lambda folder: folder.name)
def frozen(request, monkeypatch):
    """A release's folder, as the working folder, since its commands name their inputs from there."""
    monkeypatch.chdir(request.param)
    return json.loads((request.param / "expected.json").read_text())


def unpacked(name, folder):
    with tarfile.open(f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def keys_of(values, prefix=""):
    for key, value in values.items():
        yield prefix + key
        if isinstance(value, dict) and key not in FREE_FORM:
            yield from keys_of(value, f"{prefix}{key}.")


def public_names(folder):
    """The files of a folder of results, with the keys, columns and variables of each."""
    readers = {
        ".json": lambda file: keys_of(json.loads(file.read_text())),
        ".csv": lambda file: pd.read_csv(file, comment="#").columns,
        ".ecsv": lambda file: (f"{name} [{column.unit}]" for name, column in Table.read(file).columns.items()),
        ".nc": lambda file: xr.load_dataset(file).variables,
    }
    files = [file for file in folder.iterdir() if not file.name.startswith(("census-", "."))]
    return {(file.name, name) for file in files for name in ("", *readers.get(file.suffix, lambda _: ())(file))}


def test_a_download_gives_the_stars_that_it_gave(frozen, tmp_path):
    download = unpacked("download", tmp_path)
    assert json.loads((download / "_download.json").read_text())["format_version"] == 2
    settings = [word.removeprefix("--set=") for word in frozen["commands"]["download"][2:]]
    assert sorted(Stream.load("m68-paper", settings).select(download).stars.source_id) == frozen["selected_ids"]


def test_a_results_folder_opens_and_its_grid_gives_the_fit_that_it_gave(frozen, cli, tmp_path):
    results = unpacked("results", tmp_path)
    assert " finished: 2 of 2" in cli("info", results / "grid.zarr").out
    assert " finished: 8 of 8" in cli("info", results / "draws.zarr").out
    old = json.loads((results / "summary.json").read_text())
    new = Grid.open(results / "grid.zarr").fit("members.csv").summary
    for key in ("n_stars", "age_myr", "stars_per_myr_per_arm", "mass_loss_msun_per_myr_per_arm"):
        assert new[key] == pytest.approx(old[key], rel=0.02), key


def test_run_replaces_its_old_results_and_keeps_their_names(frozen, cli, tmp_path):
    results = unpacked("results", tmp_path)
    names, stars = public_names(results), pd.read_csv(results / "stars.csv")
    assert cli(*frozen["commands"]["results"], "--out", results).status == 0
    assert len(names) > 200 and names - public_names(results) == set()
    assert (results / "report.html").stat().st_size > 0
    assert pd.read_csv(results / "stars.csv").ra.tolist() == stars.ra.tolist()


def test_a_census_goes_on_from_its_old_folder_and_keeps_its_names(frozen, cli, blank_figures, tmp_path):
    out = unpacked("census", tmp_path / "census")
    old = Table.read(out / "census.ecsv")
    folders = [out, *(out / name for name in old["folder"])]
    names = [public_names(folder) for folder in folders]
    for name in ("summary.json", "census-together.json"):  # As if it had been stopped in the last cluster.
        (folders[-1] / name).unlink()
    shutil.rmtree(folders[-1] / "draws.zarr")
    assert cli(*frozen["commands"]["census"], "--out", out).status == 0
    assert [before - public_names(folder) for before, folder in zip(names, folders, strict=True)] == [set()] * 3
    new = Table.read(out / "census.ecsv")
    assert list(new["cluster"]) == list(old["cluster"]) and "failed" not in new["status"]


def test_a_clusters_files_from_an_old_census_still_load(frozen, tmp_path):
    folder = unpacked("census", tmp_path) / "Pal_5"
    stream, old = Stream.load(folder / "stream.toml"), json.loads((folder / "summary.json").read_text())
    assert stream.config.galaxy_prior.measured is not None
    new = Grid.open(folder / "grid.zarr").fit(folder / "members.fits").summary
    assert new["n_stars"] == old["n_stars"] > 100
