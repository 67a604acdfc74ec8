"""What the engine asks of one pass of the method, and what that asks of the data."""

import abc
import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from tomodsm.axes import Array, Indices, Sinogram, Sinograms, Volume
from tomodsm.core.backprojector import Backend
from tomodsm.core.domain import Domain, Support, beyond_view
from tomodsm.core.probe import Probe
from tomodsm.geometry import Grid, Lattice, ScanGeometry
from tomodsm.operators import start
from tomodsm.operators.projector import Extent, Projector, overlap
from tomodsm.operators.shortcut import Convolution
from tomodsm.operators.tiles import Tile
from tomodsm.rows import Measured
from tomodsm.settings import Settings
from tomodsm.survey.rows import Sample
from tomodsm.survey.surveyor import MendedRow, Survey
from tomodsm.tuning.tuner import Bounds, Choice
from tomodsm.watcher import Advance

# Limits:
ROWS_READ = 8  # Detector rows in memory at once, where a slab sees too many to hold.
_CROSSED_SLICES, _CROSSED_VOXELS = 48, 3.4e7  # In a refined slab, which is thick as its rays bring more slices.


class Work(NamedTuple):
    """What the making of one slab may use, and reports to."""

    workers: int
    advance: Advance  # Takes shares of the slab.


class Memory(NamedTuple):
    """Upper estimates, in bytes."""

    shared: float
    a_slice: float  # Of a slab, its result included.
    a_thread: float


class Row(NamedTuple):
    """A detector row, with the probe and the support of its slices."""

    mended: MendedRow
    probe: Probe
    support: Support


class Feed(Protocol):
    """Gives mended data, on facing detectors."""

    @property
    def typical(self) -> Survey | None:
        """The survey that stands for all frames, if the scan was surveyed."""

    def rows(self, wanted: Sequence[int], workers: int = 1) -> Iterator[Row]:
        """Read a few rising rows now, and mend each as it is taken."""

    def frames(self, views: Indices, rows: range, workers: int) -> Measured:
        """Return some rows of a few views."""


class SlabData(NamedTuple):
    """The mended data of an `Extent`."""

    values: Sinograms  # Bad views are zero.
    is_good: Array  # (row, view)
    made_up: list[Sinogram | None]  # This and the next two are for each row.
    surveys: list[Survey]
    truncated: list[float]  # As in `Support`.
    supports: list[Support]  # For each slice.
    overhang: float  # Columns by which the object is taken to go on beyond the field of view.


@dataclass(frozen=True, eq=False)
class OnePass(abc.ABC):
    """The defaults are those of a circle whose rays cross slices."""

    projector: Projector
    settings: Settings
    backend: Backend
    bounds: Bounds | None = None  # Until they are known, the object is taken to fit the detector.
    tile: Tile | None = None  # If only that is made.

    def __getstate__(self) -> dict[str, Any]:
        """Send the fields to another process, and none of the caches."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def scan(self) -> ScanGeometry:
        return self.projector.scan

    @property
    def lattice(self) -> Lattice:
        return self.projector.lattice

    def check(self) -> None:  # noqa: B027
        """Refuse, or warn of, settings that do not suit the geometry."""

    def within(self, bounds: Bounds) -> Self:
        """Return the pass for an object that was found to lie there."""
        return dataclasses.replace(self, bounds=bounds)

    def frugal(self) -> "OnePass":
        """Return a pass with the same result, which may be slower and need less memory."""
        return self

    # Where it works.

    @cached_property
    def given(self) -> Domain | None:
        return Domain.asked_for(self.settings.support, self.lattice.grid)

    @property
    def reach(self) -> float:
        """The farthest from the axis that a slice is made."""
        return self.given.radius if self.given else self.scan.radii[1]

    @property
    def grid(self) -> Grid:
        """That on which the pass is made."""
        if self.tile:
            return self.tile.crossed if self.settings.refine else self.tile.kept
        return self.whole_grid

    @property
    def result_grid(self) -> Grid:
        return self.tile.kept if self.tile else self.lattice.grid

    @cached_property
    def whole_grid(self) -> Grid:
        """Refinement must explain all the data, and not only a region of interest."""
        grid, reach = self.lattice.grid, self.reach
        return grid.spanning([-reach] * 2, [reach] * 2) if self.settings.refine and not self.given else grid

    @cached_property
    def support(self) -> Support:
        """The volume's, for slices that have none of their own."""
        if self.bounds and self.bounds.support:
            return self.bounds.support
        return Support((self.given or beyond_view(self.scan, 0),))

    @property
    def shown_slices(self) -> range:
        return overlap(self.projector.slices_in_view, range(self.lattice.count))

    @property
    def refined_slices(self) -> range:
        """Those of them that are solved for. The others lie beyond a plate, and hold little or nothing."""
        return self.shown_slices

    @property
    def likely_slices(self) -> range | None:
        """Those beyond which there is likely to be nothing, if that is known."""
        return None

    def slices_holding(self, sample: Sample) -> range:
        return self.projector.slices_seen_by(sample.rows, sample.views)

    # How slices depend on each other.

    @property
    def smooths_across(self) -> bool:
        """Whether the probe and the prior reach from slice to slice."""
        return self.settings.volumetric or self.settings.refine > 0

    @property
    def is_slice_by_slice(self) -> bool:
        """Whether each slice comes from its own sinogram alone: a slab with no neighbours."""
        return False

    @property
    def refined_slabs(self) -> int:
        """Into how many slabs refinement cuts the volume, if memory is no bound."""
        depth = max(_CROSSED_VOXELS / math.prod(self.lattice.grid.shape), _CROSSED_SLICES)
        return math.ceil(self.lattice.count / depth)

    @property
    def has_costly_slabs(self) -> bool:
        """Whether a slab's rays cross many other slices, but not all. A few slices are then refined on their own."""
        return True

    @property
    def crossing(self) -> float | None:
        """How many voxels a ray goes sideways within the volume, if that can be cut into tiles."""
        return None

    def extent(self, slices: range) -> Extent:
        """Return what must be solved for, and fitted, to refine these slices."""
        return self.projector.extent(slices, self.support.widest.radius)

    # The pass itself.

    @abc.abstractmethod
    def write(self, feed: Feed, slices: range, choice: Choice, out: Volume, work: Work) -> None:
        """Write these slices, on `grid` and per detector pixel."""

    @abc.abstractmethod
    def rows_read(self, slices: range, halo: int) -> range:
        """Return the rows of the data that `write` reads, if its probe reaches `halo` rows to each side."""

    def rows_at_once(self, slab: int) -> int:
        """Return how many rows it reads at once, for a slab of so many slices."""
        return ROWS_READ

    def rows_ahead(self, rows: Indices) -> Indices:
        """Return those of a slab's rows that there is room to read before the slab is begun."""
        return rows[:0]

    @abc.abstractmethod
    def memory(self, halo: int, row_ahead: float) -> Memory:
        """Return what `write` needs, and the pair's work arrays. A row that is read ahead takes `row_ahead` bytes."""

    # For refinement and learning.

    def gather(self, feed: Feed, extent: Extent, workers: int) -> SlabData:
        batches = (extent.rows[first : first + ROWS_READ] for first in range(0, len(extent.rows), ROWS_READ))
        rows = [row for batch in batches for row in feed.rows(batch, workers)]
        values = np.zeros((len(rows), len(self.scan.angles), self.scan.columns), np.float32)
        is_good, masks = np.zeros(values.shape[:2], bool), list[Sinogram | None]([None] * len(rows))
        for at, (mended, _, _) in enumerate(rows):
            values[at, mended.good_views], is_good[at, mended.good_views] = mended.sinogram, True
            if mended.made_up is not None and mended.made_up.any():
                masks[at] = mask = np.zeros(values.shape[1:], bool)
                mask[mended.good_views] = mended.made_up
        surveys, truncated = [row.mended.without_data() for row in rows], [row.support.truncated for row in rows]
        supports = [rows[at].support for at in self._level_rows(extent)]
        is_open = any(each.open_share for each in supports)
        overhang = max(row.mended.farthest_overhang for row in rows) if is_open else 0.0
        return SlabData(values, is_good, masks, surveys, truncated, supports, overhang)

    def ray_weights(self, data: SlabData, extent: Extent) -> list[Sinogram]:
        """Return for each row how much its rays count in a fit, noise aside. They broadcast to (view, column)."""
        return list(self.projector.angle_weights(extent, data.is_good))

    def complete(self, slab: Volume, unseen: start.Unseen, data: SlabData, extent: Extent, workers: int) -> None:
        """Improve refinement's start where the views say little: beyond the detector, and in a gap's directions."""
        if data.overhang:
            rows = [
                start.LevelRow(data.values[at], data.is_good[at], data.truncated[at]) for at in self._level_rows(extent)
            ]
            start.continue_beyond_view(slab, unseen, rows, self.scan, workers)
        start.blur_unseen_edges(slab, self.scan.angles, workers)

    def shortcut(self, data: SlabData, grid: Grid, knee: float) -> Convolution | None:
        """Return a cheap stand-in for projecting, weighing and back-projecting, if one serves these data."""
        scans = {each.scan for each in data.surveys}
        if any(data.truncated) or not all(Convolution.serves(scan, grid, data.overhang) for scan in scans):
            return None
        return Convolution(self.scan, grid, knee)

    def subsets(self, data: SlabData, knee: float) -> int:
        """Return among how many of refinement's steps the views may be shared. It pays if each view costs the same."""
        return 1

    def _level_rows(self, extent: Extent) -> Indices:
        """Return for each slice the nearest of the extent's rows, counted from its first."""
        levels = np.array([self.projector.level_row(index) for index in extent.slices])
        return (levels - extent.rows.start).clip(0, len(extent.rows) - 1)
