"""All that is decided once for a volume: what was "auto", and the slabs or tiles in which it is made."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from tomodsm.axes import Indices, Sinograms, Volume
from tomodsm.core.backprojector import Backend
from tomodsm.geometry import Grid, ScanGeometry
from tomodsm.learning import examples, model
from tomodsm.learning.model import Learnt, Look
from tomodsm.numerics.resizing import LOBES
from tomodsm.operators import one_pass_for
from tomodsm.operators.one_pass import OnePass
from tomodsm.operators.projector import Extent, Projector, overlap
from tomodsm.operators.tiles import Tile, middle_tile, tiles_of
from tomodsm.rows import BinnedRows, Rows
from tomodsm.settings import Settings, times
from tomodsm.survey.findings import Findings
from tomodsm.survey.mending import Mender
from tomodsm.survey.report import Report
from tomodsm.survey.rows import Sample
from tomodsm.tuning.scale import Binning
from tomodsm.tuning.tuner import Choice, Tuner

# Refined slabs are fixed, so that a slice depends on neither the threads nor the other slices asked for.
OVERLAP = 5  # Empirical: slices beyond so many moved a slab's own by under 1%.
# Empirical: the slices to each side of a slab that are solved for too, at least and as a share of it.
_LEAST_FREE, _FREE_SHARE = 8, 0.25
_COSTLY = 1e7  # Limit: voxels. A larger slab is not refined whole for the sake of a few of its slices.
_ONE_PASS_SLICES, _ONE_PASS_VOXELS = 32, 1e8  # Limit: beside so thick a slab, the rows that it shares cost little.
_CHECKED_SLICES = 12  # Limit: on which learning is checked.
_LONGEST_SKIP = 16  # The cone's kernels make so many slices at once, wanted or not.


class Addition(NamedTuple):
    """Values to add to an extent's rays, once they are surveyed and mended."""

    extent: Extent
    values: Sinograms

    def at(self, rows: Sequence[int], views: Indices, scan: ScanGeometry) -> Sinograms:
        """Return them for any rows and views of the scan. Rays beyond the extent get nothing."""
        places, inside = np.full(len(scan.angles), -1), np.subtract(rows, self.extent.rows.start)
        places[self.extent.views] = np.arange(self.values.shape[1])
        is_in = ((inside >= 0) & (inside < len(self.values)))[:, None] & (places[views] >= 0)
        values = self.values[np.ix_(inside.clip(0, len(self.values) - 1), places[views])] * is_in[..., None]
        return self.extent.widened(values, scan)


class Stored(Protocol):
    """Slices that were made in an earlier stage."""

    def copy_to(self, slices: range, grid: Grid, out: Volume) -> Report:
        """Write the part of some that lies on a grid, and return what there is to tell of them."""


class Held(NamedTuple):
    """Slices that are `Stored` in memory."""

    images: Volume
    slices: range
    grid: Grid
    report: Report

    def copy_to(self, slices: range, grid: Grid, out: Volume) -> Report:
        for index, image in zip(slices, out, strict=True):
            self.grid.copy(self.images[self.slices.index(index)], grid, image)
        return self.report


class Coarse(NamedTuple):
    """The plan for the same scan with its pixels binned."""

    plan: "Plan"
    binning: Binning

    def rows(self, rows: Rows, fine: Projector) -> Rows:
        return BinnedRows(rows, fine.geometry.measured_shape[0], *self.binning)

    def rows_in(self, bins: Indices, fine: Projector) -> Indices:
        rows = (np.asarray(bins)[:, None] * self.binning.down + np.arange(self.binning.down)).ravel()
        return rows[rows < fine.geometry.measured_shape[0]]


@dataclass(frozen=True, eq=False)
class Plan:
    """It is small enough to send to another machine. A `draft` has seen no data, and gives estimates."""

    one_pass: OnePass
    found: Findings | None = None
    choice: Choice = dataclasses.field(default_factory=Choice)
    views: Indices | None = None  # Those of the scan that the pass uses, if not all.
    learnt: Learnt | None = None
    most_refined: float = math.inf  # Slices in a fixed slab, if memory is short.
    tile_side: float = math.inf  # Voxels, if memory is short and the slabs cannot be thinner.
    only: range | None = None  # The slices that will be asked for, if they are known.
    threads: int = 1
    added: Addition | None = None  # To see what the method makes of it.
    coarse: Coarse | None = None  # If that refines, learns and joins slices. This plan's one pass then adds detail.
    start: Stored | None = None  # The one pass that all tiles share, per detector pixel.
    made: Stored | None = None  # What this plan makes, or its tiles do, in the user's unit.

    @classmethod
    def draft(cls, projector: Projector, settings: Settings, backend: Backend) -> "Plan":
        return cls(one_pass_for(projector, settings, backend))

    def __getstate__(self) -> dict[str, Any]:
        """Send the fields to another process, and none of the caches."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def projector(self) -> Projector:
        return self.one_pass.projector

    @property
    def settings(self) -> Settings:
        return self.one_pass.settings

    @property
    def method(self) -> "Plan":
        """The plan that does what the settings ask for: this one, or its coarse one."""
        return self.coarse.plan if self.coarse else self

    def with_method(self, method: "Plan") -> "Plan":
        return dataclasses.replace(self, coarse=self.coarse._replace(plan=method)) if self.coarse else method

    @property
    def chosen(self) -> Settings:
        """The settings that would give this plan again."""
        if not self.coarse:
            return self.settings
        settings, (down, across) = self.method.settings, self.coarse.binning
        return dataclasses.replace(
            settings,
            width=times(settings.width, across),
            support=self.settings.support if self.one_pass.given else settings.support,
            scale=across,
            scale_across=down if down > 1 else settings.scale_across,
        )

    @property
    def denoises(self) -> bool:
        return self.learnt is not None and self.learnt.figures.share > 0

    @property
    def look(self) -> Look:
        assert self.choice.probe
        return Look(self.settings.sharpness, self.choice.probe.width)

    @cached_property
    def tuner(self) -> Tuner:
        return Tuner(self.projector.scan, self.one_pass.given, self.settings)

    @cached_property
    def mender(self) -> Mender:
        faults = self.found.faults if self.found else None
        faults = faults.subset(self.views) if faults and self.views is not None else faults
        noise = self.found.typical.noise if self.found else None
        return Mender(self.projector.geometry, self.tuner.options, faults, noise)

    def rows_of_method(self, rows: Rows) -> Rows:
        """Return the rows as its `method` sees them: binned, if that works on bins."""
        return self.coarse.rows(rows, self.projector) if self.coarse else rows

    def sample(self, rows: Rows) -> Sample:
        return Sample.of(self.projector.facing(rows), self.projector.geometry)

    def with_views(self, views: Indices) -> "Plan":
        """Return the plan for some rising ones of its views."""
        one_pass = dataclasses.replace(self.one_pass, projector=self.projector.with_views(views))
        return dataclasses.replace(self, one_pass=one_pass, views=views if self.views is None else self.views[views])

    def with_negatives(self) -> "Plan":
        """Return the plan whose refinement may go below zero."""
        one_pass = dataclasses.replace(self.one_pass, settings=dataclasses.replace(self.settings, positive=False))
        prior = self.choice.prior and dataclasses.replace(self.choice.prior, positive=False)
        return dataclasses.replace(self, one_pass=one_pass, choice=dataclasses.replace(self.choice, prior=prior))

    # Slabs.

    @property
    def has_fixed_slabs(self) -> bool:
        return self.settings.refine > 0 and not (self.one_pass.is_slice_by_slice or self.refines_tiles)

    @property
    def thickest_slab(self) -> int:
        return max(map(len, self.slabs(range(self.projector.lattice.count))))

    def slabs(self, wanted: range, thickest: int | None = None) -> list[range]:
        """Return the runs of wanted slices that are made together. Unless fixed, each spans at most `thickest`."""
        if self.has_fixed_slabs:
            ends = (np.searchsorted(wanted, [slab.start, slab.stop]) for slab in self.fixed_slabs)
            return [wanted[first:stop] for first, stop in ends if stop > first]
        most = max(int(_ONE_PASS_VOXELS / math.prod(self.projector.lattice.grid.shape)), _ONE_PASS_SLICES)
        size = min(thickest or most, most)
        if self.refines_tiles:  # Each tile goes through all the refined slices.
            refined = self.refined_among(wanted)
            first = wanted.index(refined[0]) if refined else 0
            below, above = wanted[:first], wanted[first + len(refined) :]
            return [*_cut(below, size), *_cut(refined, thickest or len(wanted)), *_cut(above, size)]
        if (bin_size := self.slices_a_bin) > 1:  # Detail is found for whole bins.
            size = bin_size if wanted.step > bin_size else max(size // bin_size, 1) * bin_size
            runs = (list(run) for _, run in itertools.groupby(wanted, lambda index: index // size))
            return [range(run[0], run[-1] + 1, wanted.step) for run in runs]
        if self.one_pass.is_slice_by_slice:
            return _cut(wanted, thickest or len(wanted))
        return _cut(wanted, 1 if wanted.step > _LONGEST_SKIP else max(size // wanted.step, 1))

    def extent(self, slab: range) -> Extent:
        """Return the rays that refinement fits, to give one of the `slabs`."""
        if self.one_pass.is_slice_by_slice:
            return Extent(slab, slab)
        whole = self._fixed_slab_with(slab)
        return self.one_pass.extent(range(whole.start - OVERLAP, whole.stop + OVERLAP))

    def free_slices(self, slab: range) -> range:
        """Return those of the extent's slices that are solved for. The others stay as one pass made them."""
        if not self.one_pass.has_costly_slabs:
            return self.extent(slab).slices
        whole = self._fixed_slab_with(slab)
        margin = max(_LEAST_FREE, int(_FREE_SHARE * len(whole)))
        return overlap(self.extent(slab).slices, range(whole.start - margin, whole.stop + margin))

    def refined_among(self, wanted: range) -> range:
        refined = self.one_pass.refined_slices
        return wanted[slice(*np.searchsorted(wanted, [refined.start, refined.stop]))]

    def denoiser_input(self, slab: range) -> range:
        """Return the slices that the denoiser, if there may be one, reads for a slab. They are whole blocks."""
        if not self.settings.learn:
            return slab
        shown = self.one_pass.shown_slices
        first, stop = slab[0] // 2 * 2 - model.REACH, slab[-1] // 2 * 2 + 2 + model.REACH
        return range(min(max(first, shown.start), slab[0]), max(min(stop, shown.stop), slab[-1] + 1))

    def extent_to_check(self, sample: Sample) -> Extent:
        """Return the few slices on which learning is checked: the middle of the slab whose rays cross fewest."""
        slabs = examples.slabs_to_learn_from(self.one_pass, sample)
        slab = min(slabs[len(slabs) // 2 :] + slabs, key=lambda each: len(self.one_pass.extent(each).slices))
        return self.one_pass.extent(slab[max(len(slab) - _CHECKED_SLICES, 0) // 2 :][:_CHECKED_SLICES])

    def _fixed_slab_with(self, slab: range) -> range:
        return next(each for each in self.fixed_slabs if slab[0] in each)

    @cached_property
    def fixed_slabs(self) -> list[range]:
        one_pass, count = self.one_pass, self.projector.lattice.count
        parts = max(one_pass.refined_slabs, math.ceil(count / self.most_refined))
        ends = {part * count // parts for part in range(parts + 1)}
        shown, only = one_pass.refined_slices, self.only
        if only and one_pass.has_costly_slabs and count / parts * math.prod(one_pass.grid.shape) > _COSTLY:
            asked = range(only[0], only[-1] + 1)
            if len(asked) < count / parts:
                ends = {end for end in ends if end not in asked} | {0, asked.start, asked.stop}
        if shown and len(one_pass.extent(shown[:1]).slices) >= len(one_pass.extent(shown).slices):
            ends = {end for end in ends if end not in shown} | {0, shown.start, shown.stop}  # One solve serves all.
        return list(itertools.starmap(range, itertools.pairwise(sorted(ends))))

    # The coarse grid.

    @property
    def slices_a_bin(self) -> int:
        return self.projector.slices_a_bin(self.coarse.binning.down) if self.coarse else 1

    def whole_bins(self, slab: range) -> range:
        """Return the slices that share a coarse one with any of the slab."""
        size = self.slices_a_bin
        stop = min((slab[-1] // size + 1) * size, self.projector.lattice.count)
        return slab if size == 1 else range(slab[0] // size * size, stop)

    def coarse_slices(self, slab: range) -> range:
        """Return those from which a slab is interpolated."""
        size, shown = self.slices_a_bin, self.method.one_pass.shown_slices
        if size == 1:
            return slab
        first, last = np.clip([slab[0] // size - LOBES, slab[-1] // size + LOBES], shown.start, shown.stop - 1).tolist()
        return range(first, last + 1)

    # Tiles.

    @property
    def start_shape(self) -> tuple[int, ...]:
        """That of the one pass which the tiles share."""
        return len(self.start_slices), *self.one_pass.whole_grid.shape

    @property
    def start_slices(self) -> range:
        return self.one_pass.extent(self.one_pass.refined_slices).slices

    @property
    def refines_tiles(self) -> bool:
        return self.settings.refine > 0 and self.tile_side < math.inf

    @property
    def tiles(self) -> list[Tile]:
        one_pass = self.one_pass
        return tiles_of(one_pass.whole_grid, one_pass.lattice.grid, self.tile_side, one_pass.crossing or 0)

    def on(self, tile: Tile) -> "Plan":
        """Return the plan that makes one tile."""
        return dataclasses.replace(
            self, one_pass=dataclasses.replace(self.one_pass, tile=tile), tile_side=math.inf, made=None
        )

    def on_axis(self) -> "Plan":
        """Return the plan that is learnt from, and measured: this one, or that of its tile round the axis."""
        if self.tile_side == math.inf:
            return self
        return self.on(middle_tile(self.one_pass.whole_grid, self.tile_side, self.one_pass.crossing or 0))


def _cut(slices: range, size: int) -> list[range]:
    return [slices[first : first + size] for first in range(0, len(slices), size)]
