"""Every scan, arranged as weighted parallel views that reach to both sides of the axis."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tomodsm.axes import Array, Indices, PerView, Sinogram
from tomodsm.core.rebinning import Rebinning
from tomodsm.core.weights import Circle, view_weights
from tomodsm.geometry import ScanGeometry

_SAME_ANGLE = 2e-4  # Covers single precision, even after many turns.
WIDER_FIELD = 1.2  # Limit: the detector's farther end over its nearer. Less is a centre that happens to be off.


@dataclass(frozen=True, eq=False)
class Views:
    angles: PerView
    columns: int
    center: float
    weights: Array  # (view, 1), or (view, column) where a gap cuts through views.
    source: Array | Rebinning  # The measured view that each one shows, or how it is made.

    @classmethod
    def of(cls, scan: ScanGeometry, taper: float) -> "Views":
        if scan.divergence or is_offset(scan):
            return _rebinned(scan, taper)
        period = 2 * np.pi if scan.attenuation else np.pi  # Attenuation tells a ray from its reverse.
        if scan.attenuation and (missing := Circle.of(scan.angles, period).missing) > 0.1:
            raise ValueError(
                f"with attenuation the angles must cover a full turn, got {360 * (1 - missing):.0f} degrees"
            )
        source, angles, weights = view_weights(scan.angles, taper, period)
        return cls(angles, scan.columns, scan.center, weights[:, None], source)

    @cached_property
    def coverage(self) -> float:
        """The fraction of the half turn that the weights add up to, at the axis."""
        return float(self.weights[:, min(round(self.center), self.weights.shape[1] - 1)].sum() / np.pi)

    def arrange(self, sinogram: Sinogram, noise: float) -> tuple[Sinogram, Indices]:
        """Return parallel (view, column) views, and which of them each of these shows."""
        if isinstance(self.source, Rebinning):
            return self.source.apply(sinogram, noise), np.arange(len(self.angles))
        return sinogram, self.source


@lru_cache(maxsize=16)
def is_offset(scan: ScanGeometry) -> bool:
    """Return whether opposite views widen the field: the axis is off the middle, on most of a turn."""
    near, far = scan.radii
    return far - near > 2 and not scan.attenuation and _opposed(scan.angles)


def widens_field(scan: ScanGeometry) -> bool:
    """Return whether the axis is so far off the middle that it was put there to see a wider field."""
    near, far = scan.radii
    return far > WIDER_FIELD * near and is_offset(scan)


def _opposed(angles: PerView) -> bool:
    circle = Circle.of(angles, 2 * np.pi)
    return circle.missing < 1 / 3 and circle.spacing.max() < 0.75 * np.pi


def _rebinned(scan: ScanGeometry, taper: float) -> Views:
    circle = Circle.of(scan.angles, 2 * np.pi, _SAME_ANGLE)
    far = scan.radii[1] - 0.5
    if scan.divergence:
        angles = _fan_directions(scan, circle, taper)
        columns = 2 * math.floor(far + 1e-6) + 1 if scan.center % 1 == 0 else 2 * max(math.floor(far + 0.5), 1)
        center = (columns - 1) / 2
    else:  # Keep the measured samples as they are, and add those that the opposite views supply.
        angles = _filled(circle, np.pi)
        center = scan.center + math.floor(far - scan.center + 1e-6)
        columns = math.floor(center + far + 1e-6) + 1
    rebinning, measured = Rebinning.of(scan, circle, angles, np.arange(columns) - center, taper, is_offset(scan))
    half_turn = Circle.of(angles, np.pi)
    shares = (half_turn.shares / np.bincount(half_turn.direction))[half_turn.direction, None]
    return Views(angles, columns, center, shares if measured.min() > 0.999 else shares * measured, rebinning)


def _fan_directions(scan: ScanGeometry, circle: Circle, taper: float) -> PerView:
    reach = taper + np.abs(scan.rays(scan.ends)[0]).max()
    return Circle.of(_filled(circle, reach), np.pi, _SAME_ANGLE).angles


def _filled(circle: Circle, reach: float) -> PerView:
    """Return the measured directions, continued at their typical step for `reach` into each gap."""
    parts = [circle.angles]
    for start, width in zip(circle.angles[circle.gap], circle.spacing[circle.gap], strict=True):
        inside = np.linspace(0, width, round(width / circle.step) + 1)[1:-1]
        parts.append(start + inside[np.minimum(inside, width - inside) < reach + circle.step])
    return np.concatenate(parts)
