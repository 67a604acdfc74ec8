"""What a user says about the job, beyond how to read the scan and the method's settings."""

import builtins
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tomodsm import backends, checks
from tomodsm.calibration.results import KINDS, checked_kinds
from tomodsm.numerics import machine
from tomodsm.preparation.hardening import checked_coefficients
from tomodsm.preparation.straightening import checked_tilt


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The geometry, and what to make of it.

    Parameters
    ----------
    center
        Column index of the rotation axis. By default it is found from the data.
    rows
        Detector rows, counted from 0: one (67), or a range without its end (100:200, 0:2048:64).
        For laminography, a helix or vectors, they are the volume's slices.
    rings
        Remove stripes, which make rings, even if the scan does not prove that it has any.
    pixel_size
        Detector pitch. The volume is attenuation per unit of this length, or else per pixel.
    source_origin
        For a fan or a cone, the distance from the source to the axis, in the same unit.
    origin_detector
        For a fan or a cone, the distance from the axis to the detector.
    size
        Pixels across a slice. By default it spans the detector, or an offset axis's wider field.
    voxel_size
        In the unit of the pitch. By default, one detector pixel at the axis.
    backend
        The back-projector: native (which auto means), tomopy or astra.
    unit
        The unit of the pitch, for viewers such as ImageJ. By default mm, if a pitch is given.
    columns
        Detector columns to use, as a range without its end (100:1900).
    bin
        Average so many rows and columns of counts. Centres, rows and columns stay in the file's own pixels.
    tilt
        The axis's tilt in degrees, positive if its column rises with the row. By default it is found,
        and corrected if it matters. The centre is that of the middle row.
    align
        Seek each view's shift even if the scan shows no sign of any. Shifts are saved beside the volume.
    delta_beta
        Retrieve the phase by Paganin's method, for a material with this ratio. The pitch is then in mm.
    energy
        For phase retrieval, in keV. By default what the file says.
    distance
        For phase retrieval, from the sample to the detector in mm. By default what the file or the cone says.
    dtype
        How the volume is stored. Integers have one scale, which is in the record.
    range
        LOW:HIGH, the values of the least and the greatest integer. By default those of the whole volume.
    cone
        The beam is a cone, as distances with whole frames also say. With a folder, the geometry may come from a
        .xtekct, .pca or SkyScan .log file in it.
    center_row
        For a cone, the detector row that is level with the source; for laminography, that which sees the
        volume's middle. By default the middle one.
    beam_hardening
        C1,C2,... turns each line integral p into C1 p + C2 p^2 and so on. 1,0.1 is mild.
    laminography
        The degrees by which the rays rise out of the slices, for a plate. 0 is ordinary tomography.
    pitch
        For a helix, how far the source rises in a turn, in the unit of --pixel-size.
    calibrate
        Also correct what rests on an assumption: cupping that the views cannot prove, and a pitch or an angle that is
        a little off. The grey level is then that of thin paths.
    calibrate_only
        The same, but correct only some of geometry,drift,rings,scatter,hardening,metal.
    as_given
        Take the geometry as given, and the frames as measured: correct nothing that was not asked for, and refuse no
        scan for its misfit. The centre is still found if it is not given.
    """

    center: float | None = None
    rows: str | None = None
    rings: bool = False
    pixel_size: float | None = None
    source_origin: float | None = None
    origin_detector: float | None = None
    size: int | None = None
    voxel_size: float | None = None
    backend: str = "auto"
    unit: Literal["m", "cm", "mm", "um", "nm"] | None = None
    columns: str | None = None
    bin: int = 1
    tilt: float | None = None
    align: bool = False
    delta_beta: float | None = None
    energy: float | None = None
    distance: float | None = None
    dtype: Literal["float32", "uint16", "uint8"] = "float32"
    range: str | None = None
    cone: bool = False
    center_row: float | None = None
    beam_hardening: str | None = None
    laminography: float | None = None
    pitch: float | None = None
    calibrate: bool = False
    calibrate_only: str | None = None
    as_given: bool = False

    def __post_init__(self) -> None:
        backends.named(self.backend)
        if self.unit not in (None, "m", "cm", "mm", "um", "nm"):
            raise ValueError(f"--unit must be m, cm, mm, um or nm, got {self.unit!r}")
        if (self.source_origin is None) != (self.origin_detector is None):
            raise ValueError("a fan or a cone needs both --source-origin and --origin-detector, got only one")
        object.__setattr__(self, "bin", checks.count("--bin", self.bin, 1))
        if self.tilt is not None:
            checked_tilt("--tilt", self.tilt)
        self._check_phase()
        self._check_motion()
        if self.hardening() and self.calibrate_only and "hardening" in self.kinds:
            raise ValueError("--beam-hardening gives what --calibrate-only hardening would find; leave one out")
        _ = self.kinds
        if self.dtype not in ("float32", "uint16", "uint8"):
            raise ValueError(f"--dtype must be float32, uint16 or uint8, got {self.dtype!r}")
        if self.limits() and self.dtype == "float32":
            raise ValueError(f"--range is for integers, got {self.range}; add --dtype uint8 or uint16")

    def _check_phase(self) -> None:
        for flag, value in (
            ("--delta-beta", self.delta_beta),
            ("--energy", self.energy),
            ("--distance", self.distance),
        ):
            if value is not None and checks.positive(flag, value) and self.delta_beta is None:
                raise ValueError(f"{flag} is for phase retrieval, got {value:g}; add --delta-beta, or leave it out")
        if self.delta_beta is not None and self.unit not in (None, "mm"):
            raise ValueError(f"with --delta-beta all lengths are in mm, got --unit {self.unit}; leave it out")

    def _check_motion(self) -> None:
        if self.laminography is not None:
            checks.number("--laminography", self.laminography, "in degrees, from -88 to 88", -88.001, 88.001)
        if self.pitch is not None:
            checks.number("--pitch", self.pitch)
        if self.laminography is not None and self.pitch is not None:
            raise ValueError("--laminography and --pitch cannot be combined; give that trajectory with --vectors")
        if self.moves and self.align:
            raise ValueError("--align needs a circular scan; leave it out, and give any known shifts with --vectors")

    @property
    def moves(self) -> bool:
        """Whether the circle is tilted, or rises."""
        return bool(self.laminography or self.pitch)

    @property
    def pixel(self) -> float:
        """The detector's pitch. If none is given, lengths are in pixels."""
        return 1.0 if self.pixel_size is None else self.pixel_size

    @property
    def kinds(self) -> tuple[str, ...]:
        """Those that calibration is asked for."""
        if self.calibrate_only is None:
            return KINDS if self.calibrate else ()
        return checked_kinds("--calibrate-only", self.calibrate_only)

    def hardening(self) -> tuple[float, ...]:
        """Return the coefficients of `beam_hardening`."""
        if self.beam_hardening is None:
            return ()
        try:
            values = [float(each) for each in str(self.beam_hardening).split(",")]
        except ValueError:
            raise ValueError(f"--beam-hardening must be numbers such as 1,0.1, got {self.beam_hardening!r}") from None
        return checked_coefficients("--beam-hardening", values)

    def limits(self) -> tuple[float, float] | None:
        """Return the two ends of `range`."""
        if self.range is None:
            return None
        try:
            low, high = map(float, str(self.range).split(":"))
        except ValueError:
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise ValueError(f"--range must be LOW:HIGH, two rising numbers, got {self.range!r}")
        return low, high

    def chosen_columns(self, count: int) -> builtins.range:
        if match := re.fullmatch(r"(\d*):(\d*)", ":" if self.columns is None else str(self.columns).strip()):
            columns = range(int(match[1] or 0), int(match[2] or count))
            if len(columns) >= min(count, 2) and columns.stop <= count:
                return columns
        raise ValueError(f"--columns must be a range of two or more within 0:{count}, got {self.columns!r}")

    def chosen_rows(self, count: int) -> builtins.range:
        text = ":" if self.rows is None else str(self.rows).strip()
        if match := re.fullmatch(r"(\d+)|(\d*):(\d*)(?::([1-9]\d*))?", text):
            one, start, stop, step = match.groups()
            rows = range(int(one), int(one) + 1) if one else range(int(start or 0), int(stop or count), int(step or 1))
            if rows and rows.stop <= count:
                return rows
        raise ValueError(f"--rows must be a row from 0 to {count - 1}, or a range within 0:{count}, got {self.rows!r}")


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What the job may use. None of it changes the result, unless refinement must work in thinner slabs.

    Parameters
    ----------
    memory
        The budget, such as 2GB or 500MB; on a cluster, for each task. By default half of
        what the machine or the job's cgroup allows, up to 8GB.
    workers
        Threads. By default every core that the process may use, or one for each task on a cluster.
    scheduler
        The scheduler file (NAME.json) or the address of a dask.distributed scheduler, whose workers see the same files.
    """

    memory: str | None = None
    workers: int | None = None
    scheduler: str | None = None

    @property
    def threads(self) -> int:
        return checks.workers(1 if self.scheduler and self.workers is None else self.workers)

    @property
    def budget(self) -> float:
        if self.memory is None:
            return min(machine.memory() / 2, 8e9)
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([kmgt])(i?)b?", str(self.memory).strip().lower())
        if not match or not float(match[1]):
            raise ValueError(f"--memory must be a size with its unit, such as 2GB or 500MB, got {self.memory!r}")
        return float(match[1]) * (1024 if match[3] else 1000) ** ("kmgt".index(match[2]) + 1)


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What to do about the output, and what to take from earlier runs.

    Parameters
    ----------
    overwrite
        Replace an existing output.
    resume
        Go on with an unfinished run.
    measure
        Print and record the noise, the smallest pore that keeps half of its contrast, and the resolution.
    like
        An earlier volume, whose geometry, preparation, calibration, strengths and model are repeated.
    strict
        Stop with an error, before the slices are made, if the centre, the geometry or another choice is in doubt.
    quiet
        Show no progress.
    model
        Use the NAME.model.npz that --learn saved for a like scan, instead of training.
    """

    overwrite: bool = False
    resume: bool = False
    measure: bool = False
    like: Path | None = None
    strict: bool = False
    quiet: bool = False
    model: Path | None = None
