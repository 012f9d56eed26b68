"""Fits the Galaxy to a stream's stars, and gives a Gaussian posterior about the best fit.

The parameters are in units of their prior, which is then a standard normal. Two steps take turns. With the ridge linear
in the parameters, expectation–maximisation finds the members, the mixture and the model error. With those held
fixed, SciPy's trust-region least squares moves the Galaxy, following real orbits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from streamdask._utils.arrays import Array
from streamdask.inference.linear_ridge import Probes, RidgeAt, linearise, steps_across
from streamdask.inference.membership import MembershipProbabilities, Mixture, StreamLimits
from streamdask.inference.model_error import ERRORS, ModelError, error_posterior, solve
from streamdask.inference.observations import OBSERVABLES, SIZE, Observations, Ridge

ROUNDS = 7
# A fit has converged once Newton's next step would be shorter than this, in the posterior's σ over all parameters.
CONVERGED_STEP = 1.5
_POOLED_ROUNDS = 3  # So many rounds near the best fit give its slopes.
_NEAR_STEP = 5.0
_EM_STEPS, _SETTLED = 40, 0.02
_TRIALS_PER_ROUND = 4
_WIDE_CORE, _REACHING_CORE = 1.5, 8.0
_CLEAR_GAIN = 5.0  # in the logarithm of the evidence


@dataclass(frozen=True)
class GalaxyPosterior:
    """The parameters are `mean` + `root` @ (standard normal numbers).

    `ridge` is the best Galaxy's, and `correction` is what the model error adds to its centre. The model's stars
    were chosen for the Galaxy at `anchor`.
    """

    mean: Array
    root: Array
    ridge: Ridge
    correction: Array
    mixture: Mixture
    model_error: float
    log_evidence: float
    last_step: float
    rounds: int
    anchor: Array

    @property
    def has_converged(self) -> bool:
        return self.last_step < CONVERGED_STEP

    @property
    def prior_p_value(self) -> float:
        """The chance that a Galaxy from the prior is fitted this far from it, in the directions that are measured."""
        remaining, axes = np.linalg.eigh(self.root @ self.root.T)
        measured = remaining < 0.8
        squares = (self.mean @ axes[:, measured]) ** 2 / (1 - remaining[measured])
        return float(chdtrc(len(squares), squares.sum())) if len(squares) else 1.0

    def membership(self, stars: Observations) -> MembershipProbabilities:
        return MembershipProbabilities(
            stars, replace(self.ridge, centre=self.ridge.centre + self.correction), self.mixture
        )


def fit_galaxy(
    stars: Observations,
    ridges_about: Callable[[Array], RidgeAt],
    parameters: int,
    errors: ModelError,
    limits: StreamLimits,
    advance: Callable[[int], None],
    start: Array | None = None,
) -> GalaxyPosterior:
    """`ridges_about` gives the ridges of the Galaxies near one. `advance` is told of each of the `ROUNDS`.

    `start` is the centre of the stars' ridge, if a search has found it.
    """
    place = anchor = np.zeros(parameters)
    ridge = (ridge_at := ridges_about(anchor))(place)
    # Wide components find the stars even if the first Galaxy misses them by many widths.
    wide = Mixture.usual(limits, len(stars.nodes), wider=4 if start is None else 1.3)
    correction = 0 * ridge.centre if start is None else start - ridge.centre
    fit = GalaxyPosterior(place, 0.5 * np.eye(parameters), ridge, correction, wide, 0.0, 0.0, np.inf, 0, anchor)
    probes: list[Probes] = []
    for done in range(1, ROUNDS + 1):
        probes.append(Probes.along(ridge_at, place, ridge, steps_across(fit.root, done)))
        ridge, slopes, curves = linearise(probes, place, ridge)
        slopes, model = errors.smoother @ slopes, errors.including(curves)
        fit, members = _fit_linear(stars, fit, place, ridge, slopes, model)
        if done == 1:
            starts = _narrow_starts(fit) if start is None else [_wide_start(fit)]
            fits = [_fit_linear(stars, each, place, ridge, slopes, model) for each in starts]
            fit, members = max([(fit, members), *fits], key=lambda each: each[0].log_evidence)
        if done == 1 and start is None:
            hot = _fit_linear(stars, _hot_start(stars, fit), place, ridge, slopes, model)
            if hot[0].log_evidence > fit.log_evidence + _CLEAR_GAIN:
                fit, members = hot
        if (fit.has_converged and len(probes) >= _POOLED_ROUNDS) or done == ROUNDS:
            advance(ROUNDS + 1 - done)
            break
        # Near the best fit, single orbits are too rough to judge a step by, so Newton's is taken.
        if fit.last_step < _NEAR_STEP and done > 1:
            place = fit.mean
        else:
            place = anchor = _descend(ridge_at, place, ridge, fit, slopes, members, model)
            ridge_at, probes = ridges_about(anchor), []
        ridge = ridge_at(place)
        advance(1)
    # The last linear step is short, or else it cannot be trusted.
    return replace(fit, mean=fit.mean if fit.has_converged else place, rounds=done, anchor=anchor)


def log_likelihood(stars: Observations, ridge: Ridge, fit: GalaxyPosterior, model: ModelError) -> float:
    """Return ln L of one Galaxy's ridge, marginalised over the bends, at the fitted mixture and model error."""
    # The widths stay those of the fit, since the stripping model sets them more than the Galaxy does.
    shapes, members = model.scaled(fit.model_error), fit.membership(stars)
    for _ in range(8):
        matrix, vector = members.normal_equations()
        amplitudes, precision, _ = solve(shapes, matrix, vector - matrix @ ridge.centre.ravel())
        members.recentre(ridge.centre + (shapes @ amplitudes).reshape(-1, SIZE))
    return members.log_likelihood - float(amplitudes @ amplitudes + np.linalg.slogdet(precision)[1]) / 2


def _narrow_starts(fit: GalaxyPosterior) -> list[GalaxyPosterior]:
    """A wide core may have swallowed the envelope. Begin again with a narrow one, in its middle and to either side."""
    if fit.mixture.widths[0, 0] < _WIDE_CORE:
        return []
    aside = fit.mixture.widths[0, 0] * fit.ridge.width * np.eye(SIZE)[0] / 2
    usual = Mixture.usual(fit.mixture.limits, len(aside))
    return [
        replace(
            fit,
            correction=fit.correction + side * aside,
            mixture=replace(usual, envelope_offset=-2 * side * aside[:, 0]),
        )
        for side in (-1, 0, 1)
    ]


def _wide_start(fit: GalaxyPosterior) -> GalaxyPosterior:
    """Begin again with a core that reaches a far end, where the stream may bend away from the search's ridge."""
    return replace(fit, mixture=Mixture.usual(fit.mixture.limits, len(fit.correction), wider=_REACHING_CORE))


def _hot_start(stars: Observations, fit: GalaxyPosterior) -> GalaxyPosterior:
    """Begin again with motions that scatter as much as their errors. From far less, the likelihood has no slope."""
    motions = [OBSERVABLES.index("pm_phi1"), OBSERVABLES.index("pm_phi2")]
    ratios = stars.errors[:, motions] / (stars.blend @ fit.ridge.width[:, motions])
    widths = fit.mixture.widths.copy()
    if len(measured := ratios[stars.known[:, motions]]):
        widths[:, 1] = np.maximum(widths[:, 1], np.median(measured))
    return replace(fit, mixture=replace(fit.mixture, widths=widths))


def _fit_linear(
    stars: Observations, before: GalaxyPosterior, place: Array, ridge: Ridge, slopes: Array, model: ModelError
) -> tuple[GalaxyPosterior, MembershipProbabilities]:
    origin, count = ridge.centre.ravel() - slopes @ place, len(place)
    centre, mixture, last = before.ridge.centre + before.correction, before.mixture, -np.inf
    for _ in range(_EM_STEPS):
        members = MembershipProbabilities(stars, replace(ridge, centre=centre), mixture)
        matrix, vector = members.normal_equations()
        probability = error_posterior(model, slopes, matrix, vector - matrix @ origin)
        error = float(np.sqrt(probability @ ERRORS**2))
        design = np.hstack([slopes, model.scaled(error)])
        amplitudes, precision, _ = solve(design, matrix, vector - matrix @ origin)
        centre = (origin + design @ amplitudes).reshape(-1, SIZE)
        members.recentre(centre)
        if abs(members.log_likelihood - last) < _SETTLED:
            break
        mixture, last = members.refitted(), members.log_likelihood
    variances, axes = np.linalg.eigh(np.linalg.inv(precision)[:count, :count])
    mean, root = amplitudes[:count], axes * np.sqrt(variances) @ axes.T
    best = replace(ridge, centre=(origin + slopes @ mean).reshape(-1, SIZE))
    evidence = members.log_likelihood - float(amplitudes @ amplitudes + np.linalg.slogdet(precision)[1]) / 2
    step = float(np.linalg.norm(np.linalg.solve(root, mean - place)))
    return GalaxyPosterior(mean, root, best, centre - best.centre, mixture, error, evidence, step, 0, place), members


def _descend(
    ridge_at: RidgeAt,
    place: Array,
    ridge: Ridge,
    fit: GalaxyPosterior,
    slopes: Array,
    members: MembershipProbabilities,
    model: ModelError,
) -> Array:
    """Improve the Galaxy along these slopes. A step is kept only if the real orbits fit better."""
    from scipy.optimize import least_squares

    matrix, vector = members.normal_equations()
    shapes = model.scaled(fit.model_error)
    absorbed = matrix @ shapes @ np.linalg.solve(solve(shapes, matrix, vector)[1], shapes.T)
    matrix, vector = matrix - absorbed @ matrix, vector - absorbed @ vector
    # The observables' units differ by orders of magnitude, so the matrix is balanced before it is factored.
    scale = np.sqrt(np.maximum(np.diag(matrix), 0)) + 1e-30
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    values, vectors = np.sqrt(values[values > 1e-10]), vectors[:, values > 1e-10]
    whiten, target = (vectors * values).T * scale, vectors.T @ (vector / scale) / values

    def residuals(step: Array) -> Array:
        change = model.smoother @ (ridge_at(place + step).centre - ridge.centre).ravel()
        return np.append(whiten @ (ridge.centre.ravel() + change) - target, place + step)

    jacobian = np.vstack([whiten @ slopes, np.eye(len(place))])
    # SciPy's first trust region has the radius x_scale, here two deviations of the prior.
    found = least_squares(residuals, 0 * place, lambda _: jacobian, x_scale=2.0, max_nfev=1 + 2 * _TRIALS_PER_ROUND)
    return place + found.x
