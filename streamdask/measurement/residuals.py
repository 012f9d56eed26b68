"""The stars' residuals from a stored grid's track, in position and in each motion, and the misfits in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask._utils.units import GRAVITY, KM_S_PER_KPC_MYR, MAS_YR_PER_RAD_MYR
from streamdask.dynamics.frames import direction, tangents
from streamdask.dynamics.track import SkyTrack
from streamdask.inference.checks import ridge_and_width
from streamdask.inference.misfit import Misfit, measure_misfit
from streamdask.measurement.grid_contents import GridContents
from streamdask.simulation.tally import OFFSET_EDGES_DEG
from streamdask.survey.uncertainties import UNSTATED_VELOCITY_ERROR_KM_S, Uncertainties

UNITS = {
    "position": "deg",
    "proper_motion_along": "mas/yr",
    "proper_motion_across": "mas/yr",
    "parallax": "mas",
    "radial_velocity": "km/s",
}
# The misfits, in widths, that mocks in the true Galaxy reach (benchmarks/study_misfit.py). A grid's ridge is the mean
# over all ages, and its motions are those of the cluster's orbit, which the stream does not quite follow.
_POSITION_ALLOWANCE, _MOTION_ALLOWANCE = 0.5, 2.5
# Gaia's systematic error in mas and in mas/yr, which no number of stars averages away.
_SYSTEMATIC_ERROR = 0.02


class Residuals(NamedTuple):
    values: Array
    errors: Array | float
    widths: Array


def misfits(grid: GridContents, stars: Columns) -> dict[str, Misfit | None]:
    """Measure the misfit in each of `UNITS`, from located stars. It is None where too few stars have the observable."""
    angles, bins = stars["angle"], grid.bins.index(stars["angle"])
    ridge, width = ridge_and_width(grid.tally.profile, OFFSET_EDGES_DEG)
    residuals = {"position": Residuals(stars["track_offset"] - ridge[bins], 0.0, width[bins])}
    residuals |= _motion_residuals(grid, stars)

    def measured(name: str, among: Array) -> Misfit | None:
        allowance = _POSITION_ALLOWANCE if name == "position" else _MOTION_ALLOWANCE
        return measure_misfit(np.where(among, angles, np.nan), *residuals[name], allowance)

    # Proper motions tell the foreground from the stream best, so the other observables go without their strays.
    found, kept = {}, np.ones(len(angles), bool)
    for name in ("proper_motion_across", "proper_motion_along"):
        found[name] = misfit = measured(name, kept)
        kept = kept if misfit is None else kept & ~misfit.is_stray
    return {name: found[name] if name in found else measured(name, kept) for name in UNITS}


def _motion_residuals(grid: GridContents, stars: Columns) -> dict[str, Residuals]:
    """Compare each star with the track's velocity in space, as it would be seen in the star's own direction.

    A star nearer or farther than the track changes the size of its proper motion, but not the direction. So the
    residual is split along and across the track's proper motion, and the second is the sharper test.
    """
    track, distance = grid.tables.selection.track, stars["distance"]
    values, errors = _measurements(grid, stars)
    velocity = np.transpose([np.interp(stars["angle"], track.angles, each) for each in _velocities(track).T])
    axes = (*tangents(stars["ra"], stars["dec"]), direction(stars["ra"], stars["dec"]))
    east, north, outward = (np.sum(velocity * each, axis=1) for each in axes)
    to_mas_yr, speed = MAS_YR_PER_RAD_MYR / distance, np.hypot(east, north)

    # Stars leave with about this speed, and spread over about this depth.
    frequency = abs((track.angles[-1] - track.angles[0]) / (track.times[-1] - track.times[0]))
    kick = np.cbrt(GRAVITY * grid.config.cluster.mass_msun * frequency)
    depth = kick / frequency

    def proper_motion(eastward: Array, northward: Array, spread: Array | float) -> Residuals:
        residual = eastward * (values["pmra"] - east * to_mas_yr) + northward * (values["pmdec"] - north * to_mas_yr)
        first, second = eastward * errors["pmra"], northward * errors["pmdec"]
        correlation = np.clip(np.nan_to_num(stars.get("pmra_pmdec_corr", 0.0)), -0.99, 0.99)
        error = np.sqrt(first**2 + second**2 + 2 * correlation * first * second)
        return Residuals(residual, error, np.hypot(spread * to_mas_yr, _SYSTEMATIC_ERROR))

    return {
        "proper_motion_along": proper_motion(east / speed, north / speed, np.hypot(kick, speed * depth / distance)),
        "proper_motion_across": proper_motion(-north / speed, east / speed, kick),
        "parallax": Residuals(
            values["parallax"] - 1 / distance, errors["parallax"], np.hypot(depth / distance**2, _SYSTEMATIC_ERROR)
        ),
        "radial_velocity": Residuals(
            values["radial_velocity"] - outward * KM_S_PER_KPC_MYR,
            errors["radial_velocity"],
            np.full(len(distance), kick * KM_S_PER_KPC_MYR),
        ),
    }


def _velocities(track: SkyTrack) -> Array:
    """Return the track's velocity relative to the Sun (node, ICRS axis), in kpc/Myr."""
    _, _, distance, pmra, pmdec, radial_velocity = track.sky[..., None]
    east, north = tangents(track.sky[0], track.sky[1])
    sideways = distance * (pmra * east + pmdec * north) / MAS_YR_PER_RAD_MYR
    return sideways + radial_velocity / KM_S_PER_KPC_MYR * track.directions


def _measurements(grid: GridContents, stars: Columns) -> tuple[Columns, Columns]:
    """Return the stars' motions and parallaxes, NaN where absent, and their errors, from Gaia's model where absent."""
    absent = np.full(len(stars["ra"]), np.nan)
    model = Uncertainties.from_pygaia(grid.config.survey)
    errors = model.of_motion(stars["phot_g_mean_mag"], direction(stars["ra"], stars["dec"]))
    errors["radial_velocity"] = np.nan_to_num(errors["radial_velocity"], nan=UNSTATED_VELOCITY_ERROR_KM_S)
    stated = {name: stars.get(f"{name}_error", absent) for name in errors}
    values = {name: stars.get(name, absent) for name in errors}
    return values, {name: np.where(stated[name] > 0, stated[name], errors[name]) for name in errors}
