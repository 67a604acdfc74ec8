"""From counts to line integrals: flats, darks, the logarithm, dead pixels and rings."""

import logging
from dataclasses import dataclass

import numpy as np

from tomodsm.io.fields import levels, mean_dark, mean_flat
from tomodsm.io.scan import RawScan
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array

log = logging.getLogger("tomodsm.pipeline")

_BRIGHT_AIR = 0.8  # Of the mean counts. Air is brighter than that even under a beam that fades toward its edges.
_DARKEST = 0.5  # Counts. A ray with none is darker than one with a single count, but not infinitely so.
_ONE_COUNT = 1e-4  # Of the beam, where the data are not whole counts: about what a 16-bit camera resolves.
_BRIGHT = 20  # Counts. Beside so many, chance gives none once in a billion rays.
_DIM = 0.02  # Of the beam. The rays beside a metal wire are darker than this.
_LONGEST_DEAD = 2  # Pixels. A longer run with no counts is a shadow, unless the flat field lacks it too.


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
        beam = float(levels(scan.flats).max() if scan.flats else np.quantile(np.nan_to_num(sample[:, 0]), 0.99))
        dark = mean_dark(scan.darks, beam) if scan.darks else np.zeros(scan.projections.shape[1:], np.float32)
        flat = mean_flat(scan.flats, dark) if scan.flats else None
        counts = sample[:: 1 + len(sample) // 64] - dark[rows]
        if flat is None or not flat.any():  # Some beamlines save one frame of zeros for none.
            flat = dark + _open_beam(counts, scan)
        elif np.ptp(flat) == 0 and flat.max() <= 1 and _air_level(counts) < _BRIGHT_AIR * np.nanmean(counts):
            raise ValueError(
                f"the flats of {scan.path} are a placeholder, all {flat.max():g}, and its edges are not bright as air "
                "would be; add --logged if it holds line integrals, or give real flats with --flats"
            )
        elif not (flat > dark).any():
            raise ValueError(
                f"the flats of {scan.path} are nowhere above its darks; give others with --flats and --darks"
            )
        return cls(flat, dark)

    def take(self, rows: Array) -> "Fields":
        return self if self.flat is None or self.dark is None else Fields(self.flat[rows], self.dark[rows])


def prepare(raw: Array, fields: Fields, rings: bool, workers: int, made_up: Array | None = None) -> tuple[Array, Array]:
    """Return (row, view, column) sinograms of (view, row, column) counts, and each row's repaired pixels.

    Those that were interpolated are marked in `made_up`, which is like the sinograms.
    """
    sinograms = np.empty((raw.shape[1], raw.shape[0], raw.shape[2]), np.float32)

    def one(row: int) -> int:
        sinogram = sinograms[row]
        sinogram[:] = raw[:, row]
        starved = 0
        if fields.flat is not None and fields.dark is not None:
            starved = _to_line_integrals(sinogram, fields.flat[row], fields.dark[row])
        if made_up is not None:
            made_up[row] = ~np.isfinite(sinogram)
        repaired = starved + _repair(sinogram)
        if rings:
            sinogram[:] = _without_stripes(sinogram)
        return repaired

    return sinograms, np.array(list(machine.threaded(one, range(len(sinograms)), workers)))


def _to_line_integrals(counts: Array, flat: Array, dark: Array) -> int:
    """Take the logarithm of (view, column) counts in place, leaving dead pixels not finite.

    Return the number of rays with no counts that are not dead, but the darkest.
    """
    beam = np.where(flat > dark, flat - dark, np.nan)
    starved = 0
    with np.errstate(all="ignore"):
        are_whole = (counts < dark + _DARKEST).any() and np.array_equal(counts, np.round(counts))
        counts -= dark
        unlit = (counts <= 0) & np.isfinite(counts) & (beam > 0)
        lit = counts > 0
        if (are_whole or unlit.any()) and (beam > 0).any() and lit.any():
            one_count = 1.0 if are_whole else min(_ONE_COUNT * np.nanmean(beam), counts[lit].min())
            dead = _is_lone(unlit, counts > np.maximum(_BRIGHT * one_count, _DIM * beam))
            np.maximum(counts, _DARKEST * one_count, out=counts, where=(lit | unlit) & ~dead)
            starved = int(np.count_nonzero(unlit & ~dead))
        np.log(np.divide(beam, counts, out=counts), out=counts)
    return starved


def _is_lone(unlit: Array, bright: Array) -> Array:
    """Return which pixels lie in a short unlit run between bright ones, as dead pixels do and metal does not."""
    lone, columns = np.zeros_like(unlit), unlit.shape[1]
    bright = np.pad(bright, ((0, 0), (1, 1)), constant_values=True)
    for length in range(1, min(_LONGEST_DEAD, columns) + 1):
        starts = columns - length + 1
        between = bright[:, :starts] & bright[:, length + 1 :]
        for inside in range(length):
            lone[:, inside : inside + starts] |= between
    return lone & unlit


def _air_level(counts: Array) -> float:
    """Return the (view, row, column) counts at the brighter end of the detector."""
    counts, band = np.nan_to_num(counts, posinf=0, neginf=0), max(counts.shape[2] // 32, 1)
    written = counts[(counts > 0).any(axis=(1, 2))] if (counts > 0).any() else counts
    return float(max(np.median(written[..., :band]), np.median(written[..., -band:])))


def _open_beam(counts: Array, scan: RawScan) -> np.float32:
    counts, level = np.nan_to_num(counts, posinf=0, neginf=0), _air_level(counts)
    if not counts.any():
        raise ValueError(f"{scan.projections.name} holds only zeros; check the file, or name other frames with --data")
    if not level > _BRIGHT_AIR * counts.mean() or level <= 0:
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
