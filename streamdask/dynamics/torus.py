"""The inverse map: from angles and actions near the cluster's to phase space, by look-up.

In a frame turned by θ_φ, position and velocity are periodic in (θ_r, θ_z) and cubic in the action offsets. They are
tabulated against two warped angles in which they are smooth: an eccentric anomaly η(θ_r), and ψ = θ_z + lead(θ_r),
which passes multiples of π about when the orbit crosses the disc. Symmetry leaves only 0 ≤ ψ ≤ π/2 to store.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import cos_and_sin, filling_kernel, inlined
from streamdask._utils.memo import memoised
from streamdask._utils.units import TWO_PI, in_unit
from streamdask.dynamics.actions import Torus, monomials
from streamdask.dynamics.frames import Observer
from streamdask.errors import StreamdaskError

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

TERMS = 20
REACH = 1.5  # in units of the fitted box
# What each of (x, y, z, vx, vy, vz) is multiplied by under ψ → ψ + π, and under (η, ψ) → (−η, π − ψ).
HALF_TURN = np.array([1.0, 1.0, -1.0, 1.0, 1.0, -1.0])
MIRROR = np.array([1.0, -1.0, 1.0, -1.0, 1.0, -1.0])

_TABLE_COLUMNS = 256
_ROW_REFINEMENT = 2
_NODE = 64  # three coordinates of each term, padded to a whole number of the processor's vectors


@dataclass(frozen=True)
class MapError:
    """The map's misses on orbits outside its fit: (median, 99th percentile) of each quantity."""

    sky_deg: Array
    distance_kpc: Array
    proper_motion_mas_yr: Array
    radial_velocity_km_s: Array


@dataclass(frozen=True)
class TorusMap:
    """The inverse map, from angles and actions near the cluster's to positions and velocities.

    `Stream.torus` returns it. It serves the actions that the stream's stars reach, and refuses others.

    Attributes
    ----------
    error, tail_error : MapError
        The map's misses on orbits outside its fit, for stars as the model draws them and for stars at 6σ. Each has
        the fields ``sky_deg``, ``distance_kpc``, ``proper_motion_mas_yr`` and ``radial_velocity_km_s``, which hold
        the median and the 99th percentile.

    Examples
    --------
    >>> from streamdask import Stream
    >>> median, _ = Stream.load("m68").torus.error.sky_deg
    >>> bool(median < 0.01)
    True
    """

    centre: Torus
    axes: Array
    half_widths: Array  # of the fitted box in ΔJ̄
    observer: Observer
    warp: Array  # (η, lead) at even steps of θ_r from 0 to 2π
    harmonics: Array  # complex, (row in ψ, harmonic of η, term, coordinate)
    frequency_terms: Array
    error: MapError  # for stars as the model draws them
    tail_error: MapError  # for stars at 6σ

    def to_sky(self, angles: Any, actions: Any) -> SkyCoord:
        """Find where stars with given angles and actions are on the sky, and how they move.

        Parameters
        ----------
        angles : array_like or Quantity, shape (n, 3)
            (θ_r, θ_φ, θ_z), in rad.
        actions : array_like or Quantity, shape (n, 3)
            (J_r, L_z, J_z), in kpc²/Myr.

        Returns
        -------
        astropy.coordinates.SkyCoord
            ICRS positions, with distances, proper motions and radial velocities.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> cluster = m68.orbit.torus
        >>> stars = m68.torus.to_sky([cluster.angles], [cluster.actions])
        >>> round(float(stars.distance.kpc[0]), 1)
        10.4
        """
        import astropy.units as u
        from astropy.coordinates import SkyCoord

        ra, dec, distance, pmra, pmdec, velocity = self.observer.to_sky(self.to_galactocentric(angles, actions))
        return SkyCoord(
            ra=ra * u.deg,
            dec=dec * u.deg,
            distance=distance * u.kpc,
            pm_ra_cosdec=pmra * u.mas / u.yr,
            pm_dec=pmdec * u.mas / u.yr,
            radial_velocity=velocity * u.km / u.s,
        )

    def to_galactocentric(self, angles: Any, actions: Any) -> Array:
        """Find where stars with given angles and actions are in the Galaxy, and how they move.

        Parameters
        ----------
        angles : array_like or Quantity, shape (n, 3)
            (θ_r, θ_φ, θ_z), in rad.
        actions : array_like or Quantity, shape (n, 3)
            (J_r, L_z, J_z), in kpc²/Myr.

        Returns
        -------
        numpy.ndarray, shape (n, 6)
            Rows of (x, y, z, vx, vy, vz) in kpc and kpc/Myr. The frame is right-handed, with the Sun on +x.

        Examples
        --------
        >>> from streamdask import Stream
        >>> m68 = Stream.load("m68")
        >>> cluster = m68.orbit.torus
        >>> m68.torus.to_galactocentric([cluster.angles], [cluster.actions])[0, :3].round(1)
        array([4.1, 7.3, 6.1])
        """
        angles = np.asarray(in_unit(angles, "rad", "angles"), float)
        actions = np.asarray(in_unit(actions, "kpc2 / Myr", "actions"), float)
        if angles.shape != actions.shape or angles.shape[-1:] != (3,):
            raise StreamdaskError(
                f"Angles and actions must both have shape (n, 3), not {angles.shape}, {actions.shape}."
            )
        if not np.all(np.isfinite(angles) & np.isfinite(actions)):
            raise StreamdaskError("Some angles or actions are not finite. Leave those rows out.")
        angle_offsets = self.axes @ (angles.reshape(-1, 3) - self.centre.angles).T
        action_offsets = self.axes @ (actions.reshape(-1, 3) - self.centre.actions).T
        return self.place(angle_offsets, action_offsets).reshape(*angles.shape[:-1], 6)

    def place(self, angle_offsets: Array, action_offsets: Array, velocities: bool = True) -> Array:
        """Δθ̄ and ΔJ̄, each of shape (3, n), to Galactocentric points (n, 6), or to their positions alone (n, 3)."""
        scaled = np.multiply(action_offsets, 1 / self.half_widths[:, None], order="C")
        farthest = max(scaled.max(initial=0), -scaled.min(initial=0))
        if farthest > REACH:
            raise StreamdaskError(
                f"Some actions lie {farthest:.1f} times as far from the cluster's as the map was fitted for, and it "
                f"serves up to {REACH} times. Give actions of this stream's stars, in kpc²/Myr, ordered (r, φ, z)."
            )
        count, rows = scaled.shape[1], self.table.shape[1]
        cells, turns, shares = np.empty(count, np.uint64), np.empty((2, count)), np.empty((4, count), np.float32)
        centre, axes = tuple(map(float, self.centre.angles)), tuple(map(float, self.axes.flat))
        offsets, warp = (np.require(each, float, ["C", "W"]) for each in (angle_offsets, self.warp))
        _fill_cells(offsets, centre, axes, warp, rows - 1, cells, shares, turns)
        points, scratch = np.empty((count, 6 if velocities else 3)), np.empty(_NODE, np.float32)
        for half in range(1 + velocities):
            _fill_vectors(self.table[half].ravel(), cells, shares, turns, scaled, scratch, 3 * half, points)
        return points

    def frequency_offsets(self, action_offsets: Array) -> Array:
        """ΔΩ̄ of the true orbits at ΔJ̄, each of shape (3, n). The model itself takes ΔΩ̄ = λ·ΔJ̄."""
        return (monomials(action_offsets.T / self.half_widths, degree=3) @ self.frequency_terms).T

    @cached_property
    def table(self) -> Array:
        """The harmonics summed on a grid (position or velocity, ψ, η, term × axis). It is rebuilt, never sent."""
        return _summed(self.harmonics)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "table"}


@memoised
def _summed(harmonics: Array) -> Array:
    known, orders = len(harmonics), np.arange(harmonics.shape[1])
    # A mirror image has the conjugate harmonics, so the quarter turn gives the whole turn in ψ.
    half = np.concatenate([harmonics[:-1], harmonics[:0:-1].conj() * MIRROR.astype(np.float32)])
    turn = np.concatenate([half, half * HALF_TURN.astype(np.float32)])
    waves = np.stack([turn.real, turn.imag], axis=1).reshape(len(turn), -1)
    # Straight lines between nodes damp each harmonic by sinc²; raising it beforehand centres the error.
    rows, cycles = _ROW_REFINEMENT * (known - 1) + 1, np.arange(len(turn) // 2 + 1)
    gains = np.where(cycles == cycles[-1], 0.5, 1) / np.sinc(cycles / (_ROW_REFINEMENT * len(turn))) ** 2
    spectra = np.fft.rfft(np.eye(len(turn))) * gains * _ROW_REFINEMENT
    to_rows = np.fft.irfft(spectra, _ROW_REFINEMENT * len(turn))[:, :rows].T
    phases = np.outer(np.linspace(0, TWO_PI, _TABLE_COLUMNS + 1), orders)
    to_columns = np.hstack([np.cos(phases), -np.sin(phases)]) / np.tile(np.sinc(orders / _TABLE_COLUMNS) ** 2, 2)
    # Sums in double precision round to the same single-precision table with any BLAS, all but always.
    by_row = np.moveaxis((to_rows @ waves).reshape(rows, -1, TERMS, 2, 3), 3, 0).reshape(2, rows, -1, 3 * TERMS)
    table = np.zeros((2, rows, _TABLE_COLUMNS + 1, _NODE), np.float32)
    for half_row in np.ndindex(2, rows):
        table[half_row][:, : 3 * TERMS] = to_columns @ by_row[half_row]
    return table


@filling_kernel
def _fill_cells(
    offsets: Array,
    centre: tuple[float, ...],
    axes: tuple[float, ...],
    warp: Array,
    rows: int,
    cells: Array,
    shares: Array,
    turns: Array,
) -> None:
    """Each star's cell of the table, its (up, right, mirror, side) there, and the cosine and sine of its θ_φ."""
    for star in range(len(cells)):
        d1, d2, d3 = offsets[0, star], offsets[1, star], offsets[2, star]
        radial = (centre[0] + axes[0] * d1 + axes[3] * d2 + axes[6] * d3) * (1 / TWO_PI)
        radial -= np.floor(radial)
        place = (radial if radial > 0 else 0.0) * (len(warp) - 1 - 1e-9)  # This keeps NaN out of the tables.
        below, share = np.uint64(np.int32(place)), place - np.floor(place)
        above = below + np.uint64(1)
        eta = (warp[below, 0] + share * (warp[above, 0] - warp[below, 0])) * (1 / TWO_PI)
        lead = warp[below, 1] + share * (warp[above, 1] - warp[below, 1])
        psi = (centre[2] + axes[2] * d1 + axes[5] * d2 + axes[8] * d3 + lead) * (1 / np.pi)
        half_turns = np.floor(psi)
        psi -= half_turns + 0.5
        mirror = np.copysign(1.0, -psi)
        row = (1 - 2 * abs(psi) if abs(psi) < 0.5 else 0.0) * (rows - 1e-9)
        column = _TABLE_COLUMNS / 2 + mirror * (eta - 0.5) * (_TABLE_COLUMNS - 1e-9)
        cells[star] = _NODE * (np.int32(row) * (_TABLE_COLUMNS + 1) + np.int32(column))
        shares[0, star], shares[1, star] = row - np.floor(row), column - np.floor(column)
        shares[2, star], shares[3, star] = mirror, 1 - 2 * half_turns + 4 * np.floor(half_turns / 2)
    for star in range(len(cells)):
        theta_phi = centre[1] + axes[1] * offsets[0, star] + axes[4] * offsets[1, star] + axes[7] * offsets[2, star]
        turns[0, star], turns[1, star] = cos_and_sin(theta_phi * (1 / TWO_PI))


@filling_kernel
def _fill_vectors(
    table: Array, cells: Array, shares: Array, turns: Array, scaled: Array, node: Array, first: int, points: Array
) -> None:
    """Fill three columns of `points` from the first on: the positions from 0, or the velocities from 3."""
    beside, above = np.uint64(_NODE), np.uint64(_NODE * (_TABLE_COLUMNS + 1))
    for star in range(len(cells)):
        cell, up, right = cells[star], shares[0, star], shares[1, star]
        down, left = np.float32(1) - up, np.float32(1) - right
        for index in range(_NODE):
            at = cell + np.uint64(index)
            lower = left * table[at] + right * table[at + beside]
            node[index] = down * lower + up * (left * table[at + above] + right * table[at + above + beside])
        a, b, c = np.float32(scaled[0, star]), np.float32(scaled[1, star]), np.float32(scaled[2, star])
        x, y, z = _cubic(node, 0, a, b, c), _cubic(node, 1, a, b, c), _cubic(node, 2, a, b, c)
        cos, sin, mirror = turns[0, star], turns[1, star], shares[2, star]
        sign = mirror if first else np.float32(1)
        points[star, first] = sign * (cos * x - sin * mirror * y)
        points[star, first + 1] = sign * (sin * x + cos * mirror * y)
        points[star, first + 2] = sign * shares[3, star] * z


@inlined
def _cubic(node: Array, axis: int, a: Any, b: Any, c: Any) -> Any:
    """The terms are in the order of `monomials`."""
    t = node[axis:]
    with_a = t[3] + a * (t[12] + a * t[30] + b * t[33] + c * t[36]) + b * (t[15] + b * t[39] + c * t[42])
    with_a += c * (t[18] + c * t[45])
    with_b = t[6] + b * (t[21] + b * t[48] + c * t[51]) + c * (t[24] + c * t[54])
    return t[0] + (a * with_a + b * with_b + c * (t[9] + c * (t[27] + c * t[57])))
