"""Fits selected stars to a grid by both methods, and then checks the fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamdask._utils.arrays import Array
from streamdask.inference.checks import CrossSection, compare_across, predictive_p_value
from streamdask.inference.joint import ForegroundModel, JointFit, fit_jointly
from streamdask.inference.misfit import Misfit
from streamdask.inference.paper import PaperFit, fit_as_the_paper
from streamdask.measurement.grid_contents import GridContents
from streamdask.measurement.residuals import misfits
from streamdask.measurement.selected_stars import Selection, fitted_stars
from streamdask.simulation.seeding import Purpose, generator
from streamdask.simulation.tally import OFFSET_EDGES_DEG


@dataclass(frozen=True)
class Fit:
    """Both methods' fits to the `counts` of stars in the grid's bins."""

    grid: GridContents
    selection: Selection
    counts: Array
    paper: PaperFit
    joint: JointFit

    @property
    def is_lower_limit(self) -> bool:
        """Whether the stars set no upper bound on the age."""
        return self.joint.reaches_oldest_age or self.grid.config.window.from_members


@dataclass(frozen=True)
class Checks:
    """How well the model describes the stars, along the stream, across it and in motion, and how noisy the grid is."""

    p_value: float
    across: CrossSection
    misfits: dict[str, Misfit | None]
    grid_noise: float | None  # the total variation expected between this posterior and another seed's


def fit_stars(grid: GridContents, selection: Selection) -> Fit:
    bins, control = grid.bins, selection.foreground
    counts = bins.count(fitted_stars(selection)["angle"])
    if control is None:
        foreground = ForegroundModel.flat(bins.widths)
    else:
        foreground = ForegroundModel.from_control(bins.centres, bins.widths, control.angles, control.weights)
    (joint,) = fit_jointly(grid.densities, counts[None], grid.config.prior, foreground)
    return Fit(grid, selection, counts, fit_as_the_paper(grid.densities, counts), joint)


def check_fit(fit: Fit, seed: int) -> Checks:
    grid, rng = fit.grid, generator(seed, 0, 0, Purpose.CHECKS)
    across, misfit = check_across(grid, fit.selection, rng)
    halves = [fit_as_the_paper(half, fit.counts).age for half in grid.halves]
    # Two halves of a grid differ √2 times as much as two whole grids would.
    noise = halves[0].distance_to(halves[1]) / 2**0.5 if halves else None
    return Checks(predictive_p_value(fit.joint, fit.counts, rng), across, misfit, noise)


def check_across(
    grid: GridContents, selection: Selection, rng: np.random.Generator
) -> tuple[CrossSection, dict[str, Misfit | None]]:
    """Check all but the counts. The envelope is included, since a wrong Galaxy pushes the stream into it."""
    stars = selection.columns
    angles, offsets = stars["angle"], stars["track_offset"]
    across = compare_across(angles, offsets, grid.bins.index(angles), grid.tally.profile, OFFSET_EDGES_DEG, rng)
    return across, misfits(grid, stars)
