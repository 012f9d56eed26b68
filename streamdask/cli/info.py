"""`streamdask info`."""

from typing import Annotated

from typer import Argument, Option

from streamdask.cli import options


def info(
    target: Annotated[str, Argument(metavar="PATH_OR_STREAM", help="A cluster's name, a stream file or a store.")],
    toml: Annotated[bool, Option("--toml", help="Print the whole stream file, to start your own from.")] = False,
    torus: Annotated[bool, Option("--map", help="Fit the inverse map if need be, and print its error.")] = False,
    overrides: options.SetOption = None,
) -> None:
    """Describe a stream, or a store and how far it has got."""
    from streamdask.measurement.descriptions import describe
    from streamdask.stream import Stream

    print(describe(target, overrides, as_toml=toml, with_map=torus, load=lambda *given: Stream.load(*given).config))
