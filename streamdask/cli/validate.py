"""`streamdask validate` and `streamdask compare`."""

from collections.abc import Mapping
from typing import Annotated, Any

from typer import Option

from streamdask.cli import options

OptionalResults = Annotated[str | None, Option("--out", metavar="DIR", help="Also write the tables here.")]


def validate(
    *,
    stream: options.LoadedStream,
    out: OptionalResults = None,
    injections: Annotated[int, Option(help="Mock streams in each test of coverage.")] = 500,
    galaxies: Annotated[
        int, Option(help="Also test the marginal result, on mock lists in this many Galaxies. Each takes about 30 s.")
    ] = 0,
    realisations: options.GridRealisationsOption = None,
    seed: options.SeedOption = 0,
    computing: options.Computing,
) -> None:
    """Fit mock streams of known age, and print our numbers beside the paper's."""
    from streamdask.studies.validation import studies, study_tables

    _check(out)
    with computing:
        found = studies.validate(stream, injections, realisations, seed, galaxies)
    _deliver(study_tables.describe_validation(found), found, out, "validation")


def compare(
    *,
    stream: options.LoadedStream,
    members: Annotated[str, Option(metavar="FILE", help="A list of the stream's stars.")],
    out: OptionalResults = None,
    only: Annotated[
        list[str] | None,
        Option(metavar="GROUP", help="Vary only: model, envelope, magnitude, window, bins, distance or halo."),
    ] = None,
    max_g: options.MaxG,
    realisations: options.RealisationsOption = 200,
    reading: options.Reading,
    seed: options.SeedOption = 0,
    computing: options.Computing,
) -> None:
    """Show how the answer moves with the model, the cuts, the cluster's distance and the halo."""
    from streamdask.studies.validation import study_tables, variations

    _check(out)
    with computing:
        rows = variations.compare(stream, members, reading, only, max_g, realisations=realisations, seed=seed)
    _deliver(study_tables.describe_comparison(rows), {"stream": stream.config.name, "choices": rows}, out, "comparison")


def _check(out: str | None) -> None:
    from streamdask.io.paths import Location
    from streamdask.io.results import check_results_folder

    if out is not None:
        check_results_folder(Location.of(out))


def _deliver(text: str, values: Mapping[str, Any], out: str | None, name: str) -> None:
    from streamdask.io.paths import Location
    from streamdask.io.results import write_results

    print(text)
    if out is not None:
        write_results(Location.of(out), {f"{name}.txt": f"{text}\n".encode()}, values, f"{name}.json")
