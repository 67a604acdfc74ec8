"""Accelerated proximal gradient (FISTA; Beck and Teboulle 2009) on a slab, for any projector pair and any prior.

    x' = prox(y - step_size * gradient(y))
    t' = (1 + sqrt(1 + 4 t^2)) / 2
    y' = x' + (t - 1) / t' * (x' - x)

Here x is `current`, x' is `following`, y is `extrapolated` and t is `momentum`. The time frames of a series take their
steps together, and a `Link` lets each see its neighbours before the prior acts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from tomodsm import fitted
from tomodsm.axes import Flat, Volume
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

    def finish(self, slab: Volume, noisy: Volume, noise: Volume) -> Volume:
        """Return the result, from the last step's slab and its `Problem.unsmoothed` ones. All may be overwritten."""


class Link(Protocol):
    """Between the slabs of several problems."""

    def step(self, slabs: Sequence[Volume], step_size: float) -> list[tuple[Volume, float]]:
        """Return each slab as its neighbours inform it, and the share of its prior's weight that it still needs."""

    def finish(self, noisy: Sequence[Volume], noise: Sequence[Volume]) -> None:
        """Average both in place, as the last step did."""


class Posed(NamedTuple):
    problem: Problem
    prior: Prior
    start: Volume  # It is overwritten.


class _Move(NamedTuple):
    """Of the point at which the gradient is taken, from one step to the next."""

    along_step: float = 0.0  # Its product with the gradient times the step size.
    square: float = 0.0
    end_square: float = 0.0  # The squared norm of the point that it leads to.


def solve(
    posed: list[Posed], steps: int, advance: Advance = unwatched, link: Link | None = None
) -> list[tuple[Volume, Verdict]]:
    """Return each slab, and how well it fits its data. The list is emptied, so that the starts can be freed."""
    problems, priors = [each.problem for each in posed], [each.prior for each in posed]
    descents = [_Descent(each.problem, each.start, steps) for each in posed]
    posed.clear()
    for step in range(steps):
        machine.check_cancelled()
        informed = [(each.descend(step), 1.0) for each in descents]
        if link:
            informed = link.step([slab for slab, _ in informed], descents[0].step_size)
        for descent, prior, (slab, share) in zip(descents, priors, informed, strict=True):
            descent.follow(step, prior, slab, share)
        advance(1 / steps)
    slabs = [each.current for each in descents]
    del descents, descent, informed, slab

    fits, noisy, noise = zip(*map(_concluded, problems, slabs), strict=True)
    if link:
        link.finish(noisy, noise)
    results = [prior.finish(*volumes) for prior, *volumes in zip(priors, slabs, noisy, noise, strict=True)]
    return list(zip(results, fits, strict=True))


def _concluded(problem: Problem, slab: Volume) -> tuple[Verdict, Volume, Volume]:
    residual = problem.residual(slab)
    return judged(problem, slab, residual), *problem.unsmoothed(slab, residual)


class _Descent:
    """One problem's way down its misfit plus its prior. The step size is one over the misfit's curvature.

    What the misfit gains over its tangent shows that curvature along each move, at no cost. Steps are shortened to suit
    the greatest so far, so the iteration cannot diverge.
    """

    def __init__(self, problem: Problem, start: Volume, steps: int) -> None:
        self._problem, self._steps, self._held_levels = problem, steps, problem.levels_of(start)
        self.current, self._following, self._extrapolated = start, np.empty_like(start), np.empty_like(start)
        machine.by_slice(np.copyto, problem.workers, self._extrapolated, start)
        self._descended = np.empty_like(start)  # The gradient, and then the end of a step down it.
        self._curvature = _SHORTCUT_CURVATURE if problem.shortcut else fitted.FIRST_CURVATURE
        self._greatest_curvature, self._momentum, self._misfit, self._move = 0.0, 1.0, 0.0, _Move()
        self._subset: Subset | None = None
        self._scratch = Scratch()

    @property
    def step_size(self) -> float:
        return 1 / self._curvature

    def descend(self, step: int) -> Volume:
        """Return the end of the gradient step. Unless that is exact, the shortcut has made it already."""
        problem, move = self._problem, self._move
        if not _is_exact(problem, step):
            return self._descended
        if self._is_fast(step):
            self._following = np.empty_like(
                self.current
            )  # Untouched memory is free, which leaves room for the residual.
        last_subset, self._subset = self._subset, _subset_for(problem, step, self._steps)
        last_misfit = self._misfit
        self._misfit = problem.gradient(self._extrapolated, self._held_levels, self._descended, self._subset)
        if not self._is_fast(step) and self._subset is last_subset and move.square > _SHORTEST_MOVE * move.end_square:
            over_tangent = self._misfit - last_misfit - self._curvature * move.along_step
            self._greatest_curvature = max(self._greatest_curvature, 2 * over_tangent / move.square)
        self._curvature = max(self._curvature, self._greatest_curvature * (_FAST if step < _FAST_STEPS else _SAFE))
        step_size = np.float32(self.step_size)
        machine.by_slice(
            lambda point, gradient: _descend(step_size, point.reshape(-1), gradient.reshape(-1)),
            problem.workers,
            self._extrapolated,
            self._descended,
        )
        return self._descended

    def follow(self, step: int, prior: Prior, slab: Volume, share: float) -> None:
        """Finish the step from `slab`, with a share of the prior's weight."""
        problem = self._problem
        prior.prox(slab, self.step_size * share, self._is_fast(step), self._following)
        next_momentum = min((1 + math.sqrt(1 + 4 * self._momentum**2)) / 2, _MOST_MOMENTUM)
        inertia = np.float32((self._momentum - 1) / next_momentum)

        def extrapolate(at: int) -> tuple[float, float, float]:
            moved = self._scratch("move", slab.shape[1:])
            images = self._following[at], self.current[at], self._extrapolated[at], self._descended[at], moved
            sums = _extrapolate(inertia, *(each.reshape(-1) for each in images))
            if problem.shortcut and not _is_exact(problem, step + 1):
                problem.shortcut(moved, self.step_size, self._descended[at])
            return sums

        if step + 1 < self._steps:
            self._move = _Move(*np.sum(list(machine.threaded(extrapolate, range(len(slab)), problem.workers)), axis=0))
        self.current, self._following, self._momentum = self._following, self.current, next_momentum

    def _is_fast(self, step: int) -> bool:
        return self._problem.shortcut is not None and step <= _FAST_STEPS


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
