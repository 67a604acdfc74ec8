"""The index function of the Direct Sampling Method.

    image = B[w (k * g)] / B[w (k * R1)]    inside the domain, and 0 outside

g is the sinogram, k the probing filter, w the weights, B a back-projector and R1 the sinogram of
the domain. Numerator and denominator go through one operator, so a constant is exact for any scan.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence

import numpy as np

from tomodsm.core import normalisation
from tomodsm.core.backprojector import Backend, Rays
from tomodsm.core.domain import Domain, Support, spread
from tomodsm.core.filtering import apply_filter
from tomodsm.core.normalisation import NormalisationMap
from tomodsm.core.probe import Probe
from tomodsm.core.views import Views
from tomodsm.geometry import Grid, Scan
from tomodsm.numerics.arrays import Array, Scratch

_DENSE = 3  # Pixels between neighbouring views at the domain's edge, beyond the probe's diameter.


class IndexFunction:
    """The method for one scan and one grid, out to `reach` from the axis. Threads may share it."""

    def __init__(self, scan: Scan, grid: Grid, taper: float, reach: float, backend: Backend) -> None:
        self.scan, self.grid, self.views = scan, grid, Views.of(scan, taper)
        self.rays = Rays.covering(grid, reach, self.views.angles, self.views.center, scan.attenuation)
        self.first = self.rays.first_column(self.views.center)
        self.weights = self.views.weights.astype(np.float32)
        if self.weights.shape[1] > 1:
            self.weights = self.weights.take(self.first + np.arange(self.rays.columns), axis=1, mode="clip")
        self.backproject = backend(self.rays, grid)
        self._scratch, self._lock = Scratch(), threading.Lock()
        self._maps: OrderedDict[object, NormalisationMap] = OrderedDict()

    def numerator(
        self, sinograms: Sequence[Array], noises: Sequence[float], probes: Sequence[Probe], out: Array
    ) -> None:
        """Write `B[w (k * g)]` of each sinogram to `out`. Its noise in air tells whether its views are truncated."""
        filtered = self._scratch("filtered", (len(sinograms), len(self.rays.angles), self.rays.columns))
        for sinogram, noise, probe, target in zip(sinograms, noises, probes, filtered, strict=True):
            views = self.views.arrange(sinogram, noise)
            apply_filter(views, noise, probe, self.first, target, self.weights, self.scan.attenuation)
        self.backproject(filtered, out)

    def normalise(self, image: Array, sinogram: Array, probe: Probe, support: Support) -> None:
        """Turn the sinogram's numerator into the image, in place."""
        self._mix(image, support, lambda part, domain: self._divide(part, sinogram, probe, domain))

    def divide_noise(self, deviation: Array, probe: Probe, support: Support) -> None:
        """Turn the numerator's standard deviation into the image's, in place."""
        self._mix(deviation, support, lambda part, domain: self._divide(part, None, probe, domain))

    @staticmethod
    def _mix(image: Array, support: Support, divide: Callable[[Array, Domain], None]) -> None:
        if len(support.domains) == 1:
            return divide(image, support.widest)
        numerator = image.copy()
        image[:] = 0
        for domain, share in zip(support.domains, support.shares, strict=True):
            divide(part := numerator.copy(), domain)
            image += np.float32(share) * part
        return None

    def _divide(self, image: Array, sinogram: Array | None, probe: Probe, domain: Domain) -> None:
        """Divide by the domain's map, and cut to it. With no sinogram there is no object, only noise."""
        if self._has_closed_form(probe, domain):
            if domain.kind == "field of view":  # A disc's filtered view is flat, so any angles will do.
                if abs(self.views.coverage - 1) > 1e-6:
                    image /= np.float32(self.views.coverage)
                return domain.cut(image, self.grid)
            depths, values = normalisation.edge_profile(probe, self.grid.voxel)
            if 10 * depths[-1] * domain.radius < domain.area:
                return normalisation.divide_at_edge(image, domain.shown, self.grid, depths, values)
        # Faint things round a hull do not enter its map, so that the grey level does not hang on finding them.
        body = Domain.hull(domain.edges[:, :2]) if domain.shows_more else domain
        made, mean = self.map(probe, body), 0.0 if sinogram is None else mean_density(sinogram, self.scan, body)
        if not domain.shows_more:
            made.divide(image, mean)
            return domain.cut(image, self.grid)
        around = made.beyond(image, domain.pixels(self.grid) & ~body.pixels(self.grid) & (sinogram is not None))
        made.divide(image, mean)
        image -= around
        body.cut(image, self.grid)
        domain.cut(around, self.grid)
        image += around
        return None

    def map(self, probe: Probe, domain: Domain) -> NormalisationMap:
        """Return `B[w (k * R1)]`. The last few are kept, for slices that share probe and domain."""
        if domain.kind == "hull":
            return self._make_map(probe, domain)
        key = probe, domain.edges.tobytes()
        with self._lock:
            if key in self._maps:
                return self._maps[key]
        made = self._make_map(probe, domain)
        with self._lock:
            self._maps[key] = made
            if len(self._maps) > 2:
                self._maps.popitem(last=False)
        return made

    def _make_map(self, probe: Probe, domain: Domain) -> NormalisationMap:
        values = np.empty((1, *self.grid.shape), np.float32)
        self.numerator([domain.chords(self.scan)], [0.0], [probe], values)
        return NormalisationMap(values[0], domain.pixels(self.grid))

    def _has_closed_form(self, probe: Probe, domain: Domain) -> bool:
        """Return whether the map of a domain found from the data is known without making it."""
        plain = probe.gamma == 0.5 and not self.scan.attenuation and self.weights.shape[1] == 1
        if domain.kind == "given" or domain.shows_more or not plain or not self.backproject.calibrated:
            return False
        dense = domain.radius * self.views.step < _DENSE + 2 * probe.width
        return domain.kind == "field of view" or (dense and probe.alpha >= 4 and self.views.coverage > 0.998)


def mean_density(sinogram: Array, scan: Scan, domain: Domain) -> float:
    """Return the constant on the domain that has the sinogram's mass."""
    views = spread(scan.angles, 32)
    chords = domain.chords(scan.subset(views)).sum(dtype=float)
    return float(sinogram[views].sum(dtype=float) / chords) if chords > 0 else 0.0
