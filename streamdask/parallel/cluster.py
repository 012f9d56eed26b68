"""Which Dask scheduler runs the work, and handing it a sequence of tasks."""

from __future__ import annotations

import logging
import socket
import sys
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

import dask
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from streamdask._utils.progress import note
from streamdask._utils.release_name import release
from streamdask.errors import StreamdaskError
from streamdask.parallel.allocator import tune_worker
from streamdask.parallel.worker_check import ClusterError as ClusterError
from streamdask.parallel.worker_check import WorkerCheck, mismatch

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")

MAX_LOCAL_WORKERS = 256
SECONDS_BETWEEN_LOOKS = 0.2
_USUAL_DASHBOARD_PORT = 8787
_SECONDS_TO_CONNECT = 15
_TASKS_AHEAD_PER_THREAD = 4
# Dask's profiler calls sys._current_frames, which can freeze the whole process in Python 3.11 (CPython gh-106883).
_PROFILER_OFF = {"distributed.worker.profile.enabled": False} if sys.version_info < (3, 12) else {}
# Each process would otherwise wake 50 times a second, only to see whether it still responds.
_RARE_TICKS = {"distributed.admin.tick.interval": "500ms"}
_LEAVE_CTRL_C_TO_THE_CLIENT = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"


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
        with dask.config.set(_PROFILER_OFF | _RARE_TICKS):
            client = Client(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",  # A scheduler runs any code that it is sent.
                dashboard_address=f"127.0.0.1:{_dashboard_port()}",
                silence_logs=logging.CRITICAL,  # A task's error reaches the client anyway.
                preload=[_LEAVE_CTRL_C_TO_THE_CLIENT],
            )
    else:
        try:
            # A default client that fails to connect stays the default, and later work would wait on it for ever.
            Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False).close()
            client = Client(scheduler, timeout=_SECONDS_TO_CONNECT)
        except (OSError, ValueError):
            raise StreamdaskError(f"No Dask scheduler answers at {scheduler}. Check its address and port.") from None
    try:
        note(f"Dashboard: {client.dashboard_link}")
        if not client.nthreads():
            note("The cluster has no workers yet. Waiting for one.")
        yield
    finally:
        # Dask logs tracebacks as it parts from busy workers or a dead scheduler, which would bury our one line.
        before = logging.root.manager.disable
        logging.disable(logging.CRITICAL)
        try:
            client.close()
        finally:
            logging.disable(before)


def active_client() -> Client | None:
    """The client that `dask.compute` would use."""
    return getattr(get_scheduler(), "__self__", None)


def thread_count() -> int:
    client = active_client()
    return max(1, sum(client.nthreads().values())) if client else _local_threads()


def _local_threads() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


def send_once(value: Any, token: str) -> Delayed:
    """Put a value in the graph, for each worker to fetch once. Unlike scattered data, it outlives a lost worker."""
    return dask.delayed(Parcel(value).open, name=f"unpack-{token}")(dask_key_name=f"fitted-tables-{token}")


def map_in_order(
    name: str,
    function: Callable[[Any, Any], T],
    shared: Any,
    items: Sequence[Any],
    bulky: bool = False,
    on_client: bool = False,
) -> Iterator[T]:
    """Yield function(shared, item) for each item, computed as Dask tasks of this name. An item may be a `Delayed`.

    The dashboard cuts a name of more than 15 characters short.
    With `bulky`, few tasks run ahead of the caller, so that their results cannot pile up on the workers.
    With `on_client`, this machine's threads do the work even if there is a cluster.
    """
    for wave in map_in_waves(name, function, shared, items, bulky, on_client):
        yield from wave


def map_in_waves(
    name: str,
    function: Callable[[Any, Any], T],
    shared: Any,
    items: Sequence[Any],
    bulky: bool = False,
    on_client: bool = False,
) -> Generator[list[T], None, None]:
    """As `map_in_order`, with the results that arrive together in one list."""
    token, client = uuid.uuid4().hex, active_client()
    tables = send_once(shared, token)
    tasks = [
        ((f"{name}-{token}", index), item if isinstance(item, Delayed) else Parcel(item))
        for index, item in enumerate(items)
    ]
    if client is None or on_client:
        ahead, scheduler = _TASKS_AHEAD_PER_THREAD * _local_threads(), "threads" if client else None
        for first in range(0, len(tasks), ahead):
            wave = [
                dask.delayed(call_task)(function, tables, item, release(), dask_key_name=key)
                for key, item in tasks[first : first + ahead]
            ]
            yield [_unless_refused(result) for result in dask.compute(*wave, scheduler=scheduler)]
        return

    waiting: deque[Future] = deque()
    receipts: list[Future] = []
    try:
        with supervising(client) as check:
            on_workers = client.compute(tables)
            for index, (key, item) in enumerate(tasks):
                argument = client.compute(item, priority=-index) if isinstance(item, Delayed) else item
                waiting.append(
                    client.submit(call_task, function, on_workers, argument, release(), key=key, priority=-index)
                )
                # Counted anew each time, since a queueing system starts its workers one by one.
                if bulky and len(waiting) >= _TASKS_AHEAD_PER_THREAD * thread_count():
                    yield [_collect(waiting.popleft(), receipts, check)]
            while waiting:
                yield [_collect(waiting.popleft(), receipts, check)]
    finally:
        for future in (*waiting, *receipts):
            future.release()


def _collect(future: Future, receipts: list[Future], check: WorkerCheck) -> Any:
    """Fetch a result, and leave an empty task that depends on it.

    The dashboard drops a task that nothing depends on, so without receipts its bar would shrink and never fill.
    """
    from distributed import wait

    while not future.done():
        check.raise_if_failed()
        with suppress(TimeoutError):
            wait(future, timeout=SECONDS_BETWEEN_LOOKS)
        if not future.done():  # Dask would do a dead worker's tasks again for the sake of their receipts.
            receipts[:] = [receipt for receipt in receipts if receipt.status != "lost"]
    check.raise_if_failed()
    result = _unless_refused(future.result())
    receipts.append(future.client.submit(_receipt, future, key=f"collected-{uuid.uuid4().hex}", priority=1))
    return result


def _receipt(_: Any) -> None:
    return None


class Parcel:
    """Keeps Dask from taking a dataclass or a tuple apart in search of collections."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def open(self) -> Any:
        return self.value


def call_task(function: Callable[[Any, Any], T], shared: Any, item: Any, wanted: str) -> T | StreamdaskError:
    """A refusal travels as a result, or the worker would log it at length beside the client's one line."""
    if wanted != release():
        return mismatch(release(), wanted)
    tune_worker()
    try:
        return function(shared, item.open() if isinstance(item, Parcel) else item)
    except StreamdaskError as error:
        return error


def _unless_refused(result: T | StreamdaskError) -> T:
    if isinstance(result, StreamdaskError):
        raise result
    return result


@contextmanager
def supervising(client: Client) -> Iterator[WorkerCheck]:
    """Check the workers, and turn the ways in which a cluster fails into one line."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    check = WorkerCheck(client)
    try:
        check.start()
        yield check
    except StreamdaskError:
        raise
    except Exception as error:
        check.raise_if_failed()
        if isinstance(error, KilledWorker):
            raise ClusterError("Workers keep dying on one task. Give them more memory, and run this again.") from None
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            raise ClusterError("The Dask cluster went away. Run the same command again to go on.") from None
        if isinstance(error, ImportError) or "deserialization of the task graph" in str(error):
            raise ClusterError(
                f"The cluster cannot load this task. Install streamdask {release()} on its scheduler and workers."
            ) from error
        raise


def _dashboard_port() -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", _USUAL_DASHBOARD_PORT))
        except OSError:
            return 0
    return _USUAL_DASHBOARD_PORT
