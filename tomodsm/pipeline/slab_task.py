"""The task of reconstructing a range of slices."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tomodsm.axes import Indices, Volume
from tomodsm.io.durable import atomic
from tomodsm.io.volumes import VolumeFile
from tomodsm.pipeline.executors import Task
from tomodsm.pipeline.methods import Method
from tomodsm.pipeline.source import Source
from tomodsm.preparation.rounding import Scale
from tomodsm.progress import Advance
from tomodsm.slicewise import Stack

Repairs = dict[int, int]  # The number of repaired pixels in each detector row that has been read.


@dataclass(frozen=True)
class Slabs(Task):
    """Its parts count the output's slices, which are the `wanted` ones of the whole volume."""

    source: Source
    output: VolumeFile
    wanted: range
    method: Method
    scale: Scale | None  # If the volume is stored as whole numbers.
    workers: int

    def read(self, part: range) -> tuple[Any, Repairs]:
        repairs: Repairs = {}

        def read_rows(rows: Indices) -> Stack:
            stack, repaired = self.source.sinograms(rows, self.workers)
            repairs.update(zip(rows.tolist(), repaired.tolist(), strict=True))
            return stack

        return self.method.fetch(read_rows, self.wanted[part.start : part.stop]), repairs

    def compute(self, part: range, data: tuple[Any, Repairs], advance: Advance) -> tuple[Volume, list[int]]:
        """Return the images, and the number of repaired pixels in each one's row."""
        (fetched, repairs), slab = data, self.wanted[part.start : part.stop]
        images = np.empty((len(slab), *self.method.grid.shape), np.float32)
        self.method.make(fetched, slab, images, self.workers, advance)
        return images, [repairs.get(self.method.row_of(index), 0) for index in slab]

    def write(self, part: range, result: tuple[Volume, list[int]]) -> None:
        (images, repaired), workspace = result, self.source.workspace
        counts = [repaired]
        if self.scale:
            numbers = np.empty(images.shape, self.scale.dtype)
            clipped = [0] * len(images)
            for at, image in enumerate(images):
                numbers[at], clipped[at] = self.scale.rounded(image)
            images, counts = numbers, [repaired, clipped]
        self.output.write(part.start, images)
        with atomic(workspace.file_for(workspace.done, part)) as file:
            np.savetxt(file, np.column_stack(counts), "%d")
