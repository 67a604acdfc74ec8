"""The share of the half turn that each view stands for, and the taper at the edges of a gap."""

import math
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Indices, PerView, Vector

# Empirical:
_GAP_RATIO = 3  # A gap is this much wider than the steps around it; evenly sparse views have none.
_LEAST_ARC = math.radians(2)  # Views bunched closer are repeats of one view, not a measured range.


@dataclass(frozen=True)
class Circle:
    """The distinct directions of a scan, in order round a circle."""

    period: float
    angles: Vector
    direction: PerView  # For each view, its index in `angles`.
    spacing: Vector  # From each direction to the next.
    gap: Vector  # Whether that spacing is a range that was not measured.
    step: float  # The typical spacing where it was.

    @classmethod
    def of(cls, angles: PerView, period: float, merge: float = math.inf) -> "Circle":
        """Fold the angles. Views within a tenth of a step, and within `merge`, are one direction."""
        order = np.argsort(angles % period, kind="stable")
        folded = angles[order] % period
        spacing = np.diff(folded, append=folded[0] + period)
        widest = _widest_step(spacing)
        step = _typical(spacing[spacing <= widest])
        last = spacing > min(step / 10, merge)  # The last view of each direction.
        direction = np.empty(len(angles), np.intp)
        direction[order] = (np.cumsum(last) - last) % last.sum()
        folded, spacing = folded[last], np.diff(folded[last], append=folded[last][0] + period)
        gap = spacing > max(_GAP_RATIO * step, widest + step / 2)
        if len(spacing) > 4:  # Wide spacings in a row are a sparse stretch.
            gap &= sum(_GAP_RATIO * np.roll(spacing, k) > spacing for k in (-2, -1, 1, 2)) < 2
        return cls(period, folded, direction, spacing, gap, step)

    @property
    def missing(self) -> float:
        """The fraction of the circle that lies in gaps."""
        return float((self.spacing[self.gap] - self.step).sum() / self.period)

    @property
    def shares(self) -> Vector:
        """The angle nearer to each direction than to any other. A gap counts as one step."""
        spacing = np.where(self.gap, self.step, self.spacing)
        return (spacing + np.roll(spacing, 1)) / 2


def view_weights(angles: PerView, taper: float, period: float = np.pi) -> tuple[Indices, PerView, PerView]:
    """Return, for each view to back-project, the measured view it shows, its angle and its weight.

    The measured views come first. Then the views at each edge of a gap are repeated into it, with
    weights that fall linearly to zero over `taper`. A complete scan's weights add up to pi.
    """
    circle = Circle.of(angles, period)
    repeats = np.bincount(circle.direction)[circle.direction]
    parts = [(np.arange(len(angles)), angles, circle.shares[circle.direction] / repeats)]
    for before in np.flatnonzero(circle.gap):
        reach = min(taper, circle.spacing[before])
        beyond = np.arange(1, math.ceil(reach / circle.step - 1e-6)) * circle.step
        for edge, sign in ((before, 1), ((before + 1) % len(circle.angles), -1)):
            for view in np.flatnonzero(circle.direction == edge):
                weights = circle.step * (1 - beyond / reach) / repeats[view]
                parts.append((np.full(len(beyond), view), angles[view] + sign * beyond, weights))
    views, extended, weights = map(np.concatenate, zip(*parts, strict=True))
    return views, extended, weights * np.pi / period


def _typical(spacing: Vector) -> float:
    # Weighted by length, so that repeated views do not count.
    return float((spacing**2).sum() / spacing.sum())


def _widest_step(spacing: Vector) -> float:
    """Return the widest spacing that is not far wider than all the narrower ones together."""
    ordered = np.sort(spacing)
    covered = np.cumsum(ordered)[:-1]
    squares = np.cumsum(ordered**2)[:-1]
    gaps = np.arange(len(covered), 0, -1)
    enough = covered > np.where(gaps == 1, _LEAST_ARC / 20, gaps * _LEAST_ARC)
    jumps = np.flatnonzero(enough & (ordered[1:] * covered > _GAP_RATIO * squares))
    return float(ordered[jumps[0] if len(jumps) else -1])
