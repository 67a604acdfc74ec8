"""Interpolate an image at the crossings of some rows and columns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tomodsm.axes import AnyShape, Image, Vector

LOBES = 3  # Samples to each side that a smooth value depends on.
_SHARPENING = 5 / 24  # Half the variance of a cubic B-spline and of a sample's own pixel, which it takes back.


class Resizer(NamedTuple):
    down: sparse.csr_array  # (new row, row)
    along: sparse.csr_array  # (new column, column)

    @classmethod
    def smooth(cls, shape: tuple[int, ...], rows: Vector, columns: Vector) -> "Resizer":
        return cls(smooth_weights(rows, shape[0]), smooth_weights(columns, shape[1]))

    @classmethod
    def linear(cls, shape: tuple[int, ...], rows: Vector, columns: Vector) -> "Resizer":
        return cls(_weights(rows, shape[0], 1, _hat), _weights(columns, shape[1], 1, _hat))

    def __call__(self, image: Image) -> Image:
        resized: Image = self.down @ np.ascontiguousarray((self.along @ image.T).T)
        return resized


def smooth_weights(places: Vector, count: int) -> sparse.csr_array:
    """Return the (place, sample) weights of `count` samples. The first and the last go on beyond the ends."""
    return _weights(places, count, LOBES, _sharpened_spline)


def _sharpened_spline(apart: AnyShape) -> AnyShape:
    """It gives slopes and curves exactly, and bends smoothly. So unlike Lanczos's window, it leaves no grid."""

    def spline(at: AnyShape) -> AnyShape:
        return (np.maximum(2 - np.abs(at), 0) ** 3 - 4 * np.maximum(1 - np.abs(at), 0) ** 3) / 6

    return (1 + 2 * _SHARPENING) * spline(apart) - _SHARPENING * (spline(apart - 1) + spline(apart + 1))


def _hat(apart: AnyShape) -> AnyShape:
    return 1 - np.abs(apart)


def _weights(places: Vector, count: int, reach: int, window: Callable[[AnyShape], AnyShape]) -> sparse.csr_array:
    samples = np.floor(places)[:, None].astype(int) + np.arange(1 - reach, reach + 1)  # (place, tap)
    weights = window(places[:, None] - samples)
    weights /= weights.sum(axis=1, keepdims=True)
    entries = np.repeat(np.arange(len(places)), 2 * reach), samples.clip(0, count - 1).ravel()
    return sparse.csr_array((weights.astype(np.float32).ravel(), entries), shape=(len(places), count))
