"""Runs long jobs as Dask tasks which hand out tasks of their own."""

from __future__ import annotations

import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from streamdask._utils.version import __version__
from streamdask.errors import StreamdaskError
from streamdask.parallel.cluster import ClusterError, Parcel, active_client, call_task, check_installed, explaining

if TYPE_CHECKING:
    from distributed import Future

T = TypeVar("T")

# Jobs draw figures and catch warnings, and neither is safe in two threads of one process.
_ONE_JOB_AT_A_TIME = threading.Lock()
_SECONDS_BETWEEN_LOOKS = 0.5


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
    running: dict[Future, tuple[str, str]] = {}
    submitted: list[Future] = []  # Held to the end, or the dashboard's bar would never fill.

    def submit(label: str, worker: str) -> None:
        arguments = partial(_beside_the_pool, function), Parcel(shared), Parcel(items[label]), __version__
        key = f"{name}-{token}", label
        submitted.append(client.submit(call_task, *arguments, key=key, workers=[worker], allow_other_workers=True))
        running[submitted[-1]] = label, worker

    try:
        with explaining(client):
            client.wait_for_workers(1)
            check_installed(client)
            while waiting or running:
                client.wait_for_workers(1)
                for worker in sorted(client.nthreads().keys() - {worker for _, worker in running.values()}):
                    if waiting:
                        submit(waiting.popleft(), worker)
                with suppress(TimeoutError):
                    wait(list(running), timeout=_SECONDS_BETWEEN_LOOKS, return_when="FIRST_COMPLETED")
                for future in [each for each in running if each.done()]:
                    yield running.pop(future)[0], _outcome(future)
    finally:
        for future in submitted:
            future.release()


def _outcome(future: Future) -> Any:
    from distributed import KilledWorker

    try:
        result = future.result()
    except KilledWorker:
        return ClusterError("Workers kept dying on this task. Give them more memory, and run this again.")
    if isinstance(result, StreamdaskError):
        raise result
    return result


def _beside_the_pool(function: Callable[[Any, Any], T], shared: Parcel, item: Any) -> T:
    """A job that waited for its tasks in one of the worker's own threads could wait for ever."""
    from distributed import worker_client

    with worker_client(), _ONE_JOB_AT_A_TIME:
        return function(shared.open(), item)
