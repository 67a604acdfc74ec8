"""Short filters on whole slices. SciPy's work along a column one at a time, and take five to ten times as long."""

import numpy as np

from tomodsm.axes import Flat, Image, Vector, Volume
from tomodsm.numerics.jit import kernel, subroutine


def filtered(image: Image, taps: Vector) -> Image:
    """Return a float32 image under an odd number of symmetric taps, both ways. Beyond its sides it is mirrored."""
    out, line = np.empty(image.shape, np.float32), np.empty(image.shape[1] + len(taps) - 1, np.float32)
    _filter(np.ascontiguousarray(image, np.float32), taps.astype(np.float32), line, out)
    return out


def gaussian(sigma: float) -> Vector:
    """Return its taps, out to four standard deviations."""
    taps = np.exp(-((np.arange(-int(4 * sigma + 0.5), int(4 * sigma + 0.5) + 1) / sigma) ** 2) / 2)
    return taps / taps.sum()


@subroutine
def mirrored(index: int, size: int) -> int:
    if 0 <= index < size:  # Dividing is slow.
        return index
    index %= 2 * size
    return min(index, 2 * size - 1 - index)


@kernel
def _filter(image: Image, taps: Vector, line: Flat, out: Image) -> None:
    (rows, columns), reach = image.shape, len(taps) // 2
    inner = line[reach:]
    for i in range(rows):
        source, target = image[i], out[i]
        for j in range(columns):
            inner[j] = taps[reach] * source[j]
        for k in range(1, reach + 1):
            above, below, tap = image[mirrored(i - k, rows)], image[mirrored(i + k, rows)], taps[reach + k]
            for j in range(columns):
                inner[j] += tap * (above[j] + below[j])
        for k in range(reach):
            line[reach - 1 - k], inner[columns + k] = inner[mirrored(k, columns)], inner[mirrored(columns + k, columns)]
        for j in range(columns):
            target[j] = taps[reach] * inner[j]
        for k in range(1, reach + 1):
            left, right, tap = line[reach - k :], line[reach + k :], taps[reach + k]
            for j in range(columns):
                target[j] += tap * (left[j] + right[j])


@kernel
def weighted_sum(images: Volume, weights: Vector, out: Image) -> None:
    for i in range(len(out)):
        target = out[i]
        for j in range(len(target)):
            target[j] = 0
        for at in range(len(weights)):
            source, weight = images[at, i], weights[at]
            for j in range(len(target)):
                target[j] += weight * source[j]
