"""From counts to line integrals: flats, darks, the logarithm, dead pixels and rings."""

import logging
from dataclasses import dataclass

import numpy as np

from tomodsm.io.scan import RawScan
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array

log = logging.getLogger("tomodsm.pipeline")


@dataclass(frozen=True)
class Fields:
    """The mean flat and dark, as (row, column). Without a flat the data are logged already."""

    flat: Array | None
    dark: Array | None

    @classmethod
    def of(cls, scan: RawScan, sample: Array, rows: Array) -> "Fields":
        """`sample` is the raw (view, row, column) counts of those `rows`, in case there is no flat."""
        if scan.logged:
            return cls(None, None)
        dark = scan.darks.mean() if scan.darks else np.zeros(scan.projections.shape[1:], np.float32)
        flat = scan.flats.mean() if scan.flats else None
        if flat is None or not flat.any():  # Some beamlines save one frame of zeros for none.
            flat = dark + _open_beam(sample[:: 1 + len(sample) // 64] - dark[rows], scan)
        elif not (flat > dark).any():
            raise ValueError(
                f"the flats of {scan.path} are nowhere above its darks; give others with --flats and --darks"
            )
        return cls(flat, dark)

    def take(self, rows: Array) -> "Fields":
        return self if self.flat is None or self.dark is None else Fields(self.flat[rows], self.dark[rows])


def prepare(raw: Array, fields: Fields, rings: bool, workers: int) -> tuple[Array, Array]:
    """Return (row, view, column) sinograms of (view, row, column) counts, and each row's repaired pixels."""
    sinograms = np.empty((raw.shape[1], raw.shape[0], raw.shape[2]), np.float32)

    def one(row: int) -> int:
        sinogram = sinograms[row]
        with np.errstate(all="ignore"):
            sinogram[:] = raw[:, row]
            if fields.flat is not None and fields.dark is not None:
                beam = fields.flat[row] - fields.dark[row]
                sinogram -= fields.dark[row]
                np.log(np.divide(np.where(beam > 0, beam, np.nan), sinogram, out=sinogram), out=sinogram)
        repaired = _repair(sinogram)
        if rings:
            sinogram[:] = _without_stripes(sinogram)
        return repaired

    return sinograms, np.array(list(machine.threaded(one, range(len(sinograms)), workers)))


def _open_beam(counts: Array, scan: RawScan) -> np.float32:
    """Return the counts in air, from the brighter end of the detector."""
    counts, band = np.nan_to_num(counts, posinf=0, neginf=0), max(counts.shape[2] // 32, 1)
    level = max(np.median(counts[..., :band]), np.median(counts[..., -band:]))
    if not counts.any():
        raise ValueError(f"{scan.projections.name} holds only zeros; check the file, or name other frames with --data")
    if not level > 0.8 * counts.mean() or level <= 0:
        raise ValueError(
            f"{scan.path} has no flats, and its edges are not bright as air would be; "
            "add --flats, or --logged if it holds line integrals"
        )
    log.warning("no flats: air is taken as %.6g counts, from the edge of the detector; --flats gives real ones", level)
    return np.float32(level)


def _repair(sinogram: Array) -> int:
    """Interpolate what has no logarithm, along its view or else from the nearest view."""
    bad = ~np.isfinite(sinogram)
    empty, columns = bad.all(1), np.arange(sinogram.shape[1])
    if empty.all():
        sinogram[:] = 0
        return sinogram.size
    for view in np.flatnonzero(bad.any(1) & ~empty):
        sinogram[view, bad[view]] = np.interp(columns[bad[view]], columns[~bad[view]], sinogram[view, ~bad[view]])
    good = np.flatnonzero(~empty)
    for view in np.flatnonzero(empty):
        sinogram[view] = sinogram[good[np.abs(good - view).argmin()]]
    return int(bad.sum())


def _without_stripes(sinogram: Array) -> Array:
    from algotom.prep.removal import remove_all_stripe

    if min(sinogram.shape) < 16:
        raise ValueError(f"--rings needs at least 16 views and columns, got {sinogram.shape}; leave it out")
    if not np.ptp(sinogram):
        return sinogram
    small = min(sinogram.shape[1] // 64 * 2 + 3, 21)  # algotom's sizes suit a detector of 600 columns or more.
    # It divides by the data, so it is given transmission, scaled to be the same in any unit.
    scale = np.abs(sinogram).max() / 2
    cleaned = remove_all_stripe(np.exp(-sinogram / scale), la_size=2 * small + 9, sm_size=small)
    return -scale * np.log(np.maximum(cleaned, 1e-3))
