"""The one loop over slabs."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from tomodsm import checks
from tomodsm.axes import Volume
from tomodsm.engine.enlarging import enlarge, tell_of_fine_slices
from tomodsm.engine.feed import ScanFeed
from tomodsm.engine.plan import Held, Plan
from tomodsm.engine.refining import Part, refine
from tomodsm.learning.examples import sharp_choice
from tomodsm.numerics import machine
from tomodsm.operators.one_pass import Work
from tomodsm.refinement.detail import add_detail
from tomodsm.rows import Rows
from tomodsm.survey.report import Report
from tomodsm.watcher import Advance, unwatched

_Method = Callable[[Plan, Rows, range, Volume, Work, Report], None]
_LARGEST_BEAD = 8  # Limit: voxels. A larger one is left to the survey, which has its slices refined.


def run(plan: Plan, rows: Rows, wanted: range, out: Volume, advance: Advance = unwatched) -> Report:
    """Write the wanted slices to a contiguous `out`, in the user's unit. None depends on which others are wanted.

    Return what there is to tell of them.
    """
    assert out.shape == (len(wanted), *plan.one_pass.result_grid.shape)  # Kernels do not check their indices.
    if plan.made and not plan.refines_tiles:
        advance(len(wanted))
        return plan.made.copy_to(wanted, plan.one_pass.result_grid, out)
    report, shown = Report(), plan.one_pass.shown_slices
    method = _method_of(plan)
    share = 0.5 if plan.coarse and not plan.method.made else 1  # Of the progress, for the slabs here.
    if plan.coarse:
        coarse = _coarse_slices(plan, rows, wanted, lambda done: advance((1 - share) * done * len(wanted)))
        tell_of_fine_slices(plan, coarse.report, wanted, report)
        method = functools.partial(enlarge, coarse=coarse)
    # All threads share a slab, so memory does not grow with their number. But a lone slice is refined by one.
    one_each = plan.one_pass.is_slice_by_slice and plan.settings.refine > 0

    def make(slab: range) -> None:
        images = out[wanted.index(slab[0]) : wanted.index(slab[-1]) + 1]
        work = Work(1 if one_each else plan.threads, lambda done: advance(share * done * len(slab)))
        if slab[-1] < shown.start or slab[0] >= shown.stop:
            work.advance(1)
        elif plan.settings.refine and not plan.refined_among(slab):
            _beyond_the_plate(plan, rows, slab, images, work, report)
        else:
            method(plan, rows, slab, images, work, report)
        finish(plan, slab, images, work.workers)

    with machine.team(plan.threads):
        machine.each(make, plan.slabs(wanted, 1 if one_each else None), plan.threads if one_each else 1)
    return with_shared_faults(plan, report)


def finish(plan: Plan, slab: range, images: Volume, workers: int) -> None:
    """Bring a slab to the user's unit, and clear the slices that no view sees."""
    shown, pixel = plan.one_pass.shown_slices, plan.projector.scan.pixel

    def one(at: int) -> None:
        if slab[at] not in shown:
            images[at] = 0
        if pixel != 1:
            images[at] /= np.float32(pixel)
        if not checks.is_finite(images[at, :: 1 + images.shape[1] // 128]):  # An FFT spreads it to every row.
            raise ValueError(f"slice {slab[at]} overflows single precision; scale the sinograms down")

    machine.each(one, range(len(slab)), workers)


def with_shared_faults(plan: Plan, report: Report) -> Report:
    """Return the report with the faults that were found for all rows at once."""
    if plan.found and (faults := plan.found.faults):
        every_row = range(plan.projector.geometry.measured_shape[0])
        report.add_faults(every_row, np.flatnonzero(faults.is_bad), faults.notable_drift)
    return report


def _method_of(plan: Plan) -> _Method:
    if plan.settings.refine:
        return _by_tiles if plan.refines_tiles else _refined
    return _denoised if plan.denoises else _one_pass


def _coarse_slices(plan: Plan, rows: Rows, wanted: range, advance: Advance) -> Held:
    """`advance` takes shares of the work."""
    assert plan.coarse
    slices = plan.coarse_slices(wanted)
    method = dataclasses.replace(plan.method, threads=plan.threads)
    images = np.empty((len(slices), *method.one_pass.result_grid.shape), np.float32)
    binned = plan.rows_of_method(rows)
    report = run(method, binned, slices, images, lambda done: advance(done / len(slices)))
    return Held(images, slices, method.one_pass.result_grid, report)


def write_start(plan: Plan, rows: Rows, slices: range, out: Volume, advance: Advance = unwatched) -> Report:
    """Write some slices of the one pass that the tiles share."""
    work = Work(plan.threads, lambda done: advance(done * len(slices)))
    with machine.team(plan.threads):
        plan.one_pass.write(ScanFeed(plan, rows, report := Report()), slices, plan.choice, out, work)
    return report


def _by_tiles(plan: Plan, rows: Rows, slab: range, out: Volume, work: Work, report: Report) -> None:
    grid, tiles = plan.projector.lattice.grid, plan.tiles
    if plan.made:
        report.merge(vars(plan.made.copy_to(slab, grid, out)))
        work.advance(1)
    else:
        write_start(plan, rows, plan.start_slices, start := np.empty(plan.start_shape, np.float32))
        plan = dataclasses.replace(plan, start=Held(start, plan.start_slices, plan.one_pass.whole_grid, Report()))
        out.fill(0)
        for tile in tiles:
            part = np.empty((len(slab), *tile.kept.shape), np.float32)
            told = run(plan.on(tile), rows, slab, part, lambda done: work.advance(done / len(slab) / len(tiles)))
            report.merge(vars(told))
            tile.add_to(out, grid, part)
    out *= np.float32(plan.projector.scan.pixel)


def _beyond_the_plate(plan: Plan, rows: Rows, slab: range, out: Volume, work: Work, report: Report) -> None:
    """One pass there is a haze of the plate's ghosts. Whatever stands out of that is kept."""
    settings = dataclasses.replace(plan.settings, refine=0)
    plain = dataclasses.replace(plan, one_pass=dataclasses.replace(plan.one_pass, settings=settings))
    _one_pass(plain, rows, slab, hazy := np.empty_like(out), work, report)
    out.fill(0)
    machine.by_slice(lambda image, sharp: add_detail(image[None], sharp[None], _LARGEST_BEAD), work.workers, out, hazy)
    if plan.choice.prior and plan.choice.prior.positive:
        np.maximum(out, 0, out=out)


def _one_pass(plan: Plan, rows: Rows, slab: range, out: Volume, work: Work, report: Report) -> None:
    feed = ScanFeed(plan, rows, report)
    if slab.step == 1 or plan.one_pass.is_slice_by_slice:
        plan.one_pass.write(feed, slab, plan.choice, out, work)
        return
    spanned = range(slab[0], slab[-1] + 1)
    images = np.empty((len(spanned), *out.shape[1:]), np.float32)
    plan.one_pass.write(feed, spanned, plan.choice, images, work)
    out[:] = images[:: slab.step]


def _denoised(plan: Plan, rows: Rows, slab: range, out: Volume, work: Work, report: Report) -> None:
    from tomodsm.learning.denoising import denoise

    assert plan.learnt
    read = plan.denoiser_input(slab)
    sharp = np.empty((len(read), *out.shape[1:]), np.float32)
    feed = ScanFeed(plan, rows, report)
    plan.one_pass.write(feed, read, sharp_choice(plan.choice), sharp, work._replace(advance=unwatched))
    own = slice(slab[0] - read.start, slab[-1] + 1 - read.start, slab.step)
    denoise(plan.learnt.model, sharp, read.start, own, out, plan.look, work.workers)
    work.advance(1)


def _refined(plan: Plan, rows: Rows, slab: range, out: Volume, work: Work, report: Report) -> None:
    refine([Part(plan, rows, out, report)], slab, work)
