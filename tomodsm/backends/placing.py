"""Where a bundle of a cone's views sees each column of voxels. The kernels in `footprints` go by it."""

from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Flat, PerView, Vector
from tomodsm.numerics.arrays import aligned
from tomodsm.numerics.jit import inlined, subroutine
from tomodsm.numerics.lanes import FLOATS

# Empirical, from timings:
TAPS = 3  # Detector columns that are mixed at a time. A footprint seldom touches more.
BUNDLE = 12  # The most views that share a look-up.
TILE = 64  # Voxel columns that are done together. Their voxels and their footprints stay in cache.


class Footprint(NamedTuple):
    """Where a voxel column is seen. Lengths are in pixels. `zoom` is its magnification over the axis's."""

    divergence: np.float32
    center: np.float32  # The axis, from the outer edge of the first column.
    width: np.float32  # Of a voxel.
    gain: np.float32  # Times the zoom's square, and going back, over the zoom of the bundle.
    # Along a voxel column, result k lies at `offset + scale * (slope + k * step)` in the table.
    # The scale is the zoom going back, and its inverse going forward.
    offset: np.float32
    slope: np.float32
    step: np.float32
    spread: np.float32  # The length that a result covers, over the step.
    first_block: int  # The results at hand, in blocks of `FLOATS`.
    stop_block: int
    terms: int  # For each view.
    is_forward: bool
    margin: int  # Entries by which a table is continued at each end, for all that may be read there.


class Placed(NamedTuple):
    """Room for where a bundle of views sees each voxel column of a tile."""

    floats: Array  # (6, TILE): where in the table the first result ends, the step, the distance, and room.
    blocks: Array  # (2, TILE): the first block of results that meets the table, and the stop block.
    columns: Array  # (term, TILE): the first of a term's `TAPS` detector columns, counted through all the views.
    shares: Array  # (term, tap, TILE): of those columns. A view has one term, unless its footprints are wide.
    tables: Array  # (TILE + 1, margin + entry + margin), which start as zeros. A look-up may load from the spare one.
    overlaps: Flat  # One voxel column's, with each detector row.

    @classmethod
    def empty(cls, footprint: Footprint, entries: int) -> "Placed":
        terms = BUNDLE * footprint.terms
        tables = aligned((TILE + 1, entries + 2 * footprint.margin), np.float32, zero=True)
        return cls(
            np.empty((6, TILE), np.float32),
            np.empty((2, TILE), np.int32),
            np.empty((terms, TILE), np.int32),
            np.empty((terms, TAPS, TILE), np.float32),
            tables,
            aligned((footprint.stop_block * FLOATS,) if footprint.is_forward else (0,), np.float32),
        )


@subroutine
def place(
    x: Vector, y: Vector, cos: PerView, sin: PerView, views: tuple[int, int], columns: int, entries: int,
    footprint: Footprint, placed: Placed,
) -> int:  # fmt: skip
    """Find where a bundle of views sees each voxel column. Return its number of terms, or 0 if none meets the table."""
    first, stop = views
    mean_cos = mean_sin = np.float32(0)
    for view in range(first, stop):
        mean_cos += cos[view] / np.float32(stop - first)
        mean_sin += sin[view] / np.float32(stop - first)
    if not _place_upward(x, y, mean_cos, mean_sin, entries, footprint, placed):
        return 0
    for view in range(first, stop):
        _place_across(x, y, cos[view], sin[view], view, columns, (view - first) * footprint.terms, footprint, placed)
    return (stop - first) * footprint.terms


@inlined
def _place_upward(
    x: Vector, y: Vector, cos: np.float32, sin: np.float32, entries: int, footprint: Footprint, placed: Placed
) -> bool:
    """Find where each voxel column's results lie in the table, and return whether any does. These loops vectorise."""
    half, one = np.float32(0.5), np.float32(1)
    ends, steps, distances = placed.floats[0], placed.floats[1], placed.floats[2]
    firsts, stops = placed.blocks[0], placed.blocks[1]
    for i in range(len(x)):
        distances[i] = one + footprint.divergence * (y[i] * cos - x[i] * sin)
        scale = distances[i] if footprint.is_forward else one / distances[i]
        steps[i] = scale * footprint.step
        ends[i] = footprint.offset + scale * footprint.slope + half * steps[i] * footprint.spread
    lowest = np.float32(footprint.first_block - 1)
    highest = np.float32(footprint.stop_block)
    for i in range(len(x)):
        blocks_a_unit = one / (steps[i] * np.float32(FLOATS))
        first = np.floor((steps[i] - ends[i]) * blocks_a_unit)
        stop = np.ceil((np.float32(entries - 1) - ends[i] + steps[i] * footprint.spread) * blocks_a_unit)
        firsts[i], stops[i] = np.int32(max(first, lowest)), np.int32(min(stop, highest))
    most, first_block = np.int32(0), np.int32(footprint.first_block)
    for i in range(len(x)):
        most = max(most, np.int32(stops[i] - max(firsts[i], first_block)))
    return bool(most > 0)


@inlined
def _place_across(
    x: Vector, y: Vector, cos: np.float32, sin: np.float32, view: int, columns: int, first_term: int,
    footprint: Footprint, placed: Placed,
) -> None:  # fmt: skip
    """Find the detector columns on which one view sees each voxel column, and their shares. These loops vectorise."""
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    distances, lefts, rights, gains = placed.floats[2], placed.floats[3], placed.floats[4], placed.floats[5]
    for i in range(len(x)):
        zoom = one / (one + footprint.divergence * (y[i] * cos - x[i] * sin))
        across = (x[i] * cos + y[i] * sin) * zoom
        # Footprints of this width meet edge to edge, along the grid's axis that lies most across the ray.
        turn = across * footprint.divergence
        width = footprint.width * zoom * max(abs(cos + turn * sin), abs(sin - turn * cos))
        lefts[i] = footprint.center + across - half * width
        rights[i] = lefts[i] + width
        gains[i] = footprint.gain * zoom * zoom * (one if footprint.is_forward else distances[i]) / width
    last = np.float32(columns - TAPS * footprint.terms)
    for term in range(footprint.terms):
        firsts, before = placed.columns[first_term + term], np.int32(view * columns)
        shares = placed.shares[first_term + term]
        a, b, c, skipped = shares[0], shares[1], shares[2], np.float32(TAPS * term)
        for i in range(len(x)):
            column = min(max(np.floor(lefts[i]), zero), last) + skipped
            left, right = lefts[i] - column, rights[i] - column
            firsts[i] = before + np.int32(column)
            a[i] = gains[i] * max(min(right, one) - max(left, zero), zero)
            b[i] = gains[i] * max(min(right - one, one) - max(left - one, zero), zero)
            c[i] = gains[i] * max(min(right - one - one, one) - max(left - one - one, zero), zero)
