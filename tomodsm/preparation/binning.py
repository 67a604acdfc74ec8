"""Fewer, larger pixels."""

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import AnyShape


def binned(frames: ArrayLike, factor: int) -> AnyShape:
    """Return the float32 mean of each `factor` by `factor` pixels. Bin counts, and not their logarithm.

    `frames` is (row, column) or (view, row, column). Rows and columns that fill no bin are dropped from the end.
    A single row stays one.

    >>> binned([[1, 3, 5], [3, 5, 7]], 2)
    array([[3.]], dtype=float32)
    """
    given = checks.array("frames", frames, "(row, column) or (view, row, column)", (2, 3))
    factor = checks.count("factor", factor, 1)
    rows, columns = given.shape[-2:]
    if factor > columns or 1 < rows < factor:
        raise ValueError(f"factor must be at most the frames' size, {rows} x {columns}, got {factor}")
    return block_means(given, min(factor, rows), factor)


def block_means(frames: AnyShape, down: int, across: int) -> AnyShape:
    """Return the means of blocks of so many rows and columns, which are the last two axes."""
    rows, columns = frames.shape[-2] // down * down, frames.shape[-1] // across * across
    by_rows = frames[..., 0:rows:down, :columns].astype(np.float32)
    for row in range(1, down):  # NumPy sums over a short axis far more slowly.
        by_rows += frames[..., row:rows:down, :columns]
    total = by_rows[..., ::across].copy()
    for column in range(1, across):
        total += by_rows[..., column::across]
    return total / np.float32(down * across)
