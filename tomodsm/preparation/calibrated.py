"""Users find calibration among the steps, though it is built on them. No other step may import this."""

from tomodsm.calibration.arrays import calibrate
from tomodsm.calibration.results import Finding

__all__ = ["Finding", "calibrate"]
