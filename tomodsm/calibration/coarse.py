"""A scan, binned and with fewer views, so that it fits in memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Indices, Sinograms
from tomodsm.geometry import BeamGeometry
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import block_means
from tomodsm.operators.projector import Projector
from tomodsm.operators.trial import binned_projector
from tomodsm.preparation.scan import Scan

Read = Callable[[Indices, Indices], Sinograms]  # From rising detector rows and views to their line integrals.

# Limits:
MOST_RAYS = 2**24
RAYS_READ = 2**22  # At once.


@dataclass(frozen=True, eq=False)
class CoarseScan:
    values: Sinograms
    binning: tuple[int, int]  # Rows and columns.
    views: Indices  # Of the whole scan.
    every_view: Projector  # For the binned pixels in all the scan's views.

    @classmethod
    def of(cls, scan: Scan, most: int) -> "CoarseScan":
        """It has up to `most` columns, and as many views in each turn."""
        geometry = scan.layout.rays
        rows, count, columns = geometry.measured_shape
        views = evenly_spread(geometry, math.ceil(most * count / geometry.views_a_turn))
        across = max(math.ceil(columns / most), math.ceil(math.sqrt(rows * len(views) * columns / MOST_RAYS)))
        binning = min(across, max(rows // 4, 1)), across
        values = binned_views(lambda *rays: scan.read(*rays).values, (rows, columns), views, binning)
        return cls(values, binning, views, binned_projector(scan.layout.beam, (rows, columns), binning))

    @property
    def projector(self) -> Projector:
        return self.every_view.with_views(self.views)


def binned_views(read: Read, detector: tuple[int, int], views: Indices, binning: tuple[int, int]) -> Sinograms:
    """Return the means of bins of rows and columns, in some rising views of a (rows, columns) detector."""
    rows, columns = detector
    values = np.empty((rows // binning[0], len(views), columns // binning[1]), np.float32)
    for some in batches(np.arange(len(views)), rows * columns):
        frames = read(np.arange(rows), views[some]).swapaxes(0, 1)
        values[:, some] = block_means(frames, *binning).swapaxes(0, 1)
    return values


def batches(views: Indices, pixels: int) -> Iterator[Indices]:
    """Yield a few views at a time, whose frames have so many pixels."""
    for first in range(0, len(views), size := max(RAYS_READ // pixels, 1)):
        machine.check_cancelled()
        yield views[first : first + size]


def evenly_spread(geometry: BeamGeometry, most: int) -> Indices:
    """Return rising views, with equal numbers of others between them along the path."""
    order = geometry.path.order
    return np.sort(order[:: math.ceil(len(order) / most)])
