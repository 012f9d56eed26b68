"""`streamdask select`."""

from pathlib import PurePath
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streamdask.cli import options
from streamdask.errors import StreamdaskError

if TYPE_CHECKING:
    from streamdask.io.paths import Location
    from streamdask.measurement.selected_stars import Selection

_PLACEHOLDER = "{stream}"


def select(
    *,
    streams: Annotated[
        list[str], Argument(metavar="STREAM...", help="Presets or TOML stream files. The catalogue is read once.")
    ],
    catalogue: Annotated[str, Option(metavar="PATH", help="Raw Gaia rows.")],
    out: Annotated[
        str,
        Option(
            metavar="FILE",
            help=f"Ending in .fits, .ecsv, .vot, .parquet or .csv. {_PLACEHOLDER} stands for each stream's name.",
        ),
    ],
    max_g: options.MaxG,
    reading: options.ReadingWhole,
    overrides: options.SetOption = None,
    overwrite: options.OverwriteOption = False,
    seed: Annotated[int, Option(help="Has no effect: the selection draws nothing at random.")] = 0,
    computing: options.Computing,
) -> None:
    """Select the stars of one stream or more from raw Gaia rows, as the paper does."""
    from streamdask.stream import Stream

    loaded, files = [Stream.load(stream, overrides) for stream in streams], _files_for(streams, out, overwrite)
    with computing:
        selections = Stream.select_together(loaded, catalogue, max_g=max_g, options=reading)
    for selection, file in zip(selections, files, strict=True):
        selection.save(file, overwrite=overwrite)
        if len(files) > 1:
            print(f"\n{selection.config.name}\n")
        _print_selection(selection, file)


def _files_for(streams: list[str], out: str, overwrite: bool) -> list["Location"]:
    from streamdask.io.paths import Location, check_writable_file
    from streamdask.io.tables import check_star_format

    names = [PurePath(Location.of(stream).name).stem for stream in streams]
    if len(streams) > 1 and _PLACEHOLDER not in out:
        raise StreamdaskError(
            f"Each stream needs its own file. Put {_PLACEHOLDER} in --out, as in {_PLACEHOLDER}.fits."
        )
    if len({name.lower() for name in names}) < len(names):
        raise StreamdaskError("Two of the streams have the same name, and would share a file. Rename or drop one.")
    files = [Location.of(out.replace(_PLACEHOLDER, name)) for name in names]
    for file in files:
        check_star_format(file)
        check_writable_file(file, overwrite)
    return files


def _print_selection(selection: "Selection", file: "Location") -> None:
    from streamdask.report.text import aligned, count_table, warning_lines

    print(aligned(count_table(selection.counts)), end="\n\n")
    if control := selection.foreground:
        print(f"Foreground among the last of these, from control strips: {control.expected:.1f} ± {control.error:.1f}")
    if selection.warnings:
        print(warning_lines(selection.warnings))
    print(f"{len(selection.columns['ra']):,} stars, with the envelope, are in {file}")
