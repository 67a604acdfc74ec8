"""On a dense, complete scan, projecting, weighing and back-projecting is nearly a convolution within each slice.

Its response is low and nearly flat at high frequencies, so the rest of it is applied to pixels twice as wide. That
costs under a tenth as much, so most steps follow the gradient's change by it. Exact steps between set the result.
"""

from typing import NamedTuple

import numpy as np

from tomodsm.axes import AnyShape, Array, Flat, Image
from tomodsm.core.backprojector import aperture
from tomodsm.core.views import is_offset
from tomodsm.geometry import Grid, ScanGeometry
from tomodsm.numerics import fft
from tomodsm.numerics.arrays import Scratch
from tomodsm.numerics.butterflies import Lines, Passes, clear, lines_of, plan_for, transform
from tomodsm.numerics.jit import kernel, subroutine
from tomodsm.numerics.lanes import FLOATS, WIDTH, load, store, times
from tomodsm.tuning.sampling import Sampling, is_complete

# Empirical:
_MOST_APART = 3  # Cells of the image's spectrum between neighbouring views, at its highest frequency.
_SLIGHT = 0.04  # Of the field's radius. An object that leaves the view by more needs exact steps.
_WRAP = 8  # Wide pixels of padding, so that little of the kernel wraps round.
_FLAT_FROM = 0.33  # Cycles a voxel. The response here stands for all that is finer.


class _Response(NamedTuple):
    flat: np.float32  # The response at high frequencies.
    rest: Array  # (block of frequencies across, frequency down, float), for the wide pixels.
    to_spectra: fft.Recipe
    down: Passes
    to_rows: fft.Recipe


class Convolution:
    def __init__(self, scan: ScanGeometry, grid: Grid, knee: float) -> None:
        self._shape = tuple((side + 1) // 2 for side in grid.shape)
        height, width = (fft.fast_length(side + _WRAP) for side in self._shape)
        self._frequencies, self._longest, self._scratch = width // 2 + 1, max(height, width), Scratch()

        def response(cycles: AnyShape) -> AnyShape:
            radial = cycles / grid.voxel
            # Where views lie apart, the curvature along them is greater. To take the greater is safe.
            return aperture(radial, grid.voxel) / np.hypot(1, radial / knee) * np.maximum(_apart(scan, grid, radial), 1)

        down, right = np.fft.fftfreq(height)[:, None] / 2, np.fft.rfftfreq(width) / 2
        cycles = np.linspace(0, 0.5, 256)
        flat = np.float32(response(np.array([_FLAT_FROM]))[0])
        rest = np.interp(np.hypot(down, right), cycles, np.maximum(response(cycles) - flat, 0))
        binning = 4 * (np.cos(np.pi * down) * np.cos(np.pi * right)) ** 2  # The sum of four pixels, and its adjoint.
        rest = np.pad(rest / binning / (height * width), ((0, 0), (0, -len(right) % WIDTH)))
        by_block = rest.astype(np.float32).reshape(height, -1, WIDTH).swapaxes(0, 1).repeat(2, axis=2)
        columns = np.arange(self._shape[1])
        self._filter = _Response(flat, by_block, fft.into(width, columns), plan_for(height), fft.out_of(width, columns))

    @staticmethod
    def serves(scan: ScanGeometry, grid: Grid, overhang: float) -> bool:
        apart = float(_apart(scan, grid, 0.5 / max(grid.voxel, 1)))
        return not is_offset(scan) and is_complete(scan) and apart <= _MOST_APART and overhang < _SLIGHT * scan.radii[1]

    def __call__(self, moved: Image, step_size: float, descended: Image) -> None:
        """Move the end of a gradient step of this size, as its start has `moved`."""
        coarse = self._scratch("coarse", self._shape)
        blocks = len(self._filter.rest) | 1  # Odd, or rows would share cache sets.
        cells = self._scratch("cells", (len(coarse), blocks * WIDTH), np.complex64)
        spectra, room = lines_of(cells)._replace(length=2 * self._frequencies), fft.room(self._longest)
        _follow(moved, np.float32(step_size), self._filter, coarse, lines_of(coarse), spectra, room, descended)


@kernel
def _follow(
    moved: Image, step_size: np.float32, filter_: _Response,
    coarse: Image, rows: Lines, spectra: Lines, room: Flat, descended: Image,
) -> None:  # fmt: skip
    """One call does it all, since for a small slice Python would take as long. `rows` are those of `coarse`."""
    _bin(moved, coarse)
    fft.run_rfft(rows, filter_.to_spectra, spectra, room)
    _filter_columns(spectra, filter_.rest, filter_.down, room)
    fft.run_irfft(spectra, filter_.to_rows, rows, room)
    kept = np.float32(1) - step_size * filter_.flat
    for i in range(len(moved)):
        source, change, out = moved[i], coarse[i // 2], descended[i]
        for j in range(len(out) // 2):
            out[2 * j] += kept * source[2 * j] - step_size * change[j]
            out[2 * j + 1] += kept * source[2 * j + 1] - step_size * change[j]
        if len(out) % 2:
            out[-1] += kept * source[-1] - step_size * change[-1]


@subroutine
def _bin(image: Image, coarse: Image) -> None:
    """Write the sums of two by two pixels. An odd last row or column counts as zero."""
    for i in range(len(coarse)):
        upper, lower, out = image[2 * i], image[min(2 * i + 1, len(image) - 1)], coarse[i]
        share = np.float32(2 * i + 1 < len(image))
        out[-1] = upper[-1] + share * lower[-1]
        for j in range(len(upper) // 2):
            out[j] = upper[2 * j] + upper[2 * j + 1] + share * (lower[2 * j] + lower[2 * j + 1])


@subroutine
def _filter_columns(spectra: Lines, response: Array, plan: Passes, room: Flat) -> None:
    """Filter down the rows' spectra, a block at a time. The `response` is (block, frequency down, float)."""
    floats, rows, length, step = spectra
    height = len(plan.forward)
    for row in range(rows):  # Stale values beyond the last frequency could be slow to compute with.
        for at in range(length, step):
            floats[row * step + at] = 0
    filtered = room[height * FLOATS :]
    for block in range(len(response)):
        for row in range(rows):
            store(room, row * FLOATS, load(floats, row * step + block * FLOATS))
        clear(room, rows, height)
        transform(room, 0, plan)
        for k in range(height):
            store(filtered, k * FLOATS, times(load(room, plan.forward[k] * FLOATS), load(response[block], k * FLOATS)))
        transform(filtered, 0, plan)
        for row in range(rows):
            store(floats, row * step + block * FLOATS, load(filtered, plan.inverse[row] * FLOATS))


def _apart(scan: ScanGeometry, grid: Grid, frequency: AnyShape | float) -> AnyShape:
    """Return how many cells of the image's spectrum lie between neighbouring views, at a frequency."""
    return np.asarray(frequency * Sampling.of(scan).step * max(grid.shape) * grid.voxel)
