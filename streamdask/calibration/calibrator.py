"""From a snapshot to a calibrated stream file."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from streamdask._utils.arrays import Array, Columns
from streamdask._utils.progress import note
from streamdask.calibration import tasks
from streamdask.calibration.calibration_result import Calibration
from streamdask.calibration.comparison import compare
from streamdask.calibration.drift import Drift, fit_drift, log_likelihood
from streamdask.calibration.inversion import action_box, energies, match_energy
from streamdask.calibration.orientation import observed_cluster, principal_axes
from streamdask.calibration.parameters import fit_model, laws_of
from streamdask.calibration.progenitor import JACOBI_RADII, Progenitor, find_progenitor
from streamdask.calibration.snapshot import MIN_STARS, read_snapshot
from streamdask.calibration.snapshot_fit import fit_warnings
from streamdask.calibration.stripping_ages import DatedStars, Source, unwrap
from streamdask.config.schema import MAX_AGE_MYR, GridAxes
from streamdask.config.values import Overrides, parse_overrides
from streamdask.dynamics.potential import Galaxy
from streamdask.errors import Notice, StreamdaskError
from streamdask.io.paths import Location
from streamdask.io.tables.formats import is_path
from streamdask.measurement.cluster_orbit import OrbitingCluster
from streamdask.prediction import file_sections
from streamdask.prediction.base_settings import BaseSettings
from streamdask.prediction.file_sections import Sourced
from streamdask.prediction.window_plan import TrackBuilder

_MAX_UNDATED = 0.3
_MIN_RESAMPLES = 10
_GRID_MARGIN = 1.2


def calibrate(
    snapshot: Any,
    potential: Any,
    *,
    columns: str | Sequence[str] | None = None,
    frame: str | None = None,
    constant_mass: bool = False,
    metallicity: float | None = None,
    seed: int = 0,
    resamples: int = 50,
    overrides: Overrides = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Calibration:
    """Fit the stripping model (paper §3) to a snapshot of a cluster and its stream, as ``streamdask calibrate`` does.

    The work runs on the active Dask client, if there is one.

    Parameters
    ----------
    snapshot : path, URL, table or array
        One row for each star, with its mass and its Galactocentric position and velocity. The units are M☉, kpc and
        km/s, unless the table states others.
    potential : str, path or galpy potential
        The potential in which the snapshot was run: a galpy name or object, a preset or a stream file.
    columns : str or list of str, optional
        For a table with a header, its names for m, x, y, z, vx, vy and vz. Otherwise the names of its first columns,
        in order, with an empty name for one that is not used.
    frame : {"streamdask", "galpy", "astropy"}, optional
        Whose Galactocentric axes the snapshot has. By default they are streamdask's.
    constant_mass : bool
        Whether to hold the cluster's mass constant, as the paper does, instead of fitting a mass history.
    metallicity : float, optional
        [M/H] of the isochrone, in dex. By default it is −1.5, with a warning.
    seed : int
        The seed of the bootstrap. Only the errors depend on it.
    resamples : int
        The number of bootstrap refits, 10 or more.
    overrides : mapping or list of str, optional
        Settings of the stream file, as ``{"section.key": value}`` or ``"section.key=value"``.
    storage_options : mapping, optional
        Passed to fsspec for remote files.

    Returns
    -------
    Calibration
        The stream file, the stars' stripping ages and the diagnostic figures.

    Examples
    --------
    >>> from streamdask.calibration import calibrate
    >>> result = calibrate("run.dat", "MWPotential2014", frame="galpy", metallicity=-1.4)  # doctest: +SKIP
    >>> result.save("run.toml")  # doctest: +SKIP

    A snapshot that cannot be fitted is refused before the slow steps:

    >>> import numpy as np
    >>> calibrate(np.ones((100, 7)), "MWPotential2014", metallicity=-1.4)
    Traceback (most recent call last):
    streamdask.errors.StreamdaskError: The snapshot has 100 stars, and a fit needs 500. Give a larger one.
    """
    if seed < 0 or resamples < _MIN_RESAMPLES:
        raise StreamdaskError(f"Give a seed of 0 or more, and {_MIN_RESAMPLES} resamples or more.")
    settings = parse_overrides(overrides)
    for key in settings:
        if key.split(".")[0] == "cluster":
            raise StreamdaskError(f"'{key}' is measured from the snapshot. To change it, edit the written file.")
    base = BaseSettings.of(potential, settings, storage_options)
    galaxy = base.galaxy or Galaxy.from_config(base.trial.potential)
    label = Location.of(snapshot).name if is_path(snapshot) else "snapshot"
    given = None if metallicity is None else Sourced(metallicity, "as given")
    sections = file_sections.population_section(base, "the snapshot", given)
    masses, points = read_snapshot(snapshot, columns, frame or "streamdask", storage_options)
    progenitor = find_progenitor(masses, points, galaxy)
    outside = np.flatnonzero(~progenitor.members)
    note(f"The cluster holds {len(masses) - len(outside):,} stars, and {len(outside):,} have left it.")
    if frame is None and np.cross(progenitor.point[:3], progenitor.point[3:])[2] > 0:
        Notice(
            "doubtful_frame",
            "The cluster has L_z > 0, which in streamdask's frame is against the disc's rotation. If the snapshot is "
            "in galpy's left-handed frame, pass --frame galpy, or the stream will be mirrored on the sky.",
        ).warn()
    if len(outside) < MIN_STARS:
        raise StreamdaskError(f"Only {len(outside)} stars have left the cluster; a fit needs {MIN_STARS}. Run longer.")
    orbiting = base.orbiting(observed_cluster(progenitor, galaxy, base.trial.sun), galaxy)
    axes = principal_axes(base, orbiting.orbit)
    sections |= file_sections.cluster_section(orbiting, f"Measured in {label}.")
    sections |= file_sections.sky_sections(file_sections.window_plan_for(base, TrackBuilder.of_orbit(orbiting, axes)))
    angles, actions, true = _measure(orbiting, axes, points[outside])
    linear = actions * orbiting.orbit.eigenvalues(axes)

    with threadpool_limits(1, "blas"):
        # In a mock drawn from this model the angles grow at λ·ΔJ̄, which is about 1% off the orbits' true frequencies.
        readings = [
            _date(masses[outside], angles, frequencies, linear, axes, progenitor, orbiting)
            for frequencies in (true, linear)
        ]
        scores = [log_likelihood(drift.correct(stars), source) for stars, _, source, drift in readings]
        is_linear = bool(scores[1] > scores[0])
        measured, dated, source, drift = readings[is_linear]
        stars = drift.correct(measured)
        models = {each: fit_model(stars, source, each) for each in (False, True)}
        errors = tasks.bootstrap_errors(measured, source, constant_mass, seed, resamples)
    along = stars.angles[stars.ages >= source.youngest, 0]
    reach = _grid_reach(stars.oldest)
    evolving, constant = (
        compare(along, laws_of(models[each], source), source.youngest, stars.oldest, reach) for each in (False, True)
    )
    origin = f"{label}: {len(stars):,} stars stripped over {stars.oldest:.0f} Myr"
    model = models[constant_mass].model_copy(
        update={"errors": errors, "source": origin, "axes": tuple(map(tuple, axes.tolist()))}
    )
    sections |= file_sections.model_section(model, f"Fitted to {label}. The errors are from {resamples} refits.")
    sections["grid"] = Sourced({"max_age_myr": reach}, "The ages reach well past the snapshot's oldest stripped stars.")
    file = file_sections.compose(base, label.split(".")[0] or label, sections)
    table = _star_table(masses, progenitor, outside, actions, outside[dated], measured, stars)
    findings = table, progenitor, frame or "streamdask", is_linear, stars, source, drift, evolving, constant
    result = Calibration(file.config, *findings, file.sources)
    for notice in fit_warnings(result):
        notice.warn()
    return result


def _grid_reach(oldest: float) -> float:
    """The grid's last age: well past the oldest stripping age, so that the grid's end does not stop a fit."""
    return min(MAX_AGE_MYR, max(GridAxes().max_age_myr, 1000 * math.ceil(_GRID_MARGIN * oldest / 1000)))


def _measure(orbiting: OrbitingCluster, axes: Array, points: Array) -> tuple[Array, Array, Array]:
    """Δθ̄, ΔJ̄ and the true ΔΩ̄ of stars outside the cluster."""
    galaxy, orbit = orbiting.galaxy, orbiting.orbit
    torus = orbiting.torus_map(axes, *action_box(galaxy, orbit, axes, points))
    solution = tasks.angles_and_actions(torus, points)
    actions = match_energy(torus, solution[:, 3:], energies(galaxy, points) - energies(galaxy, orbit.point[None]))
    return solution[:, :3], actions, torus.frequency_offsets(actions.T).T


def _date(
    masses: Array,
    angles: Array,
    frequencies: Array,
    linear: Array,
    axes: Array,
    progenitor: Progenitor,
    orbiting: OrbitingCluster,
) -> tuple[DatedStars, Array, Source, Drift]:
    """The stars that can be dated with these frequencies, and which they are."""
    unwrapped = unwrap(angles, frequencies, axes)
    dated = np.isfinite(unwrapped[:, 0])
    undated = 1 - float(dated.mean())
    if undated > _MAX_UNDATED:
        raise StreamdaskError(
            f"{undated:.0%} of the stars outside the cluster do not lead back to it. Check that --potential is the "
            "one in which the snapshot was run, and that it holds only the cluster's own stars."
        )
    stars = DatedStars(masses, unwrapped, frequencies, linear)[dated]
    torus = orbiting.orbit.torus
    # Stars creep from the cluster along its orbit; twice a typical one's time to get clear allows for the slowest.
    creep = np.linalg.norm(progenitor.point[3:]) * np.quantile(stars.speeds, 0.1) / (axes[0] @ torus.frequencies)
    youngest = max(orbiting.orbit.radial_period / 2, float(2 * JACOBI_RADII * progenitor.jacobi_radius / creep))
    source = Source(
        float(torus.angles[0]), float(torus.frequencies[0]), progenitor.mass, float(masses.sum()), undated, youngest
    )
    return stars, dated, source, fit_drift(stars, source)


def _star_table(
    masses: Array,
    progenitor: Progenitor,
    outside: Array,
    actions: Array,
    dated: Array,
    measured: DatedStars,
    stars: DatedStars,
) -> Columns:
    def spread_out(rows: Array, values: Array) -> Array:
        column = np.full(len(masses), np.nan)
        column[rows] = values
        return column

    table = {"mass": masses, "in_cluster": progenitor.members, "stripping_age": spread_out(dated, stars.ages)}
    vectors = {
        "angle": (dated, stars.angles),
        "action": (outside, actions),
        "frequency": (dated, measured.frequencies),
        "stripping_angle": (dated, stars.start_angles),
    }
    for name, (rows, values) in vectors.items():
        table.update({f"{name}_{axis + 1}": spread_out(rows, values[:, axis]) for axis in range(3)})
    table["frequency_shift"] = spread_out(dated, (stars.frequencies - measured.frequencies)[:, 0])
    return table
