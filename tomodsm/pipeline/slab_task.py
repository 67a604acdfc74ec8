"""The task of reconstructing a range of slices."""

from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Volume
from tomodsm.engine.plan import Plan
from tomodsm.engine.slabs import run
from tomodsm.io.durable import atomic
from tomodsm.io.volumes import VolumeFile
from tomodsm.pipeline.executors import Task
from tomodsm.pipeline.prepared import HeldRows, PreparedScan
from tomodsm.preparation.quantisation import Scale
from tomodsm.watcher import Advance


@dataclass(frozen=True)
class Slabs(Task):
    """Its parts count the output's slices, which are the `wanted` ones of the whole volume."""

    scan: PreparedScan
    plan: Plan
    wanted: range
    output: VolumeFile
    scale: Scale | None  # If the slices are stored as integers at once.

    def read(self, part: range) -> HeldRows:
        rows = self.plan.one_pass.rows_ahead(self.plan.rows_for(self.wanted[part.start : part.stop]))
        return HeldRows(self.scan, self.scan.read(rows) if len(rows) else None)

    def compute(self, part: range, data: HeldRows, advance: Advance) -> tuple[Volume, list[int]]:
        """Return the images, and the number of repaired pixels in each one's row."""
        slab, projector = self.wanted[part.start : part.stop], self.plan.projector
        images = np.empty((len(slab), *projector.lattice.grid.shape), np.float32)
        run(self.plan, data, slab, images, advance)
        views = np.arange(self.scan.acquired.shape[0]) if self.plan.views is None else self.plan.views
        in_views = (sum(data.repairs_by_view.get(view, 0) for view in views[projector.level_views(at)]) for at in slab)
        return images, [
            data.repairs.get(projector.level_row(index), count) for index, count in zip(slab, in_views, strict=True)
        ]

    def write(self, part: range, result: tuple[Volume, list[int]]) -> None:
        (images, repaired), clipped = result, [0] * len(part)
        extremes = images.min(axis=(1, 2)), images.max(axis=(1, 2))
        if self.scale:
            integers = np.empty(images.shape, self.scale.dtype)
            for at, image in enumerate(images):
                integers[at], clipped[at] = self.scale.quantised(image)
            images = integers
        self.output.write(part.start, images)
        with atomic(self.scan.workspace.file_for("done", part)) as file:
            np.savetxt(file, np.column_stack([repaired, clipped, *extremes]), "%.12g")
