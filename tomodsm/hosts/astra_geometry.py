"""ASTRA's geometry dicts, read into ours."""

from typing import Any

import numpy as np

from tomodsm import checks
from tomodsm.backends.astra_projector import import_astra
from tomodsm.geometry import Beam, FanBeam, Grid, Lattice, ParallelBeam, ScanGeometry, VectorBeam, as_beam
from tomodsm.geometry.beams import refuse_degrees
from tomodsm.geometry.orbits import TOLERANCE, Plane, fan_of, parallel_of

_KINDS_3D = "cone", "cone_vec", "parallel3d", "parallel3d_vec"


def read_beam(geometry: dict[str, Any]) -> Plane:
    kind, columns = geometry["type"], geometry["DetectorCount"]
    if kind in ("parallel_vec", "fanflat_vec"):
        vectors = np.asarray(geometry["Vectors"], float)
        checks.finite(f"the {kind} geometry", vectors)
        first, middle, step = (vectors[:, 0::2] + 1j * vectors[:, 1::2]).T
        return (parallel_of if kind == "parallel_vec" else fan_of)(first, middle, step, columns, kind)
    angles = geometry.get("ProjectionAngles")
    beam: Beam
    if kind == "parallel":
        beam = ParallelBeam(np.asarray(angles), pixel_size=geometry["DetectorWidth"])
    elif kind == "fanflat":
        distances = {
            "source_origin": geometry["DistanceOriginSource"],
            "origin_detector": geometry["DistanceOriginDetector"],
        }
        beam = FanBeam(np.asarray(angles), pixel_size=geometry["DetectorWidth"], **distances)
    else:
        raise ValueError(f"DSM takes the geometries parallel, parallel_vec, fanflat and fanflat_vec, got {kind!r}")
    return Plane(ScanGeometry.of(as_beam(beam), columns))


def read_volume(geometry: dict[str, Any], scan: ScanGeometry) -> Grid:
    shape = (geometry["GridRowCount"], geometry["GridColCount"])
    window = geometry.get("options") or geometry["option"]
    x, y = (np.array([window[f"WindowMin{axis}"], window[f"WindowMax{axis}"]], float) for axis in "XY")
    wide, high = np.ptp(x) / shape[1], np.ptp(y) / shape[0]
    if abs(wide / high - 1) > TOLERANCE:
        raise ValueError(f"the volume's voxels must be square, got {wide:g} by {high:g}; change its window")
    return Grid(shape, round(wide / scan.pixel, 6), (x.mean() / scan.pixel, y.mean() / scan.pixel))


def read_vectors(geometry: dict[str, Any]) -> VectorBeam:
    if (kind := geometry["type"]) not in _KINDS_3D:
        raise ValueError(f"DSM takes the 3D geometries {', '.join(_KINDS_3D)}, got {kind!r}")
    if "ProjectionAngles" in geometry:
        refuse_degrees(np.asarray(geometry["ProjectionAngles"], float))
    return VectorBeam(import_astra().geom_2vec(geometry)["Vectors"], parallel=kind.startswith("parallel"))


def read_lattice(geometry: dict[str, Any], scan: ScanGeometry) -> Lattice:
    window, count = geometry.get("options") or geometry["option"], geometry["GridSliceCount"]
    low, high = (window[f"Window{end}Z"] / scan.pixel for end in ("Min", "Max"))
    return Lattice(read_volume(geometry, scan), count, (high - low) / count, (low + high) / 2)
