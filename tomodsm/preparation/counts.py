"""From counts to line integrals: flats, darks, the logarithm, dead pixels and rings."""

from dataclasses import dataclass

import numpy as np

from tomodsm import checks
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array
from tomodsm.preparation.rings import remove_rings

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

    def take(self, rows: Array) -> "Fields":
        return self if self.flat is None or self.dark is None else Fields(self.flat[rows], self.dark[rows])


def prepare(raw: Array, fields: Fields, rings: bool, workers: int, made_up: Array | None = None) -> tuple[Array, Array]:
    """Return (row, view, column) sinograms of (view, row, column) counts, and each row's repaired pixels.

    Those that were interpolated are marked in `made_up`, which is like the sinograms and starts out False.
    """
    sinograms = np.empty((raw.shape[1], raw.shape[0], raw.shape[2]), np.float32)

    def one(row: int) -> int:
        sinogram = sinograms[row]
        sinogram[:] = raw[:, row]
        starved = 0
        if fields.flat is not None and fields.dark is not None:
            starved = _to_line_integrals(sinogram, fields.flat[row], fields.dark[row])
        is_whole = checks.is_finite(sinogram)
        if made_up is not None and not is_whole:
            made_up[row] = ~np.isfinite(sinogram)
        repaired = starved + (0 if is_whole else _repair(sinogram))
        if rings:
            sinogram[:] = remove_rings(sinogram)
        return repaired

    return sinograms, np.array(list(machine.threaded(one, range(len(sinograms)), workers)))


def _to_line_integrals(counts: Array, flat: Array, dark: Array) -> int:
    """Take the logarithm of (view, column) counts in place, leaving dead pixels not finite.

    Return the number of rays with no counts that are not dead, but the darkest.
    """
    beam = np.where(flat > dark, flat - dark, np.nan)
    starved = 0
    with np.errstate(all="ignore"):
        if (counts.min(axis=0) >= dark + _DARKEST).all():  # The usual case, and much quicker.
            np.log(np.divide(beam, np.subtract(counts, dark, out=counts), out=counts), out=counts)
            return 0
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
