"""The parts of our FFT. Sixteen rows at a time are transposed into a block of lanes, and transformed together.

1. After the transpose, one value holds the same sample of every row. Each two rows count as the real and imaginary
   parts of one, so sixteen rows cost eight complex transforms.
2. The block is transformed in place by decimation in frequency (Gentleman and Sande 1966), with radices 2, 3, 4 and 5.
   No data move between lanes, so the code reads like a scalar FFT. Lengths must come from `fast_length`.
3. The result is left in digit-reversed order. A recipe says where each wanted sample lies and what to multiply it by,
   so reordering, padding, cropping and filtering all happen in the one copy out.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tomodsm.axes import Flat, Indices, Signals, Vector
from tomodsm.numerics.jit import subroutine
from tomodsm.numerics.lanes import WIDTH, load, store, zeros
from tomodsm.numerics.transposes import transpose

ROWS = 2 * WIDTH  # Real rows go in pairs, as the two parts of a lane.


class Lines(NamedTuple):
    """Rows of floats, however far apart. Kernels are compiled once for this, and not for each layout of an array."""

    floats: Flat  # Flat, from the start of the first row to the end of the last.
    rows: int
    length: int
    step: int


class Passes(NamedTuple):
    radices: Vector
    twiddles: Vector
    forward: Indices  # Where `transform` leaves each frequency.
    inverse: Indices  # The same for the inverse transform, which is the forward one read backwards.


def lines_of(rows: Signals) -> Lines:
    """Describe a float32 or complex64 array whose rows are each contiguous."""
    floats = rows.view(np.float32)
    count, length = floats.shape
    step = floats.strides[0] // 4 if count > 1 else length
    if not floats.flags.c_contiguous:
        floats = as_strided(floats, ((count - 1) * step + length,), (4,))
    return Lines(floats.reshape(-1), count, length, step)


@lru_cache(maxsize=64)
def plan_for(n: int) -> Passes:
    radices = []
    order = np.zeros(n, np.intp)
    digits = np.arange(n)
    span = n
    for radix in (5, 3, 2, 4):
        # Twos go in fours, but for an odd one out.
        while span % radix == 0 and (radix != 2 or span.bit_length() % 2 == 0):
            span //= radix
            radices.append(radix)
            order += digits % radix * span
            digits //= radix
    if span != 1:
        raise ValueError(f"n must come from fast_length, got {n}")
    twiddles = np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64)
    return Passes(np.array(radices), twiddles, order, order[-np.arange(n)])


@subroutine
def transform(x: Flat, start: int, plan: Passes) -> None:
    """Decimate in frequency the lanes from float `start` on, in place, leaving them in digit-reversed order."""
    w = plan.twiddles
    span = n = len(w)
    for radix in plan.radices:
        span //= radix
        s, stride = span * ROWS, n // (radix * span)  # From one input of a butterfly to the next; and its twiddles.
        for first in range(start, start + n * ROWS, radix * s):
            for j in range(span):
                i, k = first + j * ROWS, np.uintp(j * stride)
                a, b = load(x, i), load(x, i + s)
                if radix == 4:
                    c, d = load(x, i + 2 * s), load(x, i + 3 * s)
                    odd = (b - d) * -1j
                    store(x, i, (a + c) + (b + d))
                    store(x, i + s, (a - c + odd) * w[k])
                    store(x, i + 2 * s, ((a + c) - (b + d)) * w[k + k])
                    store(x, i + 3 * s, (a - c - odd) * w[k + k + k])
                elif radix == 2:
                    store(x, i, a + b)
                    store(x, i + s, (a - b) * w[k])
                elif radix == 3:
                    c = load(x, i + 2 * s)
                    even = a - (b + c) * 0.5
                    odd = (b - c) * -0.8660254j
                    store(x, i, a + (b + c))
                    store(x, i + s, (even + odd) * w[k])
                    store(x, i + 2 * s, (even - odd) * w[k + k])
                else:
                    c, d, e = load(x, i + 2 * s), load(x, i + 3 * s), load(x, i + 4 * s)
                    even = a + (b + e) * 0.30901699 - (c + d) * 0.80901699
                    even2 = a - (b + e) * 0.80901699 + (c + d) * 0.30901699
                    odd = ((b - e) * 0.95105652 + (c - d) * 0.58778525) * -1j
                    odd2 = ((b - e) * 0.58778525 - (c - d) * 0.95105652) * -1j
                    store(x, i, a + (b + e) + (c + d))
                    store(x, i + s, (even + odd) * w[k])
                    store(x, i + 2 * s, (even2 + odd2) * w[k + k])
                    store(x, i + 3 * s, (even2 - odd2) * w[k + k + k])
                    store(x, i + 4 * s, (even - odd) * w[k + k + k + k])


@subroutine
def read(lines: Lines, first: int, block: Flat) -> None:
    """Copy sixteen rows, from `first` on, to the lanes of the block."""
    floats, rows, length, step = lines
    tiled = length // ROWS * ROWS if first + ROWS <= rows else 0
    for i in range(0, tiled, ROWS):
        transpose(floats, first * step + i, step, block, i * ROWS, ROWS)
    clear(block, tiled, length)
    for row in range(first, min(first + ROWS, rows)):
        for i in range(tiled, length):
            block[np.uintp(i * ROWS + row - first)] = floats[np.uintp(row * step + i)]


@subroutine
def write(block: Flat, lines: Lines, first: int) -> None:
    floats, rows, length, step = lines
    tiled = length // ROWS * ROWS if first + ROWS <= rows else 0
    for i in range(0, tiled, ROWS):
        transpose(block, i * ROWS, ROWS, floats, first * step + i, step)
    for row in range(first, min(first + ROWS, rows)):
        for i in range(tiled, length):
            floats[np.uintp(row * step + i)] = block[np.uintp(i * ROWS + row - first)]


@subroutine
def clear(block: Flat, first: int, stop: int) -> None:
    for i in range(first, stop):
        store(block, i * ROWS, zeros())


@subroutine
def take(block: Flat, order: Indices, gains: Vector, out: Flat) -> None:
    for i in range(len(order)):
        store(out, i * ROWS, load(block, order[i] * ROWS) * gains[i])
