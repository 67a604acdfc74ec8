"""Zingers and dropped samples, told from specks and wires by looking at the next views.

Real material is in every view: it moves a little or spreads out, and keeps its mass. A sample that
stands far out of its view is a zinger only if a neighbouring view shows neither its peak nor its mass.
"""

import math

import numpy as np

from tomodsm.axes import Indices, PerColumn, PerView, Signals, Sinogram, Sinograms, Vector
from tomodsm.geometry.rays import ViewPath
from tomodsm.numerics.jit import kernel, subroutine
from tomodsm.survey.noise import Noise, ViewDifferences
from tomodsm.survey.rows import evenly
from tomodsm.survey.sparse_zingers import HARMLESS, PEAK_SEEN, SIGMAS, without_bright_spots
from tomodsm.survey.statistics import median, middle

# Chosen, each for the reason beside it:
_MASS_SEEN = 1 / 2  # Midway between a plate, which keeps all its mass, and a zinger, which leaves none.
# Limits:
_WIDEST_STEP = math.radians(3.01)  # Between views farther apart, a wire cannot be followed.
_PASSES = 4  # Zingers in consecutive views hide each other, and go from the ends inward.
# Empirical:
_CROWDED = 1e-3  # Of all samples. Above this share, one zinger often lies beside another in the next view.
_CROWD = 20  # Fewer are no crowd, however small the sinogram.
_REACH = 2  # Columns to each side that give a sample's background.
_NOISE_ROWS = 8, 32  # Limit: a frame's noise is measured in every fourth row, but in no fewer or more than these.
_LEVEL_SAMPLES = 31  # Limit: columns at which two views' levels are compared.
_RUN = 64  # Limit: columns that are screened at once.


class ZingerFilter:
    """For the views of one path. With `always`, views more than 3 degrees apart are compared as nearer ones are."""

    def __init__(self, path: ViewPath, always: bool, jitter: float = 0) -> None:
        """The views may also jump by `jitter` pixels from one to the next."""
        distinct = path.steps[(path.steps > 1e-6) & np.isfinite(path.steps)]
        any_step = max(_WIDEST_STEP, 3 * median(distinct))
        self._distant = _neighbours_within(path, any_step, jitter)
        self._neighbours, self.travel = self._distant if always else _neighbours_within(path, _WIDEST_STEP, jitter)
        self._is_alone = self._neighbours[:, 0] < 0
        # Rows that are looked at, above and below: those that a point may move by, or for a lone view the next.
        self.rise = 1 if self._is_alone.all() else math.ceil(self.travel.max() * path.rows_a_column + jitter)

    def __call__(self, sinogram: Sinogram, noise: Noise) -> tuple[Sinogram, int]:
        """Return a (view, column) sinogram without its zingers (itself, if it has none), and their number."""
        cleaned, count = _without_zingers(sinogram, self._neighbours, self.travel, noise)
        if not self._is_alone.any():
            return cleaned, count
        neighbours, travel = self._distant
        cleaned, more = without_bright_spots(cleaned, np.where(self._is_alone[:, None], neighbours, -1), travel, noise)
        return cleaned, count + more

    def with_neighbours(self, views: Indices) -> Indices:
        """Return the rising views that `of_frames` needs, to clean these."""
        neighbours = self._neighbours[views]
        return np.union1d(views, neighbours[neighbours >= 0])

    def of_frames(self, frames: Sinograms, views: Indices, rows: slice, noise: Noise | None = None) -> Sinograms:
        """Return some `rows` of some `views` without their zingers, as (row, view, column).

        `frames` has those views `with_neighbours`. Unless the `noise` is given, it is measured in them.
        """
        held, given = self.with_neighbours(views), frames[rows]
        own, has_neighbours = np.searchsorted(held, views), self._neighbours[views, 0] >= 0
        if not has_neighbours.any():
            return np.stack([_of_lone_frame(frames[:, at], noise)[rows] for at in own], axis=1)
        searched, pairs = own[has_neighbours], np.searchsorted(held, self._neighbours[views[has_neighbours]])
        # Each row of each frame is one line, whose neighbours are the same row of two other frames.
        lines = np.ascontiguousarray(given).reshape(-1, given.shape[2])
        first_lines = len(held) * np.arange(len(given))[:, None, None]
        neighbours = np.full((len(given), len(held), 2), -1)
        neighbours[:, searched] = first_lines + pairs
        if noise is None:
            measured = evenly(len(given), int(np.clip(len(given) // 4, *_NOISE_ROWS)))
            triples = first_lines[measured] + np.insert(pairs, 1, searched, axis=1)
            noise = Noise.of(lines, ViewDifferences.of_triples(triples.reshape(-1, 3)))
        cleaned, count = _without_zingers(
            lines, neighbours.reshape(-1, 2), np.tile(self.travel[held], len(given)), noise
        )
        cleaned = cleaned.reshape(given.shape)

        # A speck that moves from row to row was missed by the search within a row, and is put back.
        first_row = range(len(frames))[rows].start
        for row, at, column in np.argwhere(cleaned != given) if count and self.rise else []:
            travel, background = self.travel[held[at]], cleaned[row, at, column]
            near_rows = slice(max(first_row + row - self.rise, 0), first_row + row + self.rise + 1)
            near = frames[near_rows, neighbours[0, at], max(column - travel, 0) : column + travel + 1]
            if ((near - background) / (given[row, at, column] - background)).max() >= 0.5:
                cleaned[row, at, column] = given[row, at, column]
        return cleaned[:, own]


def _neighbours_within(path: ViewPath, widest: float, jitter: float) -> tuple[Signals, Vector]:
    """Return each view's two neighbours, no more than an angle away, and the columns that a point may move to them.

    At the end of an arc the one neighbour serves twice. A view with none gets -1.
    """
    order, has_next = path.order, path.steps <= widest
    after = np.where(has_next, np.roll(order, -1), -1)
    before = np.where(np.roll(has_next, 1), np.roll(order, 1), after)
    neighbours = np.empty((len(order), 2), np.intp)
    neighbours[order] = np.column_stack([before, np.where(has_next, after, before)])

    steps = np.where(has_next, path.steps, 0)
    travel = np.empty(len(order), np.intp)
    travel[order] = np.ceil(path.columns_a_radian * np.maximum(steps, np.roll(steps, 1)) + 0.5 + jitter)
    return neighbours, travel


def _of_lone_frame(frame: Signals, noise: Noise | None) -> Signals:
    """Return a (row, column) frame without its bright spots. The rows above and below stand in for the next views."""
    if len(frame) < 3:
        return frame
    frame, rows = np.ascontiguousarray(frame), np.arange(len(frame))
    neighbours = (rows[:, None] + [-1, 1]).clip(0, len(frame) - 1)
    triples = evenly(len(frame) - 2, _NOISE_ROWS[1])[:, None] + np.arange(3)
    noise = noise or Noise.of(frame, ViewDifferences.of_triples(triples))
    return without_bright_spots(frame, neighbours, np.full(len(frame), _REACH), noise)[0]


def _without_zingers(lines: Signals, neighbours: Signals, travel: Vector, noise: Noise) -> tuple[Signals, int]:
    """Return the lines without their zingers, and how many. Each has two `neighbours`, or -1, and a `travel`."""
    # A single count is never a zinger, even where the median ray has no noise at all.
    thresholds = np.maximum(SIGMAS * np.hypot(noise.sigmas, noise.quantum), HARMLESS * np.ptp(noise.levels))
    work = np.empty(max(3 * (2 * _REACH + 1), _LEVEL_SAMPLES), np.float32), np.empty((2, lines.shape[1]), np.float32)

    def one_pass(given: Signals, crowded: bool) -> tuple[Signals, int]:
        search = given, neighbours, travel, noise.levels, thresholds, np.float32(thresholds.min()), crowded, *work
        if not _replace(*search, given[:0]):  # Most sinograms have none, and are not copied.
            return given, 0
        cleaned = given.copy()
        return cleaned, _replace(*search, cleaned)

    cleaned, count = one_pass(lines, crowded=False)
    if count > max(_CROWDED * lines.size, _CROWD):
        for _ in range(_PASSES):
            cleaned, more = one_pass(cleaned, crowded=True)
            if not more:
                break
        count = int(np.count_nonzero(cleaned != lines))
    return cleaned, count


@kernel
def _replace(
    sinogram: Sinogram, neighbours: Signals, travel: PerView, levels: Vector, thresholds: Vector, least: np.float32,
    crowded: bool, work: Vector, levelled: Signals, cleaned: Sinogram,
) -> int:  # fmt: skip
    """Replace the zingers in `cleaned` and count them, or stop at the first if that is empty.

    Where they are `crowded`, both neighbours must confirm a sample.
    """
    count = 0
    for view in range(len(sinogram)):
        if neighbours[view, 0] < 0:
            continue
        rays = sinogram[view]
        before = sinogram[neighbours[view, 0]]
        after = sinogram[neighbours[view, 1]]
        if not _any_jump(rays, before, after, least):
            continue
        before = _levelled(before, rays, float(least) / 4, work, levelled[0])
        after = _levelled(after, rays, float(least) / 4, work, levelled[1])
        for first in range(0, len(rays), _RUN):
            stop = min(first + _RUN, len(rays))
            if not _any_jump(rays[first:stop], before[first:stop], after[first:stop], least):
                continue
            for column in range(first, stop):
                if max(abs(rays[column] - before[column]), abs(rays[column] - after[column])) <= least:
                    continue
                # An edge may have moved, so the sample must stand out of its own view too.
                standing = abs(rays[column] - _own_background(rays, column))
                if standing <= least / 2 and not crowded:
                    continue
                background = _background(before, rays, after, column, work)
                threshold = _nearest(levels, thresholds, background)
                if abs(rays[column] - background) <= threshold:
                    continue
                if standing <= threshold / 2 and not crowded:
                    continue
                confirming = 0
                for other in (before, after):
                    confirming += _confirms(rays, other, column, travel[view], background, crowded)
                if confirming < 1 + crowded:
                    if not len(cleaned):
                        return 1
                    cleaned[view, column] = middle(background, before[column], after[column])
                    count += 1
    return count


@subroutine
def _any_jump(rays: PerColumn, before: PerColumn, after: PerColumn, least: np.float32) -> bool:
    """Return whether any ray differs from a neighbouring view's by more than `least`. This screening vectorises."""
    jumps = 0
    for k in range(len(rays)):
        jumps += max(abs(rays[k] - before[k]), abs(rays[k] - after[k])) > least
    return jumps > 0


@subroutine
def _nearest(levels: Vector, thresholds: Vector, level: float) -> float:
    """Return the greater threshold of the two levels on either side."""
    above = 0
    while above < len(levels) - 1 and levels[above] < level:
        above += 1
    return max(thresholds[above], thresholds[max(above - 1, 0)])  # type: ignore[no-any-return]


@subroutine
def _own_background(rays: PerColumn, column: int) -> float:
    """Return the median of five rays round a column. It takes every other one, so a spot of four holds only two."""
    last = len(rays) - 1
    a, b = rays[min(abs(column - 4), last)], rays[min(abs(column - 2), last)]  # Mirrored at the ends.
    c, d = rays[max(last - abs(last - column - 2), 0)], rays[max(last - abs(last - column - 4), 0)]
    return middle(rays[column], max(min(a, b), min(c, d)), min(max(a, b), max(c, d)))


@subroutine
def _background(before: PerColumn, rays: PerColumn, after: PerColumn, column: int, work: Vector) -> float:
    """Return the median of the three views round a column."""
    count = 0
    for view in (before, rays, after):
        for near in range(column - _REACH, column + _REACH + 1):
            _insert(view[min(max(near, 0), len(view) - 1)], work, count)
            count += 1
    return work[count // 2]  # type: ignore[no-any-return]


@subroutine
def _levelled(other: PerColumn, rays: PerColumn, by_chance: float, work: Vector, out: PerColumn) -> PerColumn:
    """Return the other view at the level of this one. The beam may have changed between them, beyond chance."""
    for count in range(_LEVEL_SAMPLES):
        column = count * (len(rays) - 1) // (_LEVEL_SAMPLES - 1)
        _insert(rays[column] - other[column], work, count)
    rise = work[_LEVEL_SAMPLES // 2]
    if abs(rise) <= by_chance:
        return other
    for column in range(len(rays)):
        out[column] = other[column] + rise
    return out


@subroutine
def _insert(value: float, ordered: Vector, count: int) -> None:
    """Put a value in its place among the first `count`, which are rising."""
    place = count
    while place > 0 and ordered[place - 1] > value:
        ordered[place] = ordered[place - 1]
        place -= 1
    ordered[place] = value


@subroutine
def _confirms(rays: PerColumn, other: PerColumn, column: int, travel: int, background: float, crowded: bool) -> bool:
    """Return whether the other view has the peak or the mass that this sample adds to its own."""
    sign = 1.0 if rays[column] > background else -1.0
    excess = abs(rays[column] - background)
    peak = mass = sign * (other[column] - background)
    for near in range(max(column - travel, 0), min(column + travel + 1, len(rays))):
        if near == column:
            continue
        left = background if near - 1 == column else rays[max(near - 1, 0)]
        right = background if near + 1 == column else rays[min(near + 1, len(rays) - 1)]
        is_same_spot = not crowded and abs(near - column) <= _REACH + 1 and abs(rays[near] - rays[column]) < excess / 2
        own = background if is_same_spot else middle(left, rays[near], right)  # This view without its zingers.
        gain = sign * (other[near] - own)
        peak, mass = max(peak, gain), mass + gain
        if not crowded:  # On a slope, a moving edge could hide the peak.
            peak = max(peak, sign * (other[near] - background))
    return bool(peak >= PEAK_SEEN * excess or mass >= _MASS_SEEN * excess)
