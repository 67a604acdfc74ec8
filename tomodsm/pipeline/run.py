"""The whole job: a raw scan of any size to a volume on disk."""

import errno
import logging
import os
from pathlib import Path

from tomodsm.io.raw_scan import Reading
from tomodsm.pipeline import destination
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.executors import executor
from tomodsm.pipeline.inspection import AS_FOUND, AS_SAVED
from tomodsm.pipeline.job import Job
from tomodsm.pipeline.options import Resources, Setup
from tomodsm.pipeline.record import check_same, request_of
from tomodsm.pipeline.result import Result
from tomodsm.pipeline.workspace import METHOD_VERSION
from tomodsm.progress import stopwatch
from tomodsm.settings import DEFAULTS, Settings, changed

log = logging.getLogger("tomodsm.pipeline")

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
    progress: bool = False,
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
    """
    output = Path(os.path.abspath(output))  # noqa: PTH100  (Unlike `resolve`, it keeps a link's own name.)
    settings = changed(settings, {})
    with stopwatch("opening the scan", progress):
        acquired = Acquisition.of(Path(path), reading, setup)
    job = Job(acquired, request_of(acquired.raw, reading, setup, settings), output, settings, resources)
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
    destination.check_replaceable(output, overwrite)
    for beside in filter(None, (job.preview, job.shifts)):
        if not earlier and not overwrite and beside.exists():
            raise FileExistsError(f"{beside} exists; add --overwrite to replace it")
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
