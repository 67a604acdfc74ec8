"""On a dense, complete scan, projecting, weighing and back-projecting is nearly a convolution within each slice.

Its response is low and nearly flat at high frequencies, so the rest of it is applied to pixels twice as wide. That
costs under a tenth as much, so most steps follow the gradient's change by it. Exact steps between set the result.
"""

import numpy as np

from tomodsm.axes import AnyShape, Image, Signals
from tomodsm.core.backprojector import aperture
from tomodsm.core.views import is_offset
from tomodsm.geometry import Grid, ScanGeometry
from tomodsm.numerics import fft
from tomodsm.numerics.arrays import Scratch
from tomodsm.numerics.jit import kernel
from tomodsm.numerics.lanes import WIDTH
from tomodsm.tuning.sampling import Sampling, is_complete

# Empirical:
_MOST_APART = 3  # Cells of the image's spectrum between neighbouring views, at its highest frequency.
_SLIGHT = 0.04  # Of the field's radius. An object that leaves the view by more needs exact steps.
_WRAP = 8  # Wide pixels of padding, so that little of the kernel wraps round.
_FLAT_FROM = 0.33  # Cycles a voxel. The response here stands for all that is finer.


class Convolution:
    def __init__(self, scan: ScanGeometry, grid: Grid, knee: float) -> None:
        self._shape = tuple((side + 1) // 2 for side in grid.shape)
        self._height, self._width = (fft.fast_length(side + _WRAP) for side in self._shape)
        self._scratch = Scratch()

        def response(cycles: AnyShape) -> AnyShape:
            radial = cycles / grid.voxel
            # Where views lie apart, the curvature along them is greater. To take the greater is safe.
            return aperture(radial, grid.voxel) / np.hypot(1, radial / knee) * np.maximum(_apart(scan, grid, radial), 1)

        down, right = np.fft.fftfreq(self._height)[:, None] / 2, np.fft.rfftfreq(self._width) / 2
        cycles = np.linspace(0, 0.5, 256)
        self._flat = np.float32(response(np.array([_FLAT_FROM]))[0])
        rest = np.interp(np.hypot(down, right), cycles, np.maximum(response(cycles) - self._flat, 0))
        binning = 4 * (np.cos(np.pi * down) * np.cos(np.pi * right)) ** 2  # The sum of four pixels, and its adjoint.
        self._response = (rest / binning / (self._height * self._width)).astype(np.float32)

    @staticmethod
    def serves(scan: ScanGeometry, grid: Grid, overhang: float) -> bool:
        apart = float(_apart(scan, grid, 0.5 / max(grid.voxel, 1)))
        return not is_offset(scan) and is_complete(scan) and apart <= _MOST_APART and overhang < _SLIGHT * scan.radii[1]

    def __call__(self, moved: Image, step_size: float, descended: Image) -> None:
        """Move the end of a gradient step of this size, as its start has `moved`."""
        frequencies = self._width // 2 + 1
        rows = np.arange(self._shape[0])
        every = np.arange(self._height)
        blocks = frequencies // WIDTH + 1 | 1  # Odd, or rows would share cache sets.
        cells = self._scratch("cells", (self._height, blocks * WIDTH), np.complex64)
        _bin(moved, coarse := self._scratch("coarse", self._shape))
        cells[:, frequencies:] = 0
        fft.rfft(coarse, self._width, cells[: len(rows), :frequencies])
        fft.fft_columns(cells, self._height, rows, every, inverse=False)
        _scale(cells.view(np.float32), self._response)
        fft.fft_columns(cells, self._height, every, rows, inverse=True)
        fft.irfft(cells[: len(rows), :frequencies], self._width, coarse)
        _follow(moved, np.float32(step_size), self._flat, coarse, descended)


@kernel
def _bin(image: Image, coarse: Image) -> None:
    """Write the sums of two by two pixels. An odd last row or column counts as zero."""
    for i in range(len(coarse)):
        upper, lower, out = image[2 * i], image[min(2 * i + 1, len(image) - 1)], coarse[i]
        share = np.float32(2 * i + 1 < len(image))
        out[-1] = upper[-1] + share * lower[-1]
        for j in range(len(upper) // 2):
            out[j] = upper[2 * j] + upper[2 * j + 1] + share * (lower[2 * j] + lower[2 * j + 1])


@kernel
def _scale(cells: Signals, response: Signals) -> None:
    for i in range(len(response)):
        parts, gains = cells[i], response[i]
        for j in range(len(gains)):
            parts[2 * j] *= gains[j]
            parts[2 * j + 1] *= gains[j]


@kernel
def _follow(moved: Image, step_size: np.float32, flat: np.float32, coarse: Image, descended: Image) -> None:
    kept = np.float32(1) - step_size * flat
    for i in range(len(moved)):
        source, change, out = moved[i], coarse[i // 2], descended[i]
        for j in range(len(out) // 2):
            out[2 * j] += kept * source[2 * j] - step_size * change[j]
            out[2 * j + 1] += kept * source[2 * j + 1] - step_size * change[j]
        if len(out) % 2:
            out[-1] += kept * source[-1] - step_size * change[-1]


def _apart(scan: ScanGeometry, grid: Grid, frequency: AnyShape | float) -> AnyShape:
    """Return how many cells of the image's spectrum lie between neighbouring views, at a frequency."""
    return np.asarray(frequency * Sampling.of(scan).step * max(grid.shape) * grid.voxel)
