"""The one path from sinograms to images, which every entry point takes."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import backends, checks
from tomodsm.core.probe import Probe
from tomodsm.core.views import is_offset
from tomodsm.geometry import BeamLike, Grid, Scan, as_beam
from tomodsm.numerics.arrays import Array
from tomodsm.progress import Advance, progress_bar, unwatched
from tomodsm.settings import DEFAULTS, Settings, changed, warn_if_idle
from tomodsm.slicewise import Reconstructor, Stack, log, sinogram_at, working_memory
from tomodsm.survey.surveyor import Surveyor
from tomodsm.tuning.tuner import Tuner
from tomodsm.volumetric import VolumeChoice, run_volume, tuning_pairs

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
        Threads. By default, every core that the process may use.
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
    job = Reconstructor(scan, grid, settings, backends.named(backend))
    with progress_bar(count, progress) as advance:
        run(job, Stack(stack), out.reshape(count, *grid.shape), range(count), threads, advance)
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

    The arguments are those of `reconstruct`. Up to nine slices that hold the sample count. The
    outline and the zingers belong to each slice, so `support` and `outliers` stay as they are.
    """
    stack, scan = checked_scan(sinograms, geometry)
    settings = changed(settings, changes_to_settings)
    warn_if_idle(settings)
    grid, count = grid_for(scan, shape, voxel_size), math.prod(stack.shape[:-2])
    picked = Stack(stack).sample_rows()
    if settings.volumetric and count > 1:
        probe = VolumeChoice.of(Stack(stack), tuning_pairs(picked, count), count, scan, grid, settings).probe
    else:
        tuner = Tuner(scan, grid, settings)
        survey = Surveyor(scan, dataclasses.replace(tuner.brief, outline=lambda _: False))
        probe = tuner.probe([survey(sinogram_at(stack, index)) for index in picked])
    tuned = with_probe(settings, probe)
    log.info("tuned on %d of the slices: %r", len(picked), tuned)
    return tuned


def with_probe(settings: Settings, probe: Probe) -> Settings:
    """Return the settings with their probe fixed. Sharpness is then part of the width, unless more depends on it."""
    sharpness = settings.sharpness if settings.refine or settings.volumetric else 0
    return dataclasses.replace(settings, gamma=probe.gamma, width=probe.width, alpha=probe.alpha, sharpness=sharpness)


def run(
    job: Reconstructor, stack: Stack, out: Array, wanted: range, workers: int = 1, advance: Advance = unwatched
) -> None:
    """Write these slices of a whole stack to `out`."""
    if job.settings.volumetric and len(stack) > 1:
        pairs = tuning_pairs(stack.sample_rows(), len(stack))
        choice = VolumeChoice.of(stack, pairs, len(stack), job.scan, job.grid, job.settings)
        run_volume(job, choice, stack, 0, wanted, out, workers, advance)
        return
    if job.settings.volumetric:
        warnings.warn("volumetric has no effect on a single slice; give a stack of neighbouring ones", stacklevel=3)
    whole = len(wanted) == len(stack)
    job.run(stack if whole else Stack(stack.sinograms[wanted.start : wanted.stop]), out, workers, advance)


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
