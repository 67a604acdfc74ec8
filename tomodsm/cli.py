"""The `tomodsm` command: flags in, one call to `tomodsm.pipeline`, and text out."""

import io
import logging
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, Parameter

from tomodsm import pipeline
from tomodsm._version import __version__
from tomodsm.examples.demo import run_demo
from tomodsm.flags import (
    AS_FOUND,
    AS_SAVED,
    AUTOMATIC,
    COMMON,
    ONCE,
    THIS_MACHINE,
    ReadingFlags,
    ResourceFlags,
    RunFlags,
    SettingsFlags,
    SetupFlags,
    request_of,
)
from tomodsm.numerics.jit import announcer
from tomodsm.pipeline import comparison, destination
from tomodsm.pipeline.batch import one_file
from tomodsm.pipeline.batch.items import Timing, items_of
from tomodsm.pipeline.batch.job import Batch
from tomodsm.pipeline.batch.summary import SUMMARY
from tomodsm.pipeline.notices import as_flags
from tomodsm.pipeline.request import Request
from tomodsm.pipeline.run import make_volume
from tomodsm.progress import ProgressBars, say
from tomodsm.viewer.window import show
from tomodsm.watcher import Advance, Watcher, current, watching

app = App(
    name="tomodsm",
    help="Tomographic reconstruction by the Direct Sampling Method. Add --debug to any command for a traceback.",
    version=__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)


Output = Annotated[Path, Parameter(name=("--output", "-o")), COMMON]


@app.command
def recon(
    scan: Annotated[Path, COMMON],
    /,
    *,
    output: Output,
    run: RunFlags = ONCE,
    reading: ReadingFlags = AS_SAVED,
    setup: SetupFlags = AS_FOUND,
    settings: SettingsFlags = AUTOMATIC,
    resources: ResourceFlags = THIS_MACHINE,
) -> None:
    """Reconstruct a raw scan to a volume.

    Parameters
    ----------
    scan
        An HDF5 or NeXus file, a .npy file, a TIFF, FITS, MRC, EDF or PNG file or folder, or a scanner's
        .txrm, .pca, .xtekct or .log.
    output
        NAME.tif, NAME.h5, NAME.mrc, NAME.zarr, or NAME for a folder of TIFFs.
    """
    announcer.is_silent |= run.quiet
    result = make_volume(request_of(scan, run, reading, setup, settings, resources), output, _Terminal(run.quiet))
    print(f"{result.summary()}\n\n{result.roles}")


@app.command
def compare(
    scan: Annotated[Path, COMMON],
    /,
    *,
    output: Annotated[Path | None, Parameter(name=("--output", "-o")), COMMON] = None,
    run: RunFlags = ONCE,
    reading: ReadingFlags = AS_SAVED,
    setup: SetupFlags = AS_FOUND,
    settings: SettingsFlags = AUTOMATIC,
    resources: ResourceFlags = THIS_MACHINE,
) -> None:
    """Try FBP, one pass and refinement on a few slices, with and without calibration. --learn adds learning.

    Parameters
    ----------
    output
        The sheet. By default SCAN-compare.png in this folder, numbered if that exists.
    """
    announcer.is_silent |= run.quiet
    sheet = _picture(output, f"{scan.absolute().stem}-compare", run.overwrite)
    with watching(_Terminal(run.quiet)):
        candidates = comparison.compare(request_of(scan, run, reading, setup, settings, resources), sheet)
    for candidate in candidates:
        print(f"{candidate.title}: {candidate.figures}")
        if candidate.request:
            print(f"    {candidate.request.command(Path('volume.tif'))}")
    print()
    for method in dict.fromkeys(candidate.method for candidate in candidates):
        print(f"{method:9} suits {comparison.SUITS[method]}")
    print(f"sheet     {sheet}")


@app.command
def batch(
    *scans: Annotated[Path, COMMON],
    output: Output,
    views_per_frame: Annotated[int | None, COMMON] = None,
    frame_step: Annotated[int | None, COMMON] = None,
    in_time: Annotated[bool | None, Parameter(negative="--no-in-time"), COMMON] = None,
    run: RunFlags = ONCE,
    reading: ReadingFlags = AS_SAVED,
    setup: SetupFlags = AS_FOUND,
    settings: SettingsFlags = AUTOMATIC,
    resources: ResourceFlags = THIS_MACHINE,
) -> int:
    """Reconstruct many scans alike, measure each, and list them in summary.csv. A failure does not stop the rest.

    Parameters
    ----------
    scans
        All are made like the noisiest of them, or like --like.
    output
        A folder for the volumes; or NAME.zarr, NAME.h5 or NAME.tif for one file with an axis of time.
    views_per_frame
        Make a volume of each run of so many views, for a scan of several time frames.
    frame_step
        The views from one time frame's start to the next one's. By default a whole frame.
    in_time
        With --refine, neighbouring volumes inform each other. It is on for the frames of one scan. Separate scans
        must be of one sample, and are first moved onto the first of them.
    """
    if not scans:
        raise ValueError("batch needs at least one scan, got none; list them before the flags")
    announcer.is_silent |= run.quiet
    request = request_of(scans[0], run, reading, setup, settings, resources)
    with watching(_Terminal(run.quiet)):
        return _run_batch(scans, request, Timing(views_per_frame, frame_step, in_time), output)


def _run_batch(scans: Sequence[Path], request: Request, timing: Timing, output: Path) -> int:
    run, is_series, failed = request.run, one_file.is_one_file(output), 0
    folder = one_file.frames_folder(output) if is_series else output
    if is_series and run.resume and output.exists() and not folder.exists():
        print(f"the output was finished already\nseries    {output}")
        return 0
    if is_series:
        one_file.check_output(output, scans, run.overwrite or (run.resume and folder.exists()))
    items = items_of(scans, request, timing)
    job = Batch(request, folder, lambda name: _Terminal(run.quiet, f"{name}: "), timing)
    for number, outcome in enumerate(job.make(items), 1):
        failed += outcome.status == "failed"
        reason = f": {outcome.notices}" * (outcome.status == "failed")
        print(f"{number} of {len(items)}  {outcome.volume}  {outcome.status}{reason}", flush=True)
    if job.measured:
        print(job.measured_in_words)
    if is_series and not failed:
        one_file.gather([item.name for item in items], output, job.measured)
        print(f"series    {output}\npreview   {destination.preview_of(output)}")
    print(f"summary   {one_file.summary_of(output) if is_series and not failed else folder / SUMMARY}")
    if failed:
        _say("error", f"{failed} of the {len(items)} volumes failed; mend them, and run it again with --resume")
    return int(failed > 0)


@app.command
def view(
    scan: Annotated[Path, COMMON],
    /,
    *,
    reading: ReadingFlags = AS_SAVED,
    setup: SetupFlags = AS_FOUND,
    settings: SettingsFlags = AUTOMATIC,
    resources: ResourceFlags = THIS_MACHINE,
) -> None:
    """Open a scan in napari, to try settings on its slices and then run it. It opens our volumes too."""
    show(request_of(scan.absolute(), reading, setup, settings, resources))


@app.command
def info(scan: Path, /, *, reading: ReadingFlags = AS_SAVED) -> None:
    """Show the role of everything in a scan's files, and what is unused."""
    print(pipeline.describe(scan, request_of(scan, reading).reading))


@app.command
def center(
    scan: Path,
    /,
    *,
    output: Annotated[Path | None, Parameter(name=("--output", "-o"))] = None,
    step: float = 1.0,
    overwrite: bool = False,
    reading: ReadingFlags = AS_SAVED,
    setup: SetupFlags = AS_FOUND,
) -> None:
    """Print the centre of rotation, and save a sheet of trial slices round it, and round any laminography angle.

    Parameters
    ----------
    output
        The sheet. By default SCAN-center.png in this folder, numbered if that exists.
    step
        Columns, or degrees, between trials.
    overwrite
        Replace an existing sheet.
    """
    sheet = _picture(output, f"{scan.absolute().stem}-center", overwrite)
    with current.get().stage("finding the centre, and trying others"):
        request = request_of(scan, reading, setup)
        found = pipeline.save_center_sheet(scan, sheet, request.reading, request.setup, step)
    print(f"center    {found!r}\nsheet     {sheet}")


@app.command
def demo(*, output: Annotated[Path | None, Parameter(name=("--output", "-o"))] = None, overwrite: bool = False) -> None:
    """Reconstruct a noisy, a sparse and a limited-angle phantom, beside FBP.

    Parameters
    ----------
    output
        The picture. By default tomodsm-demo.png in this folder, numbered if that exists.
    overwrite
        Replace an existing picture.
    """
    picture = _picture(output, "tomodsm-demo", overwrite)
    print(f"{run_demo(picture)}\nsaved {picture}")


def _picture(given: Path | None, stem: str, overwrite: bool) -> Path:
    path, number = given or Path(f"{stem}.png"), 1
    if path.suffix.lower() != ".png" or not path.parent.is_dir():
        raise ValueError(f"--output must be a .png file in a folder that exists, got {path}")
    while path.exists() and not overwrite:
        if given:
            raise FileExistsError(f"{path} exists; add --overwrite to replace it")
        path = Path(f"{stem}-{(number := number + 1)}.png")
    return path


class _Terminal(ProgressBars):
    """Prints each notice once, on one line."""

    def __init__(self, quiet: bool = False, about: str = "") -> None:
        super().__init__()
        self._quiet, self._about, self._said = quiet, about, set[str]()

    def stage(self, *arguments: Any, **keywords: Any) -> AbstractContextManager[Advance]:  # type: ignore[override]
        return (Watcher if self._quiet else ProgressBars).stage(self, *arguments, **keywords)

    def notice(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            _say("notice", self._about + message)

    warn = notice

    def inform(self, message: str) -> None:
        if not self._quiet:
            _say("estimate", self._about + message)


def _say(kind: str, message: object) -> None:
    say(f"{kind}: {as_flags(' '.join(str(message).split()))}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    debug, words = "--debug" in words, [word for word in words if word != "--debug"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A file's name may be in any encoding.
    logging.getLogger("tifffile").addHandler(logging.NullHandler())  # What it logs comes back as our error.
    try:
        with warnings.catch_warnings(), watching(_Terminal()) as terminal:
            warnings.simplefilter("always", UserWarning)  # They are notices, whatever the environment says.
            warnings.simplefilter("ignore", DeprecationWarning)  # Some libraries' are UserWarnings too.
            warnings.showwarning = lambda message, *_, **__: terminal.notice(str(message))
            command, bound, _ = app.parse_args(words, exit_on_error=False, print_error=False)
            return command(*bound.args, **bound.kwargs) or 0
    except KeyboardInterrupt:
        _say("error", "interrupted; an unfinished recon goes on with --resume")
        return 130
    except Exception as error:
        if debug:
            traceback.print_exc()
        _say("error", str(error) or type(error).__name__)
        return 1
