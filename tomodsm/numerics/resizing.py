"""Interpolate an image at the crossings of some rows and columns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tomodsm.axes import AnyShape, Image, Vector

LOBES = 3  # Of Lanczos's window. A cubic leaves a faint grid in an image that is enlarged eightfold.


class Resizer(NamedTuple):
    down: sparse.csr_array  # (new row, row)
    along: sparse.csr_array  # (new column, column)

    @classmethod
    def smooth(cls, shape: tuple[int, ...], rows: Vector, columns: Vector) -> "Resizer":
        return cls(lanczos_weights(rows, shape[0]), lanczos_weights(columns, shape[1]))

    @classmethod
    def linear(cls, shape: tuple[int, ...], rows: Vector, columns: Vector) -> "Resizer":
        return cls(_weights(rows, shape[0], 1, _hat), _weights(columns, shape[1], 1, _hat))

    def __call__(self, image: Image) -> Image:
        resized: Image = self.down @ np.ascontiguousarray((self.along @ image.T).T)
        return resized


def lanczos_weights(places: Vector, count: int) -> sparse.csr_array:
    """Return the (place, sample) weights of `count` samples. The first and the last go on beyond the ends."""
    return _weights(places, count, LOBES, lambda apart: np.sinc(apart) * np.sinc(apart / LOBES))


def _hat(apart: AnyShape) -> AnyShape:
    return 1 - np.abs(apart)


def _weights(places: Vector, count: int, reach: int, window: Callable[[AnyShape], AnyShape]) -> sparse.csr_array:
    samples = np.floor(places)[:, None].astype(int) + np.arange(1 - reach, reach + 1)  # (place, tap)
    weights = window(places[:, None] - samples)
    weights /= weights.sum(axis=1, keepdims=True)
    entries = np.repeat(np.arange(len(places)), 2 * reach), samples.clip(0, count - 1).ravel()
    return sparse.csr_array((weights.astype(np.float32).ravel(), entries), shape=(len(places), count))
