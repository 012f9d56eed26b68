"""Real schedulers and workers, which share no home, cache or working folder with the client."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from parallel.harness import (
    ENDLESS,
    GIVE_UP_SECONDS,
    LARGE_MOCK_FLAGS,
    LARGE_MOCKS,
    SMALL_FLAGS,
    STEPWISE,
    assert_same_bits,
    checkpoints,
    free_port,
    opened,
    running,
    wait_for,
)
from parallel.servers import real_cluster

from streamdask.parallel import cluster as cluster_module

from support import unavailable

GRID = ["grid", "m68-paper", *SMALL_FLAGS]
SIMULATE = ["simulate", "m68-paper", *SMALL_FLAGS, *LARGE_MOCK_FLAGS]
DIE_AFTER_ONE_TASK = """
import os, signal
from distributed import WorkerPlugin

class Die(WorkerPlugin):
    def setup(self, worker):
        self.worker = worker

    def transition(self, key, start, finish, **_):
        is_due = (start, finish) == ("executing", "memory") and "fitted-tables" not in str(key)
        if is_due and hasattr(self.worker, "is_doomed"):
            os.kill(os.getpid(), signal.SIGKILL)

async def dask_setup(worker):
    await worker.plugin_add(Die(), name="die")
"""


@pytest.fixture
def private(cluster, request):
    """A folder of the client's that the workers cannot see."""
    if not cluster.hides_private:
        unavailable("a mount namespace cannot be made here")
    return cluster.private / request.node.originalname


def test_the_commands_join_a_cluster(cli, cluster, tmp_path, monkeypatch, unbroken_mocks, unbroken_grid):
    monkeypatch.chdir(tmp_path)
    for cache in cluster.root.glob("*-home/cache"):  # A census on this cluster leaves one.
        shutil.rmtree(cache)
    steps = ("simulate-chunk", "count-selected")
    before = [cluster.tasks_done(step) for step in steps]
    outcome = cli(*SIMULATE, "--realisations", 12, "--out", "m.zarr", "--scheduler", cluster.address)
    assert f"Dashboard: {cluster.observer.dashboard_link}" in outcome.err
    cli(*GRID, "--realisations", 60, "--out", "g.zarr", "--scheduler", cluster.address)
    assert [cluster.tasks_done(step) - done for step, done in zip(steps, before, strict=True)] == [4, 5]
    assert_same_bits(opened("m.zarr"), unbroken_mocks)
    assert_same_bits(opened("g.zarr"), unbroken_grid)
    assert not list(cluster.root.glob("*-home/cache")) and not list(cluster.root.glob("*-work/*.zarr"))


def test_an_active_client_is_used(stream, cluster):
    def compute():
        mocks = stream.simulate(3040, 3, observe=True, chunks=1).compute()
        return mocks, stream.grid(realisations=3, selection="full").dataset

    steps = ("strip-stars", "map-to-sky", "observe-stars", "count-selected")
    before, on_threads = [cluster.tasks_done(step) for step in steps], compute()
    with cluster.client():
        on_workers = compute()
    assert [cluster.tasks_done(step) - done for step, done in zip(steps, before, strict=True)] == [3, 3, 3, 1]
    for first, second in zip(on_threads, on_workers, strict=True):
        assert_same_bits(first, second)


def test_workers_need_not_see_the_store(stream, cluster, private, unbroken_mocks, unbroken_grid):
    with cluster.client() as client:
        stream.save_mocks(private / "m.zarr", realisations=12, **LARGE_MOCKS)
        stream.grid(private / "g.zarr", realisations=60)
        assert not any(client.run(os.path.exists, private).values())
    assert_same_bits(opened(private / "m.zarr"), unbroken_mocks)
    assert_same_bits(opened(private / "g.zarr"), unbroken_grid)


def test_workers_with_a_copy_of_the_store_leave_no_hole_in_it(stream, cluster, private, tmp_path):
    stream.save_mocks(private, 100, 2)
    shutil.copytree(private, tmp_path / "copy")
    with cluster.client() as client:
        client.run(shutil.copytree, tmp_path / "copy", private)
        stream.save_mocks(private, 100, 6)
    assert_same_bits(opened(private), stream.simulate(100, 6).compute())


@pytest.fixture(scope="module")
def selected(stream, raw_rows):
    stars = stream.select(raw_rows).stars
    assert len(stars) > 50
    return stars


def test_workers_read_a_catalogue_that_they_can_see(stream, cluster, raw_rows, selected, tmp_path, capsys):
    raw_rows[:9000].to_parquet(tmp_path / "a.parquet")
    raw_rows[9000:].to_parquet(tmp_path / "b.parquet")
    before = cluster.tasks_done("select-stars")
    with cluster.client():
        pd.testing.assert_frame_equal(stream.select(tmp_path).stars, selected, check_exact=True)
    assert cluster.tasks_done("select-stars") > before
    assert "read on this machine" not in capsys.readouterr().err


def test_a_catalogue_that_workers_lack_or_hold_another_version_of(
    stream, cluster, private, raw_rows, selected, tmp_path, capsys
):
    path = Path(f"{private}.parquet")
    raw_rows.to_parquet(path)
    raw_rows[::2].to_parquet(tmp_path / "older.parquet")
    with cluster.client() as client:
        for _ in range(2):
            pd.testing.assert_frame_equal(stream.select(path).stars, selected, check_exact=True)
            assert "read on this machine" in capsys.readouterr().err
            client.run(shutil.copy, tmp_path / "older.parquet", path)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_table_in_memory_is_not_sent_through_the_scheduler(stream, cluster, raw_rows, selected):
    table = pd.concat([raw_rows] * 8)
    assert table.memory_usage().sum() > 15e6
    with cluster.client():
        assert len(stream.select(table).stars) == len(selected)


def test_a_killed_worker_changes_nothing(cli, tmp_path, unbroken_mocks, unbroken_grid):
    (tmp_path / "die.py").write_text(DIE_AFTER_ONE_TASK)
    runs = {"grid": (GRID, 60, unbroken_grid), "mocks": (SIMULATE, 12, unbroken_mocks)}
    with ThreadPoolExecutor(1) as pool, real_cluster(tmp_path) as cluster:
        # Each run has only one worker, which is thus sure to get a task. The one that takes over serves the next run.
        doomed, options = "first", ["--preload", tmp_path / "die.py"]
        cluster.add_workers(doomed, options=options)
        for name, (command, count, expected) in runs.items():
            cluster.observer.run(lambda dask_worker: setattr(dask_worker, "is_doomed", True))
            flags = ["--realisations", count, "--out", tmp_path / name, "--scheduler", cluster.address]
            run = pool.submit(cli, *command, *flags)
            assert cluster.processes[doomed].status() == -9
            cluster.add_workers(doomed := f"after-{name}", options=options)
            assert run.result(GIVE_UP_SECONDS).status == 0
            assert_same_bits(opened(tmp_path / name), expected)


def test_collected_results_leave_the_workers(cluster):
    def still_held():
        keys = (key for keys in cluster.observer.has_what().values() for key in keys)
        return [key for key in keys if key[0].startswith("power-") and key[1] < 5]

    with cluster.client():
        results = cluster_module.map_in_order("power", pow, 2, range(8))
        assert [next(results) for _ in range(5)] == [1, 2, 4, 8, 16]
        wait_for(lambda: not still_held(), "their release")
        assert list(results) == [32, 64, 128]


def test_a_scheduler_that_dies_is_named_and_the_run_goes_on_without_it(stream, cli, tmp_path):
    store = tmp_path / "g.zarr"
    with real_cluster(tmp_path) as cluster:
        command = [*STEPWISE, *GRID, *ENDLESS, "--out", store, "--scheduler", cluster.address]
        with running(command, tmp_path / "log") as process:
            wait_for(lambda: "no workers yet" in process.output(), "the notice", process)
            cluster.add_workers("late")
            wait_for(process.realisations_done, "progress", process)
            cluster.observer.close()
            cluster.processes["scheduler"].kill()
            assert process.status() == 2, process.output()
    assert process.output().splitlines()[-1].startswith("Error: The Dask cluster went away.")
    assert "Traceback" not in process.output()
    saved = checkpoints(store)[-1]
    assert cli(*GRID, "--realisations", saved + 1, "--out", store).err.startswith(f"Grid realisations: {saved}/")
    assert_same_bits(opened(store), stream.grid(realisations=saved + 1).dataset)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--workers", 0], "--workers is 0"),
        (["--workers", 1, "--scheduler", "tcp://127.0.0.1:1"], "only one of them"),
        (["--scheduler", "tcp://127.0.0.1:{port}"], "No Dask scheduler answers"),
        (["--scheduler", "http://127.0.0.1:{port}/status"], "No Dask scheduler answers"),
    ],
)
def test_a_wrong_cluster_is_refused(cli, tmp_path, monkeypatch, flags, named):
    monkeypatch.setattr(cluster_module, "_SECONDS_TO_CONNECT", 0.5)
    flags = [str(flag).format(port=free_port()) for flag in flags]
    assert named in cli(*GRID, "--out", tmp_path / "g.zarr", *flags).refusal
    assert not (tmp_path / "g.zarr").exists()
    assert cluster_module.active_client() is None
