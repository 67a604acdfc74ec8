"""A plane of the sample, in which to judge a correction: by the consistency of its views, and by its image."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

from tomodsm import backends
from tomodsm.axes import Array, Image, Lines, PerView, Sinogram, Sinograms, Vector
from tomodsm.core.domain import Support, beyond_view
from tomodsm.core.index import IndexFunction, Operands
from tomodsm.core.probe import Probe
from tomodsm.core.views import Views, widens_field
from tomodsm.geometry import Grid, ScanGeometry
from tomodsm.operators.projector import Cut
from tomodsm.survey.surveyor import SurveyOptions, Surveyor
from tomodsm.tuning.sampling import is_complete

FEWEST = 24  # Limit: views, and columns.
_ALIASED = 2**-1.5  # The spectrum of a round edge's shadow falls as the frequency to the power 1.5.
# Empirical:
_MOMENTS, _HARMONICS = 8, 8  # Higher ones held little but noise.
_ENDS = 1 / 40  # Of the detector, at each end: where the level of air is read.
_OVERHANG = 0.02  # Of the detector. Scatter in the air looked like less, and a sample that is cut off like more.
_WILD = 0.5  # Of the mass. A film that was taken for air was so inconsistent, and the worst metal a tenth of that.
_PROBE = Probe(0.5, 1.2, 8)


@dataclass(frozen=True, eq=False)
class Section:
    cut: Cut  # Without its bad views.
    can_be_judged: bool  # Whether it holds some of the sample, with air beside that.

    @classmethod
    def of(cls, cut: Cut, frames: Sinograms) -> "Section":
        sinogram = cls(cut, True).mean_of(cls(cut, True).lines(frames))
        found = Surveyor(cut.scan, SurveyOptions(spectrum=False))(sinogram)
        good = found.good_views
        rows, columns, weights = (each[:, good] if np.shape(each)[1:2] > (1,) else each for each in cut[2:5])
        cut = Cut(found.scan, cut.views[good], rows, columns, weights, cut.is_slice)
        section = cls(cut, True)
        has_air = found.air.overhang < _OVERHANG * cut.scan.columns
        if not has_air or len(good) < FEWEST or section._plane.is_whole.sum() < FEWEST // 2:
            return cls(cut, False)
        views = section.parallel_views(section.lines(frames))
        least = max(found.noise.in_air / 4 + 1e-6, float(np.linalg.norm(section.inconsistency(views))) / _WILD)
        return cls(cut, section.mass(views) > least)

    def lines(self, frames: Sinograms, binning: int = 1) -> Array:
        """Return the (line, view, column) values in whole frames, which may be binned further."""
        cut = self.cut
        rows, columns = ((each + 0.5) / binning - 0.5 for each in (cut.rows, cut.columns))
        places = np.broadcast_arrays(rows, cut.views[:, None], columns)
        return ndimage.map_coordinates(frames, places, order=1, mode="nearest")

    def mean_of(self, lines: Lines) -> Sinogram:
        return np.asarray(np.mean(lines * self.cut.weights, axis=0), np.float32)

    @property
    def has_image(self) -> bool:
        return self.cut.is_slice and is_complete(self.cut.scan)

    def parallel_views(self, lines: Lines, levelled: bool = True) -> Sinogram:
        """If `levelled`, their air is at zero whatever the beam does from view to view."""
        sinogram, scan = self.mean_of(lines), self.cut.scan
        band = max(round(_ENDS * scan.columns), 2)
        ends = [sinogram[:, :band], sinogram[:, -band:]]
        air = ends[scan.left_is_near] if widens_field(scan) else np.hstack(ends)
        views, shown = self._plane.views.arrange(sinogram - levelled * air.mean(axis=1, keepdims=True), np.inf)
        return views[shown]

    def mass(self, views: Sinogram) -> float:
        return float(views[self._plane.is_whole].mean(dtype=float))

    def inconsistency(self, views: Sinogram) -> Vector:
        """Return what no object could give of parallel views. Its norm is a root mean square over the rays.

        By Helgason and Ludwig, their n-th moment is a polynomial of degree n in the angle's sine and cosine.
        """
        return np.einsum("nhv,nv->nh", self._plane.forbidden, self._moments(views)).ravel()

    def by_chance(self, views: Sinogram) -> float:
        """Return the norm that noise and coarse pixels give the inconsistency.

        Noise fills the higher harmonics too. What a sharp edge aliases is told from what it has at half that frequency.
        """
        plane, moments = self._plane, self._moments(views)
        variances = []
        for moment, waves in zip(moments, plane.waves, strict=True):
            left = moment - waves @ (waves.T @ moment)
            variances.append(left @ left / max(len(left) - waves.shape[1], 1))
        aliased = _ALIASED * np.linalg.norm(self.inconsistency(views * (-1) ** np.arange(views.shape[1])))
        return math.sqrt(_HARMONICS * sum(variances) / moments.shape[1] + aliased**2)

    def _moments(self, views: Sinogram) -> Array:
        """Return them as (degree, view)."""
        return np.einsum("vc,nc->nv", views[self._plane.is_whole], self._plane.polynomials, dtype=float)

    def image(self, views: Sinogram) -> Image:
        plane = self._plane
        out = np.empty((1, *plane.index.grid.shape), np.float32)
        for call in plane.index.plan([Operands(views, np.inf, _PROBE, plane.support)], out):
            call()
        return out[0]

    @functools.cached_property
    def _plane(self) -> "_Plane":
        return _plane_of(self.cut.scan)


class _Plane:
    """What depends on the geometry alone."""

    def __init__(self, scan: ScanGeometry) -> None:
        self.views = views = Views.of(scan, 0)
        self.is_whole = views.weights.min(axis=1) > 0.99 * views.weights.max(axis=1)  # No gap cuts through these.
        parallel = ScanGeometry(views.angles, views.columns, views.center)
        radius = parallel.radii[1]
        offsets = (np.arange(views.columns) - views.center) / radius
        self.polynomials = legendre.legvander(offsets, _MOMENTS - 1).T * np.sqrt(2 * np.arange(_MOMENTS)[:, None] + 1)
        self.polynomials /= views.columns
        self.waves = [_waves(views.angles[self.is_whole], degree) for degree in range(_MOMENTS)]
        # The (degree, harmonic, view) functions of the angle that no moment can hold.
        self.forbidden = np.array([each[:, -_HARMONICS:].T for each in self.waves]) / np.sqrt(self.is_whole.sum() or 1)
        grid = Grid((2 * int(radius),) * 2)
        self.index = IndexFunction(parallel, Views.of(parallel, 0), grid, radius, backends.native)
        self.support = Support((beyond_view(parallel, 0),))


_plane_of = functools.lru_cache(maxsize=2)(_Plane)


def _waves(angles: PerView, degree: int) -> Array:
    """Return orthonormal (view, harmonic) functions: those that a moment of this degree may hold, and then the next."""
    allowed = np.arange(degree, -1, -2)
    beyond = degree + 2 * np.arange(1, _HARMONICS // 2 + 1)
    waves = [
        wave(order * angles) for order in (*allowed, *beyond) for wave in (np.cos, np.sin) if order or wave is np.cos
    ]
    basis = np.zeros((len(angles), len(waves)))
    basis[:, : len(angles)] = np.linalg.qr(np.transpose(waves))[0] if len(angles) else 0
    return basis
