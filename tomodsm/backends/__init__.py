"""Back-projectors, one a file, each a `core.backprojector.Backend`."""

from tomodsm.backends.astra_projector import AstraBackprojector
from tomodsm.backends.direct import DirectBackprojector
from tomodsm.backends.gridding import Gridding
from tomodsm.backends.gridrec import Gridrec
from tomodsm.core.backprojector import Backend, Backprojector, Rays
from tomodsm.geometry import Grid

_FEW_VIEWS = 4  # Empirical: up to here, summing the views is faster than one 2D FFT.


def native(rays: Rays, grid: Grid) -> Backprojector:
    direct = rays.attenuation or len(rays.angles) <= _FEW_VIEWS
    return DirectBackprojector(rays, grid) if direct else Gridding(rays, grid)


def named(name: str, auto: Backend = native) -> Backend:
    """Return the back end that a user asks for. Inside a host, `auto` is the host's own."""
    backends: dict[str, Backend] = {"auto": auto, "native": native, "tomopy": Gridrec, "astra": AstraBackprojector}
    if not isinstance(name, str) or name not in backends:
        raise ValueError(f"backend must be one of {tuple(backends)}, got {name!r}")
    return backends[name]
