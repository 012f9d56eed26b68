"""Arguments and options that several commands share."""

from typing import Annotated

from typer import Argument, Option

StreamArgument = Annotated[str, Argument(metavar="STREAM", help="A preset's name, or a TOML stream file.")]
SetOption = Annotated[list[str] | None, Option("--set", metavar="SECTION.KEY=VALUE", help="Override one setting.")]
OverwriteOption = Annotated[bool, Option("--overwrite", help="Replace an earlier output of the same name.")]
SeedOption = Annotated[int, Option("--seed", help="The same seed gives the same result, bit for bit.")]
WorkersOption = Annotated[
    int | None, Option("--workers", help="Start a local Dask cluster with this many workers, and its dashboard.")
]
SchedulerOption = Annotated[str | None, Option("--scheduler", metavar="ADDRESS", help="Join a running Dask cluster.")]
