"""How a run's slices are made from its detector rows: each from its own, with its neighbours, or through a cone."""

import abc
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from tomodsm import backends, volumetric
from tomodsm.axes import Indices, Sinograms, Volume
from tomodsm.cone.choice import ConeChoice
from tomodsm.cone.reconstructor import ConeReconstructor
from tomodsm.cone.slab_plan import SlabPlan
from tomodsm.cone.view_faults import ReadRows
from tomodsm.geometry import Cone, Grid, Lattice, Scan
from tomodsm.progress import Advance
from tomodsm.reconstruction import one_probe, with_probe
from tomodsm.settings import Settings
from tomodsm.slicewise import Reconstructor, Stack, working_memory
from tomodsm.volumetric import VolumeChoice


class Needs(NamedTuple):
    """Bytes of memory."""

    shared: float
    a_slice: float
    a_thread: float
    thickest: int | None  # The slices that a slab is made from, if that cannot be chosen.


@dataclass(frozen=True)
class Method(abc.ABC):
    scan: Scan
    grid: Grid
    settings: Settings

    @abc.abstractmethod
    def needs(self, sinogram_bytes: float) -> Needs: ...

    @abc.abstractmethod
    def rows_needed(self, wanted: range, sample_rows: Indices) -> Indices:
        """Return every detector row that is read, to choose and to make the wanted slices."""

    @abc.abstractmethod
    def chosen(self, read: ReadRows, sample_rows: Indices, sample: Callable[[], Sinograms]) -> Self:
        """Return the method with all that is automatic settled. `sample` gives those rows, if they are at hand."""

    @abc.abstractmethod
    def slabs(self, wanted: range, thickest: int) -> list[range]:
        """Return the runs of the wanted slices that are made together."""

    @abc.abstractmethod
    def fetch(self, read: ReadRows, slab: range) -> Any:
        """Read what can be read ahead of `make`."""

    @abc.abstractmethod
    def make(self, fetched: Any, slab: range, out: Volume, workers: int, advance: Advance) -> None: ...

    def row_of(self, index: int) -> int:
        """Return the detector row that is level with a slice."""
        return index

    def slices_at(self, rows: range) -> range:
        """Return the slices that are level with some detector rows."""
        return rows

    @property
    def thickness(self) -> float:
        """Of a slice, in detector rows."""
        return 1.0


@dataclass(frozen=True)
class SliceBySlice(Method):
    backend: str

    def needs(self, sinogram_bytes: float) -> Needs:
        a_slice = sinogram_bytes + 4 * math.prod(self.grid.shape)
        return Needs(0, a_slice, working_memory(self.scan, self.grid, self.settings), None)

    def rows_needed(self, wanted: range, sample_rows: Indices) -> Indices:
        return np.union1d(wanted, sample_rows)

    def chosen(self, read: ReadRows, sample_rows: Indices, sample: Callable[[], Sinograms]) -> Self:
        if self.settings.has_probe:
            return self
        probe = one_probe(Stack(sample()), self.scan, self.grid, dataclasses.replace(self.settings, volumetric=False))
        return dataclasses.replace(self, settings=with_probe(self.settings, probe))

    def slabs(self, wanted: range, thickest: int) -> list[range]:
        return [wanted[first : first + thickest] for first in range(0, len(wanted), thickest)]

    def fetch(self, read: ReadRows, slab: range) -> Stack:
        return read(np.array(slab))

    def make(self, fetched: Stack, slab: range, out: Volume, workers: int, advance: Advance) -> None:
        self._reconstructor.run(fetched, out, workers, advance)

    @cached_property
    def _reconstructor(self) -> Reconstructor:
        return Reconstructor(self.scan, self.grid, self.settings, backends.named(self.backend))


@dataclass(frozen=True)
class WithNeighbours(SliceBySlice):
    count: int  # Of the detector's rows.
    choice: VolumeChoice | None = None

    def needs(self, sinogram_bytes: float) -> Needs:
        each = super().needs(sinogram_bytes)
        thickest = volumetric.most_slices(self.count, self.settings)
        shared = volumetric.slab_memory(self.scan, self.grid, self.settings, self.count) + thickest * each.a_slice
        return each._replace(shared=shared, thickest=thickest)

    def rows_needed(self, wanted: range, sample_rows: Indices) -> Indices:
        return np.unique(np.r_[self._informing(wanted), sample_rows, volumetric.paired_rows(sample_rows, self.count)])

    def chosen(self, read: ReadRows, sample_rows: Indices, sample: Callable[[], Sinograms]) -> Self:
        rows = volumetric.paired_rows(sample_rows, self.count)
        pairs = np.searchsorted(rows, volumetric.tuning_pairs(sample_rows, self.count))
        choice = VolumeChoice.of(read(rows), pairs, self.count, self.scan, self.grid, self.settings)
        return dataclasses.replace(self, settings=with_probe(self.settings, choice.probe), choice=choice)

    def slabs(self, wanted: range, thickest: int) -> list[range]:
        return [kept for kept, _ in volumetric.slabs(wanted, self.count, bool(self.settings.refine))]

    def fetch(self, read: ReadRows, slab: range) -> Stack:
        return read(self._informing(slab))

    def make(self, fetched: Stack, slab: range, out: Volume, workers: int, advance: Advance) -> None:
        assert self.choice  # It has been `chosen`.
        first = int(self._informing(slab)[0])
        volumetric.run_volume(self._reconstructor, self.choice, fetched, first, slab, out, workers, advance)

    def _informing(self, wanted: range) -> Indices:
        slabs = volumetric.slabs(wanted, self.count, bool(self.settings.refine))
        return np.unique(np.concatenate([used for _, used in slabs]))


@dataclass(frozen=True)
class ThroughCone(Method):
    cone: Cone
    lattice: Lattice
    choice: ConeChoice | None = None

    def needs(self, sinogram_bytes: float) -> Needs:
        shared = self._slab_plan.shared_memory(self.choice.support if self.choice else None)
        thickest = self._slab_plan.thickest_slab if self.settings.refine else None
        a_slice = self._slab_plan.slice_memory
        return Needs(shared + (thickest or 0) * a_slice / 2, a_slice, self._slab_plan.thread_memory, thickest)

    def rows_needed(self, wanted: range, sample_rows: Indices) -> Indices:
        paired = volumetric.paired_rows(sample_rows, self.cone.rows)
        return np.unique(np.r_[self._slab_plan.rows_needed(wanted), sample_rows, paired])

    def chosen(self, read: ReadRows, sample_rows: Indices, sample: Callable[[], Sinograms]) -> Self:
        choice = ConeChoice.of(read, sample_rows, self.cone, self.lattice, self.settings)
        return dataclasses.replace(self, settings=with_probe(self.settings, choice.probe), choice=choice)

    def slabs(self, wanted: range, thickest: int) -> list[range]:
        return self._slab_plan.slabs(wanted, thickest)

    def fetch(self, read: ReadRows, slab: range) -> ReadRows:
        return read  # A slab may see too many rows to hold at once.

    def make(self, fetched: ReadRows, slab: range, out: Volume, workers: int, advance: Advance) -> None:
        self._reconstructor.run(fetched, slab, out, workers, advance)

    def row_of(self, index: int) -> int:
        return round(self.cone.row_at(self.lattice.height(index)))

    def slices_at(self, rows: range) -> range:
        if len(rows) == self.cone.rows:
            return range(self.lattice.count)
        ends = np.floor(self.lattice.index_at(self.cone.height(np.array([rows[0], rows[-1]]))) + 0.5)
        first, last = ends.clip(0, self.lattice.count - 1).astype(int).tolist()
        return range(first, last + 1, 1 if rows.step == 1 else max(round(rows.step / self.thickness), 1))

    @property
    def thickness(self) -> float:
        return self.lattice.thickness

    @property
    def _slab_plan(self) -> SlabPlan:
        return SlabPlan(self.cone, self.lattice, self.settings)

    @cached_property
    def _reconstructor(self) -> ConeReconstructor:
        assert self.choice  # It has been `chosen`.
        return ConeReconstructor(self.cone, self.lattice, self.settings, self.choice)
