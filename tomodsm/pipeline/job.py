"""The stages of one run, each of which a resumed run skips if it was finished."""

import dataclasses
import functools
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm.axes import Sinograms
from tomodsm.cone.view_faults import ROWS_READ
from tomodsm.io.durable import atomic
from tomodsm.io.volumes import Record, VolumeFile, volume_for
from tomodsm.numerics import machine
from tomodsm.pipeline import destination
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.budget import Budget
from tomodsm.pipeline.corrections import Corrections
from tomodsm.pipeline.executors import Executor, Task
from tomodsm.pipeline.fields import fields_of, times_of
from tomodsm.pipeline.inspection import roles
from tomodsm.pipeline.methods import Method
from tomodsm.pipeline.options import Resources
from tomodsm.pipeline.placement import Placement, Placer
from tomodsm.pipeline.preview import save_preview, save_shifts
from tomodsm.pipeline.record import differences, record_of
from tomodsm.pipeline.result import Result
from tomodsm.pipeline.sample import plain_sample, rows_of_sample
from tomodsm.pipeline.scaling import scale_for
from tomodsm.pipeline.slab_task import Slabs
from tomodsm.pipeline.source import Source, Staging
from tomodsm.pipeline.workspace import FORMAT_VERSION, Workspace, remove
from tomodsm.preparation.counts import Fields
from tomodsm.preparation.rounding import Scale
from tomodsm.progress import progress_bar, stopwatch
from tomodsm.settings import Settings

log = logging.getLogger("tomodsm.pipeline")

_MUCH_CLIPPED = 0.01  # Of the voxels.


class Job:
    def __init__(
        self, acquired: Acquisition, request: dict[str, Any], output: Path, settings: Settings, resources: Resources
    ) -> None:
        self.acquired, self.request, self.output = acquired, request, output
        self.settings, self.resources, self.setup = settings, resources, acquired.setup
        self.workspace, self.preview = Workspace.of(output), destination.preview_of(output)
        self.shifts = destination.shifts_of(output) if self.setup.align else None
        volume_for(output, output)  # Refuses a format that we cannot write.
        if output.suffix.lower() == ".mrc" and self.setup.dtype == "uint8":
            raise ValueError("MRC has no unsigned bytes, got --dtype uint8; use uint16, or another format")
        destination.check_apart(output, acquired.raw)
        self._plan(acquired.method(self.setup.center, settings))
        self.slices = self.method.slices_at(acquired.rows)
        if settings.volumetric and acquired.frames.shape[1] == 1:
            log.warning("--volumetric has no effect on a scan of one row")
        self._sample_rows = np.arange(0)

    @property
    def unfinished(self) -> VolumeFile:
        return volume_for(self.output, self.workspace.volume)

    def finished_record(self) -> Record | None:
        """Return the output's record, if it is the whole result of this very request."""
        volume = volume_for(self.output, self.output)
        try:
            record = volume.record()
            is_same = not differences(record["request"], self.request)
            # Zarr left out chunks of zeros before records had a method's version.
            is_checked = "method_version" in record or self.output.suffix.lower() != ".zarr"
            return record if is_same and not (is_checked and volume.missing(record)) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def result(self, record: Record) -> Result:
        return Result(
            output=self.output,
            preview=self.preview,
            shape=tuple(record["shape"]),
            center=record["center"],
            settings=Settings(**record["settings"] | {"support": self.settings.support}),
            repaired=None,
            roles=roles(self.acquired.raw, self.acquired.angles),
            tilt=record.get("tilt", 0.0),
            shifts=self.shifts,
            phase=record.get("phase"),
            range=tuple(record["range"]) if "range" in record else None,
            cone=record.get("cone"),
        )

    def run(self, execute: Executor, overwrite: bool, progress: bool) -> Result:
        self._execute, self._progress = execute, progress
        for unused in self.acquired.raw.unused:
            log.warning("unused: %s", unused)
        record = self._surviving_record()
        self._check_room(self._source(Corrections(self.acquired.blur)))
        source, record = self._prepare(record)
        result = self.result(record)
        log.info("center %g, %s", result.center, result.settings)
        scale = Scale(self.setup.dtype, *result.range) if result.range else None
        task = Slabs(source, self.unfinished, self.slices, self.method, scale, self.budget.threads)
        self._do(task, self._slabs_to_do(), len(self.slices), "reconstructing", "slice")
        if gone := self.unfinished.missing(record):
            raise FileNotFoundError(
                f"{len(gone)} slices have gone from {self.workspace.folder}; run again with --resume"
            )
        result = self._with_counts(result, bool(source.corrections))
        with stopwatch("drawing the preview", progress):
            save_preview(self.preview, self.acquired.raw.path.name, self.unfinished, record)
        if self.shifts:
            save_shifts(self.shifts, self.acquired.angles, np.array(record["shifts"]))
        destination.check_replaceable(self.output, overwrite)  # Again, as the run may have taken hours.
        self.workspace.finish(self.output)
        self.workspace.discard()
        return result

    def _prepare(self, record: Record | None) -> tuple[Source, Record]:
        """Find the axis, stage the frames and choose the filter, as far as an earlier attempt has not."""
        acquired, threads = self.acquired, self.budget.threads
        with stopwatch("reading flats and darks", self._progress):
            fields = self._fields()
            self._sample_rows = rows = rows_of_sample(acquired, fields, threads)
        known = record or self.workspace.load("placement")
        is_plain = not (acquired.blur or self.setup.align or self.setup.tilt or (known or {}).get("tilt"))
        source = self._source(Corrections())
        if is_plain:
            self._stage(source)

        @functools.cache
        def plain() -> Sinograms:
            raw = source.read(rows)[0] if is_plain else acquired.frames.read(rows)
            return plain_sample(acquired, raw, fields.take(rows), threads)

        with stopwatch("aligning the views" if self.setup.align else "finding the axis", self._progress):
            placed = Placement.from_record(known) if known else Placer(acquired, fields, rows, plain, threads)()
        self.workspace.save("placement", {"format_version": FORMAT_VERSION} | placed.as_record())
        self._plan(acquired.method(placed.center, self.result(record).settings if record else self.settings))
        if corrections := placed.corrections(acquired):
            for path in self.workspace.finished(self.workspace.staged).values():
                path.unlink()
            source = self._source(corrections)
        self._check_room(source)
        self._stage(source)
        with stopwatch("choosing the filter", self._progress):
            sample = functools.cache(lambda: source.sinograms(rows, threads)[0].sinograms) if corrections else plain
            self._plan(self.method.chosen(lambda some: source.sinograms(some, threads)[0], rows, sample))
            return source, record or self._laid_out(
                placed, scale_for(acquired, self.method, placed.center, sample, threads)
            )

    def _do(self, task: Task, parts: list[range], count: int, label: str, unit: str) -> None:
        done = count - sum(map(len, parts))
        with progress_bar(count, self._progress, done, label, unit) as advance, machine.team(self.budget.threads):
            self._execute(task, parts, advance)

    def _stage(self, source: Source) -> None:
        if parts := source.unstaged(self.budget.views):
            label = "correcting frames" if source.corrections else "reading"
            self._do(Staging(source, self.budget.threads), parts, len(self.acquired.angles), label, "view")

    def _surviving_record(self) -> Record | None:
        """Return what an earlier attempt chose, and mark the slices that have since gone as not done."""
        record = self.workspace.load("record")
        every = set(range(len(self.slices)))
        try:
            gone = set(self.unfinished.missing(record)) if record and self.unfinished.record() == record else every
        except (OSError, ValueError, KeyError, IndexError):
            gone = every
        if count := self.workspace.forget(gone):
            log.warning("%d finished slices have gone from %s, and are made again", count, self.workspace.folder)
        if record and gone == every:
            remove(self.unfinished.path)
            self.unfinished.create(record)
        return record

    def _fields(self) -> Fields:
        """Return the mean flats and dark, which are saved for the tasks."""
        raw = self.acquired.raw
        if self.workspace.fields.exists():
            saved = np.load(self.workspace.fields)
            return Fields(saved[:-1], saved[-1], times_of(raw), self.setup.hardening())
        fields = fields_of(raw, self.acquired.region, self.setup.hardening())
        if fields.flats is not None and fields.dark is not None:
            with atomic(self.workspace.fields) as file:
                np.save(file, np.concatenate([fields.flats, fields.dark[None]]))
        return fields

    def _plan(self, method: Method) -> None:
        self.method = method
        self.budget = Budget.of(self.acquired, method, self.resources)

    def _source(self, corrections: Corrections) -> Source:
        raw, frames, wanted = self.acquired.raw, self.acquired.frames, self.acquired.rows
        rows = self.method.rows_needed(self.slices, self._sample_rows)
        at_once = ROWS_READ if self.setup.cone else self.budget.slices
        count, step = (len(rows), 1) if self.setup.cone else (len(wanted), wanted.step)
        # Whether the same frames would be decoded again and again.
        again_and_again = count > 2 * at_once and frames.rows_at_once > 2 * at_once * step
        is_staged = corrections or again_and_again or self.workspace.finished(self.workspace.staged)
        times = None if raw.logged else times_of(raw)
        return Source(frames, self.workspace, times, rows if is_staged else None, corrections, self.setup)

    def _slabs_to_do(self) -> list[range]:
        """Return the ranges of the output's slices that are left."""
        left = self.workspace.remaining(self.workspace.done, len(self.slices), len(self.slices))
        runs = (self.slices[part.start : part.stop] for part in left)
        slabs = [slab for run in runs for slab in self.method.slabs(run, self.budget.slices)]
        return [range(self.slices.index(slab[0]), self.slices.index(slab[-1]) + 1) for slab in slabs]

    def _check_room(self, source: Source) -> None:
        slices = sum(map(len, self.workspace.remaining(self.workspace.done, len(self.slices), len(self.slices))))
        volume = slices * math.prod(self.method.grid.shape) * np.dtype(self.setup.dtype).itemsize
        destination.check_room(self.workspace.folder, volume + source.staging_bytes())

    def _laid_out(self, placed: Placement, scale: Scale | None) -> Record:
        record = record_of(self.acquired, self.request, placed, self.method, scale)
        remove(self.unfinished.path)
        self.unfinished.create(record)
        self.workspace.save("record", record)
        return record

    def _with_counts(self, result: Result, corrected: bool) -> Result:
        """Add what the tasks have repaired and clipped."""
        repairs, clipped = counts = np.zeros((2, len(self.slices)), int)
        for part, path in self.workspace.finished(self.workspace.done).items():
            saved = np.loadtxt(path, int, ndmin=2).T
            counts[: len(saved), part.start : part.stop] = saved
        if (dead := np.flatnonzero(repairs == len(self.acquired.angles) * self.method.scan.columns)).size:
            first = self.method.row_of(self.slices[dead[0]]) * self.acquired.region.down
            log.warning(
                "%d rows have no usable pixel, and their slices are %s; the first is row %d",
                len(dead), "made up" if corrected or self.setup.cone else "zero", first,
            )  # fmt: skip
        share = int(clipped.sum()) / math.prod(result.shape) if result.range else None
        if share and share > _MUCH_CLIPPED:
            log.warning("%.2g%% of the voxels were clipped; a wider --range would keep them", 100 * share)
        return dataclasses.replace(result, repaired=int(repairs.sum()), clipped=share)
