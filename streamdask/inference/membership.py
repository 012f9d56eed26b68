"""Each star's probability of membership, from a mixture of a core, an envelope and foreground about the model's ridge.

Everything is taken given each star's place along the stream, so a list's uneven completeness does not matter.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from streamdask._utils.arrays import Array
from streamdask.inference.observations import SIZE, Observations, Ridge

_IS_MOTION = np.array([0, 1, 1, 1, 1])
# Where the fit starts. As priors these weigh as much as a few stars, so the stars soon outweigh them.
_USUAL_WIDTHS = np.array([[1.0, 1.0], [4.0, 2.5]])  # (core or envelope, on the sky or in motion), in the model's widths
_USUAL_SHARES = np.array([0.8, 0.15, 0.05])
_PRIOR_STARS, _PRIOR_STARS_OF_SCALES = 6.0, 2.0


@dataclass(frozen=True)
class StreamLimits:
    """What a real stream can be. Stars beyond these limits are foreground.

    `widths` are the envelope's largest, on the sky and in motion, as multiples of the model's. `sizes` are the same
    in deg and mas/yr. `envelope_share` is the envelope's largest share of the members, and `colour_mag` the largest
    scatter and shift of the members' colours. `least_ratios` are the envelope's least widths over the core's.
    `foreground_scales` are the field stars' usual scatter in the observables, and then in colour.
    """

    widths: Array
    sizes: Array
    envelope_share: float
    colour_mag: float
    least_ratios: Array
    foreground_scales: Array

    @property
    def by_component(self) -> Array:
        return np.array([self.widths / self.least_ratios, self.widths])


@dataclass(frozen=True)
class Student:
    """Independent Student distributions with 3 degrees of freedom, whose scales the errors widen."""

    centre: Array
    scale: Array

    def log_density(self, values: Array, errors: Array) -> Array:
        """`values` and `errors` have the shape (star, column). A NaN drops out."""
        squared = 3 * (self.scale**2 + errors**2)
        return np.nansum(np.log(2 / np.pi / np.sqrt(squared)) - 2 * np.log1p((values - self.centre) ** 2 / squared), 1)

    def refitted(self, values: Array, errors: Array, weights: Array, usual: Array) -> Student:
        """Take one step towards the weighted stars' centre and scale, with a weak prior on 0 and the `usual` scale."""
        variances = self.scale**2 + np.nan_to_num(errors) ** 2
        misses, own = np.nan_to_num(values - self.centre), self.scale**2 / variances
        weights = weights[:, None] * np.isfinite(values)
        robust = weights * 4 / (3 + misses**2 / variances)
        precision, held = np.sum(robust / variances, axis=0), _PRIOR_STARS_OF_SCALES / usual**2
        centre = (precision * self.centre + np.sum(robust * misses / variances, axis=0)) / (precision + held)
        squares = np.sum(robust * (own * misses) ** 2, axis=0) + _PRIOR_STARS_OF_SCALES * usual**2
        return Student(centre, np.sqrt(squares / (np.sum(weights * own, axis=0) + _PRIOR_STARS_OF_SCALES)))


@dataclass(frozen=True)
class Mixture:
    """`widths` multiply the model's, by (core or envelope, sky or motion). `shares` end with the foreground's.

    An envelope may lie to one side of the core. `envelope_offset` is how far, in degrees, at each node. `colour`
    describes the members' colours, and `foreground` the foreground's observables and colours.
    """

    limits: StreamLimits
    widths: Array
    shares: Array
    envelope_offset: Array
    colour: Student
    foreground: Student

    @classmethod
    def usual(cls, limits: StreamLimits, nodes: int, wider: float = 1.0) -> Mixture:
        colour = Student(np.zeros(1), np.array([limits.colour_mag / 3]))
        foreground = Student(0 * limits.foreground_scales, limits.foreground_scales)
        return cls(limits, wider * _USUAL_WIDTHS, _USUAL_SHARES, np.zeros(nodes), colour, foreground)

    @property
    def core_is_at_limit(self) -> bool:
        """Whether the stars ask for a core wider on the sky than any stream's."""
        return bool(self.widths[0, 0] >= self.limits.by_component[0, 0])


class MembershipProbabilities:
    """How a mixture about a ridge shares each star among its components: the E step of expectation–maximisation."""

    def __init__(self, stars: Observations, ridge: Ridge, mixture: Mixture) -> None:
        self.stars, self.mixture, known = stars, mixture, stars.known
        self.variances = (stars.blend @ ridge.width * mixture.widths[:, None, _IS_MOTION]) ** 2 * known
        both_known = known[:, :, None] & known[:, None, :]
        # An unmeasured value gets a variance of 1 and no residual, and so drops out.
        total = np.where(both_known, stars.covariances, 0.0) + (self.variances + ~known)[..., None] * np.eye(SIZE)
        self.precisions = np.linalg.inv(total) * both_known
        self._all = np.column_stack([stars.values, stars.colours]), np.column_stack([stars.errors, stars.colour_errors])
        priors = np.log(self._priors())
        self._log_norms = priors[:2] - 0.5 * (np.linalg.slogdet(total)[1] + np.log(2 * np.pi) * known.sum(axis=1))
        self._log_norms += mixture.colour.log_density(stars.colours[:, None], stars.colour_errors[:, None])
        own = mixture.foreground.log_density(*self._all) if stars.log_field is None else stars.log_field
        self._log_foreground = priors[2] + own
        self._values = stars.values - np.multiply.outer(
            [0, 1], np.outer(stars.blend @ mixture.envelope_offset, 1 - _IS_MOTION)
        )
        self.recentre(ridge.centre)

    def recentre(self, centre: Array) -> None:
        """Compute the probabilities again about another centre, with the same widths."""
        residuals = np.nan_to_num(self._values - self.stars.blend @ centre)
        self.pulls = np.einsum("cnkl,cnl->cnk", self.precisions, residuals)
        terms = np.vstack([self._log_norms - 0.5 * np.sum(self.pulls * residuals, axis=-1), self._log_foreground])
        each = logsumexp(terms, axis=0)
        self.log_likelihood, self.responsibilities = float(each.sum()), np.exp(terms - each)

    @property
    def of_stream(self) -> Array:
        """Each star's probability of belonging to the core or the envelope."""
        return 1 - self.responsibilities[2]

    def normal_equations(self) -> tuple[Array, Array]:
        """Return N and b, such that ln L is bᵀm − mᵀNm/2 for the flattened centre m, at fixed probabilities."""
        blend, nodes = self.stars.blend, len(self.stars.nodes)
        weights = self.responsibilities[:2, :, None, None] * self.precisions
        matrix, index = np.zeros((nodes, SIZE, nodes, SIZE)), np.arange(nodes)
        flat = weights.sum(axis=0).reshape(-1, SIZE**2)
        matrix[index, :, index] = ((blend**2).T @ flat).reshape(-1, SIZE, SIZE)
        beside = ((blend[:, 1:] * blend[:, :-1]).T @ flat).reshape(-1, SIZE, SIZE)
        matrix[index[1:], :, index[:-1]] = matrix[index[:-1], :, index[1:]] = beside
        vector = blend.T @ np.einsum("cnkl,cnl->nk", weights, np.nan_to_num(self._values))
        return matrix.reshape(nodes * SIZE, -1), vector.ravel()

    def refitted(self) -> Mixture:
        """Return the mixture, within its limits, that suits these probabilities better: the M step."""
        mixture, limits, (values, errors) = self.mixture, self.mixture.limits, self._all
        core, envelope, others = self.responsibilities.sum(axis=1) + _PRIOR_STARS * _USUAL_SHARES
        held = min(envelope, limits.envelope_share * (core + envelope))
        shares = np.array([core + envelope - held, held, others]) / (core + envelope + others)

        most, (has_motions, has_colours) = limits.colour_mag, np.isfinite(values[:, [2, -1]]).mean(axis=0) > 0.5
        colour = mixture.colour.refitted(values[:, -1:], errors[:, -1:], self.of_stream, np.array([most / 3]))
        colour = Student(np.clip(colour.centre, -most, most), np.minimum(colour.scale, most))
        foreground = mixture.foreground.refitted(values, errors, self.responsibilities[2], limits.foreground_scales)
        # The foreground would take the envelope over, unless it had to be wider on the sky, in motion or in colour.
        wider = max(
            1.0,
            np.prod(foreground.scale[2:4] / limits.sizes[1]) * has_motions,
            foreground.scale[-1] / most * has_colours,
        )
        least = np.concatenate([limits.sizes[:1] / wider, np.zeros(SIZE - 1), colour.scale])
        foreground = replace(foreground, scale=np.maximum(foreground.scale, least))
        return Mixture(limits, self._widths(), shares, self._envelope_offset(), colour, foreground)

    def _widths(self) -> Array:
        """This is MacKay's form of the step, which converges faster than the plain one."""
        held, groups = self.responsibilities[:2, :, None], np.eye(2)[_IS_MOTION]
        found = np.sum(held * self.variances * self.pulls**2, axis=1) @ groups
        expected = np.sum(held * self.variances * np.einsum("cnkk->cnk", self.precisions), axis=1) @ groups
        widths = np.sqrt((self.mixture.widths**2 * found + _PRIOR_STARS * _USUAL_WIDTHS**2) / (expected + _PRIOR_STARS))
        widths[1] = np.maximum(widths[1], self.mixture.limits.least_ratios * widths[0])
        return np.minimum(widths, self.mixture.limits.by_component)

    def _envelope_offset(self) -> Array:
        """Fit a straight line to each arm's envelope, with a prior that is worth one star at each of its ends."""
        nodes, blend, precision = self.stars.nodes, self.stars.blend, self.precisions[1, :, 0, 0]
        arms = [(each, nodes[each]) for each in (nodes < 0, nodes >= 0) if each.any()]
        lines = np.transpose([arm * np.interp(nodes, own[[0, -1]], ends) for arm, own in arms for ends in np.eye(2)])
        design, weights = blend @ lines, self.responsibilities[1] * precision
        offsets = self.pulls[1, :, 0] / precision + blend @ self.mixture.envelope_offset
        matrix = design.T * weights @ design + np.median(precision) * np.eye(design.shape[1])
        return lines @ np.linalg.solve(matrix, design.T @ (weights * offsets))

    def _priors(self) -> Array:
        """A list's probabilities say which stars are likelier to be foreground. The fit says how many are."""
        if self.stars.log_field is not None:  # An envelope could not be told from the field.
            return np.outer([1, 1e-300, 1], np.ones(len(self.stars.places)))
        shares, listed = self.mixture.shares, np.clip(self.stars.probabilities, 0.01, 0.99)
        against = np.nan_to_num((1 - listed) / listed, nan=1.0)
        odds = shares[2] / (1 - shares[2]) * against / against.mean()
        return np.vstack([np.outer(shares[:2] / shares[:2].sum(), 1 / (1 + odds)), odds / (1 + odds)])
