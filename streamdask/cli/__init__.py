"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import atexit
import gc
import itertools
import os
import sys
import warnings
from contextlib import nullcontext
from typing import Annotated, Any

import typer

from streamdask._utils.version import __version__
from streamdask.cli.calibrate import calibrate
from streamdask.cli.census import census
from streamdask.cli.clusters import clusters
from streamdask.cli.info import info
from streamdask.cli.init import init
from streamdask.cli.measure import fit, run
from streamdask.cli.options import with_groups
from streamdask.cli.query import query
from streamdask.cli.select import select
from streamdask.cli.stores import grid, simulate
from streamdask.cli.validate import compare, validate
from streamdask.errors import StreamdaskError, StreamdaskWarning
from streamdask.io.scratch import temporary_folder_for

USER_MISTAKE, INTERRUPTED = 2, 130

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (run, census, clusters, simulate, grid, fit, query, select, calibrate, init, validate, compare, info):
    app.command()(with_groups(command))


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """The age of a globular cluster's stellar stream, and the rate at which the cluster loses mass."""
    if context.invoked_subcommand is None:
        print(__version__ if version else context.get_help())


def _set_up_process() -> None:
    """Only the `streamdask` program owns its process. A caller of `main` with arguments keeps its own settings."""
    from streamdask.parallel.allocator import keep_freed_memory

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Dask supplies the parallelism.
    keep_freed_memory()
    # Importing and compiling make millions of objects that last, which Python would keep searching for garbage.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for output in (sys.stdout, sys.stderr):
        if hasattr(output, "reconfigure"):
            output.reconfigure(errors="replace")  # Not every terminal has Greek letters.


def _output_of(words: list[str]) -> str:
    """The value of --out, which is needed before any command imports matplotlib."""
    split = [part for word in words for part in (word.split("=", 1) if word.startswith("--out=") else [word])]
    return dict(itertools.pairwise(split)).get("--out", ".")


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status. A user's mistake is one line on standard error, and status 2."""
    if arguments is None:
        _set_up_process()
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, StreamdaskWarning):
                print(f"Warning: {message}", file=sys.stderr)
            else:
                usual(message, category, *where, **more)

        warnings.showwarning = show
        try:
            with temporary_folder_for(_output_of(sys.argv)) if arguments is None else nullcontext():
                status = app(arguments, prog_name="streamdask", standalone_mode=False) or 0
        except typer.Abort:
            status = INTERRUPTED
        except Exception as error:
            # typer's errors of usage have no public base class.
            if not isinstance(error, StreamdaskError) and not hasattr(error, "format_message"):
                raise
            message = error.format_message() if hasattr(error, "format_message") else str(error)
            print("Error:", " ".join(message.split()), file=sys.stderr)
            return USER_MISTAKE
    if status == INTERRUPTED:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
    return status
