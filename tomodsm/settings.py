"""The settings of the method, the same at every entry point."""

import dataclasses
import difflib
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from tomodsm import checks
from tomodsm.axes import AnyShape
from tomodsm.watcher import warn

Auto = Literal["auto"]

_SUPPORTS = ("auto", "uncut", "hull", "disc", "square")
_SOLID_SUPPORTS = {"ball": "disc", "cube": "square"}
OF_THE_PRIOR = "strength", "softness", "knee", "coupling"
IN_BINS = "width_across", *OF_THE_PRIOR, "noise"
SCALES = "scale", "scale_across"
LARGEST_SCALE = 32  # Limit: the widest probe is 40 pixels.
_RANGES = {  # The first three are from the paper, whose integrals converge within them.
    "gamma": ("between 0 and 1 (1.5 for planes in 3D)", 0, 1.5),
    "width": ("above 0, in pixels", 0, math.inf),
    "alpha": ("above 2 (3 for planes in 3D)", 2, math.inf),
    "width_across": ("from 0.15 to 3, in slices", 0.1499, 3.0001),
    "knee": ("above 0, in cycles a pixel", 0, math.inf),
    **dict.fromkeys(("strength", "softness", "coupling", "noise"), ("that is 0 or more", -1e-300, math.inf)),
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Settings:
    """How to reconstruct. What is "auto" is chosen from the data; the rest is used as given.

    Parameters
    ----------
    gamma
        Sobolev scale, between 0 and 1. At 0.5 grey levels are quantitative; less flattens
        contrast and streaks.
    width
        Radius of the probe's flat top, in detector pixels at the axis. Wider is smoother.
    alpha
        Decay of the probe outside its top, above 2. Less gives a longer tail.
    support
        Where the object may be, outside which the image is zero: "auto" (the field of view on a dense,
        complete scan, and else the object's hull if that is clear, with only air round it), "uncut"
        (as "auto", but all the field of view is shown), "hull" (on any scan,
        with a warning if it cannot be found), "square" (the image), "disc" (inscribed in it), or a
        boolean mask of the image's shape. "cube" and "ball" are the same as "square" and "disc".
    taper
        Angle in radians over which the views at the edges of a gap fade out.
    outliers
        Whether to leave out bad frames, level a changing beam and replace zingers. If views are over 3 degrees
        apart, "auto" replaces only the zingers that read below air, since others could be wires or cracks.
    sharpness
        Moves the automatic choice to detail (+) or smoothness (-), from -5 to 5. One step
        halves the automatic width, and the weight of total variation in refinement.
    refine
        Number of refinement steps. 15 is a good start.
    positive
        Whether refinement keeps the image from going below zero. "auto" does, unless the data
        are clearly negative somewhere.
    volumetric
        Whether the slices are neighbours in one object, one detector row apart. The probe and
        refinement then reach across them, and all is chosen once for the volume.
    learn
        Whether to denoise the volume with a small network that is trained on this scan alone. The
        slices must be neighbours in one object. It needs PyTorch, and about a minute to train.
    width_across
        The probe's width across slices, where they inform each other.
    strength
        The weight of total variation in refinement, as attenuation per detector pixel at the axis.
    softness, knee, coupling
        The rest of refinement's prior: the step, in that unit, below which slopes are kept; the frequency, in
        cycles a pixel, at which the fit's ramp levels off; and what a step between slices counts.
    noise
        The noise of a line integral for which texture is restored and the denoiser is set. `tune` gives these last
        six, so that other scans can be treated alike. `sharpness` still scales them.
    scale, scale_across
        The detector columns, and the rows, in each bin on which refinement, learning and the volumetric probe work.
        A noisy scan resolves far less than its pixels, and gains by working at its own scale. The volume keeps its
        size, and any finer detail that stands above the noise. The six settings above count in these bins, so if
        one of them is given, "auto" is 1.

    Examples
    --------
    >>> Settings(gamma=0.5, support="disc")
    Settings(gamma=0.5, support='disc')
    """

    gamma: float | Auto = "auto"
    width: float | Auto = "auto"
    alpha: float | Auto = "auto"
    support: str | AnyShape = "auto"
    taper: float = math.pi / 18
    outliers: bool | Auto = "auto"
    sharpness: float = 0
    refine: int = 0
    positive: bool | Auto = "auto"
    volumetric: bool = False
    learn: bool = False
    width_across: float | Auto = "auto"
    strength: float | Auto = "auto"
    softness: float | Auto = "auto"
    knee: float | Auto = "auto"
    coupling: float | Auto = "auto"
    noise: float | Auto = "auto"
    scale: int | Auto = "auto"
    scale_across: int | Auto = "auto"

    def __post_init__(self) -> None:
        checked = {
            "support": _support(self.support),
            "taper": checks.number("taper", self.taper, "from 0 to pi/2, in radians", -1e-300, math.pi / 2 + 1e-6),
            "outliers": _switch("outliers", self.outliers),
            "sharpness": checks.number("sharpness", self.sharpness, "from -5 to 5", -5.000001, 5.000001),
            "refine": checks.count("refine", self.refine, 0),
            "positive": _switch("positive", self.positive),
            "volumetric": _flag("volumetric", self.volumetric),
            "learn": _flag("learn", self.learn),
        }
        for name, (wanted, low, high) in _RANGES.items():
            value = getattr(self, name)
            if not (isinstance(value, str) and value == "auto"):
                checked[name] = checks.number(name, value, f"'auto' or a number {wanted}", low, high)
        for name in SCALES:
            value = getattr(self, name)
            if not (isinstance(value, str) and value == "auto"):
                checked[name] = _scale(name, value)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"Settings({', '.join(self._shown())})"

    def __str__(self) -> str:
        # ASTRA passes an option on as its str, and aborts the process if that holds a comma.
        return " ".join(self._shown()) or "defaults"

    def _shown(self) -> list[str]:
        return [
            f"{name}=<mask {'x'.join(map(str, value.shape))}>" if isinstance(value, np.ndarray) else f"{name}={value!r}"
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray) or value != getattr(Settings, name)
        ]

    @property
    def joins_slices(self) -> str | None:
        """The name of a setting for which the slices must be neighbours in one object, if one is on."""
        return "learn" if self.learn else "volumetric" if self.volumetric else None

    @property
    def improves(self) -> bool:
        """Whether anything is asked for beyond one pass of each slice."""
        return self.refine > 0 or self.volumetric or self.learn

    @property
    def cuts_to_hull(self) -> bool:
        """Whether `support` is "hull"."""
        return isinstance(self.support, str) and self.support == "hull"

    @property
    def has_probe(self) -> bool:
        """Whether `gamma`, `width` and `alpha` are all given."""
        return "auto" not in (self.gamma, self.width, self.alpha)

    @property
    def is_fixed(self) -> bool:
        """Whether the probe and any refinement of a single slice are given, so that no noise can move them."""
        return self.has_probe and not (self.refine and "auto" in (self.strength, self.softness, self.knee, self.noise))

    def as_options(self) -> dict[str, Any]:
        """Return the fields as a dict, for ASTRA's `cfg["option"]` or as keywords."""
        return dict(vars(self))

    def _key(self) -> tuple[object, ...]:
        return tuple((v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in vars(self).values())


def changed(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Return `settings` with `changes`, refusing a name that is not a setting."""
    if not isinstance(settings, Settings):
        raise TypeError(f"settings must be a tomodsm.Settings, got {settings!r}; make one with Settings(...)")
    names = list(vars(settings))
    for name in changes:
        if name not in names:
            close = difflib.get_close_matches(str(name).lower(), names, 1)
            hint = f"did you mean {close[0]!r}? " if close else ""
            hint = (
                "it belongs to the geometry, as ParallelBeam(angles, ...); "
                if name in ("center", "pixel_size")
                else hint
            )
            raise UnknownSettingError(f"unknown setting {name!r}; {hint}the settings are {', '.join(names)}")
    return dataclasses.replace(settings, **changes)


def warn_if_idle(settings: Settings) -> None:
    if settings.sharpness and settings.width != "auto" and not (settings.refine or settings.joins_slices):
        warn("sharpness has no effect, since width is given; set width='auto'")
    if settings.positive is True and not settings.refine:
        warn("positive has no effect without refinement; set refine=15")
    idle = [*(() if settings.refine else OF_THE_PRIOR), *(() if settings.refine or settings.learn else ["noise"])]
    if given := [name for name in idle if getattr(settings, name) != "auto"]:
        warn(f"{' and '.join(given)} can have no effect without refinement; set refine=15")
    if not settings.improves and (given := [name for name in SCALES if getattr(settings, name) != "auto"]):
        warn(f"{' and '.join(given)} can have no effect on one pass; set refine=15, volumetric or learn")


def without_idle(settings: Settings, slices_cross: bool) -> Settings:
    """Return the settings with "auto" for each strength that their method has no use for."""
    joins = settings.volumetric or (slices_cross and settings.refine > 0)
    used = dict.fromkeys(OF_THE_PRIOR, settings.refine > 0) | {"noise": settings.refine or settings.learn}
    used |= {"width_across": joins, "coupling": joins and settings.refine}
    used |= {"scale": settings.improves, "scale_across": joins or settings.learn}
    return changed(settings, {name: "auto" for name, is_used in used.items() if not is_used})


def given_or(setting: float | Auto, found: float, digits: int = 3) -> float:
    """Return a setting, or else what was found. That is rounded, so that printed settings give the same image."""
    return float(f"{found:.{digits}g}") if setting == "auto" else setting


def times(setting: float | Auto, factor: float) -> float | Auto:
    """Return a length in another unit. It is rounded, so that the way back gives the same number."""
    return "auto" if setting == "auto" else float(f"{setting * factor:.8g}")


def refuse_unused(settings: Settings, used: tuple[str, ...], where: str) -> None:
    """Refuse any setting that asks for something which `where` does not do."""
    for name, value in vars(settings).items():
        if name not in used and value != getattr(DEFAULTS, name) and value is not False:
            raise ValueError(f"{name} does not apply to {where}, got {value!r}; leave it out")


class UnknownSettingError(TypeError, ValueError):
    """A wrong keyword to Python, and a wrong value to a host that passes options in a dict."""


def _switch(name: str, value: Any) -> bool | Auto:
    if np.ndim(value) == 0 and value in ("auto", 0, 1):  # ASTRA passes booleans as 0 and 1.
        return "auto" if value == "auto" else bool(value)
    raise ValueError(f"{name} must be 'auto', True or False, got {value!r}")


def _flag(name: str, value: Any) -> bool:
    if np.ndim(value) == 0 and value in (0, 1):
        return bool(value)
    raise ValueError(f"{name} must be True or False, got {value!r}")


def _scale(name: str, value: Any) -> int:
    if np.ndim(value) == 0 and value in range(1, LARGEST_SCALE + 1):  # Flags and ASTRA give floats.
        return int(value)
    raise ValueError(f"{name} must be 'auto' or a whole number from 1 to {LARGEST_SCALE}, got {value!r}")


def _support(value: Any) -> str | AnyShape:
    if np.ndim(value) > 0:
        return checks.mask("support", value, (2, 3))
    if value not in (*_SUPPORTS, *_SOLID_SUPPORTS):
        raise ValueError(f"support must be one of {_SUPPORTS} or a boolean mask, got {value!r}")
    return _SOLID_SUPPORTS.get(str(value), str(value))


DEFAULTS = Settings()
PAPER = Settings(gamma=0.4, width=1, alpha=3, support="square", outliers=False)  # From the paper.
"""The paper's settings. They suit an object that fills the square."""
