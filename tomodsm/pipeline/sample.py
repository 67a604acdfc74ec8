"""The few rows that stand for a scan."""

import logging

import numpy as np

from tomodsm.io.scan import RawScan
from tomodsm.numerics.arrays import Array
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.corrections import Corrections
from tomodsm.preparation.counts import Fields, prepare
from tomodsm.survey.rows import sample_rows

log = logging.getLogger("tomodsm.pipeline")


def rows_of_sample(scan: Acquisition, fields: Fields, workers: int) -> Array:
    """Return the rows that stand for the volume. They ignore `--rows`, so that a part equals the whole."""

    def glance(rows: Array, views: Array) -> Array:
        raw = scan.frames.read(rows, views)
        sinograms, repaired = prepare(raw, fields.take(rows), False, 1, views=views)
        _check_usable(scan.raw, raw, repaired)
        # A sample that hardly absorbs shows only once its phase is retrieved.
        return Corrections(scan.blur).read(scan.frames, views, fields, rows, workers) if scan.blur else sinograms

    views, count, _ = scan.frames.shape
    rows = sample_rows(count, views, glance)
    if scan.setup.cone and rows[0] <= (level := round(scan.source_row)) <= rows[-1]:
        rows[np.abs(rows - level).argmin()] = level  # Only in the source's plane do a line's two rays agree.
    return rows


def plain_sample(scan: Acquisition, raw: Array, fields: Fields, workers: int) -> Array:
    """Return the sinograms of the sample's `raw` rows, whose `fields` these are."""
    if unwritten := _unwritten(scan.raw, raw):
        log.warning("%d of the %d frames hold only zeros, as when a scan is aborted", unwritten, len(raw))
    return prepare(raw, fields, scan.setup.rings, workers)[0]


def _unwritten(scan: RawScan, raw: Array) -> int:
    return 0 if scan.logged else int(np.count_nonzero(~raw.any(axis=(1, 2))))


def _check_usable(scan: RawScan, raw: Array, repaired: Array) -> None:
    if repaired.sum() > 0.5 * raw.size * (1 + _unwritten(scan, raw) / len(raw)):
        raise ValueError(
            f"most values of {scan.projections.name} are not finite or not above the darks; "
            "check --darks, or add --logged if they are line integrals"
        )
