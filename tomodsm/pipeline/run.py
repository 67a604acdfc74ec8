"""The whole job: a raw scan of any size to a volume on disk."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tomodsm.checks import TooLargeError
from tomodsm.io.output.volumes import Record
from tomodsm.io.reader import Opener
from tomodsm.io.scan_files import OtherFiles, Reading
from tomodsm.pipeline import destination
from tomodsm.pipeline.cluster import Cluster, connected
from tomodsm.pipeline.examination import Alignment
from tomodsm.pipeline.finishing import completed, put_in_place
from tomodsm.pipeline.inspection import AS_FOUND, AS_SAVED, THIS_MACHINE
from tomodsm.pipeline.job import Job
from tomodsm.pipeline.like import repeated
from tomodsm.pipeline.notices import DoubtError, Log, Unrecorded
from tomodsm.pipeline.options import Resources, RunOptions, Setup
from tomodsm.pipeline.record import StoredRequest, differences
from tomodsm.pipeline.request import Request
from tomodsm.pipeline.result import Result
from tomodsm.pipeline.workspace import METHOD_VERSION
from tomodsm.progress import watcher_for
from tomodsm.settings import DEFAULTS, Settings
from tomodsm.watcher import Watcher, notice, watching


def reconstruct_file(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    reading: Reading = AS_SAVED,
    setup: Setup = AS_FOUND,
    settings: Settings = DEFAULTS,
    resources: Resources = THIS_MACHINE,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool | Watcher = False,
    model: str | os.PathLike[str] | None = None,
    like: str | os.PathLike[str] | None = None,
    measure: bool = False,
    strict: bool = False,
) -> Result:
    """Read, prepare and reconstruct a scan, slab by slab, with one centre and one filter for the volume.

    Parameters
    ----------
    path
        An HDF5 or NeXus file, a .npy file, a TIFF, FITS, MRC, EDF or PNG file or folder, or a scanner's header.
    output
        Ends in .tif, .h5, .mrc or .zarr, or has no suffix for a folder of TIFFs. It appears only once
        it is complete, with a preview beside it.
    overwrite
        Replace an existing output or, without `resume`, an unfinished one.
    resume
        Go on with an unfinished run of the same input and options, if there is one.
    model
        The .model.npz file that an earlier run saved, to use instead of training. It implies `learn`.
    like
        An earlier volume, whose geometry, preparation, calibration, strengths and model are repeated. Options that are
        not at their default come first.
    measure
        Measure the volume's noise, its smallest pore and its resolution.
    strict
        Make a doubt an error.
    """
    files = {name: Path(value) for name, value in (("model", model), ("like", like)) if value is not None}
    run = RunOptions(overwrite=overwrite, resume=resume, measure=measure, strict=strict)
    request = Request.of(path, reading, setup, settings, resources, run).with_options(**files)
    return make_volume(request, Path(output), watcher_for(progress))


def make_volume(
    request: Request, output: Path, watcher: Watcher, aligned: Alignment | None = None, opener: Opener | None = None
) -> Result:
    """An alignment may have been made already, and an `opener` may know the scan's files."""
    with opened_job(request, output, watcher, aligned, opener) as job:
        if result := _finished_already(job):
            return result
        with begun(job, output) as (cluster, overwrite):
            _name_the_unused(job)
            scan, record = job.planned(cluster)
            job.check_doubts(record)
            _check_shifts_replaceable(job, record, overwrite)
            job.make_slices(scan, record)
            result = completed(job, scan, record)
            put_in_place(job, result, overwrite)
            return result


@contextmanager
def opened_job(
    request: Request, output: Path, watcher: Watcher, aligned: Alignment | None = None, opener: Opener | None = None
) -> Iterator[Job]:
    output = Path(os.path.abspath(output))  # noqa: PTH100  (Unlike `resolve`, it keeps a link's own name.)
    with watching(Log(watcher, request, output)) as log:
        like = repeated(request)
        with log.stage("opening the scan"):
            acquired = like.acquired(opener)
        log.hide([*acquired.files.inventory.folders, *(path.absolute().parent for path in acquired.files.files)])
        yield Job(like.request, acquired, output, log, aligned)


def _name_the_unused(job: Job) -> None:
    for line in job.acquired.files.unused:
        notice(Unrecorded(f"unused: {line}") if isinstance(line, OtherFiles) else f"unused: {line}")


def _check_shifts_replaceable(job: Job, record: Record, overwrite: bool) -> None:
    """Only the examination shows whether there are shifts to save."""
    if (shifts := job.shifts_for(record)) and shifts.exists() and not (overwrite or job.request.run.resume):
        raise FileExistsError(f"{shifts} exists; add --overwrite to replace it")


def _finished_already(job: Job) -> Result | None:
    workspace, options = job.workspace, job.request.run
    if not options.resume or workspace.has_volume or not (record := job.finished_record()):
        return None
    if workspace.folder.exists():
        with workspace.locked():
            workspace.discard()
    if options.measure and "quality" not in record:
        notice("the output was finished without --measure, and is not measured; make it again with --overwrite")
    job.check_doubts(record)
    return job.result(record)


@contextmanager
def begun(job: Job, given: Path) -> Iterator[tuple[Cluster | None, bool]]:
    """Hold the job's workspace, new or resumed. Yield any cluster, and whether the output may be replaced."""
    workspace = job.workspace
    earlier = _earlier_attempt(job)
    overwrite = job.request.run.overwrite or bool(earlier and earlier.get("overwrite"))
    destination.check_replaceable(job.output, overwrite)
    for beside in filter(None, (job.preview, job.shifts_for({}), job.model)):
        if not earlier and not overwrite and beside.exists():
            raise FileExistsError(f"{beside} exists; add --overwrite to replace it")
    if earlier and earlier.get("method_version") != METHOD_VERSION:
        notice("the unfinished run is from another version of the method, so all its slices are made again")
        earlier = None
    destination.check_writable(workspace.folder, given)
    with connected(job.request.resources.scheduler) as cluster, workspace.locked(), _explaining_failures(job):
        job.workspace = (
            workspace.resumed(earlier) if earlier else workspace.begin(job.stored | {"overwrite": overwrite})
        )
        job.log.keep_in(job.workspace)
        yield cluster, overwrite


def _earlier_attempt(job: Job) -> StoredRequest | None:
    """Return the request of the unfinished run that is to go on, if there is one."""
    workspace, options = job.workspace, job.request.run
    earlier = workspace.load("request") if options.resume else None
    if earlier and (changes := differences(earlier, job.stored, job.request.path)):
        raise ValueError(
            f"cannot resume {workspace.folder}: {', '.join(changes)}; run it as before, or start again with --overwrite"
        )
    if not earlier and workspace.is_open and not options.overwrite:
        raise FileExistsError(
            f"{workspace.folder} holds an unfinished run; add --resume, or --overwrite to start again"
        )
    return earlier


@contextmanager
def _explaining_failures(job: Job) -> Iterator[None]:
    """Say how to keep the work so far, or discard it if it is worth nothing."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(f"cannot write {job.workspace.folder}: {error.strerror}; make room, then add --resume") from error
    except (ValueError, ImportError) as error:
        if isinstance(error, TooLargeError) and job.workspace.has_work:
            raise TooLargeError(f"{error}; with more memory or disk, --resume keeps the work so far") from error
        if not job.workspace.has_costly_work:
            job.workspace.discard()  # The options must change, so there is nothing to resume.
        elif isinstance(error, DoubtError):
            raise DoubtError(f"{error}, and add --resume to keep the work so far") from error
        raise
