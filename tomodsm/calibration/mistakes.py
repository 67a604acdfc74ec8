"""Mistakes in a geometry that the views prove, but whose right value they do not give. Such a scan is refused."""

import functools
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomodsm.calibration.hearing import FAR, SCREENING_STEPS, Hearing
from tomodsm.calibration.judge import Verdict
from tomodsm.core.views import widens_field
from tomodsm.geometry import FanBeam
from tomodsm.preparation.layout import Layout

# Empirical, from trials on right and wrong geometries:
_AT_A_DIP = 1.15  # The sure gain that proves a span, if the misfit dips there.
_SPANS = 90, 120, 150, 180, 220, 270, 315, 360, 430, 540, 720  # Degrees. One is near enough to any span, to fit better.
_DENSE = 1.7  # Pixels by which the rim moves between views. Sparser views fit better if they are taken to be closer.
_NUDGE, _DIP = 1.12, 1.08  # Times a true span, either way, the misfit is so many times greater.
_FAN_TANGENTS = 0.1, 0.22  # Of a fan's half angle. One of these is near enough to any.


class _Mistake(NamedTuple):
    verdict: Verdict  # Of a geometry without it.
    needed: float | None  # The sure gain that would prove it, unless it is proven already.
    advice: str


def likely_mistake(hearing: Hearing) -> str | None:
    """Return what is likely wrong, if a geometry that cannot be told exactly fits far better."""
    if hearing.is_sound or hearing.coarse.layout.pitch:
        return None
    found = (each for each in (_other_span(hearing), _point_source(hearing)) if each)
    sure = [each for each in found if _proves(hearing, each)]
    return min(sure, key=lambda each: each.verdict.misfit).advice if sure else None


def _proves(hearing: Hearing, mistake: _Mistake) -> bool:
    if mistake.needed is None:
        return True
    return mistake.verdict.gain_over(hearing.given) > mistake.needed and hearing.explains_all(mistake.verdict)


def _other_span(hearing: Hearing) -> _Mistake | None:
    """Views of under half a turn fit almost anything. So a span counts far more if the misfit dips there."""
    layout = hearing.coarse.layout
    unwrapped = np.unwrap(layout.angles)
    angles = unwrapped if np.abs(np.diff(unwrapped)).max() < 1 else layout.angles
    span = math.degrees(np.ptp(angles)) * len(angles) / (len(angles) - 1)

    def stretched(degrees: float) -> Layout:
        return layout.with_beam(angles=angles[0] + (angles - angles[0]) * degrees / span)

    @functools.cache
    def misfit(degrees: float) -> float:
        return hearing.of(stretched(degrees), steps=SCREENING_STEPS).misfit

    def depth(degrees: float) -> float:
        return min(misfit(degrees * _NUDGE), misfit(degrees / _NUDGE)) / misfit(degrees)

    def is_dip(degrees: float) -> bool:
        return depth(degrees) > _DIP

    def advice(seeming: str) -> str:
        return f"the views seem to span {seeming}, and not {span:.0f}; check --angles, and that no frames are missing"

    # Opposite views share their rays, so a whole turn has half the directions, and may fit no better for being
    # true. That its two halves match then shows only as a deep dip.
    if misfit(2 * span) < FAR * misfit(span) and depth(2 * span) > FAR * max(depth(span), _DIP):
        return _Mistake(hearing.of(stretched(2 * span)), None, advice(f"about {2 * span:.0f} degrees"))
    # Two whole periods of the views that are taken for one also meet at their ends, and give a dip.
    best = min(span, *([2 * span] if is_dip(span) else _SPANS), key=misfit)
    if best == span or (best < span and _rim_step(hearing, span) > _DENSE):
        return None
    for step in (_NUDGE, _NUDGE**0.5, _NUDGE**0.25):
        best = min(best, best * step, best / step, key=misfit)
    seeming, needed = (f"about {best:.0f} degrees", _AT_A_DIP) if is_dip(best) else ("half a turn or less", FAR**2)
    if not (is_dip(best) or best < 180 * _NUDGE < span):
        return None
    return _Mistake(hearing.of(stretched(best)), needed, advice(seeming))


def _rim_step(hearing: Hearing, span: float) -> float:
    """Return the judged pixels by which the field's rim moves from one judged view to the next."""
    small = hearing.small[0]
    return hearing.radius / small.binning[1] * math.radians(min(span, 360)) / len(small.views)


def _point_source(hearing: Hearing) -> _Mistake | None:
    layout = hearing.coarse.layout
    # An offset axis measures most lines once, so it cannot tell a fan's rays from parallel ones.
    if isinstance(beam := layout.row_beam, FanBeam) or layout.moves or widens_field(layout.rays.scan):
        return None
    fans = {}
    for tangent, sign in itertools.product(_FAN_TANGENTS, (1, -1)):
        source = beam.pixel_size * layout.shape[2] / 2 / tangent
        fan = FanBeam(
            sign * beam.angles,
            source_origin=source,
            origin_detector=0,
            center=beam.center,
            pixel_size=beam.pixel_size,
        )
        fans[tangent, sign] = replace(layout, row_beam=fan)
    tangent, sign = min(fans, key=lambda key: hearing.of(fans[key], steps=SCREENING_STEPS).misfit)
    # A true fan is twice as wrong with the other sense. If that fits better too, the gain has another cause.
    if hearing.of(fans[tangent, -sign]).misfit < hearing.given.misfit:
        return None
    advice = "the rays seem to come from a point; give --source-origin, --origin-detector and --pixel-size"
    return _Mistake(hearing.of(fans[tangent, sign]), FAR, advice)
