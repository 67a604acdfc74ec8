"""A scan that is kept open, so that slices can be tried quickly. They are made as the whole job would make them."""

import dataclasses
import tempfile
import time
from pathlib import Path

import numpy as np

from tomodsm import checks
from tomodsm.axes import Image, Indices, Sinogram, Sinograms, Volume
from tomodsm.calibration.metal import for_the_rest
from tomodsm.calibration.results import Calibration
from tomodsm.engine.needs import rows_for, rows_to_choose_from
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import ThisMachine, make_plan
from tomodsm.engine.quality import Trial, measuring_memory
from tomodsm.engine.slabs import run
from tomodsm.learning.model import Model
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.budget import room_in
from tomodsm.pipeline.examination import Alignment, Examination
from tomodsm.pipeline.found import Found
from tomodsm.pipeline.inspection import examination_in
from tomodsm.pipeline.options import Resources, Setup
from tomodsm.preparation.layout import Placement
from tomodsm.preparation.scan import Scan
from tomodsm.rows import Measured
from tomodsm.settings import Settings, without_idle
from tomodsm.survey.rows import Sample
from tomodsm.watcher import Minutes, current, watching

_RAMP = Settings(gamma=0.5, width=0.01, alpha=8, support="disc", outliers=False)  # A probe of no width is FBP.
_MAY_DIFFER = "center", "tilt", "rings", "delta_beta", "energy", "distance", "calibrate", "calibrate_only"
_SLAB = 8  # Limit: slices on which refinement or learning is tried.
_SPARE = 0.25  # Limit: of the memory, up to which rows are kept that no plan had foreseen.
_READ_AHEAD = 64  # Limit: such rows that are read together.
_KEPT_RAY = 12  # Empirical: the peak bytes for a ray, while it is read and kept.


class Bench:
    """It is for one thread at a time. A later `setup` may differ in its axis, its rings and its phase."""

    def __init__(self, acquired: Acquisition, resources: Resources, by_eye: bool = False) -> None:
        """If the axis is set `by_eye`, a centre that is given stays as it is."""
        floats = {"dtype": "float32", "range": None}
        given, setup = (dataclasses.replace(each, **floats) for each in (acquired.given, acquired.setup))  # type: ignore[arg-type]
        acquired, self._resources = dataclasses.replace(acquired, given=given, setup=setup), resources
        self._folder = tempfile.TemporaryDirectory(prefix="tomodsm-")
        first = examination_in(Path(self._folder.name), acquired, "a slice", 0, "use `tomodsm recon`", resources)
        start = time.perf_counter()
        settled = _settled(first)
        self._examination = first.under(settled.found.convention)
        self.acquired, self.found = self._examination.acquired, first.found()
        self.seconds = time.perf_counter() - start  # That the examination took.
        is_overruled = by_eye and setup.center not in (None, settled.found.placed.center)
        self._first, self._settled = settled.found, {} if is_overruled else {(setup.center, setup.tilt): settled}
        self._calibrations = {_calibrating(setup): self.found.calibration}
        self._projector = self.acquired.layout.about(self.found.placed.center).projector
        self._rows: _Kept | None = None

    @property
    def row_count(self) -> int:
        """How many rows `--rows` counts."""
        return self._projector.numbered_rows * self.acquired.layout.region.down

    @property
    def slice_count(self) -> int:
        return self._projector.lattice.count

    @property
    def voxel_size(self) -> float:
        """In the acquisition's unit."""
        return self._projector.lattice.grid.voxel * self._projector.scan.pixel * (self.acquired.stated_pixel or 1)

    def alignment(self, setup: Setup) -> Alignment:
        """Return the geometry that the slices of this setup are shown with. An axis that was set by eye stays."""
        placed = self._placed(setup)
        if known := self._settled.get((setup.center, setup.tilt)):
            return known
        return Alignment(Found(self.found.convention, placed, False, Calibration()), [])

    def calibration(self, setup: Setup) -> Calibration:
        """It is found about the first axis, since a small move of that does not change it."""
        if (key := _calibrating(setup)) not in self._calibrations:
            geometry = self._examination_of(setup).found(self._first)
            self._calibrations[key] = geometry.calibration
        return self._calibrations[key]

    def first_row(self, setup: Setup) -> int:
        """Return a row that is worth showing: the middle of those asked for, or else of the sample."""
        acquired, kept = self.acquired, self._kept(setup, Settings())
        rows = acquired.rows if setup.rows is not None or not acquired.layout.rays.sinogram_rows else kept.sample.rows
        return int(rows[len(rows) // 2]) * acquired.layout.region.down

    def one_pass(self, setup: Setup, settings: Settings, row: int) -> Image:
        """The probe is chosen once, since the centre hardly moves it and `sharpness` only scales it."""
        untuned = dataclasses.replace(settings, sharpness=0, refine=0, volumetric=False, learn=False, positive="auto")
        untuned = without_idle(untuned, self.slices_cross)
        kept = self._kept(setup, settings)
        if untuned not in kept.tuned:
            kept.tuned[untuned] = self._plan(setup, untuned, row, 1)[0].settings
        tuned = kept.tuned[untuned]
        if settings.width == "auto":
            tuned = dataclasses.replace(tuned, width=float(tuned.width) * 2.0**-settings.sharpness)
        return self._made(setup, tuned, row, 1)[0][0]

    def plain_fbp(self, setup: Setup, settings: Settings, row: int) -> Image:
        return self._made(setup, _RAMP, row, 1, prepared_for=settings)[0][0]

    def sinogram(self, setup: Setup, settings: Settings, row: int) -> Sinogram:
        """Return a detector row as it is prepared. Where `row` counts slices, it is the nearest one."""
        row = min(row // self.acquired.layout.region.down, self.acquired.layout.shape[1] - 1)
        return self._kept(setup, settings).read(np.array([row])).values[0]

    def slab(self, setup: Setup, settings: Settings, row: int) -> tuple[Volume, int]:
        """Return a few slices round a row, refined or learnt as the settings say, and which is the row's own."""
        return self._made(setup, settings, row, _SLAB)

    def trial(self, setup: Setup, settings: Settings | None, row: int, model: Model | None) -> tuple[Trial, float]:
        """Return a row's trial, and the seconds that its plan took. With no settings it is of plain FBP."""
        depth = _SLAB if settings and (settings.refine or settings.learn) else 2 * _SLAB
        start = time.perf_counter()
        plan, rows, slices, own = self._plan(setup, settings or _RAMP, row, depth, Settings(), model)
        seconds = time.perf_counter() - start
        return Trial(plan, rows, own, slices), seconds

    @property
    def slices_cross(self) -> bool:
        return len(self.acquired.layout.rays.planar_rows) < self.acquired.layout.shape[1]

    def _made(
        self, setup: Setup, settings: Settings, row: int, depth: int, prepared_for: Settings | None = None
    ) -> tuple[Volume, int]:
        plan, rows, slices, own = self._plan(setup, settings, row, depth, prepared_for)
        out = np.empty((len(slices), *plan.projector.lattice.grid.shape), np.float32)
        with current.get().stage("reconstructing", len(slices)) as advance:
            run(plan, rows, slices, out, advance).tell(rows.view_numbers, self.acquired.layout.region.down)
        return out, own - slices.start

    def _plan(
        self,
        setup: Setup,
        settings: Settings,
        row: int,
        depth: int,
        prepared_for: Settings | None = None,
        model: Model | None = None,
    ) -> tuple[Plan, "_Kept", range, int]:
        rows = self._kept(setup, prepared_for or settings)
        acquired = self.acquired
        draft = acquired.draft(acquired.layout.about(self._placed(setup).center), settings)
        projector = draft.projector
        row = min(row // acquired.layout.region.down, projector.numbered_rows - 1)
        own, count = projector.slices_at(range(row, row + 1))[0], projector.lattice.count
        first = max(min(own - depth // 2, count - depth), 0)
        slices = range(first, min(first + depth, count))
        draft = dataclasses.replace(draft, only=slices)
        needed = rows_for(draft, slices)
        if not (draft.one_pass.is_slice_by_slice and settings.is_fixed):
            needed = np.union1d(needed, rows_to_choose_from(draft, rows.sample))
        needed = np.intersect1d(needed, projector.geometry.sinogram_rows)
        allowance = self._allowance(draft, len(needed), len(slices))
        rows.keep(needed)
        draft = for_the_rest(draft, rows.scan, rows.sample)
        return make_plan(rows, draft, allowance, rows.sample, model), rows, slices, own

    def _allowance(self, draft: Plan, rows: int, slices: int) -> ThisMachine:
        """Return what is left beside the rows that are kept, and beside measuring. Refuse what cannot fit."""
        (views, _, columns), memory = self.acquired.layout.shape, room_in(self._resources)
        held = _KEPT_RAY * rows * views * columns + measuring_memory(draft)
        checks.fits(f"a trial from {rows} rows", held, "raise --memory, or add --bin", memory)
        return ThisMachine(checks.workers(self._resources.workers), slices, memory - held)

    def _examination_of(self, setup: Setup) -> Examination:
        """Return that with those options of a later setup that may differ."""
        changes = {name: getattr(setup, name) for name in _MAY_DIFFER}
        acquired = self.acquired.with_setup(dataclasses.replace(self.acquired.setup, **changes))
        return Examination(acquired, self._examination.cache, self._examination.memory)

    def _placed(self, setup: Setup) -> Placement:
        axis = setup.center, setup.tilt
        if (setup.align or self.found.is_aligned) and axis not in self._settled:
            self._settled[axis] = _settled(self._examination_of(setup))
        if known := self._settled.get(axis):
            return known.found.placed
        center = self.found.placed.center if setup.center is None else setup.center
        return Placement(center, setup.tilt or 0.0, self.acquired.shifts)

    def _kept(self, setup: Setup, settings: Settings) -> "_Kept":
        """A tilt turns the frames about the centre. But a move of that shifts them by too little to read them again."""
        is_aligned = setup.align or self.found.is_aligned
        key = setup if is_aligned else dataclasses.replace(setup, center=None), settings.outliers
        if not self._rows or self._rows.key != key:
            found = dataclasses.replace(self.found, placed=self._placed(setup), calibration=self.calibration(setup))
            scan = found.applied_to(self._examination_of(setup).scan).mending(settings.outliers)
            sample = self.acquired.draft(scan.layout, settings).sample(scan)
            self._rows = _Kept(key, scan, sample, _SPARE * room_in(self._resources))
        return self._rows


def _settled(examination: Examination) -> Alignment:
    with watching(Minutes(current.get())) as minutes:
        return Alignment(examination.geometry, minutes.messages)


def _calibrating(setup: Setup) -> tuple[object, ...]:
    """Return the options on which a calibration depends."""
    return setup.kinds, setup.rings


class _Kept:
    """The engine's `Rows`, of which those that were last needed stay in memory."""

    def __init__(self, key: object, scan: Scan, sample: Sample, memory: float) -> None:
        self.key, self.scan, self.sample, self.view_numbers = key, scan, sample, scan.view_numbers
        self.tuned: dict[Settings, Settings] = {}
        self._rows: dict[int, Measured] = {}
        views, _, columns = scan.layout.shape
        self._most_rows = memory / (_KEPT_RAY * views * columns)

    def keep(self, rows: Indices) -> None:
        """Read the missing rows at once, since some steps decode every frame for each reading."""
        wanted = rows.astype(int).tolist()
        self._rows = {row: self._rows[row] for row in {*wanted, *self.sample.rows.tolist()} if row in self._rows}
        if self._missing(wanted):
            with current.get().stage("reading"):
                self._add(wanted)

    def _missing(self, rows: list[int]) -> list[int]:
        return [row for row in rows if row not in self._rows]

    def _add(self, rows: list[int]) -> None:
        if missing := self._missing(rows):
            block = self.scan.read(np.array(missing))
            for at, row in enumerate(missing):
                self._rows[row] = Measured(block.values[at : at + 1].copy(), block.made_up[at : at + 1].copy())

    def read(self, rows: Indices, views: Indices | None = None) -> Measured:
        if views is None and self._missing(rows.tolist()):
            # A plan that works on bins reaches farther than its draft did, a few rows at a time.
            every = np.arange(self.scan.layout.shape[1])
            ahead = every[np.isin(every // _READ_AHEAD, rows // _READ_AHEAD)].tolist()
            if len({*self._rows, *ahead}) <= self._most_rows:
                self._add(ahead)
        if views is not None or self._missing(rows.tolist()):
            return self.scan.read(rows, views)
        each = [self._rows[row] for row in rows.tolist()]
        return (
            each[0]
            if len(each) == 1
            else Measured(*(np.concatenate([vars(one)[name] for one in each]) for name in ("values", "made_up")))
        )

    def glance(self, rows: Indices, views: Indices) -> Sinograms:
        return self.scan.glance(rows, views)
