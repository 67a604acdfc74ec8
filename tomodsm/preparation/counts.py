"""From counts to line integrals: flats, darks, dead pixels and the logarithm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tomodsm.axes import Array, Indices, Mask, PerView, Projection, Projections, Sinograms
from tomodsm.rows import as_slice

_DARKEST = 0.5  # Counts for a ray with none, half way between none and one.
_ONE_COUNT = 1e-4  # Of the beam, where counts are not integers. A 16-bit camera resolves about this.
_BRIGHT = 20  # Counts. Beside so many, a Poisson count is zero once in a billion rays.
_DIM = 0.02  # Empirical: of the beam. The rays beside a metal wire are darker.
_SATURATING = 0.9  # Limit: of the largest count.
_CEILINGS = 255, 1023, 4095, 16383, 65520, 65532, 65535  # A converter of 12 or 14 bits may fill the top of 16.
_CUT_OFF = 0.01  # Limit: of the rays.
_LONGEST_DEAD = 2  # Limit: pixels. A longer run with no counts is a shadow, unless the flat field lacks it too.


@dataclass(frozen=True)
class Fields:
    """The mean flats and dark."""

    flats: Array  # (time, row, column)
    dark: Projection
    times: tuple[float, ...] = (0.0,)  # When each flat was taken, in views from the first, rising.
    view_times: PerView | None = None  # The same for each view, if the views are not all the scan's.

    def at(self, rows: Indices, views: Indices) -> tuple[Sinograms, Sinograms]:
        """Return the flat and the dark of some rays. Their axis of views has length 1, unless the flat changes."""
        flats, dark = self.flats[:, as_slice(rows)].swapaxes(0, 1), self.dark[as_slice(rows), None]
        if len(self.times) == 1:
            return flats, dark
        place = np.interp(
            views if self.view_times is None else self.view_times[views], self.times, np.arange(len(self.times))
        )
        before = np.minimum(place.astype(int), len(self.times) - 2)
        later = (place - before).astype(np.float32)[:, None]
        return flats[:, before] + later * np.diff(flats, axis=1)[:, before], dark


def tile_gaps(flat: Projection, frame: Projection) -> Mask:
    """Return the pixels that hold the largest integer of a frame's type as a mark, as between a detector's tiles."""
    if frame.dtype.kind not in "iu":
        return np.zeros(flat.shape, bool)
    largest = np.iinfo(frame.dtype).max
    if frame.dtype.itemsize >= 4:  # No count comes near that.
        return (frame == largest) | (flat >= np.float32(largest))
    marked = (frame == largest) & (flat == largest)
    # A beam that saturates the detector is nearly as bright just beside where it does.
    beside = ndimage.binary_dilation(marked) & ~marked if marked.any() else marked
    return marked & bool(beside.any() and np.median(flat[beside]) < _SATURATING * largest)


def saturated_share(flat: Projection, frames: Projections) -> float:
    """Return the share of the sample's shadow in which a mean flat is at the greatest count of a converter."""
    ceiling = float(np.nanmax(flat))
    is_full = flat > ceiling - 0.5
    if ceiling not in _CEILINGS or np.nanmax(frames) > ceiling:
        return 0.0
    # One value all over may be a white level. It is no measurement, unless the air beside the sample is cut off too.
    if is_full.all() and np.mean(frames == ceiling) < _CUT_OFF:
        return 0.0
    shadow = (frames < _SATURATING * flat).any(axis=0)
    return float(is_full[shadow].mean()) if shadow.any() else 0.0


def to_line_integrals(
    counts: Sinograms, flat: Sinograms, dark: Sinograms, binned: Callable[[Sinograms], Sinograms] | None
) -> tuple[Sinograms, Array]:
    """Take the logarithm, in place unless the counts are `binned` first. Dead pixels are left not finite.

    Also return the (row, view) number of rays that have no counts and are not dead, but the darkest.
    """
    beam = np.where(flat > dark, flat - dark, 0)
    all_lit = (counts >= dark + _DARKEST).all()  # The usual case, and much quicker.
    are_integers = all_lit or (counts == np.round(counts)).all(axis=2, keepdims=True)
    with np.errstate(all="ignore"):
        counts -= dark
        if not all_lit:
            least = counts.min(axis=2, keepdims=True, where=counts > 0, initial=np.inf)
            one_count = np.where(are_integers, 1, np.minimum(_ONE_COUNT * beam.mean(axis=2, keepdims=True), least))
            is_bright = counts > np.maximum(_BRIGHT * one_count, _DIM * beam)
            beam = np.where(np.isfinite(counts) & ~_is_lone(counts <= 0, is_bright), beam, 0)
        if binned:
            pixels = counts.size
            counts, beam = binned(np.where(beam > 0, counts, 0)), binned(beam)
        starved = np.zeros(counts.shape[:2], int)
        if not all_lit:
            if binned:
                one_count = binned(np.broadcast_to(one_count, is_bright.shape)) * counts.size / pixels
            starved = np.count_nonzero((counts <= 0) & (beam > 0), axis=2)
            np.maximum(counts, _DARKEST * one_count, out=counts)
        return np.log(np.divide(beam, counts, out=counts), out=counts), starved


def _is_lone(unlit: Sinograms, bright: Sinograms) -> Sinograms:
    """Return which pixels lie in a short unlit run between bright ones, as dead pixels do and metal does not."""
    lone = np.zeros_like(unlit)
    columns = unlit.shape[2]
    bright = np.pad(bright, ((0, 0), (0, 0), (1, 1)), constant_values=True)
    for length in range(1, min(_LONGEST_DEAD, columns) + 1):
        starts = columns - length + 1
        between = bright[..., :starts] & bright[..., length + 1 :]
        for inside in range(length):
            lone[..., inside : inside + starts] |= between
    return lone & unlit
