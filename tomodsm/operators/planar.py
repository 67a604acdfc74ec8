"""Parallel and fan beams, which scan each slice in its own plane."""

import functools
import itertools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Image, Indices, Vector, Volume
from tomodsm.backends.plane_projector import SlabProjector, SliceProjector, refuse_attenuation
from tomodsm.core.index import Deferred, IndexFunction, Operands
from tomodsm.core.probe import Probe
from tomodsm.core.views import Views, is_offset
from tomodsm.geometry import Grid, ScanGeometry
from tomodsm.numerics import machine
from tomodsm.numerics.filters import weighted_sum
from tomodsm.operators.one_pass import Feed, Memory, OnePass, Row, Work
from tomodsm.operators.projector import Extent, Projector, ProjectorPair
from tomodsm.tuning.tuner import Choice

log = logging.getLogger("tomodsm")

_REFINED_SLICES, _ALL_AT_ONCE = 24, 34  # Limit: in a refined slab, and in a stack that is not cut. More cost memory.
# Empirical: small slices were surveyed faster in batches of this size, while the survey's Python was in cache.
_RAYS_TOGETHER, _MOST_TOGETHER = 2_000_000, 8
# Empirical: a thread's peak bytes for a ray, a rebinned one, a pixel, and a ray in a batch.
_RAY, _REBINNED_RAY, _PIXEL, _BATCHED_RAY = 45, 90, 40, 16
_PROJECTOR_RAY, _PROJECTOR_PIXEL = 56, 16  # Empirical: the same for refinement's projector.


class PlanarProjector(Projector):
    def pair(self, extent: Extent, grid: Grid, reach: float, workers: int) -> ProjectorPair:
        return SlabProjector(SliceProjector(self.scan.subset(extent.views), grid, reach, sharp=True), workers)

    def whole_pair(self, reach: float, workers: int) -> ProjectorPair:
        scan, grid = self.scan, self.lattice.grid
        if grid.radius * scan.divergence >= 1:
            raise ValueError(
                f"image must not reach the source, got one of radius {grid.radius * scan.pixel:g}; crop it"
            )
        return SlabProjector(SliceProjector(scan, grid, grid.radius), workers)


@dataclass(frozen=True, eq=False)
class PlanarPass(OnePass):
    def __post_init__(self) -> None:
        if self.settings.refine or self.settings.learn:
            refuse_attenuation(self.scan)

    @property
    def smooths_across(self) -> bool:
        settings = self.settings
        return self.lattice.count > 1 and (settings.volumetric or (settings.learn and settings.refine > 0))

    @property
    def is_slice_by_slice(self) -> bool:
        return not (self.smooths_across or self.settings.learn)

    @property
    def refined_slabs(self) -> int:
        return 1 if self.lattice.count <= _ALL_AT_ONCE else math.ceil(self.lattice.count / _REFINED_SLICES)

    @property
    def has_costly_slabs(self) -> bool:
        return False

    def write(self, feed: Feed, slices: range, choice: Choice, out: Volume, work: Work) -> None:
        read = self.rows_read(slices, choice.halo)
        images = np.empty((len(read), *out.shape[1:]), np.float32) if choice.halo else out
        together = min(_RAYS_TOGETHER // (len(self.scan.angles) * self.scan.columns), _MOST_TOGETHER)
        unit = self._index(self.scan).backproject.batch
        size = unit * max(min(together, len(read) // (4 * work.workers)) // unit, 1)

        def batch(first: int) -> None:
            some = slice(first, first + size)
            self._batch(feed, read[some], choice.probe, images[some], in_turn=size > unit)
            work.advance(len(read[some]) / len(read))

        machine.each(batch, range(0, len(read), size), work.workers)
        if choice.halo:
            first = read.index(slices[0])
            machine.each(lambda at: _across(images, first + at, choice.taps, out[at]), range(len(out)), work.workers)

    def rows_read(self, slices: range, halo: int) -> range:
        return range(max(slices[0] - halo, 0), min(slices[-1] + 1 + halo, self.lattice.count)) if halo else slices

    def rows_at_once(self, slab: int) -> int:
        return slab

    def rows_ahead(self, rows: Indices) -> Indices:
        return rows

    def memory(self, halo: int, row_ahead: float) -> Memory:
        scan = self.scan
        rays = len(scan.angles) * max(scan.columns, 2 * scan.radii[1])
        pixels = math.prod(self.grid.shape)
        a_thread = (_REBINNED_RAY if scan.divergence or is_offset(scan) else _RAY) * rays + _PIXEL * pixels
        a_thread += _BATCHED_RAY * min(_MOST_TOGETHER * rays, _RAYS_TOGETHER)
        if self.settings.refine:
            a_thread += _PROJECTOR_RAY * rays + _PROJECTOR_PIXEL * pixels
        image = 4.0 * math.prod(self.lattice.grid.shape)
        return Memory(2 * halo * (image + row_ahead), (2 * image if halo else image) + row_ahead, a_thread)

    def _batch(self, feed: Feed, slices: range, probe: Probe | None, out: Volume, in_turn: bool) -> None:
        """Write a few slices, each from its own sinogram. Without a `probe`, each has its row's."""
        unmended = feed.rows(slices)
        calls: list[Deferred] = []
        with machine.in_turn(in_turn):
            rows = list(unmended)
            operands = [_operands(index, row, probe or row.probe) for index, row in zip(slices, rows, strict=True)]
            # Slices with the same good views are back-projected together.
            for scan, group in itertools.groupby(range(len(slices)), lambda at: rows[at].mended.scan):
                places = list(group)
                some = slice(places[0], places[-1] + 1)
                calls += self._index(scan).plan(operands[some], out[some])
        for call in calls:
            call()

    @functools.cached_property
    def _index(self) -> Callable[[ScanGeometry], IndexFunction]:
        """Gives the index function for a set of good views, which like slices share."""
        taper, shared = self.settings.taper, (self.grid, self.reach, self.backend)
        return functools.lru_cache(maxsize=2)(lambda good: IndexFunction(good, Views.of(good, taper), *shared))


def _operands(index: int, row: Row, probe: Probe) -> Operands:
    mended = row.mended
    log.info(
        "slice %d: gamma=%g, width=%g, alpha=%g, support=%s, air level %.3g, drift %.3g, %d zingers",
        index, probe.gamma, probe.width, probe.alpha, row.support,
        mended.air.offset, np.ptp(mended.air.drift), mended.zingers,
    )  # fmt: skip
    return Operands(mended.sinogram, mended.noise.in_air, probe, row.support)


def _across(images: Volume, index: int, taps: Vector, out: Image) -> None:
    """Apply the probe across slices. At the volume's ends some are missing, and the rest are normalised."""
    near = {at: tap for at, tap in enumerate(taps, index - len(taps) // 2) if 0 <= at < len(images)}
    shares = np.array(list(near.values()), np.float32) / np.float32(sum(near.values()))
    weighted_sum(images[min(near) : max(near) + 1], shares, out)
