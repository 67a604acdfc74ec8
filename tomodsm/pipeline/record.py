"""What is written down about a run, so that it can be resumed or repeated."""

import dataclasses
import hashlib
import json
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm._version import __version__
from tomodsm.geometry import Grid, Scan
from tomodsm.io.scan import RawScan, Reading
from tomodsm.io.volumes import Record
from tomodsm.pipeline.options import Setup
from tomodsm.pipeline.workspace import FORMAT_VERSION, METHOD_VERSION
from tomodsm.settings import Settings


def request_of(scan: RawScan, reading: Reading, setup: Setup, settings: Settings) -> dict[str, Any]:
    """Return all that decides the result. The input's files count by name, size and time of change."""
    files = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in scan.all_files]
    return {
        "format_version": FORMAT_VERSION,
        "input": hashlib.sha256(json.dumps(files).encode()).hexdigest(),
        **_reading(reading),
        **dataclasses.asdict(setup),
        **_settings(settings),
    }


def differences(earlier: dict[str, Any], request: dict[str, Any]) -> list[str]:
    """Return what has changed. An option that an earlier release did not have was at its default."""
    earlier = _defaults() | earlier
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


def record_of(raw: RawScan, request: dict[str, Any], scan: Scan, grid: Grid, rows: range, settings: Settings) -> Record:
    chosen = {**request, "center": scan.center, **_settings(settings)}
    usual = _defaults()
    flags = [_argument(name, chosen[name]) for name in usual if chosen[name] != usual[name]]
    return {
        "format_version": FORMAT_VERSION,
        "tomodsm_version": __version__,
        "method_version": METHOD_VERSION,
        "input": str(raw.path),
        "unused": raw.unused,
        "shape": [len(rows), *grid.shape],
        "rows": [rows.start, rows.stop, rows.step],
        "voxel_size": [rows.step * scan.pixel, grid.voxel * scan.pixel, grid.voxel * scan.pixel],
        "unit": request["unit"] or ("pixel" if request["pixel_size"] == 1 else "mm"),
        "center": scan.center,
        "settings": _settings(settings),
        "command": shlex.join(["tomodsm", "recon", str(raw.path), *flags]),
        "request": request,
    }


def _defaults() -> dict[str, Any]:
    return {**vars(Reading()), **vars(Setup()), **vars(Settings())}


def _reading(reading: Reading) -> dict[str, Any]:
    files = {name: getattr(reading, name) for name in ("flats", "darks", "angles")}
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
