"""What the match is given: the part of each frame that moves with the sample, and how far each pixel counts."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy import ndimage

from tomodsm.axes import PerView, Projections, Shifts
from tomodsm.numerics.arrays import block_means

# Empirical, from trials on simulated tilt series:
_SMOOTH = 1 / 48  # Of the width: the scale at which a frame's levels are judged.
_BACKGROUND = 1 / 16  # Of the width. In a sample that is wider than the frame, what is coarser is its thickness.
_SHADED = 2.5  # Times the usual frame's range. What departs so far from its frame's level is a grid bar.
_NO_BEAM = 2  # Line integrals that are higher by so much, all over a frame, had a seventh of the beam.
_NOISIER = 3  # Noise that is so many times more, or less, than anywhere in a usual frame comes from no beam.
_VACUUM = 0.08  # Of the sample's peak: how level both sides must be to be vacuum.
_NEARER = 0.4  # The share by which a peak at the limit of the search counts less.
_JITTER_VIEWS = 9  # A view's jitter is its departure from the median of so many.


@dataclass(frozen=True, eq=False)
class ReducedFrames:
    values: Projections
    weights: Projections  # From 0 to 1.
    is_isolated: bool  # Whether there is vacuum or air at both sides. Otherwise the values are only the details.

    @classmethod
    def of(cls, frames: Projections) -> "ReducedFrames":
        width, levels = frames.shape[2], np.median(frames, axis=(1, 2))
        frames = frames - levels[:, None, None]
        frames /= (unit := np.median(np.abs(_blurred(frames, _SMOOTH * width)).max(axis=(1, 2))) or np.float32(1))
        smooth = _blurred(frames, _SMOOTH * width)
        weights = _lit(frames, smooth)
        usual_levels = ndimage.median_filter(levels, len(levels) // 2 | 1, mode="mirror")
        weights[np.abs(levels - usual_levels) > max(_SHADED * unit, _NO_BEAM)] = 0
        weights[weights.mean(axis=(1, 2)) < 0.5] = 0
        if np.count_nonzero(weights.any(axis=(1, 2))) < len(frames) / 2:  # Then there is no usual frame.
            weights[:] = 1
        usable = weights.any(axis=(1, 2))
        vacuum, scatter = _sides(smooth)
        peaks = (smooth - vacuum).max(axis=(1, 2))
        is_isolated = bool(np.median(scatter[usable]) < _VACUUM * np.median(peaks[usable]))
        return cls((frames - vacuum) * weights if is_isolated else details(frames, weights), weights, is_isolated)

    @property
    def usable(self) -> PerView:
        return self.weights.max(axis=(1, 2)) > 0

    def binned(self, down: int, across: int) -> "ReducedFrames":
        values, weights = (block_means(each, down, across) for each in (self.values, self.weights))
        return replace(self, values=values, weights=np.floor(weights))

    def jitter(self, angles: PerView) -> Shifts:
        """Return each view's sudden shift, from its correlation with the next. Slow drift is left to the match."""
        order = np.argsort(angles, kind="stable")
        order = order[self.usable[order]]
        fine = _blurred(details(self.values[order], self.weights[order]), 0.7)
        steps = offsets(fine[1:], fine[:-1])
        track = np.vstack([[0, 0], np.cumsum(steps, axis=0)])
        ends = np.pad(track, ((_JITTER_VIEWS, _JITTER_VIEWS), (0, 0)), "symmetric")
        shifts = np.zeros((len(angles), 2))
        shifts[order] = track - ndimage.median_filter(ends, (_JITTER_VIEWS, 1))[_JITTER_VIEWS:-_JITTER_VIEWS]
        return shifts


def offsets(frames: Projections, targets: Projections) -> Shifts:
    """Return by how much each frame has moved from its target, within a quarter of the frame."""
    shape = np.array(frames.shape[1:])
    padded = tuple(shape + shape // 4 + 1)
    products = scipy.fft.rfft2(frames, padded) * scipy.fft.rfft2(targets, padded).conj()
    down, across = (np.arange(-(side // 4), side // 4 + 1) for side in shape)
    scores = scipy.fft.irfft2(products, padded)[:, down[:, None], across]
    # Far peaks are likelier to be chance. And without detail one way, as along a rod, the nearest is taken.
    scores *= 1 - _NEARER * np.hypot(down[:, None], across) / max(across[-1], 1)
    best = np.unravel_index(scores.reshape(len(scores), -1).argmax(axis=1), scores.shape[1:])
    return np.column_stack([down[best[0]], across[best[1]]]).astype(float)


def _lit(frames: Projections, smooth: Projections) -> Projections:
    """Return 0 where a grid bar or a dark frame took the beam, and 1 elsewhere.

    Such a place is far from its frame's level, or far noisier than usual. In dark field it is far quieter.
    """
    scale = max(_SMOOTH * frames.shape[2], 2)
    bends = ndimage.convolve1d(frames, [1, -2, 1], axis=2)
    noise = np.sqrt(_blurred(bends**2, scale))
    quietest, noisiest = np.median(noise.min(axis=(1, 2))), np.median(noise.max(axis=(1, 2)))
    is_dark = (np.abs(smooth) > _SHADED) | (noise < quietest / _NOISIER - 1e-3) | (noise > noisiest * _NOISIER + 1e-3)
    margin = 2 * round(4 * scale) + 1  # The blur hides so much of a bar's edge.
    return 1 - ndimage.maximum_filter(is_dark, (1, margin, margin)).astype(np.float32)


def _sides(frames: Projections) -> tuple[Projections, PerView]:
    """Return the level of each frame's emptier side, and how far both sides stray from it."""
    band = max(frames.shape[2] // 32, 1)
    sides = np.stack([frames[..., :band].mean(axis=2), frames[..., -band:].mean(axis=2)], axis=1)  # (view, side, row)
    level = np.median(sides, axis=2).min(axis=1)[:, None, None]
    return level, np.quantile(np.abs(sides - level), 0.8, axis=2).max(axis=1)


def details(frames: Projections, weights: Projections) -> Projections:
    """Return the weighted frames less their background. That goes twice, so a slope leaves little at the edges."""
    scale = _BACKGROUND * frames.shape[2]
    cover = _blurred(weights, scale, "constant") + 1e-6
    for _ in range(2):
        frames = frames - _blurred(frames * weights, scale, "constant") / cover
    return frames * weights


def _blurred(frames: Projections, scale: float, mode: str = "nearest") -> Projections:
    return ndimage.gaussian_filter(frames, (0, scale, scale), mode=mode, truncate=3)
