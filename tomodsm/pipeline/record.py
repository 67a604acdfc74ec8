"""What is written down about a run, so that it can be resumed or repeated. Files are named relative to the scan."""

import dataclasses
from pathlib import Path
from typing import Any

from tomodsm._version import __version__
from tomodsm.engine.plan import Plan
from tomodsm.io.output.volumes import Record
from tomodsm.io.scan_files import OtherFiles, ScanFiles
from tomodsm.learning.model import Model
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.fields import times_of
from tomodsm.pipeline.found import Found
from tomodsm.pipeline.request import DEFAULTS, OPTIONS_OF, Request, flag, plain
from tomodsm.pipeline.workspace import FORMAT_VERSION, METHOD_VERSION
from tomodsm.preparation.quantisation import Scale

StoredRequest = dict[str, Any]  # Every option that decides the slices, with digests of the files that do.

_CONE = "source_origin", "origin_detector", "pixel_size", "center_row"
_STORED = [name for name in DEFAULTS if name not in (*OPTIONS_OF["run"], "model")]


def stored_request(request: Request, acquired: Acquisition, model: Model | None) -> StoredRequest:
    """The input's files count by name, size and time of change."""
    options = DEFAULTS | dict(request.with_relative_names().given) | vars(request.settings)
    return {
        "format_version": FORMAT_VERSION,
        "input": acquired.files.inventory.digest,
        **{name: plain(options[name]) for name in _STORED},
        "pixel_size": request.setup.pixel,
        "pixel_size_1": request.setup.pixel_size == 1,  # Which is not the same as none.
        "model": model and model.digest,
        "like": acquired.repeated and acquired.repeated.as_record()["response"],
    }


def options_in(stored: StoredRequest) -> dict[str, Any]:
    """Return every option of a stored request. One that its release did not have was at its default."""
    options = {name: stored.get(name, DEFAULTS[name]) for name in _STORED}
    return options | {"pixel_size": None} if options["pixel_size"] == 1 and not stored.get("pixel_size_1") else options


def differences(earlier: StoredRequest, now: StoredRequest, scan: Path) -> list[str]:
    before, after = options_in(earlier), options_in(now)
    # Releases before 0.5 stored absolute paths.
    absolute = {name: value for name, value in before.items() if isinstance(value, str) and Path(value).is_absolute()}
    before |= Request(scan, absolute).with_relative_names().given
    for name in ("model", "like"):
        before[name], after[name] = earlier.get(name), now[name]
    changes = [
        f"{flag(name)} was {before[name]} and is now {value}" for name, value in after.items() if before[name] != value
    ]
    return changes if earlier.get("input") == now["input"] else ["the input has changed", *changes]


def record_of(request: Request, stored: StoredRequest, acquired: Acquisition, found: Found, plan: Plan) -> Record:
    setup, projector = acquired.setup, plan.projector
    grid = projector.lattice.grid
    chosen = as_chosen(request, acquired, found, plan).with_relative_names()
    pixel = projector.scan.pixel * (acquired.stated_pixel or 1)
    rows = acquired.layout.region.file_rows(projector.slices_at(acquired.rows))
    record = {
        "format_version": FORMAT_VERSION,
        "tomodsm_version": __version__,
        "method_version": METHOD_VERSION,
        "input": str(chosen.path),
        "unused": publicly_unused(acquired.files),
        "shape": [len(rows), *grid.shape],
        "rows": [rows.start, rows.stop, rows.step],
        "voxel_size": [
            rows.step * projector.lattice.thickness * pixel / setup.bin,
            grid.voxel * pixel,
            grid.voxel * pixel,
        ],
        "unit": acquired.unit,
        "settings": {name: plain(value) for name, value in vars(plan.chosen).items()},
        "command": chosen.command(),
        "request": stored,
    } | found.as_record()
    if acquired.stated_pixel:
        record["values_per"] = "pixel"
    if acquired.files.times is not None:
        record["time"] = float(acquired.files.times.mean())
    if acquired.files.contrast:
        record["contrast"] = acquired.files.contrast
    if setup.delta_beta:
        record["phase"] = {name: getattr(setup, name) for name in ("delta_beta", "energy", "distance", "pixel_size")}
    if trajectory := {
        name: value for name in ("laminography", "pitch", "vectors") if (value := chosen.given.get(name))
    }:
        record["trajectory"] = trajectory
    if setup.cone and setup.source_origin:
        record["cone"] = {name: getattr(setup, name) for name in _CONE} | {"pixel_size": setup.pixel}
    if acquired.files.flat_times is not None:
        record["flat_times"] = list(times_of(acquired.files))
    return with_scale(record, Scale(setup.dtype, *limits)) if (limits := setup.limits()) else record


def as_chosen(request: Request, acquired: Acquisition, found: Found, plan: Plan) -> Request:
    """Return the request with all that the files stated and the run chose, which would make the volume again."""
    chosen = request.with_options(**dataclasses.asdict(acquired.setup) | vars(plan.chosen))
    if isinstance(support := request.given.get("support"), str) and Path(support).suffix:
        chosen = chosen.with_options(support=support)
    if not (
        found.is_aligned or acquired.setup.align or acquired.layout.given
    ):  # Alignment is found again only from the same start.
        chosen = chosen.with_options(center=found.placed.center, tilt=found.placed.tilt or acquired.setup.tilt)
    if found.convention.is_turned:
        chosen = chosen.with_options(axis="vertical" if request.reading.axis == "horizontal" else "horizontal")
    chosen = chosen.without(*(name for name in OPTIONS_OF["run"] if name != "like"))
    return repeatable(chosen, acquired.repeated is not None)


def repeatable(request: Request, repeats_calibration: bool) -> Request:
    """Return a request that has taken all from any `--like`, as short as still gives its volume."""
    if not repeats_calibration:
        return request.without("like").without_defaults()
    # Only --like repeats a calibration. So it stays, and so must what overrides its method.
    overriding = {
        name: request.given[name] for name in ("refine", "learn", "volumetric", "rings") if name in request.given
    }
    return request.without_defaults().with_options(**overriding).without("calibrate", "calibrate_only")


def publicly_unused(files: ScanFiles) -> list[str]:
    """Return the lines on what is unused, with only a count of the other files beside the scan."""
    others = sum(line.files for line in files.unused if isinstance(line, OtherFiles))
    lines = [line for line in files.unused if not isinstance(line, OtherFiles)]
    return [*lines, f"other files beside the scan: {others}"] if others else lines


def is_same_run(stored: Record, record: Record) -> bool:
    """Return whether a volume's own record is this one, but for what is added once its slices are made."""
    late = dict.fromkeys(("notices", "doubts", "quality", "in_time"))
    return stored | late == record | late


def with_scale(record: Record, scale: Scale) -> Record:
    """Return the record of the same volume as integers, or as other integers."""
    command = record["command"]
    if not record["request"]["range"]:
        command = f"{command.partition(' --range=')[0]} --range={scale.low!r}:{scale.high!r}"
    stored = {"dtype": scale.dtype, "range": [scale.low, scale.high], "offset": scale.low, "scale": scale.step}
    return record | stored | {"command": command}
