"""Refuses a Dask worker that has another release of streamdask, or none, whenever it joins.

Such a worker either gives other numbers, or dies on its first task without a word to the client.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from streamdask._utils.progress import note
from streamdask._utils.release_name import release
from streamdask.errors import StreamdaskError

if TYPE_CHECKING:
    from distributed import Client

# The address and the release of each unsuitable worker that has joined since a client began to listen.
_REPORTS: WeakKeyDictionary[Client, list[tuple[str, str]]] = WeakKeyDictionary()


class ClusterError(StreamdaskError):
    """The Dask cluster failed. What was stored is sound, so the run can be resumed."""


class WorkerCheck:
    """Covers the workers that are there at `start`, and all that join later."""

    def __init__(self, client: Client) -> None:
        self._client, self._reports = client, _REPORTS.setdefault(client, [])
        self._earlier_reports = len(self._reports)

    def start(self, announce: bool = False) -> None:
        """With `announce`, a late worker is named on standard error, for work that the user computes."""
        client, reports, topic, installed = self._client, self._reports, f"streamdask-{release()}", _release_finder()

        def record(event: tuple[float, tuple[str, str]]) -> None:
            address, found = event[1]
            reports.append((address, found))
            if announce:
                note(str(mismatch(found, release(), address)))

        client.subscribe_topic(topic, record)
        with suppress(OSError):  # A worker left just now. The scheduler has the plugin all the same.
            client.register_plugin(_reporter(installed, release(), topic), name=topic)
        for address, found in client.run(installed, on_error="ignore").items():
            if found != release():
                raise mismatch(found, release(), address)

    def raise_if_failed(self) -> None:
        for address, found in self._reports[self._earlier_reports :]:
            raise mismatch(found, release(), address) from None


def mismatch(found: str, wanted: str, address: str = "") -> ClusterError:
    worker = f"The worker {address}" if address else "A worker"
    cause = f"has streamdask {found}, and this client {wanted}" if found else "cannot import streamdask"
    return ClusterError(f"{worker} {cause}. Install streamdask on every worker as on this client, and run this again.")


# What follows is defined within functions, so that Dask sends the code itself: the worker may not have this file.


def _release_finder() -> Callable[[], str]:
    def installed() -> str:
        with suppress(Exception):
            return pkgutil.resolve_name("streamdask._utils.release_name:release")()
        with suppress(Exception):  # Releases up to 0.3.0 have only a version.
            return pkgutil.resolve_name("streamdask:__version__")
        return ""

    return installed


def _reporter(installed: Callable[[], str], wanted: str, topic: str) -> Any:
    from distributed import WorkerPlugin

    class ReportOtherRelease(WorkerPlugin):
        idempotent = True

        async def setup(self, worker: Any) -> None:
            """A new worker takes no task until this returns."""
            if (found := installed()) != wanted:
                await worker.scheduler.log_event(topic=topic, msg=(worker.address, found))

    return ReportOtherRelease()
