"""Refine a batch's volumes together, window by window. Each one's job then finds its slabs in its workspace."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tomodsm.engine.plan import Held
from tomodsm.engine.quality import SeriesQuality, measured_together, middle_slice
from tomodsm.engine.series import Frame, fitted_together, shared_slabs, solved_together
from tomodsm.io.reader import Opener
from tomodsm.numerics import machine
from tomodsm.pipeline.budget import INTERPRETER
from tomodsm.pipeline.cluster import connected
from tomodsm.pipeline.examination import Alignment
from tomodsm.pipeline.executors import Executor, Task
from tomodsm.pipeline.options import Resources
from tomodsm.pipeline.pieces import InTimeSlabs, Repairs
from tomodsm.pipeline.request import Request
from tomodsm.pipeline.run import begun, opened_job
from tomodsm.preparation.scan import HeldRows
from tomodsm.watcher import Advance, Watcher

_LONE_SLICES = 4  # Limit: for each thread, in one task, where slices are refined one by one.


def member_for(
    request: Request, output: Path, watcher: Watcher, aligned: Alignment | None, opener: Opener
) -> InTimeSlabs:
    """Take a volume's job as far as its plan."""
    with opened_job(request, output, watcher, aligned, opener) as job, begun(job, output) as (cluster, _):
        if job.acquired.layout.moves or not job.plan.projector.geometry.sinogram_rows:
            raise ValueError("only parallel, fan and cone beams on a circle are refined in time; add --no-in-time")
        scan, record = job.planned(cluster)
        job.check_doubts(record)
        return InTimeSlabs(scan, job.workspace, job.plan, job.plan.coarse_slices(job.slices))


def are_alike(one: InTimeSlabs, other: InTimeSlabs) -> bool:
    lattices = one.plan.method.projector.lattice, other.plan.method.projector.lattice
    return lattices[0] == lattices[1] and one.slices == other.slices


def room_for_a_window(resources: Resources) -> float:
    return resources.budget - INTERPRETER


@dataclass(frozen=True)
class Together(Task):
    """Its parts count the slices of the members' method. Only the members at the `own` places are kept."""

    members: tuple[InTimeSlabs, ...]
    own: tuple[int, ...]

    @classmethod
    def of(cls, members: Sequence[InTimeSlabs], own: Sequence[int], size: int, resources: Resources) -> "Together":
        """Return it with the slabs that fit a window of this size."""
        frames = [Frame(each.plan.method, each.scan) for each in members]
        frames = fitted_together(frames, size, room_for_a_window(resources), resources.threads)
        plans = (each.plan.with_method(frame.plan) for each, frame in zip(members, frames, strict=True))
        fitted = (dataclasses.replace(each, plan=plan) for each, plan in zip(members, plans, strict=True))
        return cls(tuple(fitted), tuple(own))

    def make(self, resources: Resources) -> None:
        """Make the slabs that are left. The last of the own members gets each one last."""
        last = self.members[self.own[-1]]
        method, parts = last.plan.method, []
        for left in last.workspace.remaining(last.folder, last.count):
            if method.one_pass.is_slice_by_slice:
                size = _LONE_SLICES * method.threads
                parts += [left[first : first + size] for first in range(0, len(left), size)]
                continue
            slabs = shared_slabs([each.plan.method for each in self.members], last.slices[left.start : left.stop])
            parts += [range(last.slices.index(slab[0]), last.slices.index(slab[-1]) + 1) for slab in slabs]
        with connected(resources.scheduler) as cluster:
            Executor(method.threads, cluster=cluster)(self, parts, last.count, last.label, last.unit)

    def measured(self) -> SeriesQuality:
        """Return the figures of the middle one of its own frames."""
        place = self.own[len(self.own) // 2]
        member = self.members[place]
        middle = middle_slice(member.plan, member.plan.sample(member.scan))
        frames = [Frame(each.plan, each.scan) for each in self.members]
        with machine.team(member.plan.method.threads):
            return measured_together(frames, place, middle)

    def compute(self, part: range, data: None, advance: Advance) -> list[tuple[Held, Repairs]]:
        held = [HeldRows(each.scan, None) for each in self.members]
        frames = [
            Frame(each.plan.method, each.plan.rows_of_method(rows))
            for each, rows in zip(self.members, held, strict=True)
        ]
        solved = solved_together(frames, self.own, self.members[0].slices[part.start : part.stop], advance)
        return [(made, held[at].repairs_by_view) for at, made in zip(self.own, solved, strict=True)]

    def write(self, part: range, result: Any) -> None:
        for at, (made, repairs) in zip(self.own, result, strict=True):
            self.members[at].write(part, (made.images, made.report, repairs))
