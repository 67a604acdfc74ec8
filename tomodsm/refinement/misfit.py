"""How a residual is measured: through a ramp, so that a gradient step is nearly an inversion."""

from collections.abc import Sequence

import numpy as np

from tomodsm.axes import Array, PerColumn, PerFrequency, Sinogram, Sinograms
from tomodsm.core.views import is_offset
from tomodsm.geometry import ScanGeometry
from tomodsm.numerics import fft, machine
from tomodsm.numerics.arrays import Scratch, dot
from tomodsm.refinement.bridging import Bridges
from tomodsm.tuning.prior import levelled_ramp

# Empirical:
_FADE = 1 / 32  # Of the detector: the width over which a truncated view's ends fade out.


class Misfit:
    """A symmetric, positive operator on (detector row, view, column) data. Its ramp levels off at `knee`.

    `roots` are those of each row's ray weights. As far as a row is `truncated`, from 0 to 1, what a whole view shares
    counts for nothing: it may be a change in the beam.
    """

    def __init__(
        self,
        roots: Sequence[Sinogram],
        knee: float,
        bridges: Sequence[Bridges | None],
        truncated: Sequence[float],
        workers: int,
    ) -> None:
        self._roots, self._bridges, self._truncated = roots, bridges, truncated
        self._whole_ramp = whole_ramp(roots[0].shape[1])
        self._ramp = levelled_ramp(self._whole_ramp, knee)
        self._workers, self._scratch = workers, Scratch()

    def __call__(self, residual: Sinograms) -> float:
        """Weigh the residual in place, and return the misfit: half the product of the two."""
        return self._weigh(residual, self._ramp)

    def invert(self, residual: Sinograms) -> None:
        """Weigh by the whole ramp, so that the adjoint then gives the residual's image."""
        self._weigh(residual, self._whole_ramp)

    def counted(self, row: int, views: Sinogram) -> Sinogram:
        """Return a row's residual as far as it counts: with no bad views, made-up rays or ignored offsets."""
        views = views * (self._roots[row] > 0)
        if bridges := self._bridges[row]:
            bridges.fill(views)
        return views - self._truncated[row] * views.mean(axis=1, keepdims=True)

    def _weigh(self, residual: Sinograms, ramp: PerFrequency) -> float:
        rows = range(len(residual))
        return sum(machine.threaded(lambda row: self._filter(row, residual[row], ramp), rows, self._workers)) / 2

    def _filter(self, row: int, views: Sinogram, ramp: PerFrequency) -> float:
        root, plain = self._roots[row], self._scratch("plain", views.shape)
        if bridges := self._bridges[row]:
            bridges.fill(views)
        np.copyto(plain, views)
        if truncation := self._truncated[row]:
            fft.convolve(root, self._ramp, offsets := self._scratch("offsets", views.shape), weights=root)
            shares = np.einsum("vc,vc->v", offsets, views) / np.maximum(offsets.sum(axis=1), 1e-30)
            views -= np.float32(truncation) * shares[:, None]
        views *= root
        fft.convolve(views, ramp, views, weights=root)
        product = dot(plain, views)
        if bridges:
            bridges.hand_back(views)
        return product


def whole_ramp(columns: int) -> PerFrequency:
    """Return the size of each frequency of a padded view."""
    frequency = np.abs(np.fft.fftfreq(fft.fast_length(1.5 * columns)))
    frequency[0] = frequency[1] / 4  # The mean over its cell.
    return frequency


def weight_roots(
    scan: ScanGeometry,
    columns: Array,
    weights: Sequence[Sinogram],
    trust: Sequence[Sinogram],
    truncated: Sequence[float],
) -> list[Sinogram]:
    """Return each row's `roots`, from its rays' geometric `weights` and the roots of their statistical ones.

    These and the rays' `columns` broadcast to (view, column), and `trust` is overwritten.
    A truncated view's ends fade out.
    """
    roots, shared = [], dict[tuple[int, float], Sinogram]()  # Like rows share their memory.
    for geometric, root, truncation in zip(weights, trust, truncated, strict=True):
        if (key := (id(geometric), truncation)) not in shared:
            shared = {key: np.sqrt(geometric * _by_column(scan, truncation)[columns], dtype=np.float32)}
        roots.append(shared[key] if root.shape[1] == 1 else np.multiply(root, shared[key], out=root))
    return roots


def _by_column(scan: ScanGeometry, truncation: float) -> PerColumn:
    columns = np.arange(scan.columns)
    weights = np.cos(scan.rays(columns)[0])
    fading = np.minimum((np.minimum(columns, columns[::-1]) + 0.5) / max(_FADE * scan.columns, 2), 1) ** 2
    weights *= 1 + truncation * (fading - 1)
    if is_offset(scan):  # Rays beyond the overlap are measured once, and those within it twice.
        toward_far = (columns - scan.center) * (1 if scan.left_is_near else -1)
        weights *= 1 + np.sin(np.pi / 2 * np.clip(toward_far / scan.radii[0], -1, 1))
    return weights
