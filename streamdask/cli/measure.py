"""`streamdask run` and `fit`."""

from typing import Annotated

from typer import Argument, Option

from streamdask.cli import options
from streamdask.cli.query import Archive, FromArchiveOption, chosen_archive


def run(
    *,
    stream: options.LoadedStream,
    out: options.ResultsOption,
    members: options.MembersOption = None,
    catalogue: options.CatalogueOption = None,
    from_archive: FromArchiveOption = False,
    complete: Annotated[
        bool, Option("--complete", help="The list holds every member that Gaia detects in the window, to --max-g.")
    ] = False,
    fixed_galaxy: Annotated[
        bool, Option("--fixed-galaxy", help="Make the paper's analysis alone, in the stream file's Galaxy.")
    ] = False,
    draws: options.DrawsOption = None,
    max_g: options.MaxG,
    realisations: options.GridRealisationsOption = None,
    selection: Annotated[
        str | None, Option(metavar="members|full", help="By default full for a catalogue, and members otherwise.")
    ] = None,
    reading: options.Reading,
    archive: Archive,
    seed: options.SeedOption = 0,
    computing: options.Computing,
) -> None:
    """Measure a stream's age and mass loss, allowing for the Galaxy and the list. With no stars given, use a mock."""
    from streamdask.config.limits import checked_draws
    from streamdask.io.paths import Location
    from streamdask.measurement.archive_download import catalogue_from_archive
    from streamdask.measurement.grid_request import GridRequest
    from streamdask.stream import parts_of

    others = {"members": members is not None, "catalogue": catalogue is not None}
    others |= {"column": bool(reading.columns), "dereddened": reading.dereddened}
    archive = chosen_archive(
        from_archive, archive, **others, **{f"selection {selection}": selection not in (None, "full")}
    )
    with computing:
        if archive:
            # A download may take an hour, so a mistake in the other options is refused first.
            checked_draws(draws, fixed_galaxy)
            GridRequest.checked(parts_of(stream), realisations, "full", max_g, seed)
        result = stream.measure(
            members,
            catalogue=catalogue_from_archive(parts_of(stream), Location.of(out), archive) if archive else catalogue,
            out=out,
            complete=complete,
            fixed_galaxy=fixed_galaxy,
            draws=draws,
            realisations=realisations,
            selection=selection,
            max_g=max_g,
            options=reading,
            seed=seed,
        )
    _print_result(result, out)


def fit(
    *,
    store: Annotated[str, Argument(metavar="STORE", help="A grid.")],
    out: options.ResultsOption,
    members: options.MembersOption = None,
    catalogue: options.CatalogueOption = None,
    reading: options.Reading,
    overrides: options.SetOption = None,
    seed: options.SeedOption = 0,
    computing: options.Computing,
) -> None:
    """Fit stars to a grid, after applying the grid's own selection to them."""
    from streamdask.measurement.grid import Grid

    grid = Grid.open(store)
    with computing:
        result = grid.fit(members, catalogue=catalogue, options=reading, overrides=overrides, seed=seed, out=out)
    _print_result(result, out)


def _print_result(result: object, out: str) -> None:
    from streamdask.io.paths import Location

    print(f"{result}\n\nThe report is {Location.of(out) / 'report.html'}")
