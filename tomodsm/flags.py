"""The flags of a reconstruction, as the command and the viewer take them and write them."""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, Group, Parameter

from tomodsm.io.reader import read_mask
from tomodsm.pipeline import Reading, Resources, Result, Setup, reconstruct_file
from tomodsm.pipeline.record import flags_for
from tomodsm.settings import DEFAULTS, Settings, changed
from tomodsm.watcher import Watcher

_GROUPS = ["Most scans need only these", "Settings", "Geometry and preparation", "Reading", "Resources"]
COMMON, SETTINGS, _SETUP, _READING, RESOURCES = (
    Parameter(group=Group(name, sort_key=at)) for at, name in enumerate(_GROUPS)
)


@dataclass(frozen=True, kw_only=True)
class SettingFlags:
    """The fields of `Settings`, as they are typed.

    Parameters
    ----------
    sharpness
        Moves the automatic choice to detail (+) or smoothness (-); 1 halves the probe's width.
    refine
        Steps of iterative refinement; 15 is a good start.
    gamma
        Sobolev scale, between 0 and 1.
    width
        Probe width, in detector pixels.
    alpha
        Probe decay, above 2.
    support
        The domain: auto, hull, disc, square, or a mask in a .npy or TIFF file.
    taper
        Limited-angle taper, in radians.
    outliers
        Leave out bad frames, level a changing beam and replace zingers.
    positive
        Keep a refined image from going below zero.
    volumetric
        Let neighbouring rows inform each other. Best with --refine 15.
    learn
        Denoise with a small network that is trained on this scan alone, and save it. Needs PyTorch.
    """

    sharpness: Annotated[float, COMMON] = DEFAULTS.sharpness
    refine: Annotated[int, COMMON] = DEFAULTS.refine
    gamma: str = "auto"
    width: str = "auto"
    alpha: str = "auto"
    support: str = "auto"
    taper: float = DEFAULTS.taper
    outliers: Literal["auto", "true", "false"] = "auto"
    positive: Literal["auto", "true", "false"] = "auto"
    volumetric: Annotated[bool, COMMON] = False
    learn: Annotated[bool, COMMON] = False

    def settings(self) -> Settings:
        fields: dict[str, Any] = {
            name: _value(text) if isinstance(text, str) else text for name, text in vars(self).items()
        }
        if Path(self.support).suffix:
            fields["support"] = read_mask(Path(self.support))
        return changed(DEFAULTS, fields)


def _value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text, text)


@dataclass(frozen=True, kw_only=True)
class _Reading(Reading):
    __doc__ = Reading.__doc__
    angles: Annotated[str | None, COMMON] = None


@dataclass(frozen=True, kw_only=True)
class _Setup(Setup):
    __doc__ = Setup.__doc__
    center: Annotated[float | None, COMMON] = None
    rows: Annotated[str | None, COMMON] = None
    rings: Annotated[bool, COMMON] = False
    calibrate: Annotated[bool, COMMON] = False


_ALL = Parameter(name="*", allow_leading_hyphen=True)
ReadingFlags = Annotated[_Reading, _ALL, _READING]
SetupFlags = Annotated[_Setup, _ALL, _SETUP]
SettingsFlags = Annotated[SettingFlags, Parameter(name="*"), SETTINGS]
ResourceFlags = Annotated[Resources, Parameter(name="*"), RESOURCES]
AS_SAVED, AS_FOUND, AUTOMATIC, THIS_MACHINE = _Reading(), _Setup(), SettingFlags(), Resources()


@dataclass(frozen=True, eq=False)
class Request:
    """A scan, and all that is said about reconstructing it."""

    path: Path
    reading: Reading = AS_SAVED
    setup: Setup = AS_FOUND
    settings: SettingFlags = AUTOMATIC
    resources: Resources = THIS_MACHINE

    @classmethod
    def parsed(cls, path: Path, flags: str) -> "Request":
        def request(
            *, reading: ReadingFlags = AS_SAVED, setup: SetupFlags = AS_FOUND, settings: SettingsFlags = AUTOMATIC,
            resources: ResourceFlags = THIS_MACHINE,
        ) -> Request:  # fmt: skip
            return cls(path, reading, setup, settings, resources)

        app = App(default_command=request, default_parameter=Parameter(negative=()), help_flags=[], version_flags=[])
        return request(**app.parse_args(shlex.split(flags), exit_on_error=False, print_error=False)[1].kwargs)

    def flags(self) -> str:
        others = (
            vars(self.settings).items() - vars(AUTOMATIC).items()
            | vars(self.resources).items() - vars(THIS_MACHINE).items()
        )
        others = {
            (name, str(Path(value).absolute()) if name == "support" and Path(value).suffix else value)
            for name, value in others
        }
        return shlex.join(flags_for(self.reading, self.setup, dict(sorted(others))))

    def command(self, output: Path, overwrite: bool) -> str:
        """Return the line that does what `run` does, from any folder."""
        words = [
            "tomodsm",
            "recon",
            str(self.path.absolute()),
            "-o",
            str(output.absolute()),
            *["--overwrite"] * overwrite,
        ]
        return f"{shlex.join(words)} {self.flags()}".strip()

    def run(self, output: Path, overwrite: bool, resume: bool, watcher: Watcher, model: Path | None = None) -> Result:
        return reconstruct_file(
            self.path, output, reading=self.reading, setup=self.setup, settings=self.settings.settings(),
            resources=self.resources, overwrite=overwrite, resume=resume, progress=watcher, model=model,
        )  # fmt: skip


def as_flags(message: str) -> str:
    """Return a message with the settings in it spelt as the command takes them.

    >>> as_flags("use positive=False or refine=0; set width='auto', with learn=True")
    'use --positive false or --refine 0; set --width auto, with --learn'
    """

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], match[3].lower()
        if isinstance(getattr(Settings, name, None), bool):
            return f"--{name}" if value == "true" else f"no --{name}"
        return f"--{name} {value}"

    names = "|".join([*vars(Settings()), "backend"])
    return re.sub(rf"(?<!\S)({names})=('?)(-?\w+(?:\.\d+)?)\2(?=[;,]?(?: |$))", flag, message)
