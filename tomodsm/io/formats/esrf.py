"""The ESRF's folders of EDF frames, as their NAME.info describes them. tomoscan and nxtomomill read them so."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tomodsm.io.formats import images
from tomodsm.io.formats.keys import Keys
from tomodsm.io.frames import Frames, RescaledFrames
from tomodsm.io.scan_files import AngleList, ScanFiles

# Each raw kind of field, and the reduction of it that may lie beside it.
_FLATS = r"ref\d+_\d+", r"refhst\d*"
_DARKS = r"darkend\d*", r"dark(hst\d*)?"


class EsrfFolder(NamedTuple):
    info: Keys
    summed_darks: list[Path]
    reduced: list[Path]  # Fields that were made from the raw ones beside them.

    @classmethod
    def among(cls, files: list[Path]) -> "EsrfFolder | None":
        def named(pattern: str) -> list[Path]:
            return [
                path for path in files if images.format_of(path) == "EDF" and re.fullmatch(pattern, path.stem.lower())
            ]

        infos = [Keys(path) for path in files if path.suffix.lower() == ".info"] if named(".*") else []
        if len(infos := [each for each in infos if each.text("TOMO_N")]) != 1:
            return None
        reduced = [path for raw, made in (_FLATS, _DARKS) if named(raw) for path in named(made)]
        return cls(infos[0], named(_DARKS[0]), reduced)

    def darks(self) -> Frames | None:
        if not self.summed_darks:
            return None
        return RescaledFrames(images.open_files(self.summed_darks), 0, 1 / self.info.number("DARK_N", 1, low=0))

    def describe(self, scan: ScanFiles, needs_angles: bool) -> None:
        """Frames beyond those of the scan return to earlier angles, as a check for motion."""
        info, count, views = self.info, scan.projections.shape[0], int(self.info.number("TOMO_N", low=1))
        scan.files.append(info.path)
        scan.unused += [f"{path.name} (a reduction of the raw fields beside it)" for path in self.reduced]
        if count > views:
            scan.unused.append(
                f"the last {count - views} frames (after TOMO_N in {info.path.name}, they only check for motion)"
            )
            scan.projections = scan.projections.pick(np.arange(views))
        if needs_angles and info.text("ScanRange"):
            scan.angles = AngleList(np.arange(views) * info.number("ScanRange") / views, str(info.path), "degrees")
