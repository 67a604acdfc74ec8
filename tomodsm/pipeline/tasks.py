"""The two kinds of task. Each reads and writes for itself, here or on a cluster, and may be run twice."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tomodsm.geometry import Beam
from tomodsm.io.durable import atomic
from tomodsm.io.frames import Frames
from tomodsm.io.volumes import Volume
from tomodsm.numerics.arrays import Array
from tomodsm.pipeline.preparation import Fields, prepare
from tomodsm.pipeline.workspace import Workspace
from tomodsm.reconstruction import reconstruct


@dataclass(frozen=True)
class Source:
    """Raw rows, from the scan itself or from its staged copy.

    A frame that is compressed whole would be decoded again for every slab, so time would grow as
    the square of the scan's size. Staging decodes each once, and regroups the `staged` rows.
    """

    frames: Frames
    workspace: Workspace
    staged: Array | None

    def stage(self, views: range) -> None:
        raw = self.frames.read(np.asarray(self.staged), views)
        with atomic(self.workspace.file_for(self.workspace.staged, views)) as file:
            np.save(file, np.ascontiguousarray(raw.swapaxes(0, 1)))

    def read(self, rows: Array) -> Array:
        if self.staged is None:
            return self.frames.read(rows)
        views, _, columns = self.frames.shape
        out, places = np.empty((len(rows), views, columns), self.frames.dtype), np.searchsorted(self.staged, rows)
        if self.workspace.remaining(self.workspace.staged, views, views):
            raise FileNotFoundError(f"frames have gone from {self.workspace.staged}; run again with --resume")
        for part, path in self.workspace.finished(self.workspace.staged).items():
            out[:, part.start : part.stop] = np.load(path, mmap_mode="r")[places]
        return out.swapaxes(0, 1)


@dataclass(frozen=True)
class Slabs:
    source: Source
    volume: Volume
    rows: range
    beam: Beam
    rings: bool
    logged: bool
    options: dict[str, Any]  # For `reconstruct`.

    def __call__(self, slices: range) -> None:
        workspace, rows = self.source.workspace, np.array(self.rows[slices.start : slices.stop])
        fields = Fields(None, None) if self.logged else Fields(*np.load(workspace.fields, mmap_mode="r")[:, rows])
        sinograms, repaired = prepare(self.source.read(rows), fields, self.rings, self.options["workers"])
        self.volume.write(slices.start, reconstruct(sinograms, self.beam, **self.options))
        with atomic(workspace.file_for(workspace.done, slices)) as file:
            np.savetxt(file, repaired, "%d")
