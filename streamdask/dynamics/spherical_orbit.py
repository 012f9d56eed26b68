"""An orbit's period, and the rate at which a stream grows along it, from the sphere that is most like the Galaxy.

This needs no angles or actions, so it serves for plunging, resonant and chaotic orbits too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.units import TWO_PI
from streamdask.dynamics.integrator import ForceField
from streamdask.errors import OrbitError

FARTHEST_KPC = 400.0
_TURNS, _SAMPLES = 30, 12_000
_DIRECTIONS, _RADII, _QUADRATURE = 400, 96, 200
_LEAST_ECCENTRICITY = 0.05  # The integrals below lose their digits on a circle.
_SHIFT = 0.01
_ENERGY_STEP = 0.002  # kpc²/Myr², which is a twentieth of a circular speed's square


@dataclass(frozen=True)
class SphericalOrbit:
    """In kpc, Myr and rad. The turning points are means over many passages."""

    pericentre: float
    apocentre: float
    radial_period: float
    angle_speed: float  # Ω̄1, the rate at which Δθ̄1 grows along the orbit
    frequency_per_energy: float  # κ = |λ1| / Ω̄1, so that ΔΩ̄1 = κ·|ΔE|

    @property
    def eccentricity(self) -> float:
        return (self.apocentre - self.pericentre) / (self.apocentre + self.pericentre)


def spherical_orbit(field: ForceField, point: Array) -> SphericalOrbit:
    """Describe the orbit through a point in a static field. An unbound one is refused."""
    outermost = _outermost_radius(field, point)
    times = np.linspace(0, -_TURNS * TWO_PI * outermost / field.circular_speed(outermost), _SAMPLES)
    positions = field.trace(point, times, 0.2)[0, :, :3]
    radii = np.linalg.norm(positions, axis=1)
    # Each stretch is a little longer than a radial period, so it holds both turning points.
    stretches = radii.reshape(_TURNS, -1)
    minima = radii[1:-1][(radii[1:-1] < radii[:-2]) & (radii[1:-1] <= radii[2:]) & (radii[1:-1] < radii.mean())]
    pericentre = float(minima.mean() if len(minima) else radii.min())
    apocentre = float(stretches.max(axis=1).mean())
    sphere = _Sphere(field, positions / radii[:, None], 0.5 * pericentre, 1.5 * apocentre)
    inner = min(pericentre, apocentre * (1 - 2 * _LEAST_ECCENTRICITY))
    frequencies = sphere.actions_and_frequencies(inner, apocentre)[2:]
    shifts = 1 + _SHIFT * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    near = np.array([sphere.actions_and_frequencies(*shift * (inner, apocentre)) for shift in shifts])
    changes = near[:2] - near[2:]
    slopes = np.linalg.solve(changes[:, :2], changes[:, 2:])
    # In a sphere both J_φ and J_z add to the angular momentum, so its row and column count twice.
    twice = np.array([1.0, np.sqrt(2)])
    values, vectors = np.linalg.eigh(np.outer(twice, twice) * (slopes + slopes.T) / 2)
    first = np.argmax(np.abs(values))
    speed = abs(float(vectors[:, first] @ (twice * frequencies)))
    return SphericalOrbit(pericentre, apocentre, float(TWO_PI / frequencies[0]), speed, abs(values[first]) / speed)


def period_and_slope(field: ForceField, point: Array) -> Array:
    """Return the period T, and d(ln T)/dE, of a radial orbit with a point's energy.

    A period depends on little but the energy, so these say quickly how two Galaxies' orbits compare.
    """
    radius, radii = float(np.linalg.norm(point[:3])), np.geomspace(0.05, 4 * FARTHEST_KPC, 300)
    climb, speed_squared = _climb(field.static, point, radii), float(point[3:] @ point[3:])
    energies = np.interp(radius, radii, climb) + speed_squared / 2 + _ENERGY_STEP * np.array([[-1], [1]])
    speeds = np.sqrt(2 * np.maximum(energies - climb, 0))
    logs = np.log(-2 * np.diff(speeds) @ (np.diff(radii) / np.diff(climb)))
    return np.array([np.exp(logs.mean()), abs(logs[1] - logs[0]) / (2 * _ENERGY_STEP)])


def _climb(field: ForceField, point: Array, radii: Array) -> Array:
    """The potential above that at the first of some radii, in a point's direction."""
    outward = point[:3] / np.linalg.norm(point[:3])
    pulls = -field.accelerations(np.outer(radii, outward)) @ outward
    return np.append(0, np.cumsum((pulls[1:] + pulls[:-1]) / 2 * np.diff(radii)))


def _outermost_radius(field: ForceField, point: Array) -> float:
    """How far the cluster would climb if it moved straight outwards."""
    radius = float(np.linalg.norm(point[:3]))
    radii = np.geomspace(min(radius, FARTHEST_KPC), FARTHEST_KPC, 400)
    climb = _climb(field, point, radii)
    if not (kinetic := point[3:] @ point[3:] / 2) < climb[-1]:
        raise OrbitError(
            f"The cluster is unbound, or goes beyond {FARTHEST_KPC:.0f} kpc, in this potential. "
            "Check its distance, proper motion and radial velocity."
        )
    return float(np.interp(kinetic, climb, radii))


class _Sphere:
    """The Galaxy's inward pull, averaged at each radius over the directions that the orbit visits."""

    def __init__(self, field: ForceField, directions: Array, inner: float, outer: float) -> None:
        directions = directions[:: len(directions) // _DIRECTIONS]
        radii = np.geomspace(inner, outer, _RADII)
        positions = radii[:, None, None] * directions
        forces = field.accelerations(positions.reshape(-1, 3)).reshape(positions.shape)
        squared_speeds = -np.mean(np.sum(forces * positions, axis=-1), axis=1)
        self._potential = np.polynomial.Chebyshev.fit(np.log(radii), squared_speeds, 12).integ()

    def actions_and_frequencies(self, pericentre: float, apocentre: float) -> Array:
        """Return (J_r, L, Ω_r, Ω_ψ) of the orbit with these turning points."""
        ends = np.log([pericentre, apocentre])
        low, high = self._potential(ends)
        momentum = np.sqrt(2 * (high - low) / (pericentre**-2 - apocentre**-2))
        angles = np.pi * (np.arange(_QUADRATURE) + 0.5) / _QUADRATURE
        logs = ends.mean() - np.ptp(ends) / 2 * np.cos(angles)
        radii = np.exp(logs)
        widths = radii * np.ptp(ends) / 2 * np.sin(angles) * np.pi / _QUADRATURE
        speeds = np.sqrt(2 * (high - self._potential(logs)) + momentum**2 * (apocentre**-2 - radii**-2))
        half_period = np.sum(widths / speeds)
        turned = np.sum(widths / speeds * momentum / radii**2)
        return np.array([widths @ speeds / np.pi, momentum, np.pi / half_period, turned / half_period])
