"""Finding the axis: its centre, its tilt and each view's shift, as far as they are not given."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tomodsm.axes import Indices, Sinograms
from tomodsm.core.weights import Circle
from tomodsm.geometry import ScanGeometry, VectorBeam
from tomodsm.numerics.arrays import block_means
from tomodsm.operators.projector import overlap
from tomodsm.pipeline.acquisition import Acquisition, Alignment, Placement
from tomodsm.pipeline.calibrating import calibrated, suggest_calibration
from tomodsm.pipeline.doubts import doubt_geometry
from tomodsm.pipeline.prepared import PreparedScan
from tomodsm.pipeline.preparer import Preparer
from tomodsm.preparation.alignment import search as alignment
from tomodsm.preparation.alignment.frames import ReducedFrames
from tomodsm.preparation.center import tilt
from tomodsm.preparation.center.search import NoCenterError, by_row, trusted
from tomodsm.preparation.steps import Block
from tomodsm.settings import DEFAULTS
from tomodsm.survey.center.estimate import combined
from tomodsm.survey.rows import GLANCE_VIEWS, evenly, sample_rows
from tomodsm.watcher import doubt, notice

_SAME_CENTER = 1.0  # Limit: columns. A given centre that is farther from ours is taken as another row's.
_MOST_GUESSES = 3  # Limit.
_NEAR_ENOUGH = 0.05  # Empirical: of the detector. So good a centre is alignment's start.


@dataclass(frozen=True, eq=False)
class Placer:
    """It takes no settings, so that none changes the axis."""

    preparer: Preparer
    aligned: Alignment | None = None

    @property
    def acquired(self) -> Acquisition:
        return self.preparer.acquired

    @property
    def as_saved(self) -> PreparedScan:
        return self.preparer.scan(self.acquired.as_saved, "auto")

    @cached_property
    def rows(self) -> Indices:
        """The rows that stand for the sample. They ignore `--rows`, so that a part equals the whole."""
        acquired, scan = self.acquired, self.preparer.scan(self.acquired.as_saved)
        views, count, _ = acquired.shape
        self._check_usable(scan.some_views(evenly(count, GLANCE_VIEWS), evenly(views, GLANCE_VIEWS), stop=2))
        rows = sample_rows(count, views, scan.glance)
        if planar := overlap(acquired.rays.planar_rows, range(rows[0], rows[-1] + 1)):
            nearest = self.slants(rows).argmin()  # Only in a planar row do a line's two rays agree.
            rows[nearest] = np.clip(rows[nearest], planar[0], planar[-1])
        return rows

    def slants(self, rows: Indices) -> Indices:
        """Return how far each row is from one whose rays stay in a slice."""
        planar = self.acquired.rays.planar_rows
        return np.abs(rows - rows.clip(planar[0], planar[-1]))

    @cached_property
    def sample(self) -> Block:
        """Those rows, before the frames are straightened."""
        block = self.as_saved.read(self.rows)
        views, _, columns = self.acquired.shape
        if not self.acquired.files.logged and (blank := np.count_nonzero((block.repairs == columns).all(axis=0))):
            doubt(f"{blank} of the {views} frames hold only zeros, as when a scan is aborted")
        return block

    def __call__(self) -> Placement:
        """Return the axis and any calibration, and doubt the geometry if the views do not fit it."""
        placed, acquired = self.axis(), self.acquired
        if acquired.setup.kinds:
            placed = calibrated(self.preparer, placed)
        if not acquired.has_own_axis:
            doubt_geometry(self.preparer.scan(placed))
        if not acquired.setup.kinds:
            has_sinograms = acquired.rays.sinogram_rows and not (acquired.setup.align or any(acquired.flips))
            suggest_calibration(self.preparer, placed, self.rows, self.sample.values if has_sinograms else None)
        return placed

    def axis(self) -> Placement:
        if self.aligned:
            for message in self.aligned.notices:
                notice(message)
            return self.aligned.placed
        setup, saved = self.acquired.setup, self.acquired.as_saved
        placed = Placement(
            saved.center if setup.center is None else setup.center, self.acquired.tilt or 0.0, saved.shifts
        )
        if placed.tilt and setup.tilt is None and not setup.align:
            notice(
                f"the file says that the axis tilts by {placed.tilt:g} degrees, which is corrected; --align refines it"
            )
        try:
            return placed if self.acquired.has_own_axis else self._found(placed)
        except NoCenterError:
            doubt_geometry(self.preparer.scan(placed))  # A wrong geometry may be the cause.
            raise

    def _found(self, start: Placement) -> Placement:
        setup, region, middle = self.acquired.setup, self.acquired.region, self.acquired.as_saved.center
        if not self.acquired.rays.sinogram_rows:
            return self._centered(start) if setup.center is None else start
        may_tilt = self.acquired.tilt is None and len(self.rows) >= tilt.FEWEST_ROWS
        if setup.align:
            return self._aligned(start)
        if setup.center is None:
            axis = self._axis(start, may_tilt)
            center = trusted(axis.center, self.acquired.shape[2], region.first, region.across)
            return self._tilted(replace(start, center=center), axis)
        axis = self._any_axis(replace(start, center=middle), True) if may_tilt else tilt.Axis(None)
        if axis.tilt and axis.center and abs(axis.center.column - region.our_column(start.center)) > _SAME_CENTER:
            doubt(
                f"the axis seems to tilt by {axis.tilt:g} degrees, through column "
                f"{region.file_column(axis.center.column):.2f} of the middle row, which is not the centre given; "
                "to correct the tilt, leave out --center, or add --tilt"
            )
            return start
        return self._tilted(start, axis)

    def _centered(self, placed: Placement) -> Placement:
        """Find the centre where no detector row is a sinogram. The projector cuts some, about a guess."""
        acquired, region = self.acquired, self.acquired.region
        scan, found = self.preparer.scan(placed), None
        for _ in range(_MOST_GUESSES):
            guess = region.our_column(placed.center)
            draft = acquired.draft(placed.center, DEFAULTS)
            sinograms = draft.projector.sections(scan, *draft.sample(scan))
            estimates = [(by_row([sinogram], geometry, 1)[0], geometry.center) for sinogram, geometry in sinograms]
            found = combined(each and replace(each, column=each.column - center + guess) for each, center in estimates)
            if not found or not 0 <= found.column <= acquired.shape[2] - 1 or abs(found.column - guess) < _SAME_CENTER:
                break
            placed = replace(placed, center=region.file_column(found.column))
        return replace(placed, center=trusted(found, acquired.shape[2], region.first, region.across))

    def _check_usable(self, block: Block) -> None:
        """Refuse a scan in which most pixels need repair, leaving aside frames that were never written."""
        files = self.acquired.files
        is_written = files.projections.read(block.rows * self.acquired.region.down, block.views).any(axis=(1, 2))
        if block.repairs[:, is_written].sum() > block.values[:, is_written].size / 2:
            raise ValueError(
                f"most values of {files.projections.name} are not finite or not above the darks; "
                "check --darks, or add --logged if they are line integrals"
            )

    def _tilted(self, placed: Placement, axis: tilt.Axis) -> Placement:
        if not axis.tilt:
            axis.notice_if_unsure()
            return placed
        notice(f"the axis tilts by {axis.tilt:g} degrees, which is corrected; --tilt 0 leaves it as it is")
        return replace(placed, tilt=axis.tilt)

    def _axis(self, placed: Placement, may_tilt: bool) -> tilt.Axis:
        """Return the axis that is left once the frames are straightened so far."""
        geometry, region = self.acquired.geometry(None), self.acquired.region
        views = tilt.enough_views(geometry.angles)

        def upright(degrees: float, column: float) -> tuple[Sinograms, ScanGeometry]:
            scan = self.preparer.scan(replace(placed, tilt=degrees, center=region.file_column(column)))
            return scan.glance(self.rows, views), geometry.subset(views)

        moved = upright(placed.tilt, region.our_column(placed.center)) if placed.moves_frames else None
        heights = self.rows - (self.acquired.shape[1] - 1) / 2
        first = moved or (self.sample.values, geometry)
        return tilt.search(*first, heights, upright if may_tilt else None, self.preparer.budget.threads)

    def _any_axis(self, placed: Placement, may_tilt: bool) -> tilt.Axis:
        try:
            return self._axis(placed, may_tilt)
        except NoCenterError:
            return tilt.Axis(None)

    def _aligned(self, placed: Placement) -> Placement:
        acquired, region, budget = self.acquired, self.acquired.region, self.preparer.budget
        views, rows, columns = acquired.shape
        is_given = acquired.setup.center is not None
        factors, scan = alignment.reduction(acquired.shape), self.preparer.scan(acquired.as_saved)
        batches = np.array_split(np.arange(views), min(int(8 * views * rows * columns / budget.staged) + 1, views))
        reduced = np.concatenate(
            [block_means(scan.glance(np.arange(rows), some).swapaxes(0, 1), *factors) for some in batches]
        )
        evidence = ReducedFrames.of(reduced)
        # Without air at both sides or opposite views, a centre that is found before alignment is no guide.
        if not is_given and (evidence.is_isolated or not Circle.of(acquired.angles, np.pi).gap.any()):
            guess = self._any_axis(placed, False).center
            if guess and guess.error < _NEAR_ENOUGH * columns and 0 < guess.column < columns - 1:
                placed = replace(placed, center=region.file_column(guess.column))
        beam = acquired.beam(placed.center)
        assert not isinstance(beam, VectorBeam)  # Alignment is refused for those.
        search = alignment.Search(evidence, acquired.shape, beam, budget.threads)
        pose = search.pose(acquired.setup.tilt, scan.view_numbers, is_given, start=acquired.tilt)
        shifts, center, usable = pose.shifts * [region.down, region.across], placed.center, evidence.usable
        miss = shifts[usable, 1].mean()  # What all views share is the centre's own error.
        if not is_given and 0 <= region.our_column(center + miss) <= columns - 1:
            center = round(center + float(miss), 2)
            shifts[usable, 1] -= center - placed.center
        placed = Placement(center, pose.tilt, (shifts + (0 if acquired.shifts is None else acquired.shifts)).round(3))
        return self._tilted(placed, tilt.Axis(None, pose.tilt)) if acquired.setup.tilt is None else placed
