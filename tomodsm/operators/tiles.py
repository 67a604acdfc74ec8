"""Where every ray crosses every slice, a volume is cut sideways: into tiles, each with a window on the detector."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Spatial, Vector, Volume
from tomodsm.geometry import Grid
from tomodsm.geometry.detectors import Detectors
from tomodsm.operators.projector import Extent, overlap

# Empirical: the voxels round a tile that are solved for too, at least and as a share of a ray's way sideways. With 16
# alone, a thick plate's tiles differed from the whole by 3% of its error, but their seams could be seen.
_LEAST_MARGIN, _MARGIN_SHARE = 16, 0.25
LEAST_SIDE = 64  # Limit: of what is kept. The margins of a smaller tile would be most of the work.
_USUAL_SIDE = 224  # Limit: with 360 views and 64 slices, such a tile needs about a gigabyte.
_SPARE = 2  # Pixels round a shadow, for the interpolation and for the rounding of each view's place.


class Tile(NamedTuple):
    """Three grids in step with the volume's, each within the next."""

    kept: Grid
    free: Grid  # What refinement solves for.
    crossed: Grid  # All that the rays through that cross. Beyond `free` it stays as one pass made it.
    is_on_axis: bool = False  # Then one window serves all views.
    shares: tuple[Vector, ...] = ()  # Of each kept row, and of each column. Neighbours fade into each other.

    def add_to(self, out: Volume, grid: Grid, kept: Volume) -> None:
        """Add the tile's share to some slices of the volume, which is on this grid."""
        shares = np.outer(*self.shares).astype(np.float32)
        for image, part in zip(out, kept, strict=False):
            image[grid.places_of(self.kept)] += shares * part


def usual_side(whole: Grid) -> int:
    """Return the side of a plate's tiles, unless memory is very short. It is the grid's own, if that is small."""
    widest = max(whole.shape)
    return math.ceil(widest / max(round(widest / _USUAL_SIDE), 1))


def tiles_of(whole: Grid, shown: Grid, side: float, crossing: float) -> list[Tile]:
    """Cut the `whole` grid into like squares of at most `side` voxels, and return those that hold any of the `shown`.

    Rays go sideways by up to `crossing` voxels.
    """
    places = zip(whole.shape, whole.place_of(shown), shown.shape, strict=True)
    cuts = [
        list(_cuts(size, side, range(first, first + count), _margin(crossing) // 2)) for size, first, count in places
    ]
    tiles = []
    for (rows, kept_rows, by_row), (columns, kept_columns, by_column) in itertools.product(*cuts):
        kept = whole.part(kept_rows, kept_columns)
        tiles.append(_tile(whole, rows, columns, crossing)._replace(kept=kept, shares=(by_row, by_column)))
    return tiles


def _cuts(size: int, side: float, shown: range, fade: int) -> Iterator[tuple[range, range, Vector]]:
    """Along one axis, yield each tile's own voxels, those that it keeps, and its share of each of these."""
    parts = math.ceil(size / side)
    firsts = [part * size // parts // 2 * 2 for part in range(parts)]  # Even, as the denoiser's blocks are.
    for first, stop in itertools.pairwise([*firsts, size]):
        if kept := overlap(range(first - fade, stop + fade), shown):
            rises = np.clip((np.array(kept)[:, None] + 0.5 - [first, stop]) / (2 * fade) + 0.5, 0, 1)
            yield range(first, stop), kept, np.maximum(rises[:, 0], first == 0) - rises[:, 1] * (stop < size)


def _margin(crossing: float) -> int:
    return 2 * math.ceil(max(_LEAST_MARGIN, _MARGIN_SHARE * crossing) / 2)


def middle_tile(whole: Grid, side: float, crossing: float) -> Tile:
    """Return the tile round the axis. No other is larger."""
    sides = [math.ceil(size / math.ceil(size / side)) + 2 for size in whole.shape]
    rows, columns = (
        range(size)[max(size - part, 0) // 2 :][:part] for size, part in zip(whole.shape, sides, strict=True)
    )
    return _tile(whole, rows, columns, crossing)._replace(is_on_axis=True)


def _tile(whole: Grid, rows: range, columns: range, crossing: float) -> Tile:
    def wider(by: int) -> Grid:
        runs = zip((rows, columns), whole.shape, strict=True)
        return whole.part(*(range(max(run.start - by, 0), min(run.stop + by, size)) for run, size in runs))

    margin = _margin(crossing)
    return Tile(wider(margin // 2), wider(margin), wider(margin + math.ceil(crossing) + _SPARE))


def box(grid: Grid, low: float, high: float) -> Spatial:
    """Return the (corner, 1, xyz) corners of a grid's voxels between two heights."""
    half = grid.voxel / 2
    sides = (grid.x[0] - half, grid.x[-1] + half), (grid.y[-1] - half, grid.y[0] + half), (low, high)
    return np.array(list(itertools.product(*sides)))[:, None]


def windowed(extent: Extent, detectors: Detectors, tile: Tile, low: float, high: float) -> Extent:
    """Return the part of an extent that holds a tile's shadow. It has one size, and follows that from view to view."""
    places = np.array(detectors.seen_at(box(tile.free, low, high))[:2])  # (row or column, corner, view)
    bounds = np.array([[extent.rows.start, 0], [extent.rows.stop, detectors.shape[1]]])[..., None]
    firsts: Array = np.floor(places.min(axis=1) - _SPARE).clip(bounds[0], bounds[1] - 2).astype(int)
    stops: Array = np.ceil(places.max(axis=1) + _SPARE + 1).clip(firsts + 2, bounds[1]).astype(int)
    if tile.is_on_axis:
        rows, columns = map(range, firsts.min(axis=1).tolist(), stops.max(axis=1).tolist())
        return extent._replace(rows=rows, columns=columns)
    shape = (stops - firsts).max(axis=1)
    shifts = np.minimum(firsts, bounds[1] - shape[:, None]).T
    return extent._replace(rows=range(shape[0]), columns=range(shape[1]), shifts=shifts)
