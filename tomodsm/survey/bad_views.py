"""Frames that do not show the object: black (no beam), blank (no sample) or overexposed.

An object's mass is the same in every view, but for what leaves by the detector's ends. So the views' mean never jumps,
unless the beam or the frame is at fault. Where it does jump, the side that is farther from the usual level is bad if
it has lost its shadow, or is drowned in noise. If it has neither fault, only the beam has changed.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Array, PerView, Sinogram
from tomodsm.numerics.jit import kernel
from tomodsm.survey.covered import covered_views
from tomodsm.survey.statistics import abrupt, local_step, mean_along, median, middle, polarity

_FEWEST_VIEWS = 8  # Limit: with fewer there is no usual view to compare with.
# Chosen, each for the reason beside it:
_NOISIER = 3  # Such a view has a ninth of the photons, and adds more noise than it is worth.
_NOISE_SAMPLES = 63  # Their quartile is good to 15%.
_STEPS = 6  # Times the usual step in mass, which is 4 standard deviations of a Gaussian one.
# Empirical:
_BLOCKS = 32  # Across the detector: enough to tell shadow from air, and few enough to average the noise.
_END_BLOCKS = 4  # Mass this near an end may have left the detector by the next view.
_LOST_SHARE = 0.1  # Of the shadow. Beam hardening and a fan change it by less from one view to the next.
_HARMLESS_NOISE = 0.02  # Of the peak line integral.


def find_bad_views(sinogram: Sinogram, angles: PerView) -> PerView:
    """Return which views of a (view, column) sinogram are bad. They are in the order in which they were taken."""
    if len(sinogram) < _FEWEST_VIEWS or sinogram.shape[1] < _BLOCKS + 2:
        return np.zeros(len(sinogram), bool)
    means = mean_along(sinogram)
    bad = _after_jumps(sinogram, angles, means)
    with_covered = bad | covered_views(sinogram, means, bad)
    return with_covered if np.count_nonzero(~with_covered) >= 2 else bad


def _after_jumps(sinogram: Sinogram, angles: PerView, means: PerView) -> PerView:
    bad = np.zeros(len(sinogram), bool)
    if not (is_abrupt := abrupt(means)).any():
        return bad
    turns = np.abs(np.diff(angles))
    jumps = np.flatnonzero(is_abrupt & (turns <= 3 * median(turns)))  # A jump across a gap is no fault.
    if not len(jumps):
        return bad
    shadows = _Shadows.of(sinogram)
    away = np.abs(means - median(means[shadows.are_clear]))
    stretches = [slice(*ends) for ends in itertools.pairwise([0, *(jumps + 1).tolist(), len(sinogram)])]
    for forward in (True, False):
        outer = None  # The nearest good view on the side that we come from.
        for stretch in stretches if forward else reversed(stretches):
            inner, farthest = (stretch.start, stretch.stop - 1) if forward else (stretch.stop - 1, stretch.start)
            beside = inner - 1 if forward else inner + 1
            # A stretch that follows a bad one is suspect only if it has not come back toward the usual level.
            if outer is not None and away[inner] > max(away[outer], away[beside] / 2):
                rise = means[inner] - means[outer]
                is_black = shadows.is_dark_noise(stretch, outer, rise)
                bad[stretch] |= is_black or shadows.is_lost(stretch, inner, outer, rise)
            outer = outer if bad[inner] else farthest
    return bad if np.count_nonzero(~bad) >= 2 else np.zeros_like(bad)


@dataclass(frozen=True, eq=False)
class _Shadows:
    """Each view's shadow above its brightest block, so that a change in the beam cancels. All are (view)."""

    mass: PerView
    peak: PerView
    near_ends: PerView  # The part of the mass that lies there.
    level: PerView  # Of the brightest block.
    noise: PerView
    usual_step: PerView  # In mass, to the next view.

    @classmethod
    def of(cls, sinogram: Sinogram) -> "_Shadows":
        blocks = np.empty((len(sinogram), _BLOCKS))
        _block_means(sinogram, blocks)
        blocks *= polarity(blocks.mean(axis=1), blocks[:, [0, -1]].T)
        level = blocks.min(axis=1)
        blocks -= level[:, None]
        near_ends = (blocks[:, :_END_BLOCKS].sum(axis=1) + blocks[:, -_END_BLOCKS:].sum(axis=1)) / _BLOCKS
        mass = blocks.mean(axis=1)
        return cls(mass, blocks.max(axis=1), near_ends, level, _roughness(sinogram), local_step(mass))

    @property
    def are_clear(self) -> PerView:
        """Which views plainly show an object, or all if few do. Most of an aborted scan may show none."""
        clear = self.peak > _NOISIER * self.noise + _LOST_SHARE * np.quantile(self.peak, 0.9)
        return clear if clear.mean() > _LOST_SHARE else np.ones_like(clear)

    def is_lost(self, stretch: slice, inner: int, outer: int, rise: float) -> bool:
        """Return whether a stretch, at its `inner` view and on the whole, lacks the shadow of the `outer` view."""
        # A plate seen face-on fills the detector, and has no shadow either. But its mass is still in the mean.
        if abs(rise) < (self.mass[outer] - self.mass[inner]) / 2:
            return False
        # Mass near the ends may have left the detector, unless the air's level moved by more than the peak.
        may_leave = self.near_ends[outer] * (abs(self.level[inner] - self.level[outer]) < self.peak[outer])
        explained = may_leave + _STEPS * self.usual_step[outer if inner > outer else outer - 1]
        least = (1 - _LOST_SHARE) * self.mass[outer] - explained
        # A metal plate seen edge-on loses mass too, by beam hardening, but its peak stays as high.
        is_lower = self.peak[inner] < (1 - _LOST_SHARE) * self.peak[outer]
        return bool(is_lower and max(self.mass[inner], median(self.mass[stretch])) < least)

    def is_dark_noise(self, stretch: slice, outer: int, rise: float) -> bool:
        """Return whether a stretch is darker than the `outer` view, and far noisier or clipped to one value."""
        noise = median(self.noise[stretch])
        harmless = _HARMLESS_NOISE * self.peak[outer]
        if rise <= harmless:  # The stretch is no darker, so its roughness is the object's detail.
            return False
        clipped = noise < self.noise[outer] / _NOISIER and median(self.peak[stretch]) < harmless
        return bool(clipped or noise > _NOISIER * max(self.noise[outer], harmless))


def _roughness(sinogram: Sinogram) -> PerView:
    """Return each view's upper quartile of second differences, over every other column in case of blur."""
    columns = np.linspace(2, sinogram.shape[1] - 3, _NOISE_SAMPLES).astype(int)
    steps = np.abs(sinogram[:, columns - 2] - 2 * sinogram[:, columns] + sinogram[:, columns + 2]) / 2
    rank = _NOISE_SAMPLES * 3 // 4
    return np.partition(steps, rank, axis=1)[:, rank].astype(float)


@kernel
def _block_means(sinogram: Sinogram, out: Array) -> None:
    """Write the (view, block) means. A median of three first removes zingers."""
    inner = sinogram.shape[1] - 2
    blocks = out.shape[1]
    for view in range(len(sinogram)):
        for block in range(blocks):
            rays = sinogram[view, block * inner // blocks : (block + 1) * inner // blocks + 2]
            total = np.float32(0)
            for column in range(len(rays) - 2):
                total += middle(rays[column], rays[column + 1], rays[column + 2])
            out[view, block] = total / (len(rays) - 2)
