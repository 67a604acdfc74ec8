"""Take out of the data what a survey found wrong with them, a few rows or a few frames at a time."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tomodsm.axes import Indices, PerView
from tomodsm.geometry import BeamGeometry
from tomodsm.numerics import machine
from tomodsm.rows import Measured, Rows
from tomodsm.survey.noise import Noise
from tomodsm.survey.surveyor import MendedRow, SurveyOptions, Surveyor
from tomodsm.survey.zingers import ZingerFilter

_ROWS_SEARCHED = 16  # Limit: rows of some frames in which one thread looks for zingers.
SMALL_ROW = 500_000  # Empirical: the survey of fewer rays is mostly Python, and more threads only slowed it.


@dataclass(frozen=True, eq=False)
class Faults:
    """What all rows share, where material passes from row to row so that no row can tell it alone."""

    is_bad: PerView
    drift: PerView  # What the beam's changes add to each view,
    air: PerView  # and what the typical row then reads in air.
    notable_drift: float

    @classmethod
    def of(cls, count: int, stretches: Sequence[tuple[Indices, list[MendedRow]]]) -> "Faults":
        """Gather them from the views of each stretch, and its rows as surveyed together. The first stretch prevails."""
        is_bad, drift, air, notable = np.zeros(count, bool), np.zeros(count), np.zeros(count), 0.0
        for views, rows in reversed(stretches):
            fullest = max(rows, key=lambda row: row.air.peak)
            good = views[fullest.good_views]
            is_bad[views], is_bad[good] = True, False
            drift[good] = fullest.air.drift
            air[good] = np.median([row.air.offset for row in rows])
            notable = max(notable, fullest.notable_drift)
        return cls(is_bad, drift, air, notable)

    def subset(self, views: Indices) -> "Faults":
        return Faults(self.is_bad[views], self.drift[views], self.air[views], self.notable_drift)


class Mender:
    """For the views of a geometry. Without shared `faults`, each row finds its own. Threads may share it."""

    def __init__(
        self, geometry: BeamGeometry, options: SurveyOptions, faults: Faults | None, noise: Noise | None
    ) -> None:
        """The `noise` is the scan's typical one, by which zingers are told in frames."""
        self._geometry, self._options, self._faults, self._noise = geometry, options, faults, noise
        if faults:
            options = replace(options, bad_views=False, level_beam=False, outline=None, spectrum=False)
        self._surveyor = Surveyor(geometry.scan, options)

    def rows(self, source: Rows, wanted: Sequence[int], workers: int = 1) -> Iterator[MendedRow]:
        """Read a few rising rows at once. One thread surveys each only as it is taken from the result."""
        measured = source.read(np.array(wanted))
        if self._faults and self._faults.drift.any():
            measured = Measured(measured.values - self._faults.drift[:, None].astype(np.float32), measured.made_up)
        threads = 1 if measured.values[0].size < SMALL_ROW else workers
        mended = machine.threaded(lambda at: self._surveyor(*measured.row(at)), range(len(wanted)), threads)
        return mended if threads == 1 else iter(list(mended))  # Threads must not outlast the call.

    def frames(self, source: Rows, views: Indices, rows: range, workers: int = 1) -> Measured:
        """Return some rows of a few views. The source must repeat its first and last row beyond the detector."""
        if self._noise and self._options.mend:
            measured = self._without_zingers(source, views, rows, workers)
        else:
            measured = source.read(np.array(rows), views)
        if self._faults:
            measured.values -= (self._faults.drift + self._faults.air)[views, None].astype(np.float32)
        return measured

    def _without_zingers(self, source: Rows, views: Indices, rows: range, workers: int) -> Measured:
        rise, held = self._zingers.rise, self._zingers.with_neighbours(views)
        frames = source.read(np.arange(rows.start - rise, rows.stop + rise), held)
        own = np.searchsorted(held, views)
        values = frames.values[rise : rise + len(rows)].take(own, axis=1)
        made_up = np.zeros(values.shape, bool)
        if frames.made_up is not None:
            made_up |= frames.made_up[rise : rise + len(rows)].take(own, axis=1)

        def some_rows(first: int) -> None:
            stop = min(first + _ROWS_SEARCHED, len(rows))
            cleaned = self._zingers.of_frames(frames.values, views, slice(rise + first, rise + stop), self._noise)
            made_up[first:stop] |= cleaned != values[first:stop]
            values[first:stop] = cleaned

        machine.each(some_rows, range(0, len(rows), _ROWS_SEARCHED), workers)
        return Measured(values, made_up)

    @functools.cached_property
    def _zingers(self) -> ZingerFilter:
        return ZingerFilter(self._geometry.path, self._options.sparse_zingers)
