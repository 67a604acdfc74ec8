"""A scan's views, read onto their facing detectors."""

import math
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Array, Indices, Sinograms
from tomodsm.backends import resampling
from tomodsm.geometry.detectors import Detectors
from tomodsm.geometry.trajectory import Trajectory
from tomodsm.numerics import machine
from tomodsm.rows import Measured, Rows

# Limits:
_FEWEST_VIEWS, _MOST_VIEWS, _PIXELS = 4, 32, 4e6  # Frames in memory at once, and the pixels in them.
_MOST_READ = 16  # Of those frames. Reading takes several copies of each.
_SAME_PIXEL = 0.02  # A facing pixel that is so near a real one takes its value.
_FADE = 4  # Pixels over which a ray ceases to count, toward the real detector's edge.


def views_at_once(trajectory: Trajectory) -> int:
    """Return how many frames are read, filtered and back-projected together."""
    return int(np.clip(_PIXELS / math.prod(trajectory.facing.shape), _FEWEST_VIEWS, _MOST_VIEWS))


@dataclass(frozen=True, eq=False)
class FacingRows:
    """`Rows` whose views may be asked for in any order, and whose rows go on beyond the detector."""

    source: Rows
    trajectory: Trajectory
    workers: int

    @property
    def view_numbers(self) -> Indices:
        return self.source.view_numbers

    def read(self, rows: Indices, views: Indices | None = None) -> Measured:
        views = np.arange(len(self.view_numbers)) if views is None else views
        out = Measured(np.empty((len(rows), len(views), self.trajectory.facing.shape[1]), np.float32), None)
        count = min(views_at_once(self.trajectory), _MOST_READ)
        for first in range(0, len(views), count):
            some, places = np.unique(views[first : first + count], return_inverse=True)
            part = _read_frames(self.source, self.trajectory, some, rows, self.workers)
            out.values[:, first : first + count] = part.values[:, places]
            if part.made_up is not None:
                out.made_up = np.zeros(out.values.shape, bool) if out.made_up is None else out.made_up
                out.made_up[:, first : first + count] = part.made_up[:, places]
        return out

    def glance(self, rows: Indices, views: Indices) -> Sinograms:
        return self.read(rows, views).values


def _read_frames(source: Rows, trajectory: Trajectory, views: Indices, rows: Indices, workers: int) -> Measured:
    """Return some rising facing rows of a few rising views, as (row, view, column)."""
    (real_rows, real_columns), columns = trajectory.measured.shape, trajectory.facing.shape[1]
    maps = trajectory.facing.subset(views).homographies_to(trajectory.measured.subset(views))
    across, down = _ends(maps, rows, columns)
    is_same = columns == real_columns and np.abs([across - [[0], [columns - 1]], down - rows]).max() < _SAME_PIXEL
    needed = np.unique(rows.clip(0, real_rows - 1)) if is_same else _rows_between(down, real_rows)
    frames = source.read(needed, views)
    mask = frames.made_up if frames.made_up is not None and frames.made_up.any() else None
    places = np.searchsorted(needed, np.arange(real_rows)).clip(0, len(needed) - 1)  # Of each real row, in the frames.
    if is_same:
        same = places[rows.clip(0, real_rows - 1)]
        return Measured(frames.values[same], None if mask is None else mask[same])
    values = np.empty((len(views), len(rows), columns), np.float32)
    made_up = np.empty(values.shape, bool)

    def one(at: int) -> None:
        resampling.resample(frames.values[:, at], places, maps[at], rows, values[at])
        if mask is not None:
            row, column = (each.round().astype(int) for each in resampling.real_pixels(maps[at], rows, columns))
            made_up[at] = mask[places.take(row, mode="clip"), at, column.clip(0, real_columns - 1)]

    machine.each(one, range(len(views)), workers)
    return Measured(values.swapaxes(0, 1), None if mask is None else made_up.swapaxes(0, 1))


def on_detector(facing: Detectors, measured: Detectors) -> Sinograms:
    """Return from 1 for a facing ray that was measured, to 0 for one that only repeats the real detector's edge."""
    (real_rows, real_columns), rows, columns = measured.shape, range(facing.shape[0]), facing.shape[1]
    maps = facing.homographies_to(measured)
    across, down = _ends(maps, np.array([rows[0], rows[-1]]), columns)
    if min(across.min(), down.min(), real_columns - 1 - across.max(), real_rows - 1 - down.max()) > -0.5:
        return np.ones((len(rows), len(maps), 1), np.float32)
    out = np.empty((len(rows), len(maps), columns), np.float32)
    for view, each in enumerate(maps):
        row, column = resampling.real_pixels(each, np.array(rows), columns)
        inside = np.minimum(np.minimum(row, real_rows - 1 - row), np.minimum(column, real_columns - 1 - column))
        out[:, view] = np.clip((inside + 1) / _FADE, 0, 1) ** 2
    return out


def _ends(maps: Array, rows: Indices, columns: int) -> Array:
    """Return where both ends of these facing rows really are, as (column or row, view, end, row)."""
    pixels = np.array([[np.full(len(rows), end), rows, np.ones(len(rows))] for end in (0, columns - 1)])
    seen = np.einsum("vij,ejr->iver", maps, pixels)
    return seen[:2] / np.maximum(seen[2], 1e-6)


def _rows_between(ends: Array, count: int) -> Indices:
    """Return the real rows that are read for facing rows with these (view, end, row) ends."""
    firsts = (np.floor(ends.min(axis=(0, 1))).clip(0, count - 1) - resampling.REACH).clip(0).astype(int)
    stops = (np.ceil(ends.max(axis=(0, 1))).clip(0, count - 1) + resampling.REACH + 1).clip(0, count).astype(int)
    return np.flatnonzero(np.cumsum(np.bincount(firsts, minlength=count + 1) - np.bincount(stops, minlength=count + 1)))
