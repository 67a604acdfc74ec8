"""The "DSM" algorithm for ASTRA."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tomodsm import backends
from tomodsm.axes import Image, Sinogram, Sinograms, Volume
from tomodsm.backends.astra_projector import AstraBackprojector, ScriptProjector, import_astra
from tomodsm.core.backprojector import Backend
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import whole_volume
from tomodsm.geometry import Lattice
from tomodsm.geometry.orbits import Orbit
from tomodsm.hosts.astra_geometry import read_beam, read_lattice, read_vectors, read_volume
from tomodsm.hosts.astra_mask import masked
from tomodsm.hosts.astra_options import AstraOptions, axes_of, shared
from tomodsm.hosts.host_options import parse
from tomodsm.numerics import machine
from tomodsm.operators import projector_for_planes, projector_for_vectors
from tomodsm.settings import Settings
from tomodsm.watcher import Recorder, warn, watching

log = logging.getLogger("tomodsm")

_DATA = ("ProjectionDataId", "ReconstructionDataId")


def register_astra() -> None:
    """Add the algorithm "DSM" to ASTRA, for parallel, fan and cone beam and 3D vectors. Calling it again is harmless.

    Its `cfg["option"]` takes any field of `Settings`, a whole `settings`, and `backend`: "astra",
    the default in 2D, or "native" or "tomopy". A script may keep the options of ASTRA's own
    algorithms, and needs no `ProjectorId`. 3D data are reconstructed on the CPU.
    """
    astra = import_astra()
    if "DSM" not in astra.plugin.get_registered():
        astra.plugin.register(
            type("DSM", (_Plugin, astra.plugin.ReconstructionAlgorithm2D), {"__doc__": _Plugin.__doc__})
        )


class _Plugin:
    """The Direct Sampling Method of Chow, Han and Zou. For its options, see `tomodsm.Settings`."""

    astra_name = "DSM"

    def astra_init(self, cfg: dict[str, Any]) -> None:
        """Take the place of ASTRA's own start, which demands a projector and only logs an unknown option."""
        self._errors_are_dropped = "GPUindex" in cfg.get("option", {}) | cfg.get("options", {})
        with self._errors_shown():
            self._start(cfg)

    def _start(self, cfg: dict[str, Any]) -> None:
        for name in _DATA:
            if name not in cfg:
                raise ValueError(f"DSM needs {name} in its config")
        axes = axes_of(cfg[_DATA[0]])
        self._data, self._volume = (shared(name, cfg[name], axes) for name in _DATA)
        self._options = AstraOptions.of(cfg, self._data, self._volume)
        self._method_for = functools.partial(_for_slice if axes == 2 else _for_volume, cfg, self._options)
        self._methods = {1: self._method_for(1)}  # By the count of iterations. A bad config is refused at once.

    def run(self, iterations: int) -> None:
        """Reconstruct. More than one iteration means refinement, unless the option `refine` is given."""
        with self._errors_shown():
            if iterations not in self._methods:
                with watching(Recorder()):  # What there is to say of the config has been said.
                    self._methods[iterations] = self._method_for(iterations)
            result = self._methods[iterations](self._data)
        self._options.write(result, self._volume)

    @contextmanager
    def _errors_shown(self) -> Iterator[None]:
        """`tomopy.astra` adds GPUindex for `gpu_list`, and then runs us in threads whose errors it drops."""
        try:
            yield
        except Exception as error:
            if self._errors_are_dropped:
                log.error("DSM failed, and leaves this slice and the rest of its chunk blank: %s", error)
            raise


def _for_slice(cfg: dict[str, Any], options: AstraOptions, iterations: int) -> Callable[[Sinogram], Image]:
    astra = import_astra()
    projector = cfg.get("ProjectorId")
    if projector is None:  # As for FBP_CUDA, the data carry the geometry.
        rays, pixels = (astra.data2d.get_geometry(cfg[name]) for name in _DATA)
    else:
        rays = astra.projector.projection_geometry(projector)
        pixels = astra.projector.volume_geometry(projector)
        for name in _DATA:
            if not astra.data2d_c.check_compatible(cfg[name], projector):
                raise ValueError(f"{name} and ProjectorId must have the same geometry; leave out ProjectorId")
    beam = read_beam(rays)
    grid = read_volume(pixels, beam.scan)
    script = None if projector is None else ScriptProjector(projector, grid, beam.scan if beam.is_plain else None)
    cuda = bool(astra.use_cuda() if projector is None else astra.projector.is_cuda(projector))
    own = functools.partial(AstraBackprojector, script=script, cuda=cuda, gpu=options.gpu)
    settings, backend = _parsed(options, own, cuda, iterations)
    if setting := settings.joins_slices:
        raise ValueError(f"{setting} needs a stack, and ASTRA's 2D data are one slice; use astra.data3d")
    backend = own if backend is AstraBackprojector else backend
    draft = Plan.draft(projector_for_planes(beam.scan, Lattice(grid, 1)), settings, backend)
    return lambda sinogram: whole_volume(*masked(sinogram, options.measured, beam.aligned, draft), 1)[0]


def _for_volume(cfg: dict[str, Any], options: AstraOptions, iterations: int) -> Callable[[Sinograms], Volume]:
    """ASTRA has no 3D projector for the CPU, so the default is ours. The data carry the geometry, as for FDK_CUDA.

    In its 3D volumes y rises with the row, unlike in its 2D images and in ours.
    """
    rays, voxels = (import_astra().data3d.get_geometry(cfg[name]) for name in _DATA)
    beam = read_vectors(rays)
    settings, backend = _parsed(options, backends.native, False, iterations)
    if isinstance(settings.support, np.ndarray):
        settings = dataclasses.replace(settings, support=settings.support[..., ::-1, :])
    detector = rays["DetectorRowCount"], rays["DetectorColCount"]
    orbit = Orbit.of(beam, detector)
    beam = orbit.aligned_beam(beam) if orbit else beam
    projector = projector_for_vectors(beam, detector, lambda scan, _: read_lattice(voxels, scan))
    draft = Plan.draft(projector, settings, backend)

    def reconstruct(data: Sinograms) -> Volume:
        aligned = orbit.aligned if orbit else np.asarray
        return whole_volume(*masked(data, options.measured, aligned, draft), machine.cores())[:, ::-1]

    return reconstruct


def _parsed(options: AstraOptions, own: Backend, cuda: bool, iterations: int) -> tuple[Settings, Backend]:
    settings, backend = parse(options.ours, own, iterations)
    if options.gpu is not None and not (cuda and backend in (own, AstraBackprojector)):
        warn("GPUindex has no effect, since DSM runs on the CPU with this back end")
    if options.limits[0] >= 0 and settings.refine and settings.positive == "auto":
        settings = dataclasses.replace(settings, positive=True)
    return settings, backend
