"""The few rows that stand for a scan, and the centre that they give."""

import logging

import numpy as np

from tomodsm.geometry import Beam
from tomodsm.io.scan import RawScan
from tomodsm.numerics.arrays import Array
from tomodsm.pipeline.options import Setup
from tomodsm.preparation.center.search import find_center
from tomodsm.preparation.counts import Fields, prepare
from tomodsm.survey.rows import sample_rows

log = logging.getLogger("tomodsm.pipeline")


def rows_of_sample(scan: RawScan, fields: Fields) -> Array:
    """Return the rows that stand for the volume. They ignore `--rows`, so that a part equals the whole."""

    def glance(rows: Array, views: Array) -> Array:
        return prepare(scan.projections.read(rows, views), fields.take(rows), False, 1)[0]

    views, count, _ = scan.projections.shape
    return sample_rows(count, views, glance)


def sampled(scan: RawScan, angles: Array, setup: Setup, raw: Array, fields: Fields, workers: int) -> tuple[Array, Beam]:
    """Return the sinograms of the sample's `raw` rows, whose `fields` these are, and the beam with its centre."""
    sinograms, repaired = prepare(raw, fields, setup.rings, workers)
    unwritten = np.count_nonzero(~raw.any(axis=(1, 2))) if raw.any() and not scan.logged else 0
    if unwritten:
        log.warning("%d of the %d frames hold only zeros, as when a scan is aborted", unwritten, len(raw))
    if repaired.sum() > 0.5 * sinograms.size * (1 + unwritten / len(raw)):
        raise ValueError(
            f"most values of {scan.projections.name} are not finite or not above the darks; "
            "check --darks, or add --logged if they are line integrals"
        )
    center = find_center(sinograms, setup.beam(angles, None)) if setup.center is None else setup.center
    return sinograms, setup.beam(angles, center)
