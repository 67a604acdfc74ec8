"""Find all that the instrument did to a scan, one kind after another, each with the earlier ones corrected."""

import functools
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from tomodsm.axes import Projections, Sinograms, Volume
from tomodsm.calibration.coarse import MOST_RAYS, RAYS_READ, CoarseScan, batches
from tomodsm.calibration.drift import MOST_PATTERNS, find_drift, flats_change
from tomodsm.calibration.inpainting import find_inpainting, taking_all_metal
from tomodsm.calibration.metal import Metal
from tomodsm.calibration.proof import CUPPING, evidence_from, find_response, is_suspect, keeping_level
from tomodsm.calibration.results import Calibration, Finding
from tomodsm.calibration.sections import FEWEST
from tomodsm.calibration.striped import stripes_in
from tomodsm.calibration.wide_rings import find_wide_rings
from tomodsm.numerics.arrays import block_means
from tomodsm.preparation import rings, steps
from tomodsm.preparation.response import Response
from tomodsm.preparation.scan import Scan
from tomodsm.survey.rows import evenly, sample_rows
from tomodsm.survey.statistics import robust_sigma
from tomodsm.watcher import current, doubt, notice

Patterns = TypeVar("Patterns", bound=steps.BeamPatterns)

_COLUMNS, _STRIPE_VIEWS = 256, 96  # Limit: of the trial; and those in which stripes are looked for.
_FEWEST_ROWS, _QUICK_SECTIONS = 4, 3  # Limit: of the trial; and of a quick look.
# Empirical:
_STRIPED = 0.27  # Stripes over a ray's noise, as they are measured. Sound scans with 12 flats gave up to 0.23.
_TRIAL_ARRAYS = 6  # Of the trial's size, at once.


def calibration_memory(shape: tuple[int, int, int]) -> float:
    """Return the most bytes that it takes for a (view, row, column) scan."""
    views, rows, columns = shape
    across = math.ceil(columns / _COLUMNS)
    side = columns // across
    trial = 4 * _TRIAL_ARRAYS * min(math.ceil(rows / across) * max(min(views, _COLUMNS), side) * side, MOST_RAYS)
    stripes = 24 * min(rows, rings.TILE + 2 * rings.HALO) * min(views, rings.GROUPS) * columns
    return max(trial, stripes) + 4 * (MOST_PATTERNS + 4) * rows * columns + 16 * min(views * rows * columns, RAYS_READ)


class Wanted(NamedTuple):
    """What calibration is to do."""

    kinds: Collection[str]  # That it may correct.
    assumes: bool  # Whether it may take the commonest material as even, and change the grey level.
    rings: bool = False  # Whether it removes stripes without proof.
    repeated: Calibration | None = None  # Another scan's, whose response is kept.


def find_calibration(
    scan: Scan, wanted: Wanted, quick: CoarseScan | None = None, check_memory: Callable[[float], object] = float
) -> Calibration:
    """Return all of the wanted kinds that the data bear out, in a scan whose axis is known.

    With a `quick` scan, the costly stages run only if they find something in that. `check_memory` may refuse them.
    """
    given, kinds, repeated = scan.step(steps.Hardening), set(wanted.kinds), wanted.repeated
    found = Calibration(response=Response(hardening=given.coefficients if given else ()), removes_stripes=wanted.rings)
    if repeated:
        kinds = (kinds & {"drift", "rings"}) | ({"metal"} if repeated.has("metal") else set())
        kept = [each for each in repeated.findings if each.kind in (*CUPPING, "metal")]
        _doubt_assumptions(kept)
        found = found.with_found(kept, response=repeated.response)
    shape = scan.layout.rays.measured_shape
    if min(shape[1:]) < FEWEST:
        if wanted.assumes:
            raise ValueError(f"calibration needs at least {FEWEST} views and columns, got {shape[1:]}; leave it out")
        return found

    rows = sample_rows(shape[0], shape[1], scan.before(steps.BeamPatterns).glance)
    if "drift" in kinds and flats_change(functools.partial(scan.flat, rows=rows), scan.source.flat_count):
        check_memory(calibration_memory(scan.layout.shape))
        found = _with_drift(scan, found)
    sample = found.applied_to(scan).before(steps.Stripes).read(rows, evenly(shape[1], _STRIPE_VIEWS)).values
    center, noise = scan.layout.axis_column, _noise_in_air(sample)
    if "rings" in kinds and (finding := stripes_in(sample, center, _STRIPED, scan.workers)):
        found = found.with_found([finding], removes_stripes=True)

    kinds = (kinds | {"rings"} if wanted.rings else kinds) & {*CUPPING, "metal", "rings"}
    if given and not wanted.assumes:  # What the user's polynomial leaves would pass for scatter.
        kinds -= CUPPING
    if quick and not repeated:
        kinds = _suspected(quick, kinds, found.response, noise, scan.workers)
    if not kinds:
        return found
    check_memory(calibration_memory(scan.layout.shape))
    upright = (
        found.applied_to(scan).before(steps.MetalCorrection).without(steps.Zingers, steps.Scatter, steps.Hardening)
    )
    upright.stripes_for(np.arange(shape[0]))  # In a stage of their own.
    with current.get().stage("calibrating"):
        coarse = CoarseScan.of(upright, _COLUMNS, _COLUMNS, _FEWEST_ROWS)
        if "rings" in kinds and (wide := find_wide_rings(coarse, scan.workers)):
            found = found.with_found([wide[1]], wide_rings=_kept(scan, wide[0]))
            coarse.values[:] -= block_means(wide[0].frames[0], *coarse.binning)[:, None]
        metal = Metal.of(coarse, scan.workers) if "metal" in kinds else None
        if not repeated and kinds - {"rings"}:
            found = _with_response(coarse, metal, Wanted(kinds - {"rings"}, wanted.assumes), found, noise, scan.workers)
        return _with_metal(scan, coarse, metal, found, bool(repeated))


def _with_drift(scan: Scan, found: Calibration) -> Calibration:
    shape = scan.layout.rays.measured_shape
    with current.get().stage("looking for a moving beam"):
        flat, read = functools.partial(scan.flat, rows=np.arange(shape[0])), scan.before(steps.BeamPatterns).glance
        drift = find_drift(flat, scan.source.flat_count, read, shape, scan.workers)
    return found.with_found([drift[1]], drift=_kept(scan, drift[0])) if drift else found


def _suspected(quick: CoarseScan, kinds: set[str], given: Response, noise: float, workers: int) -> set[str]:
    """Return the kinds that are worth a closer look."""
    if min(quick.values.shape[1:]) < FEWEST:
        return set()
    suspected = {"rings"} if "rings" in kinds and find_wide_rings(quick, workers) else set()
    kinds = kinds - {"rings"}
    metal = Metal.of(quick, workers) if "metal" in kinds else None
    evidence = evidence_from(quick, metal, "scatter" in kinds, True, _QUICK_SECTIONS) if kinds else []
    return suspected | kinds if evidence and is_suspect(evidence, kinds, given, noise, workers) else suspected


def _with_response(
    coarse: CoarseScan, metal: Metal | None, wanted: Wanted, found: Calibration, noise: float, workers: int
) -> Calibration:
    kinds = set(wanted.kinds) - ({"hardening"} if found.response.hardening else set())  # The user's own stays.
    if not kinds:
        return found
    if not (evidence := evidence_from(coarse, metal, "scatter" in kinds, not wanted.assumes)):
        if wanted.assumes:
            notice(
                f"no slice has air on both sides in {FEWEST} views round an upright axis, so beam hardening, scatter "
                "and metal cannot be told, and are left as they are"
            )
        return found
    width = max(coarse.layout.shape[1:])
    response, findings = find_response(evidence, kinds, found.response, noise, width, wanted.assumes, workers)
    if findings and not wanted.assumes:
        response = keeping_level(response, found.response, coarse.values)
    _doubt_assumptions(findings)
    return found.with_found(findings, response=response)


def _doubt_assumptions(findings: Iterable[Finding]) -> None:
    if assumed := [each.kind for each in findings if not each.is_proven]:
        doubt(
            f"the correction of {' and '.join(assumed)} is unsure: the views fit with it and without, as a round "
            "sample's do, so it assumes that the commonest material is even; if its density really changes toward the "
            "rim, allow only the other kinds"
        )


def _with_metal(
    scan: Scan, coarse: CoarseScan, metal: Metal | None, found: Calibration, is_repeated: bool
) -> Calibration:
    """Return the calibration with the metal's line integrals in every view, if it needs them."""
    if not (metal and found.response.metal):
        return found
    count = scan.layout.rays.measured_shape[1]
    shape = count, len(coarse.values), coarse.values.shape[2]

    def kept_line_integrals(volume: Volume) -> Projections:
        parts = batches(np.arange(count), math.prod(shape[1:]))
        return scan.cache.kept(shape, np.float16, (metal.line_integrals(each, volume).swapaxes(0, 1) for each in parts))

    response = found.response if is_repeated else taking_all_metal(coarse, metal, found.response)
    trust, others = find_inpainting(coarse, metal, response)
    response = response if is_repeated else replace(response, metal_trust=trust)
    step = steps.MetalCorrection(
        response, kept_line_integrals(metal.excess), kept_line_integrals(others), coarse.binning
    )
    return replace(found, response=response, metal=step)


def _kept(scan: Scan, patterns: Patterns) -> Patterns:
    frames, weights = (scan.cache.kept(each.shape, each.dtype, [each]) for each in (patterns.frames, patterns.weights))
    return replace(patterns, frames=frames, weights=weights)


def _noise_in_air(sample: Sinograms) -> float:
    """Return that of the brightest rays. Differences both ways hold neither stripes nor much of the sample."""
    differences = np.diff(np.diff(sample, 2, axis=2), axis=1) / np.sqrt(12)
    levels = sample[:, 1:, 1:-1] + sample[:, :-1, 1:-1]
    return robust_sigma(differences[levels <= np.quantile(levels, 0.1)])
