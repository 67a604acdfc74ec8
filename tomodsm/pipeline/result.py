"""What a run made, as its caller is told."""

from dataclasses import dataclass
from pathlib import Path

from tomodsm.calibration.results import Finding
from tomodsm.engine.quality import Quality
from tomodsm.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Result:
    """What a run made.

    Attributes
    ----------
    output, preview, shifts
        The volume, the picture of it, and the table of shifts if the views were aligned.
    shape
        (slices, rows, columns).
    center, tilt
        The axis's column in the file's own pixels, and its tilt in degrees.
    settings
        As used, with the probe that was chosen.
    repaired
        The number of pixels that were repaired, or None if the output was finished already.
    roles
        What was read as what, as from `describe`.
    phase
        The values used for phase retrieval.
    range, clipped
        For integers, what the least and the greatest stand for, and the share of the voxels beyond that.
    cone
        A cone beam's distances, pitch and `center_row`.
    model, held_out
        With `learn`, the saved denoiser; and its `error` on held-out views, the `error_without` it, and
        its `share` of the result.
    trajectory
        Unless it is a circle: `laminography`, `pitch` or `vectors`, with its value.
    calibration
        A `Finding` for each correction that was made. None if there were none, and calibration was not asked for.
    quality, unit
        If they were measured, the noise, the smallest pore and the resolution; and the unit of lengths.
    notices, doubts
        All that was said of the run, and those of them that say that the volume may be wrong.
    """

    output: Path
    preview: Path
    shape: tuple[int, ...]
    center: float
    settings: Settings
    repaired: int | None
    roles: str = ""
    tilt: float = 0.0
    shifts: Path | None = None
    phase: dict[str, float] | None = None
    range: tuple[float, float] | None = None
    clipped: float | None = None
    cone: dict[str, float] | None = None
    model: Path | None = None
    held_out: dict[str, float] | None = None
    trajectory: dict[str, float | str] | None = None
    calibration: tuple[Finding, ...] | None = None
    quality: Quality | None = None
    unit: str = "pixel"
    notices: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def summary(self) -> str:
        """Return what the command prints of it."""
        lines = {name: str(value) for name, value in (self.trajectory or {}).items()}
        if "vectors" not in lines:
            lines["center"] = repr(self.center)
        if self.tilt:
            lines["tilt"] = f"{self.tilt!r} degrees"
        if self.cone:
            lines["cone"] = (
                "source-origin {source_origin:g}, origin-detector {origin_detector:g}, pixel-size {pixel_size:g}, "
                "center-row {center_row:g}"
            ).format(**self.cone)
        if self.phase:
            layout = "delta/beta {delta_beta:g}, {energy:g} keV, distance {distance:g} mm, pixels of {pixel_size:g} mm"
            lines["phase"] = layout.format(**self.phase)
        if self.calibration is not None:  # Each correction was told as it was made.
            kinds = dict.fromkeys(each.kind for each in self.calibration)
            lines["corrected"] = ", ".join(kinds) or "nothing: calibration found no fault"
        lines["settings"] = str(self.settings)
        if self.held_out:
            other = "refinement alone" if self.settings.refine else "one pass"
            lines["held out"] = "error {error:.4g} learnt, {error_without:.4g} by ".format(**self.held_out) + other
        if self.quality:
            lines["measured"] = f"{self.quality.in_words(self.unit)}, without the instrument's own blur and artefacts"
            lines["resolves"] = self.quality.resolution_in_words(self.unit)
        if self.repaired is not None:
            lines["repaired"] = f"{self.repaired} dead or non-positive pixels"
        if self.range:
            lines["range"] = "{:g} to {:g}".format(*self.range)
        if self.clipped is not None:
            lines["clipped"] = f"{100 * self.clipped:.3g}% of the voxels"
        lines["volume"] = f"{self.output} ({' x '.join(map(str, self.shape))})"
        lines["preview"] = str(self.preview)
        if self.shifts:
            lines["shifts"] = str(self.shifts)
        if self.model:
            lines["model"] = str(self.model)
        finished = "the output was finished already\n" * (self.repaired is None)
        return finished + "\n".join(f"{name:9} {value}" for name, value in lines.items())
