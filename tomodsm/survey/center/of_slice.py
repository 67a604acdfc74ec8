"""The centre of one sinogram, by both methods together."""

from dataclasses import replace

import numpy as np

from tomodsm.axes import PerView, Sinogram
from tomodsm.core.weights import Circle
from tomodsm.geometry import ScanGeometry
from tomodsm.survey.center.estimate import Estimate, combined
from tomodsm.survey.center.moments import by_moments
from tomodsm.survey.center.opposite_views import by_opposite_views
from tomodsm.survey.surveyor import SurveyOptions, Surveyor

SURE_ERROR = 0.25  # Columns. With a smaller standard error, the centre is all but never a whole column off.
_FEWEST_VIEWS, _FEWEST_COLUMNS = 3, 8  # Limit.


def can_show_center(scan: ScanGeometry) -> bool:
    return len(scan.angles) >= _FEWEST_VIEWS and scan.columns >= _FEWEST_COLUMNS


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
