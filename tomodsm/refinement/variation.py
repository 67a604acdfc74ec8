"""Total-variation denoising within bounds, by projected gradient on the dual (Chambolle 2005)."""

import numpy as np

from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel

_ITERATIONS = 12  # Enough, since each call starts from the last one's dual.


class Denoiser:
    def __init__(self, inside: Array, positive: bool) -> None:
        self._inside, self._floor = inside.astype(np.float32), np.float32(0 if positive else -3e38)
        self._dual = np.zeros((2, inside.shape[0] + 1, inside.shape[1] + 1), np.float32)

    def __call__(self, image: Array, weight: float) -> Array:
        out = np.empty_like(image)
        _denoise(image, np.float32(weight), self._inside, self._floor, self._dual[0], self._dual[1], out)
        return out


@kernel
def _denoise(
    image: Array, weight: np.float32, inside: Array, floor: np.float32, down: Array, right: Array, out: Array
) -> None:
    """`down[i + 1, j + 1]` belongs to the step from pixel (i, j) to the one below; `right` likewise."""
    rows, columns = image.shape
    rate, one = np.float32(0.248) / weight, np.float32(1)
    for iteration in range(_ITERATIONS + 1):
        for i in range(rows):
            source, mask, target = image[i], inside[i], out[i]
            above, below, left, beside = down[i, 1:], down[i + 1, 1:], right[i + 1], right[i + 1, 1:]
            for j in range(columns):
                target[j] = mask[j] * max(source[j] + weight * (below[j] - above[j] + beside[j] - left[j]), floor)
        for i in range(rows if iteration < _ITERATIONS else 0):
            here, under, after = out[i], out[min(i + 1, rows - 1)], out[i, 1:]
            p, q = down[i + 1, 1:], right[i + 1, 1:]
            for j in range(columns - 1):
                a, b = p[j] + rate * (under[j] - here[j]), q[j] + rate * (after[j] - here[j])
                shrink = one / np.sqrt(max(a * a + b * b, one))
                p[j], q[j] = a * shrink, b * shrink
            p[columns - 1] = min(max(p[columns - 1] + rate * (under[-1] - here[-1]), -one), one)
