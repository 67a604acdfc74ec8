"""The projections that --views and --skip-views choose."""

import dataclasses
import re

import numpy as np

from tomodsm.axes import Indices
from tomodsm.io.scan_files import Reading, ScanFiles

NOT_CHOSEN = "(not among the views that were chosen)"
_RANGE = re.compile(r"(\d*):(\d*)(?::([1-9]\d*))?")


def chosen_views(reading: Reading, count: int) -> Indices:
    """Return the rising indices of the projections to use, among `count`."""
    wanted = range(count) if reading.views is None else _range(str(reading.views), count)
    if not wanted:
        raise ValueError(f"--views must be a range within 0:{count}, as A:B or A:B:STEP, got {reading.views!r}")
    keep = np.zeros(count, bool)
    keep[wanted.start : wanted.stop : wanted.step] = True
    for item in [] if reading.skip_views is None else str(reading.skip_views).split(","):
        # Notices list views as "70 to 72", so that form is taken too.
        single = re.fullmatch(r"\s*(\d+)(?:\s*(?:to|-)\s*(\d+))?\s*", item)
        if not (skipped := _range(f"{single[1]}:{int(single[2] or single[1]) + 1}" if single else item, count)):
            raise ValueError(
                f"--skip-views must list views from 0 to {count - 1}, as 3,17,40:45, got {item.strip()!r} among them"
            )
        keep[skipped.start : skipped.stop : skipped.step] = False
    if not keep.any():
        raise ValueError(f"--skip-views must leave some views, got {reading.skip_views!r}; list fewer")
    return np.flatnonzero(keep)


def keep_only(scan: ScanFiles, views: Indices) -> None:
    """Drop the other projections, and their angles. Flats keep their place in time."""
    count = scan.projections.shape[0]
    if scan.angles and len(scan.angles.values) == count:
        scan.angles = dataclasses.replace(scan.angles, values=scan.angles.values[views])
    if scan.vectors is not None and len(scan.vectors) == count:
        scan.vectors = scan.vectors[views]
    if scan.times is not None:
        scan.times = scan.times[views]
    if scan.shifts:
        scan.shifts = dataclasses.replace(scan.shifts, values=scan.shifts.values[views])
    scan.unused.append(f"{count - len(views)} of the {count} projections {NOT_CHOSEN}")
    scan.projections, scan.views = scan.projections.pick(views), views


def _range(text: str, count: int) -> range:
    """Return the range that the text gives, or an empty one if it gives none within `count`."""
    if not (match := _RANGE.fullmatch(text.strip())) or int(match[2] or count) > count:
        return range(0)
    return range(int(match[1] or 0), int(match[2] or count), int(match[3] or 1))
