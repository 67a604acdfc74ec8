"""An axis that tilts in the plane of the detector: a straight line through the centres of several rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import Indices, PerView, Sinograms, Vector
from tomodsm.geometry import BeamLike, ScanGeometry, as_beam
from tomodsm.preparation.center.search import by_row, trusted
from tomodsm.preparation.straightening import straightened_rows
from tomodsm.survey.center.estimate import FINEST, Estimate, combined
from tomodsm.survey.rows import evenly, holds_sample, sample_rows
from tomodsm.watcher import doubt

Upright = Callable[[float, float], tuple[Sinograms, ScanGeometry]]  # Straightens the rows, for a tilt and a centre.

UNSURE_TILT = "the axis may tilt, but by how much is unsure; if the end slices are blurred, give --tilt"
FEWEST_ROWS = 4  # With fewer, a line's misfit says nothing of its error.
# Limits:
_MOST_TILT = 10  # Degrees. Beyond this a row cuts across too many slices to have a centre.
_MOST_ROUNDS, _SETTLED = 4, 0.03  # In columns at the ends.
_MOST_VIEWS, _AT_EACH_END = 240, 8
# Empirical:
_SIGMAS = 4  # A slope must stand out by this many standard errors,
_MATTERS = 0.3  # and move the centre by this many columns from the middle of the sample to its end.
_LEAST_GAIN = 0.4  # A squat sample may show only this share of its tilt. With half of that, it cannot be measured.


@dataclass(frozen=True)
class Axis:
    center: Estimate | None  # In the detector's middle row.
    tilt: float = 0.0  # In degrees, and 0 unless it matters.
    may_tilt: bool = False  # Whether the rows' centres drift, in a way that no tilt was found to explain.

    def notice_if_unsure(self) -> None:
        if self.may_tilt:
            doubt(UNSURE_TILT)


def find_axis(frames: ArrayLike, geometry: BeamLike, *, workers: int | None = None) -> tuple[float, float]:
    """Return the axis's column in the middle row, and its tilt in degrees, for `straightened`.

    The tilt is 0 unless it is sure and matters. `frames` are line integrals, as (view, row, column).
    """
    given = checks.array("frames", frames, "(view, row, column)", (3,))
    checks.finite("frames", given)
    views, count, columns = given.shape
    scan = ScanGeometry.of(as_beam(geometry), columns)
    if len(scan.angles) != views:
        raise ValueError(f"angles has {len(scan.angles)} values, but there are {views} frames; give one a frame")
    rows = sample_rows(count, views, lambda rows, some: given[np.ix_(some, rows)].swapaxes(0, 1))
    some = enough_views(scan.angles)

    def upright(tilt: float, center: float) -> tuple[Sinograms, ScanGeometry]:
        cut = [straightened_rows(given[view], rows, tilt, center, np.zeros(2)) for view in some]
        return np.stack(cut, axis=1), scan.subset(some)

    sinograms = np.ascontiguousarray(given[:, rows].swapaxes(0, 1), np.float32)
    axis = search(sinograms, scan, rows - (count - 1) / 2, upright, checks.workers(workers))
    axis.notice_if_unsure()
    return trusted(axis.center, columns), axis.tilt


def enough_views(angles: PerView) -> Indices:
    """Return views that show the axis about as well as all do: a spread, and those where a half turn's ends meet."""
    order = np.argsort(angles, kind="stable")
    return np.unique(np.r_[order[:_AT_EACH_END], order[evenly(len(order), _MOST_VIEWS)], order[-_AT_EACH_END:]])


def search(sinograms: Sinograms, scan: ScanGeometry, heights: Vector, upright: Upright | None, workers: int) -> Axis:
    """Return the axis from the (row, view, column) sinograms of rows at `heights` from the middle one.

    A tilted row cuts across slices, which biases its centre. So the search is repeated on the rows that are made
    `upright` for a tilt and a centre. Without that function, no tilt is sought.
    """
    holding = np.flatnonzero(holds_sample(sinograms))
    heights = heights[holding]
    centers = by_row([sinograms[row] for row in holding], scan, workers)
    line = _line(heights, centers)
    if upright is None or line is None or not line.matters(heights / _LEAST_GAIN):
        return Axis(combined(centers))
    # The slope that is left falls as the correction grows, at a rate that depends on the sample's shape: 1 for a rod,
    # 0 for a ball, and less for a disc. So the rate is measured too, by the secant method.
    corrected = 0.0
    gain = 1.0
    settled = 2 * _SETTLED / np.ptp(heights)
    for _ in range(_MOST_ROUNDS):
        step = line.slope / gain
        if abs(corrected + step) > math.tan(math.radians(_MOST_TILT)):
            break
        sinograms, some = upright(math.degrees(math.atan(corrected + step)), line.center.column)
        if (rest := _line(heights, by_row([sinograms[row] for row in holding], some, workers))) is None:
            break
        if not corrected or abs(line.slope - rest.slope) > _SIGMAS * rest.slope_error:
            gain = (line.slope - rest.slope) / step
        line, corrected = rest, corrected + step
        if abs(gain) < _LEAST_GAIN / 2:
            break
        if abs(rest.slope) < max(settled * abs(gain), 2 * rest.slope_error):
            total = _Line(rest.center, corrected + rest.slope / gain, rest.slope_error / min(abs(gain), 1))
            return Axis(total.center, round(total.degrees, 3)) if total.matters(heights) else Axis(combined(centers))
    return Axis(combined(centers), may_tilt=True)


@dataclass(frozen=True)
class _Line:
    center: Estimate
    slope: float  # Columns a row.
    slope_error: float

    @property
    def degrees(self) -> float:
        return math.degrees(math.atan(self.slope))

    def matters(self, heights: Vector) -> bool:
        least = max(_SIGMAS * self.slope_error, 2 * _MATTERS / np.ptp(heights))
        return bool(abs(self.slope) > least and abs(self.degrees) < _MOST_TILT)


def _line(heights: Vector, centers: Sequence[Estimate | None]) -> _Line | None:
    usable = [(height, each.column, each.error) for height, each in zip(heights, centers, strict=True) if each]
    if len(usable) < FEWEST_ROWS:
        return None
    heights, columns, errors = np.array(usable).T
    weights = 1 / np.hypot(errors, FINEST)
    (slope, center), covariance = np.polyfit(heights, columns, 1, w=weights, cov="unscaled")
    misfits = columns - center - slope * heights
    excess = max(float(((misfits * weights) ** 2).sum()) / (len(usable) - 2), 1)  # If the errors were too small.
    # What counts is the centre's error where the sample is, which may be far from the middle row.
    error = math.sqrt(max(1 / (weights**2).sum(), np.average(misfits**2, weights=weights**2)))
    return _Line(Estimate(float(center), error), float(slope), math.sqrt(covariance[0, 0] * excess))
