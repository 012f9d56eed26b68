"""The stream, as users hold it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.units import array_in_unit, in_unit
from streamdask.config import limits
from streamdask.config.schema import Config
from streamdask.config.values import (
    Overrides,
    check_complete,
    config_values,
    parse_overrides,
    to_toml,
    validate_config,
)
from streamdask.errors import StreamdaskError
from streamdask.io.paths import Location, PathLike, check_writable_file
from streamdask.io.stream_file import is_name, load_config, preset_of, save_with_results
from streamdask.measurement.stream_parts import Parts

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from astropy.coordinates import BaseCoordinateFrame, SkyCoord

    from streamdask.dynamics.actions import ClusterOrbit
    from streamdask.dynamics.torus import TorusMap
    from streamdask.dynamics.track import SkyTrack
    from streamdask.io.tables import ReadOptions
    from streamdask.measurement.galaxy_likelihood import GalaxyLikelihood
    from streamdask.measurement.grid import Grid
    from streamdask.measurement.result import Result
    from streamdask.measurement.selected_stars import Selection

StorageOptions = Mapping[str, Any] | None


class Stream:
    """A globular cluster's stream: its orbit, mocks of it, and the measurement of its age and mass loss.

    Make one with `Stream.load`. Orbits and maps are computed on first use, and kept in a cache. Where an argument has a
    unit, it may be an astropy quantity, and a plain number is taken in the unit stated.

    Parameters
    ----------
    config : Config
        Validated settings.
    potential : galpy potential, optional
        A potential to use in place of the stream file's. The angles engine needs a static, axisymmetric one.
    storage_options : dict, optional
        Options for fsspec, such as a bucket's credentials.

    Examples
    --------
    >>> from streamdask import Stream
    >>> Stream.load("m68")
    <Stream M68: pulsed model, calibrated>
    """

    def __init__(self, config: Config, potential: Any = None, storage_options: StorageOptions = None) -> None:
        self._parts = Parts(config, potential, storage_options)
        # For a stream that was loaded by name, and so has no file of the user's: where its sections come from.
        self._sources: dict[str, str] | None = None

    @classmethod
    def load(
        cls,
        source: PathLike,
        overrides: Overrides = None,
        *,
        potential: Any = None,
        storage_options: StorageOptions = None,
    ) -> Stream:
        """Get a cluster's stream by its name, or read a stream file.

        A cluster that has a preset gets that, under any of its names. For any other, the stream is predicted as
        `streamdask.prediction.predict` does it, with `overrides` and `potential`, and is cached.

        Parameters
        ----------
        source : str or path
            Any usual name of a globular cluster, such as "M68" or "NGC 288", or the path or URL of a TOML file.
        overrides : dict, optional
            New values by "section.key". None restores a setting's default.
        potential : galpy potential, optional
            A potential to use in place of the stream file's. The angles engine needs a static, axisymmetric one.
        storage_options : dict, optional
            Options for fsspec, such as a bucket's credentials.

        Returns
        -------
        Stream
            The stream, with its settings checked.

        Examples
        --------
        >>> from streamdask import Stream
        >>> Stream.load("m68", {"cluster.distance_kpc": 10.5}).config.cluster.distance_kpc
        10.5
        """
        is_named = is_name(source)
        sources: dict[str, str] = {}
        if is_named and not preset_of(str(source)):
            from streamdask.prediction.new_stream_file import predict_file

            file, potential = predict_file(
                str(source), potential=potential, overrides=overrides, storage_options=storage_options
            )
            config, sources = file.config, file.sources
        else:
            config = load_config(source, overrides, storage_options)
        stream = cls(config, potential, storage_options)
        stream._sources = sources if is_named else None
        return stream

    def replace(self, overrides: Overrides) -> Stream:
        """Return a copy of this stream with some settings changed.

        Parameters
        ----------
        overrides : dict
            New values by "section.key". None restores a setting's default.

        Returns
        -------
        Stream
            The new stream.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> m68.replace({"grid.bins": 50}).config.grid.bins
        50
        """
        changes, parts = parse_overrides(overrides), self._parts
        potential = None if "potential" in changes else parts.potential_object
        stream = Stream(validate_config(config_values(self.config), changes), potential, parts.storage_options)
        stream._sources = None if self._sources is None else {}
        return stream

    def save(self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None) -> None:
        """Write all the settings to a stream file.

        Parameters
        ----------
        path : str or path
            The path or URL of the TOML file.
        overwrite : bool
            Whether to replace a file that is there.
        storage_options : dict, optional
            Options for fsspec, such as a bucket's credentials.

        Examples
        --------
        >>> from streamdask import Stream
        >>> Stream.load("m68").save("mine.toml")
        >>> Stream.load("mine.toml").config.name
        'M68'
        """
        location = Location.of(path, storage_options)
        check_writable_file(location, overwrite)
        location.write(to_toml(self.config).encode())

    @property
    def config(self) -> Config:
        """The settings, by section as in the stream file. They are read-only: `replace` changes them.

        Examples
        --------
        >>> from streamdask import Stream
        >>> Stream.load("m68").config.cluster.mass_msun
        125000.0
        """
        return self._parts.config

    @property
    def orbit(self) -> ClusterOrbit:
        """The cluster's orbit.

        ``point`` is its Galactocentric position and velocity, in kpc and kpc/Myr. ``torus`` has its ``angles`` (rad),
        ``actions`` (kpc²/Myr) and ``frequencies`` (rad/Myr), each ordered (r, φ, z), and ``hessian`` is ∂Ω/∂J there.
        ``radial_period`` and ``pericentre_times(count)`` are in Myr.

        Examples
        --------
        >>> from streamdask import Stream
        >>> round(Stream.load("m68").orbit.radial_period)
        457
        """
        return self._parts.orbiting.orbit

    @property
    def axes(self) -> Array:
        """The rotation from (r, φ, z) to the stream's principal axes, which the paper calls R.

        The first row points along the stream.

        Examples
        --------
        >>> from streamdask import Stream
        >>> Stream.load("m68").axes[0].round(2).tolist()
        [0.69, -0.48, 0.54]
        """
        return self._parts.angles.axes

    @property
    def eigenvalues(self) -> Array:
        """The Hessian's values along the three principal axes, in rad/kpc².

        Examples
        --------
        >>> from streamdask import Stream
        >>> along, *across = abs(Stream.load("m68").eigenvalues)
        >>> bool(along > 10 * max(across))
        True
        """
        return self._parts.angles.eigenvalues

    @property
    def torus(self) -> TorusMap:
        """The inverse map, from angles and actions near the cluster's to positions and velocities.

        ``to_sky(angles, actions)`` returns a `~astropy.coordinates.SkyCoord`, and ``to_galactocentric`` rows in kpc and
        kpc/Myr. Both take arrays of shape (n, 3), in rad and kpc²/Myr. ``error`` and ``tail_error`` say by how much the
        map misses for typical stars and at 6σ. It is fitted on first use, and then cached.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> cluster = m68.orbit.torus
        >>> round(float(m68.torus.to_sky([cluster.angles], [cluster.actions]).dec.deg[0]))
        -27
        """
        if not self.config.model.has_angles:
            raise StreamdaskError(
                "This model is for the orbits engine alone, and has no inverse map. Run `init` with --engine angles."
            )
        return self._parts.angles.torus

    @cached_property
    def frame(self) -> BaseCoordinateFrame:
        """The astropy frame of the stream's own coordinates (φ1, φ2).

        Examples
        --------
        >>> from astropy.coordinates import SkyCoord
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> round(float(SkyCoord(200, 20, unit="deg").transform_to(m68.frame).phi2.deg))
        -9
        """
        from streamdask.dynamics.stream_frame import StreamFrame

        return StreamFrame(rotation=tuple(self._parts.sky_frame.ravel().tolist()))

    @cached_property
    def track(self) -> pd.DataFrame:
        """The line from which a star's place along the stream is read, as a data frame.

        It is the cluster's orbit on the sky, or the `ridge` if ``track.source`` says so.

        The columns are ``time`` (Myr from today), ``angle`` (the Δθ̄1 that a star there is given, in rad), ``ra`` and
        ``dec`` (deg), ``distance`` (kpc), ``pmra`` and ``pmdec`` (mas/yr), and ``radial_velocity`` (km/s).

        Examples
        --------
        >>> from streamdask import Stream
        >>> float(Stream.load("m68").track.time.max())
        60.0
        """
        return _as_frame(self._parts.track)

    @cached_property
    def ridge(self) -> pd.DataFrame:
        """The ridge line of the model's own stars, as a data frame with the columns of `track`.

        Each row is the median place and motion of the stars that lie beside the cluster's orbit at that ``time``, in a
        stream that is old enough to fill the track.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> bool(0.1 < (m68.ridge.distance - m68.track.distance).abs().max() < 1)
        True
        """
        return _as_frame(self._parts.trace(self.config.track.model_copy(update={"source": "ridge"})))

    def locate(self, stars: SkyCoord) -> pd.DataFrame:
        """Project positions on the sky onto the track.

        Parameters
        ----------
        stars : SkyCoord
            The positions, in any frame. A masked position gives NaN.

        Returns
        -------
        DataFrame
            For each star, the ``angle`` (Δθ̄1, rad) and ``distance`` (kpc) of the nearest point of the track, the
            ``track_offset`` from there, and ``phi1`` and ``phi2`` (all deg).

        Examples
        --------
        >>> from astropy.coordinates import SkyCoord
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> float(m68.locate(SkyCoord(189.867, -26.744, unit="deg")).distance[0].round(1))
        10.4
        """
        import pandas as pd

        icrs = stars.icrs
        ra, dec = (array_in_unit(each, "deg", "stars").ravel() for each in (icrs.ra, icrs.dec))
        located = self._parts.footprint.locate({"ra": ra, "dec": dec})
        return pd.DataFrame({name: located[name] for name in ("angle", "distance", "track_offset", "phi1", "phi2")})

    def angle_density(self, angles: Any, age: Any, since: Any = 0.0) -> Array:
        """Compute the model's density of stars along the stream, before any star is observed or selected.

        Parameters
        ----------
        angles : array or Quantity
            True values of Δθ̄1, in rad. The trailing arm's are negative.
        age : float or Quantity
            The stream's age in Myr, up to 20,000.
        since : float or Quantity
            Leave out the stars that were stripped within this many Myr of today.

        Returns
        -------
        ndarray
            The share of all the stream's stars per radian, at each angle.

        Examples
        --------
        >>> from streamdask import Stream
        >>> near, far = Stream.load("m68").angle_density([0.3, 3.0], age=3040)
        >>> bool(near > 100 * far)
        True
        """
        age = limits.checked_age(age)
        since = float(np.clip(in_unit(since, "Myr", "since"), 0, age))
        return self._parts.angles.laws.angle_density(array_in_unit(angles, "rad", "angles"), age, since)

    def simulate(
        self,
        age: Any,
        realisations: int = 1,
        *,
        seed: int = 0,
        rate: Any = None,
        observe: bool = False,
        chunks: int | Mapping[str, int] | None = None,
    ) -> xr.Dataset:
        """Make mock streams, each with 2 × age × rate stars. Nothing is computed until its values are needed.

        Parameters
        ----------
        age : float or Quantity
            The stream's age in Myr, up to 20,000.
        realisations : int
            The number of mock streams.
        seed : int
            The same seed gives the same stars, on any number of workers.
        rate : float or Quantity, optional
            N_T, in stars per Myr per arm. By default it is the stream file's.
        observe : bool
            Whether to add each star's mass, and what Gaia would measure.
        chunks : int or dict, optional
            The realisations in a Dask chunk, or ``{"realisation": n, "star": m}``. They do not change the stars.

        Returns
        -------
        xarray.Dataset
            Dask arrays over (realisation, star). Each has its ``units``.

        Examples
        --------
        >>> from streamdask import Stream
        >>> mocks = Stream.load("m68").simulate(age=1000, realisations=3, rate=2)
        >>> mocks.distance.shape, mocks.distance.units
        ((3, 4000), 'kpc')
        """
        from streamdask.measurement.mock_request import MockRequest

        return MockRequest.checked(self._parts, age, realisations, seed, rate, observe).lazy(chunks)

    def save_mocks(
        self,
        out: PathLike,
        age: Any,
        realisations: int = 1,
        *,
        seed: int = 0,
        rate: Any = None,
        observe: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write the mocks of `simulate` to a Zarr store. A store with the same settings is resumed, extended or mended.

        Parameters
        ----------
        out : str or path
            The path or URL of the store.
        age : float or Quantity
            The stream's age in Myr, up to 20,000.
        realisations : int
            The number of mock streams.
        seed : int
            The same seed gives the same stars, on any number of workers.
        rate : float or Quantity, optional
            N_T, in stars per Myr per arm. By default it is the stream file's.
        observe : bool
            Whether to add each star's mass, and what Gaia would measure.
        storage_options : dict, optional
            Options for fsspec, such as a bucket's credentials.

        Examples
        --------
        >>> import xarray as xr
        >>> from streamdask import Stream
        >>> Stream.load("m68").save_mocks("mocks.zarr", age=500, realisations=2, rate=1)
        >>> xr.open_zarr("mocks.zarr").ra.shape
        (2, 1000)
        """
        from streamdask.measurement.mock_request import MockRequest

        request = MockRequest.checked(self._parts, age, realisations, seed, rate, observe)
        request.write(Location.of(out, storage_options))

    def mock_catalogue(
        self, age: Any, *, seed: int = 0, rate: Any = None, field_stars: int = 0, field_like: Any = None
    ) -> pd.DataFrame:
        """Make one mock stream as Gaia would see it, and hide it among field stars if asked.

        Parameters
        ----------
        age : float or Quantity
            The stream's age in Myr, up to 20,000.
        seed : int
            The same seed gives the same stars, on any number of workers.
        rate : float or Quantity, optional
            N_T, in stars per Myr per arm. By default it is the stream file's.
        field_stars : int
            The number of field stars to scatter over the query's box.
        field_like : path, URL, table or data frame, optional
            Real Gaia rows to draw the field stars from, at new positions. By default they come from a toy Galaxy.

        Returns
        -------
        DataFrame
            The detected stars, with Gaia's column names and units, and ``is_stream``.

        Examples
        --------
        >>> from streamdask import Stream
        >>> stars = Stream.load("m68").mock_catalogue(age=2000, field_stars=1000)
        >>> int((~stars.is_stream).sum())
        1000
        """
        from streamdask.measurement.mock_request import MockRequest

        return MockRequest.checked(self._parts, age, 1, seed, rate, True).catalogue(field_stars, field_like)

    def grid(
        self,
        out: PathLike | None = None,
        *,
        realisations: int | None = None,
        selection: str = "members",
        max_g: float | None = 20.0,
        seed: int = 0,
        storage_options: StorageOptions = None,
    ) -> Grid:
        """Compute the model's density of selected stars along the stream, for every age.

        Parameters
        ----------
        out : str or path, optional
            A Zarr store to keep the grid in. One with the same settings is reused, resumed or extended.
        realisations : int, optional
            The number of mock streams to average over: by default 1,000, or 100 with the orbits engine. More make the
            grid less noisy.
        selection : {"members", "full"}
            Whether the grid is for member lists, or for raw Gaia rows.
        max_g : float or None
            Only stars brighter than this observed G magnitude count. None sets no limit.
        seed : int
            The same seed gives the same stars, on any number of workers.
        storage_options : dict, optional
            Options for fsspec, such as a bucket's credentials.

        Returns
        -------
        Grid
            The grid, ready for `Grid.fit`.

        Examples
        --------
        >>> from streamdask import Stream
        >>> Stream.load("m68").grid(realisations=4, max_g=19)
        <Grid of M68: members selection, 4 realisations>
        """
        from streamdask.measurement.grid_request import GridRequest

        request = GridRequest.checked(self._parts, realisations, selection, max_g, seed)
        return request.compute() if out is None else request.write(Location.of(out, storage_options))

    def measure(
        self,
        members: Any = None,
        *,
        catalogue: Any = None,
        out: PathLike | None = None,
        complete: bool = False,
        fixed_galaxy: bool = False,
        draws: int | None = None,
        realisations: int | None = None,
        selection: str | None = None,
        max_g: float | None = 20.0,
        options: ReadOptions | None = None,
        seed: int = 0,
        storage_options: StorageOptions = None,
    ) -> Result:
        """Measure the stream's age and mass loss, with errors that allow for the Galaxy and for the member list.

        This is what ``streamdask run`` does. It selects the stars and makes the paper's analysis. It then fits the
        Galaxy to them, and marginalises over draws of it. With no stars given, it analyses a mock of known age.

        Parameters
        ----------
        members : path, URL, table, data frame or Selection, optional
            A list of the stream's stars, with at least their positions and G magnitudes.
        catalogue : path, URL, table or data frame, optional
            Raw Gaia rows, in place of `members`.
        out : str or path, optional
            A folder for the results, the grid and the draws. Stores there with the same settings are reused. A
            stream that was loaded by name also leaves its stream file there, as ``stream.toml``.
        complete : bool
            Whether the list holds every member that Gaia detects in the window, down to `max_g`. The stream file's
            section ``search`` describes any other search.
        fixed_galaxy : bool
            Whether to make the paper's analysis alone, in the stream file's Galaxy.
        draws : int, optional
            The number of Galaxies to marginalise over. More make the result less noisy. By default they are added
            until the noise is within ``trust.max_noise``.
        realisations : int, optional
            The number of mock streams in the grid: by default 1,000, or 100 with the orbits engine.
        selection : {"members", "full"}, optional
            By default "full" for a catalogue, and "members" otherwise.
        max_g : float or None
            Only stars brighter than this observed G magnitude count. None sets no limit.
        options : ReadOptions, optional
            How to read the table.
        seed : int
            The same seed gives the same result, on any number of workers.
        storage_options : dict, optional
            Options for fsspec, such as a bucket's credentials.

        Returns
        -------
        Result
            The posterior, its checks and its warnings.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> result = m68.measure(m68.mock_catalogue(age=1400, rate=10), complete=True, realisations=10, draws=16)
        >>> age = result.summary["marginal"]["age_myr"]
        >>> age["lower_95"] < 1400 < age["upper_95"]
        True
        """
        from streamdask.measurement.grid_request import GridRequest
        from streamdask.measurement.pipeline import measure

        kind = selection or ("members" if catalogue is None else "full")
        draws, stated = limits.checked_draws(draws, fixed_galaxy), self.config.search.completeness
        if complete:
            check_complete({"search.completeness": stated})
        is_mock = members is None and catalogue is None and stated is None
        stream = self.replace({"search.completeness": 1}) if complete or is_mock else self
        request = GridRequest.checked(stream._parts, realisations, kind, max_g, seed)
        folder = None if out is None else Location.of(out, storage_options)
        result = measure(replace(request, is_cached=True), members, catalogue, options, folder, draws)
        if folder is not None and self._sources is not None:
            save_with_results(folder, validate_config(self._parts.recorded_config()), self._sources)
        return result

    def log_likelihood(
        self, members: Any, *, max_g: float | None = 20.0, options: ReadOptions | None = None
    ) -> GalaxyLikelihood:
        """Return the log-likelihood of the Galaxy, given the stars' positions and motions, for your own sampler.

        It is taken given each star's place along the stream, and is marginalised over the model's own error, whose size
        is fitted first. A call takes some tens of milliseconds, and the function can be sent to other processes.

        Parameters
        ----------
        members : path, URL, table, data frame or Selection
            A list of the stream's stars, with at least their positions and G magnitudes.
        max_g : float or None
            Only stars brighter than this observed G magnitude count. None sets no limit.
        options : ReadOptions, optional
            How to read the table.

        Returns
        -------
        callable
            It takes offsets from the stream file's values, as a vector in the order of its ``names`` or as a dict,
            and returns ln L. The offsets of masses, of the halo's scale and flattening and of the cluster's distance
            are natural logarithms of factors. The others are in kpc, km/s and mas/yr. It also has ``log_prior``,
            ``prior_mean`` and ``prior_covariance``, and our own fit as ``best`` and ``covariance``.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> log_likelihood = m68.log_likelihood(m68.mock_catalogue(age=3000))
        >>> log_likelihood({}) > log_likelihood({"halo_mass": -0.2})
        True
        """
        from streamdask.measurement.galaxy_likelihood import galaxy_likelihood

        return galaxy_likelihood(self._parts, members, max_g, options)

    @property
    def adql(self) -> str:
        """The query for the paper's eight cuts, as ADQL to paste into an archive.

        Examples
        --------
        >>> from streamdask import Stream
        >>> "ruwe < 1.2" in Stream.load("m68").adql
        True
        """
        from streamdask.io.archive.adql import whole_query

        return whole_query(self.config.query)

    def download(
        self, out: PathLike, *, url: str | None = None, whole_box: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Fetch the query's rows from a Gaia archive, or resume doing so.

        Parameters
        ----------
        out : str or path
            The folder for the rows, which `select` and `measure` can then read.
        url : str, optional
            The address of a TAP service. By default it is ESA's.
        whole_box : bool
            Whether to fetch also the sky that the selection cannot reach.
        storage_options : dict, optional
            Options for fsspec, such as a bucket's credentials.

        Examples
        --------
        >>> from streamdask import Stream
        >>> Stream.load("m68").download("rows")  # doctest: +SKIP
        """
        from streamdask.measurement.archive_download import ArchiveOptions, download_rows

        download_rows(self._parts, Location.of(out, storage_options), ArchiveOptions(url, whole_box))

    def select(
        self,
        catalogue: Any,
        *,
        max_g: float | None = 20.0,
        options: ReadOptions | None = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> Selection:
        """Apply the paper's full selection to raw Gaia rows, and measure the foreground in control strips.

        Parameters
        ----------
        catalogue : path, URL, table or data frame
            The rows, of any number. A cut whose column is absent is skipped, with a warning.
        max_g : float or None
            Only stars brighter than this observed G magnitude count. None sets no limit.
        options : ReadOptions, optional
            How to read the table.
        out : str or path, optional
            A file to save the stars in, as `Selection.save` does.
        overwrite : bool
            Whether to replace a file that is there.
        storage_options : dict, optional
            Options for fsspec, such as a bucket's credentials.

        Returns
        -------
        Selection
            The stars in the window, and the number left after each cut.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> m68.select(m68.mock_catalogue(age=2000, field_stars=20_000))
        <Selection of ... stars, ... of them to be fitted>
        """
        from streamdask.io.tables import check_star_format
        from streamdask.measurement.star_selection import GivenStars
        from streamdask.selection.selector import POSITION_AND_G

        if out is not None:
            check_star_format(file := Location.of(out, storage_options))
            check_writable_file(file, overwrite)
        given = GivenStars.of_catalogue(catalogue, options, POSITION_AND_G)
        selection = given.select(self.config, self._parts.selector("full", max_g))
        if out is not None:
            selection.save(out, overwrite=overwrite, storage_options=storage_options)
        return selection

    @staticmethod
    def select_together(
        streams: Sequence[Stream], catalogue: Any, *, max_g: float | None = 20.0, options: ReadOptions | None = None
    ) -> list[Selection]:
        """Do what `select` does for several streams, and read the catalogue only once.

        Parameters
        ----------
        streams : list of Stream
            The streams to select for.
        catalogue : path, URL, table or data frame
            The rows. Of a HATS catalogue, only the tiles that some stream can reach are opened.
        max_g : float or None
            Only stars brighter than this observed G magnitude count. None sets no limit.
        options : ReadOptions, optional
            How to read the table.

        Returns
        -------
        list of Selection
            One for each stream, in their order.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> strict = m68.replace({"preselection.threshold": 1e-3})
        >>> usual, fewer = Stream.select_together([m68, strict], m68.mock_catalogue(age=2000))
        >>> len(fewer.stars) < len(usual.stars)
        True
        """
        from streamdask.measurement.star_selection import GivenStars
        from streamdask.selection.selector import POSITION_AND_G

        if not isinstance(streams, Sequence) or not streams or not all(isinstance(each, Stream) for each in streams):
            raise StreamdaskError("Give a list of one stream or more, each from Stream.load.")
        given = GivenStars.of_catalogue(catalogue, options, POSITION_AND_G)
        return given.select_for_each([(each.config, each._parts.selector("full", max_g)) for each in streams])

    def can_reach(self, ra: Array, dec: Array, radius: float) -> Array:
        """Say which circles on the sky could hold a star that the full selection uses, in the stream or beside it.

        Parameters
        ----------
        ra, dec : array or Quantity
            The circles' centres in ICRS, in degrees.
        radius : float or Quantity
            Their radius, in degrees.

        Returns
        -------
        ndarray of bool
            False where the sky need not be downloaded.

        Examples
        --------
        >>> from streamdask import Stream
        >>> Stream.load("m68").can_reach([200, 20], [20, -20], radius=1).tolist()
        [True, False]
        """
        from streamdask.measurement.archive_download import control_strips

        ra, dec = np.broadcast_arrays(array_in_unit(ra, "deg", "ra"), array_in_unit(dec, "deg", "dec"))
        known, reach = np.isfinite(ra + dec), float(in_unit(radius, "deg", "radius"))
        return known & control_strips(self._parts).can_reach(np.where(known, ra, 0), np.where(known, dec, 0), reach)

    def __repr__(self) -> str:
        return f"<Stream {self.config.name}: {self.config.model.form} model, {self.config.model.origin}>"

    def _repr_html_(self) -> str:
        from streamdask.report.page import facts_table
        from streamdask.report.text import describe_settings

        return facts_table(f"Stream of {self.config.name}", describe_settings(self.config))


def _as_frame(track: SkyTrack) -> pd.DataFrame:
    import pandas as pd

    from streamdask.dynamics.frames import SKY_COLUMNS

    return pd.DataFrame({"time": track.times, "angle": track.angles} | dict(zip(SKY_COLUMNS, track.sky, strict=True)))


def parts_of(stream: Stream) -> Parts:
    """Give the package's own studies the parts of a stream."""
    return stream._parts
