"""Ask the views whether they were meant by another convention: another sense, axis or sign."""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomodsm.calibration.coarse import CoarseScan
from tomodsm.calibration.hearing import FAR, SCREENING_STEPS, Hearing
from tomodsm.calibration.judge import FEWEST, STEPS, Verdict
from tomodsm.calibration.results import Finding
from tomodsm.geometry import FanBeam
from tomodsm.preparation.layout import Layout

_FINE_PIXELS = 64  # Limit: along a side of a frame, where a pitch or an angle is refined.
# Empirical, from trials on right and wrong geometries:
_SCREEN = 1.1  # A short fit rules out a guess that is so much worse than the given geometry.
_CLEARLY = 1.05  # The sure gain that corrects a convention.
_AS_GOOD = 1.05  # Of two guesses that are so close, the simpler is taken.
_MOTION_STEPS = {"laminography": 2.0, "pitch": 0.06}  # Degrees; and of the pitch.
_SEARCHES, _BETTER = 3, 1.03  # For a motion; and how much its misfit must fall.


class Convention(NamedTuple):
    """How a scan's geometry differs from what its flags and files say."""

    is_reversed: bool = False  # The stage turned the other way.
    motion: float = 1.0  # Times the pitch, or the laminography angle.
    is_turned: bool = False  # The frames' rows and columns are exchanged.
    is_stack: bool = False  # Rows that were taken for a cone's are separate fans.

    def then(self, other: "Convention") -> "Convention":
        return Convention(
            self.is_reversed != other.is_reversed,
            self.motion * other.motion,
            self.is_turned != other.is_turned,
            self.is_stack or other.is_stack,
        )

    def applied_to(self, layout: Layout) -> Layout:
        if self.is_reversed:
            layout = layout.with_beam(angles=-layout.angles)
        if self.is_turned:
            views, rows, columns = layout.shape
            layout = replace(layout.with_beam(center=None), shape=(views, columns, rows), center_row=None)
        motion = {name: value * self.motion for name in ("pitch", "laminography") if (value := getattr(layout, name))}
        return replace(layout, **motion, is_cone=layout.is_cone and not self.is_stack)

    def in_words(self, layout: Layout) -> str:
        name = "pitch" if layout.pitch else "laminography"
        given = getattr(layout, name) or 0
        parts = {
            "the axis runs the other way in the frames (--axis)": self.is_turned,
            "the stage turned the other way (negated --angles)": self.is_reversed,
            f"--{name} is {given * self.motion:.4g}, and not {given:g}": self.motion != 1,
            "the rows are separate fans, and no cone": self.is_stack,
        }
        return ", and ".join(words for words, holds in parts.items() if holds)


AS_STATED = Convention()


def better_convention(hearing: Hearing, may_change: Collection[str]) -> tuple[Convention, Finding] | None:
    """Return the one that fits clearly better than the given one, if any does. It changes only these fields."""
    if hearing.is_sound:
        return None
    found = _best(hearing, may_change)
    if hearing.shows_motion and (not found or hearing.is_moving(found[1]) or not hearing.explains_all(found[1])):
        hearing = hearing.steadied
        found = _best(hearing, may_change)
    if not found:
        return None
    guess, heard = found
    return guess, Finding("geometry", guess.in_words(hearing.coarse.layout), hearing.given.misfit, heard.misfit)


def shows_sense(hearing: Hearing) -> bool:
    return hearing.given.gain_over(_of(hearing, Convention(is_reversed=True))) > 1


def refined_motion(hearing: Hearing) -> tuple[Convention, Finding] | None:
    """Return the pitch or the laminography angle that fits best, if that is clearly another."""
    layout, fine = hearing.coarse.layout, replace(hearing, pixels=_FINE_PIXELS)
    given = abs(layout.pitch or layout.laminography or 1)
    nudge = _MOTION_STEPS["pitch"] if layout.pitch else _MOTION_STEPS["laminography"] / given

    def misfit(factor: float) -> float:
        return _of(fine, Convention(motion=factor)).misfit

    best, before = 1.0, misfit(1.0)
    after = before
    for _ in range(_SEARCHES):  # The squared misfit is a parabola near its least.
        below, above = (misfit(best + each) ** 2 for each in (-nudge, nudge))
        move = np.clip((below - above) / (2 * max(below + above - 2 * after**2, 1e-9)), -2, 2)
        moved = float(f"{given * (best + move * nudge):.4g}") / given
        if (found := misfit(moved)) < after:
            best, after = moved, found
        if abs(move) < 0.5:
            break
    if before < _BETTER * after:
        return None
    return Convention(motion=best), Finding("geometry", Convention(motion=best).in_words(layout), before, after)


def _best(hearing: Hearing, may_change: Collection[str]) -> tuple[Convention, Verdict] | None:
    screen = _SCREEN * _of(hearing, AS_STATED, SCREENING_STEPS).misfit
    guesses = [each for each in _guesses(hearing, may_change) if _of(hearing, each, SCREENING_STEPS).misfit < screen]
    heard = {guess: _of(hearing, guess) for guess in guesses}
    # Turned frames are filtered another way, which alone can move the misfit by a tenth.
    heard = {
        guess: each
        for guess, each in heard.items()
        if each.gain_over(hearing.given) > (FAR if guess.is_turned else _CLEARLY)
    }
    least = min((each.misfit for each in heard.values()), default=0)
    return next(((guess, each) for guess, each in heard.items() if each.misfit <= _AS_GOOD * least), None)


def _guesses(hearing: Hearing, may_change: Collection[str]) -> Iterator[Convention]:
    """Yield every mix of the usual mistakes, the simplest first."""
    layout = hearing.coarse.layout
    options = {
        "motion": -1.0 if layout.moves else None,
        "is_reversed": isinstance(layout.row_beam, FanBeam),  # With parallel rays it is a mirror image.
        "is_turned": len(hearing.coarse.values) >= FEWEST and _keeps_columns_better(hearing.coarse),
        "is_stack": layout.is_cone,
    }
    changes = [(name, value) for name, value in options.items() if value and name in may_change]
    for count in range(1, len(changes) + 1):
        for some in itertools.combinations(changes, count):
            yield Convention(**dict(some))  # type: ignore[arg-type]


def _keeps_columns_better(coarse: CoarseScan) -> bool:
    """Whether the columns' means change less than the rows'. A turn keeps the mass at each place on the axis."""
    values = coarse.values - coarse.values.mean(axis=(0, 2), keepdims=True)
    of_columns = values.mean(axis=0).var(axis=0).mean() - coarse.noise**2 / values.shape[0]
    of_rows = values.mean(axis=2).var(axis=1).mean() - coarse.noise**2 / values.shape[2]
    return bool(of_columns < of_rows) or coarse.layout.moves


def _of(hearing: Hearing, guess: Convention, steps: int = STEPS) -> Verdict:
    return hearing.of(guess.applied_to(hearing.coarse.layout), guess.is_turned, steps)
