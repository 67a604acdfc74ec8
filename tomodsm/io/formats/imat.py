"""The log of the neutron instrument IMAT, as text or CSV. Each projection has a line with its number and its angle."""

import re
from pathlib import Path

import numpy as np

from tomodsm.io.scan_files import AngleList
from tomodsm.io.text import MOST_BYTES, lines_of

_PROJECTION = re.compile(r"projection\W+(\d+)\W+angle:\s*([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)(?![,.]\d)", re.IGNORECASE)


def is_log(path: Path) -> bool:
    """Those of its flats and darks have no projections."""
    is_text = path.suffix.lower() in (".txt", ".csv", ".log") and path.stat().st_size <= MOST_BYTES
    return is_text and any(map(_PROJECTION.search, lines_of(path)))


def read_log(path: Path) -> AngleList:
    """A projection that was taken again, as after the beam was lost, has its last angle."""
    angles = {}
    for number, line in enumerate(lines_of(path), 1):
        if match := _PROJECTION.search(line):
            angles[int(match[1])] = float(match[2])
        elif "angle:" in line.lower():
            raise ValueError(f"{path}, line {number}: {line[:60]!r} must have a projection's number and angle; mend it")
    return AngleList(np.array([angles[number] for number in sorted(angles)]), str(path), "degrees")
