"""Where each view's shadow begins and ends: the columns in which the object's projection stands out of the air.

Views are given as running sums, so the mean of any band of columns is cheap.
"""

from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Array, PerColumn, PerView, Polygon, Sinogram, Vector
from tomodsm.core import polygon
from tomodsm.core.chords import chords
from tomodsm.geometry import ScanGeometry
from tomodsm.numerics.jit import kernel, subroutine

RunningSums = Array  # (view, column + 1), from 0.
Extents = Array  # (view, 2): where a shadow begins and ends.
ByBand = Array  # (view, band)

# Empirical, from trials on faint and noisy outlines:
BANDS = np.array([1, 4, 16])  # Columns averaged in looking for an edge.
_SHARP_EDGE = 2  # Columns over which even a sharp edge rises, behind a scintillator.
_EDGE_WIDTH = 1 / 16  # Of the detector. What is seen farther than this from a clear shadow is a fringe, not its edge.


@dataclass(frozen=True, eq=False)
class Shadows:
    """The first and last column of each shadow, as (view, 2). With no shadow they are the detector's ends.

    A fringe, such as a faint container's, may be seen in one slice and not in the next. So both are given.
    """

    with_fringe: Extents
    without_fringe: Extents
    strength: float  # Of the typical fringe: 0 if it is barely seen, and 1 if it is all but clear.
    edge_error: float  # Columns by which a typical edge is uncertain.

    @classmethod
    def of(cls, sums: RunningSums, seen: ByBand, clear: ByBand, faintest: float) -> "Shadows":
        """`seen` and `clear` are the (view, band) means above which a shadow is detected, and is certain."""
        columns = sums.shape[1] - 1
        outer, inner, hidden, strength = found = np.zeros((4, len(sums), 2))
        _find_edges(sums, seen, clear, faintest, max(round(_EDGE_WIDTH * columns), 4), found)
        ends = np.array([-0.5, columns - 0.5])
        inward = np.array([1, -1])
        fringed = inner != outer
        typical = float(strength[fringed].mean()) if fringed.any() else 1.0
        return cls(ends + inward * outer, ends + inward * inner, typical, float(np.floor(hidden.mean() + 0.5)))


def cast_by(corners: Polygon, scan: ScanGeometry) -> Extents:
    """Return where a polygon's shadow begins and ends in each view. That may be off the detector."""
    cos, sin = np.cos(scan.angles), np.sin(scan.angles)
    x, y = corners.T[..., None]
    seen_at = x * cos + y * sin  # (corner, view)
    if scan.divergence:
        seen_at /= 1 + scan.divergence * (y * cos - x * sin)
    return np.column_stack([seen_at.min(axis=0), seen_at.max(axis=0)]) + scan.center


def unlikeness(views: Sinogram, corners: Polygon, scan: ScanGeometry) -> float:
    """Return the share of the (view, column) views' size that no uniform body of this outline explains."""
    uniform = chords(polygon.edges(corners), scan)
    cosine = (uniform * views).sum() / (np.sqrt(np.square(uniform).sum() * np.square(views).sum()) or 1)
    return float(np.sqrt(max(1 - cosine**2, 0)))


@kernel
def running_sums(sinogram: Sinogram, group: PerView, sizes: Vector, sums: RunningSums) -> None:
    """Add to (group, column + 1) `sums` the running sums of each group's mean view."""
    for view in range(len(sinogram)):
        rays, total = sinogram[view], sums[group[view], 1:]
        for column in range(len(rays)):
            total[column] += rays[column]
    for index in range(len(sums)):
        for column in range(1, sums.shape[1]):
            sums[index, column] = sums[index, column - 1] + sums[index, column] / sizes[index]


@subroutine
def _band(sums: PerColumn, side: int, inward: int, band: int) -> float:
    """Return the size of the mean of the band that ends so many columns in from one side."""
    first = len(sums) - 1 - inward if side else inward - band
    return abs(sums[first + band] - sums[first]) / band  # type: ignore[no-any-return]


@subroutine
def _reach(sums: PerColumn, side: int, thresholds: Vector, start: int) -> int:
    """Return how many columns in from one side, `start` or more, some band first passes its threshold, or 0."""
    for inward in range(max(start, 1), len(sums) - 1):
        for k in range(len(BANDS)):
            if BANDS[k] <= inward and _band(sums, side, inward, BANDS[k]) > thresholds[k]:
                return inward
    return 0


@subroutine
def _edge(sums: PerColumn, side: int, first: int, hidden: int, least: float) -> float:
    """Return the columns of air before a shadow that is `first` seen there. Adjacent columns above `least` join it."""
    while first > 1 and _band(sums, side, first - 1, 1) > least:
        first -= 1
    # The shadow of a round edge grows as the root of the depth, which places the edge within its pixel.
    here = _band(sums, side, first, 1) ** 2
    after = _band(sums, side, first + 1, 1) ** 2
    empty = 0.5 - here / (after - here) if after > 3 * here else 0.0
    return max(first - 1 + empty - hidden, 0)


@subroutine
def _strength(sums: PerColumn, side: int, first: int, stop: int, seen: Vector, clear: Vector) -> float:
    """Return the most of the way from `seen` to `clear` that any band gets in a range of columns."""
    most = 0.0
    for inward in range(first, stop):
        for k in range(len(BANDS)):
            if BANDS[k] <= inward:
                most = max(most, (_band(sums, side, inward, BANDS[k]) - seen[k]) / (clear[k] - seen[k]))
    return most


@kernel
def _find_edges(sums: RunningSums, seen: ByBand, clear: ByBand, faintest: float, edge_width: int, found: Array) -> None:
    """Write to (4, view, side) `found`: the air outside a fringe and inside it, the edge's error, and the strength."""
    outer, inner, hidden, strength = found[0], found[1], found[2], found[3]
    for view in range(len(sums)):
        line = sums[view]
        least = max(seen[view, 0] / 3, faintest)
        half_way = clear[view, 0] * 2 / 3
        for side in range(2):
            first = _reach(line, side, seen[view], 1)
            if not first:
                continue
            # A corner's tip is lost in the noise, for about as far as the projection then takes to rise clear.
            last = _reach(line, side, clear[view], first)
            hidden[view, side] = unseen = min(last - first if last else edge_width, edge_width, first // 2)
            outer[view, side] = inner[view, side] = _edge(line, side, first, unseen, least)
            if last - first > edge_width:
                inner[view, side] = _edge(line, side, last, 0, half_way)
                strength[view, side] = _strength(line, side, first, last - _SHARP_EDGE, seen[view], clear[view])
