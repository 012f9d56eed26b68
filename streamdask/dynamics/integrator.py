"""The compiled orbit integrator, vectorised across stars.

Each star has its own clock and its own step, which shrinks near the Galactic centre and near the disc. A step is the
fourth-order splitting SRKN6b of Blanes & Moan 2002 (J. Comput. Appl. Math. 142, 313).

Stars go through in blocks. A block is one flat array with a row of `LANES` values for each quantity, because the
compiler vectorises a loop only if it knows how far apart its rows lie. A table's entries are first copied into rows, by
a loop that does nothing else, since look-ups would stop the arithmetic around them from being vectorised.

The kernels work in the block's precision. A bare number would turn single into double, so constants are cast to `real`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import cos_and_sin, filling_kernel, inlined
from streamdask._utils.units import TWO_PI

LANES = 64
X, Y, Z, VX, VY, VZ, AX, AY, AZ, _CLOCK, _END, _STEP, _ROW, _COLUMN, _INVERSE, _EXTRA = range(0, 16 * LANES, LANES)
_ENTRIES, BLOCK_SIZE = 16 * LANES, 24 * LANES  # eight rows, for the corners of a table's cell
_NOW = _ENTRIES  # The perturbers come after the tables, and keep each star's time in this row.

# Tables are spaced evenly in r / (r + TABLE_SCALE_KPC), and in the square root of |z| / r.
TABLE_SCALE_KPC = 5.0
# A step is this share of the time in which the force changes. The finest is good to about one part in 10⁹ an orbit.
FINEST_STEP, COARSEST_STEP = 0.05, 0.8
# From this step on, its own error is many times the rounding of single precision, which is faster.
_SINGLE_FROM_STEP = 0.6

_KICKS = np.array([0.0829844064174052, 0.396309801498368, -0.0390563049223486, 0.1195241940131508])
_DRIFTS = np.array([0.245298957184271, 0.604872665711080, -0.350171622895351])
_KICKS, _DRIFTS = np.append(_KICKS, _KICKS[-2::-1]), np.append(_DRIFTS, _DRIFTS[::-1])
_ELAPSED = np.cumsum(_DRIFTS)
_ALMOST_ONE = 1 - 1e-6
_SLOWEST_SPEED = 0.15  # kpc/Myr; it keeps steps finite at an apocentre
_SMALLEST_RADIUS_KPC = 0.002


@dataclass(frozen=True)
class ForceField:
    """A Galaxy as the integrator takes it, in kpc and Myr. The forces of all its parts are added.

    `spherical` is the squared circular speed of the spherical parts. `discs` has a row (G·M, a, b) for each
    Miyamoto–Nagai disc. `flattened` holds the rest, as r² times (−a_R / R, −a_z / z), with shape (row, column, 2).
    `bar` is (amplitude, radius, angle today, pattern speed) of a Dehnen bar. `satellite` is (G·M, scale radius, first
    time, time step) of a Hernquist sphere that moves along `satellite_path`. An empty array stands for no such part.
    """

    spherical: Array
    discs: Array
    flattened: Array
    thickness: float  # the height over which the thinnest disc's force changes
    bar: Array = field(default_factory=lambda: np.empty(0))
    satellite: Array = field(default_factory=lambda: np.empty(0))
    satellite_path: Array = field(default_factory=lambda: np.empty((0, 3)))

    def arrays(self, precision: type[np.floating]) -> tuple[Any, ...]:
        """What the kernels take."""
        parts = self.spherical, self.discs, self.flattened, self.bar, self.satellite, self.satellite_path
        # An array from another process may be read-only, and numba would compile again for that.
        flat = [np.require(part, precision, ["C", "W"]).ravel() for part in parts]
        return *flat[:3], self.flattened.shape[1], float(self.thickness), None if self.is_static else tuple(flat[3:])

    @property
    def is_static(self) -> bool:
        return not len(self.bar) and not len(self.satellite)

    @property
    def static(self) -> ForceField:
        """This field without the bar and the satellite."""
        return ForceField(self.spherical, self.discs, self.flattened, self.thickness)

    def accelerations(self, positions: Array, times: Array | float = 0.0) -> Array:
        """The acceleration at each of the positions (n, 3), in kpc/Myr²."""
        positions = np.atleast_2d(positions)
        at_rest, times = np.zeros((len(positions), 6)), np.full(len(positions), times, float)
        at_rest[:, :3] = positions
        return self._followed(at_rest, times[:, None], FINEST_STEP, steps=0, rows=9)[:, 0, 6:]

    def circular_speed(self, radius: float) -> float:
        """The circular speed in the plane, in kpc/Myr, without the bar and the satellite."""
        return float(np.sqrt(-radius * self.static.accelerations(np.array([radius, 0, 0]))[0, 0]))

    def advance(self, points: Array, start: Array | float, end: Array | float, step: float) -> Array:
        """Move phase-space points (n, 6) from their start times to their end times, forwards or backwards."""
        starts, ends = (np.full(len(points), times, float) for times in (start, end))
        order = np.argsort(ends - starts)  # The stars of a block then finish together.
        times, places = np.column_stack([starts[order], ends[order]]), np.empty_like(order)
        places[order] = np.arange(len(order))
        return self._followed(points.take(order, axis=0), times, step, skipped=1)[:, 0].take(places, axis=0)

    def trace(self, points: Array, times: Array, step: float = FINEST_STEP) -> Array:
        """Orbits of shape (point, time, 6). The points are those at the first of the times."""
        return self._followed(points, times, step)

    def walk(self, points: Array, samples: int, step: float, stride: int = 1) -> Array:
        """Follow points from today, and note (position, velocity, acceleration, time) after every `stride` steps.

        No star waits for another to cross the disc, so this is many times faster than `trace`.
        """
        return self._followed(points, np.append(0.0, np.full(samples - 1, np.inf)), step, steps=stride, rows=10)

    def _followed(
        self, points: Array, times: Array, step: float, skipped: int = 0, steps: int = 2**62, rows: int = 6
    ) -> Array:
        """The block's first `rows` rows at each time but the first `skipped`, or after `steps` if that is sooner."""
        points, times = (np.require(np.atleast_2d(each), float, ["C", "W"]) for each in (points, times))
        orbits = np.empty((len(points), times.shape[1] - skipped, rows))
        turning = 2 * float(self.bar[3]) ** 2 if len(self.bar) else 0.0
        precision = np.float32 if step >= _SINGLE_FROM_STEP and self.is_static else np.float64
        block = np.zeros(BLOCK_SIZE, precision)
        _follow(self.arrays(precision), points, times, float(step), turning, int(steps), block, orbits)
        return orbits


@filling_kernel
def accelerate(forces: tuple[Any, ...], block: Array, stars: int, elapsed: float) -> None:
    """Fill the block's accelerations from its positions, when the share `elapsed` of each star's step has passed."""
    spherical, discs, flattened, columns, _, perturbers = forces
    real = block.dtype.type
    length, most, cells = real(TABLE_SCALE_KPC), real(_ALMOST_ONE), real(len(spherical) - 1)
    for star in range(stars):
        x, y, z = block[X + star], block[Y + star], block[Z + star]
        radius = np.sqrt(x * x + y * y + z * z + real(1e-30))
        shared = real(1) / (radius * (radius + length))
        block[_INVERSE + star] = shared * (radius + length)
        place = radius * radius * shared
        place = place if place < most else most  # This also keeps NaN out of the tables.
        block[_ROW + star], block[_EXTRA + star] = place, place * cells
    for star in range(stars):
        _copy_pair(spherical, np.uint64(np.int64(block[_EXTRA + star])), block, np.uint64(_ENTRIES + star))
    for star in range(stars):
        part = block[_EXTRA + star] - np.floor(block[_EXTRA + star])
        pull = _between(block[_ENTRIES + star], block[_ENTRIES + LANES + star], part)
        block[AX + star], block[AZ + star] = pull, pull
    if len(flattened):
        _add_flattened(flattened, columns, block, stars)
    for star in range(stars):
        scale = -block[_INVERSE + star] * block[_INVERSE + star]
        sideways = scale * block[AX + star]
        block[AX + star], block[AY + star] = sideways * block[X + star], sideways * block[Y + star]
        block[AZ + star] *= scale * block[Z + star]
    for disc in range(0, len(discs), 3):
        mass, length, height = discs[disc], discs[disc + 1], discs[disc + 2]
        for star in range(stars):
            x, y, z = block[X + star], block[Y + star], block[Z + star]
            softened = np.sqrt(z * z + height * height)
            squared = x * x + y * y + (length + softened) * (length + softened)
            pull = mass / (squared * np.sqrt(squared) * softened)
            block[AX + star] -= pull * softened * x
            block[AY + star] -= pull * softened * y
            block[AZ + star] -= pull * (length + softened) * z
    _add_perturbers(perturbers, block, stars, elapsed)


@inlined
def _add_perturbers(perturbers: tuple[Array, Array, Array] | None, block: Array, stars: int, elapsed: float) -> None:
    """With None, numba compiles none of this, which saves a static Galaxy's first run some seconds."""
    if perturbers is not None:
        bar, satellite, satellite_path = perturbers
        for star in range(stars):
            block[_NOW + star] = block[_CLOCK + star] + elapsed * block[_STEP + star]
        if len(bar):
            _add_bar(bar, block, stars)
        if len(satellite):
            _add_satellite(satellite, satellite_path, block, stars)


@inlined
def _add_flattened(table: Array, columns: int, block: Array, stars: int) -> None:
    real = block.dtype.type
    most, last_row, last_column = real(_ALMOST_ONE), real(len(table) // (2 * columns) - 1), real(columns - 1)
    for star in range(stars):
        height = np.sqrt(abs(block[Z + star]) * block[_INVERSE + star])
        row, column = block[_ROW + star] * last_row, (height if height < most else most) * last_column
        block[_EXTRA + star] = real(2) * (np.floor(row) * real(columns) + np.floor(column))
        block[_ROW + star], block[_COLUMN + star] = row - np.floor(row), column - np.floor(column)
    for star in range(stars):
        first = np.int64(block[_EXTRA + star])
        for corner, shift in enumerate((0, 2, 2 * columns, 2 * columns + 2)):
            _copy_pair(table, np.uint64(first + shift), block, np.uint64(_ENTRIES + 2 * corner * LANES + star))
    for star in range(stars):
        up, right = block[_ROW + star], block[_COLUMN + star]
        block[AX + star] += _bilinear(block, _ENTRIES + star, up, right)
        block[AZ + star] += _bilinear(block, _ENTRIES + LANES + star, up, right)


@inlined
def _copy_pair(table: Array, start: Any, block: Array, place: Any) -> None:
    """Copy two neighbouring entries to two rows. Unsigned indices spare the test for negative ones."""
    block[place], block[place + np.uint64(LANES)] = table[start], table[start + np.uint64(1)]


@inlined
def _bilinear(block: Array, corner: int, up: float, right: float) -> float:
    lower = _between(block[corner], block[corner + 2 * LANES], right)
    return _between(lower, _between(block[corner + 4 * LANES], block[corner + 6 * LANES], right), up)


@inlined
def _between(first: float, second: float, share: float) -> float:
    return first + share * (second - first)


@inlined
def _add_bar(bar: Array, block: Array, stars: int) -> None:
    """Φ = A·cos 2(φ − φ_bar)·(R/r)²·U(r), with U = (r/R_b)³ − 2 within the bar and −(R_b/r)³ outside it."""
    amplitude, length, angle, speed = bar[0], bar[1], bar[2], bar[3]
    for star in range(stars):
        x, y, z, inverse = block[X + star], block[Y + star], block[Z + star], block[_INVERSE + star]
        cos, sin = cos_and_sin((angle + speed * block[_NOW + star]) * (2 / TWO_PI))
        cubed = (length * inverse) ** 3
        shape, slope = (1 / cubed - 2, 3 / cubed) if cubed > 1 else (-cubed, 3 * cubed)
        scale = amplitude * inverse * inverse
        radial = scale * inverse * inverse * (slope - 2 * shape) * ((x * x - y * y) * cos + 2 * x * y * sin)
        block[AX + star] -= radial * x + 2 * scale * shape * (x * cos + y * sin)
        block[AY + star] -= radial * y + 2 * scale * shape * (x * sin - y * cos)
        block[AZ + star] -= radial * z


@inlined
def _add_satellite(satellite: Array, path: Array, block: Array, stars: int) -> None:
    """The satellite's pull on a star, less its pull on the Galactic centre, which our frame follows."""
    mass, scale, first, per_myr, last = satellite[0], satellite[1], satellite[2], 1 / satellite[3], len(path) // 3 - 1
    for star in range(stars):
        place = (block[_NOW + star] - first) * per_myr
        place = min(place, last - 1e-9) if place > 0 else 0.0
        below, share = np.uint64(3 * np.int32(place)), place - np.int32(place)
        for axis, row in ((0, _ROW), (1, _COLUMN), (2, _EXTRA)):
            before = path[below + np.uint64(axis)]
            block[row + star] = before + share * (path[below + np.uint64(axis + 3)] - before)
    for star in range(stars):
        x, y, z = block[_ROW + star], block[_COLUMN + star], block[_EXTRA + star]
        dx, dy, dz = x - block[X + star], y - block[Y + star], z - block[Z + star]
        far, near = np.sqrt(x * x + y * y + z * z), np.sqrt(dx * dx + dy * dy + dz * dz + 1e-30)
        on_centre, on_star = mass / (far * (far + scale) ** 2), mass / (near * (near + scale) ** 2)
        block[AX + star] += on_star * dx - on_centre * x
        block[AY + star] += on_star * dy - on_centre * y
        block[AZ + star] += on_star * dz - on_centre * z


@inlined
def _choose_steps(block: Array, stars: int, thickness: float, turning: float, share: float) -> int:
    """Give each star the step that suits the step's own middle, and count the stars that have time left.

    Such a step is nearly the same backwards as forwards, which keeps the energy from drifting.
    """
    real = block.dtype.type
    half, slowest, smallest = real(0.5), real(_SLOWEST_SPEED**2), real(_SMALLEST_RADIUS_KPC**2)
    for star in range(stars):
        block[_STEP + star] = 0.0
    for lead in (0.0, 0.45, 0.5):
        for star in range(stars):
            ahead = real(lead) * block[_STEP + star]
            dx, dy, dz = ahead * block[AX + star], ahead * block[AY + star], ahead * block[AZ + star]
            vx, vy, vz = block[VX + star] + dx, block[VY + star] + dy, block[VZ + star] + dz
            x, y = block[X + star] + ahead * (vx - half * dx), block[Y + star] + ahead * (vy - half * dy)
            z = block[Z + star] + ahead * (vz - half * dz)
            from_centre, from_disc = x * x + y * y + z * z + smallest, z * z + real(thickness * thickness)
            by_centre = vx * vx + vy * vy + vz * vz + slowest + real(turning) * from_centre
            by_disc = half * (vz * vz + real(0.3) * slowest)
            step = real(share) * np.sqrt(from_centre * from_disc / (by_centre * from_disc + by_disc * from_centre))
            tick = np.finfo(block.dtype).eps * abs(block[_CLOCK + star])  # A shorter step would not move the clock.
            step, left = tick if step < tick else step, block[_END + star] - block[_CLOCK + star]
            block[_STEP + star] = min(step, left) if left > real(0) else max(-step, left)
    moving = 0
    for star in range(stars):
        step = (block[_CLOCK + star] + block[_STEP + star]) - block[_CLOCK + star]  # The clock then adds it exactly.
        goes_on = abs(step) > real(1e-9)  # A star that is lost to NaN stops too.
        block[_STEP + star] = step if goes_on else real(0)
        moving += goes_on
    return moving


@filling_kernel
def _follow(
    forces: tuple[Any, ...],
    points: Array,
    times: Array,
    share: float,
    turning: float,
    steps: int,
    block: Array,
    orbits: Array,
) -> None:
    """Fill `orbits` with the points at the last of their times. One row of times may serve all the points."""
    own_times, skipped = 1 if len(times) > 1 else 0, times.shape[1] - orbits.shape[1]
    for first in range(0, len(points), LANES):
        stars = min(LANES, len(points) - first)
        for star in range(stars):
            for axis in range(6):
                block[axis * LANES + star] = points[first + star, axis]
            block[_CLOCK + star] = times[own_times * (first + star), 0]
        accelerate(forces, block, stars, 0.0)
        for moment in range(orbits.shape[1]):
            for star in range(stars):
                block[_END + star] = times[own_times * (first + star), skipped + moment]
            for _ in range(steps):
                if not _choose_steps(block, stars, forces[4], turning, share):
                    break
                for stage in range(len(_KICKS)):
                    _kick_and_drift(block, stars, _KICKS[stage], _DRIFTS[stage] if stage < len(_DRIFTS) else 0.0)
                    if stage < len(_DRIFTS):
                        accelerate(forces, block, stars, _ELAPSED[stage])
                for star in range(stars):
                    block[_CLOCK + star] += block[_STEP + star]
            for star in range(stars):
                for axis in range(orbits.shape[2]):
                    orbits[first + star, moment, axis] = block[axis * LANES + star]


@inlined
def _kick_and_drift(block: Array, stars: int, kick: float, drift: float) -> None:
    real = block.dtype.type
    for star in range(stars):
        kicked, drifted = real(kick) * block[_STEP + star], real(drift) * block[_STEP + star]
        for axis in (X, Y, Z):
            block[VX + axis + star] += kicked * block[AX + axis + star]
            block[axis + star] += drifted * block[VX + axis + star]
