"""ASTRA's mask of the rays that count. Views and ends that it hides whole are left out, and other rays are made up."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from tomodsm import checks
from tomodsm.axes import AnyShape, Sinogram
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import narrowed, unpadded
from tomodsm.geometry import ScanGeometry
from tomodsm.rows import InMemory, Rows, some_views
from tomodsm.survey.repair import repair
from tomodsm.survey.statistics import median


def masked(
    data: AnyShape, measured: AnyShape | None, aligned: Callable[[AnyShape], AnyShape], draft: Plan
) -> tuple[Rows, Plan]:
    """Return the rays that count, and their draft.

    The data and the mask are (view, column) or (row, view, column). `aligned` brings either into the draft's geometry.
    """
    if measured is None:
        return unpadded(aligned(data), draft)
    checks.finite("sinograms", np.where(measured, data, 0), checks.FIX_THE_LOGARITHM)
    shape = -1, *data.shape[-2:]
    pairs = zip(data.reshape(shape), measured.reshape(shape), strict=True)
    filled = np.reshape([_interpolated(*pair, draft.projector.scan) for pair in pairs], data.shape)
    made_up = aligned((~measured).astype(np.float32)).reshape(shape) > 0.5

    views, seen = (np.flatnonzero(~made_up.all(axis=axes)) for axes in ((0, 2), (0, 1)))
    draft = replace(draft, one_pass=draft.with_views(views).one_pass)
    columns, draft = narrowed(draft, range(seen[0], seen[-1] + 1))
    part = np.s_[..., columns.start : columns.stop]
    return some_views(InMemory(aligned(filled)[part], made_up[part]), views), draft


def _interpolated(sinogram: Sinogram, measured: Sinogram, scan: ScanGeometry) -> Sinogram:
    """Fill each hole along the detector, or from the views before and after it, whichever has the nearer rays."""
    along = np.where(measured, sinogram, np.float32(np.nan))
    across = along.T.copy()
    repair(along)
    repair(across)
    columns_a_view = median(np.abs(np.diff(scan.angles))) * scan.radii[1] / 2  # That a typical point moves.
    nearest = ndimage.distance_transform_edt(
        ~measured, (columns_a_view or 1, 1), return_distances=False, return_indices=True
    )
    return np.where(nearest[1] == np.arange(sinogram.shape[1]), across.T, along)
