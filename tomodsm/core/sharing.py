"""How the views share the weight at each point, on any trajectory.

At a point, a view measures the frequencies along the source's motion. Views with the same direction there share one
weight, by the trust in each. Trust fades toward the detector's first and last rows and toward the path's ends, so the
turns of a helix blend. Weights change slowly, and are found only at nodes between which they are interpolated.

These weights act after the filter. In a divergent beam that leaves out a term, which is the Hilbert transform of each
view times the slope of its share.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from tomodsm.axes import Array, Indices, Matrix, PerView, Spatial, Vector
from tomodsm.core.rebinning import smoothstep
from tomodsm.core.views import widens_field
from tomodsm.core.weights import Circle
from tomodsm.geometry import Lattice
from tomodsm.geometry.detectors import NEAREST, Detectors
from tomodsm.geometry.trajectory import Trajectory, basis_round, longest_step, pieces_of
from tomodsm.numerics import machine
from tomodsm.numerics.jit import kernel, subroutine
from tomodsm.numerics.lanes import FLOATS

# Empirical:
_ROWS_FADE, _ROWS_BEYOND = 0.3, 0.15  # Of half the detector: where trust fades, and how far its edge rows stand in.
_ENDS_FADE = math.radians(20)
_STAND_IN = 0.01  # The trust in a ray that was not measured, against 1 for one that was.
_DIRECTIONS = 360  # In which the trust is summed.
_MOST_NODES = 16  # Cells across a slice. Weights change over the distance to the source.
_MOST_SLICES_APART = 16


class Nodes(NamedTuple):
    """Voxels at which the weights are found. They do not depend on the slab, so neither does a voxel's weight."""

    points: Array  # (layer, row, column, xyz)
    first_slice: int
    slices_apart: int
    pixels_apart: int


@dataclass(frozen=True, eq=False)
class Sweep:
    """The views to back-project, along the path. Those at the edge of a gap are repeated into it."""

    trajectory: Trajectory
    source: Indices  # The measured view that each one shows.
    detectors: Detectors
    strides: (
        Spatial  # The motion that each stands for: of the source, or of the direction from which parallel rays come.
    )
    trust: PerView
    seen: PerView  # How far each stands in where nothing better is measured.
    neighbours: Indices  # (view, before or after). A view at an end is its own.
    period: float  # The angle after which a direction counts as the same.

    @classmethod
    def of(cls, trajectory: Trajectory, taper: float) -> "Sweep":
        order, scan = trajectory.order, trajectory.scan
        places = trajectory.places[order]
        pieces = pieces_of(places)
        longest = longest_step(np.linalg.norm(np.diff(places, axis=0), axis=1))
        turn = Circle.of(scan.angles, 2 * np.pi)
        is_closed = (
            np.linalg.norm(places[0] - places[-1]) <= longest and np.ptp(scan.angles) < 2 * np.pi + turn.step / 2
        )
        is_limited = Circle.of(scan.angles, np.pi).gap.any()
        parts = []
        for at, piece in enumerate(pieces):
            is_open = not (is_closed and at == 0), not (is_closed and at == len(pieces) - 1)
            parts.append(_piece(trajectory, order[piece], is_open, turn.step, taper * is_limited))
        source, turns, trust, seen = map(np.concatenate, zip(*parts, strict=True))

        rotations = Rotation.from_rotvec(np.outer(turns, trajectory.axis))
        detectors = trajectory.facing.with_arrays(*(rotations.apply(each[source]) for each in trajectory.facing.arrays))
        neighbours = np.arange(len(source))[:, None] + [-1, 1]
        stops = np.cumsum([len(part[0]) for part in parts])
        neighbours[stops - 1, 1], neighbours[stops % len(source), 0] = stops - 1, stops % len(source)
        if is_closed:
            neighbours[0, 0], neighbours[-1, 1] = len(source) - 1, 0
        strides = _strides(
            detectors, rotations.apply(trajectory.headings[source]), scan.angles[source] + turns, neighbours
        )
        # Opposite views do not repeat each other if the rays are steep, or if the detector is offset.
        is_full = not turn.gap.any()
        period = 2 * np.pi if widens_field(scan) or (trajectory.is_steep and is_full) else np.pi
        return cls(trajectory, source, detectors, strides, trust, seen, neighbours, period)

    @property
    def rows_used(self) -> tuple[float, float]:
        """The facing rows beyond which a view counts for nothing."""
        low, high = self.trajectory.edges
        return low - (margin := _ROWS_BEYOND * (high - low) / 2 + 1), high + margin

    def nodes(self, lattice: Lattice, slices: range, reach: float) -> Nodes:
        grid = lattice.grid
        fade = _ROWS_FADE * self.trajectory.half_height / lattice.thickness
        up = int(np.clip(fade / 3, 1, _MOST_SLICES_APART))
        apart = FLOATS * math.ceil(max(grid.shape) / FLOATS / _MOST_NODES)
        layers = up * np.arange(slices[0] // up, slices[-1] // up + 2)
        rows, columns = (grid.voxel * apart * np.arange((side - 1) // apart + 2) for side in grid.shape)
        z, y, x = np.meshgrid(lattice.height(layers), grid.y[0] - rows, grid.x[0] + columns, indexing="ij")
        inward = reach / np.maximum(np.hypot(x, y), reach)  # A node beyond the field of view might be at the source.
        return Nodes(np.stack([x * inward, y * inward, z], axis=-1), int(layers[0]), up, apart)

    def seeing(self, nodes: Nodes, reach: float) -> Indices:
        """Return the views that count at any of the nodes, and their neighbours."""
        lows, highs = self.detectors.rows_seeing(nodes.points[0, 0, 0, 2], nodes.points[-1, 0, 0, 2], reach)
        low, high = self.rows_used
        return np.unique(np.c_[np.arange(len(self.source)), self.neighbours][(highs > low) & (lows < high)])

    def weights(self, views: Indices, nodes: Nodes, workers: int) -> Array:
        """Return the `seeing` views' weights, as (ramp or Hilbert transform; view, layer, row, column)."""
        detectors, (low, high) = self.detectors.subset(views), self.trajectory.edges
        neighbours = np.searchsorted(views, self.neighbours[views]).clip(0, len(views) - 1)
        neighbours = np.where(views[neighbours] == self.neighbours[views], neighbours, np.arange(len(views))[:, None])
        each_view = _SweptViews(
            detectors.matrices, detectors.sources, self.strides[views], self.trust[views], self.seen[views],
            np.ascontiguousarray(neighbours), detectors.is_parallel, self.trajectory.has_axis,
        )  # fmt: skip
        limits = np.array([low, high, _ROWS_FADE * (high - low) / 2, low - self.rows_used[0], self.period])
        points, basis = nodes.points.reshape(-1, 3), basis_round(self.trajectory.axis)
        out = np.empty((2, len(views), len(points)), np.float32)

        def some_nodes(first: int) -> None:
            some = np.empty((len(points[first : first + 64]), 2, len(views)), np.float32)
            room = np.empty((4, len(views))), np.empty(2 * _DIRECTIONS + 2)
            _share(points[first : first + 64], each_view, basis, limits, *room, some)
            out[:, :, first : first + 64] = some.transpose(1, 2, 0)

        machine.each(some_nodes, range(0, len(points), 64), workers)
        return out.reshape(2, len(views), *nodes.points.shape[:3])


def _piece(
    trajectory: Trajectory, views: Indices, is_open: tuple[bool, bool], step: float, taper: float
) -> tuple[Indices, PerView, PerView, PerView]:
    """Return the views of one stretch with those that repeat its ends, their turns from those, trust and `seen`."""
    beyond = np.arange(1, math.ceil(taper / step - 1e-6)) * step
    before, after = (beyond if is_an_end else beyond[:0] for is_an_end in is_open)
    travelled = np.abs(trajectory.scan.angles[views] - trajectory.scan.angles[views[[0, -1], None]])
    from_ends = np.where(np.array(is_open)[:, None], travelled, np.inf).min(axis=0)
    sense = np.sign(trajectory.scan.angles[views[-1]] - trajectory.scan.angles[views[0]]) or 1
    turns = sense * np.concatenate([-before[::-1], np.zeros(len(views)), after])
    padding = len(before), len(after)
    trust = np.pad(smoothstep(from_ends / max(_ENDS_FADE, 3 * step)), padding)
    return np.pad(views, padding, "edge"), turns, trust, 1 - np.abs(turns) / (taper or 1)


def _strides(detectors: Detectors, headings: Spatial, angles: PerView, neighbours: Indices) -> Spatial:
    before, after = neighbours.T
    steps = np.maximum((neighbours != np.arange(len(angles))[:, None]).sum(axis=1), 1)
    chords = np.abs(np.sum((detectors.sources[after] - detectors.sources[before]) * headings, axis=1)) / steps
    turns = np.abs((angles[after] - angles[before] + np.pi) % (2 * np.pi) - np.pi) / steps
    return headings * (chords / np.sinc(np.minimum(turns, np.pi / 2) / np.pi))[:, None]  # From the chord to the arc.


class _SweptViews(NamedTuple):
    matrices: Array
    sources: Spatial
    strides: Spatial
    trust: PerView
    seen: PerView
    neighbours: Indices
    is_parallel: bool
    has_axis: bool


@kernel
def _share(
    points: Array, views: _SweptViews, basis: Array, limits: Vector, room: Array, sums: Vector, out: Array
) -> None:
    """Write the (point, 2, view) weights. `limits` is two edge rows, the fade, the margin and the period."""
    trusts, directions, arcs, distances = room[0], room[1], room[2], room[3]
    count, period = len(trusts), limits[4]
    for at in range(len(points)):
        for view in range(count):
            trusts[view], directions[view], arcs[view], distances[view] = _seen_from(
                points[at], views, view, basis, limits
            )
        _sum_by_direction(trusts, directions, views.neighbours, period, sums)
        shares, total, is_even = out[at, 0], 0.0, True
        for view in range(count):
            place = directions[view] / period % 1 * _DIRECTIONS + _DIRECTIONS - 0.5
            below, above = sums[int(place) % _DIRECTIONS], sums[(int(place) + 1) % _DIRECTIONS]
            shared = below + (above - below) * (place % 1) if views.has_axis else 0
            shares[view] = trusts[view] / max(shared, trusts[view], _STAND_IN)
            total += shares[view] * arcs[view]
            is_even &= trusts[view] == trusts[0]
        for view in range(count):  # However the views lie, they can measure no more than all directions.
            shares[view] *= period / max(total, period)
        for view in range(count):
            before, after = views.neighbours[view, 0], views.neighbours[view, 1]
            slope = (shares[after] - shares[before]) / (2 * max(arcs[view], 1e-9))
            out[at, 1, view] = 0 if is_even or views.is_parallel else -slope / distances[view]


@subroutine
def _seen_from(
    point: Vector, views: _SweptViews, view: int, basis: Matrix, limits: Vector
) -> tuple[float, float, float, float]:
    """Return a view's trust at a point, its direction, the angle that it stands for, and its ray's whole length."""
    m, source, stride = views.matrices[view], views.sources[view], views.strides[view]
    depth = max(m[2, 0] * point[0] + m[2, 1] * point[1] + m[2, 2] * point[2] + m[2, 3], NEAREST)
    row = (m[1, 0] * point[0] + m[1, 1] * point[1] + m[1, 2] * point[2] + m[1, 3]) / depth
    inside = min(row - limits[0], limits[1] - row)
    risen = min(max(inside / limits[2], 0.0), 1.0)
    trust = views.trust[view] * risen * risen * (3 - 2 * risen)
    trust += _STAND_IN * views.seen[view] * min(max(1 + inside / limits[3], 0.0), 1.0)
    x, y, z = source[0], source[1], source[2]
    if not views.is_parallel:
        x, y, z = point[0] - x, point[1] - y, point[2] - z
    square = x * x + y * y + z * z + 1e-30
    onward = (stride[0] * x + stride[1] * y + stride[2] * z) / square
    x, y, z = stride[0] - onward * x, stride[1] - onward * y, stride[2] - onward * z
    direction = math.atan2(
        basis[1, 0] * x + basis[1, 1] * y + basis[1, 2] * z, basis[0, 0] * x + basis[0, 1] * y + basis[0, 2] * z
    )
    return trust, direction, math.sqrt((x * x + y * y + z * z) / square), math.sqrt(square) / depth


@subroutine
def _sum_by_direction(trusts: PerView, directions: PerView, neighbours: Indices, period: float, sums: Vector) -> None:
    """Write the trust in each range of directions. A view covers those halfway to its neighbours."""
    for at in range(len(sums)):
        sums[at] = 0
    for view in range(len(trusts)):
        if trusts[view] == 0:
            continue
        back = (directions[neighbours[view, 0]] - directions[view] + np.pi) % (2 * np.pi) - np.pi
        ahead = (directions[neighbours[view, 1]] - directions[view] + np.pi) % (2 * np.pi) - np.pi
        back = -ahead if neighbours[view, 0] == view else back
        ahead = -back if neighbours[view, 1] == view else ahead
        first = (directions[view] + min(back, ahead) / 2) / period % 1 * _DIRECTIONS
        for place, change in (
            (first, trusts[view]),
            (first + abs(ahead - back) / 2 / period * _DIRECTIONS, -trusts[view]),
        ):
            sums[int(place)] += change * (1 - place % 1)
            sums[int(place) + 1] += change * (place % 1)
    for at in range(1, 2 * _DIRECTIONS):
        sums[at] += sums[at - 1]
    for at in range(_DIRECTIONS):
        sums[at] += sums[at + _DIRECTIONS]
