"""A scan regrouped by detector rows, in a file for each range of views, its stripes, and its calibration's frames.

A frame that is decoded or corrected whole would be so again for every slab, and time would grow as the square of the
scan's size. With a copy, each frame is done once.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm.axes import AnyShape, Indices, Projection
from tomodsm.calibration.results import BeamPatterns, Calibration, MetalPaths
from tomodsm.io.durable import array_file, save_array
from tomodsm.pipeline.workspace import Workspace
from tomodsm.preparation.steps import Block
from tomodsm.rows import as_slice

_PARTS = "values", "made_up", "repairs"
_WITH_FRAMES: dict[str, Any] = {"drift": BeamPatterns, "wide_rings": BeamPatterns, "metal": MetalPaths}


def write(path: Path, block: Block) -> None:
    """Save a record for each row, and then the rows' numbers."""
    parts = block.values, np.packbits(block.made_up, axis=2), block.repairs
    record = np.dtype([(name, part.dtype, part.shape[1:]) for name, part in zip(_PARTS, parts, strict=True)])
    with array_file(path, (len(block.rows),), record) as write:
        for row in range(len(block.rows)):
            for part in parts:
                write(part[row])
        write(block.rows.astype("<i8"))


def has_rows(path: Path, rows: Indices) -> bool:
    return _opened(path, rows) is not None


def read(workspace: Workspace, folder: str, rows: Indices, views: Indices) -> Block | None:
    """Return some rays of a finished copy, or None if it lacks any of the rows."""
    block = None
    for part, path in workspace.finished(folder).items():
        if not len(within := views[(part.start <= views) & (views < part.stop)]):
            continue
        if not (opened := _opened(path, rows)):
            return None
        records, places = opened
        values, packed, repairs = (records[name][:, as_slice(within - part.start)][places] for name in _PARTS)
        block = block or Block.of(np.empty((len(rows), len(views), values.shape[2]), values.dtype), rows, views)
        some = block.part(rows, within)
        some.values[:], some.repairs[:] = values, repairs
        if packed.any():
            some.made_up[:] = np.unpackbits(packed, axis=2, count=values.shape[2])
    return block


def stripes_in(workspace: Workspace, folder: str, group: int) -> Projection:
    """Return the stripes in one group of views. Each file is (group, row, column), for a range of rows."""
    parts = sorted(workspace.finished(folder).items(), key=lambda pair: pair[0].start)
    return np.concatenate([np.load(path, mmap_mode="r")[group] for _, path in parts])


def saved_calibration(found: Calibration, workspace: Workspace) -> Calibration:
    """Save the frames of a calibration that are not yet in the workspace, and return it without them."""
    for name in _WITH_FRAMES:
        for at, part in enumerate(getattr(found, name) or ()):
            if not (path := calibration_file(workspace, name, at)).exists():
                save_array(path, np.asarray(part))
    return dataclasses.replace(found, drift=None, wide_rings=None, metal=None)


def with_frames(found: Calibration, workspace: Workspace) -> Calibration:
    """Return a saved calibration with its frames, which are read only as they are used."""
    changes: dict[str, Any] = {}
    for name, kind in _WITH_FRAMES.items():
        if calibration_file(workspace, name, 1).exists():
            changes[name] = kind(*(np.load(calibration_file(workspace, name, at), mmap_mode="r") for at in range(2)))
    return dataclasses.replace(found, **changes)


def calibration_files(workspace: Workspace) -> list[str]:
    return sorted(path.name for path in workspace.folder.glob(f"calibration/*.{workspace.run}"))


def calibration_file(workspace: Workspace, name: str, part: int) -> Path:
    return workspace.folder / "calibration" / f"{name}-{part}.{workspace.run}"


def _opened(path: Path, rows: Indices) -> tuple[AnyShape, Indices] | None:
    """Return a file's records and the places of these rows among them, if it has them all."""
    records = np.load(path, mmap_mode="r")
    held = np.fromfile(path, "<i8", offset=records.offset + records.nbytes)
    return (records, np.searchsorted(held, rows)) if np.isin(rows, held).all() else None
