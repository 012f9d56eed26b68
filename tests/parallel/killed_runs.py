"""Repeats one run in child processes, each of which gets SIGKILL one change of the disk later than the last.

Usage: killed_runs.py mocks|grid REALISATIONS FOLDER STRIDE. Each starts from a copy of FOLDER/start, if there is one.
"""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

import dask

from streamdask import Stream
from streamdask.parallel import grid_store

kind, realisations, folder, stride = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]), int(sys.argv[4])
stream = Stream.load("m68-paper", {"grid.bins": 12, "grid.age_step_myr": 100})
dask.config.set(scheduler="synchronous", num_workers=1)
grid_store._SECONDS_BETWEEN_CHECKPOINTS, grid_store._STARS_PER_TASK = 0, (1, 1)


def write(store):
    stream.grid(store, realisations=realisations) if kind == "grid" else stream.save_mocks(store, 100, realisations)


def die_at(moment):
    changes = itertools.count()

    def watch(event, arguments):
        is_change = event in ("os.rename", "os.link", "os.remove") and os.path.lexists(arguments[0])
        if is_change and next(changes) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)


write(folder / "unbroken")
for moment in itertools.count(0, stride):
    store = folder / f"killed-{moment:03}"
    if (folder / "start").exists():
        shutil.copytree(folder / "start", store)
    if (child := os.fork()) == 0:
        die_at(moment)
        write(store)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status != -signal.SIGKILL:
        sys.exit(status)
