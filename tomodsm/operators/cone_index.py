"""The index function for a cone.

The domain is a prism along the axis. Feldkamp's method is exact for a prism at every height, so the normalisation map
of the middle plane serves all slices. The detector's first and last rows are repeated beyond it, which is right for an
object that goes on unchanged.
"""

import bisect
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np

from tomodsm.axes import Image, Sinogram, Sinograms, Vector, Volume
from tomodsm.backends.cone_projector import ConeProjector, widest_bundle
from tomodsm.backends.footprints import RUN
from tomodsm.core.division import division_by_map, mixed
from tomodsm.core.domain import Domain, Support
from tomodsm.core.feldkamp import ConeFilter
from tomodsm.core.normalisation import NormalisationMap
from tomodsm.core.polygon import InPlace
from tomodsm.core.probe import Probe
from tomodsm.geometry import Cone, Lattice
from tomodsm.numerics import machine
from tomodsm.operators.one_pass import ROWS_READ, Feed, Work
from tomodsm.survey.surveyor import MendedRow


class ConeIndexFunction:
    """For a cone without its bad views, and voxels within `reach` of the axis."""

    def __init__(
        self, cone: Cone, lattice: Lattice, reach: float, taper: float, support: Support, surveys_ahead: bool
    ) -> None:
        self._cone, self._lattice, self._reach, self._support = cone, lattice, reach, support
        self._filter = ConeFilter(cone, taper, reach, lattice.grid.voxel)
        self._surveys_ahead = surveys_ahead
        self._divisions: dict[Probe, InPlace] = {}  # Made with the first slab, when threads can share the work.

    def write(self, feed: Feed, slices: range, probe: Probe, taps: Vector, out: Volume, work: Work) -> None:
        """Write consecutive slices. Rows go in fixed runs, so a slice is the same whichever others come with it."""
        workers, support = work.workers, self._support
        if probe not in self._divisions:
            self._divisions[probe] = mixed(
                [self._division(each, probe, workers) for each in support.domains], support.shares
            )
        cone, bundle = self._filter.filtered, widest_bundle(self._cone)  # The filtered rows widen with the grid.
        projector = ConeProjector(cone, self._lattice, slices, self._reach, workers, smooth=True, bundle=bundle)
        voxels = projector.empty_voxels()
        filtered, mended = dict[int, Sinogram](), dict[int, MendedRow]()
        runs = runs_seeing(self._cone, self._lattice, slices, self._reach)
        halo = len(taps) // 2
        for first in runs:
            rows = np.arange(first - halo, first + RUN + halo).clip(0, self._cone.rows - 1).tolist()
            filtered = {row: filtered[row] for row in rows if row in filtered}
            missing = sorted(set(rows) - set(filtered))
            for at in range(0, len(missing), ROWS_READ):
                filtered |= self._filtered(feed, missing[at : at + ROWS_READ], mended, probe, workers)
            following = range(rows[-1] + 1, min(first + 2 * RUN + halo, self._cone.rows))
            ahead = following if self._surveys_ahead and first != runs[-1] else range(0)
            with machine.meanwhile(functools.partial(_mend, feed, ahead, mended, 1), workers):
                across = functools.partial(_across_rows, [filtered[row] for row in rows], taps)
                stop = slices.start + bisect.bisect_right(slices, first, key=self._first_run_seeing)
                projector.add(across, range(first, first + RUN), voxels, stop)
            work.advance(1 / len(runs))
        projector.write(voxels, out)
        machine.each(self._divisions[probe], list(out), workers)

    def _first_run_seeing(self, index: int) -> int:
        return runs_seeing(self._cone, self._lattice, range(index, index + 1), self._reach).start

    def _filtered(
        self, feed: Feed, rows: list[int], mended: dict[int, MendedRow], probe: Probe, workers: int
    ) -> dict[int, Sinogram]:
        """Return some rising rows, filtered. `mended` keeps the rows that the next call needs too."""
        last = self._cone.rows - 1
        beside = {row: (max(row - 1, 0), min(row + 1, last)) for row in rows if self._filter.needs_neighbours}
        _mend(feed, {*rows, *itertools.chain(*beside.values())}, mended, workers)

        def one(row: int) -> Sinogram:
            filtered = self._filter(mended[row].sinogram, row, mended[row].noise.in_air, probe)
            if beside:
                below, above = (mended[each].sinogram for each in beside[row])
                self._filter.correct(filtered, below, above, row, probe)
            return filtered

        result = dict(zip(rows, machine.threaded(one, rows, workers), strict=True))
        for row in [row for row in mended if row < rows[-1]]:
            del mended[row]
        return result

    def _division(self, domain: Domain, probe: Probe, workers: int) -> InPlace:
        grid, cone = self._lattice.grid, self._cone
        chords = self._filter(domain.body.chords(cone.scan), cone.center_row, 0.0, probe)
        # One slice at the source's height, in the middle of a run of rows that are all alike.
        level = dataclasses.replace(self._filter.filtered, center_row=RUN // 2, row_pitch=1.0)
        one_slice = Lattice(grid, 1, 1.0)
        projector = ConeProjector(level, one_slice, range(1), self._reach, workers, smooth=True, bundle=math.inf)
        voxels = projector.empty_voxels()
        values = np.empty((1, *grid.shape), np.float32)
        projector.add(lambda views: np.tile(chords[views], (RUN, 1, 1)), range(RUN), voxels)
        projector.write(voxels, values)
        inside = domain.body.pixels(grid)
        normalisation = NormalisationMap.on_mask(values[0], inside)
        mass = float(values[0][inside].sum()) or 1.0

        def mean_density(numerator: Image) -> float:
            return float(numerator.sum(where=inside, dtype=float)) / mass

        return division_by_map(lambda: normalisation, domain, grid, mean_density)


def _mend(feed: Feed, rows: Iterable[int], mended: dict[int, MendedRow], workers: int) -> None:
    """Add to `mended` those of the rows that it lacks."""
    missing = sorted(set(rows) - mended.keys())
    for first in range(0, len(missing), ROWS_READ):
        some = missing[first : first + ROWS_READ]
        mended.update(zip(some, (row.mended for row in feed.rows(some, workers)), strict=True))


def _across_rows(rows: list[Sinogram], taps: Vector, views: slice) -> Sinograms:
    """Return some views of a run of rows, with the probe applied across them."""
    stack = np.stack([row[views] for row in rows])
    if len(stack) == RUN:
        return stack
    windows = np.lib.stride_tricks.sliding_window_view(stack, RUN, axis=0)  # (tap, view, column, row)
    return np.einsum("t,trvc->rvc", taps.astype(np.float32), np.moveaxis(windows, -1, 1))


def runs_seeing(cone: Cone, lattice: Lattice, slices: range, reach: float) -> range:
    """Return the first row of each run that sees these slices. Some may lie beyond the detector."""
    rows = cone.rows_seeing(lattice, slices, reach)
    return range(math.floor(rows.start / RUN) * RUN, rows.stop, RUN)
