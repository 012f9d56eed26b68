"""P_REG: a star's overlap with the orbit bundle, the mean over steps of N(star | mean, bundle + star's covariance).

Steps are taken in blocks. Each block has a cheap upper bound, so that most stars are settled after few blocks or
none, with the verdict of the whole sum.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from streamdask._utils.arrays import Array, Columns
from streamdask._utils.kernels import cos_and_sin, inlined, kernel
from streamdask.selection.bundle import Bundle, turn_to_frame

NEEDED_COLUMNS = ("parallax", "pmra", "pmdec", "parallax_error", "pmra_error", "pmdec_error")
MISSING_VELOCITY_ERROR = 1000.0

Six = tuple[float, float, float, float, float, float]

# Fixed strides let the compiler vectorise. The stream file allows no more steps than their product.
_LANES, _MOST_BLOCKS = 32, 264
_MAS = np.radians(1 / 3.6e6)
_TURN = 2 * np.pi
# Each astrometric parameter's place among the bundle's coordinates, in the order of Gaia's correlations.
_PLACES = {"ra": 2, "dec": 1, "parallax": 0, "pmra": 5, "pmdec": 4}
_PAIRS = np.array([[_PLACES[first], _PLACES[second]] for first, second in combinations(_PLACES, 2)])
_ERRORS = [f"{name}_error" for name in ("parallax", "dec", "ra", "radial_velocity", "pmdec", "pmra")]
_CORRELATIONS = [f"{first}_{second}_corr" for first, second in combinations(_PLACES, 2)]


@dataclass(frozen=True)
class Volume:
    """Scores stars against a bundle. Absent correlations and position errors are zero."""

    bundle: Bundle

    def score(self, stars: Columns) -> Array:
        """Compute each star's P_REG in full. It is zero for a star that lacks a parallax or a proper motion."""
        return self._sum(stars, np.ones(len(stars["ra"]), bool), threshold=np.nan)

    def passes(self, stars: Columns, threshold: float, candidates: Array | None = None) -> Array:
        """Whether P_REG reaches the threshold, for the candidates alone."""
        wanted = np.ones(len(stars["ra"]), bool) if candidates is None else candidates
        return self._sum(stars, wanted, threshold) >= threshold

    def _sum(self, stars: Columns, wanted: Array, threshold: float) -> Array:
        def column(name: str) -> Array:
            return _frozen(stars[name] if name in stars else np.empty(0))

        position = tuple(map(_frozen, turn_to_frame(self.bundle.rotation, stars["ra"], stars["dec"])))
        motion = tuple(map(column, ("parallax", "radial_velocity", "pmdec", "pmra")))
        errors, correlations = tuple(map(column, _ERRORS)), tuple(map(column, _CORRELATIONS))
        return _sum_blocks(wanted, position, motion, errors, correlations, threshold, *self._blocks)

    @cached_property
    def _blocks(self) -> tuple[Array, Array]:
        """The steps laid out for vector instructions, and what bounds each block."""
        steps = len(self.bundle.means)
        padded = np.arange(-(-steps // _LANES) * _LANES).reshape(-1, _LANES)
        index = np.minimum(padded, steps - 1)
        means, covariances = self.bundle.means[index], self.bundle.covariances[index]
        means[..., 2] = np.unwrap(means[..., 2], axis=1)
        weights = (padded < steps) / (steps * _TURN**3)
        lowest, highest = means.min(axis=1), means.max(axis=1)
        widest = np.diagonal(covariances, axis1=2, axis2=3).max(axis=1)
        # det(S + C) ≥ det S + v · (det S' + p · det S''). S' is S without the velocity, and S'' lacks the parallax too.
        # v and p are the star's variances of those two, given its other coordinates.
        minors = [covariances[:, :, kept][..., kept] for kept in (range(6), [0, 1, 2, 4, 5], [1, 2, 4, 5])]
        determinants = [np.linalg.det(each).min(axis=1) for each in minors]
        boxes = np.vstack([(lowest + highest).T / 2, (highest - lowest).T / 2, widest.T, *determinants, weights.sum(1)])
        rows = np.concatenate([covariances[:, :, *np.tril_indices(6)], means, weights[..., None]], axis=-1)
        return rows.transpose(0, 2, 1).reshape(len(rows), -1), np.pad(
            boxes, ((0, 0), (0, _MOST_BLOCKS - len(rows)))
        ).ravel()


def _frozen(values: Array) -> Array:
    """numba can index a tuple of arrays only if they are all alike, down to being read-only."""
    view = np.ascontiguousarray(values, dtype=float).view()
    view.flags.writeable = False
    return view


@inlined
def _entry(column: Array, star: int, default: float) -> float:
    value = column[star] if len(column) else default
    return default if np.isnan(value) else value


@inlined
def _wrapped(angle: float) -> float:
    return angle - _TURN * np.floor(angle * (1 / _TURN) + 0.5)


@inlined
def _turn_pair(matrix: Array, north: int, cos: float, sin: float, stretch: float) -> None:
    """Turn one (north, east) pair of a covariance into the bundle's frame, and take the cosine out of the east."""
    for other in range(6):
        up, right = matrix[north, other], matrix[north + 1, other]
        matrix[north, other], matrix[north + 1, other] = cos * up - sin * right, (cos * right + sin * up) * stretch
    for other in range(6):
        up, right = matrix[other, north], matrix[other, north + 1]
        matrix[other, north], matrix[other, north + 1] = cos * up - sin * right, (cos * right + sin * up) * stretch


@inlined
def _box(boxes: Array, row: int, block: int) -> float:
    return boxes[row * _MOST_BLOCKS + block]


@inlined
def _least_chi_squared(boxes: Array, axis: int, block: int, offset: float, variance: float) -> float:
    gap = max(abs(offset) - _box(boxes, 6 + axis, block), 0.0)
    return gap * gap / (_box(boxes, 12 + axis, block) + variance)


@kernel
def _bound_blocks(point: Six, variances: Six, parallax_variance: float, boxes: Array, bounds: Array) -> float:
    """χ² is at least that of any one coordinate, and exp(−x) is at most (1 + x/32)^−32. Returns the bounds' sum."""
    for block in range(len(bounds)):
        chi_squared = max(
            _least_chi_squared(boxes, 0, block, point[0] - _box(boxes, 0, block), variances[0]),
            _least_chi_squared(boxes, 1, block, point[1] - _box(boxes, 1, block), variances[1]),
            _least_chi_squared(boxes, 2, block, _wrapped(point[2] - _box(boxes, 2, block)), variances[2]),
            _least_chi_squared(boxes, 4, block, point[4] - _box(boxes, 4, block), variances[4]),
            _least_chi_squared(boxes, 5, block, point[5] - _box(boxes, 5, block), variances[5]),
        )
        fall = (1 + min(chi_squared, 1e6) * (1 / 64)) ** 32
        minor = _box(boxes, 19, block) + parallax_variance * _box(boxes, 20, block)
        bounds[block] = _box(boxes, 21, block) / (fall * np.sqrt(_box(boxes, 18, block) + variances[3] * minor))
    return _total(bounds)


@inlined
def _unexplained_share(correlations: tuple[Array, ...], star: int) -> float:
    """The share of the parallax's variance that the other four parameters leave. Impossible correlations give zero."""
    # a and d are the position, p the parallax, and m and n the proper motion.
    ad, ap = _entry(correlations[0], star, 0.0), _entry(correlations[1], star, 0.0)
    am, an = _entry(correlations[2], star, 0.0), _entry(correlations[3], star, 0.0)
    dp, dm = _entry(correlations[4], star, 0.0), _entry(correlations[5], star, 0.0)
    dn, pm = _entry(correlations[6], star, 0.0), _entry(correlations[7], star, 0.0)
    pn, mn = _entry(correlations[8], star, 0.0), _entry(correlations[9], star, 0.0)
    dd, dp, dm, dn = 1 - ad * ad, dp - ad * ap, dm - ad * am, dn - ad * an
    mm, pm, mn = 1 - am * am - dm * dm / dd, pm - am * ap - dm * dp / dd, mn - am * an - dm * dn / dd
    nn, pn = 1 - an * an - dn * dn / dd - mn * mn / mm, pn - an * ap - dn * dp / dd - mn * pm / mm
    share = 1 - ap * ap - dp * dp / dd - pm * pm / mm - pn * pn / nn
    return share if dd > 0 and mm > 0 and nn > 0 and share > 0 else 0.0


@inlined
def _total(values: Array) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total


@kernel
def _sum_block(point: Six, own: Array, table: Array, terms: Array) -> float:
    """The 6 × 6 system is eliminated in straight-line code, which the compiler runs for many steps side by side."""
    c00, c10, c11, c20, c21, c22, c33 = own[0, 0], own[1, 0], own[1, 1], own[2, 0], own[2, 1], own[2, 2], own[3, 3]
    c40, c41, c42, c44 = own[4, 0], own[4, 1], own[4, 2], own[4, 4]
    c50, c51, c52, c54, c55 = own[5, 0], own[5, 1], own[5, 2], own[5, 4], own[5, 5]
    for lane in range(_LANES):
        # fmt: off
        a00, a10, a11 = _at(table, 0, lane) + c00, _at(table, 1, lane) + c10, _at(table, 2, lane) + c11
        a20, a21, a22 = _at(table, 3, lane) + c20, _at(table, 4, lane) + c21, _at(table, 5, lane) + c22
        a30, a31, a32, a33 = _at(table, 6, lane), _at(table, 7, lane), _at(table, 8, lane), _at(table, 9, lane) + c33
        a40, a41, a42 = _at(table, 10, lane) + c40, _at(table, 11, lane) + c41, _at(table, 12, lane) + c42
        a43, a44 = _at(table, 13, lane), _at(table, 14, lane) + c44
        a50, a51, a52 = _at(table, 15, lane) + c50, _at(table, 16, lane) + c51, _at(table, 17, lane) + c52
        a53, a54, a55 = _at(table, 18, lane), _at(table, 19, lane) + c54, _at(table, 20, lane) + c55
        d0, d1 = point[0] - _at(table, 21, lane), point[1] - _at(table, 22, lane)
        d2, d3 = _wrapped(point[2] - _at(table, 23, lane)), point[3] - _at(table, 24, lane)
        d4, d5 = point[4] - _at(table, 25, lane), point[5] - _at(table, 26, lane)

        i0 = 1 / a00
        f1, f2, f3, f4, f5 = a10 * i0, a20 * i0, a30 * i0, a40 * i0, a50 * i0
        d1, d2, d3, d4, d5 = d1 - f1 * d0, d2 - f2 * d0, d3 - f3 * d0, d4 - f4 * d0, d5 - f5 * d0
        a11, a21, a31, a41, a51 = a11 - f1 * a10, a21 - f2 * a10, a31 - f3 * a10, a41 - f4 * a10, a51 - f5 * a10
        a22, a32, a42, a52 = a22 - f2 * a20, a32 - f3 * a20, a42 - f4 * a20, a52 - f5 * a20
        a33, a43, a53 = a33 - f3 * a30, a43 - f4 * a30, a53 - f5 * a30
        a44, a54, a55 = a44 - f4 * a40, a54 - f5 * a40, a55 - f5 * a50
        i1 = 1 / a11
        f2, f3, f4, f5 = a21 * i1, a31 * i1, a41 * i1, a51 * i1
        d2, d3, d4, d5 = d2 - f2 * d1, d3 - f3 * d1, d4 - f4 * d1, d5 - f5 * d1
        a22, a32, a42, a52 = a22 - f2 * a21, a32 - f3 * a21, a42 - f4 * a21, a52 - f5 * a21
        a33, a43, a53 = a33 - f3 * a31, a43 - f4 * a31, a53 - f5 * a31
        a44, a54, a55 = a44 - f4 * a41, a54 - f5 * a41, a55 - f5 * a51
        i2 = 1 / a22
        f3, f4, f5 = a32 * i2, a42 * i2, a52 * i2
        d3, d4, d5 = d3 - f3 * d2, d4 - f4 * d2, d5 - f5 * d2
        a33, a43, a53 = a33 - f3 * a32, a43 - f4 * a32, a53 - f5 * a32
        a44, a54, a55 = a44 - f4 * a42, a54 - f5 * a42, a55 - f5 * a52
        i3 = 1 / a33
        f4, f5 = a43 * i3, a53 * i3
        d4, d5, a44, a54, a55 = d4 - f4 * d3, d5 - f5 * d3, a44 - f4 * a43, a54 - f5 * a43, a55 - f5 * a53
        i4 = 1 / a44
        d5, i5 = d5 - a54 * i4 * d4, 1 / (a55 - a54 * i4 * a54)
        # fmt: on

        chi_squared = d0 * d0 * i0 + d1 * d1 * i1 + d2 * d2 * i2 + d3 * d3 * i3 + d4 * d4 * i4 + d5 * d5 * i5
        term = _at(table, 27, lane) * np.sqrt(i0 * i1 * i2 * i3 * i4 * i5) / _exp(chi_squared / 2)
        terms[lane] = term if term > 0 and chi_squared >= 0 else 0.0  # Impossible correlations score nothing.
    return _total(terms)


@inlined
def _at(table: Array, row: int, lane: int) -> float:
    return table[row * _LANES + lane]


@inlined
def _exp(x: float) -> float:
    """Good to 1e-7 up to x = 25. Unlike the library's, it vectorises."""
    x *= 1 / 1024
    return (1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))) ** 1024


@kernel
def _sum_blocks(
    wanted: Array,
    position: tuple[Array, ...],
    motion: tuple[Array, ...],
    errors: tuple[Array, ...],
    correlations: tuple[Array, ...],
    threshold: float,
    tables: Array,
    boxes: Array,
) -> Array:
    """Each star's sum, given up once it is certain on which side of the threshold it ends. NaN never gives up."""
    longitudes, latitudes, cosines, sines = position
    parallaxes, velocities, pmdecs, pmras = motion
    parallax_errors, dec_errors, ra_errors, velocity_errors, pmdec_errors, pmra_errors = errors
    scores, own, bounds, terms = np.zeros(len(wanted)), np.zeros((6, 6)), np.empty(len(tables)), np.empty(_LANES)
    has_correlations = False
    for pair in range(len(_PAIRS)):
        has_correlations |= len(correlations[pair]) > 0
    for star in range(len(wanted)):
        if not wanted[star]:
            continue
        cos, sin, stretch = cosines[star], sines[star], 1 / cos_and_sin(latitudes[star] * (1 / _TURN))[0]
        velocity, velocity_error = _entry(velocities, star, np.nan), _entry(velocity_errors, star, np.nan)
        if np.isnan(velocity + velocity_error):
            velocity, velocity_error = 0.0, MISSING_VELOCITY_ERROR
        north, east = cos * pmdecs[star] - sin * pmras[star], cos * pmras[star] + sin * pmdecs[star]
        point = parallaxes[star], latitudes[star], longitudes[star], velocity, north, east * stretch
        dec_error, ra_error = _MAS * _entry(dec_errors, star, 0.0), _MAS * _entry(ra_errors, star, 0.0)
        sigma = parallax_errors[star], dec_error, ra_error, velocity_error, pmdec_errors[star], pmra_errors[star]
        if np.isnan(point[0] + north + sigma[0] + sigma[4] + sigma[5]):
            continue

        # Whatever the correlation, turning cannot make an error larger than these.
        variances = (
            sigma[0] ** 2,
            (dec_error + ra_error) ** 2,
            ((dec_error + ra_error) * stretch) ** 2,
            velocity_error**2,
            (abs(cos) * sigma[4] + abs(sin) * sigma[5]) ** 2,
            ((abs(sin) * sigma[4] + abs(cos) * sigma[5]) * stretch) ** 2,
        )
        parallax_variance = variances[0] * (_unexplained_share(correlations, star) if has_correlations else 1.0)
        if _bound_blocks(point, variances, parallax_variance, boxes, bounds) < threshold:
            continue

        for axis in range(6):
            own[axis, axis] = sigma[axis] ** 2
        for pair in range(len(_PAIRS)):
            first, second = _PAIRS[pair, 0], _PAIRS[pair, 1]
            own[first, second] = _entry(correlations[pair], star, 0.0) * sigma[first] * sigma[second]
            own[second, first] = own[first, second]
        _turn_pair(own, 1, cos, sin, stretch)
        _turn_pair(own, 4, cos, sin, stretch)

        for _ in range(len(bounds)):
            block = np.argmax(bounds)
            scores[star] += _sum_block(point, own, tables[block], terms)
            bounds[block] = -1e-300  # Below every block that is still to come.
            if scores[star] >= threshold or scores[star] + _total(bounds) < threshold:
                break
    return scores
