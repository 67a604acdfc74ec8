"""One slice, made ready for the index function: impulses out, air level off, domain and probe chosen."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tomodsm.core.domain import Domain, beyond_view, field_of_view, spread
from tomodsm.core.padding import overhang
from tomodsm.core.probe import Probe
from tomodsm.core.views import is_offset
from tomodsm.geometry import Grid, Scan
from tomodsm.numerics.arrays import Array
from tomodsm.settings import Settings
from tomodsm.tuning.hull import HullFinder
from tomodsm.tuning.outliers import ImpulseFilter
from tomodsm.tuning.probe import Sampling, choose_probe
from tomodsm.tuning.spectrum import Spectrum
from tomodsm.tuning.strays import enclose_strays


@dataclass(frozen=True, eq=False)
class Slice:
    sinogram: Array
    domain: Domain
    impulses: int = 0
    air: float = 0.0


class Tuner:
    def __init__(self, scan: Scan, grid: Grid, settings: Settings) -> None:
        self.scan, self.grid, self.settings, self.sampling = scan, grid, settings, Sampling.of(scan)
        self.given = None
        if isinstance(settings.support, str) and settings.support in ("auto", "hull"):
            self._field = field_of_view(scan)
            self._find_hull = HullFinder(scan, self._field, grid)
        else:
            self.given = Domain.given(settings.support, grid)
        self._remove_impulses = ImpulseFilter(scan, settings.outliers is True) if settings.outliers else None

    @property
    def reach(self) -> float:
        """The farthest from the axis that a slice's domain may be shown."""
        return self.given.radius if self.given else self.scan.radii[1]

    def prepare(self, sinogram: Array) -> Slice:
        sinogram, impulses = self._remove_impulses(sinogram) if self._remove_impulses else (sinogram, 0)
        if self.given:
            return Slice(sinogram, self.given, impulses)
        if found := self._find_hull(sinogram):
            corners, air = found
            return Slice(sinogram - np.float32(air), Domain.hull(corners), impulses, air)
        if self.settings.support == "hull":
            warnings.warn(
                "support='hull' found no outline with air all round it, and uses the field of view", stacklevel=2
            )
        return Slice(sinogram, self.without_outline(sinogram), impulses)

    def without_outline(self, sinogram: Array) -> Domain:
        """Return the domain when no hull is known."""
        if self.given:
            return self.given
        lengths = overhang(sinogram[spread(self.scan.angles, 64)])[1]
        far_side = int(self.scan.left_is_near)
        typical = float(np.median(lengths[far_side] if is_offset(self.scan) else lengths))
        return beyond_view(self.scan, self._field, typical)

    def probe(self, slices: Sequence[Slice]) -> Probe:
        """Return the one probe that suits these slices best."""
        gamma, width, alpha = self.settings.gamma, self.settings.width, self.settings.alpha
        if gamma != "auto" and width != "auto" and alpha != "auto":
            return Probe(gamma, width, alpha)
        evidence = [(Spectrum.of(each.sinogram, self.scan, each.domain), each.domain.area) for each in slices]
        return choose_probe(evidence, self.sampling, self.settings)

    def reviewed(self, each: Slice, numerator: Array, grid: Grid, probe: Probe) -> Slice:
        """Return the slice with a hull that holds all that its uncut image shows."""
        if each.domain.kind != "hull":
            return each
        blur = 3 * probe.width + 2 * max(grid.voxel, 1)
        return replace(each, domain=Domain.hull(enclose_strays(numerator, each.domain.shown, self._field, grid, blur)))
