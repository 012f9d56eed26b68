"""Which Dask scheduler runs the work, and handing it a row of tasks."""

from __future__ import annotations

import logging
import socket
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import dask
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from streamdask.errors import StreamdaskError
from streamdask.files import Location
from streamdask.progress import note

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

MAX_LOCAL_WORKERS = 256
_USUAL_DASHBOARD_PORT = 8787
_TASKS_AHEAD_PER_THREAD = 4


@contextmanager
def computing(workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Start a local cluster, or join one. With neither, Dask's threads or an active `Client` do the work."""
    if workers is None and scheduler is None:
        yield
        return
    if workers is not None and scheduler is not None:
        raise StreamdaskError("--workers starts a cluster and --scheduler joins one. Give only one of them.")
    if workers is not None and not 1 <= workers <= MAX_LOCAL_WORKERS:
        raise StreamdaskError(f"--workers is {workers}. Give 1 to {MAX_LOCAL_WORKERS}.")
    from distributed import Client

    if scheduler is None:
        client = Client(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",  # A scheduler runs any code that it is sent.
            dashboard_address=f"127.0.0.1:{_dashboard_port()}",
            silence_logs=logging.ERROR,
        )
    else:
        try:
            client = Client(scheduler, timeout=15)
        except (OSError, ValueError):
            raise StreamdaskError(f"No Dask scheduler answers at {scheduler}. Check its address and port.") from None
    with client:
        note(f"Dashboard: {client.dashboard_link}")
        if not client.nthreads():
            note("The cluster has no workers yet. Waiting for one.")
        yield


def active_client() -> Client | None:
    """The client that `dask.compute` would use."""
    return getattr(get_scheduler(), "__self__", None)


def thread_count() -> int:
    client = active_client()
    return max(1, sum(client.nthreads().values())) if client else dask.config.get("num_workers", None) or CPU_COUNT


def workers_can_see(location: Location) -> bool:
    client = active_client()
    return (
        client is None
        or not location.is_local
        or all(client.run(Location.exists, location, on_error="ignore").values())
    )


def send_once(value: Any, token: str) -> Delayed:
    """One key in the graph, which each worker fetches once. Unlike scattered data, it outlives a lost worker."""
    return dask.delayed(_Parcel(value).open, name=f"unpack-{token}")(dask_key_name=f"fitted-tables-{token}")


def map_in_order(
    name: str, function: Callable[[Any, Any], T], shared: Any, items: Sequence[Any], bulky: bool = False
) -> Iterator[T]:
    """function(shared, item) for each item, as tasks named for their step. An item may be a `Delayed`.

    With `bulky`, few tasks run ahead of the caller, so that their results cannot pile up on the workers.
    """
    token, client = uuid.uuid4().hex, active_client()
    tables, ahead = send_once(shared, token), _TASKS_AHEAD_PER_THREAD * thread_count()
    keys = [(f"{name}-{token}", index) for index in range(len(items))]
    if client is None:
        for first in range(0, len(items), ahead):
            wave = zip(items[first : first + ahead], keys[first:], strict=False)
            arguments = [(item if isinstance(item, Delayed) else _Parcel(item), key) for item, key in wave]
            yield from dask.compute(
                *(dask.delayed(_call)(function, tables, item, dask_key_name=key) for item, key in arguments)
            )
        return

    on_workers = client.compute(tables)
    waiting: deque[Any] = deque()
    try:
        for index, (item, key) in enumerate(zip(items, keys, strict=True)):
            argument = client.compute(item, priority=-index) if isinstance(item, Delayed) else _Parcel(item)
            waiting.append(client.submit(_call, function, on_workers, argument, key=key, priority=-index))
            if bulky and len(waiting) >= ahead:
                yield _result(waiting.popleft())
        while waiting:
            yield _result(waiting.popleft())
    finally:
        for future in waiting:
            future.release()


class _Parcel:
    """Keeps Dask from taking a dataclass or a tuple apart in search of collections."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def open(self) -> Any:
        return self.value


def _call(function: Callable[[Any, Any], T], shared: Any, item: Any) -> T:
    return function(shared, item.open() if isinstance(item, _Parcel) else item)


def _result(future: Any) -> Any:
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    try:
        return future.result()
    except KilledWorker:
        raise StreamdaskError("Workers keep dying on one task. Give them more memory, and run this again.") from None
    except FutureCancelledError:
        raise StreamdaskError("The Dask cluster went away. Run the same command again to go on.") from None


def _dashboard_port() -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", _USUAL_DASHBOARD_PORT))
        except OSError:
            return 0
    return _USUAL_DASHBOARD_PORT
