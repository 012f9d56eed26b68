"""Fitting the stripping model to an N-body snapshot."""

from streamdask.calibration.pipeline import calibrate
from streamdask.calibration.result import Calibration

__all__ = ["Calibration", "calibrate"]
