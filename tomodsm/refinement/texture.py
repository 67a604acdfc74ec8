"""Wiener shrinkage of local cosine coefficients, which brings back the texture that total variation flattens.

This is the second stage of BM3D (Dabov, Foi, Katkovnik and Egiazarian 2007), without the matching of blocks.
"""

import numpy as np

from tomodsm.axes import Array, Flat, Volume
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Scratch, aligned
from tomodsm.numerics.cosines import SIDE, from_cosines, to_cosines
from tomodsm.numerics.filters import mirrored
from tomodsm.numerics.jit import inlined, kernel, subroutine
from tomodsm.numerics.lanes import FLOATS, filled, fused, load, over, prefetch, store, times, zeros
from tomodsm.numerics.transfers import load_first, store_first
from tomodsm.numerics.transposes import add_collected, deal

Blocks = Array  # (voxel or coefficient in a block, block), for `FLOATS` blocks side by side. They stay in cache.

_LINE = SIDE * FLOATS  # Voxels along a row, through the blocks that lie side by side.
_NOISE_STRIPS = 32  # Limit: rows of blocks in which the noise is measured.
# Empirical, from trials on simulated samples:
# Of the blocks, spread evenly along every axis. Their mean has no edges. With four the error rose by 1.5%.
_SHIFTS = np.outer(np.arange(8), (1, 3, 5))
_FEWEST_SLICES = 4  # A thinner slab is shrunk slice by slice.
_CLEARLY_LOST = 2  # Times the noise. Up to this much is the aliasing of edges, which is better left out.


class Shrinkage:
    """Each coefficient is scaled by `p^2 / (p^2 + n^2)`, where `p` is a pilot's.

    `n^2` is `strength` times the mean square of that in `noise`. All slabs are (slice, row, column).
    """

    def __init__(self, pilot: Volume, noisy: Volume, noise: Volume, strength: float, workers: int) -> None:
        self._depth = SIDE if len(pilot) >= _FEWEST_SLICES else 1
        variances, lost = _powers(pilot, noisy, noise, self._depth, workers)
        # What the pilot lacks everywhere, as it may a fine grating, comes back whole as far as it is above the noise.
        excess = np.maximum(lost - _CLEARLY_LOST * variances, 0)
        self._gains = np.stack([strength * variances, excess / (excess + variances)]).astype(np.float32)
        self._gains[0, 0] = 1e-30  # A block's mean is not shrunk.
        self.most_restored = float(self._gains[1, 1:].max())

    def __call__(self, pilot: Volume, noisy: Volume, origin: tuple[int, int, int], out: Volume, workers: int) -> None:
        """Write the shrunk slab. Blocks lie alike in every slab of a volume, in which this one starts at `origin`."""
        shifts, scratch = np.add(_SHIFTS, origin) % (self._depth, SIDE, SIDE), Scratch()

        def strip(row: int) -> None:
            arrays, line = scratch("blocks", (2, self._gains.shape[1], FLOATS)), scratch("line", (_LINE,))
            _shrink_strip(pilot, noisy, row, shifts, self._gains, arrays, line, out)

        machine.by_slice(lambda image: image.fill(0), workers, out)
        rows = range(0, pilot.shape[1] + SIDE - 1, SIDE)
        for every_other in (rows[::2], rows[1::2]):  # Neighbouring strips add to the same voxels.
            machine.each(strip, every_other, workers)


def _powers(pilot: Volume, noisy: Volume, noise: Volume, depth: int, workers: int) -> Array:
    """Return the (2, coefficient) mean squares, in the object's blocks, of the noise and of `noisy - pilot`."""
    last = len(pilot) - depth  # The last block ends with the slab, or a sample's tip alone might be measured.
    # A thin slab is mirrored, so some coefficients vanish in a block that starts with it, but not in shifted ones.
    starts = [*range(0, last, depth), last] if last >= 0 else list(range(depth))
    rows = range(0, pilot.shape[1], SIDE * (1 + pilot.shape[1] // (SIDE * _NOISE_STRIPS)))

    def strip(row: int) -> tuple[Array, float]:
        """Return a row of blocks' weighted (2, coefficient) sums, and the sum of the weights."""
        arrays, line = aligned((2, depth * SIDE**2 + 1, FLOATS), np.float32), aligned((_LINE,), np.float32)
        sums = np.zeros((2, depth * SIDE**2))
        return sums, sum(_add_powers(pilot, noisy, noise, start, row, arrays, line, sums) for start in starts)

    sums, masses = zip(*machine.threaded(strip, rows, workers), strict=True)
    return np.maximum(np.sum(sums, axis=0) / (sum(masses) or 1), 1e-30)


@kernel
def _add_powers(
    pilot: Volume, noisy: Volume, noise: Volume, first: int, row: int, arrays: Array, line: Flat, sums: Array
) -> float:
    """Add a row of blocks to the `sums` of `_powers`, each weighted by the pilot's mean. Return the sum of the weights.

    `arrays` is room for (2, voxel and one more, block) values.
    """
    guide, other, weights, mass = arrays[0, :-1], arrays[1, :-1], arrays[0, -1], 0.0
    for column in range(0, pilot.shape[2], _LINE):
        _gather(pilot, first, row, column, line, guide)
        to_cosines(guide)
        for block in range(FLOATS):
            weights[block] = abs(guide[0, block]) if column + SIDE * block < pilot.shape[2] else 0
            mass += weights[block]
        for which, slab in enumerate((noise, noisy)):
            _gather(slab, first, row, column, line, other)
            to_cosines(other)
            for k in range(len(other)):
                for block in range(FLOATS):
                    sums[which, k] += weights[block] * (other[k, block] - which * guide[k, block]) ** 2
    return mass


@kernel
def _shrink_strip(
    pilot: Volume, noisy: Volume, row: int, shifts: Array, gains: Array, arrays: Array, line: Flat, out: Volume
) -> None:
    """Add the shrunk blocks that start at a row, less each of the (shift, axis) `shifts`, to `out`.

    `gains` is (2, coefficient), and `arrays` is room for two `Blocks`.
    """
    guide, blocks = arrays[0], arrays[1]
    slices, rows, columns = pilot.shape
    depth = len(blocks) // SIDE**2
    for unshifted in range(0, slices + depth - 1, depth):
        for shift in shifts:  # They all read the same voxels, which stay in cache.
            first, top = unshifted - shift[0], row - shift[1]
            for column in range(-shift[2], columns if first < slices and top < rows else -SIDE, _LINE):
                for slab, target in ((pilot, guide), (noisy, blocks)):
                    _gather(slab, first, top, column, line, target)
                    to_cosines(target)
                _shrink(guide, gains, blocks)
                from_cosines(blocks)
                _add(blocks, first, top, column, line, out)


@inlined
def _shrink(guide: Blocks, gains: Array, blocks: Blocks) -> None:
    """Scale the coefficients, and divide by the number of shifts. `gains` is (2, coefficient)."""
    for k in range(len(blocks)):
        variance, restored = filled(gains[0, k]), gains[1, k]
        smooth, rough = load(guide, k * FLOATS), load(blocks, k * FLOATS)
        lost = times(rough, over(variance, fused(smooth, smooth, variance)))
        store(blocks, k * FLOATS, (rough - lost * (np.float32(1) - restored)) * (1 / len(_SHIFTS)))


@subroutine
def _gather(slab: Volume, first: int, row: int, column: int, line: Flat, blocks: Blocks) -> None:
    """Copy the blocks that start at a voxel. Beyond the slab, slices and rows are mirrored and columns repeated."""
    slices, rows, columns = slab.shape
    low, high = max(-column, 0), min(columns - column, _LINE)  # The part of a line that lies in the slab.
    for at in range(len(blocks) // SIDE):
        source = slab[mirrored(first + at // SIDE, slices), mirrored(row + at % SIDE, rows)]
        _prefetch_next(source, column)
        if high - low == _LINE:
            deal(source, column, blocks, at * _LINE)
            continue
        for k in range(0, _LINE, FLOATS):
            store(line, k, filled(source[-1]))
        store_first(line, 0, low, filled(source[0]))
        for k in range(low, high, FLOATS):
            store_first(line, k, high - k, load_first(source, column + k, high - k))
        deal(line, 0, blocks, at * _LINE)


@subroutine
def _add(blocks: Blocks, first: int, row: int, column: int, line: Flat, slab: Volume) -> None:
    """Add the blocks that start at a voxel to the slab, as far as they lie within it."""
    slices, rows, columns = slab.shape
    low, high = max(-column, 0), min(columns - column, _LINE)
    for at in range(len(blocks) // SIDE):
        if not (0 <= first + at // SIDE < slices and 0 <= row + at % SIDE < rows):
            continue
        voxels = slab[first + at // SIDE, row + at % SIDE]
        _prefetch_next(voxels, column)
        if high - low == _LINE:
            add_collected(blocks, at * _LINE, voxels, column)
            continue
        for k in range(0, _LINE, FLOATS):
            store(line, k, zeros())
        add_collected(blocks, at * _LINE, line, 0)
        for k in range(low, high, FLOATS):
            total = load_first(voxels, column + k, high - k) + load_first(line, k, high - k)
            store_first(voxels, column + k, high - k, total)


@inlined
def _prefetch_next(voxels: Flat, column: int) -> None:
    """A row of blocks reads too many lines at once for the processor to foresee."""
    for k in range(_LINE, 2 * _LINE, FLOATS):
        prefetch(voxels, column + k)
