"""Fill in the rays that were not measured."""

import numpy as np

from tomodsm import checks
from tomodsm.axes import Signals
from tomodsm.numerics.jit import kernel


def repair(lines: Signals) -> Signals | None:
    """Interpolate what is not finite, along its line or else from the nearest one. Return where, if anywhere."""
    if checks.is_finite(lines):
        return None
    bad = ~np.isfinite(lines)
    _interpolate(mended := np.ascontiguousarray(lines), np.ascontiguousarray(bad))
    good = np.flatnonzero(~bad.all(axis=1))
    for line in np.flatnonzero(bad.all(axis=1)):
        mended[line] = mended[good[np.abs(good - line).argmin()]] if len(good) else 0
    lines[:] = mended
    return bad


@kernel
def _interpolate(lines: Signals, bad: Signals) -> None:
    """Join the good samples on either side of each bad run by a straight line. At a line's end there is one side."""
    columns = lines.shape[1]
    for at in range(len(lines)):
        line, left = lines[at], -1
        for right in range(columns + 1):
            if right < columns and bad[at, right]:
                continue
            if right - left > 1 and right - left <= columns:
                low, high = line[left if left >= 0 else right], line[right if right < columns else left]
                for column in range(left + 1, right):
                    line[column] = low + (high - low) * (column - left) / (right - left)
            left = right
