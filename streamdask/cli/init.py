"""`streamdask init`."""

from typing import Annotated

from typer import Argument, Option

from streamdask.cli import options


def init(
    cluster: Annotated[
        str, Argument(metavar="CLUSTER", help="Any usual name, such as M13 or 'NGC 288', or one in --clusters.")
    ],
    out: Annotated[str, Option(metavar="FILE.toml", help="The stream file to write.")],
    clusters: Annotated[
        str | None, Option(metavar="TABLE", help="Your own figures of clusters, in place of the package's.")
    ] = None,
    metallicity: Annotated[float | None, Option(metavar="M/H", help="For the isochrone.")] = None,
    metallicities: Annotated[str | None, Option(metavar="TABLE", help="A table to look the metallicity up in.")] = None,
    members: Annotated[
        str | None, Option(metavar="FILE", help="Take the window from this list. An age is then only a lower limit.")
    ] = None,
    potential: Annotated[
        str | None, Option(metavar="NAME", help="A galpy name, or a stream file that has it. By default the paper's.")
    ] = None,
    engine: Annotated[
        str, Option(metavar="NAME", help="auto, angles or orbits. auto takes angles where they serve.")
    ] = "auto",
    mass_function: Annotated[
        str, Option(metavar="NAME", help="kroupa, or catalogue for one power law with the cluster's own slope.")
    ] = "kroupa",
    reference: Annotated[
        str | None, Option(metavar="STREAM", help="Scale this calibrated stream's model, instead of a live cluster.")
    ] = None,
    column: options.ColumnOption = None,
    where: options.WhereOption = None,
    overrides: options.SetOption = None,
    overwrite: options.OverwriteOption = False,
) -> None:
    """Write a stream file for any cluster, with a model fitted to a live cluster on its orbit."""
    from streamdask.io.paths import Location, check_writable_file
    from streamdask.prediction import predict
    from streamdask.report.text import aligned, describe_settings

    file = Location.of(out)
    check_writable_file(file, overwrite)
    stream = predict(
        cluster,
        clusters=clusters,
        metallicity=metallicity,
        metallicities=metallicities,
        members=members,
        potential=potential,
        engine=engine,
        mass_function=mass_function,
        reference=reference,
        overrides=overrides,
        options=options.read_options(column, where, False),
    )
    stream.save(out, overwrite=overwrite)
    print(aligned([("stream", stream.config.name), *describe_settings(stream.config)]))
    print(f"\nThe stream file is {file}. {stream.file.sources['model']}")
