"""Where the cluster's stars lie in the colour–magnitude diagram: the polygons, and residuals from the isochrone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array
from streamdask._utils.kernels import kernel
from streamdask.config.cuts import ColourMagnitude, Window
from streamdask.dynamics.track import SkyTrack
from streamdask.survey.gaia import Gaia, distance_modulus
from streamdask.survey.population import Isochrone

_LEVEL_STEP_MAG = 0.25
_GIANTS_ABOVE_TURN_OFF_MAG = 1.0
# Photometry fainter than this is too poor to tell a stream from the field, so the band stops widening.
_WIDEST_AT_G = 20.5
_FAINTEST_G = 21.5
# Real horizontal branches spread in colour far more than an isochrone's, and RR Lyrae stars vary.
_BRANCH_BLUEST, _BRANCH_REDDEST, _BRANCH_HALF_HEIGHT = -0.1, 0.75, 0.5
_DEPTH_MAG = 0.15  # the 1σ error of a distance modulus that is read from a track, with the stream's own depth


@dataclass(frozen=True)
class Polygons:
    """Corners (BP−RP, M_G) of all the polygons in a row, and the index at which each ends."""

    corners: Array
    ends: Array

    @classmethod
    def of(cls, outlines: Sequence[Sequence[tuple[float, float]] | Array]) -> Polygons:
        return cls(np.concatenate(outlines, dtype=float), np.cumsum([len(outline) for outline in outlines]))

    @property
    def outlines(self) -> list[Array]:
        return np.split(self.corners, self.ends[:-1])

    def contain(self, colour: Array, magnitude: Array) -> Array:
        return _inside_any(np.ascontiguousarray(colour), np.ascontiguousarray(magnitude), self.corners, self.ends)


def polygons_for(settings: ColourMagnitude, window: Window, track: SkyTrack, gaia: Gaia) -> Polygons:
    """Return the stream file's polygons, or else outline the main sequence, giant branch and horizontal branch.

    The outlines are widened by Gaia's errors at the distances that the stream has within the window.
    """
    if settings.polygons is not None:
        return Polygons.of(settings.polygons)
    angles = np.concatenate([np.linspace(*piece, 100) for piece in window.angle_rad])
    moduli = distance_modulus(np.interp(angles, track.angles, track.sky[2]))
    isochrone, uncertainties = gaia.isochrone, gaia.uncertainties
    tip = isochrone.tip
    brightness, colour = np.maximum.accumulate(-isochrone.g[: tip + 1]), isochrone.bp_rp[: tip + 1]
    slack = settings.sigmas * settings.distance_error_mag

    def band(faint: float, bright: float) -> Array:
        levels = np.linspace(faint, bright, max(2, int((faint - bright) / _LEVEL_STEP_MAG)))
        colours = np.interp(-(levels[:, None] + np.linspace(-slack, slack, 9)), brightness, colour)
        errors = uncertainties.of_colour(np.minimum(levels + np.median(moduli), _WIDEST_AT_G), colours[:, 4])
        width = settings.sigmas * np.hypot(errors, settings.colour_floor_mag)
        blue, red = colours.min(axis=1) - width, colours.max(axis=1) + width
        return np.concatenate([np.transpose([blue, levels]), np.transpose([red, levels])[::-1]])

    base = isochrone.g[np.argmin(colour)] - _GIANTS_ABOVE_TURN_OFF_MAG
    faintest = max(_FAINTEST_G - moduli.min(), base + 1)
    outlines = [band(faintest, base), band(base, isochrone.g[tip] - slack)]
    return Polygons.of([*outlines, *_horizontal_branch(isochrone)])


def colour_residuals(colour: Array, magnitude: Array, errors: Array, isochrone: Isochrone) -> tuple[Array, Array]:
    """Return each star's dereddened BP−RP less the isochrone's at its M_G, and the error of that.

    The isochrone does not describe a real horizontal branch, so the residual is NaN there.
    """
    tip = isochrone.tip
    brightness, own = np.maximum.accumulate(-isochrone.g[: tip + 1]), isochrone.bp_rp[: tip + 1]
    fainter, middle, brighter = (np.interp(side * _DEPTH_MAG - magnitude, brightness, own) for side in (-1, 0, 1))
    residuals, errors = colour - middle, np.hypot(errors, (brighter - fainter) / 2)
    if branch := _horizontal_branch(isochrone):
        residuals[Polygons.of(branch).contain(colour, magnitude) & (residuals < -0.1)] = np.nan
    return residuals, errors


def _horizontal_branch(isochrone: Isochrone) -> list[Array]:
    """Outline the horizontal branch, if the isochrone reaches it."""
    later = isochrone.g[isochrone.tip + 1 :]
    if not len(later):
        return []
    branch = later > later.max() - 0.6
    level = float(np.median(later[branch]))
    red = max(_BRANCH_REDDEST, isochrone.bp_rp[isochrone.tip + 1 :][branch].max())
    top, bottom = level - _BRANCH_HALF_HEIGHT, level + _BRANCH_HALF_HEIGHT
    return [np.array([[_BRANCH_BLUEST, top], [red, top], [red, bottom], [_BRANCH_BLUEST, bottom + 0.5]])]


@kernel
def _inside_any(x: Array, y: Array, corners: Array, ends: Array) -> Array:
    """Whether each point lies in some polygon, by the even-odd rule. A point with a NaN is outside."""
    inside = np.zeros(len(x), np.bool_)
    for star in range(len(x)):
        start = 0
        for end in ends:
            crossings, before = 0, end - 1
            for corner in range(start, end):
                if (corners[corner, 1] > y[star]) != (corners[before, 1] > y[star]):
                    share = (y[star] - corners[corner, 1]) / (corners[before, 1] - corners[corner, 1])
                    crossings += x[star] < corners[corner, 0] + share * (corners[before, 0] - corners[corner, 0])
                before = corner
            if crossings % 2:
                inside[star] = True
                break
            start = end
    return inside
