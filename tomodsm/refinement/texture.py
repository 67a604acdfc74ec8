"""Wiener shrinkage of local cosine coefficients, which brings back the texture that total variation flattens.

This is the second stage of BM3D (Dabov, Foi, Katkovnik and Egiazarian 2007), without the matching of blocks.
"""

import itertools

import numpy as np

from tomodsm.axes import Array, Flat, Volume
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Scratch, aligned
from tomodsm.numerics.cosines import SIDE, from_cosines, to_cosines
from tomodsm.numerics.filters import mirrored
from tomodsm.numerics.jit import inlined, kernel, subroutine
from tomodsm.numerics.lanes import FLOATS, fused, halves, load, over, prefetch, store, zeros
from tomodsm.numerics.transposes import add_collected, deal

Blocks = Array  # (voxel or coefficient in a block, block), for `FLOATS` blocks side by side. They stay in cache.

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

    def __init__(self, pilot: Volume, noisy: Volume, noise: Volume, strength: float) -> None:
        self._depth = SIDE if len(pilot) >= _FEWEST_SLICES else 1
        variances, lost = _powers(pilot, noisy, noise, self._depth)
        # What the pilot lacks everywhere, as it may a fine grating, comes back whole as far as it is above the noise.
        excess = np.maximum(lost - _CLEARLY_LOST * variances, 0)
        self._gains = np.stack([strength * variances, excess / (excess + variances)]).astype(np.float32)
        self._gains[0, 0] = 1e-30  # A block's mean is not shrunk.
        self.most_restored = float(self._gains[1, 1:].max())

    def __call__(self, pilot: Volume, noisy: Volume, origin: tuple[int, int, int], out: Volume, workers: int) -> None:
        """Write the shrunk slab. Blocks lie alike in every slab of a volume, in which this one starts at `origin`."""
        gains, scratch = self._gains, Scratch()
        machine.by_slice(lambda image: image.fill(0), workers, out)
        for slices, rows, columns in (np.add(_SHIFTS, origin) % SIDE).tolist():
            starts = range(-(slices % self._depth), len(pilot), self._depth)

            def strip(row: int, starts: range = starts, columns: int = columns) -> None:
                arrays = scratch("blocks", (2, gains.shape[1], FLOATS))
                for start in starts:
                    _shrink_strip(pilot, noisy, start, row, -columns, gains, arrays, out)

            machine.each(strip, range(-rows, pilot.shape[1], SIDE), workers)


def _powers(pilot: Volume, noisy: Volume, noise: Volume, depth: int) -> Array:
    """Return the (2, coefficient) mean squares, in the object's blocks, of the noise and of `noisy - pilot`."""
    arrays = aligned((2, depth * SIDE**2 + 1, FLOATS), np.float32)
    totals, mass = np.zeros((2, depth * SIDE**2)), 0.0
    # A thin slab is mirrored, so some coefficients vanish in a block that starts with it, but not in shifted ones.
    starts = range(0, len(pilot) - depth + 1, depth) or range(depth)
    rows = range(0, pilot.shape[1], SIDE * (1 + pilot.shape[1] // (SIDE * _NOISE_STRIPS)))
    for start, row in itertools.product(starts, rows):
        mass += _add_powers(pilot, noisy, noise, start, row, arrays, totals)
    return np.maximum(totals / (mass or 1), 1e-30)


@kernel
def _add_powers(pilot: Volume, noisy: Volume, noise: Volume, first: int, row: int, arrays: Array, sums: Array) -> float:
    """Add a row of blocks to the `sums` of `_powers`, each weighted by the pilot's mean. Return the sum of the weights.

    `arrays` is room for (2, voxel and one more, block) values.
    """
    guide, other, weights, mass = arrays[0, :-1], arrays[1, :-1], arrays[0, -1], 0.0
    for column in range(0, pilot.shape[2], SIDE * FLOATS):
        _gather(pilot, first, row, column, guide)
        to_cosines(guide)
        for block in range(FLOATS):
            weights[block] = abs(guide[0, block]) if column + SIDE * block < pilot.shape[2] else 0
            mass += weights[block]
        for which, slab in enumerate((noise, noisy)):
            _gather(slab, first, row, column, other)
            to_cosines(other)
            for k in range(len(other)):
                for block in range(FLOATS):
                    sums[which, k] += weights[block] * (other[k, block] - which * guide[k, block]) ** 2
    return mass


@subroutine
def _gather(slab: Volume, first: int, row: int, column: int, blocks: Blocks) -> None:
    """Copy the blocks that start at a voxel. Beyond the slab, slices and rows are mirrored and columns repeated."""
    columns = slab.shape[2]
    for line in range(len(blocks) // SIDE):
        source = slab[mirrored(first + line // SIDE, len(slab)), mirrored(row + line % SIDE, slab.shape[1])]
        at = line * SIDE * FLOATS
        if 0 <= column <= columns - SIDE * FLOATS:
            deal(source, column, blocks, at)
            _prefetch_next(source, column)
            continue
        for block in range(FLOATS):
            for k in range(SIDE):
                blocks[line * SIDE + k, block] = source[np.uintp(min(max(column + block * SIDE + k, 0), columns - 1))]


@inlined
def _prefetch_next(voxels: Flat, column: int) -> None:
    """A row of blocks reads too many lines at once for the processor to foresee."""
    for k in range(SIDE):
        prefetch(voxels, column + (SIDE + k) * FLOATS)


@kernel
def _shrink_strip(
    pilot: Volume, noisy: Volume, first: int, row: int, column: int, gains: Array, arrays: Array, out: Volume
) -> None:
    """Add the shrunk row of blocks that starts at a voxel to `out`.

    `gains` is (2, coefficient), and `arrays` is room for two `Blocks`.
    """
    guide, blocks = arrays[0], arrays[1]
    for start in range(column, pilot.shape[2], SIDE * FLOATS):
        for slab, target in ((pilot, guide), (noisy, blocks)):
            _gather(slab, first, row, start, target)
            to_cosines(target)
        for k in range(len(blocks)):
            variance, restored = halves(gains[0, k], gains[0, k]), gains[1, k]
            smooth, rough = load(guide, k * FLOATS), load(blocks, k * FLOATS)
            lost = fused(rough, over(variance, fused(smooth, smooth, variance)), zeros())
            store(blocks, k * FLOATS, (rough - lost * (1 - restored)) * (1 / len(_SHIFTS)))
        from_cosines(blocks)
        _add(blocks, first, row, start, out)


@subroutine
def _add(blocks: Blocks, first: int, row: int, column: int, slab: Volume) -> None:
    """Add the blocks that start at a voxel to the slab, as far as they lie within it."""
    slices, rows, columns = slab.shape
    for line in range(len(blocks) // SIDE):
        if not (0 <= first + line // SIDE < slices and 0 <= row + line % SIDE < rows):
            continue
        voxels = slab[first + line // SIDE, row + line % SIDE]
        if 0 <= column <= columns - SIDE * FLOATS:
            add_collected(blocks, line * SIDE * FLOATS, voxels, column)
            _prefetch_next(voxels, column)
            continue
        for at in range(max(-column, 0), min(columns - column, SIDE * FLOATS)):
            voxels[np.uintp(column + at)] += blocks[line * SIDE + at % SIDE, at // SIDE]
