"""Find a scan's `Response`, and keep only the parts of it that the data bear out."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from tomodsm.axes import Indices, Lines, Sinograms
from tomodsm.calibration.coarse import CoarseScan
from tomodsm.calibration.fit import Fit, SliceEvidence
from tomodsm.calibration.metal import Metal
from tomodsm.calibration.results import Finding
from tomodsm.calibration.sections import FEWEST, Section
from tomodsm.preparation.response import IN_METAL, SCATTER_WIDTHS, Response, blurs, polynomial, without_cupping
from tomodsm.rows import InMemory
from tomodsm.survey.rows import Sample, evenly

CUPPING = {"scatter", "hardening"}  # These two look alike, so they are proven together.
# Limits:
_SECTIONS = 8
_LEVEL_VIEWS = 16
_MOST_LOGGED = 30  # Greater values are no logarithms of a transmission, as in a dark-field tilt series.
# Empirical. Each is a ratio of scores, without a correction over with it. Sound scans gave under 1.05.
_NEEDED = 1.12  # Of their product.
_PROVEN, _METAL_PROVEN = 1.5, 1.1  # Of the inconsistency. Metal is in few of the rays.
_SUSPECT = 1.25  # The same, in a quick look.
_REFUTED = 0.87
_FLATTER = 1.25  # Of the unevenness. Noise and metal hold a true correction's down to about 1.5.
_SLIGHT = 0.02  # Of the longest path. Less is not worth a correction.
_MOST_METAL = 0.7  # Of the rays through the sample.
_FEWEST_PHOTONS = 5
_STARVED_SHARE = 0.01  # Of the rays through metal.


def evidence_from(
    coarse: CoarseScan, metal: Metal | None, with_scatter: bool, is_exact: bool, count: int = _SECTIONS
) -> list[SliceEvidence]:
    """Return that of some sections with air beside them: spread over the sample, and where the metal is.

    If it `is_exact`, a plate gives none, since its views are only nearly those of a plane.
    """
    projector, values = coarse.projector, coarse.values
    sample = Sample.of(projector.facing(InMemory(values)), projector.geometry)
    held = np.array(projector.slices_seen_by(sample.rows, sample.views))
    slices: Indices = held[evenly(len(held), count)]
    if planar := projector.geometry.planar_rows:  # A cone's rows are the more like fans, the nearer they are to that.
        slants = [abs(row - np.clip(row, planar[0], planar[-1])) for row in map(projector.level_row, held)]
        nearest = held[np.array(slants) <= np.quantile(slants, 0.4)]
        slices = nearest[evenly(len(nearest), count)]
    slices = np.union1d(slices, metal.richest_slices(count // 2)) if metal else slices
    cuts = [cut for cut in projector.cuts(slices) if len(cut.views) >= FEWEST and (cut.is_slice or not is_exact)]
    sections = [Section.of(cut, values) for cut in cuts]
    if not (sections := [each for each in sections if each.can_be_judged]):
        return []
    with_scatter = with_scatter and max(-values.min(), values.max()) < _MOST_LOGGED
    blurred, binning = blurs(np.exp(-values)) if with_scatter else (None, 1)
    paths = metal.line_integrals(coarse.views) if metal else None
    if paths is not None and np.sum(paths > IN_METAL * paths.max()) > _MOST_METAL * np.sum(values > values.max() / 50):
        paths = None  # It is the sample itself, as a dense tube is, and plain beam hardening serves.
    return [
        SliceEvidence(
            section,
            section.lines(values),
            None if blurred is None else np.array([section.lines(each, binning) for each in blurred]),
            None if paths is None else section.lines(paths),
        )
        for section in sections
    ]


def is_suspect(evidence: Sequence[SliceEvidence], kinds: set[str], given: Response, noise: float, workers: int) -> bool:
    """Return whether a correction makes these views so much more consistent that finer ones may prove it."""
    start = _with_ranges(given, evidence, noise)
    if not (kinds := _possible(kinds, evidence, start)):
        return False
    fit = Fit(evidence, start, kinds, workers, evenness=False)
    if "metal" in kinds and _starved_share(evidence, fit.response(fit.parameters)) > _STARVED_SHARE:
        return True
    plain = (
        Fit(evidence, start, kinds - CUPPING, workers, evenness=False)
        if "metal" in kinds
        else Fit(evidence, start, (), workers)
    )
    before, after = plain.scores(plain.best(())).inconsistency, fit.scores(fit.parameters).inconsistency
    return before > _SUSPECT * max(after, fit.by_chance())


def keeping_level(response: Response, given: Response, paths: Sinograms) -> Response:
    """Return it with the gain that keeps the sum of whole frames' line integrals, and so the mean grey level."""
    paths = paths[:, evenly(paths.shape[1], _LEVEL_VIEWS)]
    before = polynomial(paths, given.hardening) if given.hardening else paths
    after = without_cupping(paths, response)
    return replace(response, gain=float(before.sum(dtype=float) / after.sum(dtype=float)))


def _possible(kinds: Collection[str], evidence: Sequence[SliceEvidence], start: Response) -> set[str]:
    absent = {"metal": start.metal_range == 0, "scatter": evidence[0].blurs is None}
    return {kind for kind in kinds if not absent.get(kind)}


def find_response(
    evidence: Sequence[SliceEvidence],
    kinds: Collection[str],
    given: Response,
    noise: float,
    width: int,
    assumes: bool,
    workers: int,
) -> tuple[Response, list[Finding]]:
    """`given` has the user's polynomial. `noise` is that of a ray in air, and `width` the frames' longer side.

    If it `assumes`, cupping is also corrected where the views fit either way.
    """
    start = _with_ranges(given, evidence, noise)
    kinds = _possible(kinds, evidence, start)
    if not kinds:
        return given, []
    fit = Fit(evidence, start, kinds, workers)
    is_starved = "metal" in kinds and _starved_share(evidence, fit.response(fit.parameters)) > _STARVED_SHARE
    _drop_unneeded(fit, keep={"metal"} if is_starved else set())
    findings = (
        _proven_cupping(fit, Fit(evidence, start, fit.kinds - CUPPING, workers), width, assumes)
        if fit.kinds & CUPPING
        else []
    )
    response = fit.response(fit.parameters)
    if "metal" not in fit.kinds:
        return replace(response, metal_range=given.metal_range, starved=given.starved), findings

    with_metal = [
        each for each in evidence if each.metal is not None and each.metal.max() > IN_METAL * start.metal_range
    ]
    plain = Fit(evidence, start, fit.kinds - {"metal"}, workers)
    before, after = (each.for_others(with_metal).scores(each.parameters).inconsistency for each in (plain, fit))
    if before < _METAL_PROVEN * after and not is_starved:
        return find_response(evidence, plain.kinds, given, noise, width, assumes, workers)
    starved = f", and {100 * _starved_share(evidence, response):.2g}% of those are starved" * is_starved
    share = np.mean([np.mean(_is_metal(each, response)) for each in with_metal])
    finding = Finding("metal", f"{100 * share:.2g}% of the rays in its slices cross it{starved}", before, after)
    return replace(response, metal_gain=_metal_gain(with_metal, response)), [*findings, finding]


def _drop_unneeded(fit: Fit, keep: set[str]) -> None:
    while droppable := sorted(fit.kinds - keep):
        costs = [fit.scores(fit.best(fit.kinds - {kind})).cost for kind in droppable]
        if min(costs) > fit.scores(fit.parameters).cost + math.log(_NEEDED):
            return
        fit.refit(fit.kinds - {droppable[int(np.argmin(costs))]})


def _proven_cupping(fit: Fit, without: Fit, width: int, assumes: bool) -> list[Finding]:
    """Return the findings of scatter and hardening, or else take both out of the fit."""
    before, after = without.scores(without.parameters), fit.scores(fit.parameters)
    # Any correction also magnifies the scan's other faults. If that is not all, the material is not even.
    if before.inconsistency * fit.magnification() < _REFUTED * after.inconsistency:
        fit.refit(fit.kinds, evenness=False)
        after = fit.scores(fit.parameters)._replace(unevenness=math.inf)
    is_proven = before.inconsistency > _PROVEN * max(after.inconsistency, fit.by_chance())
    response = fit.response(fit.parameters)
    spread, lost = sum(response.scatter), 1 - 1 / response.longest_gain
    is_assumed = assumes and before.unevenness > _FLATTER * after.unevenness
    if not (is_proven or is_assumed) or max(spread, lost) < _SLIGHT:
        fit.refit(without.kinds)
        return []
    sizes = {}
    if spread:
        reach = width * np.average(SCATTER_WIDTHS, weights=response.scatter)
        sizes["scatter"] = f"{100 * spread:.2g}% of the light is spread over about {reach:.0f} pixels"
    if lost:
        sizes["hardening"] = f"the longest paths read {100 * lost:.2g}% too low"
    score = 0 if is_proven else 1
    return [Finding(kind, size, before[score], after[score], is_proven) for kind, size in sizes.items()]


def _with_ranges(given: Response, evidence: Sequence[SliceEvidence], noise: float) -> Response:
    thickest = max((float(each.metal.max()) for each in evidence if each.metal is not None), default=0.0)
    start = replace(given, metal_range=thickest)
    light = np.concatenate([each.paths[~_is_metal(each, start)] for each in evidence])
    top = max(float(np.quantile(light, 0.995)), 1e-3)
    starved = -math.log(_FEWEST_PHOTONS * noise**2) if noise else math.inf
    return replace(start, hardening_range=top, starved=starved if starved > top else math.inf)


def _is_metal(evidence: SliceEvidence, response: Response) -> Lines:
    if evidence.metal is None:
        return np.zeros(evidence.paths.shape, bool)
    return evidence.metal > IN_METAL * response.metal_range


def _starved_share(evidence: Sequence[SliceEvidence], response: Response) -> float:
    paths = [each.corrected(replace(response, metal=()))[_is_metal(each, response)] for each in evidence]
    return float(np.mean(np.concatenate(paths) > response.starved))


def _metal_gain(evidence: Sequence[SliceEvidence], response: Response) -> float:
    """Return how much of the metal's own line integrals the fit has taken away."""
    taken = (each.corrected(replace(response, metal=())) - each.corrected(response) for each in evidence)
    metal = [each.metal for each in evidence if each.metal is not None]
    return sum(float(np.sum(a * b)) for a, b in zip(taken, metal, strict=True)) / sum(
        float(np.sum(m * m)) for m in metal
    )
