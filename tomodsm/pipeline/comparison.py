"""Try each method on a few slices of a scan, with and without calibration, and draw them on one sheet."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

from tomodsm.engine.quality import Quality
from tomodsm.io.sheet import Panel, save_comparison
from tomodsm.learning.model import Model
from tomodsm.pipeline.bench import Bench
from tomodsm.pipeline.like import Orders, Recipe
from tomodsm.pipeline.notices import refuse_doubts
from tomodsm.progress import duration
from tomodsm.settings import changed, without_idle
from tomodsm.watcher import Minutes, current, notice, watching

_STEPS = 15  # Of refinement, unless others are asked for.
SUITS = {
    "FBP": "the data as they are, with no smoothing; it is only for reference",
    "one pass": "a first look, large scans, and measuring: it is linear, so it treats all features alike",
    "refined": "grains, pores and edges, few views, and a limited angle; it can lose the smallest pores",
    "learnt": "fine texture at a low dose",
}


class Choice(NamedTuple):
    """One way to make the volume."""

    method: str  # A key of `SUITS`.
    recipe: Recipe | None  # None for FBP.
    is_calibrated: bool
    quality: Quality
    unit: str
    seconds: float  # That the whole scan would take, without reading and writing it.

    @property
    def title(self) -> str:
        return self.method + ", calibrated" * self.is_calibrated

    @property
    def figures(self) -> str:
        return f"{self.quality.in_words(self.unit)}, about {duration(self.seconds)} for the scan"


def compare(path: Path, sheet: Path, recipe: Recipe, orders: Orders) -> list[Choice]:
    with watching(Minutes(current.get())) as minutes:
        recipe = orders.applied(recipe)
        plain = dataclasses.replace(recipe.setup, calibrate=False, calibrate_only=None)
        calibrated = recipe.setup if recipe.setup.kinds else dataclasses.replace(recipe.setup, calibrate=True)
        bench = Bench(path, recipe.reading, calibrated, orders.resources.threads, recipe.calibration)
        if sheet.resolve() in bench.acquired.files.all_files:
            raise ValueError(f"--output would replace the input at {sheet}; choose another name")
        if orders.strict:
            refuse_doubts({}, minutes)
        findings = bench.placed.calibration.findings if bench.placed.calibration else ()
        notice(f"calibration finds {'; '.join(map(str, findings)) or 'no fault, so the sheet is without it'}")
        row = bench.first_row(plain)
        tried = [
            _tried(bench, recipe._replace(setup=setup), row) for setup in [plain, calibrated][: 1 + bool(findings)]
        ]
    panels = [[panel for _, panel in each] for each in tried]
    save_comparison(sheet, f"{path.absolute().name}, row {row}", panels, bench.voxel_size, bench.acquired.unit)
    return [choice for each in tried for choice, _ in each]


def _tried(bench: Bench, recipe: Recipe, row: int) -> list[tuple[Choice, Panel]]:
    asked, acquired = recipe.settings, bench.acquired
    joins = acquired.shape[1] > 1 and not bench.slices_cross
    methods = {
        "FBP": None,
        "one pass": {"refine": 0, "learn": False, "positive": "auto"},
        "refined": {"refine": asked.refine or _STEPS, "learn": False, "volumetric": joins},
    } | ({"learnt": {"volumetric": asked.volumetric and asked.refine > 0}} if asked.learn else {})
    tried = []
    for method, changes in methods.items():
        settings = None if changes is None else without_idle(changed(asked, changes), bench.slices_cross)
        model = recipe.model if settings and settings.learn else None
        with current.get().stage(f"trying {method}"):
            trial, planning = bench.trial(recipe.setup, settings, row, Model.read(model) if model else None)
            quality = trial.quality().scaled(acquired.stated_pixel or 1)
        wanted = acquired.projector(bench.placed.center).slices_at(acquired.rows)
        seconds = planning + bench.seconds_to_place(recipe.setup) + trial.seconds_for(wanted)
        own = recipe._replace(settings=settings, model=model) if settings else None
        choice = Choice(method, own, bool(recipe.setup.kinds), quality, acquired.unit, seconds)
        tried.append((choice, Panel(choice.title, choice.figures.replace(", ", "\n"), trial.image)))
    return tried
