"""Refine one slab: of one scan, or of the time frames that inform each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Volume
from tomodsm.engine.feed import ScanFeed
from tomodsm.engine.plan import Plan
from tomodsm.engine.problem import SlabProblem
from tomodsm.operators.one_pass import Work
from tomodsm.refinement.fit import Verdict
from tomodsm.refinement.in_time import InTime, Place
from tomodsm.refinement.priors import VariationAndTexture, WithDenoiser
from tomodsm.refinement.solver import Posed, solve
from tomodsm.rows import Rows
from tomodsm.survey.report import Report
from tomodsm.tuning.prior import choose_prior
from tomodsm.watcher import unwatched


class Part(NamedTuple):
    """One scan's share of the work."""

    plan: Plan
    rows: Rows
    out: Volume | None  # None if it only informs the others.
    report: Report


class _Unknown(NamedTuple):
    part: Part
    posed: SlabProblem
    prior: VariationAndTexture
    place: Place


def refine(parts: Sequence[Part], slab: range, work: Work) -> None:
    """Write the slab of each, per detector pixel. Several are consecutive time frames, with the same settings."""
    unknowns = [each for part in parts if (each := _posed(part, slab, work))]
    if not unknowns:
        work.advance(1)
        return
    settings, grid = parts[0].plan.settings, parts[0].plan.one_pass.result_grid
    link = InTime([each.place for each in unknowns], grid, work.workers) if len(unknowns) > 1 else None
    starts = [Posed(each.posed.problem, each.prior, each.posed.take_start()) for each in unknowns]
    solved = solve(starts, settings.refine, work.advance, link)
    is_held_back = any(
        each.prior.holds_back and fit.cause in (None, "positive")
        for each, (_, fit) in zip(unknowns, solved, strict=True)
    )
    if is_held_back and settings.positive == "auto":
        del unknowns, solved, link
        for part in parts:
            part.report.add("negative", slab)
        refine(
            [part._replace(plan=part.plan.with_negatives()) for part in parts], slab, work._replace(advance=unwatched)
        )
        return
    for unknown, (result, fit) in zip(unknowns, solved, strict=True):
        _deliver(unknown, result, fit, slab)


def _posed(part: Part, slab: range, work: Work) -> _Unknown | None:
    """Return None, and leave the slab empty, if its data are all zero."""
    plan, one_pass = part.plan, part.plan.one_pass
    extent, free = plan.extent(slab), plan.free_slices(slab)
    feed = ScanFeed(plan, part.rows, part.report, keep=extent.rows)
    images = np.empty((len(extent.slices), *one_pass.grid.shape), np.float32)
    if plan.start:
        plan.start.copy_to(extent.slices, one_pass.grid, images)
    else:
        one_pass.write(feed, extent.slices, plan.choice, images, work._replace(advance=unwatched))
    data = one_pass.gather(feed, extent, work.workers)
    del feed  # The data are a copy of its rows.
    if not data.values.any():
        if part.out is not None:
            part.out.fill(0)
        return None

    strengths = plan.choice.prior or choose_prior(data.surveys, plan.settings)
    posed = SlabProblem(one_pass, extent, free, data, images, strengths.knee, work.workers)
    prior = VariationAndTexture(strengths, posed.problem)
    if plan.learnt and plan.denoises:
        prior = WithDenoiser(strengths, posed.problem, plan.learnt, plan.look)
    return _Unknown(part, posed, prior, Place(free, posed.grid, posed.problem.unit, strengths.weight))


def _deliver(unknown: _Unknown, result: Volume, fit: Verdict, slab: range) -> None:
    (plan, _, out, report), posed, free = unknown.part, unknown.posed, unknown.place.slices
    if out is None:
        return
    if fit.cause:
        report.add(fit.cause, slab, fit.over_noise)
    posed.to_image(result)
    if not any(map(np.any, result)) and not plan.one_pass.tile:
        report.add("empty", slab)
    for index, image in zip(slab, out, strict=True):
        if index in free:  # Any other is out of view.
            posed.grid.copy(result[index - free.start], plan.one_pass.result_grid, image)
