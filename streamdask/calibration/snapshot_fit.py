"""What the fit to a snapshot found, and the warnings that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from streamdask._utils.arrays import Columns
from streamdask.calibration.comparison import Comparison
from streamdask.calibration.drift import Drift
from streamdask.calibration.progenitor import Progenitor
from streamdask.calibration.stripping_ages import DatedStars, Source
from streamdask.config.schema import Config
from streamdask.errors import Notice

_MAX_GAP = _MAX_UNDATED_SHARE = _MAX_DRIFT = 0.05


@dataclass(frozen=True, repr=False)
class SnapshotFit:
    """The numbers that the summary, the warnings and the figures of a calibration are made from."""

    config: Config
    columns: Columns = field(compare=False)  # one row for each star of the snapshot
    progenitor: Progenitor
    frame: str
    is_linear: bool  # whether the angles grow at λ·ΔJ̄, as they do in a mock from this model
    escapers: DatedStars
    source: Source
    drift: Drift
    evolving: Comparison  # the snapshot against the model with a mass history
    constant: Comparison  # the snapshot against the model with a constant mass

    @property
    def comparison(self) -> Comparison:
        """The snapshot against the model that was written to `config`."""
        return self.constant if self.config.model.mass_history is None else self.evolving

    @property
    def largest_drift(self) -> float:
        """The 99th percentile of the relative shift of ΔΩ̄1 that was needed to keep the pulses in step."""
        shifts = self.columns["frequency_shift"] / self.columns["frequency_1"]
        return float(np.nanquantile(np.abs(shifts), 0.99))


def fit_warnings(fit: SnapshotFit) -> list[Notice]:
    """The signs that the model does not describe the snapshot."""
    found = []
    check = "Check that --potential is the one in which the snapshot was run."
    rate, errors = fit.config.model.rate, fit.config.model.errors
    if fit.source.undated_share > _MAX_UNDATED_SHARE:
        text = f"{fit.source.undated_share:.0%} of the stripped stars could not be dated, and are left out."
        found.append(Notice("undated_stars", f"{text} {check}"))
    if fit.largest_drift > _MAX_DRIFT:
        text = f"Frequencies had to be shifted by up to {fit.largest_drift:.0%} to keep the pulses in step."
        found.append(Notice("large_drift", f"{text} {check}"))
    if rate.amplitude < max(0.3 * rate.baseline, 3 * errors.get("rate.amplitude", 0)):
        text = "The stripping shows no clear pulses, so their shapes and delay mean little."
        found.append(Notice("no_pulses", f"{text} {check}"))
    # Chance alone gives a larger gap than the second limit one time in a thousand (Kolmogorov's test).
    if fit.comparison.gap > max(_MAX_GAP, 1.95 / np.sqrt(len(fit.escapers))):
        remedy = "Leave out --constant-mass." if fit.evolving.gap < _MAX_GAP else "See the figures before using it."
        text = (
            "The model does not match the snapshot's density along the stream: their cumulative distributions differ "
            f"by {fit.comparison.gap:.2f}."
        )
        found.append(Notice("density_mismatch", f"{text} {remedy}"))
    return found
