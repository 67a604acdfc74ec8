"""Finding the axis: its centre, its tilt and each view's shift, as far as they are not given."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomodsm import backends
from tomodsm.axes import Indices, Shifts, Sinograms
from tomodsm.calibration.coarse import binned_views
from tomodsm.core.weights import Circle
from tomodsm.engine.plan import Plan
from tomodsm.geometry import ScanGeometry, VectorBeam
from tomodsm.operators.projector import overlap
from tomodsm.preparation.alignment import search as alignment
from tomodsm.preparation.alignment.frames import ReducedFrames
from tomodsm.preparation.blocks import Block
from tomodsm.preparation.center import tilt
from tomodsm.preparation.center.search import NoCenterError, by_row, trusted
from tomodsm.preparation.layout import Layout, Placement
from tomodsm.preparation.scan import Scan
from tomodsm.settings import DEFAULTS
from tomodsm.survey.center.estimate import combined
from tomodsm.survey.rows import sample_rows
from tomodsm.watcher import doubt, notice

_SAME_CENTER = 1.0  # Limit: columns. A given centre that is farther from ours is taken as another row's.
_MOST_GUESSES = 3  # Limit.
_NEAR_ENOUGH = 0.05  # Empirical: of the detector. So good a centre is alignment's start.


class KnownAxis(NamedTuple):
    """What flags and files say of it, in the file's own pixels."""

    center: float | None = None
    tilt: float | None = None
    stated_tilt: float | None = None  # By the file.
    shifts: Shifts | None = None  # Likewise.
    align: bool = False

    @property
    def any_tilt(self) -> float | None:
        return self.stated_tilt if self.tilt is None else self.tilt

    def as_saved(self, layout: Layout) -> Placement:
        """Return the placement that moves the frames only by the shifts that their file states."""
        return Placement(layout.middle, shifts=self.shifts)

    def as_known(self, layout: Layout) -> Placement:
        return Placement(layout.middle if self.center is None else self.center, self.any_tilt or 0.0, self.shifts)


def rows_of_sample(scan: Scan) -> Indices:
    """Return the rows that stand for the sample. They ignore `--rows`, so that a part equals the whole."""
    views, count, _ = scan.layout.shape
    rows = sample_rows(count, views, scan.glance)
    if planar := overlap(scan.layout.rays.planar_rows, range(rows[0], rows[-1] + 1)):
        nearest = slants(scan.layout, rows).argmin()  # Only in a planar row do a line's two rays agree.
        rows[nearest] = np.clip(rows[nearest], planar[0], planar[-1])
    return rows


def slants(layout: Layout, rows: Indices) -> Indices:
    """Return how far each row is from one whose rays stay in a slice."""
    planar = layout.rays.planar_rows
    return np.abs(rows - rows.clip(planar[0], planar[-1]))


def placement_of(scan: Scan, sample: Block, known: KnownAxis) -> Placement:
    """The scan is as it was saved, and `sample` has some of its rows, if those are sinograms."""
    layout, region = scan.layout, scan.layout.region
    start = known.as_known(layout)
    if start.tilt and known.tilt is None and not known.align:
        notice(f"the file says that the axis tilts by {start.tilt:g} degrees, which is corrected; --align refines it")
    if layout.given:
        return start
    if not layout.rays.sinogram_rows:
        return _centered(scan, start) if known.center is None else start
    may_tilt = known.any_tilt is None and len(sample.rows) >= tilt.FEWEST_ROWS
    if known.align:
        return _aligned(scan, sample, known)
    if known.center is None:
        axis = _axis(scan, sample, start, may_tilt)
        center = trusted(axis.center, layout.shape[2], region.first, region.across)
        return _tilted(replace(start, center=center), axis)
    axis = _any_axis(scan, sample, replace(start, center=layout.middle), True) if may_tilt else tilt.Axis(None)
    if axis.tilt and axis.center and abs(axis.center.column - region.our_column(start.center)) > _SAME_CENTER:
        doubt(
            f"the axis seems to tilt by {axis.tilt:g} degrees, through column "
            f"{region.file_column(axis.center.column):.2f} of the middle row, which is not the centre given; "
            "to correct the tilt, leave out --center, or add --tilt"
        )
        return start
    return _tilted(start, axis)


def _centered(scan: Scan, placed: Placement) -> Placement:
    """Find the centre where no detector row is a sinogram. The projector cuts some, about a guess."""
    region, columns, found = scan.layout.region, scan.layout.shape[2], None
    scan = scan.about(placed)
    for _ in range(_MOST_GUESSES):
        guess = region.our_column(placed.center)
        draft = Plan.draft(scan.layout.about(placed.center).projector, DEFAULTS, backends.native)
        sinograms = draft.projector.sections(scan, *draft.sample(scan))
        estimates = [(by_row([sinogram], geometry, 1)[0], geometry.center) for sinogram, geometry in sinograms]
        found = combined(each and replace(each, column=each.column - center + guess) for each, center in estimates)
        if not found or not 0 <= found.column <= columns - 1 or abs(found.column - guess) < _SAME_CENTER:
            break
        placed = replace(placed, center=region.file_column(found.column))
    return replace(placed, center=trusted(found, columns, region.first, region.across))


def _tilted(placed: Placement, axis: tilt.Axis) -> Placement:
    if not axis.tilt:
        axis.notice_if_unsure()
        return placed
    notice(f"the axis tilts by {axis.tilt:g} degrees, which is corrected; --tilt 0 leaves it as it is")
    return replace(placed, tilt=axis.tilt)


def _axis(scan: Scan, sample: Block, placed: Placement, may_tilt: bool) -> tilt.Axis:
    """Return the axis that is left once the frames are straightened so far."""
    layout, region = scan.layout, scan.layout.region
    geometry = ScanGeometry.of(layout.with_beam(center=None).row_beam, layout.shape[2])
    views = tilt.enough_views(geometry.angles)

    def upright(degrees: float, column: float) -> tuple[Sinograms, ScanGeometry]:
        straightened = scan.about(replace(placed, tilt=degrees, center=region.file_column(column)))
        return straightened.read(sample.rows, views).values, geometry.subset(views)

    moved = upright(placed.tilt, region.our_column(placed.center)) if placed.moves_frames else None
    heights = sample.rows - (layout.shape[1] - 1) / 2
    first = moved or (sample.values, geometry)
    return tilt.search(*first, heights, upright if may_tilt else None, scan.workers)


def _any_axis(scan: Scan, sample: Block, placed: Placement, may_tilt: bool) -> tilt.Axis:
    try:
        return _axis(scan, sample, placed, may_tilt)
    except NoCenterError:
        return tilt.Axis(None)


def _aligned(scan: Scan, sample: Block, known: KnownAxis) -> Placement:
    layout, region = scan.layout, scan.layout.region
    placed, (views, _, columns) = known.as_known(layout), layout.shape
    is_given = known.center is not None
    reduced = binned_views(scan.glance, layout.shape[1:], np.arange(views), alignment.reduction(layout.shape))
    evidence = ReducedFrames.of(np.ascontiguousarray(reduced.swapaxes(0, 1)))
    # Without air at both sides or opposite views, a centre that is found before alignment is no guide.
    if not is_given and (evidence.is_isolated or not Circle.of(layout.angles, np.pi).gap.any()):
        guess = _any_axis(scan, sample, placed, False).center
        if guess and guess.error < _NEAR_ENOUGH * columns and 0 < guess.column < columns - 1:
            placed = replace(placed, center=region.file_column(guess.column))
    beam = layout.about(placed.center).beam
    assert not isinstance(beam, VectorBeam)  # Alignment is refused for those.
    search = alignment.Search(evidence, layout.shape, beam, scan.workers)
    pose = search.pose(known.tilt, scan.view_numbers, is_given, start=known.any_tilt)
    shifts, center, usable = pose.shifts * [region.down, region.across], placed.center, evidence.usable
    miss = shifts[usable, 1].mean()  # What all views share is the centre's own error.
    if not is_given and 0 <= region.our_column(center + miss) <= columns - 1:
        center = round(center + float(miss), 2)
        shifts[usable, 1] -= center - placed.center
    placed = Placement(center, pose.tilt, (shifts + (0 if known.shifts is None else known.shifts)).round(3))
    return _tilted(placed, tilt.Axis(None, pose.tilt)) if known.tilt is None else placed
