"""A Dask cluster of real processes, a server of buckets, and a relay that can be cut."""

import json
import os
import shutil
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress

import matplotlib
from distributed import Client
from parallel.harness import BIN, can_mount, free_port, is_listening, running, wait_for, with_own_disk

from support import ROOT, STARTUP, unavailable


class Cluster:
    """Each process has its own home, cache and working folder. Workers see an empty disk in place of `private`."""

    def __init__(self, root, stack, dashboard):
        self.root, self._stack, self.processes = root, stack, {}
        self.private = root / "private"
        self.private.mkdir()
        self.hides_private = can_mount(self.private)
        file = root / "scheduler.json"
        options = ["--host", "127.0.0.1", "--port", 0, "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
        options += [] if dashboard else ["--no-dashboard"]  # Bokeh takes a second to import.
        scheduler = self._start("scheduler", [BIN / "dask", "scheduler", *options])
        wait_for(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler's address", scheduler)
        self.address = json.loads(file.read_text())["address"]
        self.observer = stack.enter_context(Client(self.address, set_as_default=False, timeout=60))

    def start_worker(self, name, options=()):
        command = [BIN / "dask", "worker", self.address, "--name", name, "--host", "127.0.0.1", "--nthreads", 1]
        command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", *options]
        self._start(name, with_own_disk(self.private, "200m", command) if self.hides_private else command)

    def add_workers(self, *names, options=()):
        for name in names:
            self.start_worker(name, options)
        for name in names:
            wait_for(lambda name=name: name in self._worker_names(), f"the worker {name}", self.processes[name])

    def remove_worker(self, name):
        self.processes[name].kill()
        wait_for(lambda: name not in self._worker_names(), f"the end of the worker {name}")

    def client(self):
        return Client(self.address, timeout=60)

    def has_tasks(self):
        return self.observer.run_on_scheduler(lambda dask_scheduler: bool(dask_scheduler.tasks))

    def tasks_done(self, step):
        return sum(1 for task in self.observer.get_task_stream() if step in str(task["key"]))

    def logs(self):
        return "".join(process.output() for process in self.processes.values())

    def _worker_names(self):
        return {worker["name"] for worker in self.observer.scheduler_info()["workers"].values()}

    def _start(self, name, command):
        home, work = self.root / f"{name}-home", self.root / f"{name}-work"
        home.mkdir()
        work.mkdir()
        shutil.copy(ROOT / ".galpyrc", home)
        environment = {
            "PATH": os.environ["PATH"],
            "PYTHONPATH": os.pathsep.join([str(STARTUP), str(ROOT)]),
            "HOME": str(home),
            "MPLCONFIGDIR": matplotlib.get_cachedir(),  # or each worker would index the fonts again
            "OMP_NUM_THREADS": "1",
            "GLIBC_TUNABLES": os.environ.get("GLIBC_TUNABLES", ""),
            "STREAMDASK_CACHE": str(home / "cache"),
            "DASK_TEMPORARY_DIRECTORY": str(work),
            # Of no use: the client's values have to travel.
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{free_port()}",
            "AWS_ACCESS_KEY_ID": "worker-key",
            "AWS_SECRET_ACCESS_KEY": "worker-secret",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_MAX_ATTEMPTS": "1",
        }
        environment |= {name: value for name, value in os.environ.items() if name.startswith("DASK_DISTRIBUTED__")}
        process = running(command, self.root / f"{name}.log", cwd=work, env=environment)
        self.processes[name] = self._stack.enter_context(process)
        return self.processes[name]


@contextmanager
def real_cluster(root, *workers, dashboard=False):
    with ExitStack() as stack:
        cluster = Cluster(root, stack, dashboard)
        cluster.observer.get_task_stream()  # The first call starts the recording.
        cluster.add_workers(*workers)
        yield cluster


@contextmanager
def moto_server(folder):
    """An imitation of S3. Gives its port."""
    if not (BIN / "moto_server").exists():
        unavailable("moto's server is not installed")
    port = free_port()
    with running([BIN / "moto_server", "--host", "127.0.0.1", "--port", port], folder / "moto.log") as server:
        wait_for(lambda: is_listening(port), "moto", server)
        yield port


class Relay:
    """Passes TCP on to a port of this machine, until it is closed or a request holds `close_at`."""

    def __init__(self, target):
        self._target, self._sockets = target, []
        self.port, self.close_at, self.heads = 0, None, []
        self.closed, self._changing = threading.Event(), threading.Lock()
        self.open()
        self.url = f"http://127.0.0.1:{self.port}"

    def open(self):
        with self._changing:
            listener = socket.create_server(("127.0.0.1", self.port))
            self.port = listener.getsockname()[1]
            self._sockets.append(listener)
            self.closed.clear()
        threading.Thread(target=self._accept, args=(listener,), daemon=True).start()

    def close(self):
        with self._changing:
            self.closed.set()  # Before a client can notice.
            sockets, self._sockets = self._sockets, []
            for each in sockets:
                with suppress(OSError):
                    each.shutdown(socket.SHUT_RDWR)
                each.close()

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                near = listener.accept()[0]
                with self._changing:
                    if listener not in self._sockets:  # It was closed as this client came.
                        near.close()
                        return
                    far = socket.create_connection(("127.0.0.1", self._target))
                    self._sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if data.startswith((b"GET /", b"PUT /", b"HEAD /", b"DELETE /")):
                    self.heads.append(data.partition(b"\r\n\r\n")[0])
                    if self.close_at and self.close_at in self.heads[-1]:
                        self.close_at = None
                        self.close()
                        return
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
