"""The task of refining tiles, each of which reaches through all the slices. Slabs are then put together from them."""

import json
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Volume
from tomodsm.engine.plan import Plan
from tomodsm.engine.slabs import run
from tomodsm.io.durable import array_file
from tomodsm.pipeline.executors import Task
from tomodsm.pipeline.prepared import HeldRows, PreparedScan
from tomodsm.survey.report import Report
from tomodsm.watcher import Advance


@dataclass(frozen=True)
class Tiles(Task):
    """Each part is one of the plan's tiles. Its file holds the `wanted` slices, and then what there is to tell."""

    scan: PreparedScan
    plan: Plan
    wanted: range

    @property
    def folder(self) -> str:
        """A run that is resumed with other memory has other tiles."""
        return f"tiles-{self.plan.tile_side}"

    def left(self) -> list[range]:
        (self.scan.workspace.folder / self.folder).mkdir(exist_ok=True)
        return self.scan.workspace.remaining(self.folder, len(self.plan.tiles), 1) if self._shown else []

    def compute(self, part: range, data: None, advance: Advance) -> tuple[Volume, Report, dict[int, int]]:
        tile, shown = self.plan.tiles[part.start], self._shown
        images, rows = np.empty((len(shown), *tile.kept.shape), np.float32), HeldRows(self.scan, None)
        report = run(self.plan.on(tile), rows, shown, images, lambda slices: advance(slices / len(shown)))
        return images, report, rows.repairs_by_view

    def write(self, part: range, result: tuple[Volume, Report, dict[int, int]]) -> None:
        images, report, repairs = result
        told = json.dumps([vars(report), [[int(view), int(count)] for view, count in repairs.items()]])
        with array_file(self.scan.workspace.file_for(self.folder, part), images.shape, images.dtype) as write:
            write(images)
            write(np.frombuffer(told.encode(), np.uint8))

    def put_together(self, slab: range, out: Volume, rows: HeldRows) -> Report:
        """Write some of the wanted slices, and note in `rows` the most pixels that any tile repaired in each view."""
        report, shown = Report(), self.plan.shown_among(slab)
        out.fill(0)
        for at, tile in enumerate(self.plan.tiles if shown else []):
            path = self.scan.workspace.file_for(self.folder, range(at, at + 1))
            images = np.load(path, mmap_mode="r")
            own = images[self._shown.index(shown[0]) :][: len(shown)]
            tile.add_to(out[slab.index(shown[0]) :], self.plan.projector.lattice.grid, own)
            told, repairs = json.loads(np.fromfile(path, np.uint8, offset=images.offset + images.nbytes).tobytes())
            report.merge(told)
            for view, count in repairs:
                rows.repairs_by_view[view] = max(count, rows.repairs_by_view.get(view, 0))
        return report

    @property
    def _shown(self) -> range:
        return self.plan.shown_among(self.wanted)
