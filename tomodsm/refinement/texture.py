"""Wiener shrinkage of local cosine coefficients, which brings back the texture that total variation flattens.

This is the second stage of BM3D (Dabov, Foi, Katkovnik and Egiazarian 2007), without the matching of blocks.
"""

import functools
import itertools
from typing import Any

import numpy as np

from tomodsm.axes import Array, Signals, Vector, Volume
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import aligned
from tomodsm.numerics.filters import mirrored
from tomodsm.numerics.jit import inlined, kernel, subroutine
from tomodsm.numerics.lanes import FLOATS, load, store
from tomodsm.numerics.transposes import add_collected, deal

Blocks = Array  # (voxel or coefficient in a block, block), for `FLOATS` blocks side by side. They stay in cache.

_SIDE = 8  # Of a block, in voxels. The kernels spell out this many terms.
_NOISE_STRIPS = 32  # Limit: rows of blocks in which the noise is measured.
# Empirical, from trials on simulated samples:
_SHIFTS = np.outer(np.arange(8), (1, 3, 5))  # Of the blocks, spread evenly along every axis. Their mean has no edges.
_FEWEST_SLICES = 4  # A thinner slab is shrunk slice by slice.
_CLEARLY_LOST = 2  # Times the noise. Up to this much is the aliasing of edges, which is better left out.


class Shrinkage:
    """Each coefficient is scaled by `p^2 / (p^2 + n^2)`, where `p` is a pilot's.

    `n^2` is `strength` times the mean square of that in `noise`. All slabs are (slice, row, column).
    """

    def __init__(self, pilot: Volume, noisy: Volume, noise: Volume, strength: float) -> None:
        self._depth = _SIDE if len(pilot) >= _FEWEST_SLICES else 1
        variances, lost = _powers(pilot, noisy, noise, self._depth)
        # What the pilot lacks everywhere, as it may a fine grating, comes back whole as far as it is above the noise.
        excess = np.maximum(lost - _CLEARLY_LOST * variances, 0)
        self._gains = np.stack([strength * variances, excess / (excess + variances)]).astype(np.float32)
        self._gains[0, 0] = 1e-30  # A block's mean is not shrunk.
        self.most_restored = float(self._gains[1, 1:].max())

    def __call__(self, pilot: Volume, noisy: Volume, origin: tuple[int, int, int], out: Volume, workers: int) -> None:
        """Write the shrunk slab. Blocks lie alike in every slab of a volume, in which this one starts at `origin`."""
        gains, cosines = self._gains, np.stack([_cosines(), _cosines().T])
        machine.by_slice(lambda image: image.fill(0), workers, out)
        for slices, rows, columns in (np.add(_SHIFTS, origin) % _SIDE).tolist():
            starts = range(-(slices % self._depth), len(pilot), self._depth)

            def strip(row: int, starts: range = starts, columns: int = columns) -> None:
                arrays = aligned((2, gains.shape[1], FLOATS), np.float32)
                for start in starts:
                    _shrink_strip(pilot, noisy, start, row, -columns, gains, cosines, arrays, out)

            machine.each(strip, range(-rows, pilot.shape[1], _SIDE), workers)


def _powers(pilot: Volume, noisy: Volume, noise: Volume, depth: int) -> Array:
    """Return the (2, coefficient) mean squares, in the object's blocks, of the noise and of `noisy - pilot`."""
    guide, other = aligned((2, depth * _SIDE**2, FLOATS), np.float32)
    totals, mass = np.zeros((2, len(guide))), 0.0
    # A thin slab is mirrored, so some coefficients vanish in a block that starts with it, but not in shifted ones.
    starts = range(0, len(pilot) - depth + 1, depth) or range(depth)
    rows = range(0, pilot.shape[1], _SIDE * (1 + pilot.shape[1] // (_SIDE * _NOISE_STRIPS)))
    for start, row, column in itertools.product(starts, rows, range(0, pilot.shape[2], _SIDE * FLOATS)):
        _gather(pilot, start, row, column, guide)
        weights = np.abs(guide.mean(axis=0)) * (column + _SIDE * np.arange(FLOATS) < pilot.shape[2])
        mass += float(weights.sum())
        for total, slab in zip(totals, (noise, noisy), strict=True):
            _gather(slab, start, row, column, other)
            other -= guide if slab is noisy else 0
            _transform(other, _cosines())
            total += np.einsum("cb,cb,b->c", other, other, weights)
    return np.maximum(totals / (mass or 1), 1e-30)


@functools.cache
def _cosines() -> Array:
    """Return the orthonormal DCT-II, as (frequency, sample)."""
    waves = np.cos(np.pi * np.outer(np.arange(_SIDE), np.arange(_SIDE) + 0.5) / _SIDE)
    return (waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype(np.float32)


@kernel
def _gather(slab: Volume, first: int, row: int, column: int, blocks: Blocks) -> None:
    """Copy the blocks that start at a voxel. Beyond the slab, slices and rows are mirrored and columns repeated."""
    columns = slab.shape[2]
    for line in range(len(blocks) // _SIDE):
        source = slab[mirrored(first + line // _SIDE, len(slab)), mirrored(row + line % _SIDE, slab.shape[1])]
        target = blocks[line * _SIDE :]
        if 0 <= column <= columns - _SIDE * FLOATS:
            deal(source, column, blocks, line * _SIDE * FLOATS)
            continue
        for block in range(FLOATS):
            for k in range(_SIDE):
                target[k, block] = source[np.uintp(min(max(column + block * _SIDE + k, 0), columns - 1))]


@kernel
def _transform(blocks: Blocks, matrix: Signals) -> None:
    """Apply the matrix along each axis of the blocks, in place."""
    stride = FLOATS
    while stride < blocks.size:
        for start in range(0, blocks.size, stride * _SIDE):
            for at in range(start, start + stride, FLOATS):
                low, high = _four(blocks, at, stride), _four(blocks, at + 4 * stride, stride)
                for k in range(_SIDE):
                    store(blocks, at + k * stride, _dot(low, matrix[k, :4]) + _dot(high, matrix[k, 4:]))
        stride *= _SIDE


@inlined
def _four(blocks: Blocks, at: int, stride: int) -> tuple[Any, Any, Any, Any]:
    return load(blocks, at), load(blocks, at + stride), load(blocks, at + 2 * stride), load(blocks, at + 3 * stride)


@inlined
def _dot(four: tuple[Any, Any, Any, Any], factors: Vector) -> Any:
    return four[0] * factors[0] + four[1] * factors[1] + four[2] * factors[2] + four[3] * factors[3]


@kernel
def _shrink_strip(
    pilot: Volume,
    noisy: Volume,
    first: int,
    row: int,
    column: int,
    gains: Array,
    cosines: Array,
    arrays: Array,
    out: Volume,
) -> None:
    """Add the shrunk row of blocks that starts at a voxel to `out`.

    `gains` is (2, coefficient), `cosines` the transform and its inverse, and `arrays` room for two `Blocks`.
    """
    guide, blocks = arrays[0], arrays[1]
    for start in range(column, pilot.shape[2], _SIDE * FLOATS):
        for slab, target in ((pilot, guide), (noisy, blocks)):
            _gather(slab, first, row, start, target)
            _transform(target, cosines[0])
        for k in range(len(blocks)):
            variance, restored = gains[0, k], gains[1, k]
            for block in range(blocks.shape[1]):
                smooth, rough = guide[k, block], blocks[k, block]
                shrunk = rough * smooth * smooth / (smooth * smooth + variance)
                blocks[k, block] = (shrunk + restored * (rough - shrunk)) * np.float32(1 / len(_SHIFTS))
        _transform(blocks, cosines[1])
        _add(blocks, first, row, start, out)


@subroutine
def _add(blocks: Blocks, first: int, row: int, column: int, slab: Volume) -> None:
    """Add the blocks that start at a voxel to the slab, as far as they lie within it."""
    slices, rows, columns = slab.shape
    for line in range(len(blocks) // _SIDE):
        if not (0 <= first + line // _SIDE < slices and 0 <= row + line % _SIDE < rows):
            continue
        voxels = slab[first + line // _SIDE, row + line % _SIDE]
        if 0 <= column <= columns - _SIDE * FLOATS:
            add_collected(blocks, line * _SIDE * FLOATS, voxels, column)
            continue
        for at in range(max(-column, 0), min(columns - column, _SIDE * FLOATS)):
            voxels[np.uintp(column + at)] += blocks[line * _SIDE + at % _SIDE, at // _SIDE]
