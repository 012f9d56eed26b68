"""SIGKILL, Ctrl-C and a full disk."""

import re
import shutil
import sys
import warnings
from pathlib import Path

import pytest
from parallel.harness import (
    BIN,
    ENDLESS,
    LARGE_MOCK_FLAGS,
    SMALL_FLAGS,
    STEPWISE,
    assert_same_bits,
    can_mount,
    checkpoints,
    chunk_stamps,
    opened,
    running,
    wait_for,
    whole_chunk_stamps,
    with_own_disk,
)

from streamdask import Grid, StreamdaskError

from support import unavailable

GRID = ["grid", "m68-paper", *SMALL_FLAGS]
SIMULATE = ["simulate", "m68-paper", *SMALL_FLAGS, *LARGE_MOCK_FLAGS]


def killed_stores(kind, realisations, folder, stride):
    command = [sys.executable, Path(__file__).with_name("killed_runs.py"), kind, realisations, folder, stride]
    with running(command, folder / "log") as process:
        assert process.status() == 0, process.output()
    stores = sorted(folder.glob("killed-*"))
    assert len(stores) > 10
    return stores


def as_xarray_sees(store):
    try:
        with warnings.catch_warnings(action="ignore"):  # of the missing consolidated metadata
            return opened(store)
    except FileNotFoundError:
        return None


def assert_is_tidy(store):
    assert not list(store.rglob("*.streamdask-partial"))
    assert not [*store.glob("_streamdask/asked-*"), *checkpoints(store)]
    assert len(list(store.glob("_streamdask/finished-*"))) == 1


@pytest.mark.parametrize("before", [0, 1], ids=["new", "extended"])
def test_a_grid_survives_sigkill_at_any_moment(stream, cli, tmp_path, before):
    whole = {}
    if before:
        whole[before] = stream.grid(tmp_path / "start", realisations=before).dataset
    stores = killed_stores("grid", 6, tmp_path, 2)
    whole[6], resumed_from = opened(tmp_path / "unbroken"), set()
    for store in stores:
        if (seen := as_xarray_sees(store)) is not None:
            assert_same_bits(seen, whole[seen.attrs["realisations"]])
        try:
            grid = Grid.open(store)
        except StreamdaskError:
            assert " finished" not in cli("info", store).out
        else:
            assert grid.realisations == 6 or not (store / "_streamdask/asked-6").exists()
            assert_same_bits(grid.dataset, whole[grid.realisations])

        saved = 6 if (store / "_streamdask/finished-6").exists() else max([before, *checkpoints(store)])
        rerun = cli(*GRID, "--realisations", 6, "--out", store)
        assert "is reused" in rerun.err or rerun.err.startswith(f"Grid realisations: {saved}/6")
        resumed_from.add(saved)
        assert_same_bits(opened(store), whole[6])
        assert_is_tidy(store)
    assert len(resumed_from) == 3  # the start, a checkpoint and the end


@pytest.mark.parametrize("before", [0, 2], ids=["new", "extended"])
def test_mocks_survive_sigkill_at_any_moment(stream, cli, tmp_path, before):
    if before:
        stream.save_mocks(tmp_path / "start", 100, before)
    stores = killed_stores("mocks", 6, tmp_path, 5)
    whole = opened(tmp_path / "unbroken")
    for store in stores:
        count = 0
        if (seen := as_xarray_sees(store)) is not None:
            count = seen.attrs["realisations"]
            assert_same_bits(seen, whole.isel(realisation=slice(count)).assign_attrs(realisations=count))
        if count < 6 and (store / "_streamdask/asked-6").exists():
            assert re.search(r"unfinished: \d of 6 realisations", cli("info", store).out)

        kept = whole_chunk_stamps(store)
        stream.save_mocks(store, 100, 6)
        assert kept.items() <= chunk_stamps(store).items()
        assert_same_bits(opened(store), whole)
        assert_is_tidy(store)


def test_ctrl_c_keeps_a_grids_progress(stream, cli, members, tmp_path):
    store = tmp_path / "g.zarr"
    with running([*STEPWISE, *GRID, *ENDLESS, "--out", store], tmp_path / "log") as process:
        done = wait_for(process.realisations_done, "progress", process)
        process.press_ctrl_c()
        assert process.status() == 130
    assert process.output().splitlines()[-1].startswith("Interrupted.")
    assert "Traceback" not in process.output()

    (saved,) = checkpoints(store)
    assert saved >= done
    assert f"unfinished: {saved} of 10000 realisations" in cli("info", store).out
    refusal = cli("fit", store, "--members", members, "--out", tmp_path / "results").refusal
    assert f"has {saved} of 10000 realisations" in refusal
    assert not (tmp_path / "results").exists()

    # A smaller grid can be had meanwhile, and the checkpoint waits.
    cli(*GRID, "--realisations", 2, "--out", store)
    assert " finished: 2 of 2 " in cli("info", store).out
    assert cli(*GRID, "--realisations", saved + 1, "--out", store).err.startswith(f"Grid realisations: {saved}/")
    assert_same_bits(opened(store), stream.grid(realisations=saved + 1).dataset)


def test_ctrl_c_keeps_the_chunks_of_mocks(cli, tmp_path, unbroken_mocks):
    store = tmp_path / "m.zarr"
    with running([BIN / "streamdask", *SIMULATE, *ENDLESS, "--out", store], tmp_path / "log") as process:
        wait_for(lambda: list(store.glob("radial_velocity/[0-9]*")), "a chunk", process)
        process.press_ctrl_c()
        assert process.status() == 130
    assert "Traceback" not in process.output()
    assert re.search(r"unfinished: [1-9]\d* of 10000 realisations", cli("info", store).out)
    kept = whole_chunk_stamps(store)
    cli(*SIMULATE, "--realisations", 12, "--out", store)
    assert kept.items() <= chunk_stamps(store).items()
    assert_same_bits(opened(store), unbroken_mocks)


@pytest.fixture
def small_disk(tmp_path):
    """A tmpfs of 128 MB, reached through the process whose mount namespace holds it."""
    folder = tmp_path / "disk"
    folder.mkdir()
    if not can_mount(folder):
        unavailable("a small disk cannot be mounted here")
    command = with_own_disk(folder, "128m", ["sh", "-c", "echo mounted; exec sleep infinity"])
    with running(command, tmp_path / "disk.log") as holder:
        wait_for(lambda: "mounted" in holder.output(), "the disk", holder)
        yield Path(f"/proc/{holder.pid}/root{folder}")


def fill(disk, leaving):
    (disk / "filler").unlink(missing_ok=True)
    (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free - leaving))


def test_mocks_survive_a_full_disk(cli, small_disk, unbroken_mocks):
    store = small_disk / "m.zarr"
    command = [*SIMULATE, "--realisations", 12, "--out", store]
    cli(*SIMULATE, "--realisations", 3, "--out", store)
    fill(small_disk, leaving=45_000_000)
    assert "No space is left" in cli(*command).refusal
    assert "unfinished" in cli("info", store).out
    assert opened(store).sizes["realisation"] == 3
    kept = whole_chunk_stamps(store)
    (small_disk / "filler").unlink()
    assert cli(*command).status == 0
    assert kept.items() < chunk_stamps(store).items()
    assert_same_bits(opened(store), unbroken_mocks)


@pytest.mark.parametrize("leaving", [0, 40_000, 200_000, 400_000], ids=["record", "tally", "arrays", "results"])
def test_a_run_survives_a_full_disk(stream, cli, small_disk, members, leaving):
    results = small_disk / "results"
    command = [
        "run",
        "m68-paper",
        "--fixed-galaxy",
        *SMALL_FLAGS,
        "--realisations",
        3,
        "--members",
        members,
        "--out",
        results,
    ]
    fill(small_disk, leaving)
    assert "No space is left" in cli(*command).refusal
    assert not (results / "summary.json").exists()
    (small_disk / "filler").unlink()
    assert cli(*command).status == 0
    assert_same_bits(opened(results / "grid.zarr"), stream.grid(realisations=3).dataset)
    assert (results / "summary.json").exists()
