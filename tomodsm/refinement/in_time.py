"""The prior that runs over time: each voxel is drawn toward its neighbours in time, as far as it has not changed.

    x = argmin  sum over t of  (x[t] - v[t])^2 + w[t] (x[t + 1] - x[t])^2

The weight `w` falls quickly once the change round the voxel stands above the noise. So a still voxel is averaged over
many frames, a sudden change costs nothing however brief it is, and frames in which everything moves stay apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomodsm import fitted
from tomodsm.axes import Array, Flat, Volume
from tomodsm.geometry import Grid
from tomodsm.numerics import machine
from tomodsm.numerics.filters import filtered, gaussian
from tomodsm.numerics.jit import kernel

Frames = Array  # (time frame, row, column): one slice of each frame, or what lies between each and the next.


class Place(NamedTuple):
    """Where one frame's slab lies in the volume, and its scale."""

    slices: range
    grid: Grid
    unit: float  # The density that is 1 in the slab.
    weight: float  # Of its total variation, as a density. That stands for the noise which a step lets through.


class InTime:
    """A `solver.Link`. Only the voxels on `grid` are linked, in the slices that all frames have."""

    def __init__(self, places: Sequence[Place], grid: Grid, workers: int) -> None:
        self._places, self._grid, self._workers = places, grid, workers
        self._slices = range(max(each.slices.start for each in places), min(each.slices.stop for each in places))
        self._informed: list[Volume] = []
        self._weights = np.empty((len(self._slices), len(places) - 1, *grid.shape), np.float32)

    def step(self, slabs: Sequence[Volume], step_size: float) -> list[tuple[Volume, float]]:
        self._informed = self._informed or [np.empty_like(slab) for slab in slabs]
        for slab, informed in zip(slabs, self._informed, strict=True):
            machine.by_slice(np.copyto, self._workers, informed, slab)
        noises = np.array([each.weight for each in self._places]) * step_size
        noticed = np.maximum(fitted.NOTICED_CHANGE * np.hypot(noises[1:], noises[:-1]), 1e-15).astype(np.float32)
        count, taps = len(self._slices), gaussian(fitted.CHANGE_BLUR)
        changes = np.empty_like(self._weights)

        def find_changes(at: int) -> None:
            frames = self._gathered(slabs, at)
            for change, difference in zip(changes[at], np.diff(frames, axis=0), strict=True):
                change[:] = filtered(difference, taps)

        def inform(at: int) -> Array:
            """Return the (2, frame) sums of the sample's mass, times the noise that is left, and alone."""
            near = changes[max(at - 1, 0)], changes[at], changes[min(at + 1, count - 1)]
            _weigh(*near, noticed, np.float32(fitted.STILL_COUPLING), self._weights[at])
            mass = np.abs(self._average(self._informed, at)[:, ::4, ::4])
            between = np.pad(self._weights[at, :, ::4, ::4], ((1, 1), (0, 0), (0, 0)))
            left = (1 + 2 * (between[1:] + between[:-1])) ** -0.25  # Of a frame's noise, in an endless series.
            return np.array([np.sum(mass * left, axis=(1, 2)), mass.sum(axis=(1, 2))], float)

        machine.each(find_changes, range(count), self._workers)
        noise_left, mass = np.sum(list(machine.threaded(inform, range(count), self._workers)), axis=0) + 1e-30
        return list(zip(self._informed, ((noise_left / mass) ** fitted.SPARED_BY_TIME).tolist(), strict=True))

    def finish(self, noisy: Sequence[Volume], noise: Sequence[Volume]) -> None:
        self._informed = []
        for slabs in (noisy, noise):
            machine.each(lambda at, slabs=slabs: self._average(slabs, at), range(len(self._slices)), self._workers)  # type: ignore[misc]

    def _gathered(self, slabs: Sequence[Volume], at: int) -> Frames:
        frames = np.empty((len(slabs), *self._grid.shape), np.float32)
        for slab, place, frame in zip(slabs, self._places, frames, strict=True):
            place.grid.copy(slab[self._slices[at] - place.slices.start], self._grid, frame)
            frame *= np.float32(place.unit)
        return frames

    def _average(self, slabs: Sequence[Volume], at: int) -> Frames:
        """Average one slice of the slabs over time, in place, and return it."""
        frames = self._gathered(slabs, at)
        _solve_chains(self._weights[at], np.empty(frames.shape[::2], np.float32), frames)
        for slab, place, frame in zip(slabs, self._places, frames, strict=True):
            ours, its = self._grid.shared_with(place.grid)
            np.divide(frame[ours], np.float32(place.unit), out=slab[self._slices[at] - place.slices.start][its])
        return frames


@kernel
def _weigh(below: Frames, changes: Frames, above: Frames, noticed: Flat, most: np.float32, out: Frames) -> None:
    """At each link's `noticed` change the weight has fallen to a quarter. The slices beside count too."""
    one, quarter = np.float32(1), np.float32(0.25)
    for link in range(len(out)):
        scale = quarter / noticed[link]
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                size = (below[link, i, j] + changes[link, i, j] + changes[link, i, j] + above[link, i, j]) * scale
                fall = one / (one + min(size * size, np.float32(1e12)))
                out[link, i, j] = most * fall * fall


@kernel
def _solve_chains(weights: Frames, ratios: Array, frames: Frames) -> None:
    """Solve each voxel's tridiagonal system in place (Thomas). `ratios` is room for (frame, column) values."""
    count, rows, columns = frames.shape
    one = np.float32(1)
    for i in range(rows):
        for j in range(columns):
            pivot = one / (one + weights[0, i, j])
            ratios[0, j], frames[0, i, j] = weights[0, i, j] * pivot, frames[0, i, j] * pivot
        for at in range(1, count):
            before, after, has_next = weights[at - 1, i], weights[min(at, count - 2), i], np.float32(at < count - 1)
            for j in range(columns):
                pivot = one / (one + has_next * after[j] + before[j] * (one - ratios[at - 1, j]))
                ratios[at, j] = after[j] * pivot
                frames[at, i, j] = (frames[at, i, j] + before[j] * frames[at - 1, i, j]) * pivot
        for at in range(count - 2, -1, -1):
            for j in range(columns):
                frames[at, i, j] += ratios[at, j] * frames[at + 1, i, j]
