"""Arguments and options that several commands share. Those that are always used together form a group."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import wraps
from typing import Annotated, Any

from typer import Argument, Option

from streamdask.errors import StreamdaskError

StreamArgument = Annotated[str, Argument(metavar="STREAM", help="A cluster's name, or a TOML stream file.")]
SetOption = Annotated[list[str] | None, Option("--set", metavar="SECTION.KEY=VALUE", help="Override one setting.")]
OverwriteOption = Annotated[bool, Option("--overwrite", help="Replace an earlier output of the same name.")]
SeedOption = Annotated[int, Option("--seed", help="The same seed gives the same result, bit for bit.")]
MembersOption = Annotated[str | None, Option("--members", metavar="FILE", help="A list of the stream's stars.")]
CatalogueOption = Annotated[str | None, Option("--catalogue", metavar="PATH", help="Raw Gaia rows about the stream.")]
ResultsOption = Annotated[str, Option("--out", metavar="DIR", help="The folder for the results.")]
StoreOption = Annotated[str, Option("--out", metavar="STORE", help="The Zarr store to write, resume or extend.")]
RealisationsOption = Annotated[int, Option("--realisations", help="The number of mock streams.")]
GridRealisationsOption = Annotated[
    int | None,
    Option("--realisations", help="Mock streams in the grid: 1,000, or 100 by orbits. A census takes 100 or 50."),
]
DrawsOption = Annotated[
    int | None, Option(metavar="N", help="Galaxies to marginalise over; by default, as many as make the noise small.")
]
ColumnOption = Annotated[
    list[str] | None, Option("--column", metavar="GAIA_NAME=FILE_NAME", help="Map a column; an empty name drops it.")
]
WhereOption = Annotated[list[str] | None, Option("--where", metavar="CONDITION", help="Keep rows, as in Stream=47.")]
DereddenedOption = Annotated[bool, Option("--dereddened", help="The magnitudes are already dereddened.")]


@dataclass(frozen=True)
class Group:
    """Marks a command's parameter as the result of `make`, whose own parameters are options of the command."""

    make: Callable[..., Any]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return a command whose signature, from which typer builds its options, has each group spelled out."""
    groups, spelled_out = {}, []
    for name, parameter in inspect.signature(command).parameters.items():
        group = next(
            (each for each in getattr(parameter.annotation, "__metadata__", ()) if isinstance(each, Group)), None
        )
        own = inspect.signature(group.make).parameters if group else {name: parameter}
        spelled_out += [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in own.values()]
        if group:
            groups[name] = group.make, list(own)

    @wraps(command)
    def grouped(**given: Any) -> None:
        made = {name: make(*map(given.pop, names)) for name, (make, names) in groups.items()}
        command(**made, **given)

    grouped.__signature__ = inspect.Signature(spelled_out)  # type: ignore[attr-defined]
    grouped.__annotations__ = {each.name: each.annotation for each in spelled_out}
    return grouped


def read_options(
    column: ColumnOption = None,
    where: WhereOption = None,
    dereddened: DereddenedOption = False,
    cluster: Annotated[
        str | None, Option(metavar="NAME", help="Which cluster of a list of several; by default the stream's name.")
    ] = None,
) -> Any:
    from streamdask.io.tables import ReadOptions

    pairs = [text.partition("=") for text in column or []]
    for name, equals, _ in pairs:
        if not equals:
            raise StreamdaskError(f"Cannot read --column {name}. Write Gaia's name, then yours, as in ra=RAJ2000.")
    mapping = {name.strip(): theirs.strip() for name, _, theirs in pairs}
    return ReadOptions(mapping, tuple(where or ()), dereddened, cluster=cluster)


def _read_whole(column: ColumnOption = None, where: WhereOption = None, dereddened: DereddenedOption = False) -> Any:
    return read_options(column, where, dereddened)


def _load_stream(stream: StreamArgument, overrides: SetOption = None) -> Any:
    from streamdask.stream import Stream

    return Stream.load(stream, overrides)


def _max_g(max_g: Annotated[str, Option(metavar="MAG", help="The limit on observed G, or 'none'.")] = "20") -> Any:
    from streamdask.config.limits import checked_max_g

    return checked_max_g(max_g)


def _computing(
    workers: Annotated[
        int | None, Option(help="Start a local Dask cluster with this many workers, and its dashboard.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Join a running Dask cluster.")] = None,
) -> AbstractContextManager[Any]:
    from streamdask.parallel.cluster import computing

    return computing(workers, scheduler)


# The types are left open, because importing them would slow `--help`.
LoadedStream = Annotated[Any, Group(_load_stream)]
Reading = Annotated[Any, Group(read_options)]
ReadingWhole = Annotated[Any, Group(_read_whole)]
MaxG = Annotated[float | None, Group(_max_g)]
Computing = Annotated[AbstractContextManager[Any], Group(_computing)]
