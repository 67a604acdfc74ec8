"""Where every ray crosses every slice, a volume is cut sideways: into tiles, each with a window on the detector."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Spatial
from tomodsm.geometry import Grid
from tomodsm.geometry.detectors import Detectors
from tomodsm.operators.projector import Extent

# Empirical: voxels round a tile that are solved for and dropped. With 12, tiles differed from the whole by 3% of its error.
MARGIN = 16
LEAST_SIDE = 64  # Limit: of what is kept. The margins of a smaller tile would be most of the work.
_SPARE = 2  # Pixels round a shadow, for the interpolation and for the rounding of each view's place.


class Tile(NamedTuple):
    """Three grids in step with the volume's, each within the next."""

    kept: Grid
    free: Grid  # What refinement solves for.
    crossed: Grid  # All that the rays through that cross. Beyond `free` it stays as one pass made it.
    is_on_axis: bool = False  # Then one window serves all views.


def tiles_of(whole: Grid, shown: Grid, side: float, crossing: float) -> list[Tile]:
    """Cut the `whole` grid into like squares of at most `side` voxels, and return those that hold any of the `shown`.

    Rays go sideways by up to `crossing` voxels.
    """
    place = whole.place_of(shown)
    cuts = []
    for size, first, count in zip(whole.shape, place, shown.shape, strict=True):
        parts = math.ceil(size / side)
        ends = [part * size // parts // 2 * 2 for part in range(parts)]  # Even, as the denoiser's blocks are.
        runs = itertools.starmap(range, itertools.pairwise([*ends, size]))
        cuts.append([(run, range(max(run.start, first), min(run.stop, first + count))) for run in runs])
    return [
        _tile(whole, rows, columns, crossing)._replace(kept=whole.part(kept_rows, kept_columns))
        for (rows, kept_rows), (columns, kept_columns) in itertools.product(*cuts)
        if kept_rows and kept_columns
    ]


def middle_tile(whole: Grid, side: float, crossing: float) -> Tile:
    """Return the tile round the axis. No other is larger."""
    sides = [math.ceil(size / math.ceil(size / side)) + 2 for size in whole.shape]
    rows, columns = (range(size)[max(size - part, 0) // 2 :][:part] for size, part in zip(whole.shape, sides, strict=True))
    return _tile(whole, rows, columns, crossing)._replace(is_on_axis=True)


def _tile(whole: Grid, rows: range, columns: range, crossing: float) -> Tile:
    def wider(by: int) -> Grid:
        runs = zip((rows, columns), whole.shape, strict=True)
        return whole.part(*(range(max(run.start - by, 0), min(run.stop + by, size)) for run, size in runs))

    return Tile(wider(0), wider(MARGIN), wider(MARGIN + math.ceil(crossing) + _SPARE))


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
