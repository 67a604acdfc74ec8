"""Scans and volumes as napari's layers. A frame or a slice is read only when it is shown."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask.array
import napari
import numpy as np

from tomodsm.axes import AnyShape, Image
from tomodsm.io.formats.scanners import is_header
from tomodsm.io.frames import Frames
from tomodsm.io.output.records import stored_shape
from tomodsm.io.output.volumes import Record, VolumeFile, volume_for
from tomodsm.io.scan_files import Reading
from tomodsm.pipeline.inspection import opened, roles_of
from tomodsm.pipeline.request import Request
from tomodsm.watcher import Recorder, watching

Layer = tuple[Any, dict[str, Any], str]  # The data, their options, and their kind.

_SHOWN = 0.1, 99.9  # Limit: the percentiles that are black and white.


def get_reader(path: str | list[str]) -> Callable[[str], list[Layer]] | None:
    """napari's hook for a dropped file. It declines what is neither a scan nor our volume."""
    return _dropped if isinstance(path, str) and _is_ours(Path(path)) else None


def _is_ours(path: Path) -> bool:
    """Frames that have angles, flats or a scanner's header are a scan. Its faults are told when it is read."""
    if _record_in(path) or is_header(path) or path.suffix.lower() in (".txrm", ".nx"):
        return path.exists()
    try:
        with watching(Recorder()):
            files = opened(path, Reading())
    except (OSError, ValueError, ImportError, MemoryError):
        return False
    return bool(files.angles or files.flats or files.kind == "Data Exchange")


def _dropped(path: str) -> list[Layer]:
    layers = layers_of(Request(Path(path).absolute()))
    if "request" in layers[-1][1]["metadata"] and (viewer := napari.current_viewer()):
        viewer.window.add_plugin_dock_widget("tomodsm")  # It takes up a scan as soon as its layer is added.
    return layers


def layers_of(request: Request) -> list[Layer]:
    """Return a volume of ours, or else a scan's darks, flats and projections."""
    if record := _record_in(request.path):
        return [_volume_layer(volume_for(request.path, request.path), record)]
    with watching(heard := Recorder()):
        files = opened(request.path, request.reading)
        about = {
            "request": request,
            "roles": roles_of(files, request.reading),
            "notices": [text for _, text in heard.heard],
        }
    stacks = {"darks": files.darks, "flats": files.flats, "projections": files.projections}
    return [
        _frames_layer(frames, f"{request.path.name}: {role}", about if role == "projections" else {})
        for role, frames in stacks.items()
        if frames
    ]


def limits_of(image: Image) -> tuple[float, float]:
    some = image[:: 1 + len(image) // 256, :: 1 + image.shape[1] // 256]
    low, high = np.percentile(some[np.isfinite(some)].astype(float), _SHOWN) if np.isfinite(some).any() else (0, 1)
    return float(low), float(high if high > low else low + max(abs(low), 1))


def _record_in(path: Path) -> Record | None:
    try:
        return volume_for(path, path).record()
    except (OSError, ValueError, KeyError, TypeError, IndexError):
        return None


def _frames_layer(frames: Frames, name: str, about: dict[str, Any]) -> Layer:
    def frame(index: int) -> Image:
        return frames.read(np.arange(frames.shape[1]), [index])[0]

    return _lazy(frame, frames.shape, frames.dtype, {"name": name, "metadata": about, "visible": bool(about)})


def _volume_layer(volume: VolumeFile, record: Record) -> Layer:
    def true_values(index: int) -> Image:
        return np.float32(record.get("scale", 1)) * volume.read(index).astype(np.float32) + np.float32(
            record.get("offset", 0)
        )

    is_series = "times" in record
    options = {
        "name": volume.path.name,
        "metadata": {"record": record},
        "scale": [1.0] * is_series + record["voxel_size"],
        "units": ["pixel"] * is_series + [record.get("unit", "pixel")] * 3,
    }
    return _lazy(true_values, stored_shape(record), np.float32, options)


def _lazy(read: Callable[[int], Image], shape: tuple[int, ...], dtype: Any, options: dict[str, Any]) -> Layer:
    """`read` counts the images through all the axes before their own two."""
    stack = shape[:-2]

    def image_at(place: Sequence[int]) -> Image:
        return read(int(np.ravel_multi_index(place, stack)))

    def block(block_id: tuple[int, ...]) -> AnyShape:
        return image_at(block_id[:-2])[(None,) * len(stack)]

    chunks = *((1,) * side for side in stack), shape[-2:-1], shape[-1:]
    meta = np.empty((0,) * len(shape), dtype)
    data = dask.array.map_blocks(block, chunks=chunks, dtype=dtype, meta=meta, name=f"read-{uuid4()}")
    limits = limits_of(image_at([side // 2 for side in stack]))
    return data, options | {"contrast_limits": limits, "rgb": False}, "image"
