"""A plate's body, found from the data. Steep rays do not measure its faces, so one pass alone would lose them.

The body lies evenly about one height. Its mass over each point is free, and its thickness is a power of that: from 0
for flat faces, to 1 for a solid that thins toward its rim. These are fitted to a few coarse views by least squares.
A plate that is wider than the view shows no rim, and its faces are put where its detail ends.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tomodsm.axes import Array, Image, Indices, Sinograms, Vector, Volume
from tomodsm.backends.ray_projector import RayProjector
from tomodsm.geometry import Grid, Lattice
from tomodsm.geometry.detectors import Detectors
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import block_means
from tomodsm.survey.rows import evenly
from tomodsm.survey.statistics import robust_sigma

# Empirical:
_VIEWS, _FOCUS_COLUMNS, _FIT_COLUMNS = 48, 128, 48  # Of the coarse scans. The fit takes every other view.
_DETAIL, _IN_FOCUS = (0.8, 1.6), 0.15  # The Gaussians between which detail lies; and the share of its greatest power.
# Chosen, and not fitted: a strong part's share of the greatest detail, and the layers that it may span to each side.
_STRONG, _BESIDE = 0.4, 3
_STEPS, _SHAPE_STEPS, _NUDGE = 45, np.array([8, 24, 1.6]), 0.005  # Of the fit, and of its derivatives.
_WIDER = 1.5  # The body's radius over that of the field of view.
_SMOOTH = 1.5  # Coarse pixels. Finer changes in the mass are features inside, and not the faces.
_BLUR = 3  # Coarse pixels, on the residual. Without it, a layer of small features would pass for the whole plate.
_FEATURE = 5  # Coarse pixels.
_LAYERS = 24  # Through the body, as it is kept.
_SOLID = 0.2  # Of the body's usual mass. Where there is more at the rim of the view, the plate goes on beyond.
_RIM = 0.25  # Of the field's radius, for the rays that cross a wide plate near the detector's ends.
_MOST_LEFT = 0.05  # Of the misfit with no plate. Plates left under 0.01, and scattered lumps over 0.1.
_SPARE, _SPARE_IF_WIDE = 0.15, 0.5  # Of the thickness: how far beyond each face there may yet be something.


@dataclass(frozen=True, eq=False)
class Plate:
    """An endless even slab, and a coarse volume of what differs from that."""

    middle: float
    thickness: float
    is_wide: bool
    slab: Vector  # The slab's density in each of the lattice's slices.
    rest: Volume
    lattice: Lattice
    beside: tuple[float, ...] = ()  # The least and the greatest height of anything strong, such as a bead above it.

    @property
    def faces(self) -> tuple[float, float]:
        return self.middle - self.thickness / 2, self.middle + self.thickness / 2

    @property
    def bounds(self) -> tuple[float, float]:
        """The heights between which all of it surely lies."""
        spare = (_SPARE_IF_WIDE if self.is_wide else _SPARE) * self.thickness + self.lattice.grid.voxel
        return self.faces[0] - spare, self.faces[1] + spare

    @property
    def occupied(self) -> tuple[float, float]:
        """The bounds, widened to what lies beside the plate."""
        return min(*self.bounds, *self.beside), max(*self.bounds, *self.beside)

    def overhang(self, detectors: Detectors, radius: float) -> float:
        """Return how far beyond a field of view of this radius its rays cross the plate, up to the radius itself."""
        if not self.is_wide:
            return 0.0
        rise = float(np.abs(detectors.rays_to(detectors.middles)[:, 2]).min())
        return min(float(np.ptp(self.bounds)) / 2 * math.sqrt(1 - rise**2) / rise + _RIM * radius, radius)

    def line_integrals(self, detectors: Detectors, workers: int) -> Sinograms:
        out = np.empty((detectors.shape[0], len(detectors), detectors.shape[1]), np.float32)
        RayProjector(detectors, self.lattice, range(self.lattice.count), workers).forward(self.rest, out)
        return out + np.float32(self.slab.sum() * self.lattice.thickness) * _slants(detectors)

    def add_to(self, out: Volume, lattice: Lattice, slices: range) -> None:
        coarse, layers = self.lattice.grid, np.arange(self.lattice.count)
        down = _tents((coarse.y[0] - lattice.grid.y) / coarse.voxel, coarse.shape[0])
        right = _tents((lattice.grid.x - coarse.x[0]) / coarse.voxel, coarse.shape[1])
        for index, image in zip(slices, out, strict=True):
            # Each layer counts by its overlap with the slice.
            low, high = self.lattice.index_at(lattice.height(np.array([index - 0.5, index + 0.5])))
            shares = np.maximum(np.minimum(layers + 0.5, high) - np.maximum(layers - 0.5, low), 0) / (high - low)
            if shares.any():
                image += down @ np.tensordot(shares, self.rest, 1).astype(np.float32) @ right.T + shares @ self.slab


def find_plate(
    read: Callable[[Indices], Sinograms], detectors: Detectors, order: Indices, radius: float
) -> Plate | None:
    """Return the plate, if one explains the views.

    `read` gives whole frames of some views. `order` is that of the path, and `radius` that of the field of view.
    """
    views = order[evenly(len(order), _VIEWS)]
    factor = _binning(detectors.shape, _FOCUS_COLUMNS)
    data = np.stack([block_means(read(view)[:, 0], factor, factor) for view in views[:, None]], axis=1)
    detectors = detectors.subset(views).binned(factor, factor)
    focus = _Focus.of(data, detectors, radius / factor, factor)
    again = _binning(detectors.shape, _FIT_COLUMNS)
    data = block_means(data[:, ::2].swapaxes(0, 1), again, again).swapaxes(0, 1)
    detectors = detectors.subset(np.s_[::2]).binned(again, again)
    plate = _Fit(np.ascontiguousarray(data), detectors, radius, focus.faces, factor * again).plate()
    return plate and replace(plate, beside=focus.of_strong_parts)


def _binning(shape: tuple[int, int], columns: int) -> int:
    return max(min(round(shape[1] / columns), shape[0] // 4), 1)


class _Focus(NamedTuple):
    """How sharp the views' detail comes out at each height."""

    heights: Vector
    power: Vector
    peaks: Vector

    @classmethod
    def of(cls, data: Sinograms, detectors: Detectors, radius: float, pixel: float) -> "_Focus":
        detectors = detectors.in_units_of(pixel)
        rise = np.abs(detectors.rays_to(detectors.middles)[:, 2]).mean()
        tallest = min(len(data) * np.linalg.norm(detectors.upwards[0]) / math.sqrt(1.001 - rise**2), 4 * radius)
        middle = float(np.median(detectors.level_with(np.array([0.0, 0.0, 1.0]))))
        lattice = Lattice(Grid((math.ceil(1.4 * radius),) * 2), math.ceil(tallest), 1.0, middle)
        fine, coarse = (ndimage.gaussian_filter(data, (sigma, 0, sigma), mode="nearest") for sigma in _DETAIL)
        volume = np.empty(lattice.shape, np.float32)
        RayProjector(detectors, lattice, range(lattice.count), 1).adjoint(fine - coarse, volume)
        sizes = np.abs(volume) / (np.abs(volume).max() or 1)
        power, peaks = np.square(sizes).sum(axis=(1, 2), dtype=float), sizes.max(axis=(1, 2))
        # Noise, and what is far out of focus, are the same at every height.
        heights = pixel * lattice.height(np.arange(-_BESIDE, lattice.count + _BESIDE))
        return cls(heights, power - np.quantile(power, 0.25), peaks - np.quantile(peaks, 0.25))

    @property
    def faces(self) -> Vector:
        """The detail's middle is in focus, and not its edge, which is taken to lie one layer farther."""
        return self._round(self.power >= _IN_FOCUS * self.power.max(), 1)

    @property
    def of_strong_parts(self) -> tuple[float, ...]:
        return tuple(self._round(self.peaks >= _STRONG * self.peaks.max(), _BESIDE).tolist())

    def _round(self, is_sharp: Vector, layers: int) -> Vector:
        first, last = np.flatnonzero(is_sharp)[[0, -1]] + _BESIDE
        return self.heights[[first - layers, last + layers]]


class _Fit:
    """Its lengths are in coarse pixels, and its masses in units of the usual one.

    A shape is three numbers: the middle, the thickness at the usual mass, and the power.
    """

    def __init__(self, data: Sinograms, detectors: Detectors, radius: float, faces: Vector, pixel: float) -> None:
        self._pixel, self._radius, self._detectors = pixel, radius / pixel, detectors.in_units_of(pixel)
        self._middle, self._thickness = faces.mean() / pixel, np.ptp(faces) / pixel
        slants = _slants(self._detectors)
        masses = (data / slants).astype(float)  # They are so for an even slab.
        self._unit = float(np.average(np.abs(masses), weights=masses**2 + 1e-300)) or 1.0
        rows = self._detectors.seen_at(np.array([0, 0, self._middle]))[0].round().clip(0, len(data) - 1).astype(int)
        ends = masses[rows, np.arange(len(rows))][:, [0, -1]] / self._unit
        noise = robust_sigma(np.diff(masses, 2, axis=2)) / math.sqrt(6) / self._unit
        self._is_wide = bool(np.quantile(np.abs(ends), 0.9) > _SOLID + 2 * noise)
        self._even = float(np.median(ends))
        self._grid = Grid((2 * math.ceil((_WIDER if self._is_wide else 1.1) * self._radius),) * 2)
        self._lattice = Lattice(
            self._grid, math.ceil(self._thickness + 2 if self._is_wide else 2 * self._radius), 1.0, self._middle
        )
        self._projector = RayProjector(self._detectors, self._lattice, range(self._lattice.count), 1)
        self._data = data / np.float32(self._unit) - np.float32(self._even) * slants
        self._weights = self._detectors.staying_within(_WIDER * self._radius, self._middle, self._middle) / slants

    def plate(self) -> Plate | None:
        from scipy.optimize import Bounds, minimize

        count, radius = math.prod(self._grid.shape), self._radius
        if self._is_wide:  # No rim shows the faces, so they are taken to be flat, and to hold the detail between them.
            start = lows = highs = np.array([self._middle, self._thickness, 0])
        else:
            start = np.array([self._middle, radius / 3, 0.5])
            lows, highs = np.array([[self._middle - radius / 2, 1, 0], [self._middle + radius / 2, 1.8 * radius, 1]])
        scales = _SHAPE_STEPS / radius  # Each moves many voxels, so it is scaled to be like one point's mass.

        def misfit(unknowns: Vector) -> tuple[float, Vector]:
            machine.check_cancelled()
            value, by_mass, by_shape = self._misfit(
                unknowns[:count].reshape(self._grid.shape), unknowns[count:] * scales
            )
            return value, np.append(by_mass, by_shape * scales)

        first, low, high = (
            np.append(np.full(count, mass), shape / scales)
            for mass, shape in ((self._even, start), (-1e3, lows), (1e3, highs))
        )
        steps = {"maxfun": _STEPS // (3 if self._is_wide else 1), "ftol": 0, "gtol": 0}
        found = minimize(misfit, first, jac=True, method="L-BFGS-B", bounds=Bounds(low, high), options=steps).x
        mass, shape = found[:count].reshape(self._grid.shape), found[count:] * scales
        with_plate, without = (self._misfit(each, shape)[0] for each in (mass, np.zeros_like(mass)))
        return self._kept(mass, shape) if with_plate < _MOST_LEFT * without else None

    def _misfit(self, mass: Image, shape: Vector) -> tuple[float, Image, Vector]:
        """Return it, and its gradient by the mass and by the shape."""
        smooth = ndimage.gaussian_filter(mass, _SMOOTH, mode="nearest")
        local = _local_thickness(smooth, shape)
        profiles, slab = _profiles(self._lattice, shape[0], local), self._slab(self._lattice, shape)
        self._projector.forward(mass.astype(np.float32) * profiles - slab, residual := np.empty_like(self._data))
        residual -= self._data
        weighed = self._weights * ndimage.gaussian_filter(residual * self._weights, (_BLUR, 0, _BLUR), mode="constant")
        self._projector.adjoint(weighed, gradient := np.empty_like(profiles))
        gradient *= np.float32(self._projector.scale)

        along = np.einsum("zyx,zyx->yx", gradient, profiles)
        by_middle, by_local = (
            mass * (np.einsum("zyx,zyx->yx", gradient, _profiles(self._lattice, *nudged)) - along) / _NUDGE
            for nudged in ((shape[0] + _NUDGE, local), (shape[0], local + _NUDGE))
        )
        layers, by_shape = gradient.sum(axis=(1, 2), keepdims=True), np.array([by_middle.sum(), 0, 0])
        for at, nudged in enumerate(shape + _NUDGE * np.eye(3)):
            by_shape[at] += (by_local * (_local_thickness(smooth, nudged) - local)).sum() / _NUDGE
            by_shape[at] -= (layers * (self._slab(self._lattice, nudged) - slab)).sum() / _NUDGE
        by_smooth = by_local * (_local_thickness(smooth + _NUDGE, shape) - local) / _NUDGE
        by_mass = along + ndimage.gaussian_filter(by_smooth, _SMOOTH, mode="nearest")
        return float((residual * weighed).sum(dtype=float)) / 2, by_mass, by_shape

    def _slab(self, lattice: Lattice, shape: Vector) -> Volume:
        local = _local_thickness(np.full((1, 1), self._even), shape)
        return np.float32(self._even) * _profiles(lattice, shape[0], local)

    def _kept(self, mass: Image, shape: Vector) -> Plate:
        smooth = ndimage.gaussian_filter(mass, _SMOOTH, mode="nearest")
        local, radii = _local_thickness(smooth, shape), np.hypot(self._grid.x, self._grid.y[:, None]) / self._radius
        thickness = float(local[radii < 1].max())
        lattice = Lattice(self._grid, _LAYERS, thickness / _LAYERS, shape[0])
        slab = self._slab(lattice, shape)
        mass = ndimage.median_filter(mass, _FEATURE, mode="nearest")  # A small feature does not fill the thickness.
        rest = mass.astype(np.float32) * _profiles(lattice, shape[0], np.minimum(local, thickness)) - slab
        rest *= np.clip((_WIDER - radii) / (_WIDER - 1) * 2, 0, 1).astype(np.float32)  # It fades into the slab.
        pixel, density = self._pixel, np.float32(self._unit / self._pixel)
        kept = Lattice(Grid(self._grid.shape, pixel), _LAYERS, lattice.thickness * pixel, shape[0] * pixel)
        return Plate(kept.middle, thickness * pixel, self._is_wide, slab.ravel() * density, rest * density, kept)


def _local_thickness(mass: Image, shape: Vector) -> Image:
    """It never reaches zero, where the gradient would be infinite."""
    return np.hypot(shape[1] * np.hypot(mass, 0.02) ** shape[2], 0.5)


def _profiles(lattice: Lattice, middle: float, thickness: Image) -> Volume:
    """Return the density of a unit of mass that is spread through this thickness at each point."""
    edges = (lattice.height(np.arange(lattice.count + 1) - 0.5) - middle).astype(np.float32)[:, None, None]
    below = np.clip(edges / thickness.astype(np.float32), -0.5, 0.5)
    return np.diff(below, axis=0) / np.float32(lattice.thickness)


def _slants(detectors: Detectors) -> Sinograms:
    """Return each ray's length within a slab of unit thickness."""
    out = np.empty((detectors.shape[0], len(detectors), detectors.shape[1]), np.float32)
    for view in range(len(detectors)):
        right, up, rise = detectors.pixels(view, *map(np.arange, detectors.shape))[1]
        out[:, view] = np.sqrt(right**2 + up**2 + rise**2) / np.maximum(np.abs(rise), 1e-3)
    return out


def _tents(places: Vector, count: int) -> Array:
    """Return the (place, sample) weights of linear interpolation."""
    return np.maximum(1 - np.abs(places[:, None] - np.arange(count)), 0).astype(np.float32)
