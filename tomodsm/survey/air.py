"""What the ends of the detector show: air that is not zero, a beam that changes, or more of the object.

Air has no slope across the detector, and the shadow of a wider object has one. A change in the beam adds the same to
every ray of a view. Each correction is scaled from 0 to 1 by its significance, so similar slices are treated alike.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import AnyShape, Array, AtEnds, Indices, PerView, Sinogram, Vector
from tomodsm.core.padding import WIDEST_OBJECT, end_band, end_means, overhang
from tomodsm.core.views import is_offset
from tomodsm.geometry import ScanGeometry
from tomodsm.survey.noise import Noise
from tomodsm.survey.statistics import (
    SURE,
    abrupt,
    beyond_noise,
    mean,
    mean_along,
    median,
    polarity,
    quantile,
    ramp,
    robust_sigma,
)

_FEWEST_VIEWS = 8  # Limit: with fewer, a change in the beam cannot be told from the object.
# Chosen, each for the reason beside it:
_FEWEST_COLUMNS = 3  # For a slope and its scatter.
_HALF_TURN = 0.9 * math.pi  # Over so much, material at the ends returns to its level, and cannot give a straight line.
_STRAIGHT = 1.5  # Times the noise: what a straight line may leave, with a margin for the noise's own estimate.
_QUANTISATION = 2e-5  # Of the peak line integral: what single precision and 16-bit counts leave of exact data.
# Empirical:
_SECTORS = 8  # Ranges of angle in which the ends are averaged.
_ENOUGH_COLUMNS = 16  # The slope over fewer is so noisy that like slices differ in grey level.
_SOLID = 0.3  # Of the peak line integral. An end that holds less counts for less overhang, as that is mostly noise.
_BRIGHTEST_SHARE = 0.05  # The share of the views in which the beam counts as at its brightest.
_BEAM_REGRESSION = 0.2, 0.5  # The slope of the views' means on their ends: below it no drift, above it all drift.
_JUMP_TOLERANCE = 1 / 3  # A jump of the beam is the same at both ends and on average, to within this share.
# Empirical, from trials on measured scans:
_SURELY_AIR = 0.01  # Of the peak line integral. Flat fields and glow leave half this in the air of our measured scans.
_MAYBE_MATERIAL = 0.04  # Far enough above that for noise not to matter in between.


@dataclass(frozen=True, eq=False)
class Air:
    """All are line integrals, but for `overhang`."""

    offset: float  # What the median view reads in air.
    drift: Array  # (view): what the beam's changes add to that.
    peak: float  # The typical view's greatest line integral.
    extremes: tuple[float, float]  # The lowest and highest mean of a band of rays, beyond its noise.
    stripes: float  # The standard deviation, in air, of what differs between columns and not between views.
    unevenness: float  # The same of what changes slowly with column and angle, so that no averaging removes it.
    at_ends: float  # The most material that is seen at an end which should be in air.
    overhang: float  # Columns by which the object typically goes on beyond the detector.
    ends: AtEnds  # The mean of the outermost `end_band` columns, as they were measured.

    @property
    def matrix(self) -> float:
        """The most that a faint matrix, too wide to show a slope, could add to every view."""
        return max(self.offset + quantile(self.drift, _BRIGHTEST_SHARE), 0)

    def removed_from(self, sinogram: Sinogram) -> Sinogram:
        """Return the sinogram as a steady beam and a right flat field would have given it."""
        if not self.offset and not self.drift.any():
            return sinogram
        return sinogram - (self.offset + self.drift[:, None]).astype(np.float32)


class AirGauge:
    """Reads the ends of a (view, column) sinogram."""

    def __init__(self, sinogram: Sinogram, scan: ScanGeometry, noise: Noise) -> None:
        self._sinogram, self._scan, self._noise = sinogram, scan, noise
        band = max(end_band(scan.columns), min(_ENOUGH_COLUMNS, scan.columns // 6))
        # An offset axis has air at one end only.
        ends = _Ends(sinogram, [int(scan.left_is_near)] if is_offset(scan) else [0, 1], band)
        self._means = mean_along(sinogram)
        self._sign = polarity(self._means, ends.means)
        self._stripes = _stripes(ends, noise)
        in_air = _InAir.of(ends, self._sign, noise)
        if (band := _clear_columns(in_air, noise, self._stripes)) < ends.band:
            ends = _Ends(sinogram, ends.sides, band)
            in_air = _InAir.of(ends, self._sign, noise)
        self._ends, self._in_air = ends, in_air
        slope, slope_error = _slope(in_air, noise, self._stripes)
        # At a distance t from its axis, the shadow of a cylinder of radius r is (r^2 - t^2) / t times its slope.
        reach = (WIDEST_OBJECT**2 - 1) * scan.radii[1]
        self._material = reach * beyond_noise(slope, slope_error)
        self._most_material = reach * (slope + 2 * slope_error)

    def drift(self) -> PerView:
        """Return what the beam's changes add to each view, as far as this sinogram shows them."""
        ends, means = self._ends, self._means
        if len(means) < _FEWEST_VIEWS or ends.band < _FEWEST_COLUMNS:
            return np.zeros(len(means))
        drift = _jumps(ends.means, means)
        levels = _without_passing_parts(self._in_air.levels - drift, ends)
        sigma, is_half_turn = self._noise.of_band(ends.band), np.ptp(self._scan.angles) > _HALF_TURN
        trend = _trend(levels, means - drift, sigma) if is_half_turn else 0
        drift += trend + _drift(levels - trend, means - drift - trend, sigma, self._most_material)
        return drift - median(drift)

    def air(self, drift: PerView, zero: bool) -> Air:
        """Measure the air, for a beam with this drift. Unless asked to `zero` it, the offset is taken as 0."""
        sinogram, scan, noise = self._sinogram, self._scan, self._noise
        ends, in_air, sign, stripes = self._ends, self._in_air, self._sign, self._stripes
        order = np.argsort(scan.angles % (2 * np.pi), kind="stable")
        steady = _InAir((in_air.levels - drift)[order], in_air.profile - mean(drift))
        band_level = _air_level(steady, sign, noise, stripes)
        sample = order[:: 1 + len(order) // 32]
        views = sinogram[sample] - drift[sample, None].astype(np.float32)
        surely_air = _SURELY_AIR * _peak(views - np.float32(band_level))
        may_be_wall = ramp(abs(band_level), surely_air / 2, surely_air)
        level = band_level + may_be_wall * (_outside_walls(band_level, steady, sign, noise, stripes) - band_level)
        # Material at the ends cannot exceed their level in the brightest views. Scatter slopes as material does, so a
        # level below `_SURELY_AIR` counts as air whatever its slope.
        least_level = quantile(np.abs(level + drift), _BRIGHTEST_SHARE)
        if material := min(self._material, least_level):
            material *= maybe_material(least_level, _peak(views - np.float32(level)))
        offset = math.copysign(max(abs(level) - material, 0), level) if zero else 0.0
        views -= np.float32(offset)
        peak = _peak(views)
        values, lengths = overhang(views, noise.in_air)  # (side, view)
        lengths *= np.minimum(np.abs(values) / (_SOLID * peak or 1), 1)
        outermost = np.array([end[:, :2].T for end in ends.rays]) - (drift + offset)  # (side, inward, view)
        uneven = ends.means - drift - mean(steady.levels) + level - offset
        return Air(
            offset,
            drift,
            peak,
            _extremes(views, end_band(scan.columns), noise),
            stripes,
            max(_unevenness(uneven[:, order], ends.band, noise, stripes), _QUANTISATION * peak),
            _most_at_ends(outermost[..., order], noise, stripes),
            median(lengths[ends.sides]),
            end_means(sinogram),
        )


def maybe_material(level: float, peak: float) -> float:
    """Return from 0 for a level at the detector's ends that is surely air, to 1 for one that may be material."""
    return ramp(level, _SURELY_AIR * peak, _MAYBE_MATERIAL * peak)


def _peak(views: Sinogram) -> float:
    return median(np.abs(views).max(axis=1))


class _Ends:
    """The outermost `band` columns, on the left (side 0), the right (1) or both."""

    def __init__(self, sinogram: Sinogram, sides: list[int], band: int) -> None:
        self.sides, self.band = sides, band
        self.rays = [sinogram[:, : -band - 1 : -1] if side else sinogram[:, :band] for side in sides]  # (view, inward)
        self.means = np.array([mean_along(sinogram[:, -band:] if side else sinogram[:, :band]) for side in sides])

    def profiles(self, weights: AtEnds) -> Array:
        """Return the (side, inward) sums over the views, with (side, view) `weights`."""
        return np.array([np.einsum("v,vc->c", *pair) for pair in zip(weights, self.rays, strict=True)])


@dataclass(frozen=True, eq=False)
class _InAir:
    """Each view's end with less in it, or the mean of both where they agree."""

    levels: Array  # (view)
    profile: Array  # (inward): the mean over the views.

    @classmethod
    def of(cls, ends: _Ends, sign: int, noise: Noise) -> "_InAir":
        left_excess = sign * (ends.means[0] - ends.means[-1])
        left = np.where(np.abs(left_excess) <= SURE * noise.of_band(ends.band), 0.5, left_excess < 0)
        shares = np.array([left, 1 - left]) if len(ends.sides) == 2 else np.ones_like(ends.means)
        return cls((shares * ends.means).sum(axis=0), ends.profiles(shares).sum(axis=0) / len(left))


def _stripes(ends: _Ends, noise: Noise) -> float:
    """Return the scatter from column to column that the ends keep, averaged over the views."""
    views = ends.means.shape[1]
    profiles = ends.profiles(np.full(ends.means.shape, 1 / views))
    bends = profiles[:, :-2] - 2 * profiles[:, 1:-1] + profiles[:, 2:]  # Second differences have variance 6.
    expected = noise.in_air**2 / views
    # The two ends' stripes would add up in their difference. If they cancel there, they are a centred wall.
    sigma = min(robust_sigma(bends), robust_sigma(bends[0] - bends[1]) if len(bends) == 2 else math.inf)
    return math.sqrt(max(sigma**2 / 6 - 2 * expected, 0))  # Twice, as a margin for so few columns.


def _clear_columns(in_air: _InAir, noise: Noise, stripes: float) -> int:
    """Return how many columns of each end to use: fewer, if the outer ones have clearly under half the slope."""
    band = len(in_air.profile)
    slope = _slope(in_air, noise, stripes)[0]
    for narrower in (band // 2, band // 4, _FEWEST_COLUMNS):
        if _FEWEST_COLUMNS <= narrower < band:
            outer_slope, error = _slope(_InAir(in_air.levels, in_air.profile[:narrower]), noise, stripes)
            if outer_slope + 3 * error < slope / 2:
                band, slope = narrower, outer_slope
    return band


def _slope(in_air: _InAir, noise: Noise, stripes: float) -> tuple[float, float]:
    """Return the size of the mean slope of the ends, and its standard error."""
    views, band = len(in_air.levels), len(in_air.profile)
    if band < _FEWEST_COLUMNS:
        return float(np.abs(in_air.levels).max()), 0.0
    inward = np.arange(-(band - 1) / 2, band / 2)
    squares = band * (band**2 - 1) / 12
    per_column = math.hypot(noise.of_band(band) * math.sqrt(band / views), stripes)
    return abs(float(in_air.profile @ inward)) / squares, per_column / math.sqrt(squares)


def _extremes(views: Sinogram, band: int, noise: Noise) -> tuple[float, float]:
    means = mean_along(views[:, : views.shape[1] // band * band].reshape(-1, band))
    sigma = max(noise.of_band(band), float(noise.sigmas[0]) / math.sqrt(band))
    return -beyond_noise(min(means.min(), 0), sigma), beyond_noise(max(means.max(), 0), sigma)


def _jumps(ends: AtEnds, means: PerView) -> PerView:
    """Return the running sum of the beam's jumps: abrupt steps that are equal at both ends and in the view's mean."""
    if not (is_abrupt := abrupt(means)).any():
        return np.zeros(len(means))
    steps = np.diff(means)
    together = (np.abs(np.diff(ends) - steps) < _JUMP_TOLERANCE * np.abs(steps)).all(axis=0)
    return np.append(0, np.cumsum(steps * (is_abrupt & together)))


def _without_passing_parts(levels: PerView, ends: _Ends) -> PerView:
    """Return the levels, bridged over the views in which a part of the object gives every end an unusual slope."""
    inward = np.arange(-(ends.band - 1) / 2, ends.band / 2, dtype=np.float32)
    slopes = [np.einsum("vc,c->v", rays, inward) for rays in ends.rays]
    changes = np.array([each - median(each) for each in slopes])
    is_clear = np.abs(changes).min(axis=0) <= SURE * robust_sigma(changes)
    is_clear[1:-1] &= is_clear[:-2] & is_clear[2:]  # The top of a part's shadow has no slope.
    if is_clear.all() or not is_clear.any():
        return levels
    return np.interp(np.arange(len(levels)), np.flatnonzero(is_clear), levels[is_clear])


def _trend(levels: PerView, means: PerView, sigma: float) -> PerView:
    """Return the straight line by which a beam fades, if the air's level follows one, and the views' means do too."""
    times = np.linspace(-1, 1, len(levels))
    line = times * (levels @ times) / (times @ times)
    size, left = math.sqrt(line @ line), math.sqrt(mean((levels - mean(levels) - line) ** 2))
    if size <= SURE * sigma or left > _STRAIGHT * sigma:
        return np.zeros(len(levels))
    return line * ramp(size, SURE * sigma, 2 * SURE * sigma) * ramp(float(line @ means) / size**2, *_BEAM_REGRESSION)


def _drift(levels: PerView, means: PerView, sigma: float, material: float) -> PerView:
    """Return the changes in the air's level, as far as the beam is their cause."""
    changes = levels - mean(levels)
    size = math.sqrt(mean(changes**2))
    # The changes must exceed what noise, or material that reaches the ends, could cause.
    explained = math.hypot(sigma, min(material, np.abs(levels).min()))
    significant = ramp(size, explained, 2 * explained)
    if not significant:
        return np.zeros(len(levels))
    # Drift moves the views' means with slope 1. The threshold is lower, since a fan's object changes them too.
    slope = float(changes @ means / (changes @ changes))
    return changes * significant * ramp(slope, *_BEAM_REGRESSION)


def _sector_means(values: AnyShape) -> AnyShape:
    """Return the means over ranges of views, which are the last axis."""
    starts, sizes = _sectors(values.shape[-1])
    return np.add.reduceat(values, starts, axis=-1) / sizes


@functools.lru_cache(maxsize=8)
def _sectors(views: int) -> tuple[Indices, Vector]:
    starts = np.linspace(0, views, min(_SECTORS, views), endpoint=False).astype(int)
    return starts, np.diff(starts, append=views)


def _air_level(in_air: _InAir, sign: int, noise: Noise, stripes: float) -> float:
    """Return the level of the ends, over the ranges of views in which they hold least."""
    views, band = len(in_air.levels), len(in_air.profile)
    sectors = _sector_means(in_air.levels)
    sigma = noise.of_band(band) / math.sqrt(views / len(sectors))
    level = mean(sectors[sign * sectors <= (sign * sectors).min() + SURE * sigma])

    def error_of(columns: int) -> float:
        return math.sqrt(noise.of_band(columns) ** 2 / views + stripes**2 / columns)

    # If the outer columns read significantly less, the band holds faint material, and they give the level.
    error = error_of(band)
    for columns in (max(band // 2, _FEWEST_COLUMNS), _FEWEST_COLUMNS):
        outer, outer_error = mean(in_air.profile[:columns]), error_of(columns)
        share = ramp(sign * (level - outer), 2 * outer_error, 4 * outer_error)
        level += share * (outer - level)
        error += share * (outer_error - error)
    return level * ramp(abs(level), 2 * error, SURE * error)


def _outside_walls(level: float, in_air: _InAir, sign: int, noise: Noise, stripes: float) -> float:
    """Return the level, lowered toward zero until no run of columns from the end is a standard error below it.

    The wall of a tube that nearly fills the detector lies within even the outermost few.
    """
    counts = np.arange(1, min(len(in_air.profile) // 2, _ENOUGH_COLUMNS // 2) + 1)
    errors = np.sqrt([noise.of_band(count) ** 2 / len(in_air.levels) + stripes**2 / count for count in counts.tolist()])
    bounds = sign * np.cumsum(in_air.profile[: len(counts)]) / counts + errors
    return sign * min(sign * level, max(float(bounds.min(initial=np.inf)), 0))


def _unevenness(levels: AtEnds, band: int, noise: Noise, stripes: float) -> float:
    """Return the scatter of the ends' (side, view) levels, averaged over sectors, beyond that of noise."""
    sectors = _sector_means(levels)
    expected = noise.of_band(band) ** 2 * sectors.shape[1] / levels.shape[1] + stripes**2 / band
    return math.sqrt(max(mean(sectors**2) - 2 * expected, 0))  # Twice, as a margin for so few sectors.


def _most_at_ends(outermost: Array, noise: Noise, stripes: float) -> float:
    """Return the most that the (side, inward, view) outermost rays hold, in one view or on average."""
    first, second = outermost[:, 0], outermost[:, -1]
    one_view = np.minimum(np.abs(first), np.abs(second)).max()  # The lesser of two, to ignore zingers.
    sectors = _sector_means(first + second) / 2
    sector_sigma = noise.of_band(2) * math.sqrt(sectors.shape[1] / first.shape[1])
    return max(
        beyond_noise(one_view, math.hypot(noise.in_air, stripes)),
        beyond_noise(np.abs(sectors).max(), math.hypot(sector_sigma, stripes)),
    )
