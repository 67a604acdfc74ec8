"""Find all that the instrument did to a scan, one kind after another, each with the earlier ones corrected."""

import functools
import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from tomodsm.axes import Sinograms
from tomodsm.calibration.coarse import MOST_RAYS, RAYS_READ, CoarseScan, batches
from tomodsm.calibration.drift import FEWEST_FLATS, MOST_PATTERNS, find_drift
from tomodsm.calibration.metal import Metal
from tomodsm.calibration.proof import CUPPING, evidence_from, find_response
from tomodsm.calibration.results import Calibration, Finding
from tomodsm.calibration.sections import FEWEST
from tomodsm.calibration.striped import stripes_in
from tomodsm.calibration.wide_rings import find_wide_rings
from tomodsm.numerics.arrays import block_means
from tomodsm.preparation import rings, steps
from tomodsm.preparation.scan import Scan
from tomodsm.survey.rows import evenly, sample_rows
from tomodsm.survey.statistics import robust_sigma
from tomodsm.watcher import current, doubt, notice

Patterns = TypeVar("Patterns", bound=steps.BeamPatterns)

_COLUMNS, _STRIPE_VIEWS = 256, 96  # Limit: of the trial; and those in which stripes are looked for.
# Empirical:
_STRIPED = 0.35  # Stripes over a ray's noise. The mean of 20 flats leaves 0.2.
_TRIAL_ARRAYS = 6  # Of the trial's size, at once.


def calibration_memory(shape: tuple[int, int, int]) -> float:
    """Return the most bytes that it takes for a (view, row, column) scan."""
    views, rows, columns = shape
    across = math.ceil(columns / _COLUMNS)
    side = columns // across
    trial = 4 * _TRIAL_ARRAYS * min(math.ceil(rows / across) * max(min(views, _COLUMNS), side) * side, MOST_RAYS)
    stripes = 24 * min(rows, rings.TILE + 2 * rings.HALO) * min(views, rings.GROUPS) * columns
    return max(trial, stripes) + 4 * (MOST_PATTERNS + 4) * rows * columns + 16 * min(views * rows * columns, RAYS_READ)


def find_calibration(
    scan: Scan, kinds: Collection[str], found: Calibration, repeated: Calibration | None = None
) -> Calibration:
    """Return what was `found` already, and all of these kinds that the data bear out.

    Another scan's calibration may be `repeated`. Its response is then kept, and only what it corrected is found again.
    """
    if repeated:
        kinds = {"drift", "rings", "metal"} & {each.kind for each in repeated.findings}
        kept = [each for each in repeated.findings if each.kind not in ("drift", "rings")]
        _doubt_assumptions(kept)
        found = found.with_found(kept, response=repeated.response)
    stage, shape = current.get().stage, scan.layout.rays.measured_shape
    if min(shape[1:]) < FEWEST:
        raise ValueError(f"calibration needs at least {FEWEST} views and columns, got {shape[1:]}; leave it out")
    if "drift" in kinds and scan.source.flat_count >= FEWEST_FLATS:
        with stage("looking for a moving beam"):
            flat = functools.partial(scan.flat, rows=np.arange(shape[0]))
            read = scan.before(steps.BeamPatterns).glance
            if drift := find_drift(flat, scan.source.flat_count, read, shape, scan.workers):
                found = found.with_found([drift[1]], drift=_kept(scan, drift[0]))

    so_far = found.applied_to(scan).before(steps.Zingers)
    rows = sample_rows(shape[0], shape[1], so_far.glance)
    sample = so_far.glance(rows, evenly(shape[1], _STRIPE_VIEWS))
    if "rings" in kinds and (finding := stripes_in(sample, scan.layout.rays.scan.center, _STRIPED, scan.workers)):
        found = found.with_found([finding], removes_stripes=True)
    if repeated and repeated.removes_stripes:
        found = replace(found, removes_stripes=True)
    if not {*CUPPING, "metal", "rings"} & set(kinds):
        return found

    upright = found.applied_to(scan).without(steps.Zingers, steps.Scatter, steps.Hardening)
    upright.stripes_for(np.arange(shape[0]))  # In a stage of their own.
    with stage("calibrating"):
        coarse = CoarseScan.of(upright, _COLUMNS)
        if "rings" in kinds and (wide := find_wide_rings(coarse, shape, scan.workers)):
            found = found.with_found([wide[1]], wide_rings=_kept(scan, wide[0]))
            coarse.values[:] -= block_means(wide[0].frames[0], *coarse.binning)[:, None]
        if repeated:
            return _with_metal(scan, coarse, Metal.of(coarse, scan.workers) if "metal" in kinds else None, found)
        return _with_response(scan, coarse, {*CUPPING, "metal"} & set(kinds), found, _noise_in_air(sample))


def _with_response(scan: Scan, coarse: CoarseScan, kinds: set[str], found: Calibration, noise: float) -> Calibration:
    if found.response.hardening:  # The user's own.
        kinds = kinds - {"hardening"}
    if not kinds:
        return found
    metal = Metal.of(coarse, scan.workers) if "metal" in kinds else None
    if not (evidence := evidence_from(coarse, metal, "scatter" in kinds)):
        notice(
            f"no slice has air on both sides in {FEWEST} views round an upright axis, so beam hardening, scatter and "
            "metal cannot be told, and are left as they are"
        )
        return found
    rows, _, columns = scan.layout.rays.measured_shape
    response, findings = find_response(evidence, kinds, found.response, noise, max(rows, columns), scan.workers)
    _doubt_assumptions(findings)
    return _with_metal(scan, coarse, metal, found.with_found(findings, response=response))


def _doubt_assumptions(findings: Iterable[Finding]) -> None:
    if assumed := [each.kind for each in findings if not each.is_proven]:
        doubt(
            f"the correction of {' and '.join(assumed)} is unsure: the views fit with it and without, as a round "
            "sample's do, so it assumes that the commonest material is even; if its density really changes toward the "
            "rim, allow only the other kinds"
        )


def _with_metal(scan: Scan, coarse: CoarseScan, metal: Metal | None, found: Calibration) -> Calibration:
    """Return the calibration with the metal's line integrals in every view, if it needs them."""
    if not (metal and found.response.metal):
        return found
    count = scan.layout.rays.measured_shape[1]
    shape = count, len(coarse.values), coarse.values.shape[2]
    parts = (metal.line_integrals(views).swapaxes(0, 1) for views in batches(np.arange(count), math.prod(shape[1:])))
    paths = scan.cache.kept(shape, np.float16, parts)
    return replace(found, metal=steps.MetalCorrection(found.response, paths, coarse.binning))


def _kept(scan: Scan, patterns: Patterns) -> Patterns:
    frames, weights = (scan.cache.kept(each.shape, each.dtype, [each]) for each in (patterns.frames, patterns.weights))
    return replace(patterns, frames=frames, weights=weights)


def _noise_in_air(sample: Sinograms) -> float:
    """Return that of the brightest rays. Differences both ways hold neither stripes nor much of the sample."""
    differences = np.diff(np.diff(sample, 2, axis=2), axis=1) / np.sqrt(12)
    levels = sample[:, 1:, 1:-1] + sample[:, :-1, 1:-1]
    return robust_sigma(differences[levels <= np.quantile(levels, 0.1)])
