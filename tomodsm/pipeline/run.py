"""The whole job: a raw scan of any size to a volume on disk."""

import dataclasses
import errno
import logging
import math
import os
import warnings
from pathlib import Path

import numpy as np

from tomodsm.geometry import Grid, Scan
from tomodsm.io.angles import radians
from tomodsm.io.durable import atomic
from tomodsm.io.pictures import save_sheet
from tomodsm.io.reader import open_raw
from tomodsm.io.scan import RawScan, Reading
from tomodsm.io.volumes import Record, Volume, volume_for
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array
from tomodsm.pipeline import destination
from tomodsm.pipeline.budget import Budget
from tomodsm.pipeline.executors import Executor, Task, executor
from tomodsm.pipeline.fields import fields_of
from tomodsm.pipeline.inspection import AS_FOUND, AS_SAVED, roles
from tomodsm.pipeline.options import Resources, Setup
from tomodsm.pipeline.record import check_same, differences, record_of, request_of
from tomodsm.pipeline.sample import rows_of_sample, sampled
from tomodsm.pipeline.tasks import Slabs, Source, Staging, prepared, rows_needed
from tomodsm.pipeline.workspace import METHOD_VERSION, Workspace, remove
from tomodsm.preparation.counts import Fields
from tomodsm.progress import progress_bar, stopwatch
from tomodsm.reconstruction import grid_for, tune, with_probe
from tomodsm.settings import DEFAULTS, Settings, changed
from tomodsm.volumetric import VolumeChoice, slabs, tuning_pairs

log = logging.getLogger("tomodsm.pipeline")

_THIS_MACHINE = Resources()


@dataclasses.dataclass(frozen=True)
class Result:
    """What a run made. `repaired` counts pixels, and is None if the output was finished already.

    `roles` says what was read as what, as `describe` does.
    """

    output: Path
    preview: Path
    shape: tuple[int, ...]
    center: float
    settings: Settings
    repaired: int | None
    roles: str = ""


def reconstruct_file(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    reading: Reading = AS_SAVED,
    setup: Setup = AS_FOUND,
    settings: Settings = DEFAULTS,
    resources: Resources = _THIS_MACHINE,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Read, prepare and reconstruct a scan, slab by slab, with one centre and one filter for the volume.

    Parameters
    ----------
    path
        An HDF5 or NeXus file, a TIFF file or folder, or a .npy file.
    output
        Ends in .tif, .h5 or .zarr, or has no suffix for a folder of TIFFs. It appears only once
        it is complete, with a preview beside it.
    overwrite
        Replace an existing output or, without `resume`, an unfinished one.
    resume
        Go on with an unfinished run of the same input and options, if there is one.
    """
    output = Path(os.path.abspath(output))  # noqa: PTH100  (Unlike `resolve`, it keeps a link's own name.)
    job = _Job(open_raw(Path(path), reading), output, reading, setup, changed(settings, {}), resources)
    workspace = job.workspace
    if resume and not workspace.has_volume and (record := job.finished_record()):
        if workspace.folder.exists():
            with workspace.locked():
                workspace.discard()
        return job.result(record, None)
    earlier = workspace.load("request") if resume else None
    if earlier:
        check_same(earlier, job.request, workspace.folder)
    elif (workspace.folder / "request.json").exists() and not overwrite:
        raise FileExistsError(
            f"{workspace.folder} holds an unfinished run; add --resume, or --overwrite to start again"
        )
    destination.check_replaceable(output, overwrite)
    if not earlier and not overwrite and job.preview.exists():
        raise FileExistsError(f"{job.preview} exists; add --overwrite to replace it")
    if earlier and earlier.get("method_version") != METHOD_VERSION:
        log.warning("the unfinished run is from another version of the method, so all its slices are made again")
        earlier = None
    with executor(resources.scheduler, lambda: job.budget.overlap) as execute, workspace.locked():
        try:
            job.workspace = workspace.resumed(earlier) if earlier else workspace.begin(job.request)
            return job.run(execute, overwrite, progress)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise OSError(f"cannot write {workspace.folder}: {error.strerror}; make room, then add --resume") from error
        except (ValueError, ImportError):
            if not job.workspace.finished(workspace.done):
                workspace.discard()  # The options must change, so there is nothing to resume.
            raise


class _Job:
    def __init__(
        self, raw: RawScan, output: Path, reading: Reading, setup: Setup, settings: Settings, resources: Resources
    ) -> None:
        self.raw, self.output, self.setup, self.settings, self.resources = raw, output, setup, settings, resources
        self.workspace, self.preview = Workspace.of(output), destination.preview_of(output)
        volume_for(output, output)  # Refuses a format that we cannot write.
        self.angles, self.rows = radians(raw, reading), setup.chosen_rows(raw.projections.shape[1])
        self.request = request_of(raw, reading, setup, settings)
        destination.check_apart(output, raw)
        self._plan(setup.center)
        self._choice: VolumeChoice | None = None
        self._volumetric = settings.volumetric and raw.projections.shape[1] > 1
        if settings.volumetric and not self._volumetric:
            log.warning("--volumetric has no effect on a scan of one row")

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

    def result(self, record: Record, repaired: int | None) -> Result:
        tuned = Settings(**record["settings"] | {"support": self.settings.support})
        shape, center = tuple(record["shape"]), record["center"]
        return Result(self.output, self.preview, shape, center, tuned, repaired, roles(self.raw, self.angles))

    def run(self, execute: Executor, overwrite: bool, progress: bool) -> Result:
        def do(task: Task, parts: list[range], count: int, label: str, unit: str) -> None:
            with progress_bar(count, progress, count - sum(map(len, parts)), label, unit) as advance:
                execute(task, parts, advance)

        workspace, frames = self.workspace, self.raw.projections
        for unused in self.raw.unused:
            log.warning("unused: %s", unused)
        self._sample_rows = np.arange(0)
        record = self._surviving_record()
        self._check_room(self._source())
        with stopwatch("reading flats and darks", progress):
            fields = self._fields()
            self._sample_rows = rows_of_sample(self.raw, fields)
        source = self._source()
        if source.staged is not None:
            unread = workspace.remaining(workspace.staged, frames.shape[0], self.budget.views)
            do(Staging(source), unread, frames.shape[0], "reading", "view")
        with stopwatch("choosing the centre and the filter", progress):
            record = record or self._choose(source, fields)
        del fields
        result = self.result(record, 0)
        self._plan(result.center)
        log.info("center %g, %s", result.center, result.settings)
        task = Slabs(
            source, self.volume, self.rows, self.scan, self.grid, result.settings, self.setup, self.raw.logged,
            self.budget.threads, self._choice or self._choose_for_volume(source, result.settings),
        )  # fmt: skip
        with machine.team(self.budget.threads):
            do(task, self._slabs_to_do(), len(self.rows), "reconstructing", "slice")
        if gone := self.volume.missing(record):
            raise FileNotFoundError(f"{len(gone)} slices have gone from {workspace.folder}; run again with --resume")
        repaired = self._count_repairs()
        with stopwatch("drawing the preview", progress):
            self._save_preview()
        destination.check_replaceable(self.output, overwrite)  # Again, as the run may have taken hours.
        workspace.finish(self.output)
        workspace.discard()
        return dataclasses.replace(result, repaired=repaired)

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
        """Return the mean flat and dark, which are saved for the tasks."""
        if self.workspace.fields.exists():
            return Fields(*np.load(self.workspace.fields))
        fields = fields_of(self.raw)
        if fields.flat is not None and fields.dark is not None:
            with atomic(self.workspace.fields) as file:
                np.save(file, np.stack([fields.flat, fields.dark]))
        return fields

    def _save_preview(self) -> None:
        middle = len(self.rows) // 2
        title = f"{self.raw.path.name}, row {self.rows[middle]}"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # A name may be in any script.
            save_sheet(self.preview, {title: self.volume.read(middle)}, 1, inches=8)

    def _plan(self, center: float | None) -> None:
        self.scan = Scan.of(self.setup.beam(self.angles, center), self.raw.projections.shape[2])
        self.grid: Grid = grid_for(self.scan, self.setup.size, self.setup.voxel_size)
        self.budget = Budget.of(self.raw.projections, self.scan, self.grid, self.settings, self.resources)

    def _source(self) -> Source:
        frames, slab = self.raw.projections, self.budget.slices
        again_and_again = len(self.rows) > 2 * slab and frames.rows_at_once > 2 * slab * self.rows.step
        staged = again_and_again or bool(self.workspace.finished(self.workspace.staged))
        rows = np.union1d(self.rows, self._sample_rows)
        if self._volumetric:
            informing = rows_needed(self.rows, frames.shape[1], bool(self.settings.refine))
            rows = np.union1d(rows, np.union1d(informing, self._paired_rows()))
        return Source(frames, self.workspace, rows if staged else None)

    def _paired_rows(self) -> Array:
        firsts = tuning_pairs(self._sample_rows, self.raw.projections.shape[1])
        return np.union1d(firsts, firsts + 1)

    def _choose_for_volume(self, source: Source, settings: Settings) -> VolumeChoice | None:
        if not self._volumetric:
            return None
        count, rows = self.raw.projections.shape[1], self._paired_rows()
        stack = prepared(source, rows, self.raw.logged, self.setup.rings, self.budget.threads)[0]
        pairs = np.searchsorted(rows, tuning_pairs(self._sample_rows, count))
        return VolumeChoice.of(stack, pairs, count, self.scan, self.grid, settings)

    def _slabs_to_do(self) -> list[range]:
        """Return the ranges of slices that are left. Those of a volume are its own slabs."""
        most = len(self.rows) if self._volumetric else self.budget.slices
        parts = self.workspace.remaining(self.workspace.done, len(self.rows), most)
        if not self._volumetric:
            return parts
        count, refine = self.raw.projections.shape[1], bool(self.settings.refine)
        runs = [kept for part in parts for kept, _ in slabs(self.rows[part.start : part.stop], count, refine)]
        return [range(self.rows.index(kept[0]), self.rows.index(kept[-1]) + 1) for kept in runs]

    def _check_room(self, source: Source) -> None:
        views, _, columns = source.frames.shape
        slices = sum(map(len, self.workspace.remaining(self.workspace.done, len(self.rows), len(self.rows))))
        unread = sum(map(len, self.workspace.remaining(self.workspace.staged, views, views)))
        staging = 0 if source.staged is None else unread * len(source.staged) * columns * source.frames.dtype.itemsize
        destination.check_room(self.workspace.folder, 4.0 * slices * math.prod(self.grid.shape) + staging)

    def _choose(self, source: Source, fields: Fields) -> Record:
        """Settle the centre and the filter, and lay out the volume."""
        rows = self._sample_rows
        sinograms, beam = sampled(
            self.raw, self.angles, self.setup, source.read(rows), fields.take(rows), self.budget.threads
        )
        self._plan(beam.center)
        self._check_room(source)
        self._choice = self._choose_for_volume(source, self.settings)
        if self._choice:
            tuned = with_probe(self.settings, self._choice.probe)
        else:
            tuned = tune(
                sinograms, beam, shape=self.setup.size, voxel_size=self.setup.voxel_size, settings=self.settings
            )
        record = record_of(self.raw, self.request, self.scan, self.grid, self.rows, tuned)
        remove(self.volume.path)
        self.volume.create(record)
        self.workspace.save("record", record)
        return record

    def _count_repairs(self) -> int:
        repairs = np.zeros(len(self.rows), int)
        for part, path in self.workspace.finished(self.workspace.done).items():
            repairs[part.start : part.stop] = np.loadtxt(path, int)
        if (dead := np.flatnonzero(repairs == len(self.angles) * self.scan.columns)).size:
            log.warning(
                "%d rows have no usable pixel, and their slices are zero; the first is row %d",
                len(dead),
                self.rows[dead[0]],
            )
        return int(repairs.sum())
