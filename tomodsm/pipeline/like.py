"""Repeat an earlier run's method and instrument on another scan, so that the two volumes can be compared."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from tomodsm.calibration.conventions import AS_STATED, Convention
from tomodsm.calibration.results import Calibration
from tomodsm.io.formats import layouts, series
from tomodsm.io.output.volumes import Record, volume_for
from tomodsm.io.reader import Opener
from tomodsm.io.scan_files import FIELDS, ScanFiles
from tomodsm.pipeline import destination
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.found import Found
from tomodsm.pipeline.record import options_in
from tomodsm.pipeline.request import OPTIONS_OF, Request, flag, is_default
from tomodsm.pipeline.workspace import FORMAT_VERSION, METHOD_VERSION
from tomodsm.settings import without_idle
from tomodsm.watcher import notice

_SPAN = re.compile(r"[-+\d\s.:eE]+")  # Of angles, as 0:180 or -60..60.
_CALIBRATING = "calibrate", "calibrate_only", "beam_hardening", "as_given"
_OF_THE_RESPONSE = "scatter", "hardening", "metal"
_OF_A_CONVENTION = {"angles", "vectors", "axis", "cone", "as_given"}


class Repeated(NamedTuple):
    """A request with what it takes from its `--like`, if it has one."""

    request: Request
    calibration: Calibration | None = None  # To be repeated, and not fitted again.
    own_files: tuple[str, ...] = ()  # The options by which the earlier run was given files of its own scan.
    convention: Convention = AS_STATED  # That the earlier scan proved of the instrument.

    def acquired(self, opener: Opener | None = None) -> Acquisition:
        request = self.request
        acquired = Acquisition.of(request.path, request.reading, request.setup, opener, self.convention)
        self._check(acquired.files)
        return dataclasses.replace(acquired, repeated=self.calibration)

    def _check(self, files: ScanFiles) -> None:
        """Refuse a scan that lacks such files, since nothing could stand in for them."""
        for name in self.own_files:
            if name == "vectors" or (name in FIELDS and not (getattr(files, name) or files.logged)):
                raise ValueError(
                    f"the volume of --like was made with {flag(name)}, and those belong to its own scan; "
                    f"give this scan's {flag(name)}"
                )


def repeated(request: Request) -> Repeated:
    if not (like := request.run.like):
        return Repeated(request)
    record, given = record_at(like), request.given
    earlier = options_in(record["request"]) | record["settings"]
    # Calibration may have refined a motion that a flag gave. One that the file stated was that scan's own.
    earlier |= {name: value for name, value in record.get("trajectory", {}).items() if earlier[name]}
    if "range" in record and given.get("dtype") != "float32":
        earlier["range"] = "{!r}:{!r}".format(*record["range"])
    else:
        earlier["range"] = None
    if "sharpness" in given and earlier["width"] != "auto":
        earlier["width"] = float(f"{earlier['width'] * 2 ** (record['request']['sharpness'] - given['sharpness']):.3g}")
        if "width" not in given and not any(
            given.get(name, earlier[name]) for name in ("refine", "volumetric", "learn")
        ):
            given = {**given, "sharpness": 0}  # It is all in the width.

    taken = {name: earlier.get(name) for name in (*OPTIONS_OF["method"], *OPTIONS_OF["instrument"]) if name in earlier}
    taken |= _conventions(earlier, record, request.path)
    left = [name for name in (*FIELDS, "angles", "vectors", "skip_views") if earlier[name] and name not in taken]
    if str(taken["support"]).startswith("mask-"):
        left.append("support")
        del taken["support"]
    if given.keys() & {"angles", "vectors"}:
        left = [name for name in left if name not in ("angles", "vectors")]
        taken |= {"angles": None, "angle_unit": None}
    if left := [name for name in left if name not in given]:
        named = " and ".join(map(flag, left))
        notice(f"{like.name} was made with {named}, which --like does not repeat; give this scan's")

    merged = Request(request.path, {**taken, **given})
    used = vars(without_idle(merged.settings, slices_cross=bool(record.keys() & {"cone", "trajectory"})))
    taken |= {name: "auto" for name, value in used.items() if name != "support" and value == "auto"}
    taken = {name: value for name, value in taken.items() if not is_default(name, value)}
    if merged.settings.learn and earlier["learn"] and not request.run.model:
        if (model := destination.model_of(like)).exists():
            taken["model"] = model
        else:
            notice(f"{model.name} is not beside {like.name}, so a new denoiser is trained")
    # A batch gives every scan the same flags, so only a change in them asks for a new fit.
    found = Found.from_record(record)
    is_same = all(given.get(name, earlier[name]) == earlier[name] for name in _CALIBRATING)
    was_fitted = earlier["calibrate"] or earlier["calibrate_only"] or any(map(found.calibration.has, _OF_THE_RESPONSE))
    calibration = found.calibration if is_same and was_fitted else None
    # The motion is in the options already.
    convention = AS_STATED if given.keys() & _OF_A_CONVENTION else found.convention._replace(motion=1.0)
    return Repeated(Request(request.path, {**taken, **given}), calibration, tuple(left), convention)


def record_at(path: Path) -> Record:
    """Return that of a volume, or a batch's reference."""
    fix = "give a volume that `tomodsm recon` made"
    if not path.exists():
        raise FileNotFoundError(f"--like {path} does not exist; {fix}")
    try:
        record: Record = json.loads(path.read_bytes()) if path.suffix == ".json" else volume_for(path, path).record()
        version, _, _ = record["format_version"], dict(record["request"]), dict(record["settings"])
    except (OSError, ValueError, KeyError, TypeError, IndexError):
        raise ValueError(f"--like {path} holds no record of ours; {fix}") from None
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}, and we read {FORMAT_VERSION}; upgrade tomodsm")
    if record.get("method_version") != METHOD_VERSION:
        notice(
            f"{path.name} is from another version of the method, so its options and its probe are repeated, and any "
            "other strength follows this scan's noise; make it again if the two must agree closely"
        )
    return record


def _conventions(earlier: dict[str, Any], record: Record, scan: Path) -> dict[str, str]:
    """Return the flats, darks and angles that say how the instrument saves any scan.

    Those are a span of angles, a dataset that this scan's file has too, or a name that its folder has too.
    """
    found = {}
    for name in (*FIELDS, "angles"):
        if not (value := earlier[name]):
            continue
        within = (
            Path(value).relative_to(record["input"]) if Path(value).is_relative_to(record["input"]) else Path(value)
        )
        if (name == "angles" and _SPAN.fullmatch(value)) or (
            scan.is_file() and h5py.is_hdf5(scan) and layouts.holds(scan, value)
        ):
            found[name] = value
        elif (
            scan.is_dir()
            and not within.is_absolute()
            and ".." not in within.parts
            and series.matching(str(within), scan)
        ):
            found[name] = str(scan / within)
    return found
