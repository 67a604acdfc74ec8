"""A batch's volumes as one file with an axis of time. They are made in a folder beside it, which goes at the end."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tomodsm.io.output import pictures
from tomodsm.io.output.volumes import Record, volume_for
from tomodsm.io.views import NOT_CHOSEN
from tomodsm.numerics import machine
from tomodsm.pipeline import destination
from tomodsm.pipeline.batch.summary import SUMMARY
from tomodsm.pipeline.workspace import remove
from tomodsm.survey.rows import evenly
from tomodsm.watcher import current

_SUFFIXES = ".zarr", ".h5", ".hdf5", ".tif", ".tiff"
# Limits:
_SHOWN, _SHOWN_IN_A_ROW = 12, 4  # Frames in the preview.
_BYTES_AT_ONCE = 2**25


def is_one_file(output: Path) -> bool:
    if output.suffix.lower() == ".mrc":
        raise ValueError(f"MRC has no axis of time, got --output {output.name}; use .zarr, .h5, .tif or a folder")
    return output.suffix.lower() in _SUFFIXES


def frames_folder(output: Path) -> Path:
    return output.with_name(f"{output.name}.frames")


def summary_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.{SUMMARY}")


def check_output(output: Path, scans: Sequence[Path], overwrite: bool) -> None:
    volume_for(output, output)
    if any(scan.resolve().is_relative_to(each.resolve()) for scan in scans for each in (output, frames_folder(output))):
        raise ValueError(f"--output would replace the input at {output}; choose another name")
    destination.check_replaceable(output, overwrite)
    for beside in (destination.preview_of(output), summary_of(output)):
        if beside.exists() and not (overwrite or frames_folder(output).exists()):
            raise FileExistsError(f"{beside} exists; add --overwrite to replace it")


def gather(names: Sequence[str], output: Path, facts: Record) -> None:
    """Put the folder's volumes of these names in the output, with some more `facts` in its record."""
    folder = frames_folder(output)
    volumes = [volume_for(Path(name), folder / name) for name in names]
    records = [each.record() for each in volumes]
    for name, each in zip(names, records, strict=True):
        if each["shape"] != records[0]["shape"]:
            raise ValueError(
                f"one file needs frames of one shape, but {name} is {each['shape']} and {names[0]} is "
                f"{records[0]['shape']}; they are all in {folder}; give --size and --rows that suit all"
            )
    record = _record_of(records) | facts
    remove(unfinished := folder / "gathered")
    destination.check_room(folder, sum(each.path.stat().st_size for each in volumes))
    (series := volume_for(output, unfinished)).create(record)
    slices, *sides = record["shape"]
    step = max(_BYTES_AT_ONCE // (4 * math.prod(sides)), 1)
    with current.get().stage("gathering the frames", len(volumes), unit="frame") as advance:
        for frame, volume in enumerate(volumes):
            for first in range(0, slices, step):
                machine.check_cancelled()
                series.write(frame * slices + first, np.array(list(map(volume.read, range(slices)[first:][:step]))))
            advance(1)
    series.complete()

    shown = {f"{record['times'][at]:g} {record['time_unit']}": volumes[at] for at in evenly(len(volumes), _SHOWN)}
    middles = {title: volume.read(slices // 2) for title, volume in shown.items()}
    pictures.save_sheet(destination.preview_of(output), middles, min(len(shown), _SHOWN_IN_A_ROW), inches=3)
    shutil.copyfile(folder / SUMMARY, summary_of(output))
    if (model := destination.model_of(folder / "reference.json")).exists():
        shutil.copyfile(model, destination.model_of(output))
    if output.is_dir():
        output.rename(folder / "replaced")
    unfinished.replace(output)
    remove(folder)


def _record_of(records: Sequence[Record]) -> Record:
    """Return the first frame's, with all the frames' times and all that was said of any."""
    times = np.array([each.get("time", np.nan) for each in records])
    is_stamped = len(times) > 1 and (np.diff(times) > 0).all()
    times = (times - times[0]).round(6) if is_stamped else np.arange(len(times), dtype=float)
    said = {
        name: list(dict.fromkeys(text for each in records for text in each.get(name, ())))
        for name in ("notices", "doubts")
    }
    said["notices"] = [text for text in said["notices"] if not text.endswith(NOT_CHOSEN)]
    own = "unused", "time", "quality", "command", "shifts"  # Which would hold for that frame alone.
    first = {name: value for name, value in records[0].items() if name not in own}
    return first | said | {"times": times.tolist(), "time_unit": "s" if is_stamped else "frame"}
