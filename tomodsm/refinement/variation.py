"""Total-variation denoising within bounds, by projected gradient on the dual (Chambolle 2005).

Small steps count by their square (Huber), so that a slope does not become a staircase.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Image, Volume
from tomodsm.numerics import machine
from tomodsm.numerics.jit import inlined, kernel

_STRIP = 4  # Empirical: rows that one iteration does before the next follows.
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
        self._inside = inside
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
        inside, down, right, onward = self._inside, self._down, self._right, self._onward
        if onward is None:
            _denoise_slice(slab[0], inside[0], down[0], right[0], fixed, iterations, out[0])
            return

        def primal(at: int) -> None:
            _primal(slab[at], inside[at], down[at], right[at], onward[at : at + 2], fixed, 0, slab.shape[1], out[at])

        def sweep(part: range) -> None:
            """Do one iteration on a run of slices. After its first, two of `out` serve in turn, in cache."""
            here = out[part.start]
            for at in part[1:]:
                after = out[part.start + 2 - (at - part.start) % 2]
                _next(slab[at], inside[at], down[at - 1 :], right[at - 1 :], onward[at : at + 2], fixed, here, after)
                here = after
            after = out[part.stop] if part.stop < len(slab) else here
            _dual(here, after, down[part[-1]], right[part[-1]], onward[part.stop], fixed, 0, slab.shape[1])

        size = -(-len(slab) // self._workers)
        parts = [range(first, min(first + size, len(slab))) for first in range(0, len(slab), size)]
        for _ in range(iterations):
            machine.each(primal, [part.start for part in parts], self._workers)
            machine.each(sweep, parts, self._workers)
        machine.each(primal, range(len(slab)), self._workers)


@kernel
def _next(
    image: Image, inside: Image, down: Volume, right: Volume, onward: Volume,
    fixed: _Constants, before: Image, out: Image,
) -> None:  # fmt: skip
    """Write a slice's primal, and with it move the duals of the slice `before`, at which `down` and `right` begin."""
    for row in range(0, len(image), _STRIP):
        _primal(image, inside, down[1], right[1], onward, fixed, row, row + _STRIP, out)
        _dual(before, out, down[0], right[0], onward[0], fixed, row, row + _STRIP)


@kernel
def _denoise_slice(
    image: Image, inside: Image, down: Image, right: Image, fixed: _Constants, iterations: int, out: Image
) -> None:
    """Each iteration follows the last down the image, a row behind, so that all of them work in cache."""
    rows = len(image)
    for front in range(0, rows + iterations + 1, _STRIP):
        for iteration in range(iterations + 1):
            first = front - iteration
            stop = front - iteration + _STRIP
            _primal(image, inside, down, right, None, fixed, first, stop, out)
            if iteration < iterations:
                _dual(out, out, down, right, None, fixed, first - 1, stop - 1)


@kernel
def _primal(
    image: Image, inside: Image, down: Image, right: Image, onward: Volume | None,
    fixed: _Constants, first: int, stop: int, out: Image,
) -> None:  # fmt: skip
    """Write some rows of the image plus the duals' divergence. `onward` holds the steps into and out of the slice."""
    weight, floor, across = fixed.weight, fixed.floor, fixed.across
    for i in range(max(first, 0), min(stop, len(image))):
        source, mask, target = image[i], inside[i], out[i]
        above = down[i, 1:]
        below = down[i + 1, 1:]
        left = right[i + 1]
        beside = right[i + 1, 1:]
        for j in range(len(source)):
            divergence = np.float32(np.int32(below[j] - above[j] + beside[j] - left[j]))
            if onward is not None:
                divergence += across * np.float32(np.int32(onward[1, i, j] - onward[0, i, j]))
            target[j] = mask[j] * max(source[j] + weight * divergence, floor)


@kernel
def _dual(
    image: Image, following: Image, down: Image, right: Image, onward: Image | None,
    fixed: _Constants, first: int, stop: int,
) -> None:  # fmt: skip
    """Move some rows of the duals along the image's steps, and keep each voxel's within the unit ball."""
    rate = fixed.rate
    keep = fixed.keep
    rate_across = fixed.rate * fixed.across
    one = np.float32(_ONE)
    for i in range(max(first, 0), min(stop, len(image))):
        here = image[i]
        under = image[min(i + 1, len(image) - 1)]
        after = image[i, 1:]
        behind = following[i]
        p, q = down[i + 1, 1:], right[i + 1, 1:]
        for j in range(len(after)):
            a = np.float32(p[j]) + rate * (under[j] - here[j])
            b = np.float32(q[j]) + rate * (after[j] - here[j])
            c = np.float32(0)
            if onward is not None:
                c = np.float32(onward[i, j]) + rate_across * (behind[j] - here[j])
            shrink = min(one / np.sqrt(a * a + b * b + c * c + _TINY), keep)
            p[j], q[j] = _stored(a * shrink), _stored(b * shrink)
            if onward is not None:
                onward[i, j] = _stored(c * shrink)
        # The last column has no step to its right.
        p[len(after)] = _stored(min(max(keep * (p[len(after)] + rate * (under[-1] - here[-1])), -one), one))
        if onward is not None:
            onward[i, -1] = _stored(min(max(keep * (onward[i, -1] + rate_across * (behind[-1] - here[-1])), -one), one))


@inlined
def _stored(dual: np.float32) -> np.int16:
    return np.int16(np.int32(np.rint(dual)))
