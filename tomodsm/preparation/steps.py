"""The steps from counts to line integrals about an upright axis, and the order in which physics asks for them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import ndimage

from tomodsm import checks
from tomodsm.axes import Array, Indices, Projections, Shifts, Sinograms
from tomodsm.numerics.arrays import block_means, interpolated
from tomodsm.preparation import rings
from tomodsm.preparation.blocks import Block, RowsAndViews, Step
from tomodsm.preparation.counts import Fields, to_line_integrals
from tomodsm.preparation.phase import retrieved
from tomodsm.preparation.response import (
    Response,
    inpainted,
    polynomial,
    scattered_light,
    shadow_of,
    without_metal,
    without_scatter,
)
from tomodsm.preparation.straightening import straightened_mask, straightened_rows
from tomodsm.rows import as_slice
from tomodsm.survey.repair import repair
from tomodsm.survey.zingers import ZingerFilter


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
        if block.rows_are_apart or len(rows) == 1:  # A row with no counts at all is no shadow.
            block.values[block.repairs.sum(axis=1) == block.values[0].size] = 0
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
class BeamPatterns(Step):
    """Take away what the beam had in each view, and the mean flat had not: some frames, each with the view's weight."""

    frames: Projections
    weights: Array  # (view, frame)

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        block.values -= np.einsum("krc,vk->rvc", self.frames[:, as_slice(rows)], self.weights[views])
        return block


class WideRings(BeamPatterns):
    """The same, for one frame that all views have."""


@dataclass(frozen=True, eq=False)
class Stripes(Step):
    """A stripe shows only in whole sinograms. So a scan has its cache find them, before it runs this step."""

    views: int  # In the whole scan.
    center: float  # The axis's column in the middle row,
    tilt: float  # and its tilt in degrees.
    in_tile: Callable[[int], Sinograms] | None = None  # Gives the (row, group of views, column) stripes of a tile.

    def _identity(self) -> Any:
        return self.center, self.tilt

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        assert self.in_tile
        groups, tiles = rings.groups(self.views)[views], rows // rings.TILE
        for tile in np.unique(tiles).tolist():
            own = np.flatnonzero(tiles == tile)
            block.values[as_slice(own)] -= self.in_tile(tile)[as_slice(rows[own] % rings.TILE)].take(groups, axis=1)
        _repaired(block)  # Faulty columns are left not finite.
        return block


@dataclass(frozen=True, eq=False)
class Zingers(Step):
    """The survey would find them later, but not once they are smeared."""

    filter: ZingerFilter
    detector_rows: int
    needs_frames: ClassVar[bool] = True

    def _identity(self) -> Any:
        return self.filter.travel, self.filter.rise, self.filter.with_neighbours(np.zeros(1, int))

    def needs(self, rows: Indices, views: Indices) -> RowsAndViews:
        return np.arange(self.detector_rows), self.filter.with_neighbours(views)

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        frame, cleaned = block.part(block.rows, views), self.filter.of_frames(block.values, views, slice(None))
        frame.made_up |= cleaned != frame.values
        frame.values[:] = cleaned
        return frame.part(rows, views)


@dataclass(frozen=True, eq=False)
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


@dataclass(frozen=True, eq=False)
class Hardening(Step):
    coefficients: tuple[float, ...]
    fitted_range: float = math.inf

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        block.values[:] = polynomial(block.values, self.coefficients, self.fitted_range)
        return block


@dataclass(frozen=True, eq=False)
class MetalCorrection(Step):
    response: Response
    paths: Projections  # The metal's line integrals, in binned pixels.
    others: Projections  # Likewise, those of a trial volume without the metal.
    binning: tuple[int, int]  # Rows and columns.

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        response, across = self.response, self.binning[1]
        metal = self._enlarged(self.paths, block)
        rest, is_starved = without_metal(block.values, metal, response)
        if response.metal_trust < 1:
            change = inpainted(rest, shadow_of(metal, response, across), self._enlarged(self.others, block)) - rest
            if across > 1:  # What is finer than the trial holds the metal's own shape.
                change = ndimage.uniform_filter1d(change, across | 1)
            rest += np.float32(1 - response.metal_trust) * change
        block.values[:] = rest + np.float32(response.metal_gain) * metal
        block.made_up |= is_starved
        return block

    def _enlarged(self, binned: Projections, block: Block) -> Sinograms:
        """Return the values at a block's rays."""
        (down, across), rows = self.binning, block.rows
        first = max(min(rows[0] // down - 1, binned.shape[1] - 1), 0)
        near = binned[as_slice(block.views), first : rows[-1] // down + 2].swapaxes(0, 1).astype(np.float32)
        return interpolated(
            interpolated(near, 0, rows - first * down, down), 2, np.arange(block.values.shape[2]), across
        )


@dataclass(frozen=True, eq=False)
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


@dataclass(frozen=True, eq=False)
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


@dataclass(frozen=True, eq=False)
class Gain(Step):
    factor: float

    def __call__(self, block: Block, rows: Indices, views: Indices) -> Block:
        block.values *= np.float32(self.factor)
        return block


# Faults of single pixels and columns come before anything that would smear them.
ORDER: tuple[type[Step], ...] = (
    LineIntegrals,
    DeadPixels,
    DeadRows,
    BeamPatterns,
    Stripes,
    Zingers,
    WideRings,
    Scatter,
    Hardening,
    Phase,
    Straightening,
    Flipping,
    MetalCorrection,
    Gain,
)


def _repaired(block: Block) -> Array:
    """Interpolate what is not finite, within a sinogram or else within each frame. Return the (row, view) counts."""
    counts = np.zeros_like(block.repairs)
    if checks.is_finite(block.values):
        return counts
    planes: list[Any] = [np.s_[:, at] for at in range(len(block.views))]
    if block.rows_are_apart or len(block.rows) == 1:
        planes = list(range(len(block.rows)))
    for plane in planes:
        if (mended := repair(block.values[plane])) is not None:
            block.made_up[plane] |= mended
            counts[plane] = mended.sum(axis=1)
    return counts
