"""Ask the data whether the flags gave the right geometry, and name the flag that fits them better."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tomodsm.axes import Indices, PerView
from tomodsm.calibration.consistency import CoarseViews
from tomodsm.numerics.arrays import block_means
from tomodsm.operators.trial import trial_pair
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.prepared import PreparedScan
from tomodsm.settings import DEFAULTS
from tomodsm.survey.rows import evenly
from tomodsm.survey.statistics import robust_sigma
from tomodsm.watcher import notice

# Limits:
_PIXELS, _VIEWS = 32, 60  # About so many along a side of a coarse frame, and so many of those.
_FEWEST = 16  # Views and columns. With fewer, any geometry fits.
_HELIX_TURNS = 1.5
_BYTES_READ = 3e7  # At once.
# Empirical, from trials on right and wrong geometries:
_STEPS, _SCREENING_STEPS = 12, 4  # Of a fit; and of a first one, which rules out most guesses.
_SOUND = 0.75  # Noise alone left about 0.65. Below this misfit no other geometry is tried.
_CLEARLY = 1.15  # One geometry beats another by this factor. No guess beat a right geometry by over 1.05.
_AS_GOOD = 1.1  # Of two that are so close, the simpler is named.
_SETTLED = 0.4  # Coarse pixels. A smaller shift is as good as linear, and the fit allows for it.
_WIDER = 1.5  # The trial volume, over the view, if the sample reaches the detector's ends.
_SPANS = 90, 120, 150, 180, 220, 270, 315, 360, 430  # Degrees. One of these is near enough to any span, to fit better.
_NUDGE = 1.08  # Times the span. If the misfit rises to both sides, the span is right.
_FAN_TANGENTS = 0.1, 0.22  # Of a fan's half angle. One of these is near enough to any.


class _Guess(NamedTuple):
    advice: str
    acquired: Acquisition
    is_turned: bool = False  # Whether its frames have their rows and columns exchanged.


def doubt_geometry(scan: PreparedScan) -> None:
    """Give a notice if another geometry explains the views clearly better."""
    acquired = scan.acquired
    if min(acquired.shape[::2]) < _FEWEST:
        return
    trial, as_given = _Trial.of(scan), _Guess("", acquired)
    given, found = trial.misfit(as_given), []
    if given > _SOUND:
        screen = _CLEARLY * trial.misfit(as_given, _SCREENING_STEPS)
        guesses = [guess for guess in _guesses(acquired) if trial.misfit(guess, _SCREENING_STEPS) < screen]
        found = [(trial.misfit(guess), guess) for guess in guesses + _other_span(trial, acquired)]
    least = min((misfit for misfit, _ in found), default=math.inf)
    if given > _CLEARLY * least:
        misfit, guess = next(each for each in found if each[0] <= _AS_GOOD * least)
        notice(f"{guess.advice}; that fits the views {given / misfit:.2g} times better than the geometry given")
    elif _is_sense_assumed(acquired) and trial.misfit(_negated(acquired)) < _CLEARLY * given:
        fix = _negated(acquired).advice.partition(": ")[2]
        notice(f"which way the stage turned is unsure, and these views do not show it; if slices are blurred, {fix}")


def _is_sense_assumed(acquired: Acquisition) -> bool:
    """Return whether the angles come from a scanner's header that does not say which way they count."""
    scanner, angles = acquired.files.scanner, acquired.files.angles
    return bool(scanner and not scanner.is_sense_known and angles and angles.source == str(scanner.path))


def _negated(acquired: Acquisition) -> _Guess:
    first, last = 0 - np.degrees(acquired.angles[[0, -1]])
    fix = f"negate the angles, with --angles={first:.7g}..{last:.7g} if they are evenly spaced"
    return _Guess(f"the views seem to turn the other way: {fix}", replace(acquired, angles=-acquired.angles))


def _guesses(acquired: Acquisition) -> Iterator[_Guess]:
    """Yield the usual mistakes' corrections, the simplest first."""
    setup, (_, rows, columns) = acquired.setup, acquired.shape

    def changed(angles: PerView = acquired.angles, **changes: Any) -> Acquisition:
        return replace(acquired, angles=angles, setup=replace(setup, **changes))

    if setup.pitch:
        yield _Guess(f"the helix seems to run the other way: try --pitch {-setup.pitch:g}", changed(pitch=-setup.pitch))
    if setup.laminography:
        advice = f"the rays seem to slope the other way: try --laminography {-setup.laminography:g}"
        yield _Guess(advice, changed(laminography=-setup.laminography))
    elif setup.source_origin:
        negated = _negated(acquired)
        if setup.pitch:  # The source then still moves the same way along the axis.
            advice = f"{negated.advice}, and give --pitch {-setup.pitch:g}"
            yield _Guess(advice, changed(-acquired.angles, pitch=-setup.pitch))
        yield negated
    if setup.moves:
        return

    if not setup.source_origin:
        advice = "the rays seem to come from a point: give --source-origin and --origin-detector, and add --cone"
        for tangent, sign in itertools.product(_FAN_TANGENTS, (1, -1)):
            source = setup.pixel_size * acquired.region.across * columns / 2 / tangent
            yield _Guess(advice, changed(sign * acquired.angles, source_origin=source, origin_detector=0))
    if rows < _FEWEST:
        return
    if setup.source_origin and not setup.cone:
        yield _Guess("the rays seem to spread from row to row too: add --cone", changed(cone=True))
    turned = replace(changed(center_row=None), shape=(len(acquired.angles), columns, rows))
    advice = "the axis seems to run the other way in the frames: add --axis horizontal, or leave it out if you gave it"
    for sign in (1, -1) if setup.source_origin else (1,):
        yield _Guess(advice, replace(turned, angles=sign * acquired.angles), is_turned=True)


def _other_span(trial: "_Trial", acquired: Acquisition) -> list[_Guess]:
    """Return the best stretching of the angles about the first, unless that is clearly none."""
    angles = np.unwrap(acquired.angles) if np.abs(np.diff(np.unwrap(acquired.angles))).max() < 1 else acquired.angles
    span = math.degrees(np.ptp(angles)) * len(angles) / (len(angles) - 1)

    def stretched(degrees: float) -> _Guess:
        advice = f"the views seem to span about {degrees:.0f} degrees, and not {span:.0f}: check --angles"
        return _Guess(advice, replace(acquired, angles=angles[0] + (angles - angles[0]) * degrees / span))

    @functools.cache
    def misfit(degrees: float) -> float:
        return trial.misfit(stretched(degrees), _SCREENING_STEPS)

    if acquired.setup.pitch or min(misfit(span * _NUDGE), misfit(span / _NUDGE)) > 1.02 * misfit(span):
        return []
    best = min(span, *_SPANS, key=misfit)
    for step in (_NUDGE, math.sqrt(_NUDGE)):
        best = min(best, best * step, best / step, key=misfit)
    return [] if best == span else [stretched(best)]


@dataclass(frozen=True, eq=False)
class _Trial:
    coarse: CoarseViews
    turned: CoarseViews
    views: Indices
    binning: tuple[int, int]
    center: float

    @classmethod
    def of(cls, scan: PreparedScan) -> "_Trial":
        acquired = scan.acquired
        count, rows, columns = acquired.shape
        views, angles = np.arange(count), acquired.rays.scan.angles
        if acquired.rays.travel:  # Of a helix, a part that holds the sample serves.
            middle = acquired.draft(scan.placed.center, DEFAULTS).sample(scan).middle_view
            views = np.argsort(np.abs(angles - angles[middle]))[: math.ceil(_HELIX_TURNS * acquired.rays.views_a_turn)]
        views = np.sort(views[np.argsort(angles[views])][evenly(len(views), _VIEWS)])
        across = max(round(columns / _PIXELS), 1)
        binning = max(min(across, rows // 8), math.ceil(rows / _PIXELS)), across
        parts, sigmas = [], []
        for some in np.array_split(views, min(math.ceil(4 * len(views) * rows * columns / _BYTES_READ), len(views))):
            frames = scan.glance(np.arange(rows), some)
            parts.append(block_means(frames.swapaxes(0, 1), *binning).swapaxes(0, 1))
            lines = frames[evenly(rows, 8)]
            sigmas.append(robust_sigma(lines[..., :-4] - 2 * lines[..., 2:-2] + lines[..., 4:]) / math.sqrt(6))
        values, noise = np.concatenate(parts, axis=1), float(np.median(sigmas)) / math.sqrt(math.prod(binning))
        coarse, turned = (
            CoarseViews(np.ascontiguousarray(each), noise, acquired.setup.align) for each in (values, values.T)
        )
        return cls(coarse, turned, views, binning, scan.placed.center)

    def misfit(self, guess: _Guess, steps: int = _STEPS) -> float:
        """The centre was found for the given geometry, so it is moved to suit this one."""
        acquired, coarse = guess.acquired, self.turned if guess.is_turned else self.coarse
        binning = self.binning[::-1] if guess.is_turned else self.binning
        columns, region = acquired.shape[2], acquired.region
        center = (columns - 1) / 2 if guess.is_turned else region.our_column(self.center)
        ends = np.abs(coarse.values[..., [0, -1]] - np.quantile(coarse.values, 0.02))
        wider = _WIDER if np.quantile(ends, 0.9) > 0.1 * np.ptp(coarse.values) else 1.05
        least = math.inf
        for _ in range(3):
            try:
                beam = acquired.beam(region.file_column(center))
                found = coarse.misfit(*trial_pair(beam, acquired.shape[1:], binning, self.views, wider), steps)
            except ValueError:  # No scanner has that geometry.
                break
            least = min(least, found.over_noise)
            if abs(found.shift) < _SETTLED:
                break
            center = float(np.clip(center + found.shift * binning[1], 0, columns - 1))
        return least
