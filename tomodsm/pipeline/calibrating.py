"""Calibrate a scan in files, or say that it would help."""

from dataclasses import dataclass, replace

import numpy as np

from tomodsm.axes import Indices, Projection, Projections, Sinograms
from tomodsm.calibration.response import Response
from tomodsm.calibration.results import Calibration
from tomodsm.geometry import AnyBeam, BeamGeometry
from tomodsm.pipeline import copies
from tomodsm.pipeline.acquisition import Placement
from tomodsm.pipeline.fields import saved_fields
from tomodsm.pipeline.preparer import Preparer
from tomodsm.pipeline.workspace import remove
from tomodsm.preparation import steps
from tomodsm.preparation.calibrating import find_calibration
from tomodsm.preparation.symptoms import symptoms
from tomodsm.watcher import notice

_BEFORE_THE_FIT = steps.LineIntegrals, steps.DeadPixels, steps.DeadRows, steps.Patterns, steps.Stripes
_UPRIGHT = steps.Phase, steps.Straightening, steps.Flipping


def calibrated(preparer: Preparer, placed: Placement) -> Placement:
    """Return the placement with all that the setup allows calibration to find."""
    acquired, workspace = preparer.acquired, preparer.workspace
    for path in (workspace.folder / "calibration").iterdir():  # Of an attempt that was cut short.
        remove(path)
    given = Calibration(acquired.findings, response=Response(hardening=acquired.setup.hardening()))
    found = find_calibration(_InFiles.of(preparer, placed), acquired.setup.kinds, given, acquired.repeated)
    if isinstance(frames := found.metal and found.metal.frames, np.memmap):
        frames.flush()
    return replace(placed, calibration=copies.saved_calibration(found, workspace))


def suggest_calibration(preparer: Preparer, placed: Placement, rows: Indices, sample: Sinograms | None) -> None:
    """Give one notice if a quick look finds what it would correct. `sample` has those rows, if they are sinograms."""
    scan, setup = _InFiles.of(preparer, placed), preparer.acquired.setup
    if seen := symptoms(scan, rows, sample, stripes=not setup.rings, cupping=not setup.hardening()):
        notice(f"the scan shows {' and '.join(seen)}; --calibrate may give a better volume")


@dataclass(eq=False)
class _InFiles:
    """The `Calibrated` of a job."""

    preparer: Preparer
    placed: Placement
    beam: AnyBeam
    geometry: BeamGeometry
    flat_count: int
    workers: int

    @classmethod
    def of(cls, preparer: Preparer, placed: Placement) -> "_InFiles":
        acquired = preparer.acquired
        flats = acquired.files.flats.shape[0] if acquired.files.flats and not acquired.files.logged else 0
        geometry = acquired.projector(placed.center).geometry
        return cls(preparer, placed, acquired.beam(placed.center), geometry, flats, preparer.budget.threads)

    def flat(self, number: int, rows: Indices) -> Projection:
        acquired, region = self.preparer.acquired, self.preparer.acquired.region
        fields = saved_fields(acquired, self.preparer.workspace)
        assert acquired.files.flats
        listed = [steps.LineIntegrals(fields, region.down, region.across), steps.DeadPixels()]
        wanted = steps.needed(listed, rows, np.zeros(1, int))
        frame = acquired.files.flats.read(wanted[0], [number])[..., region.columns.start : region.columns.stop]
        block = steps.Block.of(frame.swapaxes(0, 1).astype(np.float32), *wanted)
        return steps.applied(listed, block, rows, wanted[1]).values[:, 0]

    def read(self, found: Calibration, rows: Indices, views: Indices, upright: bool = False) -> Sinograms:
        so_far = copies.saved_calibration(found, self.preparer.workspace)
        scan = self.preparer.scan(replace(self.placed, calibration=so_far))
        kinds = _BEFORE_THE_FIT + (_UPRIGHT if upright else ())
        return scan.through([step for step in scan.steps() if isinstance(step, kinds)], rows, views).values

    def room_for_metal(self, shape: tuple[int, int, int]) -> Projections:
        path = copies.calibration_file(self.preparer.workspace, "metal", 0)
        return np.lib.format.open_memmap(path, "w+", np.float16, shape)
