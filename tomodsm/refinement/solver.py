"""Accelerated proximal gradient (FISTA; Beck and Teboulle 2009) on a slab, for any projector pair and any prior.

    x' = prox(y - step_size * gradient(y))
    t' = (1 + sqrt(1 + 4 t^2)) / 2
    y' = x' + (t - 1) / t' * (x' - x)

Here x is `current`, x' is `following`, y is `extrapolated` and t is `momentum`.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from tomodsm import fitted
from tomodsm.axes import Flat, Sinograms, Volume
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Scratch
from tomodsm.numerics.jit import kernel
from tomodsm.refinement.fit import Verdict, judged
from tomodsm.refinement.problem import Problem, Subset
from tomodsm.watcher import Advance, unwatched

# Empirical, from trials on simulated samples:
_MOST_MOMENTUM = 7  # Reached after 12 steps. With more, the prior's small errors would add up.
_EXACT_EVERY = 8  # Steps, with a shortcut. The result was within 1% of that of exact steps; not with 16.
_WHOLE_STEPS = 3  # The last ones take all the views, which removes the noise of a subset.
_FAST_STEPS = 24  # These may take the shortcut, and are long. Later ones are exact and short, so that they settle.
_REPEAT_EVERY = 4  # Limit: steps for which one that is too long can go unseen, with subsets.
# Steps diverge if the curvature is taken as less than 3/4 of the true one. Limits, with a margin over that:
_SHORTCUT_CURVATURE = 0.8  # Assumed while it cannot be checked, for a true one of at most 1.
_FAST, _SAFE = 0.9, 1.2  # Times the greatest curvature that was seen.
_SHORTEST_MOVE = 1e-7  # Its square over the slab's. Along a shorter one, rounding hides the curvature.


class Prior(Protocol):
    def prox(self, slab: Volume, step_size: float, is_fast: bool, out: Volume) -> None:
        """Write the proximal map. After a gradient step that `is_fast`, and so approximate, the map may be too."""

    def finish(self, slab: Volume, residual: Sinograms) -> Volume:
        """Return the result, from the last step's slab and its residual. Both may be overwritten."""


class _Move(NamedTuple):
    """Of the point at which the gradient is taken, from one step to the next."""

    along_step: float = 0.0  # Its product with the gradient times the step size.
    square: float = 0.0
    end_square: float = 0.0  # The squared norm of the point that it leads to.


def solve(
    problem: Problem, prior: Prior, start: Volume, steps: int, advance: Advance = unwatched
) -> tuple[Volume, Verdict]:
    """Return the slab, and how well it fits the data. The `start` is overwritten."""
    slab = _minimise(problem, prior, start, steps, advance)
    del start
    residual = problem.residual(slab)
    fit = judged(problem, slab, residual)
    return prior.finish(slab, residual), fit


def _minimise(problem: Problem, prior: Prior, start: Volume, steps: int, advance: Advance) -> Volume:
    """Minimise the misfit plus the prior. The step size is one over the misfit's curvature.

    What the misfit gains over its tangent shows that curvature along each move, at no cost. Steps are shortened to suit
    the greatest so far, so the iteration cannot diverge.
    """
    workers, slices = problem.workers, range(len(start))
    held_levels, scratch = problem.levels_of(start), Scratch()
    current, following, extrapolated = start, np.empty_like(start), np.empty_like(start)
    machine.by_slice(np.copyto, workers, extrapolated, start)
    descended = np.empty_like(start)  # The gradient, and then the end of a step down it.
    curvature = _SHORTCUT_CURVATURE if problem.shortcut else fitted.FIRST_CURVATURE
    greatest_curvature, momentum, misfit, move = 0.0, 1.0, 0.0, _Move()
    subset: Subset | None = None

    def descend(at: int) -> None:
        _descend(np.float32(step_size), extrapolated[at].reshape(-1), descended[at].reshape(-1))

    def extrapolate(at: int) -> tuple[float, float, float]:
        moved = scratch("move", start.shape[1:])
        images = following[at], current[at], extrapolated[at], descended[at], moved
        sums = _extrapolate(np.float32(inertia), *(each.reshape(-1) for each in images))
        if problem.shortcut and not _is_exact(problem, step + 1):
            problem.shortcut(moved, step_size, descended[at])
        return sums

    for step in range(steps):
        machine.check_cancelled()
        is_fast = problem.shortcut is not None and step <= _FAST_STEPS
        if _is_exact(problem, step):
            if is_fast:
                following = np.empty_like(start)  # Untouched memory is free, which leaves room for the residual.
            last_subset, subset = subset, _subset_for(problem, step, steps)
            last_misfit, misfit = misfit, problem.gradient(extrapolated, held_levels, descended, subset)
            if not is_fast and subset is last_subset and move.square > _SHORTEST_MOVE * move.end_square:
                over_tangent = misfit - last_misfit - curvature * move.along_step
                greatest_curvature = max(greatest_curvature, 2 * over_tangent / move.square)
            curvature = max(curvature, greatest_curvature * (_FAST if step < _FAST_STEPS else _SAFE))
            step_size = 1 / curvature
            machine.each(descend, slices, workers)
        prior.prox(descended, step_size, is_fast, following)

        next_momentum = min((1 + math.sqrt(1 + 4 * momentum**2)) / 2, _MOST_MOMENTUM)
        inertia = (momentum - 1) / next_momentum
        if step + 1 < steps:
            move = _Move(*np.sum(list(machine.threaded(extrapolate, slices, workers)), axis=0))
        current, following, momentum = following, current, next_momentum
        advance(1 / steps)
    return current


def _is_exact(problem: Problem, step: int) -> bool:
    return problem.shortcut is None or step >= _FAST_STEPS or step % _EXACT_EVERY == 0


def _subset_for(problem: Problem, step: int, steps: int) -> Subset | None:
    """Ordered subsets (Hudson and Larkin 1994). Now and then one serves twice, since only that shows the curvature."""
    if not problem.subsets or step >= min(steps - _WHOLE_STEPS, _FAST_STEPS):
        return None
    return problem.subsets[(step - (step + _REPEAT_EVERY - 1) // _REPEAT_EVERY) % len(problem.subsets)]


@kernel
def _descend(step_size: np.float32, extrapolated: Flat, gradient: Flat) -> None:
    """Replace the gradient by the end of a step down it."""
    for i in range(len(extrapolated)):
        gradient[i] = extrapolated[i] - step_size * gradient[i]


@kernel
def _extrapolate(
    inertia: np.float32, following: Flat, current: Flat, extrapolated: Flat, descended: Flat, move: Flat
) -> tuple[float, float, float]:
    """Put `extrapolated` beyond `following`, write its `move`, and return the fields of a `_Move`."""
    along_step = square = end_square = 0.0
    for first in range(0, len(move), 1024):  # Short sums are exact enough in single precision, which is quicker.
        a = b = c = np.float32(0)
        for i in range(np.uintp(first), np.uintp(min(first + 1024, len(move)))):
            beyond = following[i] + inertia * (following[i] - current[i])
            moved = beyond - extrapolated[i]
            a += moved * (extrapolated[i] - descended[i])
            b += moved * moved
            c += beyond * beyond
            move[i], extrapolated[i] = moved, beyond
        along_step += float(a)
        square += float(b)
        end_square += float(c)
    return along_step, square, end_square
