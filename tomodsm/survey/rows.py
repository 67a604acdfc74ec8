"""Which detector rows, and which views, hold the sample."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Indices, Sinogram, Sinograms, Vector
from tomodsm.geometry import BeamGeometry
from tomodsm.rows import Rows
from tomodsm.survey.statistics import median, robust_sigma

# Limits:
SAMPLE_ROWS = 9  # That stand for a volume.
GLANCE_VIEWS, _GLANCE_ROWS = 8, 128
_PATH_VIEWS, _PATH_ROWS = 64, 8  # From which the stretch of a helix that holds the sample is told.
_MOST_VIEWS = 16  # More are averaged in groups, which shows a faint sample better.
# Empirical, from trials on scans with a known centre:
_BLOCKS = 32  # Across the detector. Their means show a sample, and hardly any noise or stripes.
_FAINTEST = 0.1  # Of the best row's contrast. A fainter row holds the sample's tip at most, or its glow.
_CHANCE = 2.5  # Times the contrast that noise gives. Noise that a scintillator has blurred stays below it.


class Sample(NamedTuple):
    """The part of a scan that stands for the sample."""

    rows: Indices
    views: Indices  # Some of those that see the sample, along the path. The rows were picked round the middle one.

    @classmethod
    def of(cls, rows: Rows, geometry: BeamGeometry) -> "Sample":
        views = geometry.order
        if geometry.travel >= 1:
            views = views[evenly(len(views), _PATH_VIEWS)]
            holds = holds_sample(rows.glance(evenly(geometry.detector_rows, _PATH_ROWS), views).swapaxes(0, 1))
            views = views[holds] if holds.any() else views
        turn = geometry.turn(views[len(views) // 2])
        return cls(sample_rows(geometry.detector_rows, len(turn), lambda some, at: rows.glance(some, turn[at])), views)

    @property
    def middle_view(self) -> int:
        return int(self.views[len(self.views) // 2])

    def pairs(self, detector_rows: int) -> Indices:
        """Return each row and its neighbour, as (pair, 2)."""
        return np.unique(np.minimum(self.rows, detector_rows - 2))[:, None] + np.arange(2)


def sample_rows(count: int, views: int, read: Callable[[Indices, Indices], Sinograms]) -> Indices:
    """Return rows that stand for a volume of `count`, evenly spread over those that hold the sample.

    `read` takes some rows and some views, and returns their (row, view, column) line integrals.
    """
    for rows in (evenly(count, _GLANCE_ROWS), np.arange(count))[: 1 + (count > _GLANCE_ROWS)]:
        holding = rows[holds_sample(read(rows, evenly(views, GLANCE_VIEWS)))]
        if len(holding):
            return holding[evenly(len(holding), SAMPLE_ROWS)]
    return evenly(count, SAMPLE_ROWS)


def evenly(count: int, most: int) -> Indices:
    """Return the middles of up to `most` equal parts of `range(count)`."""
    parts = min(count, most)
    return (2 * np.arange(parts) + 1) * count // (2 * max(parts, 1))


def holds_sample(sinograms: Sinograms) -> Vector:
    """Return which of the (row, view, column) line integrals do."""
    with np.errstate(all="ignore"):  # What is not finite is refused later, by name.
        contrasts = np.nan_to_num([_contrast(sinogram) for sinogram in sinograms])
    return contrasts > _FAINTEST * contrasts.max()


def _contrast(views: Sinogram) -> float:
    """Return how far the typical one of some (view, column) line integrals departs from air, beyond its noise.

    Air is any straight line, as the beam may fade and the flat field slope.
    """
    views = np.array([some.mean(axis=0) for some in np.array_split(views, min(len(views), _MOST_VIEWS))], float)
    columns = views.shape[1]
    if columns < 5:
        return 0.0
    block = max(columns // _BLOCKS, 1)
    means = views[:, : columns // block * block].reshape(len(views), -1, block).mean(axis=2)  # (view, block)
    line = np.linalg.qr(np.vander(np.arange(means.shape[1]), 2))[0]
    departures = (means - means @ line @ line.T).std(axis=1)
    noise = robust_sigma(views[:, :-4] - 2 * views[:, 2:-2] + views[:, 4:]) / math.sqrt(6 * block)
    return max(median(departures) - _CHANCE * noise - 1e-6 * float(np.abs(means).max()), 0)
