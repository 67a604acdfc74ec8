"""One pass on any trajectory. A slab is made from the views that see it, a few frames at a time."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tomodsm import backends, fitted
from tomodsm.axes import Indices, Sinogram, Sinograms, Volume
from tomodsm.core.domain import Support, radius_beyond_view
from tomodsm.core.probe import Probe
from tomodsm.core.sharing import Sweep
from tomodsm.geometry import Grid
from tomodsm.numerics import machine
from tomodsm.operators import start
from tomodsm.operators.facing import views_at_once
from tomodsm.operators.one_pass import Feed, Memory, OnePass, SlabData, Work
from tomodsm.operators.projector import Extent, overlap, spanning
from tomodsm.operators.tiles import windowed
from tomodsm.operators.vector import VectorProjector
from tomodsm.operators.vector_index import VectorIndexFunction
from tomodsm.survey.plate import Plate
from tomodsm.survey.report import counted
from tomodsm.survey.rows import Sample
from tomodsm.tuning.across import unblurred
from tomodsm.tuning.prior import dense_frequency
from tomodsm.tuning.sampling import Sampling
from tomodsm.tuning.tuner import Bounds, Choice
from tomodsm.watcher import Doubt, doubt, unwatched, warn

# Limits:
_LEAST_TURN = math.radians(1)
_STEEPEST = math.sin(math.radians(80))  # Steeper rays stay in a prism for too long to give it a map.
_COMPLETE = 0.97  # Of the half turn.
_SUBSETS = 2  # Empirical: the error rose by 0.5%. With three it rose by 1.4%, and with four by more.
# Empirical: the peak bytes for a ray that is being read, filtered or surveyed, and for a view's nodes.
_READ_RAY, _FILTERED_RAY, _SURVEYED_RAY, _NODES = 30, 30, 400, 8 * 17**2 * 40


@dataclass(frozen=True, eq=False)
class VectorPass(OnePass):
    projector: VectorProjector

    def __post_init__(self) -> None:
        if self.backend is not backends.native:
            raise ValueError("that backend cannot take this trajectory on a CPU; use backend='native'")

    def check(self) -> None:
        turned = np.ptp(self.scan.angles)
        if turned < _LEAST_TURN:
            raise ValueError("the vectors must look from several directions, got one; give each view its own")
        if self.settings.gamma not in ("auto", 0.5) and not self._has_map:
            raise ValueError(f"gamma must be 0.5 where rays run along z, got {self.settings.gamma}; leave it out")
        if turned > 2 * np.pi and Sampling.of(self.scan.subset(self._seeing_the_middle)).coverage < _COMPLETE:
            warn(Doubt("the pitch is too large for the detector, so no slice is seen for a half turn; expect streaks"))
        if self.settings.cuts_to_hull:
            warn("support='hull' needs a circular scan, so the field of view is used")

    def within(self, bounds: Bounds) -> Self:
        if bounds.plate:
            self._report(bounds.plate)
        needs_half = self.settings.gamma == "auto" and (bounds.plate or not self._has_map)
        return replace(self, bounds=bounds, settings=replace(self.settings, gamma=0.5) if needs_half else self.settings)

    @cached_property
    def support(self) -> Support:
        overhang, truncated = (self.bounds.overhang, self.bounds.truncated) if self.bounds else (0.0, 0.0)
        return Support((self.given or self.projector.field_of_view(overhang),), truncated=truncated)

    @property
    def reach(self) -> float:
        """Refinement also solves for what the rays cross beyond the field of view."""
        if self.bounds and self.bounds.overhang and self.support.widest.is_open:
            return max(self._shown_radius, radius_beyond_view(self.scan, self.bounds.overhang))
        return self._shown_radius

    @property
    def refined_slices(self) -> range:
        return overlap(self.shown_slices, self._solved_slices) if self._plate else self.shown_slices

    @property
    def likely_slices(self) -> range | None:
        plate = self._plate  # A wide plate's faces are only where its detail ends.
        return self.projector.slices_between(*(plate.bounds if plate.is_wide else plate.faces)) if plate else None

    def slices_holding(self, sample: Sample) -> range:
        shown = self.shown_slices
        held = self.projector.slices_between(*self._plate.faces) if self._plate else super().slices_holding(sample)
        first = min(max(held.start, shown.start), shown.stop - 1)
        return range(first, max(min(held.stop, shown.stop), first + 1))

    @property
    def has_costly_slabs(self) -> bool:
        return not self.projector.crosses_all_slices

    @property
    def crossing(self) -> float | None:
        trajectory = self.projector.geometry
        if not (trajectory.is_steep and trajectory.is_upright):
            return None
        rise = float(np.abs(trajectory.facing.rays_to(trajectory.facing.corners)[..., 2]).min())
        height = (len(self._solved_slices) + 1) * self.lattice.thickness
        return height * math.sqrt(1 - rise**2) / max(rise, 1e-3) / self.lattice.grid.voxel

    def extent(self, slices: range) -> Extent:
        projector = self.projector
        if not projector.crosses_all_slices:
            return projector.extent(slices, self._shown_radius, self.reach)
        own = self._solved_slices
        if self._plate and not self.settings.refine:
            own = spanning(own, overlap(slices, range(self.lattice.count)))
        rows, views = projector.rays_seeing(own, self._shown_radius)
        extent = Extent(rows, own, views)
        return windowed(extent, projector.geometry.facing, self.tile, *self._faces(own)) if self.tile else extent

    def write(self, feed: Feed, slices: range, choice: Choice, out: Volume, work: Work) -> None:
        """Laminography cannot see a plate's mean density. So its body is projected, subtracted, and added back."""
        assert choice.probe
        plate, sweep, lattice = self._plate, self._sweep, replace(self.lattice, grid=self.grid)

        def read(some: Indices, rows: range) -> Sinograms:
            values = feed.frames(views := sweep.source[some], rows, work.workers).values
            if plate:
                values -= plate.line_integrals(self.projector.geometry.facing.subset(views).cropped(rows), work.workers)
            return values

        radius = self.reach if self.settings.refine else self._shown_radius
        noise = feed.typical.noise.in_air if feed.typical else 0.0
        index = VectorIndexFunction(sweep, lattice, min(radius + self.grid.voxel, self.grid.radius), noise)
        taps = unblurred(choice.taps, 1 / 6) if choice.halo else choice.taps
        index.numerator(read, slices, choice.probe, taps, out, work)
        if self._needs_map(choice.probe):
            index.divide(self.support.widest, slices, choice.probe, out, work._replace(advance=unwatched))
        if plate:
            plate.add_to(out, lattice, slices)
        if self.settings.refine:
            out *= np.hypot(self.grid.x, self.grid.y[:, None]) <= radius
        else:
            machine.each(self.support.widest.cutter(self.grid), list(out), work.workers)

    def rows_read(self, slices: range, halo: int) -> range:
        return range(self.projector.geometry.measured.shape[0])

    def rows_at_once(self, slab: int) -> int:
        return self.projector.geometry.measured.shape[0]

    def memory(self, halo: int, row_ahead: float) -> Memory:
        trajectory = self.projector.geometry
        frame = max(math.prod(trajectory.facing.shape), math.prod(trajectory.measured.shape))
        reading = frame * (_READ_RAY + _FILTERED_RAY) * views_at_once(trajectory)
        surveying = _SURVEYED_RAY * trajectory.views_a_turn * self.scan.columns
        shared = max(reading + _NODES * len(self._seeing_the_middle), surveying)
        return Memory(shared, 8.0 * math.prod(self.grid.shape), _FILTERED_RAY * 4 * frame)

    def gather(self, feed: Feed, extent: Extent, workers: int) -> SlabData:
        assert feed.typical
        views, count = np.arange(len(self.scan.angles))[extent.views], len(extent.rows)
        values = np.empty(extent.shape_in(self.scan), np.float32)
        made_up = np.zeros(values.shape, bool)
        shifts = np.zeros((len(views), 2), int) if extent.shifts is None else extent.shifts[views]
        corners = shifts + np.array([extent.rows.start, extent.columns.start if extent.columns else 0])
        for first in range(0, len(views), step := views_at_once(self.projector.geometry)):
            tops, lefts = corners[first : first + step].T
            measured = feed.frames(views[first : first + step], range(tops.min(), tops.max() + count), workers)
            for at, (top, left) in enumerate(zip(tops - tops.min(), lefts, strict=True)):
                window = np.s_[top : top + count, at, left : left + values.shape[2]]
                values[:, first + at] = measured.values[window]
                if measured.made_up is not None:
                    made_up[:, first + at] = measured.made_up[window]
        return SlabData(
            values,
            is_good=np.ones(values.shape[:2], bool),
            made_up=[mask if mask.any() else None for mask in made_up],
            surveys=[feed.typical] * count,
            truncated=[self.support.truncated] * count,
            supports=[self.support] * len(extent.slices),
            overhang=self.reach - self.scan.radii[1] if self.reach > self._shown_radius else 0.0,
        )

    def ray_weights(self, data: SlabData, extent: Extent) -> list[Sinogram]:
        weights = super().ray_weights(data, extent)
        if not (self._plate and self._plate.is_wide):
            return weights
        # Some rays cross a wide plate beyond what is solved for.
        stays = self.projector.detectors(extent).staying_within(self.reach, *self._plate.bounds)
        return list(map(np.multiply, weights, stays, stays))

    def complete(self, slab: Volume, unseen: start.Unseen, data: SlabData, extent: Extent, workers: int) -> None:
        """No row is a slice's sinogram, so the start stays as it is."""

    def shortcut(self, data: SlabData, grid: Grid, knee: float) -> None:
        return None

    def subsets(self, data: SlabData, knee: float) -> int:
        """Each must be dense up to the knee, or its streaks would shorten the steps."""
        return _SUBSETS if _SUBSETS * knee <= fitted.DENSE_KNEE * dense_frequency(data.surveys[0]) else 1

    def _faces(self, slices: range) -> tuple[float, float]:
        return self.lattice.height(slices.start - 0.5), self.lattice.height(slices.stop - 0.5)

    @property
    def _plate(self) -> Plate | None:
        return self.bounds.plate if self.bounds else None

    @property
    def _solved_slices(self) -> range:
        """All that may hold anything. A draft takes that to be few, so that a plate is not refused too soon."""
        projector, every = self.projector, range(self.lattice.count)
        if not self.bounds:
            return range(1)
        if not self._plate:
            return spanning(every, projector.slices_crossed(self.reach)) if self.settings.refine else every
        return projector.slices_between(*(self._plate.occupied if self.settings.refine else self._plate.bounds))

    @property
    def _shown_radius(self) -> float:
        return float(np.hypot(*self.support.widest.visible.T).max())

    @property
    def _seeing_the_middle(self) -> Indices:
        trajectory = self.projector.geometry
        return trajectory.round_about(trajectory.order[len(trajectory.order) // 2])

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep.of(self.projector.geometry, self.settings.taper)

    @cached_property
    def _has_map(self) -> bool:
        facing = self.projector.geometry.facing
        return bool(np.abs(facing.rays_to(facing.corners)[..., 2]).max() < _STEEPEST)

    def _needs_map(self, probe: Probe) -> bool:
        return self._has_map and (probe.gamma != 0.5 or bool(self.given and not self.projector.geometry.is_steep))

    def _report(self, plate: Plate) -> None:
        held = self.projector.slices_between(*plate.faces)
        if not (inside := overlap(held, range(self.lattice.count))):
            where = f"{max(1 - held.stop, held.start + 1 - self.lattice.count)} slices beyond the volume"
            raise ValueError(f"the plate lies {where}, which has {self.lattice.count}; ask for more slices")
        where = counted("slice", np.array(inside))
        if plate.is_wide:
            doubt(
                "the plate is wider than the view, so its thickness and its grey level are unsure; "
                f"it is taken to fill {where}, where its detail lies"
            )
