"""How much to take on at once, so that a job keeps within its memory."""

import math
from dataclasses import dataclass

from tomodsm.checks import TooLargeError
from tomodsm.geometry import Grid, Scan
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.corrections import FRAME_BYTES
from tomodsm.pipeline.fields import times_of
from tomodsm.pipeline.options import Resources
from tomodsm.preparation.alignment import alignment_memory
from tomodsm.settings import Settings
from tomodsm.slicewise import working_memory
from tomodsm.survey.rows import SAMPLE_ROWS
from tomodsm.volumetric import most_slices, slab_memory

_INTERPRETER = 5.5e8  # Python, its libraries and the compiler, as measured on a first run.
_FIELD_BYTES = 40  # For each pixel of a frame, while flats are averaged.
_MOST_SLICES_A_THREAD = 8  # Larger slabs are no faster, and more is lost with a kill.
_MOST_BYTES_A_THREAD = 1.8e8  # Nothing overlaps the reading of the first slab, or the writing of the last.
_MOST_STAGED = 2.5e8


@dataclass(frozen=True)
class Budget:
    threads: int
    slices: int  # In a slab.
    views: int  # In a staged file.
    overlap: bool  # Whether there is room to read the next slab, and write the last, while one is reconstructed.

    @classmethod
    def of(cls, acquired: Acquisition, scan: Scan, grid: Grid, settings: Settings, resources: Resources) -> "Budget":
        frames = acquired.frames
        views, rows, columns = frames.shape
        free = resources.budget - _INTERPRETER
        sinogram = views * columns * (2 * frames.dtype.itemsize + 6)
        a_slice, a_thread = sinogram + 4 * math.prod(grid.shape), working_memory(scan, grid, settings)
        a_thread = max(a_thread, FRAME_BYTES * rows * columns)
        # The sample is read twice over where its rows' neighbours are wanted too.
        sample = min(rows, SAMPLE_ROWS * (1 + 2 * settings.volumetric)) * sinogram + preparation_memory(acquired)
        slab = (
            slab_memory(scan, grid, settings, rows) + most_slices(rows, settings) * a_slice
            if settings.volumetric
            else 0
        )
        if (least := max(slab + a_slice + a_thread, sample)) > free:
            raise TooLargeError(
                f"slices of {grid.shape[0]} x {grid.shape[1]} from {views} views need a memory budget of "
                f"{(least + _INTERPRETER) / 1e6 + 1:,.0f}MB, got {resources.budget / 1e6:,.0f}MB; "
                "raise --memory, lower --size, or add --bin"
            )
        threads = min(resources.threads, int((free - slab) / (a_slice + a_thread)))
        room = free - threads * a_thread - slab
        overlap = room >= 2 * a_slice * (most_slices(rows, settings) if settings.volumetric else threads)
        each = min(room / (1 + overlap) / threads, _MOST_BYTES_A_THREAD) / a_slice
        staged_views = min(free / 8, _MOST_STAGED) / (rows * columns * max(frames.dtype.itemsize, 4))
        return cls(threads, threads * max(min(int(each), _MOST_SLICES_A_THREAD), 1), max(int(staged_views), 1), overlap)


def preparation_memory(acquired: Acquisition) -> float:
    """Return the bytes that the flats, and any alignment, need."""
    pixels = math.prod(acquired.raw.projections.shape[1:]) * (not acquired.raw.logged)
    fields = pixels * (_FIELD_BYTES + 8 * len(times_of(acquired.raw)))
    return fields + (alignment_memory(acquired.frames.shape) if acquired.setup.align else 0)
