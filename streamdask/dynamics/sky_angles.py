"""Longitudes and latitudes of many vectors, by an arctangent that the compiler can vectorise."""

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import filling_kernel, inlined

_EIGHTH_TURN_SLOPE = np.sqrt(2) - 1
# Chebyshev's interpolant of arctan(t) / t as a polynomial in t², highest power first, up to that slope.
_SERIES = np.array(
    [
        *(-0.025345761550124208, 0.05030301131043289, -0.06508962196078655, 0.07674293373806314),
        *(-0.09089635745239827, 0.1111105729264439, -0.14285713037727155, 0.19999999986905082),
        *(-0.3333333333329829, 1.0),
    ]
)


def spherical(matrix: Array, vectors: Array, origin: Array | tuple[float, ...] = (0.0, 0.0, 0.0)) -> Array:
    """The rows (longitude, latitude, length) of matrix · (vector − origin), in degrees, with longitudes from −180."""
    flat = np.require(vectors, float, ["C", "W"]).ravel()
    rows = np.empty((3, len(flat) // 3))
    _fill_spherical(tuple(map(float, np.ravel(matrix))), tuple(map(float, origin)), flat, *rows)
    return rows.reshape(3, *np.shape(vectors)[:-1])


@inlined
def _degrees(y: float, x: float) -> float:
    """arctan2, to 1e-13 degrees."""
    is_steep = abs(y) > abs(x)
    small, large = abs(x) if is_steep else abs(y), (abs(y) if is_steep else abs(x)) + 1e-300
    is_far = small > _EIGHTH_TURN_SLOPE * large
    slope = (small - large if is_far else small) / (small + large if is_far else large)
    series = 0.0
    for index in range(len(_SERIES)):
        series = series * (slope * slope) + _SERIES[index]
    angle = slope * series * (180 / np.pi) + (45.0 if is_far else 0.0)
    angle = 90 - angle if is_steep else angle
    angle = 180 - angle if x < 0 else angle
    return -angle if y < 0 else angle


@filling_kernel
def _fill_spherical(
    matrix: tuple[float, ...], origin: tuple[float, ...], flat: Array, longitude: Array, latitude: Array, length: Array
) -> None:
    for star in range(len(length)):
        a, b, c = flat[3 * star] - origin[0], flat[3 * star + 1] - origin[1], flat[3 * star + 2] - origin[2]
        longitude[star] = matrix[0] * a + matrix[1] * b + matrix[2] * c
        latitude[star] = matrix[3] * a + matrix[4] * b + matrix[5] * c
        length[star] = matrix[6] * a + matrix[7] * b + matrix[8] * c
    for star in range(len(length)):
        x, y, z = longitude[star], latitude[star], length[star]
        longitude[star], latitude[star] = _degrees(y, x), _degrees(z, np.sqrt(x * x + y * y))
        length[star] = np.sqrt(x * x + y * y + z * z)
