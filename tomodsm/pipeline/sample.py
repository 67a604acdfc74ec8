"""The few rows that stand for a scan."""

import logging

import numpy as np

from tomodsm.axes import Indices, Projections, Sinograms, Vector
from tomodsm.io.raw_scan import RawScan
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.corrections import Corrections
from tomodsm.preparation.counts import Fields, prepare
from tomodsm.survey.rows import sample_rows

log = logging.getLogger("tomodsm.pipeline")


def rows_of_sample(acquired: Acquisition, fields: Fields, workers: int) -> Indices:
    """Return the rows that stand for the volume. They ignore `--rows`, so that a part equals the whole."""

    def glance(rows: Indices, views: Indices) -> Sinograms:
        raw = acquired.frames.read(rows, views)
        sinograms, repaired = prepare(raw, fields.take(rows), False, 1, views=views)
        _check_usable(acquired.raw, raw, repaired)
        # A sample that hardly absorbs shows only once its phase is retrieved.
        return (
            Corrections(acquired.blur).read(acquired.frames, views, fields, rows, workers)
            if acquired.blur
            else sinograms
        )

    views, count, _ = acquired.frames.shape
    rows = sample_rows(count, views, glance)
    if acquired.setup.cone and rows[0] <= (level := round(acquired.source_row)) <= rows[-1]:
        rows[np.abs(rows - level).argmin()] = level  # Only in the source's plane do a line's two rays agree.
    return rows


def plain_sample(acquired: Acquisition, raw: Projections, fields: Fields, workers: int) -> Sinograms:
    """Return the sinograms of the sample's `raw` rows, whose `fields` these are."""
    if unwritten := _unwritten(acquired.raw, raw):
        log.warning("%d of the %d frames hold only zeros, as when a scan is aborted", unwritten, len(raw))
    return prepare(raw, fields, acquired.setup.rings, workers)[0]


def _unwritten(raw_scan: RawScan, raw: Projections) -> int:
    return 0 if raw_scan.logged else int(np.count_nonzero(~raw.any(axis=(1, 2))))


def _check_usable(raw_scan: RawScan, raw: Projections, repaired: Vector) -> None:
    if repaired.sum() > 0.5 * raw.size * (1 + _unwritten(raw_scan, raw) / len(raw)):
        raise ValueError(
            f"most values of {raw_scan.projections.name} are not finite or not above the darks; "
            "check --darks, or add --logged if they are line integrals"
        )
