"""Error bars: the paper's variance analysis, made exact for the discrete operator.

The image is linear in the sinogram, so a pixel's variance is the sum over rays of the ray's
variance times its squared coefficient. Views repeated in a taper, and rays shared in rebinning,
add their coefficients before squaring.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import backends, checks
from tomodsm.axes import AnyShape, Array, Flat, Image, Indices, PerView, Sinogram, Vector
from tomodsm.core.backprojector import aperture
from tomodsm.core.index import IndexFunction
from tomodsm.core.probe import Probe, response
from tomodsm.core.rebinning import BySide, RayDirections, RayShares, Rebinning
from tomodsm.core.views import Views
from tomodsm.engine.centering import centered
from tomodsm.engine.needs import memory_for
from tomodsm.engine.plan import Plan
from tomodsm.geometry import BeamLike, Lattice, ScanGeometry, as_beam, as_planar_beam
from tomodsm.geometry.data import checked_scan
from tomodsm.numerics import fft, machine
from tomodsm.numerics.jit import kernel, subroutine
from tomodsm.operators import grid_for, projector_for_planes
from tomodsm.rows import InMemory
from tomodsm.settings import DEFAULTS, Settings, changed
from tomodsm.survey.surveyor import Surveyor
from tomodsm.watcher import warn

# Limits:
_FINE = 32  # Kernel samples a pixel.
_BUDGET = 2e9  # Coefficients summed, about two seconds' worth. It sets how many pixels are computed.
_FEWEST_POINTS = 24  # Each way.


class _NoisyViews(NamedTuple):
    angles: PerView
    center: float
    weights: Sinogram
    attenuation: float
    kernel: Vector  # The filter, finely sampled.


class _RebinningArrays(NamedTuple):
    """The fields of a `Rebinning`, as a kernel can take them."""

    column: BySide
    taps: Array  # (side, column, tap)
    earlier: RayDirections
    shares: RayShares


def noise_map(
    geometry: BeamLike,
    sigma: ArrayLike,
    *,
    columns: int | None = None,
    sinogram: ArrayLike | None = None,
    shape: int | tuple[int, int] | None = None,
    voxel_size: float | None = None,
    settings: Settings = DEFAULTS,
    workers: int | None = None,
    **changes_to_settings: Any,
) -> Image:
    """Predict the standard deviation of each pixel that `reconstruct` returns.

    The settings and the hull are held fixed. Each ray's squared coefficient is summed at up to a few thousand points,
    and interpolated between them. On a large limited-angle image that can miss narrow ridges from the taper.

    Parameters
    ----------
    geometry, shape, voxel_size, settings, workers, **changes_to_settings
        As for `reconstruct`, without refinement.
    sigma
        Standard deviation of the line integrals, independent from ray to ray: one number, or
        an array that broadcasts to (view, column).
    columns
        The detector's width, unless `sinogram` or `sigma` shows it.
    sinogram
        One (view, column) sinogram, from which to choose what is "auto". Without it, `gamma`,
        `width` and `alpha` must be given, and an automatic support is the field of view.

    Returns
    -------
    ndarray
        float32, as (row, column), in the image's unit.
    """
    settings = changed(settings, changes_to_settings)
    sigmas = checks.array("sigma", sigma, "(view, column)", (0, 1, 2))
    beam = as_planar_beam(geometry, "noise_map")
    scan, data = _scan(beam, sigmas, columns, sinogram)
    if data is not None:
        scan = ScanGeometry.of(as_beam(centered(data, beam)), scan.columns)
    if settings.refine:
        raise ValueError(f"refine must be 0, since refinement is not linear, got {settings.refine}")
    if name := settings.joins_slices:
        raise ValueError(f"{name} must be False, since the map is that of one slice, got True")
    if data is None and "auto" in (settings.gamma, settings.width, settings.alpha):
        raise ValueError("gamma, width and alpha are chosen from data; give sinogram=..., or settings from tune()")
    grid = grid_for(scan, shape, voxel_size)
    draft = Plan.draft(projector_for_planes(scan, Lattice(grid, 1)), settings, backends.native)
    checks.fits(f"a map of shape {grid.shape}", memory_for(draft).a_thread, "use a smaller shape")
    tuner = draft.tuner
    nothing = np.zeros((len(scan.angles), scan.columns), np.float32)
    options = tuner.options if data is not None else dataclasses.replace(tuner.options, outline=None)
    survey = Surveyor(scan, options)(nothing if data is None else data)
    index = IndexFunction(survey.scan, Views.of(survey.scan, settings.taper), grid, tuner.reach, backends.native)
    probe = tuner.probe([survey])
    sigmas = np.delete(np.broadcast_to(sigmas, nothing.shape), survey.bad_views, axis=0)
    image = np.sqrt(_numerator_variance(index, probe, sigmas, checks.workers(workers))).astype(np.float32)
    support = tuner.support(survey)
    if settings.cuts_to_hull and support.widest.kind != "hull":
        warn("support='hull' found no outline with air all round it, and uses the field of view")
    index.divide_noise(image, probe, support)
    return image / np.float32(scan.pixel)


def _scan(
    geometry: BeamLike, sigmas: AnyShape, columns: int | None, sinogram: ArrayLike | None
) -> tuple[ScanGeometry, Sinogram | None]:
    checks.finite("sigma", np.atleast_1d(sigmas))
    if sigmas.min() < 0:
        raise ValueError(f"sigma must not be negative, got {sigmas.min():g}")
    data = None
    if sinogram is not None:
        stack, scan = checked_scan(checks.array("sinogram", sinogram, "(view, column)", (2,)), geometry)
        data = InMemory(stack).read(np.arange(1)).values[0]
        if columns not in (None, scan.columns):
            raise ValueError(f"columns must be the sinogram's, {scan.columns}, got {columns}; leave it out")
    else:
        scan = ScanGeometry.of(as_beam(geometry), checks.count("columns", columns or (sigmas.shape or [None])[-1], 2))
    rays = len(scan.angles), scan.columns
    if any(side not in (1, whole) for side, whole in zip(sigmas.shape[::-1], rays[::-1], strict=False)):
        raise ValueError(f"sigma must be one number or broadcast to {rays}, got shape {sigmas.shape}")
    return scan, data


def _numerator_variance(index: IndexFunction, probe: Probe, sigmas: Sinogram, workers: int) -> Image:
    scan, grid, views = index.scan, index.grid, index.views
    source = views.source
    rays = source if isinstance(source, Rebinning) else Rebinning.repeating(source, len(scan.angles), scan.columns)
    variances = np.zeros((rays.direction.max() + 1, scan.columns))
    np.add.at(variances, rays.direction, (sigmas / np.bincount(rays.direction)[rays.direction, None]) ** 2)
    variances = np.pad(variances, ((0, 0), (rays.margin, rays.margin)))
    taps = _kernel(probe, scan, grid.voxel)
    terms_a_pixel = len(views.angles) * len(taps) / _FINE * (2 + rays.taps[:, 0].size)
    side = max(int(math.sqrt(_BUDGET / terms_a_pixel)), _FEWEST_POINTS)
    parallel = _NoisyViews(views.angles, views.center, views.weights, scan.attenuation, taps)
    made_from = _RebinningArrays(rays.column, rays.taps, rays.earlier, rays.shares)
    x, y = (np.linspace(axis[0], axis[-1], min(side, len(axis))) for axis in (grid.x, grid.y))

    def row(height: float) -> Vector:
        found = np.zeros(len(x))
        coefficients = np.zeros(variances.size)
        touched = np.empty(variances.size, np.intp)
        _variances(x, height, parallel, made_from, variances, coefficients, touched, found)
        return np.interp(grid.x, x, found)

    rows = np.array(list(machine.threaded(row, y.tolist(), workers)))
    return np.ascontiguousarray(np.column_stack([np.interp(-grid.y, -y, column) for column in rows.T]))


def _kernel(probe: Probe, scan: ScanGeometry, voxel: float) -> Vector:
    """Return the filter as the back-projector sees it, finely sampled, out to where its square is spent."""
    length = fft.fast_length(max(2 * scan.columns, 64))
    gains = response(probe, length, scan.attenuation)[: length // 2 + 1] * aperture(np.fft.rfftfreq(length), voxel)
    taps = np.fft.irfft(gains, _FINE * length)[: _FINE * length // 2] * _FINE
    energy = np.cumsum(taps**2)
    half = max(int(np.searchsorted(energy, 0.998 * energy[-1])), 8 * _FINE)
    return np.concatenate([taps[half:0:-1], taps[: half + 1]])


@kernel
def _variances(
    x: Vector,
    y: float,
    views: _NoisyViews,
    rays: _RebinningArrays,
    variances: Sinogram,
    coefficients: Flat,
    touched: Indices,
    out: Vector,
) -> None:
    """Add to `out` the variance at each point of one row, from the coefficient of every measured ray."""
    half = len(views.kernel) // 2
    flat_variances = variances.reshape(-1)
    for point in range(len(x)):
        count = 0
        for view in range(len(views.angles)):
            cos, sin = np.cos(views.angles[view]), np.sin(views.angles[view])
            seen_at = views.center + x[point] * cos + y * sin
            weight = views.weights[view, min(max(round(seen_at), 0), views.weights.shape[1] - 1)]
            weight *= np.exp(views.attenuation * (x[point] * sin - y * cos))
            first = max(math.ceil(seen_at - half / _FINE), 0)
            stop = min(math.floor(seen_at + half / _FINE) + 1, rays.earlier.shape[2])
            for column in range(first, stop):
                value = weight * views.kernel[int((column - seen_at) * _FINE + half + 0.5)]
                count = _hand_back(value, view, column, rays, variances.shape, coefficients, touched, count)
        for ray in touched[:count]:
            out[point] += coefficients[ray] ** 2 * flat_variances[ray]
            coefficients[ray] = 0


@subroutine
def _hand_back(
    value: float, view: int, column: int, rays: _RebinningArrays, shape: tuple[int, ...],
    coefficients: Flat, touched: Indices, count: int,
) -> int:  # fmt: skip
    """Add a parallel ray's coefficient to the measured rays that it is made from. Return how many are now `touched`."""
    directions, columns = shape
    for side in range(rays.earlier.shape[1]):
        for later in range(2):
            share = rays.shares[view, side, column, later] * value
            direction = rays.earlier[view, side, column] + later
            first = (direction if direction < directions else 0) * columns + rays.column[side, column]
            for tap in range(rays.taps.shape[2] if share else 0):
                if rays.taps[side, column, tap] == 0:
                    continue
                if coefficients[first + tap] == 0 and count < len(touched):
                    touched[count] = first + tap
                    count += 1
                coefficients[first + tap] += share * rays.taps[side, column, tap]
    return count
