"""Timing, and the peak memory of a command with all of its child processes."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

SHARED = Path(__file__).parent.parent.parent / "shared" / "data"


def best_of(repeats: int, action: Callable[[], object]) -> float:
    """The shortest time in seconds, which is the one least disturbed by other work."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def command(*words: object, cwd: Path | None = None, **environment: str) -> tuple[float, float]:
    """Run `streamdask`, and return its seconds and its peak memory in MB."""
    arguments = [sys.executable, "-m", "streamdask", *map(str, words)]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        arguments, cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=os.environ | environment
    )
    while True:
        with suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
        with suppress(psutil.TimeoutExpired):
            if process.wait(0.25 if time.perf_counter() - start > 1 else 0.01):
                raise RuntimeError(f"streamdask {' '.join(arguments[3:])} failed")
            return time.perf_counter() - start, peak / 1e6


def show(what: str, figure: str, target: str = "") -> None:
    print(f"{what:<58}{figure:<34}{target}", flush=True)


def cpu_seconds(action: Callable[[], object]) -> float:
    """The processor time of an action, with that of the child processes that it waits for."""
    before = sum(os.times()[:4])
    action()
    return sum(os.times()[:4]) - before
