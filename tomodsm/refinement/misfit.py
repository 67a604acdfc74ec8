"""How a residual is measured: through a ramp, so that a gradient step is nearly an inversion."""

import numpy as np

from tomodsm.core.views import is_offset
from tomodsm.core.weights import view_weights
from tomodsm.geometry import Scan
from tomodsm.numerics import fft
from tomodsm.numerics.arrays import Array
from tomodsm.tuning.prior import levelled_ramp


class Misfit:
    """A symmetric, positive operator on sinograms. The ramp levels off at `knee` cycles a pixel.

    If the object is `truncated`, the detector's ends fade out, and what a whole view shares counts for
    nothing: there is no air to tell it from a change in the beam.
    """

    def __init__(self, scan: Scan, knee: float, truncated: bool) -> None:
        length = fft.fast_length(1.5 * scan.columns)
        frequency = np.abs(np.fft.fftfreq(length))
        frequency[0] = frequency[1] / 4  # The mean over its cell.
        self._ramp = levelled_ramp(frequency, knee)
        by_view = view_weights(scan.angles, 0)[2]
        self._root = np.sqrt(by_view[:, None] * _by_column(scan, truncated)).astype(np.float32)
        self._offsets: Array | None = None
        if truncated:
            weighed = self(np.ones_like(self._root))
            self._offsets = weighed / np.sqrt(weighed.sum(axis=1, keepdims=True))

    def __call__(self, residual: Array) -> Array:
        out = np.empty_like(residual)
        fft.convolve(residual * self._root, self._ramp, out, weights=self._root)
        if self._offsets is not None:
            out -= self._offsets * np.einsum("vc,vc->v", self._offsets, residual)[:, None]
        return out


def dot(a: Array, b: Array) -> float:
    # Not BLAS, whose threads would fight ours and change the rounding.
    return float(np.einsum("ij,ij->i", a, b).sum(dtype=float))


def _by_column(scan: Scan, truncated: bool) -> Array:
    columns = np.arange(scan.columns)
    weights = np.cos(scan.rays(columns)[0])
    if truncated:
        weights *= np.minimum((np.minimum(columns, columns[::-1]) + 0.5) / max(scan.columns / 32, 2), 1) ** 2
    if is_offset(scan):  # Rays beyond the overlap are measured once, and those within it twice.
        toward_far = (columns - scan.center) * (1 if scan.left_is_near else -1)
        weights *= 1 + np.sin(np.pi / 2 * np.clip(toward_far / scan.radii[0], -1, 1))
    return weights
