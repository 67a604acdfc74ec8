"""Where the axis is: its centre, its lean and each view's shift, as given or as found."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomodsm.axes import Array, Indices, Sinograms
from tomodsm.geometry import Scan
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.corrections import Corrections
from tomodsm.preparation import alignment
from tomodsm.preparation.binning import block_means
from tomodsm.preparation.center import lean
from tomodsm.preparation.center.search import NoCenterError, trusted
from tomodsm.preparation.center.sense import turns_backward
from tomodsm.preparation.counts import Fields

log = logging.getLogger("tomodsm.pipeline")

_SAME_CENTER = 1.0  # Columns. A given centre that is farther from ours is probably another row's.
_NEAR_ENOUGH = 0.05  # Of the detector: a guess of the centre that is a better start for alignment than the middle.


@dataclass(frozen=True, eq=False)
class Placement:
    """In the file's own pixels, as users see it."""

    center: float
    tilt: float = 0.0
    shifts: Array | None = None  # (view, 2): rows and columns.

    def corrections(self, acquired: Acquisition) -> Corrections:
        shifts = None if self.shifts is None else self.shifts / [acquired.region.down, acquired.region.across]
        return Corrections(acquired.blur, self.tilt, acquired.region.our_column(self.center), shifts)

    def as_record(self) -> dict[str, Any]:
        return {"center": self.center, "tilt": self.tilt} | (
            {} if self.shifts is None else {"shifts": self.shifts.tolist()}
        )

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Placement":
        return cls(
            record["center"], record.get("tilt", 0.0), np.array(record["shifts"]) if "shifts" in record else None
        )


@dataclass(frozen=True, eq=False)
class Placer:
    acquired: Acquisition
    fields: Fields
    rows: Indices  # Those that stand for the sample.
    plain: Callable[[], Sinograms]  # Gives their (row, view, column) sinograms, without corrections.
    workers: int

    def __call__(self) -> Placement:
        setup = self.acquired.setup
        region = self.acquired.region
        columns = self.acquired.frames.shape[2]
        middle = region.first + region.across * (columns - 1) / 2
        start = Placement(middle if setup.center is None else setup.center, setup.tilt or 0.0)
        may_lean = setup.tilt is None and len(self.rows) >= lean.FEWEST_ROWS
        if setup.cone:
            self._check_sense()
        if setup.align:
            return self._aligned(start, may_lean)
        if setup.center is None:
            axis = self._axis(start, may_lean)
            return self._leaning(
                Placement(trusted(axis.center, columns, region.first, region.across), start.tilt), axis
            )
        axis = self._any_axis(replace(start, center=middle), True) if may_lean else lean.Axis(None)
        if axis.tilt and axis.center and abs(axis.center.column - region.our_column(start.center)) > _SAME_CENTER:
            log.warning(
                "the axis seems to lean by %g degrees, through column %.2f of the middle row, which is not the centre "
                "given; to correct the lean, leave out --center, or add --tilt",
                axis.tilt, region.first + region.across * axis.center.column,
            )  # fmt: skip
            return start
        return self._leaning(start, axis)

    def _check_sense(self) -> None:
        nearest = int(np.abs(self.rows - self.acquired.source_row).argmin())
        if turns_backward(self.plain()[nearest], self._geometry(None)):
            first, last = 0 - np.degrees(self.acquired.angles[[0, -1]])
            log.warning(
                "the views seem to turn against their angles, which blurs a cone's volume; negate the angles: "
                "if they are evenly spaced, with --angles=%.7g..%.7g",
                first, last,
            )  # fmt: skip

    def _leaning(self, placed: Placement, axis: lean.Axis) -> Placement:
        if not axis.tilt:
            axis.warn_if_unsure()
            return placed
        log.warning("the axis leans by %g degrees, which is corrected; --tilt 0 leaves it as it is", axis.tilt)
        return replace(placed, tilt=axis.tilt)

    def _axis(self, placed: Placement, may_lean: bool) -> lean.Axis:
        """Return the axis that is left once the frames are corrected so far."""
        scan = self._geometry(None)
        corrections = placed.corrections(self.acquired)
        views = lean.enough_views(scan.angles)

        def upright(tilt: float, center: float) -> tuple[Sinograms, Scan]:
            turned = replace(corrections, tilt=tilt, center=center)
            return turned.read(self.acquired.frames, views, self.fields, self.rows, self.workers), scan.subset(views)

        first = upright(corrections.tilt, corrections.center) if corrections else (self.plain(), scan)
        heights = self.rows - (self.acquired.frames.shape[1] - 1) / 2
        return lean.search(*first, heights, upright if may_lean else None, self.workers)

    def _any_axis(self, placed: Placement, may_lean: bool) -> lean.Axis:
        try:
            return self._axis(placed, may_lean)
        except NoCenterError:
            return lean.Axis(None)

    def _aligned(self, placed: Placement, may_lean: bool) -> Placement:
        region, is_given = self.acquired.region, self.acquired.setup.center is not None
        guess = None if is_given else self._any_axis(placed, False).center
        if (
            guess
            and guess.error < _NEAR_ENOUGH * (columns := self.acquired.frames.shape[2])
            and 0 < guess.column < columns - 1
        ):
            placed = replace(placed, center=region.first + region.across * guess.column)
        placed = self._with_shifts(placed, is_given)
        if may_lean and (axis := self._any_axis(placed, True)).tilt:
            placed = self._with_shifts(self._leaning(placed, axis), is_given)
        return placed

    def _with_shifts(self, placed: Placement, keep_center: bool) -> Placement:
        frames, region = self.acquired.frames, self.acquired.region
        factors = alignment.reduction(frames.shape)
        upright = replace(placed, shifts=None).corrections(self.acquired)
        reduced = upright.read(
            frames, np.arange(frames.shape[0]), self.fields, np.arange(frames.shape[1]), self.workers,
            lambda few: block_means(few.swapaxes(0, 1), *factors).swapaxes(0, 1),
        )  # fmt: skip
        shifts = alignment.shifts_from(reduced.swapaxes(0, 1), factors, self._geometry(placed.center), self.workers)
        shifts = shifts * [region.down, region.across]
        center = placed.center
        if not keep_center:  # What all views share is the centre's own error.
            curve = np.column_stack([np.ones(len(shifts)), np.cos(self.acquired.angles), np.sin(self.acquired.angles)])
            parts = np.linalg.lstsq(curve, shifts[:, 1], rcond=None)[0]
            if 0 <= region.our_column(center + parts[0]) <= frames.shape[2] - 1:
                center = round(center + float(parts[0]), 2)
                shifts[:, 1] -= curve @ [center - placed.center, *parts[1:]]
        cos, sin = np.cos(np.radians(placed.tilt)), np.sin(np.radians(placed.tilt))
        return Placement(center, placed.tilt, (shifts @ [[cos, sin], [-sin, cos]]).round(3))  # In the leaning frames.

    def _geometry(self, center: float | None) -> Scan:
        return Scan.of(self.acquired.beam(center), self.acquired.frames.shape[2])
