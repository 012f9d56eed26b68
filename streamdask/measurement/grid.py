"""The age grid, as users hold it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from streamdask.config.limits import checked_seed
from streamdask.config.values import Overrides, validate_config
from streamdask.errors import StreamdaskError
from streamdask.io.paths import Location, PathLike
from streamdask.io.results import check_results_folder
from streamdask.io.search_files import build_search_area
from streamdask.io.store import Store
from streamdask.measurement.fixed_galaxy import fit_grid
from streamdask.measurement.grid_contents import GridContents, read_finished
from streamdask.measurement.result import Result
from streamdask.measurement.star_selection import GivenStars
from streamdask.measurement.summary import summarise
from streamdask.parallel.grid_store import unfinished_error

if TYPE_CHECKING:
    import xarray as xr

    from streamdask.io.tables import ReadOptions


class Grid:
    """The model's density of selected stars along the stream, for every age.

    Make one with `Stream.grid`, or open a stored one with `Grid.open`. One grid serves any number of fits.

    Attributes
    ----------
    config : Config
        The settings of the stream.

    Examples
    --------
    >>> from streamdask import Stream
    >>> Stream.load("m68").grid(realisations=4)
    <Grid of M68: members selection, 4 realisations>
    """

    def __init__(self, contents: GridContents) -> None:
        self.config, self._contents = contents.config, contents

    @classmethod
    def open(cls, path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Grid:
        """Open a stored grid. An unfinished or damaged store is refused.

        Parameters
        ----------
        path : str or path
            The path or URL of the Zarr store.
        storage_options : dict, optional
            Options for fsspec, such as a bucket's credentials.

        Returns
        -------
        Grid
            The grid. Fitting it needs neither the potential nor the files that it was made from.

        Examples
        --------
        >>> from streamdask import Grid, Stream
        >>> _ = Stream.load("m68").grid("grid.zarr", realisations=4)
        >>> Grid.open("grid.zarr").config.name
        'M68'
        """
        store = Store.open(Location.of(path, storage_options))
        if store.kind != "grid":
            content = "mock stars" if store.kind == "mocks" else "draws of the Galaxy"
            raise StreamdaskError(f"{store.location} holds {content}, not a grid. Make one with `streamdask grid`.")
        finished = read_finished(store)
        if finished is None:
            raise unfinished_error(store)
        return cls(GridContents(validate_config(store.record["config"]), store.record, *finished))

    @property
    def realisations(self) -> int:
        """The number of mock streams that the grid averages over.

        Examples
        --------
        >>> from streamdask import Stream
        >>> Stream.load("m68").grid(realisations=4).realisations
        4
        """
        return self._contents.tally.realisations

    @cached_property
    def dataset(self) -> xr.Dataset:
        """The grid's arrays, as `xarray.open_zarr` gives them from its store.

        ``surface_density(age, angle)`` is the share of the selected stars per radian of Δθ̄1, and
        ``expected_stars(age)`` is their number at a rate of one star per Myr per arm. Ages are in Myr.

        Examples
        --------
        >>> from streamdask import Stream
        >>> Stream.load("m68").grid(realisations=4).dataset.surface_density.shape
        (2400, 150)
        """
        return self._contents.dataset()

    def fit(
        self,
        members: Any = None,
        *,
        catalogue: Any = None,
        options: ReadOptions | None = None,
        overrides: Overrides = None,
        seed: int = 0,
        out: PathLike | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Result:
        """Apply this grid's own selection to some stars, and fit their stream's age and mass loss.

        Parameters
        ----------
        members : path, URL, table, data frame or Selection, optional
            A list of the stream's stars, with at least their positions and G magnitudes.
        catalogue : path, URL, table or data frame, optional
            Raw Gaia rows, in place of `members`. The grid must have the full selection.
        options : ReadOptions, optional
            How to read the table.
        overrides : dict, optional
            New values by "section.key", in the sections search, prior, trust, neighbours and control.
        seed : int
            Seeds the mock samples with which the fit is checked. The posterior does not depend on it.
        out : str or path, optional
            A folder to save the result in, as `Result.save` does.
        storage_options : dict, optional
            Options for fsspec when `out` or ``search.moc`` is a URL.

        Returns
        -------
        Result
            The posterior, its checks and its warnings.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> result = m68.grid(realisations=10).fit(m68.mock_catalogue(age=1400, rate=10))
        >>> 1300 < result.summary["joint"]["age_myr"]["map"] < 1500
        True
        """
        grid, seed = self._contents.with_settings(overrides), checked_seed(seed)
        if out is not None:
            check_results_folder(Location.of(out, storage_options))
        given = GivenStars.for_fit(members, catalogue, options, grid.selector.kind, grid.config.name)
        area = build_search_area(grid.config.search, grid.config.cluster, storage_options)
        fit = fit_grid(grid, given.select_for_fit(grid.config, grid.selector), area, seed)
        result = Result(self if grid is self._contents else Grid(grid), fit, summarise(fit))
        if out is not None:
            result.save(out, storage_options=storage_options)
        return result

    def __repr__(self) -> str:
        kind = self._contents.selector.kind
        return f"<Grid of {self.config.name}: {kind} selection, {self.realisations} realisations>"


def contents_of(grid: Grid) -> GridContents:
    """Give the package's own studies the inside of a grid."""
    return grid._contents
