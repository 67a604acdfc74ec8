"""ASTRA's back-projector. ASTRA is GPL, so it is imported only here and in its plugin, on demand."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from tomodsm.axes import Image, Sinogram, Sinograms, Volume
from tomodsm.core.backprojector import Rays
from tomodsm.core.views import is_offset
from tomodsm.geometry import Grid, ScanGeometry


def import_astra() -> ModuleType:
    try:
        import astra
    except ImportError as error:
        raise ImportError(
            f"ASTRA is not installed ({error}); run `pip install astra-toolbox`, or use backend='native'"
        ) from error
    module: ModuleType = astra
    return module


@dataclass(frozen=True)
class ScriptProjector:
    """The projector that a script made, with its grid, and its scan if that is plain parallel beam."""

    id: int
    grid: Grid
    scan: ScanGeometry | None


class AstraBackprojector:
    """Uses the script's projector if it has the rays wanted, and else makes a parallel one like it."""

    batch = 1
    croppable = False  # A script's projector has one grid.
    calibrated = False  # Ray-driven, with a scale and a moire that depend on the kind of projector.

    def __init__(
        self, rays: Rays, grid: Grid, script: ScriptProjector | None = None, cuda: bool = False, gpu: int | None = None
    ) -> None:
        if rays.attenuation:
            raise ValueError("backend='astra' cannot back-project with attenuation; use backend='native'")
        self._astra = import_astra()
        self._rays = rays
        self._grid = grid
        # ASTRA does not tell which GPU a script's projector was given, and another may be somebody else's.
        self._cuda = cuda and (gpu is not None or script is None or not _has_several_gpus())
        self._gpu = {"GPUindex": gpu} if cuda and gpu is not None else None
        usable = script and script.grid == grid and not self._gpu  # Its own GPU was chosen when it was made.
        self._script = script if script and usable and _serves(script, rays) else None

    def __call__(self, views: Sinograms, out: Volume) -> None:
        for sinogram, image in zip(views, out, strict=True):
            if self._script and self._script.scan:
                columns = np.arange(self._script.scan.columns) - self._rays.first_column(self._script.scan.center)
                image[:] = self._run(self._script.id, sinogram.take(columns, axis=1, mode="clip"))
            else:
                image[:] = self._run_own(sinogram)

    def _run_own(self, views: Sinogram) -> Image:
        astra, rays, grid = self._astra, self._rays, self._grid
        finer = math.ceil(1 / grid.voxel - 1e-6)  # Rays farther apart than pixels would leave holes.
        at = np.arange((rays.columns - 1) * finer + 1) / finer
        if finer > 1:
            views = np.array([np.interp(at, np.arange(rays.columns), view) for view in views])
        across = np.column_stack([np.cos(rays.angles), np.sin(rays.angles)])
        middle = (at[-1] / 2 - rays.center - across @ grid.middle)[:, None] * across
        vectors = np.hstack([across[:, ::-1] * [1, -1], middle / grid.voxel, across / finer / grid.voxel])
        beam = astra.create_proj_geom("parallel_vec", len(at), vectors)
        kind = "cuda" if self._cuda else "linear"
        projector = astra.create_projector(kind, beam, astra.create_vol_geom(*grid.shape), self._gpu)
        try:
            return self._run(projector, views, beam)
        finally:
            astra.projector.delete(projector)

    def _run(self, projector: int, views: Sinogram, beam: dict[str, Any] | None = None) -> Image:
        operator = self._astra.OpTomo(projector)
        operator.pg = beam or operator.pg
        return operator.BP(np.ascontiguousarray(views, np.float32))


def _has_several_gpus() -> bool:
    return "Invalid device" not in import_astra().get_gpu_info(1)


def _knows_its_geometry(projector: int) -> bool:
    """ASTRA 2.4 can hand back a vector geometry so rounded that the projector then refuses it."""
    astra = import_astra()
    data = astra.data2d.create("-sino", astra.projector.projection_geometry(projector))
    try:
        return bool(astra.data2d_c.check_compatible(data, projector))
    finally:
        astra.data2d.delete(data)


def _serves(script: ScriptProjector, rays: Rays) -> bool:
    """Return whether the script has these views, and its detector all the columns that matter."""
    scan = script.scan
    if scan is None or is_offset(scan) or script.grid.voxel < 0.99 or not _knows_its_geometry(script.id):
        return False
    return np.array_equal(scan.angles, rays.angles) and rays.reach <= scan.radii[1] + 1
