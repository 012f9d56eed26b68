"""Keeping each star once."""

import numpy as np

from streamdask._utils.arrays import Array, Columns, take
from streamdask.io.tables.stars import MISSING_ID

# Two lists may give one star at different epochs, to different decimals, or from different releases of Gaia.
_SAME_PLACE_ARCSEC = 1.0
_FURTHEST_ARCSEC = 3.0  # for rows that share an id, or whose position is rounded to 0.001°
_SAME_G_MAG = 0.1
_SAME_MOTION_MAS_YR = 0.02
_OTHER_MOTION_MAS_YR = 3.0
_NEIGHBOURS = 6
_MOST_TRUE_PAIRS = 0.02


def drop_repeats(columns: Columns) -> Columns:
    """Merge the rows of each star into its first, or into the first that has an id. Later rows fill its gaps.

    Rows are one star if they share an id and lie within 3″. A row with no id repeats another within 1″ that has the
    same G, or the same proper motion, since only one of two lists may be dereddened.
    """
    columns = _merged(columns, _firsts_by_id(columns)) if "source_id" in columns else dict(columns)
    while "ra" in columns and "dec" in columns:
        # A star may have more rows than one search for neighbours returns.
        before, columns = columns, _merged(columns, _firsts_by_place(columns))
        if len(columns["ra"]) == len(before["ra"]):
            break
    return columns


def suspected_repeats(ra: Array, dec: Array) -> int:
    """Count the rows that are left within 1″ of another, unless they are few enough to be true pairs."""
    if len(ra) != len(dec) or len(ra) < 2:
        return 0
    rows, others, arcsec = _close_pairs(ra, dec, np.arange(len(ra)))
    count = len(np.unique(rows[(others < rows) & (arcsec <= _SAME_PLACE_ARCSEC)]))
    return count if count > max(2, _MOST_TRUE_PAIRS * len(ra)) else 0


def rows_sharing_an_id(ids: Array) -> Array:
    known = np.sort(ids[ids != MISSING_ID])
    return np.flatnonzero(np.isin(ids, known[1:][known[1:] == known[:-1]]))


def _merged(columns: Columns, firsts: Array) -> Columns:
    """`firsts` is the row into which each is merged. A value's error and correlations come from the value's row."""
    is_first = firsts == np.arange(len(firsts))
    if is_first.all():
        return dict(columns)
    merged, places = take(columns, is_first), np.cumsum(is_first) - 1
    later = np.flatnonzero(~is_first & is_first[firsts])[::-1]
    for name, values in columns.items():
        if values.dtype.kind == "f" and values.ndim == 1:
            measured = columns.get(name.removesuffix("_error").removesuffix("_pmdec_corr"), values)
            rows = later[np.isnan(measured[firsts[later]]) & ~np.isnan(measured[later])]
            merged[name][places[firsts[rows]]] = values[rows]
    return merged


def _firsts_by_id(columns: Columns) -> Array:
    ids = columns["source_id"]
    firsts, rows = np.arange(len(ids)), rows_sharing_an_id(ids)
    if len(rows):
        ra, dec = (columns.get(name, np.zeros(len(ids))) for name in ("ra", "dec"))
        rows = rows[np.lexsort((ra[rows], dec[rows], ids[rows]))]
        along = ((np.diff(ra[rows]) + 180) % 360 - 180) * np.cos(np.radians(dec[rows[1:]]))
        is_new = np.r_[True, np.diff(ids[rows]) != 0]
        is_new[1:] |= 3600 * np.hypot(along, np.diff(dec[rows])) > _FURTHEST_ARCSEC
        firsts[rows] = np.minimum.reduceat(rows, np.flatnonzero(is_new))[np.cumsum(is_new) - 1]
    return firsts


def _firsts_by_place(columns: Columns) -> Array:
    count = len(columns["ra"])
    anonymous = columns.get("source_id", np.full(count, MISSING_ID)) == MISSING_ID
    ranks = np.arange(count) + count * anonymous
    if anonymous.any():
        rows, others, arcsec = _close_pairs(columns["ra"], columns["dec"], np.flatnonzero(anonymous))

        def difference(name: str) -> Array:
            return np.abs(columns[name][rows] - columns[name][others]) if name in columns else arcsec * np.nan

        position = np.array([columns["ra"], columns["dec"]])[:, [rows, others]]
        is_coarse = (np.abs(position - position.round(3)) < 1e-9).all(axis=0).any(axis=0)
        motion = np.hypot(difference("pmra"), difference("pmdec"))
        differs = (difference("phot_g_mean_mag") > _SAME_G_MAG) | (motion > _OTHER_MOTION_MAS_YR)
        same = ((arcsec <= _SAME_PLACE_ARCSEC) | is_coarse) & (~differs | (motion <= _SAME_MOTION_MAS_YR))
        np.minimum.at(ranks, rows[same], ranks[others[same]])
    return ranks % max(count, 1)


def _close_pairs(ra: Array, dec: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Some rows, each one's nearest rows within 3″, and their separations in arcseconds."""
    from scipy.spatial import KDTree

    ra, dec = np.radians(ra, dtype=float), np.radians(dec, dtype=float)
    points = 3600 * np.degrees(np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]))
    tree = KDTree(points, balanced_tree=False)
    rows = rows[np.isfinite(tree.query(points[rows], [2], distance_upper_bound=_FURTHEST_ARCSEC)[0][:, 0])]
    arcsec, others = tree.query(points[rows], _NEIGHBOURS, distance_upper_bound=_FURTHEST_ARCSEC)
    found = np.isfinite(arcsec)
    return rows[np.nonzero(found)[0]], others[found], arcsec[found]
