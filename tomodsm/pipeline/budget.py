"""How much to take on at once, so that a job keeps within its memory."""

import math
from dataclasses import dataclass

from tomodsm.checks import TooLargeError
from tomodsm.geometry import Grid, Scan
from tomodsm.io.frames import Frames
from tomodsm.pipeline.options import Resources
from tomodsm.settings import Settings
from tomodsm.slicewise import working_memory
from tomodsm.volumetric import TUNING_SLICES, most_slices, slab_memory

_INTERPRETER = 5.5e8  # Python, its libraries and the compiler, as measured on a first run.
FIELD_BYTES = 48  # For each pixel of a frame, while flats are averaged.
_MOST_SLICES_A_THREAD = 8  # Larger slabs are no faster, and more is lost with a kill.
_MOST_STAGED = 2.5e8


@dataclass(frozen=True)
class Budget:
    threads: int
    slices: int  # In a slab.
    views: int  # In a staged file.

    @classmethod
    def of(cls, frames: Frames, scan: Scan, grid: Grid, settings: Settings, resources: Resources) -> "Budget":
        views, rows, columns = frames.shape
        free = resources.budget - _INTERPRETER
        sinogram = views * columns * (2 * frames.dtype.itemsize + 5)
        a_slice, a_thread = sinogram + 4 * math.prod(grid.shape), working_memory(scan, grid, settings)
        # The sample is read twice over where its rows' neighbours are wanted too.
        sample = min(rows, TUNING_SLICES * (1 + 2 * settings.volumetric)) * sinogram + FIELD_BYTES * rows * columns
        slab = (
            slab_memory(scan, grid, settings, rows) + most_slices(rows, settings) * a_slice
            if settings.volumetric
            else 0
        )
        if (least := max(slab + a_slice + a_thread, sample)) > free:
            raise TooLargeError(
                f"slices of {grid.shape[0]} x {grid.shape[1]} from {views} views need a memory budget of "
                f"{(least + _INTERPRETER) / 1e6 + 1:,.0f}MB, got {resources.budget / 1e6:,.0f}MB; "
                "raise --memory, or lower --size"
            )
        threads = min(resources.threads, int((free - slab) / (a_slice + a_thread)))
        slices = min(int((free - threads * a_thread) / a_slice) // threads, _MOST_SLICES_A_THREAD) * threads
        return cls(threads, slices, max(int(min(free / 4, _MOST_STAGED) / (rows * columns * frames.dtype.itemsize)), 1))
