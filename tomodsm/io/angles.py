"""From what a file or a flag says of the angles to one angle a projection, in radians."""

import re
from pathlib import Path

import numpy as np

from tomodsm import checks
from tomodsm.axes import PerView
from tomodsm.io.angle_text import read_angles
from tomodsm.io.formats import imat
from tomodsm.io.formats.mrc import is_mdoc, read_mdoc
from tomodsm.io.formats.scanners import is_header
from tomodsm.io.scan_files import MOST_FRAMES, AngleList, Reading, ScanFiles
from tomodsm.watcher import notice

_VALUE = r"\s*([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)\s*"
FORMS = "0:180 (end excluded), 0..360 (both ends included), 0:180:0.5 or a text file"


def parse_angles(given: str, count: int) -> AngleList:
    if match := re.fullmatch(rf"{_VALUE}(:|\.\.){_VALUE}(?::{_VALUE})?", given):
        start = float(match[1])
        stop = float(match[3])
        included = match[2] == ".."
        if match[4] is None:
            return AngleList(np.linspace(start, stop, count, endpoint=included), f"--angles {given}")
        steps = (stop - start) / (float(match[4]) or np.inf)
        if 0 < steps <= MOST_FRAMES:
            number = int(np.floor(steps + 1e-6) + 1 if included else np.ceil(steps - 1e-6))
            return AngleList(start + float(match[4]) * np.arange(number), f"--angles {given}")
    if not Path(given).is_file():
        raise ValueError(f"--angles must be {FORMS}, got {given!r}")
    if imat.is_log(Path(given)):
        return imat.read_log(Path(given))
    return read_mdoc(Path(given)) if is_mdoc(Path(given)) else read_angles(Path(given), count)


def radians(scan: ScanFiles, reading: Reading) -> PerView:
    """Return the scan's angles, or say what is wrong with them and which flag mends it."""
    if scan.angles is None and scan.angle_files:
        names = ", ".join(path.name for path in scan.angle_files)
        raise ValueError(f"{scan.path} holds several lists of angles ({names}); choose one with --angles")
    if scan.angles is None and (header := next(filter(is_header, scan.other_files), None)):
        raise ValueError(f"{scan.path} gives no angles but for {header.name}; add --cone to use that, or add --angles")
    if scan.angles is None:
        raise ValueError(f"{scan.path} gives no angles; add --angles, as {FORMS}")
    source = scan.angles.source
    values = matched(scan.angles, scan.projections.shape)
    checks.finite(source, values, "give others with --angles")
    if len(values) > 1 and not np.ptp(values):
        raise ValueError(f"all the angles in {source} are {values[0]:g}; give others with --angles")
    unit = (reading.angle_unit or scan.angles.unit or "").lower()
    if not unit and len(values) > 2 and np.ptp(values) < 2.02 * np.pi:
        raise ValueError(
            f"the angles in {source} span only {np.ptp(values):.3g} and have no unit, which is ambiguous; "
            "add --angle-unit radians or --angle-unit degrees"
        )
    if not reading.angle_unit and not unit.startswith("rad") and len(values) > 2 and np.ptp(values) < 2.02 * np.pi:
        raise ValueError(
            f"the angles in {source} are labelled as {unit}, but span only {np.ptp(values):.3g}, as radians would; "
            "add --angle-unit radians or --angle-unit degrees"
        )
    if unit and not unit.startswith(("deg", "rad", "°")):
        raise ValueError(f"the unit of {source} must be degrees or radians, got {unit!r}; add --angle-unit")
    return values if unit.startswith("rad") else np.radians(values)


def matched(angles: AngleList, shape: tuple[int, int, int]) -> PerView:
    """Return one angle for each of the (frame, row, column) frames."""
    values, frames = angles.values, shape[0]
    if len(values) == frames:
        return values
    # The stage stands still for the flats and darks before and after, and some files list those too.
    moves = np.flatnonzero(np.abs(np.diff(values)) > 0.01 * np.ptp(values) / len(values))
    if len(moves) and moves[-1] - moves[0] + 2 == frames:
        notice(
            f"{angles.source} has {len(values)} angles for {frames} frames; its ends repeat, so angles {moves[0] + 1} "
            f"to {moves[-1] + 2} are used"
        )
        return values[moves[0] : moves[-1] + 2]
    fix = (
        "add --sinogram-order if its rows are the views"
        if len(values) == shape[1]
        else "give one a frame with --angles" + ", if the scan was aborted" * (len(values) > frames)
    )
    raise ValueError(f"{angles.source} has {len(values)} angles, but there are {frames} frames; {fix}")
