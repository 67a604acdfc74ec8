"""A scan's geometry as users give it, in their own units."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import PerView

_GOLDEN_STEPS = np.pi * np.outer(
    [1, 2], ((math.sqrt(5) - 1) / 2) ** np.arange(-1, 3)
)  # The golden angles that scans use.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Beam:
    angles: PerView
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
        Column index of the rotation axis. None is the middle, `(columns - 1) / 2`,
        unless the data that are being reconstructed surely put it elsewhere.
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
        Column index at which the axis is seen. None is the middle, `(columns - 1) / 2`,
        unless the data that are being reconstructed surely put it elsewhere.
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
        Column index at which the axis is seen. None is the middle, `(columns - 1) / 2`,
        unless the data that are being reconstructed surely put it elsewhere.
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


def as_beam(geometry: Any) -> Beam:
    """Return the beam of a caller's argument."""
    if hasattr(geometry, "vectors"):
        raise ValueError(f"geometry must be a circular scan here, got {geometry!r}; give its beam without the vectors")
    beam = geometry if isinstance(geometry, Beam) else ParallelBeam(np.asarray(geometry))
    refuse_degrees(beam.angles)
    return beam


def as_planar_beam(geometry: BeamLike, user: str) -> ParallelBeam | FanBeam:
    """Return the beam for a `user` that needs each slice scanned in its own plane."""
    if isinstance(beam := as_beam(geometry), ConeBeam):
        raise ValueError(f"{user} cannot take a cone beam, got {beam!r}; give a FanBeam for its middle plane")
    return beam


def axis_pixel(beam: Beam) -> float:
    """Return the size of a detector pixel at the axis, in the user's unit."""
    magnification = 1 + beam.origin_detector / beam.source_origin if isinstance(beam, _PointSource) else 1
    return beam.pixel_size / magnification


def binned_beam(beam: Beam, detector: tuple[int, ...], down: int, across: int) -> Beam:
    """Return the beam of a (rows, columns) detector whose pixels are binned. Its pitch is that along a row."""

    def binned(index: float | None, count: int, factor: int) -> float:
        place = count / 2 if index is None else index + 0.5
        return float(np.clip(place / factor - 0.5, 0, count // factor - 1))

    beam = dataclasses.replace(
        beam, center=binned(beam.center, detector[1], across), pixel_size=beam.pixel_size * across
    )
    if isinstance(beam, ConeBeam):
        return dataclasses.replace(beam, center_row=binned(beam.center_row, detector[0], down))
    return beam


def _radians(value: ArrayLike) -> PerView:
    angles = checks.array("angles", value, "one-dimensional", (1,)).astype(float)
    checks.finite("angles", angles, "remove those views")
    angles.flags.writeable = False
    return angles


def refuse_degrees(angles: PerView) -> None:
    """Judge by span and step, since true radians may start anywhere and run for several turns.

    It is for angles that a caller passes. Those of a file have a known unit, and may be as odd as they like.
    """
    if (span := np.ptp(angles)) <= 4.2 * np.pi:
        return
    step = np.median(np.diff(np.unique(angles)))
    divides_a_turn = abs((2 * np.pi / step + 0.5) % 1 - 0.5) < 1e-4  # As on a long helix.
    is_natural = divides_a_turn or np.abs(step - _GOLDEN_STEPS).min() <= 1e-3
    if step > (0.02 if span > 20 * np.pi else 0.2) and not is_natural:
        raise ValueError(
            f"angles must be in radians, got a span of {span:.4g} in steps of {step:.3g}, which looks like degrees; "
            "convert them with numpy.radians, or if they are radians, give angles % (2 * numpy.pi)"
        )
