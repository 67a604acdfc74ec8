"""Refine slices that were each scanned in their own plane."""

import dataclasses
from collections.abc import Sequence

from tomodsm.axes import Volume
from tomodsm.geometry import Grid, Scan
from tomodsm.refinement.projector import SlabProjector
from tomodsm.refinement.shortcut import Shortcut
from tomodsm.refinement.slab import Slab, Slice
from tomodsm.refinement.solver import Steps
from tomodsm.tuning.prior import Prior
from tomodsm.tuning.sampling import is_complete

# Uneven weights raise the curvature, most along a constant. The shortcut takes it as 1, and would diverge at 2.
_MOST_CURVATURE = 1.4


def refine_slices(
    slices: Sequence[Slice], scan: Scan, grid: Grid, prior: Prior, steps: Steps, first: int = 0
) -> tuple[Volume, Grid]:
    """Return the refined slices and their own grid. `first` is the first one's index in its volume."""
    slab = Slab(slices, scan, grid, first)
    surveys = [each.survey for each in slices]
    truncated = [each.support.truncated for each in slices]
    problem = slab.problem(surveys, truncated, SlabProjector(slab.in_plane, steps.workers), prior, steps.workers)
    is_plain = not any(truncated) and all(is_complete(survey.scan) for survey in surveys)
    if (
        is_plain
        and Shortcut.serves(scan, slab.grid)
        and (problem.misfit.is_even or problem.curvature_along(problem.inside) <= _MOST_CURVATURE)
    ):
        problem = dataclasses.replace(problem, shortcut=Shortcut(scan, slab.grid, prior.knee, steps.workers).add)
    return slab.solved(problem, steps), slab.grid
