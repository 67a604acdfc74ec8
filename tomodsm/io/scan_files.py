"""A raw scan as found in files, and what a user may say about how to read them."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from tomodsm.axes import Array, Indices, PerView, Shifts, Vector
from tomodsm.checks import TooLargeError
from tomodsm.io.frames import Frames
from tomodsm.io.inventory import Inventory
from tomodsm.io.stated import Stated

# Limits:
MOST_FRAMES = 200_000
MOST_PIXELS = 32_768  # Rows, and columns.
MOST_BYTES = 8e12
FIELDS = ("flats", "darks")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a scan, where its files do not say.

    Parameters
    ----------
    data
        The projections: a dataset in an HDF5 file, or a pattern such as 'tomo_*.tif' in a folder.
    flats
        Flat fields: a dataset in the same file, an image, .npy or HDF5 file (or FILE::DATASET), a folder
        of images, or a pattern such as 'ob_*.tif'.
    darks
        Dark fields, likewise.
    image_key
        Dataset that marks each frame as 0 (projection), 1 (flat), 2 (dark) or else unused.
    angles
        0:180 (end excluded), 0..360 (both ends included), 0:180:0.5 (with a step), a text
        file, or a dataset in the same file.
    angle_unit
        By default what the file says, and else degrees.
    logged
        The data are line integrals already: no flats, darks or logarithm.
    sinogram_order
        A 3D array is (row, view, column), not (view, row, column).
    axis
        Which way the rotation axis runs in the frames. If horizontal, their rows and columns are
        exchanged first, and every other flag counts them so. as-saved ignores the axis that a tilt series states.
    bright_field
        The frames of an MRC tilt series are darker where the sample is denser. For dark field, give --logged.
        By default it is told from the frames.
    views
        The projections to use, counted from 0, as a range without its end (1000:2000, 0:1800:2).
    skip_views
        Projections to leave out, counted likewise (3,17,40:45).
    vectors
        Instead of angles, a text or .npy file with ASTRA's twelve numbers for each view. Add --cone if they
        start with a source.
    """

    data: str | None = None
    flats: str | None = None
    darks: str | None = None
    image_key: str | None = None
    angles: str | None = None
    angle_unit: Literal["degrees", "radians"] | None = None
    logged: bool = False
    sinogram_order: bool = False
    axis: Literal["vertical", "horizontal", "as-saved"] = "vertical"
    bright_field: bool = False
    views: str | None = None
    skip_views: str | None = None
    vectors: str | None = None

    def __post_init__(self) -> None:
        if self.vectors and (self.angles or self.angle_unit):
            raise ValueError("--vectors takes the place of --angles and --angle-unit; give one or the other")
        if self.bright_field and self.logged:
            raise ValueError("--bright-field frames are counts, and --logged ones are not; give one or the other")
        if self.axis not in ("vertical", "horizontal", "as-saved"):
            raise ValueError(f"--axis must be vertical or horizontal, or else as-saved, got {self.axis!r}")

    def refuse_layouts(self, path: Path) -> None:
        """For a file that says how its frames lie."""
        if self.data or self.image_key or self.sinogram_order or self.axis != "vertical":
            raise ValueError(
                f"{path.name} fixes the layout; leave out --data, --image-key, --sinogram-order and --axis"
            )

    def refuse_datasets(self, path: Path) -> None:
        """For what is no HDF5 file."""
        if self.image_key or (self.data and not path.is_dir()):
            raise ValueError(
                f"--data and --image-key name datasets in an HDF5 file, and {path} is not one; leave them out"
            )


@dataclass(frozen=True)
class AngleList:
    values: PerView
    source: str
    unit: str | None = None


@dataclass(frozen=True, eq=False)
class StatedShifts:
    values: Shifts  # By which each view has moved, in the frames' pixels.
    source: str
    is_sign_known: bool = False  # Whether other readers confirm it.


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """The beam as a scanner's header describes it. Lengths are in mm, and angles in degrees. 0 is not stated."""

    path: Path
    source_origin: float  # 0 for a parallel beam.
    origin_detector: float
    pixel_size: float
    source_offset: float = 0  # The row that is level with the source, less the middle row.
    # These are for frames that lie in files of their own:
    folder: Path = Path()
    pattern: str = ""  # Of their names.
    shape: tuple[int, int] = (0, 0)
    views: int = 0
    white: float = 0  # The counts in air, of frames that are divided by their flat field already.
    first_angle: float = 0
    step: float = 0
    shifts: StatedShifts | None = None
    listed: AngleList | None = None  # The stage's own angles.
    unused: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    part: int = 0  # Of a connected scan, from 1.
    parts: str = ""  # The headers of all its parts, in words.
    drift_tables: list[Path] = field(default_factory=list)
    is_flattened: bool = True  # Whether the scanner has divided the frames by their flat field.
    is_sense_known: bool = True  # Whether other readers confirm which way the stage turns.
    is_offset_known: bool = True  # Whether they agree on the sign of `source_offset`.


class OtherFiles(str):
    """A line that names unused files beside a scan. They may be private, so a volume records only their number."""

    files: int

    @classmethod
    def of(cls, line: str, files: int = 1) -> "OtherFiles":
        named = cls(line)
        named.files = files
        return named


@dataclass
class ScanFiles:
    """Where the frames are. Nothing large is read until it is asked for."""

    path: Path
    kind: str
    projections: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    angles: AngleList | None = None
    vectors: Array | None = None  # (view, 12), in their place.
    logged: bool = False
    contrast: str = ""  # Of a tilt series with no flat field: which kind it is taken as, and why.
    holds_counts: bool = False  # Whether the format rules out line integrals.
    problem: str = ""  # What must be settled before the frames can be used. It does not stop `info`.
    gap: str = ""  # If the frames' numbers jump: where, and what to do.
    part_only: str = ""  # The same, if they are one part of a connected scan, and the whole was asked for.
    views: Indices | None = None  # The projections' places among the file's, if only some are used.
    scanner: Scanner | None = None
    shifts: StatedShifts | None = None
    tilt: Stated | None = None  # The axis's angle in the frames, in degrees.
    pitch: Stated | None = None  # Of a helix, in mm.
    times: PerView | None = None  # When each projection was taken, in seconds from any start.
    flat_times: Vector | None = None  # When each flat was taken, in views from the first, if that is known and differs.
    stated: dict[str, Stated] = field(default_factory=dict)  # Any of "pixel_size", "energy" and "distance".
    files: list[Path] = field(default_factory=list)  # Others that are read than those of the frames.
    unused: list[str] = field(default_factory=list)  # Files, frames and datasets, each with the reason.
    angle_files: list[Path] = field(default_factory=list)  # Those in a folder that are named as lists of angles.
    other_files: list[Path] = field(default_factory=list)  # All in a folder that are not images.
    inventories: dict[tuple[Path, ...], Inventory] = field(default_factory=dict)  # A scan's time frames share these.

    @property
    def view_numbers(self) -> Indices:
        """Each projection's index as users count it."""
        return np.arange(self.projections.shape[0]) if self.views is None else self.views

    @property
    def inventory(self) -> Inventory:
        """That of all that is read."""
        stacks = [frames for frames in (self.projections, self.flats, self.darks) if frames]
        if (key := (*self.files, *(frames.files[0] for frames in stacks if frames.files))) not in self.inventories:
            self.inventories[key] = Inventory([*self.files, *(path for frames in stacks for path in frames.files)])
        return self.inventories[key]


def check_size(where: str, shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse a declared (frame, row, column) size that is empty or past the limits."""
    if not math.prod(shape):
        raise ValueError(f"{where} is empty: its shape is {shape}")
    if shape[0] > MOST_FRAMES or max(shape[1:]) > MOST_PIXELS or math.prod(shape) * itemsize > MOST_BYTES:
        raise TooLargeError(
            f"{where} declares {' x '.join(map(str, shape))} values; the limit is {MOST_FRAMES} frames of "
            f"{MOST_PIXELS} x {MOST_PIXELS}, and {MOST_BYTES / 1e12:g} TB in all; split or bin the scan"
        )
