"""`--workers`, and what its dashboard shows in a real browser."""

import os
import re
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
from astropy.table import Table
from parallel.harness import (
    BIN,
    ENDLESS,
    SMALL,
    SMALL_FLAGS,
    STEPWISE,
    assert_same_bits,
    checkpoints,
    opened,
    running,
    wait_for,
)

from streamdask import Stream

# Bokeh draws on a canvas, so the labels of the progress bars are read from the table behind them.
PROGRESS_BARS = """() => (window.Bokeh?.documents ?? []).flatMap(document => [...document.all_models])
    .filter(model => model.data?.["show-name"] && model.data.done)
    .flatMap(model => [...model.data["show-name"]].map((name, row) => [name, model.data.done[row]]))"""


def bars(page):
    """The tasks that are done, and all tasks, of each step."""
    return {name: tuple(map(int, label.split("/"))) for name, label in page.evaluate(PROGRESS_BARS)}


@pytest.fixture
def maps(tmp_path):
    """Mock maps of dust and of M10, as large as the real ones, for the workers to fetch."""
    pixels, rng = 12 * 64**2, np.random.default_rng(0)
    dust = Table({"EBV": rng.uniform(0, 0.2, pixels)}, meta={"ORDERING": "RING", "COORDSYS": "G"})
    dust.write(tmp_path / "dust.fits")
    np.save(tmp_path / "m10.npy", rng.uniform(20.5, 21.2, pixels))
    return {"survey.dust_file": str(tmp_path / "dust.fits"), "survey.m10_file": str(tmp_path / "m10.npy")}


def test_a_local_cluster_shows_its_progress_and_stops_at_ctrl_c(page, maps, cli, tmp_path):
    store = tmp_path / "g.zarr"
    grid = ["grid", "m68-paper", *SMALL_FLAGS, *(f"--set={key}={path}" for key, path in maps.items()), "--out", store]
    with running([*STEPWISE, *grid, *ENDLESS, "--workers", 2], tmp_path / "log") as process:
        link = wait_for(lambda: re.search(r"Dashboard: (\S+)\n", process.output()), "the address", process)[1]
        assert link.startswith("http://127.0.0.1:")
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        sockets = [each for member in family for each in member.net_connections() if each.status == "LISTEN"]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}

        wait_for(process.realisations_done, "progress", process)
        with paused(family[1:]):
            page.goto(link)
            wait_for(lambda: bars(page), "the bars", process)
        # Six realisations a task. Those that the client has collected must stay in the bar.
        collected = process.realisations_done() // 6
        wait_for(lambda: bars(page).get("collected", (0,))[0] > collected + 3, "progress in the browser", process)
        with paused(family[1:]):
            shown = bars(page)
            page.screenshot(path=tmp_path / "dashboard.png")
            page.close()
        assert shown.keys() == {"fitted-tables", "count-selected", "collected"}
        assert shown["count-selected"][0] > collected + 3 and shown["count-selected"][1] == 1667

        process.press_ctrl_c()
        assert process.status() == 130
        wait_for(lambda: not any(map(is_alive, family)), "the workers' end")
    ours = ("Dashboard: ", "Grid realisations: ", "Interrupted. ")
    assert [line for line in process.output().splitlines() if not line.startswith(ours)] == []

    saved = checkpoints(store)[-1]
    assert cli(*grid, "--realisations", saved + 1).err.startswith(f"Grid realisations: {saved}/")
    assert_same_bits(opened(store), Stream.load("m68-paper", SMALL | maps).grid(realisations=saved + 1).dataset)


@contextmanager
def paused(workers):
    """Or they would keep both cores from the browser."""
    for worker in workers:
        worker.suspend()
    yield
    for worker in workers:
        worker.resume()


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_local_workers_end_with_a_killed_client(tmp_path):
    store = tmp_path / "g.zarr"
    command = [BIN / "streamdask", "grid", "m68-paper", *SMALL_FLAGS, *ENDLESS, "--workers", 1]
    with running([*command, "--out", store], tmp_path / "log") as process:
        wait_for(store.exists, "the store", process)
        workers = psutil.Process(process.pid).children(recursive=True)
        assert workers
        process.kill()
        wait_for(lambda: not any(map(is_alive, workers)), "the workers' end")


@pytest.mark.filterwarnings("error:Sending large graph")
def test_lazy_mocks_show_their_steps(page, maps, cluster, tmp_path):
    with cluster.client():
        page.goto(cluster.observer.dashboard_link)
        mocks = Stream.load("m68-paper", maps).simulate(3040, 8, observe=True, chunks=2)[["ra", "bp_rp"]].persist()
        steps = dict.fromkeys(["strip-stars", "map-to-sky", "observe-stars", "ra", "bp_rp"], (4, 4))
        wait_for(lambda: steps.items() <= bars(page).items(), "the steps' names")
        page.screenshot(path=tmp_path / "dashboard.png")
        assert np.isfinite(mocks.ra.values).all()


@pytest.mark.filterwarnings("error:Sending large graph")
def test_the_finest_maps_make_no_large_graph(cluster, raw_rows, tmp_path):
    noise = np.random.default_rng(0).random(12 * 256**2)
    np.save(tmp_path / "dust.npy", 0.05 * noise)
    np.save(tmp_path / "m10.npy", 21 + 0.1 * noise)
    raw_rows.to_parquet(tmp_path / "rows.parquet")
    maps = {f"survey.{name}_file": os.fspath(tmp_path / f"{name}.npy") for name in ("dust", "m10")}
    stream = Stream.load("m68-paper", SMALL | maps)
    with cluster.client():
        assert stream.simulate(3040, 100_000, observe=True).detected[:2].values.any()
        assert stream.grid(realisations=1, selection="full").realisations == 1
        assert len(stream.select(tmp_path / "rows.parquet").stars)
