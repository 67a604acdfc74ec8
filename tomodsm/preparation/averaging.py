"""One flat or dark field from many frames, without the frames and pixels that do not belong."""

import numpy as np

from tomodsm.axes import Projection, Projections, Vector
from tomodsm.preparation.stacks import Stack
from tomodsm.survey.report import listed
from tomodsm.watcher import notice

# Empirical:
_LIT_DARK = 0.05  # Of the beam. A dark that is so much brighter than the dimmest had the shutter open.
_DIM_FLAT = 0.5  # Of the usual beam. Decay and top-up move it by far less between flats.
_ZINGER_SIGMAS = 12  # Generous, since the noise is greater where the beam is brighter.
_HARMLESS = 0.02  # Of the beam: a zinger below this leaves no ring that shows.


def levels(frames: Stack) -> Vector:
    """Return each frame's median, from a few of its rows."""
    rows = np.unique(np.arange(8) * frames.shape[1] // 8)
    means = [np.median(np.nan_to_num(frames.read(rows, [index]))) for index in range(frames.shape[0])]
    return np.array(means, float)


def mean_dark(darks: Stack, beam: float) -> Projection:
    """Return the (row, column) mean. `beam` is the counts that a flat has in all."""
    found = levels(darks)
    lowest = found[found != 0].min() if found.any() else 0.0  # A frame of zeros was never written.
    lit = found - lowest > _LIT_DARK * abs(beam - lowest)
    darks = _without(darks, lit, "darks", "they are as bright as a flat or a projection")
    darks = _without(darks, (found[~lit] == 0) & bool(lowest), "darks", "they hold only zeros")
    return _mean(darks, "darks", abs(beam - lowest), np.float32(0), np.ones(darks.shape[0]))


def mean_flats(flats: Stack, dark: Projection, times: Vector | None) -> Projections:
    """Return the (time, row, column) mean at each of the flats' distinct `times`, or the one mean of all."""
    beams = levels(flats) - float(np.nanmean(dark))
    usual = float(np.quantile(beams, 0.75, method="higher"))
    times = np.zeros(len(beams)) if times is None else times
    if usual <= 0:
        return np.array([_mean(flats, "flats", np.inf, dark, np.ones(len(beams)))] * len(np.unique(times)))
    dim = beams < _DIM_FLAT * usual
    flats = _without(flats, dim, "flats", "they have little or no beam")
    lit_beams = beams[~dim]
    lit_times = times[~dim]
    means = []
    for time in np.unique(times):  # If all of one time are left out, the nearest others stand in.
        some = np.flatnonzero(lit_times == lit_times[np.abs(lit_times - time).argmin()])
        means.append(_mean(flats.pick(some), "flats", usual, dark, lit_beams[some] / lit_beams[some].mean()))
    return np.array(means)


def _without(frames: Stack, odd: Vector, role: str, reason: str) -> Stack:
    if not odd.any():
        return frames
    notice(
        f"left out {odd.sum()} of the {len(odd)} {role}, since {reason}: frame {listed(np.flatnonzero(odd))} of "
        f"{frames.name}"
    )
    return frames.pick(np.flatnonzero(~odd))


def _mean(frames: Stack, role: str, beam: float, dark: Projection | np.float32, gains: Vector) -> Projection:
    """Return the mean, but for a pixel's highest value where that is a zinger. `gains` is each frame's beam."""
    count = frames.shape[0]
    total = np.zeros(frames.shape[1:])
    levelled = np.zeros(frames.shape[1:], np.float32)
    highest = np.full(frames.shape[1:], -np.inf, np.float32)
    with np.errstate(invalid="ignore"):
        for frame, gain in zip(frames, gains, strict=True):
            total += frame
            scaled = (frame.astype(np.float32) - dark) / np.float32(gain)
            levelled += scaled
            np.maximum(highest, scaled, out=highest)
        mean = (total / count).astype(np.float32)
        if count < 2:
            return mean
        others = (levelled - highest) / np.float32(count - 1)
        excess = highest - others
        # The highest of a few values is typically one or two standard deviations above the rest.
        typical = np.median(np.nan_to_num(excess.ravel()[:: 1 + excess.size // 100_000]))
        zingers = excess > max(_ZINGER_SIGMAS * typical, _HARMLESS * beam)
    if zingers.any():
        notice(f"left out {zingers.sum()} zingers in the {role}")
        mean[zingers] = (others + dark)[zingers]
    return mean
