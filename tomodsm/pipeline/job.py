"""One run, from the scan to its slices. A resumed run skips each stage that was finished."""

import dataclasses
import logging
import math
from pathlib import Path

import numpy as np

from tomodsm.calibration.axis import rows_of_sample
from tomodsm.calibration.metal import for_the_rest
from tomodsm.engine.needs import rows_for, rows_to_choose_from
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import check, fitted, make_plan
from tomodsm.engine.quality import Quality
from tomodsm.io.output.durable import atomic
from tomodsm.io.output.volumes import Record, VolumeFile, volume_for
from tomodsm.learning.model import Figures, Learnt, Model
from tomodsm.pipeline import destination
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.budget import Budget, JobAllowance
from tomodsm.pipeline.cache import DiskCache
from tomodsm.pipeline.cluster import Cluster
from tomodsm.pipeline.examination import Alignment, Examination
from tomodsm.pipeline.executors import Executor
from tomodsm.pipeline.found import Found
from tomodsm.pipeline.inspection import roles
from tomodsm.pipeline.notices import Log
from tomodsm.pipeline.pieces import bytes_of_pieces, pieces_for
from tomodsm.pipeline.record import differences, is_same_run, record_of, stored_request
from tomodsm.pipeline.request import Request
from tomodsm.pipeline.result import Result
from tomodsm.pipeline.slab_task import Slabs
from tomodsm.pipeline.workspace import Workspace, remove
from tomodsm.preparation.quantisation import Scale
from tomodsm.preparation.scan import Scan
from tomodsm.settings import Settings
from tomodsm.survey.rows import Sample
from tomodsm.watcher import current, notice

log = logging.getLogger("tomodsm.pipeline")

_LARGE = 1e9  # Limit: bytes on disk. A smaller job is not worth a line.


class Job:
    plan: Plan
    budget: Budget
    sample: Sample

    def __init__(
        self, request: Request, acquired: Acquisition, output: Path, log: Log, aligned: Alignment | None
    ) -> None:
        """The request has taken all from any `--like`."""
        settings = request.settings
        self._given = Model.read(request.run.model) if request.run.model else None
        self.request, self.output, self.log, self._aligned = request, output, log, aligned
        self.stored = stored_request(request, acquired, self._given)
        self.settings = settings
        self._take_up(acquired)
        self.workspace, self.preview = Workspace.of(output), destination.preview_of(output)
        self.model = destination.model_of(output) if settings.learn else None
        volume_for(output, output)  # Refuses a format that we cannot write.
        if output.suffix.lower() == ".mrc" and self.setup.dtype == "uint8":
            raise ValueError("MRC has no unsigned bytes, got --dtype uint8; use uint16, or another format")
        destination.check_apart(output, acquired.files)

    def _take_up(self, acquired: Acquisition) -> None:
        """Begin with the scan as it is stated, or go on with it by another convention."""
        self.acquired, self.setup = acquired, acquired.setup
        self._allowance = JobAllowance(acquired, self.request.resources)
        check(draft := acquired.draft(acquired.layout, self.settings))
        self.slices = draft.projector.slices_at(acquired.rows)
        self._adopt(draft)

    def shifts_for(self, record: Record) -> Path | None:
        """Return where the views' shifts are saved, if they were sought by request or found."""
        return destination.shifts_of(self.output) if self.setup.align or record.get("aligned") else None

    @property
    def finds_range(self) -> bool:
        return self.setup.dtype != "float32" and not self.setup.range

    @property
    def unfinished(self) -> VolumeFile:
        """Where slabs are written. They are floats until the end, if the range is to cover them all."""
        if self.finds_range:
            return volume_for(Path("floats.tif"), self.workspace.floats)
        return volume_for(self.output, self.workspace.volume)

    def finished_record(self) -> Record | None:
        """Return the output's record, if it is the whole result of this very request."""
        volume = volume_for(self.output, self.output)
        try:
            record = volume.record()
            is_same = not differences(record["request"], self.stored, self.request.path)
            # Zarr left out chunks of zeros before records had a method's version.
            is_checked = "method_version" in record or self.output.suffix.lower() != ".zarr"
            return record if is_same and not (is_checked and volume.missing(record)) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def result(self, record: Record) -> Result:
        findings = Found.from_record(record).calibration.findings
        return Result(
            output=self.output,
            preview=self.preview,
            shape=tuple(record["shape"]),
            center=record["center"],
            settings=Settings(**record["settings"] | {"support": self.settings.support}),
            repaired=None,
            roles=roles(self.acquired.files, self.acquired.layout.angles),
            tilt=record.get("tilt", 0.0),
            shifts=self.shifts_for(record),
            phase=record.get("phase"),
            range=tuple(record["range"]) if "range" in record else None,
            cone=record.get("cone"),
            trajectory=record.get("trajectory"),
            model=self.model,
            held_out=record.get("held_out"),
            quality=Quality(**record["quality"]) if "quality" in record else None,
            unit=record.get("unit", "pixel"),
            notices=tuple(record.get("notices", ())),
            doubts=tuple(record.get("doubts", ())),
            calibration=findings if findings or self.setup.kinds else None,
        )

    def check_doubts(self, record: Record) -> None:
        if self.request.run.strict:
            self.log.refuse_doubts(record)

    def planned(self, cluster: Cluster | None = None) -> tuple[Scan, Record]:
        """Do all that comes before the slices. Any model is left in the workspace."""
        self._cluster = cluster
        return self._prepare(self._surviving_record())

    def make_slices(self, scan: Scan, record: Record) -> None:
        chosen = self.result(record)
        log.info("center %g, %s", chosen.center, chosen.settings)
        if (disk := self._bytes_to_write()) > _LARGE:
            current.get().inform(
                f"it takes up to {self.budget.memory / 1e9:.2g} GB of memory and {disk / 1e9:.2g} GB of disk"
            )
        slabs, made = self._slabs_left(), None
        for made in pieces_for(scan, self.workspace, self.plan, self.slices) if slabs else ():
            left = made.left(self.budget.slices)
            one_by_one = dataclasses.replace(self._execute, overlap=False)
            one_by_one(made, left, made.count, made.label, made.unit)
        scale = Scale(self.setup.dtype, *chosen.range) if chosen.range else None
        task = Slabs(scan, self.workspace, self.plan, self.slices, self.unfinished, scale, made)
        self._execute(task, slabs, len(self.slices), "reconstructing", "slice")

    def _prepare(self, record: Record | None) -> tuple[Scan, Record]:
        """Find the axis, stage the frames and make the plan, as far as an earlier attempt has not."""
        self._check_room(0)
        examination = Examination(self.acquired, self._cache, self._allowance.spare)
        found = Found.saved_in(self.workspace) or self._examined(examination)
        self.check_doubts({})
        found.save_in(self.workspace)
        examination = examination.under(found.convention)
        self._take_up(acquired := examination.acquired)

        settings = self.result(record).settings if record else self.settings
        scan = found.applied_to(examination.scan).mending(settings.outliers)
        self._adopt(draft := dataclasses.replace(acquired.draft(scan.layout, settings), only=self.slices))
        self.sample = sample = draft.sample(scan)
        self._fill_cache(scan, sample)
        draft = for_the_rest(draft, scan, sample)
        denoiser: Model | Learnt | None = self._given
        if self.workspace.model.exists():
            denoiser = Model.read(self.workspace.model)
            denoiser = Learnt(denoiser, Figures(**record["held_out"])) if record else denoiser
        # Quiet, since the result has learning's figures.
        self._adopt(make_plan(scan, draft, self._allowance, sample, denoiser, quiet=True))
        if learnt := self.plan.method.learnt:
            with atomic(self.workspace.model) as file:
                learnt.model.write(file)
        if self.request.run.measure:
            self._allowance.check_measuring(self.plan)
        self._fill_cache(scan, sample)  # The plan may need more rows than its draft did.
        if not record:
            record = record_of(self.request, self.stored, acquired, found, self.plan)
            record["unused"] = list(map(self.log.relative, record["unused"]))
            record |= {"held_out": learnt.figures._asdict()} if learnt else {}
            record = self._created(self.log.added_to(record))
        return dataclasses.replace(scan, workers=self.budget.threads), record

    def _examined(self, examination: Examination) -> Found:
        with current.get().stage("reading flats and darks"):
            scan, axis = examination.scan, self.acquired.axis
        if not (axis.align or axis.as_known(scan.layout).moves_frames):  # So that each frame is decoded only once.
            self._fill_cache(scan.mending("auto"), Sample(rows_of_sample(scan), scan.layout.rays.order))
        for message in self._aligned.notices if self._aligned else ():
            notice(message)
        return examination.found(self._aligned.found if self._aligned else None)

    def _adopt(self, plan: Plan) -> None:
        """Replace the plan and its budget, or refuse the job if it does not fit."""
        self.plan = fitted(dataclasses.replace(plan, only=self.slices), self._allowance)
        self.budget = self._allowance.budget(self.plan)

    @property
    def _execute(self) -> Executor:
        return Executor(self.budget.threads, self.budget.overlap, self._cluster)

    @property
    def _cache(self) -> DiskCache:
        return DiskCache(self.workspace, self._execute, self.budget.spare)

    def _fill_cache(self, scan: Scan, sample: Sample) -> None:
        """Copy the rows that the plan needs, unless slabs can read them without decoding a frame again and again."""
        rows = np.union1d(rows_for(self.plan, self.slices), rows_to_choose_from(self.plan, sample))
        step = self.slices.step if self.plan.one_pass.is_slice_by_slice else 1
        rows_read = self.budget.rows_read * step * scan.layout.region.down
        cache = self._cache
        scan = dataclasses.replace(scan, cache=cache, workers=self.budget.threads)
        if scan.needs_frames or self.acquired.files.projections.rows_at_once > 2 * rows_read:
            cache.copy(scan, rows, self._check_room)
        scan.stripes_for(rows)

    def _surviving_record(self) -> Record | None:
        """Return what an earlier attempt chose, and mark the slices that have since gone as not done."""
        record = self.workspace.load("record")
        every = set(range(len(self.slices)))
        try:
            gone = (
                set(self.unfinished.missing(record))
                if record and is_same_run(self.unfinished.record(), record)
                else every
            )
        except (OSError, ValueError, KeyError, IndexError):
            gone = every
        if count := self.workspace.forget(gone):
            notice(f"{count} finished slices have gone from {self.workspace.folder}, and are made again")
        if record and gone == every:
            remove(self.unfinished.path)
            self.unfinished.create(record)
        return record

    def _slabs_left(self) -> list[range]:
        """Return the ranges of the output's slices that are yet to be made."""
        runs = (self.slices[part.start : part.stop] for part in self.workspace.remaining("done", len(self.slices)))
        slabs = [slab for run in runs for slab in self.plan.slabs(run, self.budget.slices)]
        return [range(self.slices.index(slab[0]), self.slices.index(slab[-1]) + 1) for slab in slabs]

    def _check_room(self, to_stage: float) -> None:
        destination.check_room(self.workspace.folder, self._bytes_to_write() + to_stage)

    def _bytes_to_write(self) -> float:
        pixels, itemsize = math.prod(self.plan.projector.lattice.grid.shape), np.dtype(self.setup.dtype).itemsize
        left = sum(map(len, self._slabs_left()))
        a_pixel = 4 * left + itemsize * len(self.slices) if self.finds_range else itemsize * left
        return pixels * a_pixel + (bytes_of_pieces(self.plan, self.slices) if left else 0)

    def _created(self, record: Record) -> Record:
        remove(self.unfinished.path)
        self.unfinished.create(record)
        self.workspace.save("record", record)
        return record
