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

from tomodsm.axes import Array, Flat, Indices, PerView, Signals, Vector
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
BUNDLE = 12  # The most views that share a look-up.
TILE = 64  # Voxel columns that are done together. Their voxels and their footprints stay in cache.
_BATCH = 16  # Tables that are mixed before any is read, since a load across two fresh stores must wait for both.
_BITS = 32  # After the point, in a position of 64. Whole numbers give the same position in any slab.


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
        tables = aligned((TILE + 1, entries + 2 * footprint.margin), np.float32)
        tables.fill(0)
        return cls(
            np.empty((6, TILE), np.float32),
            np.empty((2, TILE), np.int32),
            np.empty((terms, TILE), np.int32),
            np.empty((terms, TAPS, TILE), np.float32),
            tables,
            aligned((footprint.stop_block * FLOATS,) if footprint.is_forward else (0,), np.float32),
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
            terms = _place(tile_x, tile_y, cos, sin, views, columns, entries, footprint, placed)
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
            terms = _place(tile_x, tile_y, cos, sin, views, out.shape[1], entries, footprint, placed)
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
    shares = halves(share, share)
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
    if bends > 1:
        state = _bent(state, load_halves(tables, low + 3, high + 3))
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
