"""What one pass is fed: a scan's mended data, or other values in their place."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tomodsm.axes import Indices, Sinograms
from tomodsm.engine.plan import Plan
from tomodsm.geometry import ScanGeometry
from tomodsm.operators.one_pass import Row
from tomodsm.operators.projector import Extent
from tomodsm.rows import Measured, Rows, some_views
from tomodsm.survey.report import Report
from tomodsm.survey.surveyor import MendedRow


class ScanFeed:
    """For one slab. The rows that it is to `keep` are surveyed once, however often they are asked for."""

    def __init__(self, plan: Plan, rows: Rows, report: Report, keep: range = range(0)) -> None:
        self._plan, self._report, self._keep = plan, report, keep
        self._rows, self._kept = some_views(rows, plan.views), dict[int, Row]()
        self.typical = plan.found.typical if plan.found else None

    def rows(self, wanted: Sequence[int], workers: int = 1) -> Iterator[Row]:
        missing = [row for row in wanted if row not in self._kept]
        mended = self._plan.mender.rows(self._rows, missing, workers) if missing else iter(())
        return (self._kept.get(row) or self._tuned(row, next(mended)) for row in wanted)

    def frames(self, views: Indices, rows: range, workers: int) -> Measured:
        plan = self._plan
        frames = plan.mender.frames(plan.projector.facing(self._rows, workers), views, rows, workers)
        return replace(frames, values=frames.values + self._added(rows, views)) if plan.added else frames

    def _added(self, rows: Sequence[int], views: Indices) -> Sinograms:
        assert self._plan.added
        return self._plan.added.at(rows, views, self._plan.projector.scan)

    def _tuned(self, index: int, mended: MendedRow) -> Row:
        """What was not chosen for the whole volume is chosen for the row."""
        plan = self._plan
        self._report.add_faults([index], mended.bad_views, mended.notable_drift)
        if plan.added:
            mended = replace(mended, sinogram=mended.sinogram + self._added([index], mended.good_views)[0])
        support = plan.one_pass.bounds and plan.one_pass.bounds.support
        row = Row(mended, plan.choice.probe or plan.tuner.probe([mended]), support or plan.tuner.support(mended))
        if plan.settings.cuts_to_hull and row.support.widest.kind != "hull":
            self._report.add("no hull", [index])
        if index in self._keep:
            self._kept[index] = row
        return row


class SubstituteFeed:
    """Gives other (row, view, column) values for an extent's rays. Other rays miss the slab, and repeat those."""

    def __init__(self, feed: ScanFeed, extent: Extent, scan: ScanGeometry, values: Sinograms) -> None:
        self._feed, self._extent, self._scan, self._values, self.typical = feed, extent, scan, values, feed.typical
        self._places, self._first = np.zeros(len(scan.angles), int), extent.rows.start
        self._places[extent.views] = np.arange(values.shape[1])

    def rows(self, wanted: Sequence[int], workers: int = 1) -> Iterator[Row]:
        places = self._nearest(wanted).tolist()
        for at, row in zip(places, self._feed.rows([self._first + at for at in places]), strict=True):
            yield row._replace(mended=replace(row.mended, sinogram=self._values[at, row.mended.good_views]))

    def frames(self, views: Indices, rows: range, workers: int) -> Measured:
        values = self._values[np.ix_(self._nearest(rows), self._places[views])]
        return Measured(self._extent.widened(values, self._scan), None)

    def _nearest(self, rows: Sequence[int]) -> Indices:
        return np.subtract(rows, self._first).clip(0, len(self._values) - 1)
