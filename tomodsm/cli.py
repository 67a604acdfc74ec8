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
    RESOURCES,
    SETTINGS,
    THIS_MACHINE,
    ReadingFlags,
    Request,
    ResourceFlags,
    SettingsFlags,
    SetupFlags,
    as_flags,
)
from tomodsm.numerics.jit import announcer
from tomodsm.progress import ProgressBars, fresh_line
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
    overwrite: Annotated[bool, COMMON] = False,
    resume: Annotated[bool, COMMON] = False,
    quiet: Annotated[bool, RESOURCES] = False,
    model: Annotated[Path | None, SETTINGS] = None,
    reading: ReadingFlags = AS_SAVED,
    setup: SetupFlags = AS_FOUND,
    settings: SettingsFlags = AUTOMATIC,
    resources: ResourceFlags = THIS_MACHINE,
) -> None:
    """Reconstruct a raw scan to a volume.

    Parameters
    ----------
    scan
        An HDF5 or NeXus file, a .npy file, a TIFF, FITS, MRC or PNG file or folder, or a scanner's
        .xtekct or .log.
    output
        NAME.tif, NAME.h5, NAME.mrc, NAME.zarr, or NAME for a folder of TIFFs.
    overwrite
        Replace an existing output.
    resume
        Go on with an unfinished run.
    quiet
        Show no progress.
    model
        Use the NAME.model.npz that --learn saved for a like scan, instead of training.
    """
    announcer.is_silent |= quiet
    result = Request(scan, reading, setup, settings, resources).run(output, overwrite, resume, _Terminal(quiet), model)
    print(f"{result.summary()}\n\n{result.roles}")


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
    show(Request(scan.absolute(), reading, setup, settings, resources))


@app.command
def info(scan: Path, /, *, reading: ReadingFlags = AS_SAVED) -> None:
    """Show the role of everything in a scan's files, and what is unused."""
    print(pipeline.describe(scan, reading))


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
        found = pipeline.save_center_sheet(scan, sheet, reading, setup, step)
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

    def __init__(self, quiet: bool = False) -> None:
        super().__init__()
        self._quiet, self._said = quiet, set[str]()

    def stage(self, *arguments: Any, **keywords: Any) -> AbstractContextManager[Advance]:  # type: ignore[override]
        return (Watcher if self._quiet else ProgressBars).stage(self, *arguments, **keywords)

    def notice(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            _say("notice", message)

    warn = notice


def _say(kind: str, message: object) -> None:
    print(f"{fresh_line()}{kind}: {as_flags(' '.join(str(message).split()))}", file=sys.stderr)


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
            command(*bound.args, **bound.kwargs)
    except KeyboardInterrupt:
        _say("error", "interrupted; an unfinished recon goes on with --resume")
        return 130
    except Exception as error:
        if debug:
            traceback.print_exc()
        _say("error", str(error) or type(error).__name__)
        return 1
    return 0
