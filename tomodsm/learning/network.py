"""The network, and how it is applied to a slab."""

import itertools
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional

from tomodsm.axes import AnyShape, Image, Mask, Volume
from tomodsm.learning.model import BLOCK, REACH, Look, Model, background
from tomodsm.numerics import machine
from tomodsm.numerics.filters import filtered, gaussian
from tomodsm.survey.statistics import robust_sigma

Cuts = Sequence[tuple[bool, bool]]  # For each axis, whether a tile was cut from more at its start, and at its end.

_UNCUT = [(False, False)] * 3  # One pair for each axis.
_SIDE = 128  # Empirical: pixels along a tile's side, without what it reaches.
_BLUR_A_STEP = 0.55  # Empirical: pixels, for a sharpness of -1.
_GRAIN = 0.1  # Empirical: the height of the blocks' pattern at most, over the noise.
_SPARING = (
    np.array([1, -6, 15, 44, 15, -6, 1]) / 64
)  # Its response, 1 - sin(w / 2) ** 6, spares all but the finest detail.
# Empirical: with these, pores 1.4 voxels wide kept what one pass keeps of them, and the error did not rise.
_STANDS_OUT, _SHARPER = 3.9, 2.5  # Standard deviations; and the most that a voxel gains, over its smoothed value.
_SIGMA_A_WIDTH, _FINEST_SIGMA = 0.6, 0.7  # The Gaussian that is like a probe; and that which finds a lone voxel.

_counts, _lock = list[int](), threading.Lock()


def device() -> torch.device:
    """Return the one that `TOMODSM_DEVICE` names, or else PyTorch's current GPU if it has one."""
    name = os.environ.get("TOMODSM_DEVICE", "").strip().lower() or ("cuda" if torch.cuda.is_available() else "cpu")
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count() if name != "cpu" else 0)]
    if name not in (known := ["cpu", *["cuda"] * bool(gpus), *gpus]):
        raise ValueError(f"TOMODSM_DEVICE must be {' or '.join(known)} on this machine, got {name!r}; set it so")
    return torch.device(name)


def has_bfloat16() -> bool:
    """Return whether bfloat16 is in the hardware. Where it is only emulated, it is slower."""
    if (chosen := device()).type == "cuda":
        return bool(torch.cuda.get_device_capability(chosen)[0] >= 8)
    is_native = any(
        getattr(torch.cpu, name, bool)() for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    )
    return is_native and torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()


@contextmanager
def isolated() -> Iterator[None]:
    """Keep the caller's modes of PyTorch out of this thread's work, and turn PyTorch's own threads off.

    Our threads share the work in fixed parts, so their number changes nothing.
    """
    if torch.get_num_threads() != 1:
        torch.set_num_threads(1)
    with torch.inference_mode(False), torch.autocast(device().type, enabled=False):
        yield


@contextmanager
def thread_count_restored() -> Iterator[None]:
    """Give this thread its count of PyTorch's threads back afterwards.

    The count belongs to each thread, but a new thread starts with the last one set anywhere. So while other calls are
    under way, a count of 1 is theirs, and the one that the first of them found is restored.
    """
    with _lock:
        count = torch.get_num_threads()
        _counts.append(count := _counts[0] if _counts and count == 1 else count)
    try:
        yield
    finally:
        with _lock:
            _counts.remove(count)
            torch.set_num_threads(count)


def as_tensor(array: AnyShape) -> torch.Tensor:
    tensor = torch.from_numpy(np.array(array, np.float32)).to(device())
    return tensor.contiguous(memory_format=torch.channels_last_3d) if tensor.ndim == 5 else tensor


def forward(weights: Sequence[torch.Tensor], details: torch.Tensor, cuts: Cuts = _UNCUT) -> torch.Tensor:
    """Return the clean (batch, slice, row, column) details, from noisy ones. Every side is even.

    At each face that `cuts` marks, the result lacks `REACH` voxels. Leaving them out layer by layer saves work.
    """
    first, *hidden, last, linear = zip(weights[::2], weights[1::2], strict=True)
    with torch.autocast(details.device.type, torch.bfloat16, has_bfloat16(), cache_enabled=False):
        blocks = _to_blocks(details)
        features = _convolved(blocks, *first, cuts)
        for layer in hidden:
            features = _convolved(functional.relu(features), *layer, cuts).add_(_trimmed(features, cuts, 1))
        change = _convolved(features.relu_(), *last, cuts)
    # This path carries the strong edges, for which bfloat16 has too few digits.
    return _from_blocks(_convolved(_trimmed(blocks, cuts, REACH // 2 - 1), *linear, cuts).add_(change))


def denoise(model: Model, slab: Volume, first: int, own: slice, out: Volume, look: Look, workers: int) -> None:
    """Write the `own` slices of a sharp slab without their noise. The slab is overwritten.

    Blocks lie alike in every slab of a volume, in which this one starts at slice `first`.
    """
    wanted, is_shown = range(len(slab))[own], slab[own] != 0
    removed = np.empty_like(out)  # What the network takes for noise, over the noise's size.
    sharpness = look.sharpness
    kept = 1 - 2 ** (-max(sharpness, 0) / 2)  # The share of the noise.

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
        read, padding, cuts, part = zip(*map(_along, (wanted, *inner), slab.shape, (first, 0, 0)), strict=True)
        with isolated(), torch.no_grad():
            noisy = as_tensor(np.pad(slab[read], padding, "edge"))[None]
            clean = forward(weights, noisy, cuts)
            clean = clean.lerp_(_trimmed(noisy, cuts, REACH), kept) if kept else clean
            details = clean[0].cpu().numpy()[part]
        removed[place] -= details
        details *= np.float32(model.noise)
        out[place] += details

    def finish(image: Image, taken: Image, shown: Mask) -> None:
        if model.keeps_spots:
            image += np.float32(model.noise) * significant_part(taken, shown, look.probe_width)
        image[~shown] = 0
        remove_grain(image, model.noise)
        if sharpness < 0:
            image[:] = ndimage.gaussian_filter(image, _BLUR_A_STEP * 2 ** (-(sharpness + 1) / 2), mode="nearest")
        image[~shown] = 0

    machine.each(split, range(len(slab)), workers)
    with thread_count_restored(), isolated():
        weights = list(map(as_tensor, model.weights))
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


def _along(wanted: range, size: int, first: int) -> tuple[slice, tuple[int, int], tuple[bool, bool], slice]:
    """For one axis, return what to read, its padding to whole blocks, its cuts, and the wanted part of the result."""
    low = wanted[0] - (first + wanted[0]) % 2 - REACH
    high = wanted[-1] + 2 - (first + wanted[-1]) % 2 + REACH
    start, stop = max(low, 0), min(high, size)
    before, after = (first + start) % 2, (first + stop) % 2
    offset = start - before + REACH * (low >= 0)
    part = slice(wanted[0] - offset, wanted[-1] + 1 - offset, wanted.step)
    return slice(start, stop), (before, after), (low >= 0, high <= size), part


def _trimmed(tensor: torch.Tensor, cuts: Cuts, depth: int) -> torch.Tensor:
    return tensor[(..., *(slice(depth * before, -depth * after or None) for before, after in cuts))]


def _convolved(features: torch.Tensor, kernel: torch.Tensor, bias: torch.Tensor, cuts: Cuts) -> torch.Tensor:
    """For one small image `conv3d` picks a path that is 15 times slower than oneDNN's, so that is asked for by name."""
    padding = [int(not all(ends)) for ends in cuts]
    if len(features) > 1 or features.is_cuda or not torch.backends.mkldnn.is_available():
        result = functional.conv3d(features, kernel, bias, padding=padding)
    else:
        kind = torch.bfloat16 if torch.is_autocast_enabled("cpu") else torch.float32
        features = features.to(kind).contiguous(memory_format=torch.channels_last_3d)
        result = torch.mkldnn_convolution(features, kernel.to(kind), bias.to(kind), padding, [1] * 3, [1] * 3, 1)
    one_sided = [(False, False) if all(ends) else ends for ends in cuts]
    return _trimmed(result, one_sided, 1) if any(map(any, one_sided)) else result


def _to_blocks(voxels: torch.Tensor) -> torch.Tensor:
    batch, slices, rows, columns = voxels.shape
    split = voxels.reshape(batch, slices // 2, 2, rows // 2, 2, columns // 2, 2).permute(0, 1, 3, 5, 2, 4, 6)
    return split.reshape(batch, slices // 2, rows // 2, columns // 2, BLOCK).permute(0, 4, 1, 2, 3)


def _from_blocks(blocks: torch.Tensor) -> torch.Tensor:
    batch, _, slices, rows, columns = blocks.shape
    split = blocks.permute(0, 2, 3, 4, 1).reshape(batch, slices, rows, columns, 2, 2, 2)
    return split.permute(0, 1, 4, 2, 5, 3, 6).reshape(batch, 2 * slices, 2 * rows, 2 * columns)
