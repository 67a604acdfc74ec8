"""What a user asks for: a scan, and only those options that were given."""

import dataclasses
import functools
import hashlib
import os
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from tomodsm.io.formats import series
from tomodsm.io.reader import read_mask
from tomodsm.io.scan_files import Reading
from tomodsm.pipeline.options import Resources, RunOptions, Setup
from tomodsm.settings import Settings

Part = TypeVar("Part", Reading, Setup, Settings, Resources, RunOptions)
Owner = Literal["method", "instrument", "scan", "run"]

_PARTS = Reading, Setup, Settings, Resources, RunOptions
DEFAULTS: dict[str, Any] = {each.name: each.default for part in _PARTS for each in dataclasses.fields(part)}

# What each option belongs to. --like repeats the first two, and the last changes no slice.
OPTIONS_OF: dict[Owner, tuple[str, ...]] = {
    "method": (
        *vars(Settings()), "model", "backend", "size", "voxel_size", "bin", "dtype", "range",
        "rings", "align", "delta_beta", "beam_hardening", "calibrate", "calibrate_only", "as_given",
    ),
    "instrument": (
        "data", "image_key", "angle_unit", "logged", "sinogram_order", "axis", "bright_field", "columns",
        "pixel_size", "unit", "source_origin", "origin_detector", "cone", "center_row", "laminography", "pitch",
        "energy", "distance",
    ),
    "scan": ("flats", "darks", "angles", "vectors", "views", "skip_views", "rows", "center", "tilt"),
    "run": (*vars(Resources()), "overwrite", "resume", "measure", "strict", "quiet", "like"),
}  # fmt: skip
_MAY_NAME_FILES = "flats", "darks", "angles", "vectors", "support", "model", "like"


@dataclass(frozen=True, eq=False)
class Request:
    """An option that is `given` counts even at its default, so that it can override that of `--like`."""

    path: Path
    given: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, path: str | os.PathLike[str], *parts: Reading | Setup | Settings | Resources | RunOptions) -> "Request":
        """A caller's dataclasses cannot say what was given, so it is whatever is not at its default."""
        return cls(Path(path), {name: value for part in parts for name, value in vars(part).items()}).without_defaults()

    @functools.cached_property
    def reading(self) -> Reading:
        return self._part(Reading)

    @functools.cached_property
    def setup(self) -> Setup:
        return self._part(Setup)

    @functools.cached_property
    def settings(self) -> Settings:
        changes: dict[str, Any] = {"learn": True} if self.run.model else {}
        if isinstance(support := self.given.get("support"), str) and Path(support).suffix:
            changes["support"] = read_mask(Path(support))
        return self.with_options(**changes)._part(Settings)

    @functools.cached_property
    def resources(self) -> Resources:
        return self._part(Resources)

    @functools.cached_property
    def run(self) -> RunOptions:
        return self._part(RunOptions)

    def with_options(self, **options: Any) -> "Request":
        return Request(self.path, {**self.given, **options})

    def without(self, *names: str) -> "Request":
        return Request(self.path, {name: value for name, value in self.given.items() if name not in names})

    def without_defaults(self) -> "Request":
        return self.without(*(name for name, value in self.given.items() if is_default(name, value)))

    def with_absolute_names(self) -> "Request":
        """Return it for a command that is run from any folder."""
        return self._renamed(lambda path: str(path.absolute()))

    def with_relative_names(self) -> "Request":
        """Return it for a command that is run from the folder which holds the scan. It names no folder above that."""
        return self._renamed(lambda path: relative_name(path, self.folder))

    @property
    def folder(self) -> Path:
        """The one that holds the scan."""
        return Path(os.path.abspath(self.path)).parent  # noqa: PTH100  (Unlike `resolve`, it keeps a link's own name.)

    def flags(self) -> list[str]:
        return [_argument(name, self.given[name]) for name in DEFAULTS if self.given.get(name) is not None]

    def command(self, output: Path | None = None) -> str:
        scan = f".{os.sep}{self.path}" if str(self.path).startswith("-") else str(self.path)
        return shlex.join(["tomodsm", "recon", scan, *(("-o", str(output)) if output else ()), *self.flags()])

    def _part(self, kind: type[Part]) -> Part:
        return kind(
            **{each.name: self.given[each.name] for each in dataclasses.fields(kind) if each.name in self.given}
        )

    def _renamed(self, rename: Callable[[Path], str]) -> "Request":
        given = dict(self.given)
        for name in _MAY_NAME_FILES:
            if isinstance(value := given.get(name), Path):
                given[name] = Path(rename(value))
            elif isinstance(value, str) and (name != "support" or Path(value).suffix):
                pattern, colons, dataset = (value, "", "") if Path(value).exists() else value.partition("::")
                if series.matching(pattern, Path()):  # Or else it names angles, or something within the scan.
                    given[name] = rename(Path(pattern)) + colons + dataset
        return Request(Path(rename(self.path)), given)


def is_default(name: str, value: Any) -> bool:
    return bool(np.ndim(value) == 0 and value == DEFAULTS[name])


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def plain(value: Any) -> Any:
    """Return an option as JSON holds it. A mask is only its hash."""
    if isinstance(value, np.ndarray):
        return f"mask-{hashlib.sha256(value.tobytes()).hexdigest()[:16]}"
    return str(value) if isinstance(value, Path) else value


def relative_name(path: Path, folder: Path) -> str:
    try:
        return os.path.relpath(path, folder)
    except ValueError:  # On Windows, another drive.
        return path.name


def _argument(name: str, value: Any) -> str:
    if value is True and DEFAULTS[name] is False:
        return flag(name)
    return f"{flag(name)}={str(value).lower() if isinstance(value, bool) else plain(value)}"
