"""All that is found out about a scan before its volume is planned, and how that is kept in a workspace."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tomodsm.calibration.axis import placement_of, rows_of_sample
from tomodsm.calibration.conventions import doubt_geometry
from tomodsm.calibration.results import Calibration
from tomodsm.calibration.search import find_calibration
from tomodsm.calibration.symptoms import symptoms
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.cache import StoredArray
from tomodsm.pipeline.workspace import FORMAT_VERSION, Workspace
from tomodsm.preparation import steps
from tomodsm.preparation.blocks import Block
from tomodsm.preparation.center.search import NoCenterError
from tomodsm.preparation.layout import Placement
from tomodsm.preparation.response import Response
from tomodsm.preparation.scan import Scan
from tomodsm.watcher import doubt, notice

_WITH_ARRAYS = {"drift": steps.BeamPatterns, "wide_rings": steps.WideRings, "metal": steps.MetalCorrection}


@dataclass(frozen=True, eq=False)
class Examination:
    placed: Placement
    calibration: Calibration | None = None

    def applied_to(self, scan: Scan) -> Scan:
        scan = scan.about(self.placed)
        return self.calibration.applied_to(scan) if self.calibration else scan

    def as_record(self) -> dict[str, Any]:
        return self.placed.as_record() | ({"calibration": self.calibration.as_record()} if self.calibration else {})

    def save_in(self, workspace: Workspace) -> None:
        """Its arrays are there already, so only their names are added."""
        held = {name: step for name in _WITH_ARRAYS if (step := getattr(self.calibration, name, None))}
        arrays = {
            name: {part: each.path.name for part, each in vars(step).items() if isinstance(each, StoredArray)}
            for name, step in held.items()
        }
        binning = {"binning": held["metal"].binning} if "metal" in held else {}
        workspace.save("placement", {"format_version": FORMAT_VERSION, "arrays": arrays} | binning | self.as_record())

    @classmethod
    def saved_in(cls, workspace: Workspace) -> "Examination | None":
        """Return what an earlier attempt found, unless its calibration's arrays have since gone."""
        if not (saved := workspace.load("placement")):
            return None
        if "calibration" not in saved:
            return cls(Placement.from_record(saved))
        calibration, folder = Calibration.from_record(saved["calibration"]), workspace.folder / "calibration"
        for name, files in saved["arrays"].items():
            if not all((folder / file).exists() for file in files.values()):
                notice(f"the calibration has gone from {workspace.folder}, and is made again")
                return None
            parts: dict[str, Any] = {part: StoredArray.at(folder / file) for part, file in files.items()}
            if name == "metal":
                parts |= {"response": calibration.response, "binning": tuple(saved["binning"])}
            calibration = dataclasses.replace(calibration, **{name: _WITH_ARRAYS[name](**parts)})
        return cls(Placement.from_record(saved), calibration)


class Alignment(NamedTuple):
    """One that was made before a job, which need not make it again."""

    placed: Placement
    notices: list[str]


def sample_of(scan: Scan, acquired: Acquisition) -> Block:
    """Return the rows that stand for the sample, in a scan as it was saved."""
    views, _, columns = scan.layout.shape
    rows = rows_of_sample(scan)
    if not scan.layout.rays.sinogram_rows:  # Then only their numbers are of use.
        return Block.of(np.empty((len(rows), 0, columns), np.float32), rows, np.zeros(0, int))
    block = scan.mending("auto").read(rows)
    if not acquired.files.logged and (blank := np.count_nonzero((block.repairs == columns).all(axis=0))):
        doubt(f"{blank} of the {views} frames hold only zeros, as when a scan is aborted")
    return block


def examine(scan: Scan, sample: Block, acquired: Acquisition, aligned: Alignment | None = None) -> Examination:
    """Return the axis and any calibration, and doubt the geometry if the views do not fit it."""
    setup, layout = acquired.setup, scan.layout
    for message in aligned.notices if aligned else ():
        notice(message)
    try:
        found = Examination(aligned.placed if aligned else placement_of(scan, sample, acquired.axis))
    except NoCenterError:  # A wrong geometry may be the cause.
        doubt_geometry(scan.about(acquired.axis.as_known(layout)), setup.align, _is_sense_assumed(acquired))
        raise
    if setup.kinds:
        given = Calibration(acquired.findings, response=Response(hardening=setup.hardening()))
        found = Examination(
            found.placed, find_calibration(found.applied_to(scan), setup.kinds, given, acquired.repeated)
        )
    if not layout.given:
        doubt_geometry(found.applied_to(scan), setup.align, _is_sense_assumed(acquired))
    if not setup.kinds:
        has_sinograms = layout.rays.sinogram_rows and not (setup.align or any(acquired.flips))
        values = sample.values if has_sinograms else None
        if seen := symptoms(found.applied_to(scan), sample.rows, values, not setup.rings, not setup.hardening()):
            notice(f"the scan shows {' and '.join(seen)}; --calibrate may give a better volume")
    return found


def _is_sense_assumed(acquired: Acquisition) -> bool:
    """Return whether the angles come from a scanner's header that does not say which way they count."""
    scanner, angles = acquired.files.scanner, acquired.files.angles
    if not scanner or scanner.is_sense_known or not angles:
        return False
    return angles.source in (str(scanner.path), scanner.listed and scanner.listed.source)
