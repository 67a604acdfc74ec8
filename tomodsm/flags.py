"""The flags of a reconstruction, as the command and the viewer take them and write them."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, Group, Parameter

from tomodsm.io.reader import read_mask
from tomodsm.pipeline import Reading, Resources, Result, Setup
from tomodsm.pipeline.acquisition import Alignment
from tomodsm.pipeline.like import Orders, Recipe
from tomodsm.pipeline.record import flags_for
from tomodsm.pipeline.run import make_volume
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


@dataclass(frozen=True, kw_only=True)
class _Run:
    """What to do about the output, and what to take from earlier runs.

    Parameters
    ----------
    overwrite
        Replace an existing output.
    resume
        Go on with an unfinished run.
    measure
        Print and record the noise, and the smallest pore that keeps half of its contrast.
    like
        An earlier volume, whose geometry, preparation, calibration, strengths and model are repeated.
    strict
        Stop with an error, before the slices are made, if the centre, the geometry or another choice is in doubt.
    quiet
        Show no progress.
    model
        Use the NAME.model.npz that --learn saved for a like scan, instead of training.
    """

    overwrite: Annotated[bool, COMMON] = False
    resume: Annotated[bool, COMMON] = False
    measure: Annotated[bool, COMMON] = False
    like: Annotated[Path | None, SETTINGS] = None
    strict: Annotated[bool, SETTINGS] = False
    quiet: Annotated[bool, RESOURCES] = False
    model: Annotated[Path | None, SETTINGS] = None

    def orders(self, resources: Resources, typed: frozenset[str]) -> Orders:
        return Orders(resources, self.overwrite, self.resume, self.measure, self.strict, self.like, typed)


RunFlags = Annotated[_Run, Parameter(name="*")]
ONCE = _Run()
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
        words = shlex.shlex(flags, posix=True)
        words.whitespace_split, words.commenters, words.escape = True, "", ""  # A Windows path keeps its backslashes.
        return request(**app.parse_args(list(words), exit_on_error=False, print_error=False)[1].kwargs)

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
        words = ["tomodsm", "recon", str(self.path.absolute()), "-o", str(output.absolute())]
        return f"{shlex.join(words + ['--overwrite'] * overwrite)} {self.flags()}".strip()

    def run(
        self, output: Path, overwrite: bool, resume: bool, watcher: Watcher, aligned: Alignment | None = None
    ) -> Result:
        recipe = Recipe(self.reading, self.setup, self.settings.settings())
        return make_volume(
            self.path, output, recipe, Orders(self.resources, overwrite, resume, aligned=aligned), watcher
        )


def command_for(scan: Path, recipe: Recipe, support: str, run: _Run, resources: Resources) -> str:
    """Return the line that makes a whole volume by a recipe. `support` is as it was typed."""
    settings = {name: value for name, value in vars(recipe.settings).items() if name != "support"} | {
        "support": support
    }
    others = {name: value for name, value in settings.items() if value != getattr(DEFAULTS, name)}
    others |= {name: value for name, value in vars(resources).items() if value is not None}
    others |= {"model": recipe.model} if recipe.model else {}
    flags = flags_for(recipe.reading, recipe.setup, others)
    if recipe.calibration and recipe.setup.kinds:
        flags = [f"--like={recipe.like}", *(flag for flag in flags if not flag.startswith("--calibrate"))]
        flags += [flag for name, flag in (("refine", "--refine=0"), ("learn", "--learn=false")) if name not in others]
    flags += [f"--{name}" for name in ("measure", "strict", "resume") if getattr(run, name)]
    return shlex.join(["tomodsm", "recon", str(scan), "-o", "volume.tif", *flags])
