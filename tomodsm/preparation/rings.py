"""Ring removal. A detector column that reads wrong is a stripe in the sinogram, and a ring in the slice.

As in Vo, Atwood and Drakopoulos (2018), each column is sorted along the views. Neighbouring columns then see nearly the
same values, so a stripe stands out even if it depends on the brightness or lasts for part of the scan. Here only a few
levels of brightness are kept, which is much quicker, and what looks like an edge of the sample is left alone.
"""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from tomodsm import checks
from tomodsm.axes import AnyShape, Array, PerColumn, PerView, Sinogram, Sinograms, Vector
from tomodsm.numerics import machine
from tomodsm.preparation.bands import ERRATIC, STUCK, find_bands
from tomodsm.preparation.gains import find_gains
from tomodsm.survey.repair import repair
from tomodsm.survey.statistics import MEDIAN_SIZE, median_along, robust_sigma

Profiles = Array  # (level, column), or (level, 1) for what all the columns share.

# Limits:
FEWEST = 16  # Views, and columns.
GROUPS = 128  # Of consecutive views, which are averaged before the sorting.
TILE, HALO = 32, 8  # Rows whose gains are found together, and those beside them that count too.
# Empirical, from trials on scans with added stripes:
_LEVELS = 8
_VIEWS_A_LEVEL = 20  # With fewer, the sample's detail does not average out of a level.
_NEIGHBOURS = 11  # Columns among which one is judged.
_NARROW = 3  # Columns. Up to this width a stripe is judged by the two columns on either side.
_LAYERED = 0.06  # Where more than this share of the columns start such a stripe, they are a sample's layers.
_WIDEST = 1 / 32  # Of the detector. What is wider is taken for the sample.
_STRONG = 4  # Standard deviations of the ordinary stripes.
_MISS, _BRIDGE_NOISE = 3, 0.7  # What ordinary stripes do to a run's two sides, and to its bridge, for each column.
_BEND_NOISE = 7.5  # Over a window's width: the standard deviations by which they bend the background in it.
_FINEST_RIPPLE = 0.7  # Columns.
_EDGE = 10  # A stripe stands out this many times more than the background bends round it.
_DETAIL = 2  # Standard deviations of the stripes, from which a ripple is the sample's detail.
_STRETCHES = 12  # Parts of the detector, in each of which the stripes are measured.
_TWINNED, _SLACK = 3, 1  # Standard deviations of the stripes; and columns by which a twin may be out of place.
_AIR = 0.01  # Of the sinogram's range.
_ROWS_BESIDE = 5  # Among which a twin must last.
_QUIETEST = 2  # Stripes are at most so many times as strong as in the quietest stretch. More is a layered sample.


def remove_rings(sinogram: ArrayLike) -> AnyShape:
    """Return line integrals without their stripes: one (view, column) sinogram, or a (slice, view, column) stack.

    The views are in the order of the scan.
    """
    given = checks.array("sinogram", sinogram, "(view, column) or (slice, view, column)", (2, 3))
    if min(given.shape[-2:]) < FEWEST:
        raise ValueError(f"ring removal needs at least {FEWEST} views and columns, got {given.shape}; leave it out")
    cleaned = given.astype(np.float32, order="C")
    if not checks.is_finite(cleaned):
        checks.finite("sinogram", given)

    def clean(one: Sinogram) -> None:
        subtract_stripes(one)
        repair(one)

    machine.by_slice(clean, machine.cores(), cleaned.reshape(-1, *cleaned.shape[-2:]))
    return cleaned


def subtract_stripes(sinogram: Sinogram) -> None:
    """Change a whole sinogram in place. Its faulty columns are left as NaN."""
    group = groups(len(sinogram))
    sinogram -= find_stripes(group_means(sinogram[None], group)[0], len(sinogram))[group]


def groups(views: int) -> PerView:
    """Return the group of each view."""
    return np.arange(views) * min(views, GROUPS) // views


def group_means(sinograms: Sinograms, group: PerView) -> Sinograms:
    parts = np.split(sinograms, np.flatnonzero(np.diff(group)) + 1, axis=1)
    return np.stack([part.mean(axis=1) for part in parts], axis=1)


def find_stripes(means: Sinogram, views: int) -> Sinogram:
    """Return the stripes in the (group, column) means of so many views. They are NaN in a faulty column."""
    bands = find_bands(means).astype(np.float32)
    repair(means := means - bands)
    faulty = _is_stuck(means) | _is_erratic(means)
    repair(means := np.where(faulty, np.float32("nan"), means))
    stripes = _stripes_by_rank(means, int(np.clip(views // _VIEWS_A_LEVEL, 1, _LEVELS)))
    stripes[:, faulty] = np.nan
    return stripes + bands


def find_stripes_in_rows(means: Sinograms, own: slice, views: int, centers: Vector, workers: int) -> Sinograms:
    """Return the (row, group, column) stripes of the `own` rows of (row, group, column) means of so many views.

    A pixel is first judged by the rows beside it too. So the own rows start at a multiple of `TILE`, and have `HALO`
    more to each side as far as the detector goes. `centers` has the axis's column in each of the own rows.
    """
    rows = range(len(means))[own]
    stripes = np.zeros((len(rows), *means.shape[1:]), np.float32)

    def one_tile(first: int) -> None:
        tile, start = rows[first : first + TILE], max(rows[first] - HALO, 0)
        gains = find_gains(means[start : tile.stop + HALO])
        stripes[first : first + TILE] = gains[tile.start - start : tile.stop - start]

    def one_row(at: int) -> None:
        stripes[at] += find_stripes(means[rows[at]] - stripes[at], views)

    def spare_the_sample(first: int) -> None:
        tile = stripes[first : first + TILE]
        # A rod's rim, or its fringe, may be fainter than the pixels' gains. Those average out over the tile's rows.
        shared = np.median(np.nan_to_num(tile.mean(axis=1)), axis=0)
        tile -= of_the_sample(shared, centers[first : first + TILE].mean()).astype(np.float32)
        # A wire or a tube goes on in the rows beside, and a pixel's own fault does not.
        lasting = ndimage.median_filter(np.nan_to_num(tile.mean(axis=1)), _ROWS_BESIDE, mode="mirror", axes=0)
        for row, profile, center in zip(tile, lasting, centers[first:], strict=False):
            row -= of_the_sample(profile, center).astype(np.float32)

    machine.each(one_tile, range(0, len(rows), TILE), workers)
    machine.each(one_row, range(len(rows)), workers)
    machine.each(spare_the_sample, range(0, len(rows), TILE), workers)
    return stripes


def of_the_sample(profile: PerColumn, center: float) -> PerColumn:
    """Return the strong stripes that are on both sides of the axis, as a wire's or a tube's shadow is.

    A faulty column seldom has a twin just opposite.
    """
    columns = np.arange(len(profile))
    is_near = np.abs(columns - center) <= len(columns) / 4  # Stripes may be strongest in the thick of the sample.
    least = _TWINNED * max(robust_sigma(profile), robust_sigma(profile[is_near]))
    is_twinned = np.zeros(len(columns), bool)
    for signed in (profile, -profile):
        opposite = np.interp(2 * center - columns, columns, ndimage.maximum_filter1d(signed, 2 * _SLACK + 1), 0, 0)
        is_twinned |= (signed > least) & (opposite > np.maximum(least, signed / 2))
    # The remover spreads a part of such a shadow over the columns beside it.
    return profile * ndimage.binary_dilation(is_twinned, iterations=_SLACK)


def _is_stuck(means: Sinogram) -> PerColumn:
    change = np.abs(np.diff(means, axis=0)).mean(axis=0)
    is_air = np.abs(means).max(axis=0) <= _AIR * np.ptp(means)  # It has no noise if it was masked or clipped.
    return (change < STUCK * ndimage.median_filter(change, _NEIGHBOURS)) & ~_at_the_ends(is_air)


def _at_the_ends(marked: PerColumn) -> PerColumn:
    return np.logical_and.accumulate(marked) | np.logical_and.accumulate(marked[::-1])[::-1]


def _is_erratic(means: Sinogram) -> PerColumn:
    """Return which columns of (group, column) means scatter far more than their neighbours, which agree."""
    wide = np.pad(means.astype(float), ((0, 0), (2, 2)), "reflect")
    left, right = wide[:, :-4], wide[:, 4:]  # Two away, since faulty pixels often come in pairs.
    strays = (means - (left + right) / 2).std(axis=0)
    rise = (right - left).mean(axis=0)
    # A thin wall that wobbles strays too, but the level steps up across it.
    sides_differ = np.hypot((right - left).std(axis=0), (rise - ndimage.median_filter(rise, _NEIGHBOURS)) / 2)
    return strays > np.maximum(ERRATIC * ndimage.median_filter(strays, _NEIGHBOURS), 2 * sides_differ)


def _stripes_by_rank(means: Sinogram, count: int) -> Sinogram:
    """Return the stripes in (group, column) means, found in `count` levels from each column's least to its most."""
    by_column = np.ascontiguousarray(means.T)
    order = np.argsort(by_column, axis=1)
    ranks = (np.arange(len(means)) + 0.5) / len(means) * count - 0.5
    shares = np.array([np.interp(ranks, np.arange(count), level) for level in np.eye(count)])  # (level, rank)
    ranked = np.take_along_axis(by_column, order, axis=1)
    levels = np.einsum("lr,cr->lc", shares / shares.sum(axis=1, keepdims=True), ranked)
    sigma = _size(np.diff(levels, 4)) / np.sqrt(70)  # Fourth differences multiply a variance by 70.
    found = np.zeros_like(levels)
    for find in (_narrow_stripes, _strong_stripes, _weak_stripes):
        found += find(levels - found, sigma)
    stripes = np.empty(by_column.shape, np.float32)
    np.put_along_axis(stripes, order, np.einsum("lc,lr->cr", found, shares), axis=1)
    return np.ascontiguousarray(stripes.T)


def _narrow_stripes(levels: Profiles, sigma: Profiles) -> Profiles:
    """Return the short runs of (level, column) profiles that stand out, between sides that point at each other."""
    rest = levels.copy()
    for width in range(1, _NARROW + 1):
        windows = sliding_window_view(rest, width + 4, axis=1)  # (level, first column, column)
        sides = [0, 1, -2, -1]
        powers = np.vander(np.arange(width + 4), 4)
        bridge = powers[2:-2] @ np.linalg.inv(powers[sides])  # Gives the cubic through the sides, within the run.
        excess = windows[..., 2:-2] - np.einsum("lfs,cs->lfc", windows[..., sides], bridge)
        least_excess = np.maximum(excess.min(axis=2), -excess.max(axis=2))
        left_slope = windows[..., 1] - windows[..., 0]
        right_slope = windows[..., -1] - windows[..., -2]
        miss = windows[..., -2] - windows[..., 1] - (left_slope + right_slope) * (width + 1) / 2
        stands_out = least_excess > _STRONG * (np.abs(miss) - _MISS * width * sigma)
        # The bridge is noisier the longer it is.
        stands_out &= least_excess > _STRONG * _BRIDGE_NOISE * (1 + width) * sigma
        stands_out &= least_excess > (2 * width - 1) * (np.abs(left_slope) + np.abs(right_slope))
        stands_out &= stands_out.mean(axis=1, keepdims=True) < _LAYERED
        for inside in range(width):
            rest[:, 2 + inside :][:, : stands_out.shape[1]] -= excess[..., inside] * stands_out
    return levels - rest


def _strong_stripes(levels: Profiles, sigma: Profiles) -> Profiles:
    """Return what stands far out of (level, column) profiles, narrow first.

    A stripe has the same background on both sides. A tube's wall has air on one side only.
    """
    rest = levels
    for reach in _octaves(2, max(_WIDEST * levels.shape[1], 4)):
        window = 2 * round(reach) + 1
        detail = rest - _smoothed(_median(rest, window), 2 * reach)
        bend = _median(detail, window)
        excess = detail - bend
        edge = np.maximum(ndimage.maximum_filter1d(np.abs(bend), window) - _BEND_NOISE * sigma / window, 0)
        rest = rest - excess * (np.abs(excess) > np.maximum(_STRONG * sigma, _EDGE * edge))
    return levels - rest


def _weak_stripes(levels: Profiles, sigma: Profiles) -> Profiles:
    """Return the ripple of (level, column) profiles at each scale, but for where it is much greater than elsewhere."""
    stripes, finer = np.zeros_like(levels), levels
    for scale in _octaves(_FINEST_RIPPLE, max(_WIDEST * levels.shape[1] / 2, 2)):
        coarser = _smoothed(levels, scale)
        ripple = finer - coarser
        local = np.sqrt(ndimage.gaussian_filter1d(ripple**2, max(scale, 1.5), mode="nearest"))
        excess = np.minimum(local / (_DETAIL * np.minimum(_size(ripple), sigma)), 1e3)
        stripes += ripple / (1 + excess**4)
        finer = coarser
    return stripes


def _size(values: Profiles) -> Profiles:
    """Return the (level, 1) standard deviation of the bulk of (level, column) values."""
    sizes = np.abs(values) / MEDIAN_SIZE
    stretches = np.array_split(sizes, min(_STRETCHES, values.shape[1] // 8), axis=1)
    quietest = np.min([median_along(stretch) for stretch in stretches], axis=0)
    return np.minimum(median_along(sizes), _QUIETEST * quietest)[:, None] + 1e-100


def _octaves(first: float, most: float) -> list[float]:
    return list(itertools.takewhile(lambda scale: scale <= most, (first * 2**k for k in itertools.count())))


def _median(levels: Profiles, window: int) -> Profiles:
    reach = window // 2
    padded = np.pad(levels, ((0, 0), (reach, reach)), "symmetric")
    medians = ndimage.median_filter(padded.ravel(), window)  # SciPy is quickest in one dimension.
    return medians.reshape(padded.shape)[:, reach:-reach]


def _smoothed(levels: Profiles, scale: float) -> Profiles:
    """Smooth by a Gaussian, and add back the smoothed remainder, so that a parabola stays (Tukey's twicing)."""
    gaussian = np.exp(-((np.linspace(0, np.pi, levels.shape[1], endpoint=False) * scale) ** 2) / 2)
    return fft.idct(fft.dct(levels) * gaussian * (2 - gaussian))
