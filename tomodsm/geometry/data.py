"""Check that a caller's sinograms fit their beam."""

from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import AnyShape
from tomodsm.geometry.beams import BeamLike, ConeBeam, as_beam
from tomodsm.geometry.orbits import aligned
from tomodsm.geometry.rays import ScanGeometry
from tomodsm.geometry.vector_beam import AnyBeam, AnyBeamLike, VectorBeam


def checked_data(sinograms: ArrayLike, geometry: AnyBeamLike) -> tuple[AnyShape, AnyBeam]:
    """Return a sinogram or a stack of them, and its beam. Vectors that make a circle are brought into line with one."""
    if isinstance(geometry, VectorBeam):
        stack = checks.array("sinograms", sinograms, "(detector row, view, column)", (3,))
        _check_views(stack, len(geometry.vectors), "vectors", "vector")
        return aligned(stack, geometry)
    beam = as_beam(geometry)
    stack, _ = checked_scan(sinograms, beam)
    if isinstance(beam, ConeBeam) and stack.ndim != 3:
        raise ValueError(
            f"a cone beam's data must be (detector row, view, column), got shape {stack.shape}; one row is a FanBeam"
        )
    return stack, beam


def checked_scan(sinograms: ArrayLike, geometry: BeamLike) -> tuple[AnyShape, ScanGeometry]:
    stack = checks.array("sinograms", sinograms, "(view, column) or (slice, view, column)", (2, 3))
    beam = as_beam(geometry)
    _check_views(stack, len(beam.angles), "angles", "angle")
    return stack, ScanGeometry.of(beam, stack.shape[-1])


def _check_views(stack: AnyShape, count: int, name: str, each: str) -> None:
    if count != stack.shape[-2]:
        swapped = count == stack.shape[0 if stack.ndim == 3 else 1]
        fix = (
            "views are the last axis but one, so use sinograms.swapaxes(0, 1)" if swapped else f"give one {each} a view"
        )
        raise ValueError(
            f"{name} has {count} values, but sinograms of shape {stack.shape} have {stack.shape[-2]} views; {fix}"
        )
