"""The network in PyTorch, which trains it, and applies it on a GPU."""

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch.nn import functional

from tomodsm.axes import AnyShape, Volume
from tomodsm.learning.model import BLOCK, Model

_callers_gpu = ContextVar[int | None]("gpu", default=None)  # Our threads inherit this, but not PyTorch's current GPU.
_counts, _lock = list[int](), threading.Lock()


def device() -> torch.device:
    """Return the one that `TOMODSM_DEVICE` names, or else PyTorch's current GPU if it has one."""
    name = os.environ.get("TOMODSM_DEVICE", "").strip().lower() or ("cuda" if torch.cuda.is_available() else "cpu")
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count() if name != "cpu" else 0)]
    known = ["cpu", "cuda", *gpus] if gpus else ["cpu"]
    if name not in known:
        raise ValueError(f"TOMODSM_DEVICE must be {' or '.join(known)} on this machine, got {name!r}; set it so")
    return torch.device("cuda", _callers_gpu.get()) if name == "cuda" else torch.device(name)


def take_callers_device() -> None:
    """Note this thread's current GPU for all the threads that its work starts, or refuse a device that is not there."""
    _callers_gpu.set(torch.cuda.current_device() if device().type == "cuda" else None)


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


def forward(weights: Sequence[torch.Tensor], details: torch.Tensor) -> torch.Tensor:
    """Return the clean (batch, slice, row, column) details, from noisy ones. Every side is even."""
    first, *hidden, last, linear = zip(weights[::2], weights[1::2], strict=True)
    with torch.autocast(details.device.type, torch.bfloat16, has_bfloat16(), cache_enabled=False):
        blocks = _to_blocks(details)
        features = functional.conv3d(blocks, *first, padding=1)
        for layer in hidden:
            features = functional.conv3d(functional.relu(features), *layer, padding=1).add_(features)
        change = functional.conv3d(features.relu_(), *last, padding=1)
    # This path carries the strong edges, for which bfloat16 has too few digits.
    return _from_blocks(functional.conv3d(blocks, *linear, padding=1).add_(change))


class OnDevice:
    def __init__(self, model: Model) -> None:
        self._weights = list(map(as_tensor, model.weights))

    def __call__(self, details: Volume, part: tuple[slice, ...]) -> Volume:
        """Return a part of the clean details, from the noisy ones."""
        with thread_count_restored(), isolated(), torch.no_grad():
            return forward(self._weights, as_tensor(details)[None])[0][part].cpu().numpy()


def _to_blocks(voxels: torch.Tensor) -> torch.Tensor:
    batch, slices, rows, columns = voxels.shape
    split = voxels.reshape(batch, slices // 2, 2, rows // 2, 2, columns // 2, 2).permute(0, 1, 3, 5, 2, 4, 6)
    return split.reshape(batch, slices // 2, rows // 2, columns // 2, BLOCK).permute(0, 4, 1, 2, 3)


def _from_blocks(blocks: torch.Tensor) -> torch.Tensor:
    batch, _, slices, rows, columns = blocks.shape
    split = blocks.permute(0, 2, 3, 4, 1).reshape(batch, slices, rows, columns, 2, 2, 2)
    return split.permute(0, 1, 4, 2, 5, 3, 6).reshape(batch, 2 * slices, 2 * rows, 2 * columns)
