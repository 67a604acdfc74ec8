"""Vectors that are really a circle, read into a circle's own terms. Points in a plane are complex numbers."""

from dataclasses import dataclass

import numpy as np

from tomodsm import checks
from tomodsm.axes import PerView, Sinogram, Sinograms
from tomodsm.geometry.beams import FanBeam, ParallelBeam
from tomodsm.geometry.rays import ScanGeometry
from tomodsm.geometry.vector_beam import VectorBeam
from tomodsm.geometry.whole_detector import Cone

TOLERANCE = 1e-4  # Relative; ASTRA keeps its geometry in single precision.


@dataclass(frozen=True, eq=False)
class Plane:
    """A scan as seen along its axis, and what brings a sinogram into line with it."""

    scan: ScanGeometry
    mirrored: bool = False
    shifts: PerView | None = None  # Of the axis in each view, in columns.

    @property
    def is_plain(self) -> bool:
        return not self.scan.divergence and not self.mirrored and self.shifts is None

    def aligned(self, sinogram: Sinogram) -> Sinogram:
        if self.shifts is None:
            return sinogram[..., ::-1] if self.mirrored else sinogram
        from scipy.ndimage import shift

        checks.finite("sinograms", sinogram, checks.FIX_THE_LOGARITHM)
        return np.array(
            [shift(view, -by, order=5, mode="nearest") for view, by in zip(sinogram, self.shifts, strict=True)]
        )


@dataclass(frozen=True, eq=False)
class Orbit:
    """A level circle round z, and what brings data into line with it. A parallel beam is a cone with no divergence."""

    cone: Cone
    plane: Plane
    upside_down: bool
    level: float  # The height of the row `center_row`, in the vectors' unit.

    @classmethod
    def of(cls, beam: VectorBeam, detector: tuple[int, int]) -> "Orbit | None":
        """Return None if the vectors are anything else."""
        try:
            return cls._read(beam, *detector)
        except ValueError:
            return None

    @classmethod
    def _read(cls, beam: VectorBeam, rows: int, columns: int) -> "Orbit | None":
        source, middle, along, upward = beam.triples
        source = source / np.linalg.norm(source, axis=1, keepdims=True) if beam.parallel else source
        in_plane = [each[:, 0] + 1j * each[:, 1] for each in (source, middle, along, upward)]
        size = float(np.abs(upward).max())
        level = constant(source[:, 2], "", "", float(np.abs(source).max()))
        height = constant(middle[:, 2], "", "", rows * size)
        tilt = max(np.abs(along[:, 2]).max(), np.abs(in_plane[3]).max(), abs(level) * size * beam.parallel)
        if tilt > 10 * TOLERANCE * size or not in_plane[0].all():
            return None
        pitch = constant(upward[:, 2], "", "")
        plane = (parallel_of if beam.parallel else fan_of)(in_plane[0], in_plane[1], in_plane[2], columns, "")
        zoom = 1.0 if beam.parallel else float(np.mean(1 - (in_plane[1] / in_plane[0]).real))
        level = height if beam.parallel else level
        center_row = (rows - 1) / 2 + (level - height) / abs(pitch)
        cone = Cone(plane.scan, rows, center_row, abs(pitch) / zoom / plane.scan.pixel).checked()
        return cls(cone, plane, pitch < 0, level) if zoom > 0 else None

    @property
    def is_as_given(self) -> bool:
        return not (self.upside_down or self.plane.mirrored or self.plane.shifts is not None)

    def aligned(self, data: Sinograms) -> Sinograms:
        data = data[::-1] if self.upside_down else data
        return self.plane.aligned(data) if self.plane.shifts is None else np.array(list(map(self.plane.aligned, data)))

    def aligned_beam(self, beam: VectorBeam) -> VectorBeam:
        """Return the beam of the `aligned` data."""
        source, middle, along, upward = beam.triples
        middle = middle if self.plane.shifts is None else middle + self.plane.shifts[:, None] * along
        return beam.with_triples(
            source, middle, -along if self.plane.mirrored else along, -upward if self.upside_down else upward
        )


def aligned(data: Sinograms, beam: VectorBeam) -> tuple[Sinograms, VectorBeam]:
    """Return a circular scan as its own operator needs it: upright, unmirrored and unshifted. Any other stays."""
    orbit = Orbit.of(beam, (data.shape[0], data.shape[2]))
    return (orbit.aligned(data), orbit.aligned_beam(beam)) if orbit else (data, beam)


def parallel_of(ray: PerView, middle: PerView, step: PerView, columns: int, kind: str) -> Plane:
    across = 1j * ray / np.abs(ray)
    across *= np.where((step / across).real < 0, -1, 1)
    pitch = constant((step / across).real, f"{kind} must have one detector pitch across the rays", "")
    centers = (columns - 1) / 2 - (middle / across).real / pitch
    center = round(float(np.median(centers)), 4)
    scan = ScanGeometry.of(ParallelBeam(np.angle(across), center=center, pixel_size=pitch), columns)
    return Plane(scan, shifts=centers - center if np.ptp(centers) > 0.01 else None)


def fan_of(source: PerView, middle: PerView, step: PerView, columns: int, kind: str) -> Plane:
    across = 1j * source / np.abs(source)  # Turned by this, each view has its source below the axis.
    middle, step = middle / across, step / across
    not_a_circle = f"the {kind} trajectory must be a circle about the origin, as geom_postalignment makes"
    distance = constant(np.abs(source), not_a_circle, "source distance ")
    pitch = constant(step.real, not_a_circle, "detector pitch ")
    behind = constant(middle.imag, not_a_circle, "detector distance ", distance)
    aside = constant(middle.real, not_a_circle, "detector offset ", columns * abs(pitch))
    if (tilt := np.abs(step.imag / pitch).max()) > 10 * TOLERANCE:
        raise ValueError(f"{not_a_circle}, got a detector tilted by {np.degrees(np.arctan(tilt)):.3g} degrees")
    # The same rays meet a detector at the axis, which ASTRA lets the real one be in front of.
    at_axis = abs(pitch) * distance / (distance + behind)
    center = round((columns - 1) / 2 - aside / abs(pitch), 4)
    beam = FanBeam(np.angle(across), source_origin=distance, origin_detector=0, center=center, pixel_size=at_axis)
    return Plane(ScanGeometry.of(beam, columns), mirrored=pitch < 0)


def constant(values: PerView, demand: str, what: str, scale: float = 0.0) -> float:
    if np.ptp(values) > TOLERANCE * (scale or np.abs(values).max()):
        raise ValueError(f"{demand}, got {what}from {values.min():g} to {values.max():g}; use an iterative algorithm")
    return float(values.mean())
