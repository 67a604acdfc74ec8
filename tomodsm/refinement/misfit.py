"""How a residual is measured: through a ramp, so that a gradient step is nearly an inversion."""

import numpy as np

from tomodsm.core.views import is_offset
from tomodsm.core.weights import view_weights
from tomodsm.geometry import Scan
from tomodsm.numerics import fft
from tomodsm.numerics.arrays import Array


class Misfit:
    """A symmetric, positive operator on sinograms. The ramp levels off at `knee` cycles a pixel.

    Unless the object is `enclosed` by air of a known level, the detector's ends fade out and an
    offset common to all rays counts for nothing.
    """

    def __init__(self, scan: Scan, knee: float, enclosed: bool) -> None:
        length = fft.fast_length(1.5 * scan.columns)
        frequency = np.abs(np.fft.fftfreq(length))
        frequency[0] = frequency[1] / 4
        self._ramp = frequency / np.hypot(1, frequency / knee)
        by_view = view_weights(scan.angles, 0)[2]
        self._root = np.sqrt(by_view[:, None] * _by_column(scan, enclosed)).astype(np.float32)
        self._offset: Array | None = None
        if not enclosed:
            weighed = self(np.ones_like(self._root))
            self._offset = weighed / np.sqrt(weighed.sum(dtype=float)).astype(np.float32)
        # The standard deviation that unit noise has after one step.
        self.noise_gain = float(np.sqrt((by_view**2).sum() * np.mean((self._ramp * np.sinc(frequency) ** 2) ** 2)))

    def __call__(self, residual: Array) -> Array:
        out = np.empty_like(residual)
        fft.convolve(residual * self._root, self._ramp, out, weights=self._root)
        if self._offset is not None:
            out -= self._offset * np.float32(dot(self._offset, residual))
        return out


def dot(a: Array, b: Array) -> float:
    # Not BLAS, whose threads would fight ours and change the rounding.
    return float(np.einsum("ij,ij->i", a, b).sum(dtype=float))


def _by_column(scan: Scan, enclosed: bool) -> Array:
    columns = np.arange(scan.columns)
    weights = np.cos(scan.rays(columns)[0])
    if not enclosed:
        weights *= np.minimum((np.minimum(columns, columns[::-1]) + 0.5) / max(scan.columns / 32, 2), 1) ** 2
    if is_offset(scan):  # Rays beyond the overlap are measured once, and those within it twice.
        toward_far = (columns - scan.center) * (1 if scan.left_is_near else -1)
        weights *= 1 + np.sin(np.pi / 2 * np.clip(toward_far / scan.radii[0], -1, 1))
    return weights
