"""A cluster that starts with no workers, and loses one midway, gives the numbers that threads give."""

import json
from contextlib import contextmanager

import pytest
from distributed import Client, LocalCluster
from parallel.harness import SMALL_FLAGS

from streamdask.parallel.cluster import map_in_order
from streamdask.parallel.jobs import map_jobs

from support import ROOT

INPUTS = ROOT / "tests/data/release-0.3.0"
QUICK = [*SMALL_FLAGS, "--set=grid.max_age_myr=4000", "--complete", "--draws=4", "--realisations=2"]
WORDS = {
    "run": ["m68-paper", "--members", INPUTS / "members.csv"],
    "census": ["--members", INPUTS / "lists", "--clusters", INPUTS / "clusters.ecsv", "--only=M68"],
}
WORDS["census"] += ["--engine=orbits", "--set=search.radius_deg=12", "--set=mass_prior.falls=false"]
# Dies once, as one of our tasks ends. In a census that task is a part of a cluster's job, which is then lost too.
DIE_ONCE = """
import os, pathlib, signal
from distributed import WorkerPlugin

class Die(WorkerPlugin):
    def setup(self, worker):
        self.worker = worker

    def transition(self, key, start, finish, **_):
        is_due = (start, finish) == ("executing", "memory") and isinstance(key, tuple)
        if is_due and bool(self.worker.state.long_running) == {within_a_job} and not os.path.exists({mark!r}):
            pathlib.Path({mark!r}).touch()
            os.kill(os.getpid(), signal.SIGKILL)

async def dask_setup(worker):
    await worker.plugin_add(Die(), name="die")
"""


@contextmanager
def adaptive_cluster(preload):
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, preload=[preload], **local) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="200ms", wait_count=100)
        assert not client.nthreads()
        yield


def summaries(folder):
    files = [*folder.glob("**/summary.json"), *folder.glob("census.json")]
    return {str(file.relative_to(folder)): json.loads(file.read_text()) for file in files}


@pytest.mark.parametrize("name", ["run", "census"])
def test_the_same_numbers_as_on_threads(cli, blank_figures, tmp_path, name):
    command, mark = [name, *WORDS[name], *QUICK, "--out"], tmp_path / "killed"
    assert cli(*command, tmp_path / "threads").status == 0
    with adaptive_cluster(DIE_ONCE.format(within_a_job=name == "census", mark=str(mark))):
        outcome = cli(*command, tmp_path / "adaptive")
    assert outcome.status == 0 and mark.exists(), outcome
    expected = summaries(tmp_path / "threads")
    assert len(expected) == {"run": 1, "census": 2}[name]
    assert summaries(tmp_path / "adaptive") == expected


def test_the_job_of_the_last_worker_goes_to_the_next_that_starts(tmp_path):
    def job(base, count):
        return sum(map_in_order("power", pow, base, range(count)))

    with adaptive_cluster(DIE_ONCE.format(within_a_job=True, mark=str(tmp_path / "killed"))):
        assert list(map_jobs("job", job, 2, {"first": 3, "second": 4})) == [("first", 7), ("second", 15)]
    assert (tmp_path / "killed").exists()
