"""How much to take on at once, so that a job keeps within its memory."""

import math
from dataclasses import dataclass

from tomodsm.checks import TooLargeError
from tomodsm.engine.needs import memory_for
from tomodsm.engine.plan import Plan
from tomodsm.engine.quality import measuring_memory
from tomodsm.numerics import machine
from tomodsm.numerics.lanes import FLOATS
from tomodsm.operators.one_pass import Memory
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.fields import times_of
from tomodsm.pipeline.options import Resources
from tomodsm.survey.rows import SAMPLE_ROWS

# Empirical, from trials on large scans, by their time and peak memory:
INTERPRETER = 4.2e8  # Bytes for Python, its libraries and the compiler. A first run with every step took 360 MB.
_FIELD_BYTES, _FRAME_BYTES = 40, 64  # For each pixel of a frame, while flats are averaged, and while it is corrected.
_MOST_SLICES_A_THREAD = 8  # Larger slabs are no faster, and more is lost with a kill.
_MOST_BYTES_A_THREAD = 1.8e8  # Nothing overlaps the reading of the first slab, or the writing of the last.


@dataclass(frozen=True)
class Budget:
    threads: int
    slices: int  # In a slab.
    rows_read: int  # At once.
    overlap: bool  # Whether there is room to read the next slab, and write the last, while one is reconstructed.
    spare: float  # Bytes for a stage of preparation.
    memory: float = 0.0  # Bytes that making the slabs takes at most.

    @classmethod
    def of(cls, acquired: Acquisition, plan: Plan, memory: float, threads: int) -> "Budget":
        views, free, one_pass = acquired.layout.shape[0], memory - INTERPRETER, plan.one_pass
        shared, a_slice, a_thread = _memory(acquired, plan)
        thinnest = plan.thickest_slab if plan.has_fixed_slabs else 1
        least = least_memory(acquired, plan) - INTERPRETER
        if least > free:
            raise TooLargeError(
                "slices of {} x {} from {} views need a memory budget of ".format(*one_pass.lattice.grid.shape, views)
                + f"{(least + INTERPRETER) / 1e6 + 1:,.0f}MB, got {memory / 1e6:,.0f}MB; "
                "raise --memory, lower --size, or add --bin"
            )
        threads = min(threads, 1 + int((free - shared - thinnest * a_slice - a_thread) / (a_slice + a_thread)))
        slices = (free - shared - threads * a_thread) / a_slice
        # A slab that shares rows with its neighbours is the quicker the thicker it is.
        overlap = slices >= 2 * (threads if plan.one_pass.is_slice_by_slice else plan.thickest_slab)
        slices /= 1 + overlap
        if plan.one_pass.is_slice_by_slice:
            slices = threads * max(int(min(slices / threads, _MOST_BYTES_A_THREAD / a_slice, _MOST_SLICES_A_THREAD)), 1)
        else:  # Slices are back-projected in blocks, and part of one takes as long as all of it.
            slices = slices // FLOATS * FLOATS or max(slices, 1)
        rows_read = one_pass.rows_at_once(int(min(slices, plan.thickest_slab)))
        held = shared + threads * a_thread + (1 + overlap) * min(slices, plan.thickest_slab) * a_slice
        return cls(threads, int(slices), rows_read, overlap, free / 2, INTERPRETER + held)


@dataclass(frozen=True)
class JobAllowance:
    """The engine's `Allowance`, for a job that streams its slices to disk."""

    acquired: Acquisition
    resources: Resources

    @property
    def spare(self) -> float:
        """The bytes beside the flats and the sample rows."""
        return self.resources.budget - INTERPRETER - sample_memory(self.acquired, neighbours=False)

    def fits(self, plan: Plan) -> bool:
        return least_memory(self.acquired, plan) <= self.resources.budget

    def threads_for(self, plan: Plan) -> int:
        return self.budget(plan).threads

    def check_measuring(self, plan: Plan) -> None:
        needed = least_memory(self.acquired, plan) + measuring_memory(plan)
        if needed > self.resources.budget:
            raise TooLargeError(
                f"measuring needs a memory budget of {needed / 1e6 + 1:,.0f}MB, "
                f"got {self.resources.budget / 1e6:,.0f}MB; raise --memory, or add --bin"
            )

    def budget(self, plan: Plan) -> Budget:
        return Budget.of(self.acquired, plan, self.resources.budget, self.resources.threads)


def room_in(resources: Resources) -> float:
    """Return the bytes for work that is held in memory: what any budget leaves, or else the machine's."""
    return machine.memory() if resources.memory is None else max(resources.budget - INTERPRETER, 0)


def least_memory(acquired: Acquisition, plan: Plan) -> float:
    """Return the bytes for a job with one thread, and slabs as thin as the plan allows."""
    shared, a_slice, a_thread = _memory(acquired, plan)
    slab = shared + (plan.thickest_slab if plan.has_fixed_slabs else 1) * a_slice + a_thread
    return INTERPRETER + max(slab, sample_memory(acquired, not plan.one_pass.is_slice_by_slice))


def _memory(acquired: Acquisition, plan: Plan) -> Memory:
    memory = memory_for(plan, _sinogram_memory(acquired))
    frame = math.prod(acquired.layout.shape[1:]) * acquired.layout.region.across**2
    return memory._replace(a_thread=max(memory.a_thread, _FRAME_BYTES * frame))


def sample_memory(acquired: Acquisition, neighbours: bool) -> float:
    """Return the bytes for the sample rows, perhaps with their `neighbours`, and for the flats."""
    sample = min(len(acquired.layout.rays.sinogram_rows), SAMPLE_ROWS * (3 if neighbours else 1)) * _sinogram_memory(
        acquired
    )
    pixels = math.prod(acquired.files.projections.shape[1:]) * (not acquired.files.logged)
    fields = pixels * (_FIELD_BYTES + 8 * len(times_of(acquired.files)))
    return sample + fields


def _sinogram_memory(acquired: Acquisition) -> float:
    """Return the bytes for one detector row: twice as it is read, once as float32, and its mask."""
    views, _, columns = acquired.layout.shape
    return (
        views
        * columns
        * (2 * (4 if acquired.layout.region.across > 1 else acquired.files.projections.dtype.itemsize) + 6)
    )
