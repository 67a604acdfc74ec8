"""How a cone's volume is cut into slabs, and which rows and how much memory each needs."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tomodsm.backends.cone_projector import VIEWS_BACK
from tomodsm.backends.footprints import RUN, TABLE
from tomodsm.cone.choice import needs_every_row
from tomodsm.cone.view_faults import ROWS_READ
from tomodsm.core.domain import Support, beyond_view
from tomodsm.core.padding import WIDEST_OBJECT
from tomodsm.geometry import Cone, Lattice
from tomodsm.settings import Settings
from tomodsm.tuning import across
from tomodsm.tuning.tuner import Tuner
from tomodsm.volumetric import ARRAYS_OF_RAYS, ARRAYS_OF_VOXELS, OVERLAP

# Refinement also solves for all else that a slab's rays cross, so its slabs are thick. They are fixed, as for slices.
_REFINED_VOXELS, _FEWEST_REFINED = 2e7, 48
_ONE_PASS_VOXELS = 1e8  # In a slab. Each slab filters its rows anew, which costs little beside so many voxels.
_HALO = across.REACH + 1  # Rows to each side that the probe takes in.
_WITH_TAPERS = 1.2  # Views, with those that are repeated into a gap, over the measured ones.
_LONGEST_SKIP = 16  # Slices that are not wanted, up to which it is quicker to make them than to start anew.
# Bytes, as measured: for a ray of a row that is being surveyed or read, and for a pixel's map and spare pillar blocks.
_SURVEYED_RAY, _READ_RAY, _PIXEL = 100, 16, 130


@dataclass(frozen=True, eq=False)
class SlabPlan:
    cone: Cone
    lattice: Lattice
    settings: Settings

    @cached_property
    def reach(self) -> float:
        """How far from the axis the middle of a voxel may lie, if any of it is shown."""
        grid = self.lattice.grid
        reach = min(self._tuner.reach + grid.voxel, grid.radius)
        self.cone.refuse_reaching_source(reach, "support")
        return reach

    def slabs(self, wanted: range, thickest: int | None = None) -> list[range]:
        """Return the runs of wanted slices that are made together. In one pass each spans at most `thickest`."""
        if self.settings.refine:
            ends = (np.searchsorted(wanted, [slab.start, slab.stop]) for slab in self._refined_slabs)
            return [wanted[first:stop] for first, stop in ends if stop > first]
        most = max(int(_ONE_PASS_VOXELS / math.prod(self.lattice.grid.shape)), TABLE)
        size = 1 if wanted.step > _LONGEST_SKIP else max(min(thickest or most, most) // wanted.step, 1)
        return [wanted[first : first + size] for first in range(0, len(wanted), size)]

    @property
    def thickest_slab(self) -> int:
        return max(map(len, self.slabs(range(self.lattice.count))))

    def refined_extent(self, index: int, support: Support) -> tuple[range, range]:
        """Return the rows that see the slab which holds a slice, and all the slices that those rows' rays cross."""
        reach = support.widest.radius + self.lattice.grid.voxel
        slab = next(slab for slab in self._refined_slabs if index in slab)
        overlapping = range(slab.start - OVERLAP, slab.stop + OVERLAP)
        rows = self._on_detector(self.cone.rows_seeing(self.lattice, overlapping, reach))
        crossed = self.cone.slices_crossed(self.lattice, rows, reach)
        return rows, range(min(crossed.start, slab.start), max(crossed.stop, slab.stop))

    def rows_needed(self, wanted: range) -> list[int]:
        """Return every detector row that may be read for these slices, whatever the support turns out to be."""
        if needs_every_row(self.settings):
            return list(range(self.cone.rows))
        widest = self._support((WIDEST_OBJECT - 1) * self.cone.scan.columns / 2)
        needed = set[int]()
        reach = self._support(0).widest.radius + self.lattice.grid.voxel
        margin = RUN + _HALO + 1
        for kept in self.slabs(wanted):
            slices = self.refined_extent(kept[0], widest)[1] if self.settings.refine else kept
            rows = self.cone.rows_seeing(self.lattice, slices, reach if self.settings.refine else self.reach)
            needed.update(self._on_detector(range(rows.start - margin, rows.stop + margin)))
        return sorted(needed)

    @property
    def slice_memory(self) -> float:
        """The bytes for each slice of a slab: once as pillars, and once as an image."""
        return 8.0 * math.prod(self.lattice.grid.shape)

    @property
    def thread_memory(self) -> float:
        return _SURVEYED_RAY * self._rays

    def shared_memory(self, support: Support | None = None) -> float:
        """Return an upper estimate of the other bytes. Until the `support` is known, the object is taken to fit."""
        scan, grid = self.cone.scan, self.lattice.grid
        columns = max(2 * (float(scan.column(np.array(self.reach))) - scan.center), scan.columns)
        rows_in_hand = RUN + 2 * _HALO * (self.settings.volumetric or self.settings.refine > 0)
        needed = (
            4
            * columns
            * (_WITH_TAPERS * len(scan.angles) * rows_in_hand + 3 * TABLE * min(len(scan.angles), VIEWS_BACK))
        )
        needed += _READ_RAY * ROWS_READ * self._rays + _PIXEL * math.prod(grid.shape)
        if not self.settings.refine:
            return needed
        support = support or self._support(0)
        radius = support.widest.radius if support.truncated else min(support.widest.radius, self._tuner.reach)
        pixels = math.prod(grid.shape) if self._tuner.given else math.ceil(2 * radius / grid.voxel + 2) ** 2
        return needed + 4 * max(
            (ARRAYS_OF_RAYS + 1) * len(rows) * self._rays + (ARRAYS_OF_VOXELS + 2) * len(slices) * pixels
            for rows, slices in (self.refined_extent(slab.start, support) for slab in self._refined_slabs)
        )

    @property
    def _rays(self) -> int:
        return len(self.cone.scan.angles) * self.cone.scan.columns

    @cached_property
    def _tuner(self) -> Tuner:
        return Tuner(self.cone.scan, self.lattice.grid, self.settings)

    @cached_property
    def _refined_slabs(self) -> list[range]:
        count = self.lattice.count
        parts = math.ceil(count / max(_REFINED_VOXELS / math.prod(self.lattice.grid.shape), _FEWEST_REFINED))
        return [range(part * count // parts, (part + 1) * count // parts) for part in range(parts)]

    def _support(self, overhang: float) -> Support:
        return Support((self._tuner.given or beyond_view(self.cone.scan, overhang),))

    def _on_detector(self, rows: range) -> range:
        """Return the part that is on the detector, or else its nearest row."""
        return range(min(max(rows.start, 0), self.cone.rows - 1), max(min(rows.stop, self.cone.rows), 1))
