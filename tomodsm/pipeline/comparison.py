"""Try each method on a few slices of a scan, with and without calibration, and draw them on one sheet."""

from pathlib import Path
from typing import NamedTuple

from tomodsm.calibration.results import Calibration
from tomodsm.calibration.sections import FEWEST
from tomodsm.engine.quality import Quality
from tomodsm.io.output.sheet import Captioned, save_comparison
from tomodsm.learning.model import Model
from tomodsm.pipeline.bench import Bench
from tomodsm.pipeline.like import repeated
from tomodsm.pipeline.notices import Log
from tomodsm.pipeline.record import repeatable
from tomodsm.pipeline.request import Request
from tomodsm.progress import duration
from tomodsm.settings import changed, without_idle
from tomodsm.watcher import current, notice, watching

_STEPS = 15  # Of refinement, unless others are asked for.
SUITS = {
    "FBP": "the data as they are, with no smoothing; it is only for reference",
    "one pass": "a first look, large scans, and measuring: it is linear, so it treats all features alike",
    "refined": "grains, pores and edges, few views, and a limited angle; it can lose the smallest pores",
    "learnt": "fine texture at a low dose",
}


class Candidate(NamedTuple):
    """One way to make the volume."""

    method: str  # A key of `SUITS`.
    request: Request | None  # That makes the whole volume so. None for FBP.
    is_calibrated: bool
    quality: Quality
    unit: str
    seconds: float  # That the whole scan would take, without reading and writing it.

    @property
    def title(self) -> str:
        return f"{self.method}, calibrated" if self.is_calibrated else self.method

    @property
    def figures(self) -> str:
        return f"{self.quality.in_words(self.unit)}, about {duration(self.seconds)} for the scan"


def compare(request: Request, sheet: Path) -> list[Candidate]:
    """The request's `rows` only pick the slice."""
    with watching(Log(current.get(), request, sheet.absolute())) as log:
        like = repeated(request)
        request, plain = like.request, like.request.without("calibrate", "calibrate_only")
        acquired = like._replace(request=plain).acquired()
        if acquired.files.inventory.lie_at(sheet):
            raise ValueError(f"--output would replace the input at {sheet}; choose another name")
        may_calibrate = min(acquired.layout.shape[::2]) >= FEWEST
        calibrated = request if request.setup.kinds else request.with_options(calibrate=may_calibrate)
        bench = Bench(acquired, request.resources)
        if request.run.strict:
            log.refuse_doubts({})
        row = bench.first_row(plain.setup)
        tried = [_tried(bench, plain, row, like.calibration is not None and not request.setup.kinds)]
        if may_calibrate and _adds_to(bench.calibration(calibrated.setup), bench.found.calibration):
            tried.append(_tried(bench, calibrated, row, like.calibration is not None))
        elif may_calibrate:
            notice("--calibrate finds nothing more, so the sheet is without it")
    panels = [[panel for _, panel in each] for each in tried]
    title = f"{request.path.absolute().name}, row {row}"
    save_comparison(sheet, title, panels, bench.voxel_size, bench.acquired.unit)
    return [candidate for each in tried for candidate, _ in each]


def _adds_to(calibrated: Calibration, default: Calibration) -> bool:
    return any(not default.has(finding.kind) for finding in calibrated.findings)


def _tried(bench: Bench, request: Request, row: int, repeats_calibration: bool) -> list[tuple[Candidate, Captioned]]:
    asked, acquired = request.settings, bench.acquired
    every_slice = range(bench.slice_count)
    joins = acquired.layout.shape[1] > 1 and not bench.slices_cross
    methods = {
        "FBP": None,
        "one pass": {"refine": 0, "learn": False, "positive": "auto"},
        "refined": {"refine": asked.refine or _STEPS, "learn": False, "volumetric": joins},
    } | ({"learnt": {"volumetric": asked.volumetric and asked.refine > 0}} if asked.learn else {})
    tried = []
    for method, changes in methods.items():
        settings = None if changes is None else without_idle(changed(asked, changes), bench.slices_cross)
        model = request.run.model if settings and settings.learn else None
        with current.get().stage(f"trying {method}"):
            trial, planning = bench.trial(request.setup, settings, row, Model.read(model) if model else None)
            quality = trial.quality().scaled(acquired.stated_pixel or 1)
        seconds = planning + bench.seconds + trial.seconds_for(every_slice)
        whole = None
        if settings:
            options = {name: value for name, value in vars(settings).items() if name != "support"}
            whole = request.with_options(**options, model=model).without("rows", "overwrite", "quiet")
            whole = repeatable(whole, repeats_calibration)
        candidate = Candidate(method, whole, bool(request.setup.kinds), quality, acquired.unit, seconds)
        tried.append((candidate, Captioned(candidate.title, candidate.figures.replace(", ", "\n"), trial.image)))
    return tried
