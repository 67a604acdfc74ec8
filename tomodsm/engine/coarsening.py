"""The two halves of a plan that works at the scan's own scale: the draft for its bins, and its own sharp pass."""

from dataclasses import replace

import numpy as np

from tomodsm.axes import Mask
from tomodsm.engine.plan import Plan
from tomodsm.learning.examples import FEWEST_TO_LEARN, SHARP_ALPHA, SHARP_WIDTH, sharp_choice
from tomodsm.operators.projector import Projector
from tomodsm.settings import Settings, times, without_idle
from tomodsm.tuning.scale import Binning

# Limit: the columns and the rows that binning leaves, for the survey to go by.
_FEWEST_BINS, _FEWEST_BINNED_ROWS = 32, 4


def largest_binning(plan: Plan) -> Binning:
    one_pass, geometry = plan.one_pass, plan.projector.geometry
    rows, _, columns = geometry.measured_shape
    fewest_rows = FEWEST_TO_LEARN["slices"] if plan.settings.learn else _FEWEST_BINNED_ROWS
    rows = min(rows, int(len(one_pass.shown_slices) * plan.projector.rows_a_slice))
    if plan.settings.learn:
        columns = min(columns, int(min(one_pass.lattice.grid.shape) * one_pass.lattice.grid.voxel))
    down = 1 if one_pass.is_slice_by_slice else max(rows // fewest_rows, 1)
    across = max(columns // _FEWEST_BINS, 1)
    return Binning(down, across) if geometry.sinogram_rows else Binning(min(down, across), min(down, across))


def coarse_draft(draft: Plan, binning: Binning) -> Plan:
    rows, _, columns = draft.projector.geometry.measured_shape
    for name, size, count, what in (
        ("scale", binning.across, columns, "columns"),
        ("scale_across", binning.down, rows, "rows"),
    ):
        if size > 1 and 2 * size > count:
            raise ValueError(f"{name} must be at most half the detector's {count} {what}, got {size}; leave it out")
    projector, settings = draft.projector.binned(*binning), draft.settings
    support = settings.support
    if isinstance(support, np.ndarray):
        support = _coarse_mask(support, draft.projector, projector)
    settings = replace(settings, width=times(settings.width, 1 / binning.across), support=support)
    return Plan.draft(projector, unbinned(settings, draft), draft.one_pass.backend)


def unbinned(settings: Settings, plan: Plan) -> Settings:
    """Return the settings with a scale of 1, wherever the plan's method has a scale."""
    if not settings.improves:
        return settings
    joins = plan.one_pass.smooths_across or settings.learn
    return replace(settings, scale=1, scale_across=1 if joins else settings.scale_across)


def sharp_pass(plan: Plan) -> Plan:
    """Return the plan for one pass with almost no smoothing, and nothing more."""
    plain = replace(plan.settings, refine=0, volumetric=False, learn=False, positive="auto", sharpness=0)
    plain = replace(without_idle(plain, slices_cross=False), width=SHARP_WIDTH, alpha=SHARP_ALPHA)
    choice = sharp_choice(plan.choice) if plan.choice.probe else plan.choice
    return Plan(replace(plan.one_pass, settings=plain), plan.found, choice, plan.views, threads=plan.threads)


def _coarse_mask(mask: Mask, fine: Projector, coarse: Projector) -> Mask:
    """Return the coarse pixels that hold any of the mask's."""
    grid, bin_width = coarse.lattice.grid, coarse.scan.pixel / fine.scan.pixel
    rows, columns = np.nonzero(mask)
    downs = (grid.y[0] - fine.lattice.grid.y[rows] / bin_width) / grid.voxel
    rights = (fine.lattice.grid.x[columns] / bin_width - grid.x[0]) / grid.voxel
    holds = np.zeros(grid.shape, bool)
    holds[downs.round().astype(int), rights.round().astype(int)] = True
    return holds
