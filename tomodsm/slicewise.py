"""Each slice from its own sinogram: survey, tune, one pass, and perhaps refinement."""

import functools
import itertools
import logging
import math

import numpy as np

from tomodsm import checks
from tomodsm.axes import AnyShape, Image, Indices, Sinogram, Sinograms, Volume
from tomodsm.core.backprojector import Backend
from tomodsm.core.index import IndexFunction, Job, Operands
from tomodsm.core.probe import Probe
from tomodsm.core.views import Views, is_offset
from tomodsm.geometry import Grid, Scan
from tomodsm.numerics import machine
from tomodsm.progress import Advance, unwatched
from tomodsm.refinement.projector import refuse_attenuation
from tomodsm.refinement.slab import Slice
from tomodsm.refinement.slices import refine_slices
from tomodsm.refinement.solver import Steps
from tomodsm.settings import Settings, warn_if_idle
from tomodsm.survey.report import Report
from tomodsm.survey.rows import sample_rows
from tomodsm.survey.surveyor import Survey, Surveyor
from tomodsm.tuning.prior import choose_prior
from tomodsm.tuning.tuner import Tuner

log = logging.getLogger("tomodsm")

# The survey of a small slice is mostly Python, which runs a quarter faster when its code is still in cache.
_RAYS_TOGETHER, _MOST_TOGETHER = 2_000_000, 8


class Stack:
    """(slice, view, column) line integrals, and perhaps which of them were made up for dead pixels."""

    def __init__(self, sinograms: Sinograms, made_up: Sinograms | None = None) -> None:
        self.sinograms, self.made_up = sinograms, made_up

    def __len__(self) -> int:
        return math.prod(self.sinograms.shape[:-2])

    def sample_rows(self) -> Indices:
        """Return the slices that stand for all."""
        stack = self.sinograms if self.sinograms.ndim == 3 else self.sinograms[None]
        return sample_rows(len(stack), stack.shape[1], lambda rows, views: stack[np.ix_(rows, views)])

    def without_views(self, views: Indices) -> "Stack":
        if not len(views):
            return self
        made_up = None if self.made_up is None else np.delete(self.made_up, views, axis=1)
        return Stack(np.delete(self.sinograms, views, axis=1), made_up)

    def surveyed(self, index: int, surveyor: Surveyor) -> Survey:
        return surveyor(sinogram_at(self.sinograms, index), None if self.made_up is None else self.made_up[index])


class Reconstructor:
    """A scan, a grid and settings, ready for any number of slices."""

    def __init__(self, scan: Scan, grid: Grid, settings: Settings, backend: Backend) -> None:
        warn_if_idle(settings)
        checks.fits(f"an image of shape {grid.shape}", working_memory(scan, grid, settings), "use a smaller shape")
        self.scan, self.grid, self.settings = scan, grid, settings
        self.tuner = Tuner(scan, grid, settings)
        self._surveyor = Surveyor(scan, self.tuner.brief)
        reach = self.tuner.reach
        if settings.refine:
            refuse_attenuation(scan)
        # Refinement must explain all the data, not only a region of interest.
        self.pass_grid = grid.spanning([-reach] * 2, [reach] * 2) if settings.refine and not self.tuner.given else grid
        # One for each set of good views.
        grid = self.pass_grid
        self._index = functools.lru_cache(maxsize=2)(
            lambda good: IndexFunction(good, Views.of(good, settings.taper), grid, reach, backend)
        )
        self._batch = self._index(scan).backproject.batch

    def run(self, stack: Stack, out: Volume, workers: int = 1, advance: Advance = unwatched) -> None:
        """Write the image of each sinogram to the contiguous (slice, row, column) `out`."""
        self.check_shapes(stack, out, len(stack))
        report, steps = Report(), self.settings.refine

        def some_slices(indices: range) -> None:
            results = out[indices.start : indices.stop]
            images = np.empty((len(indices), *self.pass_grid.shape), np.float32) if steps else results
            for index, each, result in zip(
                indices, self.one_pass(stack, indices, images, report), results, strict=True
            ):
                if steps:
                    prior = choose_prior([each.survey], self.settings)
                    slab, grid = refine_slices([each], self.scan, self.pass_grid, prior, Steps(steps, 1, advance))
                    grid.copy(slab[0], self.grid, result)
                else:
                    advance(1)
                self.finish(index, result)

        machine.each(some_slices, self.batches(range(len(stack)), workers), workers)
        report.warn(len(self.scan.angles))

    def check_shapes(self, stack: Stack, out: Volume, count: int) -> None:
        """Kernels do not check their indices."""
        shape = stack.sinograms.shape
        if shape[-2:] != (len(self.scan.angles), self.scan.columns) or out.shape != (count, *self.grid.shape):
            raise ValueError(f"sinograms of shape {shape} and images of shape {out.shape} do not fit the geometry")

    def batches(self, indices: range, workers: int) -> list[range]:
        """Return runs of slices that are quicker together than one by one."""
        together = 1 if self.settings.refine else _RAYS_TOGETHER // (len(self.scan.angles) * self.scan.columns)
        size = self._batch * max(min(together, _MOST_TOGETHER, len(indices) // (4 * workers)) // self._batch, 1)
        return [indices[first : first + size] for first in range(0, len(indices), size)]

    def one_pass(
        self, stack: Stack, indices: range, out: Volume, report: Report, probe: Probe | None = None
    ) -> list[Slice]:
        """Write these slices' images, on `pass_grid`, to `out`. Without a `probe`, each has its own."""
        slices, jobs = list[Slice](), list[Job]()
        with machine.in_turn(len(indices) > self._batch):
            surveys = [stack.surveyed(index, self._surveyor) for index in indices]
            # Slices with the same good views are back-projected together.
            for scan, group in itertools.groupby(surveys, lambda survey: survey.scan):
                first, operands = len(slices), []
                for survey in group:
                    operands.append(self._tuned(indices[len(slices)], survey, probe))
                    slices.append(Slice(out[len(slices)], survey, operands[-1].support))
                    report.add(survey)
                jobs += self._index(scan).plan(operands, out[first : len(slices)])
        for job in jobs:
            job()
        return slices

    def finish(self, index: int, image: Image) -> None:
        """Bring an image to the user's unit."""
        if self.scan.pixel != 1:
            image /= np.float32(self.scan.pixel)
        if not checks.is_finite(image[:: 1 + len(image) // 128]):  # An FFT spreads it to every row.
            raise ValueError(f"slice {index} overflows single precision; scale the sinograms down")

    def _tuned(self, index: int, survey: Survey, given: Probe | None) -> Operands:
        probe = given or self.tuner.probe([survey])
        support = self.tuner.support(survey)
        log.info(
            "slice %d: gamma=%g, width=%g, alpha=%g, support=%s, air level %.3g, drift %.3g, %d zingers",
            index, probe.gamma, probe.width, probe.alpha, support,
            survey.air.offset, np.ptp(survey.air.drift), survey.zingers,
        )  # fmt: skip
        return Operands(survey.sinogram, survey.noise.in_air, probe, support)


def working_memory(scan: Scan, grid: Grid, settings: Settings) -> float:
    """Return an upper estimate of the bytes that one worker needs beyond input and output."""
    rays = len(scan.angles) * max(scan.columns, 2 * scan.radii[1])
    rebinned = scan.divergence or is_offset(scan)
    once = (90.0 if rebinned else 45.0) * rays + 40.0 * math.prod(grid.shape)
    once += 16.0 * min(_MOST_TOGETHER * rays, _RAYS_TOGETHER)
    return once + (80.0 * rays + 300.0 * scan.radii[1] ** 2 / min(grid.voxel, 1) ** 2 if settings.refine else 0)


def sinogram_at(stack: AnyShape, index: int) -> Sinogram:
    with np.errstate(over="ignore"):
        # Writable too, though it is never written to: a read-only array would compile every kernel again.
        sinogram = np.require(stack[index] if stack.ndim == 3 else stack, np.float32, ("C", "A", "W"))
    if not checks.is_finite(sinogram):
        checks.finite("sinograms", stack, checks.FIX_THE_LOGARITHM)
    return sinogram
