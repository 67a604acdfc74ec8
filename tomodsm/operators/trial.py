"""The projector pair of a coarse trial volume, which holds all that some binned views can see."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from tomodsm.axes import Indices
from tomodsm.backends.plane_projector import SlabProjector, SliceProjector
from tomodsm.backends.ray_projector import RayProjector
from tomodsm.geometry import AnyBeam, ConeBeam, Grid, Lattice, ScanGeometry, VectorBeam
from tomodsm.geometry.beams import binned_beam
from tomodsm.geometry.detectors import Detectors
from tomodsm.geometry.vector_beam import orbit_vectors, pixel_of
from tomodsm.operators import projector_for
from tomodsm.operators.projector import Projector, ProjectorPair

_NEAREST_SOURCE = 0.7  # Limit: of its distance.


def trial_pairs(
    beam: AnyBeam, detector: tuple[int, int], binning: tuple[int, int], views: Indices, rows: range, wider: float
) -> tuple[Lattice, Callable[[Indices], ProjectorPair]]:
    """Return the volume's lattice, and what gives the pair for some of the views, by their places among them.

    The beam is that of the whole (rows, columns) detector, and `rows` are binned ones. The volume is so many times
    `wider` than the view.
    """
    columns = detector[1] // binning[1]
    if isinstance(beam, ConeBeam):
        beam = orbit_vectors(beam, detector, 0.0, 0.0)
    if not isinstance(beam, VectorBeam):
        scan = ScanGeometry.of(binned_beam(beam, detector, *binning), columns).subset(views)
        radius = min(wider * scan.radii[1], _NEAREST_SOURCE / (scan.divergence + 1e-9))
        grid = Grid((2 * math.ceil(radius),) * 2)
        return Lattice(grid, len(rows)), lambda some: SlabProjector(SliceProjector(scan.subset(some), grid, radius), 1)

    detectors = Detectors.of(beam, detector).subset(views).binned(*binning).cropped(rows)
    detectors = detectors.in_units_of(pixel_of(beam) * binning[1])
    rays, corners = detectors.rays_to(detectors.corners), detectors.corners
    level = np.maximum(np.sum(rays[..., :2] ** 2, axis=-1, keepdims=True), 0.1)
    nearest = corners - rays * np.sum(rays[..., :2] * corners[..., :2], axis=-1, keepdims=True) / level  # To the axis.
    seen = float(np.hypot(nearest[..., 0], nearest[..., 1]).max()) + 0.5
    radius = wider * seen
    # Steep rays leave any volume by its faces, which is right for a plate.
    rise = min(float(np.abs(rays[..., 2]).max()) * radius, 0.25 * seen)
    low, high = nearest[..., 2].min() - rise, nearest[..., 2].max() + rise
    thickness = max(binning[0] / binning[1], 0.25)
    lattice = Lattice(Grid((2 * math.ceil(radius),) * 2), math.ceil((high - low) / thickness) + 2, thickness)
    lattice = dataclasses.replace(lattice, middle=(low + high) / 2)
    return lattice, lambda some: RayProjector(detectors.subset(some), lattice, range(lattice.count), 1)


def binned_projector(beam: AnyBeam, detector: tuple[int, int], binning: tuple[int, int]) -> Projector:
    """Return the projector of a (rows, columns) detector whose pixels are binned, for a volume that spans it."""
    (rows, columns), (down, across) = detector, binning
    shape = rows // down, columns // across
    if not isinstance(beam, VectorBeam):
        return projector_for(binned_beam(beam, detector, down, across), shape, row_pitch=down / across)
    source, middle, along, upward = beam.triples
    middle = middle - columns % across / 2 * along - rows % down / 2 * upward
    return projector_for(beam.with_triples(source, middle, across * along, down * upward), shape)
