"""Whether one still object explains the data, and if not, what the residual looks like."""

from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Sinogram, Sinograms, Volume
from tomodsm.refinement.problem import Problem
from tomodsm.survey.rows import evenly

_ROWS = 5  # Limit: that are looked at, in the middle half of a slab's.
# Empirical:
_BANDS = 48  # Across the detector. Finer misses are mostly the aliasing and the detail that a prior smooths away.
_MODEL_ERROR = 0.004  # Of the greatest line integral. Voxels and the prior leave so much of exact data.
_BAD_FIT = 2.0  # Times the residual that noise would leave.
_TELLING = 0.45  # Of the residual's power. True causes explained over a half, and others mostly under a third.


class Verdict(NamedTuple):
    over_noise: float  # The residual's size, over what noise would leave.
    cause: str | None  # If that is too much, one of `MISFIT_CAUSES`.


def judged(problem: Problem, slab: Volume, residual: Sinograms) -> Verdict:
    middle = range(len(residual))[len(residual) // 4 : len(residual) - len(residual) // 4]
    rows = [middle[at] for at in evenly(len(middle), _ROWS)]

    def coarse(rays: Sinograms) -> Array:
        """Return (row, view by angle, band) means of the rays that count."""
        return np.array([_banded(problem.misfit.counted(row, rays[row]))[problem.by_angle] for row in rows], float)

    misses = coarse(residual)
    # Noise is independent from view to view, and what a wrong model leaves is not.
    noise = np.square(np.diff(misses, axis=1)).mean() / 2 if misses.shape[1] > 1 else np.inf
    over_noise = float(np.sqrt(np.square(misses).mean() / (noise + _MODEL_ERROR**2)))
    if over_noise <= _BAD_FIT:
        return Verdict(over_noise, None)

    # Each cause would leave a residual of its own shapes.
    data = coarse(problem.data)
    shapes = {
        "positive": [coarse(_held_back(problem, slab, residual))],
        "hardening": [data, data**2, data**3],
        "stripes": [np.broadcast_to(misses.mean(axis=1, keepdims=True), misses.shape)],
        "beam": [np.broadcast_to(misses.mean(axis=2, keepdims=True), misses.shape)],
    }
    shares = {cause: _explained(misses, each) for cause, each in shapes.items()}
    likeliest = max(shares, key=lambda cause: shares[cause])
    return Verdict(over_noise, likeliest if shares[likeliest] >= _TELLING else "other")


def _held_back(problem: Problem, slab: Volume, residual: Sinograms) -> Sinograms:
    """Return the projections of the step that voxels at zero would take, if they could go below it."""
    rays = residual.copy()
    problem.misfit(rays)
    problem.pair.adjoint(rays, gradient := np.empty_like(slab))
    for step, image, inside in zip(gradient, slab, problem.inside, strict=True):
        step *= (image == 0) & (inside > 0) & (step > 0)
    problem.pair.forward(gradient, rays)
    return rays


def _explained(misses: Array, shapes: list[Array]) -> float:
    """Return the share of the (row, view, band) misses' power that is a sum of these shapes."""
    basis = np.reshape(shapes, (len(shapes), -1)).T
    fitted = basis @ np.linalg.lstsq(basis, misses.ravel(), rcond=None)[0]
    return float(np.square(fitted).sum() / np.square(misses).sum())


def _banded(views: Sinogram) -> Sinogram:
    band = max(views.shape[1] // _BANDS, 1)
    return views[:, : views.shape[1] // band * band].reshape(len(views), -1, band).mean(axis=2)
