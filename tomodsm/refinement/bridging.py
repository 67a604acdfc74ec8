"""Rays that stand in for zingers and dead pixels count for nothing.

A weight of zero would cut sharp holes in the residual, which the ramp would then amplify. So the residual is bridged
from the measured rays to either side.
"""

import numpy as np

from tomodsm.axes import Sinogram


class Bridges:
    def __init__(self, made_up: Sinogram) -> None:
        """`made_up` is a (view, column) mask."""
        made_up = made_up & ~made_up.all(axis=1, keepdims=True)
        count = made_up.shape[1]
        columns = np.arange(made_up.shape[1], dtype=np.int32)
        self._views, self._holes = np.nonzero(made_up)
        left = np.maximum.accumulate(np.where(made_up, -1, columns), axis=1)[made_up]
        right = np.minimum.accumulate(np.where(made_up, count, columns)[:, ::-1], axis=1)[:, ::-1][made_up]
        # At the detector's ends there is only one side.
        self._left = np.where(left < 0, right, left)
        self._right = np.where(right == count, left, right)
        self._toward_right = ((self._holes - left) / (right - left)).astype(np.float32)

    def fill(self, residual: Sinogram) -> None:
        left, right = residual[self._views, self._left], residual[self._views, self._right]
        residual[self._views, self._holes] = left + self._toward_right * (right - left)

    def hand_back(self, residual: Sinogram) -> None:
        """The adjoint of `fill`."""
        values = residual[self._views, self._holes]
        residual[self._views, self._holes] = 0
        np.add.at(residual, (self._views, self._left), (1 - self._toward_right) * values)
        np.add.at(residual, (self._views, self._right), self._toward_right * values)
