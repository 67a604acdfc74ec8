"""The Direct Sampling Method of Chow, Han and Zou, for TomoPy, ASTRA and plain arrays.

The names here are the public API, with those of `tomodsm.pipeline`, `tomodsm.preparation` and `tomodsm.examples`.
All else may change.
"""

import lazy_loader

# The names are listed in __init__.pyi, and loaded on first use: Numba is slow to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name not in ("examples", "pipeline", "preparation")]  # They load much more.
