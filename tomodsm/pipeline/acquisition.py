"""A scan's files and what the user says about them, checked and put together before any work."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm import backends, checks
from tomodsm.axes import PerView, Shifts
from tomodsm.calibration.axis import KnownAxis
from tomodsm.calibration.conventions import AS_STATED, Convention
from tomodsm.calibration.results import Calibration
from tomodsm.engine.plan import Plan
from tomodsm.geometry import AnyBeam, FanBeam, ParallelBeam
from tomodsm.geometry.orbits import Orbit
from tomodsm.geometry.vector_beam import pixel_of, running_on, views_numbered
from tomodsm.io.angles import radians
from tomodsm.io.reader import Opener
from tomodsm.io.scan_files import Reading, ScanFiles
from tomodsm.pipeline import motion
from tomodsm.pipeline.opening import open_files
from tomodsm.pipeline.options import Setup
from tomodsm.pipeline.stated_shifts import checked_shifts
from tomodsm.preparation import rings
from tomodsm.preparation.layout import Layout, Region
from tomodsm.preparation.phase import blur_length
from tomodsm.settings import Settings
from tomodsm.watcher import doubt

_FOR_PHASE = {"energy": "keV", "distance": "mm", "pixel_size": "mm"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Acquisition:
    path: Path
    reading: Reading
    given: Setup
    convention: Convention  # By which the files and those two are understood.
    files: ScanFiles
    setup: Setup  # With that, and with what a cone and phase retrieval take from the files.
    layout: Layout  # About the centre that was given, or else about the middle.
    flips: tuple[bool, bool]  # Whether the rows, and the columns, are taken in reverse.
    shifts: Shifts | None  # That the file states, as far as its frames bear them out.
    repeated: Calibration | None = None  # Another scan's, which this one is to share.

    @classmethod
    def of(
        cls,
        path: Path,
        reading: Reading,
        given: Setup,
        opener: Opener | None = None,
        convention: Convention = AS_STATED,
    ) -> "Acquisition":
        axis = {"horizontal": "vertical"}.get(reading.axis, "horizontal") if convention.is_turned else reading.axis
        files = open_files(path, dataclasses.replace(reading, axis=axis), given.cone, opener)  # type: ignore[arg-type]
        angles = radians(files, reading) if files.vectors is None else np.zeros(len(files.vectors))
        setup = motion.with_stated_pitch(given, files)
        angles = running_on(angles, files.view_numbers) if setup.pitch else angles
        if files.problem:
            raise ValueError(files.problem)
        _refuse_incomplete(files, setup.as_given)
        if files.vectors is not None and reading.axis == "horizontal":  # They describe the frames as saved.
            files.vectors = files.vectors[:, [0, 1, 2, 3, 4, 5, 9, 10, 11, 6, 7, 8]]
        setup = _with_convention(setup, files, convention)
        setup = _with_cone(setup, files) if files.vectors is None else motion.with_vectors(setup, files)
        setup = _with_phase(setup, files)
        layout = _layout_of(files, 0 - angles if convention.is_reversed else angles, setup)
        with views_numbered(files.view_numbers):
            layout, flips = (layout, (False, False)) if files.vectors is None else _by_vectors(layout, files, setup)
            _ = layout.projector
        stated = {"path": path, "reading": reading, "given": given, "convention": convention, "files": files}
        return cls(**stated, setup=setup, layout=layout, flips=flips, shifts=checked_shifts(files)).with_setup(setup)  # type: ignore[arg-type]

    def with_convention(self, convention: Convention) -> "Acquisition":
        if convention == self.convention:
            return self
        other = Acquisition.of(self.path, self.reading, self.given, convention=convention)
        return dataclasses.replace(other, repeated=self.repeated)

    @property
    def open_to_doubt(self) -> set[str]:
        """The fields of a `Convention` in which it may be wrong."""
        files, given = self.files, self.given
        is_laid_out = files.scanner or files.tilt or files.kind == "Zeiss" or self.reading.axis == "as-saved"
        may_turn = not (is_laid_out or given.columns or given.center_row is not None or self.reading.sinogram_order)
        is_cone_implied = not (given.cone or files.scanner or self.layout.moves)
        doubted = {"is_reversed": True, "motion": True, "is_turned": may_turn, "is_stack": is_cone_implied}
        return {name for name, is_doubted in doubted.items() if is_doubted}

    def with_setup(self, setup: Setup) -> "Acquisition":
        """Return it with other steps of preparation, or other rows. The geometry stays."""
        setup, layout = _with_phase(setup, self.files), self.layout
        if setup.pixel != self.setup.pixel:  # Phase retrieval has taken it from the file.
            layout = layout.with_beam(pixel_size=setup.pixel * layout.region.across)
        acquired = dataclasses.replace(self, setup=setup, layout=layout)
        views, rows, columns = self.layout.shape
        if setup.tilt and rows == 1:
            raise ValueError(f"--tilt needs several rows, and there is one, got {setup.tilt:g}; leave it out")
        if setup.rings and min(views, columns) < rings.FEWEST:
            raise ValueError(
                f"--rings needs at least {rings.FEWEST} views and columns, got {views, columns}; leave it out"
            )
        _ = acquired.blur, acquired.rows  # Which refuse bad values.
        return acquired

    @property
    def rows(self) -> range:
        """Those that are asked for."""
        layout = self.layout
        more = layout.projector.numbered_rows - layout.shape[1]
        count = self.files.projections.shape[1] + more * layout.region.down
        return layout.region.our_rows(self.setup.chosen_rows(count), count)

    @property
    def blur(self) -> float:
        """The length of the phase filter in our pixels, or 0."""
        setup, across = self.setup, self.layout.region.across
        if not (setup.delta_beta and setup.energy and setup.distance):
            return 0.0
        # A point source magnifies the sample, which is then like a smaller distance and pixel (Fresnel scaling).
        pixel = pixel_of(self.layout.beam) / across
        distance = setup.distance * pixel / setup.pixel
        return blur_length(setup.delta_beta, setup.energy, distance, pixel, self.files.projections.shape[2]) / across

    @property
    def axis(self) -> KnownAxis:
        stated = self.files.tilt.value if self.files.tilt and self.layout.shape[1] > 1 else None
        return KnownAxis(self.setup.center, self.setup.tilt, stated, self.shifts, self.setup.align)

    @property
    def stated_pixel(self) -> float | None:
        """The pitch in nm that a tilt series states, if no flag gives one. It labels voxels, and scales no value."""
        stated = self.files.stated.get("pixel_size")
        is_free = self.files.kind.startswith("MRC") and not (self.setup.pixel_size or self.setup.unit)
        return float(f"{stated.value / 10:.6g}") if stated and is_free else None

    @property
    def unit(self) -> str:
        """That of the voxels' size."""
        return "nm" if self.stated_pixel else self.setup.unit or ("mm" if self.setup.pixel_size else "pixel")

    def draft(self, layout: Layout, settings: Settings) -> Plan:
        return Plan.draft(layout.projector, settings, backends.named(self.setup.backend))


def _refuse_incomplete(files: ScanFiles, as_given: bool) -> None:
    """Refuse frames that are only part of their scan. With a list of angles, one a frame, a gap does no harm."""
    has_list = files.vectors is not None or (
        files.angles and Path(files.angles.source) in files.files and not files.scanner
    )
    for problem in filter(None, (files.part_only, None if has_list else files.gap)):
        if not as_given:
            raise ValueError(f"{problem}, or add --as-given to go on")
        doubt(problem)


def _with_convention(setup: Setup, files: ScanFiles, convention: Convention) -> Setup:
    """Return the setup as the convention has it. Distances with whole frames mean a cone."""
    changes: dict[str, Any] = {
        name: float(f"{value * convention.motion:.6g}")
        for name in ("pitch", "laminography")
        if (value := getattr(setup, name)) and convention.motion != 1
    }
    _, rows, columns = files.projections.shape
    if setup.source_origin and files.vectors is None and not (setup.as_given or convention.is_stack):
        # The rows by which the outermost rays rise on their way through the sample.
        rise = (rows - 1) / 2 * columns * setup.pixel / (setup.source_origin + (setup.origin_detector or 0))
        changes["cone"] = setup.cone or rise >= setup.bin
    if convention.is_turned and setup.center is not None and setup.center > columns - 1:
        changes["center"] = None
    return dataclasses.replace(setup, **changes)


def _layout_of(files: ScanFiles, angles: PerView, setup: Setup) -> Layout:
    _, count, columns = files.projections.shape
    chosen = setup.chosen_columns(columns)
    if setup.bin > 1 and (len(chosen) < 2 * setup.bin or 1 < count < setup.bin):
        raise ValueError(f"--bin must leave a row of two pixels, of {count} x {len(chosen)}, got {setup.bin}")
    region = Region(chosen, min(setup.bin, count), setup.bin)
    shape = len(angles), count // region.down, len(chosen) // region.across
    center = None if setup.center is None else region.our_column(setup.center)
    if center is not None and not 0 <= center <= shape[2] - 1:
        last = region.file_column(shape[2] - 1)
        raise ValueError(
            f"center must be a column index on the detector, {region.first:g} to {last:g}, got {setup.center:g}"
        )
    row_beam: ParallelBeam | FanBeam = ParallelBeam(angles, center=center, pixel_size=setup.pixel)
    if setup.source_origin is not None and setup.origin_detector is not None:
        distances = {"source_origin": setup.source_origin, "origin_detector": setup.origin_detector}
        row_beam = FanBeam(angles, **distances, center=center, pixel_size=setup.pixel)
    return Layout(
        shape=shape,
        region=region,
        row_beam=dataclasses.replace(row_beam, pixel_size=setup.pixel * region.across),
        is_cone=setup.cone,
        center_row=None if setup.center_row is None else min(region.our_row(setup.center_row), shape[1] - 0.5),
        laminography=setup.laminography,
        pitch=setup.pitch,
        size=setup.size,
        voxel_size=setup.voxel_size,
    )


def _by_vectors(layout: Layout, files: ScanFiles, setup: Setup) -> tuple[Layout, tuple[bool, bool]]:
    """Return the layout of a file of vectors, and the frames' flips. It is a circle if flips alone make it one."""
    listed = motion.listed(files, setup, layout.region)
    orbit = Orbit.of(listed, layout.shape[1:])
    beam: AnyBeam = listed
    flips = False, False
    if orbit and orbit.plane.shifts is None:
        beam, flips = orbit.aligned_beam(listed), (orbit.upside_down, orbit.plane.mirrored)
    layout = dataclasses.replace(layout, given=beam)
    return layout.with_beam(angles=layout.projector.scan.angles), flips


def _with_cone(setup: Setup, files: ScanFiles) -> Setup:
    """Return the setup with all that a cone needs, if it is one. Flags come before a scanner's header."""
    scanner, rows = files.scanner, files.projections.shape[1]
    is_path = setup.pitch is not None or setup.laminography is not None  # Even at zero, whole frames are meant.
    if setup.center_row is not None:
        checks.number("--center-row", setup.center_row, f"a row on the detector, 0 to {rows - 1}", -0.501, rows - 0.499)
    if scanner and setup.unit not in (None, "mm"):
        raise ValueError(f"the lengths in {scanner.path.name} are in mm, got --unit {setup.unit}; leave it out")
    if scanner and setup.pixel_size is None:
        setup = dataclasses.replace(setup, pixel_size=scanner.pixel_size, unit="mm")
    scanner = scanner if scanner and scanner.source_origin else None
    if not (scanner or setup.cone or (is_path and setup.source_origin)):
        if setup.center_row is not None and not setup.moves:
            raise ValueError(f"--center-row is for a cone beam, got {setup.center_row:g}; add --cone, or leave it out")
        return setup
    found: dict[str, Any] = {"cone": True}
    if setup.center_row is None:
        found["center_row"] = round((rows - 1) / 2 + (scanner.source_offset if scanner else 0), 3)
        if scanner and not scanner.is_offset_known and abs(scanner.source_offset) >= 0.5:
            doubt(
                f"no two readers agree on the sign of the detector's offset in {scanner.path.name}, so the source's "
                f"row, {found['center_row']:g}, is unsure; if slices far from it are blurred, try --center-row "
                f"{rows - 1 - found['center_row']:g}"
            )
    if scanner and setup.source_origin is None:
        found |= {"source_origin": scanner.source_origin, "origin_detector": scanner.origin_detector}
    setup = dataclasses.replace(setup, **found)
    if setup.source_origin is None:
        raise ValueError(
            "--cone needs --source-origin, --origin-detector and --pixel-size, or a scanner's .xtekct, .pca or .log "
            "beside the frames"
        )
    checks.number("--center-row", setup.center_row, f"a row on the detector, 0 to {rows - 1}", -0.501, rows - 0.499)
    return setup


def _with_phase(setup: Setup, files: ScanFiles) -> Setup:
    """Return the setup with all that phase retrieval needs, if it asks for that."""
    if setup.delta_beta is None:
        return setup
    if setup.origin_detector and not setup.distance:
        setup = dataclasses.replace(setup, distance=setup.origin_detector)
    # With a point source, the flags are lengths at the detector.
    magnification = 1 + (setup.origin_detector or 0) / (setup.source_origin or 1)
    found, missing = {}, []
    for name, unit in _FOR_PHASE.items():
        if getattr(setup, name) is None:
            stated = files.stated.get(name)
            if stated and (value := stated.converted(is_energy=unit == "keV")):
                found[name] = value * (magnification if stated.is_at_sample else 1)
            else:
                missing.append(
                    f"--{name.replace('_', '-')} in {unit}" + f" (its {stated} has no known unit)" * bool(stated)
                )
    if missing:
        raise ValueError(f"--delta-beta needs what {files.path.name} does not give; add {' and '.join(missing)}")
    return dataclasses.replace(setup, **found)  # type: ignore[arg-type]
