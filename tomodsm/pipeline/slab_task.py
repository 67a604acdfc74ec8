"""The task of reconstructing a range of slices."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tomodsm.axes import Volume
from tomodsm.engine.needs import own_rows_for, rows_for
from tomodsm.engine.plan import Plan
from tomodsm.engine.slabs import run
from tomodsm.io.output.durable import atomic
from tomodsm.io.output.volumes import VolumeFile
from tomodsm.pipeline.executors import Task
from tomodsm.pipeline.pieces import Pieces
from tomodsm.pipeline.workspace import Workspace
from tomodsm.preparation.quantisation import Scale
from tomodsm.preparation.scan import HeldRows, Scan
from tomodsm.survey.report import Report
from tomodsm.watcher import Advance


@dataclass(frozen=True)
class Slabs(Task):
    """Its parts count the output's slices, which are the `wanted` ones of the whole volume."""

    scan: Scan
    workspace: Workspace
    plan: Plan
    wanted: range
    output: VolumeFile
    scale: Scale | None  # If the slices are stored as integers at once.
    made: Pieces | None  # What the plan's method has made beforehand.

    def read(self, part: range) -> HeldRows:
        needed = own_rows_for if self.made and self.plan.coarse else rows_for
        rows = self.plan.one_pass.rows_ahead(needed(self.plan, self.wanted[part.start : part.stop]))
        return HeldRows(self.scan, self.scan.read(rows) if len(rows) else None)

    def compute(self, part: range, data: HeldRows, advance: Advance) -> tuple[Volume, list[int], Report]:
        """Return the images, the number of repaired pixels in each one's row, and what there is to tell."""
        slab, projector = self.wanted[part.start : part.stop], self.plan.projector
        images = np.empty((len(slab), *projector.lattice.grid.shape), np.float32)
        report = run(self.plan.with_method(replace(self.plan.method, made=self.made)), data, slab, images, advance)
        if self.made and not data.repairs_by_view:
            data.repairs_by_view.update(self.made.repairs())
        views = np.arange(self.scan.layout.shape[0]) if self.plan.views is None else self.plan.views
        in_views = (sum(data.repairs_by_view.get(view, 0) for view in views[projector.level_views(at)]) for at in slab)
        repaired = [data.repairs.get(projector.level_row(at), count) for at, count in zip(slab, in_views, strict=True)]
        return images, repaired, report

    def write(self, part: range, result: tuple[Volume, list[int], Report]) -> None:
        (images, repaired, report), clipped = result, [0] * len(part)
        extremes = images.min(axis=(1, 2)), images.max(axis=(1, 2))
        if self.scale:
            integers = np.empty(images.shape, self.scale.dtype)
            for at, image in enumerate(images):
                integers[at], clipped[at] = self.scale.quantised(image)
            images = integers
        self.output.write(part.start, images)
        with atomic(self.workspace.file_for("done", part)) as file:
            np.savetxt(file, np.column_stack([repaired, clipped, *extremes]), "%.12g", header=json.dumps(vars(report)))


def gathered_report(done: list[Path]) -> Report:
    """Return what the finished parts have to tell, whichever attempt or worker made them."""
    report = Report()
    for path in done:
        report.merge(json.loads(path.read_text().partition("\n")[0].removeprefix("#")))
    return report
