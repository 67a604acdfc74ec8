"""Make a volume's plan: survey the scan, choose what is "auto", fit the slabs to the memory, and learn."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from tomodsm import checks
from tomodsm.axes import AnyShape, Volume
from tomodsm.engine.coarsening import coarse_draft, largest_binning, sharp_pass, unbinned
from tomodsm.engine.learnt import announce, learn
from tomodsm.engine.needs import memory_for
from tomodsm.engine.plan import Coarse, Plan
from tomodsm.engine.slabs import run
from tomodsm.learning import require_torch
from tomodsm.learning.examples import FEWEST_TO_LEARN
from tomodsm.learning.model import Learnt, Model
from tomodsm.numerics import machine
from tomodsm.operators.tiles import LEAST_SIDE, usual_side
from tomodsm.rows import InMemory, Rows
from tomodsm.settings import warn_if_idle
from tomodsm.survey.findings import survey
from tomodsm.survey.padding import measured_columns
from tomodsm.survey.report import counted
from tomodsm.survey.rows import Sample
from tomodsm.tuning.scale import Binning, choose_binning
from tomodsm.tuning.tuner import Tuner
from tomodsm.watcher import Doubt, Recorder, current, notice, warn, watching


class Allowance(Protocol):
    """The memory and the threads that a volume may use."""

    def fits(self, plan: Plan) -> bool:
        """Return whether the plan does with one thread. Slabs are cut by this, so the threads change no slice."""

    def threads_for(self, plan: Plan) -> int:
        """Return how many threads there is room for, or refuse the plan."""


@dataclass(frozen=True)
class ThisMachine:
    """The allowance of a result that is held in memory."""

    workers: int
    slices: int | None = None  # Of the result, if it is not the whole volume.
    memory: float = field(default_factory=lambda: machine.memory())

    def fits(self, plan: Plan) -> bool:
        return self.result_bytes(plan) + self.work_bytes(plan) <= self.memory

    def threads_for(self, plan: Plan) -> int:
        what, fix = (
            f"a volume of shape {self._shape(plan)}",
            "use a smaller shape, or stream the scan with `tomodsm recon`",
        )
        checks.fits(what, result := self.result_bytes(plan), fix, self.memory)
        checks.fits(what, least := result + self.work_bytes(plan), fix, self.memory)
        return min(self.workers, 1 + int((self.memory - least) / memory_for(plan).a_thread))

    def result_bytes(self, plan: Plan) -> float:
        return 4.0 * math.prod(self._shape(plan))

    def work_bytes(self, plan: Plan) -> float:
        """Return what one thread needs beside the result."""
        shared, a_slice, a_thread = memory_for(plan)
        slices, *sides = self._shape(plan)
        thickest = plan.thickest_slab if plan.has_fixed_slabs else min(plan.thickest_slab, slices)
        if plan.method.refines_tiles:
            shared += 4.0 * math.prod(plan.method.start_shape)
        return shared + thickest * (a_slice - 4.0 * math.prod(sides)) + a_thread

    def _shape(self, plan: Plan) -> tuple[int, ...]:
        lattice = plan.projector.lattice
        return self.slices or lattice.count, *lattice.grid.shape


def unpadded(sinograms: AnyShape, draft: Plan) -> tuple[Rows, Plan]:
    """Return a caller's data, and their draft, without any padding."""
    columns, draft = narrowed(draft, measured_columns(sinograms))
    return InMemory(sinograms[..., columns.start : columns.stop]), draft


def narrowed(draft: Plan, columns: range) -> tuple[range, Plan]:
    """Return the columns that are used, and the draft for them: those given, or all if the axis is not among them."""
    projector = draft.projector
    every = range(projector.geometry.measured_shape[2])
    if columns == every or not columns[0] <= projector.scan.center <= columns[-1]:
        return every, draft
    projector = replace(projector, geometry=projector.geometry.with_columns(columns))
    return columns, Plan.draft(projector, draft.settings, draft.one_pass.backend)


def whole_volume(rows: Rows, draft: Plan, workers: int) -> Volume:
    """Plan a volume that fits in memory, and return all of it."""
    plan = make_plan(rows, draft, ThisMachine(workers))
    volume = np.empty(plan.projector.lattice.shape, np.float32)
    with current.get().stage("reconstructing", len(volume)) as advance:
        run(plan, rows, range(len(volume)), volume, advance).tell(rows.view_numbers)
    return volume


def make_plan(
    rows: Rows,
    draft: Plan,
    allowance: Allowance,
    sample: Sample | None = None,
    denoiser: Model | Learnt | None = None,
    quiet: bool = False,
) -> Plan:
    """Return a plan that can be run.

    One probe serves all slices. It is chosen from the `sample`, which is found here if it is not given. A `denoiser`
    takes the place of training, and if it is `Learnt`, of its check too. A `quiet` plan does not say that it wins.
    """
    fitted(draft, allowance)  # What cannot fit is refused before any work.
    model = denoiser.model if isinstance(denoiser, Learnt) else denoiser
    plan = fitted(tuned(rows, draft, sample, model), allowance)
    method = plan.method
    is_plate = method.found and method.found.plate
    if method.refines_tiles and not (is_plate and method.tile_side == usual_side(method.one_pass.whole_grid)):
        notice(f"to fit the memory, refinement goes in {len(method.tiles)} tiles, so the volume differs a little")
    elif method.most_refined < math.inf and method.one_pass.crossing is None:
        notice(
            f"to fit the memory, refinement takes {method.thickest_slab * plan.slices_a_bin} slices at a time, "
            "so the volume differs a little from one that is made with more"
        )
    if not method.settings.learn:
        return plan
    if not isinstance(denoiser, Learnt):
        learnt = learn(method, plan.rows_of_method(rows), denoiser)
        denoiser = learnt._replace(model=replace(learnt.model, binning=plan.coarse.binning if plan.coarse else (1, 1)))
    method = replace(method, learnt=denoiser)
    if not (quiet and method.denoises):
        announce(method)
    return plan.with_method(method)


def tuned(rows: Rows, draft: Plan, sample: Sample | None = None, model: Model | None = None) -> Plan:
    """Return the plan with all that its slices share, the scale included. A `model` works at the scale it learnt."""
    plan, asked = _surveyed(rows, draft, sample), draft.settings
    if not asked.improves:
        return plan
    most = largest_binning(plan)
    if model and asked.scale == asked.scale_across == "auto":
        binning = Binning(*map(min, model.binning, most))
    else:
        binning = choose_binning(plan.found, asked, most)
    if plan.one_pass.is_slice_by_slice and binning.down > 1:
        warn("scale_across can have no effect on slices that are made alone; set volumetric=True")
        binning = binning._replace(down=1)
    if binning == Binning():
        return replace(plan, one_pass=replace(plan.one_pass, settings=unbinned(plan.settings, plan)))
    coarse = Coarse(coarse_draft(draft, binning), binning)
    with watching(Recorder(current.get())):  # It would say again what the plan has said.
        coarse = coarse._replace(plan=_surveyed(coarse.rows(rows, draft.projector), coarse.plan, None))
    return replace(sharp_pass(plan), coarse=coarse, only=plan.only)


def _surveyed(rows: Rows, draft: Plan, sample: Sample | None) -> Plan:
    """Return the plan with what its own pixels tell: the views, the probe, the prior, and where the object lies."""
    settings, projector = draft.settings, draft.projector
    check(draft)
    warn_if_idle(settings)
    if settings.volumetric and not draft.one_pass.smooths_across:
        warn("volumetric has no effect on a single slice; give a stack of neighbouring ones")
    draft.one_pass.check()
    if (shown := draft.one_pass.shown_slices) and not shown.start - 1 <= projector.lattice.count // 2 <= shown.stop:
        warn(
            Doubt(
                f"no view sees the middle of the volume, so all but {counted('slice', np.array(shown))} are empty; "
                "measure the vectors' heights from the middle of the sample"
            )
        )
    # One pass of one slice chooses as it goes, which saves a survey.
    is_one_slice = sample is None and projector.lattice.count == 1 and not settings.refine
    if draft.one_pass.is_slice_by_slice and (settings.is_fixed or is_one_slice):
        return draft

    with current.get().stage("choosing the filter"):
        sample = sample or draft.sample(rows)
        across = draft.one_pass.smooths_across
        found = survey(projector.facing(rows), projector.geometry, draft.tuner.options, sample, across)
        if projector.geometry.planar_rows and draft.tuner.wants_square(found, projector.lattice.grid):
            draft = Plan.draft(projector, replace(settings, support="square"), draft.one_pass.backend)
            found = survey(projector.facing(rows), projector.geometry, draft.tuner.options, sample, across)
        plan = draft.with_views(np.flatnonzero(~found.faults.is_bad)) if found.faults else draft
        one_pass = plan.one_pass.within(plan.tuner.bounds(found))
        tuner = Tuner(one_pass.scan, one_pass.given, one_pass.settings)
        choice, fixed = tuner.for_volume(found, projector.lattice.grid.voxel / projector.rows_a_slice)
    if settings.learn and not settings.refine:
        tuner.warn_of_unlearnt(found)
    return replace(plan, one_pass=replace(one_pass, settings=fixed), found=found, choice=choice)


def fitted(plan: Plan, allowance: Allowance) -> Plan:
    """Return the plan with the thickest slabs, or the widest tiles, that fit, and as many threads as then do."""
    only = plan.only and plan.coarse_slices(plan.only)
    method = replace(plan.method, most_refined=math.inf, tile_side=math.inf, only=only)
    for smaller in _ever_smaller(method):
        if allowance.fits(plan := plan.with_method(smaller)):
            break
    threads = allowance.threads_for(plan)
    return replace(plan.with_method(replace(plan.method, threads=threads)), threads=threads)


def _ever_smaller(plan: Plan) -> Iterator[Plan]:
    has_tiles = plan.one_pass.crossing and (plan.settings.refine or plan.settings.learn)
    widest, usual = max(plan.one_pass.whole_grid.shape), usual_side(plan.one_pass.whole_grid)
    if has_tiles and plan.found and plan.found.plate and usual < widest:
        plan = replace(plan, tile_side=usual)  # Whatever the memory, so that the volume does not depend on it.
    yield plan
    yield (plan := replace(plan, one_pass=plan.one_pass.frugal()))
    while plan.has_fixed_slabs and plan.thickest_slab > 1:
        thinner = replace(plan, most_refined=plan.thickest_slab * 3 // 4)
        if thinner.thickest_slab >= plan.thickest_slab:  # Where every ray crosses every slice, there is one slab.
            break
        yield (plan := thinner)
    if has_tiles:
        sides = (math.ceil(widest / parts) for parts in range(2, widest // LEAST_SIDE + 1))
        yield from (replace(plan, tile_side=side) for side in sides if side < plan.tile_side)


def check(draft: Plan) -> None:
    """Refuse to learn from too little, or without PyTorch or its device."""
    if not draft.settings.learn:
        return
    projector = draft.projector
    slices = min(len(draft.one_pass.shown_slices), projector.geometry.detector_rows)
    counts = slices, len(projector.scan.angles), min(projector.lattice.grid.shape)
    for (name, fewest), count in zip(FEWEST_TO_LEARN.items(), counts, strict=True):
        if count < fewest:
            raise ValueError(f"learn needs at least {fewest} {name}, got {count}; give more, or use refine instead")
    require_torch()
    from tomodsm.learning.network import take_callers_device

    take_callers_device()
