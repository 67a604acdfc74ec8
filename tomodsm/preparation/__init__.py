"""From counts to line integrals about an upright axis. Each step is a function of arrays, and touches no file."""

import importlib
from typing import Any

import lazy_loader

_own, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    """Users find calibration here too, though it is built on these steps."""
    if name in ("calibrate", "Finding"):
        return getattr(importlib.import_module("tomodsm.calibration.arrays"), name)
    return _own(name)
