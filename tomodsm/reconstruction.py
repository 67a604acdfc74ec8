"""The entry points for arrays: check the arguments, and hand them to the engine."""

import logging
from typing import Any

from numpy.typing import ArrayLike

from tomodsm import backends, checks
from tomodsm.axes import AnyShape, Array
from tomodsm.engine.centering import centered
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import ThisMachine, make_plan, tuned, unpadded, whole_volume
from tomodsm.engine.quality import Quality, measured, middle_slice
from tomodsm.geometry import AnyBeamLike
from tomodsm.geometry.data import checked_data
from tomodsm.operators import projector_for
from tomodsm.progress import watcher_for
from tomodsm.settings import DEFAULTS, Settings, changed
from tomodsm.watcher import Watcher, watching

log = logging.getLogger("tomodsm")


def reconstruct(
    sinograms: ArrayLike,
    geometry: AnyBeamLike,
    *,
    shape: int | tuple[int, ...] | None = None,
    voxel_size: float | None = None,
    settings: Settings = DEFAULTS,
    backend: str = "auto",
    workers: int | None = None,
    progress: bool | Watcher = False,
    **changes_to_settings: Any,
) -> Array:
    """Reconstruct slices by the Direct Sampling Method.

    Parameters
    ----------
    sinograms
        Line integrals, as (view, column) or (detector row, view, column). They are never changed.
        In a parallel or a fan beam, each detector row gives one slice.
    geometry
        A `ParallelBeam`, a `FanBeam`, a `ConeBeam`, a `VectorBeam`, or bare angles in radians for a parallel beam.
        Without a `center`, the axis is at the middle column, unless the data surely put it elsewhere.
    shape
        The image's (rows, columns). By default it spans the detector, or the whole wider field
        of an offset-axis scan. For a cone or vectors it may also be (slices, rows, columns).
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
    >>> import numpy as np
    >>> t = np.arange(64) - 31.5
    >>> disc = np.tile(2 * np.sqrt(np.maximum(20**2 - t**2, 0)), (90, 1))
    >>> image = reconstruct(disc, np.radians(np.arange(0, 180, 2)))
    >>> image.shape, round(float(image[32, 32]), 1), float(image[0, 0])
    ((64, 64), 1.0, 0.0)
    """
    threads = checks.workers(workers)
    with watching(watcher_for(progress)):
        stack, draft = _drafted(sinograms, geometry, shape, voxel_size, changed(settings, changes_to_settings), backend)
        volume = whole_volume(*unpadded(stack, draft), threads)
    return volume if stack.ndim == 3 else volume[0]


def tune(
    sinograms: ArrayLike,
    geometry: AnyBeamLike,
    *,
    shape: int | tuple[int, ...] | None = None,
    voxel_size: float | None = None,
    settings: Settings = DEFAULTS,
    **changes_to_settings: Any,
) -> Settings:
    """Choose the probe, and the strengths of any refinement or learning, once for a volume or for a series of them.

    The arguments are those of `reconstruct`. Up to nine slices that hold the sample count. The
    outline and the zingers belong to each slice. But if the slices together show faint material
    round the object, `support` becomes "uncut".
    """
    stack, draft = _drafted(sinograms, geometry, shape, voxel_size, changed(settings, changes_to_settings), "auto")
    rows, draft = unpadded(stack, draft)
    chosen = tuned(rows, draft, draft.sample(rows)).chosen
    log.info("tuned: %r", chosen)
    return chosen


def measure(
    sinograms: ArrayLike,
    geometry: AnyBeamLike,
    *,
    shape: int | tuple[int, ...] | None = None,
    voxel_size: float | None = None,
    settings: Settings = DEFAULTS,
    workers: int | None = None,
    **changes_to_settings: Any,
) -> Quality:
    """Return the noise, the smallest pore and the resolution of the volume that `reconstruct` makes.

    The arguments are those of `reconstruct`. Only a few slices are made.
    """
    stack, draft = _drafted(sinograms, geometry, shape, voxel_size, changed(settings, changes_to_settings), "auto")
    rows, draft = unpadded(stack, draft)
    plan = make_plan(rows, draft, ThisMachine(checks.workers(workers), 1), sample := draft.sample(rows))
    return measured(plan, rows, middle_slice(plan, sample))


def _drafted(
    sinograms: ArrayLike, geometry: AnyBeamLike, shape: Any, voxel_size: float | None, settings: Settings, backend: str
) -> tuple[AnyShape, Plan]:
    stack, beam = checked_data(sinograms, geometry)
    detector = len(stack) if stack.ndim == 3 else 1, stack.shape[-1]
    back_projector = backends.named(backend)
    projector = projector_for(centered(stack, beam), detector, shape, voxel_size)
    return stack, Plan.draft(projector, settings, back_projector)
