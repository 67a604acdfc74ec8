"""Bilinear interpolation at a tile of points, and its adjoint. Any trajectory's projectors are built on these.

An image is held with each pixel beside the one in the next row. A point's four neighbours are then one plain load,
where a vector gather would take four slow ones.
"""

from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Flat
from tomodsm.numerics.arrays import aligned
from tomodsm.numerics.jit import inlined
from tomodsm.numerics.lanes import FLOATS, fused, less, load, store, zeros
from tomodsm.numerics.lookups import add_quads, quads

Paired = Array  # (image, row, column, this row or the next)

SIDE = FLOATS  # Of a tile, so that each of its rows is one vector.
POINTS = SIDE * SIDE


class Patch(NamedTuple):
    """Room for one thread. All but the last are (point)."""

    minor: Flat  # Each point's place in the tile, along the axis that changes from point to point,
    major: Flat  # and along the other.
    indices: Flat  # Where its four neighbours start in a paired image.
    rightward: Flat  # How far it lies beyond the first of them,
    downward: Flat
    gains: Flat
    values: Flat
    lines: Array  # (4, point): room for rays.

    @classmethod
    def empty(cls) -> "Patch":
        floats = aligned((10, POINTS), np.float32)
        floats[1], floats[0] = np.divmod(np.arange(POINTS), SIDE)
        return cls(
            floats[0], floats[1], aligned((POINTS,), np.uint32), floats[2], floats[3], floats[4], floats[5], floats[6:]
        )


@inlined
def locate(tile: Patch, point: int, row: np.float32, column: np.float32, width: np.int32) -> None:
    """Note where a point lies in a paired image that is `width` columns wide. It must lie within it."""
    top, left = np.int32(row), np.int32(column)
    tile.indices[point] = np.int32(2) * np.int32(np.int32(top * width) + left)
    tile.downward[point] = row - np.float32(top)
    tile.rightward[point] = column - np.float32(left)


@inlined
def gather(paired: Paired, start: int, tile: Patch) -> None:
    """Add the image that begins at `start`, times the gains, to the tile's values."""
    for at in range(0, POINTS, FLOATS):
        first, below, right, diagonal = quads(paired, start, tile.indices, at)
        down = load(tile.downward, at)
        left, right = fused(down, less(below, first), first), fused(down, less(diagonal, right), right)
        value = fused(load(tile.rightward, at), less(right, left), left)
        store(tile.values, at, fused(value, load(tile.gains, at), load(tile.values, at)))


@inlined
def scatter(tile: Patch, paired: Paired, start: int) -> None:
    """The adjoint of `gather`, for values that hold their gains already."""
    for at in range(0, POINTS, FLOATS):
        value, down = load(tile.values, at), load(tile.downward, at)
        right = fused(value, load(tile.rightward, at), zeros())
        left = less(value, right)
        below, diagonal = fused(left, down, zeros()), fused(right, down, zeros())
        add_quads(paired, start, tile.indices, at, (less(left, below), below, less(right, diagonal), diagonal))
