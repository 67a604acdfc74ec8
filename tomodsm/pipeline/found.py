"""What examining a scan has found, and how that is kept in a workspace."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from tomodsm.calibration.conventions import AS_STATED, Convention
from tomodsm.calibration.results import Calibration
from tomodsm.pipeline.cache import StoredArray
from tomodsm.pipeline.workspace import FORMAT_VERSION, Workspace
from tomodsm.preparation import steps
from tomodsm.preparation.layout import Placement
from tomodsm.preparation.scan import Scan
from tomodsm.watcher import notice

_WITH_ARRAYS = {"drift": steps.BeamPatterns, "wide_rings": steps.WideRings, "metal": steps.MetalCorrection}


@dataclass(frozen=True, eq=False)
class Found:
    convention: Convention
    placed: Placement
    is_aligned: bool
    calibration: Calibration  # Its findings include those of the geometry.

    def applied_to(self, scan: Scan) -> Scan:
        """The scan is as it was saved, by this convention."""
        return self.calibration.applied_to(scan.about(self.placed))

    def as_record(self) -> dict[str, Any]:
        record = self.placed.as_record() | {"calibration": self.calibration.as_record()}
        if self.is_aligned:
            record["aligned"] = True
        if self.convention != AS_STATED:
            record["convention"] = self.convention._asdict()
        return record

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Found":
        """Return it without its arrays."""
        calibration = Calibration.from_record(record["calibration"]) if "calibration" in record else Calibration()
        convention = Convention(**record.get("convention", {}))
        return cls(convention, Placement.from_record(record), record.get("aligned", False), calibration)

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
    def saved_in(cls, workspace: Workspace) -> "Found | None":
        """Return what an earlier attempt found, unless its calibration's arrays have since gone."""
        if not (saved := workspace.load("placement")):
            return None
        found, folder = cls.from_record(saved), workspace.folder / "calibration"
        calibration = found.calibration
        for name, files in saved["arrays"].items():
            if not all((folder / file).exists() for file in files.values()):
                notice(f"the calibration has gone from {workspace.folder}, and is made again")
                return None
            parts: dict[str, Any] = {part: StoredArray.at(folder / file) for part, file in files.items()}
            if name == "metal":
                parts |= {"response": calibration.response, "binning": tuple(saved["binning"])}
            calibration = dataclasses.replace(calibration, **{name: _WITH_ARRAYS[name](**parts)})
        return dataclasses.replace(found, calibration=calibration)
