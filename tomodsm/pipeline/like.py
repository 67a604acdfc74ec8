"""Repeat an earlier run on another scan, so that the two volumes can be compared."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomodsm.calibration.results import Calibration
from tomodsm.io.scan_files import Reading
from tomodsm.io.volumes import Record, volume_for
from tomodsm.pipeline import destination
from tomodsm.pipeline.acquisition import Alignment
from tomodsm.pipeline.options import Resources, Setup
from tomodsm.pipeline.workspace import FORMAT_VERSION, METHOD_VERSION
from tomodsm.settings import Settings, changed, without_idle
from tomodsm.watcher import notice

_OWN = "center", "flats", "darks", "skip_views"  # These belong to each scan.


class Recipe(NamedTuple):
    """All that is said about how to make a volume."""

    reading: Reading
    setup: Setup
    settings: Settings
    model: Path | None = None
    calibration: Calibration | None = None  # To be repeated, and not fitted again.
    like: Path | None = None  # The volume that the rest was taken from.


class Orders(NamedTuple):
    """How a run is to go. Only `like` changes its slices."""

    resources: Resources = Resources()
    overwrite: bool = False
    resume: bool = False
    measure: bool = False
    strict: bool = False
    like: Path | None = None
    typed: frozenset[str] = frozenset()  # Options that were given, even if at their default.
    aligned: Alignment | None = None

    def applied(self, recipe: Recipe) -> Recipe:
        """Return the recipe with what it takes from `like`, and from its model."""
        recipe = recipe._replace(settings=changed(recipe.settings, {"learn": True} if recipe.model else {}))
        return _made_like(self.like, recipe, self.typed) if self.like else recipe


def _made_like(path: Path, own: Recipe, typed: Collection[str]) -> Recipe:
    """Return an earlier volume's recipe, but for the `own` options that are not at their default, or were `typed`."""
    record = _record_of(path)
    parts = {Reading: own.reading, Setup: own.setup, Settings: own.settings}
    given = {
        name: value
        for kind, part in parts.items()
        for name, value in vars(part).items()
        if name in typed or not _is_default(value, getattr(kind, name))
    }
    earlier = _options_in(record, path, given)
    if "sharpness" in given and "width" not in given and earlier["width"] != "auto":
        earlier["width"] = float(f"{earlier['width'] * 2 ** (record['request']['sharpness'] - given['sharpness']):.3g}")
    options = earlier | given
    reading, setup, settings = (
        kind(**{each.name: options[each.name] for each in dataclasses.fields(kind) if each.name in options})
        for kind in parts
    )
    settings = without_idle(settings, slices_cross=bool(record.keys() & {"cone", "trajectory"}))
    settings = changed(settings, {name: value for name, value in given.items() if name in vars(settings)})
    model = own.model or (destination.model_of(path) if settings.learn and record["settings"].get("learn") else None)
    if model and not own.model and not model.exists():
        notice(f"{model.name} is not beside {path.name}, so a new denoiser is trained")
        model = None
    # A batch gives every scan the first one's flags, so only a change in them asks for a new fit.
    is_same = all(options.get(name) == earlier.get(name) for name in ("calibrate", "calibrate_only", "beam_hardening"))
    is_repeated = "calibration" in record and is_same
    calibration = Calibration.from_record(record["calibration"]) if is_repeated else None
    return Recipe(reading, setup, settings, model, calibration, path.absolute())


def _record_of(path: Path) -> Record:
    fix = "give a volume that `tomodsm recon` made"
    if not path.exists():
        raise FileNotFoundError(f"--like {path} does not exist; {fix}")
    try:
        record = volume_for(path, path).record()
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


def _options_in(record: Record, path: Path, given: dict[str, Any]) -> dict[str, Any]:
    """Return those that do not belong to that scan alone, with what was "auto" as it was chosen."""
    options = record["request"] | record["settings"] | record.get("trajectory", {})
    if options["pixel_size"] == 1 and not options.get("pixel_size_1"):
        del options["pixel_size"]
    if "range" in record and given.get("dtype") != "float32":
        options["range"] = "{!r}:{!r}".format(*record["range"])
    elif "range" in options:
        del options["range"]
    scan = Path(record["input"]).absolute()

    def is_own(name: str) -> bool:
        """A name within the scan's file, or a pattern within its folder, serves for the next scan too."""
        where = Path(str(options[name]).partition("::")[0])
        if name == "angles":
            return where.is_file() and (where.is_relative_to(scan) or where.stem == scan.stem)
        return name in ("center", "skip_views") or where.exists()

    left = [name for name in (*_OWN, "angles") if options.get(name) is not None and is_own(name)]
    left += ["support"] * str(options["support"]).startswith("mask-")
    if named := [f"--{name.replace('_', '-')}" for name in left if name not in given and name != "center"]:
        notice(f"{path.name} was made with {' and '.join(named)}, which --like does not repeat; give this scan's")
    if given.keys() & {"angles", "vectors"}:
        left += ["angles", "vectors", "angle_unit"]
    return {name: value for name, value in options.items() if name not in left}


def _is_default(value: Any, default: Any) -> bool:
    """A pixel size of 1 is told from none by its type."""
    return bool(
        np.ndim(value) == 0 and value == default and (default is not Setup.pixel_size or type(value) is type(default))
    )
