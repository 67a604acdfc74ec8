"""What refinement is to fit. It is made of arrays, and knows nothing of surveys or beams."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Image, Indices, PerView, Sinograms, Volume
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import dot
from tomodsm.operators.projector import ProjectorPair
from tomodsm.refinement.misfit import Misfit

# Empirical: with so many views in the image of noise, no error moved by over 0.5%.
_NOISE_RUNS, _NOISE_SIGNS = 24, np.array([1, -1, -1, 1], np.float32)


class Subset(NamedTuple):
    """Views that are spread evenly over the scan."""

    views: Indices  # Rising.
    pair: ProjectorPair


class NoiseViews(NamedTuple):
    """Short runs of like views, with signs that cancel the object. Their image has the noise of all the views."""

    views: Indices  # Rising.
    gains: PerView
    pair: ProjectorPair  # For these views.

    @classmethod
    def of(cls, by_direction: Indices, pair_for: Callable[[Indices], ProjectorPair]) -> "NoiseViews":
        """`by_direction` has the views in order of their rays' direction."""
        count, run = len(by_direction), len(_NOISE_SIGNS)
        if count <= _NOISE_RUNS * run:
            views, signs = by_direction, np.resize(_NOISE_SIGNS[:2], count)
        else:
            firsts = np.arange(_NOISE_RUNS) * count // _NOISE_RUNS
            views, signs = by_direction[(firsts[:, None] + np.arange(run)).ravel()], np.tile(_NOISE_SIGNS, _NOISE_RUNS)
        order = np.argsort(views)
        return cls(views[order], signs[order] * np.float32(np.sqrt(count / len(views))), pair_for(views[order]))


@dataclass(frozen=True, eq=False)
class Problem:
    data: Sinograms
    pair: ProjectorPair
    misfit: Misfit
    inside: Sequence[Image]  # For each slice, the share of each voxel that is free. The rest is zero.
    held: Sequence[Image | None]  # For each slice, any image along which it is to stay near the start.
    unlikely: Sequence[int]  # The slices that are likely to be empty.
    by_angle: Indices  # The views in order of where they look from.
    noise_views: NoiseViews
    unit: float  # The line integral that is 1 in the data.
    origin: tuple[int, int, int]  # The slab's first voxel in its volume.
    workers: int
    subsets: Sequence[Subset] = ()  # If early steps may take their gradient from one of these in turn.
    # From the move of a slice and the step size, this updates the end of its gradient step without projecting.
    shortcut: Callable[[Image, float, Image], None] | None = None

    def residual(self, slab: Volume, subset: Subset | None = None) -> Sinograms:
        """Return what the slab's line integrals exceed the data by. It is zero beyond any `subset`."""
        if subset is None:
            self.pair.forward(slab, out := np.empty_like(self.data))
            machine.by_slice(np.subtract, self.workers, out, self.data, out)
            return out
        subset.pair.forward(slab, some := np.empty((len(self.data), len(subset.views), self.data.shape[2]), np.float32))
        out = np.zeros_like(self.data)
        for row, projected, measured in zip(out, some, self.data, strict=True):
            row[subset.views] = projected - measured[subset.views]
        return out

    def levels_of(self, slab: Volume) -> list[float]:
        """Return each slice's component along its `held` image."""
        return [0.0 if held is None else dot(held, image) for held, image in zip(self.held, slab, strict=True)]

    def gradient(self, slab: Volume, held_levels: list[float], out: Volume, subset: Subset | None = None) -> float:
        """Write the misfit's gradient, with the pull of each held slice back toward its level. Return the misfit.

        A `subset` of the views stands for them all.
        """
        value = self.misfit(residual := self.residual(slab, subset)) / self.pair.scale
        if subset:
            residual, value = residual.take(subset.views, axis=1), value * len(self.subsets)
            residual *= len(self.subsets)
        (subset or self).pair.adjoint(residual, out)
        for held, level, wanted, image in zip(self.held, self.levels_of(slab), held_levels, out, strict=True):
            if held is not None:
                image += np.float32(level - wanted) * held
                value += (level - wanted) ** 2 / 2
        return value

    def curvature_along_a_constant(self) -> float:
        self.pair.forward(slab := np.array(self.inside), projected := np.empty_like(self.data))
        return 2 * self.misfit(projected) / self.pair.scale / (sum(map(dot, slab, slab)) or 1)

    def unsmoothed(self, slab: Volume, residual: Sinograms) -> tuple[Volume, Volume]:
        """Return the slab plus the image of its residual, and an image of noise like that one's."""
        self.misfit.invert(residual)
        noisy, noise = np.empty_like(slab), np.empty_like(slab)
        self.pair.adjoint(residual, noisy)
        views, gains, pair = self.noise_views
        pair.adjoint(residual.take(views, axis=1) * gains[:, None], noise)
        machine.by_slice(np.subtract, self.workers, slab, noisy, noisy)
        return noisy, noise
