"""The public way to predict a stream. It alone in this package lies above `Stream`, which uses the rest."""

from __future__ import annotations

from typing import Any

from streamdask.config.schema import Config
from streamdask.config.values import Overrides
from streamdask.io.paths import Location, PathLike, check_writable_file
from streamdask.io.tables import ReadOptions
from streamdask.prediction.base_settings import StorageOptions
from streamdask.prediction.file_sections import StreamFile
from streamdask.prediction.new_stream_file import predict_file
from streamdask.stream import Stream


class PredictedStream(Stream):
    """A stream that remembers where each section of its file comes from, and says so when it is saved."""

    def __init__(self, file: StreamFile, potential: Any = None, storage_options: StorageOptions = None) -> None:
        super().__init__(file.config, potential, storage_options)
        self.file = file

    def save(self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None) -> None:
        """Write the stream file, with the source of each section as a comment."""
        location = Location.of(path, storage_options)
        check_writable_file(location, overwrite)
        location.write(self.file.text("Written by `streamdask init`.").encode())


def predict(
    cluster: str,
    *,
    clusters: Any = None,
    metallicity: float | None = None,
    metallicities: Any = None,
    members: Any = None,
    potential: Any = None,
    engine: str = "auto",
    mass_function: str = "kroupa",
    reference: PathLike | Config | None = None,
    overrides: Overrides = None,
    options: ReadOptions | None = None,
    storage_options: StorageOptions = None,
) -> PredictedStream:
    """Predict the stream of a cluster that has no N-body run of its own, as ``streamdask init`` does.

    The stripping model is fitted to test stars that escape from a live cluster on this one's orbit. The result is
    cached.

    Parameters
    ----------
    cluster : str
        Any usual name of a known cluster, or a name in `clusters`. Any name will do if `overrides` gives the
        ``cluster`` section.
    clusters : path, URL or table, optional
        A table whose figures replace the package's own, such as positions (deg), distances (kpc), proper motions
        (mas/yr), radial velocities (km/s), masses (M☉), half-mass radii (pc) and relaxation times (Myr). Other units
        are converted if the table states them. Its errors become the stream file's priors.
    metallicity : float, optional
        [M/H] of the isochrone, in dex. By default it comes from `metallicities`, or else from `clusters`, or else from
        the package's own figures. Failing those it is −1.5, with a warning.
    metallicities : path, URL or table, optional
        A table of clusters' names and metallicities.
    members : path, URL or table, optional
        A member list, whose extent becomes the window. A fitted age is then only a lower limit. Without a list the
        window covers 1 rad of each arm. From a file of many clusters' lists, this cluster's own is taken.
    potential : str, path or galpy potential, optional
        The name of a galpy potential, a preset or stream file that has it, or a galpy object. By default it is the
        paper's, or that of `reference`.
    engine : {"auto", "angles", "orbits"}
        How stars are taken from the cluster to the sky. "auto" takes angles where they are accurate, for speed.
    mass_function : {"kroupa", "catalogue"}
        Kroupa's mass function, or one power law with the cluster's published slope.
    reference : str or path, optional
        A calibrated stream whose model is scaled to this cluster, in place of the live cluster. It also supplies the
        Sun's place and motion.
    overrides : mapping or list of str, optional
        Settings of the stream file, as ``{"section.key": value}`` or ``"section.key=value"``. Those of the cluster,
        the Sun and the potential enter the prediction.
    options : ReadOptions, optional
        How to read `members`.
    storage_options : mapping, optional
        Passed to fsspec for remote files.

    Returns
    -------
    Stream
        The predicted stream. Its ``save`` writes the stream file.

    Raises
    ------
    OrbitError
        If the cluster is unbound, or angles were asked for and its orbit has none.
    StreamdaskError
        If an input is missing or wrong, or the whole stream lies behind the disc.

    Examples
    --------
    >>> from streamdask.prediction import predict
    >>> stream = predict("m68")
    >>> stream.config.model.engine, round(stream.config.model.constant_gaussian.mean_mrad_myr, 1)
    ('angles', 0.4)
    >>> stream.save("predicted.toml")
    """
    file, potential_object = predict_file(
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
        options=options,
        storage_options=storage_options,
    )
    return PredictedStream(file, potential_object, storage_options)
