"""What a calibration gives, and writing it out."""

from __future__ import annotations

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from streamdask._utils.units import KM_S_PER_KPC_MYR
from streamdask.calibration.parameters import parameters
from streamdask.calibration.snapshot import FRAMES
from streamdask.calibration.snapshot_fit import SnapshotFit
from streamdask.errors import StreamdaskError
from streamdask.io.paths import Location, PathLike, check_writable_file
from streamdask.prediction.file_sections import StreamFile

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

FIGURE_NAMES = ("stripping", "pulses", "offsets", "density")
_UNITS = {
    "mass": "Msun",
    "stripping_age": "Myr",
    "stripping_angle": "rad",
    "angle": "rad",
    "action": "kpc2 / Myr",
    "frequency": "rad / Myr",
}


def output_files(path: PathLike, overwrite: bool, storage_options: Mapping[str, Any] | None = None) -> list[Location]:
    """List the files that a calibration writes, with the stream file last. Refuse if one of them exists."""
    file = Location.of(path, storage_options)
    if not file.name.lower().endswith(".toml"):
        raise StreamdaskError(f"{file} is to be a stream file. Give a name that ends in .toml.")
    files = [*(file.parent / f"{file.name[: -len('.toml')]}.{name}.png" for name in FIGURE_NAMES), file]
    for each in reversed(files):
        check_writable_file(each, overwrite)
    return files


@dataclass(frozen=True, repr=False)
class Calibration(SnapshotFit):
    """A stream file fitted to a snapshot, as `calibrate` returns it.

    Attributes
    ----------
    config : Config
        The settings of the stream file. ``Stream(result.config)`` uses them at once.

    Examples
    --------
    >>> from streamdask import Stream
    >>> from streamdask.calibration import calibrate
    >>> result = calibrate("run.dat", "MWPotential2014")  # doctest: +SKIP
    >>> Stream(result.config).simulate(age=3000)  # doctest: +SKIP
    """

    sources: dict[str, str]

    @property
    def stars(self) -> Table:
        """A table with one row for each star of the snapshot.

        It has the star's ``mass`` (M☉), whether it is ``in_cluster``, and its ``stripping_age`` (Myr). Its offsets
        from the cluster along the principal axes 1 to 3 are ``angle`` and ``stripping_angle`` (rad), ``action``
        (kpc²/Myr) and ``frequency`` (rad/Myr). A value that could not be measured is NaN.

        Examples
        --------
        >>> from streamdask.calibration import calibrate
        >>> result = calibrate("run.dat", "MWPotential2014")  # doctest: +SKIP
        >>> result.stars["stripping_age", "frequency_1"]  # doctest: +SKIP
        """
        from astropy.table import Table

        units = {name: unit for name in self.columns for start, unit in _UNITS.items() if name.startswith(start)}
        return Table(self.columns, units=units)

    def figures(self) -> dict[str, Figure]:
        """Draw the figures that compare the model with the snapshot.

        Returns
        -------
        dict of Figure
            The figures "stripping", "pulses", "offsets" and "density".

        Examples
        --------
        >>> from streamdask.calibration import calibrate
        >>> result = calibrate("run.dat", "MWPotential2014")  # doctest: +SKIP
        >>> result.figures()["pulses"].savefig("pulses.pdf")  # doctest: +SKIP
        """
        from streamdask.calibration import diagnostics

        return {name: getattr(diagnostics, name)(self) for name in FIGURE_NAMES}

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: Mapping[str, Any] | None = None
    ) -> list[str]:
        """Write the stream file, with its figures beside it.

        Parameters
        ----------
        path : str or path
            The path or URL of the stream file, which must end in .toml.
        overwrite : bool
            Whether to replace files that are there.
        storage_options : mapping, optional
            Passed to fsspec for remote files.

        Returns
        -------
        list of str
            The names of the files written, with the stream file first.

        Examples
        --------
        >>> from streamdask.calibration import calibrate
        >>> result = calibrate("run.dat", "MWPotential2014")  # doctest: +SKIP
        >>> result.save("run.toml")  # doctest: +SKIP
        """
        files = output_files(path, overwrite, storage_options)
        contents = [_png(figure) for figure in self.figures().values()]
        header = "Written by `streamdask calibrate`.\n" + "\n".join(self._findings())
        contents.append(StreamFile(self.config, self.sources).text(header).encode())
        written: list[Location] = []
        try:
            for file, content in zip(files, contents, strict=True):
                is_new = not file.exists()
                file.write(content, replace=overwrite)
                written += [file] * is_new
        except (StreamdaskError, FileExistsError) as error:
            for each in written:
                each.remove()
            if isinstance(error, FileExistsError):
                raise StreamdaskError(f"{file} exists. Choose another name, or pass --overwrite.") from None
            raise
        return [str(file) for file in reversed(files)]

    def summary(self) -> str:
        """Describe the cluster, the quality of the fit, and each parameter with its 1σ error.

        Returns
        -------
        str
            The text that ``streamdask calibrate`` prints.

        Examples
        --------
        >>> from streamdask.calibration import calibrate
        >>> result = calibrate("run.dat", "MWPotential2014")  # doctest: +SKIP
        >>> print(result.summary())  # doctest: +SKIP
        """
        errors = self.config.model.errors
        rows = [
            f"{key:<42}{value:>11.4g} ± {errors[key]:.2g}"
            for key, value in parameters(self.config.model).items()
            if key in errors
        ]
        return "\n".join([*self._findings(), "", *rows])

    def __repr__(self) -> str:
        return f"<Calibration of {self.config.model.source}>"

    def _findings(self) -> list[str]:
        centre = self.progenitor.point * np.tile(FRAMES[self.frame][0], 2)
        position = ", ".join(f"{value:.4f}" for value in centre[:3])
        velocity = ", ".join(f"{value:.3f}" for value in centre[3:] * KM_S_PER_KPC_MYR)
        source, (lower, upper) = self.source, self.comparison.age_range
        at_end = " or more: the grid ends there" if upper >= self.comparison.ages[-1] else ""
        lines = [
            f"Frame taken for the snapshot: {self.frame} ({FRAMES[self.frame][1]})",
            f"Cluster: at ({position}) kpc, ({velocity}) km/s; radial period {source.period:.1f} Myr",
            f"Mass: {source.mass:,.0f} Msun today, of {source.mass + source.stripped_mass:,.0f} in all the stars",
            f"Stripped stars: {len(self.escapers):,} dated, {source.undated_share:.1%} not; "
            f"the oldest left {self.escapers.oldest:.0f} Myr ago",
            f"Frequencies shifted to keep the pulses in step: by up to {self.largest_drift:.1%}",
            f"Largest gap between cumulative distributions along the stream: {self.evolving.gap:.3f} with a mass "
            f"history, {self.constant.gap:.3f} without",
            f"Age fitted to the snapshot's own angles: {self.comparison.fitted_age:.0f} Myr "
            f"({lower:.0f} to {upper:.0f}{at_end})",
        ]
        if self.is_linear:
            lines.append("The angles fit frequencies linear in the actions best, as those of a mock from this model do")
        return lines


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()
