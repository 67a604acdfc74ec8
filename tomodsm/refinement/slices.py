"""Set up refinement for a slab whose slices were each scanned in their own plane. One slice is a slab of one."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tomodsm.core.domain import Domain, Support
from tomodsm.geometry import Grid, Scan
from tomodsm.numerics.arrays import Array
from tomodsm.refinement.bridging import Bridges
from tomodsm.refinement.misfit import Misfit, dot
from tomodsm.refinement.projector import Projector, SlabProjector
from tomodsm.refinement.shortcut import Shortcut
from tomodsm.refinement.solver import Problem, refined
from tomodsm.survey.surveyor import Survey
from tomodsm.tuning.prior import Prior, ray_weights
from tomodsm.tuning.sampling import is_complete

# Rough weights raise the curvature, most along a constant. The shortcut takes it as 1, and would diverge at 2.
_MOST_CURVATURE = 1.4


@dataclass(frozen=True, eq=False)
class Slice:
    """A slice after one pass."""

    image: Array  # (row, column)
    survey: Survey
    support: Support


def refine_slab(
    slices: Sequence[Slice],
    scan: Scan,
    start_grid: Grid,
    prior: Prior,
    steps: int,
    workers: int,
    on_step: Callable[[], object],
    first: int = 0,
) -> tuple[Array, Grid]:
    """Return the refined slab, on the part of the grid (continued if need be) that the supports fill."""
    corners = np.vstack([_reached(each.support) for each in slices])
    given = slices[0].support.widest.kind == "given"
    grid = start_grid if given else start_grid.spanning(corners.min(axis=0), corners.max(axis=0))
    start, inside = np.zeros((2, len(slices), *grid.shape), np.float32)
    data, trust = np.zeros((2, len(slices), len(scan.angles), scan.columns), np.float32)
    # Squares are taken in single precision, so the data are scaled to about 1.
    unit = np.float32(max(max(each.survey.sinogram.max(), -each.survey.sinogram.min()) for each in slices))
    if not unit:
        return start, grid
    projector = Projector(scan, grid, float(np.hypot(*corners.T).max()) + grid.voxel, sharp=True)
    held: list[Array | None] = [None] * len(slices)
    bridges: list[Bridges | None] = [None] * len(slices)
    for index, each in enumerate(slices):
        good = np.delete(np.arange(len(scan.angles)), each.survey.bad_views)
        data[index, good] = each.survey.sinogram / unit
        start_grid.copy(each.image / unit, grid, start[index])
        inside[index] = each.support.weights(grid)
        if _overhangs(each.support):
            shown = each.support.widest.pixels(grid)
            inside[index] = Domain.hull(each.support.widest.corners).pixels(grid)
            _fill(start[index], (inside[index] > 0) & ~shown, data[index], good, projector)
            # Truncated views hardly fix the mean level, so it is held near that of the start.
            held[index] = shown / np.float32(math.sqrt(max(shown.sum(), 1)))
        weights = ray_weights(each.survey)
        # The rays' own noise must not enter their weights, so their levels are read from the image.
        trust[index, good] = weights.at(projector.forward(start[index])[good] * unit) if weights.vary else 1
        if each.survey.made_up is not None:
            made_up = np.zeros(data.shape[1:], bool)
            made_up[good] = each.survey.made_up
            bridges[index] = Bridges(made_up)
    is_even = trust.min() == 1
    misfit = Misfit(scan, prior.knee, trust, bridges, [each.support.truncated for each in slices], workers)
    scaled = dataclasses.replace(
        prior, weight=max(prior.weight / float(unit), 1e-12), rounding=prior.rounding / float(unit)
    )
    is_plain = all(not each.support.truncated and is_complete(each.survey.scan) for each in slices)
    shortcut = Shortcut(scan, grid, prior.knee, workers).add if is_plain and Shortcut.serves(scan, grid) else None
    problem = Problem(
        data,
        SlabProjector(projector, workers),
        misfit,
        scaled,
        inside,
        (first, *start_grid.place_of(grid)),
        held,
        shortcut,
    )
    if shortcut and not is_even and problem.curvature_along(inside) > _MOST_CURVATURE:
        problem = dataclasses.replace(problem, shortcut=None)
    slab = refined(problem, start, steps, workers, on_step)
    for image, along in zip(slab, held, strict=True):
        image *= unit if along is None else unit * (along > 0)
    if not slab.any():
        warnings.warn(
            "refinement found nothing in a slice; if it is not empty, use positive=False or refine=0", stacklevel=2
        )
    return slab, grid


def _overhangs(support: Support) -> bool:
    return support.truncated and support.widest.kind == "field of view"


def _reached(support: Support) -> Array:
    """Return (corner, xy) points round all that must be solved for."""
    widest = support.widest
    return widest.shown if widest.kind == "field of view" and not support.truncated else widest.corners


def _fill(image: Array, unseen: Array, sinogram: Array, good: Array, projector: Projector) -> None:
    """Give the part of the object that overhangs the detector the density that the good views lack."""
    chords = projector.forward(unseen.astype(np.float32))[good]
    if size := dot(chords, chords):
        image[unseen] = dot((sinogram - projector.forward(image))[good], chords) / size
