"""Values that cannot be true, and numbers that stand for 'not measured'."""

from collections.abc import Collection

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask.errors import Notice
from streamdask.io.tables.stars import counted_note

_G, _BP, _RP = (f"phot_{band}_mean_mag" for band in ("g", "bp", "rp"))
_LARGEST_COLOUR_FROM_G = 9.0
# Ibata et al. (2024) write 0 ± 300 km/s for a star with no velocity, and the paper 0 ± 1000.
_USELESS_VELOCITY_ERROR = 300.0
_NINES = np.array([whole + part for whole in (99, 999, 9999) for part in (0, 0.9, 0.99, 0.999, 0.9999)], np.float32)
_SMALL_NINES = np.array([9.99, 9.999, 9.9999], np.float32)
_MEASURED = ("parallax", "pmra", "pmdec", "radial_velocity", "bp_rp")
_FEWEST_SHARING, _COMMON_SHARE, _COMMON_RATIO = 10, 0.05, 5
_POSSIBLE = {
    "parallax": (-2e3, 2e3),
    **dict.fromkeys(["pmra", "pmdec"], (-2e4, 2e4)),
    "radial_velocity": (-998.0, 998.0),
    **dict.fromkeys([_G, _BP, _RP], (0.5, 30.0)),
    "bp_rp": (-9.0, 9.0),
    "ruwe": (0.0, 1e4),
    "visibility_periods_used": (0.0, 1e3),
    **dict.fromkeys(["duplicated_source", "probability"], (0.0, 1.0)),
}


def with_colour(names: Collection[str]) -> list[str]:
    """These columns, and `bp_rp` if it can be worked out from them."""
    return list(dict.fromkeys([*names, *(["bp_rp"] if _BP in names and _RP in names else [])]))


def clean(columns: Columns) -> list[Notice]:
    """Turn impossible values into NaN and report them, wrap `ra` into 0° to 360°, and add `bp_rp`, all in place."""
    notes = []
    for name in sorted(with_colour(columns), key=lambda name: name not in columns):
        if name not in columns:
            columns[name] = columns[_BP] - columns[_RP]
        if name not in ("source_id", "ra", "dec"):
            impossible = _impossible(name, columns[name])
            if name in (_BP, _RP) and _G in columns:
                impossible = impossible | (np.abs(columns[name] - columns[_G]) > _LARGEST_COLOUR_FROM_G)
            columns[name][rows := np.flatnonzero(impossible)] = np.nan
            message = f"Impossible values or placeholders in {name} are read as missing."
            notes += counted_note("impossible_values", message, len(rows))
    if "radial_velocity" in columns:
        notes += _blank_velocities(columns["radial_velocity"], columns.get("radial_velocity_error"))
    if "pmra" in columns and "pmdec" in columns:
        rows = np.flatnonzero((columns["pmra"] == 0) & (columns["pmdec"] == 0))
        columns["pmra"][rows] = columns["pmdec"][rows] = np.nan
        notes += counted_note("impossible_values", "Proper motions of exactly (0, 0) are read as missing.", len(rows))
    if (ra := columns.get("ra")) is not None:
        outside = np.flatnonzero(((ra < 0) | (ra >= 360)) & np.isfinite(ra))
        ra[outside] = ra[outside] % 360 % 360  # A tiny negative angle rounds to 360 the first time.
    return notes


def blank_common_values(columns: Columns) -> list[Notice]:
    """Read as missing, in place, a number that many stars share exactly when few share any other."""
    notes = []
    for name in (each for each in _MEASURED if each in columns):
        values, counts = np.unique(columns[name][np.isfinite(columns[name])], return_counts=True)
        if len(values) < _FEWEST_SHARING:
            continue
        common, (second, most) = values[counts.argmax()], np.sort(counts)[-2:]
        if most >= max(_FEWEST_SHARING, _COMMON_SHARE * counts.sum(), _COMMON_RATIO * second):
            columns[name] = np.where(columns[name] == common, np.nan, columns[name])
            message = f"So many stars have {name} = {common:g} that it is taken for a placeholder, and read as missing."
            notes += counted_note("impossible_values", message, int(most))
    return notes


def _blank_velocities(velocity: Array, error: Array | None) -> list[Notice]:
    """A star can move at 0 or −99 km/s, so such a value is a measurement if it has a sound error."""
    error = np.full(len(velocity), np.nan) if error is None else error
    rows = np.flatnonzero(~np.isnan(velocity) | ~np.isnan(error))
    values, errors = velocity[rows], error[rows]
    is_round = (values == 0) | _is_among(values, _NINES) | _is_among(values, _SMALL_NINES)
    rows = rows[(errors >= _USELESS_VELOCITY_ERROR) | _is_among(errors, _NINES) | (is_round & ~(errors > 0))]
    velocity[rows] = error[rows] = np.nan
    message = (
        "Radial velocities such as 0 or -99 with no error, and those with an error of 99 or of 300 km/s or more, "
        "are placeholders and are read as missing."
    )
    return counted_note("unmeasured_velocities", message, len(rows))


def _is_among(values: Array, placeholders: Array) -> Array:
    return np.isin(np.abs(values).clip(max=1e6).astype(np.float32), placeholders)


def _impossible(name: str, values: Array) -> Array | bool:
    low, high = _POSSIBLE.get(name, (-1.0, 1.0) if name.endswith("_corr") else (0.0, 1e6))
    # Nearly every column is sound, and two reductions show that without a temporary array.
    least, most = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if low <= least and most <= high and max(-least, most) < _NINES[0]:
        return False
    # A velocity and its error are judged together, later.
    return (values < low) | (values > high) | (not name.startswith("radial_velocity") and _is_among(values, _NINES))
