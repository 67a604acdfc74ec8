"""The files beside a volume: a picture of it, and any shifts."""

import math
import warnings
from pathlib import Path

import numpy as np

from tomodsm.axes import AnyShape, Indices, PerView, Shifts
from tomodsm.io.output import pictures
from tomodsm.io.output.durable import atomic
from tomodsm.io.output.volumes import Record, VolumeFile
from tomodsm.numerics.arrays import block_means

# Limits:
_PIXELS = 512  # Along a side of a cut, at most.
_VALUES = 48  # Along a side of a slice, for the histogram.


def save_preview(path: Path, title: str, volume: VolumeFile, record: Record) -> None:
    """Save the middle slice, the two upright cuts through the axis, and a histogram."""
    (count, rows, columns), (depth, size, _) = record["shape"], record["voxel_size"]
    every = math.ceil(max(rows, columns, count * depth / size) / _PIXELS)
    # The slices at the heights of the upright cuts' pixels, so that those are square.
    heights = np.arange(0, count, every * size / depth).astype(int)
    shown, repeats = np.unique(heights, return_inverse=True)
    fronts, sides, values = [], [], []
    for index in shown.tolist():
        image = volume.read(index)
        fronts.append(np.array(image[rows // 2, ::every]))
        sides.append(np.array(image[::every, columns // 2]))
        values.append(np.array(image[:: 1 + rows // _VALUES, :: 1 + columns // _VALUES]))
    middle = block_means(volume.read(count // 2), min(every, rows), min(every, columns))
    counted = "slice" if record.keys() & {"cone", "trajectory"} else "detector row"
    cuts = {
        f"{counted} {range(*record['rows'])[count // 2]}": middle,
        "upright, along the slices' middle row": np.array(fronts)[repeats],
        "upright, along their middle column": np.array(sides)[repeats],
    }

    def true(stored: AnyShape) -> AnyShape:
        return record.get("offset", 0) + record.get("scale", 1) * stored.astype(float)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name may be in any script.
        cuts = {name: true(cut) for name, cut in cuts.items()}
        pictures.save_preview(path, title, cuts, true(np.array(values)), record.get("values_per") or record["unit"])


def save_shifts(path: Path, views: Indices, angles: PerView, shifts: Shifts) -> None:
    table = np.column_stack([views, np.degrees(angles), shifts])
    with atomic(path) as file:
        np.savetxt(file, table, ["%d", "%.6g", "%.3f", "%.3f"], ",", header="view,degrees,rows,columns", comments="")
