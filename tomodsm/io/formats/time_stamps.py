"""When an HDF5 file says that its frames were taken."""

import re
from datetime import datetime
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from tomodsm.axes import Vector
from tomodsm.io.formats import hdf5

_NAME = re.compile(r"(ndarray)?time_?stamps?|(start_)?time", re.IGNORECASE)
_SECONDS = {"": 1, "s": 1, "sec": 1, "second": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60}
_LOCATIONS = "/defaults/HDF5FrameLocation"  # areaDetector stamps all frames in one list, and says here where each went.


def times_in(tree: dict[str, Any], frames: str, count: int) -> Vector | None:
    """Return the seconds of each of a dataset's frames. If only the scan's start is stated, all have that."""
    start = None
    for path, found in tree.items():
        is_beside = path.split("/")[1] == frames.split("/")[1] or frames.startswith("/exchange/")
        if found is None or found.ndim > 1 or not (is_beside and _NAME.fullmatch(PurePosixPath(path).name)):
            continue
        if (times := _seconds(found)) is None:
            continue
        if (places := tree.get(_LOCATIONS)) is not None and places.size == len(times):
            times = times[[hdf5.text(each) == frames for each in np.ravel(places[()])]]
        if len(times) == count and (np.diff(times) >= 0).all():
            return times
        if len(times) == 1 and path.endswith("start_time"):
            start = np.full(count, times[0])
    return start


def _seconds(found: Any) -> Vector | None:
    if found.dtype.kind in "iuf":
        unit = _SECONDS.get(hdf5.text(found.attrs.get("units", "")).lower())
        return np.ravel(found[()]).astype(float) * unit if unit else None
    try:
        return np.array([datetime.fromisoformat(hdf5.text(each)).timestamp() for each in np.ravel(found[()])])
    except ValueError:
        return None
