"""How much to take on at once, so that a job keeps within its memory."""

import math
from dataclasses import dataclass

from tomodsm.checks import TooLargeError
from tomodsm.numerics.lanes import FLOATS
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.corrections import FRAME_BYTES
from tomodsm.pipeline.fields import times_of
from tomodsm.pipeline.methods import Method, SliceBySlice
from tomodsm.pipeline.options import Resources
from tomodsm.preparation.alignment import alignment_memory
from tomodsm.survey.rows import SAMPLE_ROWS

_INTERPRETER = 4.2e8  # Python, its libraries and the compiler. A first run with every step took 360 MB.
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
    def of(cls, acquired: Acquisition, method: Method, resources: Resources) -> "Budget":
        views, rows, columns = acquired.frames.shape
        itemsize = acquired.frames.dtype.itemsize
        free = resources.budget - _INTERPRETER
        sinogram = views * columns * (2 * itemsize + 6)
        shared, a_slice, a_thread, thickest = method.needs(sinogram)
        a_thread = max(a_thread, FRAME_BYTES * rows * columns)
        # The sample is read twice over where its rows' neighbours are wanted too.
        sample_rows = min(rows, SAMPLE_ROWS * (1 if type(method) is SliceBySlice else 3))
        least = max(shared + a_slice + a_thread, sample_rows * sinogram + preparation_memory(acquired))
        if least > free:
            raise TooLargeError(
                f"slices of {method.grid.shape[0]} x {method.grid.shape[1]} from {views} views need a memory budget of "
                f"{(least + _INTERPRETER) / 1e6 + 1:,.0f}MB, got {resources.budget / 1e6:,.0f}MB; "
                "raise --memory, lower --size, or add --bin"
            )
        threads = min(resources.threads, int((free - shared) / (a_slice + a_thread)))
        room = free - threads * a_thread - shared
        staged_views = max(int(min(free / 8, _MOST_STAGED) / (rows * columns * max(itemsize, 4))), 1)
        if acquired.setup.cone:  # Its slabs read their own rows, which costs less the thicker they are.
            return cls(threads, _in_blocks(int(room / a_slice)), staged_views, overlap=False)
        overlap = room >= 2 * a_slice * (thickest or threads)
        each = min(room / (1 + overlap) / threads, _MOST_BYTES_A_THREAD) / a_slice
        return cls(threads, threads * max(min(int(each), _MOST_SLICES_A_THREAD), 1), staged_views, overlap)


def _in_blocks(slices: int) -> int:
    """A cone's slices are back-projected in blocks, and part of one takes as long as all of it."""
    return slices // FLOATS * FLOATS or max(slices, 1)


def preparation_memory(acquired: Acquisition) -> float:
    """Return the bytes that the flats, and any alignment, need."""
    pixels = math.prod(acquired.raw.projections.shape[1:]) * (not acquired.raw.logged)
    fields = pixels * (_FIELD_BYTES + 8 * len(times_of(acquired.raw)))
    return fields + (alignment_memory(acquired.frames.shape) if acquired.setup.align else 0)
