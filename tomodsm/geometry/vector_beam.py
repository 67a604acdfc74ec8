"""A scan whose rays are given view by view."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import Array, Indices, PerView, Spatial
from tomodsm.geometry.beams import Beam, BeamLike, ConeBeam, ParallelBeam, as_beam, axis_pixel

_LEAST_SINE = 0.02  # Limit: about a degree. Directions that are closer are one direction.
_ONE_WAY = 0.8  # Limit: of a path's length, by which its ends must be apart.
_numbers: ContextVar[Indices | None] = ContextVar("view numbers", default=None)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class VectorBeam:
    """Any trajectory, as ASTRA's `cone_vec` or `parallel3d_vec`. Data are (detector row, view, column).

    Parameters
    ----------
    vectors
        (view, 12) lengths, as four (x, y, z) triples: the source, the middle of the detector, the step to the next
        column and the step to the next row. x runs right, y up and z along the slices, from the volume's middle.
        Volumes are attenuation per unit of these lengths.
    parallel
        The first triple is the direction of parallel rays, and not a source.

    Examples
    --------
    >>> VectorBeam.laminography(np.radians(np.arange(360)), np.radians(30))
    VectorBeam(<360 views>, parallel=True)
    """

    vectors: Array
    _: dataclasses.KW_ONLY
    parallel: bool = False

    def __post_init__(self) -> None:
        vectors = checks.array("vectors", self.vectors, "(view, 12)", (2,)).astype(float)
        if vectors.shape[1] != 12:
            fix = "transpose them" if len(vectors) == 12 else "give a source, a middle and two steps, each as x, y, z"
            raise ValueError(f"vectors must have 12 numbers a view, got shape {vectors.shape}; {fix}")
        if not isinstance(self.parallel, bool | np.bool_):
            raise ValueError(f"parallel must be True or False, got {self.parallel!r}")
        vectors.flags.writeable = False
        object.__setattr__(self, "vectors", vectors)
        refuse_views(~np.isfinite(vectors).all(axis=1), "holds a NaN or an infinity", "mend or remove it")
        source, middle, along, upward = self.triples
        normals = np.cross(along, upward)
        is_line = _length(normals) <= _LEAST_SINE * _length(along) * _length(upward)
        refuse_views(is_line, "has detector axes that are parallel or zero", "check its last six numbers")
        rays = source if self.parallel else middle - source
        is_edge_on = np.abs(np.sum(rays * normals, axis=1)) <= _LEAST_SINE * _length(rays) * _length(normals)
        refuse_views(is_edge_on, "has rays that do not cross its detector", "check its first six numbers")

    @classmethod
    def laminography(cls, beam: BeamLike, tilt: float, *, detector: tuple[int, int] | None = None) -> "VectorBeam":
        """Return a circular scan whose rays are lifted out of the slices.

        Parameters
        ----------
        beam
            The scan without the tilt: a `ParallelBeam`, a `ConeBeam`, or bare angles.
        tilt
            The angle by which the rays rise along z, in radians. 0 is ordinary tomography.
        detector
            Its (rows, columns), which are needed only if the beam has a `center` or a `center_row`.
        """
        wanted = "in radians, and less than a right angle"
        tilt = checks.number("tilt", tilt, wanted, -math.pi / 2 + _LEAST_SINE, math.pi / 2 - _LEAST_SINE)
        return orbit_vectors(as_beam(beam), detector, tilt, 0.0)

    @classmethod
    def helix(cls, beam: BeamLike, pitch: float, *, detector: tuple[int, int] | None = None) -> "VectorBeam":
        """Return a circular scan that rises as it turns. It is level with the volume's middle halfway along.

        Parameters
        ----------
        beam, detector
            As for `laminography`. The angles may run on from turn to turn, or start again with each.
        pitch
            The rise along z while the angle grows by a turn, in the unit of the beam's `pixel_size`.
        """
        return orbit_vectors(as_beam(beam), detector, 0.0, checks.number("pitch", pitch))

    @property
    def triples(self) -> Array:
        """The (source, middle, along or upward; view, xyz) parts."""
        return self.vectors.reshape(-1, 4, 3).swapaxes(0, 1)

    def with_triples(self, *triples: ArrayLike) -> "VectorBeam":
        return VectorBeam(np.hstack(triples), parallel=self.parallel)

    def __eq__(self, other: object) -> bool:
        is_like = isinstance(other, VectorBeam) and self.parallel == other.parallel
        return is_like and np.array_equal(self.vectors, other.vectors)  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"VectorBeam(<{len(self.vectors)} views>{', parallel=True' * self.parallel})"


AnyBeam = Beam | VectorBeam
AnyBeamLike = BeamLike | VectorBeam


def as_any_beam(geometry: AnyBeamLike) -> AnyBeam:
    return geometry if isinstance(geometry, VectorBeam) else as_beam(geometry)


def pixel_of(beam: AnyBeam) -> float:
    """Return the size of a detector pixel at the axis, in the user's unit."""
    if not isinstance(beam, VectorBeam):
        return axis_pixel(beam)
    source, middle, along, _ = beam.triples
    rays = middle - source
    return float(
        np.median(_length(along) * (1 if beam.parallel else np.abs(np.sum(source * rays, axis=1)) / _length(rays) ** 2))
    )


@contextmanager
def views_numbered(numbers: Indices) -> Iterator[None]:
    """Have errors name each view by the user's own number for it."""
    token = _numbers.set(numbers)
    try:
        yield
    finally:
        _numbers.reset(token)


def refuse_views(is_wrong: PerView, fault: str, fix: str) -> None:
    if len(views := np.flatnonzero(is_wrong)):
        first = views[0] if (numbers := _numbers.get()) is None else numbers[views[0]]
        others = f" (as do {len(views) - 1} more)" * (len(views) > 1)
        raise ValueError(f"view {first} of the vectors {fault}{others}; {fix}")


def running_on(angles: PerView, numbers: Indices) -> PerView:
    """Return angles that start again with each turn as ones that run on. Others stay as they are.

    `numbers` are the views' own, which show where some were left out.
    """
    if len(angles) < 3:
        return angles
    apart = np.diff(numbers)
    usual = np.median((np.diff(np.unwrap(angles)) / apart)[apart == apart.min()])
    turns = np.round((usual * apart - np.diff(angles)) / (2 * np.pi))
    unwrapped = angles + 2 * np.pi * np.append(0, np.cumsum(turns))

    def goes_one_way(path: PerView) -> bool:
        """Jitter and stalls lengthen a path a little. Restarts and shuffled views lengthen it many times."""
        return bool(abs(path[-1] - path[0]) > _ONE_WAY * np.abs(np.diff(path)).sum())

    return unwrapped if goes_one_way(unwrapped) and not goes_one_way(angles) else angles


def _length(vectors: Spatial) -> PerView:
    return np.linalg.norm(vectors, axis=1)


def orbit_vectors(beam: Beam, detector: tuple[int, int] | None, tilt: float, pitch: float) -> VectorBeam:
    """Return a circular scan whose rays are lifted by `tilt`, and which rises by `pitch` in a turn."""
    if not isinstance(beam, ParallelBeam | ConeBeam) or vars(beam).get("attenuation"):
        raise ValueError(f"beam must be a ConeBeam, a ParallelBeam with no attenuation or bare angles, got {beam!r}")
    centers = getattr(beam, "center_row", None), beam.center
    if detector is None and centers != (None, None):
        raise ValueError(f"detector must be (rows, columns) for a beam that has a centre, got None with {beam!r}")
    sides = checks.shape(detector or (1, 1), 2)
    down, right = (0 if at is None else (side - 1) / 2 - at for at, side in zip(centers, sides, strict=True))
    angles, axis = beam.angles, np.array([0.0, 0.0, 1.0])
    across = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(len(angles))])
    rays = math.cos(tilt) * np.cross(axis, across) + math.sin(tilt) * axis
    along, upward = beam.pixel_size * across, beam.pixel_size * np.cross(across, rays)
    angles = running_on(angles, np.arange(len(angles)))
    on_axis = np.outer(angles - (angles.min() + angles.max()) / 2, axis) * pitch / (2 * np.pi)
    middle = on_axis + right * along + down * upward
    if isinstance(beam, ParallelBeam):
        return VectorBeam(np.hstack([rays, middle, along, upward]), parallel=True)
    source = on_axis - beam.source_origin * rays
    return VectorBeam(np.hstack([source, middle + beam.origin_detector * rays, along, upward]))
