"""The one path from sinograms to images, which every entry point takes."""

import dataclasses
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
from tomodsm.refinement.solver import Refiner
from tomodsm.settings import DEFAULTS, Settings, changed, warn_if_idle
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
    outline and the impulses belong to each slice, so `support` and `outliers` stay as they are.
    """
    stack, scan = checked_scan(sinograms, geometry)
    settings = changed(settings, changes_to_settings)
    warn_if_idle(settings)
    tuner = Tuner(scan, grid_for(scan, shape, voxel_size), settings)
    picked = evenly(math.prod(stack.shape[:-2]), TUNING_SLICES)
    probe = tuner.probe([tuner.prepare(sinogram_at(stack, index)) for index in picked])
    spent = settings.sharpness if settings.refine else 0  # It is now part of the width.
    tuned = dataclasses.replace(settings, gamma=probe.gamma, width=probe.width, alpha=probe.alpha, sharpness=spent)
    log.info("tuned on %d of the slices: %r", len(picked), tuned)
    return tuned


class Reconstructor:
    """A scan, a grid and settings, ready for any number of slices."""

    def __init__(self, scan: Scan, grid: Grid, settings: Settings, backend: Backend) -> None:
        warn_if_idle(settings)
        checks.fits(f"an image of shape {grid.shape}", working_memory(scan, grid, settings), "use a smaller shape")
        self._tuner = Tuner(scan, grid, settings)
        self._refiner = Refiner(scan, settings) if settings.refine else None
        if self._refiner and not self._tuner.given:  # It must explain all the data, not only a window.
            grid = grid.spanning([-self._tuner.reach] * 2, [self._tuner.reach] * 2)
        self._index = IndexFunction(scan, grid, settings.taper, self._tuner.reach, backend)

    def run(self, stack: Array, out: Array, workers: int = 1, progress: bool = False) -> None:
        """Write the images of a sinogram, or of a stack of them, to the contiguous `out`."""
        images = out.reshape(-1, *out.shape[-2:])
        batch = self._index.backproject.batch
        batches = [range(first, min(first + batch, len(images))) for first in range(0, len(images), batch)]
        done = machine.threaded(lambda some: self._slices(stack, some, images), batches, workers)
        if progress:
            from tqdm.auto import tqdm

            done = iter(tqdm(done, total=len(batches), unit="slice", unit_scale=batch if batch > 1 else False))
        for _ in done:
            pass

    def _slices(self, stack: Array, indices: range, out: Array) -> None:
        slices = [self._tuner.prepare(sinogram_at(stack, index)) for index in indices]
        probes = [self._tuner.probe([each]) for each in slices]
        grid = self._index.grid
        images = (
            np.empty((len(indices), *grid.shape), np.float32) if self._refiner else out[indices.start : indices.stop]
        )
        self._index.numerator([each.sinogram for each in slices], probes, images)
        for index, prepared, probe, image in zip(indices, slices, probes, images, strict=True):
            each = self._tuner.reviewed(prepared, image, grid, probe)
            log.info(
                "slice %d: gamma=%g, width=%g, alpha=%g, support=%s, air level %.3g, %d impulses",
                index, probe.gamma, probe.width, probe.alpha, each.domain.kind, each.air, each.impulses,
            )  # fmt: skip
            self._index.normalise(image, each.sinogram, probe, each.domain)
            if self._refiner:
                refined, where = self._refiner.refine(image, grid, each)
                where.copy(refined, self._tuner.grid, out[index])
            if self._index.scan.pixel != 1:
                out[index] /= np.float32(self._index.scan.pixel)
            if not checks.is_finite(out[index, :: 1 + len(out[index]) // 128]):  # An FFT spreads it to every row.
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
