"""`streamdask census`."""

from typing import Annotated

from typer import Option

from streamdask.cli import options
from streamdask.cli.query import Archive, FromArchiveOption, chosen_archive


def census(
    *,
    members: Annotated[
        str | None, Option(metavar="PATH", help="An HDF5 file, a folder of lists, or one table with a column of names.")
    ] = None,
    catalogue: Annotated[
        str | None, Option(metavar="PATH", help="Gaia's rows, in which to search for streams.")
    ] = None,
    from_archive: FromArchiveOption = False,
    clusters: Annotated[str | None, Option(metavar="TABLE", help="Your own figures of the clusters.")] = None,
    out: options.ResultsOption,
    metallicities: Annotated[str | None, Option(metavar="TABLE", help="The clusters' metallicities.")] = None,
    only: Annotated[list[str] | None, Option(metavar="NAME", help="Take this cluster; may be repeated.")] = None,
    overrides: Annotated[
        list[str] | None,
        Option("--set", metavar="[CLUSTER:]SECTION.KEY=VALUE", help="Override a setting, for all clusters or for one."),
    ] = None,
    complete: Annotated[
        bool, Option("--complete", help="Each list holds every member that Gaia detects in its window, to --max-g.")
    ] = False,
    engine: Annotated[str, Option(metavar="NAME", help="auto, angles or orbits, as for init.")] = "auto",
    mass_function: Annotated[str, Option(metavar="NAME", help="kroupa or catalogue, as for init.")] = "kroupa",
    draws: options.DrawsOption = None,
    realisations: options.GridRealisationsOption = None,
    max_g: options.MaxG,
    reading: options.ReadingWhole,
    archive: Archive,
    seed: options.SeedOption = 0,
    computing: options.Computing,
) -> None:
    """Measure the streams of many clusters, in the one Galaxy that fits them all."""
    from streamdask.errors import StreamdaskError
    from streamdask.io.paths import Location
    from streamdask.report.atlas_text import describe_census
    from streamdask.studies.census import census_run

    others = {"members": members is not None, "catalogue": catalogue is not None}
    archive = chosen_archive(
        from_archive, archive, **others, column=reading.columns, where=reading.where, dereddened=reading.dereddened
    )
    with computing:
        table = census_run.census(
            members,
            catalogue=catalogue,
            from_archive=archive,
            clusters=clusters,
            out=out,
            metallicities=metallicities,
            only=only or None,
            overrides=overrides,
            complete=complete,
            engine=engine,
            mass_function=mass_function,
            draws=draws,
            realisations=realisations,
            max_g=max_g,
            options=reading,
            seed=seed,
        )
    columns = {name: column.tolist() for name, column in table.columns.items()}
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    print(f"{describe_census(rows, table.meta)}\n\nThe atlas is {Location.of(out) / 'report.html'}")
    if all(row["status"] == "failed" for row in rows):
        raise StreamdaskError("No cluster has a result. The causes are above, and in census.ecsv.")
