"""`streamdask simulate` and `streamdask grid`."""

from typing import Annotated

from typer import Option

from streamdask.cli import options


def simulate(
    *,
    stream: options.LoadedStream,
    age: Annotated[float, Option(metavar="MYR", help="The stream's age.")],
    out: options.StoreOption,
    realisations: options.RealisationsOption = 1,
    rate: Annotated[float | None, Option(help="N_T, in stars per Myr per arm; by default the stream file's.")] = None,
    observe: Annotated[bool, Option("--observe", help="Add masses, and what Gaia would measure.")] = False,
    seed: options.SeedOption = 0,
    computing: options.Computing,
) -> None:
    """Write mock streams of one age to a Zarr store."""
    from streamdask.io.paths import Location
    from streamdask.io.store import Store

    with computing:
        stream.save_mocks(out, age, realisations, seed=seed, rate=rate, observe=observe)
    store = Store.open(Location.of(out))
    print(f"{store.published():,} mock streams of {store.record['layout']['stars']:,} stars are in {store.location}")


def grid(
    *,
    stream: options.LoadedStream,
    out: options.StoreOption,
    realisations: options.GridRealisationsOption = None,
    selection: Annotated[
        str, Option(metavar="members|full", help="For member lists, or for raw Gaia rows.")
    ] = "members",
    max_g: options.MaxG,
    seed: options.SeedOption = 0,
    computing: options.Computing,
) -> None:
    """Write the stream's surface density for every age to a Zarr store."""
    from streamdask.io.paths import Location

    with computing:
        made = stream.grid(out, realisations=realisations, selection=selection, max_g=max_g, seed=seed)
    print(f"A grid of {made.realisations:,} realisations is in {Location.of(out)}")
