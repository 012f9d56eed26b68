"""The nearest point of a line on the sky, for many stars."""

from __future__ import annotations

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import filling_kernel

_SIDE = 256  # cells along an edge of the cube that covers the sky
_CELL_RADIUS = 1.001 * np.sqrt(2) / _SIDE
_NODE_BITS = 15


class SkyLine:
    """A line through nodes, which are unit vectors. Each cell of the sky remembers which nodes can be nearest in it.

    A cell is worked out when a star first falls in it. What it holds depends on no star, so neither does a result.
    """

    def __init__(self, nodes: Array) -> None:
        self.nodes = np.array(nodes, float, order="C")
        steps = np.gradient(self.nodes, axis=0)
        self._tangents = steps - self.nodes * np.sum(steps * self.nodes, axis=1, keepdims=True)
        self._cells = np.zeros(6 * _SIDE**2, np.int32)

    def nearest(self, directions: Array) -> tuple[Array, Array]:
        """Each unit vector's fractional node, and its distance from there in degrees, which is positive to the left."""
        directions = np.require(directions, float, ["C", "W"])
        places, half_chords = np.empty((2, len(directions)))
        cell_of = np.empty(len(directions), np.uint32)
        _fill_cells(directions.ravel(), cell_of)
        _fill_feet(directions, cell_of, self.nodes, self._tangents, self._cells, places, half_chords)
        return places, np.arcsin(half_chords) * (360 / np.pi)

    def __reduce__(self) -> tuple[type[SkyLine], tuple[Array]]:
        return SkyLine, (self.nodes,)


@filling_kernel
def _fill_cells(flat: Array, cell_of: Array) -> None:
    for star in range(len(cell_of)):
        x, y, z = flat[3 * star], flat[3 * star + 1], flat[3 * star + 2]
        is_x, is_y = (abs(x) >= abs(y)) & (abs(x) >= abs(z)), abs(y) >= abs(z)
        major, face = x if is_x else y if is_y else z, 0.0 if is_x else 2.0 if is_y else 4.0
        scale = (_SIDE / 2 - 1e-9) / abs(major)
        row = np.floor((y if is_x else z if is_y else x) * scale + _SIDE / 2)
        column = np.floor((z if is_x else x if is_y else y) * scale + _SIDE / 2)
        cell = ((face + 1 if major < 0 else face) * _SIDE + row) * _SIDE + column
        cell_of[star] = np.int32(cell if (cell >= 0) & (cell < 6 * _SIDE**2) else 0.0)  # NaN goes to the first cell.


@filling_kernel
def _fill_feet(
    directions: Array, cell_of: Array, nodes: Array, tangents: Array, cells: Array, places: Array, half_chords: Array
) -> None:
    """A foot lies beside the nearest node, where the star's lead along the tangent is zero."""
    for star in range(len(places)):
        cell = np.int64(cell_of[star])
        span = cells[cell]
        if span == 0:
            face = cell // _SIDE**2
            z = 1.0 - 2 * (face & 1)
            x, y = (cell // _SIDE % _SIDE + 0.5) * (2 / _SIDE) - 1, (cell % _SIDE + 0.5) * (2 / _SIDE) - 1
            x, y, z = (z, x, y) if face < 2 else (y, z, x) if face < 4 else (x, y, z)
            best, node = -9.0, 0
            for other in range(len(nodes)):
                closeness = nodes[other, 0] * x + nodes[other, 1] * y + nodes[other, 2] * z
                best, node = (closeness, other) if closeness > best else (best, node)
            # Another node can be nearer only where the cell reaches past the plane midway between the two.
            first, last = node, node
            for other in range(len(nodes)):
                dx, dy = nodes[other, 0] - nodes[node, 0], nodes[other, 1] - nodes[node, 1]
                dz = nodes[other, 2] - nodes[node, 2]
                behind = dx * x + dy * y + dz * z
                if behind * behind <= _CELL_RADIUS**2 * (dx * dx + dy * dy + dz * dz):
                    first, last = other if other < first else first, other if other > last else last
            span = (first << _NODE_BITS) + last + 1
            cells[cell] = span  # Threads that meet here write the same number.

        x, y, z = directions[star, 0], directions[star, 1], directions[star, 2]
        best, node = -9.0, 0
        for other in range(span >> _NODE_BITS, span & ((1 << _NODE_BITS) - 1)):
            at = np.uint64(other)
            closeness = nodes[at, 0] * x + nodes[at, 1] * y + nodes[at, 2] * z
            node = other if closeness > best else node
            best = closeness if closeness > best else best
        cell_of[star] = node

    for star in range(len(places)):
        x, y, z, at = directions[star, 0], directions[star, 1], directions[star, 2], cell_of[star]
        node = np.int64(at) - (x * tangents[at, 0] + y * tangents[at, 1] + z * tangents[at, 2] < 0)
        start = np.uint64(0 if node < 0 else node if node < len(nodes) - 1 else len(nodes) - 2)
        end = start + np.uint64(1)
        lead = x * tangents[start, 0] + y * tangents[start, 1] + z * tangents[start, 2]
        next_lead = x * tangents[end, 0] + y * tangents[end, 1] + z * tangents[end, 2]
        share = lead / (lead - next_lead) if lead > next_lead else 1.0 * at - start
        share = 0.0 if share < 0 else 1.0 if share > 1 else share
        ax, ay, az = nodes[start, 0], nodes[start, 1], nodes[start, 2]
        dx, dy, dz = nodes[end, 0] - ax, nodes[end, 1] - ay, nodes[end, 2] - az
        side = x * (ay * dz - az * dy) + y * (az * dx - ax * dz) + z * (ax * dy - ay * dx)
        x, y, z = ax + share * dx - x, ay + share * dy - y, az + share * dz - z
        chord = np.sqrt(x * x + y * y + z * z)
        places[star] = start + share + 0 * chord  # NaN stays NaN.
        half_chords[star] = np.copysign(1.0 if chord > 2 else chord / 2, side)
