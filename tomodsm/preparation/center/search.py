"""The centre of a scan: of each row that holds the sample, by each method, and then of them all."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import Sinogram
from tomodsm.geometry import BeamLike, ScanGeometry
from tomodsm.geometry.data import checked_scan
from tomodsm.numerics import machine
from tomodsm.survey.center.estimate import Estimate, combined
from tomodsm.survey.center.of_slice import SURE_ERROR, can_show_center, of_slice
from tomodsm.survey.rows import evenly, holds_sample
from tomodsm.watcher import doubt

_MOST_ROWS = 5  # Limit.


class NoCenterError(ValueError):
    """The data cannot show a centre at all."""


def find_center(sinograms: ArrayLike, geometry: BeamLike) -> float:
    """Return the column index of the rotation axis, to two decimals.

    It is measured from opposite views and from the views' centres of mass, on up to five slices that hold
    the sample. If these disagree, or the data cannot fix it to half a column, a warning is logged.

    Parameters
    ----------
    sinograms
        Line integrals, as (view, column) or (slice, view, column).
    geometry
        A `ParallelBeam`, a `FanBeam` or bare angles. Its `center` is not used.
    """
    stack, scan = checked_scan(sinograms, geometry)
    checks.finite("sinograms", stack)
    stack = stack.reshape(-1, *stack.shape[-2:])
    rows = np.flatnonzero(holds_sample(stack))
    picked = [stack[row].astype(np.float32, order="C") for row in rows[evenly(len(rows), _MOST_ROWS)]]
    return trusted(combined(by_row(picked, scan, machine.cores())), scan.columns)


def by_row(sinograms: Sequence[Sinogram], scan: ScanGeometry, workers: int) -> list[Estimate | None]:
    """Return the centre of each (view, column) sinogram. They must all hold the sample."""
    if not len(sinograms) or not can_show_center(scan):
        raise NoCenterError("the centre cannot be found, since the data show no object or too few views; give --center")
    return list(machine.threaded(lambda sinogram: of_slice(sinogram, scan), sinograms, workers))


def trusted(found: Estimate | None, columns: int, first: float = 0, pitch: int = 1) -> float:
    """Return the centre to use, with a notice if it is unsure.

    It is given in the user's columns, of which our first is at `first`, and each is `pitch` wide.
    """
    if found is None or not 0 <= found.column <= columns - 1:
        found = Estimate((columns - 1) / 2, columns)
    center = round(first + pitch * found.column, 2)
    if found.error > SURE_ERROR:
        doubt(
            f"the centre, {center:g}, is unsure, by {pitch * min(2 * found.error, columns / 2):.2g} columns or more; "
            "compare trial slices with `tomodsm center`, and give --center, or add --align if the views jump about"
        )
    return center
