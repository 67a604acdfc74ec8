"""The steps from counts to line integrals about an upright axis, and how a list of them is run.

Steps up to the last one that mixes pixels are run frame by frame, and the rest sinogram by sinogram. Each acts on a
block of rays, and passes on which of them were made up.
"""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tomodsm.axes import Array, Indices, Projection, Shifts
from tomodsm.calibration.response import Response, polynomial, scattered_light, without_metal_artefacts, without_scatter
from tomodsm.calibration.results import BeamPatterns, Calibration, MetalPaths
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Scratch, block_means
from tomodsm.preparation import rings
from tomodsm.preparation.counts import Fields, to_line_integrals
from tomodsm.preparation.phase import retrieved
from tomodsm.preparation.straightening import straightened_mask, straightened_rows
from tomodsm.rows import Measured, as_slice
from tomodsm.survey.repair import repair
from tomodsm.survey.zingers import ZingerFilter

RowsAndViews = tuple[Indices, Indices]  # Rising detector rows, and rising views.

_RUN_RAYS = 2**19  # Limit: those that a thread takes through the steps at once, so that they stay in cache.


@dataclass(eq=False)
class Block(Measured):
    """Some views of some detector rows. Before the logarithm, the values are counts."""

    made_up: Array  # (row, view, column)
    repairs: Array  # (row, view): how many pixels were dead or had no counts.
    rows: Indices
    views: Indices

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


class Step(abc.ABC):
    needs_frames: ClassVar[bool] = False  # Whether a row of its result depends on the whole frame.

    @property
    def mixes_pixels(self) -> bool:
        return self.needs_frames

    def needs(self, rows: Indices, views: Indices) -> RowsAndViews:
        """Return the rays from which these are made."""
        return rows, views

    @abc.abstractmethod
    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        """Return these rays, from a float32 block of those that it `needs`, which it may overwrite."""


@dataclass(frozen=True, eq=False)
class LineIntegrals(Step):
    """Flats, darks, binning and the logarithm. Dead pixels are left out of their bins, and else left not finite."""

    fields: Fields | None  # None if the frames are logged already.
    down: int = 1
    across: int = 1

    @property
    def mixes_pixels(self) -> bool:
        return self.across > 1

    def needs(self, rows: Indices, views: Indices) -> RowsAndViews:
        return (rows[:, None] * self.down + np.arange(self.down)).ravel(), views

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        binned = self._binned if self.mixes_pixels else None
        if self.fields is None:
            return Block.of(binned(block.values), rows, views) if binned else block
        values, starved = to_line_integrals(block.values, *self.fields.at(block.rows, views), binned)
        block = Block.of(values, rows, views) if binned else block
        block.repairs += starved
        return block

    def _binned(self, values: Array) -> Array:
        """From (row, view, column) to the same."""
        return block_means(values.swapaxes(0, 1), self.down, self.across).swapaxes(0, 1)


class DeadPixels(Step):
    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        if len(rows) == 1 and block.repairs.sum() == block.values.size:  # A row with no counts at all is no shadow.
            block.values[:] = 0
        block.repairs += _repaired(block)
        return block


@dataclass(frozen=True, eq=False)
class DeadRows(Step):
    """Interpolate between the nearest live rows. A row of zeros would cut through every slice that its rays cross."""

    live: Indices

    @property
    def mixes_pixels(self) -> bool:
        return True

    def needs(self, rows: Indices, views: Indices) -> RowsAndViews:
        return np.union1d(rows, self._beside(rows)), views

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        dead = np.setdiff1d(rows, self.live)
        for row, below, above in zip(dead, *self._beside(dead), strict=True):
            at, low, high = np.searchsorted(block.rows, [row, below, above])
            share = np.float32((row - below) / (above - below) if above > below else 0)
            block.values[at] = block.values[low] + share * (block.values[high] - block.values[low])
            block.made_up[at] = True
        return block.part(rows, views)

    def _beside(self, rows: Indices) -> Array:
        """Return the (below or above, row) live rows. A live row is its own, and at an end one serves twice."""
        places = np.searchsorted(self.live, rows, "right") - 1, np.searchsorted(self.live, rows)
        return self.live.take(places, mode="clip")


@dataclass(frozen=True, eq=False)
class Patterns(Step):
    """Take away what the beam had in each view, and the mean flat had not."""

    patterns: BeamPatterns

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        block.values -= self.patterns.at(rows, views)
        return block


@dataclass(frozen=True, eq=False)
class Stripes(Step):
    """A stripe shows only in a whole sinogram. So before steps that mix pixels, it must have been found already."""

    views: int  # In the whole scan.
    found: Callable[[int], Projection] | None = None  # Gives the stripes in one group of views.

    @property
    def mixes_pixels(self) -> bool:
        return self.found is not None  # It does not, but stripes that were found are stored as frames.

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        if self.found:
            for at, group in enumerate(rings.groups(self.views)[views]):
                block.values[:, at] -= self.found(group)[rows]
        else:
            rings.subtract_stripes(block.values[0])
        _repaired(block)  # Faulty columns are left not finite.
        return block


@dataclass(frozen=True, eq=False)
class Zingers(Step):
    """The survey would find them later, but not once they are smeared."""

    filter: ZingerFilter
    detector_rows: int
    needs_frames: ClassVar[bool] = True

    def needs(self, rows: Indices, views: Indices) -> RowsAndViews:
        return np.arange(self.detector_rows), self.filter.with_neighbours(views)

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        frame, cleaned = block.part(block.rows, views), self.filter.of_frames(block.values, views, slice(None))
        frame.made_up |= cleaned != frame.values
        frame.values[:] = cleaned
        return frame.part(rows, views)


@dataclass(frozen=True)
class Scatter(Step):
    shares: tuple[float, ...]
    detector_rows: int
    needs_frames: ClassVar[bool] = True

    def needs(self, rows: Indices, views: Indices) -> RowsAndViews:
        return np.arange(self.detector_rows), views

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        transmission = np.exp(-block.values)
        block.values[:] = without_scatter(transmission, scattered_light(transmission, self.shares), self.shares)
        return block.part(rows, views)


@dataclass(frozen=True)
class Hardening(Step):
    coefficients: tuple[float, ...]
    fitted_range: float = math.inf

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        block.values[:] = polynomial(block.values, self.coefficients, self.fitted_range)
        return block


@dataclass(frozen=True, eq=False)
class MetalCorrection(Step):
    response: Response
    paths: MetalPaths

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        metal = self.paths.at(rows, views, block.values.shape[2])
        block.values[:], is_starved = without_metal_artefacts(block.values, metal, self.response)
        block.made_up |= is_starved
        return block


@dataclass(frozen=True)
class Phase(Step):
    blur: float
    detector_rows: int
    needs_frames: ClassVar[bool] = True

    def needs(self, rows: Indices, views: Indices) -> RowsAndViews:
        return np.arange(self.detector_rows), views

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        part = block.part(rows, views)
        part.values[:, 0] = retrieved(np.expm1(-block.values[:, 0]), self.blur, as_slice(rows))
        return part


@dataclass(frozen=True, eq=False)
class Straightening(Step):
    tilt: float
    center: float
    shifts: Shifts
    detector_rows: int
    needs_frames: ClassVar[bool] = True

    def needs(self, rows: Indices, views: Indices) -> RowsAndViews:
        return np.arange(self.detector_rows), views

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        motion = self.tilt, self.center, self.shifts[views[0]]
        values = straightened_rows(block.values[:, 0], rows, *motion)
        made_up = straightened_mask(block.made_up[:, 0], *motion)[rows]
        return Block(values[:, None], made_up[:, None], block.repairs[rows], rows, views)


@dataclass(frozen=True)
class Flipping(Step):
    flips: tuple[bool, bool]  # Of the rows, and of the columns.
    detector_rows: int
    needs_frames: ClassVar[bool] = True

    def needs(self, rows: Indices, views: Indices) -> RowsAndViews:
        return (self.detector_rows - 1 - rows[::-1] if self.flips[0] else rows), views

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        down, across = (-1 if flip else 1 for flip in self.flips)
        return Block(
            block.values[::down, :, ::across], block.made_up[::down, :, ::across], block.repairs[::down], rows, views
        )


def calibrated(found: Calibration, detector_rows: int) -> list[Step]:
    """Return the steps that follow the removal of stripes, but for the metal's, which follows the straightening."""
    response, listed = found.response, list[Step]()
    if found.wide_rings:
        listed.append(Patterns(found.wide_rings))
    if response.scatter:
        listed.append(Scatter(response.scatter, detector_rows))
    if response.hardening:
        listed.append(Hardening(response.hardening, response.hardening_range))
    return listed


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

    def one_row(at: int) -> None:
        out.values[at] = given.values[at]
        row = out.part(out.rows[at : at + 1], out.views)
        applied(steps, row, row.rows, row.views)

    machine.each(one_row, range(len(out.rows)), workers)
    return out


def applied(steps: Sequence[Step], block: Block, rows: Indices, views: Indices) -> Block:
    for at, step in enumerate(steps):
        block = step(block, *needed(steps[at + 1 :], rows, views))
    return block


def _repaired(block: Block) -> Array:
    """Interpolate what is not finite, within a sinogram or else within each frame. Return the (row, view) counts."""
    counts = np.zeros_like(block.repairs)
    planes = [np.s_[0]] if len(block.rows) == 1 else [np.s_[:, at] for at in range(len(block.views))]
    for plane in planes:
        if (mended := repair(block.values[plane])) is not None:
            block.made_up[plane] |= mended
            counts[plane] = mended.sum(axis=1)
    return counts
