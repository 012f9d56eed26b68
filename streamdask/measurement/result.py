"""The outcome of a fit, as users hold it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from streamdask.errors import StreamdaskError
from streamdask.io.paths import Location, PathLike
from streamdask.io.results import is_in_census, write_results
from streamdask.measurement.fixed_galaxy import FixedFit
from streamdask.measurement.result_views import age_table, fixed_dataset, marginal_dataset, plot_data, star_table
from streamdask.report.plot_data import FitData
from streamdask.report.text import describe_result, headline

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from streamdask.measurement.marginalisation import Marginal


class Result:
    """A stream's measured age and mass loss, with the checks and warnings that go with them.

    `Stream.measure` and `Grid.fit` return one. Print it to see the result in words.

    Attributes
    ----------
    summary : dict
        The content of summary.json. Each key names its unit. ``headline`` holds the result, and
        ``reliable`` and ``warnings`` say whether it stands.
    selection : Selection
        The stars in the window.
    grid : Grid or None
        The grid that they were fitted to. It is None if the paper's cuts left no star of a catalogue.

    Examples
    --------
    >>> from streamdask import Stream
    >>> result = Stream.load("m68").measure(realisations=10, fixed_galaxy=True)
    >>> result
    <Result: The mock stream of M68 is 1... Gyr old ...>
    >>> result.summary["reliable"]
    True
    """

    def __init__(
        self,
        grid: Any,
        fixed: FixedFit | None,
        summary: dict[str, Any],
        marginal: Marginal | None = None,
        selection: Any = None,
    ) -> None:
        self.grid, self.selection, self.summary = grid, fixed.selection if fixed else selection, summary
        self._fixed, self._marginal = fixed, marginal

    @cached_property
    def marginal(self) -> xr.Dataset | None:
        """The posterior that allows for the Galaxy and the list, with its draws. None if the Galaxy was fixed.

        ``probability(age, rate)`` sums to one, and ``age_density`` is its density per Myr. The ages' cells grow with
        the age. Each draw has its ``offsets``, its ``surface_density(draw, age, angle)`` and its ``weight``. The
        draws adapt to the counts, so only their weighted means have a meaning. Later ones omit ages that do not fit.

        Examples
        --------
        >>> from streamdask import Stream
        >>> marginal = Stream.load("m68").measure(realisations=10, draws=8).marginal
        >>> marginal.surface_density.dims
        ('draw', 'age', 'angle')
        """
        return None if self._marginal is None else marginal_dataset(self._marginal)

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The posterior in the stream file's Galaxy, over the age in Myr and the rate in stars per Myr per arm.

        ``probability(age, rate)`` sums to one. ``age_density`` is its density per Myr, and ``paper_age_density`` and
        ``log_likelihood`` are those of the paper's method.

        Examples
        --------
        >>> from streamdask import Stream
        >>> posterior = Stream.load("m68").measure(realisations=10, fixed_galaxy=True).posterior
        >>> round(float(posterior.probability.sum()), 2)
        1.0
        """
        if self._fixed is None:
            raise StreamdaskError("The paper's cuts left no star, so this result has only `marginal`.")
        return fixed_dataset(self._fixed, self.summary)

    @cached_property
    def stars(self) -> pd.DataFrame:
        """The content of stars.csv: the selected stars, each with its ``probability`` of belonging to the stream.

        From a catalogue it also holds the likely members that the paper's cuts miss, whose ``component`` is
        "not selected".

        Examples
        --------
        >>> from streamdask import Stream
        >>> bool(Stream.load("m68").measure(realisations=10, fixed_galaxy=True).stars.probability.median() > 0.9)
        True
        """
        return star_table(self._fixed, self._marginal)

    @cached_property
    def plot_data(self) -> FitData:
        """The arrays that `streamdask.plot` draws beside the posterior.

        ``counts`` holds the stars in each bin from ``lower`` to ``upper`` (rad), and ``stream`` and ``foreground``
        the numbers expected there at the best age. ``pericentres`` are in Myr before today.

        Examples
        --------
        >>> from streamdask import Stream
        >>> result = Stream.load("m68").measure(realisations=10, fixed_galaxy=True)
        >>> int(result.plot_data.counts.sum()) == result.summary["n_stars"]
        True
        """
        return plot_data(self.selection, self._fixed, self._marginal)

    def save(self, folder: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write summary.json, report.html, posterior.csv, posterior.nc, posterior.png and stars.csv.

        A marginal result adds marginal.nc.

        Parameters
        ----------
        folder : str or path
            A path or URL. It must be new or empty, or hold earlier results, which are then replaced.
        storage_options : dict, optional
            Options for fsspec, such as a bucket's credentials.

        Examples
        --------
        >>> from streamdask import Stream
        >>> Stream.load("m68").measure(realisations=10, fixed_galaxy=True).save("results")
        """
        from streamdask.report.page import render_files

        location = Location.of(folder, storage_options)
        files = render_files(self, is_in_census(location)) | {"stars.csv": self.stars.to_csv(index=False).encode()}
        if self._fixed is not None:
            files["posterior.csv"] = age_table(self._fixed, self._marginal)
            files["posterior.nc"] = bytes(self.posterior.to_netcdf(engine="scipy"))
        if self.marginal is not None:
            posterior = self.marginal[["probability", "age_density", "weight"]].drop_vars("parameter", errors="ignore")
            files["marginal.nc"] = bytes(posterior.to_netcdf(engine="scipy"))
        write_results(location, files, self.summary, outdated=["marginal.nc", "posterior.csv", "posterior.nc"])

    def __str__(self) -> str:
        return describe_result(self.summary)

    def __repr__(self) -> str:
        return f"<Result: {headline(self.summary)}>"

    def _repr_html_(self) -> str:
        from streamdask.report.page import render_brief

        return render_brief(self)
