"""From counts to line integrals: flats, darks, the logarithm, dead pixels and rings."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import AnyShape, Array, Indices, Projection, Projections, Signals, Sinograms, Vector
from tomodsm.numerics import machine
from tomodsm.preparation.hardening import linearise
from tomodsm.preparation.rings import remove_rings

_DARKEST = 0.5  # Counts. A ray with none is darker than one with a single count, but not infinitely so.
_ONE_COUNT = 1e-4  # Of the beam, where the data are not whole counts: about what a 16-bit camera resolves.
_BRIGHT = 20  # Counts. Beside so many, chance gives none once in a billion rays.
_DIM = 0.02  # Of the beam. The rays beside a metal wire are darker than this.
_LONGEST_DEAD = 2  # Pixels. A longer run with no counts is a shadow, unless the flat field lacks it too.


@dataclass(frozen=True)
class Fields:
    """The mean flats and dark. Without them the data are logged already."""

    flats: Array | None = None  # (time, row, column)
    dark: Array | None = None  # (row, column)
    times: tuple[float, ...] = (0.0,)  # When each flat was taken, in views from the first, rising.
    hardening: tuple[float, ...] = ()  # The polynomial that then corrects the line integrals, if any.

    def take(self, rows: Indices) -> "Fields":
        if self.flats is None or self.dark is None:
            return self
        return replace(self, flats=self.flats[:, rows], dark=self.dark[rows])

    def flat_at(self, flats: AnyShape, views: Indices) -> AnyShape:
        """Interpolate some of the (time, ...) flats to (view, ...). A single flat serves as it is."""
        if len(flats) == 1:
            return flats[0]
        place = np.interp(views, self.times, np.arange(len(flats)))
        before = np.minimum(place.astype(int), len(flats) - 2)
        later = (place - before).astype(np.float32).reshape(-1, *[1] * (flats.ndim - 1))
        return flats[before] + later * np.diff(flats, axis=0)[before]


def line_integrals(
    counts: ArrayLike, flats: ArrayLike, darks: ArrayLike | None = None, *, flats_after: ArrayLike | None = None
) -> Projections:
    """Return the (view, row, column) line integrals of counts, with dead pixels interpolated.

    `flats` and `darks` are (row, column), or stacks that are averaged. With `flats_after`, taken after the scan,
    each view's flat is interpolated in time between the two.
    """
    raw = checks.array("counts", counts, "(view, row, column)", (3,))

    def mean(name: str, frames: ArrayLike) -> Projection:
        stack = checks.array(name, frames, "(row, column) or (frame, row, column)", (2, 3))
        if stack.shape[-2:] != raw.shape[1:]:
            raise ValueError(f"{name} must have the frames' shape, {raw.shape[1:]}, got {stack.shape[-2:]}")
        return stack.reshape(-1, *raw.shape[1:]).mean(axis=0, dtype=float).astype(np.float32)

    means = [mean("flats", flats)] + ([] if flats_after is None else [mean("flats_after", flats_after)])
    dark = np.zeros_like(means[0]) if darks is None else mean("darks", darks)
    if not (means[0] > dark).any():
        raise ValueError("flats must be brighter than the darks, and are nowhere; check which is which")
    fields = Fields(np.array(means), dark, (-0.5, len(raw) - 0.5)[: len(means)])
    return prepare(raw, fields, False, machine.cores())[0].swapaxes(0, 1)


def prepare(
    raw: Projections,
    fields: Fields,
    rings: bool,
    workers: int,
    made_up: Sinograms | None = None,
    views: Indices | None = None,
) -> tuple[Sinograms, Vector]:
    """Return (row, view, column) sinograms of (view, row, column) counts, and each row's repaired pixels.

    Those that were interpolated are marked in `made_up`, which is like the sinograms and starts out False.
    The counts are those of some `views`, or of all.
    """
    sinograms = np.empty((raw.shape[1], raw.shape[0], raw.shape[2]), np.float32)
    times = np.arange(len(raw)) if views is None else views

    def one(row: int) -> int:
        sinogram = sinograms[row]
        sinogram[:] = raw[:, row]
        starved = 0
        if fields.flats is not None and fields.dark is not None:
            starved = _to_line_integrals(sinogram, fields.flat_at(fields.flats[:, row], times), fields.dark[row]).sum()
        is_whole = checks.is_finite(sinogram)
        if made_up is not None and not is_whole:
            made_up[row] = ~np.isfinite(sinogram)
        repaired = starved + (0 if is_whole else _repair(sinogram).sum())
        linearise(sinogram, fields.hardening)
        if rings:
            sinogram[:] = remove_rings(sinogram)
        return repaired

    return sinograms, np.array(list(machine.threaded(one, range(len(sinograms)), workers)))


def prepare_frame(raw: Projection, fields: Fields, view: int) -> tuple[Projection, Vector]:
    """Return the line integrals of one (row, column) frame of counts, and each row's repaired pixels."""
    frame = raw.astype(np.float32, order="C")
    repaired = np.zeros(len(raw), int)
    if fields.flats is not None and fields.dark is not None:
        flat = fields.flat_at(fields.flats, np.array([view])).reshape(frame.shape)
        repaired += _to_line_integrals(frame, flat, fields.dark)
    repaired += 0 if checks.is_finite(frame) else _repair(frame)
    linearise(frame, fields.hardening)
    return frame, repaired


def _to_line_integrals(counts: Signals, flat: AnyShape, dark: AnyShape) -> Vector:
    """Take the logarithm of a sinogram's or a frame's counts in place, leaving dead pixels not finite.

    Return, for each line, the number of rays with no counts that are not dead, but the darkest.
    """
    beam = np.where(flat > dark, flat - dark, np.nan)
    starved = np.zeros(len(counts), int)
    with np.errstate(all="ignore"):
        if (counts >= dark + _DARKEST).all():  # The usual case, and much quicker.
            np.log(np.divide(beam, np.subtract(counts, dark, out=counts), out=counts), out=counts)
            return starved
        are_whole = (counts < dark + _DARKEST).any() and np.array_equal(counts, np.round(counts))
        counts -= dark
        unlit = (counts <= 0) & np.isfinite(counts) & (beam > 0)
        lit = counts > 0
        if (are_whole or unlit.any()) and (beam > 0).any() and lit.any():
            one_count = 1.0 if are_whole else min(_ONE_COUNT * np.nanmean(beam), counts[lit].min())
            dead = _is_lone(unlit, counts > np.maximum(_BRIGHT * one_count, _DIM * beam))
            np.maximum(counts, _DARKEST * one_count, out=counts, where=(lit | unlit) & ~dead)
            starved = np.count_nonzero(unlit & ~dead, axis=1)
        np.log(np.divide(beam, counts, out=counts), out=counts)
    return starved


def _is_lone(unlit: Signals, bright: Signals) -> Signals:
    """Return which pixels lie in a short unlit run between bright ones, as dead pixels do and metal does not."""
    lone = np.zeros_like(unlit)
    columns = unlit.shape[1]
    bright = np.pad(bright, ((0, 0), (1, 1)), constant_values=True)
    for length in range(1, min(_LONGEST_DEAD, columns) + 1):
        starts = columns - length + 1
        between = bright[:, :starts] & bright[:, length + 1 :]
        for inside in range(length):
            lone[:, inside : inside + starts] |= between
    return lone & unlit


def _repair(lines: Signals) -> Vector:
    """Interpolate what has no logarithm, along its line or else from the nearest one. Return each line's count."""
    bad = ~np.isfinite(lines)
    empty = bad.all(1)
    columns = np.arange(lines.shape[1])
    good = np.flatnonzero(~empty)
    for line in np.flatnonzero(bad.any(1) & ~empty):
        lines[line, bad[line]] = np.interp(columns[bad[line]], columns[~bad[line]], lines[line, ~bad[line]])
    for line in np.flatnonzero(empty):
        lines[line] = lines[good[np.abs(good - line).argmin()]] if len(good) else 0
    return np.count_nonzero(bad, axis=1)
