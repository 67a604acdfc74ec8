"""From counts to line integrals about an upright axis. Each step is a function of arrays, and touches no file."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
