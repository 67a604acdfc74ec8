"""The time frames of a series: which are solved together, and the loop over their slabs."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tomodsm import checks
from tomodsm.engine.needs import memory_for
from tomodsm.engine.plan import Held, Plan
from tomodsm.engine.planning import ThisMachine, fitted
from tomodsm.engine.refining import Part, refine
from tomodsm.engine.slabs import finish, with_shared_faults
from tomodsm.numerics import machine
from tomodsm.operators.one_pass import Work
from tomodsm.rows import Rows
from tomodsm.survey.report import Report
from tomodsm.watcher import Advance, unwatched

# Limits:
MOST_FRAMES, _FEWEST_FRAMES = 12, 3  # In a window. The first and the last inform the others, and are made in the next.
_THIN = 8  # Slices. Slabs are cut down to this before the window is.
_LINKED = 1.4  # A frame's memory in a window, over that alone: three more arrays of voxels beside eight.


class Frame(NamedTuple):
    """Its plan works on its own pixels: it is a `Plan.method`, with those rows."""

    plan: Plan
    rows: Rows


class Window(NamedTuple):
    frames: range  # That are solved together,
    own: range  # and those of them that are kept.


def frames_of(views: int, per_frame: int, step: int) -> list[range]:
    """Return the views of each time frame that is whole."""
    return [range(first, first + per_frame) for first in range(0, views - per_frame + 1, step)]


def windows(count: int, size: int, stride: int = 1) -> list[Window]:
    """Return those of up to `size` frames that cover `count`, in the order of their first.

    Only frames that are `stride` apart are linked. Nearer ones share views, and so their noise, and would add nothing.
    """
    found = []
    for chain in (range(first, count, stride) for first in range(min(stride, count))):
        parts = max(math.ceil((len(chain) - 2) / (size - 2)), 1)
        inner = (1 + part * (len(chain) - 2) // parts for part in range(1, parts))
        for first, stop in itertools.pairwise([0, *inner, len(chain)]):
            found.append(Window(chain[max(first - 1, 0) : stop + 1], chain[first:stop]))
    return sorted(found, key=lambda window: window.own.start)


@dataclass(frozen=True)
class _Share(ThisMachine):
    """One frame's allowance in a window. Only a slab of its result is held."""

    def result_bytes(self, plan: Plan) -> float:
        return 0.0

    def threads_for(self, plan: Plan) -> int:
        least, fix = self.work_bytes(plan), "give more memory, bin the scan, or make the frames apart"
        checks.fits("each of the frames that are refined together", least, fix, self.memory)
        return min(self.workers, 1 + int((self.memory - least) / (_LINKED * memory_for(plan).a_thread)))

    def work_bytes(self, plan: Plan) -> float:
        shared, a_slice, a_thread = memory_for(plan)
        return _LINKED * (shared + (plan.thickest_slab if plan.has_fixed_slabs else 1) * a_slice + a_thread)


def window_size(method: Plan, count: int, memory: float) -> int:
    """Return how many frames like this one are solved together in so many bytes. The threads change nothing."""
    thin = replace(method, most_refined=_THIN, only=None)
    most = int(memory / _Share(1).work_bytes(thin))
    return max(min(most, MOST_FRAMES, count), _FEWEST_FRAMES)


def fitted_together(frames: Sequence[Frame], size: int, memory: float, workers: int) -> list[Frame]:
    """Return the frames with the same slabs and threads, as fit a window of this size."""
    share = _Share(workers, memory=memory / size)
    plans = [fitted(each.plan, share) for each in frames]
    thickest, threads = min(each.most_refined for each in plans), min(each.threads for each in plans)
    return [
        each._replace(plan=replace(plan, most_refined=thickest, threads=threads))
        for each, plan in zip(frames, plans, strict=True)
    ]


def shared_slabs(plans: Sequence[Plan], wanted: range) -> list[range]:
    """Return the runs of wanted slices that lie within one slab of every plan."""
    firsts = sorted({wanted.index(slab[0]) for plan in plans for slab in plan.slabs(wanted, 1)})
    return [wanted[first:stop] for first, stop in itertools.pairwise([*firsts, len(wanted)])]


def solved_together(
    frames: Sequence[Frame], own: Sequence[int], wanted: range, advance: Advance = unwatched
) -> list[Held]:
    """Return the wanted slices of the frames at the `own` places, in the user's unit."""
    first = frames[0].plan
    grid, shown = first.one_pass.result_grid, first.one_pass.shown_slices
    volumes = {at: np.zeros((len(wanted), *grid.shape), np.float32) for at in own}
    reports = [Report() for _ in frames]
    one_each = first.one_pass.is_slice_by_slice  # A lone slice is refined by one thread.

    def make(slab: range) -> None:
        place = slice(wanted.index(slab[0]), wanted.index(slab[-1]) + 1)
        work = Work(1 if one_each else first.threads, lambda done: advance(done * len(slab)))
        if slab[-1] < shown.start or slab[0] >= shown.stop:
            work.advance(1)
            return
        outs = {at: volume[place] for at, volume in volumes.items()}
        refine([Part(*each, outs.get(at), reports[at]) for at, each in enumerate(frames)], slab, work)
        for at, out in outs.items():
            finish(frames[at].plan, slab, out, work.workers)

    with machine.team(first.threads):
        machine.each(make, shared_slabs([each.plan for each in frames], wanted), first.threads if one_each else 1)
    return [Held(volumes[at], wanted, grid, with_shared_faults(frames[at].plan, reports[at])) for at in own]
