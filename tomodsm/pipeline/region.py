"""The part of the detector that is used, and the size of its pixels. Users always count in the file's own."""

import math
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import AnyShape, Indices, Projections
from tomodsm.io.frames import Frames
from tomodsm.pipeline.options import Setup
from tomodsm.preparation.binning import block_means


@dataclass(frozen=True)
class Region:
    columns: range  # Of the file.
    down: int  # The file's rows in one of ours,
    across: int  # and its columns.

    @classmethod
    def of(cls, setup: Setup, rows: int, columns: int) -> "Region":
        chosen = setup.chosen_columns(columns)
        if setup.bin > 1 and (len(chosen) < 2 * setup.bin or 1 < rows < setup.bin):
            raise ValueError(f"--bin must leave a row of two pixels, of {rows} x {len(chosen)}, got {setup.bin}")
        return cls(chosen, min(setup.bin, rows), setup.bin)

    @property
    def first(self) -> float:
        """The file's column at the middle of our first."""
        return self.columns.start + (self.across - 1) / 2

    def our_column(self, column: float) -> float:
        return (column - self.first) / self.across

    def our_row(self, row: float) -> float:
        return (row - (self.down - 1) / 2) / self.down

    def our_rows(self, rows: range, count: int) -> range:
        """Return the rows that hold these of the file's `count`."""
        if len(rows) > 1 and rows.step > self.down and rows.step % self.down:
            raise ValueError(f"the step of --rows must be a multiple of --bin, {self.down}, got {rows.step}")
        ours = range(
            rows[0] // self.down,
            min((rows.stop - 1) // self.down + 1, count // self.down),
            max(rows.step // self.down, 1),
        )
        if not ours:
            raise ValueError(
                f"--rows must start below {count // self.down * self.down}, where the last bin ends, got {rows[0]}"
            )
        return ours

    def file_rows(self, rows: range) -> range:
        """Return the first of the file's rows in each of these."""
        return range(rows.start * self.down, rows.stop * self.down, rows.step * self.down)

    def cut(self, frames: AnyShape) -> AnyShape:
        """Return our pixels of the file's (..., row, column) frames."""
        kept = frames[..., self.columns.start : self.columns.stop]
        return kept if self.across == 1 else block_means(kept, self.down, self.across)

    def frames(self, whole: Frames) -> Frames:
        return whole if self.across == 1 and len(self.columns) == whole.shape[2] else _RegionFrames(whole, self)


class _RegionFrames(Frames):
    def __init__(self, whole: Frames, region: Region) -> None:
        shape = whole.shape[0], whole.shape[1] // region.down, len(region.columns) // region.across
        dtype = whole.dtype if region.across == 1 else np.float32
        super().__init__(whole.name, whole.files, shape, dtype, math.ceil(whole.rows_at_once / region.down))
        self._whole, self._region = whole, region

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        out = np.empty((len(frames), len(rows), self.shape[2]), self.dtype)
        down = self._region.down
        for some, raw in self._whole.batches((rows[:, None] * down + np.arange(down)).ravel(), frames):
            out[some] = self._region.cut(raw)
        return out
