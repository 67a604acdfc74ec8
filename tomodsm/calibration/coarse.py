"""A scan, binned and with fewer views, so that it fits in memory."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy import ndimage

from tomodsm.axes import Array, Indices, Projections, Shifts, Sinograms
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import block_means
from tomodsm.operators.projector import Projector
from tomodsm.operators.trial import binned_projector
from tomodsm.preparation.alignment.frames import details, offsets
from tomodsm.preparation.layout import Layout, Placement
from tomodsm.preparation.scan import Scan
from tomodsm.survey.statistics import robust_sigma

Read = Callable[[Indices, Indices], Sinograms]  # From rising detector rows and views to their line integrals.

# Limits:
MOST_RAYS = 2**24
RAYS_READ = 2**22  # At once.


@dataclass(frozen=True, eq=False)
class CoarseScan:
    values: Sinograms
    binning: tuple[int, int]  # Rows and columns.
    views: Indices  # Of the whole scan.
    layout: Layout  # Of the whole scan too.

    @classmethod
    def of(cls, scan: Scan, most_columns: int, views_a_turn: int, fewest_rows: int) -> "CoarseScan":
        """Its pixels are square, unless that would leave fewer rows."""
        geometry = scan.layout.rays
        rows, _, columns = geometry.measured_shape
        # There are equal numbers of other views between them, along the path.
        views = np.sort(geometry.path.order[:: math.ceil(geometry.views_a_turn / views_a_turn)])
        across = max(math.ceil(columns / most_columns), math.ceil(math.sqrt(rows * len(views) * columns / MOST_RAYS)))
        binning = min(across, max(rows // fewest_rows, 1)), across
        values = binned_views(lambda *rays: scan.read(*rays).values, (rows, columns), views, binning)
        return cls(values, binning, views, scan.layout)

    @functools.cached_property
    def every_view(self) -> Projector:
        """For the binned pixels in all the scan's views."""
        return binned_projector(self.layout.beam, self.layout.shape[1:], self.binning)

    @functools.cached_property
    def projector(self) -> Projector:
        return self.every_view.with_views(self.views)

    @property
    def noise(self) -> float:
        """That of one ray. Differences both ways hold no stripes, and only the sample's finest detail."""
        some = self.values[:: 1 + len(self.values) // 16]
        return robust_sigma(np.diff(np.diff(some, 2, axis=2), axis=1)) / math.sqrt(12)

    @property
    def change(self) -> float:
        """The root mean square by which a frame differs from its neighbour."""
        order = np.argsort(self.layout.angles[self.views], kind="stable")
        return float(np.sqrt(np.diff(self.values[:, order], axis=1).var(axis=(0, 2)).mean()))

    def binned(self, down: int, across: int) -> "CoarseScan":
        values = np.ascontiguousarray(block_means(self.values.swapaxes(0, 1), down, across).swapaxes(0, 1))
        return replace(self, values=values, binning=(self.binning[0] * down, self.binning[1] * across))

    def with_views(self, some: Indices) -> "CoarseScan":
        """Return some rising ones of its own views."""
        return replace(self, values=np.ascontiguousarray(self.values[:, some]), views=self.views[some])

    def steadied(self) -> "CoarseScan":
        """Return it with each frame moved onto its neighbour, which needs no geometry, about the middle column."""
        order = np.argsort(self.layout.angles[self.views], kind="stable")
        track, values = np.zeros((len(order), 2)), self.values
        for measure in (_whole_steps, _small_steps, _small_steps):
            track[order[1:]] += np.cumsum(measure(values[:, order].swapaxes(0, 1)), axis=0)
            rises, slides = (track - track.mean(axis=0)).T[:, None, :, None]
            values = _slid(_slid(self.values, slides, axis=2), rises, axis=0)
        return replace(self, values=np.ascontiguousarray(values), layout=self.layout.with_beam(center=None))

    def about(self, placed: Placement) -> "CoarseScan":
        """Return it straightened. Frames are moved by Fourier phase, since interpolation would smooth their noise."""
        layout = self.layout.about(placed.center)
        if not placed.moves_frames:
            return replace(self, layout=layout)
        (down, across), (rows, _, columns), region = self.binning, self.values.shape, layout.region
        shifts = np.zeros((len(self.views), 2)) if placed.shifts is None else placed.shifts[self.views]
        rises, slides = (shifts / [down * region.down, across * region.across]).T[:, None, :, None]
        heights = ((np.arange(rows) + 0.5) * down - layout.shape[1] / 2)[:, None, None] / across
        sideways = ((np.arange(columns) + 0.5) * across - 0.5 - region.our_column(placed.center)) / down
        # A turn is three shears (Paeth 1986).
        shear, sine = math.tan(math.radians(placed.tilt) / 2), math.sin(math.radians(placed.tilt))
        values = _slid(self.values, shear * (heights - rises * down / across) + slides, axis=2)
        values = _slid(values, rises - sine * sideways, axis=0) if rows > 1 else values
        values = _slid(values, shear * heights, axis=2) if shear else values
        return replace(self, values=np.ascontiguousarray(values), layout=layout)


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


def _whole_steps(frames: Projections) -> Shifts:
    """Return by how many pixels each frame has moved from the one before."""
    fine = details(frames, np.ones_like(frames))
    return offsets(fine[1:], fine[:-1])


def _small_steps(frames: Projections) -> Shifts:
    """The same for less than a pixel, by least squares."""
    smooth = ndimage.gaussian_filter(frames - frames.mean(axis=(1, 2), keepdims=True), 1.0, mode="nearest", axes=(1, 2))
    between, changes = (smooth[1:] + smooth[:-1]) / 2, smooth[:-1] - smooth[1:]
    slopes = np.array([ndimage.correlate1d(between, [-0.5, 0, 0.5], axis, mode="nearest") for axis in (1, 2)])
    products = np.einsum("avrc,bvrc->vab", slopes, slopes, dtype=float)
    return np.einsum("vab,bv->va", np.linalg.pinv(products, 1e-2), np.einsum("bvrc,vrc->bv", slopes, changes))


def _slid(values: Sinograms, amounts: Array, axis: int) -> Sinograms:
    """Return each line along an axis as it is (row, view, column) `amounts` farther on. Its ends are repeated."""
    count, reach = values.shape[axis], math.ceil(np.abs(amounts).max()) + 1
    amounts = np.broadcast_to(amounts, [1 if at == axis else side for at, side in enumerate(values.shape)])
    lines, amounts = (np.moveaxis(each, axis, 2) for each in (values, amounts))
    phases = 2j * np.pi * scipy.fft.rfftfreq(2 * (count + 2 * reach))
    out = np.empty(lines.shape, np.float32)
    for plane, amount, target in zip(lines, amounts, out, strict=True):
        padded = np.pad(plane, ((0, 0), (reach, reach)), "edge")
        spectrum = scipy.fft.rfft(np.hstack([padded, padded[:, ::-1]]))
        target[:] = scipy.fft.irfft(spectrum * np.exp(phases * amount))[:, reach : reach + count]
    return np.moveaxis(out, 2, axis)
