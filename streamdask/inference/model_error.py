"""The model's own error along the track: smooth bends that no Galaxy of the family can make.

The bar, the LMC and all else that the model lacks turn a stream away from the model's by a share of its distance along
the stream. That share is the *model error*. It is fitted, and it widens the Galaxy's posterior.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from streamdask._utils.arrays import Array
from streamdask._utils.units import KM_S_PER_KPC_MYR, MAS_YR_PER_RAD_MYR
from streamdask.config.schema import Membership
from streamdask.inference.observations import SIZE

ERRORS = np.geomspace(0.002, 0.5, 25)

_BENDS, _NODES_PER_POWER = 4, 7
_NODES_PER_RIPPLE, _RIPPLED = 4, [0, 4]  # The ridge ripples on the sky and in radial velocity.


@dataclass(frozen=True)
class Path:
    """The fixed track at each node: how far it has come from the cluster, and how it is seen. In kpc and Myr."""

    length: Array
    velocity_change: Array
    distance: Array
    tangential_speed: Array


@dataclass(frozen=True)
class ModelError:
    """Each column of `shapes` is a change of the flattened ridge, whose amplitude has a standard normal prior.

    The columns marked in `is_bend` are multiplied by the model error. `smoother` keeps the broad part of such a change.
    `prior` is the probability of each of `ERRORS`. `roughness` multiplies the ridge's departures from its slopes.
    """

    shapes: Array
    is_bend: Array
    smoother: Array
    prior: Array
    roughness: float

    @classmethod
    def along(cls, nodes: Array, path: Path, width: Array, age_effects: Array, settings: Membership) -> ModelError:
        """The stream's age is not yet known, so any of `age_effects` (age, node, observable) may move the ridge too."""
        per_speed = MAS_YR_PER_RAD_MYR / path.distance
        orders = np.arange(_BENDS) + 0.5
        columns, is_bend, smoother = [], [], np.zeros((len(nodes), len(nodes)))
        for arm in (each for each in (nodes < 0, nodes >= 0) if each.any()):
            length, speed = path.length[arm].max(), path.velocity_change[arm].max()
            # An error in distance changes the proper motion too.
            motion = np.hypot(speed, path.tangential_speed * length / path.distance) * per_speed
            bends = [np.degrees(length / path.distance), None, motion, motion, speed * KM_S_PER_KPC_MYR]
            slide, aside = settings.arm_shift_km_s / KM_S_PER_KPC_MYR * per_speed, settings.arm_shift * width[:, 0]
            shifts: list[Array | float] = [aside, settings.parallax_shift_mas, slide, slide, settings.arm_shift_km_s]
            waves = np.sin(np.pi * np.outer(orders, path.length / length)) / orders[:, None] ** 2
            waves /= np.linalg.norm(orders**-2)
            for unit, bend, shift in zip(np.eye(SIZE), bends, shifts, strict=True):
                curves = [shift] if bend is None else [shift, *(waves * bend)]
                columns += [np.outer(arm * curve, unit).ravel() for curve in curves]
                is_bend += [False] + [True] * (len(curves) - 1)
            columns += [(settings.age_effect * each * arm[:, None]).ravel() for each in age_effects]
            own = nodes[arm]
            knots = np.linspace(own[0], own[-1], 1 + max(1, len(own) // _NODES_PER_RIPPLE))
            ripples = [settings.ripple * arm * np.interp(nodes, knots, each) for each in np.eye(len(knots))]
            columns += [
                (np.outer(ripple, unit) * width).ravel() for ripple in ripples for unit in np.eye(SIZE)[_RIPPLED]
            ]
            is_bend += [False] * (len(columns) - len(is_bend))
            powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(own)), 1 + len(own) // _NODES_PER_POWER)
            smoother[np.ix_(arm, arm)] = powers @ np.linalg.pinv(powers)
        prior = softmax(-0.5 * (np.log(ERRORS / settings.model_error) / settings.model_error_spread) ** 2)
        return cls(np.transpose(columns), np.array(is_bend), np.kron(smoother, np.eye(SIZE)), prior, settings.roughness)

    def including(self, departures: Array) -> ModelError:
        is_bend = np.append(self.is_bend, np.zeros(departures.shape[1], bool))
        return replace(self, shapes=np.hstack([self.shapes, self.roughness * departures]), is_bend=is_bend)

    def scaled(self, error: float) -> Array:
        return self.shapes * np.where(self.is_bend, error, 1.0)


def solve(design: Array, matrix: Array, vector: Array) -> tuple[Array, Array, float]:
    """Fit amplitudes with a standard normal prior, where the ridge changes by `design` times them.

    `matrix` and `vector` are the normal equations of that change. Return the amplitudes, their precision matrix, and
    the logarithm of the evidence, relative to no change.
    """
    precision, pull = design.T @ matrix @ design + np.eye(design.shape[1]), design.T @ vector
    amplitudes = np.linalg.solve(precision, pull)
    return amplitudes, precision, float(pull @ amplitudes - np.linalg.slogdet(precision)[1]) / 2


def error_posterior(model: ModelError, slopes: Array, matrix: Array, vector: Array) -> Array:
    """Return the probability of each of `ERRORS`, with the Galaxy free to move along `slopes`."""
    others, bends = np.hstack([slopes, model.shapes[:, ~model.is_bend]]), model.shapes[:, model.is_bend]
    amplitudes, precision, _ = solve(others, matrix, vector)
    # With all else integrated out, the bends' independent mixtures each add to the evidence.
    coupling = others.T @ matrix @ bends
    information, axes = np.linalg.eigh(bends.T @ matrix @ bends - coupling.T @ np.linalg.solve(precision, coupling))
    pulls, precisions = (
        (bends.T @ vector - coupling.T @ amplitudes) @ axes,
        1 + np.outer(ERRORS**2, information.clip(0)),
    )
    logs = np.sum(np.outer(ERRORS, pulls) ** 2 / precisions - np.log(precisions), axis=1) / 2
    return softmax(logs + np.log(model.prior + 1e-300))
