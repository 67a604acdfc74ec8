"""A last look before anything is cut: material too faint for any shadow may show in the image."""

import numpy as np

from tomodsm.core import polygon
from tomodsm.geometry import Grid
from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel

_SIGMAS = 7
_BLOCKS = (2, 6, 18)  # Sides of the squares that are averaged.


def enclose_strays(image: Array, corners: Array, field_of_view: Array, grid: Grid, blur: float) -> Array:
    """Return the hull, grown round whatever stands out of the noise beyond `blur` from it."""
    seen, hidden = polygon.spans(field_of_view, grid, -2), polygon.spans(corners, grid, blur)
    found = []
    for side in _BLOCKS:
        rows, columns = _standing_out(image, seen, hidden, side)
        reach = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * (1.5 * side * grid.voxel + blur)
        middles = np.column_stack([grid.x[columns * side + side // 2], grid.y[rows * side + side // 2]])
        found.append((middles[:, None] + reach).reshape(-1, 2))
    points = np.vstack(found)
    if not len(points):
        return corners
    return polygon.common(polygon.around(np.vstack([corners, points])), field_of_view)


@kernel
def _standing_out(image: Array, seen: Array, hidden: Array, side: int) -> tuple[Array, Array]:
    """Return the row and column of each square, wholly outside, whose sum is far larger than is usual."""
    sizes = np.zeros((len(image) // side, image.shape[1] // side), np.float32)
    line, total, number, top = np.empty(image.shape[1], np.float32), 0.0, 0, 0.0
    for row in range(len(sizes)):
        first, stop, left, right = 0, image.shape[1], image.shape[1], 0
        for i in range(row * side, (row + 1) * side):
            first, stop = max(first, seen[i, 0]), min(stop, seen[i, 1])
            if hidden[i, 1]:
                left, right = min(left, hidden[i, 0]), max(right, hidden[i, 1])
        for a, b in ((first, min(left, stop)), (max(right, left, first), stop)):
            a, b = -(-a // side), b // side
            if a >= b:
                continue
            sums = line[: (b - a) * side]
            sums[:] = 0
            for i in range(row * side, (row + 1) * side):
                pixels = image[i, a * side : b * side]
                for j in range(len(sums)):
                    sums[j] += pixels[j]
            for k in range(b - a):
                size = np.float32(0)
                for j in range(side):
                    size += sums[np.uintp(k * side + j)]
                sizes[row, a + k] = abs(size)
                total, top = total + sizes[row, a + k], max(top, sizes[row, a + k])
            number += b - a
    threshold = _SIGMAS * 1.2533 * total / max(number, 1)  # The mean size of a Gaussian is 0.8 sigma.
    return np.nonzero(sizes[: len(sizes) if top > threshold else 0] > threshold)  # type: ignore[return-value]
