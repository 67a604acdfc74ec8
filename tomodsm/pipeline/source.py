"""A scan's files as a `Scan`, with the steps that its flags ask for."""

from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Indices, Projection
from tomodsm.io.scan_files import ScanFiles
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.cache import DiskCache
from tomodsm.pipeline.fields import saved_fields
from tomodsm.preparation import steps
from tomodsm.preparation.blocks import Block
from tomodsm.preparation.scan import Scan
from tomodsm.survey.report import counted
from tomodsm.survey.rows import GLANCE_VIEWS, evenly
from tomodsm.watcher import notice


@dataclass(frozen=True, eq=False)
class FileSource:
    files: ScanFiles
    columns: range  # Those that are used.
    is_turned: bool  # Whether the frames are turned from how they were first read.

    @property
    def key(self) -> str:
        return "turned" if self.is_turned else ""

    @property
    def view_numbers(self) -> Indices:
        return self.files.view_numbers

    @property
    def row_bytes(self) -> int:
        return self.files.projections.shape[2] * self.files.projections.dtype.itemsize

    @property
    def flat_count(self) -> int:
        return self.files.flats.shape[0] if self.files.flats and not self.files.logged else 0

    def read(self, rows: Indices, views: Indices) -> Block:
        frames = self.files.projections.read(rows, views)[..., self.columns.start : self.columns.stop]
        return Block.of(frames.swapaxes(0, 1), rows, views)

    def flat(self, number: int, rows: Indices) -> Projection:
        assert self.files.flats
        return self.files.flats.read(rows, [number])[0, :, self.columns.start : self.columns.stop]


def scan_of(acquired: Acquisition, cache: DiskCache) -> Scan:
    """Return the scan as it was saved: about the detector's middle, and moved only by the shifts that it states."""
    layout, setup, region = acquired.layout, acquired.setup, acquired.layout.region
    rows, is_turned = layout.shape[1], acquired.convention.is_turned
    fields = saved_fields(acquired.files, region.columns, cache.workspace.fields(is_turned), setup.as_given)
    listed = steps.LineIntegrals(fields, region.down, region.across), steps.DeadPixels()
    scan = Scan(FileSource(acquired.files, region.columns, is_turned), layout, listed, cache, cache.execute.threads)
    _check_usable(scan, acquired.files)
    return scan.with_steps(
        _dead_rows(scan),
        steps.Hardening(setup.hardening()) if setup.hardening() else None,
        steps.Phase(acquired.blur, rows) if acquired.blur else None,
        steps.Flipping(acquired.flips, rows) if any(acquired.flips) else None,
    ).about(acquired.axis.as_saved(layout))


def _check_usable(scan: Scan, files: ScanFiles) -> None:
    """Refuse a scan in which most pixels need repair, leaving aside frames that were never written."""
    views, rows, _ = scan.layout.shape
    block = scan.read(evenly(rows, GLANCE_VIEWS), evenly(views, GLANCE_VIEWS))
    is_written = files.projections.read(block.rows * scan.layout.region.down, block.views).any(axis=(1, 2))
    if block.repairs[:, is_written].sum() > block.values[:, is_written].size / 2:
        raise ValueError(
            f"most values of {files.projections.name} are not finite or not above the darks; "
            "check --darks, or add --logged if they are line integrals"
        )


def _dead_rows(scan: Scan) -> steps.DeadRows | None:
    """Return the step for rows that never have a usable pixel, if other slices' rays cross theirs."""
    views, rows, columns = scan.layout.shape
    if len(scan.layout.rays.planar_rows) == rows:
        return None
    is_dead = (scan.read(np.arange(rows), evenly(views, 3)).repairs >= columns).all(axis=1)
    if is_dead.all() or not is_dead.any():
        return None
    dead = np.flatnonzero(is_dead) * scan.layout.region.down
    notice(f"no pixel is usable in {counted('row', dead)}, so the rows beside are interpolated")
    return steps.DeadRows(np.flatnonzero(~is_dead))
