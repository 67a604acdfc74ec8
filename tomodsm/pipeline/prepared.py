"""A scan's files, read as line integrals. This is the one list of steps, for `recon`, `center` and `load_sinograms`."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Indices, Sinograms
from tomodsm.calibration.response import Response
from tomodsm.calibration.results import Calibration
from tomodsm.io.frames import BATCH_BYTES
from tomodsm.numerics.arrays import Scratch
from tomodsm.pipeline import copies
from tomodsm.pipeline.acquisition import Acquisition, Placement
from tomodsm.pipeline.fields import saved_fields
from tomodsm.pipeline.workspace import Workspace
from tomodsm.preparation import steps
from tomodsm.preparation.steps import Block, Step
from tomodsm.settings import Auto
from tomodsm.survey.zingers import ZingerFilter


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """The engine's `Rows`. It holds no data, so it can be sent to another machine."""

    acquired: Acquisition
    workspace: Workspace  # Has the flats, and any stripes and copies.
    workers: int
    placed: Placement
    outliers: bool | Auto = False
    dead_rows: Indices = dataclasses.field(default_factory=lambda: np.zeros(0, int))  # That are to be interpolated.

    @property
    def view_numbers(self) -> Indices:
        return self.acquired.files.view_numbers

    @property
    def calibration(self) -> Calibration:
        """Without its frames."""
        return self.placed.calibration or Calibration(response=Response(hardening=self.acquired.setup.hardening()))

    @property
    def needs_frames(self) -> bool:
        found = self.calibration
        # A copy that was made for the axis lacks the calibration, if that comes before a step which mixes pixels.
        is_calibrated = found.removes_stripes or found.response.scatter or (found.has("drift") and self.removes_stripes)
        return bool(self.acquired.blur or self.placed.moves_frames or any(self.acquired.flips) or is_calibrated)

    @property
    def removes_stripes(self) -> bool:
        return self.acquired.setup.rings or self.calibration.removes_stripes

    @property
    def finds_stripes_first(self) -> bool:
        """Whether stripes are removed where no whole sinogram is at hand."""
        return self.removes_stripes and (self.needs_frames or not self.acquired.rays.sinogram_rows)

    @property
    def stripes_folder(self) -> str:
        """Those that were found for the axis are found again, if calibration changes what comes before them."""
        return "gains" if self.calibration.removes_stripes or self.calibration.has("drift") else "stripes"

    def steps(self) -> list[Step]:
        """Return the steps. Faults of single pixels and columns go before phase and straightening would smear them."""
        acquired, placed, region = self.acquired, self.placed, self.acquired.region
        views, rows, _ = acquired.shape
        listed: list[Step] = [
            steps.LineIntegrals(saved_fields(acquired, self.workspace), region.down, region.across),
            steps.DeadPixels(),
        ]
        if self.dead_rows.size:
            listed.append(steps.DeadRows(np.delete(np.arange(rows), self.dead_rows)))
        calibration = copies.with_frames(self.calibration, self.workspace) if placed.calibration else self.calibration
        if calibration.drift:
            listed.append(steps.Patterns(calibration.drift))
        if self.removes_stripes:
            # Views come in order, so a group is read once. Two are kept for the views where they meet.
            found = functools.lru_cache(2)(functools.partial(copies.stripes_in, self.workspace, self.stripes_folder))
            listed.append(steps.Stripes(views, found if self.finds_stripes_first else None))
        if self.outliers and self.needs_frames:
            listed.append(steps.Zingers(self._zingers, rows))
        listed += steps.calibrated(calibration, rows)
        if acquired.blur:
            listed.append(steps.Phase(acquired.blur, rows))
        if placed.moves_frames:
            shifts = np.zeros((views, 2)) if placed.shifts is None else placed.shifts / [region.down, region.across]
            listed.append(steps.Straightening(placed.tilt, region.our_column(placed.center), shifts, rows))
        if any(acquired.flips):
            listed.append(steps.Flipping(acquired.flips, rows))
        if calibration.metal:
            listed.append(steps.MetalCorrection(calibration.response, calibration.metal))
        return listed

    @functools.cached_property
    def _zingers(self) -> ZingerFilter:
        return self._zingers_about(self.placed.center)

    def _zingers_about(self, center: float) -> ZingerFilter:
        shifts, path = self.placed.shifts, self.acquired.projector(center).geometry.path
        jitter = 0 if shifts is None else np.abs(np.diff(shifts[path.order], axis=0)).max(initial=0)
        return ZingerFilter(path, self.outliers is True, float(jitter) / self.acquired.region.across)

    def read(self, rows: Indices, views: Indices | None = None) -> Block:
        """Return some rays. They come from the copy on disk if it has these rows, and else from the files."""
        (first, last), count = steps.split(self.steps()), self.acquired.shape[0]
        views = np.arange(count) if views is None else views
        is_copied = not self.workspace.remaining(self.copy_folder, count)
        copied = copies.read(self.workspace, self.copy_folder, rows, views) if is_copied else None
        return steps.by_sinograms(last, copied or self.by_frames(first, rows, views), self.workers)

    def glance(self, rows: Indices, views: Indices) -> Sinograms:
        return self.some_views(rows, views).values

    def some_views(self, rows: Indices, views: Indices, stop: int | None = None) -> Block:
        """Return part of some sinograms, after the first `stop` steps. Stripes that are not yet found stay in."""
        return self.through(self.steps()[:stop], rows, views)

    def through(self, listed: Sequence[Step], rows: Indices, views: Indices) -> Block:
        first, last = steps.split([step for step in listed if not isinstance(step, steps.Stripes) or step.found])
        return steps.by_sinograms(last, self.by_frames(first, rows, views), self.workers)

    @functools.cached_property
    def copy_folder(self) -> str:
        """Frames are "staged" before the axis is known. They serve afterwards, unless their steps have changed."""
        placed = self.placed
        if not self.needs_frames:
            return "staged"
        if placed.moves_frames or placed.calibration or self.outliers != "auto":
            return "corrected"
        as_staged = self._zingers_about(self.acquired.as_saved.center)
        return "staged" if np.array_equal(self._zingers.travel, as_staged.travel) else "corrected"

    def by_frames(self, first: Sequence[Step], rows: Indices, views: Indices) -> Block:
        """Return some rays after the steps that are run by frames. With no such step, they are as in the files."""
        if not first:
            return self.acquired.raw_block(rows, views)
        out = Block.of(np.empty((len(rows), len(views), self.acquired.shape[2]), np.float32), rows, views)
        frames = self.acquired.files.projections
        frame_bytes = len(steps.needed(first, rows, views)[0]) * frames.shape[2] * frames.dtype.itemsize
        size, scratch = max(BATCH_BYTES // frame_bytes, self.workers), Scratch()
        for some in np.split(views, range(size, len(views), size)):
            raw = self.acquired.raw_block(*steps.needed(first, rows, some))
            steps.by_frames(first, raw, out.part(rows, some), self.workers, scratch)
        return out


@dataclass(frozen=True, eq=False)
class HeldRows:
    """A scan, some of whose rows have been read ahead."""

    scan: PreparedScan
    held: Block | None
    repairs: dict[int, int] = dataclasses.field(default_factory=dict)  # In each detector row that has been read whole,
    repairs_by_view: dict[int, int] = dataclasses.field(default_factory=dict)  # or else in each view.

    @property
    def view_numbers(self) -> Indices:
        return self.scan.view_numbers

    def read(self, rows: Indices, views: Indices | None = None) -> Block:
        if views is not None:
            block = self.scan.read(rows, views)
            self.repairs_by_view.update(zip(views.tolist(), block.repairs.sum(axis=0).tolist(), strict=True))
            return block
        held = self.held
        block = held.part(rows, held.views) if held and np.isin(rows, held.rows).all() else self.scan.read(rows)
        self.repairs.update(zip(rows.tolist(), block.repairs.sum(axis=1).tolist(), strict=True))
        return block

    def glance(self, rows: Indices, views: Indices) -> Sinograms:
        return self.scan.glance(rows, views)
