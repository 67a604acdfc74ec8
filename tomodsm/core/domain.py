"""The domain: where the object may be, and R1, the exact sinogram of its indicator function."""

import functools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tomodsm.axes import Array, Edges, Image, Indices, Mask, PerView, Points, Polygon, Sinogram, Vector
from tomodsm.core import polygon
from tomodsm.core.chords import chords
from tomodsm.core.views import is_offset
from tomodsm.geometry import Grid, ScanGeometry

_RADIUS_STEP = 1.05  # Limit: radii go in such steps, so that like slices share a map.
# Empirical, from trials on simulated samples:
_CLEARANCE = 3  # Pixels from the field of view to the edge of its map, which the probe blurs.


@dataclass(frozen=True, eq=False)
class Domain:
    """A region of the plane. The normalisation map is made of what lies within `edges`."""

    kind: Literal["given", "hull", "field of view"]
    edges: Edges
    shown: Polygon | None = None  # What is not cut away, for a domain that was found from the data.
    mask: Mask | None = None  # The same for one that was given.
    is_open: bool = False  # Whether it shows all the field of view, and so lets the object go on beyond that.

    @classmethod
    def given(cls, support: str | Mask, grid: Grid) -> "Domain":
        if isinstance(support, str) and support == "disc":
            radius = min(grid.shape) * grid.voxel / 2
            mask = np.hypot(grid.x - grid.middle[0], grid.y[:, None] - grid.middle[1]) <= radius
            return cls("given", polygon.edges(polygon.circle(radius, grid.middle)), mask=mask)
        mask = np.ones(grid.shape, bool) if isinstance(support, str) else support
        if mask.shape != grid.shape:
            raise ValueError(f"support must have the image's shape, {grid.shape}, got {mask.shape}")
        return cls("given", _outline(mask, grid), mask=mask)

    @classmethod
    def asked_for(cls, support: str | Mask, grid: Grid) -> "Domain | None":
        """Return the domain that a setting gives, or None if it is to be found from the data."""
        return None if isinstance(support, str) and support in ("auto", "uncut", "hull") else cls.given(support, grid)

    @classmethod
    def hull(cls, corners: Polygon, shown: Polygon | None = None) -> "Domain":
        """More may be `shown` than the hull, for the faint things round an object."""
        return cls("hull", polygon.edges(corners), corners if shown is None else shown)

    @functools.cached_property
    def shows_more(self) -> bool:
        return self.kind == "hull" and not np.array_equal(self.visible, self.edges[:, :2])

    @functools.cached_property
    def body(self) -> "Domain":
        """What the map is made of. Faint things round a hull stay out, so the grey level does not hang on them."""
        return Domain.hull(self.edges[:, :2]) if self.shows_more else self

    @property
    def visible(self) -> Points:
        """Points that enclose what is not cut away."""
        return self.edges[:, :2] if self.shown is None else self.shown

    @property
    def corners(self) -> Points:
        """Points that enclose both that and the edges."""
        return self.visible if self.kind == "hull" else self.edges[:, :2]

    @functools.cached_property
    def area(self) -> float:
        return polygon.area(self.edges)

    @functools.cached_property
    def radius(self) -> float:
        return float(np.hypot(*self.corners.T).max())

    def chords(self, scan: ScanGeometry) -> Sinogram:
        """Return R1, averaged over each detector pixel."""
        if self.radius * scan.divergence >= 1:
            raise ValueError(
                f"support must not reach the source, {scan.pixel / scan.divergence:g} from the axis, got a "
                f"radius of {self.radius * scan.pixel:g}; use a smaller image or support='auto'"
            )
        return chords(self.edges, scan)

    def cutter(self, grid: Grid) -> polygon.InPlace:
        """Return what sets an image to zero outside. A pixel on a hull keeps the part of it that is inside."""
        if (mask := self.mask) is not None:
            return lambda image: np.copyto(image, 0, where=~mask)
        if self.kind == "hull":
            return polygon.weigher(self.visible, grid)
        return polygon.cutter(self.visible, grid)

    def pixels(self, grid: Grid, every: int = 1) -> Mask:
        """Return which pixels are shown, in `every` so many rows and columns."""
        if self.mask is not None:
            return self.mask[::every, ::every]
        margin = grid.voxel / 2 if self.kind == "hull" else 0
        spans = polygon.spans(self.visible, grid, margin)[::every].astype(np.int32)
        columns = np.arange(0, grid.shape[1], every, dtype=np.int32)
        return (spans[:, :1] <= columns) & (columns < spans[:, 1:])


@dataclass(frozen=True, eq=False)
class Support:
    """Domains, from wide to narrow, and each one's share of the image. Between two, nothing comes or goes at once."""

    domains: tuple[Domain, ...]
    shares: tuple[float, ...] = (1.0,)
    truncated: float = 0.0  # From 0 to 1, as the object goes on well beyond the detector in most views.

    @property
    def widest(self) -> Domain:
        return self.domains[0]

    @property
    def open_share(self) -> float:
        """How far the object may go on beyond the field of view, from 0 to 1."""
        return sum(share for domain, share in zip(self.domains, self.shares, strict=True) if domain.is_open)

    def weights(self, grid: Grid) -> Image:
        """Return the share of each pixel that is shown."""
        parts = [np.float32(share) * each.pixels(grid) for each, share in zip(self.domains, self.shares, strict=True)]
        return np.sum(parts, axis=0)

    def __str__(self) -> str:
        if len(self.domains) == 1:
            return self.widest.kind
        return " and ".join(f"{share:.0%} {each.kind}" for each, share in zip(self.domains, self.shares, strict=True))


@functools.lru_cache(maxsize=8)
def field_of_view(scan: ScanGeometry) -> Polygon:
    """Return the polygon of points that every view sees, or one of each two opposite views."""
    near, far = scan.radii
    corners = polygon.circle(far)
    if far - near < 0.5 or is_offset(scan):
        return corners
    views = scan.subset(spread(scan.angles, 180))
    return polygon.clip(corners, *bounds(views, np.tile(scan.ends, (len(views.angles), 1))))


def beyond_view(scan: ScanGeometry, overhang: float) -> Domain:
    """Return the domain for an object of unknown outline, which overhangs the detector so far.

    Only the field of view is shown, but the outline lies beyond it: a map that fell toward its
    edge, where the object may not, would make a bright rim.
    """
    far = scan.radii[1]
    steps = math.ceil(math.log(1 + (overhang + _CLEARANCE) / far, _RADIUS_STEP))
    return _within_disc(scan, radius_beyond_view(scan, far * (_RADIUS_STEP**steps - 1)))


def radius_beyond_view(scan: ScanGeometry, overhang: float) -> float:
    """Return the field's radius plus an overhang, but no more than halfway to a source."""
    far = scan.radii[1]
    return min(far + overhang, (far + 1 / scan.divergence) / 2 if scan.divergence else math.inf)


@functools.lru_cache(maxsize=8)
def _within_disc(scan: ScanGeometry, radius: float) -> Domain:
    return Domain("field of view", polygon.edges(polygon.circle(radius)), field_of_view(scan), is_open=True)


def bounds(scan: ScanGeometry, shadows: Array) -> tuple[Vector, Vector]:
    """Return the half-planes that keep a point within each view's (first, last) column."""
    turn, offset = scan.rays(shadows)
    return (scan.angles[:, None] + turn + [np.pi, 0]).ravel(), (offset * [-1, 1]).ravel()


def spread(angles: PerView, most: int) -> Indices:
    """Return up to `most` views, evenly picked in order of angle, whatever order they came in."""
    order = np.argsort(angles % (2 * np.pi), kind="stable")
    return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]


def _outline(mask: Mask, grid: Grid) -> Edges:
    steps = np.pad(mask, 1).astype(np.int8)
    x = np.append(grid.x, grid.x[-1] + grid.voxel) - grid.voxel / 2
    y = np.append(grid.y, grid.y[-1] - grid.voxel) + grid.voxel / 2
    row, column = np.nonzero(across := np.diff(steps[1:-1], axis=1))
    down = across[row, column] > 0
    upright = np.column_stack([x[column], y[row + ~down], x[column], y[row + down]])
    row, column = np.nonzero(along := np.diff(steps[:, 1:-1], axis=0))
    left = along[row, column] > 0
    return np.vstack([upright, np.column_stack([x[column + left], y[row], x[column + ~left], y[row]])])
