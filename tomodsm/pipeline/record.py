"""What is written down about a run, so that it can be resumed or repeated."""

import dataclasses
import hashlib
import json
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm._version import __version__
from tomodsm.engine.plan import Plan
from tomodsm.io.scan_files import Reading, ScanFiles
from tomodsm.io.volumes import Record
from tomodsm.learning.model import Model
from tomodsm.pipeline.acquisition import Acquisition, Placement
from tomodsm.pipeline.fields import times_of
from tomodsm.pipeline.like import Recipe
from tomodsm.pipeline.options import Setup
from tomodsm.pipeline.workspace import FORMAT_VERSION, METHOD_VERSION
from tomodsm.preparation.quantisation import Scale
from tomodsm.settings import Settings

_CONE = "source_origin", "origin_detector", "pixel_size", "center_row"


def request_of(files: ScanFiles, recipe: Recipe, model: Model | None) -> dict[str, Any]:
    """Return all that decides the result. The input's files count by name, size and time of change."""
    reading, setup, settings = recipe[:3]
    stamps = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files.all_files]
    return {
        "format_version": FORMAT_VERSION,
        "input": hashlib.sha256(json.dumps(stamps).encode()).hexdigest(),
        **_reading(reading),
        **dataclasses.asdict(setup),
        **_settings(settings),
        "pixel_size_1": setup.has_pixel_size and setup.pixel_size == 1,  # Which is not the same as none.
        "model": model and model.digest,
        "like": recipe.calibration and recipe.calibration.as_record()["response"],
    }


def differences(earlier: dict[str, Any], request: dict[str, Any]) -> list[str]:
    """Return what has changed. An option that an earlier release did not have was at its default."""
    earlier = _defaults() | {"pixel_size_1": False} | earlier
    return [
        "the input has changed" if name == "input" else f"{_flag(name)} was {earlier.get(name)} and is now {value}"
        for name, value in request.items()
        if earlier.get(name) != value
    ]


def check_same(earlier: dict[str, Any], request: dict[str, Any], where: Path) -> None:
    if changes := differences(earlier, request):
        raise ValueError(
            f"cannot resume {where}: {', '.join(changes)}; run it as before, or start again with --overwrite"
        )


def record_of(acquired: Acquisition, request: dict[str, Any], placed: Placement, plan: Plan, recipe: Recipe) -> Record:
    setup, settings, projector = acquired.setup, plan.chosen, plan.projector
    grid = projector.lattice.grid
    usual = _defaults(setup)
    chosen = request | dataclasses.asdict(setup) | _settings(settings)
    if not setup.align and not request["vectors"]:  # Alignment is found again only from the same start.
        chosen |= {"center": placed.center, "tilt": placed.tilt or setup.tilt}
    flags = [_argument(name, chosen[name]) for name in usual if chosen[name] != usual[name]]
    if recipe.calibration:  # Only --like repeats that, and the flags would have it fitted again.
        flags = [f"--like={recipe.like}", *(flag for flag in flags if not flag.startswith("--calibrate"))]
    flags += [f"--model={recipe.model.resolve()}"] if recipe.model else []
    slices = projector.slices_at(acquired.rows)
    pixel = projector.scan.pixel * (acquired.stated_pixel or 1)
    rows = acquired.region.file_rows(slices)
    record = {
        "format_version": FORMAT_VERSION,
        "tomodsm_version": __version__,
        "method_version": METHOD_VERSION,
        "input": str(acquired.files.path),
        "unused": acquired.files.unused,
        "shape": [len(rows), *grid.shape],
        "rows": [rows.start, rows.stop, rows.step],
        "voxel_size": [
            rows.step * projector.lattice.thickness * pixel / setup.bin,
            grid.voxel * pixel,
            grid.voxel * pixel,
        ],
        "unit": acquired.unit,
        "settings": _settings(settings),
        "command": shlex.join(["tomodsm", "recon", str(acquired.files.path), *flags]),
        "request": request,
    } | placed.as_record()
    if acquired.stated_pixel:
        record["values_per"] = "pixel"
    if acquired.files.contrast:
        record["contrast"] = acquired.files.contrast
    if setup.delta_beta:
        record["phase"] = {name: getattr(setup, name) for name in ("delta_beta", "energy", "distance", "pixel_size")}
    if trajectory := {name: chosen[name] for name in ("laminography", "pitch", "vectors") if chosen[name]}:
        record["trajectory"] = trajectory
    if setup.cone and setup.source_origin:
        record["cone"] = {name: getattr(setup, name) for name in _CONE}
    if acquired.files.flat_times is not None:
        record["flat_times"] = list(times_of(acquired.files))
    return with_scale(record, Scale(setup.dtype, *limits)) if (limits := setup.limits()) else record


def flags_for(reading: Reading, setup: Setup, others: dict[str, Any]) -> list[str]:
    """Return the flags for what is not at its default, and for the `others`."""
    usual, given = _defaults(setup), _reading(reading) | vars(setup)
    return [
        _argument(*each)
        for each in ({name: given[name] for name in given if given[name] != usual[name]} | others).items()
    ]


def is_same_run(stored: Record, record: Record) -> bool:
    """Return whether a volume's own record is this one, but for what is added once its slices are made."""
    late = dict.fromkeys(("notices", "doubts", "quality"))
    return stored | late == record | late


def with_scale(record: Record, scale: Scale) -> Record:
    """Return the record of the same volume as integers."""
    flag = "" if record["request"]["range"] else f" --range={scale.low!r}:{scale.high!r}"
    stored = {"dtype": scale.dtype, "range": [scale.low, scale.high], "offset": scale.low, "scale": scale.step}
    return record | stored | {"command": record["command"] + flag}


def _defaults(setup: Setup | None = None) -> dict[str, Any]:
    """A pixel size that a setup was given is no default, even if it is 1."""
    defaults = {**vars(Reading()), **vars(Setup()), **vars(Settings())}
    return defaults | {"pixel_size": None} if setup and setup.has_pixel_size else defaults


def _reading(reading: Reading) -> dict[str, Any]:
    files = {name: getattr(reading, name) for name in ("flats", "darks", "angles", "vectors")}
    return vars(reading) | {
        name: str(Path(path).resolve()) for name, path in files.items() if path and Path(path).exists()
    }


def _settings(settings: Settings) -> dict[str, Any]:
    options = settings.as_options()
    if isinstance(mask := settings.support, np.ndarray):
        options["support"] = f"mask-{hashlib.sha256(mask.tobytes()).hexdigest()[:16]}"
    return options


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _argument(name: str, value: Any) -> str:
    switch = isinstance(getattr(Reading, name, getattr(Setup, name, getattr(Settings, name, None))), bool)
    return _flag(name) if switch else f"{_flag(name)}={str(value).lower() if isinstance(value, bool) else value}"
