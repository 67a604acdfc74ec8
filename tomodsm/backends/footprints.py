"""The kernels of the cone-beam projector pair, which is distance-driven (De Man and Basu 2004).

A voxel's footprint on the detector is a rectangle, and it shares a pixel's value by their overlap. All the voxels of
an upright voxel column have the same detector columns, so those are mixed once for them all. Upward, an overlap is the
difference of a running sum at its two ends. That is a look-up whichever way the data go, so neither direction has to
scatter, and each is the other's exact adjoint.

A table holds the running sum of a run of detector rows, or of slices. Eight neighbouring results lie nearly one entry
apart in it. So each is a line through its own entry, bent at the few entries by which it may have drifted from that.
This takes only plain loads. AVX-512 can look up sixteen at once instead, which is faster there and slow elsewhere.
"""

from typing import Any, NamedTuple

import numpy as np

from tomodsm.axes import Array, Indices, PerView, Signals, Vector
from tomodsm.numerics.arrays import aligned
from tomodsm.numerics.jit import inlined, kernel, subroutine
from tomodsm.numerics.lanes import (
    FLOATS,
    WIDTH,
    counting,
    counting_on,
    fused,
    halves,
    less,
    load,
    positive_part,
    preceding,
    store,
    zeros,
)
from tomodsm.numerics.lookups import can_look_up, load_halves, looked_up

# Empirical, from timings:
RUN = 4 * FLOATS - 1  # Detector rows that one pass holds at once. Longer runs waste fewer lanes, and take more memory.
LONG_RUN = 8 * FLOATS - 1  # Rows or slices in a table, where all are in memory.
GROUP = 4 * FLOATS  # Entries that are mixed with no loop. A table of rows has whole groups.
TAPS = 3  # Detector columns that are mixed at a time. A footprint seldom touches more.
TILE = 64  # Voxel columns that are done together, view by view. Their voxels and their footprints stay in cache.
_BATCH = 16  # Tables that are mixed before any is read, since a load across two fresh stores must wait for both.
_BITS = 32  # After the point, in a position of 64. Whole numbers give the same position in any slab.


class Footprint(NamedTuple):
    """Where a voxel column is seen. Lengths are in pixels. `zoom` is its magnification over the axis's."""

    divergence: np.float32
    center: np.float32  # The axis, from the outer edge of the first column.
    width: np.float32  # Of a voxel.
    gain: np.float32  # Times the zoom going back, and times its square going forward.
    # Along a voxel column, result k lies at `offset + scale * (slope + k * step)` in the table.
    # The scale is the zoom going back, and its inverse going forward.
    offset: np.float32
    slope: np.float32
    step: np.float32
    spread: np.float32  # The length that a result covers, over the step.
    first_block: int  # The results at hand, in blocks of `FLOATS`.
    stop_block: int
    margin: int  # Entries by which a table is continued at each end, for all that may be read there.


class Placed(NamedTuple):
    """Room for where one view sees each voxel column of a tile."""

    floats: Array  # (5, TILE): where in the table the first result ends, the step, and three rows of room.
    indices: Array  # (3, TILE): the first detector column, and the first and the stop block.
    shares: Array  # (tap, TILE): of that column and of the next ones.
    tables: Array  # (TILE + 1, margin + entry + margin), which start as zeros. A look-up may load from the spare one.

    @classmethod
    def empty(cls, taps: int, entries: int, margin: int) -> "Placed":
        tables = aligned((TILE + 1, entries + 2 * margin), np.float32)
        tables.fill(0)
        return cls(
            np.empty((5, TILE), np.float32), np.empty((3, TILE), np.int32), np.empty((taps, TILE), np.float32), tables
        )


class Line(NamedTuple):
    """Where a voxel column's results lie in a table."""

    start: int  # The least of the first eight's positions, each less its number. It has `_BITS` after the point.
    rise: int  # Of that, to the next eight.
    excess: Any  # Lanes: by how much each of eight exceeds it.
    places: Any  # Lanes: the positions of sixteen, from `start`.
    bends: int  # Entries by which one of eight may have drifted.


@kernel
def back_project(
    tables: Array, cos: PerView, sin: PerView, x: Vector, y: Vector, footprint: Footprint, placed: Placed, voxels: Array
) -> None:
    """Add the (view, column, entry) running sums of some rows to the (voxel column, slice) voxels at `x` and `y`."""
    _, columns, entries = tables.shape
    floats, indices, shares, mixed = placed
    margin = footprint.margin
    for first in range(0, len(x), TILE):
        tile_x, tile_y = x[first : first + TILE], y[first : first + TILE]
        for view in range(len(cos)):
            if not _place(tile_x, tile_y, cos[view], sin[view], columns, entries, footprint, False, placed):
                continue
            for batch in range(0, len(tile_x), _BATCH):
                some = range(batch, min(batch + _BATCH, len(tile_x)))
                for i in some:
                    to = (i - batch) * mixed.shape[1] + margin
                    _mix(tables, (view * columns + indices[0, i]) * entries, shares, i, mixed, to)
                    _continue(mixed, i - batch, margin)
                for i in some:
                    if indices[2, i] <= max(indices[1, i], footprint.first_block):
                        continue
                    end, step = floats[0, i], floats[1, i]
                    table = (i - batch) * mixed.shape[1] + margin
                    uppers, lowers = _line(end, step), _line(end - step * footprint.spread, step)
                    to = (first + i) * voxels.shape[1] - footprint.first_block * FLOATS
                    upper = zeros()
                    if indices[1, i] < footprint.first_block:
                        upper = _read(mixed, table, uppers, footprint.first_block - 1)
                    for block in range(max(indices[1, i], footprint.first_block), indices[2, i]):
                        upper, earlier = _read(mixed, table, uppers, block), upper
                        if footprint.spread == 1:  # Then each voxel begins where the last one ends.
                            lower = preceding(earlier, upper)
                        else:
                            lower = _read(mixed, table, lowers, block)
                        store(voxels, to + block * FLOATS, load(voxels, to + block * FLOATS) + less(upper, lower))


@kernel
def project(
    tables: Array, cos: PerView, sin: PerView, x: Vector, y: Vector, footprint: Footprint, placed: Placed, views: Array
) -> None:
    """Add the (voxel column, entry) running sums of some slices to the (view, column, detector row) views."""
    columns, depth = views.shape[1], views.shape[2]
    floats, indices, shares, continued = placed
    entries, margin = tables.shape[1], footprint.margin
    for first in range(0, len(x), TILE):
        tile_x, tile_y = x[first : first + TILE], y[first : first + TILE]
        for i in range(len(tile_x)):
            for entry in range(0, entries, FLOATS):
                store(continued, i * continued.shape[1] + margin + entry, load(tables, (first + i) * entries + entry))
            _continue(continued, i, margin)
        for view in range(len(cos)):
            _place(tile_x, tile_y, cos[view], sin[view], columns, entries, footprint, True, placed)
            for i in range(len(tile_x)):
                if indices[2, i] <= max(indices[1, i], 0):
                    continue
                table, line = i * continued.shape[1] + margin, _line(floats[0, i], floats[1, i])
                to = (view * columns + indices[0, i]) * depth
                for tap in range(0, len(shares), TAPS):
                    a, b, c = shares[tap, i], shares[tap + 1, i], shares[tap + 2, i]
                    upper = _read(continued, table, line, -1) if indices[1, i] < 0 else zeros()
                    for block in range(max(indices[1, i], 0), indices[2, i]):
                        upper, earlier = _read(continued, table, line, block), upper
                        overlaps, at = less(upper, preceding(earlier, upper)), to + tap * depth + block * FLOATS
                        store(views, at, load(views, at) + overlaps * a)
                        store(views, at + depth, load(views, at + depth) + overlaps * b)
                        store(views, at + 2 * depth, load(views, at + 2 * depth) + overlaps * c)


@inlined
def _mix(tables: Array, at: int, shares: Array, i: int, mixed: Array, to: int) -> None:
    """Write the sum of the (view, column, entry) tables from `at` on, times one voxel column's (tap, TILE) shares."""
    entries = tables.shape[2]
    # The first taps stand outside their loop, since setting that up costs as much as they do.
    first = shares[0, i], shares[1, i], shares[2, i]
    for group in range(0, entries, GROUP):
        for entry in range(group, group + GROUP, FLOATS):
            store(mixed, to + entry, _weighted(tables, at + entry, first))
    for tap in range(TAPS, len(shares), TAPS):
        more = shares[tap, i], shares[tap + 1, i], shares[tap + 2, i]
        for entry in range(0, entries, FLOATS):
            store(mixed, to + entry, load(mixed, to + entry) + _weighted(tables, at + tap * entries + entry, more))


@inlined
def _weighted(tables: Array, at: int, shares: tuple[Any, Any, Any]) -> Any:
    """Return the weighted sum of a block from each of three columns of the (view, column, entry) tables."""
    (a, b, c), entries = shares, tables.shape[2]
    return load(tables, at) * a + load(tables, at + entries) * b + load(tables, at + 2 * entries) * c


@inlined
def _continue(tables: Array, i: int, margin: int) -> None:
    """Repeat the last entry of one of the (table, margin + entry + margin) tables through its margin."""
    width = tables.shape[1]
    last = tables[i, width - margin - 1]
    for entry in range(width - margin, width, FLOATS):
        store(tables, i * width + entry, halves(last, last))


@inlined
def _line(end: np.float32, step: np.float32) -> Line:
    """Return how to read a table at `end + k * step`, for eight values of k at a time."""
    drift = step - np.float32(1)
    least = min(drift * np.float32(WIDTH - 1), np.float32(0))
    unit = np.float32(2**_BITS)
    return Line(
        int(end * unit) + int(least * unit),
        int(step * unit) * WIDTH,
        fused(counting(), halves(drift, drift), halves(-least, -least)),
        fused(counting_on(), halves(step, step), halves(-least, -least)),
        int(np.ceil(abs(drift) * np.float32(WIDTH - 1))),
    )


@inlined
def _read(tables: Array, table: int, line: Line, block: int) -> Any:
    """Return one block of results from the (table, entry) tables, by linear interpolation in the one at `table`."""
    start, rise, excess, places, bends = line
    first = start + 2 * block * rise
    second = first + rise
    unit, fraction = np.float32(2.0**-_BITS), 2**_BITS - 1
    if can_look_up() and bends < WIDTH:  # Then the step is 2 at most, and a block spans under 32 entries.
        part = np.float32(first & fraction)
        return looked_up(tables, table + (first >> _BITS), fused(halves(part, part), halves(unit, unit), places))
    beyond = fused(halves(np.float32(first & fraction), np.float32(second & fraction)), halves(unit, unit), excess)
    low, high = table + (first >> _BITS), table + (second >> _BITS)
    here, after = load_halves(tables, low, high), load_halves(tables, low + 1, high + 1)
    slope = less(after, here)
    state = fused(beyond, slope, here), beyond, after, slope
    # Two bends serve unless voxels and rows differ much in size. They are spelled out, as so short a loop is slow.
    state = _bent(state, load_halves(tables, low + 2, high + 2))
    state = _bent(state, load_halves(tables, low + 3, high + 3))
    if bends > 2:
        for entry in range(4, bends + 2):
            state = _bent(state, load_halves(tables, low + entry, high + entry))
    return state[0]


@inlined
def _bent(state: tuple[Any, Any, Any, Any], after: Any) -> tuple[Any, Any, Any, Any]:
    """Go on by one entry. The state is the result so far, how far it is past an entry, the next, and the slope."""
    value, beyond, here, earlier = state
    slope, beyond = less(after, here), less(beyond, halves(np.float32(1), np.float32(1)))
    return fused(positive_part(beyond), less(slope, earlier), value), beyond, after, slope


@subroutine
def _place(
    x: Vector, y: Vector, cos: np.float32, sin: np.float32, columns: int, entries: int,
    footprint: Footprint, is_forward: bool, placed: Placed,
) -> bool:  # fmt: skip
    """Find where one view sees each voxel column, and return whether any meets the table. These loops vectorise."""
    floats, indices, shares, _ = placed
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    ends, steps, lefts, rights, gains = floats[0], floats[1], floats[2], floats[3], floats[4]
    for i in range(len(x)):
        distance = one + footprint.divergence * (y[i] * cos - x[i] * sin)
        zoom = one / distance
        across = (x[i] * cos + y[i] * sin) * zoom
        # Footprints of this width meet edge to edge, along the grid's axis that lies most across the ray.
        turn = across * footprint.divergence
        width = footprint.width * zoom * max(abs(cos + turn * sin), abs(sin - turn * cos))
        lefts[i] = footprint.center + across - half * width
        rights[i] = lefts[i] + width
        gains[i] = footprint.gain * zoom * (zoom if is_forward else one) / width
        scale = distance if is_forward else zoom
        steps[i] = scale * footprint.step
        ends[i] = footprint.offset + scale * footprint.slope + half * steps[i] * footprint.spread
    lowest = np.float32(footprint.first_block - 1)
    highest = np.float32(footprint.stop_block)
    for i in range(len(x)):
        blocks_a_unit = one / (steps[i] * np.float32(FLOATS))
        first = np.floor((steps[i] - ends[i]) * blocks_a_unit)
        stop = np.ceil((np.float32(entries - 1) - ends[i] + steps[i] * footprint.spread) * blocks_a_unit)
        indices[1, i], indices[2, i] = np.int32(max(first, lowest)), np.int32(min(stop, highest))
        column = min(max(np.floor(lefts[i]), zero), np.float32(columns - len(shares)))
        indices[0, i] = np.int32(column)
        lefts[i] -= column
        rights[i] -= column
    for tap in range(len(shares)):
        edge, row = np.float32(tap), shares[tap]
        for i in range(len(x)):
            row[i] = gains[i] * max(min(rights[i], edge + one) - max(lefts[i], edge), zero)
    blocks = 0
    for i in range(len(x)):
        blocks = max(blocks, indices[2, i] - max(indices[1, i], footprint.first_block))
    return blocks > 0


@kernel
def tabulate(layers: Signals, places: Indices, tables: Array) -> None:
    """Write the (place, entry) running sums of fewer flat layers than entries, at these places in each."""
    for first in range(0, len(places), FLOATS):  # A cache line of each layer at a time.
        some, out = places[first : first + FLOATS], tables[first : first + FLOATS]
        for i in range(len(some)):
            out[i, 0] = 0
        for k in range(tables.shape[1] - 1):
            layer = layers[min(k, len(layers) - 1)]
            share = np.float32(k < len(layers))
            for i in range(len(some)):
                out[i, k + 1] = out[i, k] + share * layer[some[i]]


@kernel
def to_layers(voxels: Array, first_layer: int, places: Indices, layers: Signals) -> None:
    """Copy (place, layer) voxel columns, from `first_layer` on, to these places in flat layers."""
    for first in range(0, len(places), FLOATS):
        some = places[first : first + FLOATS]
        source = voxels[first : first + FLOATS, first_layer:]
        for k in range(len(layers)):
            layer = layers[k]
            for i in range(len(some)):
                layer[some[i]] = source[i, k]
