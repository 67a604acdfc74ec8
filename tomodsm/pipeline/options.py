"""What a user says about the job, beyond how to read the scan and the method's settings."""

import re
from dataclasses import dataclass
from typing import Literal

from tomodsm import backends, checks
from tomodsm.geometry import Beam, FanBeam, ParallelBeam
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The geometry, and what to make of it.

    Parameters
    ----------
    center
        Column index of the rotation axis. By default it is found from the data.
    rows
        Detector rows, counted from 0: one (67), or a range without its end (100:200, 0:2048:64).
    rings
        Remove ring artefacts.
    pixel_size
        Detector pitch. The volume is attenuation per unit of this length.
    source_origin
        For a fan beam, the distance from the source to the axis, in the same unit.
    origin_detector
        For a fan beam, the distance from the axis to the detector.
    size
        Pixels across a slice. By default it spans the detector, or an offset axis's wider field.
    voxel_size
        In the unit of the pitch. By default, one detector pixel at the axis.
    backend
        The back-projector: native (which auto means), tomopy or astra.
    unit
        The unit of the pitch, for viewers such as ImageJ. By default mm, if a pitch is given.
    """

    center: float | None = None
    rows: str | None = None
    rings: bool = False
    pixel_size: float = 1.0
    source_origin: float | None = None
    origin_detector: float | None = None
    size: int | None = None
    voxel_size: float | None = None
    backend: str = "auto"
    unit: Literal["m", "cm", "mm", "um", "nm"] | None = None

    def __post_init__(self) -> None:
        backends.named(self.backend)
        if self.unit not in (None, "m", "cm", "mm", "um", "nm"):
            raise ValueError(f"--unit must be m, cm, mm, um or nm, got {self.unit!r}")
        if (self.source_origin is None) != (self.origin_detector is None):
            raise ValueError("a fan beam needs both --source-origin and --origin-detector, got only one")

    def beam(self, angles: Array, center: float | None) -> Beam:
        if self.source_origin is None or self.origin_detector is None:
            return ParallelBeam(angles, center=center, pixel_size=self.pixel_size)
        return FanBeam(
            angles,
            source_origin=self.source_origin,
            origin_detector=self.origin_detector,
            center=center,
            pixel_size=self.pixel_size,
        )

    def chosen_rows(self, count: int) -> range:
        text = ":" if self.rows is None else str(self.rows).strip()
        if match := re.fullmatch(r"(\d+)|(\d*):(\d*)(?::([1-9]\d*))?", text):
            one, start, stop, step = match.groups()
            rows = range(int(one), int(one) + 1) if one else range(int(start or 0), int(stop or count), int(step or 1))
            if rows and rows.stop <= count:
                return rows
        raise ValueError(f"--rows must be a row from 0 to {count - 1}, or a range within 0:{count}, got {self.rows!r}")


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What the job may use. None of it changes the result.

    Parameters
    ----------
    memory
        The budget, such as 2GB or 500MB; on a cluster, for each task. By default half of
        what the machine or the job's cgroup allows, up to 8GB.
    workers
        Threads. By default every core that the process may use, or one for each task on a cluster.
    scheduler
        Address of a dask.distributed scheduler, whose workers see the same files.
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
