"""Where each view's source and detector are."""

import dataclasses
import functools
import itertools

import numpy as np

from tomodsm.axes import Array, Indices, PerView, Projection, Sinograms, Spatial, Vector
from tomodsm.geometry.vector_beam import VectorBeam, refuse_views
from tomodsm.geometry.voxels import Lattice

NEAREST = 0.05  # Limit: of the way from a source to its detector. What is nearer, or behind it, counts as so near.
_RIM = 0.1  # Limit: of a radius. A sharper edge would ring under the ramp.


@dataclasses.dataclass(frozen=True, eq=False)
class Detectors:
    sources: Spatial  # Or the unit directions of parallel rays.
    firsts: Spatial  # The middle of the first pixel.
    alongs: Spatial  # The step to the next column,
    upwards: Spatial  # and to the next row.
    shape: tuple[int, int]  # (row, column)
    is_parallel: bool

    @classmethod
    def of(cls, beam: VectorBeam, shape: tuple[int, int]) -> "Detectors":
        if min(shape) < 2:
            raise ValueError(
                f"vectors need a detector of at least 2 rows and 2 columns, got {shape}; give whole frames"
            )
        sources, middles, alongs, upwards = beam.triples
        firsts = middles - (shape[0] - 1) / 2 * upwards - (shape[1] - 1) / 2 * alongs
        return cls(unit(sources) if beam.parallel else sources, firsts, alongs, upwards, shape, beam.parallel)

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def arrays(self) -> tuple[Spatial, Spatial, Spatial, Spatial]:
        return self.sources, self.firsts, self.alongs, self.upwards

    def with_arrays(self, *arrays: Spatial) -> "Detectors":
        sources, firsts, alongs, upwards = arrays
        return Detectors(sources, firsts, alongs, upwards, self.shape, self.is_parallel)

    def subset(self, views: Indices | slice) -> "Detectors":
        return self.with_arrays(*(each[views] for each in self.arrays))

    def in_units_of(self, length: float) -> "Detectors":
        sources, *rest = (each / length for each in self.arrays)
        return self.with_arrays(self.sources if self.is_parallel else sources, *rest)

    def cropped(self, rows: range, columns: range | None = None) -> "Detectors":
        """Return the detectors of these pixels, which may go on beyond the given ones."""
        columns = columns or range(self.shape[1])
        return dataclasses.replace(self, firsts=self.at(rows.start, columns.start), shape=(len(rows), len(columns)))

    def binned(self, down: int, across: int) -> "Detectors":
        firsts, shape = self.at((down - 1) / 2, (across - 1) / 2), (self.shape[0] // down, self.shape[1] // across)
        return Detectors(self.sources, firsts, across * self.alongs, down * self.upwards, shape, self.is_parallel)

    def at(self, row: float | Array, column: float | Array) -> Spatial:
        """Return where a pixel lies in each view. Its row and column are numbers, or (view, 1)."""
        return self.firsts + row * self.upwards + column * self.alongs

    @property
    def middles(self) -> Spatial:
        return self.at((self.shape[0] - 1) / 2, (self.shape[1] - 1) / 2)

    @property
    def corners(self) -> Array:
        """The (corner, view, xyz) middles of the four outermost pixels."""
        return np.array([self.at(*at) for at in itertools.product(*((0, side - 1) for side in self.shape))])

    def rays_to(self, points: Spatial) -> Spatial:
        """Return the unit directions of the rays through (..., view, xyz) points."""
        return self.sources + 0 * points if self.is_parallel else unit(points - self.sources)

    @functools.cached_property
    def matrices(self) -> Array:
        """From (x, y, z, 1) to (column, row, 1) times the depth, as (view, 3, 4). The detector's depth is 1."""
        third = self.sources if self.is_parallel else self.firsts - self.sources
        inverses = np.linalg.inv(np.stack([self.alongs, self.upwards, third], axis=2))
        origins = self.firsts if self.is_parallel else self.sources
        matrices = np.concatenate([inverses, -inverses @ origins[:, :, None]], axis=2)
        if self.is_parallel:
            matrices[:, 2] = 0, 0, 0, 1
        return matrices

    def seen_at(self, points: Spatial) -> tuple[PerView, PerView, PerView]:
        """Return the row, the column and the depth of (..., view, xyz) points, each as (..., view)."""
        columns, rows, depths = (
            np.sum(each[:, :3] * points, axis=-1) + each[:, 3] for each in self.matrices.swapaxes(0, 1)
        )
        ahead = np.maximum(depths, 1e-6)  # What lies behind the source is seen far off.
        return rows / ahead, columns / ahead, depths

    def homographies_to(self, other: "Detectors") -> Array:
        """Return the (view, 3, 3) maps from (column, row, 1) here to the same ray's on the other, times its depth."""
        places = np.stack([self.alongs, self.upwards, self.firsts], axis=2)
        return other.matrices @ np.concatenate([places, np.broadcast_to([[0, 0, 1]], (len(self), 1, 3))], axis=1)

    def pixels(self, view: int, rows: Vector, columns: Vector) -> tuple[list[Projection], list[Projection]]:
        """Return one view's pixels and their rays' directions, each as x, y and z that broadcast to (row, column)."""
        source, first, along, upward = (each[view].astype(np.float32) for each in self.arrays)
        rows, columns = np.asarray(rows, np.float32)[:, None], np.asarray(columns, np.float32)
        points = [first[axis] + rows * upward[axis] + columns * along[axis] for axis in range(3)]
        if self.is_parallel:
            return points, list(source[:, None, None])
        return points, [each - start for each, start in zip(points, source, strict=True)]

    def level_with(self, axis: Vector) -> PerView:
        """Return how far along a line through the origin each middle ray passes it."""
        rays = self.rays_to(self.middles)
        across = axis - rays * (rays @ axis)[:, None]
        return np.sum(across * self.middles, axis=1) / np.maximum(across @ axis, 1e-2)

    def rows_seeing(self, low: float, high: float, radius: float) -> tuple[PerView, PerView]:
        """Return the least and the greatest row at which each view sees a cylinder round z."""
        toward = self.rays_to(self.middles) * [1, 1, 0]
        toward = radius * unit(np.where(toward.any(axis=1, keepdims=True), toward, [1, 0, 0]))
        aside = np.cross(toward, [0, 0, 1])
        corners = [a * toward + b * aside + [0, 0, z] for a in (-1, 1) for b in (-1, 1) for z in (low, high)]
        rows = self.seen_at(np.array(corners))[0]
        return rows.min(axis=0), rows.max(axis=0)

    def heights_within(self, radius: float) -> tuple[float, float]:
        """Return the least and the greatest height of the rays, within so far of detectors that go through z."""
        rays = self.rays_to(self.corners)
        rises = radius * np.abs(rays[..., 2]) / np.hypot(rays[..., 0], rays[..., 1])
        return float((self.corners[..., 2] - 1.1 * rises).min()), float((self.corners[..., 2] + 1.1 * rises).max())

    def staying_within(self, radius: float, low: float, high: float) -> Sinograms:
        """Return from 1 for a steep ray that crosses these heights well within a radius of z, to 0 for one outside."""
        out = np.empty((self.shape[0], len(self), self.shape[1]), np.float32)
        for view in range(len(self)):
            (x, y, z), (right, up, rise) = self.pixels(view, *map(np.arange, self.shape))
            ends = (np.hypot(x + (at - z) / rise * right, y + (at - z) / rise * up) for at in (low, high))
            out[:, view] = np.clip((1 - np.maximum(*ends) / radius) / _RIM, 0, 1) ** 2
        return out

    def refuse_unless_seeing(self, lattice: Lattice) -> None:
        """A view may look past the volume's ends, as on a helix, if others lead up to it."""
        grid = lattice.grid
        middle = np.array([*grid.middle, lattice.middle])
        half = np.multiply(lattice.shape[::-1], [grid.voxel, grid.voxel, lattice.thickness]) / 2
        x, y, z = ((self.sources - middle) / half).T  # A wide cone's source may pass through the unseen corners.
        is_inside = (np.maximum(np.hypot(x, y), np.abs(z)) <= 1) & (not self.is_parallel)
        refuse_views(is_inside, "has its source inside the volume", "check the unit, and that it is no parallel ray")
        corners = np.array(list(itertools.product([-1, 1], repeat=3)))[:, None] * (half + np.abs(middle))
        heights = self.level_with(np.array([0.0, 0.0, 1.0]))
        order = np.argsort(heights)
        stretches = np.empty(len(self), int)
        tallest = self.shape[0] * np.linalg.norm(self.upwards, axis=1).max()
        stretches[order] = np.cumsum(np.diff(heights[order], prepend=heights[order[0]]) > tallest)
        sees = self._sees(corners)
        sees |= np.isin(stretches, stretches[sees]) & self._sees(corners + np.outer(heights, [0, 0, 1]))
        refuse_views(~sees, "has a detector that misses the volume", "measure from the volume's middle, in one unit")

    def _sees(self, corners: Spatial) -> PerView:
        *places, depths = self.seen_at(corners)
        spans = [
            (at.max(axis=0) > -0.5) & (at.min(axis=0) < side - 0.5) for at, side in zip(places, self.shape, strict=True)
        ]
        return spans[0] & spans[1] & (depths.max(axis=0) > 0)


def unit(vectors: Spatial) -> Spatial:
    """Return (..., xyz) vectors scaled to length 1. Zeros stay."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
