"""Where the pixels of a slice are, and the slices of a volume."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomodsm.axes import Image, Points, Vector

# Limit: of a pixel. A circle's polygon overhangs by less, and must not turn 1024 pixels into a slow 1026.
_SLIVER = 0.05


@dataclasses.dataclass(frozen=True)
class Grid:
    """The image's pixels: how many, how large, and where the middle of them lies."""

    shape: tuple[int, ...]
    voxel: float = 1.0
    middle: tuple[float, float] = (0.0, 0.0)

    @property
    def x(self) -> Vector:
        return self.middle[0] + (np.arange(self.shape[1]) - (self.shape[1] - 1) / 2) * self.voxel

    @property
    def y(self) -> Vector:
        return self.middle[1] - (np.arange(self.shape[0]) - (self.shape[0] - 1) / 2) * self.voxel

    @property
    def radius(self) -> float:
        """The distance from the axis to the farthest corner."""
        return math.hypot(*(np.abs(self.middle) + np.multiply(self.shape[::-1], self.voxel / 2)))

    def spanning(self, low: ArrayLike, high: ArrayLike) -> "Grid":
        """Return the pixels, in step with these, that cover the box between two (x, y) corners."""
        origin = np.array([self.x[0], self.y[0]])
        first = np.round((np.asarray(low) - origin) / self.voxel + _SLIVER)
        last = np.maximum(np.round((np.asarray(high) - origin) / self.voxel - _SLIVER), first)
        columns, rows = (last - first + 1).astype(int).tolist()
        x, y = (origin + (first + last) / 2 * self.voxel).tolist()
        return Grid((rows, columns), self.voxel, (x, y))

    def blocks_round(self, points: Points, block: int) -> "Grid":
        """Return the whole blocks of these pixels that hold some (point, xy) points, with a pixel to spare."""
        corner = np.array([self.x[0], self.y[0]])
        places = (points - corner) * [1, -1] / self.voxel  # As (column, row).
        first = np.clip(np.floor((places.min(axis=0) - 1) / block) * block, 0, self.shape[::-1])
        stop = np.clip(np.ceil((places.max(axis=0) + 2) / block) * block, 0, self.shape[::-1])
        x, y = (corner + (first + stop - 1) / 2 * [1, -1] * self.voxel).tolist()
        return Grid(tuple((stop - first)[::-1].astype(int).tolist()), self.voxel, (x, y))

    def part(self, rows: range, columns: range) -> "Grid":
        x, y = self.x[[columns[0], columns[-1]]].mean(), self.y[[rows[0], rows[-1]]].mean()
        return Grid((len(rows), len(columns)), self.voxel, (float(x), float(y)))

    def places_of(self, part: "Grid") -> tuple[slice, slice]:
        """Return the rows and the columns here of a grid that lies within this."""
        down, right = self.place_of(part)
        return slice(down, down + part.shape[0]), slice(right, right + part.shape[1])

    def place_of(self, other: "Grid") -> tuple[int, int]:
        """Return the row and column here of the first pixel of another grid, in step with this."""
        return round((self.y[0] - other.y[0]) / self.voxel), round((other.x[0] - self.x[0]) / self.voxel)

    def shared_with(self, other: "Grid") -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Return the rows and the columns that another grid, in step with this, has too: as each counts them."""
        offset = np.array(self.place_of(other))
        first = np.maximum(offset, 0)
        stop = np.maximum(np.minimum(offset + other.shape, self.shape), first)
        return tuple(map(slice, first, stop)), tuple(map(slice, first - offset, stop - offset))

    def copy(self, image: Image, onto: "Grid", out: Image) -> None:
        """Write the part of an image on this grid that another, in step with it, shares."""
        ours, its = self.shared_with(onto)
        out.fill(0)
        out[its] = image[ours]


@dataclasses.dataclass(frozen=True)
class Lattice:
    """A volume's voxels: `count` slices on one grid. The slices' indices go on beyond both ends."""

    grid: Grid
    count: int
    thickness: float = 1.0
    middle: float = 0.0  # The height of the volume's middle above the source.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, *self.grid.shape

    def height(self, index: Any) -> Any:
        return self.middle + (index - (self.count - 1) / 2) * self.thickness

    def index_at(self, height: Any) -> Any:
        return (height - self.middle) / self.thickness + (self.count - 1) / 2
