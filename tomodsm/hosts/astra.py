"""The "DSM" algorithm for ASTRA."""

import functools
from typing import Any

import numpy as np

from tomodsm.backends.astra import AstraBackprojector, ScriptProjector, import_astra
from tomodsm.hosts.astra_geometry import read_beam, read_volume
from tomodsm.hosts.options import parse
from tomodsm.reconstruction import Reconstructor


def register_astra() -> None:
    """Add the algorithm "DSM" to ASTRA, for parallel and fan beam. Calling it again does no harm.

    Its `cfg["option"]` takes any field of `Settings`, a whole `settings`, and `backend`: "astra",
    the default, or "native" or "tomopy".
    """
    astra = import_astra()
    if "DSM" not in astra.plugin.get_registered():
        astra.plugin.register(
            type("DSM", (_Plugin, astra.plugin.ReconstructionAlgorithm2D), {"__doc__": _Plugin.__doc__})
        )


class _Plugin:
    """The Direct Sampling Method of Chow, Han and Zou. For its options, see `tomodsm.Settings`."""

    astra_name = "DSM"
    pid: int
    s: np.ndarray[Any, Any]
    v: np.ndarray[Any, Any]
    pg: dict[str, Any]
    vg: dict[str, Any]

    def astra_init(self, cfg: dict[str, Any]) -> None:
        # ASTRA would only log an unknown option, so it is shown none.
        self._options = {**cfg.get("option", {}), **cfg.get("options", {})}
        super().astra_init({**cfg, "options": {}})  # type: ignore[misc]

    def initialize(self, cfg: dict[str, Any]) -> None:
        self._beam = read_beam(self.pg)
        scan, grid = self._beam.scan, read_volume(self.vg, self._beam.scan)
        script = ScriptProjector(self.pid, grid, scan if self._beam.is_plain else None)
        own = functools.partial(AstraBackprojector, script=script)
        settings, backend = parse(self._options, own)
        self._reconstructor = Reconstructor(scan, grid, settings, own if backend is AstraBackprojector else backend)

    def run(self, iterations: int) -> None:
        """Reconstruct. As for FBP there is one pass; steps of refinement are the option `refine`."""
        image = np.empty(self.v.shape, np.float32)
        self._reconstructor.run(self._beam.aligned(self.s), image)
        self.v[:] = image
