"""Runs long jobs as Dask tasks which hand out tasks of their own."""

from __future__ import annotations

import threading
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import dask

from streamdask._utils.release_name import release
from streamdask.errors import StreamdaskError
from streamdask.parallel.cluster import (
    SECONDS_BETWEEN_LOOKS,
    ClusterError,
    Parcel,
    active_client,
    call_task,
    supervising,
)

if TYPE_CHECKING:
    from distributed import Future

T = TypeVar("T")

# Jobs draw figures and catch warnings, and neither is safe in two threads of one process.
_ONE_JOB_AT_A_TIME = threading.Lock()
_SECONDS_TO_FETCH = 30
_WORKERS_DIED = "Workers kept dying on this task. Give them more memory, and run this again."


def map_jobs(
    name: str, function: Callable[[Any, Any], T], shared: Any, items: Mapping[str, Any]
) -> Iterator[tuple[str, T | ClusterError]]:
    """Yield (label, function(shared, item)) as the jobs end. A job that kills its workers yields a `ClusterError`.

    Each worker has one job at a time, and its threads stay free for the tasks of any job. With no cluster the jobs
    take turns in this process, and Dask's threads run their tasks.
    """
    client = active_client()
    if client is None:
        yield from ((label, function(shared, item)) for label, item in items.items())
        return
    from distributed import wait

    token, waiting = uuid.uuid4().hex, deque(items)
    running: dict[str, tuple[str, Future]] = {}  # by worker
    deaths: Counter[str] = Counter()
    submitted: list[Future] = []  # Held to the end, or the dashboard's bar would never fill.

    def submit(label: str, worker: str) -> None:
        arguments = partial(_beside_the_pool, function), Parcel(shared), Parcel(items[label]), release()
        key = f"{name}-{token}", label, deaths[label]
        submitted.append(client.submit(call_task, *arguments, key=key, workers=[worker]))
        running[worker] = label, submitted[-1]

    try:
        with supervising(client) as check:
            # An adaptive cluster starts a worker only for a task. Dask repeats this one if the last worker goes.
            submitted.append(any_worker := client.submit(int, key=f"await-worker-{token}"))
            while waiting or running:
                workers = client.nthreads().keys()
                check.raise_if_failed()
                # Dask would not move these jobs to a worker that joins later, even with `allow_other_workers`.
                for label, future in [running.pop(gone) for gone in running.keys() - workers]:
                    future.release()
                    deaths[label] += 1
                    if deaths[label] > dask.config.get("distributed.scheduler.allowed-failures"):
                        yield label, ClusterError(_WORKERS_DIED)
                    else:
                        waiting.appendleft(label)
                for worker in sorted(workers - running.keys())[: len(waiting)]:
                    submit(waiting.popleft(), worker)
                with suppress(TimeoutError):
                    futures = [future for _, future in running.values()] or [any_worker]
                    wait(futures, timeout=SECONDS_BETWEEN_LOOKS, return_when="FIRST_COMPLETED")
                check.raise_if_failed()
                for worker, (label, future) in list(running.items()):
                    for outcome in _outcome_if_ready(future):
                        del running[worker]
                        yield label, outcome
    finally:
        for future in submitted:
            future.release()


def _outcome_if_ready(future: Future) -> list[Any]:
    """One outcome, or none if the job is unfinished or its worker died as it was asked."""
    from distributed import KilledWorker

    if not future.done():
        return []
    try:
        result = future.result(_SECONDS_TO_FETCH)
    except KilledWorker:
        return [ClusterError(_WORKERS_DIED)]
    except TimeoutError:
        if future.status == "error":  # The job's own
            raise
        return []
    if isinstance(result, StreamdaskError):
        raise result
    return [result]


def _beside_the_pool(function: Callable[[Any, Any], T], shared: Parcel, item: Any) -> T:
    """A job that waited for its tasks in one of the worker's own threads could wait for ever."""
    from distributed import worker_client

    with worker_client(), _ONE_JOB_AT_A_TIME:
        return function(shared.open(), item)
