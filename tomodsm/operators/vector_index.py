"""The index function for any trajectory: weigh each ray, filter along the source's motion, and back-project.

The domain is a prism along z, as for a cone. The weights make its map 1 wherever the scan is complete, so it is worked
out only where it may be something else.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.fft
from scipy import ndimage

from tomodsm.axes import Array, Image, Indices, Projection, Projections, Sinograms, Vector, Volume
from tomodsm.backends.view_backprojector import ViewBackprojector
from tomodsm.core.division import division_by_map
from tomodsm.core.domain import Domain
from tomodsm.core.feldkamp import along_detector, hilbert
from tomodsm.core.normalisation import NormalisationMap
from tomodsm.core.padding import padded
from tomodsm.core.probe import Probe, response
from tomodsm.core.sharing import Sweep
from tomodsm.core.views import widens_field
from tomodsm.geometry import Lattice, ScanGeometry
from tomodsm.geometry.detectors import Detectors
from tomodsm.numerics import fft, machine
from tomodsm.operators.facing import views_at_once
from tomodsm.operators.one_pass import Work
from tomodsm.operators.tiles import box

ReadViews = Callable[[Indices, range], Sinograms]  # Gives some facing rows of some of the sweep's views.

# Limits:
_FEWEST_SLICES = 64  # That are made together. Thinner slabs would filter the same views too often.
_CHORD_ANGLES = 720  # At which the domain's chords are tabulated.
_MARGIN = 3  # Columns beyond the farthest voxel's middle, for its footprint.


class VectorIndexFunction:
    """For voxels within `reach` of z. `noise` is that of a ray in air."""

    def __init__(self, sweep: Sweep, lattice: Lattice, reach: float, noise: float) -> None:
        self._sweep, self._lattice, self._reach, self._noise = sweep, lattice, reach, noise
        scan = sweep.trajectory.scan
        far = max(scan.center, scan.columns - 1 - scan.center)
        seen = reach / math.sqrt(max(1 - (reach * scan.divergence) ** 2, 0.25))
        half = min(max(seen, far), 2 * far) + _MARGIN * max(lattice.grid.voxel, 1)
        self._wanted = range(math.floor(scan.center - half), math.ceil(scan.center + half) + 1)

    def numerator(self, read: ReadViews, slices: range, probe: Probe, taps: Vector, out: Volume, work: Work) -> None:
        """Write consecutive slices. A helix goes a few turns at a time, so its cost grows only with its length."""
        trajectory = self._sweep.trajectory
        size = max(math.ceil(4 * trajectory.half_height / self._lattice.thickness), _FEWEST_SLICES)
        out.fill(0)
        for first in range(0, len(slices), size):
            share = len(slab := slices[first : first + size]) / len(slices)
            part = work._replace(advance=lambda done, share=share: work.advance(done * share))  # type: ignore[misc]
            self._add(read, slab, probe, taps, out[first : first + size], part)

    def divide(self, domain: Domain, slices: range, probe: Probe, out: Volume, work: Work) -> None:
        """Divide a numerator by the domain's map, and cut it to the domain."""
        grid, maps = self._lattice.grid, np.empty_like(out)
        chords = functools.partial(_chords, _chord_table(domain.body), self._sweep.detectors)
        self.numerator(chords, slices, probe, np.ones(1), maps, work)
        inside = domain.body.pixels(grid) & (np.hypot(grid.x, grid.y[:, None]) <= self._reach)

        def one(image: Image, values: Image) -> None:
            mass = float(values[inside].sum()) or 1.0
            normalisation = NormalisationMap.on_mask(values, inside)
            division_by_map(lambda: normalisation, domain, grid, lambda each: float(each[inside].sum()) / mass)(image)

        machine.by_slice(one, work.workers, out, maps)

    def _add(self, read: ReadViews, slices: range, probe: Probe, taps: Vector, out: Volume, work: Work) -> None:
        sweep, lattice, workers = self._sweep, self._lattice, work.workers
        nodes = sweep.nodes(lattice, slices, self._reach)
        views = sweep.seeing(nodes, self._reach)
        if not len(views):
            work.advance(1)
            return
        weights = sweep.weights(views, nodes, workers)
        projector = ViewBackprojector(lattice, slices, self._reach, nodes, workers)
        taps = np.convolve(taps, _aperture(lattice.thickness / sweep.trajectory.row_pitch)).astype(np.float32)
        heights = lattice.height(slices[0]), lattice.height(slices[-1])
        detectors = sweep.detectors.subset(views)
        lows, highs = detectors.rows_seeing(*heights, self._reach + lattice.grid.voxel)
        corners = detectors.seen_at(box(lattice.grid, *heights))  # A tile is seen by fewer rows.
        if corners[2].min() > 0:
            lows, highs = np.maximum(lows, corners[0].min(axis=0)), np.minimum(highs, corners[0].max(axis=0))
        detectors, last = detectors.cropped(range(detectors.shape[0]), self._wanted), detectors.shape[0] - 1
        count = views_at_once(sweep.trajectory)
        for first in range(0, len(views), count):
            some = slice(first, first + count)
            low, high = np.clip([lows[some].min() - 1, highs[some].max() + 2], 0, last).astype(int).tolist()
            kinds = 2 if weights[1, some].any() else 1
            filtered = np.empty((kinds, len(views[some]), high + 1 - low, len(self._wanted)), np.float32)
            self._filter_views(read, views[some], range(low, high + 1), probe, taps, filtered, workers)
            for kind in range(kinds):
                projector.add(filtered[kind], low, detectors.subset(some), weights[kind, some], out)
            work.advance(len(views[some]) / len(views))

    def _filter_views(
        self, read: ReadViews, views: Indices, rows: range, probe: Probe, taps: Vector, out: Array, workers: int
    ) -> None:
        """Write (ramp or Hilbert transform; view, row, column). The `taps` are the probe across rows."""
        halo = len(taps) // 2
        wider = range(max(rows.start - halo, 0), min(rows.stop + halo, self._sweep.detectors.shape[0]))
        measured = read(views, wider)

        def one(at: int) -> None:
            frame = ndimage.correlate1d(measured[:, at], taps, 0, mode="nearest") if halo else measured[:, at]
            self._filter(frame[rows.start - wider.start :][: len(rows)], views[at], rows, probe, out[:, at])

        machine.each(one, range(len(views)), workers)

    def _filter(self, frame: Projection, view: int, rows: range, probe: Probe, out: Projections) -> None:
        """Write one view's rows under the ramp, and if there is room for it, their Hilbert transform."""
        lines, margin = padded(np.array(frame), self._noise)
        lines *= self._ray_weights(view, rows, np.arange(-margin, frame.shape[1] + margin))
        first = self._wanted.start + margin
        length = fft.fast_length(2 * max(lines.shape[1] - first, first + len(self._wanted)))
        aperture = np.sinc(np.fft.fftfreq(length) * math.sqrt(max(self._lattice.grid.voxel**2 - 1, 0)))
        fft.convolve(lines, response(probe, length) * aperture, out[0], first)
        if len(out) > 1:
            spectra = scipy.fft.rfft(lines, length) * hilbert(probe, length)
            out[1] = scipy.fft.irfft(spectra, length).take(range(first, first + len(self._wanted)), axis=1, mode="wrap")

    def _ray_weights(self, view: int, rows: range, columns: Indices) -> Projection:
        """Return the source's motion across each ray, over the area that a column's step sweeps along it."""
        sweep, scan = self._sweep, self._sweep.trajectory.scan
        detectors = sweep.detectors
        stride, along = sweep.strides[view].astype(np.float32), detectors.alongs[view].astype(np.float32)
        _, rays = detectors.pixels(view, np.array(rows), columns)
        square = sum(np.square(each) for each in rays)
        moved, swept = (
            each @ each - sum(part * ray for part, ray in zip(each, rays, strict=True)) ** 2 / square
            for each in (stride, along)
        )
        weights = np.sqrt(np.maximum(moved, 0) / (swept * square))
        if not widens_field(scan):
            return weights * np.float32(np.pi / sweep.period)
        here, mirrored = (along_detector(scan, each) for each in (columns, 2 * scan.center - columns))
        return weights * (here / np.maximum(here + mirrored, 1e-30)).astype(np.float32)


def _aperture(rows_a_slice: float) -> Vector:
    """Return the taps that average the rows which a thick slice spans, so that it does not alias."""
    width = math.sqrt(max(rows_a_slice**2 - 1, 0))
    apart = np.abs(np.arange(-(halo := max(math.ceil(width / 2 - 0.5), 0)), halo + 1))
    taps = np.clip(max(width, 1) / 2 + 0.5 - apart, 0, 1)
    return taps / taps.sum()


@functools.lru_cache(maxsize=2)
def _chord_table(domain: Domain) -> Array:
    """Return the domain's (angle, offset) chords, over a turn and both its ends."""
    half = math.ceil(float(np.hypot(*domain.edges[:, :2].T).max())) + 2
    return domain.chords(ScanGeometry(np.linspace(0, 2 * np.pi, _CHORD_ANGLES + 1), 2 * half + 1, half))


def _chords(table: Array, detectors: Detectors, views: Indices, rows: range) -> Sinograms:
    """Return the lengths of the rays within a prism, from its (angle, offset) table."""
    out = np.empty((len(rows), len(views), detectors.shape[1]), np.float32)
    for at, view in enumerate(views):
        (x, y, _), (right, up, rise) = detectors.pixels(view, np.array(rows), np.arange(out.shape[2]))
        level = np.hypot(right, up)
        angles = np.arctan2(-right, up) % (2 * np.pi) * (_CHORD_ANGLES / (2 * np.pi))
        offsets = (x * up - y * right) / level + table.shape[1] // 2
        lengths = ndimage.map_coordinates(table, np.broadcast_arrays(angles, offsets), order=1, mode="nearest")
        out[:, at] = lengths * np.hypot(level, rise) / level
    return out
