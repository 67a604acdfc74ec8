"""The centre of a scan: of each row that holds the sample, by each method, and then of them all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import PerView, Sinogram
from tomodsm.core.weights import Circle
from tomodsm.geometry import BeamLike, ScanGeometry
from tomodsm.geometry.data import checked_scan
from tomodsm.numerics import machine
from tomodsm.preparation.center.estimate import Estimate, combined
from tomodsm.preparation.center.moments import by_moments
from tomodsm.preparation.center.opposite_views import by_opposite_views
from tomodsm.survey.rows import evenly, holds_sample
from tomodsm.survey.surveyor import SurveyOptions, Surveyor
from tomodsm.watcher import doubt

_SURE = 0.25  # Columns. With a smaller standard error, the centre is all but never a whole column off.
# Limits:
_MOST_ROWS = 5
_FEWEST_VIEWS, _FEWEST_COLUMNS = 3, 8


class NoCenterError(ValueError):
    """The data cannot show a centre at all."""


def find_center(sinograms: ArrayLike, geometry: BeamLike) -> float:
    """Return the column index of the rotation axis, to two decimals.

    It is measured from opposite views and from the views' centres of mass, on up to five slices that hold
    the sample. If these disagree, or the data cannot fix it to half a column, a warning is logged.

    Parameters
    ----------
    sinograms
        Line integrals, as (view, column) or (slice, view, column).
    geometry
        A `ParallelBeam`, a `FanBeam` or bare angles. Its `center` is not used.
    """
    stack, scan = checked_scan(sinograms, geometry)
    checks.finite("sinograms", stack)
    stack = stack.reshape(-1, *stack.shape[-2:])
    rows = np.flatnonzero(holds_sample(stack))
    picked = [stack[row].astype(np.float32, order="C") for row in rows[evenly(len(rows), _MOST_ROWS)]]
    return trusted(combined(by_row(picked, scan, machine.cores())), scan.columns)


def by_row(sinograms: Sequence[Sinogram], scan: ScanGeometry, workers: int) -> list[Estimate | None]:
    """Return the centre of each (view, column) sinogram. They must all hold the sample."""
    if not len(sinograms) or len(scan.angles) < _FEWEST_VIEWS or scan.columns < _FEWEST_COLUMNS:
        raise NoCenterError("the centre cannot be found, since the data show no object or too few views; give --center")
    return list(machine.threaded(lambda sinogram: of_slice(sinogram, scan), sinograms, workers))


def trusted(found: Estimate | None, columns: int, first: float = 0, pitch: int = 1) -> float:
    """Return the centre to use, with a notice if it is unsure.

    It is given in the user's columns, of which our first is at `first`, and each is `pitch` wide.
    """
    if found is None or not 0 <= found.column <= columns - 1:
        found = Estimate((columns - 1) / 2, columns)
    center = round(first + pitch * found.column, 2)
    if found.error > _SURE:
        doubt(
            f"the centre, {center:g}, is unsure, by {pitch * min(2 * found.error, columns / 2):.2g} columns or more; "
            "compare trial slices with `tomodsm center`, and give --center, or add --align if the views jump about"
        )
    return center


def of_slice(sinogram: Sinogram, scan: ScanGeometry) -> Estimate | None:
    """Return the centre of one float32 (view, column) sinogram, without its bad views and zingers."""
    scan = replace(scan, center=(scan.columns - 1) / 2)
    survey = Surveyor(scan, SurveyOptions(sparse_zingers=True, zero_air=False, spectrum=False))(sinogram)
    sinogram, scan = survey.sinogram, survey.scan
    if not scan.divergence:
        by_mass = by_moments(sinogram, scan.angles)
        return combined([by_opposite_views(sinogram, scan.angles, by_mass), by_mass])
    found = None
    for _ in range(2):  # A fan is made parallel about a guess, which hardly matters once it is near.
        views, angles = _parallel(sinogram, scan)
        if len(views) < _FEWEST_VIEWS:  # Too little of a turn for that, so this is only a guess.
            guess = by_moments(sinogram, scan.angles)
            return guess and Estimate(guess.column, scan.columns)
        by_mass = _by_fan_moments(views, angles, scan)
        found = combined([by_opposite_views(views, angles, by_mass), by_mass])
        if found is None:
            break
        scan = replace(scan, center=float(np.clip(found.column, 0, scan.columns - 1)))
    return found


def _parallel(sinogram: Sinogram, scan: ScanGeometry) -> tuple[Sinogram, PerView]:
    """Return the (view, column) parallel views that a fan has measured whole, and their angles.

    Each ray keeps its column, so mirror images about the axis stay so.
    """
    circle = Circle.of(scan.angles, 2 * np.pi)
    turns = scan.rays(np.arange(scan.columns))[0]
    ends = (circle.angles[:, None] - np.linspace(turns[0], turns[-1], 9) - circle.angles[0]) % (2 * np.pi)
    before = np.searchsorted(circle.angles - circle.angles[0], ends, side="right") - 1
    angles = circle.angles[~circle.gap[before].any(axis=1)]
    views = np.empty((scan.columns, len(angles)), np.float32)
    order = np.argsort(scan.angles % (2 * np.pi))
    for column, rays in enumerate(sinogram[order].T):
        views[column] = np.interp(angles - turns[column], scan.angles[order], rays, period=2 * np.pi)
    return views.T, angles


def _by_fan_moments(views: Sinogram, angles: PerView, scan: ScanGeometry) -> Estimate | None:
    """Moments need rays that are evenly spaced, and a fan's crowd together toward its edges."""
    first, last = scan.rays(np.array([0, scan.columns - 1]))[1]
    at = scan.column(np.arange(first, last))
    below = np.clip(at.astype(int), 0, scan.columns - 2)
    found = by_moments(views[:, below] * (below + 1 - at) + views[:, below + 1] * (at - below), angles)
    if found is None or abs(first + found.column) * scan.divergence >= 1:
        return None
    return Estimate(float(scan.column(first + found.column)), found.error)
