"""The path of the source, and a detector for each view that faces it.

A facing detector goes through the scan's axis, at right angles to the ray there, and its rows follow the source's
motion. Each view is resampled to one. From there on a helix, a wobble and a turned detector are all alike.
"""

import dataclasses
import functools
import math

import numpy as np

from tomodsm.axes import Array, Indices, PerView, Spatial, Vector
from tomodsm.geometry.detectors import Detectors, unit
from tomodsm.geometry.rays import ScanGeometry, ViewPath
from tomodsm.geometry.whole_detector import BeamGeometry

# Empirical:
_STEADY = math.radians(40)  # Of the path. Whatever changes within less is jitter.
_JUMP, _LEAST_JUMP = 3, math.radians(10)  # A step that is so many times the usual one, and this long, breaks the path.
_SHORTER = 3  # Views are put in another order if that makes the path so many times shorter.
_SAME_DIRECTION = math.radians(0.5)  # Rows that follow the motion so closely are not turned.
# Limits:
_IN_PLANE = 0.25  # The root mean square sine by which the motion may leave a plane, and still have an azimuth.
_UPRIGHT = math.cos(math.radians(30))  # An axis that is nearer to z has a round field of view in each slice.
_STEEP = math.sin(math.radians(5))  # If all rays rise by more, they miss a cone of frequencies round z.
_WIDEST = 1.5  # A facing detector reaches at most so many of the real one's diagonals from the axis.
_FEWEST_VIEWS = 16  # In a stretch. With fewer, a bad view has no usual ones to be compared with.


@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory(BeamGeometry):
    """Lengths are in columns of the facing detectors. Arrays are in the order of the data."""

    measured: Detectors
    facing: Detectors
    aims: Spatial  # The point on the axis that each view looks at.
    headings: Spatial  # The unit direction in which the source moves.
    ranks: PerView  # They rise along the path.
    axis: Vector  # It goes through the origin.
    scan: ScanGeometry  # The nearest circle. Its angles run on along the path.
    edges: tuple[float, float]  # The facing rows at which the real detector typically ends.

    @classmethod
    def of(cls, detectors: Detectors) -> "Trajectory":
        order = _along_the_path(detectors)
        ordered = detectors.subset(order)
        places = _places(ordered)
        pieces = pieces_of(places)
        headings = _steady(places, pieces, derivative=1)
        is_moving = np.linalg.norm(np.cross(headings, places), axis=1, keepdims=True) > 1e-9
        headings = unit(np.where(is_moving, headings, ordered.alongs))
        axis = _axis(_across(headings, ordered.rays_to(ordered.middles)))
        aims = _steady(np.outer(ordered.level_with(axis), axis), pieces, derivative=0, places=places)
        rays = ordered.rays_to(aims)
        acrosses = _across(headings, rays)
        if np.sum(np.cross(acrosses, rays) @ axis) < 0:  # Go anticlockwise, so that usual rows and columns stay.
            order, aims, headings, rays, acrosses = (
                order[::-1],
                aims[::-1],
                -headings[::-1],
                rays[::-1],
                -acrosses[::-1],
            )
        ranks = np.argsort(order)
        angles = _azimuths(acrosses, rays, axis)
        aims, headings, rays, acrosses, angles = (each[ranks] for each in (aims, headings, rays, acrosses, angles))

        facing, center, edges = _facing(detectors, aims, rays, acrosses)
        pixel = float(np.linalg.norm(facing.alongs[0]))
        distance = math.inf if detectors.is_parallel else np.median(np.linalg.norm(aims - detectors.sources, axis=1))
        scan = ScanGeometry(angles, facing.shape[1], center, pixel, float(pixel / distance), is_rebinned=False)
        measured, facing = detectors.in_units_of(pixel), facing.in_units_of(pixel)
        return cls(measured, facing, aims / pixel, headings, ranks, axis, scan, edges)

    @property
    def has_axis(self) -> bool:
        """Whether the source moves round it. If not, views do not repeat each other's directions."""
        return _is_round(_across(self.headings, self.facing.rays_to(self.aims)), self.axis)

    def subset(self, views: Indices | slice) -> "Trajectory":
        return dataclasses.replace(
            self,
            measured=self.measured.subset(views),
            facing=self.facing.subset(views),
            aims=self.aims[views],
            headings=self.headings[views],
            ranks=self.ranks[views],
            scan=self.scan.subset(views),
        )

    def with_columns(self, columns: range) -> "Trajectory":
        return self._measured_by(self.measured.cropped(range(self.measured.shape[0]), columns))

    def binned(self, down: int, across: int) -> "Trajectory":
        rows, columns = self.measured.shape
        whole_bins = self.measured.cropped(range(rows + down - 1), range(columns + across - 1))
        return self._measured_by(whole_bins.binned(down, across))

    def _measured_by(self, detectors: Detectors) -> "Trajectory":
        """Return the trajectory of other detectors, which are given in this one's unit."""
        other = Trajectory.of(detectors)
        return dataclasses.replace(
            other, scan=dataclasses.replace(other.scan, pixel=other.scan.pixel * self.scan.pixel)
        )

    @property
    def detector_rows(self) -> int:
        return self.facing.shape[0]

    @property
    def sinogram_rows(self) -> range:
        return range(0)

    @property
    def steep_rays(self) -> Detectors | None:
        return self.facing if self.is_steep else None

    @property
    def travel(self) -> float:
        return float(np.ptp(self.aims, axis=0).max()) / self.half_height

    @property
    def views_a_turn(self) -> int:
        return math.ceil(len(self.scan.angles) / max(np.ptp(self.scan.angles) / (2 * np.pi), 1))

    @property
    def path(self) -> ViewPath:
        angles = self.scan.angles[self.order]
        steps = np.full(len(angles), np.median(np.abs(np.diff(angles))) if len(angles) > 1 else np.inf)
        steps[[piece.stop - 1 for piece in pieces_of(self.places[self.order])]] = np.inf
        return ViewPath(self.order, steps, 1.5 * self.scan.radii[1], 1 / self.row_pitch)  # With room for magnification.

    @functools.cached_property
    def order(self) -> Indices:
        return np.argsort(self.ranks)

    @property
    def places(self) -> Spatial:
        """Where each view is seen from, in units of the typical distance."""
        return _places(self.facing)

    @property
    def row_pitch(self) -> float:
        return float(np.linalg.norm(self.facing.upwards[0]))

    @property
    def half_height(self) -> float:
        return (self.edges[1] - self.edges[0]) / 2 * self.row_pitch

    @property
    def is_upright(self) -> bool:
        return bool(self.axis[2] > _UPRIGHT)

    @functools.cached_property
    def is_steep(self) -> bool:
        """Whether all rays cross the slices, as in laminography. Only a plate can then be reconstructed."""
        rises = self.measured.rays_to(self.measured.corners)[..., 2]
        return bool(rises.min() > _STEEP or rises.max() < -_STEEP)

    @property
    def height_seen(self) -> float:
        """The height of a volume about the origin that holds all slices whose middle is seen for a half turn."""
        if not self.is_upright:
            return float(max(self.measured.shape))
        heights = self.aims[:, 2]
        half_turn = np.ptp(heights) * np.pi / max(np.ptp(self.scan.angles), np.pi)
        return round(2 * float(np.abs(heights).max() + self.half_height - min(half_turn, self.half_height)))

    def positions(self, period: float) -> PerView:
        return self.scan.angles  # A later turn sees other slices.

    def round_about(self, view: int) -> Indices:
        if self.is_steep:  # Every view sees the whole plate.
            return self.order
        apart = np.abs((self.aims - self.aims[view]) @ self.axis)
        return self.order[apart[self.order] <= self.half_height]

    def turn(self, view: int) -> Indices:
        views, angles = self.round_about(view), self.scan.angles
        first = min(angles[view] - np.pi, angles[views].max() - 2 * np.pi)
        first = max(first, angles[views].min()) - 1e-9
        return views[(first <= angles[views]) & (angles[views] < first + 2 * np.pi - 1e-6)]

    def stretches(self, view: int) -> list[Indices]:
        order, stretches = self.order, [self.turn(view)]
        is_left = ~np.isin(order, stretches[0])
        is_before = np.arange(len(order)) < is_left.argmin()
        for is_in, end in (
            (is_left & is_before, np.s_[:_FEWEST_VIEWS]),
            (is_left & ~is_before, np.s_[-_FEWEST_VIEWS:]),
        ):
            if is_in.any():
                is_in[end] = True  # A short remainder borrows its neighbours.
                turns = np.ptp(self.scan.angles[order[is_in]]) / (2 * np.pi)
                stretches += np.array_split(order[is_in], max(math.ceil(turns - 0.01), 1))
        return stretches

    @property
    def measured_shape(self) -> tuple[int, int, int]:
        return self.measured.shape[0], len(self.measured), self.measured.shape[1]

    def measured_rows(self, rows: Indices) -> Indices:
        return np.arange(self.measured.shape[0])


def pieces_of(places: Spatial) -> list[slice]:
    """Return the stretches of a path between its jumps."""
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    jumps = (np.flatnonzero(steps > longest_step(steps)) + 1).tolist()
    return [slice(first, stop) for first, stop in zip([0, *jumps], [*jumps, len(places)], strict=True)]


def longest_step(steps: Vector) -> float:
    # The upper quartile, since views may be repeated.
    return max(_JUMP * float(np.quantile(steps, 0.75)), _LEAST_JUMP) if len(steps) else 0.0


def _places(detectors: Detectors) -> Spatial:
    if detectors.is_parallel:
        return -detectors.sources
    rays = detectors.rays_to(detectors.middles)
    return detectors.sources / np.median(np.abs(np.sum(detectors.sources * rays, axis=1)))


def _along_the_path(detectors: Detectors) -> Indices:
    """Return the views in the order given, or by azimuth or by height if they were taken out of turn."""
    rays = detectors.rays_to(detectors.middles)
    axis = _axis(rays - rays.mean(axis=0))
    heights = detectors.level_with(axis)
    width = detectors.shape[1] * np.linalg.norm(detectors.alongs[0])
    places = rays + np.outer(heights, axis) / (2 * width)
    azimuths = _azimuths_in_plane(rays, axis)
    by_azimuth = np.argsort(azimuths, kind="stable")
    widest = np.diff(azimuths[by_azimuth], prepend=azimuths.max() - 2 * np.pi).argmax()
    orders = np.arange(len(rays)), np.roll(by_azimuth, -widest), np.argsort(heights, kind="stable")
    lengths = np.array([np.linalg.norm(np.diff(places[each], axis=0), axis=1).sum() for each in orders])
    return orders[int(np.argmin(lengths * [1, _SHORTER, _SHORTER]))]


def _steady(values: Spatial, pieces: list[slice], derivative: int, places: Spatial | None = None) -> Spatial:
    """Return values without their jitter, or their slope, from parabolas along each piece of the path."""
    from scipy.signal import savgol_filter

    out = np.zeros_like(values) if derivative else values.copy()
    for piece in pieces:
        path = (values if places is None else places)[piece]
        if len(path) < 3:
            out[piece] = path[-1] - path[0] if derivative else values[piece]
            continue
        apart = max(len(path) // 16, 1)  # Steps this long are mostly motion, and little jitter.
        step = np.linalg.norm(path[apart:] - path[:-apart], axis=1).mean() / apart
        step = max(step, np.median(np.linalg.norm(np.diff(path, axis=0), axis=1)) / 2, 1e-9)
        window = min(2 * max(round(_STEADY / step / 2), 1) + 1, (len(path) - 1) | 1 if len(path) % 2 else len(path) - 1)
        out[piece] = savgol_filter(values[piece], window, 2, derivative, axis=0)
    return out


def _across(headings: Spatial, rays: Spatial) -> Spatial:
    return unit(headings - rays * np.sum(headings * rays, axis=1, keepdims=True))


def _axis(directions: Spatial) -> Vector:
    """Return the direction that these leave out most. Where they do not tell, it is z."""
    axis = np.linalg.eigh(directions.T @ directions + np.diag([1e-9, 2e-9, 0]))[1][:, 0]
    return axis * np.sign(axis[np.abs(axis).argmax()] if abs(axis[2]) < 0.1 else axis[2])


def basis_round(axis: Vector) -> Array:
    """Return (direction, xyz): two that follow each other anticlockwise round an axis. Round z they are x and y."""
    start = np.eye(3)[int(abs(axis[0]) > 0.9)]
    first = unit(start - axis * (start @ axis))
    return np.array([first, np.cross(axis, first)])


def _azimuths_in_plane(directions: Spatial, axis: Vector) -> PerView:
    x, y = basis_round(axis) @ directions.T
    return np.arctan2(y, x)


def _is_round(acrosses: Spatial, axis: Vector) -> bool:
    return bool(np.mean((acrosses @ axis) ** 2) < _IN_PLANE**2)


def _azimuths(acrosses: Spatial, rays: Spatial, axis: Vector) -> PerView:
    """Return angles that run on along the path. If it has no one axis, they measure its length."""
    if _is_round(acrosses, axis):
        return np.unwrap(_azimuths_in_plane(acrosses, axis))
    steps = np.linalg.norm(np.diff(rays, axis=0), axis=1)
    return np.append(0, np.cumsum(np.where(steps > longest_step(steps), np.median(steps), steps)))


def _facing(
    detectors: Detectors, aims: Spatial, rays: Spatial, acrosses: Spatial
) -> tuple[Detectors, float, tuple[float, float]]:
    """Return the facing detectors, the column of the axis, and the rows at which the real ones typically end."""
    for own in (_across(detectors.alongs, rays), _across(detectors.upwards, rays)):
        cosines = np.sum(own * acrosses, axis=1, keepdims=True)
        acrosses = np.where(np.abs(cosines) > math.cos(_SAME_DIRECTION), own * np.sign(cosines), acrosses)
    upwards = np.cross(acrosses, rays)
    # They are as fine as the real pixels, where those are seen at the axis.
    nudge = 1e-3 * np.linalg.norm(detectors.alongs[0])
    seen = np.array(detectors.seen_at(aims + nudge * np.array([0 * rays, acrosses, upwards]))[:2])
    pitches = nudge / np.median(np.hypot(*(seen[:, 1:] - seen[:, :1])), axis=1)
    pitches = [float(f"{pitch:.9g}") for pitch in pitches]
    centred = detectors.with_arrays(detectors.sources, aims, pitches[0] * acrosses, pitches[1] * upwards)

    limit = _WIDEST * math.hypot(*detectors.shape)
    firsts, sides = [], []
    for corners in np.clip(centred.seen_at(detectors.corners)[:2], -limit, limit):  # Rows and then columns.
        usual = float(np.median(corners.min(axis=0)))  # So that pixels coincide wherever they can.
        firsts.append(usual - round(usual - corners.min()))
        sides.append(max(round(corners.max() - firsts[-1]) + 1, 2))
    facing = dataclasses.replace(centred, firsts=centred.at(*firsts), shape=(sides[0], sides[1]))
    middles = (detectors.corners + np.roll(detectors.corners[[0, 1, 3, 2]], 1, axis=0)[[0, 1, 3, 2]]) / 2
    rows = np.clip(facing.seen_at(middles)[0], 0, sides[0] - 1)  # Those of the middles of the four edges.
    edges = float(np.median(rows.min(axis=0))) - 0.5, float(np.median(rows.max(axis=0))) + 0.5
    return facing, float(np.clip(round(-firsts[1], 4), 0, sides[1] - 1)), edges
