"""A quick look at a few rows, for the faults that calibration would correct."""

import functools
from dataclasses import replace

import numpy as np

from tomodsm.axes import Indices, Sinograms
from tomodsm.calibration.coarse import evenly_spread
from tomodsm.calibration.drift import FEWEST_FLATS, changes_in_flats
from tomodsm.calibration.fit import SliceEvidence
from tomodsm.calibration.proof import find_response
from tomodsm.calibration.sections import FEWEST, Section
from tomodsm.calibration.striped import stripes_in
from tomodsm.geometry import BeamGeometry
from tomodsm.numerics.arrays import block_means
from tomodsm.operators.projector import Cut
from tomodsm.preparation.response import Response
from tomodsm.preparation.scan import Scan
from tomodsm.survey.rows import evenly

# Limits:
_ROWS, _VIEWS, _COLUMNS, _FLATS = 3, 96, 96, 12
# Empirical. Below these, a correction changed the error by a few percent:
_STRIPED = 0.5  # Stripes over a ray's noise.
_MOVING = 0.005  # The change in the flats.
_CUPPED = 1.08  # The longest path, over what it reads.


def symptoms(scan: Scan, rows: Indices, sample: Sinograms | None, stripes: bool, cupping: bool) -> list[str]:
    """Return their names. `sample` has those rows if they are sinograms, and the last two say what to look for."""
    seen = ["a beam whose pattern moves"] * _flats_change(scan, rows)
    if sample is None or min(sample.shape[1:]) < FEWEST:
        return seen
    some = sample[np.ix_(evenly(len(rows), _ROWS), evenly(sample.shape[1], _VIEWS))]
    if stripes and stripes_in(some, scan.layout.rays.scan.center, _STRIPED, scan.workers):
        seen.append("stripes, which make rings")
    if cupping and (planar := scan.layout.rays.planar_rows):
        nearest = np.argsort(np.abs(rows - rows.clip(planar[0], planar[-1])) + np.abs(rows - rows.mean()) / 2)[:_ROWS]
        seen += _cupping(sample[nearest], scan.layout.rays)
    return seen


def _flats_change(scan: Scan, rows: Indices) -> bool:
    if scan.source.flat_count < FEWEST_FLATS:
        return False
    flats = np.array(list(map(functools.partial(scan.flat, rows=rows), evenly(scan.source.flat_count, _FLATS))))
    numbers, shares = changes_in_flats(flats.__getitem__, len(flats))
    return bool(len(shares) and np.tensordot(shares[0], flats[numbers], 1).std() > _MOVING)


def _cupping(sinograms: Sinograms, geometry: BeamGeometry) -> list[str]:
    """Scatter and metal look enough like beam hardening to be seen by its fit."""
    scan, views = geometry.scan, evenly_spread(geometry, _VIEWS)
    across = -(-scan.columns // _COLUMNS)
    values = block_means(sinograms[:, views], 1, across)
    center = float(np.clip((scan.center + 0.5) / across - 0.5, 0, values.shape[2] - 1))
    scan = replace(scan.subset(views), columns=values.shape[2], center=center, divergence=scan.divergence * across)
    cuts = (Cut.along_row(scan, row) for row in range(len(values)) if len(views) >= FEWEST)
    sections = [section for cut in cuts if (section := Section.of(cut, values)).can_be_judged]
    if not sections:
        return []
    evidence = [SliceEvidence(section, section.lines(values), None, None) for section in sections]
    response, findings = find_response(evidence, {"hardening"}, Response(), 0, scan.columns, 1)
    if not findings or response.longest_gain < _CUPPED:
        return []
    return ["beam hardening or scatter" if findings[0].is_proven else "cupping, unless its rim really is denser"]
