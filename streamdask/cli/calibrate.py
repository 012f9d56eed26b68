"""`streamdask calibrate`."""

from typing import Annotated

from typer import Argument, Option

from streamdask.cli.options import Computing, OverwriteOption, SeedOption, SetOption


def calibrate(
    *,
    snapshot: Annotated[
        str, Argument(metavar="SNAPSHOT", help="A table of stars: Galactocentric, in solar masses, kpc and km/s.")
    ],
    potential: Annotated[
        str, Option(metavar="NAME", help="The run's potential: a galpy name, or a preset or stream file that has it.")
    ],
    out: Annotated[str, Option(metavar="FILE.toml", help="The stream file to write. Figures go beside it.")],
    columns: Annotated[
        str, Option(metavar="NAMES", help="The columns of a file with no header, or a header's names for these seven.")
    ] = "m,x,y,z,vx,vy,vz",
    frame: Annotated[
        str | None, Option(metavar="NAME", help="The snapshot's axes: streamdask (the default), galpy or astropy.")
    ] = None,
    constant_mass: Annotated[bool, Option("--constant-mass", help="Write no mass history, as in the paper.")] = False,
    metallicity: Annotated[float | None, Option(metavar="M/H", help="For the isochrone.")] = None,
    resamples: Annotated[int, Option(metavar="N", help="Bootstrap refits for the errors.")] = 50,
    seed: SeedOption = 0,
    computing: Computing,
    overrides: SetOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Fit the stripping model to an N-body snapshot, and write a stream file."""
    from streamdask import calibration
    from streamdask.calibration.calibration_result import output_files

    output_files(out, overwrite)
    with computing:
        result = calibration.calibrate(
            snapshot,
            potential,
            columns=columns,
            frame=frame,
            constant_mass=constant_mass,
            metallicity=metallicity,
            seed=seed,
            resamples=resamples,
            overrides=overrides,
        )
    written = result.save(out, overwrite=overwrite)
    print(result.summary())
    print("\nWritten:", *written, sep="\n  ")
