"""Frames that had different times of exposure, or currents of the ring, are scaled to the usual projection's."""

from functools import cached_property

import numpy as np

from tomodsm.axes import Indices, Projection, Projections, Vector
from tomodsm.io.frames import Frames
from tomodsm.io.scan_files import ScanFiles
from tomodsm.survey.rows import evenly
from tomodsm.watcher import notice

# Limits:
_SAME = 1e-3  # The share by which two times may differ.
_DARKS = 5  # That give the offset which is not scaled.


def equalise(scan: ScanFiles, seconds: dict[str, Vector], source: str, had: str = "were exposed for") -> None:
    """`seconds` has each frame's exposure, for any of "projections", "flats" and "darks"."""
    if not all(np.isfinite(seconds[role]).all() and seconds[role].min() > 0 for role in seconds.keys() - {"darks"}):
        scan.unused.append(f"{source} (not all of its values are above zero)")
        return
    usual = float(np.median(seconds["projections"]))
    for role, times in seconds.items():
        if np.allclose(times, usual, rtol=_SAME, atol=0):
            continue
        if role == "darks":
            scan.unused.append(f"the darks' time in {source} (it differs, but an offset does not grow with the time)")
            continue
        setattr(scan, role, _Scaled(getattr(scan, role), usual / times, scan.darks))
        span = f"{times.min():g}" + f" to {times.max():g}" * bool(np.ptp(times))
        notice(f"the {role} {had} {span}, by {source}, so they are scaled to {usual:g}")


class _Scaled(Frames):
    def __init__(self, frames: Frames, gains: Vector, darks: Frames | None) -> None:
        super().__init__(frames.name, frames.files, frames.shape, np.float32, frames.rows_at_once)
        self._frames, self._gains, self._darks = frames, gains.astype(np.float32), darks

    @cached_property
    def _dark(self) -> Projection:
        darks = self._darks
        if not darks or darks.shape[1:] != self.shape[1:]:  # Darks of another shape are refused later.
            return np.zeros((self.shape[1], 1), np.float32)
        return np.median(darks.read(np.arange(darks.shape[1]), evenly(darks.shape[0], _DARKS)), 0).astype(np.float32)

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        dark = self._dark[rows]
        return (self._frames.read(rows, frames) - dark) * self._gains[frames, None, None] + dark
