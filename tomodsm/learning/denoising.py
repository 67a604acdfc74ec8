"""Apply a trained network to a slab, tile by tile, and mend what it does badly."""

import itertools

import numpy as np
from scipy import ndimage

from tomodsm.axes import Image, Mask, Volume
from tomodsm.learning import network
from tomodsm.learning.model import REACH, Look, Model, background
from tomodsm.learning.on_cpu import OnCpu
from tomodsm.numerics import machine
from tomodsm.numerics.filters import filtered, gaussian
from tomodsm.survey.statistics import robust_sigma

_SIDE = 128  # Empirical: pixels along a tile's side, without what it reaches.
_BLUR_A_STEP = 0.55  # Empirical: pixels, for a sharpness of -1.
_GRAIN = 0.1  # Empirical: the height of the blocks' pattern at most, over the noise.
_SPARING = (
    np.array([1, -6, 15, 44, 15, -6, 1]) / 64
)  # Its response, 1 - sin(w / 2) ** 6, spares all but the finest detail.
# Empirical: with these, pores 1.4 voxels wide kept what one pass keeps of them, and the error did not rise.
_STANDS_OUT, _SHARPER = 3.9, 2.5  # Standard deviations; and the most that a voxel gains, over its smoothed value.
_SIGMA_A_WIDTH, _FINEST_SIGMA = 0.6, 0.7  # The Gaussian that is like a probe; and that which finds a lone voxel.


def denoise(model: Model, slab: Volume, first: int, own: slice, out: Volume, look: Look, workers: int) -> None:
    """Write the `own` slices of a sharp slab without their noise. The slab is overwritten.

    Blocks lie alike in every slab of a volume, in which this one starts at slice `first`.
    """
    wanted, is_shown = range(len(slab))[own], slab[own] != 0
    removed = np.empty_like(out)  # What the network takes for noise, over the noise's size.
    sharpness = look.sharpness
    kept = 1 - 2 ** (-max(sharpness, 0) / 2)  # The share of the noise.
    cleaned = OnCpu(model) if network.device().type == "cpu" else network.OnDevice(model)

    def split(at: int) -> None:
        smooth = background(slab[at])
        slab[at] -= smooth
        slab[at] /= np.float32(model.noise)
        if at in wanted:
            out[wanted.index(at)], removed[wanted.index(at)] = smooth, slab[at]

    def one_tile(corner: tuple[int, ...]) -> None:
        inner = [range(start, min(start + _SIDE, size)) for start, size in zip(corner, slab.shape[1:], strict=True)]
        place = np.s_[:, inner[0].start : inner[0].stop, inner[1].start : inner[1].stop]
        if not is_shown[place].any():
            return
        read, padding, part = zip(*map(_along, (wanted, *inner), slab.shape, (first, 0, 0)), strict=True)
        noisy = np.pad(slab[read], padding, "edge")
        details = cleaned(noisy, part)
        if kept:
            details += np.float32(kept) * (noisy[part] - details)
        removed[place] -= details
        details *= np.float32(model.noise)
        out[place] += details

    def finish(image: Image, taken: Image, shown: Mask) -> None:
        image += np.float32(model.noise) * significant_part(taken, shown, look.probe_width)
        image[~shown] = 0
        remove_grain(image, model.noise)
        if sharpness < 0:
            image[:] = ndimage.gaussian_filter(image, _BLUR_A_STEP * 2 ** (-(sharpness + 1) / 2), mode="nearest")
        image[~shown] = 0

    machine.each(split, range(len(slab)), workers)
    machine.each(one_tile, list(itertools.product(*(range(0, side, _SIDE) for side in slab.shape[1:]))), workers)
    machine.by_slice(finish, workers, out, removed, is_shown)


def significant_part(removed: Image, shown: Mask, probe_width: float) -> Image:
    """Return the spots in what the network removed that stand out of its noise, as sharp as one pass shows them.

    The network learns little of pores a voxel or two wide, and would erase those that one pass keeps.
    """
    sigma, removed = max(_SIGMA_A_WIDTH * probe_width, _FINEST_SIGMA), removed * shown
    smooth = filtered(removed, gaussian(sigma))
    noise = robust_sigma(smooth[::3, ::3][shown[::3, ::3]]) or np.inf
    spots = np.flatnonzero(np.abs(smooth) > np.float32(_STANDS_OUT * noise))
    sizes, out = np.abs(smooth.flat[spots]), np.zeros_like(removed)
    out.flat[spots] = np.clip(
        np.minimum(sizes / noise - _STANDS_OUT, 1) * removed.flat[spots], -_SHARPER * sizes, _SHARPER * sizes
    )
    return out


def remove_grain(image: Image, noise: float) -> None:
    """Remove the faint pattern, two pixels long, that blocks leave. An edge is far stronger, and keeps its shape."""
    change = filtered(np.pad(image, 3, "reflect"), _SPARING)[3:-3, 3:-3]  # So that the pattern goes on at the sides.
    change -= image
    image += change.clip(-_GRAIN * noise, _GRAIN * noise, out=change)


def _along(wanted: range, size: int, first: int) -> tuple[slice, tuple[int, int], slice]:
    """For one axis, return what to read, its padding to whole blocks, and the wanted part of that."""
    start = max(wanted[0] - (first + wanted[0]) % 2 - REACH, 0)
    stop = min(wanted[-1] + 2 - (first + wanted[-1]) % 2 + REACH, size)
    before, after = (first + start) % 2, (first + stop) % 2
    offset = start - before
    return slice(start, stop), (before, after), slice(wanted[0] - offset, wanted[-1] + 1 - offset, wanted.step)
