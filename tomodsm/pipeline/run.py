"""The whole job: a raw scan of any size to a volume on disk."""

import errno
import os
from pathlib import Path

from tomodsm.checks import TooLargeError
from tomodsm.io.scan_files import Reading
from tomodsm.pipeline import destination
from tomodsm.pipeline.executors import connected
from tomodsm.pipeline.inspection import AS_FOUND, AS_SAVED, acquire
from tomodsm.pipeline.job import Job
from tomodsm.pipeline.options import Resources, Setup
from tomodsm.pipeline.record import check_same
from tomodsm.pipeline.result import Result
from tomodsm.pipeline.workspace import METHOD_VERSION
from tomodsm.progress import watcher_for
from tomodsm.settings import DEFAULTS, Settings, changed
from tomodsm.watcher import Watcher, notice, watching

_THIS_MACHINE = Resources()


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
    progress: bool | Watcher = False,
    model: str | os.PathLike[str] | None = None,
) -> Result:
    """Read, prepare and reconstruct a scan, slab by slab, with one centre and one filter for the volume.

    Parameters
    ----------
    path
        An HDF5 or NeXus file, a .npy file, a TIFF, FITS, MRC or PNG file or folder, or a scanner's header.
    output
        Ends in .tif, .h5, .mrc or .zarr, or has no suffix for a folder of TIFFs. It appears only once
        it is complete, with a preview beside it.
    overwrite
        Replace an existing output or, without `resume`, an unfinished one.
    resume
        Go on with an unfinished run of the same input and options, if there is one.
    model
        The .model.npz file that an earlier run saved, to use instead of training. It implies `learn`.
    """
    output = Path(os.path.abspath(output))  # noqa: PTH100  (Unlike `resolve`, it keeps a link's own name.)
    settings = changed(settings, {} if model is None else {"learn": True})
    with watching(watcher_for(progress)) as watcher:
        with watcher.stage("opening the scan"):
            acquired = acquire(Path(path), reading, setup)
        job = Job(acquired, (reading, setup), output, settings, resources, None if model is None else Path(model))
        return _run(job, overwrite, resume)


def _run(job: Job, overwrite: bool, resume: bool) -> Result:
    workspace = job.workspace
    if resume and not workspace.has_volume and (record := job.finished_record()):
        if workspace.folder.exists():
            with workspace.locked():
                workspace.discard()
        return job.result(record)
    earlier = workspace.load("request") if resume else None
    if earlier:
        check_same(earlier, job.request, workspace.folder)
    elif (workspace.folder / "request.json").exists() and not overwrite:
        raise FileExistsError(
            f"{workspace.folder} holds an unfinished run; add --resume, or --overwrite to start again"
        )
    destination.check_replaceable(job.output, overwrite)
    for beside in filter(None, (job.preview, job.shifts, job.model)):
        if not earlier and not overwrite and beside.exists():
            raise FileExistsError(f"{beside} exists; add --overwrite to replace it")
    if earlier and earlier.get("method_version") != METHOD_VERSION:
        notice("the unfinished run is from another version of the method, so all its slices are made again")
        earlier = None
    with connected(job.resources.scheduler) as client, workspace.locked():
        try:
            job.workspace = workspace.resumed(earlier) if earlier else workspace.begin(job.request)
            return job.run(client, overwrite)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise OSError(f"cannot write {workspace.folder}: {error.strerror}; make room, then add --resume") from error
        except (ValueError, ImportError) as error:
            if isinstance(error, TooLargeError) and job.workspace.has_work:
                raise TooLargeError(f"{error}; with more memory or disk, --resume keeps the work so far") from error
            if not job.workspace.finished("done"):
                workspace.discard()  # The options must change, so there is nothing to resume.
            raise
