"""Checks that a run will destroy nothing, made before it starts."""

import shutil
import tempfile
from pathlib import Path

from tomodsm.checks import TooLargeError
from tomodsm.io.formats.images import format_of
from tomodsm.io.output.volumes import is_litter, strangers_in
from tomodsm.io.scan_files import ScanFiles
from tomodsm.pipeline.workspace import Workspace


def preview_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.png")


def shifts_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.shifts.csv")


def model_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.model.npz")


def check_apart(output: Path, files: ScanFiles) -> None:
    """Refuse, whatever the flags, an output that is the input or holds any of it."""
    for target in (output, preview_of(output), shifts_of(output), model_of(output), Workspace.of(output).folder):
        if files.inventory.lie_at(target) or files.path.resolve().is_relative_to(target.resolve()):
            raise ValueError(f"--output would replace the input at {target}; choose another name")
    if (
        files.kind == f"{format_of(output)} folder"
        and output.parent.resolve() == files.projections.files[0].parent.resolve()
    ):
        raise ValueError(f"--output would join the frames in {output.parent}; choose another folder")


def check_replaceable(output: Path, allowed: bool) -> None:
    if output.is_dir() and all(map(is_litter, output.iterdir())) and not output.suffix:
        return
    if output.exists() and not allowed:
        raise FileExistsError(f"{output} exists; add --overwrite to replace it")
    if output.is_dir() and (others := strangers_in(output)):
        raise FileExistsError(
            f"{output} holds {others[0]}, which no record of ours lists, so it is never replaced; choose another output"
        )
    if output.is_dir() and output.suffix.lower() not in ("", ".zarr"):
        raise FileExistsError(f"{output} is a folder, where a file is to be written; choose another output")
    if output.is_file() and output.suffix.lower() in ("", ".zarr"):
        raise FileExistsError(f"{output} is a file, where a folder is to be written; choose another output")


def check_writable(workspace: Path, given: Path) -> None:
    """The error names the output as it was `given`, and not the folder beside it."""
    try:
        is_new = not workspace.exists()
        workspace.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=workspace).close()
        if is_new:
            workspace.rmdir()
    except OSError as error:
        raise type(error)(f"cannot write --output {given}: {error.strerror}; choose another place") from None


def check_room(folder: Path, size: float) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise TooLargeError(
            f"the run needs {size / 1e9:,.1f} GB in {folder.parent}, and {free / 1e9:,.1f} GB are free; "
            "choose fewer --rows or another disk"
        )
