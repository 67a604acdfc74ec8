"""Where the rays and the pixels are.

x runs right and y up, with the axis at the origin. Users give a beam in their own units;
inside, a `Scan` and a `Grid` measure everything in detector pixels at the axis.
"""

import dataclasses
import functools
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.numerics.arrays import Array

_MOST_ATTENUATION = 30  # Beyond exp(30), single precision holds nothing of the far side.
_WIDEST = {"fan": 60, "cone": 45}  # Degrees to a side. No scanner is wider, so it is a mix of units.
_NEAREST_SOURCE = 0.9  # Of its distance. A voxel there is magnified ten times more than one on the axis.
_GOLDEN_STEPS = np.pi * np.outer([1, 2], ((math.sqrt(5) - 1) / 2) ** np.arange(-1, 3))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Beam:
    angles: Array
    _: dataclasses.KW_ONLY
    center: float | None = None
    pixel_size: float = 1.0

    def __post_init__(self) -> None:
        self._set("angles", _radians(self.angles))
        self._set("pixel_size", checks.positive("pixel_size", self.pixel_size))
        if self.center is not None:
            self._set("center", checks.number("center", self.center, "None or one finite column index"))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and all(np.array_equal(v, vars(other)[k]) for k, v in vars(self).items())

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        fields = [f for f in dataclasses.fields(self)[1:] if getattr(self, f.name) != f.default]
        keywords = "".join(f", {f.name}={getattr(self, f.name)!r}" for f in fields)
        return f"{type(self).__name__}(<{len(self.angles)} angles>{keywords})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParallelBeam(_Beam):
    """Parallel rays `x cos(angle) + y sin(angle) = (column - center) * pixel_size`.

    Parameters
    ----------
    angles
        One angle a view, in radians, in any order and over any range.
    center
        Column index of the rotation axis. None is the middle, `(columns - 1) / 2`.
    pixel_size
        Detector pitch. Images are attenuation per unit of this length.
    attenuation
        For the exponential transform, mu per unit of that length. Needs a full turn.

    Examples
    --------
    >>> ParallelBeam([0, 1, 2], center=63.5)
    ParallelBeam(<3 angles>, center=63.5)
    """

    attenuation: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("attenuation", checks.number("attenuation", self.attenuation))


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _PointSource(_Beam):
    source_origin: float
    origin_detector: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("source_origin", checks.positive("source_origin", self.source_origin))
        wanted = "a finite distance, 0 or more"
        self._set("origin_detector", checks.number("origin_detector", self.origin_detector, wanted, -1e-300))


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FanBeam(_PointSource):
    """A point source and a flat detector on a circle, as ASTRA's `fanflat`.

    Parameters
    ----------
    angles
        One angle a view, in radians. At 0 the source is below the object.
    source_origin, origin_detector
        Distances from the source to the axis, and on to the detector, in the unit of `pixel_size`.
    center
        Column index at which the axis is seen. None is the middle, `(columns - 1) / 2`.
    pixel_size
        Pitch on the detector itself. Images are attenuation per unit of this length.
    """


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConeBeam(_PointSource):
    """A point source on a circle, and a flat detector with square pixels, as ASTRA's `cone`.

    Data are (detector row, view, column). Slices and detector rows both count along the axis, and the middle of the
    volume is level with the source. The plane through the source is a `FanBeam`, and is exact. Other planes are
    approximate, the more so the wider the cone.

    Parameters
    ----------
    angles
        One angle a view, in radians, in any order and over any range.
    source_origin, origin_detector
        Distances from the source to the axis, and on to the detector, in the unit of `pixel_size`.
    center
        Column index at which the axis is seen. None is the middle, `(columns - 1) / 2`.
    center_row
        Index of the detector row that is level with the source. None is the middle, `(rows - 1) / 2`.
    pixel_size
        Pitch on the detector itself. Volumes are attenuation per unit of this length.

    Examples
    --------
    >>> ConeBeam([0, 1, 2], source_origin=300, origin_detector=150, pixel_size=0.2)
    ConeBeam(<3 angles>, pixel_size=0.2, source_origin=300.0, origin_detector=150.0)
    """

    center_row: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.center_row is not None:
            self._set("center_row", checks.number("center_row", self.center_row, "None or one finite row index"))


Beam = ParallelBeam | FanBeam | ConeBeam
BeamLike = Beam | ArrayLike


def as_beam(geometry: BeamLike) -> Beam:
    return geometry if isinstance(geometry, Beam) else ParallelBeam(np.asarray(geometry))


def as_planar_beam(geometry: BeamLike, user: str) -> ParallelBeam | FanBeam:
    """Return the beam for a `user` that needs each slice scanned in its own plane."""
    if isinstance(beam := as_beam(geometry), ConeBeam):
        raise ValueError(f"{user} cannot take a cone beam, got {beam!r}; give a FanBeam for its middle plane")
    return beam


def axis_pixel(beam: Beam) -> float:
    """Return the size of a detector pixel at the axis, in the user's unit."""
    magnification = 1 + beam.origin_detector / beam.source_origin if isinstance(beam, _PointSource) else 1
    return beam.pixel_size / magnification


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """The measured rays. A parallel beam is a fan with no divergence."""

    angles: Array
    columns: int
    center: float
    pixel: float = 1.0  # A detector pixel at the axis, in the user's unit.
    divergence: float = 0.0  # One over the distance from source to axis.
    attenuation: float = 0.0

    @classmethod
    def of(cls, beam: Beam, columns: int) -> "Scan":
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
        _refuse_wide("cone" if isinstance(beam, ConeBeam) else "fan", reach * scan.divergence)
        return scan

    @property
    def ends(self) -> Array:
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

    def rays(self, column: Array) -> tuple[Array, Array]:
        """Return each column's ray as a parallel one: its turn from the view's angle, and its offset."""
        turn = -np.arctan((column - self.center) * self.divergence)
        return turn, (column - self.center) * np.cos(turn)

    def column(self, offset: Array) -> Array:
        """Return the column whose ray passes the axis at `offset`."""
        return self.center + offset / np.sqrt(1 - (offset * self.divergence) ** 2)

    def subset(self, views: Array) -> "Scan":
        return dataclasses.replace(self, angles=self.angles[views])

    def without(self, views: ArrayLike) -> "Scan":
        return self.subset(np.delete(np.arange(len(self.angles)), np.asarray(views))) if np.size(views) else self


@dataclasses.dataclass(frozen=True)
class Grid:
    """The image's pixels: how many, how large, and where the middle of them lies."""

    shape: tuple[int, ...]
    voxel: float = 1.0
    middle: tuple[float, float] = (0.0, 0.0)

    @property
    def x(self) -> Array:
        return self.middle[0] + (np.arange(self.shape[1]) - (self.shape[1] - 1) / 2) * self.voxel

    @property
    def y(self) -> Array:
        return self.middle[1] - (np.arange(self.shape[0]) - (self.shape[0] - 1) / 2) * self.voxel

    @property
    def radius(self) -> float:
        """The distance from the axis to the farthest corner."""
        return math.hypot(*(np.abs(self.middle) + np.multiply(self.shape[::-1], self.voxel / 2)))

    def spanning(self, low: ArrayLike, high: ArrayLike) -> "Grid":
        """Return the pixels, in step with these, that cover the box between two (x, y) corners."""
        origin = np.array([self.x[0], self.y[0]])
        first, last = (np.round((np.asarray(corner) - origin) / self.voxel) for corner in (low, high))
        columns, rows = (last - first + 1).astype(int).tolist()
        x, y = (origin + (first + last) / 2 * self.voxel).tolist()
        return Grid((rows, columns), self.voxel, (x, y))

    def blocks_round(self, points: Array, block: int) -> "Grid":
        """Return the whole blocks of these pixels that hold some (point, xy) points, with a pixel to spare."""
        corner = np.array([self.x[0], self.y[0]])
        places = (points - corner) * [1, -1] / self.voxel  # As (column, row).
        first = np.clip(np.floor((places.min(axis=0) - 1) / block) * block, 0, self.shape[::-1])
        stop = np.clip(np.ceil((places.max(axis=0) + 2) / block) * block, 0, self.shape[::-1])
        x, y = (corner + (first + stop - 1) / 2 * [1, -1] * self.voxel).tolist()
        return Grid(tuple((stop - first)[::-1].astype(int).tolist()), self.voxel, (x, y))

    def place_of(self, other: "Grid") -> tuple[int, int]:
        """Return the row and column here of the first pixel of another grid, in step with this."""
        return round((self.y[0] - other.y[0]) / self.voxel), round((other.x[0] - self.x[0]) / self.voxel)

    def copy(self, image: Array, onto: "Grid", out: Array) -> None:
        """Write the part of an image on this grid that another, in step with it, shares."""
        down, right = self.place_of(onto)
        source, target = image[max(down, 0) :, max(right, 0) :], out[max(-down, 0) :, max(-right, 0) :]
        rows, columns = np.minimum(source.shape, target.shape)
        out.fill(0)
        target[:rows, :columns] = source[:rows, :columns]


@dataclasses.dataclass(frozen=True)
class Lattice:
    """A volume's voxels: `count` slices on one grid. The slices' indices go on beyond both ends."""

    grid: Grid
    count: int
    thickness: float
    middle: float = 0.0  # The height of the volume's middle above the source.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, *self.grid.shape

    def height(self, index: Any) -> Any:
        return self.middle + (index - (self.count - 1) / 2) * self.thickness

    def index_at(self, height: Any) -> Any:
        return (height - self.middle) / self.thickness + (self.count - 1) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Cone:
    """The rays of a whole detector. `scan` is their plan, seen along the axis."""

    scan: Scan
    rows: int
    center_row: float
    row_pitch: float = 1.0

    def __post_init__(self) -> None:
        if self.rows < 2:
            raise ValueError(f"a cone beam needs at least 2 detector rows, got {self.rows}; one row is a fan beam")
        _refuse_wide("cone", float(np.abs(self._edges(range(self.rows))).max()) * self.scan.divergence)
        _refuse_wide("cone", float(np.abs(self.scan.ends - self.scan.center).max()) * self.scan.divergence)

    @classmethod
    def of(cls, beam: ConeBeam, rows: int, columns: int) -> "Cone":
        center_row = (rows - 1) / 2 if beam.center_row is None else beam.center_row
        if not -0.5 <= center_row <= rows - 0.5:
            raise ValueError(f"center_row must be a row index on the detector, 0 to {rows - 1}, got {center_row:g}")
        return cls(Scan.of(beam, columns), rows, center_row)

    def cropped(self, rows: range) -> "Cone":
        return dataclasses.replace(self, rows=max(len(rows), 2), center_row=self.center_row - rows.start)

    def height(self, row: Any) -> Any:
        """Return the height at which a row's rays cross the axis."""
        return (row - self.center_row) * self.row_pitch

    def row_at(self, height: Any) -> Any:
        return height / self.row_pitch + self.center_row

    def cosines(self, row: float, columns: Array) -> Array:
        """Return the cosine of the angle between each of these rays and the ray through the origin."""
        aside = np.hypot(columns - self.scan.center, self.height(row))
        return (1 / np.hypot(1, aside * self.scan.divergence)).astype(np.float32)

    def slices_in_view(self, lattice: Lattice) -> range:
        """Return the slices that the detector sees at the axis."""
        low, high = lattice.index_at(self._edges(range(self.rows)))
        return range(math.ceil(low - 1e-6), math.floor(high + 1e-6) + 1)

    def rows_seeing(self, lattice: Lattice, slices: range, reach: float) -> range:
        """Return the rows, on the detector or beyond it, that see any of these slices within `reach` of the axis."""
        half = max(lattice.thickness, self.row_pitch) / 2
        heights = np.array([lattice.height(slices[0]) - half, lattice.height(slices[-1]) + half])
        rows = self.row_at(np.outer(heights, 1 / self._distances(reach)))
        return range(math.floor(rows.min() + 0.5), math.ceil(rows.max() + 0.5))

    def slices_crossed(self, lattice: Lattice, rows: range, reach: float) -> range:
        """Return the slices that the rays of these rows cross within `reach` of the axis."""
        indices = lattice.index_at(np.outer(self._edges(rows), self._distances(reach)))
        return range(math.floor(indices.min() + 0.5), math.ceil(indices.max() + 0.5))

    def refuse_reaching_source(self, reach: float, name: str) -> None:
        if reach * self.scan.divergence > _NEAREST_SOURCE:
            pixel = self.scan.pixel
            raise ValueError(
                f"{name} must stay clear of the source, {pixel / self.scan.divergence:g} from the axis, got a radius "
                f"of {reach * pixel:g}; use a smaller one"
            )

    def _edges(self, rows: range) -> Array:
        return self.height(np.array([rows.start, rows.stop]) - 0.5)

    def _distances(self, reach: float) -> Array:
        """Return the least and the greatest distance from the source, over that of the axis."""
        return 1 + np.array([-reach, reach]) * self.scan.divergence


def _refuse_wide(kind: str, tangent: float) -> None:
    if (degrees := math.degrees(math.atan(tangent))) > _WIDEST[kind]:
        raise ValueError(
            f"the {kind} must open at most {_WIDEST[kind]} degrees to a side, got {degrees:.0f}; "
            "give source_origin, origin_detector and pixel_size in one unit"
        )


def _radians(value: ArrayLike) -> Array:
    angles = checks.array("angles", value, "one-dimensional", (1,)).astype(float)
    checks.finite("angles", angles, "remove those views")
    angles.flags.writeable = False
    # By span and step, since true radians may start anywhere and run for several turns.
    if (span := np.ptp(angles)) > 4.2 * np.pi:
        step = np.median(np.diff(np.unique(angles)))
        if step > (0.02 if span > 20 * np.pi else 0.2) and np.abs(step - _GOLDEN_STEPS).min() > 1e-3:
            warnings.warn(
                f"angles span {span:.4g} in steps of {step:.3g}, which looks like degrees; "
                "they are taken as radians, so convert them with numpy.radians",
                stacklevel=2,
            )
    return angles
