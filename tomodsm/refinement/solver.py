"""Accelerated proximal gradient (FISTA; Beck and Teboulle 2009) on a slab, for any projector pair."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tomodsm import fitted
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel
from tomodsm.progress import Advance
from tomodsm.refinement import texture
from tomodsm.refinement.misfit import Misfit, dot
from tomodsm.refinement.variation import TotalVariation
from tomodsm.tuning.prior import Prior

_MOST_MOMENTUM = 7  # Reached after 12 steps. With more, the denoiser's small errors would add up.
_ITERATIONS, _FEW_ITERATIONS = 8, 3  # Of the denoiser. A dense scan needs few, but with 5 a gap never settles.
_EXACT_EVERY = 5  # Steps, where there is a shortcut. The result is then within 1% of that of exact steps.
_HURRIED_STEPS = 20  # These may take the shortcut, and are long. Later ones are exact and short, so that they settle.
_SHORTCUT_CURVATURE = 0.8  # Assumed while it cannot be checked, for a true one of at most 1.
_HURRIED, _SAFE = 0.9, 1.2  # Times the greatest curvature that was seen. Below 3/4 of the true one, steps diverge.


@dataclass(frozen=True)
class Steps:
    count: int
    workers: int
    advance: Advance  # Is told of each share of them that is done.


class ProjectorPair(Protocol):
    """Between a (slice, row, column) slab and its (detector row, view, column) line integrals."""

    def forward(self, slab: Array, out: Array) -> None: ...

    def adjoint(self, data: Array, out: Array) -> None:
        """Write the adjoint over a voxel's area, so that a ramp between the two makes it nearly an inverse."""


@dataclass(frozen=True, eq=False)
class Problem:
    data: Array
    pair: ProjectorPair
    misfit: Misfit
    prior: Prior
    inside: Array  # (slice, row, column): the share of each voxel that is free. The rest is zero.
    origin: tuple[int, int, int]  # The slab's first voxel in its volume.
    held: list[Array | None]  # For each slice, any unit image along which it is to stay near the start.
    shortcut: Callable[[Array, Array], None] | None = None  # Adds a move's effect to the gradient, nearly and cheaply.

    def residual(self, slab: Array, out: Array) -> Array:
        """Write what the slab's line integrals exceed the data by to `out`, and return that."""
        self.pair.forward(slab, out)
        out -= self.data
        return out

    def curvature_along(self, slab: Array) -> float:
        gradient, projected = np.empty_like(slab), np.empty_like(self.data)
        self.pair.forward(slab, projected)
        self.pair.adjoint(self.misfit(projected), gradient)
        return sum(map(dot, slab, gradient)) / (sum(map(dot, slab, slab)) or 1)


def refined(problem: Problem, start: Array, steps: Steps) -> Array:
    """Return the slab that fits the data with little variation, and then has its texture brought back."""
    slab = _minimise(problem, start, steps)
    residual = problem.misfit.inverted(problem.residual(slab, np.empty_like(problem.data)))
    noisy, noise = np.empty_like(slab), np.empty_like(slab)
    problem.pair.adjoint(residual, noisy)
    np.subtract(slab, noisy, out=noisy)
    residual *= problem.misfit.alternating  # Odd less even views: the object cancels, and the noise does not.
    problem.pair.adjoint(residual, noise)
    slab = texture.with_texture(slab, noisy, noise, problem.prior.shrinkage, problem.origin, steps.workers)
    slab *= problem.inside > 0
    return np.maximum(slab, 0, out=slab) if problem.prior.positive else slab


def _minimise(problem: Problem, start: Array, steps: Steps) -> Array:
    """Minimise the misfit plus the prior.

    Two gradients show the misfit's curvature between them at no cost. Steps are shortened to suit the greatest
    so far, so the iteration cannot diverge.
    """
    prior, workers = problem.prior, steps.workers
    denoise = TotalVariation(problem.inside, prior.positive, prior.across, workers)
    levels = [0.0 if along is None else dot(along, image) for along, image in zip(problem.held, start, strict=True)]
    now, ahead, moved, new = start, start.copy(), np.zeros_like(start), np.empty_like(start)
    gradient, earlier, residual = np.empty_like(start), np.empty_like(start), np.empty_like(problem.data)
    curvature = _SHORTCUT_CURVATURE if problem.shortcut else fitted.FIRST_CURVATURE
    seen, momentum = 0.0, 1.0
    for step in range(steps.count):
        machine.check_cancelled()
        shortcut = problem.shortcut if step <= _HURRIED_STEPS else None
        if shortcut and step % _EXACT_EVERY:
            shortcut(moved, gradient)
        else:
            gradient, earlier = earlier, gradient
            problem.pair.adjoint(problem.misfit(problem.residual(ahead, residual)), gradient)
            for along, level, image, part in zip(problem.held, levels, ahead, gradient, strict=True):
                if along is not None:
                    part += np.float32(dot(along, image) - level) * along
            if step and not shortcut:
                rise, length, size = _products(*(each.reshape(-1) for each in (moved, gradient, earlier, ahead)))
                if length > 1e-10 * size:  # A shorter move is rounding.
                    seen = max(seen, rise / length)
        curvature = max(curvature, seen * (_HURRIED if step < _HURRIED_STEPS else _SAFE))
        _by_slice(_descend, 1 / curvature, (ahead, gradient, moved), workers)
        denoise(moved, prior.weight / curvature, prior.rounding, _FEW_ITERATIONS if shortcut else _ITERATIONS, new)
        momentum, before = min((1 + math.sqrt(1 + 4 * momentum**2)) / 2, _MOST_MOMENTUM), momentum
        _by_slice(_extrapolate, (before - 1) / momentum, (new, now, ahead, moved), workers)
        now, new = new, now
        steps.advance(1 / steps.count)
    return now


def _by_slice(operation: Callable[..., None], factor: float, slabs: tuple[Array, ...], workers: int) -> None:
    def one(at: int) -> None:
        operation(np.float32(factor), *(slab[at].reshape(-1) for slab in slabs))

    machine.each(one, range(len(slabs[0])), workers)


@kernel
def _products(moved: Array, gradient: Array, earlier: Array, ahead: Array) -> tuple[float, float, float]:
    """Return the gradient's rise along the last move, and the squared lengths of that move and of the slab."""
    rise = length = size = 0.0
    for i in range(len(moved)):
        rise += moved[i] * (gradient[i] - earlier[i])
        length += moved[i] * moved[i]
        size += ahead[i] * ahead[i]
    return rise, length, size


@kernel
def _descend(step: np.float32, ahead: Array, gradient: Array, out: Array) -> None:
    for i in range(len(ahead)):
        out[i] = ahead[i] - step * gradient[i]


@kernel
def _extrapolate(share: np.float32, new: Array, now: Array, ahead: Array, moved: Array) -> None:
    """Put `ahead` beyond `new`, and write how far that has `moved` it."""
    for i in range(len(new)):
        beyond = new[i] + share * (new[i] - now[i])
        moved[i], ahead[i] = beyond - ahead[i], beyond
