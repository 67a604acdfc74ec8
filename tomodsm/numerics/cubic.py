"""Cubic convolution (Keys, 1981)."""

import numpy as np

from tomodsm.numerics.jit import subroutine


@subroutine
def cubic_weights(f: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Return the weights of the samples at -1, 0, 1 and 2, for a place `f` between 0 and 1."""
    one, half = np.float32(1), np.float32(0.5)
    g, bump = one - f, -half * f * (one - f)
    return bump * g, g + bump * (f - g - g), f + bump * (g - f - f), bump * f
