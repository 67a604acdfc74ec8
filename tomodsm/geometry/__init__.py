"""Where the rays and the voxels are.

x runs right, y up and z along the axis, which passes through the origin. Users give a beam in their own units. Inside,
everything is measured in detector pixels at the axis.
"""

from tomodsm.geometry.beams import Beam, BeamLike, ConeBeam, FanBeam, ParallelBeam, as_beam, as_planar_beam, axis_pixel
from tomodsm.geometry.rays import ScanGeometry
from tomodsm.geometry.vector_beam import AnyBeam, AnyBeamLike, VectorBeam, as_any_beam
from tomodsm.geometry.voxels import Grid, Lattice
from tomodsm.geometry.whole_detector import BeamGeometry, Cone, Planes

__all__ = [
    "AnyBeam",
    "AnyBeamLike",
    "Beam",
    "BeamGeometry",
    "BeamLike",
    "Cone",
    "ConeBeam",
    "FanBeam",
    "Grid",
    "Lattice",
    "ParallelBeam",
    "Planes",
    "ScanGeometry",
    "VectorBeam",
    "as_any_beam",
    "as_beam",
    "as_planar_beam",
    "axis_pixel",
]
