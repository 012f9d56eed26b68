"""Fitting the stripping model to an N-body snapshot."""

from streamdask.calibration.calibration_result import Calibration
from streamdask.calibration.calibrator import calibrate

__all__ = ["Calibration", "calibrate"]
