"""The one path from sinograms to images, which every entry point takes."""

import dataclasses
import functools
import itertools
import logging
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import backends, checks
from tomodsm.core.backprojector import Backend
from tomodsm.core.index import IndexFunction
from tomodsm.core.views import is_offset
from tomodsm.geometry import BeamLike, Grid, Scan, as_beam
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array
from tomodsm.refinement.projector import refuse_attenuation
from tomodsm.refinement.solver import refine_slice
from tomodsm.settings import DEFAULTS, Settings, changed, warn_if_idle
from tomodsm.survey.report import Report
from tomodsm.survey.surveyor import Survey, Surveyor
from tomodsm.tuning.prior import choose_prior
from tomodsm.tuning.tuner import Tuner

log = logging.getLogger("tomodsm")

TUNING_SLICES = 9
_WIDER_FIELD = 1.2  # An axis this lopsided, on a full turn, was put there to see a wider field.


def reconstruct(
    sinograms: ArrayLike,
    geometry: BeamLike,
    *,
    shape: int | tuple[int, int] | None = None,
    voxel_size: float | None = None,
    settings: Settings = DEFAULTS,
    backend: str = "auto",
    workers: int | None = None,
    progress: bool = False,
    **changes_to_settings: Any,
) -> Array:
    """Reconstruct slices by the Direct Sampling Method.

    Parameters
    ----------
    sinograms
        Line integrals, as (view, column) or (slice, view, column). They are never changed.
    geometry
        A `ParallelBeam`, a `FanBeam`, or bare angles in radians for a parallel beam.
    shape
        The image's (rows, columns). By default it spans the detector, or the whole wider field
        of an offset-axis scan.
    voxel_size
        In the unit of the geometry's `pixel_size`. By default, one detector pixel at the axis.
    settings, **changes_to_settings
        See `Settings`. Any of its fields may also be given as a keyword.
    backend
        The back-projector: "native" (which "auto" means here), "tomopy" or "astra".
    workers
        Threads, each taking a slice at a time. By default, every core that the process may use.
    progress
        Whether to show a progress bar.

    Returns
    -------
    ndarray
        float32 attenuation per unit of `pixel_size`, as (row, column) or (slice, row, column).
        The axis is at the middle of the image; x runs right and y up.

    Examples
    --------
    >>> t = np.arange(64) - 31.5
    >>> disc = np.tile(2 * np.sqrt(np.maximum(20**2 - t**2, 0)), (90, 1))
    >>> image = reconstruct(disc, np.radians(np.arange(0, 180, 2)))
    >>> image.shape, round(float(image[32, 32]), 1), float(image[0, 0])
    ((64, 64), 1.0, 0.0)
    """
    stack, scan = checked_scan(sinograms, geometry)
    grid, threads = grid_for(scan, shape, voxel_size), checks.workers(workers)
    settings, count = changed(settings, changes_to_settings), math.prod(stack.shape[:-2])
    checks.fits(
        f"a result of shape {(*stack.shape[:-2], *grid.shape)}",
        4.0 * count * math.prod(grid.shape) + min(threads, count) * working_memory(scan, grid, settings),
        "use a smaller shape or fewer slices at once, or stream the scan with `tomodsm recon`",
    )
    out = np.empty((*stack.shape[:-2], *grid.shape), np.float32)
    Reconstructor(scan, grid, settings, backends.named(backend)).run(stack, out, threads, progress)
    return out


def tune(
    sinograms: ArrayLike,
    geometry: BeamLike,
    *,
    shape: int | tuple[int, int] | None = None,
    voxel_size: float | None = None,
    settings: Settings = DEFAULTS,
    **changes_to_settings: Any,
) -> Settings:
    """Choose `gamma`, `width` and `alpha` once for a volume, so that all its slices share one filter.

    The arguments are those of `reconstruct`. Up to nine evenly spaced slices are read. The
    outline and the zingers belong to each slice, so `support` and `outliers` stay as they are.
    """
    stack, scan = checked_scan(sinograms, geometry)
    settings = changed(settings, changes_to_settings)
    warn_if_idle(settings)
    tuner = Tuner(scan, grid_for(scan, shape, voxel_size), settings)
    picked = evenly(math.prod(stack.shape[:-2]), TUNING_SLICES)
    survey = Surveyor(scan, dataclasses.replace(tuner.brief, outline=lambda _: False))
    probe = tuner.probe([survey(sinogram_at(stack, index)) for index in picked])
    spent = settings.sharpness if settings.refine else 0  # It is now part of the width.
    tuned = dataclasses.replace(settings, gamma=probe.gamma, width=probe.width, alpha=probe.alpha, sharpness=spent)
    log.info("tuned on %d of the slices: %r", len(picked), tuned)
    return tuned


class Reconstructor:
    """A scan, a grid and settings, ready for any number of slices."""

    def __init__(self, scan: Scan, grid: Grid, settings: Settings, backend: Backend) -> None:
        warn_if_idle(settings)
        checks.fits(f"an image of shape {grid.shape}", working_memory(scan, grid, settings), "use a smaller shape")
        self._scan, self._grid, self._settings = scan, grid, settings
        self._tuner = Tuner(scan, grid, settings)
        self._survey = Surveyor(scan, self._tuner.brief)
        reach = self._tuner.reach
        if settings.refine:
            refuse_attenuation(scan)
            # Refinement must explain all the data, not only a window.
            grid = grid if self._tuner.given else grid.spanning([-reach] * 2, [reach] * 2)
        # One for each set of good views.
        self._index = functools.lru_cache(maxsize=2)(
            functools.partial(IndexFunction, grid=grid, taper=settings.taper, reach=reach, backend=backend)
        )
        self._batch = self._index(scan).backproject.batch

    def run(self, stack: Array, out: Array, workers: int = 1, progress: bool = False) -> None:
        """Write the images of a sinogram, or of a stack of them, to the contiguous `out`."""
        wanted = (*stack.shape[:-2], *self._grid.shape)
        if stack.shape[-2:] != (len(self._scan.angles), self._scan.columns) or out.shape != wanted:
            raise ValueError(
                f"sinograms of shape {stack.shape} and images of shape {out.shape} do not fit the geometry"
            )
        images, batch, report = out.reshape(-1, *out.shape[-2:]), self._batch, Report()
        batches = [range(first, min(first + batch, len(images))) for first in range(0, len(images), batch)]
        done = machine.threaded(lambda some: self._slices(stack, some, images, report), batches, workers)
        if progress:
            from tqdm.auto import tqdm

            done = iter(tqdm(done, total=len(batches), unit="slice", unit_scale=batch if batch > 1 else False))
        for _ in done:
            pass
        report.warn(len(self._scan.angles))

    def _slices(self, stack: Array, indices: range, out: Array, report: Report) -> None:
        surveys = {index: self._survey(sinogram_at(stack, index)) for index in indices}
        for _, alike in itertools.groupby(indices, lambda index: surveys[index].scan):
            some = list(alike)
            self._alike(some, [surveys[index] for index in some], out[some[0] : some[-1] + 1])
        for survey in surveys.values():
            report.add(survey)

    def _alike(self, indices: list[int], surveys: list[Survey], out: Array) -> None:
        """Reconstruct slices that have the same good views, and so can be back-projected together."""
        function, refine = self._index(surveys[0].scan), self._settings.refine
        probes = [self._tuner.probe([survey]) for survey in surveys]
        images = np.empty((len(surveys), *function.grid.shape), np.float32) if refine else out
        function.numerator([each.sinogram for each in surveys], [each.noise.in_air for each in surveys], probes, images)
        for index, survey, probe, image, result in zip(indices, surveys, probes, images, out, strict=True):
            support = self._tuner.support(survey)
            log.info(
                "slice %d: gamma=%g, width=%g, alpha=%g, support=%s, air level %.3g, drift %.3g, %d zingers",
                index, probe.gamma, probe.width, probe.alpha, support,
                survey.air.offset, np.ptp(survey.air.drift), survey.zingers,
            )  # fmt: skip
            function.normalise(image, survey.sinogram, probe, support)
            if refine:
                prior = choose_prior(survey, self._settings)
                refined, where = refine_slice(image, function.grid, survey, support, prior, refine)
                where.copy(refined, self._grid, result)
            if self._scan.pixel != 1:
                result /= np.float32(self._scan.pixel)
            if not checks.is_finite(result[:: 1 + len(result) // 128]):  # An FFT spreads it to every row.
                raise ValueError(f"slice {index} overflows single precision; scale the sinograms down")


def checked_scan(sinograms: ArrayLike, geometry: BeamLike) -> tuple[Array, Scan]:
    stack = checks.array("sinograms", sinograms, "(view, column) or (slice, view, column)", (2, 3))
    beam = as_beam(geometry)
    if len(beam.angles) != stack.shape[-2]:
        swapped = len(beam.angles) == stack.shape[0 if stack.ndim == 3 else 1]
        raise ValueError(
            f"angles has {len(beam.angles)} values, but sinograms of shape {stack.shape} have {stack.shape[-2]} views; "
            + (
                "views are the last axis but one, so use sinograms.swapaxes(0, 1)"
                if swapped
                else "give one angle a view"
            )
        )
    return stack, Scan.of(beam, stack.shape[-1])


def grid_for(scan: Scan, shape: Any, voxel_size: float | None) -> Grid:
    voxel = 1.0 if voxel_size is None else checks.positive("voxel_size", voxel_size) / scan.pixel
    if voxel > scan.columns:
        raise ValueError(
            f"voxel_size must be smaller than the detector, {scan.columns * scan.pixel:g} at the axis, "
            f"got {voxel_size:g}; give it in the unit of pixel_size"
        )
    voxel = 1.0 if abs(voxel - 1) < 1e-9 else voxel
    if shape is None:
        near, far = scan.radii
        across = 2 * far if far > _WIDER_FIELD * near and is_offset(scan) else scan.columns
        shape = math.ceil(across / voxel - 1e-6)
    return Grid(checks.shape(shape, 2), voxel)


def working_memory(scan: Scan, grid: Grid, settings: Settings) -> float:
    """Return an upper estimate of the bytes that one worker needs beyond input and output."""
    rays = len(scan.angles) * max(scan.columns, 2 * scan.radii[1])
    rebinned = scan.divergence or is_offset(scan)
    once = (90.0 if rebinned else 45.0) * rays + 40.0 * math.prod(grid.shape)
    return once + (80.0 * rays + 300.0 * scan.radii[1] ** 2 / min(grid.voxel, 1) ** 2 if settings.refine else 0)


def evenly(count: int, most: int) -> list[int]:
    """Return the middles of up to `most` equal parts of `range(count)`."""
    parts = min(count, most)
    return [(2 * part + 1) * count // (2 * parts) for part in range(parts)]


def sinogram_at(stack: Array, index: int) -> Array:
    with np.errstate(over="ignore"):
        # Writable too, though it is never written to: a read-only array would compile every kernel again.
        sinogram = np.require(stack[index] if stack.ndim == 3 else stack, np.float32, ("C", "A", "W"))
    if not checks.is_finite(sinogram):
        checks.finite("sinograms", stack, checks.FIX_THE_LOGARITHM)
    return sinogram
