"""The index function of the Direct Sampling Method (Chow, Han and Zou).

    image = B[w (k * g)] / B[w (k * R1)]    inside the domain, and 0 outside

g is the sinogram, k the probing filter, w the weights, B a back-projector and R1 the sinogram of
the domain. Numerator and denominator go through one operator, so a constant is exact for any scan.

Work is planned first and done after. Planning is mostly Python, and doing mostly not, so threads can take turns at one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Image, Indices, Sinogram, Volume
from tomodsm.core import normalisation
from tomodsm.core.backprojector import Backend, Filters, Rays
from tomodsm.core.division import division_by_map, mixed
from tomodsm.core.domain import Domain, Support, spread
from tomodsm.core.filtering import Filtering
from tomodsm.core.normalisation import NormalisationMap
from tomodsm.core.padding import padded
from tomodsm.core.polygon import InPlace
from tomodsm.core.probe import Probe
from tomodsm.core.views import Views
from tomodsm.geometry import Grid, ScanGeometry
from tomodsm.numerics.arrays import Scratch

Deferred = Callable[[], None]

# Empirical, from timings:
_BLOCK = 32  # Pixels. Crops grow in such steps, so that like slices share a back-projector.


class Operands(NamedTuple):
    sinogram: Array  # (view, column)
    noise: float  # Of a ray in air, which tells whether a view is truncated.
    probe: Probe
    support: Support


class IndexFunction:
    """The method for one scan and one grid, out to `reach` from the axis. Threads may share it."""

    def __init__(self, scan: ScanGeometry, views: Views, grid: Grid, reach: float, backend: Backend) -> None:
        self.scan, self.views, self.grid = scan, views, grid
        self.rays = Rays.covering(grid, reach, views.angles, views.center, scan.attenuation)
        first = self.rays.first_column(views.center)
        self._columns = range(first, first + self.rays.columns)
        self._weights = views.weights.astype(np.float32)
        if self._weights.shape[1] > 1:
            self._weights = self._weights.take(self._columns, axis=1, mode="clip")
        self.backproject = backend(self.rays, grid)
        self._filters = self.backproject if isinstance(self.backproject, Filters) else None
        self._scratch = Scratch.shared()
        self._part = functools.lru_cache(maxsize=4)(functools.partial(IndexFunction, scan, views, backend=backend))
        self._maps: dict[tuple[Probe, Domain], NormalisationMap] = {}

    def plan(self, slices: Sequence[Operands], out: Volume) -> list[Deferred]:
        """Return the calls that, in order and in this thread, write the images to (slice, row, column) `out`."""
        parts = [self._round(each.support.widest) for each in slices]
        if all(part is self for part in parts):
            return self._on_own_grid(slices, out)
        calls = []
        for part, each, image in zip(parts, slices, out, strict=True):
            crop = self._scratch("crop", part.grid.shape)
            calls += part._on_own_grid([each], crop[None])
            calls.append(functools.partial(part.grid.copy, crop, self.grid, image))
        return calls

    def divide_noise(self, deviation: Image, probe: Probe, support: Support) -> None:
        """Turn the numerator's standard deviation into the image's, in place."""
        self._division(None, probe, support)(deviation)

    def _round(self, domain: Domain) -> "IndexFunction":
        """Return the function on the part of a large grid that holds a hull, since all else is zero."""
        if domain.kind != "hull" or not self.backproject.croppable or min(self.grid.shape) < 4 * _BLOCK:
            return self
        crop = self.grid.blocks_round(domain.corners, _BLOCK)
        if not 0 < math.prod(crop.shape) < 0.9 * math.prod(self.grid.shape):
            return self
        return self._part(crop, min(_BLOCK * math.ceil((domain.radius + 1) / _BLOCK), self.rays.reach))

    def _on_own_grid(self, slices: Sequence[Operands], out: Volume) -> list[Deferred]:
        calls = self._numerators([self._filtering(each.sinogram, each.noise, each.probe) for each in slices], out)
        for each, image in zip(slices, out, strict=True):
            calls.append(functools.partial(self._division(each.sinogram, each.probe, each.support), image))
        return calls

    def _filtering(self, sinogram: Sinogram, noise: float, probe: Probe) -> Filtering:
        views, source = self.views.arrange(sinogram, noise)
        views, margin = padded(views, noise)
        wanted = range(self._columns.start + margin, self._columns.stop + margin)
        return Filtering.of(views, source, probe, wanted, self._weights, self.scan.attenuation)

    def _numerators(self, filterings: list[Filtering], out: Volume) -> list[Deferred]:
        """Return the calls that write `B[w (k * g)]` of each sinogram."""
        if self._filters:
            return list(map(self._filters.filtered, filterings, out))

        def filter_and_back_project() -> None:
            filtered = self._scratch("filtered", (len(filterings), len(self.rays.angles), self.rays.columns))
            for filtering, target in zip(filterings, filtered, strict=True):
                filtering.write_to(target)
            self.backproject(filtered, out)

        return [filter_and_back_project]

    def _division(self, sinogram: Sinogram | None, probe: Probe, support: Support) -> InPlace:
        """Return what turns a numerator into the image. With no sinogram there is no object, only noise."""
        return mixed([self._by_domain(sinogram, probe, domain) for domain in support.domains], support.shares)

    def _by_domain(self, sinogram: Sinogram | None, probe: Probe, domain: Domain) -> InPlace:
        """Return what divides by the domain's map, and cuts to it."""
        if closed_form := self._closed_form(probe, domain):
            return closed_form
        make_map = self._planned_map(probe, domain.body)
        if sinogram is None:
            return division_by_map(make_map, domain, self.grid, None)
        mean = mean_density(sinogram, self.scan, domain.body)
        return division_by_map(make_map, domain, self.grid, lambda _: mean)

    def _planned_map(self, probe: Probe, domain: Domain) -> Callable[[], NormalisationMap]:
        """Return what makes `B[w (k * R1)]`. A hull's is used once. Others are kept, for slices that share them."""
        if domain.kind == "hull":
            return self._map_into(self._scratch("map", self.grid.shape), probe, domain)

        def kept() -> NormalisationMap:
            made = self._maps.get((probe, domain))
            if made is None:
                made = self._map_into(np.empty(self.grid.shape, np.float32), probe, domain)()
                self._maps = dict([*self._maps.items()][-1:]) | {(probe, domain): made}  # At once, for other threads.
            return made

        return kept

    def _map_into(self, values: Image, probe: Probe, domain: Domain) -> Callable[[], NormalisationMap]:
        (call,) = self._numerators([self._filtering(domain.chords(self.scan), 0.0, probe)], values[None])
        every = normalisation.stride(min(abs(domain.area) / self.grid.voxel**2, values.size), values.ndim)
        inside = domain.pixels(self.grid, every)

        def make() -> NormalisationMap:
            call()
            return NormalisationMap(values, values[::every, ::every][inside])

        return make

    def _closed_form(self, probe: Probe, domain: Domain) -> InPlace | None:
        """Return the division if the map is a known constant. A disc's filtered view is flat, for any angles."""
        plain = probe.gamma == 0.5 and not self.scan.attenuation and self._weights.shape[1] == 1
        if domain.kind != "field of view" or not plain or not self.backproject.calibrated:
            return None
        cut, coverage = domain.cutter(self.grid), self.views.coverage
        return cut if abs(coverage - 1) <= 1e-6 else lambda image: cut(np.divide(image, coverage, out=image))


def mean_density(sinogram: Sinogram, scan: ScanGeometry, domain: Domain) -> float:
    """Return the constant on the domain that has the sinogram's mass."""
    views, some = _some_views(scan)
    chords = domain.chords(some).sum(dtype=float)
    return float(sinogram[views].sum(dtype=float) / chords) if chords > 0 else 0.0


@functools.lru_cache(maxsize=4)
def _some_views(scan: ScanGeometry) -> tuple[Indices, ScanGeometry]:
    views = spread(scan.angles, 32)
    return views, scan.subset(views)
