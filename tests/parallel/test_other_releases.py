"""A worker that has other code than the client is refused with the cause, whenever it joins."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from parallel.harness import GIVE_UP_SECONDS, SMALL_FLAGS, wait_for
from parallel.servers import real_cluster

from streamdask import StreamdaskError, __version__
from streamdask.parallel.cluster import call_task
from streamdask.parallel.jobs import map_jobs

from support import ROOT

CAUSES = {
    "none": "cannot import streamdask",
    "earlier": r"has streamdask 0\.1\.0, and this client",
    "edited": rf"has streamdask {__version__}\+\w{{8}}, and this client {__version__}\+\w{{8}}",
}


@pytest.fixture(scope="module")
def empty_cluster(tmp_path_factory):
    with real_cluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started


@pytest.fixture
def join(empty_cluster, tmp_path):
    """Starts a worker with one of these installs. It may die on its first task, so nobody waits for it."""

    def start(install):
        package, preload = tmp_path / "streamdask", tmp_path / "install.py"
        preload.write_text(f"import sys\nsys.path.insert(0, {str(tmp_path)!r})\n")
        if install == "none":
            preload.write_text("import sys\nsys.modules['streamdask'] = None\n")
        elif install == "earlier":
            package.mkdir()
            (package / "__init__.py").write_text("__version__ = '0.1.0'\n")
        else:
            shutil.copytree(ROOT / "streamdask", package, ignore=shutil.ignore_patterns("__pycache__"))
            with (package / "errors.py").open("a") as file:
                file.write("# Another commit\n")
        empty_cluster.start_worker(tmp_path.name, options=["--preload", preload])

    yield start
    empty_cluster.remove_worker(tmp_path.name)


@pytest.mark.parametrize("install", CAUSES)
def test_a_worker_that_joins_a_waiting_run_is_refused(cli, empty_cluster, join, tmp_path, install):
    command = ["grid", "m68-paper", *SMALL_FLAGS, "--out", tmp_path / "g.zarr", "--scheduler", empty_cluster.address]
    wait_for(lambda: not empty_cluster.has_tasks(), "an idle cluster")
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(cli, *command)
        wait_for(lambda: run.done() or empty_cluster.has_tasks(), "the first task")
        join(install)
        refusal = run.result(GIVE_UP_SECONDS).refusal
    assert re.search(rf"The worker tcp://127\.0\.0\.1:\d+ {CAUSES[install]}.*Install streamdask", refusal)


def test_a_worker_that_joins_waiting_jobs_is_refused(empty_cluster, join):
    wait_for(lambda: not empty_cluster.has_tasks(), "an idle cluster")
    with ThreadPoolExecutor(1) as pool, empty_cluster.client():
        jobs = pool.submit(lambda: list(map_jobs("job", pow, 2, {"first": 1, "second": 2})))
        wait_for(lambda: jobs.done() or empty_cluster.has_tasks(), "the first task")
        join("earlier")
        with pytest.raises(StreamdaskError, match=CAUSES["earlier"]):
            jobs.result(GIVE_UP_SECONDS)


@pytest.mark.parametrize("install", CAUSES)
def test_a_worker_is_named_as_it_joins_lazy_mocks_and_then_refused(stream, empty_cluster, join, capsys, install):
    wait_for(lambda: not empty_cluster.has_tasks(), "an idle cluster")
    with empty_cluster.client():
        stream.simulate(100, 1)
        join(install)
        wait_for(lambda: re.search(CAUSES[install], capsys.readouterr().err), "the note")
        for work in (lambda: stream.simulate(100, 1), lambda: stream.grid(realisations=1)):
            with pytest.raises(StreamdaskError, match=CAUSES[install]):
                work()


def test_each_task_checks_the_release_for_itself(stream, monkeypatch):
    assert re.search(r"A worker has streamdask .*, and this client 0\.0\.1", str(call_task(pow, 2, 3, "0.0.1")))
    mocks = stream.simulate(100, 1)
    monkeypatch.setattr("streamdask.parallel.lazy_dataset.release", lambda: "9.9")
    with pytest.raises(StreamdaskError, match=r"A worker has streamdask 9\.9"):
        mocks.compute()
