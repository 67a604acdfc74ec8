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
from tomodsm.pipeline.like import Orders, Recipe
from tomodsm.pipeline.notices import DoubtError
from tomodsm.pipeline.options import Resources, Setup
from tomodsm.pipeline.record import check_same
from tomodsm.pipeline.result import Result
from tomodsm.pipeline.workspace import METHOD_VERSION
from tomodsm.progress import watcher_for
from tomodsm.settings import DEFAULTS, Settings
from tomodsm.watcher import Minutes, Watcher, notice, watching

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
        Measure the volume's noise and its smallest pore.
    strict
        Make a doubt an error.
    """
    recipe = Recipe(reading, setup, settings, None if model is None else Path(model))
    orders = Orders(resources, overwrite, resume, measure, strict, None if like is None else Path(like))
    return make_volume(Path(path), Path(output), recipe, orders, watcher_for(progress))


def make_volume(path: Path, output: Path, recipe: Recipe, orders: Orders, watcher: Watcher) -> Result:
    given, output = output, Path(os.path.abspath(output))  # noqa: PTH100  (Unlike `resolve`, it keeps a link's own name.)
    with watching(Minutes(watcher)) as minutes:
        recipe = orders.applied(recipe)
        with minutes.stage("opening the scan"):
            acquired = acquire(path, recipe.reading, recipe.setup, recipe.calibration)
        job = Job(acquired, recipe, output, orders, minutes)
        return _run(job, given, orders.overwrite, orders.resume)


def _run(job: Job, given: Path, overwrite: bool, resume: bool) -> Result:
    workspace = job.workspace
    if resume and not workspace.has_volume and (record := job.finished_record()):
        if workspace.folder.exists():
            with workspace.locked():
                workspace.discard()
        if job.orders.measure and "quality" not in record:
            notice("the output was finished without --measure, and is not measured; make it again with --overwrite")
        job.check_doubts(record)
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
    destination.check_writable(workspace.folder, given)
    with connected(job.resources.scheduler) as client, workspace.locked():
        try:
            job.workspace = workspace.resumed(earlier) if earlier else workspace.begin(job.request)
            return job.run(client)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise OSError(f"cannot write {workspace.folder}: {error.strerror}; make room, then add --resume") from error
        except (ValueError, ImportError) as error:
            if isinstance(error, TooLargeError) and job.workspace.has_work:
                raise TooLargeError(f"{error}; with more memory or disk, --resume keeps the work so far") from error
            if isinstance(error, DoubtError) and job.workspace.finished("done"):
                raise DoubtError(f"{error}, and add --resume to keep the slices") from error
            if not job.workspace.finished("done"):
                workspace.discard()  # The options must change, so there is nothing to resume.
            raise
