"""Single-precision FFTs of many rows or columns, eight complex transforms to a SIMD register.

SciPy's wheels use 128-bit registers only, and its FFTs alone would take most of our time;
`benchmarks/speed.py` measures both. Transforms are not normalised. Sample `i` of a real row sits
at index `(start + i) mod n`, so padding and cropping cost nothing. Rows must be contiguous.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tomodsm.numerics.arrays import Array, aligned
from tomodsm.numerics.jit import kernel
from tomodsm.numerics.lanes import WIDTH, load, prefetch, store, transpose

_ROWS = 2 * WIDTH  # Real rows go in pairs, as the two parts of a lane.


class _Plan(NamedTuple):
    radices: Array
    twiddles: Array
    forward: Array  # Where `_transform` leaves each frequency.
    inverse: Array  # The same for the inverse transform, which is the forward one read backwards.


def fast_length(least: float) -> int:
    """Return the smallest length that is at least `least` and that these transforms take."""
    odd_parts = (1, 3, 5, 9, 15, 25, 27, 45, 75, 135)
    return min(odd * 2 ** max(3, int(np.ceil(np.log2(max(least, 1) / odd)))) for odd in odd_parts)


def rfft(rows: Array, n: int, out: Array, start: int = 0) -> None:
    """Write the first frequencies of each real row, zero-padded to `n`, to `out`."""
    _rfft(rows, _wrapped(start, rows, n), out.view(np.float32), _plan(n), *_blocks(n))


def irfft(spectra: Array, n: int, out: Array, start: int = 0) -> None:
    """Write the real rows whose first frequencies are `spectra` to `out`."""
    plan = _plan(n)
    _irfft(spectra.view(np.float32), plan.inverse[_wrapped(start, out, n)], out, plan, *_blocks(n))


def convolve(rows: Array, response: Array, out: Array, start: int = 0, weights: Array | None = None) -> None:
    """Filter each row, circularly, by a real and even `response` given at all n frequencies.

    The result is multiplied, while it is in cache, by float32 `weights`: (row, 1) or (row, column).
    """
    n = len(response)
    plan, gains = _plan(n), (response / n).astype(np.float32)
    weights = np.ones((len(rows), 1), np.float32) if weights is None else weights
    _convolve(rows, gains, plan.inverse[_wrapped(start, out, n)], weights, out, plan, *_blocks(n))


def fft_columns(grid: Array, n: int, source: Array, target: Array, *, inverse: bool) -> None:
    """Transform each column in place. The width of `grid` must be a multiple of `WIDTH`.

    The first rows of `grid` add to the samples, `n` in all, at indices `source`. They are
    replaced by the result at indices `target`.
    """
    plan = _plan(n)
    order = plan.inverse if inverse else plan.forward
    _fft_columns(grid, source, order[target], plan, aligned((4, n, WIDTH), np.complex64))


def _wrapped(start: int, rows: Array, n: int) -> Array:
    if rows.shape[1] > n:
        raise ValueError(f"rows must be at most n = {n} long, got {rows.shape[1]}")
    return (start + np.arange(rows.shape[1])) % n


def _blocks(n: int) -> tuple[Array, Array]:
    """Return one block to transform in, and one that holds rows on their way in or out."""
    return aligned((n, WIDTH), np.complex64), aligned((n + 2, WIDTH), np.complex64)


@lru_cache(maxsize=64)
def _plan(n: int) -> _Plan:
    radices, order, digits, span = [], np.zeros(n, np.intp), np.arange(n), n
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
    return _Plan(np.array(radices), twiddles, order, order[-np.arange(n)])


@kernel
def _transform(x: Array, plan: _Plan) -> None:
    """Decimate in frequency, in place, leaving the result in digit-reversed order."""
    span = len(x)
    for radix in plan.radices:
        span //= radix
        if radix == 4:
            _radix4(x, plan.twiddles, span)
        elif radix == 2:
            _radix2(x, plan.twiddles, span)
        elif radix == 3:
            _radix3(x, plan.twiddles, span)
        else:
            _radix5(x, plan.twiddles, span)


@kernel
def _radix2(x: Array, w: Array, span: int) -> None:
    s, stride = span * WIDTH, len(x) // (2 * span)
    for first in range(0, x.size, 2 * s):
        for j in range(span):
            i = first + j * WIDTH
            a, b = load(x, i), load(x, i + s)
            store(x, i, a + b)
            store(x, i + s, (a - b) * w[np.uintp(j * stride)])


@kernel
def _radix3(x: Array, w: Array, span: int) -> None:
    s, stride = span * WIDTH, len(x) // (3 * span)
    for first in range(0, x.size, 3 * s):
        for j in range(span):
            i, k = first + j * WIDTH, np.uintp(j * stride)
            a, b, c = load(x, i), load(x, i + s), load(x, i + 2 * s)
            even, odd = a - (b + c) * 0.5, (b - c) * -0.8660254j
            store(x, i, a + (b + c))
            store(x, i + s, (even + odd) * w[k])
            store(x, i + 2 * s, (even - odd) * w[k + k])


@kernel
def _radix4(x: Array, w: Array, span: int) -> None:
    s, stride = span * WIDTH, len(x) // (4 * span)
    for first in range(0, x.size, 4 * s):
        for j in range(span):
            i, k = first + j * WIDTH, np.uintp(j * stride)
            a, b, c, d = load(x, i), load(x, i + s), load(x, i + 2 * s), load(x, i + 3 * s)
            odd = (b - d) * -1j
            store(x, i, (a + c) + (b + d))
            store(x, i + s, (a - c + odd) * w[k])
            store(x, i + 2 * s, ((a + c) - (b + d)) * w[k + k])
            store(x, i + 3 * s, (a - c - odd) * w[k + k + k])


@kernel
def _radix5(x: Array, w: Array, span: int) -> None:
    s, stride = span * WIDTH, len(x) // (5 * span)
    for first in range(0, x.size, 5 * s):
        for j in range(span):
            i, k = first + j * WIDTH, np.uintp(j * stride)
            a, b, c = load(x, i), load(x, i + s), load(x, i + 2 * s)
            d, e = load(x, i + 3 * s), load(x, i + 4 * s)
            even = a + (b + e) * 0.30901699 - (c + d) * 0.80901699
            even2 = a - (b + e) * 0.80901699 + (c + d) * 0.30901699
            odd = ((b - e) * 0.95105652 + (c - d) * 0.58778525) * -1j
            odd2 = ((b - e) * 0.58778525 - (c - d) * 0.95105652) * -1j
            store(x, i, a + (b + e) + (c + d))
            store(x, i + s, (even + odd) * w[k])
            store(x, i + 2 * s, (even2 + odd2) * w[k + k])
            store(x, i + 3 * s, (even2 - odd2) * w[k + k + k])
            store(x, i + 4 * s, (even - odd) * w[k + k + k + k])


@kernel
def _read(rows: Array, block: Array) -> None:
    """Copy the first sixteen rows to the lanes of the block."""
    floats = block.view(np.float32)
    tiled = rows.shape[1] // _ROWS * _ROWS if len(rows) >= _ROWS else 0
    for i in range(0, tiled, _ROWS):
        transpose(rows, i, rows.strides[0] // 4, floats, i * _ROWS, _ROWS)
    for i in range(tiled, rows.shape[1]):
        for row in range(_ROWS):
            floats[i, row] = rows[row, i] if row < len(rows) else 0


@kernel
def _write(block: Array, rows: Array) -> None:
    floats = block.view(np.float32)
    tiled = rows.shape[1] // _ROWS * _ROWS if len(rows) >= _ROWS else 0
    for i in range(0, tiled, _ROWS):
        transpose(floats, i * _ROWS, _ROWS, rows, i, rows.strides[0] // 4)
    for i in range(tiled, rows.shape[1]):
        for row in range(min(_ROWS, len(rows))):
            rows[row, i] = floats[i, row]


@kernel
def _take(block: Array, order: Array, out: Array) -> None:
    for i in range(len(order)):
        store(out, i * WIDTH, load(block, order[i] * WIDTH))


@kernel
def _rfft(rows: Array, places: Array, out: Array, plan: _Plan, block: Array, stage: Array) -> None:
    for first in range(0, len(rows), _ROWS):
        _read(rows[first:], stage)
        block[:] = 0
        for i in range(len(places)):
            store(block, places[i] * WIDTH, load(stage, i * WIDTH))
        _transform(block, plan)
        for k in range(out.shape[1] // 2):
            up, down = load(block, plan.forward[k] * WIDTH), load(block, plan.inverse[k] * WIDTH)
            store(stage, 2 * k * WIDTH, (up + down) * 0.5)
            store(stage, (2 * k + 1) * WIDTH, (up - down) * -0.5j)
        _write(stage, out[first:])


@kernel
def _irfft(spectra: Array, order: Array, out: Array, plan: _Plan, block: Array, stage: Array) -> None:
    n, count = len(block), spectra.shape[1] // 2
    for first in range(0, len(out), _ROWS):
        _read(spectra[first : len(out)], stage)
        block[count : n - count + 1] = 0
        for k in range(count):
            real, imag = load(stage, 2 * k * WIDTH), load(stage, (2 * k + 1) * WIDTH) * 1j
            if k == 0 or 2 * k == n:
                store(block, k * WIDTH, real)
            else:
                store(block, k * WIDTH, real + imag)
                store(block, (n - k) * WIDTH, real - imag)
        _transform(block, plan)
        _take(block, order, stage)
        _write(stage, out[first:])


@kernel
def _convolve(
    rows: Array, gains: Array, order: Array, weights: Array, out: Array, plan: _Plan, block: Array, stage: Array
) -> None:
    n = len(block)
    for first in range(0, len(rows), _ROWS):
        _read(rows[first:], stage)
        stage[rows.shape[1] :] = 0
        _transform(stage[:n], plan)
        for k in range(n):
            store(block, k * WIDTH, load(stage, plan.forward[k] * WIDTH) * gains[k])
        _transform(block, plan)
        _take(block, order, stage)
        _write(stage, out[first:])
        for row in range(first, min(first + _ROWS, len(rows))):
            line, weight = out[row], weights[row]
            for i in range(len(line)):
                line[i] *= weight[i] if len(weight) > 1 else weight[0]


@kernel
def _fft_columns(grid: Array, source: Array, target: Array, plan: _Plan, blocks: Array) -> None:
    n, width = blocks.shape[1], grid.shape[1]
    for first in range(0, width, len(blocks) * WIDTH):  # Several blocks a visit: each row is a page away.
        count = min(len(blocks), (width - first) // WIDTH)
        blocks[:] = 0
        for row in range(len(source)):
            for b in range(count):
                prefetch(grid, (row + 12) * width + first + b * WIDTH)
                at = (b * n + source[row]) * WIDTH
                store(blocks, at, load(blocks, at) + load(grid, row * width + first + b * WIDTH))
        for b in range(count):
            _transform(blocks[b], plan)
        for row in range(len(target)):
            for b in range(count):
                prefetch(grid, (row + 12) * width + first + b * WIDTH)
                store(grid, row * width + first + b * WIDTH, load(blocks, (b * n + target[row]) * WIDTH))
