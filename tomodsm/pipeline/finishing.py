"""What is left of a run once its slices are made: the record, the files beside the volume, and its final name."""

import dataclasses
import math
import shutil
from typing import Any

import numpy as np

from tomodsm.axes import Array, Vector
from tomodsm.engine.quality import measured, middle_slice
from tomodsm.io.output.volumes import ROOM, Record, VolumeFile, volume_for
from tomodsm.numerics import machine
from tomodsm.pipeline import destination
from tomodsm.pipeline.job import Job
from tomodsm.pipeline.pieces import InTimeSlabs
from tomodsm.pipeline.preview import save_preview, save_shifts
from tomodsm.pipeline.record import with_scale
from tomodsm.pipeline.result import Result
from tomodsm.pipeline.slab_task import gathered_report
from tomodsm.pipeline.workspace import remove
from tomodsm.preparation import steps
from tomodsm.preparation.quantisation import Scale
from tomodsm.preparation.scan import Scan
from tomodsm.survey.report import counted
from tomodsm.watcher import current, notice

_MUCH_CLIPPED = 0.01  # Limit: of the voxels.
_FIGURES_ROOM = 300  # Bytes of the record.


def completed(job: Job, scan: Scan, record: Record) -> Result:
    """Give the volume all that is known only now, and write the files beside it."""
    if gone := job.unfinished.missing(record):
        raise FileNotFoundError(f"{len(gone)} slices have gone from {job.workspace.folder}; run again with --resume")
    report = gathered_report(list(job.workspace.finished("done").values()))
    report.tell(scan.view_numbers, job.acquired.layout.region.down)
    repairs, clipped, least, greatest = _slice_figures(job)
    volume = volume_for(job.output, job.workspace.volume)
    if job.finds_range:
        record = _quantised(job, record, Scale.covering(job.setup.dtype, least.min(), greatest.max()), volume)
    counts = _counts(job, scan, job.result(record), repairs, clipped, np.maximum(-least, greatest))
    if InTimeSlabs(scan, job.workspace, job.plan, job.plan.coarse_slices(job.slices)).is_whole:
        record = record | {"in_time": True}
    record = job.log.added_to(record | _measured(job, scan), ROOM - _FIGURES_ROOM)
    job.check_doubts(record)
    volume.annotate(record)
    volume.complete()
    result = dataclasses.replace(job.result(record), **counts)
    with current.get().stage("drawing the preview"):
        save_preview(job.preview, job.acquired.files.path.name, volume, record)
    if result.shifts:
        shifts = np.array(record.get("shifts", np.zeros((len(scan.view_numbers), 2))))
        save_shifts(result.shifts, scan.view_numbers, scan.layout.angles, shifts)
    return result


def put_in_place(job: Job, result: Result, overwrite: bool) -> None:
    destination.check_replaceable(job.output, overwrite)  # Again, as the run may have taken hours.
    for beside in (destination.shifts_of(job.output), destination.model_of(job.output)):
        is_former = job.output.exists() and overwrite and beside not in (result.shifts, result.model)
        if is_former:
            beside.unlink(missing_ok=True)
    if job.model:
        shutil.copyfile(job.workspace.model, job.model)
    job.workspace.finish(job.output)
    job.workspace.discard()


def _quantised(job: Job, record: Record, scale: Scale, volume: VolumeFile) -> Record:
    """Write the finished floats to the volume as integers, and return its record."""
    remove(volume.path)
    volume.create(record := with_scale(record, scale))
    with current.get().stage("storing integers", len(job.slices)) as advance:
        for part in job.workspace.finished("done"):
            volume.write(part.start, np.array([scale.quantised(job.unfinished.read(at))[0] for at in part]))
            advance(len(part))
    return record


def _slice_figures(job: Job) -> Array:
    """Return the (4, slice) repaired pixels, clipped voxels, least value and greatest value."""
    figures = np.zeros((4, len(job.slices)))
    for part, path in job.workspace.finished("done").items():
        figures[:, part.start : part.stop] = np.loadtxt(path, ndmin=2).T
    return figures


def _measured(job: Job, scan: Scan) -> Record:
    """Return the record's figures, if they are asked for. Their slice is the one nearest the sample's middle."""
    if not job.request.run.measure:
        return {}
    with current.get().stage("measuring"), machine.team(job.plan.threads):
        middle = middle_slice(job.plan, job.sample)
        quality = measured(job.plan, scan, min(job.slices, key=lambda index: abs(index - middle)))
    return {"quality": dataclasses.asdict(quality.scaled(job.acquired.stated_pixel or 1))}


def _counts(job: Job, scan: Scan, result: Result, repairs: Vector, clipped: Vector, peaks: Vector) -> dict[str, Any]:
    """Return what the tasks have repaired and clipped in each slice."""
    dead = np.flatnonzero(repairs == len(job.acquired.layout.angles) * job.acquired.layout.shape[2])
    if dead.size and not scan.step(steps.DeadRows):
        rows = np.array([job.plan.projector.level_row(job.slices[at]) for at in dead]) * job.acquired.layout.region.down
        slices = "made up" if peaks[dead].any() else "zero"
        notice(f"no pixel is usable in {counted('row', rows)}, so the slices there are {slices}")
    share = int(clipped.sum()) / math.prod(result.shape) if result.range else None
    if share and share > _MUCH_CLIPPED:
        notice(f"{100 * share:.2g}% of the voxels were clipped; a wider --range would keep them")
    return {"repaired": int(repairs.sum()), "clipped": share}
