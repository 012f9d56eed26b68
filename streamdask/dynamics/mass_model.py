"""A static Galaxy as a few numbers and tables, from which the integrator's forces are rebuilt in a millisecond."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.units import GRAVITY
from streamdask.dynamics.integrator import TABLE_SCALE_KPC, ForceField

SPHERICAL_NODES = 8193
FINE_TABLE, COARSE_TABLE = (1025, 257), (257, 49)
# A halo's mass is varied at this radius, where streams measure it best, so that its scale can vary on its own.
HALO_PIVOT_KPC = 20.0

_NO_DISC_THICKNESS_KPC = 100.0
_HALO_ROWS, _HALO_COLUMNS = 65, 16
_LEGENDRE = np.polynomial.legendre.leggauss(24)


@dataclass(frozen=True)
class MassModel:
    """The parts of `ForceField`, with the NFW halo kept apart as (density, scale radius, flattening), or empty.

    The density is that of the sphere with the same mass in each shell.
    """

    spherical: Array
    discs: Array
    flattened: Array
    thickness: float
    halo: Array
    force_error: float = 0.0  # the largest relative difference from galpy's forces

    def varied(self, halo_mass: float, halo_scale: float, flattening: float, disc_mass: float) -> MassModel:
        """This Galaxy with four quantities multiplied by factors. Every flattened part but the halo counts as disc.

        Without an NFW halo, `halo_mass` multiplies all the spherical parts, and the scale and flattening do nothing.
        """
        discs = replace(self, discs=self.discs * [disc_mass, 1, 1], flattened=self.flattened * disc_mass)
        if not len(self.halo):
            return replace(discs, spherical=self.spherical * halo_mass)
        density, scale, shape = self.halo
        enclosed = [_nfw_mass(np.array(HALO_PIVOT_KPC), 1.0, each) for each in (scale, scale * halo_scale)]
        density *= halo_mass * enclosed[0] / enclosed[1]
        return replace(discs, halo=np.array([density, scale * halo_scale, shape * flattening]))

    def field(self, table_shape: tuple[int, int] = FINE_TABLE) -> ForceField:
        """The forces. A flattened halo's departure from a sphere goes into a table of the given shape."""
        spherical, flattened = self.spherical, self.flattened
        if len(self.halo):
            radii = table_radii(SPHERICAL_NODES)
            spherical = spherical + GRAVITY * _nfw_mass(radii, *self.halo[:2]) / radii
            if self.halo[2] != 1:
                shape = flattened.shape[:2] if flattened.size else table_shape
                flattened = _halo_table(self.halo, shape) + (flattened if flattened.size else 0)
        thickness = min([self.thickness, *self.discs[:, 2], _NO_DISC_THICKNESS_KPC])
        return ForceField(spherical, self.discs, flattened, float(thickness))

    def circular_speeds(self, radii: Array) -> Array:
        """The circular speeds in the plane, in kpc/Myr. The halo needs no table for them, which makes this quick."""
        others = replace(self, halo=np.empty(0)).field().accelerations(np.outer(radii, [1, 0, 0]))[:, 0]
        halo = _halo_pulls(self.halo, radii, np.zeros(1))[:, 0, 0] if len(self.halo) else 0.0
        return np.sqrt(halo - radii * others)


@cache
def table_radii(nodes: int) -> Array:
    """The radii of a table's rows. The first and last, at 0 and infinity, are moved a little inside."""
    places = np.linspace(0, 1, nodes)
    places[[0, -1]] = 0.02 * places[1], 1 - 0.02 * places[1]
    return TABLE_SCALE_KPC * places / (1 - places)


def centred(table: Array, axis: int) -> Array:
    """Shift a table's nodes so that straight lines between them miss the curve by nothing on average."""
    table = np.moveaxis(table.copy(), axis, 0)
    table[2:-2] -= np.diff(table[1:-1], 2, axis=0) / 12
    return np.ascontiguousarray(np.moveaxis(table, 0, axis))


def _nfw_mass(radii: Array, density: float, scale: float) -> Array:
    return 4 * np.pi * density * scale**3 * (np.log1p(radii / scale) - radii / (radii + scale))


def _halo_table(halo: Array, shape: tuple[int, int]) -> Array:
    """The spheroid's force less the sphere's."""
    radii, sines_squared, to_rows, to_columns = _halo_nodes(shape)
    difference = _halo_pulls(halo, radii, sines_squared) - _halo_pulls(np.append(halo[:2], 1.0), radii, sines_squared)
    return (to_rows @ (to_columns @ difference).reshape(len(radii), -1)).reshape(*shape, 2)


def _halo_pulls(halo: Array, radii: Array, sines_squared: Array) -> Array:
    """Return r²·(−a_R / R, −a_z / z) by (radius, latitude), as an integral over shells (Binney & Tremaine 2008, §2.5).

    Flattening keeps the mass within each shell, so the density is divided by it.
    """
    (density, scale, flattening), nodes = halo, (_LEGENDRE[0] + 1) / 2
    shells, weights = nodes**2, nodes**5 * _LEGENDRE[1]
    stretch = 1 + (flattening**2 - 1) * shells**2
    scaled = (radii / scale)[:, None, None] * (shells * np.sqrt(1 + sines_squared[:, None] * (1 / stretch - 1)))
    pulls = 1 / (scaled * (1 + scaled) ** 2) @ np.transpose([weights / stretch**0.5, weights / stretch**1.5])
    return 4 * np.pi * GRAVITY * density * radii[:, None, None] ** 2 * pulls


@cache
def _halo_nodes(shape: tuple[int, int]) -> tuple[Array, Array, Array, Array]:
    """The few places at which the halo's force is worked out, and the matrices that spread them over a table."""
    from scipy.interpolate import BarycentricInterpolator, CubicSpline

    fine = table_radii(shape[0])
    logs = np.linspace(np.log(fine[0]), np.log(fine[-1]), _HALO_ROWS)
    sines_squared = (1 - np.cos(np.linspace(0, np.pi, _HALO_COLUMNS))) / 2
    to_rows = CubicSpline(logs, np.eye(_HALO_ROWS))(np.log(fine))
    across = BarycentricInterpolator(sines_squared, np.eye(_HALO_COLUMNS), rng=np.random.default_rng(0))
    to_columns = across(np.linspace(0, 1, shape[1]) ** 4)
    return np.exp(logs), sines_squared, centred(to_rows, 0), centred(to_columns, 0)
