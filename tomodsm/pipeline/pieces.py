"""The tasks that come before a volume's slabs. Each keeps its pieces in the workspace, for the next to read.

A noisy scan is first made on a coarse grid, and a time frame with its neighbours.
A plate first gets one pass, and then tiles that start from it.
"""

import abc
import dataclasses
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from tomodsm.axes import Volume
from tomodsm.engine.plan import Plan
from tomodsm.engine.slabs import run, write_start
from tomodsm.geometry import Grid
from tomodsm.io.output.durable import array_file
from tomodsm.pipeline.executors import Task
from tomodsm.pipeline.workspace import Workspace
from tomodsm.preparation.scan import HeldRows, Scan
from tomodsm.rows import Rows
from tomodsm.survey.report import Report
from tomodsm.watcher import Advance

Repairs = dict[int, int]  # The pixels that were repaired in each view.


@dataclass(frozen=True)
class Pieces(Task):
    """Of the plan's method. A piece's file holds its images, and then what there is to tell of them."""

    label: ClassVar[str]
    unit: ClassVar[str] = "slice"

    scan: Scan
    workspace: Workspace
    plan: Plan
    slices: range

    @property
    def folder(self) -> str:
        return self.label.replace(" ", "-")

    @property
    def count(self) -> int:
        return len(self.slices)

    @property
    def grid(self) -> Grid:
        return self.plan.method.projector.lattice.grid

    @abc.abstractmethod
    def left(self, thickest: int) -> list[range]:
        """Return the parts that are yet to be made, if there is room for so many of the volume's slices."""

    @abc.abstractmethod
    def _made(self, part: range, rows: Rows, advance: Advance) -> tuple[Volume, Report]: ...

    def compute(self, part: range, data: None, advance: Advance) -> tuple[Volume, Report, Repairs]:
        held = HeldRows(self.scan, None)
        return *self._made(part, self.plan.rows_of_method(held), advance), held.repairs_by_view

    def write(self, part: range, result: tuple[Volume, Report, Repairs]) -> None:
        images, report, repairs = result
        told = json.dumps([vars(report), [[int(view), int(count)] for view, count in repairs.items()]])
        (path := self.workspace.file_for(self.folder, part)).parent.mkdir(exist_ok=True)
        with array_file(path, images.shape, images.dtype) as write:
            write(images)
            write(np.frombuffer(told.encode(), np.uint8))

    def copy_to(self, slices: range, grid: Grid, out: Volume) -> Report:
        report = Report()
        for part, path in self._finished():
            held = self.slices[part.start : part.stop]
            for index in sorted(set(held).intersection(slices)):
                # Mapped anew for each slice, so that the pages which were read do not pile up.
                self.grid.copy(np.load(path, mmap_mode="r")[held.index(index)], grid, out[slices.index(index)])
            if set(held).intersection(slices):
                report.merge(vars(_told(path)[0]))
        return report

    def repairs(self) -> Repairs:
        """Return the most that any piece repaired in each view."""
        most: Repairs = {}
        for _, path in self._finished():
            most |= {view: max(count, most.get(view, 0)) for view, count in _told(path)[1].items()}
        return most

    def _finished(self) -> list[tuple[range, Path]]:
        return sorted(self.workspace.finished(self.folder).items(), key=lambda each: each[0].start)


class CoarseSlabs(Pieces):
    label = "working on bins"

    def left(self, thickest: int) -> list[range]:
        runs = (self.slices[part.start : part.stop] for part in self.workspace.remaining(self.folder, self.count))
        slabs = (
            slab for run in runs for slab in self.plan.method.slabs(run, max(thickest // self.plan.slices_a_bin, 1))
        )
        return [range(self.slices.index(slab[0]), self.slices.index(slab[-1]) + 1) for slab in slabs]

    def _made(self, part: range, rows: Rows, advance: Advance) -> tuple[Volume, Report]:
        images = np.empty((len(part), *self.grid.shape), np.float32)
        return images, run(self.plan.method, rows, self.slices[part.start : part.stop], images, advance)


class InTimeSlabs(CoarseSlabs):
    """A batch has made these, with the frames before and after."""

    label = "refining in time"

    @property
    def is_whole(self) -> bool:
        return not self.workspace.remaining(self.folder, self.count)


class SharedPass(Pieces):
    label = "one pass for the tiles"

    @property
    def grid(self) -> Grid:
        return self.plan.method.one_pass.whole_grid

    def left(self, thickest: int) -> list[range]:
        return self.workspace.remaining(self.folder, self.count, thickest)

    def _made(self, part: range, rows: Rows, advance: Advance) -> tuple[Volume, Report]:
        images = np.empty((len(part), *self.grid.shape), np.float32)
        return images, write_start(self.plan.method, rows, self.slices[part.start : part.stop], images, advance)


class Tiles(Pieces):
    """Each part is one tile, through all the slices."""

    label, unit = "refining tiles", "tile"

    @property
    def folder(self) -> str:
        """A run that is resumed with very little memory has other tiles."""
        return f"tiles-{self.plan.method.tile_side}"

    @property
    def count(self) -> int:
        return len(self.plan.method.tiles)

    def left(self, thickest: int) -> list[range]:
        return self.workspace.remaining(self.folder, self.count, 1)

    def _made(self, part: range, rows: Rows, advance: Advance) -> tuple[Volume, Report]:
        plan = self.plan.method.on(self.plan.method.tiles[part.start])
        images = np.empty((len(self.slices), *plan.one_pass.result_grid.shape), np.float32)
        return images, run(plan, rows, self.slices, images, lambda done: advance(done / len(self.slices)))

    def copy_to(self, slices: range, grid: Grid, out: Volume) -> Report:
        report = Report()
        out.fill(0)
        for tile, (_, path) in zip(self.plan.method.tiles, self._finished(), strict=True):
            tile.add_to(out, grid, np.load(path, mmap_mode="r")[self.slices.index(slices[0]) :][: len(slices)])
            report.merge(vars(_told(path)[0]))
        return report


def pieces_for(scan: Scan, workspace: Workspace, plan: Plan, wanted: range) -> Iterator[Pieces]:
    """Yield the tasks that must come before the wanted slices, in order. The last holds what the method makes."""
    method, slices = plan.method, plan.coarse_slices(wanted)
    if (in_time := InTimeSlabs(scan, workspace, plan, slices)).is_whole:
        yield in_time
    elif method.refines_tiles:
        if refined := method.refined_among(slices):
            yield (start := SharedPass(scan, workspace, plan, method.start_slices))
            yield Tiles(scan, workspace, plan.with_method(dataclasses.replace(method, start=start)), refined)
    elif plan.coarse and not method.one_pass.is_slice_by_slice:
        yield CoarseSlabs(scan, workspace, plan, slices)


def bytes_of_pieces(plan: Plan, wanted: range) -> float:
    method = plan.method
    if not (method.refines_tiles or plan.coarse):
        return 0
    made = len(method.refined_among(plan.coarse_slices(wanted))) * math.prod(method.projector.lattice.grid.shape)
    return 4.0 * (made + (math.prod(method.start_shape) if method.refines_tiles else 0))


def _told(path: Path) -> tuple[Report, Repairs]:
    images = np.load(path, mmap_mode="r")
    report, repairs = json.loads(np.fromfile(path, np.uint8, offset=images.offset + images.nbytes).tobytes())
    return Report(**report), dict(repairs)
