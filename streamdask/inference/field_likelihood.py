"""The likelihood of counts among the field's stars, in cells along the stream, by class of score, and across it.

A cell expects μ·s + a·q stars. μ is the number of the stream's stars in its bin along the stream, and s their share in
the cell. q is the field's smooth shape across the stream, and a its amplitude, which is free in each (bin, class) and
is integrated out. So is a *hump* on that shape, where a wider stream crosses or an envelope lies. That leaves a
likelihood of μ in each bin, which clumps and gaps multiply by a Gamma variable.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit, logsumexp, softmax

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import kernel
from streamdask.inference.likelihood import Counts, clumping_prior

# A row's amplitude has a Gamma prior of this shape about its neighbours' mean. It matters only in nearly empty rows.
_AMPLITUDE_SHAPE, _NEIGHBOURING_BINS = 3.0, 2.0
_SLOPE_AND_CURVE = np.array([2.0, 1.0])  # the 1σ priors of the field's logarithm at the band's edge
_BUMP_SIZES, _BUMP_CHANCES = (0.0, 0.3, 1.0), (0.9, 0.07, 0.03)
_CHANCE_OF_INTRUDER, _RICHEST_INTRUDER = 0.003, 100.0  # in a bin, and as a multiple of the stream's stars there
# A hump's 1σ width in the model's, its middle in its own widths, and its height over the field in each class.
_HUMP_WIDTHS, _HUMP_MIDDLES = (2.3, 3.4, 5.0), (-0.8, -0.3, 0.3, 0.8)
_HUMP_HEIGHTS, _CHANCE_OF_HUMP, _LEAST_SHARE = np.array([0, 0.3, 0.8, 1.8, 4, 10, 30]), 0.05, 0.02
_ROUGH_FACTORS = 1.6 ** np.arange(-2, 8)  # A field that took in some of the stream leaves too rough a μ.
_FEWEST_STARS, _WIDEST_STEP = 1e-3, 0.1


def field_shapes(counts: Array, areas: Array, across: Array, scale: float) -> Array:
    """Return the field's relative density by (row, cell), from its `counts` and `areas` in cells `across` from −1 to 1.

    Its logarithm is a quadratic, plus bumps of the 1σ width `scale` as far as the evidence asks for them. They stand
    for dust, and for wide streams that cross.
    """
    bumps = np.exp(-(((across[:, None] - np.arange(-1, 1 + scale, scale)) / scale) ** 2))
    powers = np.transpose([across, across**2]) * _SLOPE_AND_CURVE
    totals, log_areas, shapes, evidences = counts.sum(axis=1), np.log(areas + 1e-300), [], []
    for size in _BUMP_SIZES:
        basis = np.hstack([powers, size * bumps])
        terms = np.zeros((len(counts), basis.shape[1]))
        for _ in range(15):
            shares = softmax(terms @ basis.T + log_areas, axis=1)
            mean = shares @ basis
            spread = basis.T * shares[:, None] @ basis - mean[:, :, None] * mean[:, None]
            curvature = totals[:, None, None] * spread + np.eye(basis.shape[1])
            step = np.linalg.solve(curvature, (counts @ basis - totals[:, None] * mean - terms)[..., None])[..., 0]
            terms += step / np.maximum(np.abs(step @ basis.T).max(axis=1, keepdims=True), 1)
        shapes.append(logs := terms @ basis.T)
        fit = np.sum(counts * logs, axis=1) - totals * logsumexp(logs + log_areas, axis=1)
        evidences.append(fit - (np.sum(terms**2, axis=1) + np.linalg.slogdet(curvature)[1]) / 2)
    return np.exp(np.einsum("sr,src->rc", softmax(np.log(_BUMP_CHANCES)[:, None] + evidences, axis=0), shapes))


def usual_amplitudes(counts: Array, totals: Array) -> Array:
    """Share the `totals` of each bin among the classes, as the `counts` (bin, class) of it and its neighbours are."""
    nearby = _nearness(len(counts)) @ counts + 0.3
    return np.maximum(totals, 0.3)[:, None] * nearby / nearby.sum(axis=1, keepdims=True)


def shrunk_amplitudes(counts: Array) -> Array:
    """Estimate the field's stars in each (bin, class), with no stream."""
    return (counts + _AMPLITUDE_SHAPE) / (1 + _AMPLITUDE_SHAPE / usual_amplitudes(counts, counts.sum(axis=1)))


@dataclass(frozen=True)
class Cells:
    """`stars`, the `stream`'s shares and the `field`'s shape are by (bin, class, cell across).

    `usual` is the prior's mean of the field's amplitude, by (bin, class). A bin has the `hump`
    (bin, cell across), whose heights have the prior `heights` (height, bin, class).
    """

    stars: Array
    stream: Array
    field: Array
    usual: Array
    hump: Array | None = None
    heights: Array | float = 1.0

    def with_humps(self, middles: Array, members: Array) -> Cells:
        """Let each bin's neighbours choose its hump, and the prior of its heights. One bin could not tell it apart.

        `middles` are those of the cells, and `members` are rough values of μ.
        """
        shapes = np.exp(-0.5 * np.square([middles / each - at for each in _HUMP_WIDTHS for at in _HUMP_MIDDLES]))
        trials, index = np.outer(members, _ROUGH_FACTORS), np.arange(len(members))
        own = np.array([np.moveaxis(replace(self, hump=each[None])._rows(trials)[0], -1, 0) for each in shapes])
        pooled = _nearness(len(members)) @ own  # by (shape, factor, height, bin, class)
        logs = -0.5 * np.log(_ROUGH_FACTORS)[:, None] ** 2
        plain = logsumexp(logs + pooled[0, :, 0].sum(axis=-1), axis=0)
        humped = logs + np.sum(logsumexp(pooled, axis=2) - np.log(len(_HUMP_HEIGHTS)), axis=-1)
        chance = expit(logsumexp(humped, axis=(0, 1)) - plain + logit(_CHANCE_OF_HUMP / len(shapes)))
        best = logsumexp(humped, axis=1).argmax(axis=0)
        by_factor = softmax((pooled - own)[best, :, :, index], axis=2)
        heights = np.einsum("bf,bfhc->hbc", softmax(humped[best, :, index], axis=1), by_factor) + _LEAST_SHARE
        heights *= chance[:, None] / heights.sum(axis=0)
        heights[0] += 1 - chance[:, None]
        return replace(self, hump=shapes[best], heights=heights)

    def log_likelihood(self, members: Array) -> Array:
        """Return ln L by (bin, value), at values (bin, value) of μ."""
        return logsumexp(self._rows(members)[0] + self._log_heights, axis=0).sum(axis=1)

    def clumped(self, members: Array, clumpings: Array) -> Array:
        """Return ln L over that of no stream by (bin, value, clumping), for values of μ at even steps of its logarithm.

        Any bin may also hold something that is not the stream, and must not decide the fit alone.
        """
        plain = self.log_likelihood(np.pad(members, ((0, 0), (1, 0))))
        plain, ratios = plain[:, 1:] - plain[:, :1], np.log(members[0] / members[0, :, None])
        peaks, richer = plain.max(axis=1, keepdims=True), (ratios >= 0) / np.sum(ratios[0] < np.log(_RICHEST_INTRUDER))
        kernels = [softmax(size * (ratios - np.expm1(ratios)), axis=1) for size in np.maximum(clumpings, 1e-3) ** -2.0]
        heights = np.exp(plain - peaks)
        logs = [np.log(heights @ (each + _CHANCE_OF_INTRUDER * richer).T + 1e-300) + peaks for each in kernels]
        return np.stack(logs, axis=-1)

    def expected(self, members: Array) -> tuple[Array, Array, Array]:
        """Return the stars in each cell of the stream, of the field, and of the humps among those, for each bin's μ."""
        logs, amplitudes = self._rows(members[:, None])
        amplitudes = amplitudes * softmax(logs + self._log_heights, axis=0)
        field = np.sum(amplitudes * self._fields, axis=0)
        return members[:, None, None] * self.stream, field, field - amplitudes.sum(axis=0) * self.field

    def _rows(self, members: Array) -> tuple[Array, Array]:
        """Return ln L and the field's amplitudes by (hump's height, bin, class, value)."""
        stars, stream, usual, members = (
            np.array(each, float, order="C") for each in (self.stars, self.stream, self.usual, members)
        )
        found = [_integrate_field(stars, stream, np.ascontiguousarray(each), usual, members) for each in self._fields]
        logs, amplitudes = np.swapaxes(found, 0, 1)
        return logs, amplitudes

    @property
    def _fields(self) -> Array:
        if self.hump is None:
            return self.field[None].astype(float)
        return self.field * (1 + np.multiply.outer(_HUMP_HEIGHTS, self.hump[:, None]))

    @property
    def _log_heights(self) -> Array:
        return np.log(np.maximum(self.heights, 1e-300))[..., None]


def _nearness(bins: int) -> Array:
    index = np.arange(bins)
    return np.exp(-0.5 * ((index - index[:, None]) / _NEIGHBOURING_BINS) ** 2)


@dataclass(frozen=True)
class FieldCounts:
    """The `Likelihood` of `Cells`, at even steps in the logarithm of the stream's stars, from `fewest` to `most`.

    `counts` holds the likelier candidates on the stream, for display, and has the share `shown` of its stars.
    `subtraction_error` is what the stream's uncertain width and ridge, and streams that cross, add to the error of
    that logarithm. The more stars, the better the ridge is known, so integrating over it divides the likelihood by
    their number to the `ridge_power`.
    """

    counts: Counts
    cells: Cells
    shown: float
    fewest: float
    most: float
    mean_clumping: float
    subtraction_error: float
    ridge_power: float

    @cached_property
    def stream_stars(self) -> Array:
        return np.exp(np.arange(np.log(self.fewest), np.log(self.most), self._step))

    @property
    def clumpings(self) -> Array:
        return clumping_prior(self.mean_clumping)[0]

    @property
    def foreground_shares(self) -> Array:
        return np.maximum(1 - self.shown * self.stream_stars / max(self.counts.stars.sum(), 1), 0)

    @property
    def gamma_shape(self) -> float:
        return (0.5 * self._step) ** -2  # Just wide enough to join the nodes.

    def log_variances(self, node_weights: Array) -> Array:
        return np.full(len(self.clumpings), self.subtraction_error**2)

    def log(self, stream: Array) -> Array:
        lowest, table = self._table
        places = (np.log(np.maximum(stream, 1e-30) * self.stream_stars[0]) - lowest) / self._step
        logs = _sum_over_bins(table, places, len(self.stream_stars))
        logs -= self.ridge_power * np.log(self.stream_stars / self.most)[:, None]
        return logs + np.log(self._step * clumping_prior(self.mean_clumping)[1])

    def idealised(self) -> FieldCounts:
        return replace(self, subtraction_error=0.0)

    @property
    def _step(self) -> float:
        return float(min(_WIDEST_STEP, max(np.sqrt(3 / self.most), np.log(self.most / self.fewest) / 64)))

    @cached_property
    def _table(self) -> tuple[float, Array]:
        """ln L over that of no stream, by (bin, ln μ, clumping), with the lowest ln μ."""
        logs = np.arange(np.log(_FEWEST_STARS), np.log(3 * self.stream_stars[-1]), self._step)
        table = self.cells.clumped(np.tile(np.exp(logs), (len(self.cells.stars), 1)), self.clumpings)
        return float(logs[0]), np.ascontiguousarray(table)


@kernel
def _integrate_field(stars: Array, stream: Array, field: Array, usual: Array, members: Array) -> tuple[Array, Array]:
    """Newton's method reaches each amplitude from above, and Laplace's method integrates over its logarithm."""
    bins, classes, cells = stars.shape
    logs, amplitudes = np.empty((bins, classes, members.shape[1])), np.empty((bins, classes, members.shape[1]))
    for index in range(bins):
        for row in range(classes):
            rate = field[index, row].sum() + _AMPLITUDE_SHAPE / usual[index, row]
            for column in range(members.shape[1]):
                mean, amplitude = members[index, column], (stars[index, row].sum() + _AMPLITUDE_SHAPE) / rate
                curvature = 1.0
                for _ in range(50):
                    held, curvature = _AMPLITUDE_SHAPE, _AMPLITUDE_SHAPE
                    for cell in range(cells):
                        if stars[index, row, cell] > 0:
                            own = amplitude * field[index, row, cell] + 1e-300
                            share = own / (own + mean * stream[index, row, cell])
                            held += stars[index, row, cell] * share
                            curvature += stars[index, row, cell] * share**2
                    excess = amplitude * rate - held
                    amplitude *= curvature / (curvature + excess)
                    if excess < 1e-4 * np.sqrt(curvature):
                        break
                value = _AMPLITUDE_SHAPE * np.log(amplitude) - amplitude * rate - np.log(curvature) / 2
                for cell in range(cells):
                    own = mean * stream[index, row, cell]
                    value -= own
                    if stars[index, row, cell] > 0:
                        value += stars[index, row, cell] * np.log(own + amplitude * field[index, row, cell] + 1e-300)
                logs[index, row, column] = value
                amplitudes[index, row, column] = amplitude
    return logs, amplitudes


@kernel
def _sum_over_bins(table: Array, places: Array, nodes: int) -> Array:
    """Return ln L by (age, node, clumping). `places` are where the first node puts each (age, bin) in the table."""
    bins, size, clumpings = table.shape
    logs = np.zeros((len(places), nodes, clumpings))
    for age in range(len(places)):
        for index in range(bins):
            for node in range(nodes):
                place = min(max(places[age, index] + node, 0.0), size - 1.001)
                below = np.int64(place)
                for each in range(clumpings):
                    lower = table[index, below, each]
                    logs[age, node, each] += lower + (place - below) * (table[index, below + 1, each] - lower)
    return logs
