"""The one path from sinograms to images, which every entry point takes."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import backends, checks
from tomodsm.axes import AnyShape, Array, Volume
from tomodsm.cone.in_memory import choice_for, reconstruct_cone
from tomodsm.core.probe import Probe
from tomodsm.core.views import WIDER_FIELD, widens_field
from tomodsm.geometry import BeamLike, Cone, ConeBeam, Grid, Lattice, Scan, as_beam
from tomodsm.progress import Advance, progress_bar, unwatched
from tomodsm.settings import DEFAULTS, Settings, changed, warn_if_idle
from tomodsm.slicewise import Reconstructor, Stack, log, working_memory
from tomodsm.survey.surveyor import Surveyor
from tomodsm.tuning.tuner import Tuner
from tomodsm.volumetric import VolumeChoice, run_volume, tuning_pairs


def reconstruct(
    sinograms: ArrayLike,
    geometry: BeamLike,
    *,
    shape: int | tuple[int, ...] | None = None,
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
        Line integrals, as (view, column) or (detector row, view, column). They are never changed.
        Unless the beam is a cone, each detector row gives one slice.
    geometry
        A `ParallelBeam`, a `FanBeam`, a `ConeBeam`, or bare angles in radians for a parallel beam.
    shape
        The image's (rows, columns). By default it spans the detector, or the whole wider field
        of an offset-axis scan. For a cone it may also be (slices, rows, columns).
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
    beam = as_beam(geometry)
    threads = checks.workers(workers)
    settings = changed(settings, changes_to_settings)
    stack, scan = checked_scan(sinograms, beam)
    if isinstance(beam, ConeBeam):
        refuse_backend_for_cone(backend)
        cone = checked_cone(stack, beam)
        return reconstruct_cone(stack, cone, lattice_for(cone, shape, voxel_size), settings, threads, progress)
    grid = grid_for(scan, shape, voxel_size)
    count = math.prod(stack.shape[:-2])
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
    shape: int | tuple[int, ...] | None = None,
    voxel_size: float | None = None,
    settings: Settings = DEFAULTS,
    **changes_to_settings: Any,
) -> Settings:
    """Choose `gamma`, `width` and `alpha` once for a volume, so that all its slices share one filter.

    The arguments are those of `reconstruct`. Up to nine slices that hold the sample count. The
    outline and the zingers belong to each slice, so `support` and `outliers` stay as they are.
    """
    beam = as_beam(geometry)
    settings = changed(settings, changes_to_settings)
    stack, scan = checked_scan(sinograms, beam)
    warn_if_idle(settings)
    if isinstance(beam, ConeBeam):
        cone = checked_cone(stack, beam)
        return with_probe(settings, choice_for(stack, cone, lattice_for(cone, shape, voxel_size), settings).probe)
    tuned = with_probe(settings, one_probe(Stack(stack), scan, grid_for(scan, shape, voxel_size), settings))
    log.info("tuned: %r", tuned)
    return tuned


def one_probe(stack: Stack, scan: Scan, grid: Grid, settings: Settings) -> Probe:
    """Return the probe that suits the slices which stand for a stack."""
    picked, count = stack.sample_rows(), len(stack)
    if settings.volumetric and count > 1:
        return VolumeChoice.of(stack, tuning_pairs(picked, count), count, scan, grid, settings).probe
    tuner = Tuner(scan, grid, settings)
    surveyor = Surveyor(scan, dataclasses.replace(tuner.brief, outline=lambda _: False))
    return tuner.probe([stack.surveyed(index, surveyor) for index in picked])


def with_probe(settings: Settings, probe: Probe) -> Settings:
    """Return the settings with their probe fixed. Sharpness is then part of the width, unless more depends on it."""
    sharpness = settings.sharpness if settings.refine or settings.volumetric else 0
    return dataclasses.replace(settings, gamma=probe.gamma, width=probe.width, alpha=probe.alpha, sharpness=sharpness)


def run(
    job: Reconstructor, stack: Stack, out: Volume, wanted: range, workers: int = 1, advance: Advance = unwatched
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


def refuse_backend_for_cone(name: str) -> None:
    if backends.named(name) is not backends.native:
        raise ValueError(f"backend={name!r} cannot take a cone beam on a CPU; use backend='native'")


def checked_cone(stack: AnyShape, beam: ConeBeam) -> Cone:
    if stack.ndim != 3:
        raise ValueError(
            f"a cone beam's data must be (detector row, view, column), got shape {stack.shape}; one row is a FanBeam"
        )
    return Cone.of(beam, len(stack), stack.shape[2])


def lattice_for(cone: Cone, shape: Any, voxel_size: float | None) -> Lattice:
    """Return cubic voxels. Where the shape does not count the slices, they span the detector."""
    has_slices = np.ndim(shape) == 1 and len(shape) != 2
    sides = checks.shape(shape, 3) if has_slices else None
    grid = grid_for(cone.scan, sides[1:] if sides else shape, voxel_size)
    near, far = sorted([cone.center_row + 0.5, cone.rows - 0.5 - cone.center_row])
    height = 2 * far if far > WIDER_FIELD * near else cone.rows
    return Lattice(grid, sides[0] if sides else math.ceil(height / grid.voxel - 1e-6), grid.voxel)


def checked_scan(sinograms: ArrayLike, geometry: BeamLike) -> tuple[AnyShape, Scan]:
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
        across = 2 * scan.radii[1] if widens_field(scan) else scan.columns
        shape = math.ceil(across / voxel - 1e-6)
    return Grid(checks.shape(shape, 2), voxel)
