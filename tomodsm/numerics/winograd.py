"""Convolve up to 16 channels by 3 x 3 x 3 kernels, with a quarter of the products (Winograd; Lavin and Gray 2016).

Within a slice, a square of 4 x 4 results depends on 6 x 6 inputs. These are transformed to 36 terms, in which the
convolution is a plain product. Across slices it is a direct sum, so a slice is the same in whichever slab it lies.
"""

from typing import Any, NamedTuple

import numpy as np

from tomodsm.axes import AnyShape, Array, Indices, Vector
from tomodsm.numerics.arrays import Scratch, aligned
from tomodsm.numerics.jit import inlined, kernel, subroutine
from tomodsm.numerics.lanes import FLOATS, filled, fused, greater, load, prefetch, store, zeros

Features = Array  # (slice, row, column, channel)
Terms = Array  # (term, square, channel)

MARGIN = 5  # Rows and columns that must follow a box. Its last squares read them.
_RESULTS, _INPUTS = 4, 6  # Along a square's side.
_TERMS = _INPUTS**2
_TOGETHER = 6  # Squares whose sums fill the registers of AVX2.
_BATCH = 3 * _TOGETHER  # Empirical, from timings: the squares that go down the slices together.
# The terms are a polynomial's values at 0, at plus and minus these, and at infinity.
_P, _Q = 0.625, 1.5  # Empirical: they round a quarter as badly as the usual 1 and 2.
_POINTS = np.array([0, _P, -_P, _Q, -_Q])
_TAPS_TO_TERMS = np.array([*([1, x, x**2] / np.prod(x - _POINTS[x != _POINTS]) for x in _POINTS), [0, 0, 1]])

_scratch = Scratch()


class Box(NamedTuple):
    """Its corners, as (slice, row, column). It stops before the high one."""

    low: Indices
    high: Indices


class Layer(NamedTuple):
    weights: Array  # (term, slice, channel before, channel after)
    bias: Vector
    floor: np.float32  # The input is raised to this.

    @classmethod
    def of(cls, kernels: Array, bias: Vector, rectifies: bool) -> "Layer":
        """`kernels` is (channel after, channel before, 3, 3, 3), as in PyTorch."""
        after, before = kernels.shape[:2]
        terms = np.einsum("ik,jl,abzkl->ijzba", _TAPS_TO_TERMS, _TAPS_TO_TERMS, kernels).reshape(_TERMS, 3, before, -1)
        weights = aligned((_TERMS, 3, before, FLOATS), np.float32, zero=True)
        weights[..., :after] = terms
        return cls(weights, np.pad(bias, (0, FLOATS - after)), np.float32(0 if rectifies else -3e38))


def convolve(features: Features, layer: Layer, box: Box, out: Features, plus: Features | None = None) -> None:
    """Write a box of `out`. It and `plus` have 16 channels, and the `features` may have fewer.

    The box must not touch a face. The features within `MARGIN` after its rows and columns must be finite.
    """
    room = _scratch("terms", (4, _TERMS, _BATCH, FLOATS))
    room.fill(0)  # A batch that is not full must not compute with stale bits.
    _convolve(features, layer, *box, out[:0] if plus is None else plus, room, out)


@kernel
def _convolve(
    features: Features, layer: Layer, low: Indices, high: Indices, plus: Features, room: Array, out: Features
) -> None:
    """`room` is (4, term, square, channel): the terms of the last three slices, and then their products."""
    down, across = (high[1] - low[1] - 1) // _RESULTS + 1, (high[2] - low[2] - 1) // _RESULTS + 1
    for first in range(0, down * across, _BATCH):
        count = min(_BATCH, down * across - first)
        for at in range(low[0] - 1, high[0] + 1):
            for square in range(count):
                row, column = _corner(first + square, across, low)
                _to_terms(features, at, row - 1, column - 1, layer.floor, square, room[at % 3])
            if at <= low[0]:
                continue
            for term in range(_TERMS):
                for square in range(0, count, _TOGETHER):
                    _multiply(room, at - 2, layer.weights, term, square)
            for square in range(count):
                row, column = _corner(first + square, across, low)
                _from_terms(room[3], square, layer.bias, plus, at - 1, row, column, high, out)


@inlined
def _corner(square: int, across: int, low: Indices) -> tuple[int, int]:
    return low[1] + square // across * _RESULTS, low[2] + square % across * _RESULTS


@subroutine
def _to_terms(features: Features, at: int, row: int, column: int, floor: np.float32, square: int, out: Terms) -> None:
    _, rows, columns, channels = features.shape
    step = _BATCH * FLOATS  # From one term to the next.
    for i in range(_INPUTS):
        start = ((at * rows + row + i) * columns + column) * channels
        for j in range(_RESULTS):  # The next slice is too far away for the processor to foresee.
            prefetch(features, start + (rows * columns + j + 2) * channels)
        _spread(features, start, channels, floor, out, square * FLOATS + i * _INPUTS * step, step)
    for j in range(_INPUTS):
        start = square * FLOATS + j * step
        _spread(out, start, _INPUTS * step, np.float32(-3e38), out, start, _INPUTS * step)


@inlined
def _spread(source: Array, start: int, step: int, floor: np.float32, out: Terms, to: int, out_step: int) -> None:
    """Turn six inputs along one axis into six terms. The `source` is flat, like (input, channel)."""
    a, b, c, d, e, f = _six(source, start, step)
    least = filled(floor)
    a, b, c = greater(a, least), greater(b, least), greater(c, least)
    d, e, f = greater(d, least), greater(e, least), greater(f, least)
    store(out, to, e - c * (_P**2 + _Q**2) + a * (_P * _Q) ** 2)
    store(out, to + out_step, (e - c * _Q**2) + (d - b * _Q**2) * _P)
    store(out, to + 2 * out_step, (e - c * _Q**2) - (d - b * _Q**2) * _P)
    store(out, to + 3 * out_step, (e - c * _P**2) + (d - b * _P**2) * _Q)
    store(out, to + 4 * out_step, (e - c * _P**2) - (d - b * _P**2) * _Q)
    store(out, to + 5 * out_step, f - d * (_P**2 + _Q**2) + b * (_P * _Q) ** 2)


@inlined
def _multiply(room: Array, first_slice: int, weights: Array, term: int, square: int) -> None:
    """Sum one term of `_TOGETHER` squares over three slices and all channels. See `_convolve` for the (4, ...) room."""
    a = b = c = d = e = f = zeros()
    for at in range(3):
        inputs, layer = room[(first_slice + at) % 3, term, square:], weights[term, at]
        for channel in range(len(layer)):
            weight = load(layer, channel * FLOATS)
            a = fused(filled(inputs[0, channel]), weight, a)
            b = fused(filled(inputs[1, channel]), weight, b)
            c = fused(filled(inputs[2, channel]), weight, c)
            d = fused(filled(inputs[3, channel]), weight, d)
            e = fused(filled(inputs[4, channel]), weight, e)
            f = fused(filled(inputs[5, channel]), weight, f)
    for k, total in enumerate((a, b, c, d, e, f)):
        store(room[3, term], (square + k) * FLOATS, total)


@subroutine
def _from_terms(
    terms: Terms,
    square: int,
    bias: Vector,
    plus: Features,
    at: int,
    row: int,
    column: int,
    high: Indices,
    out: Features,
) -> None:
    _, rows, columns, _ = out.shape
    step = _BATCH * FLOATS
    for j in range(_INPUTS):
        start = square * FLOATS + j * step
        for i, result in enumerate(_results(terms, start, _INPUTS * step)):
            store(terms, start + i * _INPUTS * step, result)
    for i in range(min(_RESULTS, high[1] - row)):
        for j, result in enumerate(_results(terms, square * FLOATS + i * _INPUTS * step, step)):
            if column + j < high[2]:
                to = ((at * rows + row + i) * columns + column + j) * FLOATS
                prefetch(out, to + rows * columns * FLOATS)
                store(out, to, result + load(bias, 0) + (load(plus, to) if len(plus) else zeros()))


@inlined
def _results(terms: Terms, start: int, step: int) -> tuple[Any, Any, Any, Any]:
    """Turn six terms along one axis into four results."""
    a, b, c, d, e, f = _six(terms, start, step)
    return (
        (b + c) + (d + e) + a,
        (b - c) * _P + (d - e) * _Q,
        (b + c) * _P**2 + (d + e) * _Q**2,
        (b - c) * _P**3 + (d - e) * _Q**3 + f,
    )


@inlined
def _six(values: AnyShape, at: int, step: int) -> tuple[Any, Any, Any, Any, Any, Any]:
    a, b, c = load(values, at), load(values, at + step), load(values, at + 2 * step)
    return a, b, c, load(values, at + 3 * step), load(values, at + 4 * step), load(values, at + 5 * step)
