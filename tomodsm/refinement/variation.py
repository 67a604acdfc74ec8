"""Total-variation denoising within bounds, by projected gradient on the dual (Chambolle 2005).

Small steps count by their square (Huber), so that a slope does not become a staircase.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Flat, Image, Indices, Mask, Volume
from tomodsm.numerics import machine
from tomodsm.numerics.jit import inlined, kernel
from tomodsm.numerics.lanes import FLOATS

# Chosen, each for the reason beside it:
_DAMPING = 0.7  # Of the longest stable step, at which a chequerboard would never die out.
_ONE = 32_000  # Duals lie within 1, and are kept as 16-bit integers in this unit, for half the memory and its traffic.
_TINY = np.float32(1e-20)


class _Constants(NamedTuple):
    weight: np.float32
    floor: np.float32
    across: np.float32
    rate: np.float32  # Of the dual's step.
    keep: np.float32  # The most of the dual that is kept, which is what rounds the corner at zero.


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
        # The duals of the steps from each voxel to the next. Each starts with a layer of zeros, for before the first.
        self._down, self._right = np.zeros((2, slices, rows + 1, columns + 1), np.int16)
        self._onward = np.zeros((slices + 1, rows, columns), np.int16) if slices > 1 else None

    def __call__(self, slab: Volume, weight: float, huber_threshold: float, iterations: int, out: Volume) -> None:
        """Write the denoised slab to `out`, from the last dual. Steps below `huber_threshold` count by their square."""
        rate = _DAMPING / ((4 + 2 * self._across**2) * weight)
        numbers = weight / _ONE, self._floor, self._across, rate * _ONE, 1 / (1 + rate * huber_threshold)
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
    """Return the (row, first or stop) columns beyond which there is neither a free voxel nor a step to one."""
    is_near = is_free.copy()
    is_near[:-1] |= is_free[1:]
    firsts = (is_near.argmax(axis=1) - 1).clip(0) // FLOATS * FLOATS  # Whole vectors are quicker.
    stops = -((is_near[:, ::-1].argmax(axis=1) - is_near.shape[1]) // FLOATS) * FLOATS
    return np.column_stack([firsts, stops.clip(max=is_near.shape[1])]) * is_near.any(axis=1, keepdims=True)


@kernel
def _iterate(
    slab: Volume, inside: Volume, which_inside: Indices, spans: Array, down: Volume, right: Volume,
    onward: Volume | None, fixed: _Constants, iterations: int, top: int, bottom: int, widening: int, out: Volume,
) -> None:  # fmt: skip
    """Iterate on some rows of every slice. At each iteration they gain `widening` rows on either side.

    Each iteration follows the last down the slices, a row behind, so that all of them take one pass over memory.
    `spans` is (row, first or stop column).
    """
    slices, rows, _ = slab.shape
    for front in range(top - iterations, bottom + 2 * iterations + 1):
        for iteration in range(iterations + 1):
            row = front - iteration
            first, stop = top - widening * iteration, bottom + widening * iteration
            has_primal = max(first, 0) <= row < min(stop, rows)
            # The dual of a step needs the primal at both of its ends. A wedge finds the outer ones made.
            first_step, stop_step = (first - 1, stop) if widening > 0 else (first, stop - 1)
            has_dual = iteration < iterations and max(first_step, 0) <= row - 1 < min(stop_step, rows)
            for at in range(slices if has_primal else 0):
                if iteration == 0:
                    _clear_beyond(out[at, row], spans[row])
                _primal(slab, inside[which_inside[at]], down, right, onward, fixed, at, row, spans[row], out)
            for at in range(slices if has_dual else 0):
                _dual(out, down, right, onward, fixed, at, row - 1, spans[row - 1])


@inlined
def _clear_beyond(row: Flat, span: Indices) -> None:
    for part in (row[: span[0]], row[span[1] :]):
        for j in range(len(part)):
            part[j] = 0


@inlined
def _primal(
    slab: Volume, inside: Image, down: Volume, right: Volume, onward: Volume | None,
    fixed: _Constants, at: int, i: int, span: Indices, out: Volume,
) -> None:  # fmt: skip
    """Write one row of one slice, plus the duals' divergence."""
    weight, floor, across = fixed.weight, fixed.floor, fixed.across
    source, mask, target = slab[at, i], inside[i], out[at, i]
    above, below = down[at, i, 1:], down[at, i + 1, 1:]
    left, beside = right[at, i + 1], right[at, i + 1, 1:]
    for j in range(np.uintp(span[0]), np.uintp(span[1])):
        divergence = np.float32(np.int32(below[j] - above[j] + beside[j] - left[j]))
        if onward is not None:
            divergence += across * np.float32(np.int32(onward[at + 1, i, j] - onward[at, i, j]))
        target[j] = mask[j] * max(source[j] + weight * divergence, floor)


@inlined
def _dual(
    slab: Volume, down: Volume, right: Volume, onward: Volume | None, fixed: _Constants, at: int, i: int, span: Indices
) -> None:
    """Move one row of one slice's duals along the slab's steps, and keep each voxel's within the unit ball."""
    rate, keep, one = fixed.rate, fixed.keep, np.float32(_ONE)
    rate_across = fixed.rate * fixed.across
    here, after = slab[at, i], slab[at, i, 1:]
    under = slab[at, min(i + 1, slab.shape[1] - 1)]
    behind = slab[min(at + 1, len(slab) - 1), i]
    p, q = down[at, i + 1, 1:], right[at, i + 1, 1:]
    for j in range(np.uintp(span[0]), np.uintp(min(span[1], len(after)))):
        a = np.float32(p[j]) + rate * (under[j] - here[j])
        b = np.float32(q[j]) + rate * (after[j] - here[j])
        c = np.float32(0)
        if onward is not None:
            c = np.float32(onward[at + 1, i, j]) + rate_across * (behind[j] - here[j])
        shrink = min(one / np.sqrt(a * a + b * b + c * c + _TINY), keep)
        p[j], q[j] = _stored(a * shrink), _stored(b * shrink)
        if onward is not None:
            onward[at + 1, i, j] = _stored(c * shrink)
    # The last column has no step to its right.
    p[len(after)] = _stored(min(max(keep * (p[len(after)] + rate * (under[-1] - here[-1])), -one), one))
    if onward is not None:
        last = keep * (onward[at + 1, i, -1] + rate_across * (behind[-1] - here[-1]))
        onward[at + 1, i, -1] = _stored(min(max(last, -one), one))


@inlined
def _stored(dual: np.float32) -> np.int16:
    return np.int16(np.int32(np.rint(dual)))
