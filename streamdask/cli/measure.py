"""`streamdask run` and `fit`."""

from typing import Annotated

from typer import Argument, Option

from streamdask.cli import options


def run(
    stream: options.StreamArgument,
    out: options.ResultsOption,
    members: options.MembersOption = None,
    catalogue: options.CatalogueOption = None,
    complete: Annotated[
        bool, Option("--complete", help="The list holds every member that Gaia detects in the window, to --max-g.")
    ] = False,
    fixed_galaxy: Annotated[
        bool, Option("--fixed-galaxy", help="Make the paper's analysis alone, in the stream file's Galaxy.")
    ] = False,
    draws: Annotated[
        int | None,
        Option(metavar="N", help="Galaxies to marginalise over; 256 by default, or 1,024 if few of those fit."),
    ] = None,
    max_g: options.MaxGOption = "20",
    realisations: options.GridRealisationsOption = None,
    selection: Annotated[
        str | None, Option(metavar="members|full", help="By default full for a catalogue, and members otherwise.")
    ] = None,
    column: options.ColumnOption = None,
    where: options.WhereOption = None,
    dereddened: options.DereddenedOption = False,
    cluster: options.ClusterOption = None,
    overrides: options.SetOption = None,
    seed: options.SeedOption = 0,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
) -> None:
    """Measure a stream's age and mass loss, allowing for the Galaxy and the list. With no stars given, use a mock."""
    from streamdask.config.values import check_complete
    from streamdask.parallel.cluster import computing
    from streamdask.stream import Stream

    if complete:
        check_complete(overrides)
    loaded, limit = Stream.load(stream, overrides), options.read_max_g(max_g)
    reading = options.read_options(column, where, dereddened, cluster)
    with computing(workers, scheduler):
        result = loaded.measure(
            members,
            catalogue=catalogue,
            out=out,
            complete=complete,
            fixed_galaxy=fixed_galaxy,
            draws=draws,
            realisations=realisations,
            selection=selection,
            max_g=limit,
            options=reading,
            seed=seed,
        )
    _print_result(result, out)


def fit(
    store: Annotated[str, Argument(metavar="STORE", help="A grid.")],
    out: options.ResultsOption,
    members: options.MembersOption = None,
    catalogue: options.CatalogueOption = None,
    column: options.ColumnOption = None,
    where: options.WhereOption = None,
    dereddened: options.DereddenedOption = False,
    cluster: options.ClusterOption = None,
    overrides: options.SetOption = None,
    seed: options.SeedOption = 0,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
) -> None:
    """Fit stars to a grid, after applying the grid's own selection to them."""
    from streamdask.measurement.grid import Grid
    from streamdask.parallel.cluster import computing

    grid, reading = Grid.open(store), options.read_options(column, where, dereddened, cluster)
    with computing(workers, scheduler):
        result = grid.fit(members, catalogue=catalogue, options=reading, overrides=overrides, seed=seed, out=out)
    _print_result(result, out)


def _print_result(result: object, out: str) -> None:
    from streamdask.io.paths import Location

    print(f"{result}\n\nThe report is {Location.of(out) / 'report.html'}")
