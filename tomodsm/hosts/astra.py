"""The "DSM" algorithm for ASTRA."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tomodsm.backends.astra import AstraBackprojector, ScriptProjector, import_astra
from tomodsm.hosts.astra_geometry import read_beam, read_volume
from tomodsm.hosts.astra_options import AstraOptions, shared
from tomodsm.hosts.options import parse
from tomodsm.slicewise import Reconstructor, Stack, log

_DATA = ("ProjectionDataId", "ReconstructionDataId")


def register_astra() -> None:
    """Add the algorithm "DSM" to ASTRA, for parallel and fan beam. Calling it again does no harm.

    Its `cfg["option"]` takes any field of `Settings`, a whole `settings`, and `backend`: "astra",
    the default, or "native" or "tomopy". A script may keep the options of ASTRA's own algorithms,
    and needs no `ProjectorId`.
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
        astra = import_astra()
        for name in _DATA:
            if name not in cfg:
                raise ValueError(f"DSM needs {name} in its config")
        self._sinogram, self._volume = (shared(name, cfg[name]) for name in _DATA)
        projector = cfg.get("ProjectorId")
        if projector is None:  # As for FBP_CUDA, the data carry the geometry.
            rays, pixels = (astra.data2d.get_geometry(cfg[name]) for name in _DATA)
        else:
            rays, pixels = astra.projector.projection_geometry(projector), astra.projector.volume_geometry(projector)
            for name in _DATA:
                if not astra.data2d_c.check_compatible(cfg[name], projector):
                    raise ValueError(f"{name} and ProjectorId must have the same geometry; leave out ProjectorId")
        self._beam, self._options = read_beam(rays), AstraOptions.of(cfg, self._volume.shape)
        scan, grid = self._beam.scan, read_volume(pixels, self._beam.scan)
        script = None if projector is None else ScriptProjector(projector, grid, scan if self._beam.is_plain else None)
        cuda = bool(astra.use_cuda() if projector is None else astra.projector.is_cuda(projector))
        own = functools.partial(AstraBackprojector, script=script, cuda=cuda, gpu=self._options.gpu)
        settings, backend = parse(self._options.ours, own)
        if self._options.gpu is not None and not (cuda and backend in (own, AstraBackprojector)):
            warnings.warn("GPUindex has no effect, since DSM runs on the CPU with this back end", stacklevel=2)
        if settings.volumetric:
            raise ValueError("volumetric needs a stack, and ASTRA's 2D data are one slice; use tomodsm.reconstruct")
        if self._options.limits[0] >= 0 and settings.refine and settings.positive == "auto":
            settings = dataclasses.replace(settings, positive=True)
        self._reconstructor = Reconstructor(scan, grid, settings, own if backend is AstraBackprojector else backend)

    def run(self, iterations: int) -> None:
        """Reconstruct. As for FBP there is one pass; steps of refinement are the option `refine`."""
        image = np.empty(self._volume.shape, np.float32)
        with self._errors_shown():
            self._reconstructor.run(Stack(self._beam.aligned(self._sinogram)), image[None])
        self._options.write(image, self._volume)

    @contextmanager
    def _errors_shown(self) -> Iterator[None]:
        """`tomopy.astra` adds GPUindex for `gpu_list`, and then runs us in threads whose errors it drops."""
        try:
            yield
        except Exception as error:
            if self._errors_are_dropped:
                log.error("DSM failed, and leaves this slice and the rest of its chunk blank: %s", error)
            raise
