"""How far an object reaches in the directions that a limited angle does not show.

There the shadows bound nothing, and the outline runs on to the edge of the field. A normalisation map of so long a
shape makes the object too dark. But any range of views gives the object's centre of mass, and its variance in every
direction. A solid object reaches about as many standard deviations from that centre in one direction as in another.
"""

import numpy as np

from tomodsm.axes import Array, PerView, Polygon, Sinogram, Vector
from tomodsm.core import polygon
from tomodsm.core.domain import bounds
from tomodsm.core.weights import Circle
from tomodsm.geometry import ScanGeometry
from tomodsm.survey.shadows import Extents, unlikeness
from tomodsm.survey.statistics import ramp

# Limits:
_STEP = 0.1  # Radians between the directions in which the outline is bounded.
_FEWEST_VIEWS = 8  # For three moments and their scatter.
# Empirical, from trials on limited-angle scans:
_MARGIN, _SIGMAS = 1.05, 4  # Times the reach; and standard errors that are added to the variance.
_SOLID = 0.12, 0.2  # The views' misfit to a uniform body's. Over this range the bound fades out, to twice as far.


class UnseenBounds:
    def __init__(self, scan: ScanGeometry) -> None:
        half_turn = Circle.of(scan.angles, np.pi)
        gaps = zip(half_turn.angles[half_turn.gap], half_turn.spacing[half_turn.gap], strict=True)
        unseen = np.array([start + step for start, width in gaps for step in np.arange(_STEP, width - _STEP, _STEP)])
        self._scan, self._normals = scan, np.append(unseen, unseen + np.pi)

    @property
    def are_needed(self) -> bool:
        return len(self._normals) > 0 and len(self._scan.angles) >= _FEWEST_VIEWS

    def likely_part(self, body: Polygon, views: Sinogram, shadows: Extents) -> Polygon:
        """Return the part of an outline that the object is likely to fill."""
        scan, columns = self._scan, np.arange(self._scan.columns)
        turns, offsets = scan.rays(columns)
        views = views * ((shadows[:, :1] - 1 <= columns) & (columns <= shadows[:, 1:] + 1))
        masses = views * np.cos(turns) ** 3  # A fan's rays crowd together toward its edges.
        totals = masses.sum(axis=1, keepdims=True)
        if totals.min() * totals.max() <= 0:
            return body
        shares = masses / totals
        # Not BLAS, whose threads would fight ours.
        means, squares, mean_turns = np.einsum("vc,kc->kv", shares, np.array([offsets, offsets**2, turns]))
        angles = scan.angles + mean_turns
        center = np.linalg.lstsq(_first(angles), means, rcond=None)[0]
        distances = 1 + scan.divergence * (_first(angles + np.pi / 2) @ center)  # From the source, over the axis's.
        variances = (squares - means**2) * distances**2
        if variances.min() <= 0:
            return body
        inverse = np.linalg.pinv(_second(angles))
        scatter = (variances - _second(angles) @ inverse @ variances).std()
        predictor = _second(self._normals) @ inverse  # (unseen direction, view)
        unseen = predictor @ variances + _SIGMAS * scatter * np.linalg.norm(predictor, axis=1)
        normals, edges = bounds(scan, shadows)
        deviations = ((edges - _first(normals) @ center) / np.sqrt(np.repeat(variances, 2))).max()
        reaches = _MARGIN * deviations * np.sqrt(np.maximum(unseen, variances.min() / 4))

        def within(scale: float) -> Polygon:
            return polygon.clip(body, self._normals, _first(self._normals) @ center + scale * reaches)

        if len(tight := within(1)) < 3:
            return body
        doubt = ramp(unlikeness(views, tight, scan), *_SOLID)
        return body if doubt == 1 else within(1 / (1 - doubt / 2))


def _first(angles: PerView) -> Array:
    """Return the (angle, 2) terms of a first moment."""
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _second(angles: Vector) -> Array:
    """Return the (angle, 3) terms of a second moment."""
    return np.column_stack([np.ones(len(angles)), np.cos(2 * angles), np.sin(2 * angles)])
