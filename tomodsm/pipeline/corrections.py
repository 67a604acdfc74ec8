"""The steps that need whole frames: phase retrieval, and making the axis upright and steady."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Array, Indices, Projections, Sinograms, Vector
from tomodsm.io.frames import Frames
from tomodsm.numerics import machine
from tomodsm.preparation.counts import Fields, prepare_frame
from tomodsm.preparation.phase import retrieved
from tomodsm.preparation.straightening import straightened_rows

FRAME_BYTES = 48  # For each pixel of the frame that a thread is correcting.


@dataclass(frozen=True, eq=False)
class Corrections:
    """Lengths are in the pixels of the frames that are corrected."""

    blur: float = 0.0
    tilt: float = 0.0
    center: float = 0.0  # About which frames are turned.
    shifts: Array | None = None  # (view, 2)

    def __bool__(self) -> bool:
        return bool(self.blur or self.tilt or self.shifts is not None)

    def apply(
        self, raw: Projections, views: Indices, fields: Fields, rows: Indices, workers: int
    ) -> tuple[Sinograms, Vector]:
        """Return some rows of whole `raw` frames as (row, view, column) line integrals, and each one's repairs."""
        out = np.empty((len(rows), len(views), raw.shape[2]), np.float32)

        def one(at: int) -> Vector:
            frame, repaired = prepare_frame(raw[at], fields, views[at])
            if self.blur:
                frame = retrieved(np.expm1(-frame), self.blur)
            if self.tilt or self.shifts is not None:
                shift = np.zeros(2) if self.shifts is None else self.shifts[views[at]]
                out[:, at] = straightened_rows(frame, rows, self.tilt, self.center, shift)
            else:
                out[:, at] = frame[rows]
            return repaired[rows]

        return out, np.sum(list(machine.threaded(one, range(len(views)), workers)), axis=0)

    def read(
        self,
        frames: Frames,
        views: Indices,
        fields: Fields,
        rows: Indices,
        workers: int,
        reduce: Callable[[Sinograms], Sinograms] = np.asarray,
    ) -> Sinograms:
        """Return `apply` of some views, a few at a time. Each few may first be made smaller by `reduce`."""
        with machine.team(workers):
            batches = frames.batches(np.arange(frames.shape[1]), views)
            parts = [reduce(self.apply(raw, views[some], fields, rows, workers)[0]) for some, raw in batches]
        return np.concatenate(parts, axis=1)
