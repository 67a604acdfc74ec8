"""Ask the data whether the flags gave the right geometry, and name the flag that fits them better."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tomodsm.axes import PerView
from tomodsm.calibration.geometry_trial import STEPS, GeometryTrial
from tomodsm.geometry import FanBeam
from tomodsm.preparation.layout import Layout
from tomodsm.preparation.scan import Scan
from tomodsm.watcher import doubt

# Limits:
_PIXELS = 32  # About so many along a side of a coarse frame.
_FEWEST = 16  # Views and columns. With fewer, any geometry fits.
# Empirical, from trials on right and wrong geometries:
_SCREENING_STEPS, _SCREEN = 4, 1.15  # A first fit rules out a guess that is so much worse than the given geometry.
_SOUND = 0.75  # Noise alone left about 0.65. Below this misfit no other geometry is tried.
_CLEARLY = 1.1  # One geometry beats another by this factor.
_AS_GOOD = 1.1  # Of two that are so close, the simpler is named.
_SPANS = 90, 120, 150, 180, 220, 270, 315, 360, 430  # Degrees. One of these is near enough to any span, to fit better.
_NUDGE = 1.08  # Times the span. If the misfit rises to both sides, only half and full turns are tried.
_FAN_TANGENTS = 0.1, 0.22  # Of a fan's half angle. One of these is near enough to any.


class _Guess(NamedTuple):
    advice: str
    layout: Layout
    is_turned: bool = False  # Whether its frames have their rows and columns exchanged.

    def misfit(self, trial: GeometryTrial, steps: int = STEPS) -> float:
        return trial.misfit(self.layout, steps, self.is_turned)


def doubt_geometry(scan: Scan, may_jitter: bool, is_sense_assumed: bool) -> None:
    """Give a notice if another geometry explains the views clearly better."""
    layout = scan.layout
    if min(layout.shape[::2]) < _FEWEST:
        return
    trial = GeometryTrial.of(scan, _PIXELS, may_jitter)
    given, better = trial.misfit(layout), []
    if given > _SOUND:
        screen = _SCREEN * trial.misfit(layout, _SCREENING_STEPS)
        guesses = [guess for guess in _guesses(layout) if guess.misfit(trial, _SCREENING_STEPS) < screen]
        # Views of under half a turn fit almost anything, so another span does not rule out the other guesses.
        better = [*_best(trial, guesses, given), *_best(trial, _other_span(trial, layout), given)]
    if better:
        fits = (f"{guess.advice}; that fits the views {given / misfit:.2g} times better" for misfit, guess in better)
        doubt(f"{'; or else '.join(fits)} than the geometry given")
    elif is_sense_assumed and _negated(layout).misfit(trial) < _SCREEN * given:
        fix = _negated(layout).advice.partition(": ")[2]
        doubt(f"which way the stage turned is unsure, and these views do not show it; if slices are blurred, {fix}")


def _best(trial: GeometryTrial, guesses: list[_Guess], given: float) -> list[tuple[float, _Guess]]:
    """Return the first of those that fit best, with its misfit, if that is clearly below the given geometry's."""
    found = [(guess.misfit(trial), guess) for guess in guesses]
    least = min((misfit for misfit, _ in found), default=math.inf)
    return [each for each in found if each[0] <= min(_AS_GOOD * least, given / _CLEARLY)][:1]


def _negated(layout: Layout) -> _Guess:
    first, last = 0 - np.degrees(layout.angles[[0, -1]])
    fix = f"negate the angles, with --angles={first:.7g}..{last:.7g} if they are evenly spaced"
    return _Guess(f"the views seem to turn the other way: {fix}", layout.with_beam(angles=-layout.angles))


def _guesses(layout: Layout) -> Iterator[_Guess]:
    """Yield the usual mistakes' corrections, the simplest first."""
    setup, (_, rows, columns) = layout, layout.shape
    is_fan = isinstance(layout.row_beam, FanBeam)

    def changed(angles: PerView = layout.angles, **changes: Any) -> Layout:
        return replace(layout.with_beam(angles=angles), **changes)

    if setup.pitch:
        yield _Guess(f"the helix seems to run the other way: try --pitch {-setup.pitch:g}", changed(pitch=-setup.pitch))
    if setup.laminography:
        advice = f"the rays seem to slope the other way: try --laminography {-setup.laminography:g}"
        yield _Guess(advice, changed(laminography=-setup.laminography))
    elif is_fan:
        negated = _negated(layout)
        if setup.pitch:  # The source then still moves the same way along the axis.
            advice = f"{negated.advice}, and give --pitch {-setup.pitch:g}"
            yield _Guess(advice, changed(-layout.angles, pitch=-setup.pitch))
        yield negated
    if setup.moves:
        return

    if not is_fan:
        advice = "the rays seem to come from a point: give --source-origin and --origin-detector, and add --cone"
        for tangent, sign in itertools.product(_FAN_TANGENTS, (1, -1)):
            source = layout.row_beam.pixel_size * columns / 2 / tangent
            beam = layout.row_beam
            fan = FanBeam(
                sign * beam.angles,
                source_origin=source,
                origin_detector=0,
                center=beam.center,
                pixel_size=beam.pixel_size,
            )
            yield _Guess(advice, replace(layout, row_beam=fan))
    if rows < _FEWEST:
        return
    if is_fan and not setup.is_cone:
        yield _Guess("the rays seem to spread from row to row too: add --cone", changed(is_cone=True))
    turned = replace(changed(center_row=None).with_beam(center=None), shape=(len(layout.angles), columns, rows))
    advice = "the axis seems to run the other way in the frames: add --axis horizontal, or leave it out if you gave it"
    for sign in (1, -1) if is_fan else (1,):
        yield _Guess(advice, turned.with_beam(angles=sign * layout.angles), is_turned=True)


def _other_span(trial: GeometryTrial, layout: Layout) -> list[_Guess]:
    """Return the best stretching of the angles about the first, unless that is clearly none."""
    angles = np.unwrap(layout.angles) if np.abs(np.diff(np.unwrap(layout.angles))).max() < 1 else layout.angles
    span = math.degrees(np.ptp(angles)) * len(angles) / (len(angles) - 1)

    def stretched(degrees: float) -> _Guess:
        advice = f"the views seem to span about {degrees:.0f} degrees, and not {span:.0f}: check --angles"
        return _Guess(advice, layout.with_beam(angles=angles[0] + (angles - angles[0]) * degrees / span))

    @functools.cache
    def misfit(degrees: float) -> float:
        return stretched(degrees).misfit(trial, _SCREENING_STEPS)

    if layout.pitch:
        return []
    is_dip = min(misfit(span * _NUDGE), misfit(span / _NUDGE)) > 1.02 * misfit(span)
    best = min(span, *(each for each in ((180, 360) if is_dip else _SPANS) if abs(each / span - 1) > 0.03), key=misfit)
    if is_dip and best == span:
        return []
    for step in (_NUDGE, math.sqrt(_NUDGE)):
        best = min(best, best * step, best / step, key=misfit)
    return [] if best == span else [stretched(best)]
