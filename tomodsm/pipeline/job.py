"""The stages of one run, each of which a resumed run skips if it was finished."""

import dataclasses
import functools
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm.io.durable import atomic
from tomodsm.io.volumes import Record, Volume, volume_for
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array
from tomodsm.pipeline import destination
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.budget import Budget
from tomodsm.pipeline.corrections import Corrections
from tomodsm.pipeline.executors import Executor, Task
from tomodsm.pipeline.fields import fields_of, times_of
from tomodsm.pipeline.inspection import roles
from tomodsm.pipeline.options import Resources
from tomodsm.pipeline.placement import Placement, Placer
from tomodsm.pipeline.preview import save_preview, save_shifts
from tomodsm.pipeline.record import differences, record_of
from tomodsm.pipeline.sample import plain_sample, rows_of_sample
from tomodsm.pipeline.slabs import Slabs, rows_needed
from tomodsm.pipeline.source import Source, Staging
from tomodsm.pipeline.workspace import FORMAT_VERSION, Workspace, remove
from tomodsm.preparation.counts import Fields
from tomodsm.preparation.rounding import Scale
from tomodsm.progress import progress_bar, stopwatch
from tomodsm.reconstruction import reconstruct, tune, with_probe
from tomodsm.settings import Settings
from tomodsm.volumetric import VolumeChoice, slabs, tuning_pairs

log = logging.getLogger("tomodsm.pipeline")

_SCALE_SAMPLE = 1_000_000  # Voxels of a slice, at most, from which a scale is chosen.
_MUCH_CLIPPED = 0.01


@dataclasses.dataclass(frozen=True)
class Result:
    """What a run made.

    `center` is in the file's columns, and `tilt` in degrees. `roles` says what was read as what, as `describe` does.
    `repaired` counts pixels, and is None if the output was finished already. For whole numbers, `range` is what the
    least and the greatest stand for, and `clipped` the share of voxels beyond. `phase` has the values for retrieval.
    """

    output: Path
    preview: Path
    shape: tuple[int, ...]
    center: float
    settings: Settings
    repaired: int | None
    roles: str = ""
    tilt: float = 0.0
    shifts: Path | None = None
    phase: dict[str, float] | None = None
    range: tuple[float, float] | None = None
    clipped: float | None = None


class Job:
    def __init__(
        self, acquired: Acquisition, request: dict[str, Any], output: Path, settings: Settings, resources: Resources
    ) -> None:
        self.acquired, self.request, self.output = acquired, request, output
        self.settings, self.resources, self.setup, self.rows = settings, resources, acquired.setup, acquired.rows
        self.workspace, self.preview = Workspace.of(output), destination.preview_of(output)
        self.shifts = destination.shifts_of(output) if self.setup.align else None
        volume_for(output, output)  # Refuses a format that we cannot write.
        if output.suffix.lower() == ".mrc" and self.setup.dtype == "uint8":
            raise ValueError("MRC has no unsigned bytes, got --dtype uint8; use uint16, or another format")
        destination.check_apart(output, acquired.raw)
        self._plan(self.setup.center)
        self._count = acquired.frames.shape[1]  # Of the detector's rows.
        self._volumetric = settings.volumetric and self._count > 1
        if settings.volumetric and not self._volumetric:
            log.warning("--volumetric has no effect on a scan of one row")
        self._sample_rows = np.arange(0)
        self._choice: VolumeChoice | None = None

    @property
    def volume(self) -> Volume:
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
        tuned = Settings(**record["settings"] | {"support": self.settings.support})
        return Result(
            self.output, self.preview, tuple(record["shape"]), record["center"], tuned, None,
            roles(self.acquired.raw, self.acquired.angles), record.get("tilt", 0.0), self.shifts, record.get("phase"),
            tuple(record["range"]) if "range" in record else None,
        )  # fmt: skip

    def run(self, execute: Executor, overwrite: bool, progress: bool) -> Result:
        self._execute, self._progress = execute, progress
        for unused in self.acquired.raw.unused:
            log.warning("unused: %s", unused)
        record = self._surviving_record()
        self._check_room(self._source(Corrections(self.acquired.blur)))
        source, record = self._prepare(record)
        result = self.result(record)
        log.info("center %g, %s", result.center, result.settings)
        task = Slabs(
            source, self.volume, self.rows, self.scan, self.grid, result.settings, self.setup,
            Scale(self.setup.dtype, *result.range) if result.range else None,
            self.budget.threads, self._choice or self._choose_for_volume(source, result.settings),
        )  # fmt: skip
        self._do(task, self._slabs_to_do(), len(self.rows), "reconstructing", "slice")
        if gone := self.volume.missing(record):
            raise FileNotFoundError(
                f"{len(gone)} slices have gone from {self.workspace.folder}; run again with --resume"
            )
        result = self._with_counts(result, bool(source.corrections))
        with stopwatch("drawing the preview", progress):
            save_preview(self.preview, self.acquired.raw.path.name, self.volume, record)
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
        plain = functools.cache(
            lambda: plain_sample(
                acquired, source.read(rows)[0] if is_plain else acquired.frames.read(rows), fields.take(rows), threads
            )
        )
        with stopwatch("aligning the views" if self.setup.align else "finding the axis", self._progress):
            placed = Placement.from_record(known) if known else Placer(acquired, fields, rows, plain, threads)()
        self.workspace.save("placement", {"format_version": FORMAT_VERSION} | placed.as_record())
        self._plan(placed.center)
        if corrections := placed.corrections(acquired):
            for path in self.workspace.finished(self.workspace.staged).values():
                path.unlink()
            source = self._source(corrections)
        self._check_room(source)
        self._stage(source)
        if record:
            return source, record
        with stopwatch("choosing the filter", self._progress):
            sample = source.sinograms(rows, self.setup.rings, threads)[0].sinograms if corrections else plain()
            return source, self._choose(source, placed, sample)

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
        record, every = self.workspace.load("record"), set(range(len(self.rows)))
        try:
            gone = set(self.volume.missing(record)) if record and self.volume.record() == record else every
        except (OSError, ValueError, KeyError, IndexError):
            gone = every
        if count := self.workspace.forget(gone):
            log.warning("%d finished slices have gone from %s, and are made again", count, self.workspace.folder)
        if record and gone == every:
            remove(self.volume.path)
            self.volume.create(record)
        return record

    def _fields(self) -> Fields:
        """Return the mean flats and dark, which are saved for the tasks."""
        raw = self.acquired.raw
        if self.workspace.fields.exists():
            saved = np.load(self.workspace.fields)
            return Fields(saved[:-1], saved[-1], times_of(raw))
        fields = fields_of(raw, self.acquired.region)
        if fields.flats is not None and fields.dark is not None:
            with atomic(self.workspace.fields) as file:
                np.save(file, np.concatenate([fields.flats, fields.dark[None]]))
        return fields

    def _plan(self, center: float | None) -> None:
        self.scan, self.grid = self.acquired.geometry(center)
        self.budget = Budget.of(self.acquired, self.scan, self.grid, self.settings, self.resources)

    def _source(self, corrections: Corrections) -> Source:
        raw, frames, slab = self.acquired.raw, self.acquired.frames, self.budget.slices
        again_and_again = len(self.rows) > 2 * slab and frames.rows_at_once > 2 * slab * self.rows.step
        staged = corrections or again_and_again or self.workspace.finished(self.workspace.staged)
        rows = np.union1d(self.rows, self._sample_rows)
        if self._volumetric:
            informing = rows_needed(self.rows, self._count, bool(self.settings.refine))
            rows = np.union1d(rows, np.union1d(informing, self._paired_rows()))
        return Source(
            frames, self.workspace, None if raw.logged else times_of(raw), rows if staged else None, corrections
        )

    def _paired_rows(self) -> Array:
        firsts = tuning_pairs(self._sample_rows, self._count)
        return np.union1d(firsts, firsts + 1)

    def _choose_for_volume(self, source: Source, settings: Settings) -> VolumeChoice | None:
        if not self._volumetric:
            return None
        rows = self._paired_rows()
        stack = source.sinograms(rows, self.setup.rings, self.budget.threads)[0]
        pairs = np.searchsorted(rows, tuning_pairs(self._sample_rows, self._count))
        return VolumeChoice.of(stack, pairs, self._count, self.scan, self.grid, settings)

    def _slabs_to_do(self) -> list[range]:
        """Return the ranges of slices that are left. Those of a volume are its own slabs."""
        most = len(self.rows) if self._volumetric else self.budget.slices
        parts = self.workspace.remaining(self.workspace.done, len(self.rows), most)
        if not self._volumetric:
            return parts
        refine = bool(self.settings.refine)
        runs = [kept for part in parts for kept, _ in slabs(self.rows[part.start : part.stop], self._count, refine)]
        return [range(self.rows.index(kept[0]), self.rows.index(kept[-1]) + 1) for kept in runs]

    def _check_room(self, source: Source) -> None:
        slices = sum(map(len, self.workspace.remaining(self.workspace.done, len(self.rows), len(self.rows))))
        volume = slices * math.prod(self.grid.shape) * np.dtype(self.setup.dtype).itemsize
        destination.check_room(self.workspace.folder, volume + source.staging_bytes())

    def _choose(self, source: Source, placed: Placement, sample: Array) -> Record:
        """Settle the filter and the scale from the (row, view, column) sample, and lay out the volume."""
        beam, setup = self.acquired.beam(placed.center), self.setup
        grid: dict[str, Any] = {"shape": setup.size, "voxel_size": setup.voxel_size}
        self._choice = self._choose_for_volume(source, self.settings)
        if self._choice:
            tuned = with_probe(self.settings, self._choice.probe)
        else:
            tuned = tune(sample, beam, settings=self.settings, **grid)
        limits = setup.limits()
        scale = Scale(setup.dtype, *limits) if limits else None
        if setup.dtype != "float32" and not scale:
            one_pass = dataclasses.replace(tuned, refine=0, volumetric=False, sharpness=0, positive="auto")
            every = 1 + math.prod(self.grid.shape) // _SCALE_SAMPLE

            def values(sinogram: Array) -> Array:
                return reconstruct(sinogram, beam, settings=one_pass, **grid).ravel()[::every].copy()

            scale = Scale.covering(
                setup.dtype, np.array(list(machine.threaded(values, list(sample), self.budget.threads)))
            )
        record = record_of(self.acquired, self.request, placed, tuned, scale)
        remove(self.volume.path)
        self.volume.create(record)
        self.workspace.save("record", record)
        return record

    def _with_counts(self, result: Result, corrected: bool) -> Result:
        """Add what the tasks have repaired and clipped."""
        repairs, clipped = counts = np.zeros((2, len(self.rows)), int)
        for part, path in self.workspace.finished(self.workspace.done).items():
            saved = np.loadtxt(path, int, ndmin=2).T
            counts[: len(saved), part.start : part.stop] = saved
        if (dead := np.flatnonzero(repairs == len(self.acquired.angles) * self.scan.columns)).size:
            log.warning(
                "%d rows have no usable pixel, and their slices are %s; the first is row %d",
                len(dead), "made up" if corrected else "zero", self.acquired.region.file_rows(self.rows)[dead[0]],
            )  # fmt: skip
        share = int(clipped.sum()) / math.prod(result.shape) if result.range else None
        if share and share > _MUCH_CLIPPED:
            log.warning("%.2g%% of the voxels were clipped; a wider --range would keep them", 100 * share)
        return dataclasses.replace(result, repaired=int(repairs.sum()), clipped=share)
