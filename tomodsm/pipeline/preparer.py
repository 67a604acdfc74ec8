"""What must be on disk before a scan can be read: its flats, its stripes, and a copy that is regrouped by rows."""

import functools
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Array, Indices
from tomodsm.io.durable import save_array
from tomodsm.pipeline import copies
from tomodsm.pipeline.acquisition import Acquisition, Placement
from tomodsm.pipeline.budget import Budget
from tomodsm.pipeline.executors import Executor, Task
from tomodsm.pipeline.prepared import PreparedScan
from tomodsm.pipeline.workspace import Workspace, remove
from tomodsm.preparation import rings, steps
from tomodsm.preparation.steps import Block
from tomodsm.settings import Auto
from tomodsm.survey.report import counted
from tomodsm.survey.rows import evenly
from tomodsm.watcher import Advance, notice

_GROUPS_READ = 8  # Limit: groups of views in memory at once, while stripes are found.


@dataclass(frozen=True, eq=False)
class Preparer:
    acquired: Acquisition
    workspace: Workspace
    execute: Executor
    budget: Budget

    def scan(self, placed: Placement, outliers: bool | Auto = False) -> PreparedScan:
        """Return the scan, ready to be read."""
        dead_rows = dead_rows_of(self.acquired, self.workspace)
        scan = PreparedScan(self.acquired, self.workspace, self.budget.threads, placed, outliers, dead_rows)
        if scan.finds_stripes_first:
            views, rows, columns = self.acquired.shape
            row_bytes = 16 * columns * min(views, rings.GROUPS)
            size = max(int(self.budget.spare / row_bytes), 1)
            if scan.calibration.removes_stripes:
                size = max((size - 2 * rings.HALO) // rings.TILE, 1) * rings.TILE
            parts = self.workspace.remaining(scan.stripes_folder, rows, size)
            self.execute(FindingStripes(scan), parts, rows, "finding stripes", "row")
        return scan

    def stage(self, scan: PreparedScan, rows: Indices, step: int) -> None:
        """Copy these rows, if that saves time. `step` is that from one wanted row to the next."""
        if self._bytes_a_view(scan, rows, step):
            views, all_rows, columns = self.acquired.shape
            size = max(int(self.budget.staged / (4 * all_rows * columns)), 1)
            parts = self._unstaged(scan, rows, size)
            self.execute(
                Staging(scan, rows), parts, views, "correcting frames" if scan.needs_frames else "reading", "view"
            )

    def bytes_to_stage(self, scan: PreparedScan, rows: Indices, step: int) -> float:
        return self._bytes_a_view(scan, rows, step) * sum(map(len, self._unstaged(scan, rows, None)))

    def _bytes_a_view(self, scan: PreparedScan, rows: Indices, step: int) -> float:
        """Return the copy's size, or 0 if the slabs can read the files without decoding a frame again and again."""
        frames, region = self.acquired.files.projections, self.acquired.region
        if not scan.needs_frames and frames.rows_at_once <= 2 * self.budget.rows_read * step * region.down:
            return 0
        itemsize = 4 if steps.split(scan.steps())[0] else frames.dtype.itemsize
        return len(rows) * self.acquired.shape[2] * (itemsize + 1 / 8)

    def _unstaged(self, scan: PreparedScan, rows: Indices, most: int | None) -> list[range]:
        """Return the views that are yet to be copied. What an earlier guess of the rows or the axis left is removed."""
        for folder in ("staged", "corrected") if scan.needs_frames else ("staged",):
            for path in self.workspace.finished(folder).values():
                if folder != scan.copy_folder or not copies.has_rows(path, rows):
                    remove(path)
        return self.workspace.remaining(scan.copy_folder, self.acquired.shape[0], most)


@functools.lru_cache(maxsize=1)
def dead_rows_of(acquired: Acquisition, workspace: Workspace) -> Indices:
    """Return the rows that never have a usable pixel, if other slices' rays cross theirs."""
    count, rows, columns = acquired.shape
    if len(acquired.rays.planar_rows) == rows:
        return np.zeros(0, int)
    unprepared = PreparedScan(acquired, workspace, 1, acquired.as_saved)
    is_dead = (unprepared.some_views(np.arange(rows), evenly(count, 3), stop=2).repairs >= columns).all(axis=1)
    dead = np.flatnonzero(is_dead & ~is_dead.all())
    if dead.size:
        notice(
            f"no pixel is usable in {counted('row', dead * acquired.region.down)}, so the rows beside are interpolated"
        )
    return dead


@dataclass(frozen=True, eq=False)
class Staging(Task):
    """Its parts are ranges of views."""

    scan: PreparedScan
    rows: Indices

    def compute(self, part: range, data: None, advance: Advance) -> Block:
        block = self.scan.by_frames(steps.split(self.scan.steps())[0], self.rows, np.array(part))
        advance(len(part))
        return block

    def write(self, part: range, result: Block) -> None:
        copies.write(self.scan.workspace.file_for(self.scan.copy_folder, part), result)


@dataclass(frozen=True, eq=False)
class FindingStripes(Task):
    """Its parts are ranges of detector rows."""

    scan: PreparedScan

    def compute(self, part: range, data: None, advance: Advance) -> Array:
        """Return the (group, row, column) stripes."""
        scan, count = self.scan, self.scan.acquired.shape[0]
        stop = next(at for at, step in enumerate(scan.steps()) if isinstance(step, steps.Stripes))
        across_rows = scan.calibration.removes_stripes
        halo = rings.HALO if across_rows else 0
        rows = np.arange(max(part.start - halo, 0), min(part.stop + halo, scan.acquired.shape[1]))
        groups, means = rings.groups(count), []
        for first in range(0, groups[-1] + 1, _GROUPS_READ):
            views = np.flatnonzero(groups // _GROUPS_READ == first // _GROUPS_READ)
            means.append(rings.group_means(scan.some_views(rows, views, stop).values, groups[views]))
        own = slice(part.start - rows[0], part.stop - rows[0])
        found = rings.find_stripes_in_rows(np.concatenate(means, axis=1), own, count, across_rows, scan.workers)
        advance(len(part))
        return found

    def write(self, part: range, result: Array) -> None:
        """Save the (group, row, column) stripes."""
        save_array(self.scan.workspace.file_for(self.scan.stripes_folder, part), result)
