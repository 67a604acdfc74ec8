"""What the ends of the detector show: air that is not zero, a beam that changes, or more of the object.

Air is flat, and a change in the beam moves a whole view at once. The shadow of a wider object slopes. Each amount
here fades in as its evidence grows, so that like slices get like answers.
"""

from dataclasses import dataclass

import numpy as np

from tomodsm.core.padding import WIDEST_OBJECT, end_band, overhang
from tomodsm.core.views import is_offset
from tomodsm.geometry import Scan
from tomodsm.numerics.arrays import Array
from tomodsm.survey.noise import Noise
from tomodsm.survey.statistics import SURE, abrupt, beyond_noise, median, polarity, ramp, robust_sigma

_SECTORS = 8  # Ranges of angle in which the ends are averaged.
_FEWEST_VIEWS = 8  # With fewer, a change in the beam cannot be told from the object.
_ENOUGH_COLUMNS = 16  # The slope over fewer is so noisy that like slices differ in grey level.
_FEWEST_COLUMNS = 3  # For a slope and its scatter.
_ROUNDING = 2e-5  # Of the shadow's depth: what single precision and 16-bit counts leave of exact data.
_SURELY_AIR = 0.01  # Of the shadow's depth. Flat fields and glow leave half this in the air of our measured scans.
_MAYBE_MATERIAL = 0.04  # Far enough above that for noise not to matter in between.
_SOLID = 0.3  # Of the shadow's depth. An end that holds less counts for less overhang, as that is mostly noise.
_BEST_BEAM = 0.05  # The share of the views in which the beam counts as at its brightest.
_ALIKE = 1 / 3  # A jump of the beam is the same at both ends and on average, to within this share.


@dataclass(frozen=True, eq=False)
class Air:
    """All are line integrals, but for `overhang`."""

    offset: float  # What the median view reads in air.
    drift: Array  # (view): what the beam's changes add to that.
    depth: float  # Of the typical view's shadow, at its deepest.
    extremes: tuple[float, float]  # The lowest and highest mean of a band of rays, beyond its noise.
    stripes: float  # The standard deviation, in air, of what differs between columns and not between views.
    unevenness: float  # The same of what changes slowly with column and angle, so that no averaging removes it.
    at_ends: float  # The most material that is seen at an end which should be in air.
    overhang: float  # Columns by which the object typically goes on beyond the detector.

    @classmethod
    def of(cls, sinogram: Array, scan: Scan, noise: Noise, *, level_beam: bool, zero: bool) -> "Air":
        """Measure a (view, column) sinogram. Unless asked for, the beam is taken as steady and the offset as 0."""
        band = max(end_band(scan.columns), min(_ENOUGH_COLUMNS, scan.columns // 6))
        ends = np.stack([sinogram[:, :band], sinogram[:, : -band - 1 : -1]]).astype(float)  # (side, view, inward)
        means = sinogram.mean(axis=1).astype(float)
        sides = [int(scan.left_is_near)] if is_offset(scan) else [0, 1]  # An offset axis has air at one end only.
        ends = ends[sides]
        sign = polarity(means, ends.mean(axis=2))
        stripes = _stripes(ends, noise)
        band = _clear_columns(_nearer_to_air(ends, sign, noise), noise, stripes)
        ends = ends[:, :, :band]
        in_air = _nearer_to_air(ends, sign, noise)  # (view, inward)
        slope, slope_error = _slope(in_air, noise, stripes)
        # At a distance t from its axis, the shadow of a cylinder of radius r is (r^2 - t^2) / t times its slope.
        reach = (WIDEST_OBJECT**2 - 1) * scan.radii[1]
        material, most_material = reach * beyond_noise(slope, slope_error), reach * (slope + 2 * slope_error)
        drift = np.zeros(len(sinogram))
        if level_beam and len(sinogram) >= _FEWEST_VIEWS and band >= _FEWEST_COLUMNS:
            drift = _jumps(ends.mean(axis=2), means)
            drift += _drift(in_air.mean(axis=1) - drift, means - drift, noise.of_band(band), most_material)
            drift -= median(drift)

        order = np.argsort(scan.angles % (2 * np.pi), kind="stable")
        ends, in_air = (ends - drift[:, None])[:, order], (in_air - drift[:, None])[order]
        level = _air_level(in_air, sign, noise, stripes)
        sample = order[:: 1 + len(order) // 32]
        views = sinogram[sample] - drift[sample, None].astype(np.float32)
        # Material must show under the best beam too, and glow slopes as it does.
        least = float(np.quantile(np.abs(level + drift), _BEST_BEAM))
        material = min(material, least) * maybe_material(least, _depth(views - np.float32(level)))
        offset = float(np.sign(level) * max(abs(level) - material, 0)) if zero else 0.0
        views -= np.float32(offset)
        ends -= offset
        depth = _depth(views)
        values, lengths = overhang(views, noise.in_air)  # (side, view)
        lengths *= np.minimum(np.abs(values) / (_SOLID * depth or 1), 1)
        return cls(
            offset,
            drift,
            depth,
            _extremes(views, end_band(scan.columns), noise),
            stripes,
            max(_unevenness(ends, noise, stripes), _ROUNDING * depth),
            _most_at_ends(ends, noise, stripes),
            median(lengths[sides]),
        )

    @property
    def matrix(self) -> float:
        """The most that a faint matrix, too wide to show a slope, could add to every view."""
        return max(self.offset + float(np.quantile(self.drift, _BEST_BEAM)), 0)

    def removed_from(self, sinogram: Array) -> Array:
        """Return the sinogram as a steady beam and a right flat field would have given it."""
        if not self.offset and not self.drift.any():
            return sinogram
        return sinogram - (self.offset + self.drift[:, None]).astype(np.float32)


def maybe_material(level: float, depth: float) -> float:
    """Return from 0 for a level at the detector's ends that is surely air, to 1 for one that may be material."""
    return ramp(level, _SURELY_AIR * depth, _MAYBE_MATERIAL * depth)


def _depth(views: Array) -> float:
    return median(np.abs(views).max(axis=1))


def _nearer_to_air(ends: Array, sign: int, noise: Noise) -> Array:
    """Return each view's end with less in it, or the mean of both where they agree."""
    left_excess = sign * (ends[0] - ends[-1]).mean(axis=1, keepdims=True)
    agree = np.abs(left_excess) <= SURE * noise.of_band(ends.shape[2])
    return np.where(agree, ends.mean(axis=0), np.where(left_excess > 0, ends[-1], ends[0]))


def _stripes(ends: Array, noise: Noise) -> float:
    """Return the scatter from column to column that the (side, view, inward) ends keep, averaged over the views."""
    bends = np.diff(ends.mean(axis=1), 2)  # Their median ignores a container's wall.
    return float(np.sqrt(max(robust_sigma(bends) ** 2 / 6 - noise.in_air**2 / ends.shape[1], 0)))


def _clear_columns(in_air: Array, noise: Noise, stripes: float) -> int:
    """Return how much of the (view, inward) ends to use: less, if only their outer part is flat."""
    band = in_air.shape[1]
    slope = _slope(in_air, noise, stripes)[0]
    for narrower in (band // 2, band // 4, _FEWEST_COLUMNS):
        if _FEWEST_COLUMNS <= narrower < band:
            outer_slope, error = _slope(in_air[:, :narrower], noise, stripes)
            if outer_slope + 3 * error < slope / 2:
                band, slope = narrower, outer_slope
    return band


def _slope(in_air: Array, noise: Noise, stripes: float) -> tuple[float, float]:
    """Return the size of the mean slope of the (view, inward) ends, and its standard error."""
    views, band = in_air.shape
    if band < _FEWEST_COLUMNS:
        return float(np.abs(in_air).max()), 0.0
    inward = np.arange(band) - (band - 1) / 2
    per_column = np.hypot(noise.of_band(band) * np.sqrt(band / views), stripes)
    return abs(float(in_air.mean(axis=0) @ inward / (inward @ inward))), float(per_column / np.sqrt(inward @ inward))


def _extremes(views: Array, band: int, noise: Noise) -> tuple[float, float]:
    means = views[:, : views.shape[1] // band * band].reshape(-1, band).mean(axis=1)
    sigma = max(noise.of_band(band), float(noise.sigmas[0]) / np.sqrt(band))
    return -beyond_noise(min(means.min(), 0), sigma), beyond_noise(max(means.max(), 0), sigma)


def _jumps(ends: Array, means: Array) -> Array:
    """Return the sum of the abrupt steps that both ends and the mean take together. No object does that."""
    steps = np.diff(means)
    together = (np.abs(np.diff(ends) - steps) < _ALIKE * np.abs(steps)).all(axis=0)
    return np.append(0, np.cumsum(steps * (abrupt(means) & together)))


def _drift(levels: Array, means: Array, sigma: float, material: float) -> Array:
    """Return the changes in the air's level, as far as the beam is their cause."""
    changes = levels - levels.mean()
    size = float(changes.std())
    # Noise moves an end too, and so does an object that reaches it.
    otherwise = float(np.hypot(sigma, min(material, np.abs(levels).min())))
    significant = ramp(size, otherwise, 2 * otherwise)
    if not significant:
        return np.zeros(len(levels))
    # The beam takes the view's mean along in full, but in a fan the object's own mass changes as well.
    followed = float(changes @ means / (changes @ changes))
    return changes * significant * ramp(followed, 0.2, 0.5)


def _sector_means(values: Array) -> Array:
    """Return the means over ranges of views, which are the last axis."""
    starts = np.linspace(0, values.shape[-1], min(_SECTORS, values.shape[-1]), endpoint=False).astype(int)
    return np.add.reduceat(values, starts, axis=-1) / np.diff(starts, append=values.shape[-1])


def _air_level(in_air: Array, sign: int, noise: Noise, stripes: float) -> float:
    """Return the level of the ends, over the ranges of views in which they hold least."""
    views, band = in_air.shape
    sectors = _sector_means(in_air.mean(axis=1))
    sigma = noise.of_band(band) / np.sqrt(views / len(sectors))
    level = float(sectors[sign * sectors <= (sign * sectors).min() + SURE * sigma].mean())
    # Something faint may lie within the band, and then the outermost columns are nearer to air.
    outermost = float(in_air[:, :_FEWEST_COLUMNS].mean())
    error, doubt = (np.hypot(noise.of_band(n) / np.sqrt(views), stripes / np.sqrt(n)) for n in (_FEWEST_COLUMNS, band))
    level += (outermost - level) * ramp(sign * (level - outermost), 2 * error, 4 * error)
    return level * ramp(abs(level), 2 * doubt, SURE * doubt)


def _unevenness(ends: Array, noise: Noise, stripes: float) -> float:
    """Return the scatter of the (side, view, inward) ends, averaged over sectors, beyond that of noise."""
    _, views, band = ends.shape
    sectors = _sector_means(ends.mean(axis=2))
    expected = noise.of_band(band) ** 2 * sectors.shape[1] / views + stripes**2 / band
    return float(np.sqrt(max(np.mean(sectors**2) - 2 * expected, 0)))  # Twice, as few sectors are unsure.


def _most_at_ends(ends: Array, noise: Noise, stripes: float) -> float:
    """Return the most that the outermost rays of the (side, view, inward) ends hold, in one view or on average."""
    outermost = ends[:, :, :2]
    one_view = np.abs(outermost).min(axis=2).max()  # The lesser of two rays is no zinger.
    sectors = _sector_means(outermost.mean(axis=2))
    sector_sigma = noise.of_band(2) * np.sqrt(sectors.shape[1] / ends.shape[1])
    return max(
        beyond_noise(one_view, np.hypot(noise.in_air, stripes)),
        beyond_noise(np.abs(sectors).max(), np.hypot(sector_sigma, stripes)),
    )
