"""Accelerated proximal gradient (FISTA) from the one-pass image, with total variation and positivity."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from tomodsm.core.domain import Domain, Support
from tomodsm.geometry import Grid
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array
from tomodsm.refinement.misfit import Misfit, dot
from tomodsm.refinement.projector import Projector
from tomodsm.refinement.variation import Denoiser
from tomodsm.survey.surveyor import Survey
from tomodsm.tuning.prior import Prior

_MOST_MOMENTUM = 7  # Reached after 12 steps. With more, the denoiser's small errors would add up.


def refine_slice(
    start: Array, start_grid: Grid, survey: Survey, support: Support, prior: Prior, steps: int
) -> tuple[Array, Grid]:
    """Return the refined image, on the part of the grid (continued if need be) that the support fills."""
    domain = support.widest
    corners = domain.corners
    grid = start_grid if domain.kind == "given" else start_grid.spanning(corners.min(0), corners.max(0))
    image = np.empty(grid.shape, np.float32)
    start_grid.copy(start, grid, image)
    unit = np.float32(np.abs(survey.sinogram).max())
    if not unit:
        return image, grid
    sinogram, image = survey.sinogram / unit, image / unit
    shown, inside = domain.pixels(grid), support.weights(grid)
    projector = Projector(survey.scan, grid, domain.radius + grid.voxel)
    held = np.zeros(grid.shape, np.float32)
    if domain.kind == "field of view" and len(support.domains) == 1:
        inside = Domain.hull(corners).pixels(grid)
        if support.truncated:
            _fill(image, inside & ~shown, sinogram, projector)
            # Truncated views hardly fix the mean level, so it is held near that of the start.
            held[shown] = 1 / math.sqrt(max(shown.sum(), 1))
    misfit = Misfit(survey.scan, prior.knee, support.truncated)
    weight = max(prior.weight / float(unit), 1e-12)
    problem = _Problem(sinogram, projector, misfit, Denoiser(inside, prior.positive), weight, grid.voxel**2, held)
    image = _fista(problem, image, steps)
    if not (image * shown).any():
        warnings.warn(
            "refinement found nothing in a slice; if it is not empty, use positive=False or refine=0", stacklevel=2
        )
    return image * shown * unit, grid


def _fill(image: Array, unseen: Array, sinogram: Array, projector: Projector) -> None:
    """Give the part of the object that overhangs the detector the density that the data lack."""
    chords = projector.forward(unseen.astype(np.float32))
    if size := dot(chords, chords):
        image[unseen] = dot(sinogram - projector.forward(image), chords) / size


class _Problem(NamedTuple):
    sinogram: Array
    projector: Projector
    misfit: Misfit
    denoise: Denoiser
    weight: float  # Of total variation.
    area: float  # Of a voxel, and so the misfit's usual curvature.
    held: Array  # A unit image, or zero, along which to stay near the start.

    def state(self, image: Array) -> list[Array]:
        """Return the image, its residual, and that weighed. All are linear, so momentum needs no projection."""
        residual = self.projector.forward(image) - self.sinogram
        return [image, residual, self.misfit(residual)]


def _fista(problem: _Problem, start: Array, steps: int) -> Array:
    """Minimise the misfit plus total variation.

    Each step shows the misfit's curvature along it at no cost. One that was too long for that
    curvature is taken again, shorter, so the iteration cannot diverge.
    """
    area, held = problem.area, problem.held
    curvature, t = 0.6 * area, 1.0
    now = ahead = problem.state(start)
    for _ in range(steps):
        machine.check_cancelled()
        gradient = problem.projector.adjoint(ahead[2]) + np.float32(area * dot(held, ahead[0] - start)) * held
        while True:
            new = problem.state(
                problem.denoise(ahead[0] - gradient / np.float32(curvature), problem.weight * area / curvature)
            )
            moved, seen, weighed = (a - b for a, b in zip(new, ahead, strict=True))
            bend, length = dot(seen, weighed) + area * dot(held, moved) ** 2, dot(moved, moved)
            if not bend > curvature * length + 1e-10 * area * dot(new[0], new[0]):  # The last term is rounding.
                break
            curvature = 1.2 * min(bend / max(length, 1e-30), 4 * curvature)
        t, momentum = min((1 + math.sqrt(1 + 4 * t * t)) / 2, _MOST_MOMENTUM), t - 1
        now, ahead = new, [a + np.float32(momentum / t) * (a - b) for a, b in zip(new, now, strict=True)]
    return now[0]
