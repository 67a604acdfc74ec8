"""From the slices that a plan's coarse one made to the volume that was asked for."""

import numpy as np

from tomodsm.axes import Volume
from tomodsm.engine.feed import ScanFeed
from tomodsm.engine.plan import Held, Plan
from tomodsm.numerics import machine
from tomodsm.numerics.resizing import Resizer, smooth_weights
from tomodsm.operators.one_pass import Work
from tomodsm.refinement.detail import add_detail
from tomodsm.rows import Rows
from tomodsm.survey.report import Report


def enlarge(plan: Plan, rows: Rows, slab: range, out: Volume, work: Work, report: Report, coarse: Held) -> None:
    """Write a slab, per detector pixel, from `coarse` slices in the user's unit."""
    slices, size, given = plan.whole_bins(slab), plan.slices_a_bin, plan.one_pass.given
    if not plan.one_pass.is_slice_by_slice:
        slices = range(slices[0], slices[-1] + 1)
    sharp = out if slices == slab else np.empty((len(slices), *out.shape[1:]), np.float32)
    plan.one_pass.write(ScanFeed(plan, rows, report), slices, plan.choice, sharp, work)
    resize, scale = _resizer(plan)

    def one_bin(first: int) -> None:
        own = slices[first : first + size]
        if not any(index in slab for index in own):
            return
        between, sources = _between(plan, own, coarse)
        images = np.array([resize(image * np.float32(plan.projector.scan.pixel)) for image in between])
        add_detail(images, sharp[first : first + size], scale)
        if plan.method.settings.refine and plan.method.settings.positive and sources.min() >= 0:
            np.maximum(images, 0, out=images)
        for index, image in zip(own, images, strict=True):
            if index in slab:
                out[slab.index(index)] = image * given.mask if given else image

    machine.each(one_bin, range(0, len(slices), size), work.workers)


def tell_of_fine_slices(plan: Plan, coarse: Report, wanted: range, report: Report) -> None:
    """Add what happened to the coarse slices. The rows' faults are told by the plan's own pass."""
    for what, bins, size in coarse.of_slices():
        if slices := [index for index in wanted if index // plan.slices_a_bin in bins]:
            report.add(what, slices, size)


def _between(plan: Plan, own: range, coarse: Held) -> tuple[Volume, Volume]:
    """Return a bin's slices on the coarse grid, and the coarse images that they come from."""
    near, size = plan.coarse_slices(own), plan.slices_a_bin
    images = coarse.images[coarse.slices.index(near[0]) : coarse.slices.index(near[-1]) + 1]
    if size == 1:
        return images, images
    weights = smooth_weights((np.array(own) + 0.5) / size - 0.5 - near.start, len(near))
    return (weights @ images.reshape(len(near), -1)).reshape(len(own), *images.shape[1:]), images


def _resizer(plan: Plan) -> tuple[Resizer, float]:
    """Return it with how many times as wide the coarse voxels are. Both grids have the same middle."""
    fine, coarse = plan.projector, plan.method.projector
    scale = coarse.lattice.grid.voxel * coarse.scan.pixel / (fine.lattice.grid.voxel * fine.scan.pixel)
    sides = zip(fine.lattice.grid.shape, coarse.lattice.grid.shape, strict=True)
    places = ((np.arange(many) - (many - 1) / 2) / scale + (few - 1) / 2 for many, few in sides)
    resizer = Resizer.smooth if scale > 1.01 else Resizer.linear  # Voxels as large as a bin are only copied.
    return resizer(coarse.lattice.grid.shape, *places), scale
