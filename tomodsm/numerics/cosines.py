"""The orthonormal DCT-II of eight samples, along each axis of sixteen square or cubic blocks at once.

The blocks lie side by side, as (sample or coefficient in a block, block). Sums and differences of mirrored samples
halve the work (Chen, Smith and Fralick 1977).
"""

from typing import Any

import numpy as np

from tomodsm.axes import AnyShape, Array
from tomodsm.numerics.jit import inlined, subroutine
from tomodsm.numerics.lanes import FLOATS, load, store

SIDE = 8

_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (np.float32(np.cos(k * np.pi / 16) / 2) for k in range(1, 8))


@subroutine
def to_cosines(blocks: Array) -> None:
    """Transform (voxel, block) blocks in place, along each of their axes."""
    step = FLOATS
    while step < blocks.size:
        for start in range(0, blocks.size, step * SIDE):
            for at in range(start, start + step, FLOATS):
                x0, x1, x2, x3 = _load_four(blocks, at, step)
                x7, x6, x5, x4 = _load_four(blocks, at + 7 * step, -step)
                s0, s1, s2, s3 = x0 + x7, x1 + x6, x2 + x5, x3 + x4
                _store_four(blocks, at + step, 2 * step, _odd(x0 - x7, x1 - x6, x2 - x5, x3 - x4))
                y0, y4, y2, y6 = _turned(s0 + s3, s1 + s2, s0 - s3, s1 - s2)
                _store_four(blocks, at, 2 * step, (y0, y2, y4, y6))
        step *= SIDE


@subroutine
def from_cosines(blocks: Array) -> None:
    """Undo `to_cosines` on (coefficient, block) blocks."""
    step = FLOATS
    while step < blocks.size:
        for start in range(0, blocks.size, step * SIDE):
            for at in range(start, start + step, FLOATS):
                y0, y2, y4, y6 = _load_four(blocks, at, 2 * step)
                outer, inner, outer_slope, inner_slope = _turned(y0, y4, y2, y6)
                s0, s1, s2, s3 = outer + outer_slope, inner + inner_slope, inner - inner_slope, outer - outer_slope
                y1, y3, y5, y7 = _load_four(blocks, at + step, 2 * step)
                d0, d1, d2, d3 = _odd(y1, y3, y5, y7)
                _store_four(blocks, at, step, (s0 + d0, s1 + d1, s2 + d2, s3 + d3))
                _store_four(blocks, at + 7 * step, -step, (s0 - d0, s1 - d1, s2 - d2, s3 - d3))
        step *= SIDE


@inlined
def _odd(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Between the differences and the odd coefficients. The matrix is symmetric, so it serves both ways."""
    return (
        a * _C1 + b * _C3 + c * _C5 + d * _C7,
        a * _C3 - b * _C7 - c * _C1 - d * _C5,
        a * _C5 - b * _C1 + c * _C7 + d * _C3,
        a * _C7 - b * _C5 + c * _C3 - d * _C1,
    )


@inlined
def _turned(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """The last stage of the even coefficients, in the order 0, 4, 2, 6. It serves both ways too."""
    return (a + b) * _C4, (a - b) * _C4, c * _C2 + d * _C6, c * _C6 - d * _C2


@inlined
def _load_four(blocks: AnyShape, at: int, step: int) -> tuple[Any, Any, Any, Any]:
    return load(blocks, at), load(blocks, at + step), load(blocks, at + 2 * step), load(blocks, at + 3 * step)


@inlined
def _store_four(blocks: AnyShape, at: int, step: int, four: tuple[Any, Any, Any, Any]) -> None:
    store(blocks, at, four[0])
    store(blocks, at + step, four[1])
    store(blocks, at + 2 * step, four[2])
    store(blocks, at + 3 * step, four[3])
