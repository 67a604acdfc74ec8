"""What refinement takes a likely object to be. Each prior is a `solver.Prior`."""

import dataclasses

import numpy as np
from scipy import ndimage

from tomodsm.axes import Volume
from tomodsm.learning.model import Learnt, Look
from tomodsm.numerics import machine
from tomodsm.refinement import plateaus
from tomodsm.refinement.negative import is_held_back
from tomodsm.refinement.problem import Problem
from tomodsm.refinement.texture import Shrinkage
from tomodsm.refinement.variation import TotalVariation
from tomodsm.tuning.prior import PriorChoice

# Empirical: a dense scan needs few iterations, but with 5 a gap never settles.
_ITERATIONS, _FAST_ITERATIONS = 8, 2
# A variance of 1/12, by which one pass blurs more than the projector pair. The denoiser has learnt that noise.
_INTERPOLATION = np.array([1, 22, 1]) / 24


class VariationAndTexture:
    """Total variation at each step, and at the end the texture that it flattened."""

    def __init__(self, choice: PriorChoice, problem: Problem) -> None:
        self._choice, self._problem, self._workers = choice, problem, problem.workers
        self._denoise = TotalVariation(problem.inside, choice.positive, choice.across, problem.workers)
        self.holds_back = False  # Whether the slab was kept positive against the data. `finish` finds that.

    def prox(self, slab: Volume, step_size: float, is_fast: bool, out: Volume) -> None:
        unit = self._problem.unit
        weight = max(self._choice.weight / unit, 1e-12) * step_size
        iterations = _FAST_ITERATIONS if is_fast else _ITERATIONS
        self._denoise(slab, weight, self._choice.huber_threshold / unit, iterations, out)
        threshold = np.float32(weight)
        for at in self._problem.unlikely:  # A soft threshold clears a haze, and keeps what the data insist on.
            out[at] -= out[at].clip(-threshold, threshold)

    def finish(self, slab: Volume, noisy: Volume, noise: Volume) -> Volume:
        del self._denoise  # Its duals are half of what a step holds.
        self.holds_back = self._choice.positive and is_held_back(slab, noisy, noise)
        self._restore(slab, noisy, noise)
        floor = np.float32(0 if self._choice.positive else -np.inf)
        machine.by_slice(
            lambda image, inside: np.maximum(image * (inside > 0), floor, out=image),
            self._workers,
            slab,
            self._problem.inside,
        )
        return slab

    def _restore(self, slab: Volume, noisy: Volume, noise: Volume) -> None:
        """Give the slab its texture back. The `noise` is overwritten."""
        problem, workers = self._problem, self._workers
        noise *= np.float32(self._choice.noise_gain)
        shrinkage = Shrinkage(slab, noisy, noise, self._choice.shrinkage, workers)
        pilot, shrunk = np.empty_like(slab), noise
        plateaus.soften(slab, pilot, workers)
        shrinkage(pilot, noisy, problem.origin, shrunk, workers)
        plateaus.mix(slab, shrunk, self._choice.weight / problem.unit, shrinkage.most_restored, pilot, workers)


class WithDenoiser(VariationAndTexture):
    """The same, with a share of the texture from a denoiser, whose input is the slab plus its residual's image."""

    def __init__(self, choice: PriorChoice, problem: Problem, learnt: Learnt, look: Look) -> None:
        super().__init__(choice, problem)
        self._learnt, self._look = learnt, look

    def _restore(self, slab: Volume, noisy: Volume, noise: Volume) -> None:
        from tomodsm.learning.denoising import denoise

        super()._restore(slab, noisy, noise)
        noisy -= slab
        for axis in (1, 2):
            ndimage.convolve1d(noisy, _INTERPOLATION, axis, output=noisy)
        noisy += slab
        for image, inside in zip(noisy, self._problem.inside, strict=True):
            image *= inside > 0
        model = dataclasses.replace(self._learnt.model, noise=self._learnt.model.noise / self._problem.unit)
        denoise(model, noisy, self._problem.origin[0], slice(len(slab)), noise, self._look, self._workers)
        noise -= slab
        noise *= np.float32(self._learnt.figures.share)
        slab += noise
