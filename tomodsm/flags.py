"""The flags of a reconstruction, as the command and the viewer parse them into a `Request`."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from cyclopts import App, Group, Parameter

from tomodsm.pipeline import Reading, Resources, Setup
from tomodsm.pipeline.options import RunOptions
from tomodsm.pipeline.request import Request
from tomodsm.settings import DEFAULTS

_GROUPS = ["Most scans need only these", "Settings", "Geometry and preparation", "Reading", "Resources"]
COMMON, SETTINGS, _SETUP, _READING, RESOURCES = (
    Parameter(group=Group(name, sort_key=at)) for at, name in enumerate(_GROUPS)
)


class _Flags:
    """A group of flags. The parser makes it from those that were `typed`, and leaves the rest to their defaults."""

    _typed: dict[str, Any]

    def __new__(cls, **typed: Any) -> Self:
        group = super().__new__(cls)
        object.__setattr__(group, "_typed", typed)
        return group

    def typed(self) -> dict[str, Any]:
        return self._typed


@dataclass(frozen=True, kw_only=True)
class SettingFlags(_Flags):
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
        The domain: auto, uncut, hull, disc, square, or a mask in a .npy or TIFF file.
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
    width_across
        Probe width across slices.
    strength
        Weight of total variation in refinement, as attenuation per detector pixel.
    softness
        The step between voxels, in that unit, below which refinement keeps slopes.
    knee
        The frequency at which refinement's ramp levels off, in cycles a pixel.
    coupling
        What a step between slices counts in refinement, against one within them.
    noise
        The noise of a line integral, for which texture is restored and the denoiser is set.
    scale
        Detector columns in each bin on which refinement, learning and --volumetric work. The volume keeps its size.
    scale_across
        Detector rows in each such bin, where slices inform each other.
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
    width_across: str = "auto"
    strength: str = "auto"
    softness: str = "auto"
    knee: str = "auto"
    coupling: str = "auto"
    noise: str = "auto"
    scale: str = "auto"
    scale_across: str = "auto"

    def typed(self) -> dict[str, Any]:
        return {name: _value(text) if isinstance(text, str) else text for name, text in self._typed.items()}


def _value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text, text)


@dataclass(frozen=True, kw_only=True)
class _Reading(Reading, _Flags):
    __doc__ = Reading.__doc__
    angles: Annotated[str | None, COMMON] = None


@dataclass(frozen=True, kw_only=True)
class _Setup(Setup, _Flags):
    __doc__ = Setup.__doc__
    center: Annotated[float | None, COMMON] = None
    rows: Annotated[str | None, COMMON] = None
    rings: Annotated[bool, COMMON] = False
    calibrate: Annotated[bool, COMMON] = False


@dataclass(frozen=True, kw_only=True)
class _Run(RunOptions, _Flags):
    __doc__ = RunOptions.__doc__
    overwrite: Annotated[bool, COMMON] = False
    resume: Annotated[bool, COMMON] = False
    measure: Annotated[bool, COMMON] = False
    like: Annotated[Path | None, SETTINGS] = None
    strict: Annotated[bool, SETTINGS] = False
    quiet: Annotated[bool, RESOURCES] = False
    model: Annotated[Path | None, SETTINGS] = None


@dataclass(frozen=True, kw_only=True)
class _Resources(Resources, _Flags):
    __doc__ = Resources.__doc__


RunFlags = Annotated[_Run, Parameter(name="*")]
ONCE = _Run()
_ALL = Parameter(name="*", allow_leading_hyphen=True)
ReadingFlags = Annotated[_Reading, _ALL, _READING]
SetupFlags = Annotated[_Setup, _ALL, _SETUP]
SettingsFlags = Annotated[SettingFlags, Parameter(name="*"), SETTINGS]
ResourceFlags = Annotated[_Resources, Parameter(name="*"), RESOURCES]
AS_SAVED, AS_FOUND, AUTOMATIC, THIS_MACHINE = _Reading(), _Setup(), SettingFlags(), _Resources()


def request_of(path: Path, *groups: _Flags) -> Request:
    """Return it once its options are checked."""
    request = Request(path, {name: value for group in groups for name, value in group.typed().items()})
    _ = request.settings
    return request


def parsed(path: Path, flags: str) -> Request:
    """Return the request of a line of `tomodsm recon`'s flags."""

    def request(
        *,
        run: RunFlags = ONCE,
        reading: ReadingFlags = AS_SAVED,
        setup: SetupFlags = AS_FOUND,
        settings: SettingsFlags = AUTOMATIC,
        resources: ResourceFlags = THIS_MACHINE,
    ) -> Request:
        return request_of(path, run, reading, setup, settings, resources)

    app = App(default_command=request, default_parameter=Parameter(negative=()), help_flags=[], version_flags=[])
    words = shlex.shlex(flags, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""  # A Windows path keeps its backslashes.
    return request(**app.parse_args(list(words), exit_on_error=False, print_error=False)[1].kwargs)
