"""A cone's detector rows, read and mended.

Material passes into and out of a row as the object turns. So a row alone cannot tell a bad view or a change in the
beam, which are therefore found once, from what most rows agree on.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Array, Indices
from tomodsm.geometry import Scan
from tomodsm.numerics import machine
from tomodsm.slicewise import Stack, sinogram_at
from tomodsm.survey.bad_views import find_bad_views
from tomodsm.survey.report import Report
from tomodsm.survey.surveyor import Brief, Survey, Surveyor

ReadRows = Callable[[Indices], Stack]  # Gives the sinograms of some rising detector rows.

ROWS_READ = 8  # At once.
_SMALL_ROW = 500_000  # Rays. The survey of fewer is mostly Python, which threads cannot share.


@dataclass(frozen=True, eq=False)
class ViewFaults:
    bad_views: Indices
    drift: Array  # (good view): what the beam's changes add to the line integrals.
    report: Report

    @classmethod
    def of(cls, sample: Stack, scan: Scan, brief: Brief) -> "ViewFaults":
        """Find them in the rows that stand for the sample."""
        if not brief.mend:
            return cls(np.zeros(0, int), np.zeros(0), Report())
        is_bad = [find_bad_views(sinogram_at(sample.sinograms, row), scan.angles) for row in range(len(sample))]
        bad = np.flatnonzero(np.mean(is_bad, axis=0) > 0.5)
        surveyor = Surveyor(scan.without(bad), dataclasses.replace(row_brief(brief), level_beam=True))
        sample = sample.without_views(bad)
        surveys = [sample.surveyed(row, surveyor) for row in range(len(sample))]
        drift = np.median([each.air.drift for each in surveys], axis=0)
        densest = max(surveys, key=lambda s: s.air.peak)
        report = Report()
        report.add(dataclasses.replace(densest, bad_views=bad, air=dataclasses.replace(densest.air, drift=drift)))
        return cls(bad, drift, report)

    def mended(self, stack: Stack) -> Stack:
        stack = stack.without_views(self.bad_views)
        if not self.drift.any():
            return stack
        return Stack(stack.sinograms - self.drift[:, None].astype(np.float32), stack.made_up)

    def surveyed(self, read: ReadRows, rows: Sequence[int], surveyor: Surveyor, workers: int = 1) -> list[Survey]:
        stack = self.mended(read(np.array(rows)))
        threads = 1 if stack.sinograms[0].size < _SMALL_ROW else workers
        return list(machine.threaded(lambda row: stack.surveyed(row, surveyor), range(len(rows)), threads))


def row_brief(brief: Brief, spectrum: bool = False) -> Brief:
    """Return what is left to survey in each row."""
    return dataclasses.replace(brief, bad_views=False, level_beam=False, outline=lambda _: False, spectrum=spectrum)
