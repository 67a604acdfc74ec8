"""Check the shifts that a file states against its frames.

Makers differ in their signs, and some save frames that are shifted back already. Neighbouring views show which it is:
they are most alike once the true shifts are undone.
"""

import numpy as np
from scipy import ndimage

from tomodsm.axes import Projection, Shifts
from tomodsm.io.scan_files import ScanFiles
from tomodsm.numerics.arrays import block_means
from tomodsm.watcher import doubt, notice

# Limits:
_PAIRS, _PIXELS = 6, 512  # Of views that are compared; and along a side of one, once it is binned.
_MATTERS = 0.5  # Pixels.
# Empirical:
_BLUR = 1.5  # Pixels. Interpolation would otherwise smooth the noise, and so favour any shift.
_CLEARLY = 0.85  # Times the misfit.
_READINGS = {
    1: "as stated",
    -1: "with the other sign, which fits the frames",
    0: "not at all, since the frames lack it",
}


def checked_shifts(scan: ScanFiles) -> Shifts | None:
    """Return the rows and the columns by which each view has moved, and say what is done about them."""
    if not (stated := scan.shifts):
        return None
    shifts, said, is_unsure = stated.values.copy(), [], False
    for axis, name in enumerate(("rows", "columns")):
        if not (span := np.ptp(shifts[:, axis])):
            continue
        misfits = dict.fromkeys(_READINGS, 0.0) | _misfits(scan, shifts, axis)
        best = min(misfits, key=lambda sign: misfits[sign])
        sign = best if misfits[best] < _CLEARLY * misfits[1] else 1
        is_unsure |= span > _MATTERS and misfits[sign] >= _CLEARLY * max(misfits.values())
        shifts[:, axis] *= sign
        said.append(f"over {span:.2g} {name} {_READINGS[sign]}")
    if said:
        notice(f"{stated.source} is undone: {', and '.join(said)}")
    if is_unsure and not stated.is_sign_known:
        doubt(
            f"the sign of {stated.source} is unsure, and the views do not show it; if slices are blurred, add --align"
        )
    return shifts if shifts.any() else None


def _misfits(scan: ScanFiles, shifts: Shifts, axis: int) -> dict[int, float]:
    """Return how much the neighbouring views that jump most differ, for each reading of the shifts along one axis."""
    jumps, factor = np.diff(shifts, axis=0), 1 + max(scan.projections.shape[1:]) // (_PIXELS + 1)
    factor = min(factor, *scan.projections.shape[1:])
    misfits = dict.fromkeys(_READINGS, 0.0)
    for view in np.argsort(-np.abs(jumps[:, axis]), kind="stable")[:_PAIRS]:
        first, second = (_smooth(scan, each, factor) for each in (view, view + 1))
        rim = np.minimum(np.ceil(np.abs(jumps[view]) / factor), np.array(first.shape) // 3).astype(int)
        inner = tuple(map(slice, rim, first.shape - rim))
        for sign in misfits:
            jump = jumps[view] * np.where(np.arange(2) == axis, sign, 1) / factor
            misfits[sign] += float((ndimage.shift(second, -jump, order=1, mode="nearest") - first)[inner].var())
    return misfits


def _smooth(scan: ScanFiles, view: int, factor: int) -> Projection:
    """Return a view without the detector's own pattern, which does not move."""
    rows = np.arange(scan.projections.shape[1])
    frame = block_means(np.nan_to_num(scan.projections.read(rows, [view])[0], posinf=0, neginf=0), factor, factor)
    if scan.flats:
        flat = block_means(np.nan_to_num(scan.flats.read(rows, [0])[0], posinf=0, neginf=0), factor, factor)
        frame = np.divide(frame, flat, out=np.ones_like(frame), where=flat > 0)
    return ndimage.gaussian_filter(frame.astype(float), _BLUR)
