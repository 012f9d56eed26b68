"""Jobs that hand out tasks of their own, on worker processes."""

import os

import dask
from distributed import Client

from streamdask.parallel.cluster import ClusterError, map_in_order
from streamdask.parallel.jobs import map_jobs


def test_a_job_that_kills_its_worker_fails_alone():
    def job(factor, number):
        if number < 0:
            os._exit(1)
        return sum(map_in_order("multiply", lambda one, other: one * other, factor, range(number)))

    local = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), Client(**local):
        ended = dict(map_jobs("job", job, 10, {"first": 3, "deadly": -1, "last": 5}))
    assert isinstance(ended.pop("deadly"), ClusterError)
    assert ended == {"first": 30, "last": 100}
