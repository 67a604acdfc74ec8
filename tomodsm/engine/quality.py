"""What a volume can show. Refinement and learning are not linear, so no filter says that, and it is measured.

Small empty balls, or a little noise, are added to the scan's own data. A few slices are then made again with the same
plan, and the slices without them are subtracted.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tomodsm.axes import Array, Image, Sinograms, Vector, Volume
from tomodsm.engine.feed import ScanFeed
from tomodsm.engine.plan import Addition, Held, Plan
from tomodsm.engine.resolution import CRITERION, resolution
from tomodsm.engine.series import Frame, solved_together
from tomodsm.engine.slabs import run
from tomodsm.learning.noise import noise_like
from tomodsm.operators.balls import ball_paths
from tomodsm.operators.projector import Extent, overlap
from tomodsm.rows import Rows
from tomodsm.survey.report import Report
from tomodsm.survey.rows import Sample, evenly
from tomodsm.survey.statistics import usual_density
from tomodsm.watcher import Recorder, current, notice, watching

# Limits:
_THICKEST = 10  # Slices that are refined or denoised together for this.
_MARGIN = 6  # Slices to each side that get noise too.
_MOST_PORES, _ENOUGH_PORES, _ROUNDS = 400, 20, 5
_BESIDE = 3  # Time frames to each side of the one that is measured.
_SHOWN = 0.1, 0.9  # Of its size: between these a sudden change is still on its way.
_RAY_ARRAYS, _VOXEL_ARRAYS = 3, 5  # The most that are held at once.
# Empirical, from trials against repeated scans and real pores:
_NUDGE = 0.3  # Of the scan's own noise.
_BENT = 1.16  # A nudge overstates the scatter of what is not linear. Refinement's was so much, in the same voxels.
_SIZES = 0.6, 1.7  # Of the expected diameter: the least and the greatest that are tried.
_APART = 4.0  # Expected diameters between the balls.


@dataclass(frozen=True)
class Quality:
    """What a volume can show, in a few slices through the middle of the sample.

    The noise and the smallest pore leave out the instrument's own blur, motion, and artefacts such as rings.

    Attributes
    ----------
    noise
        A voxel's standard deviation inside the sample, in the volume's values.
    smallest_pore
        The diameter of an empty ball whose middle keeps half of its contrast, in the unit of `pixel_size`.
        It is None if the slice has no solid part to put one in.
    resolution, criterion
        The period, in that unit, at which the volumes of the odd and of the even views stop agreeing; and by what rule.
        It is the scan's own, whatever the method, and includes the instrument's blur. With too few views it is None.
    """

    noise: float
    smallest_pore: float | None
    resolution: float | None = None
    criterion: str = CRITERION

    def scaled(self, length: float) -> "Quality":
        """Return it in a unit in which the present one has this length."""
        pore, period = (each and float(f"{each * length:.3g}") for each in (self.smallest_pore, self.resolution))
        return replace(self, smallest_pore=pore, resolution=period)

    def in_words(self, unit: str) -> str:
        """Return the figures that depend on the method."""
        return f"noise {self.noise:g}, smallest pore {_length(self.smallest_pore, unit)}"

    def resolution_in_words(self, unit: str) -> str:
        return _length(self.resolution, unit) + (f", at a {self.criterion}" if self.resolution else "")


def _length(value: float | None, unit: str) -> str:
    return "not found" if value is None else f"{value:g} {unit}{'s' * (unit == 'pixel')}"


def measured(plan: Plan, rows: Rows, index: int) -> Quality:
    """Return all the figures, round one slice."""
    period = resolution(plan, rows, index)
    return replace(Trial(plan, rows, index).quality(), resolution=period and float(f"{period:.3g}"))


class SeriesQuality(NamedTuple):
    """That of a time frame which its neighbours inform."""

    quality: Quality
    frames_to_change: int | None  # That a sudden change, twice the smallest pore's size, takes to show. 1 is at once.


def measured_together(frames: Sequence[Frame], place: int, index: int) -> SeriesQuality:
    """Return the figures of the frame at this place, round one slice. Here the plans are whole ones."""
    plan, rows = frames[place]
    near = range(len(frames))[max(place - _BESIDE, 0) : place + _BESIDE + 1]
    methods = [Frame(frames[at].plan.method, frames[at].plan.rows_of_method(frames[at].rows)) for at in near]
    trial, period = (
        _MethodTrial(methods, near.index(place), _method_slice(plan, index), None),
        resolution(plan, rows, index),
    )
    quality = replace(trial.quality(), resolution=period and float(f"{period:.3g}"))
    return SeriesQuality(quality, trial.frames_to_change())


def _method_slice(plan: Plan, index: int) -> int:
    shown = plan.method.one_pass.shown_slices
    return min(max(index // plan.slices_a_bin, shown.start), shown.stop - 1) if plan.coarse else index


def middle_slice(plan: Plan, sample: Sample) -> int:
    held = plan.one_pass.likely_slices or plan.one_pass.slices_holding(sample)
    shown = plan.one_pass.shown_slices
    return int(np.clip(held[len(held) // 2], shown.start, shown.stop - 1))


def measuring_memory(plan: Plan) -> float:
    """Return about how many bytes a trial needs beside those that make its slices."""
    plan = plan.method.on_axis()
    shown = plan.one_pass.shown_slices
    slices = shown[len(shown) // 2 :][: _THICKEST if plan.has_fixed_slabs or plan.settings.learn else 1]
    rays = math.prod(_noisy_extent(plan, slices).shape_in(plan.projector.scan))
    return 4.0 * (_RAY_ARRAYS * rays + _VOXEL_ARRAYS * len(slices) * math.prod(plan.one_pass.result_grid.shape))


def _noisy_extent(plan: Plan, slices: range) -> Extent:
    """Return the rays that get noise: those of the slices, and of any others that inform them."""
    margin = 0 if plan.one_pass.is_slice_by_slice else _MARGIN
    return plan.one_pass.extent(range(slices.start - margin, slices.stop + margin))


class Trial:
    """One slice of a plan, made within some `slices`. A plan that works on bins is measured on them."""

    def __init__(self, plan: Plan, rows: Rows, index: int, slices: range | None = None) -> None:
        self._plan, self._rows, self._index = plan, rows, index
        frames = [Frame(plan.method, plan.rows_of_method(rows))]
        self._method = _MethodTrial(frames, 0, _method_slice(plan, index), slices and plan.coarse_slices(slices))

    @property
    def image(self) -> Image:
        return self._enlarged[0] if self._plan.coarse else self._method.image

    def quality(self) -> Quality:
        """Return the figures that depend on the method."""
        return self._method.quality()

    def seconds_for(self, wanted: range) -> float:
        """Return about how long the plan would take to make these slices."""
        seconds = self._method.seconds_for(self._plan.coarse_slices(wanted))
        return seconds + (self._enlarged[1] * len(wanted) if self._plan.coarse else 0)

    @functools.cached_property
    def _enlarged(self) -> tuple[Image, float]:
        """The slice, and the seconds for each slice that enlarging takes."""
        plan, own = self._plan, range(self._index, self._index + 1)
        assert plan.coarse
        bins = plan.coarse_slices(own)
        method = replace(plan.method, only=None, most_refined=self._method.plan.most_refined)
        grid = method.projector.lattice.grid
        coarse = np.empty((len(bins), *grid.shape), np.float32)
        run(method, plan.rows_of_method(self._rows), bins, coarse)
        plan, start = plan.with_method(replace(method, made=Held(coarse, bins, grid, Report()))), time.perf_counter()
        run(plan, self._rows, own, out := np.empty((1, *plan.projector.lattice.grid.shape), np.float32))
        return out[0], (time.perf_counter() - start) / len(plan.whole_bins(own))


class _MethodTrial:
    """It makes its slices as often as is needed: those of the time frame at one `place`, and of any beside it."""

    def __init__(self, frames: Sequence[Frame], place: int, index: int, slices: range | None) -> None:
        plans = (each.plan.on_axis() for each in frames)
        thin = (replace(plan, only=None, most_refined=min(plan.most_refined, _THICKEST)) for plan in plans)
        self._frames = [each._replace(plan=plan) for each, plan in zip(frames, thin, strict=True)]
        self._place, plan = place, frames[place].plan.on_axis()
        self.plan = self._frames[place].plan
        self._index, self.slices = index, slices or range(index, index + 1)
        self._is_linear = not (plan.settings.refine or plan.denoises)
        # Unless the method is linear, the noise depends on what a slice holds, so several are needed.
        if plan.has_fixed_slabs:
            self.slices = next(each for each in self.plan.slabs(plan.one_pass.shown_slices) if index in each)
        elif plan.denoises:
            self.slices = overlap(range(index - _THICKEST // 2, index + _THICKEST // 2 + 1), plan.one_pass.shown_slices)
        self.seconds = math.inf  # For the slices. The first time may include compiling.
        self._own, self._series = self.slices.index(index), self._made(lambda *_: None)
        self._images = self._series[place]
        self.image: Image = self._images[self._own]
        smooth = ndimage.gaussian_filter(self._images, 2.5, axes=(1, 2))
        self._are_inside = ndimage.minimum_filter(smooth, 11, axes=(1, 2)) > usual_density(smooth[self._own]) / 2
        self._smooth, self._is_inside = smooth[self._own].copy(), self._are_inside[self._own]

    def quality(self) -> Quality:
        inside = self._are_inside if self._are_inside.any() else self._images != 0
        pore = self._smallest_pore
        if pore is None:
            notice("the smallest pore cannot be measured, since the middle slice has no solid part that shows one")
        lattice, pixel = self.plan.projector.lattice, self.plan.projector.scan.pixel
        return Quality(float(f"{self._noise(inside):.3g}"), pore and float(f"{pore * lattice.grid.voxel * pixel:.3g}"))

    def seconds_for(self, wanted: range) -> float:
        """Return it from the trial's time for each voxel that it solved for."""

        def solved(plan: Plan, slices: range) -> int:
            slabs = plan.slabs(slices)
            return sum(len(plan.free_slices(slab)) for slab in slabs) if plan.has_fixed_slabs else len(slices)

        whole = replace(self.plan, most_refined=math.inf)
        tiles = math.prod(whole.projector.lattice.grid.shape) / math.prod(whole.one_pass.result_grid.shape)
        return tiles * self.seconds * solved(whole, wanted) / solved(self.plan, self.slices)

    def frames_to_change(self) -> int | None:
        """Return how many frames pores take to show, if they open all at once just before its own."""
        if not self._smallest_pore or not len(sites := self._sites(2 * self._smallest_pore, np.random.default_rng(0))):
            return None
        kept = self._contrasts(sites, np.full(len(sites), 2 * self._smallest_pore), first=self._place).mean(axis=1)
        return 1 + int(np.count_nonzero((kept > _SHOWN[0] * kept.max()) & (kept < _SHOWN[1] * kept.max())))

    def _made(self, addition: Callable[[int, Extent], Sinograms | None]) -> list[Volume]:
        """Return each frame's slices. `addition` gives what is added to the rays of the frame at some place."""
        frames = []
        for at, (plan, rows) in enumerate(self._frames):
            added = addition(at, extent := _noisy_extent(plan, self.slices))
            frames.append(Frame(plan if added is None else replace(plan, added=Addition(extent, added)), rows))
        if len(frames) > 1:
            return [each.images for each in solved_together(frames, range(len(frames)), self.slices)]
        out: Volume = np.empty((len(self.slices), *self.plan.one_pass.result_grid.shape), np.float32)
        start = time.perf_counter()
        run(*frames[0], self.slices, out)
        self.seconds = min(self.seconds, time.perf_counter() - start)
        return [out]

    def _noise(self, inside: Volume) -> float:
        rng = np.random.default_rng(0)

        def nudge(at: int, extent: Extent) -> Sinograms:
            plan, rows = self._frames[at]
            with watching(Recorder(current.get())):
                data = plan.one_pass.gather(ScanFeed(plan, rows, Report()), extent, plan.threads)
            noise = noise_like(data, plan.projector.geometry.positions(2 * np.pi)[extent.views], rng)
            noise *= rng.choice(np.array([-_NUDGE, _NUDGE], np.float32), (noise.shape[1], 1))
            return noise

        change = (self._made(nudge)[self._place] - self._images)[inside]
        return (
            float(np.sqrt(np.square(change, dtype=float).sum() / max(change.size, 1)))
            / _NUDGE
            / (1 if self._is_linear else _BENT)
        )

    @functools.cached_property
    def _smallest_pore(self) -> float | None:
        """It is in voxels. Each round tries sizes round the latest estimate."""
        plan, rng = self.plan, np.random.default_rng(0)
        expected = max(1.8 * float(plan.settings.width) / plan.projector.lattice.grid.voxel, 1.5)
        tried, kept = np.zeros(0), np.zeros(0)
        for _ in range(_ROUNDS):
            if not len(sites := self._sites(expected, rng)):
                return None
            diameters = expected * rng.permutation(np.geomspace(*_SIZES, len(sites) + 2)[1:-1])
            tried, kept = np.append(tried, diameters), np.append(kept, self._contrasts(sites, diameters)[self._place])
            expected = _half_contrast(tried, kept)
            if len(tried) >= _ENOUGH_PORES and np.quantile(tried, 0.1) < expected < np.quantile(tried, 0.9):
                break
        return expected if tried.min() < expected < tried.max() else None

    def _sites(self, expected: float, rng: np.random.Generator) -> Array:
        """Return (site, row or column) pixels that are well apart, each the most even of its neighbourhood."""
        apart = math.ceil(max(_APART * expected, 8))
        slope = ndimage.maximum_filter(np.hypot(*np.gradient(ndimage.gaussian_filter(self.image, 1.5))), apart // 2 | 1)
        slope = np.where(self._is_inside, slope, np.inf)
        reach, first = max(apart // 4, 1), rng.integers(apart, size=2)
        sites = []
        for row in range(first[0], len(slope) - reach, apart + reach):
            for column in range(first[1], slope.shape[1] - reach, apart + reach):
                near = slope[row : row + reach + 1, column : column + reach + 1]
                sites.append((near.min(), *np.add((row, column), np.unravel_index(near.argmin(), near.shape))))
        found = np.array(sites).reshape(-1, 3)
        found = found[np.isfinite(found[:, 0])]
        found = found[found[:, 0] <= np.quantile(found[:, 0], 0.8)] if len(found) else found
        return found[evenly(len(found), _MOST_PORES), 1:].astype(int)

    def _contrasts(self, sites: Array, diameters: Vector, first: int = 0) -> Array:
        """Return the (frame, site) shares of their contrast that the middles of balls keep.

        The balls are at (site, row or column), in the frames from the `first` on.
        """
        projector, at = self.plan.projector, tuple(sites.T)
        grid, densities = self.plan.one_pass.result_grid, self._smooth[at].astype(float)
        middles = np.column_stack(
            [grid.x[at[1]], grid.y[at[0]], np.full(len(sites), projector.lattice.height(self._index))]
        )
        balls = middles, diameters * grid.voxel / 2, -densities * projector.scan.pixel

        def paths(place: int, extent: Extent) -> Sinograms | None:
            return ball_paths(self._frames[place].plan.projector, extent, *balls) if place >= first else None

        pairs = zip(self._series, self._made(paths), strict=True)
        return np.array([(without - with_balls)[self._own][at] for without, with_balls in pairs]) / densities


def _half_contrast(diameters: Vector, kept: Vector) -> float:
    """Return the middle of the logistic curve that fits best. It is at most twice beyond those that were tried."""
    middles = np.geomspace(diameters.min() / 2, 2 * diameters.max(), 200)
    curves = 1 / (1 + (middles[:, None] / diameters) ** np.geomspace(2, 12, 8)[:, None, None])
    return float(middles[np.square(curves - kept.clip(max=1.1)).sum(axis=2).min(axis=0).argmin()])
