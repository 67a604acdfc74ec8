"""What no volume explains of some coarse views. It judges a guess at the geometry.

A trial volume is fitted by conjugate gradients, in a norm that weighs a view as it would count in a slice. What an
instrument adds without being wrong is left out: a level for each view, a fixed pattern, and a small shift and turn.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from tomodsm.axes import Array, Signals, Sinograms
from tomodsm.geometry import Lattice
from tomodsm.operators.projector import ProjectorPair

# Empirical, from trials on right and wrong geometries:
_BLUR = 0.7  # Pixels. Finer detail is aliased by the voxels.
_MODEL_ERROR = 0.02  # Of the views. A dozen steps on such voxels left about that much of exact data.


class Inconsistency(NamedTuple):
    over_noise: float  # About 1 or less, if the geometry is right.
    shift: float  # The columns by which the views lie to the right of where the volume fits best.


@dataclass(frozen=True, eq=False)
class CoarseViews:
    values: Sinograms
    noise: float  # Of one ray.
    may_jitter: bool = False  # Whether each view may have a shift of its own.

    def misfit(self, pair: ProjectorPair, lattice: Lattice, steps: int) -> Inconsistency:
        grid = lattice.grid
        inside = (np.hypot(grid.x, grid.y[:, None]) < grid.shape[0] / 2).astype(np.float32)
        residual, unexplained = self._counted(self._weighed), self._weighed.copy()
        gradient, projected = np.empty(lattice.shape, np.float32), np.empty_like(self.values)
        direction, last_square = np.zeros_like(gradient), 1.0
        for _ in range(steps):
            pair.adjoint(self._filtered(residual), gradient)
            gradient *= inside
            square = _dot(gradient, gradient)
            direction = gradient + np.float32(square / last_square) * direction
            pair.forward(direction, projected)
            change = self._counted(weighed := self._filtered(projected))
            step = np.float32(_dot(residual, change) / (_dot(change, change) or 1))
            residual -= step * change
            unexplained -= step * weighed
            last_square = square or 1.0
        slope = self._slopes[0]
        shift = -_dot(_without_levels(unexplained), slope) / (_dot(slope, slope) or 1)
        return Inconsistency(float(np.sqrt(_dot(residual, residual) / self._expected_square)), shift)

    def _filtered(self, views: Sinograms) -> Sinograms:
        """The filter is symmetric, and so its own adjoint."""
        down, across = self._filters
        return (down @ (views @ across).reshape(len(views), -1)).reshape(views.shape)

    def _counted(self, views: Sinograms) -> Sinograms:
        """Return filtered views without what an instrument may add."""
        views = _without_levels(views)
        axes = (0, 2) if self.may_jitter else None
        for each in self._moves:
            views -= each * np.sum(each * views, axis=axes, keepdims=True)
        return views

    @cached_property
    def _filters(self) -> tuple[Signals, Signals]:
        rows, _, columns = self.values.shape
        return _filter(rows, ramp_power=0), _filter(columns, ramp_power=0.5)

    @cached_property
    def _weighed(self) -> Sinograms:
        return self._filtered(self.values / np.float32(self._unit))

    @cached_property
    def _unit(self) -> float:
        return float(np.abs(self.values).max()) or 1.0

    @cached_property
    def _slopes(self) -> list[Sinograms]:
        """What the filtered views gain from a move along the rows, and from a rise or else a turn."""
        rows, _, columns = self.values.shape
        values = self.values / np.float32(self._unit)
        slopes = [across := np.gradient(values, axis=2)]
        if rows > 2:
            down = np.gradient(values, axis=0)
            heights, offsets = (np.arange(side, dtype=np.float32) - (side - 1) / 2 for side in (rows, columns))
            slopes += [down] if self.may_jitter else [across * heights[:, None, None], down * offsets]
        # What all the views' slopes share is a fixed pattern, unless each view moves by itself.
        return [self._filtered(each) if self.may_jitter else _without_levels(self._filtered(each)) for each in slopes]

    @cached_property
    def _moves(self) -> list[Sinograms]:
        """The same, made orthonormal: within each view if they jitter."""
        moves, axes = list[Array](), (0, 2) if self.may_jitter else None
        for slope in self._slopes:
            for earlier in moves:
                slope = slope - earlier * np.sum(earlier * slope, axis=axes, keepdims=True)
            moves.append(slope / (np.sqrt(np.sum(slope**2, axis=axes, keepdims=True)) + np.float32(1e-20)))
        return moves

    @cached_property
    def _expected_square(self) -> float:
        gain = np.prod([np.square(each).sum(dtype=float) for each in self._filters]) * self.values.shape[1]
        changing = _without_levels(self._weighed)
        return float(gain * (self.noise / self._unit) ** 2 + _MODEL_ERROR**2 * _dot(changing, changing)) + 1e-12


def _filter(size: int, ramp_power: float) -> Signals:
    """Return the matrix of a blur times a power of the ramp. Beyond its ends a line is mirrored."""
    frequency = np.arange(size) / (2 * size)
    gains = np.maximum(frequency, 1 / size) ** ramp_power * np.exp(-2 * (np.pi * _BLUR * frequency) ** 2)
    cosines = scipy.fft.dct(np.eye(size), norm="ortho", axis=0)
    return (cosines.T * gains @ cosines).astype(np.float32)


def _without_levels(views: Sinograms) -> Sinograms:
    views = views - views.mean(axis=1, keepdims=True)
    return views - views.mean(axis=(0, 2), keepdims=True)


def _dot(a: Sinograms, b: Sinograms) -> float:
    return float(np.einsum("rvc,rvc->", a, b))
