"""What the rays that miss the object look like: never exactly zero, and rough in three ways."""

from dataclasses import dataclass

import numpy as np

from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel
from tomodsm.tuning.noise import deviation

_MOST_DRIFT = 0.003  # Of the peak. Anything larger could be material, and is treated as such.
_ROUNDING = 2e-5
_GLOW_REACH = 0.025  # Of the detector's width.
_MOST_GLOW = 0.08


@dataclass(frozen=True)
class Air:
    level: float
    noise: float  # Different in every ray.
    stripes: float  # Different in every column, and the same in every view.
    drift: float  # Slow, so that no averaging removes it.
    grain: float  # Columns that vary as one, as they do behind a scintillator.

    @classmethod
    def of(cls, rows: Array, shadows: Array, sides: Array) -> "Air":
        """Measure it beside the (first, last) columns in `shadows`. The peak of `rows` is 1."""
        bands, changes, smoothed, bends = [], [], [], []
        for side in np.flatnonzero(sides):
            inward = rows[:, ::-1] if side else rows
            clear = rows.shape[1] - 1 - shadows[:, 1] if side else shadows[:, 0]
            air = inward[:, : max(int(np.quantile(clear, 0.1)) - 2, 3)]
            bands.append(air[:, : max(air.shape[1] // 3, 3)])  # The inner part may hold faint material.
            change = np.diff(air[:: 1 + len(air) // 64], axis=0)
            changes.append(change.ravel())
            smoothed.append(change[:, : air.shape[1] // 8 * 8].reshape(-1, 8).sum(1))
            profile = air.mean(0)
            bends.append(profile[6:] - 2 * profile[3:-3] + profile[:-6])
        noise, eights, bend = (deviation(np.concatenate(parts)) for parts in (changes, smoothed, bends))
        grain = float(np.clip(eights**2 / (8 * noise**2), 1, 8)) if noise else 1.0
        noise /= np.sqrt(2)
        stripes = np.sqrt(max(bend**2 / 6 - noise**2 / len(rows), 0))
        level = float(np.median(np.concatenate([band.mean(1) for band in bands])))
        # Means over an eighth of the views, in the outer and inner half of each band.
        blocks = [
            block
            for band in bands
            for half in np.array_split(band, 2, 1)
            for block in np.array_split(half, min(8, len(half)))
        ]
        expected = np.mean([noise**2 / block.size for block in blocks])
        slow = deviation(np.array([block.mean() for block in blocks]) - level) ** 2 - 2 * expected
        drift = np.clip(max(np.sqrt(max(slow, 0)), noise / 150), _ROUNDING, _MOST_DRIFT)
        return cls(level, noise, float(stripes), float(drift), grain)

    def scatter(self, views: Array | int, columns: Array | int) -> Array:
        """Return the standard deviation of the mean over a box of rays."""
        return np.sqrt((self.noise**2 / views + self.stripes**2) / np.maximum(columns / self.grain, 1) + self.drift**2)


def remove_glow(rows: Array, shadows: Array, sides: Array, level: float) -> bool:
    """Take out scatter in the detector, which lights up the air beside a shadow, and say if there was any.

    It shows as the same small fraction of the blurred shadow in every view, which material is not.
    """
    reach = max(_GLOW_REACH * rows.shape[1], 2)
    views = np.arange(len(rows))[:: 1 + len(rows) // 64]
    beside = np.round(shadows[views][:, sides, None] + np.array([-1, 1])[sides, None] * np.arange(3, 3 + reach)).astype(
        int
    )
    if len(views) < 4 or beside.min() < 0 or beside.max() >= rows.shape[1]:
        return False
    sample, at = rows[views] - np.float32(level), (np.arange(len(views))[:, None, None], beside)
    found, blurred = sample[at].sum(-1), _blurred(sample, reach)[at].sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = [found[part].sum(0) / blurred[part].sum(0) for part in np.array_split(np.arange(len(views)), 4)]
    if not 0 < np.max(shares) < min(2 * np.min(shares), _MOST_GLOW):
        return False
    rows -= np.float32(np.mean(shares)) * _blurred(rows - np.float32(level), reach)
    return True


@kernel
def _blurred(rows: Array, reach: float) -> Array:
    """Convolve each row with a two-sided exponential."""
    out, keep = np.zeros_like(rows), np.exp(-1 / reach)
    for view in range(len(rows)):
        left = right = 0.0
        for j in range(rows.shape[1]):
            left, right = keep * left + rows[view, j], keep * right + rows[view, -1 - j]
            out[view, j] += left * (1 - keep) / 2
            out[view, -1 - j] += right * (1 - keep) / 2
    return out
