"""The axis, as the centres of some rows show it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomodsm import backends
from tomodsm.axes import Indices, Shifts, Sinograms
from tomodsm.engine.plan import Plan
from tomodsm.geometry import ScanGeometry
from tomodsm.operators.projector import overlap
from tomodsm.preparation.blocks import Block
from tomodsm.preparation.center import tilt
from tomodsm.preparation.center.search import NoCenterError, by_row, trusted
from tomodsm.preparation.layout import Layout, Placement
from tomodsm.preparation.scan import Scan
from tomodsm.settings import DEFAULTS
from tomodsm.survey.center.estimate import combined
from tomodsm.survey.rows import sample_rows
from tomodsm.watcher import Doubt, Recorder, current, watching

# Limits:
_SETTLED = 1.0  # Columns, between a guess at the centre and what is then found.
_MOST_GUESSES = 3
_NEAR_ENOUGH = 0.05  # Empirical: of the detector.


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


class FoundAxis(NamedTuple):
    """Where the rows' centres put it, and what there is to say if that is used."""

    placed: Placement
    is_sure: bool
    is_near: bool  # Whether it is good enough for alignment to start from.
    heard: list[tuple[str, str]]


def axis_in(scan: Scan, sample: Block, known: KnownAxis, may_tilt: bool) -> FoundAxis | None:
    """Find it, whatever centre is given. The scan is as it was saved, and `sample` has some of its sinograms."""
    layout, region = scan.layout, scan.layout.region
    start = known._replace(center=None).as_known(layout)
    with watching(Recorder(current.get())) as recorder:
        try:
            if layout.rays.sinogram_rows:
                may_tilt &= known.any_tilt is None and len(sample.rows) >= tilt.FEWEST_ROWS
                axis = _axis(scan, sample, start, may_tilt)
                axis.notice_if_unsure()
                center = trusted(axis.center, layout.shape[2], region.first, region.across)
                placed = replace(start, center=center, tilt=axis.tilt or start.tilt)
                is_near = bool(axis.center and axis.center.error < _NEAR_ENOUGH * layout.shape[2])
            else:
                placed, is_near = _centered(scan, known.as_known(layout)), False
        except NoCenterError:
            return None
    is_sure = not any(isinstance(message, Doubt) for _, message in recorder.heard)
    return FoundAxis(placed, is_sure, is_near, recorder.heard)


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
        if not found or not 0 <= found.column <= columns - 1 or abs(found.column - guess) < _SETTLED:
            break
        placed = replace(placed, center=region.file_column(found.column))
    return replace(placed, center=trusted(found, columns, region.first, region.across))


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
