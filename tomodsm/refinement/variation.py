"""Total-variation denoising within bounds, by projected gradient on the dual (Chambolle 2005).

Small steps count by their square (Huber), so that a slope does not become a staircase.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Flat, Image, Indices, Mask, Volume
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import aligned
from tomodsm.numerics.jit import inlined, kernel
from tomodsm.numerics.lanes import FLOATS, filled, fused, greater, over_root, times, zeros
from tomodsm.numerics.transfers import load_first, load_shorts, store_first, store_shorts

# Chosen, each for the reason beside it:
_DAMPING = 0.7  # Of the longest stable step, at which a chequerboard would never die out.
_ONE = 32_000  # Duals lie within 1, and are kept as 16-bit integers in this unit, for half the memory and its traffic.
_STRIP = 4096  # Empirical, from timings: the voxels of a slice that are in hand at once.


class _Constants(NamedTuple):
    weight: np.float32
    floor: np.float32
    across: np.float32
    rate: np.float32  # Of the dual's step.
    least_square: np.float32  # A shorter dual is shrunk as if it were this long, which rounds the corner at zero.


class TotalVariation:
    """For a (slice, row, column) slab. `inside` is the share of each voxel that is free.

    A step between slices counts `across` times as much as one within them.
    """

    def __init__(self, inside: Sequence[Image], positive: bool, across: float, workers: int) -> None:
        slices, (rows, columns) = len(inside), inside[0].shape
        inside = list(inside)  # An array gives new views, with new identities, each time that it is walked.
        distinct = {id(each): each for each in inside}  # Like slices share theirs.
        self._inside = np.stack(list(distinct.values())) if len(distinct) > 1 else inside[0][None]
        self._which_inside = np.array([list(distinct).index(id(each)) for each in inside])
        self._spans = _spans(np.logical_or.reduce(self._inside))
        self._floor = 0 if positive else -3e38
        self._workers = workers
        self._across = across if slices > 1 else 0
        # The duals of the steps from each voxel to the next. Zeros come first, for the steps to the first voxels.
        layer = rows + 1, (1 + math.ceil(columns / FLOATS)) * FLOATS
        self._down, self._right = aligned((2, slices, *layer), np.int16, zero=True)
        self._onward = aligned((slices + 1, *layer), np.int16, zero=True) if slices > 1 else None

    def __call__(self, slab: Volume, weight: float, huber_threshold: float, iterations: int, out: Volume) -> None:
        """Write the denoised slab to `out`, from the last dual. Steps below `huber_threshold` count by their square."""
        rate = _DAMPING / ((4 + 2 * self._across**2) * weight)
        least = min(_ONE * (1 + rate * huber_threshold), 1e18)  # Its square must fit single precision.
        numbers = weight / _ONE, self._floor, self._across, rate * _ONE, least**2
        fixed = _Constants(*np.array(numbers, np.float32))
        arrays = slab, self._inside, self._which_inside, self._spans, self._down, self._right, self._onward
        rows, reach = slab.shape[1], iterations + 1

        def iterate(top: int, bottom: int, widening: int) -> None:
            _iterate(*arrays, fixed, iterations, top, bottom, widening, out)

        # Each thread takes a band of rows, which narrows at each iteration. The wedges between them are done last.
        bands = max(min(self._workers, rows // (2 * reach)), 1)
        seams = [band * rows // bands for band in range(1, bands)]
        ends = list(itertools.pairwise([-reach, *seams, rows + reach]))
        machine.each(lambda band: iterate(*band, widening=-1), ends, self._workers)
        machine.each(lambda seam: iterate(seam, seam, widening=1), seams, self._workers)


def _spans(is_free: Mask) -> Array:
    """Return the (row, first or stop) columns beyond which there is neither a free voxel nor a step to one.

    They are whole vectors, so the last may overhang the row.
    """
    is_near = is_free.copy()
    is_near[:-1] |= is_free[1:]
    firsts = (is_near.argmax(axis=1) - 1).clip(0) // FLOATS * FLOATS
    stops = -((is_near[:, ::-1].argmax(axis=1) - is_near.shape[1]) // FLOATS) * FLOATS
    return np.column_stack([firsts, stops]) * is_near.any(axis=1, keepdims=True)


@kernel
def _iterate(
    slab: Volume, inside: Volume, which_inside: Indices, spans: Array, down: Volume, right: Volume,
    onward: Volume | None, fixed: _Constants, iterations: int, top: int, bottom: int, widening: int, out: Volume,
) -> None:  # fmt: skip
    """Iterate on some rows of every slice. At each iteration they gain `widening` rows on either side.

    The rows go in strips, and each strip goes down the slices. An iteration follows the last one row and one slice
    behind, so all of them take one pass over memory. `spans` is (row, first or stop column).
    """
    slices, rows, columns = slab.shape
    height = max(_STRIP // columns, 1)
    for strip in range(top - iterations, bottom + 2 * iterations + 1, height):
        for front in range(slices + iterations):
            for iteration in range(max(front - slices, 0), min(front, iterations) + 1):
                at, low, high = front - iteration, strip - iteration, strip - iteration + height
                first, stop = top - widening * iteration, bottom + widening * iteration
                if at < slices:
                    for i in range(max(low, first, 0), min(high, stop, rows)):
                        if iteration == 0:
                            _clear_beyond(out[at, i], spans[i])
                        _primal_row(slab, inside[which_inside[at]], down, right, onward, fixed, at, i, spans[i], out)
                if at > 0 and iteration < iterations:
                    # The dual of a step needs the primal at both of its ends. A wedge finds the outer ones made.
                    first, stop = (first - 1, stop) if widening > 0 else (first, stop - 1)
                    for i in range(max(low - 1, first, 0), min(high - 1, stop, rows)):
                        _dual_row(out, down, right, onward, fixed, at - 1, i, spans[i])


@inlined
def _clear_beyond(row: Flat, span: Indices) -> None:
    for part in (row[: span[0]], row[span[1] :]):
        for j in range(len(part)):
            part[j] = 0


@inlined
def _primal_row(
    slab: Volume, inside: Image, down: Volume, right: Volume, onward: Volume | None,
    fixed: _Constants, at: int, i: int, span: Indices, out: Volume,
) -> None:  # fmt: skip
    for j in range(span[0], span[1], FLOATS):
        if j + FLOATS <= slab.shape[2]:  # A fixed count compiles to plain loads.
            _primal(slab, inside, down, right, onward, fixed, at, i, j, FLOATS, out)
        else:
            _primal(slab, inside, down, right, onward, fixed, at, i, j, slab.shape[2] - j, out)


@inlined
def _dual_row(
    slab: Volume, down: Volume, right: Volume, onward: Volume | None, fixed: _Constants, at: int, i: int, span: Indices
) -> None:
    for j in range(span[0], span[1], FLOATS):
        if j + FLOATS < slab.shape[2]:
            _dual(slab, down, right, onward, fixed, at, i, j, FLOATS + 1)
        else:
            _dual(slab, down, right, onward, fixed, at, i, j, slab.shape[2] - j)


@inlined
def _primal(
    slab: Volume, inside: Image, down: Volume, right: Volume, onward: Volume | None,
    fixed: _Constants, at: int, i: int, j: int, count: int, out: Volume,
) -> None:  # fmt: skip
    """Write `count` voxels of a row, from column `j` on, plus the duals' divergence."""
    _, rows, columns = slab.shape
    voxel = (at * rows + i) * columns + j
    dual, a_row, a_layer = _dual_of(down, at, i, j)
    divergence = load_shorts(down, dual) - load_shorts(down, dual - a_row)
    divergence = divergence + load_shorts(right, dual) - load_shorts(right, dual - 1)
    if onward is not None:
        divergence = divergence + (load_shorts(onward, dual + a_layer) - load_shorts(onward, dual)) * fixed.across
    value = greater(load_first(slab, voxel, count) + divergence * fixed.weight, filled(fixed.floor))
    store_first(out, voxel, count, times(value, load_first(inside, i * columns + j, count)))


@inlined
def _dual(
    slab: Volume, down: Volume, right: Volume, onward: Volume | None,
    fixed: _Constants, at: int, i: int, j: int, count: int,
) -> None:  # fmt: skip
    """Move a vector of duals along the slab's steps, and keep each voxel's within the unit ball.

    The row has at least `count` voxels from column `j` on. Its last has no step to the right.
    """
    slices, rows, columns = slab.shape
    voxel = (at * rows + i) * columns + j
    dual, _, a_layer = _dual_of(down, at, i, j)
    here = load_first(slab, voxel, count)
    under = load_first(slab, voxel + columns * (i + 1 < rows), count)
    to_the_right = load_first(slab, voxel + 1, count - 1) - load_first(slab, voxel, count - 1)
    a = fused(under - here, filled(fixed.rate), load_shorts(down, dual))
    b = fused(to_the_right, filled(fixed.rate), load_shorts(right, dual))
    c = zeros()
    if onward is not None:
        behind = load_first(slab, voxel + rows * columns * (at + 1 < slices), count)
        c = load_shorts(onward, dual + a_layer) + (behind - here) * (fixed.rate * fixed.across)
    square = fused(a, a, fused(b, b, times(c, c)))
    shrink = over_root(filled(_ONE), greater(square, filled(fixed.least_square)))
    store_shorts(down, dual, a, shrink)
    store_shorts(right, dual, b, shrink)
    if onward is not None:
        store_shorts(onward, dual + a_layer, c, shrink)


@inlined
def _dual_of(duals: Volume, at: int, i: int, j: int) -> tuple[int, int, int]:
    """Return the flat index of a voxel's dual, and the steps from it to the next row's and the next slice's."""
    _, rows, columns = duals.shape
    return (at * rows + i + 1) * columns + FLOATS + j, columns, rows * columns
