"""The kernels of the cone-beam projector pair, which is distance-driven (De Man and Basu 2004).

A voxel's footprint on the detector is a rectangle, and it shares a pixel's value by their overlap. All the voxels of
an upright voxel column have the same detector columns, so those are mixed once for them all. Upward, an overlap is the
difference of a running sum at its two ends. That is a look-up whichever way the data go, so neither direction has to
scatter, and each is the other's exact adjoint.

A voxel column's magnification changes slowly from view to view. So a bundle of neighbouring views shares one look-up,
at their mean distance from the source. The look-up is most of the work.

A table holds the running sum of a run of detector rows, or of slices. Eight neighbouring results lie nearly one entry
apart in it. So each is a line through its own entry, bent at the few entries by which it may have drifted from that.
This takes only plain loads. AVX-512 can look up sixteen at once instead, which is faster there and slow elsewhere.
"""

from typing import Any, NamedTuple

import numpy as np

from tomodsm.axes import Array, Indices, PerView, Signals, Vector
from tomodsm.backends.placing import TILE, Footprint, Placed, place
from tomodsm.numerics.jit import inlined, kernel
from tomodsm.numerics.lanes import (
    FLOATS,
    WIDTH,
    counting,
    counting_on,
    filled,
    fused,
    greater,
    halves,
    less,
    load,
    preceding,
    store,
    zeros,
)
from tomodsm.numerics.lookups import can_look_up, load_halves, looked_up

# Empirical, from timings:
RUN = 4 * FLOATS - 1  # Detector rows that one pass holds at once. Longer runs waste fewer lanes, and take more memory.
LONG_RUN = 8 * FLOATS - 1  # Rows or slices in a table, where all are in memory.
GROUP = 4 * FLOATS  # Entries that are mixed with no loop. A table of rows has whole groups.
_BATCH = 16  # Tables that are mixed before any is read, since a load across two fresh stores must wait for both.
_BITS = 32  # After the point, in a position of 64. Whole numbers give the same position in any slab.


class Line(NamedTuple):
    """Where a voxel column's results lie in a table."""

    start: int  # The least of the first eight's positions, each less its number. It has `_BITS` after the point.
    rise: int  # Of that, to the next eight.
    excess: Any  # Lanes: by how much each of eight exceeds it.
    places: Any  # Lanes: the positions of sixteen, from `start`.
    bends: int  # Entries by which one of eight may have drifted.


@kernel
def back_project(
    tables: Array, cos: PerView, sin: PerView, bundles: Indices, x: Vector, y: Vector,
    footprint: Footprint, placed: Placed, is_seen: Vector, voxels: Array,
) -> None:  # fmt: skip
    """Add the (view, column, entry) running sums of some rows to the (voxel column, slice) voxels at `x` and `y`.

    `bundles` holds the first view of each, and then the number of views. `is_seen` is 1 or 0 for each slice.
    """
    _, columns, entries = tables.shape
    floats, blocks, mixed, margin = placed.floats, placed.blocks, placed.tables, footprint.margin
    for first in range(0, len(x), TILE):
        tile_x, tile_y = x[first : first + TILE], y[first : first + TILE]
        for bundle in range(len(bundles) - 1):
            views = bundles[bundle], bundles[bundle + 1]
            terms = place(tile_x, tile_y, cos, sin, views, columns, entries, footprint, placed)
            for batch in range(0, len(tile_x) if terms else 0, _BATCH):
                some = range(batch, min(batch + _BATCH, len(tile_x)))
                for i in some:
                    _mix(tables, placed, terms, i, (i - batch) * mixed.shape[1] + margin)
                    _continue(mixed, i - batch, margin)
                for i in some:
                    if blocks[1, i] <= max(blocks[0, i], footprint.first_block):
                        continue
                    end, step = floats[0, i], floats[1, i]
                    table = (i - batch) * mixed.shape[1] + margin
                    uppers, lowers = _line(end, step), _line(end - step * footprint.spread, step)
                    to = (first + i) * voxels.shape[1] - footprint.first_block * FLOATS
                    upper = zeros()
                    if blocks[0, i] < footprint.first_block:
                        upper = _read(mixed, table, uppers, footprint.first_block - 1)
                    for block in range(max(blocks[0, i], footprint.first_block), blocks[1, i]):
                        upper, earlier = _read(mixed, table, uppers, block), upper
                        if footprint.spread == 1:  # Then each voxel begins where the last one ends.
                            lower = preceding(earlier, upper)
                        else:
                            lower = _read(mixed, table, lowers, block)
                        at, seen = to + block * FLOATS, load(is_seen, (block - footprint.first_block) * FLOATS)
                        store(voxels, at, fused(less(upper, lower), seen, load(voxels, at)))


@kernel
def project(
    tables: Array, cos: PerView, sin: PerView, bundles: Indices, x: Vector, y: Vector,
    footprint: Footprint, placed: Placed, out: Array,
) -> None:  # fmt: skip
    """Add the (voxel column, entry) running sums of some slices to the (view, column, detector row) views."""
    floats, blocks, continued = placed.floats, placed.blocks, placed.tables
    entries, margin = tables.shape[1], footprint.margin
    for first in range(0, len(x), TILE):
        tile_x, tile_y = x[first : first + TILE], y[first : first + TILE]
        for i in range(len(tile_x)):
            for entry in range(0, entries, FLOATS):
                store(continued, i * continued.shape[1] + margin + entry, load(tables, (first + i) * entries + entry))
            _continue(continued, i, margin)
        for bundle in range(len(bundles) - 1):
            views = bundles[bundle], bundles[bundle + 1]
            terms = place(tile_x, tile_y, cos, sin, views, out.shape[1], entries, footprint, placed)
            for i in range(len(tile_x) if terms else 0):
                low, high = max(blocks[0, i], 0), blocks[1, i]
                if high <= low:
                    continue
                table, line = i * continued.shape[1] + margin, _line(floats[0, i], floats[1, i])
                upper = _read(continued, table, line, -1) if blocks[0, i] < 0 else zeros()
                for block in range(low, high):
                    upper, earlier = _read(continued, table, line, block), upper
                    store(placed.overlaps, block * FLOATS, less(upper, preceding(earlier, upper)))
                _share_out(placed, terms, i, low * FLOATS, high * FLOATS, out)


@inlined
def _mix(tables: Array, placed: Placed, terms: int, i: int, to: int) -> None:
    """Write one voxel column's table: the sum of the (view, column, entry) tables, times its shares of them."""
    entries, shares = tables.shape[2], placed.shares
    for group in range(0, entries, GROUP):
        sums = zeros(), zeros(), zeros(), zeros()
        for term in range(terms):
            at = placed.columns[term, i] * entries + group
            sums = _added(sums, tables, at, shares[term, 0, i])
            sums = _added(sums, tables, at + entries, shares[term, 1, i])
            if shares[term, 2, i]:  # Seldom, unless voxels are wider than pixels.
                sums = _added(sums, tables, at + 2 * entries, shares[term, 2, i])
        store(placed.tables, to + group, sums[0])
        store(placed.tables, to + group + FLOATS, sums[1])
        store(placed.tables, to + group + 2 * FLOATS, sums[2])
        store(placed.tables, to + group + 3 * FLOATS, sums[3])


@inlined
def _added(sums: tuple[Any, Any, Any, Any], tables: Array, at: int, share: np.float32) -> tuple[Any, Any, Any, Any]:
    """Return the sums, plus a share of the `GROUP` entries from `at` on in the (view, column, entry) tables."""
    shares = filled(share)
    return (
        fused(load(tables, at), shares, sums[0]),
        fused(load(tables, at + FLOATS), shares, sums[1]),
        fused(load(tables, at + 2 * FLOATS), shares, sums[2]),
        fused(load(tables, at + 3 * FLOATS), shares, sums[3]),
    )


@inlined
def _share_out(placed: Placed, terms: int, i: int, first_row: int, stop_row: int, views: Array) -> None:
    """The adjoint of `_mix`: add one voxel column's overlaps to the (view, column, detector row) views."""
    depth, shares = views.shape[2], placed.shares
    for term in range(terms):
        to = placed.columns[term, i] * depth
        a, b, c = shares[term, 0, i], shares[term, 1, i], shares[term, 2, i]
        for row in range(first_row, stop_row, FLOATS):
            overlaps = load(placed.overlaps, row)
            store(views, to + row, load(views, to + row) + overlaps * a)
            store(views, to + depth + row, load(views, to + depth + row) + overlaps * b)
            if c:
                store(views, to + 2 * depth + row, load(views, to + 2 * depth + row) + overlaps * c)


@inlined
def _continue(tables: Array, i: int, margin: int) -> None:
    """Repeat the last entry of one of the (table, margin + entry + margin) tables through its margin."""
    width = tables.shape[1]
    last = tables[i, width - margin - 1]
    for entry in range(width - margin, width, FLOATS):
        store(tables, i * width + entry, filled(last))


@inlined
def _line(end: np.float32, step: np.float32) -> Line:
    """Return how to read a table at `end + k * step`, for eight values of k at a time."""
    drift = step - np.float32(1)
    least = min(drift * np.float32(WIDTH - 1), np.float32(0))
    unit = np.float32(2**_BITS)
    return Line(
        int(end * unit) + int(least * unit),
        int(step * unit) * WIDTH,
        fused(counting(), filled(drift), filled(-least)),
        fused(counting_on(), filled(step), filled(-least)),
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
        return looked_up(tables, table + (first >> _BITS), fused(filled(part), filled(unit), places))
    beyond = fused(halves(np.float32(first & fraction), np.float32(second & fraction)), filled(unit), excess)
    low, high = table + (first >> _BITS), table + (second >> _BITS)
    here, after = load_halves(tables, low, high), load_halves(tables, low + 1, high + 1)
    slope = less(after, here)
    state = fused(beyond, slope, here), beyond, after, slope
    # Two bends serve unless voxels and rows differ much in size. They are spelled out, as so short a loop is slow.
    state = _bent(state, load_halves(tables, low + 2, high + 2))
    if bends > 1:
        state = _bent(state, load_halves(tables, low + 3, high + 3))
        for entry in range(4, bends + 2):
            state = _bent(state, load_halves(tables, low + entry, high + entry))
    return state[0]


@inlined
def _bent(state: tuple[Any, Any, Any, Any], after: Any) -> tuple[Any, Any, Any, Any]:
    """Go on by one entry. The state is the result so far, how far it is past an entry, the next, and the slope."""
    value, beyond, here, earlier = state
    slope, beyond = less(after, here), less(beyond, filled(np.float32(1)))
    return fused(greater(beyond, zeros()), less(slope, earlier), value), beyond, after, slope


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
