"""The paper's Galactocentric frame (right-handed, the Sun on +x), ICRS, and directions on the sky."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import cos_and_sin, filling_kernel, inlined, kernel
from streamdask._utils.units import KM_S_PER_KPC_MYR, MAS_YR_PER_RAD_MYR
from streamdask.config.galaxy import Cluster, Sun

SKY_COLUMNS = ("ra", "dec", "distance", "pmra", "pmdec", "radial_velocity")

# astropy's rotation, restated to spare every worker its import. A test compares the two.
ICRS_TO_GALACTIC = np.array(
    [
        [-0.05487565771259163, -0.8734370519556159, -0.48383507361671546],
        [0.4941094371927268, -0.4448297212232952, 0.7469821839866676],
        [-0.8676661375596576, -0.19807633727300053, 0.4559838136873016],
    ]
)
_ICRS_TO_GALACTOCENTRIC = np.diag([-1.0, -1.0, 1.0]) @ ICRS_TO_GALACTIC


@dataclass(frozen=True)
class Observer:
    """The Sun's place and motion. Sky coordinates are the rows SKY_COLUMNS, in deg, kpc, mas/yr and km/s."""

    point: Array

    @classmethod
    def of(cls, sun: Sun, circular_speed: float) -> Observer:
        u, v, w = np.array(sun.peculiar_velocity_km_s) / KM_S_PER_KPC_MYR
        return cls(np.array([sun.radius_kpc, 0.0, sun.height_kpc, -u, -(v + circular_speed), w]))

    def to_sky(self, points: Array) -> Array:
        """Galactocentric points (..., 6) to sky coordinates (6, ...)."""
        flat = np.ascontiguousarray(points, dtype=float).reshape(-1, 6)
        sky = np.empty((6, len(flat)))
        _to_spherical(flat, self.point, _ICRS_TO_GALACTOCENTRIC, sky)
        # NumPy's arctangent is vectorised, and several times faster than a compiled scalar one.
        return _finish_angles(sky).reshape(6, *np.shape(points)[:-1])

    def from_sky(self, sky: Array) -> Array:
        """Sky coordinates (6, ...) to Galactocentric points (..., 6)."""
        ra, dec, distance, pmra, pmdec, radial_velocity = (np.asarray(row, float)[..., None] for row in sky)
        outward = direction(ra[..., 0], dec[..., 0])
        east, north = tangents(ra[..., 0], dec[..., 0])
        velocity = distance * (pmra * east + pmdec * north) / MAS_YR_PER_RAD_MYR
        velocity += radial_velocity / KM_S_PER_KPC_MYR * outward
        rotation = _ICRS_TO_GALACTOCENTRIC.T
        return np.concatenate([distance * outward @ rotation, velocity @ rotation], axis=-1) + self.point


def cluster_sky(cluster: Cluster) -> Array:
    position = [cluster.ra_deg, cluster.dec_deg, cluster.distance_kpc]
    return np.array([*position, cluster.pmra_mas_yr, cluster.pmdec_mas_yr, cluster.radial_velocity_km_s])


def direction(longitude_deg: Array, latitude_deg: Array) -> Array:
    """Unit vectors (..., 3)."""
    longitude, latitude = np.broadcast_arrays(np.asarray(longitude_deg, float), np.asarray(latitude_deg, float))
    return _directions(longitude.ravel(), latitude.ravel()).reshape(*longitude.shape, 3)


def tangents(longitude_deg: Array, latitude_deg: Array) -> tuple[Array, Array]:
    """Unit vectors towards growing longitude and latitude."""
    return direction(longitude_deg + 90.0, np.zeros(())), direction(longitude_deg, latitude_deg + 90.0)


def longitude_latitude(vectors: Array) -> tuple[Array, Array]:
    """In degrees, with the longitude from −180 to 180."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))


def rotate(matrix: Array, vectors: Array) -> Array:
    """The matrix applied to each row. Unlike BLAS, it rounds a row the same way wherever the row stands."""
    flat = np.ascontiguousarray(vectors, dtype=float).reshape(-1, 3)
    return _rotate(np.ascontiguousarray(matrix), flat).reshape(np.shape(vectors))


def sine_of_galactic_latitude(directions: Array) -> Array:
    sines = np.empty(np.shape(directions)[:-1])
    x, y, z = ICRS_TO_GALACTIC[2]
    _fill_components(np.require(directions, float, ["C", "W"]).ravel(), x, y, z, sines.reshape(-1))
    return sines[()]


def separation_deg(first: Array, second: Array) -> Array:
    """Between unit vectors."""
    return np.degrees(2 * np.arcsin(np.minimum(np.linalg.norm(first - second, axis=-1) / 2, 1.0)))


def orthonormalised(matrix: Array) -> Array:
    """The nearest orthogonal matrix."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _finish_angles(sky: Array) -> Array:
    half = sky[:2]
    np.arctan(half, out=half)
    half *= 360 / np.pi
    sky[0] += 180.0
    return sky


@inlined
def _along(rotation: Array, column: int, x: float, y: float, z: float) -> float:
    return rotation[0, column] * x + rotation[1, column] * y + rotation[2, column] * z


@kernel
def _to_spherical(points: Array, sun: Array, rotation: Array, sky: Array) -> None:
    """Fills `sky`, with the tangents of half of (α − 180°) and of half of δ in its first two rows."""
    for star in range(len(points)):
        a, b, c = points[star, 0] - sun[0], points[star, 1] - sun[1], points[star, 2] - sun[2]
        x, y, z = _along(rotation, 0, a, b, c), _along(rotation, 1, a, b, c), _along(rotation, 2, a, b, c)
        a, b, c = points[star, 3] - sun[3], points[star, 4] - sun[4], points[star, 5] - sun[5]
        vx, vy, vz = _along(rotation, 0, a, b, c), _along(rotation, 1, a, b, c), _along(rotation, 2, a, b, c)
        flat = np.sqrt(x * x + y * y)
        distance = np.sqrt(x * x + y * y + z * z)
        outward = x * vx + y * vy
        sky[0, star] = -y / (flat - x) if x < 0 else -(flat + x) / y
        sky[1, star] = z / (distance + flat)
        sky[2, star] = distance
        per_length = MAS_YR_PER_RAD_MYR / (flat * distance)
        sky[3, star] = (x * vy - y * vx) * per_length
        sky[4, star] = (vz * flat * flat - z * outward) * per_length / distance
        sky[5, star] = (outward + z * vz) / distance * KM_S_PER_KPC_MYR


@kernel
def _directions(longitude_deg: Array, latitude_deg: Array) -> Array:
    values = np.empty(3 * len(longitude_deg))
    for star in range(len(longitude_deg)):
        cos, sin = cos_and_sin(longitude_deg[star] / 360)
        flat, height = cos_and_sin(latitude_deg[star] / 360)
        values[3 * star], values[3 * star + 1], values[3 * star + 2] = flat * cos, flat * sin, height
    return values


@filling_kernel
def _fill_components(flat: Array, x: float, y: float, z: float, components: Array) -> None:
    for star in range(len(components)):
        components[star] = flat[3 * star] * x + flat[3 * star + 1] * y + flat[3 * star + 2] * z


@kernel
def _rotate(matrix: Array, vectors: Array) -> Array:
    rotated = np.empty_like(vectors)
    for star in range(len(vectors)):
        for axis in range(3):
            rotated[star, axis] = _along(matrix.T, axis, vectors[star, 0], vectors[star, 1], vectors[star, 2])
    return rotated
