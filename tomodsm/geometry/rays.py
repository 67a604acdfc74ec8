"""Where the measured rays are."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tomodsm.axes import AnyShape, Indices, PerView, Vector
from tomodsm.geometry.beams import Beam, ConeBeam, ParallelBeam, axis_pixel

# Limits:
_MOST_ATTENUATION = 30  # Beyond exp(30), single precision holds nothing of the far side.
_WIDEST = {"fan": 60, "cone": 45}  # Degrees to a side. No scanner is wider, so it is a mix of units.


class ViewPath(NamedTuple):
    """Which views are neighbours, and how far a point's shadow can move between them."""

    order: Indices  # The views, along the path.
    steps: PerView  # The angle from each of those to the next, or from the last to the first. A break is infinite.
    columns_a_radian: float
    rows_a_column: float = 0.0


@dataclasses.dataclass(frozen=True, eq=False)
class ScanGeometry:
    """The measured rays. A parallel beam is a fan with no divergence."""

    angles: PerView
    columns: int
    center: float
    pixel: float = 1.0  # A detector pixel at the axis, in the user's unit.
    divergence: float = 0.0  # One over the distance from source to axis.
    attenuation: float = 0.0
    is_rebinned: bool = True  # Whether a fan's rays are made parallel first. A cone's are not.

    @classmethod
    def of(cls, beam: Beam, columns: int) -> "ScanGeometry":
        if columns < 2:
            raise ValueError(f"a sinogram must have at least 2 columns, got {columns}; columns are its last axis")
        center = (columns - 1) / 2 if beam.center is None else beam.center
        if not 0 <= center <= columns - 1:
            raise ValueError(f"center must be a column index on the detector, 0 to {columns - 1}, got {center:g}")
        if isinstance(beam, ParallelBeam):
            if abs(beam.attenuation) * beam.pixel_size * columns > _MOST_ATTENUATION:
                raise ValueError(
                    f"attenuation times the detector's width must be at most {_MOST_ATTENUATION}, got "
                    f"{beam.attenuation * beam.pixel_size * columns:g}; give it per unit of pixel_size"
                )
            return cls(beam.angles, columns, center, beam.pixel_size, 0.0, beam.attenuation * beam.pixel_size)
        scan = cls(beam.angles, columns, center, axis_pixel(beam), axis_pixel(beam) / beam.source_origin)
        reach = max(center + 0.5, columns - 0.5 - center)
        refuse_wide("cone" if isinstance(beam, ConeBeam) else "fan", reach * scan.divergence)
        return scan

    @property
    def ends(self) -> Vector:
        """The outer edges of the first and last column."""
        return np.array([-0.5, self.columns - 0.5])

    @functools.cached_property
    def radii(self) -> tuple[float, float]:
        """How far from the axis the detector's nearer and farther ends reach."""
        near, far = sorted(np.abs(self.rays(self.ends)[1]).tolist())
        return near, far

    @property
    def left_is_near(self) -> bool:
        """Whether the axis is nearer to the first column than to the last."""
        return self.center < (self.columns - 1) / 2

    @property
    def fan_angle(self) -> float:
        return 2 * float(np.abs(self.rays(self.ends)[0]).max())

    @property
    def opposite_spread(self) -> float:
        """The angle over which a view's opposite rays are spread, as they are back-projected."""
        return 0.0 if self.is_rebinned else self.fan_angle

    @property
    def path(self) -> ViewPath:
        folded = self.angles % (2 * np.pi)
        order = np.argsort(folded, kind="stable")
        steps = np.diff(folded[order], append=folded[order[0]] + 2 * np.pi)
        radius = self.radii[1]
        nearness = radius * self.divergence  # A fan magnifies what is near its source.
        return ViewPath(order, steps, radius * (1 + nearness**2) / (1 - nearness))

    def rays(self, column: AnyShape) -> tuple[AnyShape, AnyShape]:
        """Return each column's ray as a parallel one: its turn from the view's angle, and its offset."""
        turn = -np.arctan((column - self.center) * self.divergence)
        return turn, (column - self.center) * np.cos(turn)

    def column(self, offset: AnyShape) -> AnyShape:
        """Return the column whose ray passes the axis at `offset`."""
        return self.center + offset / np.sqrt(1 - (offset * self.divergence) ** 2)

    def subset(self, views: Indices | slice) -> "ScanGeometry":
        return dataclasses.replace(self, angles=self.angles[views])

    def binned(self, factor: int) -> "ScanGeometry":
        """Return the rays of a detector whose columns are binned. The last bin may reach beyond its end."""
        columns = math.ceil(self.columns / factor)
        center = (self.center + 0.5) / factor - 0.5
        pixel, divergence, attenuation = factor * self.pixel, factor * self.divergence, factor * self.attenuation
        return ScanGeometry(self.angles, columns, center, pixel, divergence, attenuation, self.is_rebinned)

    def without(self, views: ArrayLike) -> "ScanGeometry":
        return self.subset(np.delete(np.arange(len(self.angles)), np.asarray(views))) if np.size(views) else self


def refuse_wide(kind: str, tangent: float) -> None:
    if (degrees := math.degrees(math.atan(tangent))) > _WIDEST[kind]:
        raise ValueError(
            f"the {kind} must open at most {_WIDEST[kind]} degrees to a side, got {degrees:.0f}; "
            "give source_origin, origin_detector and pixel_size in one unit"
        )
