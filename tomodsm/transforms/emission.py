"""From attenuated emission data (SPECT) to the exponential transform (Tretiak and Metz 1980)."""

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import AnyShape, PerColumn, Polygon
from tomodsm.core import polygon
from tomodsm.core.domain import Domain
from tomodsm.geometry import ParallelBeam
from tomodsm.geometry.data import checked_scan
from tomodsm.operators import grid_for


def emission_to_exponential(
    sinograms: ArrayLike, geometry: ParallelBeam, body: ArrayLike, *, voxel_size: float | None = None
) -> AnyShape:
    """Refer each ray's attenuation to the axis instead of to where it leaves the body.

    Parameters
    ----------
    sinograms
        Emission data, as (view, column) or (slice, view, column). At angle 0 the detector is
        above the body, so photons travel along (-sin, cos).
    geometry
        With the body's uniform `attenuation`.
    body
        The convex attenuating body, which holds all the activity: a boolean mask on an image
        grid, or the radius of a disc about the axis in the unit of `pixel_size`.
    voxel_size
        Of the mask. By default, one detector pixel.

    Returns
    -------
    ndarray
        float32 sinograms for `reconstruct` with the same geometry.
    """
    if not isinstance(geometry, ParallelBeam) or not geometry.attenuation:
        raise ValueError(f"geometry must be a ParallelBeam with the body's attenuation, got {geometry!r:.80}")
    stack, scan = checked_scan(sinograms, geometry)
    checks.finite("sinograms", stack)
    if np.ndim(body) == 0:
        if voxel_size is not None:
            raise ValueError(f"voxel_size is that of a mask, got {voxel_size!r} with a radius; leave it out")
        wanted = "a mask, or a radius above 0 and below the detector's width"
        corners = polygon.circle(checks.number("body", body, wanted, 0, scan.columns * scan.pixel) / scan.pixel)
    else:
        mask = checks.mask("body", body, (2,))
        grid = grid_for(scan, mask.shape, voxel_size)
        edges = Domain.given(mask, grid).edges
        corners = polygon.around((edges[:, :2] + edges[:, 2:]) / 2)
        if (excess := Domain.hull(corners).pixels(grid).sum() - mask.sum()) > len(edges):
            raise ValueError(f"body must be convex, got a mask that lacks {excess} pixels of its hull; fill it in")
    offsets = np.arange(scan.columns) - scan.center
    exits = np.array([_exit_depth(corners, angle, offsets) for angle in scan.angles])
    return np.multiply(stack, np.exp(scan.attenuation * exits), dtype=np.float32)


def _exit_depth(corners: Polygon, angle: float, offsets: PerColumn) -> PerColumn:
    """Return where the rays leave the polygon. Those that miss it take the nearest that does not."""
    t, depth = (corners @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])).T
    far_side = (t.argmax() + np.arange((t.argmin() - t.argmax()) % len(t) + 1)) % len(t)
    return np.interp(offsets, t[far_side[::-1]], depth[far_side[::-1]])
