"""Blocks of rays, and how a list of steps is run on them.

Steps up to the last one that mixes pixels are run frame by frame, and the rest sinogram by sinogram. Each passes on
which rays were made up.
"""

import abc
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from tomodsm.axes import Array, Indices
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Scratch
from tomodsm.rows import Measured, as_slice

RowsAndViews = tuple[Indices, Indices]  # Rising detector rows, and rising views.

_RUN_RAYS = 2**19  # Limit: those that a thread takes through the steps at once, so that they stay in cache.


@dataclass(eq=False)
class Block(Measured):
    """Some views of some detector rows. Before the logarithm, the values are counts."""

    made_up: Array  # (row, view, column)
    repairs: Array  # (row, view): how many pixels were dead or had no counts.
    rows: Indices
    views: Indices
    rows_are_apart: bool = False  # Whether each row is a sinogram that no other row may help to mend.

    @classmethod
    def of(cls, values: Array, rows: Indices, views: Indices) -> "Block":
        """Return the block of (row, view, column) values, of which none is made up."""
        return cls(values, np.zeros(values.shape, bool), np.zeros(values.shape[:2], int), rows, views)

    def part(self, rows: Indices, views: Indices) -> "Block":
        """Return some of the block's rows and views. If they are consecutive, it shares their memory."""
        down, along = as_slice(np.searchsorted(self.rows, rows)), as_slice(np.searchsorted(self.views, views))
        values, made_up, repairs = (each[down][:, along] for each in (self.values, self.made_up, self.repairs))
        return Block(values, made_up, repairs, rows, views)

    def put(self, part: "Block") -> None:
        """Copy in a block of consecutive rows and views of this one, where none is made up so far."""
        target = self.part(part.rows, part.views)
        target.values[:], target.repairs[:] = part.values, part.repairs
        if part.made_up.any():  # A mask that is never written takes no memory.
            target.made_up[:] = part.made_up


@dataclass(frozen=True, eq=False)
class Step(abc.ABC):
    needs_frames: ClassVar[bool] = False  # Whether a row of its result depends on the whole frame.

    @property
    def mixes_pixels(self) -> bool:
        return self.needs_frames

    @functools.cached_property
    def key(self) -> str:
        """Steps with one key do the same."""
        import joblib

        return str(joblib.hash([type(self).__name__, self._identity()]))

    def _identity(self) -> Any:
        return [getattr(self, each.name) for each in fields(self)]

    def needs(self, rows: Indices, views: Indices) -> RowsAndViews:
        """Return the rays from which these are made."""
        return rows, views

    @abc.abstractmethod
    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        """Return these rays, from a float32 block of those that it `needs`, which it may overwrite."""


def split(steps: Sequence[Step]) -> tuple[Sequence[Step], Sequence[Step]]:
    """Return the steps that are run by frames, and those that are run by sinograms."""
    count = max((at + 1 for at, step in enumerate(steps) if step.mixes_pixels), default=0)
    return steps[:count], steps[count:]


def needed(steps: Sequence[Step], rows: Indices, views: Indices) -> RowsAndViews:
    """Return the rays of the raw frames from which these are made."""
    for step in reversed(steps):
        rows, views = step.needs(rows, views)
    return rows, views


def by_frames(steps: Sequence[Step], raw: Block, out: Block, workers: int, scratch: Scratch) -> None:
    """Write a new block, from one that has all that is `needed` for it."""
    early = next((at for at, step in enumerate(steps) if step.needs_frames), 0)
    rows, views = needed(steps[early:], out.rows, out.views)
    if early and len(views) > len(out.views):  # Each frame is a neighbour of others, and would be prepared for each.
        shared = Block.of(scratch("shared", (len(rows), len(views), out.values.shape[2])), rows, views)
        by_frames(steps[:early], raw, shared, workers, scratch)
        steps, raw = steps[early:], shared

    def some_frames(views: Indices) -> None:
        part = raw.part(*needed(steps, out.rows, views))
        own = Block(part.values.astype(np.float32), part.made_up.copy(), part.repairs.copy(), part.rows, part.views)
        out.put(applied(steps, own, out.rows, views))

    runs = len(out.views) if any(step.needs_frames for step in steps) else max(raw.values.size // _RUN_RAYS, workers)
    machine.each(some_frames, np.array_split(out.views, min(runs, len(out.views))), workers)


def by_sinograms(steps: Sequence[Step], given: Block, workers: int) -> Block:
    """Return the block after steps that mix no pixels. It is contiguous, and float32."""
    out = Block(np.empty(given.values.shape, np.float32), given.made_up, given.repairs, given.rows, given.views)

    def some_rows(rows: Indices) -> None:
        run = out.part(rows, out.views)
        run.values[:], run.rows_are_apart = given.part(rows, out.views).values, True
        applied(steps, run, rows, run.views)

    size = max(_RUN_RAYS // (math.prod(out.values.shape[1:]) or 1), 1)
    machine.each(some_rows, [out.rows[first : first + size] for first in range(0, len(out.rows), size)], workers)
    return out


def applied(steps: Sequence[Step], block: Block, rows: Indices, views: Indices) -> Block:
    for at, step in enumerate(steps):
        block = step(block, *needed(steps[at + 1 :], rows, views))
    return block
