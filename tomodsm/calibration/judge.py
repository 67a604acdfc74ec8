"""The one judge of every guess at the geometry: how well a coarse trial volume predicts views that were left out.

The volume is fitted by conjugate gradients, in a norm that weighs a view as it would count in a slice. What an
instrument adds without being wrong does not count: a level for each view, and most of a fixed pattern.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import scipy.fft

from tomodsm.axes import PerView, Projection, Signals, Sinograms, Volume
from tomodsm.calibration.coarse import CoarseScan
from tomodsm.core.views import widens_field
from tomodsm.geometry import Lattice
from tomodsm.numerics.arrays import interpolated
from tomodsm.operators.projector import ProjectorPair
from tomodsm.operators.trial import trial_pairs

FEWEST = 16  # Limit: views and columns. With fewer, any geometry fits.
FOLDS = 3  # Limit: one view in so many is left out.
_NEAR_THE_CENTER = np.arange(-2, 2.1, 0.2)  # Limit: pixels, within which the axis is sought if that is forgiven.
_SIGMAS = 3  # Standard errors, by which a gain must be sure.
# Empirical, from trials on right and wrong geometries:
STEPS = 10  # Of a fit.
_BLUR = 0.7  # Pixels. Finer detail is aliased by the voxels.
_MODEL_ERROR = 0.02  # Of the views. Such a fit left about that much of exact data.
_PATTERN = 0.15  # How much a fixed pattern counts. A round sample shows its axis in nothing else.
_MIRROR_ERROR = 0.1  # Of the mean view. So much of it may be odd because its pixels are coarse.
_TURNED = 0.1  # Of the misfit. A tilt that explains less is not worth a trial.
_WIDER = 1.5  # The trial volume, over the view, if the sample reaches the detector's ends.

# What a judge forgives: nothing; a small shift and turn of the axis; or those, and a small shift of each view.
Forgiven = Literal["nothing", "axis", "views"]
# What the views gain from some motion, and the axes of the rays that share one amount of it.
Move = tuple[Sinograms, tuple[int, int] | None]
_ONE_VIEW = 0, 2


class Verdict(NamedTuple):
    by_view: PerView  # The mean square that is left of each view which was left out, over what noise would leave.
    shift: float  # The columns by which the views lie to the right of where the volume fits best.
    moved: float  # The share of the misfit that shifts of single views would explain.
    rise: float = 0.0  # The rows by which the views seem to rise from one column to the next, if that explains much.

    @property
    def misfit(self) -> float:
        """Not much over 1, if the geometry is right."""
        return math.exp(np.log(self.by_view).mean() / 2)

    def pooled(self, other: "Verdict") -> "Verdict":
        """Return it with the views of another fold too."""
        return self._replace(by_view=np.concatenate([self.by_view, other.by_view]))

    def gain_over(self, other: "Verdict") -> float:
        """Return by how many times it is surely better. The views are the same, so they are compared in pairs."""
        logs = np.log(other.by_view / self.by_view) / 2
        return math.exp(logs.mean() - _SIGMAS * logs.std(ddof=1) / math.sqrt(len(logs)))


def verdict(
    coarse: CoarseScan,
    noise: float,
    *,
    forgiven: Forgiven,
    rows: range | None = None,
    steps: int = STEPS,
    fold: int = 0,
) -> Verdict:
    """Judge a scan's layout, by some of its binned `rows`. `noise` is that of one binned ray.

    Each `fold` leaves out other views.
    """
    layout, rows = coarse.layout, rows or range(len(coarse.values))
    values = coarse.values[rows.start : rows.stop] / np.float32(unit := np.abs(coarse.values).max() or 1)
    scan = layout.rays.scan
    # An offset axis's near end is no end of the field.
    outer = [-int(scan.left_is_near)] if widens_field(scan) else [0, -1]
    ends = np.abs(values[..., outer] - np.quantile(values, 0.02))
    wider = _WIDER if np.quantile(ends, 0.9) > 0.1 * np.ptp(values) else 1.05
    along_path = np.argsort(layout.angles[coarse.views], kind="stable")
    left_out = np.sort(along_path[1 + fold : -1 : FOLDS])
    fitted = np.setdiff1d(along_path, left_out)

    lattice, pair_of = trial_pairs(layout.beam, layout.shape[1:], coarse.binning, coarse.views, rows, wider)
    volume = _Views(values[:, fitted], forgiven).fitted(pair_of(fitted), lattice, steps)
    unseen = _Views(values[:, left_out], forgiven)
    pair_of(left_out).forward(volume, predicted := np.empty(unseen.values.shape, np.float32))
    center = (layout.axis_column + 0.5) / coarse.binning[1] - 0.5
    return unseen.verdict(predicted, noise / unit, layout.angles[coarse.views[left_out]], center)


@dataclass(frozen=True, eq=False)
class _Views:
    values: Sinograms
    forgiven: Forgiven

    def fitted(self, pair: ProjectorPair, lattice: Lattice, steps: int) -> Volume:
        grid = lattice.grid
        inside = (np.hypot(grid.x, grid.y[:, None]) < grid.shape[0] / 2).astype(np.float32)
        residual, projected = self._counted(self._filtered(self.values)), np.empty(self.values.shape, np.float32)
        volume, gradient, direction = np.zeros((3, *lattice.shape), np.float32)
        last_square = 1.0
        for _ in range(steps):
            pair.adjoint(self._filtered(residual), gradient)
            gradient *= inside
            square = _dot(gradient, gradient)
            direction = gradient + np.float32(square / last_square) * direction
            pair.forward(direction, projected)
            change = self._counted(self._filtered(projected))
            step = np.float32(_dot(residual, change) / (_dot(change, change) or 1))
            residual -= step * change
            volume += step * direction
            last_square = square or 1.0
        return volume

    def verdict(self, predicted: Sinograms, noise: float, angles: PerView, center: float) -> Verdict:
        missed = _without_levels(self._filtered(self.values - predicted))
        slope = _without_levels(self._slopes[0])
        shift = -_dot(missed, slope) / (_dot(slope, slope) or 1)
        # The same shift in all views is the centre's, and a sinusoid would only move the object.
        shared = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
        moves = np.column_stack([np.sum(each * missed, axis=(0, 2)) for each, _ in _orthonormal(self._own_shifts)])
        moves -= shared @ np.linalg.lstsq(shared, moves, rcond=None)[0]
        moved = float(np.square(moves).sum()) / (_dot(missed, missed) or 1)
        squares = np.square(self._counted(missed)).sum(axis=(0, 2), dtype=float)
        squares += _PATTERN**2 * self._lopsidedness(np.mean(self.values - predicted, axis=1), center)
        return Verdict(squares / self._expected_square(noise) + 1e-6, shift, moved, self._rise(missed))

    def _rise(self, missed: Sinograms) -> float:
        if len(self._slopes) < 4:
            return 0.0
        slope = _without_levels(self._slopes[3])
        along, square = _dot(missed, slope), _dot(slope, slope) or 1
        return along / square if along**2 / square > _TURNED * _dot(missed, missed) else 0.0

    def _lopsidedness(self, pattern: Projection, center: float) -> float:
        """Return the square of the part of a fixed pattern that no round object on the axis could give."""
        columns, squares = np.arange(pattern.shape[1]), []
        for axis in center + (_NEAR_THE_CENTER if self.forgiven != "nothing" else np.zeros(1)):
            opposite = 2 * axis - columns
            odd = (pattern - interpolated(pattern, 1, opposite, 1)) * ((opposite >= 0) & (opposite <= columns[-1])) / 2
            squares.append(np.square(self._filtered(odd[:, None].astype(np.float32))).sum(dtype=float))
        whole = self._filtered(self.values.mean(axis=1, keepdims=True) - self.values.mean())
        return max(float(min(squares)) - _MIRROR_ERROR**2 * _dot(whole, whole), 0)

    def _filtered(self, views: Sinograms) -> Sinograms:
        """The filter is symmetric, and so its own adjoint."""
        down, across = self._filters
        return (down @ (views @ across).reshape(len(views), -1)).reshape(views.shape)

    def _counted(self, views: Sinograms) -> Sinograms:
        """Return filtered views without what an instrument may add."""
        views = _without_levels(views)
        for each, axes in self._forgiven_moves:
            views -= each * np.sum(each * views, axis=axes, keepdims=True)
        return views

    @cached_property
    def _filters(self) -> tuple[Signals, Signals]:
        rows, _, columns = self.values.shape
        return _filter(rows, ramp_power=0), _filter(columns, ramp_power=0.5)

    @cached_property
    def _slopes(self) -> list[Sinograms]:
        """What the filtered views gain from a move along the rows, from a rise, and from the two halves of a turn."""
        rows, _, columns = self.values.shape
        slopes = [across := np.gradient(self.values, axis=2)]
        if rows > 2:
            down = np.gradient(self.values, axis=0)
            heights, offsets = (np.arange(side, dtype=np.float32) - (side - 1) / 2 for side in (rows, columns))
            slopes += [down, across * heights[:, None, None], down * offsets]
        return list(map(self._filtered, slopes))

    @property
    def _own_shifts(self) -> list[Move]:
        return [(slope, _ONE_VIEW) for slope in self._slopes[:2]]

    @cached_property
    def _forgiven_moves(self) -> list[Move]:
        of_axis: list[Move] = [(_without_levels(slope), None) for slope in (self._slopes[0], *self._slopes[2:])]
        by_kind = {"nothing": [], "axis": of_axis, "views": [*self._own_shifts, *of_axis[1:]]}
        return _orthonormal(by_kind[self.forgiven])

    def _expected_square(self, noise: float) -> float:
        """Return that of one view."""
        gain = np.prod([np.square(each).sum(dtype=float) for each in self._filters])
        changing = _without_levels(self._filtered(self.values))
        return float(gain * noise**2 + _MODEL_ERROR**2 * _dot(changing, changing) / changing.shape[1]) + 1e-12


def _orthonormal(moves: list[Move]) -> list[Move]:
    made: list[Move] = []
    for slope, own_axes in moves:
        for earlier, axes in made:
            slope = slope - earlier * np.sum(earlier * slope, axis=axes, keepdims=True)
        made.append((slope / (np.sqrt(np.sum(slope**2, axis=own_axes, keepdims=True)) + np.float32(1e-20)), own_axes))
    return made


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
